"""Tail regression and its comparators: from a formula and data to a fit."""

import time
from typing import Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice
from statera._core.blas import one_blas_thread
from statera._core.errors import InputError
from statera._inputs.numbers import as_numbers
from statera.mixed.model import check_nagq, fit_model
from statera.tail import comparators
from statera.tail.comparator_results import GroupwiseResult
from statera.tail.inputs import select
from statera.tail.results import COV_TYPES, TailResult


def tail_regression(
    formula: str,
    data: Any,
    *,
    threshold: Any = None,
    quantile: float | None = None,
    top: int | None = None,
    tail: str = "upper",
    nAGQ: int | None = None,
    candidates: tuple[int, int] | None = None,
    cov_type: str = "observed",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> TailResult:
    """Regress the logarithm of the tail index on covariates, with random effects by group.

    Parameters
    ----------
    formula : str
        An lme4 formula, such as "loss ~ factor(year) + (1 | coin)". Each level of the first
        random term's grouping factor has its own threshold.
    data : DataFrame or dict of columns
        Rows with a missing value in a used column are dropped, and counted in the summary.
    threshold : "auto", number, or dict or Series by group
        Give at most one of `threshold`, `quantile` and `top`. The default, "auto", chooses each
        group's threshold by the discrepancy measure. Exceedance is strict.
    quantile : float
        Each group's linearly interpolated sample quantile.
    top : int
        Keep each group's `top` most extreme values; ties with the threshold leave fewer.
    tail : {"upper", "lower"}
        Thresholds and quantiles stay on the response's scale: for the lower tail they are
        negative, and `quantile=0.1` keeps the lowest tenth.
    nAGQ : int, optional
        Quadrature nodes per random effect; 1 is Laplace's approximation. By default nodes are
        added until the estimates settle. With several grouping factors or more than three
        effects per group, the default is Laplace.
    candidates : (int, int), optional
        For "auto": try each group's values from the first to the second of these ranks. The
        default runs from 10 to half the group's size, at most 200.
    cov_type : {"observed", "theorem"}
        Standard errors from the observed information, or from Theorem 1 and eq. 13.
    n_jobs, progress
        For the choice of thresholds.

    Returns
    -------
    TailResult
    """
    started = time.perf_counter()
    points = None if nAGQ is None else check_nagq(nAGQ)
    check_choice(cov_type, "cov_type", COV_TYPES)
    chosen = select(formula, data, tail, (threshold, quantile, top, candidates), n_jobs, progress)
    if np.count_nonzero(chosen.sample.counts(chosen.rows)) < 2:
        raise InputError(
            f"Only one group of {chosen.sample.levels.name} has exceedances; a variance between "
            "groups needs two or more. For one group, use st.tail.direct_estimates or st.tail.hill."
        )
    model, estimate, notes = fit_model(chosen.sample.model(chosen.rows, chosen.thresholds), points)
    result = TailResult(model, estimate, notes, chosen, cov_type)
    if cov_type == "theorem":
        result.cov_params()  # refuses now a design that the theorem does not cover
    result.seconds = time.perf_counter() - started
    return result


def _groupwise(
    method: str,
    formula: str,
    data: Any,
    tail: str,
    rule: Any,
    n_jobs: int | None,
    progress: bool | None,
) -> GroupwiseResult:
    started = time.perf_counter()
    chosen = select(formula, data, tail, rule, n_jobs, progress)
    model = chosen.sample.model(chosen.rows, chosen.thresholds)
    with one_blas_thread():
        if method == "direct":
            fit = comparators.direct(model.matrices, model.response.y, n_jobs)
        else:
            fit = comparators.fixed(model.matrices, model.response.y)
    result = GroupwiseResult(method, chosen, model, fit)
    result.seconds = time.perf_counter() - started
    return result


def direct_estimates(
    formula: str,
    data: Any,
    *,
    threshold: Any = None,
    quantile: float | None = None,
    top: int | None = None,
    tail: str = "upper",
    candidates: tuple[int, int] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> GroupwiseResult:
    """Fit each group alone: Wang and Tsai's estimator, which without covariates is Hill's.

    The formula and the other arguments are those of `tail_regression`.
    """
    rule = threshold, quantile, top, candidates
    return _groupwise("direct", formula, data, tail, rule, n_jobs, progress)


def fixed_effects(
    formula: str,
    data: Any,
    *,
    threshold: Any = None,
    quantile: float | None = None,
    top: int | None = None,
    tail: str = "upper",
    candidates: tuple[int, int] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> GroupwiseResult:
    """Give each group free coefficients for the effects before the bar; the rest are common.

    The formula and the other arguments are those of `tail_regression`.
    """
    rule = threshold, quantile, top, candidates
    return _groupwise("fixed", formula, data, tail, rule, n_jobs, progress)


def hill(values: Any, *, alpha: float = 0.05, **options: Any) -> pd.Series:
    """Hill's estimate of one sample's tail index, with its interval, threshold and exceedances.

    `options` are `threshold`, `quantile`, `top`, `tail` and `candidates`, as in `tail_regression`.
    """
    y = as_numbers(values, "values", allow_missing=False)
    if y.ndim != 1:
        raise InputError(f"values must be one column, not of shape {y.shape}.")
    fit = direct_estimates("y ~ (1 | sample)", {"y": y, "sample": np.ones(len(y))}, **options)
    return fit.tail_index(alpha=alpha).join(fit.groups).iloc[0].rename(None)
