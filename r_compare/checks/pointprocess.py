"""The R check's verdicts on ordinary correlograms, for each path through it."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.checks._tally import tally
from statera.pointprocess import simulate_cox

Rng = np.random.Generator


def series(rng: Rng, n: int, spatial: bool = False) -> Any:
    model = {"ar": rng.uniform(-0.3, 0.8), "mean": rng.uniform(0.5, 4), "sd": rng.uniform(0.2, 1)}
    return simulate_cox(n, spatial=spatial, seed=rng, **model)


def options(rng: Rng) -> dict[str, Any]:
    """A random mix of adjustments and gaps."""
    some = {"trend": 1, "season": 3, "unobserved": lambda index: np.arange(len(index)) % 13 == 5}
    chosen = {name: value for name, value in some.items() if rng.random() < 0.35}
    method = str(rng.choice(["asymptotic", "permutation"]))
    return chosen | {"method": method, "max_lag": 3, "n_boot": 19, "seed": rng}


def dated(rng: Rng, **given: Any) -> Any:
    """Periods of one to three days, from a record that starts at any hour."""
    days = int(rng.integers(1, 4))
    events = series(rng, 40 * days).to_frame()
    events["site"] = rng.integers(2, size=len(events))
    kept = events.iloc[rng.integers(20) :]
    return st.point_acf(kept, period=f"{days}D", **options(rng), **given)


def numeric(rng: Rng) -> Any:
    times = np.concatenate([t + points for t, points in enumerate(series(rng, 50).points)]) / 10
    if rng.random() < 0.5:
        return st.point_acf(times.round(3), period=0.1, **options(rng))
    return st.point_acf(pd.to_timedelta(times, "s"), period="100ms", **options(rng))


def with_covariates(rng: Rng) -> Any:
    drawn = series(rng, 50)
    given = {"heat": drawn.latent + rng.normal(size=50), "rain": rng.exponential(size=50)}
    return st.point_acf(drawn.points, covariates=given, **options(rng))


def cross(rng: Rng) -> Any:
    fit = with_covariates(rng)
    return fit.cross("heat" if rng.random() < 0.5 else numeric_periods(rng))


def numeric_periods(rng: Rng) -> Any:
    return st.point_acf(series(rng, 50).points, **options(rng))


PATHS: dict[str, Callable[[Rng], Any]] = {
    "Dates": dated,
    "Dates, the paper's estimator": lambda rng: dated(rng, estimator="paper", bins=2),
    "Groups": lambda rng: dated(rng, by="site"),
    "Numbers and timedeltas": numeric,
    "Space": lambda rng: st.point_acf(series(rng, 24, True).points, **options(rng)),
    "Covariates": with_covariates,
    "Cross-correlograms": cross,
}


def ordinary_fit(path: str, seed: int) -> Any:
    """Data that the library refuses is drawn again."""
    rng = np.random.default_rng([list(PATHS).index(path), seed])
    while True:
        with suppress(st.InputError):
            return PATHS[path](rng)


if __name__ == "__main__":
    tally("pointprocess-checks", {path: partial(ordinary_fit, path) for path in PATHS})
