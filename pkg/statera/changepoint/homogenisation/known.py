"""Reading the dates on which stations are known to have moved or changed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_int
from statera._core.errors import InputError, listing, warn
from statera._inputs.labels import locate
from statera._inputs.tables import is_table, to_pandas
from statera._inputs.times import label_times

_FORMS = (
    "known must map each site to its dates, list (site, date) pairs, or be a table with a column "
    "'site' and a column 'time' or 'position'."
)


def _events(known: Any) -> tuple[list[Any], list[Any], bool]:
    """The sites, their dates, and whether those are positions."""
    if isinstance(known, Mapping):
        pairs = [
            (site, date)
            for site, dates in known.items()
            for date in (dates if pd.api.types.is_list_like(dates) else [dates])
        ]
    elif isinstance(known, list | tuple):
        pairs = list(known)
        if not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
            raise InputError(_FORMS)
    elif is_table(known):
        table = to_pandas(known, "known")
        column = next((name for name in ("position", "time") if name in table), None)
        if column is None or "site" not in table:
            raise InputError(_FORMS)
        return table["site"].tolist(), table[column].tolist(), column == "position"
    else:
        raise InputError(_FORMS)
    return [site for site, _ in pairs], [date for _, date in pairs], False


def _row_of(date: Any, times: pd.Index) -> int:
    """The first row at or after a date. A period, such as a month, holds its own dates."""
    try:
        if pd.isna(date) is True:
            raise ValueError
        if isinstance(times, pd.PeriodIndex):
            return int(times.searchsorted(pd.Period(str(date), times.freq)))
        if isinstance(times, pd.DatetimeIndex):
            stamp = pd.Timestamp(str(date))
            stamp = stamp.tz_localize(times.tz) if stamp.tz is None else stamp
            return int(times.searchsorted(stamp))
        if times.dtype.kind in "iuf":
            return int(times.searchsorted(float(date)))
        return int(times.get_loc(date))
    except (ValueError, TypeError, KeyError):
        raise InputError(
            f"known has the date {date!r}, which cannot be placed among the rows of y. Those are "
            f"labelled like {times[0]!r}."
        ) from None


def read_known(known: Any, times: pd.Index, sites: pd.Index) -> np.ndarray:
    """Sites x rows, with 1 at the first row after each event. `times` are in order."""
    marks = np.zeros((len(sites), len(times)), np.uint8)
    if known is None:
        return marks
    names, dates, are_positions = _events(known)
    if not names:
        return marks
    columns = locate(pd.Index(names), sites)
    if (columns < 0).any():
        unknown = dict.fromkeys(name for name, at in zip(names, columns, strict=True) if at < 0)
        raise InputError(f"known names {listing(unknown)}, which are not columns of y.")
    if are_positions:
        rows = np.array([check_int(row, "Each position in known") for row in dates])
    else:
        times = label_times(times, "y")
        rows = np.array([_row_of(date, times) for date in dates])
    inside = (rows > 0) & (rows < len(times))
    if not inside.all():
        warn(f"{np.sum(~inside):,} date(s) in known lie outside the record, and are not used.")
    marks[columns[inside], rows[inside]] = 1
    return marks
