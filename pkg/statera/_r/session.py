"""Starting R and running the project's R scripts, from any thread."""

import os
import threading
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from statera._core.errors import RError, RUnavailableError
from statera._r.convert import from_r, to_r
from statera._r.interrupts import interruptible, keeping_handler

HOW_TO_GET_R = (
    "Install R (on Debian or Ubuntu: apt install r-base-dev r-cran-lme4), then the r extra: "
    'pip install ".[r]" in the statera checkout.'
)
_RPY2_TOO_NEW = (
    'This rpy2 needs R 4.5. Upgrade R, or: pip install "rpy2-rinterface<3.6.6" "rpy2<3.6.7".'
)

_lock = threading.RLock()  # R has one interpreter and is not thread-safe


@dataclass(frozen=True)
class RRun:
    """What one call into R returned and said. `seconds` leaves out start-up and conversion."""

    value: Any
    code: str
    warnings: tuple[str, ...]
    versions: dict[str, str]
    seconds: float


def how_to_install(packages: Sequence[str]) -> str:
    """The R command that installs the packages."""
    return "In R, run install.packages(c({})).".format(", ".join(f'"{p}"' for p in packages))


def _source(script: str) -> str:
    return Path(__file__).with_name(f"{script}.R").read_text("utf-8")


@cache
def _runner() -> Any:
    library_path = os.environ.get("LD_LIBRARY_PATH")
    try:
        with warnings.catch_warnings(), keeping_handler():
            warnings.simplefilter("ignore")  # rpy2 reports every variable that R's start-up sets
            from rpy2 import rinterface

            rinterface.initr()
    except Exception as error:  # a missing or mismatched R surfaces as many different types
        remedy = _RPY2_TOO_NEW if "R_getVar" in str(error) else HOW_TO_GET_R
        raise RUnavailableError(f"R could not be started ({error}). {remedy}") from error
    finally:  # with R's library path, a worker process can load the wrong libpython
        os.environ["LD_LIBRARY_PATH"] = library_path or ""
        if library_path is None:
            del os.environ["LD_LIBRARY_PATH"]
    evaluate, parse = rinterface.baseenv["eval"], rinterface.baseenv["parse"]
    return evaluate(parse(text=_source("runner")), rinterface.baseenv)


def _call(code: str, function: str, arguments: Mapping[str, Any]) -> tuple[dict[str, Any], float]:
    with _lock:
        runner = _runner()
        with interruptible():
            inputs = to_r(code), to_r(function), to_r(arguments)
            start = time.perf_counter()
            raw = runner(*inputs)
            seconds = time.perf_counter() - start
            outcome = from_r(raw)
    if "interrupted" in outcome:  # R takes the signal itself while it sleeps
        raise KeyboardInterrupt
    if "error" in outcome:
        raise RError(f"R stopped in {function}(): {outcome['error'][0]}")
    return outcome, seconds


def installed_versions(packages: Sequence[str]) -> dict[str, str | None]:
    """Versions of R and of each package, None where a package is missing."""
    found = _call(_source("installed"), "versions", {"wanted": list(packages)})[0]["value"]
    return {name: version[0] for name, version in found.items()}


def require(packages: Sequence[str] = ()) -> dict[str, str]:
    """Versions of R and the packages, or an RUnavailableError that says how to get them."""
    versions = installed_versions(packages)
    missing = [name for name, version in versions.items() if version is None]
    if missing:
        raise RUnavailableError(f"R lacks {', '.join(missing)}. {how_to_install(missing)}")
    return {name: str(version) for name, version in versions.items()}


def run_code(
    code: str, function: str, arguments: Mapping[str, Any], packages: Sequence[str] = ()
) -> RRun:
    """Call a function that `code` defines. User values go in `arguments`, never in `code`."""
    versions = require(packages)
    outcome, seconds = _call(code, function, arguments)
    return RRun(outcome["value"], code, tuple(outcome["warnings"]), versions, seconds)


def run_script(
    script: Path | Sequence[Path],
    function: str,
    arguments: Mapping[str, Any],
    packages: Sequence[str] = (),
) -> RRun:
    """Call a function of an R script; several scripts are run as one."""
    paths = [script] if isinstance(script, Path) else script
    return run_code("\n".join(p.read_text("utf-8") for p in paths), function, arguments, packages)
