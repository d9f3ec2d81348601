"""The spread of future counts.

The negative binomial's one overdispersion is set by the many small counts, and is often far too
large in an outbreak. So, given the fitted means, forecasts estimate how it falls with the mean.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from statera._core.storage import stored
from statera._core.types import FloatArray
from statera.network.poisson.fit.fitting import Fitted

_LEAST_MEAN = 1e-10
_CLEAR = 3.0  # standard errors of the score for a power below 2


@stored("pnar.count_variance")
class CountVariance(NamedTuple):
    """Counts are negative binomial with variance ``mean + scale * mean ** power``. Each is a
    Poisson count whose mean has a gamma factor; `shared` is two nodes' factors' covariance."""

    scale: float = 0.0
    power: float = 2.0
    shared: float = 0.0

    def size(self, means: FloatArray) -> FloatArray | float:
        """The negative binomial's size at these `means`; infinite for Poisson counts."""
        if self.scale == 0 or self.power == 2:
            return 1 / self.scale if self.scale else np.inf
        return np.maximum(means, _LEAST_MEAN) ** (2 - self.power) / self.scale

    def mix(self, means: FloatArray, rng: np.random.Generator) -> FloatArray:
        """`means` (paths x N) times their gamma factors, drawn by `rng`.

        All nodes share one gamma number. A beta share of it has any smaller size, and adding
        another gamma number gives any larger one, so each factor is exactly gamma.
        """
        if not self.scale:
            return means
        size = np.broadcast_to(self.size(means), means.shape)
        if not self.shared:
            return means * rng.standard_gamma(size) / size
        spare = 1 / self.shared - size
        factors = np.repeat(rng.standard_gamma(1 / self.shared, (len(means), 1)), size.shape[1], 1)
        factors[spare > 0] *= rng.beta(size[spare > 0], spare[spare > 0])
        factors[spare < 0] += rng.standard_gamma(-spare[spare < 0])
        return means * factors / size


def _likelihood(
    counts: FloatArray, means: FloatArray, size: FloatArray
) -> tuple[float, FloatArray]:
    """The terms that depend on the size, and each count's derivative in the log size."""
    logs = np.log1p(means / size)
    some = counts > 0
    y = counts[some]
    k = size[some]
    llf = (-special.betaln(k, y) - y * np.log(k)).sum() - (counts + size) @ logs
    slopes = (means - counts) / (means + size) - logs
    slopes[some] += special.digamma(y + k) - special.digamma(k)
    return float(llf), size * slopes


def _curve(counts: FloatArray, means: FloatArray, phi: float, power: float | None) -> CountVariance:
    """By maximum likelihood. A power left open is 2 unless that is clearly wrong."""
    from scipy.optimize import minimize

    used = ~np.isnan(means)
    counts = counts[used]
    means = np.maximum(means[used], _LEAST_MEAN)
    logs = np.log(means)
    slopes = _likelihood(counts, means, np.full(len(means), 1 / phi))[1]
    total = slopes @ slopes
    centre = slopes**2 @ logs / total
    logs -= centre
    by_time = np.bincount(np.nonzero(used)[0], slopes * logs)
    if power is None and not by_time.sum() > _CLEAR * np.linalg.norm(by_time):
        return CountVariance(phi)

    def loss(x: FloatArray) -> tuple[float, FloatArray]:
        llf, slopes = _likelihood(counts, means, np.exp(x[0] + x[1] * logs))
        return float(-llf / total), -np.array([slopes.sum(), slopes @ logs]) / total

    start = -np.log(phi)
    rise = (0, 1) if power is None else (2 - power, 2 - power)
    bounds = [(start - 10, start + 10), rise]
    options = {"ftol": 0, "gtol": 1e-7}
    found = minimize(loss, [start, rise[0]], jac=True, bounds=bounds, options=options).x
    return CountVariance(float(np.exp(found[1] * centre - found[0])), float(2 - found[1]))


def _shared(counts: FloatArray, means: FloatArray, variance: CountVariance) -> float:
    """By moments, from the products of standardised residuals within a time."""
    deviations = np.sqrt(np.maximum(means + means**2 / variance.size(means), 1e-100))

    def products(values: FloatArray) -> float:
        scaled = values / deviations
        return float((np.nansum(scaled, axis=1) ** 2).sum() - np.nansum(scaled**2))

    return max(products(counts - means) / (products(means) + 1e-300), 0.0)


def forecast_variance(fit: Fitted) -> CountVariance:
    """The variance that a fit's forecasts and simulations use."""
    phi = fit.overdispersion
    power = fit.spec.variance_power
    if not phi:
        return CountVariance()
    counts = fit.response
    means = fit.means()
    variance = CountVariance(phi) if power == 2 else _curve(counts, means, phi, power)
    return variance._replace(shared=min(_shared(counts, means, variance), phi))
