"""The one parallel map behind every bootstrap, calibration and per-group job."""

import pickle
from collections.abc import Callable, Iterable
from functools import cache
from importlib.util import find_spec
from numbers import Integral
from typing import Any, TypeVar

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import get_active_backend

from statera._core.blas import one_blas_thread
from statera._core.errors import Categories, InputError, silenced, silenced_categories

Out = TypeVar("Out")

_QUIET_SECONDS = 2.0  # a job that is over sooner shows no progress bar


@cache
def _bar_class() -> Any:
    if find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:  # in a notebook without widgets, tqdm.auto would warn before it fell back on text
        from tqdm import tqdm
    return tqdm


def progress_bar(total: int, label: str, progress: bool | None) -> Any:
    """True always shows the bar, False never; None shows it on a terminal after two seconds."""
    disable = None if progress is None else not progress
    delay = _QUIET_SECONDS if progress is None else 0
    return _bar_class()(total=total, desc=label, disable=disable, delay=delay, leave=False)


def check_n_jobs(n_jobs: object) -> None:
    """None, or a number of workers as joblib counts them."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"n_jobs must be a non-zero whole number (-1: all cores), not {n_jobs!r}.")


def _run_task(
    function: Callable[[Any, Any], Out], shared: Any, task: Any, quiet: Categories
) -> Out:
    with one_blas_thread(), silenced(*quiet):
        return function(shared, task)


def _place_on_cluster(shared: Any) -> Any:
    """On Dask, a future that each worker fetches once.

    It is a task rather than scattered data, because Dask can rerun a task whose worker died.
    """
    backend = get_active_backend()[0]
    if type(backend).__name__ != "DaskDistributedBackend":
        return shared
    import dask

    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
        return backend.client.submit(pickle.loads, pickle.dumps(shared), pure=False)


def parallel_map(
    function: Callable[[Any, Any], Out],
    shared: Any,
    tasks: Iterable[Any],
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
    label: str = "",
    threads: bool = False,
) -> list[Out]:
    """`[function(shared, task) for task in tasks]`, on the active joblib backend.

    `function` must be importable and return its result, as it may run in another process.
    Large inputs belong in `shared`. `threads` asks for threads where the user chose no backend:
    right for kernels that release the GIL. `n_jobs=None` follows `joblib.parallel_config`.
    """
    check_n_jobs(n_jobs)
    todo = list(tasks)
    quiet = silenced_categories()
    runner = None
    if n_jobs != 1 and len(todo) > 1:
        prefer = "threads" if threads else None
        # A generator moves the progress bar task by task, but "multiprocessing" cannot give one.
        streams = get_active_backend(prefer=prefer)[0].supports_return_generator
        return_as = "generator" if streams else "list"
        # Copy-on-write maps, as a kernel may ask for a writable view of an input.
        runner = Parallel(n_jobs=n_jobs, prefer=prefer, return_as=return_as, mmap_mode="c")
    if runner is None or effective_n_jobs(runner.n_jobs) == 1:
        outcomes = (_run_task(function, shared, task, quiet) for task in todo)
    else:
        shared = _place_on_cluster(shared)
        outcomes = runner(delayed(_run_task)(function, shared, task, quiet) for task in todo)
    results = []
    with progress_bar(len(todo), label, progress) as bar:
        for result in outcomes:
            results.append(result)
            bar.update()
    return results
