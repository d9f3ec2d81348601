"""Holding BLAS to one thread, so that rounding does not depend on n_jobs or on other fits."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_earlier: list[int] = []
_holders = 0


@cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the scan finds it)

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(counts: list[int]) -> None:
    """threadpoolctl lets only the thread that set a limit change it, for as long as that thread
    lives. The last holder need not be the first, so a thread is started just for the change."""

    def change() -> None:
        for library, count in zip(_libraries(), counts, strict=True):
            library.set_num_threads(count)

    if max(_earlier, default=1) > 1:
        setter = threading.Thread(target=change)
        setter.start()
        setter.join()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Also a decorator. The limit is process-wide, so the last of overlapping holders lifts it."""
    global _holders
    with _lock:
        if _holders == 0:
            _earlier[:] = [library.num_threads for library in _libraries()]
            _set_threads([1] * len(_earlier))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _set_threads(_earlier)
