"""No wrong number in a change-point result gets past compare_r()."""

from functools import partial

import numpy as np
import pandas as pd

import statera as st
from statera.changepoint import (
    ChangePoints,
    Homogenised,
    fourier_terms,
    grid_coords,
    homogenise,
    simulate_field,
)
from tests.mutation.mutants import Subject, assert_no_survivor, each

GRID, CALM = grid_coords(3), {"phi": 0.3, "rho": 1.0}


def record(coords=GRID, lengths=(30, 30), **after):
    return simulate_field(lengths, coords, [CALM, CALM | {"mu": 2.0} | after], seed=1)


def stations():
    """Local and network-wide changes, gaps, site effects and a co-located pair."""
    rng = np.random.default_rng(1)
    y = record(lengths=(50, 30))
    y = np.column_stack([y, y[:, 0]]) + 0.3 * rng.normal(size=(80, 10)) + 3 * np.arange(10)
    y[30:, 4] += 5
    y[:20, 2] = y[65:, 7] = np.nan
    fit = st.changepoints(y, np.vstack([GRID, GRID[0]]), seed=1, n_boot=199, min_length=15)
    assert len(fit.changes) == len(fit.local_changes) == 1 and fit.site_effects["level"].any()
    return fit


def series():
    y = np.abs(np.arange(60) - 30.0) / 4 + record()[:, 0]
    dated = pd.Series(y, pd.period_range("2001-01", periods=60, freq="M"))
    return st.changepoints(dated, trend=True, seed=1, n_boot=199, min_length=15)


def regression():
    extra = {"covariates": np.arange(9.0), "time_covariates": fourier_terms(60, 1, period=12)}
    return st.changepoints(record(), GRID, "cressie-huang", penalty="mdl", min_length=20, **extra)


def whole_search():
    options = {"min_length": 11, "penalty": "infill", "ar_order": 0, "max_lag": 0}
    return st.changepoints(record(GRID[:3], (12, 12), mu=4.0), GRID[:3], **options)


def given():
    return st.changepoints(record(), GRID, "matern", nu=1.5, positions=[30], site_effects=True)


def homogenised(ratio):
    rng = np.random.default_rng(2)
    y = rng.normal(size=(96, 1)) + 0.2 * rng.normal(size=(96, 5))
    y[40:, 1] += 1.5
    y[60:, 3] -= 1
    y[:20, 2] = np.nan
    y[70, 0] += 9
    dated = pd.DataFrame(
        np.exp(y) if ratio else y, pd.period_range("2001-01", periods=96, freq="M")
    )
    return homogenise(dated, ratio=ratio)


SUBJECTS = [
    Subject(make.__name__, ChangePoints, make, ("mvtnorm",))
    for make in (stations, series, regression, whole_search, given)
] + [
    Subject(name, Homogenised, partial(homogenised, ratio), ("Matrix",))
    for name, ratio in (("homogenised", False), ("ratios", True))
]


@each(SUBJECTS)
def test_no_mutant_survives(subject):
    assert_no_survivor(subject)
