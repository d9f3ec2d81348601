"""Tables of named columns, from any container. Inputs are never modified."""

import datetime
import difflib
import os
from collections.abc import Hashable, Iterable, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from statera._core.errors import InputError, listing
from statera._core.memory import require_memory
from statera._inputs import containers, r_objects
from statera._inputs.containers import is_xarray, numpy_backed, plain_frame
from statera._inputs.fill_values import warn_of_fill_values
from statera._inputs.text import label_text, warn_of_unicode_twins


def _names(data: Any) -> list[Any] | None:
    if isinstance(data, pd.DataFrame):
        return list(data.columns.tolist())
    if is_xarray(data, "Dataset"):
        return list(data.variables)
    if isinstance(data, Mapping):
        return list(data)
    if isinstance(data, np.ndarray):
        return list(data.dtype.names) if data.dtype.names else None
    if r_objects.is_r_object(data):
        return r_objects.rpy2_column_names(data)
    wrapped = containers.wrap(data)
    return wrapped.collect_schema().names() if hasattr(wrapped, "collect_schema") else None


def is_table(data: object) -> bool:
    """Whether `data` has named columns."""
    return _names(data) is not None


def column_names(data: object, name: str = "data") -> list[Any]:
    """The names of a table's columns, without reading any."""
    names = _names(data)
    if names is None:
        hint = ""
        if isinstance(data, str | os.PathLike):
            hint = " Read the file first, as with pandas.read_csv."
        elif is_xarray(data, "DataArray"):
            hint = " Use its .to_dataset(name=...)."
        raise InputError(
            f"{name} must be a table (pandas, polars, pyarrow, duckdb, an xarray Dataset or a "
            f"dict of columns), not {type(data).__name__}.{hint}"
        )
    return names


def _find(names: list[Any], column: Any, name: str) -> Any:
    """The table's own name for `column`. A formula can only spell the name 2020 as text."""
    if isinstance(column, Hashable):
        found = [x for x in names if x == column]
        found = found or [x for x in names if label_text(x) == label_text(column)]
        if len(found) > 1:
            raise InputError(f"{name} has {len(found)} columns named {column!r}; rename them.")
        if found:
            return found[0]
    close = difflib.get_close_matches(str(column), [str(x) for x in names], n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"It has {listing(names, 12)}."
    raise InputError(f"{name} has no column {column!r}. {hint}")


def _as_column(values: Any, name: str) -> Any:
    if isinstance(values, Mapping):
        return pd.Series(values)
    if isinstance(values, list | tuple) and any(x is None for x in values):
        return pd.array(values)  # floats would merge long ids
    return to_pandas(values, name)


def _from_mapping(data: Any, names: list[Any], name: str) -> pd.DataFrame:
    columns = {x: _as_column(data[x], f"Column {x!r} of {name}") for x in names}
    labelled = [x.index for x in columns.values() if isinstance(x, pd.Series)]
    # pandas would sort such rows, and so part them from any column without labels.
    if any(not index.equals(labelled[0]) for index in labelled[1:]) and any(
        np.ndim(x) and not isinstance(x, pd.Series) for x in columns.values()
    ):
        raise InputError(
            f"The columns of {name} have different row labels, and some have none, so their "
            "rows cannot be lined up. Put them into one DataFrame."
        )
    try:
        return pd.DataFrame(columns, copy=False)
    except (ValueError, TypeError) as error:
        raise InputError(f"{name} cannot be read as a table: {error}.") from None


def _read(data: Any, names: list[Any], name: str, whole: bool) -> pd.DataFrame:
    data = r_objects.from_rpy2(data, name, None if whole else names)
    if isinstance(data, pd.DataFrame):
        return data
    if is_xarray(data, "Dataset"):
        if whole:  # less what labels the rows, and what is the same for all of them
            names = [x for x in names if x not in data.indexes and data[x].ndim]
        return containers.from_dataset(data, names, name)
    if isinstance(data, Mapping | np.ndarray):
        return _from_mapping(data, names or column_names(data)[:1], name)
    return containers.collect(containers.wrap(data), names, whole)


def _with_time_type(column: pd.Series) -> pd.Series:
    """Times and durations that are held as Python objects would otherwise pass for labels."""
    if column.dtype != object:
        return column
    first = next((value for value in column.array if pd.isna(value) is not True), None)
    is_time = isinstance(first, datetime.datetime | datetime.timedelta)
    return column.infer_objects() if is_time else column


def _select(
    data: object, name: str, columns: Iterable[Hashable], optional: Iterable[Hashable]
) -> tuple[dict[Any, pd.Series], pd.Index]:
    names = column_names(data, name)
    levels = []
    if isinstance(data, pd.DataFrame):
        levels = [x for x in data.index.names if x is not None and x not in names]
    spelt = set(map(str, names + levels))
    wanted = [*columns, *(x for x in optional if str(x) in spelt)]
    own = {column: _find(names + levels, column, name) for column in wanted}
    frame: Any = data
    if not isinstance(data, pd.DataFrame):
        frame = _read(data, list(dict.fromkeys(own.values())), name, whole=False)

    def column(x: Any) -> pd.Series:
        found = pd.Series(frame.index.get_level_values(x), frame.index) if x in levels else frame[x]
        return _with_time_type(to_pandas(found, name))

    return {key: column(x) for key, x in own.items()}, numpy_backed(frame.index)


def _warn_of_odd_values(column: pd.Series, name: str) -> None:
    if isinstance(column.dtype, pd.CategoricalDtype):
        warn_of_unicode_twins(column.array.categories.tolist(), name)
    elif isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        warn_of_fill_values(column.to_numpy(), name)
    elif column.dtype.kind in "iuf" or (len(column) and isinstance(column.iloc[0], Real | Decimal)):
        numbers = pd.to_numeric(column, errors="coerce")
        warn_of_fill_values(numbers.to_numpy(np.float64, na_value=np.nan), name)


def as_columns(
    data: object, name: str, columns: Iterable[Hashable], optional: Iterable[Hashable] = ()
) -> tuple[dict[Any, pd.Series], pd.Index]:
    """The named columns, with those of `optional` that exist, and the labels of the rows.

    No other column is read, and these may share memory with `data`. A named level of a pandas
    index counts as a column. Ask for all that is needed at once: a lazy table may give its rows in
    another order each time. Fill values, and categories that look alike, give a warning.
    """
    found, index = _select(data, name, columns, optional)
    # The least that a model needs: the measured peak of tail regression, which is the leanest.
    n_bytes = len(index) * (50.0 + 10 * len(found))
    require_memory(n_bytes, f"A model of {len(index):,} rows", "Use fewer rows.")
    for label, column in found.items():
        _warn_of_odd_values(column, f"Column {label!r} of {name}")
    return found, index


def as_frame(
    data: object,
    name: str = "data",
    columns: Iterable[Hashable] | None = None,
    optional: Iterable[Hashable] = (),
) -> pd.DataFrame:
    """A pandas frame that may share memory with `data`: the whole table, or the columns that
    `as_columns` would give, with no look at their values."""
    if columns is not None:
        found, index = _select(data, name, columns, optional)
        return pd.DataFrame({x: column.array for x, column in found.items()}, index, copy=False)
    if isinstance(data, pd.DataFrame):
        return r_objects.with_na_missing(plain_frame(data))
    return _read(data, column_names(data, name), name, whole=True)


def get_column(frame: pd.DataFrame, column: Hashable, name: str = "data") -> pd.Series:
    """One column by name; the error suggests a near match."""
    return frame[_find(list(frame.columns), column, name)]


def to_pandas(data: Any, name: str) -> Any:
    """Any table as a DataFrame, and any labelled column as a Series.

    Other libraries' columns have no labels, and become pandas arrays. The rest is left as it is.
    """
    data = r_objects.from_rpy2(data, name)
    if isinstance(data, np.ndarray) and not is_table(data):
        return r_objects.with_na_missing(data)
    if isinstance(data, list | tuple | float | int):
        return data
    if isinstance(data, pd.DataFrame):
        return as_frame(data, name)
    if isinstance(data, pd.Series):
        column = r_objects.with_na_missing(numpy_backed(data))
        index = numpy_backed(data.index)
        return column if index is data.index else column.set_axis(index)
    if isinstance(data, pd.Index):
        return numpy_backed(data)
    if is_xarray(data, "DataArray"):
        return containers.from_data_array(data, name)
    if is_table(data):
        return as_frame(data, name)
    wrapped = containers.wrap(data)
    if wrapped is None:
        return data
    column = containers.from_narwhals(wrapped)
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
