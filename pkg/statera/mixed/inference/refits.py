"""Fitting a changed version of a model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import null_space

from statera._core.errors import DataWarning, InputError, silenced
from statera._core.seeds import make_rng
from statera._core.types import BoolArray, FloatArray, IntArray
from statera._inputs.types import Table
from statera.mixed.building import build_model, specify, structure_names
from statera.mixed.engine.fit import Estimate
from statera.mixed.fitted import Fitted
from statera.mixed.formula.columns import read_table
from statera.mixed.formula.contrasts import EVERY_FACTOR
from statera.mixed.formula.syntax import column_names, parse
from statera.mixed.formula.terms import read_correlation, read_formula, read_side_formula
from statera.mixed.formula.update import updated, without_term
from statera.mixed.inference.bootstrap import Replicates
from statera.mixed.inference.fixed_part import FixedPart
from statera.mixed.inference.hypotheses import containment, droppable, table_hypotheses
from statera.mixed.inference.lrtest import bootstrapped, compare_estimates, ml_estimate
from statera.mixed.inputs import Specification, named_columns
from statera.mixed.model import MixedModel, fit_model, refit


def rows_in_use(spec: Specification, index: pd.Index) -> IntArray:
    """The positions, in the user's table, of the fitted rows, whose labels are `index`."""
    labels = next(iter(spec.raw.values())).index
    if len(labels) == len(index):
        return np.arange(len(index))
    if isinstance(labels, pd.RangeIndex):
        return np.asarray(labels.get_indexer(index), dtype=np.int64)
    # Labels may repeat, so the model is built again on numbered rows.
    raw = {name: column.reset_index(drop=True) for name, column in spec.raw.items()}
    with silenced(DataWarning):  # the fit gave them
        return np.asarray(build_model(replace(spec, raw=raw))[1], dtype=np.int64)


def specification_without(spec: Specification, rows: IntArray, term: int) -> Specification:
    """For the ML fit without a fixed term, on the same rows: the others get no weight."""
    formula = read_formula(without_term(spec.formula, term), need_random=False)
    weights = spec.weights
    count = len(next(iter(spec.raw.values())))
    if len(rows) < count:
        weights = np.zeros(count)
        weights[rows] = 1 if spec.weights is None else spec.weights[rows]
    formula = replace(formula, contrasts=spec.formula.contrasts)
    return replace(spec, formula=formula, weights=weights, reml=False, ddf="normal", cluster=None)


def drop1_table(
    fitted: Fitted,
    spec: Specification,
    rows: IntArray,
    part: FixedPart,
    replicates: Replicates | None,
) -> pd.DataFrame:
    """Likelihood-ratio tests of the terms that no other contains, bootstrapped if asked."""
    best = ml_estimate(fitted)
    table = []
    if replicates is not None:  # one stream serves all terms
        replicates = replicates._replace(seed=make_rng(replicates.seed))
    terms = droppable(part)
    for term in terms:
        smaller = specification_without(spec, rows, term)
        with silenced(DataWarning):  # the fit itself gave those that matter
            model, estimate, _ = fit_model(build_model(smaller)[0], smaller.points)
        null = ml_estimate(Fitted(model, estimate, smaller.raw, reml=False))
        df = best.n_parameters - null.n_parameters
        test = compare_estimates(null, best, 0)
        if replicates is not None and df:
            test = bootstrapped(test, model, null, fitted.model, best.points, replicates)
        table.append((df, 2 * (null.n_parameters - null.llf), test.statistic, test.pvalue))
    names = pd.Index([part.names[k] for k in terms], object)
    heading = "Pr(>Chisq)" if replicates is None else "Pr(boot)"
    return pd.DataFrame(table, names, ["Df", "AIC", "LRT", heading])


def _restricted(
    model: MixedModel, best: Estimate, predictor: str, directions: FloatArray
) -> tuple[MixedModel, Estimate]:
    """The ML fit with a predictor's coefficients confined to the span of these columns."""
    if directions.shape[0] == directions.shape[1]:
        return model, best
    matrices = model.all_matrices
    names = [str(k) for k in range(directions.shape[1])]
    own = replace(matrices[predictor], x=matrices[predictor].x @ directions, columns=names)
    smaller = model.with_matrices(matrices | {predictor: own})
    return smaller, ml_estimate(Fitted(smaller, refit(smaller, best, reml=False), {}, reml=False))


def _compared_spans(part: FixedPart, kind: int) -> list[tuple[FloatArray, FloatArray]]:
    """For each term, the directions that the coefficients may take in the smaller model, and in
    the larger one."""
    units = np.eye(len(part.kept))
    if kind == 3:
        sizes = np.linalg.norm(part.x_kept, axis=0)  # so that the columns' units do not matter
        hypotheses = table_hypotheses(part, 3, None)
        return [
            (null_space(rows / sizes) / sizes[:, None] if len(rows) else units, units)
            for rows in hypotheses
        ]

    def columns_of(terms: BoolArray) -> FloatArray:
        return units[:, np.append(terms, True)[part.term_of[part.kept]]]  # with the intercept's

    positions = np.arange(len(part.names))
    above = containment(part, any_variable=True)
    larger = [positions <= k if kind == 1 else ~above[k] for k in positions]
    return [
        (columns_of(terms & (positions != k)), columns_of(terms)) for k, terms in enumerate(larger)
    ]


def anova_table(
    fitted: Fitted, part: FixedPart, kind: int, replicates: Replicates | None
) -> pd.DataFrame:
    """The likelihood-ratio tests of `GlmerResult.anova`, bootstrapped if asked."""
    best = ml_estimate(fitted)
    table = []
    if replicates is not None:  # one stream serves all terms
        replicates = replicates._replace(seed=make_rng(replicates.seed))
    for within, around in _compared_spans(part, kind):
        small, null = _restricted(fitted.model, best, part.predictor, within)
        large, alternative = _restricted(fitted.model, best, part.predictor, around)
        test = compare_estimates(null, alternative, 0)
        if replicates is not None and test.df:
            test = bootstrapped(test, small, null, large, best.points, replicates)
        table.append((test.statistic, test.df, test.pvalue))
    heading = "Pr(>Chisq)" if replicates is None else "Pr(boot)"
    return pd.DataFrame(table, pd.Index(part.names, object), ["LRT", "Df", heading])


def _own_table(spec: Specification, source: Table | None, wanted: list[str]) -> pd.DataFrame:
    """The fit's copies, with further columns from the user's table if that is as it was."""
    columns = dict(spec.raw)
    index = next(iter(columns.values())).index
    for name, values in ((spec.weights_column, spec.weights), (spec.offset_column, spec.offset)):
        if name is not None:
            columns.setdefault(name, pd.Series(values, index))
    if further := [name for name in wanted if name not in columns]:
        if source is None:
            raise InputError(f"A stored fit has no column {further[0]!r}; pass data=.")
        frame = read_table(source, [*spec.raw, *further])
        if not all(frame[name].equals(column) for name, column in spec.raw.items()):
            raise InputError("The data has changed since the fit, so pass it again as data=.")
        columns |= {name: frame[name] for name in further}
    return pd.DataFrame({name: column.array for name, column in columns.items()}, index)


def update(
    spec: Specification,
    source: Table | None,
    formula: str | None,
    data: Table | None,
    changes: dict[str, Any],
) -> Specification:
    """See `GlmerResult.update`."""
    arguments = spec.arguments() | {"ddf": spec.ddf}
    # A first dispformula brings glmer's default with it, unless the model is one of nlme's kind.
    keeps_method = spec.reml and ("disp" in spec.others or spec.correlation is not None)
    if {"family", "link"} & set(changes) or ("dispformula" in changes and not keeps_method):
        arguments |= {"REML": None, "ddf": None}
        if "family" in changes:
            arguments |= {"link": None, "theta": None, "thresholds": "flexible"}
    elif "cluster" in changes or (changes.get("REML") is False and spec.ddf == "kenward-roger"):
        arguments["ddf"] = None
    per_row = (
        ("weights", spec.weights_column, spec.weights),
        ("offset", spec.offset_column, spec.offset),
    )
    for name, column, values in per_row:
        if data is not None and column is None and values is not None and name not in changes:
            raise InputError(f"The fit's {name} were numbers; pass {name}= for the new data too.")
        arguments[name] = column or values
    arguments |= changes

    text = updated(spec.formula, ". ~ ." if formula is None else formula)
    if formula is None and "." not in column_names(parse(spec.formula.text)[1]):
        text = spec.formula.text
    main = read_formula(text, need_random=False)
    sides = [arguments.get(name) for name in ("ziformula", "dispformula")]
    formulas = [main, *(read_side_formula(side, main) for side in sides if isinstance(side, str))]
    labels = {name for f in formulas for x in f.fixed.labels for name in (x, f.plain_name(x))}
    kept = {name: each for name, each in spec.formula.contrasts if name in (EVERY_FACTOR, *labels)}
    settings: dict[str, Any] = {"contrasts": kept} | arguments
    if settings.get("correlation") is not None:
        formulas.append(read_correlation(settings["correlation"]))
    if spec.structures and "structures" not in changes:  # without those of dropped terms
        used = structure_names(formulas)
        settings["structures"] = {name: x for name, x in spec.structures.items() if name in used}
    wanted = [name for f in formulas for name in f.columns]
    wanted += named_columns(settings["weights"], settings["offset"], settings["cluster"])
    table = _own_table(spec, source, wanted) if data is None else data
    return specify(text, table, **settings)
