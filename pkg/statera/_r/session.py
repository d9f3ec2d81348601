"""Running the project's R scripts, from any thread, in this process or in a child."""

import os
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from statera._core.errors import RError, RUnavailableError
from statera._inputs.r_format import RValue, Serialised, decode
from statera._inputs.r_objects import is_inside_r
from statera._r import child, embedded
from statera._r.convert import as_plain, encode

Exchange = Callable[[bytes, bytes], tuple[bytes, Any]]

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


@cache
def _rpy2_works() -> bool:
    try:
        embedded.start()
    except RUnavailableError:
        return False
    return True


def uses_child() -> bool:
    """Whether R runs in a child process. It runs in this one where rpy2 can start it safely."""
    if is_inside_r() or os.environ.get("STATERA_R") == "child":
        return True  # starting R again inside R would abort it
    if embedded.is_running():
        return False
    # R takes over Ctrl-C as it starts, and only the main thread can take it back.
    return threading.current_thread() is not threading.main_thread() or not _rpy2_works()


def _call(
    code: str,
    function: str,
    arguments: Mapping[str, Any],
    subject: bytes = b"",
    keep_in: Exchange | None = None,
) -> RRun:
    """The value is an `RValue` or, with `keep_in`, an R object that is made by that route."""
    keep = keep_in is not None
    request = encode({"code": code, "name": function, "arguments": arguments, "keep": keep})
    with _lock:
        exchange = keep_in or (child.exchange if uses_child() else embedded.exchange)
        reply, kept = exchange(request, subject)
    outcome = decode(reply, "R's answer")
    if as_plain(outcome["interrupted"]):  # R takes the signal itself while it sleeps
        raise KeyboardInterrupt
    if outcome["error"].data is not None:
        raise RError(f"R stopped in {function}(): {outcome['error'].data[0]}")
    value = kept if keep else outcome["value"]
    return RRun(value, code, tuple(outcome["warnings"].data), {}, outcome["seconds"].data.item())


def _read(script: Path | Sequence[Path]) -> str:
    paths = [script] if isinstance(script, Path) else script
    return "\n".join(path.read_text("utf-8") for path in paths)


def installed_versions(packages: Sequence[str]) -> dict[str, str | None]:
    """Versions of R and of each package, None where a package is missing."""
    code = _read(Path(__file__).with_name("installed.R"))
    found = as_plain(_call(code, "versions", {"wanted": list(packages)}).value)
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
    run = _call(code, function, arguments)
    return replace(run, value=as_plain(run.value), versions=versions)


def run_script(
    script: Path | Sequence[Path],
    function: str,
    arguments: Mapping[str, Any],
    packages: Sequence[str] = (),
) -> RRun:
    """Call a function of an R script; several scripts are run as one."""
    return run_code(_read(script), function, arguments, packages)


def make_object(
    script: Path | Sequence[Path],
    function: str,
    arguments: Mapping[str, Any],
    packages: Sequence[str] = (),
    live: bool = True,
) -> RRun:
    """As `run_script`, but the value stays an R object: rpy2's if `live`, or else `Serialised`."""
    with _lock:
        if live:
            embedded.start()
        versions = require(packages)
        route = embedded.exchange if live else child.exchange
        run = _call(_read(script), function, arguments, keep_in=route)
        value = embedded.for_user(run.value) if live else run.value
    return replace(run, value=value, versions=versions)


def examine(script: Path, function: str, subject: Serialised) -> RValue:
    """Call a function of a script on an R object. The answer keeps its names and classes."""
    return _call(_read(script), function, {}, subject).value
