"""A fitted Poisson network autoregression."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from statera._core.arguments import check_probability
from statera._core.caveats import Caveat, texts
from statera._core.checked_inference import CheckedInference
from statera._core.errors import InputError, listing, warn
from statera._core.seeds import Seed, make_rng
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray
from statera._inputs.times import forecast_index
from statera._inputs.types import Matrix, Vector
from statera._r.counterpart import Counterpart
from statera._r.exportable import Exportable
from statera.network.exog import Exog
from statera.network.forecasting.export import Probabilities
from statera.network.forecasting.forecast import Forecast
from statera.network.forecasting.rolling import RollingForecast, roll
from statera.network.graph.network import Network
from statera.network.poisson import diagnostics
from statera.network.poisson.fit.covariance import Sandwich, lag_effects
from statera.network.poisson.fit.design import CountDesign
from statera.network.poisson.fit.fitting import Fitted, is_plain
from statera.network.poisson.fit.parameters import Layout, layout_of
from statera.network.poisson.fit.region import Region
from statera.network.poisson.fit.solver import Solution
from statera.network.poisson.fit.terms import seasonal_profile
from statera.network.poisson.forecasting import prediction
from statera.network.poisson.forecasting.copula import Copula
from statera.network.poisson.forecasting.forecaster import CountForecaster
from statera.network.poisson.forecasting.prediction import News, Paths
from statera.network.poisson.forecasting.variance import CountVariance, forecast_variance
from statera.network.poisson.inputs import CountData
from statera.network.poisson.linearity import tests as linearity
from statera.network.poisson.linearity.results import LinearityTest
from statera.network.poisson.nonlinear import Nonlinearity
from statera.network.poisson.r.exchange import pnar_counterpart
from statera.network.poisson.simulate import simulate_fit
from statera.network.series import ForecastInterval
from statera.network.terms.extras import LEARNED_NETWORK

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison


@stored("pnar.result", was="network.poisson.results.PNARResult")
class PNARResult(CheckedInference, Exportable):
    """What `pnar` returns.

    Attributes
    ----------
    params : Series
        beta0, the network lags beta11, beta12, ..., the own lags beta21, ..., and delta1, ... of
        the covariates. Then, as the model has them: lambda1, ... of `exog`; profile, overall1,
        ..., average16, ...; the low regime and gamma of a non-linear model; decay; the harmonics
        of each part; overdispersion.
    llf : float
        The log-likelihood without log(y!), given the node effects. For the Poisson family it is
        the sum of y log(mean) - mean.
    node_effects : Series or None
        The logarithm of each node's factor on the baseline.
    node_sd, node_df : float
        The estimated standard deviation of the node effects, and their degrees of freedom.
    nobs, n_dropped : int
        Counts fitted, and those left out because they or a lag are missing.
    active_constraints : tuple of str
        "stationarity" if the estimate is on that bound, and each parameter that is held at a
        bound, or that the data cannot determine.
    converged : bool
        Whether the estimate meets the optimality conditions of the constrained maximum.
    optimality : float
        The largest relative miss of those conditions.
    p, link, constrained, family, stages, covariate_names, iterations, seconds
        The model as asked for, the Newton steps taken, and the time of the fit.
    """

    _data_attributes = ("_data",)
    # Kept for the summary when the data goes.
    _dispersion: float | None = None
    _misfits: list[Caveat] | None = None

    def __init__(
        self,
        data: CountData,
        design: CountDesign,
        region: Region,
        found: Solution,
        errors: Sandwich,
    ) -> None:
        spec = design.spec
        params, effects, _ = found.point
        names = design.layout.names
        self._data = data
        self._spec = spec
        self._exog_names = data.exog_names
        self._network = data.network
        self._n_times = len(data.counts)
        self._skip = self._n_times - len(design.response)
        self.p = spec.p
        self.link = spec.link
        self.constrained = spec.constrained
        self.family = spec.family
        self.stages = spec.stages
        self.covariate_names = data.covariate_names
        self.params = pd.Series(params, names)
        self.node_effects = None
        self.node_sd = found.point.node_sd
        self.node_df = found.edf
        if spec.node_effects:
            self.node_effects = pd.Series(0.0 if effects is None else effects, data.network.nodes)
        self._typical_waves = np.empty(0)
        if spec.seasonal:
            self._typical_waves = design.response.sum(axis=1) @ design.waves / design.total
        self._score = found.at.scores.sum(axis=0)
        self.llf = found.at.llf
        self.nobs = design.nobs
        self.n_dropped = design.response.size - design.nobs
        self.iterations = found.iterations
        self.optimality = found.optimality
        self.converged = not found.failure
        self._failure = found.failure
        on_bound = (region.at_zero(params) | found.held) & ~design.layout.absent
        held = [names[j] for j in np.flatnonzero(on_bound)]
        self.active_constraints = tuple(["stationarity"] * region.on_budget(params) + held)
        self._covariance, self._effective_size, self._error_caveat, _ = errors
        self.seconds = 0.0

    def _fitted(self) -> Fitted:
        effects = None if self.node_effects is None else self.node_effects.to_numpy()
        return Fitted(self._data, self._spec, self._skip, self.params.to_numpy(), effects)

    def _layout(self) -> Layout:
        return layout_of(self._spec, len(self.covariate_names), len(self._exog_names))

    @property
    def _n_estimated(self) -> float:
        return len(self.params) - int(self._layout().absent.sum()) + self.node_df

    def _frame(self, values: FloatArray) -> pd.DataFrame:
        return pd.DataFrame(values, self._data.times[self._skip :], self.network.nodes)

    @cached_property
    def _caveats(self) -> list[Caveat]:
        return diagnostics.caveats(self._fitted()) if self._misfits is None else self._misfits

    def _inference_warnings(self) -> list[str]:
        return texts(self._caveats, diagnostics.CONFOUNDED, LEARNED_NETWORK.kind)

    def remove_data(self) -> Self:
        """Drop the counts, their times and the covariates, in place; the network stays."""
        self._dispersion = self.dispersion
        self._misfits = self._caveats
        return super().remove_data()

    def cov_params(self) -> pd.DataFrame:
        """The sandwich covariance, which allows any dependence between nodes at one time."""
        self._check_inference()
        return pd.DataFrame(self._covariance.copy(), self.params.index, self.params.index)

    @property
    def network(self) -> Network:
        """The network, with its nodes in the order of the columns of the counts."""
        return self._network

    @property
    def score(self) -> pd.Series:
        """The gradient of `llf` at the estimate; zero unless a constraint is active, or
        the lags are adjusted for node effects."""
        return pd.Series(self._score.copy(), self.params.index)

    @property
    def aic(self) -> float:
        """-2 llf + 2 m, for m parameters and degrees of freedom of node effects."""
        return -2 * self.llf + 2 * self._n_estimated

    @property
    def bic(self) -> float:
        """-2 llf + m log(T), for T times."""
        return -2 * self.llf + self._n_estimated * float(np.log(self._n_times))

    @property
    def qic(self) -> float:
        """-2 llf + 2 (trace(H^-1 B) + node_df): the AIC for dependent or overdispersed counts."""
        return -2 * self.llf + 2 * (self._effective_size + self.node_df)

    @property
    def persistence(self) -> float:
        """The sum of the absolute coefficients of past counts; below 1, the process is stationary.

        It includes those of the overall mean and the moving averages.
        """
        return float(self.params.iloc[self._layout().past].abs().sum())

    @property
    def seasonal_profile(self) -> pd.DataFrame | None:
        """Each node's `profile` over the longest cycle after the last row, on the lags' scale."""
        data = self._data
        if data.profile is None:
            return None
        length = int(np.ceil(max(data.profile.periods)))
        values = seasonal_profile(data, self._spec, self._n_times + length)[self._n_times :]
        return pd.DataFrame(values, forecast_index(data.times, length), self.network.nodes)

    @property
    def lag_effects(self) -> pd.DataFrame:
        """The network and own effects, summed over lags, in the season in which counts occur.

        With a season, `params` holds their geometric means over the whole cycle, which seasons
        without counts leave uncertain. Here the harmonics are at their count-weighted means.
        """
        self._check_inference()
        params = self.params.to_numpy()
        return lag_effects(self._layout(), params, self._covariance, self._typical_waves)

    @property
    def stage_weights(self) -> pd.Series:
        """The share of each stage of neighbours in the network mean X."""
        shares = self._layout().shares(self.params.to_numpy())[0]
        return pd.Series(shares, pd.RangeIndex(1, len(shares) + 1, name="stage"))

    @property
    def nonlinear(self) -> Nonlinearity | None:
        """The fitted non-linear model, as `simulate_pnar` takes it."""
        return self._layout().nonlinearity(self.params.to_numpy())

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The intensity of each count after the first p times; NaN where it was left out."""
        return self._frame(self._fitted().means())

    @property
    def resid(self) -> pd.DataFrame:
        """Counts minus intensities."""
        return self._data.counts[self._skip :] - self.fittedvalues

    @property
    def resid_pearson(self) -> pd.DataFrame:
        """Residuals over their standard deviation in the model."""
        fit = self._fitted()
        return self._frame(diagnostics.pearson(fit.response, fit.means(), fit.overdispersion))

    @property
    def dispersion(self) -> float:
        """Pearson's statistic over its degrees of freedom; about 1 if the family is right."""
        if self._dispersion is not None:
            return self._dispersion
        df = self.nobs - self._n_estimated
        return float(np.nansum(self.resid_pearson**2)) / df

    def pit(self, bins: int = 10) -> pd.Series:
        """Histogram density of the probability integral transform; 1 throughout for a true model.

        Parameters
        ----------
        bins : int
            At most 100. The transform is the non-randomised one, under `forecast_variance`.
        """
        fit = self._fitted()
        return diagnostics.pit(fit.response, fit.means(), self.forecast_variance, bins)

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
        """The predictive distribution, with quantiles, sample paths, totals and scores.

        Parameters
        ----------
        steps : int
            Times ahead, at most 100,000. The first is exact; later ones are simulated.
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
        distributions, draws = prediction.distributions(origin, paths)
        diagnostics.warn_of_overdispersion(fit)
        return Forecast(distributions, draws, past)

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
        fit = self._fitted()
        tail = check_probability(alpha, "alpha") / 2
        paths = Paths(copula, n_sim, seed, n_jobs, progress).checked(fit.data.network.nodes)
        news = News(history, exog, exposure)
        origin, past = prediction.prepare(fit, steps, news, self.forecast_variance)
        if steps > 1 and n_sim * tail < 1:
            warn(f"n_sim = {n_sim} is too few for alpha = {alpha}; intervals are too short.")
        bounds = prediction.quantiles(origin, paths, np.array([tail, 1 - tail])).astype(np.int64)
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
        quantiles: Probabilities | None = None,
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
            Times ahead from each origin. Exogenous series take their actual values, with a warning
            if `steps` is above 1.
        window : int, optional
            Fit only the latest so many rows; by default all.
        refit_every : int or None
            Origins that share one fit. None fits once, at `start`.
        alpha : float
            The intervals have coverage 1 - alpha.
        quantiles : list of floats, optional
            Keep these quantiles of every forecast, for `RollingForecast.to_frame`.
        copula, n_sim, seed, n_jobs, progress
            As in `forecast_distribution`.
        """
        fit = self._fitted()
        n_sim = Paths(copula, n_sim, seed, 1, False).checked(fit.data.network.nodes).n_sim
        entropy = int(make_rng(seed).integers(2**63))
        forecaster = CountForecaster(fit.data, fit.spec, copula, n_sim, entropy)
        options = window, refit_every, alpha, quantiles, n_jobs, progress
        result = roll(forecaster, start, steps, *options)
        diagnostics.warn_of_overdispersion(fit)
        return result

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
        distribution = self.forecast_distribution(
            steps, history=history, exog=exog, exposure=exposure, seed=seed
        )
        return distribution.plot(ax, node=node, alpha=alpha)

    def _null(self) -> Fitted:
        fit = self._fitted()
        if fit.spec.logarithmic:
            raise InputError('Linearity tests start from the linear model; use link="identity".')
        if not is_plain(fit.data, fit.spec):
            raise InputError(
                "Linearity tests start from the linear Poisson model with at most covariates. Test "
                "that model, or fit this one with nonlinear= and compare the QIC."
            )
        if not self.converged:
            raise InputError("The fit did not converge, so its linearity cannot be tested.")
        return fit

    def test_intercept_drift(
        self, delay: int = 1, *, one_sided: bool = False, second_derivative: bool = True
    ) -> LinearityTest:
        """Test linearity against an intercept of beta0 / (1 + X[t - delay]) ** gamma.

        Parameters
        ----------
        delay : int
            The lag of the network mean X that drives the alternative, from 1 to p.
        one_sided : bool
            Test against gamma > 0 only. By default the p-value is the chi-square tail, as in R.
        second_derivative : bool
            Keep the intensity's second derivative in the information, as R does. That term has
            mean zero under linearity, and on short series its noise makes the test conservative.
        """
        return linearity.intercept_drift(self._null(), delay, one_sided, second_derivative)

    def test_smooth_transition(
        self,
        delay: int = 1,
        *,
        gamma_range: tuple[float, float] | None = None,
        n_grid: int = 100,
        n_boot: int = 499,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> LinearityTest:
        """Test linearity against network effects that fade as exp(-gamma X[t - delay] ** 2).

        Parameters
        ----------
        delay : int
            The lag of the network mean X that drives the alternative, from 1 to p.
        gamma_range : (float, float), optional
            By default, where that factor is 0.9 and 0.1 at the overall mean of X.
        n_grid : int
            Evenly spaced values of gamma, at most 10,000.
        n_boot : int
            Bootstrap replicates, at most 1,000,000. With 0 the p-value is Davies' bound.
        seed, n_jobs, progress
            The result depends on `seed` only.
        """
        bootstrap = linearity.Bootstrap(n_boot, seed, n_jobs, progress)
        return linearity.smooth_transition(self._null(), delay, gamma_range, n_grid, bootstrap)

    def test_threshold(
        self,
        delay: int = 1,
        *,
        gamma_range: tuple[float, float] | None = None,
        n_boot: int = 499,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> LinearityTest:
        """Test linearity against other coefficients where X[t - delay] <= gamma.

        Parameters
        ----------
        delay : int
            The lag of the network mean X that drives the alternative, from 1 to p.
        gamma_range : (float, float), optional
            Every threshold in it is tried. By default it runs between the averages of the nodes'
            20% and 80% quantiles of X, from at least 0.01.
        n_boot : int
            Bootstrap replicates, at most 1,000,000. With 0 there is no p-value.
        seed, n_jobs, progress
            The result depends on `seed` only.
        """
        bootstrap = linearity.Bootstrap(n_boot, seed, n_jobs, progress)
        return linearity.threshold(self._null(), delay, gamma_range, bootstrap)

    def simulate(
        self,
        n_times: int | None = None,
        *,
        copula: Copula | None = None,
        burn_in: int = 100,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """A new series from the fit, which starts in the season of the data's first row.

        Parameters
        ----------
        n_times : int, optional
            By default as many as in the data, which is also the limit if `exog` or the exposure
            varies in time.
        copula, burn_in, seed
            As in `simulate_pnar`.
        """
        n_times = self._n_times if n_times is None else n_times
        return simulate_fit(self._fitted(), n_times, copula, burn_in, seed)

    def summary(self) -> Summary:
        """The model, its criteria and its coefficients, with any caveats."""
        facts = {
            "Nodes": self.network.n_nodes,
            "Times": self._n_times,
            "Counts fitted": self.nobs,
            "Dropped as missing": self.n_dropped,
            "Quasi-log-likelihood": self.llf,
            "AIC": self.aic,
            "BIC": self.bic,
            "QIC": self.qic,
            "Persistence": self.persistence,
            "Pearson dispersion": self.dispersion,
            "Converged": self.converged,
        }
        if self.node_effects is not None:
            facts |= {"Node effects, sd": self.node_sd, "Node effects, df": self.node_df}
        layout = self._layout()
        table = self.coef_table()
        terms = np.array(layout.terms, dtype=object)
        terms[layout.covariates + layout.exog] = [
            *self.covariate_names,
            *(f"exog {name}" for name in self._exog_names),
        ]
        table.insert(0, "Term", terms)
        table = table[~layout.absent]
        notes = [self._error_caveat] if self._error_caveat else []
        if self._failure:
            notes.append(f"Not converged: {self._failure}.")
        if self.active_constraints:
            notes.append(
                f"The estimate is on a bound ({listing(self.active_constraints, 12)}). Standard "
                "errors, p-values and intervals ignore this, and are only a guide."
            )
        notes += texts(self._caveats)
        tables = {"Coefficients (sandwich standard errors)": table}
        if {"network", "own"} & set(self._spec.seasonal):
            tables["Lag effects in the season of the counts"] = self.lag_effects
        return Summary(self._spec.title, facts, tables, notes)

    def plot(self, ax: Axes | None = None, *, node: Hashable = None) -> Axes:
        """Draw counts and fitted intensities over time, and return the axes.

        Parameters
        ----------
        ax : Axes, optional
            By default those of a new figure.
        node : label, optional
            The node to show; by default the sum over all.
        """
        from statera.network.poisson import plots

        return plots.fitted(self._fitted(), node, ax)

    def plot_residuals(self, ax: Axes | None = None, *, max_lag: int | None = None) -> Axes:
        """Draw the correlation of Pearson residuals with their own past and their neighbours'.

        Bars beyond their 95% band are dynamics that the model misses. The neighbours' bar at lag 0
        is dependence within a time, which the model allows.

        Parameters
        ----------
        ax : Axes, optional
            By default those of a new figure.
        max_lag : int, optional
            By default 12.
        """
        from statera.network.poisson import plots

        return plots.residuals(self.resid_pearson.to_numpy(), self.network.weights(), max_lag, ax)

    def plot_pit(self, ax: Axes | None = None, *, bins: int = 10) -> Axes:
        """Draw the histogram of `pit`. A U shape means that counts vary more than the model says.

        Parameters
        ----------
        ax : Axes, optional
            By default those of a new figure.
        bins : int
            At most 100.
        """
        from statera.network.poisson import plots

        return plots.pit(self.pit(bins), ax)

    def compare_r(self) -> Comparison:
        """Refit with R's PNAR or hhh4 where the model is theirs; R also redoes every number."""
        from statera.network.poisson.r.check import compare_fit

        return self._with_script(compare_fit(self, self._fitted()))

    def _counterpart(self, portable: bool) -> Counterpart:
        criteria = {"loglik": self.llf, "AIC": self.aic, "BIC": self.bic, "QIC": self.qic}
        return pnar_counterpart(self._fitted(), self.coef_table(), self.score, criteria)


def fitted_of(result: PNARResult) -> Fitted:
    """A fit's model, data and estimates, for the library's other users of them."""
    return result._fitted()  # noqa: SLF001
