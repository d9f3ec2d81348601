"""Where the tail starts at a site without data.

A threshold model needs a threshold and the rate at which it is passed. At the gauged sites these
are sample values. For a new site, each is predicted by a linear mixed model over the gauged sites,
with those terms of the scale's formula that are constant within a site: covariates such as height,
fields, smooths and regions. This is the regression step of the index-flood method.
"""

import numpy as np

from statera._core.errors import InputError, StateraWarning, silenced
from statera._core.types import FloatArray
from statera.mixed.families.family import Family
from statera.mixed.formula.columns import Columns
from statera.mixed.formula.design import Matrices
from statera.mixed.model import MixedModel, fit_model
from statera.mixed.prediction.conditional import linear_predictor
from statera.mixed.response import Response
from statera.mixed.terms.base import TermRows
from statera.tail.inputs import Selection
from statera.tail.sample import build

_LEAST_DF = 2  # gauged sites beyond the number of coefficients, for a variance between sites


class SiteModel:
    """The terms that are constant within sites, on one row for each site with exceedances."""

    def __init__(self, selection: Selection) -> None:
        sample = selection.sample
        columns = sample.columns.take(selection.rows)
        codes = sample.group.codes[selection.rows]
        self.design, rows = build(sample.site_formula(), columns, structures=sample.structures)
        self.sites, first, inverse = np.unique(codes, return_index=True, return_inverse=True)

        def is_constant(values: np.ndarray) -> np.ndarray:
            return np.asarray(np.isclose(values, values[first][inverse], 1e-9, 0).all(axis=0))

        def is_of_site(term: TermRows) -> bool:
            return bool(
                is_constant(term.z).all()
                and is_constant(term.times(np.arange(float(term.term.size))))
            )

        self._columns = np.flatnonzero(is_constant(rows.x))
        # A grouping with a level for each site is the residual of this model.
        self._groupings = [
            k
            for k, g in enumerate(rows.groupings)
            if is_constant(g.codes) and is_constant(g.z).all() and len(g.levels) < len(first)
        ]
        self._terms = [k for k, each in enumerate(rows.terms) if is_of_site(each)]
        self._rows = self._of_sites(rows.take(first))

    def _of_sites(self, rows: Matrices) -> Matrices:
        rows = rows.keep_columns(self._columns)
        return Matrices(
            np.column_stack([np.ones(len(rows.x)), rows.x]),
            ["(Level)", *rows.columns],
            np.zeros(len(rows.x)),
            [rows.groupings[k] for k in self._groupings],
            [rows.terms[k] for k in self._terms],
        )

    def predict(self, by_group: FloatArray, columns: Columns) -> tuple[FloatArray, FloatArray]:
        """A quantity at new rows, from its value in each group; and the variance of its error.
        Both are NaN if the gauged sites are too few."""
        y = by_group[self.sites]
        count = len(columns.index)
        if np.ptp(y) <= 1e-9 * np.abs(y).max() and len(y) > 1:
            return np.full(count, y[0]), np.zeros(count)
        response = Response(Family("gaussian", "identity"), y, np.ones(len(y)))
        try:
            with silenced(StateraWarning):  # such as of the second intercept, which is dropped
                model, fit, _ = fit_model(MixedModel(self.design, response, self._rows), 1, True)
        except InputError:
            fit = None
        if fit is None or len(y) < len(fit.beta) + _LEAST_DF:
            return np.full(count, np.nan), np.full(count, np.nan)
        values = self.design.evaluate(columns)
        terms = self.design.terms or []
        parameters = [term.starts(1.0)[0] for term in terms]  # for those that are left out
        for k, found in zip(self._terms, fit.terms, strict=True):
            parameters[k] = found.parameters
        rows = self._of_sites(self.design.new_matrices(values, parameters)).keep_columns(fit.kept)
        variance = model.conditional(fit).predictor_covariance({"mean": rows})[:, 0, 0]
        return linear_predictor(fit, rows), variance + 1 / fit.scale
