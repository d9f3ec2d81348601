"""The matrices Gamma_k, from centred products or from those of the paper's eq. 5."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from statera._core.errors import InputError, listing
from statera._core.storage import stored
from statera._core.types import BoolArray, FloatArray
from statera.pointprocess.fit.adjust import fit_mean
from statera.pointprocess.fit.plan import Plan


def lagged_sum(first: FloatArray, second: FloatArray, lag: int) -> FloatArray:
    """The sum over t of first[t] second[t + lag]', for one series or a stack of them."""
    n = first.shape[-2]
    head, tail = (
        first[..., max(0, -lag) : n - max(0, lag), :],
        second[..., max(0, lag) : n - max(0, -lag), :],
    )
    return np.asarray(head.swapaxes(-1, -2) @ tail)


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

    Arrays have one row per period, and zeros in unobserved ones. `basis` and `expected` are None
    for the paper's plain products. `noise` is the trace of each period's covariance, over its mean.
    `poisson_like` says that no variation beyond Poisson could be told from chance.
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

    @property
    def variances(self) -> FloatArray:
        """Each bin's part of the denominator."""
        return np.log1p(np.diag(self.covariance)) if self.poisson_like else np.diag(self.gamma0)

    @property
    def trace(self) -> float:
        """The denominator of eq. 5."""
        return float(self.variances.sum())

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
        """How much unequal Poisson noise across periods adds to the variance of Gamma_k."""
        return float(self.noise[:-lag] @ self.noise[lag:]) / self.pairs(lag)

    def gamma(self, lag: int, residuals: FloatArray | None = None) -> FloatArray:
        """Gamma_k for a positive lag with a pair; also for a stack of shuffled residuals."""
        if self.basis is None:
            return logarithm(lagged_sum(self.scaled, self.scaled, lag) / self.pairs(lag))
        series = self.residuals if residuals is None else residuals
        ratio = lagged_sum(series, series, lag)
        # Fitting the mean takes R times the hat matrix's k-th diagonal out of the products.
        ratio += np.vdot(self.basis[:-lag], self.basis[lag:]) * self.covariance
        ratio *= 1 / self.pairs(lag)
        ratio += 1
        return logarithm(ratio, self.floor)


def _fitted_means(counts: FloatArray, basis: FloatArray, exposure: FloatArray) -> FloatArray:
    if basis.shape[1] == 1:
        return np.outer(exposure, counts.sum(axis=0) / exposure.sum())
    return np.column_stack([fit_mean(column, basis, exposure) for column in counts.T])


def measure(counts: FloatArray, plan: Plan, bins: pd.Index) -> Moments:
    """Moments of the observed periods' counts, in which no bin is empty."""
    n, basis, observed = len(counts), plan.basis, plan.observed
    if (single := counts.max(axis=0) < 2).any():
        raise InputError(
            f"Bin(s) {listing(bins[single])} never hold two events in one period, so Gamma_0 has "
            "no logarithm there. Use fewer bins, a longer period, or a tighter window or region."
        )
    if basis is None:
        mean, fitted = counts.mean(axis=0), None
        scaled, poisson = counts / mean, 1 / mean
        residuals = scaled - 1
        covariance = residuals.T @ residuals / (n - 1)
        ratio = scaled.T @ scaled / n - np.diag(poisson)
        noise = np.ones(n)
    else:
        fitted = _fitted_means(counts, basis, plan.lengths)
        live = fitted > 0
        inverse = np.divide(1, fitted, out=np.zeros_like(fitted), where=live)
        inverse *= live.sum(axis=0) / (counts * inverse).sum(axis=0)
        scaled = counts * inverse
        residuals = scaled - live
        covariance = residuals.T @ residuals / (n - basis.shape[1])
        poisson = (scaled * inverse).mean(axis=0)
        ratio = 1 + covariance - np.diag(poisson)
        noise = live @ np.maximum(np.diag(covariance) - poisson, 0) + inverse.sum(axis=1)
        noise /= noise.mean()
    gamma0 = logarithm(ratio)
    # Poisson counts give a trace of mean 0 and variance 2 sum(poisson^2) / n.
    poisson_like = plan.centred and not np.trace(gamma0) > 2 * np.sqrt(2 * poisson @ poisson / n)
    moments = Moments(
        spread_over(observed, scaled),
        spread_over(observed, residuals),
        observed,
        covariance,
        gamma0,
        spread_over(observed, noise),
        None if basis is None else spread_over(observed, basis),
        None if fitted is None else spread_over(observed, fitted),
        plan.centred,
        bool(poisson_like),
    )
    if not moments.trace > 1e-20:
        raise InputError(
            f"The counts show no variation beyond Poisson (the trace of Gamma_0 is "
            f"{np.trace(gamma0):.3g}), so there is no latent intensity to correlate. Fewer bins or "
            "longer periods may reveal some."
        )
    return moments
