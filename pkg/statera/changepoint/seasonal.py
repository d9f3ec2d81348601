"""Dealing with seasons: standardising them away, or describing them by Fourier terms."""

from typing import Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_flag, check_float, check_int
from statera._core.errors import InputError, warn
from statera._core.memory import require_memory
from statera._inputs.labels import match_labels
from statera._inputs.panels import Panel, as_panel
from statera._inputs.times import label_times, time_order


def _season_codes(season: Any, panel: Panel) -> np.ndarray:
    times = panel.rows
    if season is None:
        dates = label_times(times, "y")
        if not isinstance(dates, pd.DatetimeIndex | pd.PeriodIndex):
            raise InputError(
                "y has no dates in its index to take months from. Pass season=12 for monthly rows, "
                "or one label per row."
            )
        season = dates.month
    if np.ndim(season) == 0:
        return time_order(times, "y").argsort() % check_int(season, "season", 1, len(times))
    if np.ndim(season) != 1 or len(season) != len(times):
        raise InputError(f"season needs one label for each of the {len(times):,} rows of y.")
    if isinstance(season, pd.Series) and panel.labelled and not season.index.equals(times):
        season = season.iloc[match_labels(times, season.index, "the rows of y", "season")]
    codes = pd.factorize(np.asarray(season))[0]
    if (codes < 0).any():
        raise InputError(f"The season of row {int(codes.argmin()):,} is missing.")
    return codes


def standardise_seasons(y: Any, *, season: Any = None, log1p: bool = False) -> Any:
    """Give every site, in every season, a mean of 0 and a sample standard deviation of 1.

    Parameters
    ----------
    y : array or DataFrame, T x S
    season : int or one label per row, optional
        A period in rows, or each row's season. By default, the calendar month of a date index.
    log1p : bool
        First take log(y + 1), as section 4.2 of the paper does for precipitation.

    Returns
    -------
    array or DataFrame
        Shaped and labelled like `y`. Where a site has fewer than two distinct values in a season,
        those become NaN, with a warning.
    """
    panel = as_panel(y, "y")
    values = pd.DataFrame(panel.values)
    if check_flag(log1p, "log1p"):
        if (values <= -1).any(axis=None):
            raise InputError(
                f"log1p needs values above -1, but y reaches {values.min(axis=None):g}."
            )
        values = np.log1p(values)
    groups = values.groupby(_season_codes(season, panel))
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
    n_times, order = check_int(n_times, "n_times", 1), check_int(order, "order", 1)
    period = n_times if period is None else check_float(period, "period", 0)
    if 2 * order >= period:
        raise InputError(f"order must be below half the period, {period / 2:g}, not {order}.")
    require_memory(32.0 * n_times * order, "So many Fourier terms", "Lower order.")
    angle = 2 * np.pi * np.arange(1, n_times + 1) / period
    waves = (np.cos, np.sin)
    return pd.DataFrame(
        {f"{f.__name__}{i}": f(i * angle) for i in range(1, order + 1) for f in waves}
    )
