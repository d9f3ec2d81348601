"""From the arguments of glmer to a specification, and from that to a model."""

from __future__ import annotations

from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_flag
from statera._core.errors import InputError
from statera._core.types import FloatArray
from statera._inputs.types import Table
from statera.mixed.engine.solvers.system import Solver
from statera.mixed.families.family import Family, get_family
from statera.mixed.formula.columns import (
    Columns,
    Numbers,
    Variable,
    as_table,
    read_columns,
    read_series,
)
from statera.mixed.formula.contrasts import Contrasts
from statera.mixed.formula.design import FormulaDesign
from statera.mixed.formula.functions import Evaluator
from statera.mixed.formula.syntax import deparse
from statera.mixed.formula.terms import (
    Formula,
    check_contrast_names,
    read_formula,
    read_side_formula,
)
from statera.mixed.inputs import Ddf, PerRow, Specification, check_ddf, named_columns, per_row
from statera.mixed.model import MixedModel, Submodel, check_nagq
from statera.mixed.rank import kept_columns
from statera.mixed.response import make_response

_NO_VARIANCE = 1e-9  # stands for zero under dispformula="~ 0", as a share of the response's


def _side_formulas(main: Formula, zi: str | None, disp: str | None) -> dict[str, Formula]:
    """Those that say more than the defaults, "~ 0" and "~ 1"."""
    found = {}
    for name, text, usual_intercept in (("zi", zi, False), ("disp", disp, True)):
        if text is not None:
            side = read_side_formula(text, main)
            if (
                side.fixed.terms
                or side.bars
                or side.offsets
                or side.fixed.intercept != usual_intercept
            ):
                found[name] = side
    return found


def specify(
    formula: str,
    data: Table,
    family: str,
    nAGQ: int,
    link: str | None,
    weights: PerRow,
    offset: PerRow,
    REML: bool | None,
    ddf: Ddf | None = None,
    contrasts: Contrasts = None,
    *,
    ziformula: str | None = None,
    dispformula: str | None = None,
    theta: float | None = None,
    solver: Solver = "auto",
    cluster: str | None = None,
    thresholds: str = "flexible",
) -> Specification:
    """Check the arguments of `glmer`, and copy the columns that they name."""
    sides = ziformula is not None or dispformula is not None
    parsed = read_formula(formula, data, contrasts, need_random=not sides)
    others = _side_formulas(parsed, ziformula, dispformula)
    chosen = get_family(family, link, tuple(others), theta, thresholds)
    if not (others or parsed.bars):
        read_formula(formula, data)  # says that a random term is needed
    check_contrast_names([parsed, *others.values()])
    columns = list(
        dict.fromkeys(name for each in (parsed, *others.values()) for name in each.columns)
    )
    reml = chosen.is_linear if REML is None else check_flag(REML, "REML")
    if reml and not chosen.is_linear:
        raise InputError(
            "REML is defined only for family='gaussian' with the identity link and no dispformula."
        )
    if cluster is not None:
        if not isinstance(cluster, str):
            raise InputError("cluster must be the name of one column of the data.")
        columns = list(dict.fromkeys([*columns, cluster]))
    method = check_ddf(ddf, chosen, reml, cluster)
    found, index = read_series(data, [*columns, *named_columns(weights, offset)])
    raw = {name: found[name].copy() for name in columns}
    extras: tuple[FloatArray | None, FloatArray | None] = None, None
    if weights is not None or offset is not None:
        frame = as_table(found, index)
        extras = per_row(weights, frame, "weights"), per_row(offset, frame, "offset")
    offset_column = offset if isinstance(offset, str) else None
    points = check_nagq(nAGQ, 0)
    check_choice(solver, "solver", get_args(Solver))
    settings = chosen, points, reml, *extras, offset_column, method, others, solver
    return Specification(
        parsed, raw, *settings, weights if isinstance(weights, str) else None, cluster
    )


def _response_parts(formula: Formula, family: Family, evaluator: Evaluator) -> list[Variable]:
    tree = formula.response
    if tree.kind == "call" and tree.value == "cbind":
        if family.distribution.support != "trials":
            raise InputError(f"cbind() is a binomial response, but family is {family.name!r}.")
        return [Numbers(evaluator.numbers(part)) for part in tree.arguments]
    variable = evaluator.variable(tree)
    if family.distribution.support in ("trials", "categories") and not isinstance(
        variable, Numbers
    ):
        return [variable]
    return [Numbers(evaluator.numbers(tree))]


def _hold_unit_scale(spec: Specification, others: dict[str, Submodel]) -> None:
    """A latent variable has no unit, so an ordinal model's scale has no intercept. A column of
    zeros in its place is left out of the fit, like any that says nothing."""
    if not all(formula.fixed.intercept for formula in (spec.formula, *spec.others.values())):
        raise InputError("The formulas of an ordinal model keep their intercept; remove 0 or -1.")
    if "disp" in others:
        x = others["disp"].matrices.x
        x[:, np.setdiff1d(np.arange(x.shape[1]), kept_columns(x)[1:])] = 0


def build_model(spec: Specification) -> tuple[MixedModel, pd.Index, list[str]]:
    """The model on the usable rows, their index, and notes on the rows left out."""
    columns, design = read_columns(spec.raw), FormulaDesign(spec.formula)
    values, n_rows = design.evaluate(columns), len(columns.index)
    sides = {name: FormulaDesign(formula) for name, formula in spec.others.items()}
    side_values = {name: side.evaluate(columns) for name, side in sides.items()}
    parts = _response_parts(spec.formula, spec.family, Evaluator(columns, {}))
    weights = np.ones(n_rows) if spec.weights is None else spec.weights
    offset = np.zeros(n_rows) if spec.offset is None else spec.offset
    if (weights < 0).any():
        raise InputError(f"weights must not be negative, but one is {np.nanmin(weights):g}.")

    missing = np.isnan(weights + offset)
    used = (v for each in (values, *side_values.values()) for v in each.variables.values())
    for variable in [*parts, *used]:
        missing |= variable.missing
    empty = weights == 0
    if len(parts) == 2:
        empty |= (parts[0].values == 0) & (parts[1].values == 0)  # type: ignore[union-attr]
    counts = {"a missing value": missing.sum(), "no weight or no trials": (empty & ~missing).sum()}
    notes = [f"Dropped {count:,} row(s) with {why}." for why, count in counts.items() if count]
    if notes:
        rows = np.flatnonzero(~(missing | empty))
        if len(rows) == 0:
            raise InputError(f"No row is left to fit. {' '.join(notes)}")
        values, parts = values.take(rows), [part.take(rows) for part in parts]
        weights, offset = weights[rows], offset[rows]
        side_values = {name: each.take(rows) for name, each in side_values.items()}

    label = deparse(spec.formula.response)
    response = make_response(spec.family, parts, weights, label)
    if response.y.min() == response.y.max():
        raise InputError(f"The response {label} is constant, so there is nothing to model.")
    matrices = design.matrices(values)
    matrices = replace(matrices, offset=matrices.offset + offset)
    others = {name: Submodel(d, d.matrices(side_values[name])) for name, d in sides.items()}
    if (disp := spec.others.get("disp")) and not (disp.fixed.intercept or disp.variables):
        if spec.family.name != "gaussian" or not matrices.groupings:
            raise InputError("dispformula='~ 0' is for a Gaussian model with random effects.")
        others["disp"].matrices.offset[:] = np.log(_NO_VARIANCE * response.y.var())
    if response.family.categories:
        _hold_unit_scale(spec, others)
    if constants := response.family.distribution.constants:
        level = FormulaDesign(read_side_formula("~ 1", spec.formula))
        intercept = level.matrices(level.evaluate(Columns({}, values.index)))
        others |= dict.fromkeys(constants, Submodel(level, intercept))
    return MixedModel(design, response, matrices, others, spec.solver), values.index, notes
