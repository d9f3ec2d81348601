"""Autocorrelograms against the literal R transcription."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.cases import Case
from r_compare.data import read_external
from statera.pointprocess import simulate_cox
from statera.r import Comparison

HOUSTON = (-95.8, -95.0, 29.5, 30.15)


@cache
def flights() -> pd.DataFrame:
    """In one unit of time, so that R is sent the same numbers on every pandas."""
    data = st.datasets.load_flight_delays()
    return data.assign(time=data["time"].dt.as_unit("us"))


def _airport(name: str, **options: Any) -> Any:
    return st.point_acf(
        flights().query(f"airport == '{name}'"), window=("06:00", "21:00"), **options
    )


def bikes() -> pd.DataFrame:
    return read_external("bayarea_bike_2014_events.csv.gz")


def burglaries() -> pd.DataFrame:
    return read_external("chicago_burglary_2016_events.csv.gz")


def houston() -> pd.DataFrame:
    return read_external("houston_crime_2010_events.csv.gz")


def _weather() -> pd.DataFrame:
    """Late flights at LaGuardia stand in for the weather."""
    late = flights().query("airport == 'LGA'").resample("D", on="time")["delay"]
    return pd.DataFrame({"late": np.log1p(late.size()), "delay": late.mean().fillna(15)})


def _spikes() -> np.ndarray:
    points = simulate_cox(150, ar=0.5, mean=2, sd=0.5, seed=1).points
    return np.concatenate([(t + each) / 10 for t, each in enumerate(points)]).round(3)


def _case(name: str, fit: Callable[[], Any], spatial: bool = False, recorded: bool = True) -> Case:
    def run() -> Comparison:
        with warnings.catch_warnings():  # real data has empty bins and incomplete rows
            warnings.simplefilter("ignore", st.DataWarning)
            return fit().compare_r()

    return Case(f"pointprocess-{name}", run, ("spatstat.geom",) * spatial, recorded=recorded)


FEW = {"max_lag": 8, "n_boot": 99}
CASES = [
    _case("flights", lambda: _airport("JFK", **FEW)),
    _case("flights-paper", lambda: _airport("JFK", max_lag=8, estimator="paper")),
    _case("flights-adjusted", lambda: _airport("EWR", trend=4, season="week", **FEW)),
    _case("flights-covariates", lambda: _airport("JFK", covariates=_weather(), bins=2, **FEW)),
    _case("flights-by-airport", lambda: st.point_acf(flights(), period="W", by="airport", **FEW)),
    _case(
        "flights-overnight",
        lambda: st.point_acf(flights(), window=("18:00", "09:00"), bins=2, **FEW),
    ),
    _case(
        "flights-months", lambda: st.point_acf(flights(), period="M", bins=3, start="2013-02-10")
    ),
    _case(
        "flights-gaps",
        lambda: _airport("LGA", unobserved=lambda day: day.month == 7, estimator="paper", **FEW),
    ),
    _case("flights-cross", lambda: _airport("JFK", season=7).cross(_airport("LGA"), max_lag=3)),
    _case(
        "flights-cross-covariate",
        lambda: _airport("JFK", season=7, covariates=_weather()).cross("late", max_lag=3),
    ),
    _case("spikes", lambda: st.point_acf(_spikes(), period=0.1, **FEW)),
    _case(
        "space",
        lambda: st.point_acf(simulate_cox(80, ar=0.5, spatial=True, seed=1).points, **FEW),
        spatial=True,
    ),
    _case(
        "counts", lambda: st.count_acf(st.datasets.load_influenza().counts.iloc[:, 27:33], **FEW)
    ),
    # R returns the counts, so what it makes of data that may not be passed on is not recorded.
    _case(
        "bikes",
        lambda: st.point_acf(bikes().query("station == 70"), trend=3, season="week", **FEW),
        recorded=False,
    ),
    _case(
        "burglaries",
        lambda: st.point_acf(burglaries(), coords=["x_m", "y_m"], period="W", **FEW),
        spatial=True,
        recorded=False,
    ),
    _case(
        "houston",
        lambda: st.point_acf(houston(), coords=["lon", "lat"], bins=(2, 2, 2), **FEW),
        spatial=True,
        recorded=False,
    ),
]
