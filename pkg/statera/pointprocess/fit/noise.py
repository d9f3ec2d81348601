"""The counting noise of events that are more regular than Poisson.

The correlogram divides by the variance of the intensity, which is that of the counts less their
counting noise. Poisson noise has a variance equal to the mean. A neuron cannot fire twice within
its refractory period, so its noise is smaller, and an event at the end of one bin makes an event at
the start of the next less likely. Taking Poisson noise away from such counts leaves too little.

Given the events' times, they are modelled as a renewal process on a clock that runs at the speed of
the intensity. The noise of its counts follows from the distribution of its intervals, through the
renewal equation (Cox 1962, Renewal Theory, chapter 4). Given only counts, Fisher's index of
dispersion sets an upper limit on the noise.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from statera._core.storage import stored
from statera._core.types import FloatArray

# The normal quantile of 0.999: one Poisson series in a thousand is taken for a regular one.
_SIGNIFICANT = 3.09
# The renewal equation is solved on a grid, in units of the mean interval. This step adds at most
# step^2 / 4 = 0.0002 to the intervals' variance. By the horizon an event has been forgotten: even
# for intervals that vary by only a tenth, the rhythm has decayed by exp(-2 pi^2 0.01 * 32) = 0.002.
_STEP = 1 / 32
_HORIZON = 32
# Events at the same instant have an interval without a logarithm. It gets this share of the mean.
_SHORTEST = 1e-3
# Intervals on each side of one that estimate its intensity. Eight in all have an eighth of its own
# variance, and still lie close to it in time.
_NEIGHBOURS = 4


class Intervals(NamedTuple):
    """The times between one series' successive events, in any unit.

    `unbroken` says that each period begins where the last one ended.
    """

    lengths: FloatArray
    unbroken: bool


@stored("pointprocess.counting_noise")
class CountingNoise(NamedTuple):
    """How the counting noise differs from Poisson noise.

    `excess[k]` is the difference of their covariance matrices at lag k, with each bin in units of
    its Poisson standard deviation; it is zero beyond the last k. `dispersion` is the variance over
    the mean, and `source` says whether "intervals" or "counts" showed it.
    """

    excess: FloatArray
    dispersion: float
    source: str


def _at_constant_rate(lengths: FloatArray) -> FloatArray:
    """Intervals with mean 1, less the spread that changes of the intensity have added.

    Each log interval loses what its neighbours predict of it. Successive intervals have nearly the
    same intensity, so their differences show the variance that should remain, and the logarithms
    are shrunk to it. Under a constant intensity, neither step changes anything.
    """
    logs = np.log(np.maximum(lengths / lengths.mean(), _SHORTEST))
    logs -= logs.mean()
    local_variance = np.mean(np.diff(logs) ** 2) / 2
    nearby = np.convolve(logs, np.ones(2 * _NEIGHBOURS + 1), "same") - logs
    if (covariance := nearby @ logs) > 0:
        logs -= covariance / (nearby @ nearby) * nearby
    power = np.sqrt(local_variance / logs.var()) if local_variance < logs.var() else 1.0
    shrunk = np.exp(power * logs)
    return np.asarray(shrunk / shrunk.mean())


class _Renewal:
    """A stationary renewal process of rate 1, with the distribution of the given intervals."""

    def __init__(self, intervals: FloatArray) -> None:
        from scipy.signal import lfilter  # slow to import, and seldom needed

        self.dispersion = float(intervals.var())
        self.grid = np.arange(0, _HORIZON + _STEP / 2, _STEP)
        size = len(self.grid)
        # Each interval is shared between its two nearest grid points, which keeps the mean.
        steps, share = np.divmod(np.minimum(intervals / _STEP, size), 1)
        below = steps.astype(np.int64)
        counts = np.bincount(below, 1 - share, size + 2) + np.bincount(below + 1, share, size + 2)
        mass = counts[:size] / len(intervals)
        # The renewal equation: later events = next event + next event convolved with later events.
        impulse = np.eye(1, size)[0]
        later_events = lfilter([1.0], impulse - mass, mass)
        self.pairs = 2 * _STEP * np.append(0, later_events.cumsum().cumsum()[:-1])

    def excess_variance(self, length: FloatArray | float) -> FloatArray:
        """The variance of the count in a stretch of this length, less its mean."""
        near = np.minimum(np.abs(length), _HORIZON)
        beyond = np.abs(length) - near
        within = np.interp(near, self.grid, self.pairs - self.grid**2)
        return np.asarray(within + (self.dispersion - 1) * beyond)

    def excess_covariance(self, edges: FloatArray, shift: float) -> FloatArray:
        """The same for the covariances of the bins with these edges and those `shift` later."""
        between_edges = self.excess_variance(edges + shift - edges[:, None])
        return np.asarray(-np.diff(np.diff(between_edges, axis=0), axis=1) / 2)

    def typical_rate(self, totals: FloatArray) -> float:
        """The expected count in the period of a typical event. Busy periods hold most events, so
        this exceeds the mean count, and their noise is what matters."""
        mean = float(totals.mean())
        companions = float(totals @ (totals - 1) / totals.sum())

        def surplus(rate: float) -> float:
            return float(rate + self.excess_variance(rate) / rate - companions)

        return mean if surplus(mean) >= 0 else brentq(surplus, mean, companions + 2, rtol=1e-13)


def _from_intervals(counts: FloatArray, intervals: Intervals) -> CountingNoise | None:
    if len(intervals.lengths) <= 2 * _NEIGHBOURS or not intervals.lengths.any():
        return None
    steady = _at_constant_rate(intervals.lengths)
    # The variance of n exponential intervals with mean 1 is 1, with a standard error of 2 / root n.
    if steady.var() > 1 - _SIGNIFICANT * 2 / np.sqrt(len(steady)):
        return None
    renewal = _Renewal(steady)
    rate = renewal.typical_rate(counts.sum(axis=1))
    widths = rate * counts.sum(axis=0) / counts.sum()
    edges = np.append(0, widths.cumsum())
    last_lag = int(np.ceil(_HORIZON / rate)) if intervals.unbroken else 0
    excess = np.array([renewal.excess_covariance(edges, k * rate) for k in range(last_lag + 1)])
    excess /= np.sqrt(np.outer(widths, widths))
    return CountingNoise(excess, renewal.dispersion, "intervals")


def _from_counts(counts: FloatArray) -> CountingNoise | None:
    """Given their total, Poisson counts are multinomial, and an intensity that differs between the
    bins only adds to their variation. So a Pearson statistic under its mean shows regularity."""
    table = counts[counts.any(axis=1)]
    n, d = table.shape
    if min(n, d) < 2:
        return None
    totals = table.sum(axis=1)
    shares = table.sum(axis=0) / totals.sum()
    expected = np.outer(totals, shares)
    pearson = np.sum((table - expected) ** 2 / expected)
    df = (n - 1) * (d - 1)
    # The variance of Pearson's statistic for multinomial counts (Haldane 1937, Biometrika 29).
    variance = 2 * n * (d - 1) + (np.sum(1 / shares) - d * d - 2 * d + 2) * np.sum(1 / totals)
    if pearson >= df - _SIGNIFICANT * np.sqrt(max(variance, 1.0)):
        return None
    dispersion = float(pearson / df)
    return CountingNoise((dispersion - 1) * np.eye(counts.shape[1])[None], dispersion, "counts")


def find_counting_noise(counts: FloatArray, intervals: Intervals | None) -> CountingNoise | None:
    """The noise of the observed periods' counts; None unless it is clearly below Poisson noise.

    Events that are less regular than Poisson need no correction, because their clusters are a kind
    of varying intensity.
    """
    found = None if intervals is None else _from_intervals(counts, intervals)
    return found or _from_counts(counts)
