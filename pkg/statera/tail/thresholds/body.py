"""Each group's distribution up to its threshold.

It is the sample's own or, if censored, Kaplan and Meier's (1958) estimate with Greenwood's
variance.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from statera._core.types import FloatArray, IntArray
from statera.tail.inference import clusters
from statera.tail.sample import Sample


class _Steps(NamedTuple):
    """Rows sorted by group and value. Complex keys sort by group first. `below` is the chance of
    no larger value, `variance` Greenwood's, and `moment` sums chance times value."""

    by_value: np.ndarray
    by_chance: np.ndarray
    below: FloatArray
    variance: FloatArray
    moment: FloatArray


class Body:
    """`rates` are the chances of passing each threshold, and `rate_variances` those of their
    logarithms. `inflation` is what dependence within clusters multiplies such a variance by.
    The methods give NaN for the code -1, which is a group without data."""

    def __init__(self, sample: Sample, thresholds: FloatArray, rows: IntArray) -> None:
        self.sample = sample
        self.thresholds = thresholds
        self.sizes = sample.counts()
        passing = sample.counts(rows)
        self.rates = np.where(passing > 0, passing / self.sizes, np.nan)
        binomial = (1 - self.rates) / (self.rates * self.sizes)
        self.inflation = np.ones(len(passing))
        if sample.cluster is not None:
            surprise = -np.nan_to_num(self.rates)[sample.group.codes]
            surprise[rows] += 1
            by_group = clusters.spread_by(sample.group.codes, surprise)
            for matrix in clusters.summing(sample.cluster):
                squares = (matrix @ by_group).power(2).sum(axis=0)
                expected = np.maximum(passing * (1 - self.rates), 1e-300)
                self.inflation = np.fmax(self.inflation, squares / expected)
        self.rate_variances = binomial * self.inflation
        if sample.censored is not None and sample.censored.sum() > sample.censored[rows].sum():
            at = np.flatnonzero(passing)
            self.rates[at], self.rate_variances[at] = self.chance(at, thresholds[at])

    @cached_property
    def _steps(self) -> _Steps:
        sample = self.sample
        seen = np.ones(len(sample.y), bool) if sample.censored is None else ~sample.censored
        order = np.lexsort((~seen, sample.y, sample.group.codes))
        codes = sample.group.codes[order]
        y = sample.y[order]
        seen = seen[order]
        at_risk = self.sizes.cumsum()[codes] - np.arange(len(y))

        def running(values: FloatArray) -> "pd.api.typing.SeriesGroupBy":
            return pd.Series(values).groupby(codes)

        above = running(1 - seen / at_risk).cumprod().to_numpy()
        mass = running(above).shift(fill_value=1.0).to_numpy() - above
        variance = running(seen / (at_risk * (at_risk - 1.0).clip(1))).cumsum().to_numpy()
        moment = running(mass * y).cumsum().to_numpy()
        return _Steps(codes + 1j * y, codes + 1j * (1 - above), 1 - above, variance, moment)

    def chance(self, codes: IntArray, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The chance of a larger value, and the variance of its logarithm."""
        steps = self._steps
        at = np.searchsorted(steps.by_value, codes + 1j * values, "right") - 1
        inside = at >= (self.sizes.cumsum() - self.sizes)[codes]
        chance = np.where(codes >= 0, 1 - inside * steps.below[at], np.nan)
        return chance, inside * steps.variance[at] * self.inflation[codes]

    def _step_at(self, codes: IntArray, beyond: FloatArray | float) -> IntArray:
        at = np.searchsorted(self._steps.by_chance, codes + 1j * (1 - beyond - 1e-10))
        return np.minimum(at, self.sizes.cumsum()[codes] - 1)

    def quantile(self, codes: IntArray, beyond: FloatArray, critical: float) -> FloatArray:
        """The least value exceeded with no more than this chance, then those `critical` standard
        errors lower and higher."""
        error = np.sqrt(self.inflation[codes] * beyond * (1 - beyond) / self.sizes[codes])
        chances = beyond + critical * np.outer([0, 1, -1], error)
        return np.where(
            codes >= 0, self._steps.by_value[self._step_at(codes, chances)].imag, np.nan
        )

    def integral(self, codes: IntArray, beyond: FloatArray | float) -> FloatArray:
        """Of the quantile function, from the least value to the one exceeded with this chance."""
        steps = self._steps
        at = self._step_at(codes, beyond)
        return steps.moment[at] - (steps.below[at] - (1 - beyond)) * steps.by_value[at].imag
