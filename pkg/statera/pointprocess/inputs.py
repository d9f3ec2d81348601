"""Events, counts and covariates, from any container."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import pandas as pd

from statera._core.arguments import check_int
from statera._core.errors import InputError, listing
from statera._core.memory import require_memory
from statera._core.types import BoolArray, FloatArray, IntArray
from statera._inputs.labels import align, is_numbered, locate, refuse_repeats
from statera._inputs.numbers import as_numbers, as_real_array
from statera._inputs.panels import as_panel
from statera._inputs.sites import point_columns
from statera._inputs.spacing import is_regular
from statera._inputs.tables import as_frame, column_names, is_table, to_pandas
from statera._inputs.text import warn_of_near_twins
from statera._inputs.times import is_time, label_times, time_name, time_order
from statera._inputs.types import TimeZone
from statera.pointprocess.events.durations import clock_times, on_clock

MOST_BINS = 2_500  # a 50 x 50 grid, whose covariance matrices take 50 MB each
_EVENT_TIMES = ("time", "datetime", "timestamp", "date")


class Events(NamedTuple):
    """The used columns of an event table. `codes` is empty without groups, and -1 where missing."""

    time: pd.Series
    axes: dict[Hashable, FloatArray]
    codes: IntArray
    groups: pd.Index | None


def lists_periods(events: object) -> TypeGuard[Sequence[object]]:
    """Whether `events` holds one array of points per period."""
    return isinstance(events, list | tuple) and all(map(pd.api.types.is_list_like, events[:1]))


def _time_column(events: Any, time: Hashable) -> Hashable:
    """A table without a column "time" may have one other that is named like it."""
    names = column_names(events, "events")
    if isinstance(events, pd.DataFrame):
        names += events.index.names
    alike = [name for name in names if time_name(name) in _EVENT_TIMES]
    return alike[0] if time == "time" and time not in names and len(alike) == 1 else time


def _coordinates(events: Any, frame: pd.DataFrame, names: list[Hashable]) -> dict[Any, pd.Series]:
    if len(names) != 1 or frame[names[0]].dtype.name != "geometry":
        return {name: frame[name] for name in names}
    shapes = events[names[0]].reset_index(drop=True)
    points = point_columns(shapes.dropna(), f"Column {names[0]!r}")
    if points is None:
        raise InputError(f"Column {names[0]!r} holds shapes; pass events as a GeoDataFrame.")
    return dict(points.reindex(shapes.index).items())


def read_events(events: Any, time: Hashable, coords: Any, by: Hashable, region: object) -> Events:
    """From a table, or from the times alone."""
    names = []
    if coords is not None:
        names = list(coords) if pd.api.types.is_list_like(coords) else [coords]
    if len(names) > 2 or (region is not None and not names) or not pd.Index(names).is_unique:
        raise InputError("coords must name one or two different columns, and region needs coords.")
    if not is_table(events):
        column = to_pandas(events, "events")
        if pd.api.types.is_list_like(column) and getattr(column, "ndim", 1) == 1:
            events = {time: pd.Series(column, copy=False)}
    time = _time_column(events, time)
    frame = as_frame(events, "events", [time, *names] if by is None else [time, *names, by])
    if not len(frame):
        raise InputError("events has no rows.")
    # With a region, nothing reads the coordinates before the kernel, which finds infinities itself.
    read = as_numbers if region is None else as_real_array
    axes = {
        name: np.asarray(read(column, f"Column {name!r}"), float)
        for name, column in _coordinates(events, frame, names).items()
    }
    if by is None:
        return Events(frame[time], axes, np.empty(0, np.int64), None)
    codes, levels = pd.factorize(frame[by], sort=True)
    warn_of_near_twins(levels, f"Column {by!r}", "group")
    groups = pd.Index(list(levels), name=by, tupleize_cols=False)
    return Events(frame[time], axes, codes.astype(np.int64, copy=False), groups)


def _period_order(rows: pd.Index) -> IntArray:
    if not isinstance(rows, pd.DatetimeIndex):
        return time_order(rows, "counts")
    order = np.asarray(rows.argsort())
    if len(rows) > 2 and (rows.hasnans or rows.has_duplicates or not is_regular(rows[order])):
        raise InputError(
            "The dates of counts are not evenly spaced. Add a row of zeros for each period "
            "without events, and a row of NaN for each that was not observed."
        )
    return order


def _as_period_labels(rows: pd.Index, name: str) -> pd.Index:
    rows = label_times(rows, name)
    return rows.to_timestamp() if isinstance(rows, pd.PeriodIndex) else rows


def read_counts(counts: object) -> tuple[pd.DataFrame, BoolArray, IntArray]:
    """Whole numbers in time order, which rows were given, and the order that sorted them."""
    values, rows, columns, _ = as_panel(counts, "counts", series=True)
    check_int(len(columns), "The number of bins", 1, MOST_BINS)
    require_memory(96.0 * values.size, "The correlogram", "Use fewer bins or periods.")
    rows = _as_period_labels(rows, "counts")
    order = _period_order(rows)
    if (np.diff(order) != 1).any():
        values = values[order]
        rows = rows[order]
    missing = np.isnan(values)
    if (partial := missing.any(axis=1) & ~missing.all(axis=1)).any():
        raise InputError(
            f"Row(s) {listing(rows[partial])} of counts are partly missing. Fill them in, or make "
            "the whole row NaN to mark the period as unobserved."
        )
    values = np.where(missing, 0.0, values)
    if (bad := (values < 0) | (values != np.rint(values)) | (values > 2**53)).any():
        raise InputError(f"counts must be non-negative whole numbers, but has {values[bad][0]:g}.")
    return pd.DataFrame(values.astype(np.int64), rows, columns), ~missing[:, 0], order


def _rows_by_label(rows: pd.Index, periods: pd.Index, name: str, tz: TimeZone) -> IntArray:
    """The table may run beyond the series, or lack some of its periods."""
    dated = isinstance(periods, pd.DatetimeIndex) and isinstance(rows, pd.DatetimeIndex)
    if dated and (periods.tz is None or rows.tz is None):
        rows = clock_times(rows, name, tz)
        periods = on_clock(periods)
    refuse_repeats(rows, name)
    found = locate(periods, rows)
    between = rows[:0]
    if rows.dtype.kind == periods.dtype.kind != "O" and periods.is_monotonic_increasing:
        unused = rows.delete(found[found >= 0])
        between = unused[(unused > periods[0]) & (unused < periods[-1])]
    if len(between) or (found < 0).all():
        odd = between if len(between) else rows
        raise InputError(
            f"{name} must have one row per period, labelled like the periods "
            f"({listing(periods[:2])}, ...), but has {listing(odd, 2)}. Average it over each "
            "period first, and label that by the period's start."
        )
    return found


def read_covariates(
    covariates: object,
    periods: pd.Index,
    name: str = "covariates",
    tz: TimeZone = None,
    order: IntArray | None = None,
) -> pd.DataFrame:
    """One row per period, NaN where there is none. Rows without labels follow `order`."""
    values, rows, columns, _ = as_panel(covariates, name, series=True)
    if is_numbered(columns):
        columns = pd.Index([f"x{j + 1}" for j in columns])
    rows = _as_period_labels(rows, name)
    if is_numbered(rows) or is_numbered(periods) or rows.equals(periods):
        at = align(periods, rows, "the periods", name)
        if is_time(rows):
            at = time_order(rows, name)
        elif order is not None and is_numbered(rows):
            at = order
    else:
        at = _rows_by_label(rows, periods, name, tz)
    return pd.DataFrame(np.where(at[:, None] < 0, np.nan, values[at]), periods, columns)
