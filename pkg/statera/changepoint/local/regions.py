"""Groups of sites, each with the sites beside it: discs in their rings, and straight bands."""

from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from statera._core.types import FloatArray, IntArray
from statera._inputs.neighbours import site_tree

# Discs about double from one size to the next, so any compact region fills most of one of them.
_MOST_SIZES = 7
_LEAST_RING = 6  # a site in the plane has six natural neighbours on average
_LEAST_CENTRES = 16
# With eight directions, a straight border lies within 11 degrees of one of them.
_DIRECTIONS, _MOST_BANDS, _LEAST_FOR_BANDS = 8, 8, 8
_FEWEST_SITES = 4  # a region has at least two, and is no larger than the rest

Groups: TypeAlias = list[tuple[IntArray, IntArray]]  # regions, each with its ring


class Regions(NamedTuple):
    """Rows of `discs` and `rings` mark sites. A band counts as a disc, and the next as its ring.

    `links` joins each site with its nearest others, both ways.
    """

    discs: sparse.csr_array
    rings: sparse.csr_array
    links: sparse.csr_array


def marked(matrix: sparse.csr_array, row: int) -> IntArray:
    """The columns that have an entry in that row."""
    return np.asarray(matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]], np.int64)


def _marks(groups: list[IntArray], n_sites: int) -> sparse.csr_array:
    ends = np.cumsum([0, *map(len, groups)])
    sites = np.concatenate(groups)
    return sparse.csr_array((np.ones(len(sites)), sites, ends), (len(groups), n_sites))


def _unitless(points: FloatArray) -> FloatArray:
    """Rounded, so that the unit of length cannot break ties."""
    return ((points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0)).round(8)


def _discs(points: FloatArray) -> list[Groups]:
    """From single sites to half of them. Larger discs are fewer, so each size costs alike."""
    n_sites = len(points)
    tree = site_tree(_unitless(points), "euclidean")
    count = min(int(np.log2(n_sites / 2)) + 1, _MOST_SIZES)
    by_size = []
    for size in np.unique(np.geomspace(1, max(n_sites // 2, 1), count).round().astype(int)):
        stride = max(min(2 * size // 3, n_sites // _LEAST_CENTRES), 1)
        centres = np.arange(n_sites) if stride == 1 else tree.indices[::stride]
        with_ring = min(size + max(_LEAST_RING, 3 * size // 2), n_sites)
        ranked = tree.query(tree.data[centres], with_ring)[1]
        if size == 1:  # a site comes first among those at its place
            own = (ranked == centres[:, None]).argmax(axis=1)
            ranked[centres, own] = ranked[:, 0].copy()
            ranked[:, 0] = centres
        by_size.append([(row[:size], row[size:]) for row in ranked])
    return by_size


def _flattened(points: FloatArray) -> FloatArray:
    """Points on the globe, as east and north of their centre."""
    x, y, z = points.mean(axis=0)
    lon = np.arctan2(y, x)
    lat = np.arctan2(z, np.hypot(x, y))
    east = [-np.sin(lon), np.cos(lon), 0]
    north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
    return points @ np.transpose([east, north])


def _bands(plane: FloatArray, count: int) -> Groups:
    """In each direction, so many straight bands of equally many sites, each against the next."""
    found: dict[frozenset[bytes], tuple[IntArray, IntArray]] = {}
    for angle in np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS:
        along = _unitless(plane @ [[np.cos(angle)], [np.sin(angle)]])[:, 0]
        band = np.searchsorted(np.sort(along), along) * count // len(along)
        members = [np.flatnonzero(band == each) for each in np.unique(band)]
        found |= {frozenset((a.tobytes(), b.tobytes())): (a, b) for a, b in pairwise(members)}
    return list(found.values())


def build_regions(coords: FloatArray, metric: str) -> Regions | None:
    """Discs; narrow bands, which see a border; and halves, which see a gradient.

    None if the sites have no coordinates, or are too few.
    """
    n_sites = len(coords)
    if coords.shape[1] == 0 or n_sites < _FEWEST_SITES:
        return None
    points = site_tree(coords, metric).data
    singles, *larger = _discs(points)
    groups = [pair for size in larger for pair in size]
    if n_sites >= _LEAST_FOR_BANDS:
        plane = points if metric == "euclidean" else _flattened(points)
        groups += _bands(plane, min(round(n_sites**0.5), _MOST_BANDS)) + _bands(plane, 2)
    discs = _marks([disc for disc, _ in groups], n_sites)
    rings = _marks([ring for _, ring in groups], n_sites)
    nearest = _marks([ring for _, ring in singles], n_sites)
    return Regions(discs, rings, nearest.maximum(nearest.T))


def difference(
    inside: FloatArray, n_inside: FloatArray, outside: FloatArray, n_outside: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The difference of two groups' means, from their sums and counts, and its weight."""
    weights = n_inside * n_outside / np.maximum(n_inside + n_outside, 1)
    return inside / np.maximum(n_inside, 1) - outside / np.maximum(n_outside, 1), weights
