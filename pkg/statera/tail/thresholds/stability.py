"""Refits over a range of thresholds."""

from dataclasses import replace

import numpy as np
import pandas as pd

from statera._core.errors import ConvergenceWarning, InputError, listing, warn
from statera._core.parallel import parallel_map
from statera._core.types import FloatArray
from statera.mixed.engine.fit import estimate
from statera.tail.fitted import FittedTail
from statera.tail.inference import clusters
from statera.tail.inference.predictors import index_table
from statera.tail.inputs import Selection
from statera.tail.thresholds.rules import Rule, apply_rule


def default_quantiles(selection: Selection) -> FloatArray:
    """Twelve thresholds, which keep from three times the fit's share of rows to a sixth of it."""
    sample = selection.sample
    share = len(selection.rows) / len(sample.y)
    # A threshold near zero has a wild logarithm, which hurts the curvature's estimate most.
    most = (0.6 if selection.curved else 0.95) * sample.usable_share()
    shares = np.geomspace(min(3 * share, most), share / 6, 12)
    return 1 - shares if sample.sign > 0 else shares


def refit_at(selection: Selection, points: int, quantile: float) -> tuple[FittedTail | None, int]:
    """The fit with the same distribution and trend, or None; and the number of exceedances."""
    sample = selection.sample
    rule = Rule("quantile", quantile if sample.sign > 0 else 1 - quantile)
    thresholds = apply_rule(sample, rule)
    rows = sample.exceeding(thresholds)
    if np.count_nonzero(sample.counts(rows)) < (2 if sample.grouping else 1):
        return None, len(rows)
    try:
        model = sample.model(rows, thresholds, selection.distribution)
        fit = estimate(model.problem(), points)
    except InputError:  # too few exceedances for the design; the caller warns
        return None, len(rows)
    kept = {k: each.keep_columns(fit.parts[k].kept) for k, each in model.all_matrices.items()}
    model = model.with_matrices(kept)
    chosen = replace(selection, rule=rule, thresholds=thresholds, rows=rows)
    return FittedTail(model, fit, chosen) if fit.converged else None, len(rows)


def _row(shared: tuple[Selection, int], quantile: float) -> tuple[float, float, float, int]:
    fitted, count = refit_at(*shared, quantile)
    if fitted is None:
        return np.nan, np.nan, np.nan, count
    matrices = fitted.model.matrices
    fit = fitted.estimate
    mean = matrices.x.mean(axis=0)
    covariance = fit.cov_beta
    if fitted.sample.cluster is not None:
        covariance = fitted.cluster_covariance()[: len(mean), : len(mean)]
    effects = [g.z @ loading for g, loading in zip(matrices.groupings, fit.loadings, strict=True)]
    spread = np.sqrt((effects[0] ** 2).sum(axis=1).mean()) if effects else 0.0
    return mean @ fit.beta + matrices.offset.mean(), mean @ covariance @ mean, spread, count


def stability(
    selection: Selection,
    points: int,
    quantiles: list[float],
    alpha: float,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    """The typical group's index at the exceedances' mean covariates, by threshold quantile."""
    fits = parallel_map(
        _row, (selection, points), quantiles, n_jobs=n_jobs, progress=progress, label="Refits"
    )
    eta, variance, spread, counts = map(np.array, zip(*fits, strict=True))
    index = pd.Index(quantiles, name="quantile")
    df = clusters.degrees_of_freedom(selection.sample.cluster)
    table = index_table(eta, variance, index, alpha, selection.distribution, df)
    if np.isnan(eta).any():
        warn(f"No fit at quantile(s) {listing(table.index[np.isnan(eta)])}.", ConvergenceWarning)
    return table.assign(group_sd=spread, exceedances=counts)
