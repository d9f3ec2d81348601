"""Discs of sites at several sizes, each with the ring of sites around it."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from statera._core.types import BoolArray, FloatArray, IntArray
from statera._inputs.neighbours import site_tree

_MOST_SIZES = 7
_LEAST_RING = 6
_LEAST_CENTRES = 16
_EDGE_PENALTY = 1.5  # for each link that an outline cuts, in units of the noise


class Regions(NamedTuple):
    """Rows of `discs` and `rings` mark sites. `sizes` slices out the regions of each size."""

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


def _marks(parts: list[IntArray], n_sites: int) -> sparse.csr_array:
    ends = np.concatenate([[0], *(np.full(len(part), part.shape[1]) for part in parts)]).cumsum()
    sites = np.concatenate([part.ravel() for part in parts])
    return sparse.csr_array((np.ones(len(sites)), sites, ends), (len(ends) - 1, n_sites))


def build_regions(coords: FloatArray, metric: str) -> Regions:
    """From single sites to half of them. Larger discs are fewer, so each size costs alike.

    Without coordinates, each series is set against the six that follow it, or all the others.
    """
    n_sites = len(coords)
    if coords.shape[1] == 0:
        ranked = (np.arange(n_sites)[:, None] + np.arange(min(n_sites, _LEAST_RING + 1))) % n_sites
        discs, rings = [ranked[:, :1]], [ranked[:, 1:]]
    else:
        points = site_tree(coords, metric).data
        points = (points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0)
        tree = site_tree(points.round(8), "euclidean")  # so that the unit cannot break ties
        count = min(int(np.log2(max(n_sites / 2, 1))) + 1, _MOST_SIZES)
        discs, rings = [], []
        for size in np.unique(np.geomspace(1, max(n_sites // 2, 1), count).round().astype(int)):
            stride = max(min(2 * size // 3, n_sites // _LEAST_CENTRES), 1)
            centres = np.arange(n_sites) if stride == 1 else tree.indices[::stride]
            reach = min(size + max(_LEAST_RING, 3 * size // 2), n_sites)
            ranked = tree.query(tree.data[centres], reach)[1]
            if size == 1:  # a site comes first among those at its place
                own = (ranked == centres[:, None]).argmax(axis=1)
                ranked[centres, own], ranked[:, 0] = ranked[:, 0].copy(), centres
            discs.append(ranked[:, :size])
            rings.append(ranked[:, size:])
    ends = np.cumsum([0, *map(len, discs)]).tolist()
    return Regions(_marks(discs, n_sites), _marks(rings, n_sites), [*map(slice, ends, ends[1:])])


def outline(
    links: sparse.csr_array, moves: FloatArray, disc: IntArray, ring: IntArray
) -> BoolArray:
    """Which sites moved, given each one's move (NaN if unknown) and a disc that stood out.

    Weather moves near sites alike, so a set is judged by the jumps across the links that it cuts.
    The disc, and the sites that moved most near it or anywhere, are each improved site by site.
    """
    known, sites = ~np.isnan(moves), np.arange(len(moves))
    first, second = links.nonzero()
    first, second = np.array([first, second])[:, known[first] & known[second]]
    degree = np.bincount(first, minlength=len(moves))
    in_disc, near = np.isin(sites, disc) & known, np.isin(sites, [*disc, *ring]) & known
    moves = np.nan_to_num(moves)
    pull = np.bincount(first, moves[first] - moves[second], len(moves))
    if pull @ in_disc == 0:
        return np.isin(sites, disc)
    sign = np.sign(pull @ in_disc)
    moves, pull = sign * moves, sign * pull
    noise = np.median(pull[degree > 0] ** 2 / degree[degree > 0]) / 0.455 * (len(moves) > 8)

    def worth(pulls: np.ndarray, cuts: np.ndarray) -> FloatArray:
        gain = np.maximum(pulls, 0) ** 2 / np.maximum(cuts, 1) - _EDGE_PENALTY * noise * cuts
        return np.where((cuts > 0) & (pulls > 0), gain, -np.inf)

    def highest(pool: BoolArray) -> BoolArray:
        order = np.argsort(np.where(pool, -moves, np.inf), kind="stable")
        rank = order.argsort()
        inward = np.bincount(first, rank[second] < rank[first], len(moves))
        nested = worth(pull[order].cumsum(), (degree - 2 * inward)[order].cumsum())
        return rank <= nested[: pool.sum()].argmax()

    def improved(inside: BoolArray) -> tuple[float, BoolArray]:
        while True:
            inward, way = np.bincount(first, inside[second], len(moves)), 1 - 2 * inside
            pulls, cuts = pull @ inside, (degree - inward) @ inside
            flipped = worth(pulls + way * pull, cuts + way * (degree - 2 * inward))
            if not flipped.max() > (now := float(worth(pulls, cuts))) + 1e-9 * abs(now):
                return now, inside
            inside = inside ^ (sites == flipped.argmax())

    found = [improved(start) for start in (in_disc, highest(near), highest(known))]
    found = [each for each in found if each[1][disc].mean() > each[1][ring].mean() + 0.1]
    inside = max(found, key=lambda each: each[0], default=(0, in_disc))[1] & known
    # A far site that happened to move then is another change, if it is one at all.
    reached, before = inside & near, 0
    while reached.sum() > before:
        before = reached.sum()
        reached[second[reached[first] & inside[second]]] = True
    return reached


def difference(
    inside: FloatArray, n_inside: FloatArray, outside: FloatArray, n_outside: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The difference of two groups' means, from their sums and counts, and its weight."""
    weights = n_inside * n_outside / np.maximum(n_inside + n_outside, 1)
    return inside / np.maximum(n_inside, 1) - outside / np.maximum(n_outside, 1), weights
