"""glmer and lmer: from a formula and data to a fit."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_flag
from statera._core.errors import InputError
from statera._inputs.tables import as_frame
from statera.mixed.families import Family, get_family
from statera.mixed.formula.columns import Numbers, Variable, copy_columns, read_columns
from statera.mixed.formula.design import Design
from statera.mixed.formula.functions import Evaluator
from statera.mixed.formula.syntax import deparse
from statera.mixed.formula.terms import Formula, read_formula
from statera.mixed.glmer_results import GlmerResult
from statera.mixed.inputs import Specification, per_row
from statera.mixed.model import Model, check_nagq, fit_model
from statera.mixed.response import make_response


def specify(
    formula: str,
    data: Any,
    family: str,
    nAGQ: int,
    link: str | None,
    weights: Any,
    offset: Any,
    REML: bool | None,
) -> Specification:
    """Check the arguments of `glmer`, and copy the columns that they name."""
    parsed, chosen, frame = read_formula(formula), get_family(family, link), as_frame(data)
    reml = chosen.is_linear if REML is None else check_flag(REML, "REML")
    if reml and not chosen.is_linear:
        raise InputError("REML is defined only for family='gaussian' with the identity link.")
    raw = copy_columns(frame, parsed.columns)
    extras = per_row(weights, frame, "weights"), per_row(offset, frame, "offset")
    offset_column = offset if isinstance(offset, str) else None
    return Specification(parsed, raw, chosen, check_nagq(nAGQ), reml, *extras, offset_column)


def _response_parts(formula: Formula, family: Family, evaluator: Evaluator) -> list[Variable]:
    tree = formula.response
    if tree.kind == "call" and tree.value == "cbind":
        if family.name != "binomial":
            raise InputError(f"cbind() is a binomial response, but family is {family.name!r}.")
        return [Numbers(evaluator.numbers(part)) for part in tree.arguments]
    variable = evaluator.variable(tree)
    if family.name == "binomial" and not isinstance(variable, Numbers):
        return [variable]
    return [Numbers(evaluator.numbers(tree))]


def build_model(spec: Specification) -> tuple[Model, pd.Index, list[str]]:
    """The model on the usable rows, their index, and notes on the rows left out."""
    columns, design = read_columns(spec.raw), Design(spec.formula)
    values, n_rows = design.evaluate(columns), len(columns.index)
    parts = _response_parts(spec.formula, spec.family, Evaluator(columns, {}))
    weights = np.ones(n_rows) if spec.weights is None else spec.weights
    offset = np.zeros(n_rows) if spec.offset is None else spec.offset
    if (weights < 0).any():
        raise InputError(f"weights must not be negative, but one is {np.nanmin(weights):g}.")

    missing = np.isnan(weights + offset)
    for variable in [*parts, *values.variables.values()]:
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

    label = deparse(spec.formula.response)
    response = make_response(spec.family, parts, weights, label)
    if response.y.min() == response.y.max():
        raise InputError(f"The response {label} is constant, so there is nothing to model.")
    matrices = design.matrices(values)
    matrices = replace(matrices, offset=matrices.offset + offset)
    return Model(design, response, matrices), values.index, notes


def fit_specification(spec: Specification, started: float) -> GlmerResult:
    model, index, notes = build_model(spec)
    model, estimate, remarks = fit_model(model, spec.points, spec.reml)
    result = GlmerResult(model, estimate, notes + remarks, spec, index)
    result.seconds = time.perf_counter() - started
    return result


def glmer(
    formula: str,
    data: Any,
    family: str = "binomial",
    nAGQ: int = 1,
    *,
    link: str | None = None,
    weights: Any = None,
    offset: Any = None,
    REML: bool | None = None,
) -> GlmerResult:
    """Fit a generalised linear mixed model, as lme4's glmer, glmer.nb and lmer do.

    Parameters
    ----------
    formula : str
        An lme4 formula, such as "cbind(cases, size - cases) ~ factor(period) + (1 | herd)".
    data : DataFrame or dict of columns
        Rows with a missing value in a used column are dropped, and counted in the summary.
    family : {"binomial", "poisson", "negative_binomial", "gamma", "gaussian"}
    nAGQ : int
        Quadrature nodes per random effect. 1 is Laplace's approximation; more need a single
        grouping factor, which may have slopes.
    link : str, optional
        Binomial: "logit", "probit", "cloglog" or "log". Gamma: "inverse" or "log". Gaussian:
        "identity" or "log". Counts: "log". The first of each is the default, as in R.
    weights, offset : column name, or one number per row
        Weights are numbers of trials for a binomial proportion, precisions for the Gaussian, and
        otherwise multiply each row's log-density. The offset adds to any in the formula.
    REML : bool, optional
        For the Gaussian with identity link, where it is the default, as in lme4.

    Returns
    -------
    GlmerResult
    """
    started = time.perf_counter()
    spec = specify(formula, data, family, nAGQ, link, weights, offset, REML)
    return fit_specification(spec, started)


def lmer(
    formula: str, data: Any, *, REML: bool = True, weights: Any = None, offset: Any = None
) -> GlmerResult:
    """Fit a linear mixed model: `glmer` with family="gaussian"."""
    return glmer(formula, data, "gaussian", weights=weights, offset=offset, REML=REML)
