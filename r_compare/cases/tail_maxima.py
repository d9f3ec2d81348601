"""GEV regression against evd, mgcv and a literal transcription."""

from collections.abc import Callable
from functools import cache

import pandas as pd

import statera as st
from r_compare.cases import Case


@cache
def wind_maxima() -> pd.DataFrame:
    wind = st.datasets.load_irish_wind()
    return st.tail.block_maxima(wind.speeds).join(wind.stations[["lon", "lat"]], on="station")


def _case(name: str, formula: str, rows: str = "year > 0", **options: object) -> Case:
    run: Callable = lambda: st.tail.gev_regression(  # noqa: E731
        formula, wind_maxima().query(rows), **options
    ).compare_r()
    return Case(f"gev-{name}", run, ("lme4", "evd", "mgcv"))


CASES = [
    _case("series", "value ~ I(year - 1970)", "station == 'DUB'", scale="~ 1", shape_sd=None),
    _case("minima", "I(100 - value) ~ lon + lat", shape="~ lat", tail="lower"),
    _case("groups", "value ~ lon + (1 | station)"),
    _case("smooth", "value ~ s(year, k = 5) + (1 | station)", scale="~ 1", cluster="year"),
    _case("field", "value ~ spatial(lon, lat) + (1 | station)", link="log", cluster="year"),
]
