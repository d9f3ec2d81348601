"""Annual maxima from a table of days or hours."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_float, check_int
from statera._core.errors import InputError, listing, warn
from statera._inputs.dates import as_times
from statera._inputs.numbers import as_numbers
from statera._inputs.tables import as_columns, as_frame, to_pandas
from statera._inputs.types import Table, Vector

_ADDED = ("year", "date", "coverage")
_DAYS_PER_MONTH = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


def _read_long(
    data: Table, value: Hashable, time: Hashable | None, by: list[Hashable]
) -> tuple[pd.DataFrame, pd.Series, pd.Series | pd.Index]:
    found, index = as_columns(data, "data", [value, *by, *([] if time is None else [time])])
    labels = pd.DataFrame({name: found[name].array for name in by}, pd.RangeIndex(len(index)))
    return labels, found[value], index if time is None else found[time]


def _read_wide(
    data: Table | Vector, time: Hashable | None
) -> tuple[pd.DataFrame, pd.Series, pd.Series | pd.Index]:
    data = to_pandas(data, "data")
    if isinstance(data, pd.Series):
        return _read_long(data.to_frame("value"), "value", time, [])
    names = [name for name in as_frame(data).columns if name != time]
    found, index = as_columns(data, "data", [*names, *([] if time is None else [time])])
    if not names:
        raise InputError("data has no column of values.")
    times = index if time is None else found[time]
    hint = "Name the column of values in value=, and that of dates in time="
    values = [as_numbers(found[x], f"Column {x!r} of data ({hint})") for x in names]
    labels = pd.DataFrame({"station": pd.Index(names).repeat(len(index))})
    every_row = np.tile(np.arange(len(index)), len(names))
    return labels, pd.Series(np.concatenate(values)), times.take(every_row)


def _read_months(months: Sequence[int] | None) -> list[int]:
    if months is None:
        return list(range(1, 13))
    if np.ndim(months) != 1 or len(months) == 0:
        raise InputError("months must be a list of numbers from 1 to 12, such as [6, 7, 8].")
    return sorted({check_int(month, "Each of months", 1, 12) for month in months})


def block_maxima(
    data: Table | Vector,
    value: Hashable | None = None,
    *,
    time: Hashable | None = None,
    by: Hashable | Sequence[Hashable] | None = None,
    start_month: int = 1,
    months: Sequence[int] | None = None,
    min_coverage: float = 0.9,
    tail: Literal["upper", "lower"] = "upper",
) -> pd.DataFrame:
    """Each station's largest value in each year, as `gev_regression` takes them.

    The largest value of an incomplete year tends to be too small. Such years are left out, and a
    warning counts them.

    Parameters
    ----------
    data : table or Series
        With `value`, it has a row for each station and time. Otherwise it has a row for each time
        and a column for each station, or is one Series. Times must be regular, but may have gaps.
    value : column name, optional
    time : column name, optional
        The dates; by default the index.
    by : column name or list of them, optional
        What tells the stations apart, with `value`. List their coordinates and other covariates
        too, to keep them in the result.
    start_month : int
        The month in which a year starts, such as 10 for a water year from October to September.
        A year is named after the calendar year in which it ends.
    months : list of int, optional
        Use only these months, such as [6, 7, 8] for summer maxima.
    min_coverage : float
        The share of a year's times that must have a value. With 0, every year is kept.
    tail : {"upper", "lower"}
        "lower" gives minima.

    Returns
    -------
    DataFrame
        The columns of `by` (or `station`), then `year`, the maximum under the name of `value` (or
        "value"), the `date` on which it first occurred, and the year's `coverage`.

    Examples
    --------
    >>> import statera as st
    >>> maxima = st.tail.block_maxima(st.datasets.load_irish_wind().speeds)
    >>> maxima.shape, list(maxima.columns)
    ((216, 5), ['station', 'year', 'value', 'date', 'coverage'])
    """
    sign = 1 if check_choice(tail, "tail", ("upper", "lower")) == "upper" else -1
    start_month = check_int(start_month, "start_month", 1, 12)
    season = _read_months(months)
    if not 0 <= check_float(min_coverage, "min_coverage") <= 1:
        raise InputError(f"min_coverage must be a share from 0 to 1, not {min_coverage}.")
    keys = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if value is None and keys:
        raise InputError("by= needs value=, the name of the column of values.")
    if clash := [name for name in (value, *keys) if name in _ADDED]:
        raise InputError(f"The result has a column {clash[0]!r} of its own; rename that of data.")
    labels, given, dates = (
        _read_wide(data, time) if value is None else _read_long(data, value, time, keys)
    )
    if time is None and dates.dtype.kind in "iuf":
        raise InputError("The index of data holds no dates; name their column in time=.")
    times = as_times(dates, "the index of data" if time is None else f"time={time!r}")
    values = as_numbers(given, "value" if value is None else f"value={value!r}")

    station = np.zeros(len(values), dtype=np.int64)
    if labels.shape[1]:
        station = labels.groupby(list(labels), dropna=False, observed=True).ngroup().to_numpy()
    if times.hasnans:
        warn(f"Left out {times.isna().sum():,} row(s) without a date.")
    rows = pd.DataFrame({"station": station, "date": times, "value": sign * values})
    rows = rows[times.notna()].sort_values(["station", "date"], kind="stable")
    if (repeated := rows.duplicated(["station", "date"])).any():
        raise InputError(
            f"{repeated.sum():,} row(s) repeat a time, such as {rows['date'][repeated].iloc[0]}. "
            "Name the column that tells the stations apart in by=, or drop the duplicates."
        )
    days = rows.groupby("station")["date"].diff() / pd.Timedelta(days=1)
    rows["step"] = days.groupby(rows["station"]).transform("median").fillna(days.median())
    rows = rows[rows["date"].dt.month.isin(season) & rows["value"].notna()]
    if rows.empty or rows["step"].isna().any():
        raise InputError("data needs values at two or more dates in the months asked for.")
    in_next = (rows["date"].dt.month >= start_month) & (start_month > 1)
    rows["year"] = rows["date"].dt.year.astype(np.int64) + in_next

    years = rows.groupby(["station", "year"])["value"]
    best = rows.loc[years.idxmax()]
    length = _DAYS_PER_MONTH[np.array(season) - 1].sum()
    coverage = np.minimum(years.size().to_numpy() * best["step"].to_numpy() / length, 1)
    table = labels.loc[best.index].assign(year=best["year"])
    table["value" if value is None else value] = sign * best["value"]
    table = table.assign(date=best["date"], coverage=coverage)
    complete = coverage >= min_coverage - 1e-9
    if not complete.any():
        raise InputError(
            f"No year has {min_coverage:.0%} of its values; the most is {coverage.max():.0%}. If "
            "the record covers only a season, give months=. Otherwise lower min_coverage=."
        )
    if not complete.all():
        warn(
            f"Left out {np.count_nonzero(~complete):,} of {len(table):,} maxima, as under "
            f"{min_coverage:.0%} of their year has a value (in the years "
            f"{listing(np.unique(table['year'][~complete]))}). min_coverage= sets that share."
        )
    return table[complete].reset_index(drop=True)
