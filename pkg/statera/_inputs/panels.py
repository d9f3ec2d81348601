"""Matrices with labels: times by sites, and what goes beside them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statera._core.errors import InputError
from statera._core.types import FloatArray
from statera._inputs import calendar
from statera._inputs.containers import is_xarray
from statera._inputs.labels import (
    align,
    is_numbered,
    is_saved_index,
    locate,
    refuse_repeats,
    with_row_labels,
)
from statera._inputs.numbers import as_numbers
from statera._inputs.tables import to_pandas
from statera._inputs.times import is_time, label_times, reads_as_time, time_name

_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")


class Panel(NamedTuple):
    """A C-ordered float matrix with its labels; `labelled` is False for a bare array."""

    values: FloatArray
    rows: pd.Index
    columns: pd.Index
    labelled: bool


def time_dimension(array: Any) -> Any:
    """The dimension of a DataArray that runs through time; None if none says so."""
    tests = (
        lambda dim: is_time(array.get_index(dim)),
        lambda dim: time_name(dim) is not None or dim == "t",
        lambda dim: dim in array.coords and reads_as_time(array.get_index(dim), "the array"),
    )
    return next((dim for test in tests for dim in array.dims if test(dim)), None)


def _long_table(name: str, why: str) -> InputError:
    return InputError(
        f"{name} must have one row per time and one column per site, but {why}. Reshape it with "
        f"st.panel({name}, time=..., site=..., value=...)."
    )


def _holds_numbers(column: pd.Series) -> bool:
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    return values.dtype.kind in "biuf" or pd.api.types.infer_dtype(values) in _NUMBERS


def _is_counter(column: pd.Series) -> bool:
    steps = np.unique(np.diff(np.sort(as_numbers(column, f"Column {column.name!r}"))))
    return len(column) > 3 and len(steps) == 1 and steps[0] > 0


def _time_columns(frame: pd.DataFrame, name: str) -> list[Any]:
    """Dates by their type or spelling; numbers only by a name that says so."""
    others = [x for x, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
    others = [x for x in others if not _holds_numbers(frame[x])]
    named = {time_name(x): x for x in frame.columns if isinstance(x, str) and time_name(x)}
    dates = [
        x for x in others if is_time(label_times(pd.Index(frame[x]), f"{name}, its column {x!r},"))
    ]
    if dates:
        return dates[:1]
    if "year" in named and reads_as_time(pd.Index(frame[named["year"]].to_numpy()), name):
        return [named[unit] for unit in calendar.UNITS if unit in named]
    for word, x in named.items():
        # A bin may be called "day" too, but its counts do not rise in even steps.
        if x in others or word not in calendar.UNITS or _is_counter(frame[x]):
            return [x]
    return [x for x in others[:1] if reads_as_time(pd.Index(frame[x]), name)]


def _with_time_axis(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """A wide table whose time column, if it has one, has become its index."""
    refuse_repeats(frame.columns, name)
    if isinstance(frame.index, pd.MultiIndex) and not reads_as_time(frame.index, name):
        levels = (frame.index.levels[i] for i in range(frame.index.nlevels))
        if any(is_time(label_times(level, name)) for level in levels) and frame.shape[1] == 1:
            raise _long_table(name, "its index holds both times and sites")
    if len(frame) < 2 or frame.columns.dtype.kind != "O":
        return frame
    saved = [x for x in frame.columns[:2] if is_saved_index(x) and frame[x].is_unique]
    saved = [x for x in saved if frame[x].dtype.kind != "f"]
    timed = is_time(frame.index) or time_name(frame.index.name)
    keys = [] if timed else _time_columns(frame, name)
    if timed and frame.index.has_duplicates and not frame.apply(_holds_numbers).all():
        raise _long_table(name, "its times repeat")
    if not keys and not saved:
        return frame
    keys = keys or (saved[:1] if is_numbered(frame.index) else [])
    if keys and frame.duplicated(keys).any() and not frame[keys].isna().any(axis=None):
        raise _long_table(name, f"its column {keys[0]!r} repeats times")
    frame = frame.drop(columns=[x for x in saved if x not in keys])
    frame = frame.set_index(keys) if keys else frame
    if frame.columns.dtype == object:
        frame.columns = frame.columns.infer_objects()
    return frame.rename_axis(None) if is_saved_index(frame.index.name) else frame


def _labelled(data: Any, name: str, allow_missing: bool, shape: str) -> Panel:
    values = as_numbers(data, name, allow_missing)
    if values.ndim != 2 or values.size == 0:
        raise InputError(f"{name} must be a non-empty table {shape}, not of shape {values.shape}.")
    values = np.ascontiguousarray(values)
    if not isinstance(data, pd.DataFrame):
        return Panel(values, pd.RangeIndex(len(values)), pd.RangeIndex(values.shape[1]), False)
    refuse_repeats(data.columns, name)
    return Panel(values, data.index, data.columns, True)


def _as_table(data: Any, name: str) -> Any:
    """A single series as a table of one column."""
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, pd.DataFrame):
        return data
    values = as_numbers(data, name)
    return values[:, None] if values.ndim == 1 else values


def as_panel(data: Any, name: str, allow_missing: bool = True, *, series: bool = False) -> Panel:
    """A time-by-site matrix with its labels, in the order given; it may share the input's memory.

    With `series`, a single series is a matrix of one column.
    """
    if is_xarray(data, "DataArray"):
        if data.ndim > 2:
            raise _long_table(name, f"it has the dimensions {data.dims}")
        if (time := time_dimension(data)) is not None:
            data = data.transpose(time, ...)
    elif is_xarray(data, "Dataset") and len(data.sizes) > 1:
        raise _long_table(name, f"it is a Dataset with the dimensions {tuple(data.sizes)}")
    data = to_pandas(data, name)
    if isinstance(data, pd.Series) and isinstance(data.index, pd.MultiIndex):
        _with_time_axis(data.to_frame(), name)
    if series:
        data = _as_table(data, name)
    if isinstance(data, pd.DataFrame):
        data = _with_time_axis(data, name)
    return _labelled(data, name, allow_missing, "with one row per time")


def sites_first(data: Any, sites: pd.Index | None) -> Any:
    """A DataArray whose second dimension runs over `sites` is transposed."""
    if not is_xarray(data, "DataArray") or data.ndim != 2 or sites is None:
        return data
    fit = [
        (len(labels) == len(sites), not is_numbered(labels) and (locate(sites, labels) >= 0).all())
        for labels in (data.get_index(dim).unique() for dim in data.dims)
    ]
    return data.T if fit[1] > fit[0] else data


def as_site_table(
    data: Any, name: str, sites: pd.Index | None = None, against: str = "the sites"
) -> Panel:
    """Numbers with one row per site, none missing; lined up with `sites` if they are given."""
    data = sites_first(data, sites)
    data = _as_table(to_pandas(data, name), name)
    if isinstance(data, pd.DataFrame):
        data = with_row_labels(data, sites)
    table = _labelled(data, name, False, "with one row per site")
    if sites is None:
        return table
    rows = align(sites if table.labelled else pd.RangeIndex(len(sites)), table.rows, against, name)
    return table._replace(values=table.values[rows], rows=sites)
