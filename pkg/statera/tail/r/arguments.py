"""A tail regression on its way to R: the raw data, the threshold rule and our estimate."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statera._core.types import FloatArray
from statera._r import session
from statera.mixed.engine.estimates import TermEstimate
from statera.mixed.formula.columns import Columns, level_text
from statera.mixed.formula.design import FormulaDesign
from statera.mixed.formula.syntax import ONE, Node, deparse
from statera.mixed.formula.terms import Formula, is_random_term
from statera.mixed.r.formula import FormulaInR
from statera.mixed.r.rows import SCRIPTS
from statera.mixed.terms.base import TermRows
from statera.tail.effects import term_covariance
from statera.tail.fitted import FittedTail
from statera.tail.inputs import Selection, in_order
from statera.tail.thresholds.trend import spline_columns

_PARTS = "thresholds", "check", "likelihood", "predictions"
ALL_SCRIPTS = [*SCRIPTS, *(Path(__file__).with_name(f"{name}.R") for name in _PARTS)]

Value = dict[str, Any]


def as_text(levels: pd.Index | list[Any]) -> np.ndarray:
    """Labels as R's factors spell them."""
    return np.array([level_text(level) for level in pd.Index(levels).tolist()], dtype=object)


def group_tree(names: FormulaInR, formula: Formula, labels: tuple[str, ...]) -> Value:
    """A grouping factor, which may be an interaction."""
    parts = tuple(formula.variables[label] for label in labels)
    return names.tree(parts[0] if len(parts) == 1 else Node("operator", ":", 0, parts))


def without_calls(formula: Formula) -> Node:
    """The right-hand side with only what lme4 can read: no fields, smooths or structures."""
    labels = {call.label for call in formula.calls}

    def stripped(node: Node) -> Node:
        if is_random_term(node):
            return ONE if deparse(node) in labels else node
        if node.is_operator("+", "-", "("):
            return node._replace(arguments=tuple(map(stripped, node.arguments)))
        return node

    right = stripped(formula.right)
    return (
        right if formula.fixed.intercept or not labels else Node("operator", "-", 0, (right, ONE))
    )


def unpenalised_columns(design: FormulaDesign, columns: Columns) -> FloatArray | None:
    """The fixed columns that smooths add."""
    values = design.evaluate(columns)
    added = [term.fixed(values)[0] for term in design.population_terms]
    return np.hstack(added) if added else None


def _given_term(rows: TermRows, fit: TermEstimate) -> Value:
    """Columns whose effects are independent and standard normal, and the modes of those."""
    values, axes = np.linalg.eigh(term_covariance(rows.term, fit.parameters))
    kept = values > 1e-12 * values[-1]
    deviations = np.sqrt(values[kept])
    modes = fit.effects @ axes[:, kept] / deviations
    return {"z": rows.matrix @ (axes[:, kept] * deviations), "modes": modes}


def run_in_r(selection: Selection, function: str, **more: Any) -> session.RRun:
    """Call a function of the scripts with the raw data and the threshold rule."""
    sample = selection.sample
    rule = selection.rule
    names = FormulaInR(sample.formula, selection.raw)
    grouping = sample.grouping
    described: Value = {
        "kind": rule.kind,
        "value": np.asarray(rule.value),
        "sign": sample.sign,
        "logarithmic": sample.logarithmic,
        "group": grouping and group_tree(names, grouping, sample.group_labels),
        "levels": as_text(sample.levels),
        "scale": sample.scale and names.tree(without_calls(sample.scale)),
    }
    if selection.trend is not None and selection.trend.design.population_terms:
        described["splines"] = spline_columns(selection.trend.design, sample.columns)
    for key, column in {"censored": selection.censored, "cluster": selection.cluster}.items():
        described[key] = None if column is None else names.aliases.get(column, column)
    if (cluster := selection.cluster) is not None:
        order = in_order(sample.columns.variables[cluster], cluster).levels
        described["cluster_order"] = as_text(order)
    right = names.tree(without_calls(sample.formula))
    arguments = names.arguments() | {"right": right, "rule": described} | more
    return session.run_script(ALL_SCRIPTS, function, arguments, ["lme4"])


def describe(fitted: FittedTail) -> Value:
    """Our estimate. R builds each predictor's design from its formula."""
    names = FormulaInR(fitted.sample.formula, fitted.raw)
    parts = []
    for design, matrices, fit in fitted.parts.values():
        formula, groups = design.formula, []
        bars = {formula.group_name(bar): bar for bar in reversed(formula.bars)}
        for g, loading, modes in zip(matrices.groupings, fit.loadings, fit.modes, strict=True):
            sizes = [block.stop - block.start for block in g.blocks]
            group = {
                "group": group_tree(names, formula, bars[g.name].group),
                "sets_thresholds": g.name == fitted.sample.levels.name,
                "blocks": np.repeat(np.arange(len(sizes)), sizes),
                "covariance": loading @ loading.T,
                "levels": as_text(g.levels),
                "effects": modes @ loading.T,
            }
            groups.append(group)
        part = {"right": names.tree(without_calls(formula)), "beta": fit.beta, "groups": groups}
        if matrices.terms:
            columns = fitted.sample.columns.take(fitted.selection.rows)
            terms = (_given_term(*pair) for pair in zip(matrices.terms, fit.terms, strict=True))
            part["terms"] = [term for term in terms if len(term["modes"])]
            part["unpenalised"] = unpenalised_columns(design, columns)
        parts.append(part)
    fit = fitted.estimate
    penalised = fitted.model.response.prior_share is not None
    whole = {
        "distribution": fitted.distribution.name,
        "points": min(fit.points, 100),
        "llf": fit.llf,
    }
    return whole | {"cov_fixed": fit.cov_fixed, "parts": parts, "penalised": penalised}
