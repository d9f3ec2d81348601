"""Tail regression in R: lme4's Poisson form, a literal transcription, the Gamma recipe and glm."""

from contextlib import suppress

import numpy as np
import pandas as pd

from statera._core.errors import InputError, StateraWarning, silenced
from statera._r import session
from statera._r.comparison import Comparison, Row, weigh
from statera.mixed.families.family import EXPONENTIAL
from statera.mixed.r.formula import FormulaInR
from statera.mixed.r.rows import (
    NOT_CHECKED,
    weigh_mixed,
    weigh_pvalues,
)
from statera.tail.distributions import BURR
from statera.tail.inputs import Selection
from statera.tail.r.arguments import ALL_SCRIPTS, Value, as_text, describe, run_in_r
from statera.tail.r.rows import (
    MOST_GROUPS,
    NEAR,
    conditional_rows,
    estimate_rows,
    group_rows,
    lr_test_rows,
    prediction_rows,
    questions,
    random_rows,
)
from statera.tail.r.subjects import BacktestScores, GroupwiseFit, TailFit
from statera.tail.thresholds.stability import refit_at

_MAIN_ROWS = (
    "thresholds",
    "coefficients",
    "log-likelihood, from its formula",
    "distance to R's maximum, in standard errors",
    "tail index",
    "quantiles",
    "return levels",
)


def _stability(fit: TailFit) -> tuple[list[Row], session.RRun]:
    table = fit.stability()
    selection = fit.record().selection
    refits = []
    for quantile in table.index:
        fitted = refit_at(selection, fit.nAGQ, quantile)[0]
        below = {"quantile": quantile if selection.sample.sign > 0 else 1 - quantile}
        refits.append(below | (describe(fitted) if fitted else {}))
    run = run_in_r(selection, "check_stability", refits=refits)
    r = run.value["table"]
    bound = 3e-3 * (r[:, 2] - r[:, 1])[:, None] * [0, 1, 1, 0, 0] + 1e-7
    return [
        weigh("stability", table, r[:, :5], atol=np.nan_to_num(bound).ravel()),
        weigh("distance to R's maxima of the refits", 0 * r[:, 5], r[:, 5], atol=NEAR),
    ], run


def _gamma_recipe(fit: TailFit) -> tuple[str, session.RRun]:
    run = run_in_r(fit.record().selection, "gamma_recipe")
    recipe = run.value
    ours = next(iter(fit.cov_re.values())).iloc[0, 0]
    return (
        f"The paper's Gamma recipe estimates a dispersion ({recipe['dispersion'].item():.4g}) "
        f"that the model fixes at 1. Its first variance is {recipe['variance'].item():.5g} "
        f"against our {ours:.5g}, and its coefficients differ by up to "
        f"{np.abs(recipe['beta'] - fit.params).max():.2g}."
    ), run


def _literal(fit: TailFit) -> tuple[list[Row], session.RRun]:
    record = fit.record()
    asked = questions(fit)
    others = {}
    with suppress(InputError):  # where there is no test, there is nothing to check
        test = fit.lr_test()
        others["null"] = describe(record.without_groups)
        if record.distribution is BURR and record.sample.cluster is None:
            others["discounted"] = describe(record.discounted)
    estimates = {"ours": describe(record), "others": others}
    run = run_in_r(record.selection, "check_tail", asked=asked, **estimates)
    value, sign = run.value, record.sample.sign
    rows = [*group_rows(fit.groups, sign, value), weigh("exceedances", fit.nobs, value["rows"])]
    rows.append(weigh("thresholds, as read", fit.thresholds, fit.groups["threshold"]))
    if "llf" in value:
        rows += estimate_rows(fit, value) + random_rows(fit, value) + conditional_rows(fit, value)
        rows += prediction_rows(fit, asked, value)
        rows += lr_test_rows(test, value["test"]) if others else []
    return rows, run


def compare(fit: TailFit, gamma_recipe: bool, stability: bool) -> Comparison:
    """See `TailResult.compare_r`."""
    record = fit.record()
    by_lme4 = record.model.response.family == EXPONENTIAL and bool(fit.cov_re)
    has_terms = bool(record.estimate.all_terms)
    by_lme4 = by_lme4 and not has_terms
    if gamma_recipe and not (fit.cov_re and fit.model == "pareto" and not has_terms):
        raise InputError("The Gamma recipe is for the Pareto model with a random term.")
    left = NOT_CHECKED | {"cross_validate": "random splits", "backtest": "it has its own compare_r"}
    with silenced(StateraWarning):  # about questions that the user did not ask
        rows, run = _literal(fit)
        runs = [run]
        if stability:
            more, run = _stability(fit)
            rows, runs = rows + more, [*runs, run]
        else:
            left["stability"] = "twelve more fits; compare_r(stability=True) checks them"
    notes: list[str] = []
    if by_lme4:
        more, run, notes = weigh_mixed(
            fit,
            FormulaInR(record.sample.formula, record.raw),
            {"family": "poisson", "link": "log", "package": "lme4"},
            lambda options, ours: run_in_r(
                record.selection, "fit_tail", options=options, ours=ours
            ),
            own_errors=True,
        )
        rows, runs = more + rows, [run, *runs]
        notes.append(
            "lme4 fits a Poisson model with response 1 and offset log z, which has the same "
            "likelihood; signs and constants are converted in R."
        )
    notes.append(
        f"No R package has {'the predictions' if by_lme4 else 'this model'}. The check is this "
        "project's literal transcription, at our estimate."
    )
    if has_terms:
        left |= dict.fromkeys(("term_params", "term_effects"), "R takes the terms as given")
        notes.append("R takes the bases and covariances of fields and smooths as given.")
    if len(fit.groups) > MOST_GROUPS:
        notes.append(f"Predictions are compared for {MOST_GROUPS} of the groups.")
    if gamma_recipe:
        note, run = _gamma_recipe(fit)
        notes, runs = [*notes, note], [*runs, run]
    counterpart = "lme4 (Poisson form)" if by_lme4 else "a literal transcription in R"
    return Comparison(counterpart, rows, runs, fit.seconds, notes, left, _MAIN_ROWS)


def compare_groupwise(fit: GroupwiseFit, selection: Selection) -> Comparison:
    """See `GroupwiseResult.compare_r`."""
    run = run_in_r(selection, "fit_groupwise", method=fit.method)
    value = run.value
    levels = as_text(fit.coefficients.index)
    beta, errors, index = (
        pd.DataFrame(value[k], value["used"]).reindex(levels) for k in ("beta", "errors", "index")
    )
    rows = [
        *group_rows(fit.groups, selection.sample.sign, value),
        weigh("rows used", fit.nobs, value["rows"]),
        weigh(
            "coefficients", fit.coefficients, beta, atol=1e-5 * errors.fillna(0).to_numpy().ravel()
        ),
        weigh("standard errors", fit.std_errors, errors, rtol=1e-6),
        weigh("tail index", fit.tail_index(), index, rtol=1e-5),
        weigh("log-likelihood", fit.llf, value["llf"], atol=1e-6),
        weigh("AIC", fit.aic, 2 * (value["size"] - value["llf"]), atol=2e-6),
    ]
    return Comparison("glm (Gamma, dispersion 1)", rows, [run], fit.seconds)


def compare_backtest(test: BacktestScores, outcomes: Value, p: float) -> Comparison:
    """See `Backtest.compare_r`."""
    run = session.run_script(ALL_SCRIPTS, "score_forecasts", outcomes | {"p": p}, ["lme4"])
    r = run.value["table"]
    shown = test.forecasts[["observed", "quantile"]]
    rows = [
        weigh("p, as sent", test.p, p, rtol=1e-12),
        weigh(
            "rows, as sent", shown, np.column_stack([outcomes["observed"], outcomes["forecast"]])
        ),
        weigh("violations and losses", test.table.iloc[:, :4], r[:, :4], rtol=1e-9),
        weigh_pvalues("p-values", test.table.iloc[:, 4:], r[:, 4:], 1e-5),
    ]
    return Comparison("a literal transcription in R", rows, [run], test.seconds)
