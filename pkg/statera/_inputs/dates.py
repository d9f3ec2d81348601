"""Reading dates and times. Text that could mean two dates is refused."""

import datetime
from numbers import Real

import numpy as np
import pandas as pd

from statera._core.errors import InputError
from statera._inputs.containers import numpy_backed
from statera._inputs.types import TimeZone

_YEAR_LAST = r"^(\d{1,2})[/.-](\d{1,2})[/.-](\d{4})(?!\d)"
_YEAR_FIRST = r"^\d{4}(?:[/.-]\d{1,2}[/.-]\d{1,2}(?!\d)|\d{4}(?:T|$)|-\d\d$)"
_MONTH_NAME = r"(?i)^(?=.*\d{4})(?=.*(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))"
_TIME_OF_DAY = r"\d\d?:\d\d(?::[\d.]+)?"
_OFFSET = r"(?<=:\d\d)(\.\d+)?\s?(?:Z|UTC|[+-]\d\d(?::?\d\d)?)$"


def _year_first(text: pd.Series, name: str) -> pd.Series:
    """Rewrite day/month/year or month/day/year, if the column shows which it is."""
    parts = text.str.extract(_YEAR_LAST).dropna().astype(int)
    day_first = (parts[0] > 12).any()
    month_first = (parts[1] > 12).any()
    unclear = parts.index[parts[0] != parts[1]]
    if day_first == month_first and len(unclear):
        problem = "mixes day-first and" if day_first else "could be day-first or"
        raise InputError(
            f"{name} {problem} month-first dates, such as {text[unclear[0]]!r}. "
            "Convert it with pandas.to_datetime(..., format=...)."
        )
    return text.str.replace(_YEAR_LAST, r"\3-\2-\1" if day_first else r"\3-\1-\2", regex=True)


def _parse(text: pd.Series, name: str, to_utc: bool) -> pd.Series:
    text = text.str.strip()
    text = text.where(text != "")
    known = text.isna() | text.str.contains(_YEAR_FIRST, na=False)
    if not known.all():
        text = _year_first(text, name)
        known |= text.str.contains(_YEAR_FIRST, na=False) | text.str.contains(_MONTH_NAME, na=False)
    if not known.all() and text[~known].str.fullmatch(_TIME_OF_DAY).all():
        raise InputError(
            f"{name} has times of day without a date, such as {text[~known].iloc[0]!r}. Join it to "
            'the column of dates, as in data["date"] + " " + data["time"].'
        )
    if not known.all():
        raise InputError(
            f"{name} has {text[~known].iloc[0]!r}, which is not an unambiguous date: it may be "
            "day-first or month-first, or lack a four-digit year. Convert it with "
            "pandas.to_datetime(..., format=...)."
        )
    clock = text.str.replace(_OFFSET, r"\1", regex=True)
    zoned = (clock != text)[text.notna()]
    if zoned.any() and not zoned.all():
        raise InputError(
            f"{name} mixes times with and without a UTC offset, such as {text[zoned.idxmax()]!r}."
        )
    utc = bool(to_utc and zoned.any())
    source = text if utc else clock
    parsed = pd.to_datetime(source, format="ISO8601", errors="coerce", utc=utc)
    if (parsed.isna() & text.notna()).any():
        try:
            parsed = pd.to_datetime(source, format="mixed", errors="coerce", utc=utc)
        except ValueError as error:
            raise InputError(f"{name} cannot be read as dates: {error}") from None
        # The lenient parser would read 2020-13-01 as the 13th of January.
        parsed = parsed.mask(text.str.contains(r"^\d{4}[/.-](?:1[3-9]|[2-9]\d)", na=False))
    if (failed := parsed.isna() & text.notna()).any():
        raise InputError(f"{name} has {text[failed].iloc[0]!r}, which is not a valid date.")
    return parsed


def _number_advice(value: object) -> str:
    """The conversion that suits a number of this size."""
    # The ranges are those of dates from about 1930 to 2120, and of Unix times since 1973.
    size = abs(float(value)) if isinstance(value, Real) else np.nan
    if 1e4 < size < 8e4:
        how = 'Excel serials with pandas.to_datetime(..., unit="D", origin="1899-12-30")'
    elif 1.5e7 < size < 2.2e7:
        how = 'yyyymmdd with pandas.to_datetime(..., format="%Y%m%d")'
    elif size > 1e8:
        unit = ("s", "ms", "us", "ns")[int(np.searchsorted([1e11, 1e14, 1e17], size))]
        how = f'Unix times with pandas.to_datetime(..., unit="{unit}")'
    else:
        how = "numbers with pandas.to_datetime(..., unit=..., origin=...)"
    return f"Convert {how}."


def as_times(column: pd.Series | pd.Index, name: str, tz: TimeZone = None) -> pd.DatetimeIndex:
    """Times in their own resolution; zoned ones are moved to `tz` if that is given."""
    column = numpy_backed(column)
    if isinstance(column.dtype, pd.PeriodDtype):
        times = pd.PeriodIndex(column).to_timestamp()
    elif column.dtype.kind == "M":
        times = pd.DatetimeIndex(column, copy=False)
    else:
        codes, distinct = pd.factorize(column)
        for value in distinct:
            if not isinstance(value, str | datetime.date | np.datetime64):
                raise InputError(
                    f"{name} must hold dates or times, but has {value}. {_number_advice(value)}"
                )
        if not len(distinct):
            raise InputError(f"{name} has no times.")
        text = pd.Series([str(value) for value in distinct], dtype=object)
        times = pd.DatetimeIndex(_parse(text, name, tz is not None))
        times = times.take(codes, allow_fill=True, fill_value=pd.NaT)
    if tz is None or times.tz is None:
        return times
    try:
        return times.tz_convert(tz)
    except (KeyError, TypeError, ValueError):
        raise InputError(f"tz must name a time zone, such as 'Europe/Oslo', not {tz!r}.") from None
