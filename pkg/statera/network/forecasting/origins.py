"""Choosing some of the possible origins of a forecast, where using all would cost too much."""

import numpy as np

from statera._core.types import IntArray

_GOLDEN = (np.sqrt(5) - 1) / 2


def spread_out(first: int, stop: int, count: int) -> IntArray:
    """About `count` increasing numbers from `first` up to `stop`, or all if there are no more.

    Even steps could fall in step with a season. Multiples of the golden ratio cover the range just
    as evenly, and match no cycle.
    """
    if count >= stop - first:
        return np.arange(first, stop)
    shares = np.arange(count) * _GOLDEN % 1
    return np.unique(first + (shares * (stop - first)).astype(np.int64))
