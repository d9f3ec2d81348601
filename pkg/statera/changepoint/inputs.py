"""Checking the record, its coordinates and its covariates, and lining them up."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from statera._core.errors import InputError, listing, warn
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera._inputs.labels import align, is_numbered
from statera._inputs.panels import Panel, as_panel, as_site_table
from statera._inputs.sites import read_sites
from statera._inputs.times import time_order
from statera._inputs.types import Matrix
from statera.changepoint.geometry import closest_sites

TREND = "trend"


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


def _varying_sites(values: FloatArray, sites: pd.Index, spatial: bool) -> IntArray:
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    used = np.flatnonzero(high > low)
    if not spatial and len(used) == 0:
        raise InputError("y has no series (column) whose values vary over time.")
    if spatial and len(used) < 2:
        raise InputError(
            f"y needs at least two sites (columns) whose values vary over time; it has {len(used)}."
            + " For a single series, leave coords out." * len(used)
        )
    for left_out, reason in ((np.isnan(low), "with no values"), (low == high, "that never vary")):
        if left_out.any():
            warn(f"Left out {left_out.sum():,} site(s) {reason}: {listing(sites[left_out])}.")
    spread = (high[used] / 2 - low[used] / 2).max()
    if not 1e-140 < spread < 1e140:
        raise InputError(f"y varies by about {spread:.0e}, too far from 1 to square. Rescale it.")
    return used


def read_record(
    y: Matrix,
    coords: Matrix | None,
    covariates: Matrix | None,
    time_covariates: Matrix | None,
    metric: str,
    trend: bool,
) -> Record:
    """Everything that the user passed as data, checked and copied."""
    panel = as_panel(y, "y", series=True)
    if len(panel.values) < 4:
        raise InputError(
            f"The record is too short: y has {len(panel.values)} row(s), one per time."
        )
    order, sites = time_order(panel.rows, "y"), panel.columns
    points = np.zeros((len(sites), 0))
    if coords is not None:
        points = read_sites(coords, metric, sites, "the columns of y", planar=True).points
    by_site, site_names = _site_covariates(covariates, sites)
    by_time, time_names = _time_covariates(time_covariates, panel.rows)
    values, times, by_time = panel.values[order], panel.rows[order], by_time[order]
    if trend:
        by_time = np.column_stack([np.arange(len(times)), by_time])
        time_names = (TREND, *time_names)
    names = pd.Index(site_names + time_names)
    if names.has_duplicates:
        raise InputError(f"Covariates repeat a name: {listing(names[names.duplicated()])}.")
    used = _varying_sites(values, sites, coords is not None)
    if coords is not None:  # sorted, so that column order cannot matter
        used = used[np.lexsort([np.nansum(values[:, used], axis=0), *points[used].T[::-1]])]
    return Record(values, times, sites, points, by_site, site_names, by_time, time_names, used)
