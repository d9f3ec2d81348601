"""Distances between sites, in the plane or on the Earth."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from statera._core.errors import InputError, warn
from statera._core.types import FloatArray, IntArray

METRICS = ("euclidean", "geodesic")

_LONGITUDE, _LATITUDE = {"lon", "long", "lng", "longitude"}, {"lat", "latitude"}
_WGS84_RADIUS_KM, _WGS84_FLATTENING = 6378.137, 1 / 298.257223563


def check_coords(points: FloatArray, columns: Iterable[object], metric: str) -> FloatArray:
    """Under the geodesic metric, degrees with longitude first; named columns may be swapped."""
    names = [str(column).strip().lower() for column in columns]
    swapped = len(names) == 2 and names[0] in _LATITUDE and names[1] in _LONGITUDE
    if metric == "euclidean":
        if _LONGITUDE.intersection(names) and _LATITUDE.intersection(names):
            warn('coords holds degrees, which are taken as planar. Pass metric="geodesic" for km.')
        return points
    wanted = "With the geodesic metric, coords must hold longitude and then latitude"
    if len(names) != 2:
        raise InputError(f"{wanted}, but it has {len(names)} column(s).")
    points = points[:, ::-1].copy() if swapped else points
    longitude, latitude = np.abs(points).max(axis=0)
    if latitude > 90 or longitude > 360:
        hint = "They look swapped" if longitude <= 90 < latitude <= 360 else "They are not degrees"
        raise InputError(
            f"{wanted}, but its columns reach {longitude:g} and {latitude:g} in size. {hint}."
        )
    return points


def distances(coords: FloatArray, first: IntArray, second: IntArray, metric: str) -> FloatArray:
    """Between the paired rows of `coords`; geodesic distances are kilometres on WGS84."""
    a, b = coords[first], coords[second]
    if metric == "euclidean":
        return np.hypot.reduce(a - b, axis=1, initial=0.0)
    from pyproj import Geod

    # Lists, because pyproj takes an array of one element for a scalar.
    return np.array(Geod(ellps="WGS84").inv(*a.T.tolist(), *b.T.tolist())[2]) / 1000


def site_tree(coords: FloatArray, metric: str) -> Any:
    """A k-d tree in which distances are never longer than the metric's."""
    from scipy.spatial import KDTree

    if metric == "euclidean":
        return KDTree(coords)
    lon, lat = np.radians(coords.T)
    squared_eccentricity = _WGS84_FLATTENING * (2 - _WGS84_FLATTENING)
    normal = _WGS84_RADIUS_KM / np.sqrt(1 - squared_eccentricity * np.sin(lat) ** 2)
    across, up = normal * np.cos(lat), normal * (1 - squared_eccentricity) * np.sin(lat)
    return KDTree(np.column_stack([across * np.cos(lon), across * np.sin(lon), up]))
