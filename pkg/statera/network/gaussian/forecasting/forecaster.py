"""GNAR as `network.rolling` needs it: refitted on a window, then run from each origin."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from statera._core.storage import stored
from statera.network.forecasting.distributions import Distribution
from statera.network.forecasting.rolling import Plan, RollingForecast
from statera.network.gaussian.fit.identification import checked_solution
from statera.network.gaussian.fit.least_squares import factorise
from statera.network.gaussian.fit.model import GNARModel
from statera.network.gaussian.forecasting.prediction import Predictor
from statera.network.gaussian.inputs import as_series
from statera.network.season import Season
from statera.network.series import NetworkSeries

if TYPE_CHECKING:
    from statera._r.comparison import Comparison


@stored("gnar.forecaster")
@dataclass(frozen=True, eq=False)
class GNARForecaster:
    """A model and all its data."""

    model: GNARModel
    singular: str
    estimation_error: bool
    counts = False

    @property
    def series(self) -> NetworkSeries:
        return as_series(self.model)

    @property
    def lags(self) -> int:
        return self.model.start

    @property
    def season(self) -> Season:
        return self.model.season

    @property
    def title(self) -> str:
        return self.model.title

    def predict(self, first: int, origins: range, steps: int) -> Iterator[list[Distribution]]:
        """Each origin's forecasts end with the data, or at a gap in the exogenous values."""
        model, training = self.model, self.model.window(first, origins[0])
        solution = checked_solution(training, factorise(training), self.singular)
        predictor = Predictor(training, solution, solution.coefficients, self.estimation_error)
        for origin in origins:
            count = min(steps, len(model.times) - origin)
            for x, lag in zip(model.exog, model.exog_lags, strict=True):
                gaps = np.isnan(x[:, origin - lag : origin + count]).any(axis=0)
                count = max(int(gaps.argmax()) - lag, 0) if gaps.any() else count
            if count == 0:
                yield []
                continue
            past = model.window(origin - model.start, origin)
            past = model.window(first, origin) if np.isnan(past.series).any() else past
            exog = [x[:, origin : origin + count] for x in model.exog]
            yield predictor.distributions(predictor.outlook(past, exog, count))

    def compare_r(self, result: RollingForecast, plan: Plan) -> "Comparison":
        from statera.network.gaussian.r.rolling import compare_rolling

        return compare_rolling(result, plan, self.model, self.estimation_error)
