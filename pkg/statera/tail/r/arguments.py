"""A tail regression on its way to R: the raw data, the threshold rule and our estimate."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statera._r import session
from statera.mixed.formula.columns import level_text
from statera.mixed.formula.syntax import Node
from statera.mixed.formula.terms import Bar, Formula
from statera.mixed.r.formula import FormulaInR
from statera.mixed.r.rows import SCRIPTS
from statera.tail.fitted import FittedTail
from statera.tail.inputs import Selection, in_order

_PARTS = "thresholds", "check", "likelihood", "predictions"
ALL_SCRIPTS = [*SCRIPTS, *(Path(__file__).with_name(f"{name}.R") for name in _PARTS)]

Value = dict[str, Any]


def as_text(levels: pd.Index | list[Any]) -> np.ndarray:
    """Labels as R's factors spell them."""
    return np.array([level_text(level) for level in pd.Index(levels).tolist()], dtype=object)


def _group_tree(names: FormulaInR, formula: Formula, bar: Bar) -> Value:
    parts = tuple(formula.variables[label] for label in bar.group)
    return names.tree(parts[0] if len(parts) == 1 else Node("operator", ":", 0, parts))


def run_in_r(selection: Selection, function: str, **more: Any) -> session.RRun:
    """Call a function of the scripts with the raw data and the threshold rule."""
    sample, rule = selection.sample, selection.rule
    names, grouping = FormulaInR(sample.formula, selection.raw), sample.grouping
    described: Value = {
        "kind": rule.kind,
        "value": np.asarray(rule.value),
        "sign": sample.sign,
        "logarithmic": sample.logarithmic,
        "group": grouping and _group_tree(names, grouping, grouping.bars[0]),
        "levels": as_text(sample.levels),
        "scale": sample.scale and names.tree(sample.scale.right),
    }
    for key, column in {"censored": selection.censored, "cluster": selection.cluster}.items():
        described[key] = None if column is None else names.aliases.get(column, column)
    if (cluster := selection.cluster) is not None:
        order = in_order(sample.columns.variables[cluster], cluster).levels
        described["cluster_order"] = as_text(order)
    arguments = names.arguments() | {"rule": described} | more
    return session.run_script(ALL_SCRIPTS, function, arguments, ["lme4"])


def describe(fitted: FittedTail) -> Value:
    """Our estimate. R builds each predictor's design from its formula."""
    names, parts = FormulaInR(fitted.sample.formula, fitted.raw), []
    for design, matrices, fit in fitted.parts.values():
        formula, groups = design.formula, []
        bars = {formula.group_name(bar): bar for bar in reversed(formula.bars)}
        for g, loading, modes in zip(matrices.groupings, fit.loadings, fit.modes, strict=True):
            sizes = [block.stop - block.start for block in g.blocks]
            group = {
                "group": _group_tree(names, formula, bars[g.name]),
                "sets_thresholds": g.name == fitted.sample.levels.name,
                "blocks": np.repeat(np.arange(len(sizes)), sizes),
                "covariance": loading @ loading.T,
                "levels": as_text(g.levels),
                "effects": modes @ loading.T,
            }
            groups.append(group)
        parts.append({"right": names.tree(formula.right), "beta": fit.beta, "groups": groups})
    fit, penalised = fitted.estimate, fitted.model.response.prior_share is not None
    whole = {
        "distribution": fitted.distribution.name,
        "points": min(fit.points, 100),
        "llf": fit.llf,
    }
    return whole | {"cov_fixed": fit.cov_fixed, "parts": parts, "penalised": penalised}
