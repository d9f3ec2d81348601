"""R inside this process, through rpy2. Only bytes and finished objects cross to Python."""

import os
import sys
from functools import cache
from pathlib import Path
from typing import Any

from statera._core.errors import RUnavailableError
from statera._r.interrupts import interruptible, keeping_handler

_RPY2_TOO_NEW = (
    'This rpy2 needs R 4.5. Upgrade R, or: pip install "rpy2-rinterface<3.6.6" "rpy2<3.6.7".'
)
_HOW_TO_GET_RPY2 = 'Install R, then the r extra: pip install ".[r]" in the statera checkout.'


def is_running() -> bool:
    """Whether rpy2 has started R already, for us or for the user."""
    module = sys.modules.get("rpy2.rinterface_lib.embedded")
    return module is not None and bool(module.isinitialized())


@cache
def start() -> Any:
    """Start R, and return the function in runner.R."""
    library_path = os.environ.get("LD_LIBRARY_PATH")
    try:
        with keeping_handler():
            from rpy2 import rinterface

            rinterface.initr()
    except Exception as error:  # a missing or mismatched R surfaces as many different types
        remedy = _RPY2_TOO_NEW if "R_getVar" in str(error) else _HOW_TO_GET_RPY2
        raise RUnavailableError(f"rpy2 could not start R ({error}). {remedy}") from error
    finally:  # with R's library path, a worker process can load the wrong libpython
        os.environ["LD_LIBRARY_PATH"] = library_path or ""
        if library_path is None:
            del os.environ["LD_LIBRARY_PATH"]
    base = rinterface.baseenv
    source = Path(__file__).with_name("runner.R").read_text("utf-8")
    return base["eval"](base["parse"](text=source), base)


def _memory(vector: Any) -> Any:
    """The bytes of a raw vector. rpy2's own memoryview() loses a reference to None in each call,
    which before Python 3.12 aborts the interpreter after some hundreds of comparisons."""
    from rpy2.rinterface_lib import openrlib

    start = openrlib.RAW(vector.__sexp__._cdata)  # noqa: SLF001
    return openrlib.ffi.buffer(start, len(vector))


def _raw_vector(content: bytes) -> Any:
    from rpy2 import rinterface

    vector = rinterface.baseenv["raw"](float(len(content)))
    _memory(vector)[:] = content
    return vector


def exchange(request: bytes, subject: bytes) -> tuple[bytes, Any]:
    """Give runner.R a request. Returns its outcome, and the R object that it kept."""
    runner = start()
    with interruptible():
        outcome, kept = runner(_raw_vector(request), _raw_vector(subject))
        return bytes(_memory(outcome)), kept


def for_user(value: Any) -> Any:
    """An R object as rpy2's high-level interface shows it, whichever converters are active."""
    from rpy2 import robjects

    with robjects.default_converter.context():
        return robjects.default_converter.rpy2py(value)
