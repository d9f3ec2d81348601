"""The result of a GNAR fit."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd

from statera._core.arguments import check_flag, check_float, check_probability
from statera._core.blas import one_blas_thread
from statera._core.caveats import Caveat, texts
from statera._core.checked_inference import CheckedInference
from statera._core.errors import DataRemovedError, InputError, warn
from statera._core.seeds import Seed, make_rng
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray
from statera._inputs.times import forecast_index
from statera._inputs.types import Matrix, Vector
from statera._r.counterpart import Counterpart
from statera._r.exportable import Exportable
from statera.network.exog import Exog, future_exog
from statera.network.forecasting.export import Probabilities
from statera.network.forecasting.forecast import (
    Forecast,
    check_paths,
    intervals,
    paths_to_plot,
)
from statera.network.forecasting.rolling import RollingForecast, roll
from statera.network.forecasting.transform import IDENTITY
from statera.network.gaussian import relevance
from statera.network.gaussian.fit import covariance, criteria, diagnostics
from statera.network.gaussian.fit.least_squares import Solution, half_estimates
from statera.network.gaussian.fit.model import GNARModel, node_means
from statera.network.gaussian.forecasting.dynamics import Dynamics, Stationarity
from statera.network.gaussian.forecasting.forecaster import GNARForecaster, make_predictor
from statera.network.gaussian.forecasting.prediction import Predictor
from statera.network.gaussian.inputs import as_series, check_steps, read_origin
from statera.network.gaussian.r.exchange import gnar_counterpart
from statera.network.gaussian.simulate import BURN_IN, check_scale, fresh_path
from statera.network.series import ForecastInterval
from statera.network.terms.extras import LEARNED_NETWORK

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison

_MOST_KEPT = 3_000  # coefficients whose robust covariance `remove_data` keeps


@stored("gnar.kept")
class Kept(NamedTuple):
    """What outlives the data, though it is computed from them."""

    log_det: float
    caveats: list[Caveat]
    robust_covariance: FloatArray | None


@stored("gnar.result", was="network.gaussian.result.GNARResult")
class GNARResult(CheckedInference, Exportable):
    """A fitted GNAR model.

    Attributes
    ----------
    params : Series
        Under R's names: `alpha1`, `beta1.2` (lag 1, stage 2), `lambda1.0` (first exogenous
        series, lag 0), `alpha1node3` (the third column of `y`), `alpha1 'north'` (a group),
        `intercept` or `interceptnode3`, and `sin(1/52)` for the first wave of a season of 52.
        Then `profile0` (the profile at lag 0), `overall1` and `average16`, if the model has them.
    sigma : float
        Pooled standard deviation of the noise.
    nobs, df_resid : int
        Rows of the stacked regression that were used, and those less the coefficients.
    network : Network
        With its nodes in the order of the columns of `y`.
    stages, intercept, cov_type
        As given to `gnar`.
    converged : bool
        Always true, as least squares needs no search.
    seconds : float
        The time that the fit took.
    """

    converged = True
    seconds = 0.0
    _kept: Kept | None

    def __init__(self, model: GNARModel, solution: Solution, cov_type: str, singular: str) -> None:
        self._model = model
        self._solution = solution
        self._singular = singular
        self._n_times = len(model.times)
        self._estimation_error = True
        self._kept = None
        self.network = model.network
        self.stages = model.stages
        self.intercept = model.intercept
        self.cov_type = cov_type
        self.nobs = int(solution.counts.sum())
        self.df_resid = solution.df_resid
        self.sigma = float(np.sqrt(solution.rss / self.df_resid))
        self._clusters = None
        if cov_type == "robust":
            self._clusters = covariance.count_clusters(model, solution)
            if self._clusters < 2:
                raise InputError(
                    "y is too short: robust standard errors need at least two fitted times."
                )
        names, self._positions = model.layout()
        estimates = np.empty(len(names))
        estimates[self._positions] = np.where(solution.aliased, np.nan, solution.coefficients)
        self.params = pd.Series(estimates, names)
        variances = covariance.variances(model, solution, self._positions, self._clusters)
        self._bse = np.where(np.isnan(estimates), np.nan, np.sqrt(variances))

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

    @cached_property
    def _default_predictor(self) -> Predictor:
        """Kept, because it learns the errors' distribution only once."""
        coefficients = self._coefficients()
        return make_predictor(self._data, self._solution, coefficients, self._estimation_error)

    def _predictor(self, significance: float | None, estimation_error: bool | None) -> Predictor:
        if significance is None and estimation_error is None:
            return self._default_predictor
        counted = self._estimation_error if estimation_error is None else estimation_error
        counted = check_flag(counted, "estimation_error")
        return make_predictor(self._data, self._solution, self._coefficients(significance), counted)

    @property
    def _wald_df(self) -> float:
        return self.df_resid if self._clusters is None else self._clusters - 1

    @property
    def bse(self) -> pd.Series:
        """Standard errors of the coefficients."""
        self._check_inference()
        return pd.Series(self._bse, self.params.index, copy=True)

    def cov_params(self) -> pd.DataFrame:
        """Covariance matrix of the coefficients; with per-node alpha it is larger than N x N."""
        self._check_inference()
        if self._kept is not None and self._kept.robust_covariance is not None:
            full = self._kept.robust_covariance.copy()
        else:
            model = self._model if self._clusters is None else self._data
            full = covariance.matrix(model, self._solution, self._positions, self._clusters)
        dropped = np.isnan(self._bse)
        full[dropped] = full[:, dropped] = np.nan
        return pd.DataFrame(full, self.params.index, self.params.index)

    @property
    def alphas(self) -> pd.DataFrame:
        """The coefficient of each node (rows) on its own lags (columns)."""
        lags = pd.RangeIndex(1, len(self.stages) + 1, name="lag")
        own = self.params.to_numpy()[self._positions[:, self._model.terms[:, 0] == 0]]
        return pd.DataFrame(own, self.network.nodes, lags)

    @property
    def intercepts(self) -> pd.DataFrame:
        """Each node's (rows) intercept and seasonal coefficients (columns), where it has any."""
        model = self._model
        channel = model.terms[:, 0]
        calendar = (channel > len(model.weights) + len(model.exog)) & (channel < model.first_extra)
        values = self.params.to_numpy()[self._positions[:, calendar]]
        return pd.DataFrame(values, self.network.nodes, model.calendar_names)

    def debiased_params(self) -> pd.Series:
        """The shared coefficients without their bias of order 1 / T; `bse` serves for them too.

        Taking out each node's mean pulls alpha down by about (1 + alpha) / T, which matters when
        there are many more nodes than times. This is the half-panel jackknife: twice the estimate,
        less the average of those from the two halves of the series.
        """
        shared = np.unique(self._positions[:, self._model.n_local :])
        with one_blas_thread():
            halves = half_estimates(self._data, self._positions)
        return (2 * self.params - halves).iloc[shared]

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """One-step predictions, time by node, from the first fitted time; NaN in dropped rows."""
        model = self._data
        level = model.seasonal_level(model.start, len(model.times))
        return self._frame(model.fitted(self._coefficients()).T + level, model.times[model.start :])

    @property
    def resid(self) -> pd.DataFrame:
        """The series, after any transform, less `fittedvalues`."""
        model = self._data
        return self._frame(model.residuals(self._coefficients()).T, model.times[model.start :])

    def design_matrix(self) -> pd.DataFrame:
        """The stacked regressors, with rows (node, time). Dropped rows are included."""
        return self._data.design()

    @cached_property
    def _log_det(self) -> float:
        if self._kept is not None:
            return self._kept.log_det
        n, n_times = self._model.series.shape
        if n > n_times - self._model.start:
            return np.nan
        with one_blas_thread():
            return criteria.log_determinant(self._model.residuals(self._coefficients()), n_times)

    def _why_singular(self) -> str:
        return criteria.why_singular(self.network.n_nodes, self._n_times - self._model.start)

    @cached_property
    def _caveats(self) -> list[Caveat]:
        if self._kept is not None:
            return self._kept.caveats
        with one_blas_thread():
            return diagnostics.caveats(self._model, self._solution, self._clusters is None)

    def _inference_warnings(self) -> list[str]:
        return texts(self._caveats, diagnostics.SMALL_STANDARD_ERRORS, LEARNED_NETWORK.kind)

    @property
    def seasonal_profile(self) -> pd.DataFrame | None:
        """Each node's `profile` over the longest cycle after the last row, on the model's scale."""
        model = self._data
        if model.profile is None:
            return None
        length = int(np.ceil(max(model.extras.profile)))
        values = model.seasonal_level(len(model.times), len(model.times) + length)
        return self._frame(values, forecast_index(model.times, length))

    def remove_data(self) -> Self:
        """Drop the series, the exogenous values and the times, in place, so the fit can be shared.

        The network, estimates, criteria and summary stay. The rest raises `DataRemovedError`.
        """
        if self._kept is None:
            small = self._clusters is not None and len(self.params) <= _MOST_KEPT
            robust = self.cov_params().to_numpy() if small else None
            self._kept = Kept(self._log_det, self._caveats, robust)
            self._model = self._model.emptied()
        return super().remove_data()

    def information_criterion(self, penalty: float = 2.0) -> float:
        """log det(E'E / T) + `penalty` * coefficients / T; NaN, with a warning, if singular."""
        share = check_float(penalty, "penalty") * len(self.params) / self._n_times
        if np.isnan(self._log_det):
            warn(self._why_singular())
        return self._log_det + share

    @property
    def llf(self) -> float:  # type: ignore[override]
        """The GNAR package's log-likelihood, which lets the noise have any covariance."""
        n = self.network.n_nodes
        n_times = self._n_times
        return -n_times / 2 * (n * np.log(2 * np.pi) + self.information_criterion(0) + n)

    @property
    def aic(self) -> float:
        """The GNAR package's AIC, which is on the scale of the log determinant."""
        return self.information_criterion(2)

    @property
    def bic(self) -> float:
        """The GNAR package's BIC, which is on the scale of the log determinant."""
        return self.information_criterion(np.log(self._n_times))

    def stationarity(self) -> Stationarity:
        """Whether the fitted process is stationary, with its spectral radius."""
        return Dynamics.of(self._model, self._coefficients()).stationarity()

    def active_nodes(self) -> pd.DataFrame:
        """N x N: the share of node j (column) in the neighbour effects on node i (row)."""
        return relevance.active_nodes(self._model, self._coefficients())

    def forecast(
        self,
        steps: int = 1,
        *,
        history: Matrix | None = None,
        exog: Exog = None,
        significance: float | None = None,
    ) -> pd.DataFrame:
        """The expected value of every node. Values missing from the last rows are predicted first.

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
        predictor = self._predictor(significance, None)
        if past.transform == IDENTITY and past.spread == "constant":
            means = predictor.path(past, future, steps)
        else:
            with one_blas_thread():
                distributions = predictor.forecast(past, future, steps, 0, make_rng(0))[0]
            means = np.array([each.mean for each in distributions])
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

        They follow the model's `spread`, allow for values missing from the last rows, and treat
        `exog` as known.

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
        past, future = read_origin(self._data, steps, history, exog)
        predictor = self._predictor(significance, estimation_error)
        with one_blas_thread():
            distributions = predictor.forecast(past, future, steps, 0, make_rng(0))[0]
        bounds = intervals(distributions, alpha, past.times, self.network.nodes)
        diagnostics.warn_if_below_zero(past, bounds.lower.to_numpy())
        return bounds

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
        n_sim = check_paths(n_sim, steps, len(past.series))
        predictor = self._predictor(significance, estimation_error)
        with one_blas_thread():
            distributions, paths = predictor.forecast(past, future, steps, n_sim, make_rng(seed))
        forecast = Forecast(distributions, paths, as_series(past))
        diagnostics.warn_if_below_zero(past, forecast.interval().lower.to_numpy())
        return forecast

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
        n_sim = paths_to_plot(node)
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
        """Draw a path from the fitted model, with independent normal noise on its scale.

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
        model = self._data
        rng = make_rng(seed)
        scale = check_scale(self.sigma if sigma is None else sigma, self.network)
        predictor = self._predictor(significance, None)
        if check_flag(future, "future"):
            past, new = read_origin(model, steps, None, exog)
            noise = scale * rng.standard_normal((steps, len(scale)))
            path = predictor.path(past, new, steps, noise)
            return self._frame(path, forecast_index(model.times, steps))
        times = pd.RangeIndex(check_steps(steps, len(scale)))
        drivers = future_exog(exog, model.exog_names, self.network, times)
        drivers += model.calendar(-BURN_IN, steps)
        level = node_means(model.series) if model.intercept else 0.0
        path = fresh_path(predictor.dynamics, drivers, steps, scale, BURN_IN, rng, level)
        return self._frame(model.transform.inverse(path + model.seasonal_level(0, steps)), times)

    def rolling_forecast(
        self,
        start: int,
        steps: int = 1,
        *,
        window: int | None = None,
        refit_every: int | None = 1,
        alpha: float = 0.05,
        quantiles: Probabilities | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> RollingForecast:
        """Score this model out of sample from a rolling origin, beside simple baselines.

        Parameters
        ----------
        start : int
            Rows seen at the first origin. Every later row but the last is an origin too.
        steps : int
            Forecast 1 to `steps` times ahead. Exogenous series take their actual values, with a
            warning if `steps` is above 1.
        window : int, optional
            Fit on this many latest rows; by default on all the rows seen.
        refit_every : int or None
            Origins between refits; None fits once, at `start`.
        alpha : float
            The intervals have coverage 1 - alpha.
        quantiles : list of floats, optional
            Keep these quantiles of every forecast, for `RollingForecast.to_frame`.
        n_jobs, progress
            Workers, and whether to show a progress bar.

        Returns
        -------
        RollingForecast
        """
        forecaster = GNARForecaster(self._data, self._singular, self._estimation_error)
        options = window, refit_every, alpha, quantiles, n_jobs, progress
        result = roll(forecaster, start, steps, *options)
        diagnostics.warn_if_below_zero(self._data, result.lower.to_numpy())
        return result

    def summary(self) -> Summary:
        """Orders, sizes, criteria and coefficients."""
        model = self._model
        n = self.network.n_nodes
        n_times = self._n_times
        facts: dict[str, object] = {
            "Nodes": n,
            "Times": n_times,
            "Rows used": self.nobs,
            "Rows dropped as missing": n * (n_times - model.start) - self.nobs,
            "Alpha": "global" if model.global_alpha else "per node",
            "Intercept": {None: "none", "node": "per node", "common": "common"}[model.intercept],
            "Standard errors": "classical" if self._clusters is None else "clustered by time",
            "Residual std. deviation": self.sigma,
        }
        if model.transform != IDENTITY:
            facts["Fitted to"] = model.transform.name
        if model.spread != "constant":
            facts["Spread of forecasts"] = model.spread
        notes = [
            f"lambda{h}: exog {name!r}." for h, name in enumerate(model.exog_names, 1) if name != h
        ]
        if np.isnan(self._log_det):
            notes.append(self._why_singular())
        else:
            facts |= {"Log-likelihood": self.llf, "AIC": self.aic, "BIC": self.bic}
        if self.params.hasnans:
            notes.append(f"{self.params.isna().sum()} zero or collinear term(s) were dropped.")
        shared = np.unique(self._positions[:, model.n_local :])
        tables = {"Coefficients": self.coef_table().iloc[shared]}
        if not model.global_alpha:
            tables["Alpha over nodes"] = self.alphas.describe().T.iloc[:, 1:]
            notes.append("Each node's alpha is in .alphas and .coef_table().")
        if model.intercept == "node":
            tables["Intercepts over nodes"] = self.intercepts.describe().T.iloc[:, 1:]
            notes.append("Each node's intercept is in .intercepts and .coef_table().")
        return Summary(model.title, facts, tables, notes + texts(self._caveats))

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the lag and exogenous coefficients with 95% intervals on `ax`; return the axes."""
        from statera.network.gaussian import plots

        shown = self.params.index.str.match("alpha|beta|lambda|overall|average")
        return plots.coefficients(self.params[shown], self.conf_int()[shown], ax)

    def plot_active_nodes(self, ax: Axes | None = None) -> Axes:
        """Draw `active_nodes` on `ax` as a heat map, and return the axes."""
        from statera.network.gaussian import plots

        return plots.active_nodes(self.active_nodes(), ax)

    def compare_r(self) -> Comparison:
        """Refit with R's `lm`, and with the package GNAR where the model is its own; compare."""
        from statera.network.gaussian.r.check import compare_fit

        return self._with_script(compare_fit(self, self._data, self._estimation_error))

    def _counterpart(self, portable: bool) -> Counterpart:
        return gnar_counterpart(self._data, self.params, self.cov_type, portable)
