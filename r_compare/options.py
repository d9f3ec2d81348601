"""The command-line words that the scripts share."""

import sys
from collections.abc import Iterable

SLOW = "--slow" in sys.argv  # adds the benchmarks on which a peer takes minutes
QUICK = "--quick" in sys.argv  # a pilot: a tenth of the runs, and nothing that was held out


def runs(full: int) -> int:
    return full // 10 if QUICK else full


def named(parts: Iterable[str]) -> list[str]:
    """The parts that the command line names; all of them if it names none."""
    parts = list(parts)
    return [part for part in parts if part in sys.argv] or parts
