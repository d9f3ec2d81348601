"""Intervals and the partial correlogram.

Standard errors come from a jackknife over blocks of consecutive periods (Künsch 1989, Annals of
Statistics 17), and are at least those of a Gaussian series, by Bartlett's formula.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from statera._core.memory import require_memory
from statera._core.storage import stored
from statera._core.types import BoolArray, FloatArray, IntArray
from statera.pointprocess.fit.moments import Moments, least_ratio, logarithm

# With 20 blocks, Student's quantile is within 7% of the normal one. More blocks would gain little,
# and shorter ones would miss more of the dependence.
_FEWEST_BLOCKS, _MOST_BLOCKS = 4, 20


@stored("pointprocess.precision")
class Precision(NamedTuple):
    """Standard errors by lag; infinite where a block holds all the evidence.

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
    partial = np.empty_like(acf)
    weights = np.zeros_like(acf)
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
    """`along`, `across` and `across_sd` of `Precision`, from the jackknife's matrices."""
    direction = gammas.mean(axis=0).ravel()
    errors = _deviations(gammas).reshape(len(gammas), -1)
    along = errors @ direction / np.linalg.norm(direction)
    rest = errors @ errors.T - np.outer(along, along)
    between = 2 * np.sum(np.triu(rest, 1) ** 2)
    return float(np.linalg.norm(along)), float(np.trace(rest)), float(np.sqrt(2 * between))


def _bartlett(acf: FloatArray) -> FloatArray:
    """Bartlett's standard errors times root n, for correlations that vanish beyond those given."""
    rho = np.concatenate([[1], np.nan_to_num(acf).clip(-1, 1), np.zeros(2 * len(acf))])
    h = np.arange(1, 2 * len(acf) + 1)
    terms = (rho[h + k] + rho[abs(h - k)] - 2 * rho[k] * rho[h] for k in range(1, len(acf) + 1))
    return np.array([np.linalg.norm(each) for each in terms])


def block_starts(observed: BoolArray) -> IntArray:
    """The first periods of about root n blocks, which share the n observed periods equally."""
    at = np.flatnonzero(observed)
    count = int(np.clip(np.sqrt(len(at)), _FEWEST_BLOCKS, _MOST_BLOCKS))
    return np.asarray(at[len(at) * np.arange(count) // count])


def white_noise_variance(moments: Moments) -> float:
    """n times the variance of the trace of Gamma_k, for a series without autocorrelation.

    It is the squared norm of R. One of the two factors is taken on the log scale, as Gamma_k is.
    """
    floor = least_ratio(moments.covariance, moments.covariance)
    logs = np.log(np.maximum(1 + moments.covariance, floor))
    return float(np.linalg.norm(logs) * np.linalg.norm(moments.covariance))


class _Jackknife:
    """The series without each block in turn, centred anew. Arrays have one row per block."""

    def __init__(self, moments: Moments) -> None:
        self.moments = moments
        self.starts = block_starts(moments.observed)
        n_values = len(self.starts) * moments.covariance.size
        require_memory(32.0 * n_values, "The intervals", "Use fewer bins.")
        self.floor = least_ratio(moments.covariance, moments.covariance)
        e = moments.residuals
        variances = np.diag(moments.covariance)
        sizes = np.add.reduceat(moments.observed.astype(float), self.starts)
        self.shift = _without_each(np.add.reduceat(e, self.starts), sizes)
        level = 1 + self.shift
        squares = _without_each(np.add.reduceat(e * e, self.starts), sizes)
        # The same divisor as in R, which allows for the fitted mean.
        squares *= sizes.sum() * variances / (e * e).sum(axis=0).clip(1e-300)
        counting_noise = 1 + variances - np.exp(moments.variances)
        latent = (squares - self.shift**2) / level**2 - counting_noise / level
        self.trace = np.log1p(latent).sum(axis=1)
        self.trace[~(self.trace > 0)] = np.nan

    def correlations(self, lag: int) -> FloatArray:
        """Gamma_k over the trace of Gamma_0, without the products that start in each block."""
        e, observed = self.moments.residuals, self.moments.observed
        cuts = np.minimum([*self.starts, len(e)], len(e) - lag)
        blocks = [(slice(a, b), slice(a + lag, b + lag)) for a, b in pairwise(cuts)]
        pairs = np.array([(observed[now] & observed[later]).sum() for now, later in blocks], float)
        products = _without_each(np.array([e[now].T @ e[later] for now, later in blocks]), pairs)
        products -= self.shift[:, :, None] * self.shift[:, None] + self.moments.lagged_noise(lag)
        level = 1 + self.shift
        ratio = 1 + products / (level[:, :, None] * level[:, None])
        return np.asarray(logarithm(ratio, self.floor) / self.trace[:, None, None])


@np.errstate(all="ignore")  # a block may hold all the evidence, which gives an infinite error
def jackknife(moments: Moments, signed: FloatArray) -> Precision:
    """The standard errors at each lag of the signed correlogram."""
    without = _Jackknife(moments)
    traces = np.full((len(without.starts), len(signed)), np.nan)
    split = np.full((len(signed), 3), np.nan)
    for row in np.flatnonzero(np.isfinite(signed)).tolist():
        matrices = without.correlations(row + 1)
        traces[:, row] = np.trace(matrices, 0, 1, 2)
        split[row] = _split_error(matrices)
    partials = partial_autocorrelations(signed + traces - traces.mean(axis=0))
    signed_se = np.linalg.norm(_deviations(traces), axis=0)
    partial_se = np.linalg.norm(_deviations(partials), axis=0)

    # On skewed counts the jackknife is often far too small; a Gaussian series sets the least.
    root_n = np.sqrt(moments.observed.sum())
    white = np.sqrt(white_noise_variance(moments)) / moments.trace
    widening = np.maximum(white * _bartlett(signed) / root_n / signed_se, 1)
    split[:, 0] *= widening
    partial_se = np.maximum(partial_se, min(white, 1) / root_n)
    columns = np.vstack([signed_se * widening, partial_se, split.T])
    columns[np.isnan(columns)] = np.inf
    return Precision._make((*columns, len(without.starts) - 1))


def norm_interval(acf: FloatArray, precision: Precision, alpha: float) -> FloatArray:
    """The interval of a norm. Error at right angles to a matrix can only increase its norm, so the
    expected size of that error is taken out first."""
    t = precision.quantile(alpha)
    sides = np.array([[-1], [1]])
    with np.errstate(invalid="ignore"):
        squares = acf**2 - precision.across + sides * t * precision.across_sd
    ends = np.sqrt(np.fmax(squares, 0)) + sides * t * precision.along
    return np.where(np.isnan(acf), np.nan, np.clip(ends, 0, 1))


def suggested_order(partial: FloatArray, precision: Precision, alpha: float) -> int:
    """The last lag that is significant at alpha / (k (k + 1)); these shares sum to under alpha."""
    lags = np.arange(1, len(partial) + 1)
    found = np.abs(partial) > precision.quantile(alpha / (lags * (lags + 1))) * precision.partial
    return int(lags[found].max(initial=0))
