"""The interface between a random term and the rest of the library.

A term adds Z b to a linear predictor. Its effects are b = Lambda u, where u is normal with mean
zero and precision Q. The *loading* Lambda and the precision Q may depend on the term's
parameters; Z may not. Fitting, prediction, simulation and inference know only this interface, so
a new term is one subclass of `Term` and one line in `registry.py`. docs/contributing.md has an
example.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera.mixed.formula.columns import Columns
from statera.mixed.terms.pattern import SymmetricPattern

Matrix: TypeAlias = FloatArray | sparse.sparray

# Near the cube root of the machine precision, which balances the two errors of a central
# difference at about 1e-10.
_DIFFERENCE_STEP = 1e-5


@stored("terms.call")
@dataclass(frozen=True)
class TermCall:
    """A term as the formula writes it.

    Attributes
    ----------
    function : str
        Such as "s". A plain (1 | g) whose factor has an entry in `structures=` is "known".
    label : str
        The whole call as R prints it.
    variables : tuple of str
        The labels of the unnamed arguments. In f(numFactor(x, y) + 0 | g) they are x and y.
    group : tuple of str
        The labels of the crossed factors after the bar, if there is one.
    options : dict
        The named arguments. c() gives a list, list() a dict, and a bare name its text. One of
        the class's `data_options` gives the label of its variable.
    inputs : tuple of str
        The label of every variable that the term reads.
    """

    function: str
    label: str
    variables: tuple[str, ...]
    group: tuple[str, ...] = ()
    options: dict[str, Any] = field(default_factory=dict)
    inputs: tuple[str, ...] = ()


class Prior(NamedTuple):
    """The distribution of a term's effects at some value of its parameters.

    Attributes
    ----------
    loading : float or array
        One number, or one for each effect. It is a matrix if the term has `loading_columns`, and
        may be any matrix if Z is dense.
    precision : array
        The entries of Q on the term's `pattern`. Q must be positive definite.
    log_determinant : float
        Of Q. NaN says that the parameters are impossible, and the search then steps back.
    """

    loading: float | FloatArray
    precision: FloatArray
    log_determinant: float


class NewRows(NamedTuple):
    """A term at new rows: Z b, plus independent noise of this variance in each row.

    `unseen` marks rows whose level the fit knows nothing of. Predicting for them needs
    `allow_new_levels=True`.
    """

    z: Matrix
    variance: float | FloatArray = 0.0
    unseen: NDArray[np.bool_] | None = None


def central_differences(
    function: Callable[[FloatArray], float], parameters: FloatArray, units: FloatArray | float = 1.0
) -> FloatArray:
    """The gradient of a smooth function. `units` are the parameters' typical sizes."""
    steps = np.diag(_DIFFERENCE_STEP * units * np.ones(len(parameters)))
    rises = [function(parameters + step) - function(parameters - step) for step in steps]
    return np.array(rises) / (2 * steps.diagonal())


def padded(matrix: Matrix) -> tuple[FloatArray, NDArray[np.int32]]:
    """Each row's entries and their columns, padded with zeros to one width."""
    if not sparse.issparse(matrix):
        every = np.arange(matrix.shape[1], dtype=np.int32)
        return np.asarray(matrix), np.broadcast_to(every, matrix.shape)
    rows = sparse.csr_array(matrix, dtype=float, copy=True)
    rows.sum_duplicates()
    counts = np.diff(rows.indptr)
    filled = np.arange(max(counts.max(), 1)) < counts[:, None]
    entries = np.zeros(filled.shape)
    columns = np.zeros(filled.shape, dtype=np.int32)
    entries[filled] = rows.data
    columns[filled] = rows.indices
    # Padding repeats a row's first column, so that it links no further effects.
    return entries, np.where(filled, columns, columns[:, :1])


def padded_matrix(entries: FloatArray, columns: NDArray[np.int32], width: int) -> sparse.csr_array:
    """The matrix of that width whose row i has `entries[i]` in `columns[i]`."""
    starts = np.arange(len(entries) + 1) * entries.shape[1]
    parts = entries.ravel(), columns.ravel(), starts
    return sparse.csr_array(parts, (len(entries), width), copy=True)


class Term:
    """A random term, with what it has learnt from the fitting data (sites, knots or levels).

    A subclass must provide `build`, `design` and the attributes `call`, `name` and `size`. With
    nothing else, its effects are independent and share one standard deviation. It must be
    `@stored`, and should keep nothing with one value per row.

    The first `n_deviations` parameters are standard deviations in the units of the predictor.
    Multiplying them all by c must multiply the loading by c and leave Q alone. They may be zero,
    and their signs must not matter. Any further parameters are free of units and unconstrained,
    and a change of 1 should be a moderate one, as for the log of a range.

    Attributes
    ----------
    call : TermCall
    name : str
        The term's key in results, and in `group_effects=`.
    size : int
        The number of effects b. The number of u is `pattern.size`, and is usually the same.
    loading_columns : array or None
        For a sparse loading, effects x width: row j of Lambda has the entries `loading[j]` in the
        columns `loading_columns[j]`. A row may repeat a column, to pad it with zeros.
    functions : tuple of str
        The names by which a formula calls the term.
    takes_bar : bool
        Whether it is written f(0 + x | g) and not f(x).
    data_options : tuple of str
        The named arguments that are variables, such as "by".
    is_population : bool
        True for a curve that belongs to the population's mean, as a smooth does. It then stays in
        predictions without group effects and in marginal means, is not drawn anew in a
        simulation, and makes REML the default.
    advice : str
        What to try if a fit with the term does not converge.
    """

    call: TermCall
    name: str
    size: int
    loading_columns: NDArray[np.int32] | None = None
    functions: ClassVar[tuple[str, ...]] = ()
    takes_bar: ClassVar[bool] = False
    data_options: ClassVar[tuple[str, ...]] = ()
    is_population: bool = False
    n_deviations: int = 1
    advice: ClassVar[str] = ""

    @classmethod
    def build(cls, call: TermCall, values: Columns, structures: Mapping[str, Any]) -> list[Term]:
        """The terms that a call stands for: usually one, but one per level for `by=`.

        `values.variables` holds the call's inputs by label, on the complete rows of the fitting
        data. `structures` is the user's argument, by label. Bad input raises `InputError`.
        """
        raise NotImplementedError

    def design(self, values: Columns) -> Matrix:
        """Z for the fitting rows: a SciPy sparse array with few entries a row, or a dense array."""
        raise NotImplementedError

    def fixed(self, values: Columns) -> tuple[FloatArray, list[str]]:
        """For a term that `is_population`: unpenalised columns that join the fixed effects, for
        any rows, and their names."""
        return np.zeros((len(values.index), 0)), []

    def new_rows(self, values: Columns, parameters: FloatArray) -> NewRows:
        """The term at the rows of new data, given the fitted parameters."""
        return NewRows(self.design(values))

    @cached_property
    def pattern(self) -> SymmetricPattern:
        """The entries of Q that can be non-zero."""
        return SymmetricPattern.diagonal(self.size)

    def starts(self, deviation: float) -> list[FloatArray]:
        """Candidates, of which the search starts from the likeliest. `deviation` would suit
        independent effects."""
        return [np.array([deviation])]

    @cached_property
    def n_parameters(self) -> int:
        return len(self.starts(1.0)[0])

    def other_starts(self, parameters: FloatArray, deviation: float) -> list[FloatArray]:
        """Starts from which a search may find a higher maximum than the one at `parameters`."""
        return []

    def prior(self, parameters: FloatArray) -> Prior:
        """The loading and the precision."""
        return Prior(parameters[0], np.ones(self.size), 0.0)

    def gradient(
        self, parameters: FloatArray, by_loading: FloatArray, by_precision: FloatArray
    ) -> FloatArray:
        """The derivative in the parameters of

            sum(by_loading * loading) + sum(by_precision * precision) + log_determinant / 2.

        `by_loading` has one value per effect, or the loading's shape if that is a matrix. This
        default takes differences of `prior`; a term whose `prior` is costly should give exact
        derivatives. It is called just after `prior` at the same parameters.
        """

        def total(at: FloatArray) -> float:
            loading, precision, log_determinant = self.prior(at)
            through_loading = np.sum(by_loading * loading)
            return float(through_loading + by_precision @ precision + log_determinant / 2)

        units = np.ones(len(parameters))
        units[: self.n_deviations] = np.abs(parameters[: self.n_deviations]).max(initial=0) or 1
        return central_differences(total, parameters, units)

    def describe(self, parameters: FloatArray) -> dict[str, float]:
        """The parameters as the summary, the bootstrap and the intervals name and show them."""
        return {"sd": abs(float(parameters[0]))}

    @property
    def factor_inputs(self) -> tuple[str, ...]:
        """The labels of the inputs that name levels, even if they hold numbers."""
        return self.call.group

    def effect_labels(self) -> pd.Index:
        """One for each effect: the term's `levels`, if it has such an attribute."""
        return getattr(self, "levels", pd.RangeIndex(self.size))

    def beside_residual(self) -> Term:
        """The term as it is fitted where each row already has a variance of its own. It may leave
        out a part that the residual duplicates, or raise `InputError`."""
        return self

    def remarks(self, parameters: FloatArray) -> list[str]:
        """Notes on the estimate, for the summary."""
        return []

    def effects(self, parameters: FloatArray, u: FloatArray) -> FloatArray:
        """b = Lambda u."""
        return np.asarray(self.loading_matrix(self.prior(parameters).loading) @ u)

    def loading_matrix(self, loading: float | FloatArray) -> Matrix:
        """Lambda as a matrix, whatever form `prior` gives it in."""
        if np.ndim(loading) < 2:
            return sparse.diags_array(loading * np.ones(self.size), format="csr")
        if self.loading_columns is None:
            return np.asarray(loading)
        return padded_matrix(np.asarray(loading), self.loading_columns, self.pattern.size)


@stored("terms.rows")
@dataclass(frozen=True)
class TermRows:
    """A term with its Z on some rows.

    Row i has the entries `z[i]` in the columns `columns[i]`, padded with zeros. `columns` is None
    if Z is dense. `variance` is that of `NewRows`, and zero for the fitting rows.
    """

    term: Term
    z: FloatArray
    columns: NDArray[np.int32] | None
    variance: FloatArray

    @classmethod
    def of(cls, term: Term, z: Matrix, variance: float | FloatArray = 0.0) -> TermRows:
        """From a dense or sparse Z."""
        variances = np.full(z.shape[0], variance, dtype=float)
        if not sparse.issparse(z):
            return cls(term, np.ascontiguousarray(z, dtype=float), None, variances)
        return cls(term, *padded(z), variances)

    @property
    def matrix(self) -> Matrix:
        """Z, dense or in compressed rows."""
        if self.columns is None:
            return self.z
        return padded_matrix(self.z, self.columns, self.term.size)

    def times(self, effects: FloatArray) -> FloatArray:
        """Z b."""
        if self.columns is None:
            return self.z @ effects
        return np.asarray(np.einsum("ic,ic->i", self.z, effects[self.columns]))

    def take(self, rows: IntArray) -> TermRows:
        columns = None if self.columns is None else self.columns[rows]
        return replace(self, z=self.z[rows], columns=columns, variance=self.variance[rows])
