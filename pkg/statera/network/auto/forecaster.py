"""`auto_forecast` as a backtest needs it: the whole choice is made again on each window."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from statera._core.storage import stored
from statera._r.comparison import Comparison
from statera.network.auto.search import choose
from statera.network.forecasting.distributions import Support, Tabulated
from statera.network.forecasting.rolling import Description, Plan, RollingForecast
from statera.network.season import Season
from statera.network.series import NetworkSeries

TITLE = "Combined forecast"
_BASELINE_LAGS = 1


@stored("auto.forecaster")
class AutoForecaster(NamedTuple):
    """All the data, and the cycles that the user named."""

    series: NetworkSeries
    periods: tuple[float, ...]

    @property
    def description(self) -> Description:
        """The autoregressive baseline gets one harmonic of each cycle."""
        values = self.series.values
        counts = Support.of(values).whole and bool(np.nanmin(values) >= 0)
        season = Season(self.periods, (1,) * len(self.periods))
        return Description(TITLE, self.series, _BASELINE_LAGS, season, counts, self.periods)

    def predict(self, first: int, origins: range, steps: int) -> Iterator[Sequence[Tabulated]]:
        """Choose and fit on the rows from `first` to the first origin, and forecast from each."""
        values, times, network = self.series
        rows = slice(first, origins[0])
        choice = choose(NetworkSeries(values[rows], times[rows], network), self.periods, steps)
        rows_seen = [origin - first for origin in origins]
        forecasts = choice.combination.from_origins(values[first : origins[-1]], rows_seen, steps)
        for origin, distributions in zip(origins, forecasts, strict=True):
            yield distributions[: len(times) - origin]

    def compare_r(self, result: RollingForecast, plan: Plan) -> Comparison:
        """Have R score the forecasts, and redo the baselines."""
        from statera.network.auto.r.check import compare_rolling

        return compare_rolling(result, plan)
