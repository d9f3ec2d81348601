"""Autocorrelograms against the literal R transcription."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import pandas as pd

import statera as st
from r_compare.cases import Case
from r_compare.data import read_external
from statera.pointprocess import simulate_cox
from statera.r import Comparison

HOUSTON = (-95.8, -95.0, 29.5, 30.15)
flights = cache(st.datasets.load_flight_delays)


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


def _case(name: str, fit: Callable[[], Any], spatial: bool = False) -> Case:
    def run() -> Comparison:
        with warnings.catch_warnings():  # real data has empty bins and incomplete rows
            warnings.simplefilter("ignore", st.DataWarning)
            return fit().compare_r()

    return Case(f"pointprocess-{name}", run, ("spatstat.geom",) * spatial)


CASES = [
    _case("flights", lambda: _airport("JFK")),
    _case("flights-adjusted", lambda: _airport("EWR", trend=4, season="week")),
    _case("flights-by-airport", lambda: st.point_acf(flights(), period="W", bins=7, by="airport")),
    _case("flights-overnight", lambda: st.point_acf(flights(), window=("18:00", "09:00"), bins=2)),
    _case(
        "flights-months", lambda: st.point_acf(flights(), period="M", bins=3, start="2013-02-10")
    ),
    _case(
        "flights-gaps", lambda: _airport("LGA", max_lag=3, unobserved=lambda day: day.month == 7)
    ),
    _case("flights-cross", lambda: _airport("JFK", season=7).cross(_airport("LGA"), max_lag=3)),
    _case(
        "space",
        lambda: st.point_acf(simulate_cox(80, ar=0.5, spatial=True, seed=1).points, bins=(3, 2)),
        True,
    ),
    _case("counts", lambda: st.count_acf(st.datasets.load_influenza().counts.iloc[:, 29:30], 4)),
    _case(
        "bikes",
        lambda: st.point_acf(
            bikes().query("station == 70"), window=("08:00", "22:00"), trend=3, season="week"
        ),
    ),
    _case(
        "burglaries",
        lambda: st.point_acf(burglaries(), "date", ["x_m", "y_m"], "W", bins=(2, 3)),
        True,
    ),
    _case(
        "houston",
        lambda: st.point_acf(houston(), coords=["lon", "lat"], region=HOUSTON, bins=(2, 2, 2)),
        True,
    ),
]
