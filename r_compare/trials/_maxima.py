"""Annual maxima at dependent stations, with known GEV distributions."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.spatial.distance import cdist

DEPENDENCE = ("none", "Gaussian copula", "storms")
_STORMS = 300  # a year, of which the weakest no longer sets a maximum
_STORM_RADIUS = 0.3  # in a region of side 1


class Region(NamedTuple):
    """`maxima` has the gauged stations only. `sites` has all, with their true `level` for 100
    years and whether they are `gauged`."""

    maxima: pd.DataFrame
    sites: pd.DataFrame


def _field(places: np.ndarray, reach: float, count: int, rng: np.random.Generator) -> np.ndarray:
    root = np.linalg.cholesky(np.exp(-cdist(places, places) / reach))
    return rng.standard_normal((count, len(places))) @ root.T


def _probabilities(
    places: np.ndarray, years: int, dependence: str, rng: np.random.Generator
) -> np.ndarray:
    """Years x sites, each uniform. Storms are Smith's max-stable process."""
    if dependence == "none":
        return rng.random((years, len(places)))
    if dependence == "Gaussian copula":
        return special.ndtr(_field(places, 0.5, years, rng))
    side = 1 + 6 * _STORM_RADIUS
    centres = side * rng.random((years * _STORMS, 2)) - 3 * _STORM_RADIUS
    sizes = side**2 / rng.exponential(size=(years, _STORMS)).cumsum(axis=1)
    profiles = np.exp(-cdist(centres, places, "sqeuclidean") / (2 * _STORM_RADIUS**2))
    rain = sizes[:, :, None] * profiles.reshape(years, _STORMS, -1) / (2 * np.pi * _STORM_RADIUS**2)
    return np.exp(-1 / rain.max(axis=1))


def region(
    rng: np.random.Generator,
    dependence: str = "Gaussian copula",
    *,
    stations: int = 40,
    years: int = 30,
    shape: float = 0.1,
    field: float = 0.15,
    ungauged: int = 10,
) -> Region:
    """The log location has a slope in height, a field with the standard deviation `field`, and
    station effects a third as large. The scale is about 0.3 of the location."""
    count = stations + ungauged
    places, height = rng.random((count, 2)), rng.random(count)
    fields = field * _field(places, 0.4, 2, rng)
    location = 30 * np.exp(0.3 * height + fields[0] + rng.normal(0, field / 3, count))
    truth = stats.genextreme(-shape, location, 0.3 * location * np.exp(fields[1] / 2))
    sites = pd.DataFrame({"station": range(count), "x": places[:, 0], "y": places[:, 1]})
    sites = sites.assign(height=height, level=truth.isf(0.01), gauged=np.arange(count) < stations)
    values = truth.ppf(_probabilities(places, years, dependence, rng))[:, :stations]
    maxima = sites.loc[np.tile(np.arange(stations), years), ["station", "x", "y", "height"]]
    maxima = maxima.assign(
        year=np.repeat(np.arange(1990, 1990 + years), stations), rain=values.ravel()
    )
    return Region(maxima.reset_index(drop=True), sites)
