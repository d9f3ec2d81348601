"""Tail regression in R: lme4's Poisson form, a literal transcription, the Gamma recipe and glm."""

import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import special

from statera._core.errors import InputError, StateraWarning
from statera._core.types import FloatArray
from statera._r import session
from statera._r.comparison import Comparison, Row, weigh
from statera.mixed.families import EXPONENTIAL
from statera.mixed.formula.columns import read_columns
from statera.mixed.lrtest import LRTest
from statera.mixed.r_formula import FormulaInR
from statera.mixed.r_rows import (
    NOT_CHECKED,
    weigh_covariance,
    weigh_mixed,
    weigh_pvalues,
    weigh_wald,
)
from statera.tail.backtest import Backtest, Outcomes
from statera.tail.comparator_results import GroupwiseResult
from statera.tail.inputs import Selection
from statera.tail.laws import BURR
from statera.tail.r_arguments import ALL_SCRIPTS, Value, as_text, describe, run_in_r
from statera.tail.results import TailResult
from statera.tail.stability import refit_at

_MOST_GROUPS, _NEW_ROWS, _PER_YEAR = 200, 4, 365.25
_NEAR = 5e-3  # standard errors between our estimate and R's maximum


def _group_rows(groups: pd.DataFrame, sign: int, value: Value) -> list[Row]:
    found = value["groups"]
    columns = found["sizes"], sign * found["thresholds"], found["counts"]
    theirs = pd.DataFrame(np.column_stack(columns), found["levels"]).reindex(as_text(groups.index))
    floor = 1e-8 * theirs[1].abs().median()
    return [
        weigh("rows and exceedances by group", groups[["rows", "exceedances"]], theirs[[0, 2]]),
        weigh("thresholds", groups["threshold"], theirs[1], rtol=1e-7, atol=floor),
    ]


def _estimate_rows(fit: TailResult, value: Value) -> list[Row]:
    record, size, llf = fit.record(), value["size"].item(), value["llf"].item()
    names, first = FormulaInR(record.sample.formula, record.raw), len(fit.params)
    theirs = [names.from_r(name) for name in (() if value["names"] is None else value["names"])]
    criteria = np.array([2, np.log(value["rows"].item())]) * size - 2 * llf
    covariance = value["theorem"]["covariance"] if "theorem" in value else value["covariance"]
    rows = [
        weigh("names that differ", 0, sum(np.array(theirs, dtype=object) != fit.params.index)),
        weigh("literal log-likelihood", fit.llf, llf, atol=1e-4),
        weigh("errors from its maximum", 0, value["distance"], atol=_NEAR),
        weigh("parameters and nodes", [fit.n_parameters, fit.nAGQ], [size, record.estimate.points]),
        weigh("information criteria", [fit.aic, fit.bic], criteria, atol=2e-4),
        weigh("coefficients behind it", fit.params, value["wald"][:, 0], rtol=1e-9),
        weigh_covariance(
            "inverse information", record.estimate.cov_fixed, value["cov_fixed"], 5e-3
        ),
        weigh_covariance("cov_params", fit.cov_params(), covariance[:first, :first], 1e-5),
        *weigh_wald(fit, value["wald"]),
        weigh("uniform residuals, largest gap", 0, value["uniform_gap"], atol=1e-5),
    ]
    further = np.column_stack([value["beta"], np.sqrt(value["covariance"].diagonal())])[first:]
    sides: Value = {}
    if fit.curvature is not None:
        sides["curvature"] = (fit.curvature, fit.curvature_se), further
    if "trend" in value:
        sides["threshold"] = (fit.threshold_params, fit.threshold_bse), value["trend"]
    if fit.scale_params is not None:
        theirs_scale = further if fit.model == "gpd" else value["trend"]
        sides["scale"] = (fit.scale_params, fit.scale_bse), theirs_scale
    for name, (ours, r) in sides.items():
        floor = 1e-5 * np.tile(r[:, 1], 2)
        rows.append(weigh(f"{name}, with errors", np.hstack(ours), r.T.ravel(), atol=floor))
    return rows


def _by_level(effects: pd.DataFrame, found: Value, part: str) -> FloatArray:
    return pd.DataFrame(found[part], found["levels"]).reindex(as_text(effects.index)).to_numpy()


def _random_rows(fit: TailResult, value: Value) -> list[Row]:
    shown = [(fit.cov_re, fit.random_effects), (fit.scale_cov_re, fit.scale_random_effects)]
    rows, parts = [], fit.record().parts.items()
    for (name, part), found, (cov, modes) in zip(parts, value["random"], shown, strict=False):
        for g, r in zip(part.matrices.groupings, found, strict=True):
            assert cov is not None and modes is not None
            label, effects = f"{g.name} ({name})".replace(" (mean)", ""), modes[g.name]
            floor = 1e-5 * np.tile(np.sqrt(r["covariance"].diagonal()), len(effects))
            rows += [
                weigh_covariance(
                    f"covariance behind it, {label}", cov[g.name], r["covariance"], 1e-6
                ),
                weigh(f"effects of {label}", effects, _by_level(effects, r, "modes"), atol=floor),
            ]
    return rows


def _conditional_rows(fit: TailResult, value: Value) -> list[Row]:
    rows, groupings, covariances = [], fit.record().model.matrices.groupings, {}
    errors = [value["theorem"]["errors"]] if "theorem" in value else value["errors"]
    blocks, deviations = fit.random_effects_cov, fit.random_effects_sd
    for g, r, error in zip(groupings, value["random"][0], errors, strict=True):
        name, q, effects = g.name, len(g.columns), fit.random_effects[g.name]
        theirs = _by_level(effects, r, "conditional").reshape(-1, q, q)
        sd, covariances[name] = np.sqrt(np.einsum("jaa->ja", theirs)), r["covariance"]
        ends = _by_level(effects, r, "modes")[:, :1] + special.ndtri(0.975) * sd[:, :1] * [0, -1, 1]
        error = np.where(fit.cov_re[name] != 0, np.reshape(error, (q, q)), np.nan)
        interval = fit.random_effects_interval(name)
        rows += [
            weigh_covariance(f"conditional covariances, {name}", blocks[name], theirs, 1e-4),
            weigh(f"conditional deviations, {name}", deviations[name], sd, rtol=1e-4),
            weigh(f"conditional intervals, {name}", interval, ends, atol=1e-3 * sd[:, 0].repeat(3)),
            weigh(f"errors of the covariance, {name}", fit.cov_re_errors[name], error, rtol=8e-3),
        ]
    table, expected = fit.variance_components(), []
    for group, effect, other in table[["group", "effect", "with"]].itertuples(index=False):
        r, (a, b) = (
            covariances[group],
            fit.cov_re[group].index.get_indexer([effect, other or effect]),
        )
        scale = np.sqrt(r[a, a] * r[b, b])
        expected.append((r[a, b], np.sqrt(scale) if a == b else r[a, b] / (scale or np.nan)))
    if expected:
        rows.append(
            weigh("variances and correlations", table[["vcov", "sdcor"]], expected, rtol=1e-5)
        )
    return rows


def _test_rows(test: LRTest, r: FloatArray) -> list[Row]:
    return [
        weigh("test of groups", test[:2], r[:2], atol=1e-5),
        weigh_pvalues("its p-values", test[2:4], r[2:4], 1e-3),
        weigh("errors from the maximum without groups", 0, r[4], atol=_NEAR),
    ]


def _questions(fit: TailResult) -> Value:
    """Far in the tail and short of the threshold, for groups and for some rows as new data."""
    record = fit.record()
    sample, count = record.sample, len(record.selection.rows)
    rate, y = count / len(sample.y), sample.sign * sample.response()
    beyond = np.array([rate / 20, min(1.5 * rate, 0.9)])
    groups = np.unique(np.linspace(0, len(sample.levels) - 1, _MOST_GROUPS).round().astype(int))
    return {
        "beyond": beyond,
        "values": np.quantile(y, 1 - beyond),
        "positions": groups,
        "groups": as_text(sample.levels[groups]),
        "rows": np.linspace(1, count, _NEW_ROWS).astype(np.int64),
        "uniform": fit.uniform_residuals().to_numpy(),
        "theorem": fit.cov_type == "theorem",
    }


def _prediction_rows(fit: TailResult, asked: Value, r: FloatArray) -> list[Row]:
    record, sign = fit.record(), fit.record().sample.sign
    raw = pd.DataFrame({name: column.array for name, column in record.raw.items()})
    complete = read_columns(record.raw).complete_rows()
    newdata = raw.iloc[complete[record.selection.rows[asked["rows"] - 1]]]

    def both(name: str, *keys: FloatArray, **options: float) -> FloatArray:
        """Targets x (keys and bounds), as R lays them out."""
        tables = (getattr(fit, name)(*keys, data, **options).to_numpy() for data in (None, newdata))
        by_group, by_row = (np.hstack(np.split(t, 2 if keys else 1)) for t in tables)
        return np.vstack([by_group[asked["positions"]], by_row])

    beyond, values = asked["beyond"], sign * asked["values"]
    p, swapped = 1 - beyond if sign > 0 else beyond, [0, 2, 1, 3, 5, 4]
    quantile, shortfall = (x if sign > 0 else -x[:, swapped] for x in (r[:, 3:9], r[:, 9:15]))
    with np.errstate(divide="ignore"):
        periods = 1 / (_PER_YEAR * r[:, 15:][:, swapped])
    levels = both("return_level", 1 / (beyond * _PER_YEAR), per_year=_PER_YEAR)
    floor = 1e-6 * np.nanmedian(np.abs(quantile))
    return [
        weigh("tail index", both("tail_index"), r[:, :3], rtol=1e-4, atol=1e-6),
        weigh("quantiles", both("quantile", p), quantile, rtol=1e-4, atol=floor),
        weigh("return levels", levels, quantile, rtol=1e-4, atol=floor),
        weigh("shortfall", both("expected_shortfall", p), shortfall, rtol=1e-3, atol=floor),
        weigh("chances", both("exceedance_probability", values), r[:, 15:], rtol=2e-3),
        weigh(
            "return periods", both("return_period", values, per_year=_PER_YEAR), periods, rtol=2e-3
        ),
    ]


def _stability(fit: TailResult) -> tuple[list[Row], session.RRun]:
    table, selection, refits = fit.stability(), fit.record().selection, []
    for quantile in table.index:
        fitted = refit_at(selection, fit.nAGQ, quantile)[0]
        below = {"quantile": quantile if selection.sample.sign > 0 else 1 - quantile}
        refits.append(below | (describe(fitted) if fitted else {}))
    run = run_in_r(selection, "check_stability", refits=refits)
    r = run.value["table"]
    bound = 3e-3 * (r[:, 2] - r[:, 1])[:, None] * [0, 1, 1, 0, 0] + 1e-7
    return [
        weigh("stability", table, r[:, :5], atol=np.nan_to_num(bound).ravel()),
        weigh("errors from its refits' maxima", 0 * r[:, 5], r[:, 5], atol=_NEAR),
    ], run


def _gamma_recipe(fit: TailResult) -> tuple[str, session.RRun]:
    run = run_in_r(fit.record().selection, "gamma_recipe")
    recipe, ours = run.value, next(iter(fit.cov_re.values())).iloc[0, 0]
    return (
        f"The paper's Gamma recipe estimates a dispersion ({recipe['dispersion'].item():.4g}) "
        f"that the model fixes at 1. Its first variance is {recipe['variance'].item():.5g} "
        f"against our {ours:.5g}, and its coefficients differ by up to "
        f"{np.abs(recipe['beta'] - fit.params).max():.2g}."
    ), run


def _literal(fit: TailResult) -> tuple[list[Row], session.RRun]:
    record, asked, others = fit.record(), _questions(fit), {}
    with suppress(InputError):  # where there is no test, there is nothing to check
        test, others["null"] = fit.lr_test(), describe(record.without_groups)
        if record.law is BURR and record.sample.cluster is None:
            others["discounted"] = describe(record.discounted)
    estimates = {"ours": describe(record), "others": others}
    run = run_in_r(record.selection, "check_tail", asked=asked, **estimates)
    value, sign = run.value, record.sample.sign
    rows = [*_group_rows(fit.groups, sign, value), weigh("exceedances", fit.nobs, value["rows"])]
    rows.append(weigh("thresholds, as read", fit.thresholds, fit.groups["threshold"]))
    if "llf" in value:
        rows += (
            _estimate_rows(fit, value) + _random_rows(fit, value) + _conditional_rows(fit, value)
        )
        rows += _prediction_rows(fit, asked, value["predictions"])
        rows += _test_rows(test, value["test"]) if others else []
    return rows, run


def compare(fit: TailResult, gamma_recipe: bool, stability: bool) -> Comparison:
    """See `TailResult.compare_r`."""
    record = fit.record()
    by_lme4 = record.model.response.family == EXPONENTIAL and bool(fit.cov_re)
    if gamma_recipe and not (fit.cov_re and fit.model == "pareto"):
        raise InputError("The Gamma recipe is for the Pareto model with a random term.")
    left = NOT_CHECKED | {"cross_validate": "random splits", "backtest": "it has its own compare_r"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StateraWarning)  # about questions that the user did not ask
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
        f"No R package has {'the predictions' if by_lme4 else 'this model'}: they are checked "
        "against this project's literal transcription, at our estimate."
    )
    if len(fit.groups) > _MOST_GROUPS:
        notes.append(f"Predictions are compared for {_MOST_GROUPS} of the groups.")
    if gamma_recipe:
        note, run = _gamma_recipe(fit)
        notes, runs = [*notes, note], [*runs, run]
    counterpart = "lme4 (Poisson form)" if by_lme4 else "a literal transcription in R"
    return Comparison(counterpart, rows, runs, fit.seconds, notes, left)


def compare_groupwise(fit: GroupwiseResult, selection: Selection) -> Comparison:
    """See `GroupwiseResult.compare_r`."""
    run = run_in_r(selection, "fit_groupwise", method=fit.method)
    value, levels = run.value, as_text(fit.coefficients.index)
    beta, errors, index = (
        pd.DataFrame(value[k], value["used"]).reindex(levels) for k in ("beta", "errors", "index")
    )
    rows = [
        *_group_rows(fit.groups, selection.sample.sign, value),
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


def compare_backtest(test: Backtest, outcomes: Outcomes, p: float) -> Comparison:
    """See `Backtest.compare_r`."""
    run = session.run_script(
        ALL_SCRIPTS, "score_forecasts", outcomes._asdict() | {"p": p}, ["lme4"]
    )
    r, shown = run.value["table"], test.forecasts[["observed", "quantile"]]
    rows = [
        weigh("p, as sent", test.p, p, rtol=1e-12),
        weigh("rows, as sent", shown, np.column_stack([outcomes.observed, outcomes.forecast])),
        weigh("violations and losses", test.table.iloc[:, :4], r[:, :4], rtol=1e-9),
        weigh_pvalues("p-values", test.table.iloc[:, 4:], r[:, 4:], 1e-5),
    ]
    return Comparison("a literal transcription in R", rows, [run], test.seconds)
