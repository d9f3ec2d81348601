"""From the arguments of glmer to a specification, and from that to a model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_flag
from statera._core.errors import InputError, listing, warn
from statera._core.memory import require_memory
from statera._core.types import FloatArray, IntArray
from statera._inputs.queries import warn_of_rows_beside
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
    read_correlation,
    read_formula,
    read_side_formula,
    with_carried_contrasts,
    with_known_covariances,
)
from statera.mixed.inputs import (
    Ddf,
    PerRow,
    Specification,
    check_ddf,
    is_linear,
    named_columns,
    per_row,
)
from statera.mixed.model import MixedModel, Submodel, check_nagq, has_own_spread
from statera.mixed.rank import kept_columns
from statera.mixed.response import make_response
from statera.mixed.structures.reading import read_structure
from statera.mixed.terms.registry import term_class
from statera.mixed.terms.residuals import build_correlation

_NO_VARIANCE = 1e-9  # stands for zero under dispformula="~ 0", as a share of the response's


def _side_formulas(main: Formula, zi: str | None, disp: str | None) -> dict[str, Formula]:
    """Those that say more than the defaults, "~ 0" and "~ 1"."""
    found = {}
    for name, text, usual_intercept in (("zi", zi, False), ("disp", disp, True)):
        if text is not None:
            side = read_side_formula(text, main)
            if (
                side.fixed.terms
                or side.has_random
                or side.offsets
                or side.fixed.intercept != usual_intercept
            ):
                found[name] = side
    return found


def structure_names(formulas: list[Formula]) -> list[str]:
    """The keys that `structures=` may have: the factors and variables of the random terms."""
    names = [f.group_name(bar) for f in formulas for bar in f.bars]
    return names + [f.plain_name(x) for f in formulas for call in f.calls for x in call.variables]


def read_structures(
    structures: Mapping[str, Any] | None, formulas: list[Formula]
) -> dict[str, Any]:
    """Copies of the entries of `structures=`. Each must belong to a random term."""
    if structures is None:
        return {}
    if not isinstance(structures, Mapping):
        raise InputError(
            'structures must be a dict from a column to its structure, such as {"area": network}.'
        )
    known = structure_names(formulas)
    if unused := [name for name in structures if name not in known]:
        raise InputError(
            f"structures names {unused[0]!r}, but the random terms use "
            f"{listing(dict.fromkeys(known), 12) or 'no column'}."
        )
    return {name: read_structure(given, name) for name, given in structures.items()}


def _has_smooth(formula: Formula) -> bool:
    kinds = (term_class(call.function, bool(call.group)) for call in formula.calls)
    return any(kind is not None and kind.is_population for kind in kinds)


def _require_room(n_rows: int, formulas: list[Formula], linear: bool) -> None:
    """Refuse, before anything is copied, a fit whose arrays of rows cannot fit in memory.

    The bytes per row were fitted to the measured peaks of eight models of 100,000 rows, to within
    10%. Each term counts as one column here; wider ones are checked where they are built.
    """
    fixed = sum(len(f.fixed.terms) + f.fixed.intercept for f in formulas)
    bars = [bar for f in formulas for bar in f.bars]
    random = sum(len(bar.effects.terms) + bar.effects.intercept for bar in bars)
    per_row = (130.0 if linear else 60.0) + 38 * fixed + 85 * random
    require_memory(n_rows * per_row, f"A model of {n_rows:,} rows", "Use fewer rows or terms.")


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
    correlation: str | None = None,
    structures: Mapping[str, Any] | None = None,
) -> Specification:
    """Check the arguments of `glmer`, and copy the columns that they name."""
    stands_alone = ziformula is None and dispformula is None and correlation is None
    parsed = read_formula(formula, data, contrasts, need_random=stands_alone)
    others = _side_formulas(parsed, ziformula, dispformula)
    chosen = get_family(family, link, tuple(others), theta, thresholds)
    residual = None if correlation is None else read_correlation(correlation)
    if not (others or parsed.has_random or residual):
        read_formula(formula, data)  # says that a random term is needed
    linear = is_linear(chosen, others)
    if residual and not linear:
        raise InputError(
            "correlation= is for linear models. In other models, put the correlation in a random "
            "term, such as ar1(0 + time | g), ou(0 + time | g) or spatial(x, y)."
        )
    check_contrast_names([parsed, *others.values()])
    formulas = with_carried_contrasts([parsed, *others.values()], data)
    parsed = formulas[0]
    others = dict(zip(others, formulas[1:], strict=True))
    records = read_structures(structures, formulas)
    reml = _usual_reml(chosen, formulas, residual) if REML is None else check_flag(REML, "REML")
    if ddf is None and not (chosen.is_linear or reml or residual or cluster):
        ddf = "normal"  # as in glmmTMB, for a dispformula under ML
    method = check_ddf(ddf, linear, reml, cluster)

    formulas += [residual] if residual else []
    columns = list(dict.fromkeys(name for each in formulas for name in each.columns))
    if cluster is not None:
        if not isinstance(cluster, str):
            raise InputError("cluster must be the name of one column of the data.")
        columns = list(dict.fromkeys([*columns, cluster]))
    warn_of_rows_beside(data, "data", {"weights": weights, "offset": offset})
    found, index = read_series(data, [*columns, *named_columns(weights, offset)])
    _require_room(len(index), formulas, linear)
    row_weights = row_offset = None
    if weights is not None or offset is not None:
        frame = as_table(found, index)
        row_weights = per_row(weights, frame, "weights")
        row_offset = per_row(offset, frame, "offset")
    check_choice(solver, "solver", get_args(Solver))
    return Specification(
        formula=parsed,
        raw={name: found[name].copy() for name in columns},
        family=chosen,
        points=check_nagq(nAGQ, 0),
        reml=reml,
        weights=row_weights,
        offset=row_offset,
        offset_column=offset if isinstance(offset, str) else None,
        ddf=method,
        others=others,
        solver=solver,
        weights_column=weights if isinstance(weights, str) else None,
        cluster=cluster,
        correlation=residual,
        structures=records or None,
    )


def _usual_reml(family: Family, formulas: list[Formula], residual: Formula | None) -> bool:
    """As in the package that the model comes from: lme4, nlme and mgcv use REML; glmmTMB, ML."""
    return family.is_linear or residual is not None or any(map(_has_smooth, formulas))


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


def _usable_rows(
    responses: list[Variable], predictors: list[Columns], weights: FloatArray, offset: FloatArray
) -> tuple[IntArray | None, list[str]]:
    """Their positions, or None if all are usable; and notes on the others."""
    missing = np.isnan(weights + offset)
    for variable in [*responses, *(v for each in predictors for v in each.variables.values())]:
        missing |= variable.missing
    empty = weights == 0
    if len(responses) == 2:
        empty |= (responses[0].values == 0) & (responses[1].values == 0)  # type: ignore[union-attr]
    counts = {"a missing value": missing.sum(), "no weight or no trials": (empty & ~missing).sum()}
    notes = [f"Dropped {count:,} row(s) with {why}." for why, count in counts.items() if count]
    if not notes:
        return None, notes
    rows = np.flatnonzero(~(missing | empty))
    if len(rows) == 0:
        raise InputError(f"No row is left to fit. {' '.join(notes)}")
    return rows, notes


def build_model(spec: Specification) -> tuple[MixedModel, pd.Index, list[str]]:
    """The model on the usable rows, their index, and notes on the rows left out."""
    columns = read_columns(spec.raw)
    structures = spec.structures or {}
    formulas = {
        name: with_known_covariances(formula, structures)
        for name, formula in {"mean": spec.formula, **spec.others}.items()
    }
    if spec.correlation is not None:
        formulas["correlation"] = spec.correlation
    designs = {name: FormulaDesign(formula) for name, formula in formulas.items()}
    values = {name: design.evaluate(columns) for name, design in designs.items()}
    parts = _response_parts(spec.formula, spec.family, Evaluator(columns, {}))
    weights = np.ones(len(columns.index)) if spec.weights is None else spec.weights
    offset = np.zeros(len(columns.index)) if spec.offset is None else spec.offset
    if (weights < 0).any():
        raise InputError(f"weights must not be negative, but one is {np.nanmin(weights):g}.")
    rows, notes = _usable_rows(parts, list(values.values()), weights, offset)
    if rows is not None:
        values = {name: each.take(rows) for name, each in values.items()}
        parts = [part.take(rows) for part in parts]
        weights = weights[rows]
        offset = offset[rows]

    label = deparse(spec.formula.response)
    response = make_response(spec.family, parts, weights, label)
    if response.y.min() == response.y.max():
        raise InputError(f"The response {label} is constant, so there is nothing to model.")
    for name in ("mean", *spec.others):
        designs[name].build_terms(values[name], structures)
    others = {x: Submodel(designs[x], designs[x].matrices(values[x])) for x in spec.others}
    design = designs["mean"]
    if design.terms and has_own_spread(response, others):
        design.terms = [term.beside_residual() for term in design.terms]
    matrices = design.matrices(values["mean"])
    matrices = replace(matrices, offset=matrices.offset + offset)
    if (disp := spec.others.get("disp")) and not (disp.fixed.intercept or disp.variables):
        if spec.family.name != "gaussian" or not matrices.has_random or spec.correlation:
            raise InputError("dispformula='~ 0' is for a Gaussian model with random effects.")
        others["disp"].matrices.offset[:] = np.log(_NO_VARIANCE * response.y.var())
    if response.family.categories:
        _hold_unit_scale(spec, others)
    if constants := response.family.distribution.constants:
        level = FormulaDesign(read_side_formula("~ 1", spec.formula))
        intercept = level.matrices(level.evaluate(Columns({}, values["mean"].index)))
        others |= dict.fromkeys(constants, Submodel(level, intercept))
    correlation = None
    if spec.correlation is not None:
        call = spec.correlation.calls[0]
        correlation = build_correlation(call, values["correlation"], matrices.groupings)
        if rows is not None and not call.variables and call.function != "corCompSymm":
            notes.append(
                f"{call.function} takes the rows that are left as consecutive. To keep the gaps, "
                "name the time, as in form = ~ time | g."
            )
            warn(notes[-1])
    model = MixedModel(design, response, matrices, others, spec.solver, correlation)
    return model, values["mean"].index, notes
