"""The calendar of a series: its periods, the window within each, and which were observed."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statera._core.errors import InputError, TooLargeError, listing
from statera._core.types import BoolArray, IntArray
from statera.pointprocess.dates import clock_times, on_clock, whole_seconds

DAY, WEEK = 86400, 604800
MOST_PERIODS = 10_000_000
MISSING = np.iinfo(np.int64).min
TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
# Months are stretched to one length that every month's length divides, so bins stay exact.
_MONTH = int(np.lcm.reduce([28, 29, 30, 31])) * DAY
_MONTHS = {"M": 1, "MS": 1, "ME": 1, "month": 1, "Q": 3, "QS": 3, "quarter": 3}
_MONTHS |= {"Y": 12, "YS": 12, "year": 12}


@dataclass(frozen=True)
class Slicing:
    """Period length and window, in seconds; `months` is 0 unless periods are calendar months."""

    months: int
    length: int
    opens: int
    closes: int

    @property
    def overhang(self) -> int:
        """How far the window reaches into the next period."""
        return max(0, self.closes - self.length)

    def rate(self, unit: str) -> int:
        """Ticks per second."""
        return 1 if self.months else TICKS_PER_SECOND[unit]

    def ticks(self, times: pd.DatetimeIndex) -> IntArray:
        """Clock times as integers on which all periods have the same length."""
        values = on_clock(times).to_numpy()
        if not self.months:
            return np.asarray(values.view(np.int64))
        month = values.astype("M8[M]")
        days = (month + np.timedelta64(1, "M")).astype("M8[D]") - month.astype("M8[D]")
        into = (values.astype("M8[s]") - month.astype("M8[s]")).view(np.int64)
        stretched = month.view(np.int64) * _MONTH + into * (_MONTH // DAY // days.view(np.int64))
        return np.where(np.isnat(values), MISSING, stretched)

    def second(self, value: Any, name: str, tz: Any) -> int:
        """The position of one date."""
        return int(self.ticks(clock_times([value], name, tz).as_unit("s"))[0])

    def span(self, first: int, last: int, start: int | None, end: int | None) -> tuple[int, int]:
        """Where the first period begins, and the number of periods."""
        low = first - self.overhang if start is None else start
        high = last - self.overhang if end is None else end
        if self.months:
            anchor = 0
        elif self.length % WEEK == 0:
            anchor = low - (low - 4 * DAY) % WEEK  # 5 January 1970 was a Monday
        else:
            anchor = low - low % DAY
        begin = low - (low - anchor) % self.length
        count = (high - begin) // self.length + 1
        if count < 1:
            raise InputError("The series ends before it starts; check start and end.")
        if count > MOST_PERIODS:
            raise TooLargeError(
                f"The series has {count:,} periods; the limit is {MOST_PERIODS:,}. Use a longer "
                "period, or start and end to leave out stray dates."
            )
        return begin, count

    def labels(self, begin: int, count: int) -> pd.DatetimeIndex:
        """The start of each period."""
        starts = begin + self.length * np.arange(count)
        dates = (starts // _MONTH).astype("M8[M]") if self.months else starts
        return pd.DatetimeIndex(dates.astype("M8[s]"), name="period")

    def bin_labels(self, bins: int) -> list[str]:
        """The start and end of each time bin."""
        edges = self.opens + (self.closes - self.opens) * np.arange(bins + 1) / bins

        def show(seconds: float) -> str:
            if self.months:
                return f"{100 * seconds / self.length:.4g}%"
            day, rest = divmod(round(seconds), DAY)
            text = f"{rest // 3600:02}:{rest // 60 % 60:02}:{rest % 60:02}".removesuffix(":00")
            return f"{day}d {text}" if self.length > DAY else text

        labels = [f"{show(edges[j])}-{show(edges[j + 1])}" for j in range(bins)]
        return labels if len(set(labels)) == bins else [f"bin {j + 1}" for j in range(bins)]


def read_slicing(period: Any, window: Any) -> Slicing:
    """Check `period` and `window`."""
    named = re.fullmatch(r"([1-9]\d?)?([A-Za-z]+)", period) if isinstance(period, str) else None
    if named and named[2] in _MONTHS:
        if window is not None:
            raise InputError("window needs periods of fixed length, not months or years.")
        months = int(named[1] or 1) * _MONTHS[named[2]]
        return Slicing(months, months * _MONTH, 0, months * _MONTH)
    length = whole_seconds(period, "period")
    if not 0 < length <= 3660 * DAY:
        raise InputError(f"period must lie between one second and ten years, not {period!r}.")
    if window is None:
        return Slicing(0, length, 0, length)
    if not isinstance(window, tuple | list) or len(window) != 2:
        raise InputError(f"window must be a pair such as ('08:00', '22:00'), not {window!r}.")
    if length != DAY and any(
        re.fullmatch(r"\d+:[\d:]+", str(edge)) and not hasattr(edge, "days") for edge in window
    ):
        raise InputError(
            "A window of clock times needs period='D'. For other periods give durations from "
            "the period's start, such as ('0D', '5D')."
        )
    opens, closes = (whole_seconds(edge, "Each end of window") for edge in window)
    if opens >= length or closes > length:
        raise InputError(f"window {window!r} does not fit in a period of {period!r}.")
    return Slicing(0, length, opens, closes if closes > opens else closes + length)


def observed_periods(unobserved: Any, index: pd.Index, tz: Any = None) -> BoolArray:
    """False for each period named by a list of labels, a mask, or a function of the labels."""
    if unobserved is None:
        return np.ones(len(index), dtype=bool)
    if callable(unobserved):
        unobserved = unobserved(index)
    if not pd.api.types.is_list_like(unobserved):
        unobserved = [unobserved]
    marks = unobserved if isinstance(unobserved, pd.Series) else pd.Series(list(unobserved))
    if not len(marks):
        return np.ones(len(index), dtype=bool)
    if marks.dtype.kind == "b":
        if not isinstance(marks.index, pd.RangeIndex):
            return observed_periods(marks.index[marks], index, tz)
        if len(marks) != len(index):
            raise InputError(f"unobserved has {len(marks)} entries for {len(index)} periods.")
        return ~np.asarray(marks, dtype=bool)
    labels = pd.Index(marks)
    if isinstance(index, pd.DatetimeIndex):
        labels, index = clock_times(marks, "unobserved", tz or index.tz), on_clock(index)
    if len(unknown := labels[~labels.isin(index)]):
        raise InputError(
            f"unobserved must list periods by their labels ({index[0]} to {index[-1]}), but has "
            f"{listing(unknown)}."
        )
    return ~np.asarray(index.isin(labels))
