"""Matrices with labels: times by sites, and what goes beside them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statera._core.errors import DataWarning, InputError, silenced
from statera._core.types import FloatArray
from statera._inputs.containers import is_xarray, with_dimension_labels
from statera._inputs.fill_values import warn_of_fill_values
from statera._inputs.labels import (
    align,
    is_numbered,
    locate,
    refuse_repeats,
    with_row_labels,
)
from statera._inputs.numbers import as_numbers
from statera._inputs.queries import has_no_fixed_order, warn_if_unordered, warn_of_rows_beside
from statera._inputs.tables import to_pandas
from statera._inputs.text import warn_of_unicode_twins
from statera._inputs.time_axis import not_wide, time_dimension, with_time_axis


class Panel(NamedTuple):
    """A C-ordered float matrix with its labels; `labelled` is False for a bare array."""

    values: FloatArray
    rows: pd.Index
    columns: pd.Index
    labelled: bool


def _labelled(data: Any, name: str, allow_missing: bool, shape: str) -> Panel:
    values = as_numbers(data, name, allow_missing)
    if values.ndim != 2 or values.size == 0:
        raise InputError(f"{name} must be a non-empty table {shape}, not of shape {values.shape}.")
    values = np.ascontiguousarray(values)
    if not isinstance(data, pd.DataFrame):
        return Panel(values, pd.RangeIndex(len(values)), pd.RangeIndex(values.shape[1]), False)
    refuse_repeats(data.columns, name)
    warn_of_unicode_twins(data.columns.tolist(), name)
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

    With `series`, a single series is a matrix of one column. Fill values such as -999 give a
    warning here, so no method needs to look for them.
    """
    given = data
    if is_xarray(data, "DataArray"):
        if data.ndim > 2:
            raise not_wide(name, f"it has the dimensions {data.dims}")
        data = with_dimension_labels(data)
        if (time := time_dimension(data)) is not None:
            data = data.transpose(time, ...)
    elif is_xarray(data, "Dataset") and len(data.sizes) > 1:
        raise not_wide(name, f"it is a Dataset with the dimensions {tuple(data.sizes)}")
    data = to_pandas(data, name)
    if isinstance(data, pd.Series) and isinstance(data.index, pd.MultiIndex):
        with_time_axis(data.to_frame(), name)
    if series:
        data = _as_table(data, name)
    if isinstance(data, pd.DataFrame):
        data = with_time_axis(data, name)
    panel = _labelled(data, name, allow_missing, "with one row per time")
    if is_numbered(panel.rows):
        warn_if_unordered(given, name, "it has no column of times by which to sort them")
    warn_of_fill_values(panel.values, name, panel.columns)
    return panel


def warn_of_undated_rows(series: object, name: str, arguments: Mapping[str, object]) -> None:
    """Warn where `series` is a query without a fixed order, and some of the panels in `arguments`
    have no times, so that they are paired with its rows by position."""
    if not has_no_fixed_order(series):
        return
    with silenced(DataWarning):  # each argument has its own warnings when it is read for use
        undated = {
            key: value
            for key, value in arguments.items()
            if value is not None and is_numbered(as_panel(value, key, series=True).rows)
        }
    warn_of_rows_beside(series, name, undated)


def sites_first(data: Any, sites: pd.Index | None) -> Any:
    """A DataArray whose second dimension runs over `sites` is transposed."""
    if not is_xarray(data, "DataArray") or data.ndim != 2 or sites is None:
        return data
    # The right length counts first, and then the right labels.
    fit = [
        (len(labels) == len(sites), not is_numbered(labels) and (locate(sites, labels) >= 0).all())
        for labels in (data.get_index(dim).unique() for dim in data.dims)
    ]
    return data.T if fit[1] > fit[0] else data


def as_site_table(
    data: Any, name: str, sites: pd.Index | None = None, against: str = "the sites"
) -> Panel:
    """Numbers with one row per site, none missing; lined up with `sites` if they are given."""
    frame = _as_table(to_pandas(sites_first(data, sites), name), name)
    if isinstance(frame, pd.DataFrame):
        frame = with_row_labels(frame, sites)
    table = _labelled(frame, name, False, "with one row per site")
    if is_numbered(table.rows):
        warn_if_unordered(data, name, "it has no column that names the sites")
    for label, column in zip(table.columns, table.values.T, strict=True):
        warn_of_fill_values(column, f"Column {label!r} of {name}")
    if sites is None:
        return table
    rows = align(sites if table.labelled else pd.RangeIndex(len(sites)), table.rows, against, name)
    return table._replace(values=table.values[rows], rows=sites)
