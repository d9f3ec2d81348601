"""The forecasting methods of a fitted PNAR."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from statera._core.arguments import check_probability
from statera._core.errors import warn
from statera._core.seeds import Seed, make_rng
from statera._inputs.times import forecast_index
from statera._inputs.types import Matrix, Vector
from statera.network.exog import Exog
from statera.network.forecasting.forecast import Forecast
from statera.network.forecasting.rolling import RollingForecast, roll
from statera.network.poisson import diagnostics
from statera.network.poisson.fit.fitting import Fitted
from statera.network.poisson.forecasting import prediction
from statera.network.poisson.forecasting.copula import Copula
from statera.network.poisson.forecasting.forecaster import CountForecaster
from statera.network.poisson.forecasting.prediction import News, Paths
from statera.network.poisson.forecasting.variance import CountVariance, forecast_variance
from statera.network.series import ForecastInterval

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ForecastMethods(ABC):
    """Forecasts take the estimates as true."""

    @abstractmethod
    def _fitted(self) -> Fitted: ...

    @cached_property
    def forecast_variance(self) -> CountVariance:
        """The `scale` and `power` of the forecasts' variance, mean + scale * mean ** power; and the
        variance of a factor that is `shared` by the nodes at one time."""
        return forecast_variance(self._fitted())

    def forecast(
        self,
        steps: int = 1,
        *,
        history: Matrix | None = None,
        exog: Exog = None,
        exposure: Matrix | Vector | None = None,
        copula: Copula | None = None,
        n_sim: int = 2000,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The expected counts at the next times, a steps x N frame.

        They are exact for the linear model, and one step ahead for any. Otherwise intensities are
        averaged over simulated paths, whose seed is fixed by default so that calls agree.

        Parameters
        ----------
        steps, history, exog, exposure, copula, n_sim, seed, n_jobs, progress
            As in `forecast_distribution`.
        """
        fit = self._fitted()
        paths = Paths(copula, n_sim, seed, n_jobs, progress).checked(fit.data.network.nodes)
        sampled = steps != 1 and bool(fit.spec.logarithmic or fit.spec.nonlinear)
        variance = self.forecast_variance if sampled else CountVariance()
        origin, past = prediction.prepare(fit, steps, News(history, exog, exposure), variance)
        means = prediction.means(origin, paths)
        return pd.DataFrame(means, forecast_index(past.times, steps), origin.nodes)

    def forecast_distribution(
        self,
        steps: int = 1,
        *,
        history: Matrix | None = None,
        exog: Exog = None,
        exposure: Matrix | Vector | None = None,
        copula: Copula | None = None,
        n_sim: int = 2000,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Forecast:
        """The law of the next counts, with quantiles, sample paths, totals and scores.

        Parameters
        ----------
        steps : int
            Times ahead, at most 100,000. The first has an exact law; later ones are simulated.
        history : DataFrame or array, optional
            Newer counts, to forecast from their end without refitting.
        exog : as in `pnar`, optional
            The model's exogenous series at the times after the fit's: those of `history`, then
            the steps.
        exposure : as in `pnar`, optional
            At those same times. It is needed if the model's exposure varies in time.
        copula : Copula, optional
            Dependence between the nodes' Poisson draws at one time. Negative binomial counts are
            tied by `forecast_variance.shared` in any case.
        n_sim : int
            Simulated paths, at most 1,000,000.
        seed, n_jobs, progress
            The result depends on `seed` only.
        """
        fit = self._fitted()
        paths = Paths(copula, n_sim, seed, n_jobs, progress).checked(fit.data.network.nodes)
        news = News(history, exog, exposure)
        origin, past = prediction.prepare(fit, steps, news, self.forecast_variance)
        laws, draws = prediction.laws(origin, paths)
        diagnostics.warn_of_overdispersion(fit)
        return Forecast(laws, draws, past)

    def forecast_interval(
        self,
        steps: int = 1,
        alpha: float = 0.05,
        *,
        history: Matrix | None = None,
        exog: Exog = None,
        exposure: Matrix | Vector | None = None,
        copula: Copula | None = None,
        n_sim: int = 2000,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> ForecastInterval:
        """Equal-tailed prediction intervals, as the steps x N frames `lower` and `upper`.

        Parameters
        ----------
        alpha : float
            Coverage is at least 1 - alpha if the model is right. The bounds are whole numbers,
            and belong to the interval.
        steps, history, exog, exposure, copula, n_sim, seed, n_jobs, progress
            As in `forecast_distribution`.
        """
        fit, tail = self._fitted(), check_probability(alpha, "alpha") / 2
        paths = Paths(copula, n_sim, seed, n_jobs, progress).checked(fit.data.network.nodes)
        news = News(history, exog, exposure)
        origin, past = prediction.prepare(fit, steps, news, self.forecast_variance)
        if steps > 1 and n_sim * tail < 1:
            warn(f"n_sim = {n_sim} is too few for alpha = {alpha}; intervals are too short.")
        bounds = prediction.quantiles(origin, paths, (tail, 1 - tail)).astype(np.int64)
        diagnostics.warn_of_overdispersion(fit)
        times = forecast_index(past.times, steps)
        return ForecastInterval(*(pd.DataFrame(bound, times, origin.nodes) for bound in bounds))

    def rolling_forecast(
        self,
        start: int,
        steps: int = 1,
        *,
        window: int | None = None,
        refit_every: int | None = 1,
        alpha: float = 0.05,
        copula: Copula | None = None,
        n_sim: int = 1000,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> RollingForecast:
        """Refit on the past and forecast, from each origin; score this beside simple baselines.

        Parameters
        ----------
        start : int
            The number of rows that the first fit sees.
        steps : int
            Times ahead from each origin.
        window : int, optional
            Fit only the latest so many rows; by default all.
        refit_every : int or None
            Origins that share one fit. None fits once, at `start`.
        alpha : float
            The intervals have coverage 1 - alpha.
        copula, n_sim, seed, n_jobs, progress
            As in `forecast_distribution`.
        """
        fit = self._fitted()
        n_sim = Paths(copula, n_sim, seed, 1, False).checked(fit.data.network.nodes).n_sim
        entropy = int(make_rng(seed).integers(2**63))
        forecaster = CountForecaster(fit.data, fit.spec, copula, n_sim, entropy)
        return roll(forecaster, start, steps, window, refit_every, alpha, n_jobs, progress)

    def plot_forecast(
        self,
        node: Hashable = None,
        steps: int = 10,
        *,
        alpha: float = 0.05,
        history: Matrix | None = None,
        exog: Exog = None,
        exposure: Matrix | Vector | None = None,
        seed: Seed = 0,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the latest counts, the forecast and its intervals, and return the axes.

        Parameters
        ----------
        node : label, optional
            The node to show; by default the sum over all.
        alpha : float
            The outer band has coverage 1 - alpha.
        steps, history, exog, exposure, seed
            As in `forecast_distribution`.
        ax : Axes, optional
            By default those of a new figure.
        """
        law = self.forecast_distribution(
            steps, history=history, exog=exog, exposure=exposure, seed=seed
        )
        return law.plot(ax, node=node, alpha=alpha)
