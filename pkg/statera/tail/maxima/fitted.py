"""A GEV regression as its predictions, plots and R check take it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from statera._core.errors import InputError, warn
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera._inputs.queries import warn_if_unordered
from statera._inputs.types import Table
from statera.mixed.engine.estimates import Estimate
from statera.mixed.engine.fit import estimate
from statera.mixed.formula.columns import Columns, Factor, read_columns, read_series
from statera.mixed.formula.design import Matrices
from statera.mixed.formula.functions import Evaluator
from statera.mixed.formula.syntax import column_names
from statera.mixed.model import MixedModel
from statera.mixed.prediction.conditional import Conditional, linear_predictors
from statera.tail.diagnostics.sample_checks import far_outside
from statera.tail.effects import new_matrices
from statera.tail.maxima.adjustment import Adjusted
from statera.tail.maxima.distribution import Parameters
from statera.tail.maxima.first_stage import FirstStage
from statera.tail.maxima.predictive import Predictive


@stored("tail.maxima.clusters")
@dataclass(frozen=True)
class Clusters:
    """What `Adjusted` is rebuilt from. Its dense matrices are too large to store."""

    name: str
    codes: IntArray
    first_stage: FirstStage
    parameters: list[FloatArray]


class Rows(NamedTuple):
    """Rows to predict for. Equal rows are computed once: `distinct` gives, for each `complete`
    position in `index`, its row in the `matrices` of each predictor."""

    index: pd.Index
    complete: IntArray
    distinct: IntArray
    matrices: dict[str, Matrices]

    def spread(self, values: FloatArray) -> FloatArray:
        """From the distinct rows, on the last axis, to all. Incomplete rows get NaN."""
        out = np.full((*values.shape[:-1], len(self.index)), np.nan)
        out[..., self.complete] = values[..., self.distinct]
        return out


@stored("tail.maxima.fitted")
@dataclass
class FittedMaxima:
    """`raw` has the user's columns with all their rows, and `columns` the rows that were fitted."""

    model: MixedModel
    estimate: Estimate
    raw: dict[str, pd.Series]
    columns: Columns
    shape_sd: float | None
    clusters: Clusters | None = None

    @cached_property
    def uncertainty(self) -> Adjusted | Conditional:
        """What gives the covariance of the predictors."""
        if (own := self.clusters) is None:
            return self.model.conditional(self.estimate)
        return Adjusted(self.model, own.first_stage, own.codes, own.parameters)

    @cached_property
    def independent(self) -> Estimate:
        """The estimate that takes all rows as independent. With clusters, it needs another fit."""
        return self.estimate if self.clusters is None else estimate(self.model.problem(), 1)

    @property
    def df(self) -> float:
        """Of the t distribution behind intervals and tests."""
        return np.inf if self.clusters is None else float(self.clusters.codes.max())

    @cached_property
    def parameters(self) -> Parameters:
        """Of the fitted rows, at the estimate."""
        return Parameters.of(self.model.response.family, self.predictors(self.model.all_matrices))

    def predictors(self, matrices: dict[str, Matrices]) -> FloatArray:
        """3 x rows."""
        return np.array(list(linear_predictors(self.estimate, matrices).values()))

    def column_names(self) -> list[str]:
        """The data columns that a prediction reads."""
        designs = (part.design for part in self.model.parts.values())
        return list(dict.fromkeys(name for each in designs for name in each.column_names()))

    def read(self, data: Table, with_response: bool = False) -> Columns:
        """The columns of new data."""
        warn_if_unordered(data, "newdata", "the results cannot be paired with its rows")
        response = column_names(self.model.design.formula.response) if with_response else []
        return read_columns(*read_series(data, [*response, *self.column_names()], "newdata"))

    def response(self, columns: Columns) -> FloatArray:
        """The observed values of these rows."""
        return Evaluator(columns, {}).numbers(self.model.design.formula.response)

    def rows(self, columns: Columns) -> Rows:
        """The matrices of new rows. A new level of a grouping factor is an ungauged site."""
        parts = self.model.parts
        values = {name: part.design.evaluate(columns) for name, part in parts.items()}
        every = {k: v for each in values.values() for k, v in each.variables.items()}
        complete = Columns(every, columns.index).complete_rows()
        if len(complete) == 0:
            raise InputError("Every row of newdata has a missing value.")
        keys = [v.codes if isinstance(v, Factor) else v.values for v in every.values()]
        table = np.column_stack([np.zeros(len(columns.index)), *keys])[complete]
        _, first, distinct = np.unique(table, axis=0, return_index=True, return_inverse=True)
        matrices, far = {}, ""
        for name, part in parts.items():
            own = values[name].take(complete[first])
            x = part.matrices.x
            matrices[name] = new_matrices(part.design, own, self.estimate.parts[name])
            far = far or far_outside(matrices[name], np.array([x.min(axis=0), x.max(axis=0)]))
        if far:
            warn(far)
        return Rows(columns.index, complete, distinct.ravel(), matrices)

    def predictive(self, rows: Rows) -> Predictive:
        """For the distinct rows."""
        covariances = self.uncertainty.predictor_covariance(rows.matrices)
        if not np.isfinite(covariances).all():
            raise InputError(
                "The fit did not converge, so it has no standard errors to predict with. "
                "parameters() still gives its estimates."
            )
        return Predictive(self.model.response.family, self.predictors(rows.matrices), covariances)
