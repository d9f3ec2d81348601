"""Linear hypotheses: those of each term in a table of tests, and the user's own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.linalg import lapack

from statera._core.arguments import check_choice, check_probability
from statera._core.errors import InputError
from statera._core.types import BoolArray, FloatArray
from statera._inputs.labels import is_numbered
from statera._inputs.numbers import as_numbers
from statera._inputs.tables import to_pandas
from statera._inputs.types import Matrix, Vector
from statera.mixed.formula.columns import Factor, Variable
from statera.mixed.formula.contrasts import Contrast
from statera.mixed.formula.design import model_matrix
from statera.mixed.formula.terms import TermList
from statera.mixed.inference.combinations import Combinations, WaldTest
from statera.mixed.inference.fixed_part import FixedPart
from statera.mixed.inference.uncertainty import Uncertainty, table_of_tests
from statera.mixed.rank import kept_columns, triangular_factor

Hypothesis: TypeAlias = str | Sequence[str] | Mapping[str, float] | Matrix

_MOST_COLUMNS = 50_000  # of a term with a column for every cell, as a guard on memory


def containment(part: FixedPart, any_variable: bool) -> BoolArray:
    """[a, b] says that term b is term a with further factors (SAS's rule), or with any further
    variables (R's rule of marginality)."""
    terms = [set(term) for term in part.terms.terms]
    allowed = {k for k, v in part.variables.items() if any_variable or isinstance(v, Factor)}
    inside = [[a < b and b - a <= allowed for b in terms] for a in terms]
    return np.array(inside, dtype=bool).reshape(len(terms), len(terms))


class TermHypotheses:
    """Works in coordinates in which the kept columns are orthonormal. There a combination of the
    coefficients is a vector, and it leaves a column out of account if it is orthogonal to it."""

    def __init__(self, part: FixedPart) -> None:
        self.part = part
        self.root = triangular_factor(part.x_kept)
        self.x = self.root if part.x is part.x_kept else self._basis.T @ part.x

    @cached_property
    def _basis(self) -> FloatArray:
        return np.asarray(self.part.x_kept @ lapack.dtrtri(self.root)[0])

    def _added(self, before: FloatArray, own: FloatArray) -> tuple[FloatArray, FloatArray]:
        """What each column of `own` adds to `before` and the earlier ones, scaled to give its own
        coefficient a weight of 1 (Doolittle's form); and what none of them spans."""
        both = np.hstack([before, own])
        kept = kept_columns(both)
        if len(kept) == 0:
            return both[:, :0], np.eye(len(both))
        q, r = np.linalg.qr(both[:, kept], mode="complete")
        new = np.flatnonzero(kept >= before.shape[1])
        return q[:, new] / r[new, new], q[:, len(kept) :]

    def _columns(self, terms: BoolArray) -> FloatArray:
        """Of the intercept and these terms. A dropped column is no part of the model."""
        return np.asarray(self.root[:, np.append(terms, True)[self.part.term_of[self.part.kept]]])

    def after(
        self, term: int, others: BoolArray, covariance: FloatArray | None = None
    ) -> FloatArray:
        """A term after the intercept and `others`. With a `covariance`, the hypothesis is made
        uncorrelated with that of the remaining terms."""
        own, rest = self._added(self._columns(others), self.x[:, self.part.term_of == term])
        if covariance is not None:
            own = _orthogonal(own, rest, self.root @ covariance @ self.root.T)
        return np.asarray(own.T @ self.root)

    def last(self, term: int) -> FloatArray:
        """A term after all others: simply its coefficients."""
        part = self.part
        if len(part.terms.terms) == 1:  # the same hypothesis, in lmerTest's basis
            return self.after(term, np.zeros(1, dtype=bool))
        return np.asarray(np.eye(len(part.kept))[part.term_of[part.kept] == term])

    def dropped(self, term: int) -> FloatArray:
        """What is lost with a term, given that collinear columns of others may then return."""
        if self.x is self.root:
            return self.last(term)
        own = self.part.term_of == term
        return np.asarray(self._added(self.x[:, ~own], self.x[:, own])[0].T @ self.root)

    def _indicators(self) -> tuple[list[FloatArray], list[BoolArray]]:
        """Each term with a column for every cell, and which of them treatment coding has."""
        part = self.part
        n = len(self.part.x)
        plain = {label: _treatment(variable) for label, variable in part.variables.items()}
        first = {label: variable.take(np.zeros(1, np.int64)) for label, variable in plain.items()}
        usual = set(model_matrix(TermList(True, part.terms.terms), first, 1, _MOST_COLUMNS)[1])
        blocks = []
        marks = []
        for k, term in enumerate(part.terms.terms):
            columns, names = model_matrix(TermList(False, (term,)), plain, n, _MOST_COLUMNS)
            block = self._basis.T @ columns
            mark = np.array([name in usual for name in names])
            if (block**2).sum() < (1 - 1e-9) * (columns**2).sum():  # the model leaves some out
                block = self.x[:, part.term_of == k]
                mark = np.ones(block.shape[1], dtype=bool)
            blocks.append(block)
            marks.append(mark)
        return blocks, marks

    def unweighted(self) -> list[FloatArray]:
        """Type III: among the estimable functions of a term and those that contain it, the ones
        orthogonal to the functions of the containing terms alone. It does not depend on coding,
        nor on whether the intercept is written or a factor stands for it."""
        (blocks, marks) = self._indicators()
        found = []
        for k, above in enumerate(containment(self.part, any_variable=False)):
            others = (np.arange(len(above)) != k) & ~above
            before = self._columns(others)
            if k == self.part.stands_for_intercept:
                before = np.column_stack([self._basis.sum(axis=0), before])
            own, rest = self._added(before, blocks[k])
            if above.any():
                cells = np.hstack([blocks[j] for j in np.flatnonzero(above)] + [blocks[k]])
                own = _orthogonal(own, rest, cells @ cells.T)
            # Satterthwaite's df depend on the basis: each row is for one treatment contrast.
            weights = (own.T @ blocks[k])[:, np.argsort(~marks[k], kind="stable")]
            sizes = np.full(weights.shape[1], np.abs(weights).max(initial=0))
            pivots = kept_columns(weights, sizes) if own.size else np.arange(0)
            found.append(np.linalg.solve(weights[:, pivots], own.T) @ self.root)
        return found


def _treatment(variable: Variable) -> Variable:
    if isinstance(variable, Factor):
        return replace(variable, contrast=Contrast("treatment"))
    return variable


def _orthogonal(own: FloatArray, rest: FloatArray, metric: FloatArray) -> FloatArray:
    """`own` less its projection on `rest`."""
    share = np.linalg.lstsq(rest.T @ metric @ rest, rest.T @ metric @ own, rcond=None)[0]
    return np.asarray(own - rest @ share) if rest.size else own


def table_hypotheses(part: FixedPart, kind: int, covariance: FloatArray | None) -> list[FloatArray]:
    """Each term's rows for a table of type 1, 2 or 3. `covariance` is given where the model is not
    linear, as the design alone then says little of the correlations."""
    count = len(part.terms.terms)
    if count == 0:
        return []
    terms = TermHypotheses(part)
    positions = np.arange(count)
    if count == 1 and part.stands_for_intercept is None:
        kind = 1  # the same hypothesis, in lmerTest's basis
    if kind == 3:
        return terms.unweighted()
    above = containment(part, any_variable=covariance is not None)
    if kind == 1:
        return [terms.after(k, positions < k, covariance) for k in range(count)]
    return [
        terms.after(k, (positions != k) & ~above[k], covariance)
        if above[k].any()
        else terms.last(k)
        for k in range(count)
    ]


def tabulate_tests(
    names: list[str], hypotheses: list[FloatArray], beta: FloatArray, uncertainty: Uncertainty
) -> pd.DataFrame:
    """The tests that each hypothesis is zero."""
    tests = [(len(rows), *uncertainty.f_test(rows, rows @ beta)) for rows in hypotheses]
    return table_of_tests(tests, pd.Index(names, object), uncertainty)


def droppable(part: FixedPart) -> list[int]:
    """The terms that no other contains."""
    return np.flatnonzero(~containment(part, any_variable=True).any(axis=1)).tolist()


def read_type(kind: object) -> int:
    """The type of a table of tests, from an Arabic or a Roman numeral."""
    name = check_choice(str(kind), "type", ("1", "2", "3", "I", "II", "III"))
    return int(name) if name.isdigit() else len(name)


def anova_table(part: FixedPart, kind: int, uncertainty: Uncertainty, linear: bool) -> pd.DataFrame:
    """The Wald tests of `GlmerResult.anova`."""
    rows = table_hypotheses(part, kind, None if linear else part.cov_beta)
    return tabulate_tests(part.names, rows, part.beta, uncertainty)


def drop1_table(part: FixedPart, uncertainty: Uncertainty) -> pd.DataFrame:
    """Wald tests of the terms that no other contains."""
    terms = droppable(part)
    hypotheses = TermHypotheses(part)
    rows = [hypotheses.dropped(k) for k in terms]
    return tabulate_tests([part.names[k] for k in terms], rows, part.beta, uncertainty)


def linear_test(
    given: Hypothesis,
    value: float | Vector,
    params: pd.Series,
    uncertainty: Uncertainty,
    alpha: float,
) -> WaldTest:
    """See `GlmerResult.test`."""
    table = read_hypothesis(given, params.index)
    target = as_numbers(value, "value", allow_missing=False)
    if target.shape not in ((), (len(table),)):
        raise InputError(f"value needs one number, or one for each of the {len(table)} rows.")
    zero = np.zeros((len(table), 1))
    parts = Combinations(table.to_numpy(), zero[:, 0], zero, params.to_numpy(), uncertainty)
    return parts.joint_test(table.index, check_probability(alpha, "alpha"), target)


def read_hypothesis(given: Hypothesis, names: pd.Index) -> pd.DataFrame:
    """One labelled row per restriction, and one column per coefficient."""
    if isinstance(given, str):
        given = [given]
    if isinstance(given, list | tuple) and given and all(isinstance(x, str) for x in given):
        given = pd.DataFrame(np.eye(len(given)), given, given)
    elif isinstance(given, Mapping) and not any(map(np.ndim, given.values())):
        given = pd.Series(given)
    table = to_pandas(given, "The hypothesis")
    table = table.to_frame(0).T if isinstance(table, pd.Series) else table
    numbers = np.atleast_2d(as_numbers(table, "The hypothesis", allow_missing=False))
    labels = table.index if isinstance(table, pd.DataFrame) else None
    if isinstance(table, pd.DataFrame) and not is_numbered(table.columns):
        places = [names.get_loc(check_choice(x, "A coefficient", names)) for x in table.columns]
        numbers = numbers @ np.eye(len(names))[places]
    if numbers.ndim != 2 or numbers.shape[1] != len(names) or not numbers.any(axis=1).all():
        raise InputError(
            f"The hypothesis needs rows of {len(names)} numbers, one per coefficient and not all "
            "zero; or names of coefficients, alone or with their weights in a dict."
        )
    return pd.DataFrame(numbers, labels, names)
