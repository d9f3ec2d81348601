"""Tests between nested tail regressions, which allow for clusters where the fits have them."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse, special

from statera._core.errors import InputError
from statera.mixed.base import MixedResult
from statera.mixed.inference import lrtest
from statera.mixed.inference.lrtest import LRTest
from statera.mixed.rank import independent_columns
from statera.tail.distributions import BURR
from statera.tail.effects import by_level
from statera.tail.fitted import FittedTail
from statera.tail.inference import clusters

_RUNS_PER_SPELL = 10  # runs within a tenth of the record of each other may share a spell


def _added_effects(small: FittedTail, large: FittedTail) -> dict[int, sparse.csr_array]:
    """By predictor, the columns of the random effects that only the larger fit has."""
    added = {}
    for k, (name, part) in enumerate(large.parts.items()):
        known = {g.name: g.columns for g in small.parts[name].matrices.groupings}
        blocks = []
        for g in part.matrices.groupings:
            if (new := ~np.isin(g.columns, known.get(g.name, []))).any():
                blocks.append(by_level(g, g.z[:, new] @ independent_columns(g.z[:, new])[1]))
        if blocks:
            added[k] = sparse.hstack(blocks, format="csr")
    return added


def _score_test(
    null: FittedTail, added: dict[int, sparse.csr_array], noise: float
) -> tuple[float, str]:
    """A score test of the `added` random effects, which allows for dependence within runs.

    If groups differ, their scores in one run agree with those in distant ones. The statistic sums
    those products. Its null distribution is that under random signs, matched to a chi-square by
    three moments. `noise` is shared by all of a group's runs, and so is no sign of a difference.
    """
    sandwich = null.sandwich
    for columns in added.values():
        if (abs(sandwich.summing[clusters.MIDDLE] @ columns) > 0).sum(axis=0).max() < 2:
            raise InputError(
                "Each group lies within one cluster, so a difference between groups cannot be "
                "told from a shock to a cluster."
            )
    scores = sandwich.efficient_scores(added)
    products = scores @ scores.T
    runs = np.arange(len(scores) - 1)
    widening = 1 + noise / products.trace()
    near = np.abs(runs - runs[:, None]) <= len(runs) // _RUNS_PER_SPELL
    products[:-1, :-1][near] = 0
    products[-1, -1] = 0
    spread = np.sqrt(2 * (products**2).sum())
    statistic = (products.sum() - noise * (1 - near.mean())) / (widening * spread)
    products /= spread
    skewness = max(8 * np.trace(products @ products @ products), 1e-3)
    df = 8 / skewness**2
    pvalue = special.chdtrc(df, max(df + np.sqrt(2 * df) * statistic, 0))
    return float(pvalue), f"score test over {len(scores) - 1} runs of clusters"


def _wald_test(large: FittedTail, added: np.ndarray) -> tuple[float, str]:
    beta = np.concatenate([part.estimate.beta for part in large.parts.values()])[added]
    covariance = large.cluster_covariance()[np.ix_(added, added)]
    size = len(beta)
    df = clusters.degrees_of_freedom(large.sample.cluster)
    statistic = beta @ np.linalg.solve(covariance, beta) / size
    return float(special.fdtrc(size, df, statistic)), f"Wald test by cluster, F({size}, {df:g})"


def _by_cluster(small: FittedTail, large: FittedTail, noise: float) -> tuple[float, str]:
    pairs = [(small.parts[name].matrices, part.matrices) for name, part in large.parts.items()]
    fixed = np.concatenate([~np.isin(b.columns, a.columns) for a, b in pairs])
    random = _added_effects(small, large)
    alike = np.array_equal(small.model.response.y, large.model.response.y) and all(
        set(a.columns) <= set(b.columns) and np.array_equal(a.offset, b.offset) for a, b in pairs
    )
    if any(len(a.terms) != len(b.terms) for a, b in pairs):
        raise InputError("With cluster=, there is no test of an added field or smooth.")
    if not alike or fixed.any() == bool(random):
        raise InputError(
            "With cluster=, the larger fit must add either fixed terms or random ones to the "
            "smaller, on the same rows in the same order. Test them one step at a time."
        )
    return _score_test(small, random, noise) if random else _wald_test(large, fixed)


def lr_test(fit: MixedResult, other: MixedResult | None = None) -> LRTest:
    """Test that the groups have one tail index, or test two nested fits against each other.

    A variance of zero lies on the boundary, so the p-value comes from a mixture of chi-squares.
    The statistic is always the likelihood ratio, but the p-value also allows for chance in an
    automatic threshold and, by a score or Wald test, for `cluster=`; `reference` says how.

    Parameters
    ----------
    fit, other : TailResult
        On the same exceedances.
    """
    records = [each.record() for each in (fit, other) if isinstance(each, MixedResult)]
    tails = [record for record in records if isinstance(record, FittedTail)]
    if len(tails) < 1 + (other is not None):
        return lrtest.lr_test(fit, other)
    if other is None:
        if not fit.cov_re:
            raise InputError("The formula has no random term, so there are no groups to compare.")
        small = tails[0].without_groups
        large = tails[0]
        components = fit.variance_components()
        variances = int((components["with"] == "").sum())
        test = lrtest.boundary_test(fit.llf - small.estimate.llf, len(components), variances)
        if large.distribution is BURR and large.sample.cluster is None:
            refit = large.discounted
            gain = refit.estimate.llf - small.estimate.llf * refit.model.response.weights[0]
            pvalue = lrtest.boundary_test(gain, len(components), variances).pvalue
            reference = f"{test.reference}, allowing for chance in the thresholds"
            return test._replace(pvalue=pvalue, reference=reference)
    else:
        test = lrtest.lr_test(fit, other)
        small, large = sorted(tails, key=lambda record: record.estimate.n_parameters)
    if small.selection.cluster != large.selection.cluster:
        raise InputError("The fits have different cluster= arguments; give both the same.")
    if large.sample.cluster is None:
        return test
    pvalue, reference = _by_cluster(small, large, small.threshold_noise() if other is None else 0)
    return test._replace(pvalue=pvalue, reference=reference)


def anova(*fits: MixedResult) -> pd.DataFrame:
    """R's anova table for nested fits, each tested against the next smaller, as in `lr_test`.

    Parameters
    ----------
    *fits : TailResult
        Two or more.
    """
    table = lrtest.anova(*fits)
    ordered = sorted(fits, key=lambda each: each.n_parameters)
    tests = [lr_test(a, b) for a, b in zip(ordered[:-1], ordered[1:], strict=True)]
    return table.assign(
        pvalue=[np.nan, *(test.pvalue for test in tests)],
        reference=[np.nan, *(test.reference for test in tests)],
    )
