"""Checking the record, its coordinates and its covariates, and lining them up."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statera._core.errors import InputError, listing, warn
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera._inputs.labels import match_labels
from statera._inputs.neighbours import nearest
from statera._inputs.numbers import as_numbers
from statera._inputs.panels import as_panel
from statera._inputs.sites import read_sites
from statera._inputs.tables import as_frame
from statera._inputs.times import time_order


@stored("changepoint.record", was="changepoint.inputs.Record")
@dataclass(frozen=True)
class Record:
    """A copy of the input, lined up. `used` lists the sites that vary, in order of coordinates."""

    values: FloatArray
    times: pd.Index
    sites: pd.Index
    coords: FloatArray
    covariates: FloatArray
    covariate_names: tuple[str, ...]
    time_covariates: FloatArray
    time_covariate_names: tuple[str, ...]
    used: IntArray


def _is_default(labels: pd.Index) -> bool:
    return labels.dtype.kind in "iu" and labels.equals(pd.RangeIndex(len(labels)))


def aligned(table: Any, labels: pd.Index, name: str, against: str) -> tuple[FloatArray, list[Any]]:
    """One row per label, and the column names (None where there are none).

    Rows are matched by label where both sides have labels, and otherwise by position.
    """
    if isinstance(table, pd.Series):
        table = table.to_frame(table.name)
    elif isinstance(table, Mapping) or hasattr(table, "get_columns"):
        table = as_frame(table, name)
    values = as_numbers(table, name, allow_missing=False)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2:
        raise InputError(f"{name} must be a table, not of shape {values.shape}.")
    columns: list[Any] = [None] * values.shape[1]
    if isinstance(table, pd.DataFrame):
        columns = columns if _is_default(table.columns) else list(table.columns)
        given = table.index
        numbered = _is_default(labels) or _is_default(given)
        if not given.equals(labels) and (not numbered or set(given) == set(labels)):
            values = values[match_labels(labels, given, against, f"the rows of {name}")]
    if len(values) != len(labels):
        raise InputError(f"{name} has {len(values):,} rows, for {len(labels):,} {against}.")
    return np.array(values, order="C"), columns


def read_coords(coords: Any, sites: pd.Index, metric: str) -> FloatArray:
    """Distinct points, one per site; longitude comes first under the geodesic metric."""
    return read_sites(coords, metric, sites, "the columns of y", planar=True).points


def refuse_duplicates(points: FloatArray, sites: pd.Index, metric: str) -> None:
    """Two sites at one place would have to hold equal values, as no model has a nugget."""
    other, distance = nearest(points, 1, metric)
    floor = 1e-9 if metric == "geodesic" else 1e-12 * np.ptp(points, axis=0).max()
    if (same := np.flatnonzero(distance <= floor)).size:
        raise InputError(
            f"Sites {listing(sites[[same[0], other[same[0]]]])} have the same coordinates "
            f"({len(same):,} sites share a place with another). Average them, or keep one."
        )


def _covariates(
    table: Any, labels: pd.Index, name: str, against: str, prefix: str
) -> tuple[FloatArray, tuple[str, ...]]:
    if table is None:
        return np.zeros((len(labels), 0)), ()
    values, columns = aligned(table, labels, name, against)
    names = (f"{prefix}{i}" if c is None else str(c) for i, c in enumerate(columns, 1))
    return values, tuple(names)


def _varying_sites(values: FloatArray, sites: pd.Index) -> IntArray:
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    used = np.flatnonzero(high > low)
    if len(used) < 2:
        raise InputError(
            f"y needs at least two sites (columns) whose values vary over time; it has {len(used)}."
        )
    for left_out, reason in ((np.isnan(low), "with no values"), (low == high, "that never vary")):
        if left_out.any():
            warn(f"Left out {left_out.sum():,} site(s) {reason}: {listing(sites[left_out])}.")
    spread = (high[used] / 2 - low[used] / 2).max()
    if not 1e-140 < spread < 1e140:
        raise InputError(f"y varies by about {spread:.0e}, too far from 1 to square. Rescale it.")
    return used


def read_record(y: Any, coords: Any, covariates: Any, time_covariates: Any, metric: str) -> Record:
    """Everything that the user passed as data, checked and copied."""
    panel = as_panel(y, "y")
    if len(panel.values) < 4:
        raise InputError(
            f"The record is too short: y has {len(panel.values)} row(s), one per time."
        )
    order, sites = time_order(panel.rows, "y"), panel.columns
    points = read_coords(coords, sites, metric)
    by_site, site_names = _covariates(covariates, sites, "covariates", "columns of y", "x")
    by_time, time_names = _covariates(
        time_covariates, panel.rows, "time_covariates", "rows of y", "w"
    )
    names = pd.Index(site_names + time_names)
    if names.has_duplicates:
        raise InputError(f"Covariates repeat a name: {listing(names[names.duplicated()])}.")
    values = panel.values[order]
    used = _varying_sites(values, sites)
    used = used[np.lexsort(points[used].T[::-1])]  # so that column order cannot matter
    refuse_duplicates(points[used], sites[used], metric)
    times = panel.rows[order]
    return Record(
        values, times, sites, points, by_site, site_names, by_time[order], time_names, used
    )
