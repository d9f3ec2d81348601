"""Local clock times, and the dates and durations that users give as arguments."""

import datetime
import re
from collections.abc import Iterable
from fractions import Fraction

import numpy as np
import pandas as pd

from statera._core.errors import InputError
from statera._inputs.dates import as_times
from statera._inputs.types import TimeZone

DAY, WEEK = 86400, 604800
TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_UNITS = {"w": WEEK, "d": DAY, "h": 3600, "m": 60, "s": 1}
_DURATION = re.compile(
    r"(\d*\.?\d+)?\s*(ms|us|ns|(?i:(w|d|h|min|s|week|day|hour|minute|second)s?))"
)


def on_clock(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """What a local clock showed at each time."""
    return times if times.tz is None else times.tz_localize(None)


def clock_times(values: Iterable[object], name: str, tz: TimeZone) -> pd.DatetimeIndex:
    """A few dates given as an argument, on the clock of the events' zone."""
    times = on_clock(as_times(pd.Series(list(values)), name, tz))
    if times.hasnans:
        raise InputError(f"{name} has a missing date.")
    return times


def seconds(value: object, name: str) -> Fraction:
    """A duration ("6h", "100ms", a timedelta) or a clock time ("08:30"), exactly."""
    text = value.isoformat() if isinstance(value, datetime.time) else value
    found = None
    if isinstance(text, str):
        if clock := re.fullmatch(r"(\d{1,2}):([0-5]\d)(?::([0-5]\d))?", text):
            found = Fraction(3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3] or 0))
        elif parts := _DURATION.fullmatch(text):
            unit = (
                _UNITS[parts[3][0].lower()] if parts[3] else Fraction(1, TICKS_PER_SECOND[parts[2]])
            )
            found = Fraction(parts[1] or 1) * unit
    elif isinstance(value, datetime.timedelta | np.timedelta64) and not pd.isna(value):
        span = pd.Timedelta(value)
        found = Fraction(int(span.asm8.view(np.int64)), TICKS_PER_SECOND[span.unit])
    if found is None or (found * TICKS_PER_SECOND["ns"]).denominator > 1:
        raise InputError(
            f"{name} must be a duration, such as 'D', 'W', '6h', '15min' or '100ms', or a clock "
            f"time such as '08:30', not {value!r}. A plain number goes with numeric times."
        )
    return found
