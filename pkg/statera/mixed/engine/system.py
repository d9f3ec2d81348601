"""The matrix A = Z Lambda and the factor of H = I + A'WA, for any set of groupings."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from statera._core.errors import TooLargeError
from statera._core.memory import machine_bytes, require_memory
from statera._core.types import FloatArray
from statera._kernels import mixed_sparse
from statera.mixed.formula.design import Grouping

Out = TypeVar("Out")

_SLOW_ENTRIES = 4_000_000  # from this size on, one factorisation can outlast a Ctrl-C's second


def _interruptibly(call: Callable[[], Out]) -> Out:
    """Wait for a kernel from outside, as LAPACK cannot be interrupted.

    The thread is no daemon: exiting while it is inside BLAS would crash the interpreter.
    """
    outcome: Future[Out] = Future()

    def work() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=work).start()
    return outcome.result()


class System:
    """`slots[g][level, effect]` is that random effect's column of A.

    The largest grouping comes first, and within each the rarest level, which keeps the factor
    sparse: nested groupings cause no fill at all.
    """

    def __init__(self, groupings: list[Grouping]) -> None:
        self.groupings = groupings
        sizes = [len(g.levels) * len(g.columns) for g in groupings]
        n_rows, width = len(groupings[0].codes), sum(len(g.columns) for g in groupings)
        require_memory(n_rows * width * (4.0 * width + 40), "The random part", "Use fewer terms.")
        if n_rows * width >= 2**31:
            raise TooLargeError("Rows times random effects per row must stay below 2^31.")
        self.size = sum(sizes)
        self.slots: list[Any] = [None] * len(groupings)
        self.spans = [slice(0)] * len(groupings)  # each grouping's part of a row of `a`
        columns = np.empty((n_rows, width), dtype=np.int32)
        first = used = 0
        for k in sorted(range(len(groupings)), key=lambda k: -sizes[k]):
            g = groupings[k]
            q, by_count = len(g.columns), np.bincount(g.codes).argsort(kind="stable")
            self.slots[k] = np.empty((len(g.levels), q), dtype=np.int32)
            self.slots[k][by_count] = np.arange(first, first + sizes[k]).reshape(-1, q)
            self.spans[k] = slice(used, used + q)
            columns[:, self.spans[k]] = self.slots[k].take(g.codes, axis=0)
            first, used = first + sizes[k], used + q

        self.a = np.ones((n_rows, width))
        pointers = np.arange(0, columns.size + 1, width, dtype=np.int32)
        self.matrix = sparse.csr_array(
            (self.a.ravel(), columns.ravel(), pointers), (n_rows, self.size)
        )
        self.transposed = self.matrix.T
        self.matrix.data = self.transposed.data = self.a.reshape(-1)  # both follow `a`
        starts, rows = self._pattern(width)
        self._entries = len(rows) + float(self.size + 1 - len(starts)) ** 2
        require_memory(
            16.0 * self._entries,
            "The Cholesky factor of the crossed random effects",
            "Use fewer levels in the second-largest grouping factor.",
        )
        self._factor = mixed_sparse.Factor(columns, starts, rows, self.size)

    def _pattern(self, width: int) -> tuple[Any, Any]:
        if len(self.groupings) == 1:  # block diagonal
            row, column = np.triu_indices(width)
            firsts = np.arange(0, self.size, width, dtype=np.int32)[:, None]
            starts = np.append(0, np.tile(np.bincount(row), len(firsts)).cumsum())
            return starts, (firsts + column.astype(np.int32)).ravel()
        meets = self.transposed @ self.matrix
        pointers, neighbours = meets.indptr.astype(np.int64), meets.indices.astype(np.int32)
        return mixed_sparse.analyse(pointers, neighbours, machine_bytes() // 100)

    def _run(self, call: Callable[[], Out]) -> Out:
        return _interruptibly(call) if self._entries > _SLOW_ENTRIES else call()

    def load(self, loadings: list[FloatArray]) -> None:
        """Set A = Z Lambda."""
        for g, span, loading in zip(self.groupings, self.spans, loadings, strict=True):
            self.a[:, span] = g.z * loading if loading.size == 1 else g.z @ loading

    def factorise(self, weights: FloatArray) -> float:
        """log det H, or NaN if H is not positive definite."""
        return self._run(lambda: self._factor.factorise(self.a, weights))

    def solve(self, right: FloatArray) -> FloatArray:
        """H^-1 times a vector or matrix."""
        solution = np.array(right, order="C")
        self._run(lambda: self._factor.solve(solution.reshape(self.size, -1)))
        return solution

    def inverse_rows(self) -> FloatArray:
        """H^-1 a_i for each row i, at that row's own columns."""
        out = np.empty_like(self.a)
        self._run(self._factor.invert)
        self._factor.inverse_rows(self.a, out)
        return out

    def inverse_blocks(self) -> list[FloatArray]:
        """For each grouping, the block of H^-1 that belongs to each level."""
        self._run(self._factor.invert)
        blocks = [np.empty((*slots.shape, slots.shape[1])) for slots in self.slots]
        for slots, out in zip(self.slots, blocks, strict=True):
            self._factor.inverse_blocks(np.ascontiguousarray(slots[:, 0]), out)
        return blocks

    def weighted_cross(self, weights: FloatArray, x: FloatArray) -> FloatArray:
        """A'WX, a column at a time, which spares a copy of X."""
        out = np.empty((self.size, x.shape[1]))
        for k in range(x.shape[1]):
            out[:, k] = self.transposed @ (weights * x[:, k])
        return out
