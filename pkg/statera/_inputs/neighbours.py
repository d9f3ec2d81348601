"""Distances between sites, in the plane or on the Earth, and the one search for neighbours."""

from typing import Any, NamedTuple

import numpy as np

from statera._core.errors import TooLargeError
from statera._core.memory import require_memory
from statera._core.types import FloatArray, IntArray

TIE = 1e-9  # distances this close, relatively, are equal

_CHORD_SLACK = 1.02  # chords rank sites as geodesics do, to well within this
_WGS84_RADIUS_KM = 6378.137
_WGS84_FLATTENING = 1 / 298.257223563


class Neighbours(NamedTuple):
    """One entry for each site `second` in the neighbourhood of a site `first`, sorted by both."""

    first: IntArray
    second: IntArray
    distance: FloatArray


def distances(coords: FloatArray, first: IntArray, second: IntArray, metric: str) -> FloatArray:
    """Between the paired rows of `coords`; geodesic distances are kilometres on WGS84."""
    a = coords[first]
    b = coords[second]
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
    across = normal * np.cos(lat)
    up = normal * (1 - squared_eccentricity) * np.sin(lat)
    return KDTree(np.column_stack([across * np.cos(lon), across * np.sin(lon), up]))


def nearest(coords: FloatArray, rank: int, metric: str) -> tuple[IntArray, FloatArray]:
    """Each site's `rank`-th nearest other site, and the distance to it."""
    sites = np.arange(len(coords))
    tree = site_tree(coords, metric)
    found = tree.query(tree.data, k=rank + 1)[1]
    other = np.where(found[:, -1] == sites, found[:, 0], found[:, -1])  # as duplicates tie
    return other, distances(coords, sites, other, metric)


def find_neighbours(
    coords: FloatArray,
    metric: str,
    max_distance: float = np.inf,
    k: int | None = None,
    most_pairs: float = np.inf,
    remedy: str = "Ask for fewer or nearer neighbours.",
) -> Neighbours:
    """The other sites within `max_distance` of each site; only the `k` nearest, if that is given.

    All that tie for the k-th place stay, so that the order of the sites does not matter.
    """
    n = len(coords)
    tree = site_tree(coords, metric)
    radius = np.full(n, float(max_distance))
    k = None if k is None or k >= n - 1 else k
    if k is not None:
        require_memory(200.0 * n * k, f"Finding {k:,} neighbours", remedy)
        slack = _CHORD_SLACK if metric == "geodesic" else 1.0
        radius = np.minimum(radius, slack * tree.query(tree.data, [k + 1])[0][:, 0])
    radius *= (1 + TIE) ** 2
    counts = tree.query_ball_point(tree.data, radius, return_length=True)
    if (pairs := (counts.sum() - n) // 2) > most_pairs:
        raise TooLargeError(
            f"{pairs:,} pairs of sites are neighbours; the limit is {most_pairs:,}. {remedy}"
        )
    require_memory(200.0 * counts.sum(), "Finding these neighbours", remedy)
    first = np.repeat(np.arange(n), counts)
    second = np.concatenate(tree.query_ball_point(tree.data, radius, return_sorted=True))
    second = second.astype(np.int64, copy=False)
    distance = distances(coords, np.minimum(first, second), np.maximum(first, second), metric)
    farthest = np.full(n, float(max_distance))
    if k is not None:
        ranked = distance[np.lexsort((distance, first))]
        farthest = np.minimum(
            farthest, ranked[np.cumsum(counts) - counts + np.minimum(k, counts - 1)]
        )
    keep = (first != second) & (distance <= farthest[first] * (1 + TIE))
    return Neighbours(first[keep], second[keep], distance[keep])
