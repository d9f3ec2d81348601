"""Change points against the literal R transcription."""

from typing import Any

import numpy as np

import statera as st
from r_compare.cases import Case
from r_compare.papers._changepoint_data import midwest
from statera.changepoint import (
    Model,
    fourier_terms,
    grid_coords,
    homogenise,
    simulate_field,
    standardise_seasons,
)
from statera.datasets import load_irish_wind
from statera.r import Comparison

BEFORE, AFTER = {"phi": -0.5, "rho": 1.2}, {"phi": 0.4, "rho": 1.2, "mu": 2.0}


def whole_search() -> Comparison:
    coords = grid_coords(2)
    y = simulate_field([11, 11], coords, [BEFORE, AFTER], seed=1)
    y[4, 1] = np.nan
    return st.changepoints(y, coords, min_length=10, max_distance=1, penalty="mdl").compare_r()


def model_choice() -> Comparison:
    coords = grid_coords(4)
    y = simulate_field([40, 40], coords, [BEFORE, AFTER], seed=2)
    models = [Model(mean="zero"), Model(), Model("matern", ar_order=2)]
    return st.changepoints(y, coords, models, max_lag=2, max_distance=1.5, seed=2).compare_r()


def irregular_with_gaps(**options: Any) -> Comparison:
    rng = np.random.default_rng(3)
    coords, heights = rng.uniform(0, 3, (14, 2)), rng.normal(size=(14, 1))
    y = simulate_field([30, 30], coords, [BEFORE, AFTER], seed=rng) + heights.T
    y[rng.random(y.shape) < 0.2] = np.nan
    return st.changepoints(y, coords, covariates=heights, min_length=20, **options).compare_r()


def infill() -> Comparison:
    coords = grid_coords(5, spacing=0.6)
    y = simulate_field([30, 30], coords, [BEFORE, AFTER], seed=4)
    options: dict[str, Any] = {"penalty": "infill", "same_time_pairs": "twice"}
    return st.changepoints(y, coords, max_distance=2, fixed={"sigma2": 1}, **options).compare_r()


def irish_wind() -> Comparison:
    speeds, stations = load_irish_wind()
    y = standardise_seasons(np.sqrt(speeds)).loc["1961":"1962"]
    coords = stations[["lon", "lat"]]
    return st.changepoints(
        y, coords, "cressie-huang", metric="geodesic", step=10, seed=5
    ).compare_r()


def stations() -> Comparison:
    """Stations of unlike levels come and go; a corner changes, and later the whole network."""
    coords = grid_coords(4)
    y = simulate_field([60, 40], coords, [AFTER, AFTER | {"mu": 4.0}], seed=6) + np.arange(16)
    y[30:, [0, 1, 4]] += 3
    y[:25, 6] = y[80:, 9] = np.nan
    return st.changepoints(y, coords, nugget=True, min_length=20, seed=6).compare_r()


def one_series() -> Comparison:
    y = np.random.default_rng(7).normal(size=80) + np.abs(np.arange(80) - 50) / 5
    return st.changepoints(y, trend=True, seed=7).compare_r()


def homogenised() -> Comparison:
    speeds, _ = load_irish_wind()
    monthly = speeds.resample("MS").mean().iloc[:120, 4:]
    return homogenise(monthly.mask(np.eye(120, 8, -30, bool)), ratio=True).compare_r()


RUNS = {
    "homogenised": homogenised,
    "stations": stations,
    "one-series": one_series,
    "whole-search": whole_search,
    "model-choice": model_choice,
    "matern-gaps": lambda: irregular_with_gaps(model="matern", max_distance=1.5, penalty="mdl"),
    "fourier-gaps": lambda: irregular_with_gaps(
        time_covariates=fourier_terms(60, 1, period=12), penalty="none", max_changes=1
    ),
    "infill": infill,
    "irish-wind": irish_wind,
    "precipitation": lambda: st.changepoints(**midwest(), penalty="mdl").compare_r(),
}
SLOW = ("precipitation", "irish-wind", "fourier-gaps")
# R works at our estimate, whose 7th digit on the precipitation record depends on the BLAS.
CASES = [
    Case(
        f"changepoint-{name}",
        run,
        ("Matrix",) if run is homogenised else ("mvtnorm",),
        slow=name in SLOW,
        recorded=name != "precipitation",
    )
    for name, run in RUNS.items()
]
