"""Which sites neighbour which."""

from typing import NamedTuple

import numpy as np

from statera._core.errors import InputError, TooLargeError
from statera._core.geography import distances, site_tree
from statera._core.types import FloatArray, IntArray

MOST_NEIGHBOUR_PAIRS = 5_000_000
TIE = 1e-9  # distances this close, relatively, are equal when neighbours are chosen


class Neighbours(NamedTuple):
    """One entry for each site `second` in the neighbourhood of a site `first`."""

    first: IntArray
    second: IntArray
    distance: FloatArray


def nearest(coords: FloatArray, rank: int, metric: str) -> tuple[IntArray, FloatArray]:
    """Each site's `rank`-th nearest other site, and the distance to it."""
    sites = np.arange(len(coords))
    tree = site_tree(coords, metric)
    found = tree.query(tree.data, k=rank + 1)[1]
    other = np.where(found[:, -1] == sites, found[:, 0], found[:, -1])  # as duplicates tie
    return other, distances(coords, sites, other, metric)


def default_distance(coords: FloatArray, metric: str, rank: int) -> float:
    """The smallest distance within which half the sites have `rank` neighbours."""
    reach = np.sort(nearest(coords, min(rank, len(coords) - 1), metric)[1])
    return float(reach[(len(reach) - 1) // 2])


def tie_ranks(values: FloatArray, tolerance: float) -> tuple[FloatArray, IntArray]:
    """The distinct values, merging those within a relative tolerance, and each value's rank."""
    distinct, rank = np.unique(values, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > tolerance * distinct
    return distinct[is_new], (np.cumsum(is_new) - 1)[rank]


def find_neighbours(
    coords: FloatArray, metric: str, max_distance: float, most: int | None
) -> Neighbours:
    """The sites within `max_distance` of each site; only the `most` nearest, if that is given.

    Ties for the last place go to the earlier site.
    """
    tree, reach = site_tree(coords, metric), max_distance * (1 + TIE)
    radius = np.full(len(coords), reach)
    if most is not None and most < len(coords) - 1:
        radius = np.minimum(radius, nearest(coords, most, metric)[1] * 1.01)
    radius *= 1 + TIE
    counts = tree.query_ball_point(tree.data, radius, return_length=True)
    if counts.sum() - len(coords) > 2 * MOST_NEIGHBOUR_PAIRS:
        raise TooLargeError(
            f"{(counts.sum() - len(coords)) // 2:,} pairs of sites lie within max_distance; the "
            f"limit is {MOST_NEIGHBOUR_PAIRS:,}. Lower max_distance, or set n_neighbours."
        )
    first = np.repeat(np.arange(len(coords)), counts)
    second = np.concatenate(tree.query_ball_point(tree.data, radius, return_sorted=True))
    distance = distances(coords, np.minimum(first, second), np.maximum(first, second), metric)
    keep = np.flatnonzero((first != second) & (distance <= reach))
    if len(keep) == 0:
        closest = nearest(coords, 1, metric)[1].min()
        raise InputError(
            f"No two sites lie within max_distance={max_distance:g}: the closest are {closest:.4g}"
            f"{' km' if metric == 'geodesic' else ''} apart. Raise max_distance, or leave it out."
        )
    if most is not None:
        keep = keep[np.lexsort((second[keep], tie_ranks(distance[keep], TIE)[1], first[keep]))]
        keep = keep[np.arange(len(keep)) - np.searchsorted(first[keep], first[keep]) < most]
    return Neighbours(first[keep], second[keep], distance[keep])
