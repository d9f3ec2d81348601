"""How large a step must be in one of many contrasts, given their noise and their number.

A contrast is a site, or a region, less the sites around it. Arrays are contrasts x rows, and a
weight of 0 marks a row without a value.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from statera._core.types import FloatArray
from statera._kernels.changepoint_partition import optimal_partitions, running_deviations
from statera.changepoint.calibrated.noise import (
    ROUNDING,
    band_power,
    mixture_shares,
    residual_fits,
    spectra_for,
)
from statera.changepoint.calibrated.scan import expected_exceedances

# The cuts under which noise is judged, as multiples of Schwarz's penalty for white noise. They span
# the long-run variances of AR(1) noise up to 0.6; the last cut has no step.
_CUTS = (1.0, 3.0, 9.0, np.inf)
# A record of more than twice so many rows is judged by the means of blocks of rows. They have the
# same long-run variance, and cost less.
_ENOUGH_ROWS = 400
# With fewer degrees of freedom, Student's t has a far heavier tail than the posterior that it
# stands for, and no step could be significant.
_LEAST_DOF = 8
_SHARE_ROUNDS = 5  # of EM; the share of contrasts with steps is needed only roughly
_CONTRASTS_AT_ONCE = 128  # enough to learn from each other, and few enough to need little memory


class Searched(NamedTuple):
    """So many segments are searched for a step, and they have so many rows in all."""

    n_segments: int
    n_rows: int
    min_length: int

    @property
    def length(self) -> float:
        """The rows of an average segment."""
        return max(self.n_rows / self.n_segments, 2 * self.min_length)

    def false_steps(self, pointwise: FloatArray | float) -> FloatArray:
        """How many steps with so small a p-value noise would give, on average."""
        decay = 2 * np.log(self.length / self.min_length) / self.length  # its mean over the rows
        return self.n_segments * expected_exceedances(pointwise, self.length, decay)

    def pointwise_for(self, false_steps: float) -> float:
        """The inverse of `false_steps`, which is nearly proportional to its argument."""
        pointwise = false_steps / (self.n_segments * self.length)
        for _ in range(4):
            pointwise *= false_steps / float(self.false_steps(pointwise))
        return pointwise


class ContrastNoise(NamedTuple):
    """By contrast: the long-run variance of a row of weight 1, and its degrees of freedom.

    `believed` is the penalty of the cut that Schwarz's criterion prefers, or infinite if that
    cut has no step.
    """

    variance: FloatArray
    dof: FloatArray
    believed: FloatArray

    def gain_at(self, pointwise: float) -> FloatArray:
        """The squares that a step must explain to have this p-value at a known row."""
        return np.asarray(self.variance * special.stdtrit(self.dof, pointwise / 2) ** 2)

    def pointwise(self, which: int, gain: float) -> float:
        """The p-value, at a known row, of a step in that contrast."""
        return float(special.fdtrc(1, self.dof[which], max(gain, 0) / self.variance[which]))


def contrast_noise(
    contrasts: FloatArray, weights: FloatArray, basis: FloatArray, searched: Searched
) -> ContrastNoise:
    """The noise of contrasts of one kind, each of which may have any number of steps.

    The orthonormal columns of `basis` have been regressed out of them.
    """
    if (size := contrasts.shape[1] // _ENOUGH_ROWS) > 1:
        starts = np.arange(0, contrasts.shape[1], size)
        totals = np.add.reduceat(contrasts * weights, starts, axis=1)
        weights = np.add.reduceat(weights, starts, axis=1)
        contrasts = totals / np.maximum(weights, 1e-300)
        basis = np.add.reduceat(basis, starts) / np.sqrt(size)
        shortest = max(searched.min_length // size, 2)
        searched = Searched(searched.n_segments, searched.n_rows // size, shortest)
    found = np.empty((3, len(contrasts)))
    n_parts = -(-len(contrasts) // _CONTRASTS_AT_ONCE)
    for part in range(n_parts):
        chosen = slice(part, None, n_parts)
        found[:, chosen] = _pooled_noise(contrasts[chosen], weights[chosen], basis, searched)
    return ContrastNoise(*found)


def white_variances(contrasts: FloatArray, weights: FloatArray) -> FloatArray:
    """The mean move of white noise is 2 / sqrt(pi) standard deviations."""
    variances = np.empty(len(contrasts))
    for start in range(0, len(contrasts), _CONTRASTS_AT_ONCE):
        part = slice(start, start + _CONTRASTS_AT_ONCE)
        moves = running_deviations(np.where(weights[part] > 0, contrasts[part], np.nan))[1]
        counts = np.maximum(np.count_nonzero(weights[part], axis=1), 1)
        variances[part] = (np.nansum(moves * np.sqrt(weights[part]), axis=1) / counts) ** 2
    return np.maximum(np.pi / 4 * variances, ROUNDING)


def _share_with_steps(chances: FloatArray) -> FloatArray:
    """Each contrast's prior probability of having steps, learned from the other contrasts.

    `chances` are the posterior probabilities at even odds. At those odds, the most extreme of many
    contrasts would have its slow noise explained by a step, and so seem quiet. Where no other has
    steps, the prior is that none has any with probability 1/2 (Westfall, Johnson and Utts 1997).
    """
    count = len(chances)
    learned = chances = chances.clip(0, 1)
    for _ in range(_SHARE_ROUNDS):
        share = (learned.sum() - learned + 1 - 0.5 ** (1 / count)) / count
        learned = share * chances / (share * chances + (1 - share) * (1 - chances))
    return np.asarray(share)


def _pooled_noise(
    contrasts: FloatArray, weights: FloatArray, basis: FloatArray, searched: Searched
) -> ContrastNoise:
    """Each contrast is cut ever less generously, and its cuts and spectra are weighed together by
    Schwarz's criterion, as in Chakar and others (2017). Spectra that others have are favoured.
    """
    n_series, n_rows = contrasts.shape
    spectra = spectra_for(n_rows)
    n_values = np.count_nonzero(weights, axis=1)
    log_length = np.log(searched.length)
    penalties = 2 * log_length * white_variances(contrasts, weights)

    scores = np.full((n_series, len(_CUTS), len(spectra.prior)), -np.inf)
    variances = np.ones(scores.shape)
    n_steps = np.zeros(scores.shape[:2])
    left = np.arange(n_series)  # those that had steps in the last cut
    for cut, factor in enumerate(_CUTS):
        levels, steps = optimal_partitions(
            contrasts[left], weights[left], factor * penalties[left], searched.min_length
        )
        residuals = (contrasts[left] - levels) * np.sqrt(weights[left])
        scores[left, cut], variances[left, cut] = residual_fits(residuals, n_values[left], basis)
        n_steps[left, cut] = steps.sum(axis=1)
        left = left[steps.any(axis=1)]
        if len(left) == 0:
            break
    # A step costs one log(length) for its row and half for its size (Zhang and Siegmund 2007).
    scores -= 1.5 * log_length * n_steps[..., None]
    posterior = special.softmax(scores, axis=(1, 2))
    posterior *= mixture_shares(posterior.sum(axis=1), spectra.prior)
    posterior /= posterior.sum(axis=(1, 2), keepdims=True)
    has_steps = n_steps > 0
    share = _share_with_steps(np.sum(posterior.sum(axis=2) * has_steps, axis=1))[:, None]
    posterior *= np.where(has_steps, share, 1 - share)[..., None]
    posterior /= posterior.sum(axis=(1, 2), keepdims=True)

    # What matters is the variance of one more step, in the middle of a segment of average length.
    since = np.arange(n_rows) - (n_rows - 1) / 2
    step = np.sign(since) * (np.abs(since) <= searched.length / 2)
    long_run = spectra.power @ band_power(step[None], spectra)[0] / (step @ step)
    logs = np.log(variances * long_run)
    mean = np.sum(posterior * logs, axis=(1, 2))
    # The log of a variance on d degrees of freedom has the variance 2 / d.
    spread = np.sum(posterior * (logs - mean[:, None, None]) ** 2, axis=(1, 2))
    spread = np.minimum(spread, 2 / _LEAST_DOF)
    n_parameters = 1 + basis.shape[1] + 2 * np.sum(posterior.sum(axis=2) * n_steps, axis=1)
    spread += 2 / np.maximum(n_values - n_parameters, 1)
    best = posterior.sum(axis=2).argmax(axis=1)
    believed = penalties * np.take(_CUTS, best)
    believed[n_steps[np.arange(n_series), best] == 0] = np.inf
    return ContrastNoise(np.exp(mean), 2 / spread, believed)
