"""Which sites moved, given each one's move and a region that stood out.

Weather moves near sites alike, so a set is judged by the jumps across the links that it cuts.
"""

import numpy as np
from scipy import sparse

from statera._core.types import BoolArray, FloatArray, IntArray

_EDGE_PENALTY = 1.5  # for each link that an outline cuts, in units of the noise
_MEDIAN_SQUARE = 0.455  # of a standard normal value
_LEAST_FOR_NOISE = 9  # sites


class _Cuts:
    """Sets of sites, on the links from `first` to `second`, when the set has risen."""

    def __init__(self, first: IntArray, second: IntArray, moves: FloatArray) -> None:
        self.first, self.second, self.moves = first, second, moves
        self.degree, self.pull, self.penalty = self._by_site(first >= 0), self.pulls(moves), 0.0

    def _by_site(self, by_link: np.ndarray) -> FloatArray:
        return np.asarray(np.bincount(self.first, by_link, len(self.moves)), float)

    def pulls(self, moves: np.ndarray) -> FloatArray:
        """By how much each site exceeds those that it is linked to, in all."""
        return self._by_site(1.0 * moves[self.first] - moves[self.second])

    def noise(self, inside: BoolArray) -> float:
        """The variance of a jump across a link, once the set's own is taken out."""
        edge, linked = self.pulls(inside), self.degree > 0
        rest = self.pull - edge * (self.pull @ inside) / max(float(edge @ inside), 1)
        return float(np.median(rest[linked] ** 2 / self.degree[linked])) / _MEDIAN_SQUARE

    def _worth(self, pulls: np.ndarray, cuts: np.ndarray) -> FloatArray:
        gain = np.maximum(pulls, 0) ** 2 / np.maximum(cuts, 1) - self.penalty * cuts
        return np.where((cuts > 0) & (pulls > 0), gain, -np.inf)

    def highest(self, pool: BoolArray) -> BoolArray:
        """The best set of the sites in `pool` that rose most."""
        order = np.argsort(np.where(pool, -self.moves, np.inf), kind="stable")
        rank = order.argsort()
        added = self.degree - 2 * self._by_site(rank[self.second] < rank[self.first])
        nested = self._worth(self.pull[order].cumsum(), added[order].cumsum())
        return rank <= nested[: pool.sum()].argmax()

    def improved(self, inside: BoolArray) -> tuple[float, BoolArray]:
        """Its worth and itself, after adding or dropping single sites while that helps."""
        while True:
            inward, way = self._by_site(inside[self.second]), 1 - 2 * inside
            pulls, cuts = self.pull @ inside, (self.degree - inward) @ inside
            flipped = self._worth(pulls + way * self.pull, cuts + way * (self.degree - 2 * inward))
            if not flipped.max() > (now := float(self._worth(pulls, cuts))) + 1e-9 * abs(now):
                return now, inside
            inside = inside ^ (np.arange(len(inside)) == flipped.argmax())


def outline(
    links: sparse.csr_array, moves: FloatArray, disc: IntArray, ring: IntArray
) -> BoolArray:
    """The disc, and the sites that moved most near it or anywhere, are each improved site by site.

    A move is NaN where it is unknown.
    """
    known, sites = ~np.isnan(moves), np.arange(len(moves))
    first, second = links.nonzero()
    first, second = np.array([first, second])[:, known[first] & known[second]]
    in_disc, near = np.isin(sites, disc) & known, np.isin(sites, [*disc, *ring]) & known
    moves = np.nan_to_num(moves)
    outward = in_disc[first] & (near & ~in_disc)[second]
    sign = np.sign(np.sum(moves[first[outward]] - moves[second[outward]]))
    if sign == 0:
        return np.isin(sites, disc)
    cuts = _Cuts(first, second, sign * moves)

    def best() -> BoolArray:
        found = [cuts.improved(x) for x in (in_disc, cuts.highest(near), cuts.highest(known))]
        found = [each for each in found if each[1][disc].mean() > each[1][ring].mean() + 0.1]
        return max(found, key=lambda each: each[0], default=(0, in_disc))[1] & known

    inside = best()
    if len(sites) >= _LEAST_FOR_NOISE:
        # Among few sites most lie on the edge of a wide change, which must not count as noise.
        cuts.penalty = _EDGE_PENALTY * cuts.noise(inside)
        inside = best()
    # A far site that happened to move then is another change, if it is one at all.
    reached, before = inside & near, 0
    while reached.sum() > before:
        before = reached.sum()
        reached[second[reached[first] & inside[second]]] = True
    return reached
