"""The two entry points: from events, and from counts."""

from datetime import date
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_int
from statera._core.errors import InputError, listing, warn
from statera._core.memory import require_memory
from statera._core.parallel import parallel_map
from statera._core.seeds import Seed, spawn_seeds
from statera._inputs.numbers import as_numbers
from statera._inputs.panels import as_panel
from statera._inputs.tables import as_frame
from statera._inputs.times import label_times
from statera.pointprocess.binning import (
    MOST_BINS,
    Binned,
    bin_arrays,
    bin_table,
    warn_of_stray_times,
)
from statera.pointprocess.dates import on_clock
from statera.pointprocess.fitting import Plan, fit_counts, make_plan
from statera.pointprocess.grouped import GroupedCorrelograms
from statera.pointprocess.periods import observed_periods, read_slicing
from statera.pointprocess.results import Correlogram


def point_acf(
    events: Any,
    time: Any = "time",
    coords: Any = None,
    period: Any = "D",
    window: Any = None,
    region: Any = None,
    bins: Any = 5,
    max_lag: int | None = None,
    level: float = 0.05,
    *,
    by: Any = None,
    start: Any = None,
    end: Any = None,
    tz: Any = None,
    unobserved: Any = None,
    trend: int = 0,
    season: Any = None,
    method: str = "auto",
    n_boot: int = 999,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Any:
    """The autocorrelogram of a series of point patterns, from raw events.

    Parameters
    ----------
    events : DataFrame, or list of arrays
        One row per event, or just their datetimes; or one array per period, of numeric times or
        of (x, y) rows.
    time : column name
        Datetimes or unambiguous date text, read on the local clock.
    coords : one or two column names, optional
        Bin in space.
    period : str or timedelta
        "D", "W" (from Monday), "h", "6h", "15min", "M", "Q", "Y" and so on.
    window : pair, optional
        The part of each period to use: ("08:00", "22:00"), which may cross midnight; durations
        from the period's start; or numbers for point arrays.
    region : (xmin, xmax, ymin, ymax), optional
        By default the events' bounding box.
    bins : int or tuple
        Bins in time; with `coords`, per coordinate, or (time, x, y). At most 2,500 in all.
    max_lag : int, optional
        By default 10 log10(n), and at most n / 4.
    level : float
        The chance of exceeding the bound at a lag when periods are independent.
    by : column name, optional
        Fit each group, over common periods and bins.
    start, end : dates, optional
        Dates in the first and last period; by default those of the first and last event.
    tz : time zone, optional
        The clock on which to read times that carry a zone or an offset.
    unobserved, trend, season, method, n_boot, seed, n_jobs, progress
        As in `count_acf`.

    Returns
    -------
    Correlogram, or GroupedCorrelograms with `by`
    """
    began = perf_counter()
    if _lists_times(events):
        events = pd.Series(events)
    if isinstance(events, list | tuple):
        if any(option is not None for option in (coords, by, start, end, tz)) or period != "D":
            raise InputError("coords, period, by, start, end and tz need a table of events.")
        binned = bin_arrays(events, window, region, bins)
    else:
        if isinstance(events, pd.Series | pd.DatetimeIndex):
            events = pd.DataFrame({time: events})
        frame, slicing = as_frame(events, "events"), read_slicing(period, window)
        if time not in list(frame.columns) and frame.index.name == time:
            frame = frame.reset_index()
        binned = bin_table(
            frame, time, coords, by, slicing, region=region, bins=bins, start=start, end=end, tz=tz
        )
    observed = observed_periods(unobserved, binned.periods, binned.tz)
    if not isinstance(events, list | tuple):
        warn_of_stray_times(binned, observed, start, end)
    plan = make_plan(binned.periods, observed, max_lag, level, method, n_boot, trend, season)
    if ignored := int(binned.counts[:, ~observed].sum()):
        binned.dropped["in unobserved periods"] = ignored
    if by is not None:
        fits, failed = _fit_groups(binned, plan, seed, n_jobs, progress)
        return GroupedCorrelograms(fits, failed, by, binned.dropped, perf_counter() - began)
    counts = pd.DataFrame(binned.counts[0], binned.periods, binned.bins, copy=False)
    fit = fit_counts(counts, plan, seed, n_jobs, progress)
    fit.dropped, fit._raw = binned.dropped, binned.raw
    return _finish(fit, began)


def _lists_times(events: Any) -> bool:
    if isinstance(events, np.ndarray):
        return events.dtype.kind == "M" and events.ndim == 1
    return isinstance(events, list | tuple) and any(
        isinstance(first, date | np.datetime64) for first in events[:1]
    )


def count_acf(
    counts: Any,
    max_lag: int | None = None,
    level: float = 0.05,
    *,
    unobserved: Any = None,
    trend: int = 0,
    season: Any = None,
    method: str = "auto",
    n_boot: int = 999,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Correlogram:
    """The autocorrelogram of a series of point patterns, from bin counts.

    Parameters
    ----------
    counts : array or DataFrame
        Consecutive periods by bins. A row of NaN is an unobserved period. Rows labelled by
        dates are put in order, and must be evenly spaced.
    max_lag : int, optional
        By default 10 log10(n), and at most n / 4.
    level : float
        The chance of exceeding the bound at a lag when periods are independent.
    unobserved : labels, mask or function, optional
        Periods to leave out; a function gets the period labels and returns a mask.
    trend : int
        Degree of a polynomial trend in each bin's log mean, up to 20.
    season : int, str, function or list, optional
        A cycle's length in periods; "day", "week" or "year" (by month); or a function that maps
        the period labels to levels, such as holidays.
    method : {"auto", "asymptotic", "permutation"}
        "auto" is asymptotic, except for an unadjusted series with unobserved periods.
    n_boot : int
        The number of permutations.
    seed : int, Generator or None
        For the permutations.
    n_jobs, progress : optional
        Parallel workers, and whether to show a progress bar.

    Returns
    -------
    Correlogram
    """
    began = perf_counter()
    if isinstance(counts, pd.Series):
        counts = counts.to_frame()
    elif isinstance(counts, np.ndarray | list | tuple):
        counts = as_numbers(counts, "counts")
        counts = counts[:, None] if counts.ndim == 1 else counts
    values, rows, columns, _ = as_panel(counts, "counts")
    check_int(len(columns), "The number of bins", 1, MOST_BINS)
    require_memory(64.0 * values.size, "The correlogram", "Use fewer bins or periods.")
    rows = label_times(rows, "counts")
    if isinstance(rows, pd.PeriodIndex):
        rows = rows.to_timestamp()
    if isinstance(rows, pd.DatetimeIndex):
        order = rows.argsort()
        values, rows = values[order], rows[order]
        steps = (pd.DatetimeIndex(each, freq="infer").freq for each in (rows, on_clock(rows)))
        if len(rows) > 2 and (rows.hasnans or not any(steps)):
            raise InputError(
                "The dates of counts are not evenly spaced. Add a row of zeros for each period "
                "without events, and a row of NaN for each that was not observed."
            )
    missing = np.isnan(values)
    if (partial := missing.any(axis=1) & ~missing.all(axis=1)).any():
        raise InputError(
            f"Row(s) {listing(rows[partial])} of counts are partly missing. Fill them in, or make "
            "the whole row NaN to mark the period as unobserved."
        )
    values = np.where(missing, 0.0, values)
    if (bad := (values < 0) | (values != np.rint(values)) | (values > 2**53)).any():
        raise InputError(f"counts must be non-negative whole numbers, but has {values[bad][0]:g}.")
    observed = observed_periods(unobserved, rows) & ~missing[:, 0]
    plan = make_plan(rows, observed, max_lag, level, method, n_boot, trend, season)
    frame = pd.DataFrame(values.astype(np.int64), rows, columns)
    return _finish(fit_counts(frame, plan, seed, n_jobs, progress), began)


def _finish(fit: Correlogram, began: float) -> Correlogram:
    for note in fit.notes:
        warn(note)
    fit.seconds = perf_counter() - began
    return fit


def _fit_group(
    shared: tuple[Plan, pd.Index, pd.Index], task: tuple[Any, Seed]
) -> Correlogram | str:
    (plan, periods, bins), (counts, seed) = shared, task
    try:
        return fit_counts(pd.DataFrame(counts, periods, bins), plan, seed, 1, False)
    except InputError as error:
        return str(error)


def _fit_groups(
    binned: Binned, plan: Plan, seed: Seed, n_jobs: int | None, progress: bool | None
) -> tuple[dict[Any, Correlogram], dict[Any, str]]:
    assert binned.groups is not None
    require_memory(40.0 * binned.counts.size, "The correlograms", "Use fewer groups or bins.")
    tasks = zip(binned.counts, spawn_seeds(seed, len(binned.groups)), strict=True)
    shared = plan, binned.periods, binned.bins
    outcomes = parallel_map(
        _fit_group, shared, tasks, n_jobs=n_jobs, progress=progress, label="Groups"
    )
    fits, failed = {}, {}
    for code, (group, outcome) in enumerate(zip(binned.groups, outcomes, strict=True)):
        if isinstance(outcome, str):
            failed[group] = outcome
        else:
            outcome._raw, outcome._group = binned.raw, code
            fits[group] = outcome
    if not fits:
        raise InputError(f"No group has a correlogram. The first: {next(iter(failed.values()))}")
    if failed:
        warn(f"Group(s) {listing(failed)} have no correlogram; .failed says why.")
    if noted := [group for group, fit in fits.items() if fit.notes]:
        warn(f"Group(s) {listing(noted)} have empty bins or too few events; see summary().")
    return fits, failed
