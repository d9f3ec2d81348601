"""The forecasting methods of a fitted GNAR."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from statera._core.arguments import check_flag, check_int, check_probability
from statera._core.blas import one_blas_thread
from statera._core.checked_inference import CheckedInference
from statera._core.errors import DataRemovedError
from statera._core.memory import require_memory
from statera._core.seeds import Seed, make_rng
from statera._core.types import FloatArray, IntArray
from statera._inputs.times import forecast_index
from statera._inputs.types import Matrix, Vector
from statera.network.exog import Exog, future_exog
from statera.network.forecasting.forecast import MOST_PATHS, Forecast
from statera.network.forecasting.rolling import RollingForecast, roll
from statera.network.gaussian.fit.least_squares import Solution
from statera.network.gaussian.fit.model import GNARModel, node_means
from statera.network.gaussian.forecasting.forecaster import GNARForecaster
from statera.network.gaussian.forecasting.prediction import Predictor
from statera.network.gaussian.inputs import as_series, check_steps, read_origin
from statera.network.gaussian.simulate import BURN_IN, check_scale, fresh_path
from statera.network.graph.network import Network
from statera.network.series import ForecastInterval

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ForecastMethods(CheckedInference):
    """The part of `GNARResult` that forecasts and simulates."""

    network: Network
    sigma: float
    _model: GNARModel
    _solution: Solution
    _positions: IntArray
    _singular: str
    _estimation_error: bool

    @property
    def _data(self) -> GNARModel:
        """The model, where its rows are needed."""
        if not len(self._model.times):
            raise DataRemovedError
        return self._model

    def _coefficients(self, significance: float | None = None) -> FloatArray:
        """Node by term; zero where a term was dropped or is not significant."""
        values = self.params.fillna(0.0)
        if significance is not None:
            values = values.where(self.pvalues < check_probability(significance, "significance"), 0)
        return values.to_numpy()[self._positions]

    def _frame(self, values: FloatArray, times: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values, times, self.network.nodes, copy=False)

    def _predictor(self, significance: float | None, estimation_error: bool | None) -> Predictor:
        coefficients, counted = self._coefficients(significance), self._estimation_error
        if estimation_error is not None:
            counted = check_flag(estimation_error, "estimation_error")
        return Predictor(self._data, self._solution, coefficients, counted)

    def forecast(
        self,
        steps: int = 1,
        *,
        history: Matrix | None = None,
        exog: Exog = None,
        significance: float | None = None,
    ) -> pd.DataFrame:
        """Forecast every node. Values missing from the last rows are predicted first.

        Parameters
        ----------
        steps : int
            How many times ahead.
        history : DataFrame or array, optional
            Newer rows, or the whole series up to date. The forecast starts after its last row,
            with the coefficients as they are.
        exog : optional
            For a model with exogenous series, their values at all the times after the fit's last,
            to the end of the forecast. Dated rows are picked by date.
        significance : float, optional
            Treat coefficients whose p-value is at least this as zero. R's default is 0.05.

        Returns
        -------
        DataFrame
            Steps by nodes.
        """
        past, future = read_origin(self._data, steps, history, exog)
        means = self._predictor(significance, False).outlook(past, future, steps).means
        return self._frame(means, forecast_index(past.times, steps))

    def forecast_interval(
        self,
        steps: int = 1,
        alpha: float = 0.05,
        *,
        history: Matrix | None = None,
        exog: Exog = None,
        significance: float | None = None,
        estimation_error: bool | None = None,
    ) -> ForecastInterval:
        """Prediction intervals around `forecast`, node by node.

        They use the residuals' own variances and correlations between nodes, and allow for values
        missing from the last rows. They treat `exog` as known.

        Parameters
        ----------
        steps, history, exog, significance
            As in `forecast`.
        alpha : float
            The coverage is 1 - alpha.
        estimation_error : bool, optional
            Whether to allow for the error in the coefficients. By default they do, except in a
            fit that was stored in format 1.

        Returns
        -------
        ForecastInterval
            Frames `lower` and `upper`, steps by nodes.
        """
        tail = check_probability(alpha, "alpha") / 2
        past, future = read_origin(self._data, steps, history, exog)
        predictor = self._predictor(significance, estimation_error)
        with one_blas_thread():
            laws = predictor.laws(predictor.outlook(past, future, steps))
        bounds = (np.array([law.quantile(q) for law in laws]) for q in (tail, 1 - tail))
        return ForecastInterval(
            *(self._frame(x, forecast_index(past.times, steps)) for x in bounds)
        )

    def forecast_distribution(
        self,
        steps: int = 1,
        *,
        history: Matrix | None = None,
        exog: Exog = None,
        significance: float | None = None,
        estimation_error: bool | None = None,
        n_sim: int = 1000,
        seed: Seed = 0,
    ) -> Forecast:
        """The predictive distribution, for quantiles, sample paths, totals over nodes and scores.

        Parameters
        ----------
        steps, history, exog, significance, estimation_error
            As in `forecast_interval`.
        n_sim : int
            Sample paths. They keep the dependence between nodes and between steps, and give the
            quantiles of totals. Each node's own quantiles are exact.
        seed : int or Generator, optional
            Fixed by default, so that calls agree.

        Returns
        -------
        Forecast
        """
        past, future = read_origin(self._data, steps, history, exog)
        n_sim, rng = check_int(n_sim, "n_sim", 1, MOST_PATHS), make_rng(seed)
        size = 16.0 * n_sim * ((steps + past.start + 3) * len(past.series) + len(past.times))
        require_memory(size, f"{n_sim:,} paths", "Use a smaller n_sim or fewer steps.")
        predictor = self._predictor(significance, estimation_error)
        with one_blas_thread():
            outlook = predictor.outlook(past, future, steps)
            laws, paths = predictor.laws(outlook), predictor.paths(outlook, n_sim, rng)
        return Forecast(laws, paths, as_series(past))

    def plot_forecast(
        self,
        node: Hashable = None,
        steps: int = 10,
        *,
        alpha: float = 0.05,
        history: Matrix | None = None,
        exog: Exog = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the latest values, the forecast and its intervals against time; return the axes.

        Parameters
        ----------
        node : label, optional
            The node to show; by default the sum over all.
        steps, alpha, history, exog
            As in `forecast_interval`.
        ax : Axes, optional
            By default those of a new figure.
        """
        n_sim = 2000 if node is None else 1  # a single node needs no paths
        forecast = self.forecast_distribution(steps, history=history, exog=exog, n_sim=n_sim)
        return forecast.plot(ax, node=node, alpha=alpha)

    def simulate(
        self,
        steps: int,
        *,
        future: bool = True,
        sigma: float | Vector | None = None,
        exog: Exog = None,
        significance: float | None = None,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Draw a path from the fitted model, with independent normal noise.

        Parameters
        ----------
        steps, exog, significance
            As in `forecast`.
        future : bool
            Whether the path continues the series, or starts afresh in the season's first row.
        sigma : float or one per node, optional
            The noise's standard deviation; by default the pooled one.
        seed : int or Generator, optional
        """
        model, rng = self._data, make_rng(seed)
        scale = check_scale(self.sigma if sigma is None else sigma, self.network)
        predictor = self._predictor(significance, False)
        if check_flag(future, "future"):
            past, new = read_origin(model, steps, None, exog)
            noise = scale * rng.standard_normal((steps, len(scale)))
            path = predictor.outlook(past, new, steps, noise).means
            return self._frame(path, forecast_index(model.times, steps))
        times = pd.RangeIndex(check_steps(steps, len(scale)))
        drivers = future_exog(exog, model.exog_names, self.network, times)
        drivers += model.calendar(-BURN_IN, steps)
        level = node_means(model.series) if model.intercept else 0.0
        path = fresh_path(predictor.dynamics, drivers, steps, scale, BURN_IN, rng, level)
        return self._frame(path, times)

    def rolling_forecast(
        self,
        start: int,
        steps: int = 1,
        *,
        window: int | None = None,
        refit_every: int | None = 1,
        alpha: float = 0.05,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> RollingForecast:
        """Score this model out of sample from a rolling origin, beside three baselines.

        Parameters
        ----------
        start : int
            Rows seen at the first origin. Every later row but the last is an origin too.
        steps : int
            Forecast 1 to `steps` times ahead. Exogenous series take their actual values.
        window : int, optional
            Fit on this many latest rows; by default on all the rows seen.
        refit_every : int or None
            Origins between refits; None fits once, at `start`.
        alpha : float
            The intervals have coverage 1 - alpha.
        n_jobs, progress
            Workers, and whether to show a progress bar.

        Returns
        -------
        RollingForecast
        """
        forecaster = GNARForecaster(self._data, self._singular, self._estimation_error)
        return roll(forecaster, start, steps, window, refit_every, alpha, n_jobs, progress)
