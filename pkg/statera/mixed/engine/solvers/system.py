"""The sparse part of A = Z Lambda, and the factor of H = Q + A'WA.

Every row of A has the same number of stored entries: one for each effect of each grouping, and a
few for each sparse term. Q is the identity for groupings. `effects.py` adds the dense columns.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from statera._core.errors import InputError, TooLargeError
from statera._core.memory import machine_bytes, require_memory
from statera._core.types import FloatArray, IntArray
from statera._kernels import mixed_sparse
from statera.mixed.engine.solvers.exact import Exact, Pattern
from statera.mixed.engine.solvers.iterative import Iterative
from statera.mixed.engine.solvers.ordered import Ordered
from statera.mixed.engine.threads import pieces, run_pieces
from statera.mixed.formula.design import Grouping
from statera.mixed.terms.base import Prior, TermRows
from statera.mixed.terms.pattern import SymmetricPattern

Solver = Literal["auto", "exact", "iterative"]

# The work of a factorisation is counted in steps of its sparse part. docs/glmer-large.md has the
# timings behind these limits.
_DENSE_SPEED = 64  # LAPACK's operations per step
_ALWAYS_EXACT = 1600**3 / _DENSE_SPEED  # a dense factor of this size
_WORK_PER_ENTRY = 250  # the exact path is kept while it is only a few times slower

# For this few new rows, or for rows this wide, a solve for each costs less than a new factor.
_FEW_ROWS, _WIDE_ROWS = 64, 128
_SMALL_ENTRIES = 30_000  # a matrix that stays in the cache, so that a copy costs little
_CHUNK_ENTRIES = 4_000_000  # 32 MB of temporary numbers


def _transposed(matrix: sparse.csr_array) -> sparse.csc_array:
    """A transpose that follows later changes to the matrix's entries."""
    view = matrix.T
    view.data = matrix.data
    return view


def _chunks(count: int, entries_each: int) -> Iterator[slice]:
    stride = max(_CHUNK_ENTRIES // max(entries_each, 1), 1)
    return (slice(first, first + stride) for first in range(0, count, stride))


def _latent_columns(rows: TermRows) -> NDArray[np.int32]:
    """The columns of Z Lambda in each row, among the term's own."""
    assert rows.columns is not None
    if rows.term.loading_columns is None:
        return rows.columns
    if rows.columns.shape[1] > 1:
        raise ValueError("a term with a sparse loading needs one entry in each row of Z")
    return rows.term.loading_columns[rows.columns[:, 0]]


class System:
    """A and H for some groupings and sparse terms, which together are called *blocks*.

    The largest grouping comes first among A's columns, and within each the rarest level. That
    keeps the factor sparse: nested groupings cause no fill at all. Terms follow.

    With several linear predictors, `predictors[k]` says which one block k enters, and weights are
    predictors x predictors x rows. With one, they may be a plain vector. If residuals are
    correlated, `coupled` is the pattern of W, and the weights are its values.

    Attributes
    ----------
    a, columns : array
        Row i of A has the entries `a[i]` in `columns[i]`. `matrix` is the same as a sparse matrix.
    spans, ranges : list of slice
        Each block's part of a row of `a`, and of A's columns.
    slots : list of array
        `slots[g][level, effect]` is the column of that effect of grouping g.
    n_grouped : int
        The number of columns that the groupings have. `size` counts all.
    predictor_of : array
        The predictor of each entry of a row.
    """

    def __init__(
        self,
        groupings: list[Grouping],
        predictors: list[int] | None = None,
        solver: Solver = "auto",
        terms: Sequence[TermRows] = (),
        coupled: SymmetricPattern | None = None,
        n_rows: int | None = None,
    ) -> None:
        self.groupings = groupings
        self.terms = terms
        self.coupled = coupled
        self._lay_out(len(groupings[0].z) if n_rows is None else n_rows)
        self.predictor_of = np.zeros(self.columns.shape[1], dtype=np.int64)
        for span, predictor in zip(self.spans, predictors or (), strict=False):
            self.predictor_of[span] = predictor
        self.a = np.ones(self.columns.shape)
        self._weights = np.ones((1, 1, 0))
        self.factor: Exact | Iterative | Ordered
        if groupings and not terms and coupled is None:
            self.factor = self._choose_factor(self.columns, solver)
        elif solver == "iterative" and (terms or coupled is not None):
            raise InputError("solver='iterative' is for groups and smooths; use solver='auto'.")
        else:
            self.factor = Ordered(self.columns, self._prior_pattern, coupled)

    def _lay_out(self, n_rows: int) -> None:
        """Set `size`, `n_grouped`, `spans`, `ranges`, `slots` and `columns`."""
        groupings = self.groupings
        term_columns = [_latent_columns(rows) for rows in self.terms]
        sizes = [len(g.levels) * len(g.columns) for g in groupings]
        widths = [len(g.columns) for g in groupings]
        largest_first = sorted(range(len(groupings)), key=lambda k: -sizes[k])
        self.n_grouped = sum(sizes)
        sizes += [rows.term.pattern.size for rows in self.terms]
        widths += [own.shape[1] for own in term_columns]
        width = sum(widths)
        require_memory(n_rows * width * (4.0 * width + 40), "The random part", "Use fewer terms.")
        if n_rows * width >= 2**31:
            raise TooLargeError("Rows times random effects per row must stay below 2^31.")

        self.spans = [slice(0)] * len(sizes)
        self.ranges = [slice(0)] * len(sizes)
        self.size = used = 0
        for k in [*largest_first, *range(len(groupings), len(sizes))]:
            self.spans[k] = slice(used, used + widths[k])
            self.ranges[k] = slice(self.size, self.size + sizes[k])
            used += widths[k]
            self.size += sizes[k]

        self.columns = np.empty((n_rows, width), dtype=np.int32)
        self.slots = []
        for g, span, own in zip(groupings, self.spans, self.ranges, strict=False):
            slots = np.empty((len(g.levels), len(g.columns)), np.int32)
            rarest_first = np.bincount(g.codes).argsort(kind="stable")
            slots[rarest_first] = np.arange(own.start, own.stop).reshape(slots.shape)
            self.slots.append(slots)
            self.columns[:, span] = slots.take(g.codes, axis=0)
        for k, columns in enumerate(term_columns, len(groupings)):
            self.columns[:, self.spans[k]] = self.ranges[k].start + columns

    @cached_property
    def _prior_pattern(self) -> SymmetricPattern:
        """That of Q: the diagonal for the groupings, then each term's."""
        firsts = (at.start for at in self.ranges[len(self.groupings) :])
        parts = [(first, each.term.pattern) for first, each in zip(firsts, self.terms, strict=True)]
        return SymmetricPattern.joined(
            [(0, SymmetricPattern.diagonal(self.n_grouped)), *parts], self.size
        )

    def _by_term(self, values: FloatArray) -> Iterator[FloatArray]:
        """Views of each term's part of some values on the pattern of Q."""
        first = self.n_grouped
        for each in self.terms:
            yield values[first : (first := first + len(each.term.pattern.rows))]

    def _compressed(self, a: FloatArray, columns: NDArray[np.int32]) -> sparse.csr_array:
        """A sparse matrix that follows later changes to `a`."""
        pointers = np.arange(len(a) + 1, dtype=np.int32) * a.shape[1]
        matrix = sparse.csr_array((a.ravel(), columns.ravel(), pointers), (len(a), self.size))
        matrix.data = a.reshape(-1)
        return matrix

    def _choose_factor(self, columns: NDArray[np.int32], solver: Solver) -> Exact | Iterative:
        """The choice rests on the pattern alone, never on the machine or on a timing."""
        own = Pattern(*mixed_sparse.lower_pattern(columns, self.size))
        if len(self.groupings) == 1:  # block diagonal
            return Exact(columns, own, self.size)
        if solver != "iterative":
            budget = max(_ALWAYS_EXACT, _WORK_PER_ENTRY * len(own.rows))
            if solver == "exact":
                budget = np.inf
            filled = Pattern(*mixed_sparse.analyse(*own, machine_bytes() // 100, budget))
            lengths = np.diff(filled.starts) * 1.0
            n_dense = self.size + 1.0 - len(filled.starts)
            if lengths @ lengths + n_dense**3 / _DENSE_SPEED <= budget:
                return Exact(columns, filled, self.size)
        return Iterative(columns, own, sorted(self.slots, key=np.min))

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """A, which follows `load`."""
        return self._compressed(self.a, self.columns)

    @cached_property
    def transposed(self) -> sparse.csc_array:
        return _transposed(self.matrix)

    @cached_property
    def parts(self) -> list[sparse.csr_array]:
        """A by linear predictor, up to the last that has random effects. They follow `load`."""
        if not self.predictor_of.any():
            return [self.matrix]
        owns = (self.predictor_of == k for k in range(self.predictor_of.max() + 1))
        return [self._compressed(self.a[:, own].copy(), self.columns[:, own]) for own in owns]

    @cached_property
    def transposed_parts(self) -> list[sparse.csc_array]:
        return [_transposed(part) for part in self.parts]

    def by_level(self, values: FloatArray) -> list[FloatArray]:
        """Views of a matrix with a row per random effect: for each grouping, levels x effects x
        columns, with the levels in the system's order."""
        pairs = zip(self.ranges, self.slots, strict=False)
        return [values[at].reshape(*slots.shape, values.shape[1]) for at, slots in pairs]

    def load(self, loadings: list[FloatArray], priors: Sequence[Prior] = ()) -> None:
        """Set A and Q, from each grouping's loading and each term's prior."""

        def fill(rows: slice) -> None:
            for g, span, loading in zip(self.groupings, self.spans, loadings, strict=False):
                if loading.size == 1:
                    np.multiply(g.z[rows], loading, out=self.a[rows, span])
                else:
                    self.a[rows, span] = g.z[rows] @ loading

        run_pieces(fill, pieces(len(self.a)))
        if self.terms:
            self._load_terms(priors)
        for k, part in enumerate(self.parts if len(self.parts) > 1 else ()):
            part.data[:] = self.a[:, self.predictor_of == k].ravel()

    def _load_terms(self, priors: Sequence[Prior]) -> None:
        assert isinstance(self.factor, Ordered)
        spans = self.spans[len(self.groupings) :]
        precisions = self._by_term(self.factor.precision)
        for rows, prior, span, precision in zip(self.terms, priors, spans, precisions, strict=True):
            loading = np.asarray(prior.loading)
            if loading.ndim:
                loading = loading[rows.columns].reshape(len(rows.z), -1)
            self.a[:, span] = rows.z * loading
            precision[:] = prior.precision

    def _assemble(self, weights: FloatArray) -> None:
        self._weights = np.ascontiguousarray(weights[None, None] if weights.ndim == 1 else weights)
        count = len(self._weights)
        length = len(self.a if self.coupled is None else self.coupled.rows)
        if self._weights.shape != (count, count, length) or count < len(self.parts):
            raise ValueError(f"weights of shape {weights.shape} do not fit the system")
        self.factor.assemble(self.a, self._weights, self.predictor_of)

    def prepare(self, weights: FloatArray) -> bool:
        """Do what `solve` needs; false if H is seen not to be positive definite."""
        self._assemble(weights)
        return self.factor.prepare()

    def factorise(self, weights: FloatArray) -> float:
        """Prepare for all other methods. log det H, or NaN if H is not positive definite."""
        self._assemble(weights)
        return self.factor.factorise()

    def solve(self, right: FloatArray) -> FloatArray:
        """H^-1 times a vector or matrix."""
        solution = np.array(right, order="C")
        if solution.size:
            self.factor.solve(solution.reshape(self.size, -1))
        return solution

    def _inverse_parts(self, predictor_of: IntArray, count: int) -> FloatArray:
        out = np.zeros((count, *self.a.shape))
        entries = self.factor.entries
        self.factor.invert()
        run_pieces(
            lambda rows: entries.inverse_rows(self.a, predictor_of, out, rows.start, rows.stop),
            pieces(len(self.a)),
        )
        return out

    def inverse_rows(self) -> FloatArray:
        """H^-1 a_i for each row i, at that row's own columns."""
        return self._inverse_parts(np.zeros_like(self.predictor_of), 1)[0]

    def inverse_parts(self) -> FloatArray:
        """`inverse_rows` for each predictor's part of a_i: predictors x rows x own columns."""
        return self._inverse_parts(self.predictor_of, len(self._weights))

    def weighted_inverse(self) -> tuple[FloatArray, FloatArray]:
        """For one predictor: W A H^-1 at each row's own columns, and A H^-1 A' where W has its
        entries."""
        weights = self._weights[0, 0]
        if isinstance(self.factor, Ordered) and self.coupled is not None:
            self.factor.invert()
            return self.factor.coupled_inverse(self.a, weights)
        inverse = self.inverse_rows()
        return inverse * weights[:, None], np.einsum("ic,ic->i", inverse, self.a)

    def inverse_on_priors(self) -> list[FloatArray]:
        """H^-1 on each term's pattern. The factor must have been inverted."""
        if isinstance(self.factor, Ordered) and self.terms:
            return list(self._by_term(self.factor.inverse_on_prior()))
        return []

    def inverse_blocks(self) -> list[FloatArray]:
        """For each grouping, the block of H^-1 that belongs to each level."""
        self.factor.invert(precise=True)
        return [self.factor.inverse_blocks(slots) for slots in self.slots]

    def cross_forms(
        self, a: FloatArray, columns: NDArray[np.int32], predictor_of: IntArray, count: int
    ) -> FloatArray:
        """a_r' H^-1 a_s for any rows, where a_r is a row's part in predictor r: count x count x
        rows. The groupings' entries must come first, and lie as in the system's own rows."""
        owns = predictor_of == np.arange(count)[:, None]
        inverse = None
        if len(a) > _FEW_ROWS and a.shape[1] <= _WIDE_ROWS:
            inverse = self._inverse_by_new_factor(a, columns, predictor_of, count)
        if inverse is None:
            inverse = np.empty((count, *a.shape))
            for rows in _chunks(len(a), self.size):
                for r, own in enumerate(owns):
                    right = self._compressed(a[rows] * own, columns[rows]).toarray().T
                    inverse[r, rows] = np.take_along_axis(self.solve(right).T, columns[rows], 1)
        return np.array([(inverse * (a * own)).sum(axis=2) for own in owns])

    def _inverse_by_new_factor(
        self, a: FloatArray, columns: NDArray[np.int32], predictor_of: IntArray, count: int
    ) -> FloatArray | None:
        """`inverse_parts` for new rows. As rows without weight, they join the pattern of the
        inverse. None if that would cost an exact factor its exactness."""
        if isinstance(self.factor, Ordered):
            ordered = Ordered(self.columns, self._prior_pattern, self.coupled, wanted=columns)
            ordered.precision = self.factor.precision
            ordered.assemble(self.a, self._weights, self.predictor_of)
            ordered.factorise()
            ordered.invert()
            parts = []
            for rows in _chunks(len(a), a.shape[1] ** 2):
                parts.append(np.zeros((count, *a[rows].shape)))
                entries = ordered.entries_of(columns[rows])
                entries.inverse_rows(a[rows], predictor_of, parts[-1], 0, len(a[rows]))
            return np.concatenate(parts, axis=1)
        is_exact = isinstance(self.factor, Exact)
        both = np.vstack([self.a, a])
        wider = self._choose_factor(
            np.vstack([self.columns, columns]), "auto" if is_exact else "iterative"
        )
        if isinstance(wider, Exact) != is_exact:
            return None
        weights = np.pad(self._weights, [(0, 0), (0, 0), (0, len(a))])
        wider.assemble(both, weights, self.predictor_of)
        wider.factorise()
        wider.invert(precise=True)
        out = np.zeros((count, *both.shape))
        wider.entries.inverse_rows(both, predictor_of, out, len(self.a), len(both))
        return out[:, len(self.a) :]

    def weighted(self, weights: FloatArray) -> sparse.csr_array:
        """WA, for a diagonal W."""
        return self._compressed(self.a * weights[:, None], self.columns)

    def weighted_cross(self, weights: FloatArray, x: FloatArray) -> FloatArray:
        """A'WX. A large X is taken a column at a time, which spares a copy of it."""
        if x.size <= _SMALL_ENTRIES:
            return np.asarray(self.transposed @ np.multiply(x, weights[:, None], order="C"))
        out = np.empty((self.size, x.shape[1]))
        for k in range(x.shape[1]):
            out[:, k] = self.transposed @ (weights * x[:, k])
        return out
