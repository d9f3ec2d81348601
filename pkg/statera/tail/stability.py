"""Refits over a range of thresholds."""

import numpy as np
import pandas as pd

from statera._core.errors import ConvergenceWarning, InputError, listing, warn
from statera._core.parallel import parallel_map
from statera.mixed.engine.fit import estimate
from statera.mixed.engine.problem import Problem
from statera.tail.inputs import index_table
from statera.tail.sample import Sample
from statera.tail.thresholds import Rule, apply_rule


def _refit(shared: tuple[Sample, int], quantile: float) -> tuple[float, float, float, int]:
    sample, points = shared
    thresholds = apply_rule(sample, Rule("quantile", quantile if sample.sign > 0 else 1 - quantile))
    rows = sample.exceeding(thresholds)
    failed = np.nan, np.nan, np.nan, len(rows)
    if np.count_nonzero(sample.counts(rows)) < 2:
        return failed
    try:
        model = sample.model(rows, thresholds)
        fit = estimate(Problem(model.response, model.matrices), points)
    except InputError:  # too few exceedances for the design; the caller warns
        return failed
    mean = model.matrices.x.mean(axis=0)[fit.kept]
    spread = np.sqrt(((model.matrices.groupings[0].z @ fit.loadings[0]) ** 2).sum(axis=1).mean())
    eta = mean @ fit.beta + model.matrices.offset.mean()
    return (eta, mean @ fit.cov_beta @ mean, spread, len(rows)) if fit.converged else failed


def stability(
    sample: Sample,
    points: int,
    quantiles: list[float],
    alpha: float,
    n_jobs: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    """The typical group's index at the exceedances' mean covariates, by threshold quantile."""
    fits = parallel_map(
        _refit, (sample, points), quantiles, n_jobs=n_jobs, progress=progress, label="Refits"
    )
    eta, variance, spread, counts = map(np.array, zip(*fits, strict=True))
    table = index_table(eta, variance, pd.Index(quantiles, name="quantile"), alpha)
    if np.isnan(eta).any():
        warn(f"No fit at quantile(s) {listing(table.index[np.isnan(eta)])}.", ConvergenceWarning)
    return table.assign(group_sd=spread, exceedances=counts)
