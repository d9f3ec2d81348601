"""The matrix A = Z Lambda and the factor of H = I + A'WA, for any set of groupings."""

from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from statera._core.errors import TooLargeError
from statera._core.memory import machine_bytes, require_memory
from statera._core.types import FloatArray, IntArray
from statera._kernels import mixed_sparse
from statera.mixed.engine.solvers.exact import Exact, Pattern
from statera.mixed.engine.solvers.iterative import Iterative
from statera.mixed.engine.threads import pieces, run_pieces
from statera.mixed.formula.design import Grouping

Solver = Literal["auto", "exact", "iterative"]

# The work of a factorisation is counted in steps of its sparse part.
_DENSE_SPEED = 64  # LAPACK's operations per step
_ALWAYS_EXACT = 1600**3 / _DENSE_SPEED
_WORK_PER_ENTRY = 250  # the exact path is kept while it is only a few times slower
_FEW_ROWS = 64
_SMALL_ENTRIES = 30_000
_CHUNK_ENTRIES = 4_000_000


def _transposed(matrix: sparse.csr_array) -> sparse.csc_array:
    """A transpose that follows later changes to the matrix's entries."""
    view = matrix.T
    view.data = matrix.data
    return view


class System:
    """`slots[g][level, effect]` is that random effect's column of A.

    The largest grouping comes first, and within each the rarest level, which keeps the factor
    sparse: nested groupings cause no fill at all.

    With several linear predictors, `predictors[g]` says which one a grouping enters, and weights
    are predictors x predictors x rows. With one, they may be a plain vector.
    """

    def __init__(
        self,
        groupings: list[Grouping],
        predictors: list[int] | None = None,
        solver: Solver = "auto",
    ) -> None:
        self.groupings = groupings
        sizes = [len(g.levels) * len(g.columns) for g in groupings]
        n_rows, width = len(groupings[0].codes), sum(len(g.columns) for g in groupings)
        require_memory(n_rows * width * (4.0 * width + 40), "The random part", "Use fewer terms.")
        if n_rows * width >= 2**31:
            raise TooLargeError("Rows times random effects per row must stay below 2^31.")
        self.size = sum(sizes)
        self.slots = [np.empty((len(g.levels), len(g.columns)), np.int32) for g in groupings]
        self.spans = [slice(0)] * len(groupings)  # each grouping's part of a row of `a`
        self._ranges = [slice(0)] * len(groupings)  # and of A's columns
        self.predictor_of = np.zeros(width, dtype=np.int64)
        self._columns = columns = np.empty((n_rows, width), dtype=np.int32)
        first = used = 0
        for k in sorted(range(len(groupings)), key=lambda k: -sizes[k]):
            g = groupings[k]
            q, by_count = len(g.columns), np.bincount(g.codes).argsort(kind="stable")
            self.slots[k][by_count] = np.arange(first, first + sizes[k]).reshape(-1, q)
            self.spans[k], self._ranges[k] = slice(used, used + q), slice(first, first + sizes[k])
            self.predictor_of[self.spans[k]] = predictors[k] if predictors else 0
            columns[:, self.spans[k]] = self.slots[k].take(g.codes, axis=0)
            first, used = first + sizes[k], used + q

        self.a = np.ones((n_rows, width))
        self.matrix = self._compressed(self.a, columns)
        self.transposed = _transposed(self.matrix)
        self._weights = np.ones((1, 1, 0))
        self.factor = self._choose_factor(columns, solver)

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
            budget = np.inf if solver == "exact" else budget
            filled = Pattern(*mixed_sparse.analyse(*own, machine_bytes() // 100, budget))
            lengths, dense = np.diff(filled.starts) * 1.0, self.size + 1.0 - len(filled.starts)
            if lengths @ lengths + dense**3 / _DENSE_SPEED <= budget:
                return Exact(columns, filled, self.size)
        return Iterative(columns, own, sorted(self.slots, key=np.min))

    @cached_property
    def parts(self) -> list[sparse.csr_array]:
        """A by linear predictor, up to the last that has random effects. They follow `load`."""
        if not self.predictor_of.any():
            return [self.matrix]
        owns = (self.predictor_of == k for k in range(self.predictor_of.max() + 1))
        return [self._compressed(self.a[:, own].copy(), self._columns[:, own]) for own in owns]

    @cached_property
    def transposed_parts(self) -> list[sparse.csc_array]:
        return [_transposed(part) for part in self.parts]

    def by_level(self, values: FloatArray) -> list[FloatArray]:
        """Views of a matrix with a row per random effect: for each grouping, levels x effects x
        columns, with the levels in the system's order."""
        pairs = zip(self._ranges, self.slots, strict=True)
        return [values[at].reshape(*slots.shape, values.shape[1]) for at, slots in pairs]

    def load(self, loadings: list[FloatArray]) -> None:
        """Set A = Z Lambda."""

        def fill(rows: slice) -> None:
            for g, span, loading in zip(self.groupings, self.spans, loadings, strict=True):
                if loading.size == 1:
                    np.multiply(g.z[rows], loading, out=self.a[rows, span])
                else:
                    self.a[rows, span] = g.z[rows] @ loading

        run_pieces(fill, pieces(len(self.a)))
        for k, part in enumerate(self.parts if len(self.parts) > 1 else ()):
            part.data[:] = self.a[:, self.predictor_of == k].ravel()

    def _assemble(self, weights: FloatArray) -> None:
        self._weights = np.ascontiguousarray(weights[None, None] if weights.ndim == 1 else weights)
        count = len(self._weights)
        if self._weights.shape != (count, count, len(self.a)) or count < len(self.parts):
            raise ValueError(f"weights of shape {weights.shape} do not fit the system")
        self.factor.entries.assemble(self.a, self._weights, self.predictor_of)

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
        self.factor.solve(solution.reshape(self.size, -1))
        return solution

    def _inverse_parts(self, predictor_of: IntArray, count: int) -> FloatArray:
        out, entries = np.zeros((count, *self.a.shape)), self.factor.entries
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

    def inverse_blocks(self) -> list[FloatArray]:
        """For each grouping, the block of H^-1 that belongs to each level."""
        self.factor.invert(precise=True)
        blocks = [np.empty((*slots.shape, slots.shape[1])) for slots in self.slots]
        for slots, out in zip(self.slots, blocks, strict=True):
            self.factor.entries.inverse_blocks(np.ascontiguousarray(slots[:, 0]), out)
        return blocks

    def quadratic_forms(self, a: list[FloatArray], slots: list[NDArray[np.int32]]) -> FloatArray:
        """a'H^-1 a for any rows, given each grouping's entries of them and their columns."""
        order = sorted(range(len(a)), key=lambda k: self.spans[k].start)
        new, columns = np.hstack([a[k] for k in order]), np.hstack([slots[k] for k in order])
        if len(new) > _FEW_ROWS:  # as rows without weight, they join the pattern of the inverse
            exact, both = isinstance(self.factor, Exact), np.vstack([self._columns, columns])
            wider = self._choose_factor(both, "auto" if exact else "iterative")
            if isinstance(wider, Exact) == exact:
                rows, out = np.vstack([self.a, new]), np.zeros((1, *both.shape))
                weights = np.pad(self._weights, [(0, 0), (0, 0), (0, len(new))])
                wider.entries.assemble(rows, weights, self.predictor_of)
                wider.factorise()
                wider.invert(precise=True)
                wider.entries.inverse_rows(rows, 0 * self.predictor_of, out, len(self.a), len(rows))
                return np.einsum("ic,ic->i", out[0, len(self.a) :], new)
        matrix, stride = self._compressed(new, columns), max(_CHUNK_ENTRIES // self.size, 1)
        rights = (matrix[at : at + stride].toarray().T for at in range(0, len(new), stride))
        return np.concatenate([(right * self.solve(right)).sum(axis=0) for right in rights])

    def weighted(self, weights: FloatArray) -> sparse.csr_array:
        """WA."""
        return self._compressed(self.a * weights[:, None], self._columns)

    def weighted_cross(self, weights: FloatArray, x: FloatArray) -> FloatArray:
        """A'WX. A large X is taken a column at a time, which spares a copy of it."""
        if x.size <= _SMALL_ENTRIES:
            return np.asarray(self.transposed @ np.multiply(x, weights[:, None], order="C"))
        out = np.empty((self.size, x.shape[1]))
        for k in range(x.shape[1]):
            out[:, k] = self.transposed @ (weights * x[:, k])
        return out
