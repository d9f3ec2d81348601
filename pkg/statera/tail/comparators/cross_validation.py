"""Repeated 2-fold cross-validation of the mixed model and its comparators (section 4.4)."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from statera._core.errors import InputError, warn
from statera._core.parallel import parallel_map
from statera._core.seeds import Seed, spawn_seeds
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray, IntArray
from statera._kernels.mixed_groups import order_by_group
from statera._r.exportable import Exportable
from statera.mixed.engine.fit import estimate
from statera.mixed.engine.problem import Problem
from statera.mixed.formula.columns import Numbers
from statera.mixed.formula.design import Matrices
from statera.mixed.prediction.conditional import linear_predictor
from statera.mixed.response import Response
from statera.tail.comparators import estimators as comparators
from statera.tail.sample import Sample
from statera.tail.thresholds.rules import Rule, apply_rule

if TYPE_CHECKING:
    from matplotlib.axes import Axes

METHODS = ("mixed", "fixed", "direct")


def discrepancy(ratio: FloatArray, codes: IntArray, n_groups: int) -> FloatArray:
    """Each group's mean of (U - rank(U) / n)^2, for U = exp(-ratio); NaN if it has no rows."""
    uniform = np.exp(-ratio)
    counts = np.bincount(codes, minlength=n_groups)
    ranks = pd.Series(uniform).groupby(codes).rank().to_numpy()
    squares = np.bincount(codes, (uniform - ranks / counts[codes]) ** 2, n_groups)
    return squares / np.where(counts > 0, counts, np.nan)


def _predictors(matrices: Matrices, whole: Response, n_train: int, points: int) -> list[FloatArray]:
    """Each method's log index for the rows after the first `n_train`, which it is fitted to."""
    first = np.arange(n_train)
    rest = np.arange(n_train, len(matrices.x))
    train = matrices.take(first)
    test = matrices.take(rest)
    response = whole.take(first)
    fit = estimate(Problem(response, train), points)
    if not fit.converged:
        raise InputError("The mixed model did not converge.")
    predictors = [linear_predictor(fit, test.keep_columns(fit.kept))]
    x = comparators.all_columns(test, test.groupings[0])[0]
    for comparator in (comparators.fixed, comparators.direct):
        beta = comparator(train, response.y).beta[test.groupings[0].codes]
        predictors.append(np.einsum("ik,ik->i", x, beta) + test.offset)
    return predictors


def score_fold(sample: Sample, rule: Rule, points: int, training: IntArray) -> FloatArray:
    """Groups by methods: the discrepancy of the other rows under a fit to the training rows."""
    scores = np.full((len(sample.group.levels), len(METHODS)), np.nan)
    try:
        half = sample.take(training)
        thresholds = apply_rule(half, rule)
        train = training[half.exceeding(thresholds)]
        thresholds[sample.counts(train) == 0] = np.nan
        test = np.setdiff1d(sample.exceeding(thresholds), train, assume_unique=True)
        if np.count_nonzero(sample.counts(train)) < 2 or len(test) == 0:
            return scores
        model = sample.model(np.append(train, test), thresholds)
        predictors = _predictors(model.matrices, model.response, len(train), points)
    except InputError:  # this half cannot carry the design; the caller counts it
        return scores
    for k, eta in enumerate(predictors):
        ratio = model.response.y[len(train) :] * np.exp(np.minimum(-eta, 600))
        scores[:, k] = discrepancy(ratio, sample.group.codes[test], len(scores))
    return scores


def _repeat(shared: tuple[Sample, Rule, int], seed: np.random.SeedSequence) -> FloatArray:
    sample, rule, points = shared
    shuffled = np.random.default_rng(seed).permutation(len(sample.y))
    rows = shuffled[order_by_group(sample.group.codes[shuffled], len(sample.group.levels))[0]]
    return np.array([score_fold(sample, rule, points, np.sort(rows[k::2])) for k in (0, 1)])


@stored("tail.cross_validation", was="tail.cross_validation.CrossValidation")
class CrossValidation(Exportable):
    """Out-of-sample fit of the three methods; smaller is better.

    Attributes
    ----------
    discrepancy : DataFrame
        Mean over folds, by group, in columns mixed, fixed and direct.
    repeats : int
    """

    def __init__(self, table: pd.DataFrame, repeats: int) -> None:
        self.discrepancy = table
        self.repeats = repeats

    def summary(self) -> Summary:
        """Each method's mean discrepancy, and the share of groups where mixed beats it."""
        scored = self.discrepancy.dropna()
        beaten = scored.drop(columns="mixed").gt(scored["mixed"], axis=0).mean()
        table = pd.DataFrame({"mean discrepancy": scored.mean(), "mixed is better in": beaten})
        facts = {
            "Repeats": self.repeats,
            "Groups scored": f"{len(scored):,} of {len(self.discrepancy):,}",
        }
        return Summary("2-fold cross-validation", facts, {"Methods": table.loc[list(METHODS)]})

    def plot(self, ax: Axes | None = None) -> Axes:
        """The paper's Figure 2: each group's discrepancy, comparators against the mixed model.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        """
        from statera.tail.plots import cross_validation_plot

        return cross_validation_plot(self.discrepancy, ax)


def cross_validate(
    sample: Sample,
    rule: Rule,
    points: int,
    repeats: int,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> CrossValidation:
    """Split each group in half at random, fit on one half and score the other, both ways."""
    # Sorting by content makes the splits independent of the order of the data's rows.
    keys = [
        v.values if isinstance(v, Numbers) else v.codes for v in sample.columns.variables.values()
    ]
    sample = sample.take(np.lexsort([*keys, sample.y]))
    if rule.kind == "top":
        rule = replace(rule, value=max(rule.value // 2, 1))
    shared = (sample, rule, points)
    seeds = spawn_seeds(seed, repeats)
    pairs = parallel_map(
        _repeat, shared, seeds, n_jobs=n_jobs, progress=progress, label="Cross-validation"
    )
    folds = np.concatenate(pairs)
    if (failed := int(np.isnan(folds).all(axis=(1, 2)).sum())) == len(folds):
        raise InputError("Half of the data is too little to fit this model; lower the thresholds.")
    if failed:
        warn(f"{failed} of {len(folds)} folds could not be fitted and were left out.")
    scored = np.isfinite(folds).sum(axis=0)
    means = np.nansum(folds, axis=0) / np.where(scored > 0, scored, np.nan)
    return CrossValidation(pd.DataFrame(means, sample.levels, list(METHODS)), repeats)
