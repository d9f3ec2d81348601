"""The two entry points: from events, and from counts."""

from __future__ import annotations

import datetime
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Literal, TypeAlias, TypedDict, Unpack, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statera._core.arguments import check_error_rate
from statera._core.errors import InputError, warn
from statera._core.seeds import Seed
from statera._inputs.panels import warn_of_undated_rows
from statera._inputs.types import Date, Labels, Matrix, Table, TimeZone, Vector
from statera.pointprocess.events.binning import bin_arrays, bin_table
from statera.pointprocess.events.intervals import intervals_by_group
from statera.pointprocess.events.periods import (
    observed_periods,
    warn_of_low_ends,
    warn_of_stray_times,
    without_part_periods,
)
from statera.pointprocess.events.slicing import read_slicing
from statera.pointprocess.fit.fitting import fit_counts, fit_groups
from statera.pointprocess.fit.plan import is_centred, make_plan
from statera.pointprocess.grouped_results import GroupedCorrelograms
from statera.pointprocess.inputs import lists_periods, read_counts, read_covariates, read_events
from statera.pointprocess.results import Correlogram

EventData: TypeAlias = Table | Vector | Sequence[ArrayLike]
Coords: TypeAlias = Hashable | Sequence[Hashable]
Duration: TypeAlias = str | float | datetime.timedelta | np.timedelta64
Window: TypeAlias = Sequence[Duration | datetime.time] | None
Bins: TypeAlias = int | Sequence[int] | Literal["auto"]
Cycle: TypeAlias = float | Literal["day", "week", "year"] | Callable[[pd.Index], ArrayLike]
Unobserved: TypeAlias = Labels | Vector | Date | Callable[[pd.Index], ArrayLike] | None
Estimator: TypeAlias = Literal["centred", "paper"]
Method: TypeAlias = Literal["auto", "asymptotic", "permutation"]

_PAPERS_BINS = 5  # along each axis, as in the paper's simulations


class _Options(TypedDict, total=False):
    start: Date | Duration | None
    end: Date | Duration | None
    tz: TimeZone
    unobserved: Unobserved
    trend: int
    season: Cycle | Sequence[Cycle] | None
    covariates: Matrix | None
    estimator: Estimator
    alpha: float | None
    method: Method
    n_boot: int | None
    seed: Seed
    n_jobs: int | None
    progress: bool | None


@overload
def point_acf(  # type: ignore[overload-overlap]
    events: EventData,
    time: Hashable = ...,
    coords: Coords = ...,
    period: Duration = ...,
    window: Window = ...,
    region: ArrayLike | None = ...,
    bins: Bins = ...,
    max_lag: int | None = ...,
    level: float = ...,
    *,
    by: None = ...,
    **options: Unpack[_Options],
) -> Correlogram: ...


@overload
def point_acf(
    events: Table,
    time: Hashable = ...,
    coords: Coords = ...,
    period: Duration = ...,
    window: Window = ...,
    region: ArrayLike | None = ...,
    bins: Bins = ...,
    max_lag: int | None = ...,
    level: float = ...,
    *,
    by: Hashable,
    **options: Unpack[_Options],
) -> GroupedCorrelograms: ...


def point_acf(
    events: EventData,
    time: Hashable = "time",
    coords: Coords = None,
    period: Duration = "D",
    window: Window = None,
    region: ArrayLike | None = None,
    bins: Bins = "auto",
    max_lag: int | None = None,
    level: float = 0.05,
    *,
    by: Hashable = None,
    start: Date | Duration | None = None,
    end: Date | Duration | None = None,
    tz: TimeZone = None,
    unobserved: Unobserved = None,
    trend: int = 0,
    season: Cycle | Sequence[Cycle] | None = None,
    covariates: Matrix | None = None,
    estimator: Estimator = "centred",
    alpha: float | None = None,
    method: Method = "auto",
    n_boot: int | None = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Correlogram | GroupedCorrelograms:
    """The autocorrelogram of a series of point patterns, from raw events.

    Parameters
    ----------
    events : table, or list of arrays
        One row per event, or just their times; or one array per period, of numeric times or
        of (x, y) rows.
    time : column name
        Datetimes or unambiguous date text, read on the local clock; timedeltas; or numbers.
        Without a column "time", the default is the one named "date", "datetime" or "timestamp".
    coords : one or two column names, optional
        Bin in space. For a GeoDataFrame of points, the name of its geometry column.
    period : str, timedelta or number
        "D", "W" (from Monday), "6h", "100ms", "M", "Q", "Y" and so on; a number for numeric times.
    window : pair, optional
        The part of each period to use: ("08:00", "22:00"), which may cross midnight; durations
        from the period's start; or numbers.
    region : (xmin, xmax, ymin, ymax), optional
        By default the events' bounding box, less any stray points.
    bins : "auto", int or tuple
        Bins in time; with `coords`, per coordinate, or (time, x, y). At most 2,500 in all.
        "auto" is about 5 in time or 3 x 3 in space, with the thin ones merged.
    max_lag : int, optional
        By default 10 log10(n), and at most n / 4.
    level : float
        Another name for `alpha`.
    by : column name, optional
        Fit each group, over common periods and bins.
    start, end : optional
        Dates in the first and last period; for numbers and timedeltas, where the record starts
        and stops. By default the first and last event. A part period at either end is left out.
    tz : time zone, optional
        The clock on which to read times that carry a zone or an offset.
    unobserved, trend, season, covariates, estimator, alpha, method, n_boot, seed, n_jobs, progress
        As in `count_acf`.

    Returns
    -------
    Correlogram, or GroupedCorrelograms with `by`

    Examples
    --------
    >>> import statera as st
    >>> events = st.pointprocess.simulate_cox(400, ar=0.6, sd=0.4, seed=1).to_frame()
    >>> fit = st.point_acf(events)
    >>> fit.portmanteau.pvalue < 0.01, fit.order
    (True, 1)
    """
    started = perf_counter()
    centred = is_centred(estimator)
    rate = check_error_rate(alpha, level)
    automatic = isinstance(bins, str) and bins == "auto"
    grid = (None if centred else _PAPERS_BINS) if automatic else bins
    if lists_periods(events):
        if any(option is not None for option in (coords, by, start, end, tz)) or period != "D":
            raise InputError("coords, period, by, start, end and tz need a table of events.")
        binned = bin_arrays(events, window, region, grid, centred)
        groups = slicing = None
    else:
        table = read_events(events, time, coords, by, region)
        times, slicing = read_slicing(table.time, f"Column {table.time.name!r}", period, window, tz)
        binned = bin_table(
            table, times, slicing, region=region, bins=grid, start=start, end=end, trim=centred
        )
        groups, tz = table.groups, slicing.tz
    periods = binned.periods
    totals = binned.counts.sum(axis=(0, 2))
    observed = observed_periods(unobserved, periods, tz)
    if slicing is not None:
        warn_of_stray_times(totals[observed], periods[observed], start, end)
    observed, part = without_part_periods(observed, binned.part, centred)
    plan = make_plan(
        periods,
        observed,
        binned.grid,
        max_lag=max_lag,
        level=rate,
        method=method,
        n_boot=n_boot,
        trend=trend,
        season=season,
        covariates=None if covariates is None else read_covariates(covariates, periods, tz=tz),
        centred=centred,
        automatic_bins=grid is None,
    )
    if ignored := int(totals[~plan.observed].sum()):
        binned.dropped["in unobserved periods"] = ignored
    if groups is not None:
        fits, failed = fit_groups(binned, groups, plan, seed, n_jobs, progress)
        seconds = perf_counter() - started
        return GroupedCorrelograms(fits, failed, by, binned.dropped, part, seconds)
    counts = pd.DataFrame(binned.counts[0], periods, binned.bins, copy=False)
    (intervals,) = intervals_by_group(binned, plan.observed)
    estimates, source = fit_counts(counts, intervals, plan, seed, n_jobs, progress)
    source = replace(source, events=binned.raw)
    return _finish(Correlogram(estimates, source, binned.dropped, part), started)


def count_acf(
    counts: Matrix,
    max_lag: int | None = None,
    level: float = 0.05,
    *,
    unobserved: Unobserved = None,
    trend: int = 0,
    season: Cycle | Sequence[Cycle] | None = None,
    covariates: Matrix | None = None,
    estimator: Estimator = "centred",
    alpha: float | None = None,
    method: Method = "auto",
    n_boot: int | None = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Correlogram:
    """The autocorrelogram of a series of point patterns, from bin counts.

    Parameters
    ----------
    counts : array or table
        Consecutive periods by bins. A row of NaN is an unobserved period. Rows labelled by
        dates, in the index or a column, are put in order, and must be evenly spaced. A sparse
        bin is merged with the column beside it.
    max_lag : int, optional
        By default 10 log10(n), and at most n / 4.
    level : float
        Another name for `alpha`.
    unobserved : labels, mask or function, optional
        Periods to leave out; a function gets the period labels and returns a mask.
    trend : int
        Degree of a polynomial trend in each bin's log mean, up to 20.
    season : number, str, function or list, optional
        A cycle's length in periods; "day", "week" or "year" (by month); or a function that maps
        the period labels to levels, such as holidays.
    covariates : table, Series or array, optional
        Numbers per period, such as the weather, that enter each bin's log mean. Labelled rows are
        matched to the periods, and may run beyond them. See `Correlogram.effects` and `.cross`.
    estimator : {"centred", "paper"}
        "paper" is Gervini's (2025) equation 5 with the bound of his Theorem 3, on the bins and
        periods as they come. It raises many false alarms on real data.
    alpha : float, optional
        The chance of exceeding the bound at a lag when periods are independent; 0.05 by default.
    method : {"auto", "asymptotic", "permutation"}
        "auto" permutes the periods, unless the series is long, unadjusted and free of outliers.
    n_boot : int, optional
        The number of permutations; by default 999, or 199 for a very large table.
    seed : int, Generator or None
        For the permutations.
    n_jobs, progress : optional
        Parallel workers, and whether to show a progress bar.

    Returns
    -------
    Correlogram

    Examples
    --------
    >>> import numpy as np, statera as st
    >>> rng = np.random.default_rng(1)
    >>> heat = np.sin(np.arange(300) / 9)
    >>> counts = rng.poisson(50 * np.exp(0.5 * heat[:, None] + rng.normal(0, 0.2, (300, 3))))
    >>> fit = st.count_acf(counts, covariates={"heat": heat})
    >>> print(fit.effects.loc["heat", "effect"].round(1), fit.order)
    0.5 0
    """
    started = perf_counter()
    centred = is_centred(estimator)
    rate = check_error_rate(alpha, level)
    table, given, order = read_counts(counts)
    warn_of_undated_rows(counts, "counts", {"covariates": covariates})
    periods = table.index
    observed = observed_periods(unobserved, periods) & given
    by_period = None if covariates is None else read_covariates(covariates, periods, order=order)
    plan = make_plan(
        periods,
        observed,
        (table.shape[1],),
        max_lag=max_lag,
        level=rate,
        method=method,
        n_boot=n_boot,
        trend=trend,
        season=season,
        covariates=by_period,
        centred=centred,
    )
    warn_of_low_ends(table.to_numpy(float).sum(axis=1), periods, plan.observed)
    estimates, source = fit_counts(table, None, plan, seed, n_jobs, progress)
    return _finish(Correlogram(estimates, source), started)


def _finish(fit: Correlogram, started: float) -> Correlogram:
    for note in fit.notes:
        warn(note)
    fit.seconds = perf_counter() - started
    return fit
