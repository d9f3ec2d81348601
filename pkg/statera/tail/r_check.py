"""Tail regression in R: lme4's Poisson form, the paper's Gamma recipe, and glm."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statera._r import session
from statera._r.comparison import Comparison, Row, weigh
from statera.mixed.formula.columns import level_text
from statera.mixed.formula.syntax import Node
from statera.mixed.r_formula import FormulaInR
from statera.mixed.r_rows import SCRIPTS, weigh_mixed
from statera.tail.comparator_results import GroupwiseResult
from statera.tail.inputs import Selection
from statera.tail.results import TailResult

SCRIPT = Path(__file__).with_suffix(".R")


def run_in_r(selection: Selection, function: str, **more: Any) -> session.RRun:
    """Call a function of tail.R with the raw data and the threshold rule."""
    sample, rule = selection.sample, selection.rule
    names = FormulaInR(sample.formula, selection.raw)
    parts = tuple(sample.formula.variables[label] for label in sample.formula.bars[0].group)
    described = {
        "kind": rule.kind,
        "value": np.asarray(rule.value),
        "sign": sample.sign,
        "group": names.tree(parts[0] if len(parts) == 1 else Node("operator", ":", 0, parts)),
        "levels": np.array(_as_text(sample.levels), dtype=object),
    }
    arguments = names.arguments() | {"rule": described} | more
    return session.run_script([*SCRIPTS, SCRIPT], function, arguments, ["lme4"])


def _as_text(levels: pd.Index) -> list[str]:
    return [level_text(level) for level in levels.tolist()]


def _threshold_row(groups: pd.DataFrame, sign: int, value: dict[str, Any]) -> Row:
    theirs = pd.Series(sign * value["thresholds"], value["levels"]).reindex(_as_text(groups.index))
    return weigh("thresholds", groups["threshold"], theirs, rtol=1e-10)


def compare(fit: TailResult, gamma_recipe: bool) -> Comparison:
    """See `TailResult.compare_r`."""
    selection = fit._selection
    rows, run, notes = weigh_mixed(
        fit,
        FormulaInR(selection.sample.formula, selection.raw),
        {"family": "poisson", "link": "log", "package": "lme4"},
        lambda options, ours: run_in_r(selection, "fit_tail", options=options, ours=ours),
    )
    runs = [run]
    notes.append(
        "R fits a Poisson model with response 1 and offset log z, which has the same likelihood; "
        "signs and constants are converted in R. Errors are those of the observed information."
    )
    if gamma_recipe:
        runs.append(run_in_r(selection, "gamma_recipe"))
        recipe, ours = runs[1].value, next(iter(fit.cov_re.values())).iloc[0, 0]
        notes.append(
            f"The paper's Gamma recipe estimates a dispersion ({recipe['dispersion'].item():.4g}) "
            f"that the model fixes at 1. Its first variance is {recipe['variance'].item():.5g} "
            f"against our {ours:.5g}, and its coefficients differ by up to "
            f"{np.abs(recipe['beta'] - fit.params).max():.2g}."
        )
    rows.insert(0, _threshold_row(fit.groups, selection.sample.sign, run.value))
    return Comparison("lme4 (Poisson form)", rows, runs, fit.seconds, notes)


def compare_groupwise(fit: GroupwiseResult) -> Comparison:
    """See `GroupwiseResult.compare_r`."""
    run = run_in_r(fit._selection, "fit_groupwise", method=fit.method)
    value, levels = run.value, _as_text(fit.coefficients.index)
    beta, errors = (
        pd.DataFrame(value[k], value["used"]).reindex(levels) for k in ("beta", "errors")
    )
    bound = 1e-5 * fit.std_errors.fillna(0).to_numpy().ravel()
    rows = [
        _threshold_row(fit.groups, fit._selection.sample.sign, value),
        weigh("rows used", fit.nobs, value["rows"]),
        weigh("coefficients", fit.coefficients, beta, atol=bound),
        weigh("standard errors", fit.std_errors, errors, rtol=1e-6),
        weigh("log-likelihood", fit.llf, value["llf"], atol=1e-6),
    ]
    return Comparison("glm (Gamma, dispersion 1)", rows, [run], fit.seconds)
