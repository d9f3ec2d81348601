"""glmer and lmer: from a formula and data to a fit."""

import time
from dataclasses import replace

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_flag
from statera._core.errors import InputError
from statera._inputs.types import Table
from statera.mixed.families import Family, get_family
from statera.mixed.formula.columns import Numbers, Variable, read_columns, read_table
from statera.mixed.formula.contrasts import Contrasts
from statera.mixed.formula.design import FormulaDesign
from statera.mixed.formula.functions import Evaluator
from statera.mixed.formula.syntax import deparse
from statera.mixed.formula.terms import Formula, check_contrast_names, read_formula
from statera.mixed.glmer_results import GlmerResult
from statera.mixed.inputs import DDF_METHODS, Ddf, PerRow, Specification, named_columns, per_row
from statera.mixed.model import MixedModel, check_nagq, fit_model
from statera.mixed.response import make_response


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
) -> Specification:
    """Check the arguments of `glmer`, and copy the columns that they name."""
    parsed, chosen = read_formula(formula, data, contrasts), get_family(family, link)
    check_contrast_names([parsed])
    reml = chosen.is_linear if REML is None else check_flag(REML, "REML")
    if reml and not chosen.is_linear:
        raise InputError("REML is defined only for family='gaussian' with the identity link.")
    usual = "satterthwaite" if chosen.is_linear else "normal"
    method = usual if ddf is None else check_choice(ddf, "ddf", DDF_METHODS)
    if method != "normal" and not chosen.is_linear:
        raise InputError(f"ddf={ddf!r} is for linear models. Use fit.drop1(method='bootstrap').")
    if method == "kenward-roger" and not reml:
        raise InputError("Kenward and Roger's method needs a REML fit; pass REML=True.")
    frame = read_table(data, [*parsed.columns, *named_columns(weights, offset)])
    raw = {name: frame[name].copy() for name in parsed.columns}
    extras = per_row(weights, frame, "weights"), per_row(offset, frame, "offset")
    offset_column = offset if isinstance(offset, str) else None
    return Specification(
        parsed, raw, chosen, check_nagq(nAGQ), reml, *extras, offset_column, method
    )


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


def build_model(spec: Specification) -> tuple[MixedModel, pd.Index, list[str]]:
    """The model on the usable rows, their index, and notes on the rows left out."""
    columns, design = read_columns(spec.raw), FormulaDesign(spec.formula)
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
    return MixedModel(design, response, matrices), values.index, notes


def fit_specification(
    spec: Specification, started: float, data: Table | None = None
) -> GlmerResult:
    model, index, notes = build_model(spec)
    model, estimate, remarks = fit_model(model, spec.points, spec.reml)
    result = GlmerResult(model, estimate, notes + remarks, spec, index, data)
    result.seconds = time.perf_counter() - started
    return result


def glmer(
    formula: str,
    data: Table,
    family: str = "binomial",
    nAGQ: int = 1,
    *,
    link: str | None = None,
    weights: PerRow = None,
    offset: PerRow = None,
    REML: bool | None = None,
    ddf: Ddf | None = None,
    contrasts: Contrasts = None,
) -> GlmerResult:
    """Fit a generalised linear mixed model, as lme4's glmer, glmer.nb and lmer do.

    Parameters
    ----------
    formula : str
        An lme4 formula, such as "cbind(cases, size - cases) ~ factor(period) + (1 | herd)".
    data : table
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
    ddf : {"satterthwaite", "kenward-roger", "normal"}, optional
        Degrees of freedom of tests and intervals. Linear models default to Satterthwaite's; the
        other families have only "normal".
    contrasts : str or dict, optional
        The coding of factors among the fixed effects: "treatment", "sum", "helmert", "poly" or
        "SAS" for every unordered factor, or a dict that gives a factor one of those or a matrix
        with one row per level.

    Returns
    -------
    GlmerResult
    """
    started = time.perf_counter()
    spec = specify(formula, data, family, nAGQ, link, weights, offset, REML, ddf, contrasts)
    return fit_specification(spec, started, data)


def lmer(
    formula: str,
    data: Table,
    *,
    REML: bool = True,
    weights: PerRow = None,
    offset: PerRow = None,
    ddf: Ddf = "satterthwaite",
    contrasts: Contrasts = None,
) -> GlmerResult:
    """Fit a linear mixed model: `glmer` with family="gaussian".

    Parameters
    ----------
    formula : str
        An lme4 formula, such as "reaction ~ days + (days | subject)".
    data : table
        Rows with a missing value in a used column are dropped, and counted in the summary.
    REML : bool
        False fits by maximum likelihood.
    weights, offset : column name, or one number per row
        Weights are precisions. The offset adds to any in the formula.
    ddf : {"satterthwaite", "kenward-roger", "normal"}
        Degrees of freedom of tests and intervals. "kenward-roger" also widens the errors.
    contrasts : str or dict, optional
        The coding of factors, as in `glmer`.

    Returns
    -------
    GlmerResult

    Examples
    --------
    >>> import statera as st
    >>> data = {"y": [1, 2, 4, 3, 7, 9, 8, 9], "x": [0, 1] * 4, "g": list("aabbccdd")}
    >>> float(st.lmer("y ~ x + (1 | g)", data).params["x"].round(2))
    0.75
    """
    return glmer(
        formula,
        data,
        "gaussian",
        weights=weights,
        offset=offset,
        REML=REML,
        ddf=ddf,
        contrasts=contrasts,
    )
