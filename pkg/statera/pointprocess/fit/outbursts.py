"""A copy of the series in which outbursts are capped, for a joint test that they cannot blind.

A few huge counts, such as those after a large earthquake, make up most of the variance. They then
hide the dependence among all other periods. Capping the standardised residuals and fitting the mean
again is Huber's M-estimation by pseudo-observations (Huber 1981, Robust Statistics, chapter 7).
Ranks would do as well without a trend or covariates. With them, the ranks of tied counts follow the
fitted mean, and so look autocorrelated.
"""

import numpy as np

from statera._core.types import FloatArray
from statera.pointprocess.fit.moments import Moments, moments_of
from statera.pointprocess.fit.plan import Plan

# Huber's usual constant, 1.345, is the 91% quantile of the normal distribution.
_CAP_QUANTILE = 0.9
# An outburst lies beyond that quantile by three times its distance from the median, like a far
# outlier in Tukey's box plot. For normal data this is 5.1 standard deviations.
_FAR = 3.0
# Outbursts that hold under a fifth of the variance shrink the correlations by less than a fifth,
# which is not worth a second test.
_LEAST_SHARE = 0.2
# An outburst pulls a trend towards it, and each fit to the capped counts undoes most of that pull.
_REFITS = 4


def _cap(counts: FloatArray, moments: Moments, widening: float = 0.0) -> FloatArray:
    """Caps each bin's standardised residuals at their quantile among the periods with events, plus
    `widening` times its distance from their median."""
    assert moments.expected is not None
    mean = moments.expected[moments.observed]
    sd = mean * moments.relative_sd()[moments.observed]
    standardised = np.divide(counts - mean, sd, out=np.zeros_like(mean), where=mean > 0)
    # Sorting puts the periods without events last. np.nanquantile would loop over the bins.
    ordered = np.sort(np.where(counts > 0, standardised, np.inf), axis=0)
    position = np.outer([0.5, _CAP_QUANTILE], (counts > 0).sum(axis=0) - 1)
    below = np.take_along_axis(ordered, np.floor(position).astype(np.int64), axis=0)
    above = np.take_along_axis(ordered, np.ceil(position).astype(np.int64), axis=0)
    median, high = below + position % 1 * (above - below)
    limit = np.maximum(high + widening * (high - median), 0)
    return np.asarray(np.minimum(counts, mean + limit * sd))


def without_outbursts(counts: FloatArray, plan: Plan, moments: Moments) -> Moments | None:
    """The moments of the capped counts; None without outbursts, or if nothing else varies.

    Without adjustments, neither the cap nor this decision depends on the order of the periods, so a
    permutation test stays exact.
    """
    assert moments.expected is not None
    mean = moments.expected[moments.observed]
    before, after = (
        np.divide(each, mean, out=np.ones_like(mean), where=mean > 0).var(axis=0).sum()
        for each in (counts, _cap(counts, moments, _FAR))
    )
    if after > (1 - _LEAST_SHARE) * before:
        return None
    found = moments
    for _ in range(_REFITS if plan.adjustments else 1):
        found = moments_of(_cap(counts, found), plan)
    return found if found.varies else None
