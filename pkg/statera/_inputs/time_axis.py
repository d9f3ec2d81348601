"""Finding which column of a wide table, or which dimension of an array, is time."""

from typing import Any

import numpy as np
import pandas as pd

from statera._core.errors import InputError, listing, warn
from statera._inputs import calendar
from statera._inputs.containers import all_numbers
from statera._inputs.labels import is_numbered, is_saved_index, refuse_repeats
from statera._inputs.numbers import as_numbers
from statera._inputs.times import TIME_NAMES, is_time, label_times, reads_as_time, time_name

_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")


def not_wide(name: str, why: str) -> InputError:
    """The refusal of a long table or a grid."""
    return InputError(
        f"{name} must have one row per time and one column per site, but {why}. Reshape it with "
        f"st.panel({name}, time=..., site=..., value=...)."
    )


def _spells_time(labels: pd.Index, name: str) -> bool:
    """Numbers do not count, as the ids of sites can look like years."""
    return labels.dtype.kind not in "iuf" and reads_as_time(labels, name)


def time_dimension(array: Any) -> Any:
    """The dimension of a DataArray that runs through time; None if none says so."""
    tests = (
        lambda dim: is_time(array.get_index(dim)),
        lambda dim: time_name(dim) is not None or dim == "t",
        lambda dim: _spells_time(array.get_index(dim), "the array"),
    )
    return next((dim for test in tests for dim in array.dims if test(dim)), None)


def _holds_numbers(column: pd.Series) -> bool:
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    return values.dtype.kind in "biuf" or pd.api.types.infer_dtype(values) in _NUMBERS


def _is_counter(column: pd.Series) -> bool:
    steps = np.unique(np.diff(np.sort(as_numbers(column, f"Column {column.name!r}"))))
    return len(column) > 3 and len(steps) == 1 and steps[0] > 0


def _times(frame: pd.DataFrame, column: Any, name: str) -> pd.Index:
    return label_times(pd.Index(frame[column]).infer_objects(), f"{name}, its column {column!r},")


def _time_columns(
    frame: pd.DataFrame, named: dict[str, Any], others: list[Any], name: str
) -> list[Any]:
    """Dates by their type or spelling; numbers only by a name that says so, or as yyyymmdd."""
    if dates := [x for x in others if is_time(_times(frame, x, name))]:
        return dates[:1]
    if "year" in named and reads_as_time(_times(frame, named["year"], name).rename(None), name):
        return [named[unit] for unit in calendar.UNITS if unit in named]
    for word, x in named.items():
        # A bin may be called "day" too, but its counts do not rise in even steps.
        if x in others or word not in (*calendar.UNITS, "t") or _is_counter(frame[x]):
            return [x]
    first = frame.columns[0]
    corner = frame.iat[0, 0]
    large = isinstance(corner, int | np.integer) and corner > 100 * calendar.FIRST_YEAR
    if large and len(frame) > 3 and is_time(_times(frame, first, name)):
        return [first]
    return [x for x in others[:1] if reads_as_time(pd.Index(frame[x]), name)]


def _without_calendar(frame: pd.DataFrame, named: dict[str, Any], name: str) -> pd.DataFrame:
    """Less the columns, such as the year, that only repeat what the index says."""
    times = label_times(frame.index, name)
    if not isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        return frame
    said = {word: getattr(times, word, None) if word in calendar.UNITS else times for word in named}
    present = {
        word: x for word, x in named.items() if x in frame.columns and said[word] is not None
    }
    return frame.drop(
        columns=[x for word, x in present.items() if _times(frame, x, name).equals(said[word])]
    )


def _check_orientation(frame: pd.DataFrame, name: str) -> None:
    if frame.shape[1] > 2 and frame.columns.dtype.kind in "OM" and not is_time(frame.index):
        last = frame.columns[-3:]
        try:
            dated = isinstance(label_times(last, name), pd.DatetimeIndex | pd.PeriodIndex)
        except InputError:  # dates of unclear order are dates all the same
            dated = True
        if dated and not str(last[0]).isdecimal():
            warn(
                f"The columns of {name} are dates ({listing(last)}), but it needs one row per "
                "time. If it is transposed, pass its .T."
            )


def with_time_axis(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """A wide table whose time column, if it has one, has become its index."""
    refuse_repeats(frame.columns, name)
    levels = getattr(frame.index, "levels", ()) if frame.shape[1] == 1 else ()
    if any(is_time(label_times(x, name)) for x in levels) and not reads_as_time(frame.index, name):
        raise not_wide(name, "its index holds both times and sites")
    _check_orientation(frame, name)
    if frame.empty or frame.columns.dtype.kind != "O":
        return frame
    words = {x.strip().lower(): x for x in frame.columns.tolist() if type(x) is str}
    named = {word: x for word, x in words.items() if word in TIME_NAMES or x == "t"}
    kinds = () if all_numbers(frame) else frame.dtypes.items()
    others = [x for x, dtype in kinds if dtype.kind not in "biuf"]
    others = [x for x in others if not _holds_numbers(frame[x])]
    saved = [x for x in list(words.values())[:2] if is_saved_index(x)]
    saved = [x for x in saved if frame[x].is_unique and frame[x].dtype.kind != "f"]
    if is_time(frame.index) or time_name(frame.index.name):
        keys = []
        if others and frame.index.has_duplicates:
            raise not_wide(name, "its times repeat")
    else:
        keys = _time_columns(frame, named, others, name)
        keys = keys or (saved[:1] if is_numbered(frame.index) else [])
    if not (keys or saved or named):
        return frame
    frame = frame.drop(columns=[x for x in saved if x not in keys])
    if keys:
        repeats = frame.duplicated(keys).any() and not frame[keys].isna().any(axis=None)
        days = _times(frame, keys[0], name)
        if repeats and "hour" in named and isinstance(days, pd.DatetimeIndex):
            hours = pd.to_timedelta(as_numbers(frame[named["hour"]], "The hours"), unit="h")
            frame = frame.drop(columns=named["hour"])
            frame[keys[0]] = days + hours
            repeats = frame.duplicated(keys).any()
        if repeats:
            raise not_wide(name, f"its column {keys[0]!r} repeats times")
        frame = frame.set_index(keys)
    frame = _without_calendar(frame, named, name)
    if not isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis(frame.columns.infer_objects(), axis=1)
    return frame.rename_axis(None) if is_saved_index(frame.index.name) else frame
