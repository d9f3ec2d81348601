"""GEV regression against evd, mgcv and a literal transcription."""

import warnings
from functools import cache

import pandas as pd

import statera as st
from r_compare.cases import Case
from statera.r import Comparison


@cache
def wind_maxima() -> pd.DataFrame:
    wind = st.datasets.load_irish_wind()
    return st.tail.block_maxima(wind.speeds).join(wind.stations[["lon", "lat"]], on="station")


def _case(name: str, formula: str, rows: str = "year > 0", **options: object) -> Case:
    def run() -> Comparison:
        with warnings.catch_warnings():  # some of these leave out cluster= on purpose
            warnings.simplefilter("ignore", st.DataWarning)
            fit = st.tail.gev_regression(formula, wind_maxima().query(rows), **options)
        return fit.compare_r()

    return Case(f"gev-{name}", run, ("lme4", "evd", "mgcv"))


CASES = [
    _case("series", "value ~ I(year - 1970)", "station == 'DUB'", scale="~ 1", shape_sd=None),
    _case("minima", "I(100 - value) ~ lon + lat", shape="~ lat", tail="lower"),
    _case("groups", "value ~ lon + (1 | station)"),
    _case("smooth", "value ~ s(year, k = 5) + (1 | station)", scale="~ 1", cluster="year"),
    _case("field", "value ~ spatial(lon, lat) + (1 | station)", link="log", cluster="year"),
]
