"""Intervals and the partial correlogram, by a jackknife over blocks of consecutive periods."""

from typing import NamedTuple

import numpy as np
from scipy import special

from statera._core.memory import require_memory
from statera._core.storage import stored
from statera._core.types import FloatArray
from statera.pointprocess.fit.moments import Moments, least_ratio, logarithm

_MOST_BLOCKS = 20


@stored("pointprocess.precision")
class Precision(NamedTuple):
    """Sampling errors by lag; infinite where a block holds all the evidence.

    The error of Gamma_k / tr Gamma_0 has the standard deviation `along` its own direction. The
    squared length of the rest has the mean `across` and the standard deviation `across_sd`.
    """

    signed: FloatArray
    partial: FloatArray
    along: FloatArray
    across: FloatArray
    across_sd: FloatArray
    df: int

    def quantile(self, alpha: FloatArray | float) -> FloatArray:
        """Student's two-sided quantile."""
        return np.asarray(-special.stdtrit(self.df, np.divide(alpha, 2)))


def partial_autocorrelations(acf: FloatArray) -> FloatArray:
    """Durbin and Levinson's recursion along the last axis; NaN once no series has such values."""
    partial, weights = np.empty_like(acf), np.zeros_like(acf)
    variance = np.ones(acf.shape[:-1])
    for k in range(acf.shape[-1]):
        past = weights[..., :k]
        step = (acf[..., k] - (past * acf[..., :k][..., ::-1]).sum(axis=-1)) / variance
        step = np.where(np.abs(step) < 1, step, np.nan)
        weights[..., :k] = past - step[..., None] * past[..., ::-1]
        weights[..., k] = partial[..., k] = step
        variance = variance * (1 - step**2)
    return partial


def _without_each(sums: FloatArray, sizes: FloatArray) -> FloatArray:
    """From each block's sum, the mean over all other blocks."""
    rest = (sizes.sum() - sizes).reshape(-1, *[1] * (sums.ndim - 1))
    return np.asarray((sums.sum(axis=0) - sums) / rest)


def _deviations(replicates: FloatArray) -> FloatArray:
    """Scaled so that their squares sum to the jackknife variance."""
    return np.asarray((replicates - replicates.mean(axis=0)) * np.sqrt(1 - 1 / len(replicates)))


def _split_error(gammas: FloatArray) -> tuple[float, float, float]:
    direction, errors = gammas.mean(axis=0).ravel(), _deviations(gammas).reshape(len(gammas), -1)
    along = errors @ direction / np.linalg.norm(direction)
    rest = errors @ errors.T - np.outer(along, along)
    between = 2 * np.sum(np.triu(rest, 1) ** 2)
    return float(np.linalg.norm(along)), float(np.trace(rest)), float(np.sqrt(2 * between))


def _bartlett(acf: FloatArray) -> FloatArray:
    """Bartlett's standard errors times root n, for correlations that vanish beyond those given."""
    rho = np.concatenate([[1], np.nan_to_num(acf).clip(-1, 1), np.zeros(2 * len(acf))])
    h, lags = np.arange(1, 2 * len(acf) + 1), range(1, len(acf) + 1)
    return np.array(
        [np.linalg.norm(rho[h + k] + rho[abs(h - k)] - 2 * rho[k] * rho[h]) for k in lags]
    )


def jackknife(moments: Moments, signed: FloatArray) -> Precision:
    """Leave out, in turn, the products that start in each block, and centre the rest anew."""
    e, seen, at = moments.residuals, moments.observed, np.flatnonzero(moments.observed)
    count = int(np.clip(np.sqrt(len(at)), 4, _MOST_BLOCKS))
    require_memory(32.0 * count * moments.covariance.size, "The intervals", "Use fewer bins.")
    starts = at[len(at) * np.arange(count) // count]
    sizes = np.add.reduceat(seen.astype(float), starts)
    floor = least_ratio(moments.covariance, moments.covariance)
    poisson = 1 + np.diag(moments.covariance) - np.exp(moments.variances)
    traces, split = np.full((count, len(signed)), np.nan), np.full((len(signed), 3), np.nan)
    with np.errstate(all="ignore"):
        shift = _without_each(np.add.reduceat(e, starts), sizes)
        level = 1 + shift
        squares = _without_each(np.add.reduceat(e * e, starts), sizes)
        # The same divisor as in R, which allows for the fitted mean.
        squares *= len(at) * np.diag(moments.covariance) / (e * e).sum(axis=0).clip(1e-300)
        scale = np.log1p((squares - shift**2) / level**2 - poisson / level).sum(axis=1)
        scale[~(scale > 0)] = np.nan
        for k in np.flatnonzero(np.isfinite(signed)) + 1:
            cuts = np.minimum([*starts, len(e)], len(e) - k)
            blocks = [
                (slice(a, b), slice(a + k, b + k)) for a, b in zip(cuts, cuts[1:], strict=False)
            ]
            pairs = np.array([(seen[now] & seen[later]).sum() for now, later in blocks], float)
            products = _without_each(
                np.array([e[now].T @ e[later] for now, later in blocks]), pairs
            )
            products -= shift[:, :, None] * shift[:, None]
            ratio = 1 + products / (level[:, :, None] * level[:, None])
            gammas = logarithm(ratio, floor) / scale[:, None, None]
            traces[:, k - 1], split[k - 1] = np.trace(gammas, 0, 1, 2), _split_error(gammas)
        partials = partial_autocorrelations(signed + traces - traces.mean(axis=0))
        errors = [np.linalg.norm(_deviations(each), axis=0) for each in (traces, partials)]
        # On skewed counts the jackknife is often far too small; a Gaussian series sets the least.
        norms = np.linalg.norm(np.log(np.maximum(1 + moments.covariance, floor)))
        white = np.sqrt(norms * np.linalg.norm(moments.covariance)) / moments.trace
        widening = np.maximum(white * _bartlett(signed) / np.sqrt(len(at)) / errors[0], 1)
        split[:, 0] *= widening
    least_partial = min(white, 1) / np.sqrt(len(at))
    columns = np.vstack([errors[0] * widening, np.maximum(errors[1], least_partial), split.T])
    columns[np.isnan(columns)] = np.inf
    return Precision._make((*columns, count - 1))


def norm_interval(acf: FloatArray, precision: Precision, alpha: float) -> FloatArray:
    """Noise across the matrix's direction only lengthens it, so that is taken out first."""
    t, sides = precision.quantile(alpha), np.array([[-1], [1]])
    with np.errstate(invalid="ignore"):
        squares = acf**2 - precision.across + sides * t * precision.across_sd
    ends = np.sqrt(np.fmax(squares, 0)) + sides * t * precision.along
    return np.where(np.isnan(acf), np.nan, np.clip(ends, 0, 1))


def suggested_order(partial: FloatArray, precision: Precision, alpha: float) -> int:
    """The last lag that is significant at alpha / (k (k + 1)); these shares sum to under alpha."""
    lags = np.arange(1, len(partial) + 1)
    found = np.abs(partial) > precision.quantile(alpha / (lags * (lags + 1))) * precision.partial
    return int(lags[found].max(initial=0))
