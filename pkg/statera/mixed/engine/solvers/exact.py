"""H = I + A'WA by Cholesky's method: sparse until it fills in, and dense from there."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from statera._core.memory import require_memory
from statera._core.types import FloatArray, IntArray
from statera._kernels import mixed_sparse

Out = TypeVar("Out")

_SLOW_ENTRIES = 4_000_000  # from this size on, one factorisation can outlast a Ctrl-C's second


class Pattern(NamedTuple):
    """Column j of a lower triangle has `rows[starts[j]:starts[j + 1]]`; later columns are full."""

    starts: IntArray
    rows: NDArray[np.int32]


def interruptibly(call: Callable[[], Out], n_entries: float) -> Out:
    """Run a kernel on a factor of that size. LAPACK cannot be interrupted, so a long call runs in
    another thread while this one waits.

    The thread is no daemon: exiting while it is inside BLAS would crash the interpreter.
    """
    if n_entries <= _SLOW_ENTRIES:
        return call()
    outcome: Future[Out] = Future()

    def work() -> None:
        try:
            outcome.set_result(call())
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=work).start()
    return outcome.result()


class NaturalOrder:
    """What the factors that keep the columns' own order share."""

    entries: mixed_sparse.Entries

    def assemble(self, a: FloatArray, weights: FloatArray, predictor_of: IntArray) -> None:
        """Set the matrix that the other methods work on."""
        self.entries.assemble(a, weights, predictor_of)

    def inverse_blocks(self, slots: NDArray[np.int32]) -> FloatArray:
        """The block of H^-1 among the consecutive columns in each row of `slots`."""
        blocks = np.empty((*slots.shape, slots.shape[1]))
        self.entries.inverse_blocks(np.ascontiguousarray(slots[:, 0]), blocks)
        return blocks


class Exact(NaturalOrder):
    """The exact factor for groupings alone, whose own order already causes little fill."""

    inverse_error = 0.0
    entries: mixed_sparse.Factor

    def __init__(self, columns: NDArray[np.int32], pattern: Pattern, size: int) -> None:
        self._count = len(pattern.rows) + float(size + 1 - len(pattern.starts)) ** 2
        require_memory(
            16.0 * self._count,
            "The Cholesky factor of the crossed random effects",
            "Use solver='iterative', or fewer levels in the second-largest grouping factor.",
        )
        self.entries = mixed_sparse.Factor(columns, *pattern, size)

    def prepare(self) -> bool:
        return not math.isnan(self.factorise())

    def factorise(self) -> float:
        return interruptibly(self.entries.factorise, self._count)

    def solve(self, right: FloatArray) -> None:
        interruptibly(lambda: self.entries.solve(right), self._count)

    def invert(self, precise: bool = False) -> None:
        interruptibly(self.entries.invert, self._count)
