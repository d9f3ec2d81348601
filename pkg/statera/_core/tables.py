"""Turning what users hold into checked frames and arrays. Inputs are never modified."""

import difflib
from collections.abc import Hashable, Mapping
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.errors import InputError, listing
from statera._core.memory import require_memory
from statera._core.types import FloatArray, IntArray


class Panel(NamedTuple):
    """A C-ordered float matrix with its labels; `labelled` is False for a bare array."""

    values: FloatArray
    rows: pd.Index
    columns: pd.Index
    labelled: bool


def _is_polars(data: object) -> bool:
    return type(data).__module__.split(".")[0] == "polars"


def _from_polars(column: Any) -> pd.Series:
    """Column by column, because polars' own to_pandas needs pyarrow."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories.to_list()))
    if kind == "Boolean":
        return pd.Series(column.to_list(), dtype="boolean")
    if column.dtype.is_integer() and column.null_count():
        return pd.Series(column.to_list(), dtype="Int64")
    series = pd.Series(column.to_numpy())
    zone = getattr(column.dtype, "time_zone", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A pandas frame from pandas, polars, a dict of columns or a structured array."""
    if isinstance(data, pd.DataFrame):
        return data
    if _is_polars(data) and hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in data.get_columns()})
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        try:
            return pd.DataFrame(data)
        except (ValueError, TypeError) as error:
            raise InputError(f"{name} cannot be read as a table: {error}.") from None
    raise InputError(
        f"{name} must be a pandas or polars DataFrame or a dict of columns, "
        f"not {type(data).__name__}."
    )


def get_column(frame: pd.DataFrame, column: Hashable, name: str = "data") -> pd.Series:
    """One column by name; the error suggests a near match."""
    if not isinstance(column, Hashable) or column not in frame.columns:
        close = difflib.get_close_matches(str(column), [str(c) for c in frame.columns], n=1)
        hint = f"Did you mean {close[0]!r}?" if close else f"It has {listing(frame.columns, 12)}."
        raise InputError(f"{name} has no column {column!r}. {hint}")
    found = frame[column]
    if isinstance(found, pd.DataFrame):
        raise InputError(f"{name} has {found.shape[1]} columns named {column!r}; rename them.")
    return found


def _from_objects(values: np.ndarray, name: str) -> FloatArray:
    missing = pd.isna(values)
    present = values[~missing]
    text = [x for x in present if isinstance(x, str | bytes)]
    if text:
        # The most useful example is one that a plain conversion would also trip over.
        odd = pd.to_numeric(pd.Series(text, dtype=object), errors="coerce").isna().to_numpy()
        raise InputError(
            f"{name} holds text, such as {str(text[int(odd.argmax())])!r}, where numbers are "
            "needed. Convert it first, for example with pandas.to_numeric."
        )
    for value in present:
        if not isinstance(value, Real | Decimal | np.bool_):
            raise InputError(f"{name} must hold numbers, but has {value!r}.")
    out = np.full(values.shape, np.nan)
    out[~missing] = present.astype(np.float64)
    return out


def as_real_array(values: Any, name: str) -> np.ndarray:
    """`as_numbers` without its pass over the values, and in their own type."""
    if _is_polars(values):
        values = as_frame(values, name) if hasattr(values, "columns") else _from_polars(values)
    if sparse.issparse(values):
        require_memory(8.0 * np.prod(values.shape, dtype=float), f"A dense {name}", "Use less.")
        values = values.toarray()
    if isinstance(values, pd.DataFrame):
        if all(isinstance(t, np.dtype) and t.kind in "biuf" for t in set(values.dtypes)):
            values = values.to_numpy(dtype=np.float64)
        else:
            parts = [as_numbers(c, f"Column {label!r} of {name}") for label, c in values.items()]
            values = np.column_stack(parts)
    elif isinstance(values, pd.Series | pd.Index) and values.dtype.kind in "biuf":
        plain = isinstance(values.dtype, np.dtype)
        values = values.to_numpy() if plain else values.to_numpy(np.float64, na_value=np.nan)
    elif isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "biuf":
        values = np.ma.filled(values.astype(np.float64), np.nan)
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths.") from None
    if array.dtype.kind in "OUST":
        array = _from_objects(np.atleast_1d(array).astype(object), name).reshape(array.shape)
    elif array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}.")
    return array


def as_numbers(values: Any, name: str, allow_missing: bool = True) -> FloatArray:
    """Float64 values with NaN for missing. Text and infinities are refused.

    The result may share memory with the input: copy it before writing to it or storing it.
    """
    array = as_real_array(values, name)
    may_be_odd = array.dtype.kind == "f"
    array = array.astype(np.float64, copy=False)
    if may_be_odd and not np.isfinite(array).all():
        _refuse_any(np.isinf(array), name, "infinite", "Remove them or mark them as missing.")
        if not allow_missing:
            _refuse_any(np.isnan(array), name, "missing", "Fill them in or remove them.")
    return array


def _refuse_any(found: np.ndarray, name: str, kind: str, remedy: str) -> None:
    if found.any():
        first = ", ".join(map(str, np.unravel_index(found.argmax(), found.shape)))
        raise InputError(
            f"{name} has {found.sum():,} {kind} value(s), the first at position {first}. {remedy}"
        )


def as_panel(data: Any, name: str, allow_missing: bool = True) -> Panel:
    """A time-by-unit matrix with its labels. The values may share memory with the input."""
    if isinstance(data, Mapping) or (_is_polars(data) and hasattr(data, "columns")):
        data = as_frame(data, name)
    values = as_numbers(data, name, allow_missing)
    if values.ndim != 2 or values.size == 0:
        raise InputError(
            f"{name} must be a non-empty table with one row per time, not of shape {values.shape}."
        )
    values = np.ascontiguousarray(values)
    if not isinstance(data, pd.DataFrame):
        return Panel(values, pd.RangeIndex(len(values)), pd.RangeIndex(values.shape[1]), False)
    _refuse_repeats(data.columns, name)
    return Panel(values, data.index, data.columns, True)


def _refuse_repeats(labels: pd.Index, name: str) -> None:
    if labels.has_duplicates:
        raise InputError(f"{name} repeats labels: {listing(labels[labels.duplicated()].unique())}.")


def match_labels(wanted: pd.Index, given: pd.Index, wanted_name: str, given_name: str) -> IntArray:
    """The position in `given` of each label of `wanted`; the two must hold the same labels."""
    _refuse_repeats(wanted, wanted_name)
    _refuse_repeats(given, given_name)
    positions = given.get_indexer(wanted)
    if (positions >= 0).all() and len(wanted) == len(given):
        return np.asarray(positions, dtype=np.int64)
    sides = ((wanted_name, wanted[positions < 0]), (given_name, given[~given.isin(wanted)]))
    detail = " ".join(f"Only in {side}: {listing(only)}." for side, only in sides if len(only))
    raise InputError(f"The labels of {wanted_name} and {given_name} differ. {detail}")
