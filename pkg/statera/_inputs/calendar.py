"""Row labels that name a month, quarter, week or day without being a full date."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from statera._core.types import IntArray

# Numbers in this range may be years. Smaller ones are far more often row numbers or ids.
FIRST_YEAR, LAST_YEAR = 1500, 2199
_YEAR = r"(?P<year>(?:1[5-9]|2[01])\d\d)"
_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july", "august"),
    *("september", "october", "november", "december"),
)
_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_YEAR}[-/.m](?P<month>\d\d?)",
        rf"(?P<month>\d\d?)[-/.]{_YEAR}",
        rf"{_YEAR}[-/:_ ]?q(?P<quarter>[1-4])",
        rf"q(?P<quarter>[1-4])[-/:_ ]?{_YEAR}",
        rf"{_YEAR}[-/_ ]?k?w(?P<week>\d\d?)",
        rf"(?:k?w|week) ?(?P<week>\d\d?)[-/_, ]+{_YEAR}",
        r"(?P<name>[a-z]{3,9})[-/' ](?P<short>\d\d)",
    )
]
# Those spellings that are sorted even where they name no date, such as week 53 of any year.
_YEAR_THEN_COUNT = re.compile(rf"{_YEAR}[-/_ ]?k?w?(\d{{1,3}})", re.IGNORECASE)
UNITS = ("year", "quarter", "month", "week", "day", "hour")


def are_years(numbers: np.ndarray) -> bool:
    """Whether all could be years of a record."""
    return bool(((numbers >= FIRST_YEAR) & (numbers < LAST_YEAR + 1)).all())


def month_numbers(names: Sequence[object]) -> IntArray:
    """1 to 12 for English names and their abbreviations, and 0 for anything else."""
    starts = {month[:n]: i for i, month in enumerate(_MONTHS, 1) for n in range(3, 10)}
    return np.array([starts.get(str(name).lower(), 0) for name in names])


def _full_years(short: IntArray, month: IntArray) -> IntArray | None:
    """The century that keeps the record together. None where "Jan-12" may be a day of January."""
    distinct = np.unique(short)
    # The record starts after the longest gap on the circle of two-digit years.
    first = distinct[(np.diff(distinct, append=distinct[0] + 100).argmax() + 1) % len(distinct)]
    years = 2000 + first + (short - first) % 100
    years -= 100 * (years.max() >= 2050)
    could_be_days = ((short >= 1) & (short <= 31)).all()
    steps = np.diff(np.unique(12 * years + month))
    uneven = len(np.unique(steps)) > 1 or len(np.unique(month)) == 1
    return None if could_be_days and uneven else years


def from_fields(fields: dict[str, IntArray]) -> pd.Index | None:
    """Times from a year and smaller units; None if they name none. Weeks are ISO weeks."""
    year = fields["year"]
    rest = set(fields) - {"year"}
    if not are_years(year):
        return None
    if rest == {"quarter"} and np.isin(fields["quarter"], range(1, 5)).all():
        return pd.PeriodIndex.from_ordinals(4 * (year - 1970) + fields["quarter"] - 1, freq="Q")
    if rest == {"week"}:
        fourth = (year - 1970).astype("M8[Y]").astype("M8[D]") + 3  # is always in week 1
        weekday = (fourth.astype(np.int64) + 3) % 7  # day 0, 1 January 1970, was a Thursday
        days: np.ndarray = fourth - weekday + 7 * (fields["week"] - 1)
        # A week belongs to the year that holds its Thursday.
        valid = ((days + 3).astype("M8[Y]").astype(np.int64) == year - 1970).all()
        return pd.DatetimeIndex(days.astype("M8[s]")) if valid else None
    if rest not in ({"month"}, {"month", "day"}, {"month", "day", "hour"}):
        return None
    months = (12 * (year - 1970) + fields["month"] - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (fields.get("day", 1) - 1)
    if not np.isin(fields["month"], range(1, 13)).all() or (days.astype("M8[M]") != months).any():
        return None
    return pd.DatetimeIndex(days.astype("M8[s]") + 3600 * fields.get("hour", 0))


def from_text(text: Sequence[str]) -> pd.Index | None:
    """Times from "03/1961", "Jan-61", "2001Q1", "2001-W01" and their like, all spelt one way."""
    for spelling in (each for each in _SPELLINGS if each.fullmatch(text[0])):
        found = [match for label in text if (match := spelling.fullmatch(label))]
        if len(found) < len(text):
            continue
        keys = spelling.groupindex.keys() - {"name"}
        fields = {key: np.array([int(match[key]) for match in found]) for key in keys}
        if "short" in fields:
            month = month_numbers([match["name"] for match in found])
            year = _full_years(fields["short"], month)
            return None if year is None else from_fields({"year": year, "month": month})
        return from_fields(fields)
    return None


def from_digits(numbers: IntArray) -> pd.Index | None:
    """Times from yyyymm, yyyymmdd or yyyymmddhh."""
    units = ("month", "day", "hour")[: max(1, (len(str(numbers.min())) - 4) // 2)]
    fields = {unit: numbers // 100**i % 100 for i, unit in enumerate(reversed(units))}
    if (fields.get("hour", numbers[:0]) > 24).any():
        return None
    return from_fields(fields | {"year": numbers // 100 ** len(units)})


def year_and_count(text: Sequence[str]) -> IntArray | None:
    """Sort keys for labels such as "2020-53": a year, then a count within it."""
    found = [match for label in text if (match := _YEAR_THEN_COUNT.fullmatch(label))]
    keys = np.array([1000 * int(match[1]) + int(match[2]) for match in found])
    return keys if len(found) == len(text) else None
