"""The fixed effects as terms and variables, for tables of tests and marginal means."""

from functools import cached_property

import numpy as np

from statera._core.types import FloatArray, IntArray
from statera.mixed.fitted import Fitted
from statera.mixed.formula.columns import Columns, Factor, read_columns
from statera.mixed.formula.design import term_widths
from statera.mixed.inference.uncertainty import Uncertainty


class FixedPart:
    """`rows` are the positions, in the user's table, of the rows in use. Attributes count all
    columns of the model matrix, and `kept` are those that have coefficients.

    The `smooths` are no terms of a table of tests. Their unpenalised columns count with the
    intercept, and `with_smooths` adds their other coefficients for marginal means.
    """

    def __init__(self, fitted: Fitted, rows: IntArray, predictor: str = "mean") -> None:
        submodel = fitted.model.parts[predictor]
        estimate = fitted.estimate.parts[predictor]
        self.predictor = predictor
        self.beta = estimate.beta
        self.cov_beta = estimate.cov_beta
        self.design = submodel.design
        self.kept = estimate.kept
        self.terms = self.design.formula.fixed
        index = next(iter(fitted.raw.values())).index
        raw = {name: fitted.raw[name] for name in self.design.column_names(with_groups=False)}
        columns = read_columns(raw, index)
        self.columns: Columns = columns if len(rows) == len(index) else columns.take(rows)
        self.values = self.design.evaluate(self.columns, with_groups=False)
        self.variables = self.design.covariates(self.values)
        widths = [int(self.terms.intercept), *term_widths(self.terms, self.variables)]
        self.term_of = np.repeat(np.arange(-1, len(widths) - 1), widths)  # the intercept is -1
        self._fitted = fitted
        self.smooths = [
            t for t in fitted.terms() if t.predictor == predictor and t.term.is_population
        ]
        self.unpenalised_widths = [len(t.term.fixed(self.values)[1]) for t in self.smooths]
        self.term_of = np.append(self.term_of, np.full(sum(self.unpenalised_widths), -1))
        self.x_kept = submodel.matrices.x
        whole = len(self.kept) == len(self.term_of)
        self.x = self.x_kept if whole else self.design.fixed_matrix(self.values)[0]

    @property
    def names(self) -> list[str]:
        return [":".join(term) for term in self.terms.terms]

    @property
    def stands_for_intercept(self) -> int | None:
        """In a formula without an intercept, the term of factors whose columns add up to one."""
        if not self.terms.intercept:
            for k, term in enumerate(self.terms.terms):
                of_factors = all(isinstance(self.variables[label], Factor) for label in term)
                if of_factors and np.allclose(self.x[:, self.term_of == k].sum(axis=1), 1):
                    return k
        return None

    def smooth_columns(self, values: Columns) -> list[FloatArray]:
        """Each smooth's Z at these rows."""
        return [t.term.new_rows(values, t.estimate.parameters).z for t in self.smooths]

    def with_smooths(
        self, beta: FloatArray, uncertainty: Uncertainty
    ) -> tuple[FloatArray, Uncertainty]:
        """Coefficients (this predictor's, or all) followed by the smooths' effects.

        The effects' errors are a multiple of the coefficients' errors, plus an independent rest.
        """
        if not self.smooths:
            return beta, uncertainty
        parts = self._fitted.estimate.parts
        owners = np.repeat(list(parts), [len(part.beta) for part in parts.values()])
        own = np.flatnonzero((owners == self.predictor) | (len(beta) == len(owners)))
        terms = [(t.predictor, t.number) for t in self.smooths]
        joint = self._fitted.conditional().joint_covariance(terms)
        cross = joint[own, len(owners) :]
        multiples = np.linalg.solve(joint[np.ix_(own, own)], cross).T
        wider = uncertainty.of(np.vstack([np.eye(len(own)), multiples]))
        rest = np.pad(joint[len(owners) :, len(owners) :] - multiples @ cross, (len(own), 0))
        return np.concatenate([beta, *(t.estimate.effects for t in self.smooths)]), wider.plus(rest)

    @cached_property
    def _aliases(self) -> FloatArray:
        """Every column as a combination of those kept."""
        sizes = np.linalg.norm(self.x_kept, axis=0)
        return np.asarray(
            np.linalg.lstsq(self.x_kept / sizes, self.x, rcond=None)[0] / sizes[:, None]
        )

    def unknown(self, rows: FloatArray) -> FloatArray:
        """For combinations of all columns, the part whose value depends on which were dropped."""
        if self.x is self.x_kept:
            return np.zeros((len(rows), 0))
        sizes = np.sqrt((self.x**2).mean(axis=0))
        sizes[sizes == 0] = 1
        largest = np.nanmax(np.abs(rows / sizes), initial=1e-300)
        return np.asarray((rows - rows[:, self.kept] @ self._aliases) / sizes / largest)
