"""The time axis of a series: reading its labels, sorting them, and continuing them."""

import datetime
import re
from contextlib import suppress

import numpy as np
import pandas as pd

from statera._core.errors import InputError, listing, warn
from statera._core.types import IntArray
from statera._inputs import calendar, spacing
from statera._inputs.containers import numpy_backed
from statera._inputs.dates import as_times
from statera._inputs.types import TimeZone

TIME_NAMES = {*calendar.UNITS, "time", "times", "date", "dates", "datetime", "timestamp", "period"}

_PLAIN_DATES = re.compile(r"(?:\d{4}-\d\d\n)+|(?:\d{4}-\d\d-\d\d\n)+")
_FULL_DATE = re.compile(r"\s*(?:\d{4}([/.-])\d\d?\1\d\d?|\d\d?([/.-])\d\d?\2\d\d(?:\d\d)?)(?!\d)")
_POSSIBLE_DATE = re.compile(r"\d{8}T.*|(?=.*\d{4})(?=.*[A-Za-z]{3}).*")
_COUNTED = re.compile(r"(\D*?)(\d{1,18})(\D*)")


def is_time(labels: pd.Index) -> bool:
    """Whether the labels are of a type that holds times."""
    return isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)


def time_name(name: object) -> str | None:
    """The usual spelling of a name that says "time", such as "year" for "Year"."""
    word = str(name).strip().lower()
    return word if word in TIME_NAMES else None


def _whole_numbers(labels: pd.Index) -> IntArray | None:
    if labels.dtype.kind not in "iuf" or labels.hasnans:
        return None
    values = labels.to_numpy(np.float64)
    whole = (abs(values) < 2**53).all() and (values % 1 == 0).all()
    return values.astype(np.int64) if whole else None


def _level_numbers(labels: pd.MultiIndex) -> list[IntArray] | None:
    levels = [labels.get_level_values(i) for i in range(labels.nlevels)]
    numbers = [_whole_numbers(level) for level in levels]
    for i in (i for i, found in enumerate(numbers) if found is None):
        months = calendar.month_numbers(levels[i])
        numbers[i] = months if months.all() else None
    whole = [found for found in numbers if found is not None]
    return whole if len(whole) == len(levels) else None


def _from_levels(labels: pd.MultiIndex) -> pd.Index | None:
    """(year, month) and its like. Levels without names must show what they are."""
    levels = _level_numbers(labels)
    if levels is None:
        return None
    units = [time_name(name) for name in labels.names]
    if all(name is None for name in labels.names) and levels[1:] and levels[1].max() == 12:
        units = [*("year", "month", "day", "hour")[: len(levels)]]
    fields = {unit: level for unit, level in zip(units, levels, strict=False) if unit}
    return calendar.from_fields(fields) if "year" in fields and len(fields) == len(levels) else None


def _from_text(labels: pd.Index, name: str, tz: TimeZone) -> pd.Index | None:
    text = [str(label).strip() for label in labels.tolist()]
    if _PLAIN_DATES.fullmatch("\n".join(text) + "\n"):
        with suppress(ValueError):  # the general reader would take half of a small fit's time
            return pd.DatetimeIndex(np.array(text, "M8[s]"))
    if _FULL_DATE.match(text[0]):
        return as_times(labels, name, tz)
    if all(label.isdecimal() and len(label) in (6, 8, 10) for label in text):
        return calendar.from_digits(np.array(text).astype(np.int64))
    if (times := calendar.from_text(text)) is not None:
        return times
    if _POSSIBLE_DATE.fullmatch(text[0]):
        with suppress(InputError):  # "market 2020" is a name
            return as_times(labels, name, tz)
    return None


def _read(labels: pd.Index, name: str, tz: TimeZone) -> pd.Index | None:
    """The times that labels of any other type spell; None if they spell none."""
    if isinstance(labels, pd.MultiIndex):
        return _from_levels(labels)
    if (numbers := _whole_numbers(labels)) is not None:
        return calendar.from_digits(numbers)
    present = labels.dropna()
    first = present[0] if len(present) else None
    if isinstance(first, datetime.date | np.datetime64):
        return as_times(labels, name, tz)
    if isinstance(first, tuple) and all(
        isinstance(x, tuple) and len(x) == len(first) for x in labels
    ):
        return _from_levels(pd.MultiIndex.from_tuples(labels))
    return _from_text(labels, name, tz) if isinstance(first, str) else None


def label_times(labels: pd.Index, name: str, tz: TimeZone = None) -> pd.Index:
    """Row labels as times where they can be read as times, and otherwise as they are."""
    labels = numpy_backed(labels)
    if isinstance(labels, pd.CategoricalIndex) and not labels.hasnans:
        labels = labels.categories.take(labels.codes).rename(labels.name)
    if isinstance(labels, pd.IntervalIndex) and is_time(labels.left):
        return labels.left.rename(labels.name)
    # Unless it starts as high as yyyymm, a range holds row numbers or years, not dates.
    row_numbers = isinstance(labels, pd.RangeIndex) and labels.start < 100 * calendar.FIRST_YEAR
    if is_time(labels) or row_numbers or not len(labels):
        return labels
    times = _read(labels, f"The index of {name}", tz)
    return labels if times is None else times.rename(labels.name)


def _sort_keys(labels: pd.Index) -> np.ndarray | None:
    """For labels that are no dates, but whose order is that of time."""
    if isinstance(labels, pd.MultiIndex):
        levels = _level_numbers(labels)
        if levels is None or not calendar.are_years(levels[0]):
            return None
        return np.unique(np.column_stack(levels), axis=0, return_inverse=True)[1].ravel()
    if labels.hasnans:
        return None
    if labels.dtype.kind in "iuf":
        values = labels.to_numpy()
        years = calendar.are_years(values) or calendar.are_years(values / 100)
        return values if years or time_name(labels.name) or labels.name == "t" else None
    if hasattr(labels[0], "calendar"):  # cftime's dates, of a climate model's calendar
        return np.array([(label - labels[0]).total_seconds() for label in labels])
    text = [str(label).strip() for label in labels.tolist()]
    if all(label.replace(".", "", 1).isdecimal() for label in text):
        return _sort_keys(pd.Index(list(map(float, text)), name=labels.name))
    return calendar.year_and_count(text)


def reads_as_time(labels: pd.Index, name: str) -> bool:
    """Whether rows with these labels would be sorted."""
    times = label_times(labels, name, "UTC")
    return is_time(times) or (len(times) > 0 and _sort_keys(times) is not None)


def _counts_up(labels: pd.Index) -> bool:
    """0, 1, 2 or "t1", "t2", "t3". Numbers that repeat are the leftovers of a concatenation."""
    if labels.dtype.kind in "iuf" or isinstance(labels, pd.IntervalIndex):
        return bool(labels.is_monotonic_increasing or labels.has_duplicates)
    found = [match for label in labels if (match := _COUNTED.fullmatch(str(label)))]
    alike = len(found) == len(labels) and len({(match[1], match[3]) for match in found}) == 1
    return alike and bool((np.diff([int(match[2]) for match in found]) > 0).all())


def _keeps_a_calendar(labels: pd.Index, name: str, order: IntArray) -> bool:
    """Whether uneven gaps are only nights, weekends or holidays."""
    times = label_times(labels, name)
    if getattr(times, "freq", None) is not None and isinstance(times, pd.DatetimeIndex):
        return True
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if not isinstance(times, pd.DatetimeIndex):
        return False
    return spacing.are_working_days(times[order]) or spacing.is_regular(times[order])


def time_order(labels: pd.Index, name: str) -> IntArray:
    """Rows labelled by time are put in time order; any others are taken as they come."""
    if len(labels) < 2 or (isinstance(labels, pd.RangeIndex) and labels.step == 1):
        return np.arange(len(labels))
    times = label_times(labels, name, "UTC")
    keys = times.asi8 if is_time(times) else _sort_keys(times)
    if keys is None:
        if not _counts_up(times):
            warn(
                f"The row labels of {name} ({listing(labels, 3)}) cannot be read as times, so the "
                "rows are taken in the order given. Label them by dates; or, once they are in "
                "time order, drop the labels with .reset_index(drop=True)."
            )
        return np.arange(len(times))
    order = keys.argsort(kind="stable")
    gaps = np.diff(keys[order])
    missing = times.isna() if is_time(times) else np.zeros(len(times), bool)
    if missing.any() or not gaps.all():
        odd = labels[missing | pd.Index(keys).duplicated()].unique()
        raise InputError(
            f"{name} needs one row per time, but these repeat or are missing: {listing(odd)}. "
            "A table with one row per time and site goes through st.panel first."
        )
    spaced = is_time(times) or (times.dtype.kind in "iuf" and keys.max() <= calendar.LAST_YEAR)
    # Months differ in length by a ninth, and one missing row doubles a gap.
    if spaced and gaps.max() > 1.5 * gaps.min() and not _keeps_a_calendar(labels, name, order):
        warn(
            f"The rows of {name} are not evenly spaced (the longest gap follows "
            f"{labels[order[gaps.argmax()]]}), but lags count rows. Mark gaps with rows of NaN."
        )
    return order


def _following_dates(labels: pd.Index, times: pd.DatetimeIndex, steps: int) -> pd.Index | None:
    """`times` are the labels in UTC. Local days are regular only on their own clock."""
    local = label_times(labels, "y")
    has_offsets = local.tz is None and times.tz is not None
    if not has_offsets or (np.diff(times.asi8, 2) == 0).all():
        return spacing.following_dates(times, steps)
    dates = spacing.following_dates(local, steps)
    if dates is None:
        return None
    # Text names no time zone, so the last offset is the best guess for the times to come.
    offset = local[-1] - times[-1].tz_localize(None)
    return dates.tz_localize(datetime.timezone(offset))


def forecast_index(times: pd.Index, steps: int) -> pd.Index:
    """Labels of the `steps` times that follow `times`, which are in order.

    Evenly spaced times and whole numbers are continued. Any other index gives the steps ahead,
    counted from 1, under the name "step".
    """
    labels = times
    times = label_times(times, "y", "UTC")
    ahead = np.arange(1, steps + 1)
    if isinstance(times, pd.DatetimeIndex):
        if (dates := _following_dates(labels, times, steps)) is not None:
            return dates.rename(times.name)
    elif hasattr(times[0], "calendar"):
        if (dates := spacing.following_model_dates(times, steps)) is not None:
            return dates.rename(times.name)
    elif isinstance(times, pd.PeriodIndex):
        return pd.period_range(times[-1] + 1, periods=steps, name=times.name)
    elif isinstance(times, pd.TimedeltaIndex):
        if len(times) > 1 and (np.diff(times.asi8, 2) == 0).all():
            return pd.TimedeltaIndex(times[-1] + (times[1] - times[0]) * ahead, name=times.name)
    elif (numbers := _whole_numbers(times)) is not None:
        gaps = np.unique(np.diff(numbers)) if len(times) > 1 else np.ones(1)
        if len(gaps) == 1 and gaps[0] > 0:
            gap = int(gaps[0])
            last = int(numbers[-1])
            return pd.RangeIndex(last + gap, last + gap * (steps + 1), gap, name=times.name)
    return pd.RangeIndex(1, steps + 1, name="step")
