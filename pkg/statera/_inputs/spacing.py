"""Whether dates are evenly spaced on some calendar, and which dates come next."""

import numpy as np
import pandas as pd

_HOUR = np.timedelta64(1, "h")
_DAY = np.timedelta64(1, "D")
_MONDAY_TO_FRIDAY = np.arange(7) < 5
# Exchanges and offices close on up to about 20 of a year's 261 weekdays, and Easter and Christmas
# take two in a row. Longer or more frequent gaps count as missing data.
_MOST_HOLIDAY_SHARE, _LONGEST_HOLIDAY = 0.08, 2
# The middle of a month, and its end, move by at most three days with the month's length.
_MOST_DRIFT_IN_MONTH = 3


def _on_clock(times: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray(times.tz_localize(None))


def _working_week(times: pd.DatetimeIndex) -> np.ndarray | None:
    """Which of Monday to Sunday are working days; None if the dates show no days of rest."""
    occurs = np.bincount(times.day_of_week, minlength=7) > 0
    if not occurs[5:].any():
        return _MONDAY_TO_FRIDAY
    # Another week, such as Sunday to Thursday, must show itself at least three times.
    return occurs if occurs.sum() in (5, 6) and len(times) >= 3 * occurs.sum() else None


def _skipped_working_days(times: pd.DatetimeIndex) -> np.ndarray | None:
    """The number of working days between each date and the next; None without a working week."""
    week = _working_week(times)
    if week is None:
        return None
    days = _on_clock(times).astype("M8[D]")
    return np.busday_count(days[:-1], days[1:], weekmask=week) - 1


def are_working_days(times: pd.DatetimeIndex) -> bool:
    """Whether dates in order have one row for each working day, apart from a few holidays."""
    skipped = _skipped_working_days(times)
    if skipped is None or skipped.min() < 0:
        return False
    return bool(skipped.max() <= _LONGEST_HOLIDAY and skipped.mean() <= _MOST_HOLIDAY_SHARE)


def months_apart(times: pd.DatetimeIndex) -> int | None:
    """The step of dates that keep one place in the month, such as its middle; otherwise None."""
    steps = np.unique(np.diff(12 * times.year + times.month))
    keeps_place = np.ptp(times.day) <= _MOST_DRIFT_IN_MONTH
    return int(steps[0]) if len(steps) == 1 and steps[0] > 0 and keeps_place else None


def _days_apart(times: pd.DatetimeIndex) -> int | None:
    """The step of local days or weeks that were converted to UTC, where a change of the clocks
    makes one step an hour longer or shorter; otherwise None."""
    values = _on_clock(times)
    days = int(np.rint((values[1] - values[0]) / _DAY))
    drift = values - values[0] - days * _DAY * np.arange(len(values))
    return days if days > 0 and np.ptp(drift) <= _HOUR else None


def _frequency(times: pd.DatetimeIndex) -> object:
    """A pandas frequency that continues the dates; None if there is none."""
    frequency = times.freq or pd.DatetimeIndex(times, freq="infer").freq
    if frequency is not None or len(times) < 2:
        return frequency
    values = _on_clock(times)
    same_place = np.ptp(values - values.astype("M8[M]")) == np.timedelta64(0, "s")
    if same_place and times.day[0] <= 28 and (months := months_apart(times)):
        return pd.DateOffset(months=months)
    if (np.diff(times.asi8, 2) == 0).all():
        return times[1] - times[0]
    if (days := _days_apart(times)) is not None:
        return pd.DateOffset(days=days)
    skipped = _skipped_working_days(times)
    if skipped is not None and not skipped.any():
        return pd.offsets.CustomBusinessDay(weekmask=np.asarray(_working_week(times)).tolist())
    return None


def is_regular(times: pd.DatetimeIndex) -> bool:
    """Whether dates in order follow a pattern that can be continued."""
    return _frequency(times) is not None or months_apart(times) is not None


def _month_lengths(months: np.ndarray) -> np.ndarray:
    return np.asarray(((months + 1).astype("M8[D]") - months.astype("M8[D]")) / _DAY)


def _following_months(times: pd.DatetimeIndex, step: int, count: int) -> pd.DatetimeIndex:
    """Each new date takes the place in its month that a similar month of the record has."""
    recent = _on_clock(times)[-48:]  # four years of months include a leap year
    known = recent.astype("M8[M]")
    coming = known[-1] + step * np.arange(1, count + 1)
    known_lengths = _month_lengths(known)
    coming_lengths = _month_lengths(coming)
    months_between = (coming[:, None] - known).astype(np.int64)
    # Best is the same month of the leap cycle, then of any year, then any month of that length.
    likeness = 4 * (months_between % 48 == 0) + 2 * (months_between % 12 == 0)
    model = (likeness + (coming_lengths[:, None] == known_lengths)).argmax(axis=1)
    share = (recent - known)[model] / _DAY / known_lengths[model]
    seconds = np.rint(share * coming_lengths * 86400).astype("m8[s]")
    dates = pd.DatetimeIndex(coming.astype("M8[s]") + seconds).as_unit(times.unit)
    return (dates.normalize() if times.is_normalized else dates).tz_localize(times.tz)


def following_dates(times: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex | None:
    """The `count` dates after `times`, which are in order; None if they follow no pattern."""
    if (frequency := _frequency(times)) is not None:
        return pd.date_range(times[-1], periods=count + 1, freq=frequency, unit=times.unit)[1:]
    step = months_apart(times)
    return None if step is None else _following_months(times, step, count)


def following_model_dates(times: pd.Index, count: int) -> pd.Index | None:
    """`following_dates` for cftime's dates, whose years may have 360 days or never be leap."""
    dates = times.tolist()
    steps = set(np.diff(dates))
    months = set(np.diff([12 * date.year + date.month for date in dates]).tolist())
    if len(steps) == 1:
        step = steps.pop()
        return pd.Index([dates[-1] + k * step for k in range(1, count + 1)])
    per_year = 12 / months.pop() if len(months) == 1 and min(months) > 0 else np.nan
    if not (per_year.is_integer() and per_year <= len(dates)):
        return None
    for _ in range(count):
        a_year_before = dates[-int(per_year)]
        dates.append(a_year_before.replace(year=a_year_before.year + 1))
    return pd.Index(dates[len(times) :])
