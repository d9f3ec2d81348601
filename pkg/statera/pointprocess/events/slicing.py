"""Cutting a time axis into periods. Dates, durations and plain numbers all become integer ticks."""

import math
import re
from dataclasses import dataclass
from fractions import Fraction
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from statera._core.arguments import check_float
from statera._core.errors import InputError, TooLargeError
from statera._core.types import IntArray
from statera._inputs.dates import as_times
from statera._inputs.numbers import as_numbers
from statera._inputs.types import TimeZone
from statera.pointprocess.events.durations import (
    DAY,
    TICKS_PER_SECOND,
    WEEK,
    clock_times,
    on_clock,
    seconds,
)

MOST_PERIODS = 10_000_000
MISSING = np.iinfo(np.int64).min
# Months are stretched to one length that every month's length divides, so bins stay exact.
MONTH = int(np.lcm.reduce([28, 29, 30, 31])) * DAY
_MONTHS = {"M": 1, "MS": 1, "ME": 1, "month": 1, "Q": 3, "QS": 3, "quarter": 3}
_MONTHS |= {"Y": 12, "YS": 12, "year": 12}
_UNIT_OF = {ticks: unit for unit, ticks in TICKS_PER_SECOND.items()}

Times: TypeAlias = pd.DatetimeIndex | pd.TimedeltaIndex | np.ndarray


@dataclass(frozen=True)
class Slicing:
    """The period's length and its window, in ticks; `scale` ticks make a second, or one unit."""

    kind: Literal["clock", "months", "elapsed", "number"]
    length: int
    opens: int
    closes: int
    scale: Any
    tz: TimeZone = None

    @property
    def dated(self) -> bool:
        """Whether the times are dates."""
        return self.kind in ("clock", "months")

    @property
    def overhang(self) -> int:
        """How far the window reaches into the next period."""
        return max(0, self.closes - self.length)

    @property
    def width(self) -> int:
        """The window's length."""
        return self.closes - self.opens

    def ticks(self, times: Any) -> IntArray:
        """Times as integers on which all periods have the same length."""
        if self.kind == "number":
            if times.dtype.kind == "i":
                return np.asarray(times)
            # Rounding puts 0.3 in the period that starts at 3 x 0.1.
            scaled = np.rint(times * self.scale)
            return np.where(np.isnan(scaled), MISSING, scaled).astype(np.int64)
        values = (on_clock(times) if self.dated else times).to_numpy()
        if self.kind != "months":
            return np.asarray(values.view(np.int64))
        month = values.astype("M8[M]")
        days = (month + np.timedelta64(1, "M")).astype("M8[D]") - month.astype("M8[D]")
        into = (values.astype("M8[s]") - month.astype("M8[s]")).view(np.int64)
        stretched = month.view(np.int64) * MONTH + into * (MONTH // DAY // days.view(np.int64))
        return np.where(np.isnat(values), MISSING, stretched)

    def position(self, value: Any, name: str) -> int:
        """The tick of one time given as an argument."""
        if self.kind == "number":
            check_float(value, name)
            return int(round(value * self.scale))
        if self.kind == "elapsed":
            return int(seconds(value, name) * self.scale)
        date = clock_times([value], name, self.tz)
        per_second = 1 if self.kind == "months" else TICKS_PER_SECOND[date.unit]
        return int(int(self.ticks(date)[0]) * self.scale // per_second)

    def span(self, first: int, last: int, start: int | None, end: int | None) -> tuple[int, int]:
        """Where the first period begins, and the number of periods."""
        low = first - self.overhang if start is None else start
        high = last - self.overhang if end is None else end
        anchor = 0
        if self.kind == "clock":
            day = DAY * self.scale
            week = WEEK * self.scale
            monday = low - (low - 4 * day) % week  # 5 January 1970 was a Monday
            anchor = low - low % day if self.length % week else monday
        elif not self.dated and start is not None:
            anchor = start
        begin = low - (low - anchor) % self.length
        count = (high - begin) // self.length + (self.dated or end is None)
        if count < 1:
            raise InputError("The series ends before it starts; check start and end.")
        if count > MOST_PERIODS:
            raise TooLargeError(
                f"The series has {count:,} periods; the limit is {MOST_PERIODS:,}. Use a longer "
                "period, or start and end to leave out stray dates."
            )
        if max(abs(begin), abs(begin + (count + 1) * self.length), count * self.length) >= 2**63:
            raise InputError(
                "The series is too long for the resolution of its times. Check start and end, or "
                "use .dt.as_unit('s')."
            )
        return begin, count

    def labels(self, begin: int, count: int) -> pd.Index:
        """The start of each period."""
        starts: Any = begin + self.length * np.arange(count)
        if self.kind == "months":
            starts = (starts // MONTH).astype("M8[M]").astype("M8[s]")
        elif self.kind != "number":
            per_tick = 1 if self.length % self.scale or begin % self.scale else self.scale
            unit = _UNIT_OF[self.scale // per_tick]
            starts = (starts // per_tick).astype(f"{'M' if self.dated else 'm'}8[{unit}]")
        elif self.scale != 1:
            digits = 14 - math.ceil(math.log10(1 + np.abs(starts).max() / self.scale))
            starts = np.round(starts / self.scale, digits)
        return pd.Index(starts, name="period")

    def show(self, ticks: float) -> str:
        """A place within the period."""
        value = ticks / self.scale
        length = self.length / self.scale
        if self.kind == "months":
            return f"{100 * value / length:.4g}%"
        if self.kind == "number" or length < 60:
            return f"{value:.6g}" + "s" * (self.kind != "number")
        day, rest = divmod(round(value), DAY)
        text = f"{rest // 3600:02}:{rest // 60 % 60:02}:{rest % 60:02}".removesuffix(":00")
        return f"{day}d {text}" if length > DAY else text

    def bin_labels(self, bins: int) -> list[str]:
        """The start and end of each time bin."""
        edges = [self.show(self.opens + self.width * j / bins) for j in range(bins + 1)]
        labels = [f"{edges[j]}-{edges[j + 1]}" for j in range(bins)]
        return labels if len(set(labels)) == bins else [f"bin {j + 1}" for j in range(bins)]


def _window_ends(window: object) -> tuple[Any, Any]:
    if not isinstance(window, tuple | list) or len(window) != 2:
        raise InputError(f"window must be a pair such as ('08:00', '22:00'), not {window!r}.")
    return window[0], window[1]


def _in_ticks(sizes: list[Any], scale: Any, period: object, window: object) -> tuple[int, int, int]:
    length, opens, closes = (int(round(size * scale)) for size in sizes)
    if not (0 <= opens < length and 0 <= closes <= length):
        raise InputError(f"window {window!r} does not fit in a period of {period!r}.")
    return length, opens, closes if closes > opens else closes + length


def _slice_numbers(column: pd.Series, name: str, period: Any, window: Any) -> tuple[Times, Slicing]:
    if column.dtype.kind in "mM":
        raise InputError(
            f"period must be a duration such as '6h' or '100ms', as {name} holds times, not "
            f"{period!r}. A plain number goes with numeric times."
        )
    length = check_float(period, "period", 0)
    ends = (0, length) if window is None else _window_ends(window)
    sizes = [length, *(check_float(edge, "Each end of window") for edge in ends)]
    whole = all(size.is_integer() and size < 2**53 for size in sizes)
    if whole and column.dtype.kind == "i" and not column.hasnans:
        return column.to_numpy(np.int64), Slicing("number", *_in_ticks(sizes, 1, period, window), 1)
    times = as_numbers(column, name)
    periods_from_zero = max(1.0, np.fmax.reduce(np.abs(times), initial=0.0) / length)
    if periods_from_zero > 1e11:
        raise InputError(
            f"The times in {name} are too large for a period of {period!r}. Subtract their start."
        )
    # As many ticks to a period as a double resolves. Any number of bins up to 10 divides 5040.
    scale = 5040 * 10 ** int(11 - math.log10(periods_from_zero)) / length
    return times, Slicing("number", *_in_ticks(sizes, scale, period, window), scale)


def _durations(period: object, window: object) -> list[Fraction]:
    length = seconds(period, "period")
    if not 0 < length <= 3660 * DAY:
        raise InputError(f"period must be positive and at most ten years, not {period!r}.")
    if window is None:
        return [length, Fraction(0), length]
    ends = _window_ends(window)
    if length != DAY and any(
        re.fullmatch(r"\d+:[\d:]+", str(edge)) and not hasattr(edge, "days") for edge in ends
    ):
        raise InputError(
            "A window of clock times needs period='D'. For other periods give durations from "
            "the period's start, such as ('0D', '5D')."
        )
    return [length, *(seconds(edge, "Each end of window") for edge in ends)]


def read_slicing(
    column: pd.Series, name: str, period: object, window: object, tz: TimeZone
) -> tuple[Times, Slicing]:
    """The events' times, and the checked `period` and `window` on their scale."""
    if isinstance(period, Real) and not isinstance(period, np.timedelta64):
        return _slice_numbers(column, name, period, window)
    elapsed = column.dtype.kind == "m"
    try:
        times = pd.TimedeltaIndex(column) if elapsed else as_times(column, name, tz)
    except InputError as error:
        if column.dtype.kind not in "iuf":
            raise
        raise InputError(f"{error} Or give period as a number, in the times' unit.") from None
    zone = None if elapsed else times.tz
    named = re.fullmatch(r"([1-9]\d?)?([A-Za-z]+)", period) if isinstance(period, str) else None
    if named and named[2] in _MONTHS and not elapsed:
        if window is not None:
            raise InputError("window needs periods of fixed length, not months or years.")
        length = int(named[1] or 1) * _MONTHS[named[2]] * MONTH
        return times, Slicing("months", length, 0, length, 1, zone)
    sizes = _durations(period, window)
    exact = next(t for t in _UNIT_OF if all((size * t).denominator == 1 for size in sizes))
    scale = max(exact, TICKS_PER_SECOND[times.unit])
    if _UNIT_OF[scale] != times.unit:
        try:
            times = times.as_unit(_UNIT_OF[scale])
        except ValueError:
            raise InputError(f"{name} has times too distant for a period of {period!r}.") from None
    ticks = _in_ticks(sizes, scale, period, window)
    return times, Slicing("elapsed" if elapsed else "clock", *ticks, scale, zone)
