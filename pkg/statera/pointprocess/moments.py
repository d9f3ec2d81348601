"""The matrices Gamma_k of eq. 5, for plain and for adjusted counts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from statera._core.errors import InputError, listing
from statera._core.storage import stored
from statera._core.types import BoolArray, FloatArray
from statera.pointprocess.adjust import fit_mean


def lagged_sum(first: FloatArray, second: FloatArray, lag: int) -> FloatArray:
    """The sum over t of first[t] second[t + lag]', for one series or a stack of them."""
    n = first.shape[-2]
    head, tail = (
        first[..., max(0, -lag) : n - max(0, lag), :],
        second[..., max(0, lag) : n - max(0, -lag), :],
    )
    return np.asarray(head.swapaxes(-1, -2) @ tail)


def logarithm(ratio: FloatArray) -> FloatArray:
    """The logarithm, with -inf where there is none."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.maximum(ratio, 0)))


@stored("pointprocess.moments", was="pointprocess.moments.Moments")
@dataclass
class Moments:
    """Counts over their means, with what the estimator and its limit need.

    Arrays have one row per period, and zeros in unobserved ones. `basis` and `expected` are None
    without adjustment. `noise` is the trace of each period's covariance, over its mean.
    """

    scaled: FloatArray
    residuals: FloatArray
    observed: BoolArray
    covariance: FloatArray
    gamma0: FloatArray
    noise: FloatArray
    basis: FloatArray | None
    expected: FloatArray | None

    @property
    def trace(self) -> float:
        """The denominator of eq. 5."""
        return float(np.trace(self.gamma0))

    @property
    def eigenvalues(self) -> FloatArray:
        """Of R; Theorem 3's matrix is the Kronecker product of R with itself."""
        return np.asarray(np.maximum(np.linalg.eigvalsh(self.covariance), 0))

    def pairs(self, lag: int) -> int:
        """The number of observed pairs of periods `lag` apart."""
        return int(np.count_nonzero(self.observed[:-lag] & self.observed[lag:]))

    def inflation(self, lag: int) -> float:
        """How much unequal Poisson noise across periods adds to the variance of Gamma_k."""
        return float(self.noise[:-lag] @ self.noise[lag:]) / self.pairs(lag)

    def gamma(self, lag: int) -> FloatArray:
        """Gamma_k for a positive lag with at least one pair."""
        if self.basis is None:
            return logarithm(lagged_sum(self.scaled, self.scaled, lag) / self.pairs(lag))
        # Fitting the mean takes R times the hat matrix's k-th diagonal out of the products.
        lost = (self.basis[:-lag] * self.basis[lag:]).sum() * self.covariance
        products = lagged_sum(self.residuals, self.residuals, lag)
        return logarithm(1 + (products + lost) / self.pairs(lag))


def measure(
    counts: FloatArray, observed: BoolArray, basis: FloatArray | None, bins: pd.Index
) -> Moments:
    """Moments of the observed periods' counts, in which no bin is empty."""
    n = len(counts)

    def spread(rows: FloatArray) -> FloatArray:
        if n == len(observed):
            return rows
        full = np.zeros((len(observed), *rows.shape[1:]))
        full[observed] = rows
        return full

    if (single := counts.max(axis=0) < 2).any():
        raise InputError(
            f"Bin(s) {listing(bins[single])} never hold two events in one period, so Gamma_0 has "
            "no logarithm there. Use fewer bins, a longer period, or a tighter window or region."
        )
    if basis is None:
        mean, fitted = counts.mean(axis=0), None
        scaled = counts / mean
        residuals = scaled - 1
        covariance = residuals.T @ residuals / (n - 1)
        ratio = scaled.T @ scaled / n - np.diag(1 / mean)
        noise = np.ones(n)
    else:
        fitted = np.column_stack([fit_mean(column, basis) for column in counts.T])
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
    if not np.trace(gamma0) > 0:
        raise InputError(
            f"The counts show no variation beyond Poisson (the trace of Gamma_0 is "
            f"{np.trace(gamma0):.3g}), so there is no latent intensity to correlate. Fewer bins or "
            "longer periods may reveal some."
        )
    return Moments(
        spread(scaled),
        spread(residuals),
        observed,
        covariance,
        gamma0,
        spread(noise),
        None if basis is None else spread(basis),
        None if fitted is None else spread(fitted),
    )
