"""The result of a GNAR fit."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from statera._core.arguments import check_flag, check_float, check_int, check_probability
from statera._core.blas import one_blas_thread
from statera._core.errors import InputError, warn
from statera._core.memory import require_memory
from statera._core.results import RegressionResult
from statera._core.seeds import Seed, make_rng
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray
from statera._inputs.times import forecast_index
from statera.network.gaussian import covariance, criteria, relevance
from statera.network.gaussian.dynamics import Dynamics, Stationarity, unresolved
from statera.network.gaussian.inputs import MOST_STEPS, future_exog
from statera.network.gaussian.least_squares import Solution
from statera.network.gaussian.model import Model
from statera.network.gaussian.rolling import RollingForecast, roll
from statera.network.gaussian.simulate import BURN_IN, check_scale, fresh_path
from statera.network.series import ForecastInterval

if TYPE_CHECKING:
    from statera._r.comparison import Comparison

_CARRIED_ROWS = 100  # errors of predicted values older than this are taken to have died out


@stored("gnar.result", was="network.gaussian.result.GNARResult")
class GNARResult(RegressionResult):
    """A fitted GNAR model.

    Attributes
    ----------
    params : Series
        Under R's names: `alpha1`, `beta1.2` (lag 1, stage 2), `lambda1.0` (first exogenous
        series, lag 0), `alpha1node3` (the third column of `y`), `alpha1 'north'` (a group).
    sigma : float
        Pooled standard deviation of the noise.
    nobs, df_resid : int
        Rows of the stacked regression that were used, and those less the coefficients.
    network : Network
        With its nodes in the order of the columns of `y`.
    stages, cov_type
        As given to `gnar`.
    """

    converged = True
    seconds = 0.0

    def __init__(self, model: Model, solution: Solution, cov_type: str, singular: str) -> None:
        self._model, self._solution, self._singular = model, solution, singular
        self.network, self.stages, self.cov_type = model.network, model.stages, cov_type
        self.nobs, self.df_resid = int(solution.counts.sum()), solution.df_resid
        self.sigma = float(np.sqrt(solution.rss / self.df_resid))
        self._clusters = None
        if cov_type == "robust":
            self._clusters = covariance.count_clusters(model, solution)
            if self._clusters < 2:
                raise InputError("y is too short: robust errors need at least two fitted times.")
        names, self._positions = model.layout()
        estimates = np.empty(len(names))
        estimates[self._positions] = np.where(solution.aliased, np.nan, solution.coefficients)
        self.params = pd.Series(estimates, names)
        variances = covariance.variances(model, solution, self._positions, self._clusters)
        self._bse = np.where(np.isnan(estimates), np.nan, np.sqrt(variances))

    @property
    def _wald_df(self) -> float:
        return self.df_resid if self._clusters is None else self._clusters - 1

    @property
    def bse(self) -> pd.Series:
        """Standard errors of the coefficients."""
        return pd.Series(self._bse, self.params.index, copy=True)

    def cov_params(self) -> pd.DataFrame:
        """Covariance matrix of the coefficients; with per-node alpha it is larger than N x N."""
        full = covariance.matrix(self._model, self._solution, self._positions, self._clusters)
        dropped = np.isnan(self._bse)
        full[dropped] = full[:, dropped] = np.nan
        return pd.DataFrame(full, self.params.index, self.params.index)

    @property
    def alphas(self) -> pd.DataFrame:
        """The coefficient of each node (rows) on its own lags (columns)."""
        lags = pd.RangeIndex(1, len(self.stages) + 1, name="lag")
        own = self.params.to_numpy()[self._positions[:, : len(lags)]]
        return pd.DataFrame(own, self.network.nodes, lags)

    def _coefficients(self, significance: float | None = None) -> FloatArray:
        """Node by term; zero where a term was dropped or is not significant."""
        values = self.params.fillna(0.0)
        if significance is not None:
            values = values.where(self.pvalues < check_probability(significance, "significance"), 0)
        return values.to_numpy()[self._positions]

    def _frame(self, values: FloatArray, times: pd.Index) -> pd.DataFrame:
        return pd.DataFrame(values, times, self.network.nodes, copy=False)

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """One-step predictions, time by node, from the first fitted time; NaN in dropped rows."""
        model = self._model
        return self._frame(model.fitted(self._coefficients()).T, model.times[model.start :])

    @property
    def resid(self) -> pd.DataFrame:
        """The series less `fittedvalues`."""
        model = self._model
        return self._frame(model.residuals(self._coefficients()).T, model.times[model.start :])

    def design_matrix(self) -> pd.DataFrame:
        """The stacked regressors, with rows (node, time). Dropped rows are included."""
        return self._model.design()

    @cached_property
    def _log_det(self) -> float:
        n, n_times = self._model.series.shape
        if n > n_times - self._model.start:
            return np.nan
        with one_blas_thread():
            return criteria.log_determinant(self._model.residuals(self._coefficients()), n_times)

    def _why_singular(self) -> str:
        n, n_times = self._model.series.shape
        return criteria.why_singular(n, n_times - self._model.start)

    def information_criterion(self, penalty: float = 2.0) -> float:
        """log det(E'E / T) + penalty * coefficients / T; NaN, with a warning, if it is singular."""
        share = check_float(penalty, "penalty") * len(self.params) / len(self._model.times)
        if np.isnan(self._log_det):
            warn(self._why_singular())
        return self._log_det + share

    @property
    def llf(self) -> float:  # type: ignore[override]
        """The GNAR package's log-likelihood, which lets the noise have any covariance."""
        n, n_times = self._model.series.shape
        return -n_times / 2 * (n * np.log(2 * np.pi) + self.information_criterion(0) + n)

    @property
    def aic(self) -> float:
        """The GNAR package's AIC, which is on the scale of the log determinant."""
        return self.information_criterion(2)

    @property
    def bic(self) -> float:
        """The GNAR package's BIC, which is on the scale of the log determinant."""
        return self.information_criterion(np.log(len(self._model.times)))

    def stationarity(self) -> Stationarity:
        """Whether the fitted process is stationary, with its spectral radius."""
        return Dynamics.of(self._model, self._coefficients()).stationarity()

    def _future(self, steps: int) -> pd.Index:
        steps = check_int(steps, "steps", minimum=1, limit=MOST_STEPS)
        require_memory(48.0 * steps * self.network.n_nodes, f"{steps:,} steps", "Use fewer.")
        return forecast_index(self._model.times, steps)

    def forecast(
        self, steps: int = 1, *, exog: Any = None, significance: float | None = None
    ) -> pd.DataFrame:
        """Forecast every node. Values missing from the last rows are predicted first.

        Parameters
        ----------
        steps : int
            How many times ahead.
        exog : optional
            For a model with exogenous series, their values at those times, in the same form.
        significance : float, optional
            Treat coefficients whose p-value is at least this as zero. R's default is 0.05.

        Returns
        -------
        DataFrame
            Steps by nodes.
        """
        model, times = self._model, self._future(steps)
        dynamics = Dynamics.of(model, self._coefficients(significance))
        forcing = dynamics.future_forcing(model, future_exog(model, exog, times), len(times))
        return self._frame(dynamics.run(dynamics.recent(model), forcing), times)

    def forecast_interval(
        self,
        steps: int = 1,
        alpha: float = 0.05,
        *,
        exog: Any = None,
        significance: float | None = None,
    ) -> ForecastInterval:
        """Prediction intervals with coverage 1 - alpha around `forecast`, node by node.

        They use the residuals' own variances and correlations between nodes, and allow for values
        missing from the last rows. They treat the coefficients and `exog` as known.

        Returns
        -------
        ForecastInterval
            Frames `lower` and `upper`, steps by nodes.
        """
        tail = check_probability(alpha, "alpha") / 2
        centre = self.forecast(steps, exog=exog, significance=significance)
        model, coefficients = self._model, self._coefficients(significance)
        shocks = np.nan_to_num(model.residuals(coefficients), copy=False)
        df = self._solution.counts * (self.df_resid / self.nobs)
        unseen = df < 1  # too few residuals of its own: such a node takes the pooled variance
        span = shocks.shape[1]
        shocks[unseen] = make_rng(0).choice([-self.sigma, self.sigma], (unseen.sum(), span))
        shocks /= np.sqrt(np.where(unseen, span, df))[:, None]
        missing = unresolved(model)[-_CARRIED_ROWS - len(self.stages) :]
        variance = Dynamics.of(model, coefficients).error_variance(shocks, missing, steps)
        half = -special.stdtrit(np.where(unseen, self.df_resid, df), tail) * np.sqrt(variance)
        return ForecastInterval(centre - half, centre + half)

    def simulate(
        self,
        steps: int,
        *,
        future: bool = True,
        sigma: Any = None,
        exog: Any = None,
        significance: float | None = None,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Draw a path from the fitted model, with independent normal noise.

        It continues the series if `future`, and otherwise starts afresh. `sigma` is a number or
        one per node, by default the pooled one. `exog` and `significance` are as in `forecast`.
        """
        model, times, rng = self._model, self._future(steps), make_rng(seed)
        scale = check_scale(self.sigma if sigma is None else sigma, self.network)
        dynamics = Dynamics.of(model, self._coefficients(significance))
        if not check_flag(future, "future"):
            times = pd.RangeIndex(steps)
            extra = future_exog(model, exog, times)
            return self._frame(fresh_path(dynamics, extra, steps, scale, BURN_IN, rng), times)
        forcing = dynamics.future_forcing(model, future_exog(model, exog, times), steps)
        forcing += scale * rng.standard_normal(forcing.shape)
        return self._frame(dynamics.run(dynamics.recent(model), forcing), times)

    def rolling_forecast(
        self,
        start: int,
        steps: int = 1,
        *,
        window: int | None = None,
        refit_every: int = 1,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> RollingForecast:
        """Evaluate this model out of sample, from a rolling origin.

        Parameters
        ----------
        start : int
            Rows seen at the first origin. Every later row but the last is an origin too.
        steps : int
            Forecast 1 to `steps` times ahead. Exogenous series take their actual values.
        window : int, optional
            Fit on this many latest rows; by default on all the rows seen.
        refit_every : int
            Origins between refits.
        n_jobs, progress
            Workers, and whether to show a progress bar.
        """
        options = start, steps, window, refit_every
        return roll(self._model, self._singular, *options, n_jobs=n_jobs, progress=progress)

    def active_nodes(self) -> pd.DataFrame:
        """N x N: the share of node j (column) in the neighbour effects on node i (row)."""
        return relevance.active_nodes(self._model, self._coefficients())

    def summary(self) -> Summary:
        """Orders, sizes, criteria and coefficients."""
        model = self._model
        n, n_times = model.series.shape
        facts: dict[str, object] = {
            "Nodes": n,
            "Times": n_times,
            "Rows used": self.nobs,
            "Rows dropped as missing": n * (n_times - model.start) - self.nobs,
            "Alpha": "global" if model.global_alpha else "per node",
            "Standard errors": "classical" if self._clusters is None else "clustered by time",
            "Residual std. deviation": self.sigma,
        }
        notes = [
            f"lambda{h}: exog {name!r}." for h, name in enumerate(model.exog_names, 1) if name != h
        ]
        if np.isnan(self._log_det):
            notes.append(self._why_singular())
        else:
            facts |= {"Log-likelihood": self.llf, "AIC": self.aic, "BIC": self.bic}
        if self.params.hasnans:
            notes.append(f"{self.params.isna().sum()} zero or collinear term(s) were dropped.")
        table = self.coef_table()
        tables = {"Coefficients": table}
        if not model.global_alpha:
            shared = table.iloc[self._positions[0, model.n_local :]]
            tables = {
                "Coefficients": shared,
                "Alpha over nodes": self.alphas.describe().T.iloc[:, 1:],
            }
            notes.append("Each node's alpha is in .alphas and .coef_table().")
        title = f"GNAR{'X' if model.exog else ''}({len(self.stages)}, {list(self.stages)})"
        return Summary(title, facts, tables, notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw the coefficients with 95% intervals, and return the axes."""
        from statera.network.gaussian import plots

        return plots.coefficients(self, ax)

    def plot_forecast(
        self, node: Any, steps: int = 10, *, alpha: float = 0.05, exog: Any = None, ax: Any = None
    ) -> Any:
        """Draw one node's latest values, forecast and prediction interval."""
        from statera.network.gaussian import plots

        return plots.forecast(self, node, steps, alpha, exog, ax)

    def plot_active_nodes(self, ax: Any = None) -> Any:
        """Draw `active_nodes` as a heat map."""
        from statera.network.gaussian import plots

        return plots.active_nodes(self.active_nodes(), ax)

    def compare_r(self) -> "Comparison":
        """Refit with the R package GNAR; compare coefficients, criteria, residuals, forecasts."""
        from statera.network.gaussian.r_check import compare_fit

        return compare_fit(self)
