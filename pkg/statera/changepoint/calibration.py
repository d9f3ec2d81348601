"""How many changes the data support, by repeated tests for one more."""

import numpy as np

from statera._core.types import IntArray
from statera.changepoint.score_test import change_pvalue
from statera.changepoint.search import Search
from statera.changepoint.segments import SegmentFits

FURTHER_CHANGE_SHARE = 0.25  # of `level`, for every change after the first


class Calibration:
    """Adds changes one at a time, while some segment still shows a change within it."""

    def __init__(
        self, fits: SegmentFits, search: Search, n_boot: int, rng: np.random.Generator
    ) -> None:
        self.fits, self.search, self.n_boot, self.rng = fits, search, n_boot, rng
        self.richest = int(np.argmax(fits.penalty.n_params))  # it has scores for the most changes
        self._pvalues: dict[tuple[int, int], float] = {}

    def _test(self, start: int, end: int) -> float:
        fit, search = self.fits.fit(start, end, self.richest), self.search
        if not np.isfinite(fit.optimum.cl):
            return 1.0
        return change_pvalue(
            fit.scores,
            search.min_length,
            search.max_changes,
            self.n_boot,
            self.rng,
            search.n_jobs,
            search.progress,
        )

    def _pvalue(self, start: int, end: int) -> float:
        if (start, end) not in self._pvalues:
            self._pvalues[start, end] = self._test(start, end)
        return self._pvalues[start, end]

    def choose(self, level: float) -> tuple[IntArray, list[float]]:
        """The positions, and the p-values for a first, second, ... change."""
        positions, pvalues = np.zeros(0, dtype=np.int64), []
        while self.search.coarse.allows(len(positions) + 1):
            shortest = 2 * self.search.min_length
            spans = [span for span in self.fits.spans(positions) if span[1] - span[0] >= shortest]
            least = min((self._pvalue(*span) for span in spans), default=1.0)
            pvalues.append(1 - (1 - least) ** len(spans) if len(spans) > 1 else least)
            if pvalues[-1] > level * (FURTHER_CHANGE_SHARE if len(positions) else 1):
                break
            positions = self.search.best(len(positions) + 1)
        return self._without_needless(positions, level), pvalues

    def _without_needless(self, positions: IntArray, level: float) -> IntArray:
        """Drop changes whose two segments, taken together, show none.

        The likelihood can prefer a chance fluctuation to a real but subtle change, and so take
        several changes to reach the real one.
        """
        while len(positions) > 1:
            bounds = [0, *positions.tolist(), self.search.n_times]
            merged = [self._pvalue(*span) for span in zip(bounds[:-2], bounds[2:], strict=True)]
            if max(merged) <= level:
                break
            positions = np.delete(positions, np.argmax(merged))
        return positions
