"""PNAR as a backtest needs it: refitted on a window, then run from each origin."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

from statera._core.errors import ConvergenceWarning, warn
from statera._core.storage import stored
from statera.network.forecasting.distributions import Distribution
from statera.network.forecasting.rolling import Description, Plan, RollingForecast
from statera.network.poisson.fit.fitting import Fitted, maximise
from statera.network.poisson.fit.solver import Solution
from statera.network.poisson.fit.terms import trained
from statera.network.poisson.forecasting import prediction
from statera.network.poisson.forecasting.copula import Copula
from statera.network.poisson.forecasting.variance import forecast_variance
from statera.network.poisson.inputs import CountData
from statera.network.poisson.specification import Specification

if TYPE_CHECKING:
    from statera._r.comparison import Comparison


@stored("pnar.forecaster")
class CountForecaster(NamedTuple):
    """A model and all its data. Each origin's paths are seeded by `entropy` and the origin."""

    data: CountData
    spec: Specification
    copula: Copula | None
    n_sim: int
    entropy: int

    @property
    def description(self) -> Description:
        """The model's name, series and cycles."""
        data = self.data
        spec = self.spec
        periods = spec.season.periods + spec.extras.profile
        given = ("exog",) * bool(data.exog) + ("exposure",) * data.varying_exposure
        return Description(spec.title, data.series, spec.p, spec.season, True, periods, given)

    def refit(self, first: int, stop: int) -> tuple[Fitted, Solution]:
        """The fit to the rows from `first` up to `stop`."""
        window = trained(self.data.window(first, stop), self.spec)
        found = maximise(window, self.spec, self.spec.p)[1]
        if found.failure:
            message = f"The refit on the rows before row {stop} did not converge: {found.failure}."
            warn(message, ConvergenceWarning)
        return Fitted(window, self.spec, self.spec.p, *found.point[:2]), found

    def predict(self, first: int, origins: range, steps: int) -> Iterator[list[Distribution]]:
        """The distributions from each origin on, by one fit, up to a missing exogenous value."""
        fit = self.refit(first, origins[0])[0]
        n_times = len(self.data.counts)
        rows_seen = [origin - first for origin in origins]
        options = self.copula, self.n_sim, self.entropy
        data = self.data.window(first, n_times)
        forecasts = prediction.from_origins(
            fit, forecast_variance(fit), data, rows_seen, steps, *options
        )
        for origin, distributions in zip(origins, forecasts, strict=True):
            yield distributions[: n_times - origin]

    def compare_r(self, result: RollingForecast, plan: Plan) -> "Comparison":
        """Have R check every refit, and redo the forecasts and their scores."""
        from statera.network.poisson.r.rolling import compare_rolling

        return compare_rolling(self, result, plan)
