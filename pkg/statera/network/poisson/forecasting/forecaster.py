"""PNAR as `network.rolling` needs it: refitted on a window, then run from each origin."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from statera._core.errors import ConvergenceWarning, warn
from statera._core.storage import stored
from statera.network.forecasting.distributions import Distribution
from statera.network.poisson.fit.fitting import Fitted, maximise
from statera.network.poisson.fit.solver import Solution
from statera.network.poisson.forecasting import prediction
from statera.network.poisson.forecasting.copula import Copula
from statera.network.poisson.forecasting.dynamics import Dynamics
from statera.network.poisson.forecasting.variance import forecast_variance
from statera.network.poisson.inputs import CountData
from statera.network.poisson.specification import Specification
from statera.network.season import Season
from statera.network.series import NetworkSeries

if TYPE_CHECKING:
    from statera._r.comparison import Comparison
    from statera.network.forecasting.rolling import Plan, RollingForecast


@stored("pnar.forecaster")
class CountForecaster(NamedTuple):
    """A model and all its data. Each origin's paths are seeded by `entropy` and the origin."""

    data: CountData
    spec: Specification
    copula: Copula | None
    n_sim: int
    entropy: int

    @property
    def series(self) -> NetworkSeries:
        """The counts with their labels."""
        return self.data.series

    @property
    def lags(self) -> int:
        """The rows that a fit loses."""
        return self.spec.p

    @property
    def season(self) -> Season:
        """The model's harmonics."""
        return self.spec.season

    @property
    def counts(self) -> bool:
        """The baselines must be distributions of counts too."""
        return True

    @property
    def title(self) -> str:
        """The model's name."""
        return self.spec.title

    def refit(self, first: int, stop: int) -> tuple[Fitted, Solution]:
        """The fit to the rows from `first` up to `stop`."""
        window = self.data.window(first, stop)
        found = maximise(window, self.spec, self.lags)[1]
        if found.failure:
            message = f"The refit on the rows before row {stop} did not converge: {found.failure}."
            warn(message, ConvergenceWarning)
        return Fitted(window, self.spec, self.lags, *found.point[:2]), found

    def predict(self, first: int, origins: range, steps: int) -> Iterator[list[Distribution]]:
        """The distributions from each origin on, by one fit, up to a missing exogenous value."""
        fit, counts, p = self.refit(first, origins[0])[0], self.data.counts, self.lags
        dynamics = Dynamics.of(fit._replace(data=self.data), len(counts), forecast_variance(fit))
        known = np.ones(len(counts), bool)
        if dynamics.forcing is not None:
            known[:] = ~np.isnan(dynamics.forcing).any(axis=1)
        if np.isnan(counts[origins[0] - p : origins[-1]]).any():
            counts = prediction.fill_gaps(
                dynamics, counts[: origins[-1]], float(np.nanmean(fit.data.counts))
            )
        for row in origins:
            reach = int(known[row : row + steps].cumprod().sum())
            nodes, seed = self.data.network.nodes, np.random.SeedSequence([self.entropy, row])
            origin = prediction.Origin(dynamics, counts[row - p : row], row - p, nodes, reach)
            if reach > 1:
                paths = prediction.Paths(self.copula, self.n_sim, seed, 1, False)
                yield prediction.distributions(origin, paths)[0]
            else:
                yield [prediction.first_distribution(origin)] if reach else []

    def compare_r(self, result: "RollingForecast", plan: "Plan") -> "Comparison":
        """Have R check every refit, and redo the forecasts and their scores."""
        from statera.network.poisson.r.rolling import compare_rolling

        return compare_rolling(self, result, plan)
