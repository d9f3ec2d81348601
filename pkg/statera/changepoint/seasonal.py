"""Dealing with seasons: standardising them away, or describing them by Fourier terms."""

from __future__ import annotations

from typing import overload

import numpy as np
import pandas as pd

from statera._core.arguments import check_flag, check_float, check_int
from statera._core.errors import InputError, warn
from statera._core.memory import require_memory
from statera._core.types import FloatArray, IntArray
from statera._inputs.labels import per_label
from statera._inputs.panels import Panel, as_panel
from statera._inputs.seasons import Seasons, cycle_length, cycle_places, is_cycle, split_seasons
from statera._inputs.times import label_times, time_order
from statera._inputs.types import Frame, LabelledArray, Matrix, Vector

_MOST_CYCLES = 3  # a day, a week and a year; a longer list holds one label per row


def _season_codes(season: Seasons | Vector, panel: Panel) -> IntArray:
    """A number for each row, equal for the rows of one season."""
    times = panel.rows
    if season is None:
        if not isinstance(label_times(times, "y"), pd.DatetimeIndex | pd.PeriodIndex):
            raise InputError(
                "y has no dates in its index to take months from. Pass season=12 for monthly rows, "
                "or one label per row."
            )
        season = "year"
    entries = split_seasons(season)
    is_single = isinstance(season, str) or not hasattr(season, "__len__")
    is_list = isinstance(season, list | tuple) and 0 < len(entries) <= _MOST_CYCLES < len(times)
    if is_single or (is_list and all(map(is_cycle, entries))):
        order = time_order(times, "y")
        for entry in entries:
            if not isinstance(entry, str) and not 1 <= cycle_length(entry, times) <= len(times):
                raise InputError(f"season must be from 1 to {len(times):,} rows, not {entry}.")
        places = np.column_stack([cycle_places(entry, times[order]) for entry in entries])
        return np.unique(places, axis=0, return_inverse=True)[1].ravel()[order.argsort()]
    codes = pd.factorize(per_label(season, times, "season", "the rows of y"))[0]
    if (codes < 0).any():
        raise InputError(f"The season of row {int(codes.argmin()):,} is missing.")
    return codes


def _warn_of_one_cycle(codes: IntArray, times: pd.Index) -> None:
    in_order = codes[time_order(times, "y")]
    runs = np.bincount(in_order[np.flatnonzero(np.diff(in_order, prepend=-1))])
    if np.sum(runs > 0) > 1 and np.median(runs[runs > 0]) < 2:
        warn(
            "Most seasons occur only once in y, so standardising them also erases any change. Use "
            "several years, or leave y as it is and pass time_covariates=fourier_terms(...)."
        )


@overload
def standardise_seasons(
    y: np.ndarray, *, season: Seasons | Vector = None, log1p: bool = False
) -> FloatArray: ...
@overload
def standardise_seasons(
    y: Frame | LabelledArray, *, season: Seasons | Vector = None, log1p: bool = False
) -> pd.DataFrame: ...
@overload
def standardise_seasons(
    y: Matrix, *, season: Seasons | Vector = None, log1p: bool = False
) -> FloatArray | pd.DataFrame: ...
def standardise_seasons(
    y: Matrix, *, season: Seasons | Vector = None, log1p: bool = False
) -> FloatArray | pd.DataFrame:
    """Give every site, in every season, a mean of 0 and a sample standard deviation of 1.

    Parameters
    ----------
    y : array or DataFrame, T x S
        One row per time and one column per site.
    season : float, "day", "week", "year", a list of these, or one label per row, optional
        A cycle by its length in rows or by its name, or each row's season. By default it is
        "year", whose seasons are the calendar months.
    log1p : bool
        First take log(y + 1), as section 4.2 of the paper does for precipitation.

    Returns
    -------
    array or DataFrame
        Labelled like `y`, one column per site. Where a site has fewer than two distinct values in
        a season, those become NaN, with a warning.

    Examples
    --------
    >>> from statera.changepoint import standardise_seasons
    >>> standardise_seasons([[1], [10], [3], [30], [5], [50]], season=2).ravel()
    array([-1., -1.,  0.,  0.,  1.,  1.])
    """
    panel = as_panel(y, "y", series=True)
    values = pd.DataFrame(panel.values)
    if check_flag(log1p, "log1p"):
        if (values <= -1).any(axis=None):
            raise InputError(
                f"log1p needs values above -1, but y reaches {values.min(axis=None):g}."
            )
        values = np.log1p(values)
    codes = _season_codes(season, panel)
    _warn_of_one_cycle(codes, panel.rows)
    groups = values.groupby(codes)
    varies = groups.transform("max") > groups.transform("min")
    if lost := int((values.notna() & ~varies).to_numpy().sum()):
        warn(f"{lost:,} value(s) became NaN: their site has no variation in that season.")
    scaled = (values - groups.transform("mean")) / groups.transform("std").where(varies)
    out = scaled.to_numpy(copy=True)
    return pd.DataFrame(out, panel.rows, panel.columns) if panel.labelled else out


def fourier_terms(n_times: int, order: int, *, period: float | None = None) -> pd.DataFrame:
    """Cosines and sines for `time_covariates`: a seasonal cycle, or a slowly varying mean.

    Parameters
    ----------
    n_times : int
        Rows of the record; row t is at time t = 1, 2, ...
    order : int
        Harmonics, each giving two columns; fewer than half the period.
    period : float, optional
        In rows. By default the whole record, as in section S.4.1 of the paper.

    Returns
    -------
    DataFrame
        Columns `cos1`, `sin1`, `cos2`, ...
    """
    n_times = check_int(n_times, "n_times", 1)
    order = check_int(order, "order", 1)
    period = n_times if period is None else check_float(period, "period", 0)
    if 2 * order >= period:
        raise InputError(f"order must be below half the period, {period / 2:g}, not {order}.")
    require_memory(32.0 * n_times * order, "So many Fourier terms", "Lower order.")
    angle = 2 * np.pi * np.arange(1, n_times + 1) / period
    waves = (np.cos, np.sin)
    return pd.DataFrame(
        {f"{f.__name__}{i}": f(i * angle) for i in range(1, order + 1) for f in waves}
    )
