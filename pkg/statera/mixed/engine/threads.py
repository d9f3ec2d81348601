"""Sharing a kernel's work among threads.

Work is cut by its size alone, and the pieces' results are combined in order, so the numbers do
not depend on how many cores there are.
"""

import os
import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeVar

import numpy as np
from joblib import cpu_count

Piece = TypeVar("Piece")
Out = TypeVar("Out")

LEAST_PIECE = 100_000  # rows or entries; starting a thread costs as much as some thousands
_USUAL_PIECES = 8  # so that up to this many cores share the work
_LONGEST_PIECE = 10_000_000  # only the main thread sees Ctrl-C, and it waits for the others

_cores = cache(cpu_count)


def thread_count() -> int:
    """The usable cores, or OMP_NUM_THREADS, which joblib and Dask set in their workers."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return int(limit) if limit.isdecimal() and int(limit) > 0 else int(_cores())


def cuts(size: int, least: int = 0) -> list[int]:
    """Bounds of 1, 2, 4, ... equal pieces of range(size), none of them too short to pay."""
    count = 1
    most = max(_USUAL_PIECES, size / _LONGEST_PIECE)
    while count < most and size >= 2 * count * max(least, LEAST_PIECE):
        count *= 2
    return [size * k // count for k in range(count + 1)]


def pieces(size: int) -> list[slice]:
    if size < 2 * LEAST_PIECE:
        return [slice(0, size)]
    bounds = cuts(size)
    return [slice(a, b) for a, b in zip(bounds[:-1], bounds[1:], strict=True)]


def run_pieces(
    work: Callable[[Piece], Out], todo: Sequence[Piece], size: float = np.inf
) -> list[Out]:
    """`[work(piece) for piece in todo]`, for work that releases the GIL.

    `size` is that of one piece, if they were not cut here and may be too small for threads.
    No pool is kept: its threads would not survive a fork.
    """
    if len(todo) < 2 or size < LEAST_PIECE or thread_count() == 1:
        return [work(piece) for piece in todo]
    results: dict[int, Out] = {}
    errors: list[BaseException] = []
    queue = iter(range(len(todo)))
    float_errors = np.geterr()

    def take_turns() -> None:
        try:
            with np.errstate(**float_errors):  # each thread has its own
                while not errors and (k := next(queue, None)) is not None:
                    results[k] = work(todo[k])
        except BaseException as error:  # Ctrl-C too: the others stop after their piece
            errors.append(error)

    others = [threading.Thread(target=take_turns) for _ in range(1, min(len(todo), thread_count()))]
    for thread in others:
        thread.start()
    take_turns()
    for thread in others:
        thread.join()
    if errors:
        raise errors[0]
    return [results[k] for k in range(len(todo))]
