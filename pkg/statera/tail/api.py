"""Tail regression and its comparators: from a formula and data to a fit."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from time import perf_counter
from typing import Any, Literal

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice
from statera._core.blas import one_blas_thread
from statera._core.errors import InputError, warn
from statera._inputs.numbers import as_numbers
from statera._inputs.types import Table, Vector
from statera.mixed.families.family import EXPONENTIAL
from statera.mixed.model import MixedModel, check_nagq, fit_model
from statera.tail.comparators import estimators as comparators
from statera.tail.comparators.results import GroupwiseResult
from statera.tail.diagnostics import sample_checks as diagnostics
from statera.tail.diagnostics.dependence import dependent_rows
from statera.tail.diagnostics.goodness import missed_extremes
from statera.tail.fitted import FittedTail
from statera.tail.inputs import Selection, select
from statera.tail.results import TailResult
from statera.tail.thresholds.by_fit import raise_until_it_fits
from statera.tail.thresholds.rules import Threshold, ThresholdArguments


def tail_regression(
    formula: str,
    data: Table,
    *,
    model: Literal["pareto", "gpd"] = "pareto",
    scale: str | None = None,
    cluster: Hashable | None = None,
    censored: Hashable | None = None,
    threshold: Threshold = None,
    quantile: float | None = None,
    top: int | None = None,
    tail: Literal["upper", "lower"] = "upper",
    nAGQ: int | None = None,
    candidates: tuple[int, int] | None = None,
    cov_type: Literal["observed", "theorem"] = "observed",
    n_jobs: int | None = None,
    progress: bool | None = None,
    time: Hashable | None = None,
    structures: Mapping[str, Any] | None = None,
) -> TailResult:
    """Regress the tail index on covariates, with random effects by group.

    Parameters
    ----------
    formula : str
        An lme4 formula for the log of the index, such as "loss ~ year + (1 | coin)". Each level
        of the first grouping factor has its own threshold. It may also hold spatial(), car() and
        s(); each place of a field then has a threshold. Otherwise the data is one series.
    data : table
        Rows with a missing value in a used column are dropped, and counted in the summary.
    model : {"pareto", "gpd"}
        "pareto" is for heavy tails. "gpd" is the generalised Pareto distribution, for any tail: the
        formula is then for its shape, which may be zero or negative.
    scale : str, optional
        A formula such as "~ log(volatility)", by which the threshold and the scale move. For
        "gpd" it may have random terms; without any, it gets the groups and fields of `formula`.
        Its covariates and fields also predict the threshold at a site without data.
    cluster : column name, optional
        Rows with one value, such as a date, may be dependent, and so may those with neighbouring
        values. Standard errors and tests allow for it. Without it, the fit warns if the rows'
        order or labels show such dependence.
    censored : column name, optional
        True where the response was cut off at a limit, and is really more extreme.
    threshold : "auto", "discrepancy", number, or dict or Series by group
        Give at most one of `threshold`, `quantile` and `top`. Exceedance is strict. The default,
        "auto", keeps the same share of every group, and the Pareto model then estimates and
        removes the bias of that threshold, while "gpd" raises it until the distribution fits.
        "discrepancy" is the paper's choice for each group.
    quantile : float
        Each group's linearly interpolated sample quantile.
    top : int
        Keep each group's `top` most extreme values; ties with the threshold leave fewer.
    tail : {"upper", "lower"}
        Thresholds and quantiles stay on the response's scale: for the lower tail,
        `quantile=0.1` keeps the lowest tenth.
    nAGQ : int, optional
        Quadrature nodes per random effect; 1 is Laplace's approximation. Quadrature is for the
        paper's model: an exact power law without censoring. There, with one grouping factor and
        up to three effects, nodes are by default added until the estimates settle.
    candidates : (int, int), optional
        Implies "discrepancy": try each group's values from the first to the second of these
        ranks. The default runs from 10 to half the group's size, at most 200.
    cov_type : {"observed", "theorem"}
        Standard errors from the observed information, or from Theorem 1 and eq. 13. The theorem
        is about the paper's model, so with it the threshold's default is "discrepancy".
    n_jobs, progress
        For the "discrepancy" choice.
    time : column name, optional
        The rows' dates. Return levels take from them how many rows make a year, and how extremes
        cluster into storms. By default they are an index of dates, or else `cluster`.
    structures : dict, optional
        The network or covariance behind a term such as car(area), as in `glmer`.

    Returns
    -------
    TailResult

    Examples
    --------
    >>> import statera as st
    >>> data = st.tail.simulate_tail(20, 500, distribution="burr", slope=0, variance=0, seed=1)
    >>> fit = st.tail_regression("y ~ (1 | group)", data)
    >>> bool(fit.tail_index().eval("lower < 0.607 < upper").all())
    True
    """
    started = perf_counter()
    points = None if nAGQ is None else check_nagq(nAGQ)
    by_theorem = check_choice(cov_type, "cov_type", ("observed", "theorem")) == "theorem"
    if by_theorem and (model == "gpd" or cluster is not None or censored is not None):
        raise InputError("Theorem 1 covers only the Pareto model, without clusters or censoring.")
    automatic = "discrepancy" if by_theorem else "share"
    rule = ThresholdArguments(threshold, quantile, top, candidates, automatic)
    chosen = select(
        formula,
        data,
        tail,
        rule,
        n_jobs,
        progress,
        model,
        scale,
        cluster,
        censored,
        time,
        structures,
    )
    sample = chosen.sample
    if sample.grouping and np.count_nonzero(sample.counts(chosen.rows)) < 2:
        raise InputError(
            f"Only one group of {sample.levels.name} has exceedances; a variance between "
            "groups needs two or more. For one group, leave the random term out of the formula."
        )
    excesses = chosen.model()
    notes = _misfits(chosen, excesses)
    if excesses.response.family != EXPONENTIAL or not sample.grouping or excesses.matrices.terms:
        if sample.grouping and points not in (None, 1):
            notes.append(
                f"nAGQ={points} was not used: only an exact power law without censoring or fields "
                "has quadrature. For that, give threshold=, quantile= or top=."
            )
        points = 1
    for note in notes:
        warn(note)
    excesses, estimate, said = fit_model(excesses, points)
    fitted = FittedTail(excesses, estimate, chosen)
    if model == "gpd" and chosen.rule.kind == "share":
        fitted, said = raise_until_it_fits(fitted, said)
    # A fault that is already named explains a poor fit too, and has the better remedy.
    if found := dependent_rows(fitted) or ("" if notes else missed_extremes(fitted)):
        warn(found)
        notes.append(found)
    result = TailResult(fitted.model, fitted.estimate, notes + said, fitted.selection, cov_type)
    result.seconds = perf_counter() - started
    return result


def _misfits(chosen: Selection, model: MixedModel) -> list[str]:
    sample = chosen.sample
    response = model.response
    if response.censored is not None and response.censored.all():
        raise InputError("Every exceedance is censored; lower the threshold below the limits.")
    found = [diagnostics.uneven_rate(sample, chosen.rows, chosen.trend is not None)]
    if sample.logarithmic and response.censored is None:
        found.append(diagnostics.light_tail(sample, chosen.rows, response.y))
    return [note for note in found if note]


def _groupwise(
    method: str,
    formula: str,
    data: Table,
    tail: str,
    rule: ThresholdArguments,
    n_jobs: int | None,
    progress: bool | None,
) -> GroupwiseResult:
    started = perf_counter()
    chosen = select(formula, data, tail, rule, n_jobs, progress)
    model = chosen.model()
    with one_blas_thread():
        if method == "direct":
            fit = comparators.direct(model.matrices, model.response.y, n_jobs)
        else:
            fit = comparators.fixed(model.matrices, model.response.y)
    result = GroupwiseResult(method, chosen, model, fit)
    result.seconds = perf_counter() - started
    return result


def direct_estimates(
    formula: str,
    data: Table,
    *,
    threshold: Threshold = None,
    quantile: float | None = None,
    top: int | None = None,
    tail: Literal["upper", "lower"] = "upper",
    candidates: tuple[int, int] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> GroupwiseResult:
    """Fit each group alone: Wang and Tsai's estimator, which without covariates is Hill's.

    Parameters
    ----------
    formula, data, threshold, quantile, top, tail, candidates, n_jobs, progress
        As in `tail_regression`, except that "auto" is the paper's "discrepancy".
    """
    rule = ThresholdArguments(threshold, quantile, top, candidates, "discrepancy")
    return _groupwise("direct", formula, data, tail, rule, n_jobs, progress)


def fixed_effects(
    formula: str,
    data: Table,
    *,
    threshold: Threshold = None,
    quantile: float | None = None,
    top: int | None = None,
    tail: Literal["upper", "lower"] = "upper",
    candidates: tuple[int, int] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> GroupwiseResult:
    """Give each group free coefficients for the effects before the bar; the rest are common.

    Parameters
    ----------
    formula, data, threshold, quantile, top, tail, candidates, n_jobs, progress
        As in `tail_regression`, except that "auto" is the paper's "discrepancy".
    """
    rule = ThresholdArguments(threshold, quantile, top, candidates, "discrepancy")
    return _groupwise("fixed", formula, data, tail, rule, n_jobs, progress)


def hill(
    values: Vector | Table,
    *,
    alpha: float = 0.05,
    threshold: Literal["auto", "discrepancy"] | float | None = None,
    quantile: float | None = None,
    top: int | None = None,
    tail: Literal["upper", "lower"] = "upper",
    candidates: tuple[int, int] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.Series:
    """Hill's estimate of one sample's tail index, with its interval, threshold and exceedances.

    It keeps the bias of its threshold; `tail_regression("y ~ 1", data)` removes that.

    Parameters
    ----------
    values : one column of numbers
    alpha : float
        The interval's error rate.
    threshold, quantile, top, tail, candidates, n_jobs, progress
        As in `direct_estimates`.
    """
    y = as_numbers(values, "values", allow_missing=False)
    if y.ndim == 0 or y.size != len(y):
        raise InputError(f"values must be one column, not of shape {y.shape}.")
    data = {"y": y.ravel(), "sample": np.ones(len(y))}
    rule = ThresholdArguments(threshold, quantile, top, candidates, "discrepancy")
    fit = _groupwise("direct", "y ~ (1 | sample)", data, tail, rule, n_jobs, progress)
    return fit.tail_index(alpha=alpha).join(fit.groups).iloc[0].rename(None)
