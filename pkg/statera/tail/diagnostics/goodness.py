"""How well a fitted tail matches its exceedances.

Both checks use the exceedances' fitted cumulative hazards, which are standard exponential if the
model is right, whatever its covariates and groups.
"""

import numpy as np
from scipy import special

from statera._core.types import FloatArray
from statera.tail.fitted import FittedTail

# Gauss-Laguerre nodes, for means under the standard exponential distribution.
_NODES, _WEIGHTS = special.roots_laguerre(40)
# Of log(1 + H), H^1.5 and H^2, this power followed the bias of far quantiles most closely, in
# simulated Weibull, lognormal and normal series.
_POWER = 1.5

# The largest values are judged at these ranks. A warning needs a count that is off by this factor,
# at this p-value, so that it appears on about 1 in 200 data sets where the model is right.
_RANKS = np.array([1, 3, 10, 30])
_MATERIAL_RATIO = 2.0
_SMALL_PVALUE = 0.002
_FOR_CLUMPS = 100  # of the largest values show how many share a cluster


def misfit_score(fitted: FittedTail) -> float:
    """A score test of the generalised Pareto distribution, as a standard normal z value.

    The alternative adds a * H^1.5 to the log hazard, where H is the cumulative hazard. So the
    local shape drifts as one goes out, as it does above too low a threshold (compare Northrop and
    Coleman 2014). A change f(H) of the log hazard has the score f(H) - F(H), where F is the
    integral of f, and the variance E f(H)^2. What the scale and the shape can do is projected out.
    """
    hazards, seen = fitted.residuals()
    # At -0.5 the information on the shape becomes infinite. Exactly 0 would divide by zero.
    shape = max(float(fitted.parts["mean"].at().mean()), -0.4) or 1e-6

    def changes(h: FloatArray) -> FloatArray:
        """Of the log hazard: two that the scale and the shape span, then the alternative's."""
        return np.array([np.ones_like(h), -np.expm1(-shape * h) / shape, h**_POWER])

    def integrals(h: FloatArray) -> FloatArray:
        return np.array(
            [h, (h + np.expm1(-shape * h) / shape) / shape, h ** (_POWER + 1) / (_POWER + 1)]
        )

    information = (changes(_NODES) * _WEIGHTS) @ changes(_NODES).T
    contrast = np.append(-np.linalg.solve(information[:2, :2], information[:2, 2]), 1)
    scores = contrast @ (seen * changes(hazards) - integrals(hazards))
    variance = seen.sum() * (contrast @ information @ contrast)
    return float(scores.sum() / np.sqrt(variance))


def _worst_rank(hazards: FloatArray, clump: float = 1.0) -> tuple[int, float] | None:
    """A rank k, and how many values the fit expects beyond the k-th largest, if that is far from k.

    That number is n times a Beta(k, n + 1 - k) variable. Where values come `clump` at a time, all
    counts are worth that much less.
    """
    n = len(hazards)
    ranks = _RANKS[n // 4 >= _RANKS]
    shares = np.exp(-np.sort(hazards)[n - ranks])
    below = special.betainc(ranks / clump, (n + 1 - ranks) / clump, shares)
    ratios = n * shares / ranks
    # One record far above the fit is evidence. A low record alone is what dependence gives.
    too_heavy = (1 - below < _SMALL_PVALUE / 2) & (ratios > _MATERIAL_RATIO) & (ranks > 1)
    too_light = (below < _SMALL_PVALUE / 2) & (ratios < 1 / _MATERIAL_RATIO)
    if len(missed := np.flatnonzero(too_heavy | too_light)) == 0:
        return None
    return int(ranks[missed[0]]), float(n * shares[missed[0]])


def _clump_size(fitted: FittedTail, hazards: FloatArray) -> float:
    """How many of the largest values come together, in a cluster and in a run of rows."""
    size = 1 / fitted.extremal_index
    if fitted.sample.cluster is not None:
        largest = fitted.selection.rows[np.argsort(hazards)[-_FOR_CLUMPS:]]
        counts = np.bincount(fitted.sample.cluster[largest])
        size *= counts @ counts / counts.sum()
    return float(size)


def missed_extremes(fitted: FittedTail) -> str:
    """A warning's text, or "". Censoring hides the largest values, so they cannot be judged."""
    hazards, seen = fitted.residuals()
    if not (seen.all() and fitted.estimate.converged and _worst_rank(hazards)):
        return ""
    if (found := _worst_rank(hazards, _clump_size(fitted, hazards))) is None:
        return ""
    rank, expected = found
    error = "extreme" if expected > rank else "mild"
    other = 'Use model="gpd", or raise' if fitted.sample.logarithmic else "Raise"
    return (
        f"The fitted tail misses the most extreme values: it expects {expected:.3g} where the data "
        f"have {rank}, so its far quantiles are likely too {error}. "
        f'{other} the threshold with quantile=, and look at plot(kind="exponential").'
    )
