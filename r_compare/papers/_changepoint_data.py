"""The precipitation records, prepared as in section 4.2 of the paper."""

from typing import Any

import pandas as pd

from r_compare.data import read_external
from statera.changepoint import standardise_seasons


def _read(name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    values = read_external(f"{name}_precip_values.csv.gz", index_col="month")
    values.index = pd.PeriodIndex(values.index, freq="M")
    return values, read_external(f"{name}_precip_stations.csv.gz", index_col="station")


def midwest() -> dict[str, Any]:
    """The arguments of `changepoints` for the paper's own analysis, less the penalty."""
    values, stations = _read("midwest")
    return {
        "y": standardise_seasons(values, log1p=True),
        "coords": stations[["lon", "lat"]],
        "covariates": stations[["lat", "lon", "elev_m"]],
        "model": "cressie-huang",
        "metric": "geodesic",
        "max_lag": 3,
        "max_distance": 500,
        "min_length": 150,
    }


def colorado() -> dict[str, Any]:
    """The Colorado stations from 1950, with their gaps, under the default settings."""
    values, stations = _read("colorado")
    y = standardise_seasons(values.loc["1950":], log1p=True)
    return {"y": y, "coords": stations[["lon", "lat"]], "metric": "geodesic"}
