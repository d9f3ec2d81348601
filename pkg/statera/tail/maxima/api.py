"""GEV regression: from formulas and a table of maxima to a fit."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from time import perf_counter
from typing import Any, Literal

import numpy as np

from statera._core.arguments import check_choice, check_float
from statera._core.errors import ConvergenceWarning, InputError, warn
from statera._core.types import FloatArray, IntArray
from statera._inputs.types import Table
from statera.mixed.formula.columns import Columns, as_factor, check_size, copy_columns
from statera.mixed.formula.design import FormulaDesign, Matrices
from statera.mixed.formula.functions import Evaluator
from statera.mixed.formula.syntax import column_names
from statera.mixed.formula.terms import Formula, read_formula, read_side_formula
from statera.mixed.model import MixedModel, Submodel, fit_model
from statera.mixed.rank import independent_columns
from statera.mixed.response import Response
from statera.tail.inputs import column_name, complete_columns, prepared_formulas
from statera.tail.maxima import checks
from statera.tail.maxima.adjustment import Adjusted
from statera.tail.maxima.distribution import Parameters, gev_family
from statera.tail.maxima.estimates import term_remarks
from statera.tail.maxima.first_stage import FirstStage, fit_first_stage
from statera.tail.maxima.fitted import Clusters, FittedMaxima
from statera.tail.maxima.results import GevResult
from statera.tail.sample import build

# A GEV with a positive location can give a negative value, but only rarely at the usual scales.
_MOST_NEGATIVE = 0.01


def gev_regression(
    formula: str,
    data: Table,
    *,
    scale: str | None = None,
    shape: str = "~ 1",
    link: Literal["identity", "log"] = "identity",
    cluster: Hashable | None = None,
    tail: Literal["upper", "lower"] = "upper",
    shape_sd: float | None = 0.25,
    structures: Mapping[str, Any] | None = None,
) -> GevResult:
    """Fit a generalised extreme value (GEV) distribution to block maxima, such as annual floods.

    The location, scale and shape each have a formula, which may hold groups, spatial fields,
    smooths and trends. The fit gives return levels at gauged and at ungauged sites.

    Parameters
    ----------
    formula : str
        For the location, such as "rain ~ height + spatial(x, y) + (1 | station)".
    data : table
        One row for each site and block; `block_maxima` makes it from daily values. Rows with a
        missing value in a used column are dropped, and counted in the summary.
    scale : str, optional
        For the log of the scale, such as "~ 1". By default it has the location's terms, with
        coefficients and random effects of its own. A "." stands for those terms.
    shape : str
        For the shape, which is positive for a heavy tail and negative for a bounded one.
    link : {"identity", "log"}
        "identity" suits temperatures. "log" suits positive values whose sites differ by factors,
        such as floods. `formula` is then for the log of the location, and `scale` is for the log
        of scale / location.
    cluster : column name, optional
        Rows with one value, usually the year, may be dependent. The estimates, the fields and
        all standard errors then allow for that. Give it whenever sites share their weather.
    tail : {"upper", "lower"}
        "lower" is for minima. All results stay on the response's scale, and a positive shape
        then means a heavy lower tail.
    shape_sd : float or None
        The standard deviation of a normal prior on the shape, centred on 0, which keeps the shape
        of a short record sensible. The default puts 95% between -0.5 and 0.5, the range that
        Martins and Stedinger (2000) give for floods. None is plain maximum likelihood.
    structures : dict, optional
        The network or covariance behind a term such as car(area), as in `glmer`.

    Returns
    -------
    GevResult

    Examples
    --------
    >>> import statera as st
    >>> maxima = st.tail.block_maxima(st.datasets.load_irish_wind().speeds)
    >>> fit = st.tail.gev_regression("value ~ (1 | station)", maxima, cluster="year")
    >>> str(fit.return_level(50)["return_level"].idxmax())
    'MAL'
    """
    started = perf_counter()
    sign = 1 if check_choice(tail, "tail", ("upper", "lower")) == "upper" else -1
    family = gev_family(sign, check_choice(link, "link", ("identity", "log")))
    if shape_sd is not None:
        shape_sd = check_float(shape_sd, "shape_sd", 1e-6)
    cluster = column_name(cluster, "cluster")
    formulas, records = prepared_formulas(
        _read_formulas(formula, data, scale, shape), data, structures
    )
    names = [name for each in formulas for name in each.columns]
    year = checks.year_column(data) if cluster is None else cluster
    raw = copy_columns(data, names if year is None else [*names, year])
    years = None if year is None else raw[year]
    if cluster is None and year is not None and year not in names:
        del raw[year]  # it serves only for a warning, so its missing values drop no row
    columns, notes = complete_columns(raw)
    y = _read_response(formulas[0], columns, link)
    codes = None if cluster is None else _read_clusters(columns, cluster)

    location, *others = (Submodel(*build(each, columns, structures=records)) for each in formulas)
    share = None if shape_sd is None else _leverages(others[1].matrices) / shape_sd**2
    response = Response(family, y, np.ones(len(y)), prior_share=share)
    further = dict(zip(family.predictors[1:], others, strict=True))
    model = MixedModel(location.design, response, location.matrices, further)
    checks.check_records(model)
    # A single series has one row in each cluster, and so no rows that could be dependent.
    if cluster is None or codes is None or codes.max() + 1 == len(y):
        model, estimate, said = fit_model(model, 1)
        fitted = FittedMaxima(model, estimate, raw, columns, shape_sd)
        said += [] if years is None else checks.dependence_notes(fitted, str(year), years)
    else:
        model, first, said = fit_first_stage(model)
        fitted = FittedMaxima(model, first.start, raw, columns, shape_sd)
        if not np.isfinite(Parameters.of(family, first.eta).gumbel(y)).all():
            raise InputError(
                "The fit failed even for independent rows. Look for sites whose values hardly "
                'vary, or use fewer random terms, as with scale="~ 1".'
            )
        said = [note for note in said if note not in term_remarks(fitted)]
        said += _allow_for_clusters(fitted, cluster, codes, first)
    result = GevResult(fitted, list(dict.fromkeys(notes + said + checks.shape_notes(fitted))))
    result.seconds = perf_counter() - started
    return result


def _read_formulas(formula: str, data: Table, scale: str | None, shape: str) -> list[Formula]:
    location = read_formula(formula, data, need_random=False)
    if location.response.function == "cbind":
        raise InputError("GEV regression takes one response column, not cbind().")
    formulas = [location]
    for name, text in {"scale": "~ ." if scale is None else scale, "shape": shape}.items():
        formulas.append(read_side_formula(text, location))
        if set(column_names(location.response)) & set(FormulaDesign(formulas[-1]).column_names()):
            raise InputError(f"{name}={text!r} uses the response; it can only use covariates.")
    return formulas


def _read_response(formula: Formula, columns: Columns, link: str) -> FloatArray:
    y = Evaluator(columns, {}).numbers(formula.response)
    if not np.isfinite(y).all():
        raise InputError(f"The response is not finite in {np.sum(~np.isfinite(y)):,} row(s).")
    check_size(y, "The response")
    if len(np.unique(y)) < 3:
        raise InputError("The response has fewer than 3 different values, too few for a GEV.")
    if link == "log" and np.mean(y < 0) > _MOST_NEGATIVE:
        raise InputError(
            f'link="log" is for positive values, but {np.mean(y < 0):.0%} of these are negative. '
            'Use link="identity".'
        )
    return y


def _read_clusters(columns: Columns, name: str) -> IntArray:
    codes = as_factor(columns.variables[name]).without_unused().codes
    if codes.max() + 1 < checks.FEWEST_CLUSTERS:
        raise InputError(
            f"cluster={name!r} has {codes.max() + 1} value(s); it needs {checks.FEWEST_CLUSTERS}."
        )
    return codes


def _leverages(rows: Matrices) -> FloatArray:
    """Each row's share of the shape's prior. They add up to 1 for each coefficient, so a constant
    shape has the prior once, and so has each level of a factor."""
    kept, transform = independent_columns(rows.x)
    return ((rows.x[:, kept] @ transform) ** 2).sum(axis=1) / len(rows.x)


def _allow_for_clusters(
    fitted: FittedMaxima, name: str, codes: IntArray, first: FirstStage
) -> list[str]:
    """Puts the adjusted estimate in place of the first stage's, and returns its notes."""
    adjusted = Adjusted(fitted.model, first, codes)
    fitted.clusters = Clusters(name, codes, first, adjusted.parameters)
    fitted.estimate = adjusted.estimate
    fitted.uncertainty = adjusted
    notes = term_remarks(fitted)
    if first.start.converged and not adjusted.estimate.converged:
        notes.append("The allowance for clusters did not converge. Use fewer random terms.")
        warn(notes[-1], ConvergenceWarning)
    return notes
