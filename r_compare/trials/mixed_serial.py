"""With noise that is correlated over time, how often does a covariate's 5% test reject in error?

Each design is fitted with and without the part of the model that describes that correlation. The
covariate has no effect, but is itself correlated over time, which is when the omission does harm.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import statera as st
from r_compare.figures import publish
from r_compare.options import runs
from statera._core.wald import two_sided

_RUNS = 400
_RUNS_WITHOUT = 100  # of the model that leaves the correlation out, whose rates are far from 5%


def _series(rng: np.random.Generator, times: np.ndarray, phi: float) -> np.ndarray:
    """Standard normal, with correlation phi^gap along each row of `times`."""
    values = rng.normal(size=times.shape)
    for k in range(1, times.shape[1]):
        carried = phi ** (times[:, k] - times[:, k - 1])
        values[:, k] = carried * values[:, k - 1] + np.sqrt(1 - carried**2) * values[:, k]
    return values.ravel()


def panel(
    rng: np.random.Generator,
    groups: int = 20,
    length: int = 12,
    phi: float = 0.7,
    noise: float = 0.0,
    uneven: bool = False,
) -> pd.DataFrame:
    """`y` has a level for each group, serial noise, and independent `noise`. `count` is Poisson."""
    gaps = rng.exponential(size=(groups, length)) if uneven else np.ones((groups, length))
    times, g = gaps.cumsum(axis=1), np.repeat(np.arange(groups), length)
    eta = rng.normal(size=groups)[g] + _series(rng, times, phi)
    data = pd.DataFrame({"g": g, "t": times.ravel(), "x": _series(rng, times, 0.8)})
    data["y"] = eta + noise * rng.normal(size=len(g))
    return data.assign(count=rng.poisson(np.exp(1 + eta / 2)))


class Design(NamedTuple):
    name: str
    draw: Callable[[np.random.Generator], pd.DataFrame]
    family: str
    without: dict[str, Any]
    model: dict[str, Any]


def _linear(name: str, formula: str, correlation: str | None, **design: Any) -> Design:
    without = {"formula": "y ~ x + (1 | g)"}
    if design.get("groups") == 1:  # ordinary least squares
        without = {"formula": "y ~ x", "correlation": "corAR1(0, fixed = TRUE)"}
    model = {"formula": formula, "correlation": correlation}
    return Design(name, lambda rng: panel(rng, **design), "gaussian", without, model)


_AR1, _GROUPS = "corAR1(form = ~ t | g)", "y ~ x + (1 | g)"
DESIGNS = [
    _linear("20 groups x 12 times", _GROUPS, _AR1),
    _linear("6 groups x 8 times", _GROUPS, _AR1, groups=6, length=8),
    _linear("One series of 100", "y ~ x", _AR1, groups=1, length=100),
    _linear("One series of 30", "y ~ x", _AR1, groups=1, length=30),
    _linear("Uneven times", _GROUPS, "corCAR1(form = ~ t | g)", uneven=True),
    _linear("With measurement error", f"{_GROUPS} + ar1(0 + t | g)", None, noise=1.0),
    _linear("The same, wrongly taken as AR(1)", _GROUPS, _AR1, noise=1.0),
    _linear("No serial noise", _GROUPS, _AR1, phi=0.0),
    Design(
        "Counts",
        panel,
        "poisson",
        {"formula": "count ~ x + (1 | g)"},
        {"formula": "count ~ x + (1 | g) + ar1(0 + t | g)"},
    ),
]
_SHORT = (1, 3)  # these designs are also tested by Kenward and Roger's method


def _rate(number: int, design: Design, options: dict[str, Any], count: int) -> tuple[float, int]:
    """The percentage of rejections, and the number of fits that did not converge."""
    rejections = failures = 0
    for seed in range(count):
        data = design.draw(np.random.default_rng([number, seed]))
        fit = st.glmer(data=data, family=design.family, **options)
        # This is `pvalues`, without the checks of the model that cost as much as the fit.
        rejections += two_sided(fit.tvalues["x"], fit.df["x"]) < 0.05
        failures += not fit.converged
    return 100 * float(rejections) / count, failures


def _row(number: int, design: Design) -> dict[str, object]:
    rate, failures = _rate(number, design, design.model, runs(_RUNS))
    added = design.model.get("correlation") or design.model["formula"].rpartition(") + ")[2]
    row = {
        "Design": design.name,
        "Added to the model": f"`{added}`",
        "Rejected without it, %": _rate(number, design, design.without, runs(_RUNS_WITHOUT))[0],
        "Rejected with it, %": rate,
        "Not converged": failures,
    }
    if number in _SHORT:
        options = design.model | {"ddf": "kenward-roger"}
        row["With Kenward-Roger, %"] = _rate(number, design, options, runs(_RUNS))[0]
    print(*row.values(), flush=True)
    return row


def main() -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.StateraWarning)
        publish("glmer-serial", pd.DataFrame(_row(k, each) for k, each in enumerate(DESIGNS)))


if __name__ == "__main__":
    main()
