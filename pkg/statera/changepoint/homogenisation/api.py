"""The entry point of homogenisation."""

from __future__ import annotations

import time
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_error_rate, check_flag, check_int
from statera._core.blas import one_blas_thread
from statera._core.errors import InputError, warn
from statera._core.memory import require_memory
from statera._inputs.panels import as_panel
from statera._inputs.seasons import Seasons, cycle_length, split_seasons
from statera._inputs.sites import METRICS
from statera._inputs.times import label_times, time_order
from statera._inputs.types import Frame, Matrix, Metric
from statera.changepoint.calibrated.cycles import network_period, seasonal_terms
from statera.changepoint.homogenisation.fit import Options, fit_network, long_enough
from statera.changepoint.homogenisation.known import read_known
from statera.changepoint.homogenisation.results import Homogenised, Layout
from statera.changepoint.inputs import Record, as_table, record_of
from statera.changepoint.local.neighbours import NEIGHBOURS
from statera.changepoint.settings import SHORTEST_BY_DEFAULT

_COPIES = 18  # the measured peak of memory, in copies of the data


def homogenise(
    y: Matrix,
    coords: Matrix | None = None,
    known: Mapping[Hashable, Any] | Sequence[tuple[Hashable, Any]] | Frame | None = None,
    *,
    season: Seasons | Literal["auto"] = "auto",
    ratio: bool = False,
    trend: bool | None = None,
    metric: Metric = "euclidean",
    alpha: float = 0.05,
    min_length: int = SHORTEST_BY_DEFAULT,
    n_neighbours: int = NEIGHBOURS,
) -> Homogenised:
    """Find the breaks of each station against its neighbours, and remove them.

    A break is a step in one station's level, such as a move or a new instrument leaves. Whatever
    all stations share, the climate's own changes included, stays in the adjusted series.

    Parameters
    ----------
    y : array or DataFrame, T x S; or array or DataArray, time x lat x lon
        One row per time and one column per station. NaN marks a missing value, and the stations'
        records need not cover the same years.
    coords : array or DataFrame, S x 2, optional
        Where the stations are. Neighbours are the stations that move most alike; with `coords`
        they are chosen only among the nearest.
    known : dict, list of pairs or DataFrame, optional
        Dates on which a station may have changed: `{site: [date, ...]}`, `[(site, date), ...]`,
        or a table with the columns `site` and `time`. The new level starts at the first row at or
        after the date. A table may count the rows before in a column `position` instead. A known
        date is only a hint: it needs less evidence to become a break.
    season : "auto", float, "day", "week", "year", list of these, or None
        The cycles that each station follows in its own way, by name or as a length in rows. With
        "auto" it is the year if the rows are dated, and otherwise any cycle that stands out.
    ratio : bool
        Breaks multiply the values, as they do for rain or wind. Zeros stay zero.
    trend : bool, optional
        Let each station drift steadily from its neighbours; such a drift is not removed. By
        default, if drifts describe the network better than steps do.
    metric : {"euclidean", "geodesic"}
        With "geodesic", `coords` is longitude and latitude.
    alpha : float
        The chance of finding any break in a network that has none, and of a false break at a known
        date. Where breaks are many, it bounds the share of false ones.
    min_length : int
        The fewest values between two breaks of a station.
    n_neighbours : int
        How many neighbours each station chooses.

    Returns
    -------
    Homogenised

    Examples
    --------
    >>> import numpy as np
    >>> from statera.changepoint import homogenise
    >>> rng = np.random.default_rng(1)
    >>> y = rng.normal(size=(240, 1)) + 0.3 * rng.normal(size=(240, 8))
    >>> y[100:, 2] += 1.5
    >>> fit = homogenise(y)
    >>> fit.breaks[["site", "position", "shift"]].round(1).values.tolist()
    [[2.0, 100.0, 1.4]]
    """
    began = time.perf_counter()
    check_choice(metric, "metric", METRICS)
    y, coords, metric, grid = as_table(y, coords, metric)
    panel = as_panel(y, "y", series=True)
    require_memory(_COPIES * panel.values.nbytes, "Homogenising y", "Average it in time first.")
    order = time_order(panel.rows, "y")
    record = record_of(panel, order, coords, metric, grid is not None)
    if check_flag(ratio, "ratio") and (record.values < 0).any():
        raise InputError(
            f"ratio=True needs values of at least 0, but y reaches {np.nanmin(record.values):g}."
        )
    options = Options(
        periods=_periods(season, record),
        ratio=ratio,
        trend=None if trend is None else check_flag(trend, "trend"),
        metric=metric,
        alpha=check_error_rate(alpha),
        min_length=check_int(min_length, "min_length", 2),
        n_neighbours=check_int(n_neighbours, "n_neighbours", 1),
    )
    if len(order) < 2 * options.min_length:
        raise InputError(
            f"The record is too short for a break: y has {len(order):,} rows, and two segments "
            f"need {2 * options.min_length:,}. Lower min_length."
        )
    every_row = np.ones(len(order), bool)
    waves = [seasonal_terms(period, every_row) for period in options.periods]
    record = replace(record, time_covariates=np.hstack([record.time_covariates, *waves]))
    used = long_enough(record, options)
    if len(used) < 2:
        raise InputError(
            "homogenise compares stations, so y needs at least two columns with enough values. For "
            "one series, use changepoints(y)."
        )
    if len(used) == 2:
        warn("With only two stations, a break may be given to the wrong one. Add a third.")
    marks = read_known(known, record.times, record.sites)
    layout = Layout(order, panel.labelled, None if grid is None else (*grid.shape, grid.time_axis))
    with one_blas_thread():
        result = Homogenised(record, options, layout, fit_network(record, used, marks, options))
    result.seconds = time.perf_counter() - began
    return result


def _periods(season: object, record: Record) -> tuple[float, ...]:
    """The lengths of the cycles, in rows."""
    if not (isinstance(season, str) and season == "auto"):
        periods = tuple(cycle_length(entry, record.times) for entry in split_seasons(season))
        if any(not 2 <= period <= len(record.times) / 2 for period in periods):
            raise InputError(
                f"A season must last from 2 rows to half of the {len(record.times):,} rows of y."
            )
        return periods
    dates = label_times(record.times, "y", "UTC")
    if isinstance(dates, pd.DatetimeIndex | pd.PeriodIndex):
        years = dates[-1].year - dates[0].year
        # The year needs two rows in each cycle, and three cycles to differ from breaks.
        if years >= 3 and len(dates) >= 2 * (years + 1):
            return (cycle_length("year", record.times),)
    period = network_period(record.values[:, record.used])
    return () if period is None else (period,)
