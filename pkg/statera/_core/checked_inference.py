"""Warning that a fit's tests and intervals mislead, when they are first read.

The checks can cost more than the fit, and do not concern those who only forecast.
"""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property

from statera._core.errors import warn
from statera._core.results import RegressionResult

_UNCHECKED = ContextVar("unchecked", default=False)


@contextmanager
def unchecked() -> Iterator[None]:
    """For the library's own reading of errors. The user's first reading still warns."""
    token = _UNCHECKED.set(True)
    try:
        yield
    finally:
        _UNCHECKED.reset(token)


class CheckedInference(RegressionResult):
    """Whatever gives out a test or an interval calls `_check_inference` first."""

    @abstractmethod
    def _inference_warnings(self) -> list[str]:
        """How the data break what the tests assume, each with its remedy."""

    @cached_property
    def _unsaid(self) -> list[str]:
        return self._inference_warnings()

    def _check_inference(self) -> None:
        if not _UNCHECKED.get():
            for text in self._unsaid:
                warn(text)
            self._unsaid = []
