"""From a long table or a gridded array to times by sites."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_float
from statera._core.errors import InputError, listing
from statera._core.memory import require_memory
from statera._core.types import IntArray
from statera._inputs.containers import is_xarray, with_dimension_labels
from statera._inputs.fill_values import warn_of_fill_values
from statera._inputs.numbers import as_numbers
from statera._inputs.tables import as_frame, column_names
from statera._inputs.text import warn_of_near_twins
from statera._inputs.time_axis import time_dimension
from statera._inputs.times import is_time, label_times, reads_as_time, time_name, time_order
from statera._inputs.types import Table


def _from_grid(array: Any, time: Any, site: Any) -> pd.DataFrame:
    array = with_dimension_labels(array)
    time = time_dimension(array) if time is None else time
    others = [dim for dim in array.dims if dim != time]
    if time not in array.dims or not others:
        raise InputError(
            f"The array has the dimensions {array.dims}. It needs one for time, named by time=, "
            "and at least one for the sites."
        )
    if site is not None and set(_as_list(site)) != set(others):
        raise InputError(f"site must name the other dimensions, {listing(others)}, or be left out.")
    others = others if site is None else _as_list(site)
    require_memory(24.0 * array.size, "The panel", "Select a part of the array.")
    axes = [array.get_index(dim) for dim in others]
    sites = pd.MultiIndex.from_product(axes, names=others) if axes[1:] else axes[0]
    values = as_numbers(array.transpose(time, *others).to_numpy(), "The array")
    return pd.DataFrame(values.reshape(len(values), -1), array.get_index(time), sites, copy=True)


def _as_list(names: Any) -> list[Any]:
    return list(names) if isinstance(names, list) else [names]


def _distinct(frame: pd.DataFrame, names: list[Any]) -> tuple[IntArray, pd.Index]:
    """Each row's code, and the labels in their own order if they have one."""
    for name in names:
        if gaps := frame[name].isna().sum():
            raise InputError(f"Column {name!r} has {gaps:,} missing value(s). Drop those rows.")
    labels = pd.MultiIndex.from_frame(frame[names]) if names[1:] else pd.Index(frame[names[0]])
    codes, distinct = labels.factorize(sort=True)
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.categories.take(distinct.codes)
    return codes, distinct.set_names(names)


def _from_long(
    data: Any, time: Any, site: Any, value: Any, aggregate: str | None, fill: float
) -> pd.DataFrame:
    if isinstance(data, pd.Series):
        value = "value" if value is None else value
        data = data.to_frame(value)
    names = column_names(data)
    if time is None:
        time = [x for x in names if time_name(x)] or None
    if value is None and time is not None and site is not None:
        rest = [x for x in names if x not in (*_as_list(time), *_as_list(site))]
        value = rest[0] if len(rest) == 1 else None
    if time is None or site is None or value is None:
        raise InputError(
            f"Name the columns with time=, site= and value=. The table has {listing(names, 12)}."
        )
    frame = as_frame(data, "data", [*_as_list(time), *_as_list(site), value])
    if len(frame) == 0:
        raise InputError("data has no rows.")
    values = as_numbers(frame[value], f"Column {value!r}")
    (row, times), (column, sites) = (_distinct(frame, _as_list(x)) for x in (time, site))
    warn_of_near_twins(sites, f"Column {site!r}", "site")
    require_memory(24.0 * len(times) * len(sites), "The panel", "Use coarser times or fewer sites.")
    cells = pd.Series(values, row * len(sites) + column)
    if aggregate is not None:
        warn_of_fill_values(values, f"Column {value!r}")  # a sum or a mean would disguise them
        groups = cells.groupby(level=0)
        cells = groups.sum(min_count=1) if aggregate == "sum" else groups.mean()
    elif (again := cells.index.duplicated()).any():
        first = again.argmax()
        raise InputError(
            f"{again.sum():,} row(s) repeat a time and site, such as {times[row[first]]} at "
            f'{listing([sites[column[first]]])}. Drop them, or pass aggregate="sum" or "mean".'
        )
    wide = np.full(len(times) * len(sites), fill)
    wide[cells.index] = cells
    return pd.DataFrame(wide.reshape(len(times), -1), times, sites)


def _every_time(wide: pd.DataFrame, freq: str, fill: float) -> pd.DataFrame:
    times = wide.index
    if not isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        raise InputError(f"freq needs dates, but the times are {listing(times, 3)}.")
    span = pd.period_range if isinstance(times, pd.PeriodIndex) else pd.date_range
    try:
        every = span(times.min(), times.max(), freq=freq, name=times.name)
    except (ValueError, TypeError):
        raise InputError(f"freq must be a pandas frequency, such as 'D', not {freq!r}.") from None
    if len(off := times[~times.isin(every)]):
        raise InputError(f"These times do not fall on freq={freq!r}: {listing(off)}.")
    require_memory(16.0 * len(every) * wide.shape[1], "The panel", "Use a coarser freq.")
    return wide.reindex(every, fill_value=fill)


def panel(
    data: Table | pd.Series,
    time: Hashable | list[Hashable] = None,
    site: Hashable | list[Hashable] = None,
    value: Hashable = None,
    *,
    aggregate: Literal["sum", "mean"] | None = None,
    fill: float | None = None,
    freq: str | None = None,
) -> pd.DataFrame:
    """Turn a long table or a gridded array into one row per time and one column per site.

    Parameters
    ----------
    data : table, or xarray DataArray or Dataset
        One row per time and site; or an array with a time dimension, in any position.
    time : column name, or several such as ["year", "month"]
        For an array, its time dimension. By default, what is named or labelled as time.
    site : column name, or several such as ["lon", "lat"]
        For an array, by default, all other dimensions.
    value : column or variable name
        Needed where there is more than one to choose from.
    aggregate : {"sum", "mean"}, optional
        How to combine rows with the same time and site. By default they are refused.
    fill : float, optional
        The value where the table has no row, such as 0 for counts. By default, missing.
    freq : str, optional
        A pandas frequency, such as "D". Times that no row has are then added too.

    Returns
    -------
    DataFrame
        Sorted by time. Where sites are named by coordinates, `.columns.to_frame()` gives `coords`.

    Examples
    --------
    >>> import statera as st
    >>> long = {"month": ["02/2020", "01/2020", "01/2020"], "at": list("aab"), "pm10": [7, 8, 9]}
    >>> st.panel(long, time="month", site="at", value="pm10").to_numpy()
    array([[ 8.,  9.],
           [ 7., nan]])
    """
    if aggregate is not None:
        check_choice(aggregate, "aggregate", ("sum", "mean"))
    absent = np.nan if fill is None else check_float(fill, "fill")
    grid: Any = data
    if is_xarray(data, "Dataset") and len(grid.sizes) > 1:
        names = list(grid.data_vars)
        if value not in names and (value is not None or len(names) != 1):
            raise InputError(f"value must name one of the Dataset's variables: {listing(names)}.")
        grid = grid[names[0] if value is None else value]
    if is_xarray(grid, "DataArray"):
        wide = _from_grid(grid, time, site)
    else:
        wide = _from_long(data, time, site, value, aggregate, absent)
    if not reads_as_time(wide.index, "data") and wide.index.dtype.kind not in "iuf":
        raise InputError(
            f"The times ({listing(wide.index, 3)}) cannot be read as times, so they have no order. "
            "Convert them with pandas.to_datetime(..., format=...)."
        )
    times = label_times(wide.index, "data", "UTC")
    wide = wide.set_axis(times) if is_time(times) else wide
    if freq is not None and wide.index.is_unique:
        wide = _every_time(wide, freq, absent)
    return wide.iloc[time_order(wide.index, "data")]
