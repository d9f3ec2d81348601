"""Holding BLAS to one thread, so that rounding does not depend on n_jobs or on other fits."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_earlier: list[tuple[Any, int]] = []
_holders = 0


@cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the scan finds it)

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _per_thread(library: Any) -> bool:
    return library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"


def _set(counts: list[tuple[Any, int]]) -> None:
    for library, count in counts:
        library.set_num_threads(count)
        # threadpoolctl ties a shared limit to the thread that set it, but another may lift it.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()


def _threaded(libraries: Iterable[Any]) -> list[tuple[Any, int]]:
    return [(library, count) for library in libraries if (count := library.num_threads) > 1]


@contextmanager
def _for_process() -> Iterator[None]:
    """The last of overlapping holders lifts the limit."""
    global _holders
    with _lock:
        if _holders == 0:
            _earlier[:] = _threaded(x for x in _libraries() if not _per_thread(x))
            _set([(library, 1) for library, _ in _earlier])
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _set(_earlier)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Also a decorator. OpenMP builds and MKL keep a limit per thread, which is set here too."""
    with _for_process():
        own = _threaded(filter(_per_thread, _libraries()))
        _set([(library, 1) for library, _ in own])
        try:
            yield
        finally:
            _set(own)
