"""One term's own part of a linear predictor, with its standard error."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.arguments import check_choice
from statera._core.errors import InputError
from statera._core.types import FloatArray
from statera._core.wald import wald_interval
from statera._inputs.types import Table
from statera.mixed.fitted import Fitted, FittedTerm
from statera.mixed.formula.columns import read_columns, read_table
from statera.mixed.formula.design import Matrices
from statera.mixed.formula.syntax import column_names
from statera.mixed.prediction.conditional import linear_predictor
from statera.mixed.smooths.table import free_columns, row_weights
from statera.mixed.terms.base import NewRows, Term, TermRows
from statera.mixed.terms.smooth import Smooth

# Of a smooth's grid, along each of one, two or three variables.
_GRID_POINTS = (200, 40, 12)


def choose_term(
    fitted: Fitted, name: str | None, kind: str, suits: Callable[[Term], bool] = lambda term: True
) -> FittedTerm:
    """The term of that name, or else the first that suits. Spaces in the name do not count."""
    found = {each.name: each for each in fitted.terms() if suits(each.term)}
    if not found:
        raise InputError(f"The fit has no {kind}.")
    if name is None:
        return next(iter(found.values()))
    spelt = {known.replace(" ", ""): known for known in found}
    return found[check_choice(spelt.get(str(name).replace(" ", ""), name), "term", found)]


class OneTerm:
    """Evaluates a fitted term at rows that are given as its Z and, for a smooth, its `free`
    columns."""

    def __init__(self, fitted: Fitted, chosen: FittedTerm) -> None:
        self.fitted, self.chosen = fitted, chosen
        self._own = fitted.model.all_matrices[chosen.predictor]

    def _matrices(self, rows: NewRows, free: FloatArray | None) -> Matrices:
        count, term = rows.z.shape[0], self.chosen.term
        x = np.zeros((count, len(self._own.columns)))
        if isinstance(term, Smooth) and free is not None:
            kept = np.isin(term.fixed_names, self._own.columns)
            x[:, free_columns(self.fitted, self.chosen)] = free[:, kept]
        terms = [
            TermRows.of(t.term, sparse.csr_array((count, t.term.size))) for t in self._own.terms
        ]
        terms[self.chosen.number] = TermRows.of(term, rows.z, rows.variance)
        return Matrices(x, self._own.columns, np.zeros(count), [], terms)

    def estimate(self, rows: NewRows, free: FloatArray | None = None) -> FloatArray:
        part = self.fitted.estimate.parts[self.chosen.predictor]
        return linear_predictor(part, self._matrices(rows, free))

    def error(
        self, rows: NewRows, free: FloatArray | None = None, with_fixed: bool = False
    ) -> FloatArray:
        """`with_fixed` adds the fixed effects at their columns' means to the term."""
        predictor, term = self.chosen.predictor, self.chosen.term
        matrices, conditional = self._matrices(rows, free), self.fitted.conditional()
        if with_fixed:
            matrices = replace(matrices, x=matrices.x + self._own.x.mean(axis=0))
        variance = conditional.predictor_covariance({predictor: matrices})[:, 0, 0]
        if isinstance(term, Smooth) and term.is_centred:
            # The error of the overall mean, which is independent of the smooth's. Without it, a
            # band covers too seldom (Marra and Wood 2012, Scand J Statist 39, 53-74).
            variance += 1 / self._information_on_mean(row_weights(conditional, predictor))
        return np.sqrt(variance.clip(0))

    def _information_on_mean(self, weights: FloatArray) -> float:
        correlation = self.fitted.model.correlation
        if correlation is None:
            return float(weights.sum())
        entries = correlation.weights(self.fitted.estimate.correlation_parameters, weights)
        return float(entries @ correlation.sites.blocks.pattern.counts)

    def table(
        self, rows: NewRows, free: FloatArray | None, index: pd.Index, alpha: float
    ) -> pd.DataFrame:
        estimate = pd.Series(self.estimate(rows, free), index, name="estimate")
        error = pd.Series(self.error(rows, free), index, name="se")
        return pd.concat([estimate, error, wald_interval(estimate, error, alpha)], axis=1)


def smooth_rows(term: Smooth, x: FloatArray) -> tuple[NewRows, FloatArray]:
    """A smooth at these inputs of its basis, whatever `by=` says."""
    return NewRows(term.basis.times(x, term.rough)), term.basis.times(x, term.free)


def _grid(term: Smooth) -> tuple[FloatArray, pd.Index]:
    if term.graph is not None:
        return np.arange(len(term.graph.labels), dtype=float)[:, None], term.graph.labels
    axes = np.linspace(term.span[0], term.span[1], _GRID_POINTS[term.span.shape[1] - 1]).T
    index = pd.MultiIndex.from_product(axes, names=term.call.variables)
    return index.to_frame().to_numpy(), index if len(axes) > 1 else index.get_level_values(0)


def term_table(
    fitted: Fitted, chosen: FittedTerm, newdata: Table | None, alpha: float
) -> pd.DataFrame:
    """See `GlmerResult.predict_term`."""
    term, one = chosen.term, OneTerm(fitted, chosen)
    if newdata is None and isinstance(term, Smooth):
        x, index = _grid(term)
        return one.table(*smooth_rows(term, x), index, alpha)
    if newdata is None:
        return one.table(NewRows(sparse.eye_array(term.size)), None, term.effect_labels(), alpha)

    design, labels = fitted.model.parts[chosen.predictor].design, list(term.call.inputs)
    names = [name for label in labels for name in column_names(design.formula.variables[label])]
    frame = read_table(newdata, names, "newdata")
    columns = read_columns(dict(frame.items()), frame.index)
    values = design.evaluate_labels(columns, labels)
    if len(complete := values.complete_rows()) == 0:
        raise InputError("Every row of newdata has a missing value.")
    values = values.take(complete)
    rows = term.new_rows(values, chosen.estimate.parameters)
    table = one.table(rows, term.fixed(values)[0], pd.Index(complete), alpha)
    return table.reindex(range(len(frame))).set_axis(frame.index)
