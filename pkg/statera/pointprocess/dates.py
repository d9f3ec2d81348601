"""Local clock times, and the dates and durations that users give as arguments."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from statera._core.errors import InputError
from statera._inputs.dates import as_times


def on_clock(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """What a local clock showed at each time."""
    return times if times.tz is None else times.tz_localize(None)


def clock_times(values: Any, name: str, tz: Any) -> pd.DatetimeIndex:
    """A few dates given as an argument, on the clock of the events' zone."""
    times = on_clock(as_times(pd.Series(list(values)), name, tz))
    if times.hasnans:
        raise InputError(f"{name} has a missing date.")
    return times


def whole_seconds(value: Any, name: str) -> int:
    """A duration ("6h", a timedelta) or a clock time ("08:30") in seconds."""
    given = value
    if isinstance(value, datetime.time):
        value = value.isoformat()
    if isinstance(value, str):
        if clock := re.fullmatch(r"(\d{1,2}):([0-5]\d)(?::([0-5]\d))?", value):
            return 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3] or 0)
        parts = re.fullmatch(r"(\d*)\s*(w|d|h|min|s|week|day|hour|minute|second)s?", value.lower())
        if parts:
            unit = {"w": 604800, "d": 86400, "h": 3600, "m": 60, "s": 1}[parts[2][0]]
            return int(parts[1] or 1) * unit
    elif isinstance(value, datetime.timedelta | np.timedelta64):
        seconds = float(pd.Timedelta(value).total_seconds())
        if seconds >= 0 and seconds.is_integer():
            return int(seconds)
    raise InputError(
        f"{name} must be a duration in whole seconds, such as 'D', 'W', '6h' or '15min', "
        f"or a clock time such as '08:30', not {given!r}."
    )
