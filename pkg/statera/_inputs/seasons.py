"""The one reader of `season=`: a cycle's length in rows, "day", "week", "year", or a list of these.

A method that fits a curve over the cycle needs `cycle_length`. One that gives each place in the
cycle a level of its own needs `cycle_places`.
"""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from statera._core.arguments import check_float
from statera._core.errors import InputError
from statera._core.types import IntArray
from statera._inputs.times import label_times

Cycle: TypeAlias = float | Literal["day", "week", "year"]
Seasons: TypeAlias = Cycle | Sequence[Cycle] | None

_DAY = 86_400  # seconds
_SECONDS = {"day": _DAY, "week": 7 * _DAY, "year": 365.25 * _DAY}


def split_seasons(season: object) -> list[object]:
    """The entries of `season`, unchecked: none for None, and one for anything but a list."""
    if season is None:
        return []
    if isinstance(season, Mapping | set | frozenset) or not pd.api.types.is_list_like(season):
        return [season]
    return list(season)  # type: ignore[call-overload]


def is_cycle(entry: object) -> bool:
    """Whether it is a number or the name of a cycle, for a method that takes other kinds too."""
    return entry in _SECONDS if isinstance(entry, str) else isinstance(entry, Real)


def _in_rows(entry: object) -> float:
    if not is_cycle(entry):
        raise InputError(
            'season must be the length of a cycle in rows, "day", "week", "year", or a list of '
            f"these, not {entry!r}."
        )
    return check_float(entry, "season", above=0)


def _clock_times(name: str, times: pd.Index) -> pd.DatetimeIndex:
    """The rows' dates on the local clock, which people's days and weeks follow."""
    dates = label_times(times, "y", "UTC")
    if isinstance(dates, pd.PeriodIndex):
        dates = dates.to_timestamp()
    if not isinstance(dates, pd.DatetimeIndex):
        raise InputError(
            f"season={name!r} needs dates as row labels. Without them, give the length of the "
            "cycle in rows: a year is 12 in monthly data, 52.18 in weekly and 365.25 in daily data."
        )
    return dates.tz_localize(None)


def _rows_per_cycle(name: str, dates: pd.DatetimeIndex) -> float:
    steps = np.diff(dates.to_numpy()) / np.timedelta64(1, "s")
    months = np.diff(12 * dates.year + dates.month)
    if name == "year" and steps.min() >= 27 * _DAY and months.min() == months.max() > 0:
        return 12 / float(months[0])
    if name == "year" or steps.min() == steps.max():
        return float(_SECONDS[name] / steps.mean())
    # Business days or opening hours: count the rows of a typical day or week. The first and the
    # last may be incomplete.
    counts = dates.to_period(name[0].upper()).value_counts().sort_index().to_numpy()
    return float(np.median(counts[1:-1]) if len(counts) > 2 else counts.max())


def cycle_length(entry: object, times: pd.Index) -> float:
    """The number of rows in one cycle, which need not be whole. `times` are in order."""
    if not isinstance(entry, str) or entry not in _SECONDS:
        return _in_rows(entry)
    dates = _clock_times(entry, times)
    length = _rows_per_cycle(entry, dates) if len(dates) > 1 else 0.0
    if length < 2:
        raise InputError(
            f"season={entry!r} needs at least two rows in each {entry}, and these rows are further "
            "apart. Name a longer cycle."
        )
    return length


def cycle_places(entry: object, times: pd.Index) -> IntArray:
    """A number for each row, equal for rows at the same place in the cycle.

    For a length in rows, it is the whole rows since the cycle began, counted from the first of
    `times`, which must then be in order. For "day" and "week" it is the seconds since midnight and
    since Monday began. For "year" it is the month, from 0.
    """
    if not isinstance(entry, str) or entry not in _SECONDS:
        return (np.arange(len(times)) % _in_rows(entry)).astype(np.int64)
    dates = _clock_times(entry, times)
    second = 3600 * dates.hour + 60 * dates.minute + dates.second
    places = {"day": second, "week": _DAY * dates.day_of_week + second, "year": dates.month - 1}
    return np.asarray(places[entry], dtype=np.int64)
