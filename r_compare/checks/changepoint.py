"""The R check's verdicts on ordinary change-point fits."""

from functools import partial
from typing import Any

import numpy as np

import statera as st
from r_compare.checks._tally import tally
from statera.changepoint import ChangePoints, simulate_field

# Each fit takes one of these in turn.
VARIANTS: list[dict[str, Any]] = [
    {},
    {"trend": True},
    {"model": "matern", "nu": 1.5},
    {"coords": None},
    {"model": "cressie-huang"},
    {"nugget": True},
    {"mean": "zero"},
    {"ar_order": 2, "max_lag": 2},
    {"covariates": np.arange(8.0)},
    {"site_effects": True},
]


def ordinary_fit(seed: int, penalty: str) -> ChangePoints:
    """Eight scattered sites, often with a change of either kind, and half the time with gaps."""
    rng, before = np.random.default_rng(seed), {"phi": 0.4, "rho": 1.0}
    coords, after = rng.uniform(0, 3, (8, 2)), before | {"mu": rng.choice([0, 1, 2.5])}
    y = simulate_field([26, 22], coords, [before, after], seed=rng)
    y[20:, 3] += rng.choice([0, 4])
    y[rng.random(y.shape) < rng.choice([0, 0.1])] = np.nan
    options = {"coords": coords, "penalty": penalty, "min_length": 17, "n_boot": 99, "seed": rng}
    return st.changepoints(y, **(options | VARIANTS[seed % len(VARIANTS)]))


if __name__ == "__main__":
    penalties = ("calibrated", "mdl")
    tally("changepoint-checks", {f'"{x}"': partial(ordinary_fit, penalty=x) for x in penalties})
