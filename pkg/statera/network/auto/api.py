"""Choosing and combining forecasting models."""

from __future__ import annotations

import time

import numpy as np

from statera._core.arguments import check_int
from statera._core.blas import one_blas_thread
from statera._core.errors import InputError, listing, warn
from statera._inputs.seasons import Seasons
from statera._inputs.types import Matrix, Vector
from statera.network.auto.results import AutoForecast
from statera.network.auto.search import choose
from statera.network.season import check_season
from statera.network.series import NetworkLike, NetworkSeries, read_series


def _check_values(series: NetworkSeries) -> None:
    values = series.values
    if not np.fmax.reduce(values, axis=None) > np.fmin.reduce(values, axis=None):
        raise InputError("y is constant or missing throughout, so there is nothing to learn from.")
    if (empty := np.isnan(values).all(axis=0)).any():
        warn(
            f"y has no values for {listing(series.network.nodes[empty])}, whose forecasts are "
            "therefore those of a typical node."
        )


@one_blas_thread()
def auto_forecast(
    y: Matrix | Vector,
    net: NetworkLike | None = None,
    season: Seasons = None,
    steps: int = 1,
    *,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> AutoForecast:
    """Choose among GNAR and PNAR models by a backtest, and combine the best into one forecast.

    About a dozen models are fitted to the earlier rows, and scored by their CRPS on the last
    quarter or so. They differ in their transform, season, network and memory. Up to six get a
    weight, and are fitted again to all the rows. The same data always gives the same result.

    Forecasts of whole numbers have whole quantiles, and those of a series that stays above zero
    are never negative.

    Parameters
    ----------
    y : DataFrame, Series or array
        One row per time and one column per node, or a single series. NaN marks a missing value.
    net : Network, networkx graph, libpysal weights or symmetric matrix, optional
        As in `gnar`. Models without a network, and with one learned from `y`, are always tried.
    season : float, "day", "week", "year", or a list of these, optional
        Each cycle, as its length in rows or, for dated rows, by name.
    steps : int
        How many rows ahead you want to forecast. The models are chosen for 1 to `steps`.
    n_jobs, progress
        Workers, and whether to show a progress bar.

    Returns
    -------
    AutoForecast

    Examples
    --------
    >>> import statera as st
    >>> speeds = st.datasets.load_irish_wind().speeds.iloc[:200]
    >>> fit = st.auto_forecast(speeds, steps=2)
    >>> fit.forecast().shape
    (2, 12)
    >>> fit.forecast_distribution().to_frame().shape
    (552, 7)
    """
    started = time.perf_counter()
    steps = check_int(steps, "steps", minimum=1)
    series = read_series(y, net)[0]
    periods = tuple(dict.fromkeys(check_season(season, 1, series.times).periods))
    _check_values(series)
    choice = choose(series, periods, steps, n_jobs, progress)
    if choice.unused_periods:
        warn(
            f"y has too few rows to learn and test a cycle of {max(choice.unused_periods):g} rows, "
            "so the forecasts ignore it. That takes about one and a half cycles."
        )
    result = AutoForecast(series, periods, steps, choice)
    result.seconds = time.perf_counter() - started
    return result
