"""Refusing a job that cannot fit in memory, before it starts."""

import ctypes
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

from statera._core.errors import TooLargeError

_SMALL_BYTES = 2**24  # not worth asking the system about
_USABLE_SHARE = 0.8  # the rest is for the user's own data, and for the error of a job's estimate


def _physical_bytes() -> int:
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its own size, then the total
        return status[1] if ctypes.windll.kernel32.GlobalMemoryStatusEx(status) else sys.maxsize
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (ValueError, OSError):
        return sys.maxsize


def cgroup_limits(
    membership: Path = Path("/proc/self/cgroup"), root: Path = Path("/sys/fs/cgroup")
) -> Iterator[int]:
    """The limits of this process's control group and of each above it, as SLURM nests them."""
    try:
        entries = [line.split(":", 2) for line in membership.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in entries:
        if controllers and "memory" not in controllers.split(","):
            continue
        top, name = (root / "memory", "limit_in_bytes") if controllers else (root, "max")
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with suppress(OSError, ValueError):  # absent, or "max"
                yield int((top / folder / f"memory.{name}").read_text())


@cache
def machine_bytes() -> int:
    """Physical memory, or a control group's limit if that is lower."""
    return min([_physical_bytes(), *cgroup_limits()])


def _address_bytes() -> float:
    """What `ulimit -v` and `ulimit -d` leave. Libraries and stacks take much of it."""
    if sys.platform == "win32":
        return math.inf
    import resource

    left = math.inf
    # Fields 0 and 5 of statm are the pages in use under each limit.
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            with suppress(OSError):
                pages = int(Path("/proc/self/statm").read_text().split()[field])
                limit -= pages * resource.getpagesize()
            left = min(left, limit)
    return left


def _in_words(n_bytes: float) -> str:
    return f"{n_bytes / 2**30:,.1f} GiB" if n_bytes >= 2**30 else f"{n_bytes / 2**20:,.0f} MiB"


def require_memory(n_bytes: float, job: str, remedy: str) -> None:
    """Raise TooLargeError if `job` needs more than 80% of the memory that this process may use."""
    allowed = min(machine_bytes(), _address_bytes() if n_bytes > _SMALL_BYTES else math.inf)
    if n_bytes > _USABLE_SHARE * allowed:
        raise TooLargeError(
            f"{job} needs about {_in_words(n_bytes)}, and this process can spare "
            f"{_in_words(_USABLE_SHARE * allowed)}. {remedy}"
        )
