"""Which sites moved, given each one's move and a disc of sites that stood out.

Weather moves near sites alike, so a set is judged by the jumps across the links that it cuts. The
best set is sought as in image segmentation: greedily, with a penalty on the length of its border.
"""

import numpy as np
from scipy import sparse, special

from statera._core.types import BoolArray, FloatArray, IntArray

# For each link that an outline cuts, in variances of the noise. With it, the outlines in the
# detection trials overlap the true regions by about 90% or more.
_BORDER_PENALTY = 1.5
_LEAST_FOR_NOISE = 9  # among fewer sites, most lie on the border of any region


class _Cuts:
    """Sets of sites that have risen, on the links from `first` to `second`."""

    def __init__(self, first: IntArray, second: IntArray, moves: FloatArray) -> None:
        self.first = first
        self.second = second
        self.moves = moves
        self.degree = self._by_site(np.ones(len(first)))
        self.pull = self._pulls(moves)
        self.penalty = 0.0

    def _by_site(self, by_link: np.ndarray) -> FloatArray:
        return np.asarray(np.bincount(self.first, by_link, len(self.moves)), float)

    def _pulls(self, moves: np.ndarray) -> FloatArray:
        """By how much each site exceeds those that it is linked to, in all."""
        return self._by_site(1.0 * moves[self.first] - moves[self.second])

    def noise(self, inside: BoolArray) -> float:
        """The variance of a jump across a link, once the set's own is taken out."""
        border = self._pulls(inside)
        linked = self.degree > 0
        rest = self.pull - border * (self.pull @ inside) / max(float(border @ inside), 1)
        return float(np.median(rest[linked] ** 2 / self.degree[linked]) / special.chdtri(1, 0.5))

    def _worth(self, pulls: np.ndarray, cuts: np.ndarray) -> FloatArray:
        """The squares that one jump explains on so many links, less their penalty."""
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
            inward = self._by_site(inside[self.second])
            way = 1 - 2 * inside
            pulls = self.pull @ inside
            cuts = (self.degree - inward) @ inside
            now = float(self._worth(pulls, cuts))
            flipped = self._worth(pulls + way * self.pull, cuts + way * (self.degree - 2 * inward))
            if not flipped.max() > now + 1e-9 * abs(now):
                return now, inside
            inside = inside ^ (np.arange(len(inside)) == flipped.argmax())

    def joined_to(self, seeds: BoolArray, inside: BoolArray) -> BoolArray:
        """The sites inside that can be reached from the seeds without leaving the set."""
        reached = inside & seeds
        before = 0
        while reached.sum() > before:
            before = reached.sum()
            reached[self.second[reached[self.first] & inside[self.second]]] = True
        return reached


def outline(links: sparse.csr_array, rises: FloatArray, disc: IntArray) -> BoolArray:
    """The sites that rose with the disc. A rise is NaN where it is unknown.

    The search starts from the disc, from those of its sites that rose most, and from the sites that
    rose most anywhere.
    """
    known = ~np.isnan(rises)
    first = np.repeat(np.arange(len(rises)), np.diff(links.indptr))
    both = known[first] & known[links.indices]
    cuts = _Cuts(first[both], links.indices[both].astype(np.int64), np.nan_to_num(rises))
    in_disc = np.isin(np.arange(len(rises)), disc) & known
    if not in_disc.any() or not both.any():
        return in_disc

    def best() -> BoolArray:
        starts = (in_disc, cuts.highest(in_disc), cuts.highest(known))
        # A far site that happened to rise then is another change, if it is one at all.
        found = [
            cuts.improved(cuts.joined_to(in_disc, start))
            for start in starts
            if (start & in_disc).any()
        ]
        return cuts.joined_to(in_disc, max(found, key=lambda each: each[0])[1] & known)

    inside = best()
    if len(rises) >= _LEAST_FOR_NOISE:
        cuts.penalty = _BORDER_PENALTY * cuts.noise(inside)
        inside = best()
    return inside
