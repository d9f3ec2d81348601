"""The time scale of the dependence: tau in the curve A exp(-k / tau), fitted over the lags k.

The height A is free, so the estimate does not depend on the size of the counting noise (Wilting and
Priesemann 2018, Nature Communications 9). Three things are added to that least-squares fit.

- The curve is bent as fitting the mean bends a correlogram, which otherwise shortens the time scale
  of a short or an adjusted series.
- The lags are weighted by the inverse of their covariance, from Bartlett's formula.
- The interval holds each tau whose curve fits nearly as well as the best, as a profile likelihood
  interval does. So it is asymmetric, and has no upper end when the data sets none.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from statera._core.errors import InputError
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera._core.wald import critical_value
from statera.pointprocess.fit.moments import Moments
from statera.pointprocess.fit.precision import block_starts, white_noise_variance

MOST_LAGS = 500  # the weights take a matrix of lags by lags
_SHORTEST = 0.1  # periods: the correlation at lag 1 is then exp(-10), which no data can show
_GRID_POINTS = 400  # at most 2% apart, and the answers are interpolated between them
_MOST_MEMORY = 2_000  # periods over which the fitted mean's effect is summed
_MISFIT_LEVEL = 0.01  # the chance of a false warning that the curve does not fit


@stored("pointprocess.time_scale")
class TimeScale(NamedTuple):
    """The number of periods in which the autocorrelation falls by a factor e, with its interval.

    Attributes
    ----------
    estimate : float
        NaN if there is no positive autocorrelation. It is 0 if the autocorrelation has ended by
        lag 2, and infinite if it does not decay.
    lower, upper : float
        The ends of the interval; 0 and infinity where the data sets no limit.
    """

    estimate: float
    lower: float
    upper: float


def _curves(moments: Moments, lags: IntArray, pairs: IntArray, scales: FloatArray) -> FloatArray:
    """The expected correlogram for each time scale, as scales by lags, up to its height.

    Fitting the mean takes from lag k the sum over j of the autocovariance at j times the hat
    matrix's diagonal k + j. Gamma_k has had the term j = 0 put back already.
    """
    assert moments.basis is not None
    n = len(moments.basis)
    spectrum = np.abs(np.fft.rfft(moments.basis, 2 * n, axis=0)) ** 2
    diagonals = np.append(np.fft.irfft(spectrum.sum(axis=1))[:n], np.zeros(n))
    steps = np.arange(1, min(n, _MOST_MEMORY))[:, None]
    lost = diagonals[steps + lags] + diagonals[np.abs(steps - lags)]
    decay = np.exp(-steps.T / scales[:, None])
    curves = np.exp(-lags / scales[:, None]) - decay @ lost / pairs
    return np.asarray(curves / decay[:, :1])


def _gaussian_covariance(
    moments: Moments, lags: IntArray, pairs: IntArray, first_lag: float, scale: float
) -> FloatArray:
    """Bartlett's covariance of the traces of Gamma_k, for a Gaussian series with this time scale
    and this autocorrelation of the counts at lag 1."""
    size = 2 * int(lags[-1]) + min(int(10 * scale), _MOST_MEMORY)
    decay = np.exp(-1 / scale)
    one_side = min(first_lag, decay) * decay ** np.arange(size)
    correlations = np.concatenate([one_side[::-1], [1.0], one_side])
    products = np.correlate(correlations, correlations, "full")[2 * size :]
    covariance = products[np.abs(lags[:, None] - lags)] + products[lags[:, None] + lags]
    return np.asarray(white_noise_variance(moments) * covariance / np.sqrt(np.outer(pairs, pairs)))


def _block_errors(moments: Moments, lags: IntArray) -> FloatArray:
    """Each block's share of the sampling error of the traces, as blocks by lags (the delta method).
    Their squares sum to the variance."""
    e, observed = moments.residuals, moments.observed
    starts = block_starts(observed)
    floor = np.diag(np.asarray(moments.floor))
    errors = np.empty((len(starts), len(lags)))
    for column, k in enumerate(lags):
        now = e[:-k]
        later = e[k:]
        paired = observed[:-k] & observed[k:]
        products = now * later
        mean = products.sum(axis=0) / paired.sum()
        # The last term is the error of the means by which the counts were divided.
        influence = (products - mean - mean * (now + later)) @ (1 / np.maximum(1 + mean, floor))
        by_period = np.append(influence * paired, np.zeros(k))
        errors[:, column] = np.add.reduceat(by_period, starts) / paired.sum()
    errors -= errors.mean(axis=0)
    return np.asarray(errors * np.sqrt(len(starts) / (len(starts) - 1)))


class _Fit:
    """Weighted least squares of the traces on each curve of a grid of time scales."""

    def __init__(self, moments: Moments, lags: IntArray, traces: FloatArray) -> None:
        self.traces = traces
        pairs = np.array([moments.pairs(k) for k in lags])
        longest = min(len(moments.observed) / 4, _MOST_MEMORY / 4)
        self.log_scales = np.linspace(np.log(_SHORTEST), np.log(longest), _GRID_POINTS)
        self.curves = _curves(moments, lags, pairs, np.exp(self.log_scales))
        self.errors = _block_errors(moments, lags)
        self.white_variances = white_noise_variance(moments) / pairs
        self.df = len(self.errors) - 1
        self.weighted = self.curves
        for _ in range(2):  # each fit sets the weights of the next, starting from equal ones
            at = int(self.explained().argmax())
            height = self.weighted[at] @ traces / self.squares()[at]
            first_lag = max(height, 0) / np.log1p(np.diag(moments.covariance)).sum()
            scale = float(np.exp(self.log_scales[at]))
            self.covariance = _gaussian_covariance(moments, lags, pairs, first_lag, scale)
            self.factor = linalg.cho_factor(self.covariance)
            self.weighted = linalg.cho_solve(self.factor, self.curves.T).T

    def explained(self) -> FloatArray:
        """The weighted sum of squares that each curve explains, negative with a negative height."""
        products = self.weighted @ self.traces
        return np.asarray(products * np.abs(products) / self.squares())

    def squares(self) -> FloatArray:
        """The weighted sum of squares of each curve."""
        return np.asarray(np.einsum("gk,gk->g", self.weighted, self.curves))

    def variances(self, contrasts: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The variance of each row's product with the traces, and that for a Gaussian series. On
        skewed counts the blocks often give too small a variance, so the second sets the least."""
        from_blocks = np.sum((contrasts @ self.errors.T) ** 2, axis=-1)
        gaussian = np.sum(contrasts @ self.covariance * contrasts, axis=-1)
        return np.maximum(from_blocks, gaussian), gaussian

    def standardise(self, contrasts: FloatArray) -> FloatArray:
        """Each row's product with the traces, over its standard error."""
        return np.asarray(contrasts @ self.traces / np.sqrt(self.variances(contrasts)[0]))

    def has_height(self, at: int, critical: float) -> bool:
        """Whether the curve's height is clearly positive. A slow curve has an uncertain height even
        when the dependence is plain, so it is also compared with what white noise would give."""
        curve = self.curves[at]
        against_white = curve @ self.traces / np.sqrt(curve**2 @ self.white_variances)
        own = self.standardise(self.weighted[at])
        return bool(own > 0 and max(own, against_white) >= critical)

    def directions(self) -> FloatArray:
        """For each time scale, the contrast of the traces that tells it from a longer one."""
        slopes = np.gradient(self.weighted, axis=0)
        along = np.einsum("gk,gk->g", slopes, self.curves)
        return np.asarray(slopes - (along / self.squares())[:, None] * self.weighted)

    def profile(self, at: int) -> FloatArray:
        """How much worse each time scale fits than the best, at grid point `at`, as a t statistic
        that is positive for the shorter ones."""
        explained = self.explained()
        variance, gaussian = self.variances(self.directions())
        loss = (explained[at] - np.maximum(explained, 0)) * gaussian / variance
        return np.asarray(np.sign(at - np.arange(len(loss))) * np.sqrt(loss))

    def is_misfit(self, at: int) -> bool:
        """Whether the curve at a grid point needs a constant added, as a slow drift would add one,
        or a spike at some lag, as a season would. Bonferroni's bound allows for all these tests."""
        model = np.array([self.curves[at], np.gradient(self.curves, axis=0)[at]])
        weighted = linalg.cho_solve(self.factor, model.T).T
        size = len(self.traces)
        additions = linalg.cho_solve(self.factor, np.column_stack([np.ones(size), np.eye(size)]))
        explained = np.linalg.lstsq(model @ weighted.T, model @ additions, rcond=None)[0]
        with np.errstate(invalid="ignore"):  # a very short time scale fits lags 1 and 2 exactly
            statistics = self.standardise(additions.T - explained.T @ weighted)
        return bool(
            (np.abs(statistics) > critical_value(_MISFIT_LEVEL / (size + 1), self.df)).any()
        )


def _crossing(log_scales: FloatArray, statistics: FloatArray, at: int, level: float) -> float:
    """The time scale nearest to grid point `at` at which the falling statistics pass `level`."""
    if statistics[at] > level:
        below = at + np.flatnonzero(statistics[at:] <= level)
        if not len(below):
            return np.inf
        left = below[0] - 1
    else:
        above = np.flatnonzero(statistics[:at] > level)
        if not len(above):
            return 0.0
        left = above[-1]
    share = (statistics[left] - level) / (statistics[left] - statistics[left + 1])
    return float(np.exp(log_scales[left] + share * (log_scales[1] - log_scales[0])))


def fit_time_scale(
    moments: Moments, signed: FloatArray, alpha: float
) -> tuple[TimeScale, list[str]]:
    """The time scale of the signed correlogram, and what deserves a warning."""
    if not moments.centred:
        raise InputError("The time scale needs the default estimator, not estimator='paper'.")
    lags = 1 + np.flatnonzero(np.isfinite(signed[:MOST_LAGS]))
    if len(lags) < 3:
        raise InputError(f"The time scale needs at least 3 lags, not {len(lags)}. Raise max_lag.")
    fit = _Fit(moments, lags, signed[lags - 1] * moments.trace)
    at = int(fit.explained().argmax())
    critical = critical_value(alpha, fit.df)
    if not fit.has_height(at, critical):
        note = "The series shows no clear positive autocorrelation, so it has no time scale."
        return TimeScale(np.nan, 0.0, np.inf), [note]
    profile = fit.profile(at)
    found = TimeScale(
        estimate=_crossing(fit.log_scales, fit.standardise(fit.directions()), at, 0),
        lower=_crossing(fit.log_scales, profile, at, critical),
        upper=_crossing(fit.log_scales, profile, at, -critical),
    )
    notes = []
    if found.upper == np.inf:
        notes.append(
            f"The autocorrelation decays too little within {lags[-1]} lags to set an upper limit "
            "on the time scale. Use a longer period or a larger max_lag, or adjust for a trend."
        )
    if fit.is_misfit(at):
        notes.append(
            "The autocorrelation does not decay as one exponential curve, so the time scale is a "
            'compromise and its interval is too narrow. Look at plot(kind="signed"), and adjust '
            "for a slow drift with trend= or for a cycle with season=."
        )
    return found, notes
