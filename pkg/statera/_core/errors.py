"""The library's errors and warnings."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class StateraError(Exception):
    """Base of every error that statera raises."""


class InputError(StateraError, ValueError):
    """The data or an argument cannot be used; the message says what to change."""


class TooLargeError(InputError):
    """The request is beyond a documented limit or the machine's memory."""


class DataRemovedError(StateraError):
    """The request needs the data, which `remove_data()` has dropped."""

    def __str__(self) -> str:
        return "This needs the fit's data, which remove_data() has dropped. Fit the model again."


class RError(StateraError):
    """R ran and stopped with an error."""


class RUnavailableError(RError):
    """R, rpy2 or an R package is missing; the message says how to get it."""


class StateraWarning(UserWarning):
    """Base of every warning that statera gives."""


class DataWarning(StateraWarning):
    """Part of the input was left out, or limits what the result means."""


class ConvergenceWarning(StateraWarning):
    """An optimiser stopped short of an optimum."""


Categories = tuple[type[StateraWarning], ...]

# A context variable belongs to one thread. Python's own warning filters belong to the whole
# process, so the library never changes them, not even for a moment.
_SILENCED: ContextVar[Categories] = ContextVar("silenced", default=())


@contextmanager
def silenced(*categories: type[StateraWarning]) -> Iterator[None]:
    """Give no warnings of these categories in this thread, as in a refit that would repeat them."""
    token = _SILENCED.set((*_SILENCED.get(), *categories))
    try:
        yield
    finally:
        _SILENCED.reset(token)


def silenced_categories() -> Categories:
    """What is silenced here, for passing on to a worker."""
    return _SILENCED.get()


def warn(message: str, category: type[StateraWarning] = DataWarning) -> None:
    """The library's only way to warn. It points at the first caller outside the library."""
    if issubclass(category, _SILENCED.get()):
        return
    frame = inspect.currentframe()
    level, inside = 1, ("statera.", "contextlib")
    while frame is not None and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(labels: Iterable[object], most: int = 5) -> str:
    """The first few labels, quoted, for a message."""
    items = list(labels)
    shown = ", ".join(repr(str(x)) if isinstance(x, str) else str(x) for x in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"
