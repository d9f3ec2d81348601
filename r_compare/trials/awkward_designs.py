"""Does every fit end? Each family and link, and each tail model, on small and awkward data.

The designs have few groups, few rows in a group, variances of zero or far too large, and
predictors that reach the edge of the link's range.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import statera as st
from r_compare.figures import publish
from r_compare.options import runs
from statera.mixed.families.distributions import DISTRIBUTIONS
from statera.mixed.families.links import LINKS
from statera.mixed.families.ordinal import Ordinal

Fit = Callable[[], st.mixed.MixedResult]

FAMILIES = [
    (name, link) for name, each in DISTRIBUTIONS.items() if each.is_public for link in each.links
]
TAILS = [("pareto", "tail"), ("gpd", "tail")]
KINDS = FAMILIES + TAILS
_RANDOM_TERMS = "(1 | g)", "(1 | g)", "(x | g)", "(1 | g) + (1 | h)"


def _design(rng: np.random.Generator) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The covariates, and a predictor with a standard deviation near 1."""
    sizes = rng.integers(1, rng.choice([4, 10, 30]), rng.choice([4, 10, 25])) + 1
    g = np.repeat(np.arange(len(sizes)), sizes)
    x = rng.normal(size=len(g))
    effects = rng.normal(0, rng.choice([0.0, 0.5, 1.5]), len(sizes))
    return {"g": g, "h": rng.integers(4, size=len(g)), "x": x}, 0.7 * x + effects[g]


def _mixed(family: str, link: str, rng: np.random.Generator) -> Fit:
    data, swing = _design(rng)
    distribution, inverse = DISTRIBUTIONS[family], LINKS[link]
    is_share = distribution.support in ("trials", "unit")
    in_unit = is_share or inverse.limits[1] == 1
    centre = inverse.predictor(np.array(rng.choice([0.2, 0.5] if in_unit else [1.0, 5.0])))
    # Under a link with an edge, the predictor often crosses it, and the mean is then cut off.
    unit = 1.0 if inverse.limits[0] == 0 else abs(centre) * rng.choice([0.2, 0.6])
    with np.errstate(all="ignore"):
        mean = np.nan_to_num(inverse.mean(centre + unit * swing), nan=20.0)
    mean = mean.clip(0.01, 0.99 if is_share else 200)
    trials = np.full(len(mean), rng.choice([1.0, 6.0]) if family == "binomial" else 6.0)
    options: dict[str, object] = {"link": link}
    if distribution.support == "trials":
        options["weights"] = trials
    else:
        trials = np.ones(len(mean))
    dispersion = np.full(len(mean), rng.choice([0.3, 4.0]))
    if family == "ordinal":
        distribution = Ordinal(link, (1, 2, 3, 4))
    constants = dict.fromkeys(distribution.constants, np.ones(len(mean)))
    distribution = distribution.given({"mean": swing, **constants})
    data["y"] = distribution.draw(rng, mean, dispersion, trials)
    if distribution.support == "counts" and rng.random() < 0.25:
        options["ziformula"] = "~ 1"
    return partial(st.glmer, f"y ~ x + {rng.choice(_RANDOM_TERMS)}", data, family, **options)


def _tail(model: str, rng: np.random.Generator) -> Fit:
    """Generalised extreme values, from bounded tails to heavy ones."""
    groups, rows = rng.choice([5, 15, 40]), rng.choice([15, 30, 80])
    g, shape = np.repeat(np.arange(groups), rows), rng.choice([-0.3, 0.1, 0.5])
    level = np.exp(rng.normal(3.5, 0.25, groups))[g]
    y = level * (1 + 0.3 * np.expm1(-shape * np.log(rng.exponential(size=len(g)))) / shape)
    data = {"y": y, "g": g, "x": rng.normal(size=len(g))}
    return partial(
        st.tail_regression, rng.choice(["y ~ (1|g)", "y ~ x + (1|g)"]), data, model=model
    )


def awkward_fit(kind: tuple[str, str], seed: int) -> Fit:
    """A call that fits one seeded design of this kind."""
    rng = np.random.default_rng([seed, *map(ord, "".join(kind))])
    return _tail(kind[0], rng) if kind in TAILS else _mixed(*kind, rng)


def outcome(kind: tuple[str, str], seed: int) -> dict[str, object]:
    """Whether the fit was refused or converged, and the work that it took."""
    call, started = awkward_fit(kind, seed), time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.StateraWarning)
        try:
            fit = call()
        except st.InputError:
            fit = None
    return {
        "refused": fit is None,
        "failed": fit is not None and not fit.converged,
        "evaluations": 0 if fit is None else fit.optimiser["evaluations"],
        "seconds": time.process_time() - started,
    }


def _label(kind: tuple[str, str]) -> str:
    if kind in TAILS:
        return f'`model="{kind[0]}"`'
    bounded = st.mixed.families.family.Family(*kind).is_bounded
    return "Links with an edge" if bounded else "Links without an edge"


def main() -> None:
    count = runs(2000)
    kinds = [
        TAILS[k // 10 % 2] if k % 10 == 0 else FAMILIES[k % len(FAMILIES)] for k in range(count)
    ]
    rows = [{"kind": _label(kind), **outcome(kind, seed)} for seed, kind in enumerate(kinds)]
    table = (
        pd.DataFrame(rows)
        .groupby("kind")
        .agg(
            **{
                "Fits": ("refused", "size"),
                "Refused": ("refused", "sum"),
                "Not converged": ("failed", "sum"),
                "Median seconds": ("seconds", "median"),
                "Most seconds": ("seconds", "max"),
            }
        )
    )
    publish("awkward-designs", table.rename_axis("Model").reset_index())


if __name__ == "__main__":
    main()
