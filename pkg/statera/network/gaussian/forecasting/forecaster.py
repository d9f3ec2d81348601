"""GNAR as a backtest needs it: refitted on a window, then run from each origin."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from statera._core.storage import stored
from statera._core.types import FloatArray
from statera.network.forecasting.distributions import Distribution
from statera.network.forecasting.rolling import Description, Plan, RollingForecast
from statera.network.gaussian.fit.identification import checked_solution
from statera.network.gaussian.fit.least_squares import Solution, factorise
from statera.network.gaussian.fit.model import GNARModel
from statera.network.gaussian.forecasting.adaptive import AdaptiveSpread
from statera.network.gaussian.forecasting.constant import ConstantSpread
from statera.network.gaussian.forecasting.prediction import Predictor
from statera.network.gaussian.inputs import as_series

if TYPE_CHECKING:
    from statera._r.comparison import Comparison


def make_predictor(
    model: GNARModel, solution: Solution, coefficients: FloatArray, estimation_error: bool
) -> Predictor:
    """The forecasts of a fit, with the spread that its model asks for."""
    kind = AdaptiveSpread if model.spread == "adaptive" else ConstantSpread
    return kind(model, solution, coefficients, estimation_error)


@stored("gnar.forecaster")
@dataclass(frozen=True, eq=False)
class GNARForecaster:
    """A model and all its data."""

    model: GNARModel
    singular: str
    estimation_error: bool

    @property
    def description(self) -> Description:
        model = self.model
        periods = model.season.periods + model.extras.profile
        given = ("exog",) * bool(model.exog)
        series = as_series(model)
        return Description(model.title, series, model.start, model.season, False, periods, given)

    def predict(self, first: int, origins: range, steps: int) -> Iterator[Sequence[Distribution]]:
        """Each origin's forecasts end with the data, or at a gap in the exogenous values."""
        training = self.model.window(first, origins[0]).trained()
        solution = checked_solution(training, factorise(training), self.singular)
        predictor = make_predictor(training, solution, solution.coefficients, self.estimation_error)
        seen = self.model.window(first, origins[-1])
        past = training.following(seen.raw, seen.times, seen.exog)
        padding = np.zeros((len(past.series), steps))
        later = (x[:, origins[-1] : origins[-1] + steps] for x in self.model.exog)
        exog = [np.hstack([x, padding])[:, :steps] for x in later]
        rows_seen = [origin - first for origin in origins]
        forecasts = predictor.from_origins(past, exog, rows_seen, [*range(1, steps + 1)])
        for origin, distributions in zip(origins, forecasts, strict=True):
            yield distributions[: self._possible_steps(origin, steps)]

    def _possible_steps(self, origin: int, steps: int) -> int:
        count = min(steps, len(self.model.times) - origin)
        for x, lag in zip(self.model.exog, self.model.exog_lags, strict=True):
            gaps = np.isnan(x[:, origin - lag : origin + count]).any(axis=0)
            if gaps.any():
                count = max(int(gaps.argmax()) - lag, 0)
        return count

    def compare_r(self, result: RollingForecast, plan: Plan) -> "Comparison":
        from statera.network.gaussian.r.rolling import compare_rolling

        return compare_rolling(result, plan, self.model, self.estimation_error)
