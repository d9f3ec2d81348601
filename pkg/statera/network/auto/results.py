"""The result of `auto_forecast`."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from statera._core.blas import one_blas_thread
from statera._core.errors import InputError
from statera._core.results import Result
from statera._core.seeds import Seed, make_rng
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._inputs.times import forecast_index
from statera._inputs.types import Matrix, Vector
from statera._r.exportable import Exportable
from statera.network.auto.forecaster import TITLE, AutoForecaster
from statera.network.auto.search import COMBINED_SCORE, Choice
from statera.network.forecasting.distributions import LEVELS, Tabulated
from statera.network.forecasting.export import Probabilities
from statera.network.forecasting.forecast import Forecast, check_paths, intervals, paths_to_plot
from statera.network.forecasting.history import extend
from statera.network.forecasting.rolling import RollingForecast, roll
from statera.network.gaussian.inputs import check_steps
from statera.network.series import ForecastInterval, NetworkSeries

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison


@stored("auto.result")
class AutoForecast(Result, Exportable):
    """GNAR and PNAR models, chosen and combined by a backtest. It forecasts as each of them does.

    Attributes
    ----------
    candidates : DataFrame
        One row for each model that was tried, best first: its `crps` and the `coverage` of its 95%
        intervals in the backtest, its `weight`, the `call` that fits it, and any `failure`.
    members : dict
        The candidates that have a weight, by name, each fitted to all the rows: a `GNARResult` or
        a `PNARResult`.
    weights : Series
        The weight of each member. A quantile of the forecast is the weighted mean of theirs.
    network_gain : float or None
        The share of the backtest's CRPS that the given network saves, in the GNAR on the best
        scale. It is negative if the network does harm, and None if no network was given.
    network : Network
        With its nodes in the order of the columns of `y`. It has no links if none was given.
    season : tuple of float
        The length of each cycle, in rows.
    steps : int
        The horizon for which the models were chosen.
    seconds : float
        The time that choosing and fitting took.
    """

    _data_attributes = ("_series", "_combination")

    def __init__(
        self, series: NetworkSeries, periods: tuple[float, ...], steps: int, choice: Choice
    ) -> None:
        self._series = series
        self._combination = choice.combination
        self._facts = {"Nodes": series.network.n_nodes, "Times": len(series.times), "Steps": steps}
        self._backtest = choice.facts
        self.network = series.network
        self.season = periods
        self.steps = steps
        self.candidates = choice.table
        self.weights = pd.Series(choice.combination.weights, choice.names, name="weight", copy=True)
        fits = (member.result for member in choice.combination.members)
        self.members = dict(zip(choice.names, fits, strict=True))
        self.network_gain = choice.network_gain
        self.seconds = 0.0

    def _ahead(
        self, steps: int | None, history: Matrix | Vector | None
    ) -> tuple[list[Tabulated], NetworkSeries]:
        """The distribution at each step, and the series that they follow."""
        size = len(LEVELS) * self.network.n_nodes
        steps = check_steps(self.steps if steps is None else steps, size)
        past = extend(self._series, history)[0]
        if len(past.times) <= (lags := self._combination.lags):
            raise InputError(f"history ends at row {len(past.times)}, within the {lags} lag(s).")
        with one_blas_thread():
            return next(self._combination.from_origins(past.values, [len(past.times)], steps)), past

    def forecast(
        self, steps: int | None = None, *, history: Matrix | Vector | None = None
    ) -> pd.DataFrame:
        """The expected value of every node, steps by nodes.

        Parameters
        ----------
        steps : int, optional
            How many times ahead; by default as many as the models were chosen for.
        history : DataFrame or array, optional
            Newer rows, or the whole series up to date. The forecast starts after its last row,
            with the models and their weights as they are.
        """
        distributions, past = self._ahead(steps, history)
        times = forecast_index(past.times, len(distributions))
        return pd.DataFrame([each.mean for each in distributions], times, self.network.nodes)

    def forecast_interval(
        self,
        steps: int | None = None,
        alpha: float = 0.05,
        *,
        history: Matrix | Vector | None = None,
    ) -> ForecastInterval:
        """Equal-tailed prediction intervals, as the frames `lower` and `upper`.

        Parameters
        ----------
        steps, history
            As in `forecast`.
        alpha : float
            The coverage is 1 - alpha. For counts the bounds are whole numbers, and belong to the
            interval, so it may cover more.
        """
        distributions, past = self._ahead(steps, history)
        return intervals(distributions, alpha, past.times, self.network.nodes)

    def forecast_distribution(
        self,
        steps: int | None = None,
        *,
        history: Matrix | Vector | None = None,
        n_sim: int = 1000,
        seed: Seed = 0,
    ) -> Forecast:
        """The predictive distribution, for quantiles, sample paths, totals over nodes and scores.

        Parameters
        ----------
        steps, history
            As in `forecast`.
        n_sim : int
            Sample paths, which give the quantiles of totals. They take the dependence between
            nodes and steps from the member of most weight. A node's own quantiles need no paths.
        seed : int or Generator, optional
            Fixed by default, so that calls agree.
        """
        distributions, past = self._ahead(steps, history)
        n_sim = check_paths(n_sim, len(distributions), self.network.n_nodes)
        with one_blas_thread():
            ranks = self._combination.members[0].ranks(len(distributions), n_sim, make_rng(seed))
            paths = np.array([each.at(u) for each, u in zip(distributions, ranks, strict=True)])
        return Forecast(distributions, paths, past)

    def rolling_forecast(
        self,
        start: int,
        steps: int | None = None,
        *,
        window: int | None = None,
        refit_every: int | None = None,
        alpha: float = 0.05,
        quantiles: Probabilities | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> RollingForecast:
        """Score `auto_forecast` out of sample from a rolling origin, beside simple baselines.

        The models and weights are chosen afresh from the rows before `start`. So later rows move
        neither a choice nor a forecast, and the members may differ from those of this fit.

        Parameters
        ----------
        start : int
            Rows seen at the first origin. Every later row but the last is an origin too.
        steps : int, optional
            As in `forecast`.
        window : int, optional
            Fit on this many latest rows; by default on all the rows seen.
        refit_every : int, optional
            Origins after which the models are chosen and fitted again; by default never.
        alpha : float
            The intervals have coverage 1 - alpha.
        quantiles : list of floats, optional
            Keep these quantiles of every forecast, for `RollingForecast.to_frame`.
        n_jobs, progress
            Workers, and whether to show a progress bar.
        """
        forecaster = AutoForecaster(self._series, self.season)
        options = window, refit_every, alpha, quantiles, n_jobs, progress
        return roll(forecaster, start, self.steps if steps is None else steps, *options)

    def remove_data(self) -> Self:
        """Drop the series, here and from the members, in place, so that the fit can be shared."""
        self.members = {name: copy.copy(fit).remove_data() for name, fit in self.members.items()}
        return super().remove_data()

    def summary(self) -> Summary:
        """The backtest, what the network is worth, and every candidate's score and weight."""
        notes = []
        if self.network_gain is not None:
            change = "lowers" if self.network_gain >= 0 else "raises"
            notes.append(f"The network {change} the CRPS by {abs(self.network_gain):.1%}.")
        failures = self.candidates["failure"]
        notes += [f"Left out {name!r}: {text}" for name, text in failures.items() if text]
        notes.append(
            "These rows also chose the weights, so expect somewhat worse scores on new rows."
        )
        table = self.candidates.loc[failures == "", ["crps", "coverage", "weight"]]
        table = table.rename_axis(None)
        table["coverage"] = table["coverage"].map("{:.1%}".format)
        table["weight"] = table["weight"].map("{:.0%}".format)
        return Summary(TITLE, {**self._facts, **self._backtest}, {"Candidates": table}, notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each candidate's backtest score and its weight on `ax`, and return the axes."""
        from statera.network.auto import plots

        return plots.candidates(self.candidates, self._backtest[COMBINED_SCORE], ax)

    def plot_forecast(
        self,
        node: Hashable = None,
        steps: int | None = None,
        *,
        alpha: float = 0.05,
        history: Matrix | Vector | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the latest values, the forecast and its intervals against time; return the axes.

        Parameters
        ----------
        node : label, optional
            The node to show; by default the sum over all.
        steps, alpha, history
            As in `forecast_interval`.
        ax : Axes, optional
            By default those of a new figure.
        """
        forecast = self.forecast_distribution(steps, history=history, n_sim=paths_to_plot(node))
        return forecast.plot(ax, node=node, alpha=alpha)

    def compare_r(self) -> Comparison:
        """Refit each member in R, have R combine their quantiles, and compare."""
        from statera.network.auto.r.check import compare_fit

        return compare_fit(self, self._combination, self._series.values)
