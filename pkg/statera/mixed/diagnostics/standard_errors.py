"""Whether the model's standard errors are plainly smaller than cluster-robust ones.

If the model's covariance is right, the two agree up to chance (White, 1982). They part when the
spread is uneven, a slope varies, or counts are overdispersed. This check runs whenever a test is
first read, so it uses a cheap form of CR2: each coefficient alone, with a cluster's share of its
variance standing for the cluster's leverage.
"""

import numpy as np
from scipy import special

from statera._core.blas import one_blas_thread
from statera._core.errors import listing
from statera._core.types import FloatArray
from statera.mixed.engine.tall import level_totals
from statera.mixed.fitted import Fitted
from statera.mixed.formula.design import Grouping
from statera.mixed.inference.robust import Robust

ALPHA = 0.01  # of each check on the tests, for all the coefficients of a fit together
MATERIAL_RATIO = 1.25  # of true to stated standard error, at which a 5% test rejects 12%
_LARGEST_SHARE = 0.75  # Fay and Graubard's (2001) bound, which keeps the correction finite


def _outermost(fitted: Fitted) -> Grouping | None:
    """The grouping whose levels are independent clusters, if there is one."""
    groupings = fitted.model.matrices.groupings
    if not groupings or not fitted.model.has_only_groups:
        return None
    outer = min(groupings, key=lambda g: len(g.levels))
    return outer if all(g is outer or g.constant_within(outer.codes) for g in groupings) else None


@one_blas_thread()
def too_small_errors(fitted: Fitted, score: FloatArray, weight: FloatArray) -> list[str]:
    """A warning that names the worst coefficient. `score` and `weight` are those of the rows."""
    g = _outermost(fitted)
    matrices = fitted.model.matrices
    cov = fitted.estimate.cov_beta
    slopes = np.flatnonzero([name != "(Intercept)" for name in matrices.columns])
    if g is None or not len(slopes):
        return []
    count = len(g.levels)
    to_errors = (cov / np.sqrt(cov.diagonal()))[:, slopes]
    scores = level_totals(g.codes, count, score, matrices.x)
    squares = ((scores - scores.mean(axis=0)) @ to_errors) ** 2
    # Most fits stop here. The correction below rarely multiplies a ratio by more than this factor,
    # and an effect within groups has fewer degrees of freedom than there are groups.
    roughly = MATERIAL_RATIO * squares.sum(axis=0)
    suspects = np.flatnonzero(roughly > MATERIAL_RATIO**2)
    between = g.constant_within(matrices.x[:, slopes[suspects]]) if len(suspects) else suspects > 0
    possible = between | (special.chdtrc(count, count * roughly[suspects]) < ALPHA / len(slopes))
    suspects, between = suspects[possible], between[possible]
    if not len(suspects):
        return []

    x = matrices.x @ to_errors[:, suspects]
    by_row = x * fitted.marginal(weight).times_precision(x)
    variances = level_totals(g.codes, count, np.ones(len(x)), by_row)
    shares = variances / variances.sum(axis=0)
    ratios = (squares[:, suspects] / (1 - shares.clip(max=_LARGEST_SHARE))).sum(axis=0)
    ratios /= variances.sum(axis=0)
    # The ratio is a weighted sum of chi-squares. For an effect between groups, the model's
    # variance is estimated from the same squares, and their common part cancels.
    df = 1 / ((shares**2).sum(axis=0) - between / count).clip(1e-6)
    beyond_chance = special.chdtrc(df, df * ratios) < ALPHA / len(slopes)
    ratios = np.sqrt(ratios * beyond_chance)
    if ratios.max() <= MATERIAL_RATIO:
        return []
    name = matrices.columns[slopes[suspects[ratios.argmax()]]]
    remedy = f"cluster={g.name!r}" if g.name in fitted.raw else f"a column for {g.name} as cluster="
    return [
        f"The cluster-robust standard error of {name} is about {ratios.max():.1f} times the "
        f"model's, so the spread is not what the model says, and p-values are too small. "
        f"Pass {remedy}."
    ]


def robust_notes(robust: Robust, names: list[str]) -> tuple[list[str], list[str]]:
    """For a fit with cluster=: warnings, and notes for its summary."""
    model = robust.plain.diagonal()
    warnings = []
    notes = []
    # A cluster that alone determines a coefficient has no residual left to show its spread.
    lone = robust.expected(np.eye(len(names))).diagonal() < 0.99 * model
    if lone.any():
        warnings.append(
            f"The coefficient(s) {listing(np.array(names, dtype=object)[lone])} rest on a single "
            f"cluster of {robust.cluster}, so their robust standard errors are too small."
        )
    ratios = np.where(lone, 1, np.sqrt(robust.covariance.diagonal() / model))
    if np.abs(np.log(ratios)).max() > np.log(MATERIAL_RATIO):
        worst = np.abs(np.log(ratios)).argmax()
        notes.append(
            f"The robust standard error of {names[worst]} is {ratios[worst]:.2g} times the model's."
        )
    if robust.shared:
        notes.append(
            f"The effects of {listing(robust.shared)} span several clusters, so their share of the "
            "standard errors is the model's."
        )
    return warnings, notes
