"""A fitted Poisson network autoregression."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statera._core.errors import listing
from statera._core.results import RegressionResult
from statera._core.seeds import Seed
from statera._core.storage import stored
from statera._core.summary import Summary
from statera.network.graph import Network
from statera.network.poisson import diagnostics, forecast, linearity
from statera.network.poisson.copula import Copula
from statera.network.poisson.design import Design
from statera.network.poisson.inputs import CountData
from statera.network.poisson.linearity_result import LinearityTest
from statera.network.poisson.region import Region
from statera.network.poisson.simulate import simulate_pnar
from statera.network.poisson.solver import Solution, flat_directions, unit_diagonal
from statera.network.series import ForecastInterval

if TYPE_CHECKING:
    from statera._r.comparison import Comparison


@stored("pnar.result", was="network.poisson.results.PNARResult")
class PNARResult(RegressionResult):
    """What `pnar` returns.

    Attributes
    ----------
    params : Series
        beta0, the network lags beta11, beta12, ..., the own lags beta21, ..., then delta1, ...
    llf : float
        The quasi-log-likelihood, the sum of y log(mean) - mean. It leaves out log(y!).
    nobs, n_dropped : int
        Counts fitted, and those left out because they or a lag are missing.
    active_constraints : tuple of str
        "stationarity" if the estimate is on that bound, and each coefficient held at zero.
    converged : bool
        Whether the estimate meets the optimality conditions of the constrained maximum.
    optimality : float
        The largest relative miss of those conditions.
    p, link, constrained, covariate_names, iterations, seconds
        The model as asked for, the Newton steps taken, and the time of the fit.
    """

    def __init__(self, data: CountData, design: Design, region: Region, found: Solution) -> None:
        self._data, self._skip = data, len(data.counts) - len(design.response)
        self.p, self.link = design.p, "log" if design.logarithmic else "identity"
        self.constrained = bool(region.budgeted.any())
        self.covariate_names = data.covariate_names
        names = pd.Index(design.names)
        self.params = pd.Series(found.params, names)
        self._score = found.at.scores.sum(axis=0)
        self.llf, self.nobs = found.at.llf, design.nobs
        self.n_dropped = design.response.size - design.nobs
        self.iterations, self.optimality = found.iterations, found.optimality
        self.converged, self._failure = not found.failure, found.failure
        held = [design.names[j] for j in np.flatnonzero(region.at_zero(found.params))]
        self.active_constraints = tuple(["stationarity"] * region.on_budget(found.params) + held)
        self.seconds = 0.0

        m, self._error_caveat = len(names), ""
        if flat_directions(found.at.information).size:
            self._covariance, self._effective_size = np.full((m, m), np.nan), np.nan
            self._error_caveat = (
                "The positive counts are too few to inform every coefficient, so there are no "
                "standard errors."
            )
            return
        scaled, scale = unit_diagonal(found.at.information)
        influence = np.linalg.solve(scaled, (found.at.scores * scale).T).T * scale
        self._covariance = influence.T @ influence
        self._effective_size = float((influence * found.at.scores).sum())
        if design.n_times <= m:
            self._error_caveat = (
                f"The standard errors rest on {design.n_times} times, too few for {m} "
                "coefficients; do not rely on them."
            )

    def _design(self) -> Design:
        return Design(self._data, self.p, self.link, self._skip)

    def _frame(self, values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(values, self._data.times[self._skip :], self.network.nodes)

    def cov_params(self) -> pd.DataFrame:
        """The sandwich covariance, which allows any dependence between nodes at one time."""
        return pd.DataFrame(self._covariance.copy(), self.params.index, self.params.index)

    @property
    def network(self) -> Network:
        """The network, with its nodes in the order of the columns of the counts."""
        return self._data.network

    @property
    def score(self) -> pd.Series:
        """The gradient of `llf` at the estimate; zero unless a constraint is active."""
        return pd.Series(self._score.copy(), self.params.index)

    @property
    def aic(self) -> float:
        """-2 llf + 2 m, for m coefficients."""
        return -2 * self.llf + 2 * len(self.params)

    @property
    def bic(self) -> float:
        """-2 llf + m log(T), for T times."""
        return -2 * self.llf + len(self.params) * float(np.log(len(self._data.counts)))

    @property
    def qic(self) -> float:
        """-2 llf + 2 trace(H^-1 B): the AIC for dependent or overdispersed counts."""
        return -2 * self.llf + 2 * self._effective_size

    @property
    def persistence(self) -> float:
        """The sum of the absolute lag coefficients; below 1, the process is stationary."""
        return float(self.params.iloc[1 : 2 * self.p + 1].abs().sum())

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The intensity of each count after the first p times; NaN where it was left out."""
        return self._frame(self._design().means(self.params.to_numpy()))

    @property
    def resid(self) -> pd.DataFrame:
        """Counts minus intensities."""
        return self._data.counts[self._skip :] - self.fittedvalues

    @property
    def resid_pearson(self) -> pd.DataFrame:
        """Residuals over the square root of the intensity."""
        means = self.fittedvalues.to_numpy()
        return self._frame(diagnostics.pearson(self._data.counts[self._skip :], means))

    @property
    def dispersion(self) -> float:
        """Pearson's statistic over its degrees of freedom; about 1 for Poisson counts."""
        return float(np.nansum(self.resid_pearson**2)) / (self.nobs - len(self.params))

    def pit(self, bins: int = 10) -> pd.Series:
        """Histogram density of the probability integral transform; 1 throughout for a true model.

        It is the non-randomised form for counts, with at most 100 bins, indexed by their midpoints.
        """
        return diagnostics.pit(self._data.counts[self._skip :], self.fittedvalues.to_numpy(), bins)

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
        return linearity.intercept_drift(self, delay, one_sided, second_derivative)

    def test_smooth_transition(
        self,
        delay: int = 1,
        *,
        gamma_range: tuple[float, float] | None = None,
        n_grid: int = 100,
        n_boot: int = 499,
        seed: Seed = None,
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
        return linearity.smooth_transition(self, delay, gamma_range, n_grid, bootstrap)

    def test_threshold(
        self,
        delay: int = 1,
        *,
        gamma_range: tuple[float, float] | None = None,
        n_boot: int = 499,
        seed: Seed = None,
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
        return linearity.threshold(self, delay, gamma_range, bootstrap)

    def forecast(
        self,
        steps: int = 1,
        *,
        copula: Copula | None = None,
        n_sim: int = 2000,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The expected counts at the next `steps` times (at most 100,000), a steps x N frame.

        They are exact for the identity link, and one step ahead for the log link. Beyond that the
        log link has no closed form: intensities are averaged over simulated paths, with the
        options of `forecast_interval`. The seed is fixed by default, so that calls agree.
        """
        return forecast.mean(self, steps, forecast.Paths(copula, n_sim, seed, n_jobs, progress))

    def forecast_interval(
        self,
        steps: int = 1,
        alpha: float = 0.05,
        *,
        copula: Copula | None = None,
        n_sim: int = 2000,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> ForecastInterval:
        """Prediction intervals for each node's counts, taking the estimate as true.

        Parameters
        ----------
        steps : int
            Times ahead. The first has exact Poisson quantiles; later ones are simulated.
        alpha : float
            Coverage is at least 1 - alpha if the counts are Poisson given their past.
        copula : Copula, optional
            Dependence between nodes at one time; none by default.
        n_sim : int
            Simulated paths, at most 1,000,000.
        seed, n_jobs, progress
            The result depends on `seed` only.

        Returns
        -------
        ForecastInterval
            `lower` and `upper`, each a steps x N frame.
        """
        paths = forecast.Paths(copula, n_sim, seed, n_jobs, progress)
        return forecast.interval(self, steps, alpha, paths)

    def simulate(
        self,
        n_times: int | None = None,
        *,
        copula: Copula | None = None,
        burn_in: int = 100,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """A new series from the fit, by default as long as the data; see `simulate_pnar`."""
        return simulate_pnar(
            self.network,
            self.params,
            len(self._data.counts) if n_times is None else n_times,
            link=self.link,
            covariates=self._data.covariates,
            copula=copula,
            burn_in=burn_in,
            seed=seed,
        )

    def summary(self) -> Summary:
        """The model, its criteria and its coefficients, with any caveats."""
        n_times, n_nodes = self._data.counts.shape
        facts = {
            "Nodes": n_nodes,
            "Times": n_times,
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
        lags = range(1, self.p + 1)
        terms = [f"{kind} lag {lag}" for kind in ("network", "own") for lag in lags]
        table = self.coef_table()
        table.insert(0, "Term", ["intercept", *terms, *self.covariate_names])
        notes = [self._error_caveat] if self._error_caveat else []
        if self._failure:
            notes.append(f"Not converged: {self._failure}.")
        if self.active_constraints:
            notes.append(
                f"The estimate is on a bound ({listing(self.active_constraints, 12)}). Errors, "
                "p-values and intervals ignore this, and are only a guide."
            )
        title = f"{'Log-linear' if self.link == 'log' else 'Linear'} PNAR({self.p})"
        return Summary(title, facts, {"Coefficients (sandwich errors)": table}, notes)

    def plot(self, ax: Any = None, *, node: Any = None) -> Any:
        """Counts and fitted intensities over time: summed over the nodes, or of one `node`."""
        from statera.network.poisson import plots

        return plots.fitted(self, node, ax)

    def plot_residuals(self, ax: Any = None, *, max_lag: int | None = None) -> Any:
        """Correlation of Pearson residuals with their own past and with their neighbours'.

        Bars at lags of 1 or more are dynamics that the model misses. The neighbours' bar at lag 0
        is dependence within a time, which the model allows.
        """
        from statera.network.poisson import plots

        return plots.residuals(self, max_lag, ax)

    def plot_pit(self, ax: Any = None, *, bins: int = 10) -> Any:
        """The histogram of `pit`. A U shape means that counts vary more than Poisson ones."""
        from statera.network.poisson import plots

        return plots.pit(self.pit(bins), ax)

    def compare_r(self) -> "Comparison":
        """Refit with R's PNAR package and compare; R also checks that this fit is the maximum."""
        from statera.network.poisson.r_check import compare_fit

        return compare_fit(self)
