"""The best segmentation for every number of changes.

The criterion's log(m) is not a sum over segments, so optimal partitioning (Jackson and others 2005)
is run for each number m. Pruning is that of PELT (Killick, Fearnhead and Eckley 2012), with the
constant of Lemma S.1 of Zhao and others.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from statera._core.memory import require_memory
from statera._core.parallel import parallel_map, progress_bar
from statera._core.types import BoolArray, FloatArray, IntArray
from statera._kernels.changepoint_search import extend_partitions
from statera.changepoint.likelihood.composite import Likelihood
from statera.changepoint.likelihood.penalties import Penalty

SEARCHES = ("exact", "pelt")

_TILE_SECONDS = 0.03  # short enough for Ctrl-C and for sharing out, long enough to keep warm
# A wave is the segments whose costs are held at once: enough tiles to keep the cores busy, in at
# most 32 MB.
_TILES_PER_WAVE = 48
_CELLS_PER_WAVE = 4_000_000


class SegmentCosts(NamedTuple):
    """The candidates' likelihoods on the whole record, and the points their fits start from."""

    likelihoods: list[Likelihood]
    thetas: list[FloatArray]
    penalty: Penalty


class Tile(NamedTuple):
    starts: IntArray
    ends: IntArray
    wanted: BoolArray


@dataclass(frozen=True)
class Partitions:
    """For m = 0, 1, ...: the least value of the criterion, and the way back to its changes."""

    criterion: FloatArray
    bounds: IntArray
    last: IntArray

    def positions(self, changes: int | None = None) -> IntArray:
        """The best positions for so many changes; by default, for the best number."""
        changes = int(self.criterion.argmin()) if changes is None else changes
        found = [len(self.bounds) - 1]
        for m in range(changes, 0, -1):
            found.append(self.last[m, found[-1]])
        return self.bounds[found[:0:-1]]

    def allows(self, changes: int) -> bool:
        return changes < len(self.criterion) and bool(np.isfinite(self.criterion[changes]))


def _tile_costs(costs: SegmentCosts, tile: Tile) -> tuple[FloatArray, int]:
    lengths = np.maximum(tile.ends[:, None] - tile.starts, 1)
    least = np.full(lengths.shape, np.inf)
    unconverged = 0
    for index, likelihood in enumerate(costs.likelihoods):
        cl, failed = likelihood.table(*tile, costs.thetas[index])
        np.minimum(least, costs.penalty.of_segment(index, lengths) - cl, out=least)
        unconverged += failed
    return least, unconverged


@dataclass
class Search:
    """With `step` above 1, it searches a coarse grid and then the rows around what it found."""

    costs: SegmentCosts
    min_length: int
    max_changes: int
    prune: bool
    step: int
    n_jobs: int | None
    progress: bool | None

    def __post_init__(self) -> None:
        self.n_times = len(self.costs.likelihoods[0].design.values)
        self.n_fits = self.n_unconverged = 0
        self.coarse = self._solve(np.arange(0, self.n_times, self.step), self.prune)

    def best(self, changes: int | None = None) -> IntArray:
        """The positions that minimise the criterion, for any or for a given number of changes."""
        positions = self.coarse.positions(changes)
        if self.step == 1:
            return positions
        if changes is None and self.coarse.allows(len(positions) + 1):
            # Off the grid, one more change may pay for itself.
            positions = np.append(positions, self.coarse.positions(len(positions) + 1))
        rows = np.zeros(0, dtype=np.int64)
        while True:
            wider = np.union1d(rows, positions[:, None] + np.arange(-self.step, self.step + 1))
            if len(wider) == len(rows):
                return positions
            rows = wider
            positions = self._solve(rows, prune=False).positions(changes)

    def _solve(self, rows: IntArray, prune: bool) -> Partitions:
        """Optimal partitioning with changes allowed after `rows`, in waves of segment ends."""
        shortest = self.min_length
        n_times = self.n_times
        inner = rows[(rows >= shortest) & (rows <= n_times - shortest) & (self.max_changes > 0)]
        bounds = np.concatenate([[0], inner, [n_times]]).astype(np.int64)
        size = len(bounds)
        counts = np.arange(min(self.max_changes, len(inner)) + 1)
        require_memory(32.0 * size * len(counts), "The search", "Set max_changes or step.")
        best = np.full((len(counts), size), np.inf)
        last = np.zeros((len(counts), size), np.int64)
        of_count = self.costs.penalty.of_count(counts)
        dropped_at = np.full(size, np.inf)  # the first end that a start no longer serves

        seconds = sum(each.seconds_per_fit for each in self.costs.likelihoods)
        side = max(2, int(np.sqrt(_TILE_SECONDS / seconds)))
        height = min(side * max(1, _TILES_PER_WAVE * side // size), _CELLS_PER_WAVE // size + 1)
        usable = np.searchsorted(bounds, bounds - shortest, side="right")  # starts, by end
        with progress_bar(int(usable.sum()), "Segments", self.progress) as bar:
            low = 1
            while low < size:
                high = min(low + height, size)
                if prune:  # pruning takes effect min_length rows on, so these ends are independent
                    high = min(high, int(np.searchsorted(bounds, bounds[low] + shortest)))
                starts = bounds[: usable[high - 1]]
                ends = bounds[low:high, None]
                wanted = (ends - starts >= shortest) & (ends < dropped_at[: len(starts)])
                if self.max_changes < 2:
                    wanted[:] = False
                # Kept whatever is pruned, so that no change and one change stay exact.
                wanted |= (ends - starts >= shortest) & ((starts == 0) | (ends == n_times))
                costs = self._wave_costs(Tile(starts, bounds[low:high], wanted), side)
                extend_partitions(costs, low, best, last)
                if prune:
                    reached = (best[:, :high] + of_count[:, None]).min(axis=0)
                    self._prune(costs, reached, bounds[low:high], dropped_at)
                bar.update(int(usable[low:high].sum()))
                low = high
        return Partitions(best[:, -1] + of_count, bounds, last)

    def _prune(
        self, costs: FloatArray, reached: FloatArray, ends: IntArray, dropped_at: FloatArray
    ) -> None:
        """Condition S.15, where `reached` is the least criterion up to each boundary."""
        n_starts = costs.shape[1]
        through = reached[:n_starts] + costs + self.costs.penalty.pruning_constant(self.n_times)
        beaten = np.isfinite(through) & (through >= reached[-len(ends) :, None])
        first = np.where(beaten, ends[:, None] + self.min_length, np.inf).min(axis=0)
        np.minimum(dropped_at[:n_starts], first, out=dropped_at[:n_starts])

    def _wave_costs(self, wave: Tile, side: int) -> FloatArray:
        rows, columns = ([slice(i, i + side) for i in range(0, n, side)] for n in wave.wanted.shape)
        places = [(r, c) for r in rows for c in columns if wave.wanted[r, c].any()]
        tiles = [Tile(wave.starts[c], wave.ends[r], wave.wanted[r, c].copy()) for r, c in places]
        results = parallel_map(
            _tile_costs, self.costs, tiles, n_jobs=self.n_jobs, progress=False, threads=True
        )
        costs = np.full(wave.wanted.shape, np.inf)
        for place, (tile_costs, unconverged) in zip(places, results, strict=True):
            costs[place] = tile_costs
            self.n_unconverged += unconverged
        self.n_fits += int(wave.wanted.sum()) * len(self.costs.likelihoods)
        return costs
