"""Checking the record, its coordinates and its covariates, and lining them up."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from statera._core.errors import InputError, listing, warn
from statera._core.memory import require_memory
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera._inputs.labels import align, is_numbered
from statera._inputs.panels import Panel, as_panel, as_site_table, warn_of_undated_rows
from statera._inputs.sites import read_sites
from statera._inputs.times import time_order
from statera._inputs.types import Matrix, Metric
from statera.changepoint.geometry import closest_sites
from statera.changepoint.grids import Grid, read_grid

TREND = "trend"
_BYTES_PER_VALUE = 110.0  # the measured peak of a fit is 105 on 2,000 times by 2,000 sites


@stored("changepoint.record", was="changepoint.inputs.Record")
@dataclass(frozen=True)
class Record:
    """A copy of the input, lined up. `used` lists the sites that vary, in order of coordinates.

    `coords` has no columns for series that have no place.
    """

    values: FloatArray
    times: pd.Index
    sites: pd.Index
    coords: FloatArray
    covariates: FloatArray
    covariate_names: tuple[str, ...]
    time_covariates: FloatArray
    time_covariate_names: tuple[str, ...]
    used: IntArray

    @property
    def spatial(self) -> bool:
        return self.coords.shape[1] > 0


def shared_places(points: FloatArray, sites: pd.Index, metric: str) -> str:
    """Says which sites lie at the same place; empty if none do."""
    other, distance = closest_sites(points, metric)
    if not (same := np.flatnonzero(distance == 0)).size:
        return ""
    return (
        f"Sites {listing(sites[[same[0], other[same[0]]]])} have the same coordinates "
        f"({len(same):,} sites share a place with another)."
    )


def _named(table: Panel, prefix: str) -> tuple[str, ...]:
    if is_numbered(table.columns):
        return tuple(f"{prefix}{i + 1}" for i in table.columns)
    return tuple(map(str, table.columns))


def _site_covariates(data: Matrix | None, sites: pd.Index) -> tuple[FloatArray, tuple[str, ...]]:
    if data is None:
        return np.zeros((len(sites), 0)), ()
    table = as_site_table(data, "covariates", sites, "the columns of y")
    return table.values, _named(table, "x")


def _time_covariates(data: Matrix | None, rows: pd.Index) -> tuple[FloatArray, tuple[str, ...]]:
    if data is None:
        return np.zeros((len(rows), 0)), ()
    table = as_panel(data, "time_covariates", allow_missing=False, series=True)
    matched = align(rows, table.rows, "the rows of y", "time_covariates")
    return table.values[matched], _named(table, "w")


def _varying_sites(values: FloatArray, sites: pd.Index, spatial: bool, is_grid: bool) -> IntArray:
    """Empty cells are normal in a grid, where they mask the sea or the land."""
    low = np.fmin.reduce(values)
    high = np.fmax.reduce(values)
    used = np.flatnonzero(high > low)
    if not spatial and len(used) == 0:
        raise InputError("y has no series (column) whose values vary over time.")
    if spatial and len(used) < 2:
        raise InputError(
            f"y needs at least two sites (columns) whose values vary over time; it has {len(used)}."
            + " For a single series, leave coords out." * len(used)
        )
    for left_out, reason in (
        (np.isnan(low) & (not is_grid), "with no values"),
        (low == high, "that never vary"),
    ):
        if left_out.any():
            warn(f"Left out {left_out.sum():,} site(s) {reason}: {listing(sites[left_out])}.")
    spread = (high[used] / 2 - low[used] / 2).max()
    if not 1e-140 < spread < 1e140:
        raise InputError(f"y varies by about {spread:.0e}, too far from 1 to square. Rescale it.")
    return used


def with_trend(record: Record) -> Record:
    """With the row's number as the first covariate of time."""
    by_time = np.column_stack([np.arange(len(record.values)), record.time_covariates])
    names = (TREND, *record.time_covariate_names)
    return replace(record, time_covariates=by_time, time_covariate_names=names)


def without_trend(record: Record) -> Record:
    """The inverse of `with_trend`."""
    by_time = record.time_covariates[:, 1:]
    return replace(
        record, time_covariates=by_time, time_covariate_names=record.time_covariate_names[1:]
    )


def as_table(
    y: Matrix, coords: Matrix | None, metric: Metric
) -> tuple[Matrix, Matrix | None, Metric, Grid | None]:
    """A grid as a table of cells, with their coordinates and metric unless `coords` is given."""
    grid = read_grid(y)
    if grid is None:
        return y, coords, metric, None
    if coords is not None:
        return grid.table, coords, metric, grid
    return grid.table, grid.coords, "geodesic" if grid.in_degrees else metric, grid


def record_of(
    panel: Panel, order: IntArray, coords: Matrix | None, metric: str, is_grid: bool
) -> Record:
    """A copy of the panel with its rows in `order`, and without covariates."""
    sites = panel.columns
    values = panel.values[order]
    points = np.zeros((len(sites), 0))
    if coords is not None:
        points = read_sites(coords, metric, sites, "the columns of y", planar=True).points
    used = _varying_sites(values, sites, coords is not None, is_grid)
    if coords is not None:  # sorted, so that the order of the columns cannot matter
        used = used[np.lexsort([np.nansum(values[:, used], axis=0), *points[used].T[::-1]])]
    by_site = np.zeros((len(sites), 0))
    by_time = np.zeros((len(values), 0))
    return Record(values, panel.rows[order], sites, points, by_site, (), by_time, (), used)


def read_record(
    y: Matrix,
    coords: Matrix | None,
    covariates: Matrix | None,
    time_covariates: Matrix | None,
    metric: str,
    trend: bool,
    is_grid: bool = False,
) -> Record:
    """Everything that the user passed as data, checked and copied."""
    panel = as_panel(y, "y", series=True)
    remedy = "Average y in time, or use fewer sites."
    require_memory(_BYTES_PER_VALUE * panel.values.size, "The search for changes", remedy)
    warn_of_undated_rows(y, "y", {"time_covariates": time_covariates})
    if len(panel.values) < 4:
        raise InputError(
            f"The record is too short: y has {len(panel.values)} row(s), one per time."
        )
    order = time_order(panel.rows, "y")
    by_site, site_names = _site_covariates(covariates, panel.columns)
    by_time, time_names = _time_covariates(time_covariates, panel.rows)
    names = pd.Index(site_names + (TREND,) * trend + time_names)
    if names.has_duplicates:
        raise InputError(f"Covariates repeat a name: {listing(names[names.duplicated()])}.")
    record = replace(
        record_of(panel, order, coords, metric, is_grid),
        covariates=by_site,
        covariate_names=site_names,
        time_covariates=by_time[order],
        time_covariate_names=time_names,
    )
    return with_trend(record) if trend else record
