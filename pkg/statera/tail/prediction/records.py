"""Return levels and probabilities of a whole record, whose rows differ in their covariates.

The probability that a record passes a value is the mean of its rows' probabilities (Eastoe and Tawn
2009). It is not that of a row with the mean covariates: with seasons, a few weeks decide it.
"""

import numpy as np
import pandas as pd

from statera._core.types import FloatArray, IntArray
from statera.tail.fitted import FittedTail, Targets
from statera.tail.prediction.tails import Tails

_HALVINGS = 50  # of the bracket of a level, which leaves 1e-15 of it
_ROWS_FOR_BOUNDS = 16  # stand for a record in its interval; those that matter are much alike


class Records:
    """Sets of rows. `owners` gives the record of each complete target, by its place in `index`.

    Results have three rows, as those of `Tails` have. A bound is the mean of the bounds of the
    rows that decide the estimate, as if their errors were fully correlated, which they nearly are.
    """

    def __init__(
        self, fitted: FittedTail, targets: Targets, owners: IntArray, index: pd.Index, alpha: float
    ) -> None:
        self.fitted = fitted
        self.index = index
        self.critical = fitted.critical_value(alpha)
        self.tails, places = fitted.tails(targets, 0.0)
        usable = np.searchsorted(targets.complete, places)
        self.targets = targets.take(usable)
        # `places` are the records that have a usable row, and `owners` counts only those.
        self.places, self.owners = np.unique(owners[usable], return_inverse=True)

    def means(self, values: FloatArray) -> FloatArray:
        """Of one value for each row, by record."""
        return np.bincount(self.owners, values) / np.bincount(self.owners)

    def _deciding_rows(self, chances: FloatArray) -> IntArray:
        """For each record, a systematic sample of its rows in proportion to their chances."""
        order = np.lexsort((chances, self.owners))
        weights = np.maximum(chances, 1e-300)
        shares = (weights / np.bincount(self.owners, weights)[self.owners])[order].cumsum()
        marks = (np.arange(len(self.places) * _ROWS_FOR_BOUNDS) + 0.5) / _ROWS_FOR_BOUNDS
        return order[np.searchsorted(shares, marks)]

    def _with_bounds(self, rows: IntArray) -> Tails:
        if len(rows) == 0:
            return self.tails
        return self.fitted.tails(self.targets.take(rows), self.critical)[0]

    def _by_record(self, values: FloatArray) -> FloatArray:
        return values.reshape(3, -1, _ROWS_FOR_BOUNDS).mean(axis=2)

    def quantile(self, beyond: FloatArray) -> FloatArray:
        """The value that a row of each record passes with the mean probability `beyond`."""
        if len(self.owners) == len(self.places):  # each record is one row
            return self._with_bounds(np.argsort(self.owners)).quantile(beyond)
        own = pd.Series(self.tails.quantile(beyond[self.owners])[0]).groupby(self.owners)
        low = own.min().to_numpy()
        high = own.max().to_numpy().clip(None, 1e300)
        unit = np.abs(low) + np.abs(own.median().to_numpy()) + 1e-300
        for _ in range(_HALVINGS):
            # Halving on the scale of arsinh also narrows a bracket of many orders of magnitude.
            level = unit * np.sinh((np.arcsinh(low / unit) + np.arcsinh(high / unit)) / 2)
            chances = self.tails.estimated_chance(level[self.owners])
            too_low = self.means(chances) > beyond
            low = np.where(too_low, level, low)
            high = np.where(too_low, high, level)
        rows = self._deciding_rows(chances)
        found = self._with_bounds(rows).quantile(chances[rows].clip(1e-250, 1))
        return level + self._by_record(found - found[0])

    def chance(self, value: float) -> FloatArray:
        """The mean probability that a row of each record passes the value."""
        if len(self.owners) == len(self.places):
            return self._with_bounds(np.argsort(self.owners)).chance(value)
        chances = self.tails.estimated_chance(np.full(len(self.owners), value))
        found = self._with_bounds(self._deciding_rows(chances)).chance(value)
        estimate = self.means(chances)
        scaled = np.minimum(estimate * self._by_record(found / found[0]), 1)
        return np.where(estimate > 0, scaled, self._by_record(found))
