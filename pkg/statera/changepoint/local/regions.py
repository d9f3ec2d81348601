"""Groups of sites, each with the sites beside it: discs in their rings, and straight bands."""

from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from statera._core.types import FloatArray, IntArray
from statera._inputs.neighbours import site_tree

_MOST_SIZES = 7
_LEAST_RING = 6
_LEAST_CENTRES = 16
_DIRECTIONS, _MOST_BANDS, _LEAST_FOR_BANDS = 8, 8, 8

Family: TypeAlias = list[tuple[IntArray, IntArray]]  # regions of one size, each with its ring


class Regions(NamedTuple):
    """Rows of `discs` and `rings` mark sites. `sizes` slices out the regions of each size.

    A band counts as a disc, and the next band as its ring.
    """

    discs: sparse.csr_array
    rings: sparse.csr_array
    sizes: list[slice]

    def members(self, region: int) -> tuple[IntArray, IntArray]:
        disc, ring = (x.indices[x.indptr[region] : x.indptr[region + 1]] for x in self[:2])
        return disc.astype(np.int64), ring.astype(np.int64)

    def links(self) -> sparse.csr_array:
        """Each site with its nearest others, both ways: the first regions are the single sites."""
        nearest = self.rings[self.sizes[0]]
        return nearest.maximum(nearest.T)


def _marks(groups: list[IntArray], n_sites: int) -> sparse.csr_array:
    ends, sites = np.cumsum([0, *map(len, groups)]), np.concatenate(groups)
    return sparse.csr_array((np.ones(len(sites)), sites, ends), (len(groups), n_sites))


def _unitless(points: FloatArray) -> FloatArray:
    """Rounded, so that the unit of length cannot break ties."""
    return ((points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0)).round(8)


def _discs(points: FloatArray) -> list[Family]:
    """From single sites to half of them. Larger discs are fewer, so each size costs alike."""
    n_sites, tree = len(points), site_tree(_unitless(points), "euclidean")
    count, families = min(int(np.log2(max(n_sites / 2, 1))) + 1, _MOST_SIZES), []
    for size in np.unique(np.geomspace(1, max(n_sites // 2, 1), count).round().astype(int)):
        stride = max(min(2 * size // 3, n_sites // _LEAST_CENTRES), 1)
        centres = np.arange(n_sites) if stride == 1 else tree.indices[::stride]
        reach = min(size + max(_LEAST_RING, 3 * size // 2), n_sites)
        ranked = tree.query(tree.data[centres], reach)[1]
        if size == 1:  # a site comes first among those at its place
            own = (ranked == centres[:, None]).argmax(axis=1)
            ranked[centres, own], ranked[:, 0] = ranked[:, 0].copy(), centres
        families.append([(row[:size], row[size:]) for row in ranked])
    return families


def _flattened(points: FloatArray) -> FloatArray:
    """Points on the globe, as east and north of their centre."""
    x, y, z = points.mean(axis=0)
    lon, lat = np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))
    east = [-np.sin(lon), np.cos(lon), 0]
    north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
    return points @ np.transpose([east, north])


def _bands(plane: FloatArray, count: int) -> Family:
    """In each direction, so many straight bands of equally many sites, each against the next."""
    found: dict[frozenset[bytes], tuple[IntArray, IntArray]] = {}
    for angle in np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS:
        along = _unitless(plane @ [[np.cos(angle)], [np.sin(angle)]])[:, 0]
        band = np.searchsorted(np.sort(along), along) * count // len(along)
        members = [np.flatnonzero(band == each) for each in np.unique(band)]
        found |= {frozenset((a.tobytes(), b.tobytes())): (a, b) for a, b in pairwise(members)}
    return list(found.values())


def build_regions(coords: FloatArray, metric: str) -> Regions:
    """Discs; narrow bands, which see a border; and halves, which see a gradient.

    Without coordinates, each series is set against the six that follow it, or all the others.
    """
    n_sites = len(coords)
    if coords.shape[1] == 0:
        ranked = (np.arange(n_sites)[:, None] + np.arange(min(n_sites, _LEAST_RING + 1))) % n_sites
        families = [[(row[:1], row[1:]) for row in ranked]]
    else:
        points = site_tree(coords, metric).data
        families = _discs(points)
        if n_sites >= _LEAST_FOR_BANDS:
            plane = points if metric == "euclidean" else _flattened(points)
            narrow = min(round(n_sites**0.5), _MOST_BANDS)
            families += filter(None, (_bands(plane, narrow), _bands(plane, 2)))
    discs, rings = zip(*(pair for family in families for pair in family), strict=True)
    ends = np.cumsum([0, *map(len, families)]).tolist()
    sizes = [slice(start, end) for start, end in pairwise(ends)]
    return Regions(_marks(list(discs), n_sites), _marks(list(rings), n_sites), sizes)


def difference(
    inside: FloatArray, n_inside: FloatArray, outside: FloatArray, n_outside: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The difference of two groups' means, from their sums and counts, and its weight."""
    weights = n_inside * n_outside / np.maximum(n_inside + n_outside, 1)
    return inside / np.maximum(n_inside, 1) - outside / np.maximum(n_outside, 1), weights
