"""From a network's values to its breaks, their sizes and its trends. Arrays are rows x sites."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from statera._core.errors import listing, warn
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera.changepoint.calibrated.scan import Profile
from statera.changepoint.inputs import Record
from statera.changepoint.local.neighbours import neighbour_links
from statera.changepoint.local.stations import search_stations
from statera.changepoint.sites import roughness, site_residuals, site_scales, without_levels

# A station's own seasonal cycle needs so many values for each of its terms, or it would fit noise.
_VALUES_PER_TERM = 3


@stored("changepoint.homogenisation.options")
class Options(NamedTuple):
    """The checked arguments of `homogenise`. `periods` are the seasons' lengths in rows."""

    periods: tuple[float, ...]
    ratio: bool
    trend: bool | None
    metric: str
    alpha: float
    min_length: int
    n_neighbours: int


@stored("changepoint.homogenisation.network")
class Network(NamedTuple):
    """What the joint fit was made from, for the sites `used`.

    `anomalies` are their values over `scales`, less each site's seasons and drift, and NaN where a
    value is missing or an outlier. `profiles` holds the contrast about each break.
    """

    used: IntArray
    scales: FloatArray
    anomalies: FloatArray
    links: sparse.csr_array
    row_weights: FloatArray
    profiles: list[Profile]


class Fitted(NamedTuple):
    """`sites` to `is_known` have an entry for each break; `sites` counts all columns of y."""

    sites: IntArray
    positions: IntArray
    shifts: FloatArray
    pvalues: FloatArray
    is_known: np.ndarray
    has_drift: bool
    network: Network


def on_fitted_scale(values: FloatArray, ratio: bool) -> FloatArray:
    """Under `ratio`, the logs. A zero says nothing about a ratio, and counts as missing."""
    return np.log(np.where(values > 0, values, np.nan)) if ratio else values


def shift_surface(
    shape: tuple[int, ...], sites: IntArray, positions: IntArray, shifts: FloatArray
) -> FloatArray:
    """What must be added to bring each value to the level of its site's last segment."""
    jumps = np.zeros(shape)
    np.add.at(jumps, (positions - 1, sites), shifts)
    return np.cumsum(jumps[::-1], axis=0)[::-1]


def trends(values: FloatArray, time: FloatArray, seasons: FloatArray) -> FloatArray:
    """Each site's least-squares slope on time, beside its seasons."""
    own_time = site_residuals(np.where(np.isnan(values), np.nan, time[:, None]), seasons)
    squares = np.nansum(own_time**2, axis=0)
    determined = squares > 1e-9 * time.var()
    return np.nansum(own_time * (values - np.nanmean(values, axis=0)), axis=0) / np.where(
        determined, squares, np.nan
    )


def fit_network(record: Record, used: IntArray, known: np.ndarray, options: Options) -> Fitted:
    """`record.time_covariates` holds the seasons' terms."""
    seasons = record.time_covariates
    values = site_residuals(on_fitted_scale(record.values[:, used], options.ratio), seasons)
    scales = site_scales(values, roughness(values))
    values = without_levels(values / scales).T
    links = neighbour_links(values, record.coords[used], options.metric, options.n_neighbours)
    if len(alone := used[np.diff(links.indptr) == 0]):
        warn(
            f"{len(alone):,} site(s) share no rows with a neighbour, and are not adjusted: "
            f"{listing(record.sites[alone])}."
        )
    search, has_drift = search_stations(
        values, links, options.min_length, options.alpha, seasons, options.trend, known[used]
    )
    breaks = search.breaks()
    sites = np.array([each.site for each in breaks], np.int64)
    positions = np.array([each.position for each in breaks], np.int64)
    profiles = [each.profile for each in breaks]
    return Fitted(
        sites=used[sites],
        positions=positions,
        shifts=np.array([each.shift for each in breaks]) * scales[sites],
        pvalues=np.array([each.pvalue for each in breaks]),
        is_known=known[used[sites], positions] > 0,
        has_drift=has_drift,
        network=Network(used, scales, search.values.T, links, search.row_weights, profiles),
    )


def long_enough(record: Record, options: Options) -> IntArray:
    """The sites with enough values to be searched, and to serve as neighbours."""
    values = on_fitted_scale(record.values[:, record.used], options.ratio)
    needed = max(options.min_length, _VALUES_PER_TERM * record.time_covariates.shape[1])
    enough = np.sum(~np.isnan(values), axis=0) >= needed
    if not enough.all():
        warn(
            f"{np.sum(~enough):,} site(s) have fewer than {needed} values, and are not adjusted: "
            f"{listing(record.sites[record.used[~enough]])}."
        )
    return record.used[enough]
