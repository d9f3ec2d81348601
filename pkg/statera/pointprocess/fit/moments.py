"""The matrices Gamma_k: covariances of the bins' log intensities, k periods apart.

Let e be the counts over their means, less 1, and R its covariance. If the log intensities are
Gaussian, the lagged products of e have the expectation exp(Gamma_k) - 1, entry by entry, once the
counting noise is taken away. Equation 5 of Gervini (2025), Autocorrelation functions for
point-process time series, uses the products of the counts themselves, called "plain" here.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from statera._core.errors import InputError, listing
from statera._core.storage import stored
from statera._core.types import BoolArray, FloatArray
from statera.pointprocess.fit.adjust import fit_mean
from statera.pointprocess.fit.noise import CountingNoise
from statera.pointprocess.fit.plan import Plan


def lagged_sum(first: FloatArray, second: FloatArray, lag: int) -> FloatArray:
    """The sum over t of first[t] second[t + lag]', for one series or a stack of them."""
    n = first.shape[-2]
    earlier = first[..., max(0, -lag) : n - max(0, lag), :]
    later = second[..., max(0, lag) : n - max(0, -lag), :]
    return np.asarray(earlier.swapaxes(-1, -2) @ later)


def logarithm(ratio: FloatArray, floor: FloatArray | float = 0.0) -> FloatArray:
    """The logarithm, with -inf where there is none. It overwrites `ratio`."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.maximum(ratio, floor, out=ratio), out=ratio))


def least_ratio(first: FloatArray, second: FloatArray) -> FloatArray:
    """exp of the lowest covariance that Cauchy-Schwarz allows, given two matrices R."""
    a, b = (np.sqrt(np.log1p(np.diag(each))) for each in (first, second))
    return np.asarray(np.exp(-np.outer(a, b)))


def spread_over(observed: BoolArray, rows: FloatArray) -> FloatArray:
    """Rows of the observed periods in their places, with zeros between them."""
    if len(rows) == len(observed):
        return rows
    full = np.zeros((len(observed), *rows.shape[1:]))
    full[observed] = rows
    return full


@stored("pointprocess.moments", was="pointprocess.moments.Moments")
@dataclass
class Moments:
    """Counts over their means, with what the estimator and its limit need.

    Arrays with one row per period hold zeros in the unobserved ones.

    Attributes
    ----------
    scaled, residuals : the counts over their means, and e.
    covariance, gamma0 : R and Gamma_0.
    noise : the trace of each period's covariance, over the mean of these traces.
    basis, expected : the mean's regressors and its fitted values; None for plain products.
    poisson_like : whether the variation beyond counting noise could be chance.
    counting : the counting noise, or None if it is that of Poisson counts.
    excess : by lag, what that adds to the products of e, beyond Poisson noise.
    stretch : the factor by which Gamma_0 is too small to keep all correlations within 1, or 1.
    """

    scaled: FloatArray
    residuals: FloatArray
    observed: BoolArray
    covariance: FloatArray
    gamma0: FloatArray
    noise: FloatArray
    basis: FloatArray | None
    expected: FloatArray | None
    centred: bool
    poisson_like: bool
    counting: CountingNoise | None = None
    excess: FloatArray | None = None
    stretch: float = 1.0

    @property
    def variances(self) -> FloatArray:
        """Each bin's part of the denominator."""
        if self.poisson_like:
            return np.log1p(np.diag(self.covariance))
        return self.stretch * np.diag(self.gamma0)

    @property
    def trace(self) -> float:
        """The denominator of eq. 5."""
        return float(self.variances.sum())

    @property
    def varies(self) -> bool:
        """Whether the denominator is more than rounding error."""
        return self.trace > 1e-20

    @cached_property
    def eigenvalues(self) -> FloatArray:
        """Of R; Theorem 3's matrix is the Kronecker product of R with itself."""
        return np.asarray(np.maximum(np.linalg.eigvalsh(self.covariance), 0))

    @cached_property
    def floor(self) -> FloatArray | float:
        """The least value of exp(Gamma_k)."""
        return least_ratio(self.covariance, self.covariance) if self.centred else 0.0

    def pairs(self, lag: int) -> int:
        """The number of observed pairs of periods `lag` apart."""
        return int(np.count_nonzero(self.observed[:-lag] & self.observed[lag:]))

    def inflation(self, lag: int) -> float:
        """How much unequal counting noise across periods adds to the variance of Gamma_k."""
        return float(self.noise[:-lag] @ self.noise[lag:]) / self.pairs(lag)

    @property
    def shared_noise_inflation(self) -> float:
        """Bartlett's factor for the counting noise that regular events share between periods."""
        if self.excess is None:
            return 1.0
        return float(1 + 2 * np.sum(self.excess[1:] ** 2) / np.sum(self.covariance**2))

    def relative_sd(self) -> FloatArray:
        """The standard deviation of e by period and bin; it is larger where the mean is small."""
        assert self.expected is not None
        latent = np.maximum(np.expm1(np.diag(self.gamma0)), 0)
        mean = np.where(self.expected > 0, self.expected, 1)
        return np.asarray(np.sqrt(latent + _dispersions(self.counting) / mean))

    def lagged_noise(self, lag: int) -> FloatArray | float:
        """What regular events add to the mean products at a positive lag."""
        return 0.0 if self.excess is None or lag >= len(self.excess) else self.excess[lag]

    def gamma(self, lag: int, shuffled: FloatArray | None = None) -> FloatArray:
        """Gamma_k for a positive lag with a pair; also for a stack of shuffled residuals."""
        if self.basis is None:
            return logarithm(lagged_sum(self.scaled, self.scaled, lag) / self.pairs(lag))
        series = self.residuals if shuffled is None else shuffled
        ratio = lagged_sum(series, series, lag)
        # Fitting the mean takes R times the hat matrix's k-th diagonal out of the products.
        ratio += np.vdot(self.basis[:-lag], self.basis[lag:]) * self.covariance
        ratio *= 1 / self.pairs(lag)
        # Shuffling parts each period from its neighbours, and so ends the noise that they share.
        ratio += 1 - self.lagged_noise(lag) if shuffled is None else 1
        return logarithm(ratio, self.floor)

    def gamma_trace(self, lag: int) -> float:
        """The trace of a centred Gamma_k, without the cost of the whole matrix."""
        assert self.basis is not None
        products = np.einsum("tj,tj->j", self.residuals[:-lag], self.residuals[lag:])
        products += np.vdot(self.basis[:-lag], self.basis[lag:]) * np.diag(self.covariance)
        noise = np.broadcast_to(self.lagged_noise(lag), self.covariance.shape).diagonal()
        ratio = 1 + products / self.pairs(lag) - noise
        return float(logarithm(ratio, np.diag(np.asarray(self.floor))).sum())


def _dispersions(counting: CountingNoise | None) -> FloatArray | float:
    """Each bin's counting variance over its mean. It stays positive, as it is divided by."""
    return 1.0 if counting is None else np.maximum(1 + np.diag(counting.excess[0]), 1e-6)


def _plain_moments(counts: FloatArray, observed: BoolArray) -> Moments:
    n = len(counts)
    mean = counts.mean(axis=0)
    scaled = counts / mean
    residuals = scaled - 1
    return Moments(
        scaled=spread_over(observed, scaled),
        residuals=spread_over(observed, residuals),
        observed=observed,
        covariance=residuals.T @ residuals / (n - 1),
        gamma0=logarithm(scaled.T @ scaled / n - np.diag(1 / mean)),
        noise=observed.astype(float),
        basis=None,
        expected=None,
        centred=False,
        poisson_like=False,
    )


def _fitted_means(counts: FloatArray, basis: FloatArray, exposure: FloatArray) -> FloatArray:
    if basis.shape[1] == 1:
        return np.outer(exposure, counts.sum(axis=0) / exposure.sum())
    return np.column_stack([fit_mean(column, basis, exposure) for column in counts.T])


def moments_of(counts: FloatArray, plan: Plan, counting: CountingNoise | None = None) -> Moments:
    """Moments of the observed periods' counts, in which no bin is empty."""
    basis, observed = plan.basis, plan.observed
    if basis is None:
        return _plain_moments(counts, observed)
    n = len(counts)
    fitted = _fitted_means(counts, basis, plan.lengths)
    possible = fitted > 0
    inverse_mean = np.divide(1, fitted, out=np.zeros_like(fitted), where=possible)
    inverse_mean *= possible.sum(axis=0) / (counts * inverse_mean).sum(axis=0)  # so e averages 0
    scaled = counts * inverse_mean
    residuals = scaled - possible
    covariance = residuals.T @ residuals / (n - basis.shape[1])

    poisson = (scaled * inverse_mean).mean(axis=0)  # the variance that Poisson noise gives e
    excess = None if counting is None else counting.excess * np.sqrt(np.outer(poisson, poisson))
    counting_covariance = np.diag(poisson) + (0 if excess is None else excess[0])
    gamma0 = logarithm(1 + covariance - counting_covariance)
    latent = np.maximum(np.diag(covariance - counting_covariance), 0)
    noise = possible @ latent + (inverse_mean * _dispersions(counting)).sum(axis=1)
    # Under a constant intensity, the trace of Gamma_0 has mean 0 and this standard error.
    chance = np.sqrt(2 * np.vdot(counting_covariance, counting_covariance) / n)
    return Moments(
        scaled=spread_over(observed, scaled),
        residuals=spread_over(observed, residuals),
        observed=observed,
        covariance=covariance,
        gamma0=gamma0,
        noise=spread_over(observed, noise / noise.mean()),
        basis=spread_over(observed, basis),
        expected=spread_over(observed, fitted),
        centred=plan.centred,
        poisson_like=bool(plan.centred and not np.trace(gamma0) > 2 * chance),
        counting=counting,
        excess=excess,
    )


def _largest_correlation(moments: Moments, max_lag: int) -> float:
    """No covariance exceeds its variance, so a value above 1 shows that too much of the variance
    was taken for counting noise."""
    lags = (lag for lag in range(1, max_lag + 1) if moments.pairs(lag))
    return max(map(moments.gamma_trace, lags), default=0.0) / moments.trace


def measure(
    counts: FloatArray, plan: Plan, bins: pd.Index, counting: CountingNoise | None
) -> Moments:
    """`moments_of`, with a refusal of counts that have no correlogram."""
    if (single := counts.max(axis=0) < 2).any():
        raise InputError(
            f"Bin(s) {listing(bins[single])} never hold two events in one period, so the variance "
            "of their intensity cannot be estimated. Use fewer bins, a longer period, or a tighter "
            "window or region."
        )
    moments = moments_of(counts, plan, counting)
    if not moments.varies:
        raise InputError(
            "The counts show no variation beyond Poisson (the trace of gamma(0) is "
            f"{np.trace(moments.gamma0):.3g}), so there is no latent intensity to correlate. Fewer "
            "bins or longer periods may reveal some."
        )
    if plan.robust and not moments.poisson_like:
        return replace(moments, stretch=max(1.0, _largest_correlation(moments, plan.max_lag)))
    return moments
