"""Which sites neighbour which."""

import numpy as np

from statera._core.errors import InputError
from statera._core.types import FloatArray, IntArray
from statera._inputs.neighbours import TIE, Neighbours, find_neighbours, nearest

MOST_NEIGHBOUR_PAIRS = 5_000_000


def default_distance(coords: FloatArray, metric: str, rank: int) -> float:
    """The smallest distance within which half the sites have `rank` neighbours."""
    if len(places := np.unique(coords, axis=0)) > 1:
        coords = places  # sites at one place say nothing of the range
    distances = np.sort(nearest(coords, min(rank, len(coords) - 1), metric)[1])
    return float(distances[(len(distances) - 1) // 2])


def closest_sites(coords: FloatArray, metric: str) -> tuple[IntArray, FloatArray]:
    """Each site's nearest other site, and how far off it is: 0 if within rounding error."""
    other, distance = nearest(coords, 1, metric)
    floor = 1e-9 if metric == "geodesic" else 1e-12 * np.ptp(coords, axis=0).max()
    return other, np.where(distance > floor, distance, 0.0)


def tie_ranks(values: FloatArray, tolerance: float) -> tuple[FloatArray, IntArray]:
    """The distinct values, merging those within a relative tolerance, and each value's rank."""
    distinct, rank = np.unique(values, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > tolerance * distinct
    return distinct[is_new], (np.cumsum(is_new) - 1)[rank]


def neighbourhoods(
    coords: FloatArray, metric: str, max_distance: float, most: int | None
) -> Neighbours:
    """The sites within `max_distance` of each site; only the `most` nearest, if that is given.

    The paper's infill penalty counts on no more than `most`, so a tie goes to the earlier site.
    """
    if coords.shape[1] == 0:
        return Neighbours(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))
    remedy = "Lower max_distance, or set n_neighbours."
    first, second, distance = found = find_neighbours(
        coords, metric, max_distance, most, MOST_NEIGHBOUR_PAIRS, remedy
    )
    if len(first) == 0:
        closest = nearest(coords, 1, metric)[1].min()
        raise InputError(
            f"No two sites lie within max_distance={max_distance:g}: the closest are {closest:.4g}"
            f"{' km' if metric == 'geodesic' else ''} apart. Raise max_distance, or leave it out."
        )
    if most is None:
        return found
    keep = np.lexsort((second, tie_ranks(distance, TIE)[1], first))
    keep = keep[np.arange(len(keep)) - np.searchsorted(first, first[keep]) < most]
    return Neighbours(first[keep], second[keep], distance[keep])
