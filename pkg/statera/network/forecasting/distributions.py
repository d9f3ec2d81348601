"""Predictive distributions at one step ahead. Each object holds a distribution for each node.

The scores are the logarithmic score and the continuous ranked probability score (CRPS) of Gneiting
and Raftery (2007), Strictly proper scoring rules, prediction, and estimation.
"""

from functools import lru_cache
from typing import NamedTuple, Protocol, Self

import numpy as np
from scipy import special

from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera.network.forecasting.transform import Transform, is_non_negative

_POISSON_SIZE = 1e8  # times the mean: beyond it a negative binomial is Poisson to rounding
_LOG_STEP = 0.2  # of the trapezoid rule in `Counts._half_spread`, whose error is below 1e-10
_LISTED_COUNTS = 200  # up to here, summing the probabilities finds quantiles faster than bisection

# A `Tabulated` distribution is known at these probabilities, each standing for its share of the
# unit interval. They are evenly spaced in arcsine, and so closest in the tails: the outermost is
# 0.00015 from the end.
_CELLS = 64
LEVELS = (1 - np.cos(np.pi * (np.arange(_CELLS) + 0.5) / _CELLS)) / 2
SHARES = np.diff(1 - np.cos(np.pi * np.arange(_CELLS + 1) / _CELLS)) / 2


class Distribution(Protocol):
    """Scores are lower for better forecasts, and NaN where the actual value is."""

    @property
    def mean(self) -> FloatArray: ...

    def quantiles(self, levels: FloatArray) -> FloatArray:
        """A row for each of the increasing probabilities."""

    def log_score(self, actual: FloatArray) -> FloatArray: ...

    def crps(self, actual: FloatArray) -> FloatArray: ...


@lru_cache(maxsize=16)
def _student_quantiles(df: bytes, levels: bytes) -> FloatArray:
    """Levels by degrees of freedom. They are slow to find, and the same at every origin."""
    return np.asarray(special.stdtrit(np.frombuffer(df), np.frombuffer(levels)[:, None]))


@stored("network.student_law")
class Student(NamedTuple):
    """mean + scale * t, with `df` degrees of freedom."""

    mean: FloatArray
    scale: FloatArray
    df: FloatArray

    def quantiles(self, levels: FloatArray) -> FloatArray:
        distinct, at = np.unique(self.df, return_inverse=True)
        standard = _student_quantiles(distinct.astype(float).tobytes(), levels.tobytes())
        return np.array([self.mean + self.scale * row[at] for row in standard])

    def _log_density(self, z: FloatArray) -> FloatArray:
        df = self.df
        return -(df + 1) / 2 * np.log1p(z**2 / df) - special.betaln(0.5, df / 2) - np.log(df) / 2

    def log_score(self, actual: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            return np.log(self.scale) - self._log_density((actual - self.mean) / self.scale)

    def crps(self, actual: FloatArray) -> FloatArray:
        """E|X - y| - E|X - X'| / 2 in closed form."""
        df = self.df
        error = actual - self.mean
        with np.errstate(all="ignore"):
            z = error / self.scale
            spread = np.exp(special.betaln(0.5, df - 0.5) - 2 * special.betaln(0.5, df / 2))
            bend = np.exp(self._log_density(z)) * (df + z**2) - np.sqrt(df) * spread
            score = self.scale * (z * (2 * special.stdtr(df, z) - 1) + 2 * bend / (df - 1))
        return np.where(self.scale == 0, np.abs(error), score)


@stored("network.count_law")
class Counts(NamedTuple):
    """Negative binomial, with variance mean + mean ** 2 / size; Poisson if `size` is infinite."""

    mean: FloatArray
    size: float | FloatArray = np.inf

    def _finite_size(self) -> tuple[FloatArray, np.ndarray]:
        """The size, with 1 in place of those that are as good as infinite; and where those are."""
        poisson = self.size > _POISSON_SIZE * np.maximum(self.mean, 1)
        return np.where(poisson, 1.0, self.size), poisson

    def cdf(self, counts: FloatArray) -> FloatArray:
        """P(X <= counts)."""
        size, poisson = self._finite_size()
        whole = np.maximum(counts, 0) + 1
        if poisson.all():
            below = special.gammaincc(whole, self.mean)
        else:
            below = special.betainc(size, whole, size / (size + self.mean))
            if poisson.any():
                below = np.where(poisson, special.gammaincc(whole, self.mean), below)
        return np.where(counts < 0, 0.0, below)

    def quantiles(self, levels: FloatArray) -> FloatArray:
        """The least counts whose distribution function reaches each level."""
        mean = self.mean.ravel()
        size = np.broadcast_to(self.size, self.mean.shape).ravel()
        out = np.full((len(levels), len(mean)), float(_LISTED_COUNTS))
        small = mean < _LISTED_COUNTS / 2
        out[:, small] = Counts(mean[small], size[small]).by_summing(levels)
        if (large := out[-1] == _LISTED_COUNTS).any():
            out[:, large] = Counts(mean[large], size[large]).by_bisection(levels[:, None])
        return out.reshape(len(levels), *self.mean.shape)

    def by_summing(self, levels: FloatArray) -> FloatArray:
        """Quantiles up to `_LISTED_COUNTS`. Each count's probability follows from the last."""
        excess = self.mean / self.size  # 0 for the Poisson distribution
        mass = self.cdf(np.zeros(len(self.mean)))
        total = mass.copy()
        # Row k counts the values at which the distribution function has passed just k levels.
        passed = np.zeros((len(levels) + 1, len(mass)))
        left = np.arange(len(mass))
        for count in range(_LISTED_COUNTS):
            left = left[total[left] < levels[-1]]
            if not len(left):
                break
            passed[np.searchsorted(levels, total[left], side="right"), left] += 1
            mass[left] *= (self.mean + count * excess)[left] / ((count + 1) * (1 + excess[left]))
            total[left] += mass[left]
        return passed.cumsum(axis=0)[:-1]

    def by_bisection(self, probability: FloatArray) -> FloatArray:
        """Quantiles of any size, for a column of probabilities."""
        variance = self.mean + self.mean**2 / self.size
        above = np.ceil(self.mean + np.sqrt(variance * probability / (1 - probability)))  # Cantelli
        below = np.full(above.shape, -1.0)
        while (above - below > np.maximum(1, 1e-15 * above)).any():
            middle = np.ceil((below + above) / 2)
            reached = self.cdf(middle) >= probability
            below = np.where(reached, below, middle)
            above = np.where(reached, middle, above)
        return above

    def log_score(self, actual: FloatArray) -> FloatArray:
        size, poisson = self._finite_size()
        mean = self.mean
        plain = special.xlogy(actual, mean) - mean - special.gammaln(actual + 1)
        if poisson.all():
            return -plain
        ways = -special.betaln(size, actual + 1) - np.log(size + actual)
        mixed = ways - size * np.log1p(mean / size) + special.xlogy(actual, mean / (size + mean))
        return -np.where(poisson, plain, mixed)

    def _half_spread(self) -> FloatArray:
        """E|X - X'| / 2 = 4 var / pi times the integral of cos^2 |phi(2 theta)|^2 to pi / 2.

        Here phi is the characteristic function of the size-biased distribution. With
        tan(theta) = exp(u) the integrand falls off exponentially, so that the trapezoid rule
        converges fast.
        """
        size, poisson = self._finite_size()
        variance = self.mean + self.mean**2 / self.size
        lowest = -9 - np.log(np.nanmax(variance, initial=1.0)) / 2
        total = np.full(variance.shape, np.exp(lowest) / np.expm1(_LOG_STEP))  # below, it is exp(u)
        for u in np.arange(lowest, 8.5, _LOG_STEP):
            sine, cosine = special.expit(2 * u), special.expit(-2 * u)  # both squared
            spread = 4 * sine * variance
            power = np.where(poisson, spread, (size + 1) * np.log1p(spread / size))
            total += cosine * np.sqrt(sine * cosine) * np.exp(-power)
        return 4 / np.pi * _LOG_STEP * variance * total

    def crps(self, actual: FloatArray) -> FloatArray:
        """The ranked probability score, as E|X - y| - E|X - X'| / 2."""
        biased = Counts(self.mean * (1 + 1 / self.size), self.size + 1)
        distance = actual * (2 * self.cdf(actual) - 1) + self.mean * (
            1 - 2 * biased.cdf(actual - 1)
        )
        return np.maximum(distance - self._half_spread(), 0)


@stored("network.sample_law")
class Sample(NamedTuple):
    """Known only by its `draws`, paths by nodes. It has no density, and so no log score."""

    draws: FloatArray
    mean: FloatArray

    def quantiles(self, levels: FloatArray) -> FloatArray:
        ranks = np.ceil(levels * len(self.draws)).astype(np.int64)
        return np.sort(self.draws, axis=0)[ranks - 1]

    def log_score(self, actual: FloatArray) -> FloatArray:
        return np.full(actual.shape, np.nan)

    def crps(self, actual: FloatArray) -> FloatArray:
        """Without the bias of a finite sample: E|X - X'| is taken over distinct draws."""
        n = len(self.draws)
        spread = (2 * np.arange(n) - n + 1.0) @ np.sort(self.draws, axis=0) / max(n * (n - 1), 1)
        return np.abs(self.draws - actual).mean(axis=0) - spread


@stored("network.sampled_count_law")
class SampledCounts(NamedTuple):
    """A mixture of `Counts` over the `means` of simulated paths, with a draw from each."""

    means: FloatArray
    size: float | FloatArray
    draws: FloatArray
    mean: FloatArray

    def quantiles(self, levels: FloatArray) -> FloatArray:
        return Sample(self.draws, self.mean).quantiles(levels)

    def log_score(self, actual: FloatArray) -> FloatArray:
        scores = Counts(self.means, self.size).log_score(actual)
        return np.log(len(scores)) - special.logsumexp(-scores, axis=0)

    def crps(self, actual: FloatArray) -> FloatArray:
        return Sample(self.draws, self.mean).crps(actual)


@stored("network.support")
class Support(NamedTuple):
    """What the values of a series have in common, and so its forecasts too."""

    non_negative: bool = False
    whole: bool = False

    @classmethod
    def of(cls, values: FloatArray) -> Self:
        """That of the values seen so far."""
        return cls(is_non_negative(values), not (values > np.floor(values)).any())

    def nearest(self, values: FloatArray) -> FloatArray:
        """The nearest possible values."""
        values = np.maximum(values, 0) if self.non_negative else values
        return np.floor(values + 0.5) if self.whole else values


def quantile_score(
    quantiles: FloatArray, actual: FloatArray, levels: FloatArray, shares: FloatArray
) -> FloatArray:
    """The CRPS as twice the integral of the pinball loss, from quantiles (a row for each level)."""
    errors = actual - quantiles
    return np.asarray(2 * ((shares * levels) @ errors - shares @ np.minimum(errors, 0)))


@stored("network.tabulated_distribution")
class Tabulated(NamedTuple):
    """Known by a `table` of its quantiles at `LEVELS`, levels by nodes. It has no log score.

    The table is interpolated first, and then moved to the nearest values in the `support`.
    """

    table: FloatArray
    support: Support = Support()

    @property
    def mean(self) -> FloatArray:
        return SHARES @ self.support.nearest(self.table)

    def at(self, probabilities: FloatArray) -> FloatArray:
        """Quantiles at a table of probabilities, with a column for each node or one for all."""
        position = np.arccos(1 - 2 * probabilities) * (_CELLS / np.pi) - 0.5
        row = np.clip(position.astype(np.int64), 0, _CELLS - 2)
        below = np.take_along_axis(self.table, row, axis=0)
        above = np.take_along_axis(self.table, row + 1, axis=0)
        return self.support.nearest(below + (position - row) * (above - below))

    def quantiles(self, levels: FloatArray) -> FloatArray:
        return self.at(levels[:, None])

    def log_score(self, actual: FloatArray) -> FloatArray:
        return np.full(actual.shape, np.nan)

    def crps(self, actual: FloatArray) -> FloatArray:
        return quantile_score(self.support.nearest(self.table), actual, LEVELS, SHARES)


@stored("network.transformed_distribution")
class Transformed(NamedTuple):
    """A variable whose `transform` has the distribution `inner`.

    Quantiles are exact. The mean and the CRPS are sums over `LEVELS`, which also keeps them finite:
    the exponential of Student's t has no mean.
    """

    inner: Student
    transform: Transform

    @property
    def mean(self) -> FloatArray:
        return SHARES @ self.quantiles(LEVELS)

    def quantiles(self, levels: FloatArray) -> FloatArray:
        return self.transform.inverse(self.inner.quantiles(levels))

    def log_score(self, actual: FloatArray) -> FloatArray:
        """NaN at 0, where the distribution has a point mass and no density."""
        transform = self.transform
        return self.inner.log_score(transform.forward(actual)) - transform.log_slope(actual)

    def crps(self, actual: FloatArray) -> FloatArray:
        return quantile_score(self.quantiles(LEVELS), actual, LEVELS, SHARES)


def central_interval(distribution: Distribution, alpha: float) -> FloatArray:
    """Two rows: the bounds of the equal-tailed interval with coverage 1 - alpha."""
    return distribution.quantiles(np.array([alpha / 2, 1 - alpha / 2]))


def uniform_ranks(sample: FloatArray, rows: IntArray, rng: np.random.Generator) -> FloatArray:
    """Some `rows` of a sample, each value replaced by a uniform number of its rank in its column.

    Feeding these to other quantile functions keeps the sample's dependence between columns
    (Schefzik, Thorarinsdottir and Gneiting 2013, ensemble copula coupling). Ties fall at random.
    """
    order = np.lexsort((rng.random(sample.shape), sample), axis=0)
    ranks = np.empty(sample.shape)
    np.put_along_axis(ranks, order, np.arange(len(sample))[:, None], axis=0)
    return (ranks[rows] + rng.random((len(rows), sample.shape[1]))) / len(sample)
