"""How many changes the whole network shows, and where: repeated tests for one more."""

from typing import NamedTuple

import numpy as np

from statera._core.storage import stored
from statera._core.types import FloatArray
from statera.changepoint.calibrated.change_test import Outcome, find_evidence
from statera.changepoint.calibrated.evidence import Evidence, Series
from statera.changepoint.calibrated.placement import interval, joint_heights
from statera.changepoint.resampling import Resampling

FURTHER_CHANGE_SHARE = 0.25  # of `alpha`, for every change after the first
_MOST_SWEEPS = 6
_LEAST_REACH = 30


@stored("changepoint.change")
class Change(NamedTuple):
    """Placed within rows `start:end` by the series `names`.

    `heights` is their joint profile, over those rows or the nearer of them, from row `first`.
    """

    position: int
    start: int
    end: int
    names: tuple[str, ...]
    first: int
    heights: FloatArray
    pvalue: float = np.nan

    @property
    def height(self) -> float:
        return float(self.heights[self.position - self.first])


def allowed_rows(values: FloatArray, min_length: int) -> slice:
    """The changes that leave each side long enough, with values that are not all equal."""
    low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)

    def least_rows(way: int) -> int:
        flat = ~(np.fmax.accumulate(high[::way]) > np.fmin.accumulate(low[::way]))
        return max(int(flat.sum()) + 1, min_length)

    return slice(least_rows(1), max(len(values) - least_rows(-1) + 1, 0))


class Calibration:
    """Adds changes one at a time, while some segment still shows a change within it."""

    def __init__(
        self, evidence: Evidence, min_length: int, max_changes: int, resampling: Resampling
    ) -> None:
        self.evidence, self.resampling, self.n_times = evidence, resampling, len(evidence.values)
        self.min_length, self.max_changes = min_length, max_changes
        self._outcomes: dict[tuple[int, int], Outcome] = {}
        self._placed: dict[tuple[int, int, tuple[str, ...]], Change | None] = {}
        self._latest: dict[tuple[int, int], list[Series]] = {}

    def series(self, start: int, end: int) -> list[Series]:
        if (start, end) not in self._latest:
            self._latest = {(start, end): self.evidence.series(start, end)}
        return self._latest[start, end]

    def test(self, start: int, end: int) -> Outcome:
        if (start, end) not in self._outcomes:
            most = min(self.max_changes, (end - start) // self.min_length - 1)
            series = self.series(start, end)
            self._outcomes[start, end] = find_evidence(
                series, self.min_length, most, self.resampling
            )
        return self._outcomes[start, end]

    def _profile(self, start: int, end: int, names: tuple[str, ...]) -> Change | None:
        """None if the series have too few values on one side of every allowed row."""
        if (start, end, names) not in self._placed:
            allowed = allowed_rows(self.evidence.values[start:end], self.min_length)
            series, change = [x for x in self.series(start, end) if x.name in names], None
            if series and np.isfinite((heights := joint_heights(series, allowed))[allowed]).any():
                position = start + allowed.start + int(heights[allowed].argmax())
                change = Change(position, start, end, names, start, heights)
            self._placed[start, end, names] = change
        return self._placed[start, end, names]

    def _place(self, start: int, end: int, names: tuple[str, ...]) -> Change | None:
        """The far end of a much longer segment says little of the place, and any drift there
        misleads. So a change is placed again without it, if it is roughly known or stands out more.
        """
        if (rough := self._profile(start, end, names)) is None:
            return None
        known = np.add(start, interval(rough.heights, rough.position - start, 0.05)).tolist()
        for (lower, upper), least in ((known, -np.inf), ([rough.position] * 2, rough.height)):
            reach = max(min(upper - start, end - lower), self.min_length, _LEAST_REACH)
            first, last = max(lower - reach, start), min(upper + reach, end)
            if 3 * (last - first) <= 2 * (end - start):
                nearer = self._profile(first, last, names)
                if nearer is not None and nearer.height > least:
                    return nearer._replace(start=start, end=end)
        return rough

    def _bounds(self, changes: list[Change]) -> list[int]:
        return [0, *(each.position for each in changes), self.n_times]

    def _settle(self, changes: list[Change]) -> None:
        """Move each change to its best row between its neighbours, until none moves."""
        for _ in range(_MOST_SWEEPS):
            before = self._bounds(changes)
            for j, change in enumerate(changes):
                start, _, end = self._bounds(changes)[j : j + 3]
                changes[j] = self._place(start, end, change.names) or change
            if self._bounds(changes) == before:
                return

    def choose(self, alpha: float) -> tuple[list[Change], list[float]]:
        """The changes, and the p-values for a first, second, ... change."""
        changes: list[Change] = []
        pvalues: list[float] = []
        while len(changes) < self.max_changes:
            bounds = self._bounds(changes)
            spans = zip(bounds[:-1], bounds[1:], strict=True)
            tests = {s: self.test(*s) for s in spans if s[1] - s[0] >= 2 * self.min_length}
            if not tests:
                break
            span, (least, names, _) = min(tests.items(), key=lambda item: item[1].pvalue)
            pvalues.append(1 - (1 - least) ** len(tests) if len(tests) > 1 else least)
            # Beyond the bootstrap's resolution, the correction for many segments says nothing.
            is_sure = bool(changes) and least * (self.resampling.n_boot + 1) < 1.5
            if pvalues[-1] > alpha * (FURTHER_CHANGE_SHARE if changes else 1) and not is_sure:
                break
            if (change := self._place(*span, names)) is None:
                break
            changes.insert(bounds.index(span[0]), change)
            self._settle(changes)
        return self._without_needless(changes, alpha), pvalues

    def _without_needless(self, changes: list[Change], alpha: float) -> list[Change]:
        """Drop changes whose two segments, taken together, show none; the rest get that p-value."""
        while True:
            bounds = self._bounds(changes)
            merged = [self.test(*span).pvalue for span in zip(bounds, bounds[2:], strict=False)]
            if max(merged, default=0) <= alpha:
                return [c._replace(pvalue=p) for c, p in zip(changes, merged, strict=True)]
            del changes[int(np.argmax(merged))]
            self._settle(changes)
