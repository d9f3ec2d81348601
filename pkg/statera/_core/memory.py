"""Refusing a job that cannot fit in memory, before it starts."""

import os
from functools import cache
from pathlib import Path

from statera._core.errors import TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 64 * 2**30  # where the system does not report its memory


@cache
def machine_bytes() -> int:
    """Physical memory, or the container's limit if that is lower."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = _ASSUMED_BYTES
    for path in _CONTAINER_LIMITS:
        try:
            total = min(total, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return total


def require_memory(n_bytes: float, job: str, remedy: str) -> None:
    """Raise TooLargeError if `job` needs more than 80% of the machine's memory."""
    if n_bytes > 0.8 * machine_bytes():
        raise TooLargeError(
            f"{job} needs about {n_bytes / 2**30:,.1f} GiB, and this machine has "
            f"{machine_bytes() / 2**30:,.1f} GiB. {remedy}"
        )
