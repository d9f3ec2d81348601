"""NumPy, SciPy and pandas objects as plain values, which any version of those libraries can read.

Each becomes a tuple of a tag and its parts. The tags and the parts are storage format 2.
"""

import datetime
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)


def _array_parts(array: np.ndarray) -> tuple[Any, ...]:
    if array.dtype.kind in "OT":
        return "objects", array.shape, array.ravel().tolist()
    order: Any = "F" if array.flags.f_contiguous and not array.flags.c_contiguous else "C"
    dtype = array.dtype.descr if array.dtype.names else array.dtype.str
    return "array", dtype, array.shape, order, array.tobytes(order)


def _column_parts(values: Any) -> tuple[Any, ...]:
    dtype = values.dtype
    if isinstance(values, pd.Categorical):
        return "categorical", values.codes, values.categories, bool(values.ordered)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned", values.tz_convert(None).to_numpy(), dtype.tz
    if isinstance(dtype, pd.PeriodDtype):
        return "periods", values.asi8, dtype.name
    if isinstance(dtype, pd.IntervalDtype):
        return "intervals", values.left, values.right, values.closed
    if isinstance(values, _MASKED):
        return "nullable", values.to_numpy(dtype.numpy_dtype, na_value=0), values.isna()
    if isinstance(dtype, pd.StringDtype):
        return "text", values.to_numpy(object, na_value=None), dtype.na_value is pd.NA
    return _array_parts(np.asarray(values))


def _values(column: pd.Series | pd.Index) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _index_parts(index: pd.Index) -> tuple[Any, ...]:
    if isinstance(index, pd.RangeIndex):
        return "range_index", index.start, index.stop, index.step, index.name
    if isinstance(index, pd.MultiIndex):
        return "multi_index", list(index.levels), list(index.codes), list(index.names)
    stepped = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex)
    return "index", _values(index), index.name, index.freqstr if stepped else None


def _frame_parts(frame: pd.DataFrame) -> tuple[Any, ...]:
    dtypes = set(frame.dtypes)
    if len(dtypes) == 1 and isinstance(dtypes.pop(), np.dtype):
        return "matrix", frame.to_numpy(), frame.index, frame.columns
    return "frame", [_values(column) for _, column in frame.items()], frame.index, frame.columns


def _zone_parts(zone: datetime.tzinfo) -> tuple[Any, ...] | None:
    key = getattr(zone, "key", None) or getattr(zone, "zone", None)
    if key and key != "UTC":
        return "zone", key
    offset = zone.utcoffset(None)
    return None if offset is None else ("offset", offset.total_seconds())


def take_apart(value: Any) -> tuple[Any, ...] | None:
    """A tag and parts, which may need taking apart in turn; None for an object of another kind."""
    if isinstance(value, np.ndarray):
        return _array_parts(value)
    if isinstance(value, np.generic):
        return "scalar", np.asarray(value)
    if isinstance(value, pd.DataFrame):
        return _frame_parts(value)
    if isinstance(value, pd.Series):
        return "series", _values(value), value.index, value.name
    if isinstance(value, pd.Index):
        return _index_parts(value)
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return _column_parts(value)
    if value is pd.NA or value is pd.NaT:
        return "missing", value is pd.NA
    if isinstance(value, pd.Timestamp | pd.Timedelta | pd.Period | pd.Interval):
        return "pandas_scalar", pd.array([value])
    if isinstance(value, pd.offsets.BaseOffset):
        return "frequency", value.freqstr
    if isinstance(value, datetime.tzinfo):
        return _zone_parts(value)
    if sparse.issparse(value):
        rows = value.tocsr()
        return "sparse", value.format, rows.shape, rows.data, rows.indices, rows.indptr
    return None


def _objects(shape: tuple[int, ...], items: list[Any]) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _text(items: np.ndarray, nullable: bool) -> Any:
    if nullable:
        return pd.array(items, dtype="string")
    return _values(pd.Series(np.where(pd.isna(items), np.nan, items)))  # this pandas' own default


def _nullable(values: np.ndarray, missing: np.ndarray) -> Any:
    kinds = {"f": pd.arrays.FloatingArray, "b": pd.arrays.BooleanArray}
    return kinds.get(values.dtype.kind, pd.arrays.IntegerArray)(values, missing)


def _index(values: Any, name: Any, frequency: str | None) -> pd.Index:
    index = pd.Index(values, values.dtype, name=name, tupleize_cols=False)
    if frequency is not None:
        with suppress(ValueError):  # a calendar with its own holidays is more than its name
            index.freq = frequency
    return index


def _frame(columns: list[Any], index: pd.Index, labels: pd.Index) -> pd.DataFrame:
    parts = {j: pd.Series(values, dtype=values.dtype) for j, values in enumerate(columns)}
    return pd.DataFrame(parts, pd.RangeIndex(len(index))).set_axis(index).set_axis(labels, axis=1)


BUILDERS: dict[str, Callable[..., Any]] = {
    "array": lambda dtype, shape, order, data: np.ndarray(
        shape, np.dtype(dtype), data, order=order
    ).copy(order),
    "objects": _objects,
    "scalar": lambda array: array[()],
    "categorical": pd.Categorical.from_codes,
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array,
    "periods": lambda ordinals, dtype: pd.arrays.PeriodArray(ordinals, dtype=dtype),
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "nullable": _nullable,
    "text": _text,
    "range_index": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multi_index": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": _index,
    "series": lambda values, index, name: pd.Series(values, index, values.dtype, name),
    "matrix": lambda values, index, labels: pd.DataFrame(values, index, labels, values.dtype),
    "frame": _frame,
    "missing": lambda is_na: pd.NA if is_na else pd.NaT,
    "pandas_scalar": lambda array: pd.Index(array)[0],
    "frequency": pd.tseries.frequencies.to_offset,
    "zone": lambda key: pd.DatetimeTZDtype(tz=key).tz,  # of this pandas' own kind
    "offset": lambda seconds: datetime.timezone(datetime.timedelta(seconds=seconds)),
    "sparse": lambda form, shape, *rows: sparse.csr_array(rows, shape=shape).asformat(form),
}
