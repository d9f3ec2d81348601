"""Ctrl-C while R runs. R calls back into Python, where an exception would be printed and lost."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _flag_in_r(value: int) -> None:
    from rpy2.rinterface_lib.openrlib import rlib

    setattr(rlib, "UserBreak" if os.name == "nt" else "R_interrupts_pending", value)


@contextmanager
def keeping_handler() -> Iterator[None]:
    """Put the user's SIGINT handler back afterwards; rpy2 replaces it when R starts."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    finally:
        if handler is not None and _on_main_thread():
            signal.signal(signal.SIGINT, handler)


@contextmanager
def interruptible() -> Iterator[None]:
    """The user's handler runs as usual. If it raises, R stops, and then the exception goes on."""
    handler, raised = signal.getsignal(signal.SIGINT), []
    if not (callable(handler) and _on_main_thread()):
        yield
        return

    def relay(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            raised.append(error)
            _flag_in_r(1)

    try:
        with keeping_handler():
            signal.signal(signal.SIGINT, relay)
            yield
    finally:
        if raised:
            _flag_in_r(0)
            raise raised[0] from None
