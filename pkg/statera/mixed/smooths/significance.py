"""Tests of whether a smooth is zero everywhere.

They are those of mgcv: Wood (2013), Biometrika 100, 221-228, for a smooth with an unpenalised part,
and Wood (2013), Biometrika 100, 1005-1010, for one without.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from statera._core.types import FloatArray
from statera._numerics.chisquare import WeightedChiSquare

# The integral over an estimated scale has nodes this many of its widths apart, which gives about
# five digits.
_STEP, _MOST_NODES = 0.8, 200
_NEGLIGIBLE = 1e-12  # of the largest eigenvalue


class Test(NamedTuple):
    """A Wald-like statistic, which is compared with a chi-square on about `df` degrees."""

    df: float
    statistic: float
    pvalue: float


def _tail(statistic: float, weights: FloatArray, residual_df: float) -> float:
    """The chance that a weighted sum of chi-squares, over an independent estimate of its scale with
    `residual_df` degrees of freedom, exceeds the statistic."""
    distribution = WeightedChiSquare(weights)
    if np.isinf(residual_df):
        return distribution.sf(statistic)
    # The trapezoid rule in the log of the estimate. Small ones matter most for a large statistic.
    half = residual_df / 2
    low, high = np.log([special.gammaincinv(half, 1e-14), special.gammainccinv(half, 1e-9)])
    widths = (high - low) * np.sqrt(half + weights.sum() / weights.max() / 2 + 1)
    logs = np.linspace(low, high, min(int(widths / _STEP), _MOST_NODES))
    density = np.exp(half * logs - np.exp(logs) - special.gammaln(half))
    tails = [distribution.sf(statistic * scale) for scale in np.exp(logs) / half]
    return float(density @ tails / density.sum())


def _root(matrix: FloatArray) -> FloatArray:
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(values.clip(0)))


def truncated_wald(
    coefficients: FloatArray, covariance: FloatArray, gram: FloatArray, df: float, residual: float
) -> Test:
    """A Wald test in the `df` directions in which the fitted curve varies most; the penalty has
    shrunk the others. `gram` is X'WX of the smooth's columns. `df` need not be whole."""
    root = _root(gram)
    variances, directions = np.linalg.eigh(root.T @ covariance @ root)
    kept = np.flatnonzero(variances > _NEGLIGIBLE * variances[-1])[::-1]
    scores = (coefficients @ root @ directions[:, kept]) / np.sqrt(variances[kept])
    df = float(np.clip(df, 1, len(scores)))
    whole, part = int(df), df % 1
    statistic = float(scores[:whole] @ scores[:whole])
    if part == 0:
        return Test(df, statistic, _tail(statistic, np.ones(whole), residual))

    # The last two directions share 1 + part degrees of freedom. The sign of their product is
    # arbitrary, so the p-values of both signs are averaged.
    statistic += part * scores[whole] ** 2
    product = np.sqrt(2 * part * (1 - part)) * scores[whole - 1] * scores[whole]
    larger = (1 + part + np.sqrt(1 - part**2)) / 2
    weights = np.append(np.ones(whole - 1), [larger, 1 + part - larger])
    tails = [_tail(statistic + sign * product, weights, residual) for sign in (-1, 1)]
    return Test(df, statistic, float(np.mean(tails)))


def zero_variance(
    effects: FloatArray, covariance: FloatArray, sampling: FloatArray, residual: float
) -> Test:
    """For effects that are all penalised. `covariance` is their posterior covariance, and
    `sampling` that of their estimates where the true effects are zero."""
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    weights = np.asarray(np.linalg.eigvalsh(whitening @ sampling @ whitening.T), float)
    weights = weights[weights > _NEGLIGIBLE]
    if len(weights) == 0:
        return Test(len(effects), 0.0, 1.0)
    statistic = float(np.sum((whitening @ effects) ** 2))
    return Test(len(weights), statistic, _tail(statistic, weights, residual))
