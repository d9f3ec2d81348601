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


class Exact:
    """Each method works on the matrix last assembled in `entries`."""

    inverse_error = 0.0

    def __init__(self, columns: NDArray[np.int32], pattern: Pattern, size: int) -> None:
        self._count = len(pattern.rows) + float(size + 1 - len(pattern.starts)) ** 2
        require_memory(
            16.0 * self._count,
            "The Cholesky factor of the crossed random effects",
            "Use solver='iterative', or fewer levels in the second-largest grouping factor.",
        )
        self.entries = mixed_sparse.Factor(columns, *pattern, size)

    def _run(self, call: Callable[[], Out]) -> Out:
        return _interruptibly(call) if self._count > _SLOW_ENTRIES else call()

    def prepare(self) -> bool:
        return not math.isnan(self.factorise())

    def factorise(self) -> float:
        return self._run(self.entries.factorise)

    def solve(self, right: FloatArray) -> None:
        self._run(lambda: self.entries.solve(right))

    def invert(self, precise: bool = False) -> None:
        self._run(self.entries.invert)
