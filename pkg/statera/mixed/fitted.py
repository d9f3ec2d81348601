"""A fit as tests, tables and the R check take it."""

from typing import NamedTuple

import pandas as pd

from statera._core.types import FloatArray
from statera.mixed.engine.estimates import Estimate, TermEstimate
from statera.mixed.engine.solvers.system import System
from statera.mixed.marginal import Marginal
from statera.mixed.model import MixedModel
from statera.mixed.prediction.conditional import Conditional, linear_predictors, prior_variance
from statera.mixed.prediction.moments import RowDistributions
from statera.mixed.terms.base import Term, TermRows


class FittedTerm(NamedTuple):
    """The term with that `number` in that `predictor`, with its rows and its estimate."""

    predictor: str
    number: int
    rows: TermRows
    estimate: TermEstimate

    @property
    def term(self) -> Term:
        return self.rows.term

    @property
    def name(self) -> str:
        """With a prefix such as "zi~" outside the mean."""
        return self.term.name if self.predictor == "mean" else f"{self.predictor}~{self.term.name}"

    def describe(self) -> dict[str, float]:
        return self.term.describe(self.estimate.parameters)

    def row_variances(self) -> FloatArray:
        """The term's variance in each fitted row, before any data."""
        return prior_variance(self.rows, self.estimate.parameters, self.rows)


class Fitted:
    """The model, its estimate, and the user's columns with all their rows."""

    def __init__(
        self, model: MixedModel, estimate: Estimate, raw: dict[str, pd.Series], reml: bool
    ) -> None:
        self.model = model
        self.estimate = estimate
        self.raw = raw
        self.reml = reml

    def terms(self) -> list[FittedTerm]:
        """The random terms of all predictors, other than groupings."""
        return [
            FittedTerm(name, k, rows, self.estimate.parts[name].terms[k])
            for name, matrices in self.model.all_matrices.items()
            for k, rows in enumerate(matrices.terms)
        ]

    def correlation(self) -> dict[str, float] | None:
        """The parameters of the residuals' correlation, if the model has one."""
        own = self.model.correlation
        return None if own is None else own.describe(self.estimate.correlation_parameters)

    def conditional(self) -> Conditional:
        """The distribution of the random effects given the data."""
        return self.model.conditional(self.estimate)

    def marginal(self, weight: FloatArray | None = None) -> Marginal:
        """The covariance of the mean's response. A model that is not linear needs the working
        `weight` of each row."""
        model, fit = self.model, self.estimate
        if weight is None:
            etas = linear_predictors(fit, model.all_matrices)
            variances = RowDistributions(model.response.family, etas, fit.scale).dispersion
            weight = model.response.weights / variances
        return Marginal(model, fit, weight)

    def mean_system(self, weight: FloatArray) -> System:
        """The system of the mean's groupings alone, ready to solve with these row weights. It
        leaves out other terms and any correlation, which `marginal` includes."""
        system = System(self.model.matrices.groupings, solver=self.model.solver, n_rows=len(weight))
        system.load(self.estimate.loadings)
        system.prepare(weight)
        return system
