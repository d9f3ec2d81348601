"""Cross-correlations of a series with another or with a covariate, and their tests.

For two independent series, the number of pairs times the squared norm of the cross-covariance tends
to a weighted sum of chi-squares. Each series' own autocorrelation changes the weights, by
Bartlett's formula (Brockwell and Davis 1991, Time Series: Theory and Methods, section 11.2).
"""

import numpy as np
import pandas as pd

from statera._core.parallel import parallel_map
from statera._core.types import BoolArray, FloatArray, IntArray
from statera._numerics.chisquare import WeightedChiSquare
from statera.pointprocess.fit.inference import TIE, Batch, batches, shuffled, strata
from statera.pointprocess.fit.moments import Moments, lagged_sum, least_ratio, logarithm
from statera.pointprocess.fit.records import Covariate, Source


def _own_products(series: FloatArray) -> FloatArray:
    """Each column's lagged products, from lag 0 to the root of the series' length."""
    n = len(series)
    lags = range(int(np.sqrt(n)) + 1)
    return np.array([np.einsum("t...,t...->...", series[: n - h], series[h:]) for h in lags])


def bartlett_factor(first: FloatArray, second: FloatArray) -> float:
    """How much two series' own autocorrelation inflates the variance of a cross product."""
    a, b = (_own_products(series).sum(axis=1) for series in (first, second))
    return max(1.0, 1 + 2 * float(a[1:] @ b[1:] / (a[0] * b[0])))


def _with_covariate(moments: Moments, x: FloatArray) -> FloatArray:
    """Bartlett's formula as a matrix, since the intensity is persistent and the noise is not."""
    own = _own_products(x)
    e = moments.residuals
    matrix = sum(own[h] / own[0] * lagged_sum(e, e, h) for h in range(len(own)))
    return np.asarray(np.linalg.eigvalsh(matrix + np.transpose(matrix) - e.T @ e))


def _between_components(*sides: Moments) -> FloatArray:
    """For the same reason, Bartlett's formula for each pair of principal components."""
    a, b = (_own_products(m.residuals @ np.linalg.eigh(m.covariance)[1]) for m in sides)
    return np.asarray(2 * a.T @ b - np.outer(a[0], b[0]))


def _white_weights(first: Source, second: Source | Covariate) -> FloatArray:
    """The chi-squares' weights for series without autocorrelation."""
    other = second.moments.eigenvalues if isinstance(second, Source) else 1.0
    return np.outer(first.moments.eigenvalues, other)


def _weights(first: Source, second: Source | Covariate) -> FloatArray:
    """Autocorrelation shifts the weights. Their sum is left to Bartlett's factor."""
    weights = white = _white_weights(first, second)
    if isinstance(second, Covariate):
        weights = _with_covariate(first.moments, second.residuals).clip(0)
    elif are_centred(first, second):
        weights = _between_components(first.moments, second.moments).clip(0)
    return weights * (white.sum() / weights.sum()) if weights.any() else white


def are_centred(*sides: Source | Covariate) -> bool:
    """Whether no series uses the paper's estimator."""
    return all(side.plan.centred for side in sides if isinstance(side, Source))


def _observed(side: Source | Covariate) -> BoolArray:
    return side.plan.observed if isinstance(side, Source) else side.values.notna().to_numpy()


def _residuals(side: Source | Covariate) -> FloatArray:
    return side.moments.residuals if isinstance(side, Source) else side.residuals[:, None]


def _lagged_total(first: np.ndarray, second: np.ndarray, lag: int) -> float:
    a, b = (each[:, None].astype(float) for each in (first, second))
    return float(lagged_sum(a, b, lag).item())


def _effective_pairs(first: Source, second: Source | Covariate, lag: int) -> float:
    """The number of pairs, less what unequal noise costs; NaN if there is none."""
    noise = second.moments.noise if isinstance(second, Source) else second.residuals**2
    variance = _lagged_total(first.moments.noise, noise, lag)
    return _lagged_total(_observed(first), _observed(second), lag) ** 2 / (variance or np.nan)


def cross_gamma(
    first: Source, second: Source | Covariate, lag: int, residuals: FloatArray | None = None
) -> FloatArray:
    """Covariances of the first's log intensities with the second's, or with the covariate; also
    for a stack of the first's shuffled residuals."""
    pairs = _lagged_total(_observed(first), _observed(second), lag)
    series = _residuals(first) if residuals is None else residuals
    products = lagged_sum(series, _residuals(second), lag) / (pairs or np.nan)
    if isinstance(second, Covariate):  # by Stein's lemma, no logarithm is needed
        return products
    a, b = first.moments.covariance, second.moments.covariance
    return logarithm(1 + products, least_ratio(a, b) if are_centred(first, second) else 0.0)


def correlate(
    first: Source, second: Source | Covariate, max_lag: int
) -> tuple[pd.DataFrame, float]:
    """The table of lags, and Bartlett's factor."""
    lags = pd.RangeIndex(-max_lag, max_lag + 1, name="lag")
    scale = first.moments.trace * (second.moments.trace if isinstance(second, Source) else 1)
    inflation = bartlett_factor(_residuals(first), _residuals(second))
    null = WeightedChiSquare(_weights(first, second) / scale)
    critical = null.isf(first.plan.level)
    table = np.full((len(lags), 4), np.nan)
    for row, lag in enumerate(lags):
        gamma = cross_gamma(first, second, lag) / np.sqrt(scale)
        value = float(np.linalg.norm(gamma))
        pairs = _effective_pairs(first, second, lag) / inflation
        if np.isfinite(value) and pairs > 0:
            signed = gamma.sum() / np.sqrt(gamma.size)
            table[row] = value, np.sqrt(critical / pairs), null.sf(pairs * value**2), signed
    return pd.DataFrame(table, lags, ["ccf", "bound", "pvalue", "signed"]), inflation


def joint_method(first: Source, second: Source | Covariate) -> str:
    """Among many lags, some pair an outlying period of each series, which the limiting
    distribution does not expect. So the joint test permutes if either series' own tests did."""
    methods = [side.plan.method for side in (first, second) if isinstance(side, Source)]
    permutes = "permutation" in methods and are_centred(first, second)
    return "permutation" if permutes else "asymptotic"


def _largest(
    first: Source, second: Source | Covariate, lags: list[int], series: FloatArray
) -> FloatArray:
    """The largest statistic over the lags, for each of a stack of the first's residuals."""
    largest = np.zeros(len(series))
    for lag in lags:
        gamma = cross_gamma(first, second, lag, series)
        squares = np.einsum("bij,bij->b", gamma, gamma)
        largest = np.maximum(largest, _effective_pairs(first, second, lag) * squares)
    return largest


def _permuted(
    shared: tuple[Source, Source | Covariate, list[int], list[IntArray]], batch: Batch
) -> FloatArray:
    first, second, lags, groups = shared
    series = shuffled(first.moments, groups, bool(first.plan.adjustments), batch)
    return _largest(first, second, lags, series)


def joint_pvalue(
    first: Source,
    second: Source | Covariate,
    pvalues: pd.Series,
    inflation: float,
    n_jobs: int | None,
    progress: bool | None,
) -> float:
    """The p-value of the largest statistic over all lags.

    Shuffling ends the first series' autocorrelation, so the shuffles' statistics are widened by as
    much as it widens the limiting distribution. Beyond every shuffle, Bonferroni's bound goes on.
    """
    bonferroni = min(1.0, float(pvalues.min() * pvalues.count()))
    if joint_method(first, second) == "asymptotic":
        return bonferroni
    n_boot = first.plan.n_boot
    assert n_boot is not None
    lags = pvalues.dropna().index.tolist()
    by_batch = parallel_map(
        _permuted,
        (first, second, lags, strata(first.plan)),
        batches(first.moments, n_boot, first.entropy),
        n_jobs=n_jobs,
        progress=progress,
        label="Permutations",
        threads=True,
    )
    level = first.plan.level / len(lags)
    with_memory = WeightedChiSquare(_weights(first, second)).isf(level)
    without_memory = WeightedChiSquare(_white_weights(first, second)).isf(level)
    null = inflation * with_memory / without_memory * np.hstack(by_batch)
    observed = _largest(first, second, lags, _residuals(first)[None])
    if as_large := np.count_nonzero(null >= TIE * observed):
        return float((1 + as_large) / (1 + n_boot))
    return min(bonferroni, 1 / (1 + n_boot))
