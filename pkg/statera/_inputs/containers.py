"""Other libraries' containers as pandas objects backed by NumPy, with their labels."""

import sys
from collections.abc import Hashable, Sequence
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._inputs.text import dictionary_key

_OWN = ("builtins", "numpy", "scipy", "pandas")


def is_xarray(data: object, kind: str) -> bool:
    """Whether `data` is an xarray "DataArray" or "Dataset"."""
    return isinstance(data, getattr(sys.modules.get("xarray"), kind, ()))


def _from_intervals(column: Any) -> pd.Series:
    """Arrow's intervals, which duckdb gives for a difference of times, as durations."""
    import pyarrow as pa

    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    layout = np.dtype([("months", "i4"), ("days", "i4"), ("nanoseconds", "i8")])
    parts = np.frombuffer(column.buffers()[1] or b"", layout)[column.offset :][: len(column)]
    missing = np.asarray(column.is_null())
    if parts["months"][~missing].any():
        raise InputError(
            "An INTERVAL column counts months or years, which have no fixed length. Convert it to "
            "a number in the query, for example with date_diff('day', start, stop)."
        )
    durations = parts["days"].astype("m8[D]") + (parts["nanoseconds"] // 1000).astype("m8[us]")
    return pd.Series(durations).mask(missing)


def _from_arrow(column: Any) -> pd.Series:
    import pyarrow as pa

    if pa.types.is_interval(column.type):
        return _from_intervals(column)
    if isinstance(column.type, pa.BaseExtensionType):  # such as UUID
        return pd.Series(column.to_pylist(), dtype=object)
    if column.null_count and (pa.types.is_integer(column.type) or pa.types.is_boolean(column.type)):
        plain = np.asarray(column.fill_null(pa.scalar(0).cast(column.type)))
        return pd.Series(pd.array(plain)).mask(np.asarray(column.is_null()))
    return column.to_pandas(date_as_object=False).rename(None)


def numpy_backed(column: Any) -> Any:
    """A Series or Index without Arrow types, whose dates pandas does not treat as dates."""
    if isinstance(column, pd.MultiIndex):
        levels = list(column.levels)
        plain = [numpy_backed(level) for level in levels]
        changed = any(a is not b for a, b in zip(plain, levels, strict=True))
        return column.set_levels(plain) if changed else column
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    converted = _from_arrow(column.array.__arrow_array__()).rename(column.name)
    return pd.Index(converted) if isinstance(column, pd.Index) else converted.set_axis(column.index)


def all_numbers(frame: pd.DataFrame) -> bool:
    """Whether a wide frame holds plain numbers only, without a look at each column's type."""
    return frame.shape[1] > 1 and frame.iloc[:0].to_numpy().dtype.kind in "biuf"


def plain_frame(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame itself, or a shallow copy whose Arrow-backed parts are converted."""
    arrow = not all_numbers(frame) and any(isinstance(x, pd.ArrowDtype) for x in frame.dtypes)
    index = numpy_backed(frame.index)
    columns = numpy_backed(frame.columns)
    if not arrow and index is frame.index and columns is frame.columns:
        return frame
    parts = {j: numpy_backed(part).array for j, (_, part) in enumerate(frame.items())}
    return pd.DataFrame(parts, index).set_axis(columns, axis=1)


def from_narwhals(column: Any) -> pd.Series:
    """Type by type, as polars' own conversion needs pyarrow and turns large integers to floats."""
    import narwhals.stable.v2 as nw

    if column.implementation.is_pyarrow():
        return _from_arrow(column.to_native())
    if column.implementation.is_pandas_like():
        return numpy_backed(column.to_pandas())
    dtype = column.dtype
    if dtype == nw.Enum:
        return pd.Series(pd.Categorical(column.to_list(), list(dtype.categories)))
    if dtype == nw.Categorical:  # polars gives its categories no order, so they are sorted as text
        labels = sorted(column.drop_nulls().unique().to_list(), key=dictionary_key)
        return pd.Series(pd.Categorical(column.to_numpy(), labels))
    if dtype in (nw.Int128, nw.UInt128, nw.Decimal) or dtype.is_nested():
        return pd.Series(column.to_list(), dtype=object)
    if (dtype == nw.Boolean or dtype.is_integer()) and column.null_count():
        filled = column.fill_null(False if dtype == nw.Boolean else 0).to_numpy()
        return pd.Series(pd.array(filled)).mask(column.is_null().to_numpy())
    series = pd.Series(column.to_numpy(), copy=False)
    zone = getattr(dtype, "time_zone", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series


def wrap(data: object) -> Any:
    """The narwhals frame or series around another library's object; None for anything else."""
    if isinstance(data, pd.DataFrame | pd.Series) or type(data).__module__.split(".")[0] in _OWN:
        return None
    import narwhals.stable.v2 as nw

    if type(data).__module__.startswith("pyarrow"):
        import pyarrow as pa

        if isinstance(data, pa.RecordBatch):
            data = pa.table(data)
        elif isinstance(data, pa.Array):
            data = pa.chunked_array([data])
    try:
        wrapped = nw.from_native(data, allow_series=True, pass_through=True)
    except nw.exceptions.NarwhalsError as error:
        raise InputError(f"The table cannot be read: {error}") from None
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.LazyFrame | nw.Series) else None


def is_query(wrapped: object) -> bool:
    """Whether what `wrap` returned is a lazy query, which has not run yet."""
    return hasattr(wrapped, "collect")


def _index_columns(frame: Any) -> list[str]:
    """The columns in which pyarrow keeps the index of the pandas frame that it came from."""
    if not frame.implementation.is_pyarrow():
        return []
    kept = (frame.to_native().schema.pandas_metadata or {}).get("index_columns", [])
    return [name for name in kept if isinstance(name, str) and name in frame.columns]


def collect(frame: Any, names: Sequence[Hashable], whole: bool) -> pd.DataFrame:
    """The named columns of a narwhals frame. A lazy one runs once, so that its rows line up."""
    index_names = _index_columns(frame)
    chosen: list[Any] = list(dict.fromkeys([*names, *index_names]))
    if is_query(frame):
        # A column is needed to count rows by; and polars reads "*" in a name as a pattern.
        chosen = chosen or frame.collect_schema().names()[:1]
        patterns = any(x == "*" or str(x).startswith("^") for x in chosen)
        lacks_arrow = frame.implementation.is_duckdb() and find_spec("pyarrow") is None
        query = frame if patterns else frame.select(chosen)
        frame = query.collect("pandas" if lacks_arrow else None)
    columns = {name: from_narwhals(frame.get_column(name)) for name in chosen}
    labels = [columns[x].rename(None if x.startswith("__index") else x) for x in index_names]
    kept = {x: columns[x] for x in names if not (whole and x in index_names)}
    out = pd.DataFrame(kept, index=None if kept else pd.RangeIndex(len(frame)), copy=False)
    if labels:
        out.index = pd.MultiIndex.from_arrays(labels) if labels[1:] else pd.Index(labels[0])
    return out


def with_dimension_labels(array: Any) -> Any:
    """A dimension without a coordinate of its own takes its one coordinate of dates or names."""
    for dim in [dim for dim in array.dims if dim not in array.coords]:
        along = [
            x for x, at in array.coords.items() if at.dims == (dim,) and at.dtype.kind in "MOSU"
        ]
        if len(along) == 1 and array[along[0]].to_index().is_unique:
            array = array.assign_coords({dim: array[along[0]].to_numpy()})
    return array


def _vector(array: Any) -> Any:
    """The values of a DataArray of one dimension. NumPy's would lose categories and time zones."""
    held = array.data
    return held if isinstance(held, pd.api.extensions.ExtensionArray) else array.to_numpy()


def from_data_array(array: Any, name: str) -> Any:
    """A Series or a DataFrame, labelled by the coordinates; a bare array for other ranks."""
    require_memory(16.0 * array.size, f"Loading {name}", "Select a part of it.")
    if array.ndim not in (1, 2):
        return array.to_numpy()
    array = with_dimension_labels(array)
    axes = [array.get_index(dim) for dim in array.dims]
    if array.ndim == 1:
        return pd.Series(_vector(array), axes[0], name=array.name)
    return pd.DataFrame(array.to_numpy(), *axes, copy=False)


def from_dataset(dataset: Any, names: Sequence[Hashable], name: str) -> pd.DataFrame:
    """Variables and coordinates as columns, with a row for each cell that they span."""
    dims = [dim for dim in dataset.dims if any(dim in dataset[x].dims for x in names)]
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    n_values = len(names) * np.prod([1.0, *sizes.values()])
    require_memory(16.0 * n_values, f"Loading {name}", "Select a part of it.")

    def over_cells(variable: Any) -> np.ndarray:
        return np.asarray(variable.set_dims(sizes).transpose(*dims).to_numpy().ravel())

    def column(array: Any) -> Any:
        if array.ndim != 1:
            return over_cells(array.variable)
        positions = array.variable.to_base_variable().copy(data=np.arange(array.size))
        return _vector(array).take(over_cells(positions))

    index = dataset.get_index(dims[0]) if len(dims) == 1 else None
    return pd.DataFrame({x: column(dataset[x]) for x in names}, index)
