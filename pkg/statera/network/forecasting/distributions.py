"""Predictive distributions of one step ahead. Each holds one distribution for each node."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from statera._core.storage import stored
from statera._core.types import FloatArray

_POISSON_SIZE = 1e8  # times the mean: beyond it a negative binomial is Poisson to rounding
_LOG_STEP = 0.2  # of the trapezoid rule in `Counts._half_spread`, whose error is below 1e-10


class Distribution(Protocol):
    """Scores are lower for better forecasts, and NaN where the actual value is."""

    @property
    def mean(self) -> FloatArray: ...

    def quantile(self, probability: float) -> FloatArray: ...

    def log_score(self, actual: FloatArray) -> FloatArray: ...

    def crps(self, actual: FloatArray) -> FloatArray: ...


@stored("network.student_law")
class Student(NamedTuple):
    """mean + scale * t, with `df` degrees of freedom."""

    mean: FloatArray
    scale: FloatArray
    df: FloatArray

    def quantile(self, probability: float) -> FloatArray:
        distinct, at = np.unique(self.df, return_inverse=True)
        return self.mean + self.scale * special.stdtrit(distinct, probability)[at]

    def _log_density(self, z: FloatArray) -> FloatArray:
        df = self.df
        return -(df + 1) / 2 * np.log1p(z**2 / df) - special.betaln(0.5, df / 2) - np.log(df) / 2

    def log_score(self, actual: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            return np.log(self.scale) - self._log_density((actual - self.mean) / self.scale)

    def crps(self, actual: FloatArray) -> FloatArray:
        """E|X - y| - E|X - X'| / 2 in closed form."""
        df, error = self.df, actual - self.mean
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
        (size, poisson), whole = self._finite_size(), np.maximum(counts, 0) + 1
        if poisson.all():
            below = special.gammaincc(whole, self.mean)
        else:
            below = special.betainc(size, whole, size / (size + self.mean))
            if poisson.any():
                below = np.where(poisson, special.gammaincc(whole, self.mean), below)
        return np.where(counts < 0, 0.0, below)

    def quantile(self, probability: float) -> FloatArray:
        """The least count whose distribution function reaches `probability`, by bisection."""
        variance = self.mean + self.mean**2 / self.size
        above = np.ceil(self.mean + np.sqrt(variance * probability / (1 - probability)))  # Cantelli
        below = np.full(above.shape, -1.0)
        while (above - below > np.maximum(1, 1e-15 * above)).any():
            middle = np.ceil((below + above) / 2)
            reached = self.cdf(middle) >= probability
            below, above = np.where(reached, below, middle), np.where(reached, middle, above)
        return above

    def log_score(self, actual: FloatArray) -> FloatArray:
        (size, poisson), mean = self._finite_size(), self.mean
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
        (size, poisson), variance = self._finite_size(), self.mean + self.mean**2 / self.size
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

    def quantile(self, probability: float) -> FloatArray:
        return np.quantile(self.draws, probability, axis=0, method="inverted_cdf")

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

    def quantile(self, probability: float) -> FloatArray:
        return Sample(self.draws, self.mean).quantile(probability)

    def log_score(self, actual: FloatArray) -> FloatArray:
        scores = Counts(self.means, self.size).log_score(actual)
        return np.log(len(scores)) - special.logsumexp(-scores, axis=0)

    def crps(self, actual: FloatArray) -> FloatArray:
        return Sample(self.draws, self.mean).crps(actual)
