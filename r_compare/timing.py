"""Measuring time and memory for the benchmarks."""

import statistics
import time
import tracemalloc
from collections.abc import Callable


def median_seconds(call: Callable[[], object], budget: float = 2.0, most: int = 25) -> float:
    """Median wall time of repeated calls; repeats stop once `budget` seconds are spent.

    The first call warms caches and is not counted, unless it alone exceeds the budget.
    """
    times: list[float] = []
    while len(times) <= most and sum(times) < budget:
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:] or times)


def peak_bytes(call: Callable[[], object]) -> int:
    """Most memory that the call holds at once, as Python and NumPy allocate it."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
