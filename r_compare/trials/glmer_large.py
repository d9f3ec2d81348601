"""The iterative path beside the exact one, on crossed designs small enough for both.

`--seeds N` sets the data sets per design, and `--first N` the first seed.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

import statera as st
from r_compare.cases.glmer import r_data
from r_compare.figures import publish
from statera.mixed.engine.fit import make_likelihood
from statera.mixed.results import GlmerResult

Codes = dict[str, np.ndarray]
TWO = "y ~ x + (1 | u) + (1 | v)"


def ratings(rng: np.random.Generator, rows: int, users: int, items: int) -> Codes:
    """Users are uniform, and an item's frequency is proportional to 1 / (rank + 30)."""
    shares = 1 / (np.arange(items) + 30.0)
    return {
        "u": rng.integers(users, size=rows),
        "v": rng.choice(items, rows, p=shares / shares.sum()),
    }


def schools(rng: np.random.Generator, rows: int, pupils: int, teachers: int) -> Codes:
    """Ten teachers per school, and only 2% of rows in another school than the pupil's own."""
    u, count = rng.integers(pupils, size=rows), teachers // 10
    w = np.where(rng.random(rows) < 0.02, rng.integers(count, size=rows), u % count)
    return {"u": u, "v": 10 * w + rng.integers(10, size=rows), "w": w}


def firms(rng: np.random.Generator, rows: int, workers: int, count: int) -> Codes:
    """Only 5% of rows are at another firm than the worker's own, and that one is near it."""
    u = rng.integers(workers, size=rows)
    return {"u": u, "v": (u + (rng.random(rows) < 0.05) * rng.integers(1, 9, size=rows)) % count}


def with_regions(rng: np.random.Generator, rows: int, users: int, items: int) -> Codes:
    return ratings(rng, rows, users, items) | {"w": rng.integers(5, size=rows)}


class Trial(NamedTuple):
    name: str
    layout: Callable[[np.random.Generator, int, int, int], Codes] = ratings
    family: str = "gaussian"
    formula: str = TWO
    deviations: tuple[float, ...] = (0.7, 0.5, 0.4)
    slope: float = 0.0
    mean: float = 0.0
    rows_per_level: int = 12
    ziformula: str | None = None


def simulate(trial: Trial, rows: int, first: int, second: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    codes, x = trial.layout(rng, rows, first, second), rng.normal(size=rows)
    eta = trial.mean + 0.5 * x
    for code, deviation in zip(codes.values(), trial.deviations, strict=False):
        eta += rng.normal(0, deviation, code.max() + 1)[code]
        if trial.slope:
            eta += x * rng.normal(0, trial.slope, code.max() + 1)[code]
    if trial.family == "gaussian":
        y = eta + rng.normal(size=rows)
    elif trial.family == "binomial":
        y = (rng.logistic(size=rows) < eta) * 1.0
    else:
        y = rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, rows)) * 1.0
    if trial.ziformula:
        y *= rng.logistic(size=rows) < rng.normal(1, 0.7, second)[codes["v"]]
    return pd.DataFrame(codes | {"x": x, "y": y})


TRIALS = [
    Trial("Users by items, linear"),
    Trial("Users by items, 0/1", family="binomial"),
    Trial("Users by items, negative binomial", family="negative_binomial"),
    Trial("Zero-inflated, by item", family="negative_binomial", mean=1, ziformula="~ (1 | v)"),
    Trial("3 rows per user, 10% successes", family="binomial", mean=-2.5, rows_per_level=3),
    Trial("Slopes on both", formula="y ~ x + (x | u) + (x | v)", slope=0.3),
    Trial("Slopes that are not there", formula="y ~ x + (x | u) + (x | v)"),
    Trial("No variance between items", deviations=(0.7, 0.0)),
    Trial("A third factor of 5 levels", with_regions, formula=f"{TWO} + (1 | w)"),
    Trial("Pupils by teachers, in schools", schools, formula=f"{TWO} + (1 | w)"),
    Trial("Workers by firms, few movers", firms, deviations=(3.0, 2.0)),
]


def fit_both(trial: Trial, data: pd.DataFrame) -> tuple[GlmerResult, GlmerResult]:
    """The iterative fit and the exact one, by ML."""
    options = {"REML": False, "ziformula": trial.ziformula}
    iterative, exact = (
        st.glmer(trial.formula, data, trial.family, solver=solver, **options)
        for solver in ("iterative", "exact")
    )
    return iterative, exact


def distance(fit: GlmerResult, exact: GlmerResult) -> float:
    """The root of twice the exact log-likelihood lost at `fit`. No parameter, and no combination
    of them, is further from the exact estimate than this many standard errors."""
    problem = exact.record().model.problem()
    point = problem.contract(fit.record().estimate.point(problem))
    return float(np.sqrt(2 * abs(exact.llf - make_likelihood(problem, 1).evaluate(point)[0])))


def gaps(trial: Trial, data: pd.DataFrame) -> dict[str, float]:
    fit, exact = fit_both(trial, data)
    assert fit.monte_carlo
    gap, ours = abs(fit.llf - exact.llf), fit.random_effects_sd
    deviations = [
        (ours[g] / theirs - 1).abs().max(axis=None) for g, theirs in exact.random_effects_sd.items()
    ]
    return {
        "Estimates, in SE": distance(fit, exact),
        "Standard errors, %": 100 * (fit.bse / exact.bse - 1).abs().max(),
        "Conditional SD, %": 100 * np.nanmax(deviations),
        "llf": gap,
        "llf, in its stated errors": gap / (fit.monte_carlo.llf_error + 1e-6),
    }


def measure(trial: Trial, seed: int, first: int = 1500, second: int = 500) -> dict[str, float]:
    return gaps(trial, simulate(trial, first * trial.rows_per_level, first, second, seed))


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first", type=int, default=100)
    options = parser.parse_known_args()[0]
    seeds = range(options.first, options.first + options.seeds)
    worst = {t.name: pd.DataFrame([measure(t, seed) for seed in seeds]).max() for t in TRIALS}
    real = Trial("lme4's InstEval", formula="y ~ service + (1 | s) + (1 | d) + (1 | dept)")
    worst[real.name] = pd.Series(gaps(real, r_data("lme4::InstEval")))
    table = pd.DataFrame(worst).T.map("{:.4f}".format)
    publish("glmer-iterative", table.rename_axis("Design").reset_index())


if __name__ == "__main__":
    main()
