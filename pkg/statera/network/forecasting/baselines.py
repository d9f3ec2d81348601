"""The forecasts to beat. Each uses only the past of the node that it forecasts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from statera._core.types import FloatArray
from statera.network.forecasting.distributions import Counts, Distribution, Student
from statera.network.season import Season
from statera.network.terms.extras import carried_forward

_RIDGE = 1e-10  # of each column's own square, so that a constant series has a fit
_LEAST_SHARE = 0.1  # of a node's mean: the least count forecast, as a mean of 0 scores infinity


class Baseline(NamedTuple):
    """`trend` is N x (1 + seasonal terms) and `slopes` N x lags, about each node's `level`.

    `variance` is that of each node's one-step errors; for counts, `excess` is 1 / size.
    """

    level: FloatArray
    trend: FloatArray
    slopes: FloatArray
    variance: FloatArray
    df: FloatArray
    excess: float
    floor: FloatArray


def seasonal_lag(periods: Sequence[float], n_rows: int) -> int:
    """The lag of the seasonal naive forecast, from `n_rows` rows; 0 if they allow none.

    It is the longest cycle that has been seen twice, or else the shortest that has been seen once,
    with the two further rows that its errors need for a variance.
    """
    lags = sorted(round(period) for period in periods)
    twice = [lag for lag in lags if 2 * lag <= n_rows]
    once = [lag for lag in lags if lag + 2 <= n_rows]
    return twice[-1] if twice else once[0] if once else 0


def _overdispersion(actual: FloatArray, mean: FloatArray) -> float:
    """1 / size of a negative binomial distribution, by moments."""
    if not len(mean):
        return 0.0
    return max(float(((actual - mean) ** 2 - mean).sum() / (mean**2).sum()), 0.0)


class Baselines:
    """The last value, the node's mean, its own autoregression, and its value one cycle ago.

    The first three are held as autoregressions, of which only the third is estimated. It has an
    intercept and the model's season. The last is left out if `cycle` is 0.
    """

    def __init__(
        self, values: FloatArray, lags: int, season: Season, counts: bool, cycle: int = 0
    ) -> None:
        self.lags = lags
        self.counts = counts
        self.cycle = cycle
        self.names = ["naive", "mean", "autoregression"] + ["seasonal_naive"] * (cycle > 0)
        self.series = np.ascontiguousarray(values.T)
        self.carried = np.ascontiguousarray(carried_forward(values).T)
        self.terms = np.column_stack([np.ones(len(values)), season.columns(0, len(values))])

    def forecasts(self, first: int, origins: range, steps: int) -> list[Distribution]:
        """Each baseline, fitted from row `first` to the first origin; origin by step by node."""
        fits = self.fit(first, origins[0])
        out = [self.predict(baseline, origins, steps) for baseline in fits]
        if self.cycle:
            out.append(self._seasonal_naive(fits[0], first, origins, steps))
        return out

    def fit(self, first: int, stop: int) -> list[Baseline]:
        """The autoregressions on rows `first` to `stop` - 1; NaN for a node with too few values."""
        p = self.lags
        known = self.series[:, first:stop]
        n_nodes = len(known)
        n_terms = self.terms.shape[1]
        count = (~np.isnan(known)).sum(axis=1)
        level = np.nansum(known, axis=1) / np.where(count > 0, count, np.nan)
        floor = _LEAST_SHARE * (level + 0.5 / np.maximum(count, 1))

        # For each node: the calendar's terms, the lags, and last the response.
        columns = np.empty((n_nodes, n_terms + p + 1, stop - first - p))
        columns[:, :n_terms] = self.terms[first + p : stop].T
        for lag in range(1, p + 1):
            columns[:, n_terms + lag - 1] = self.carried[:, first + p - lag : stop - lag]
        columns[:, -1] = known[:, p:]
        columns[:, n_terms:] -= level[:, None, None]
        used = ~np.isnan(columns[:, -1] + columns[:, -2])
        if not used.all():
            columns = np.where(used[:, None], columns, 0.0)
        cross = columns[:, :-1] @ columns.transpose(0, 2, 1)
        squares = np.diagonal(cross, axis1=1, axis2=2)
        ridge = np.where(squares > 0, _RIDGE * squares, 1.0)[:, None] * np.eye(n_terms + p)
        estimated = np.linalg.solve(cross[:, :, :-1] + ridge, cross[:, :, -1:])[:, :, 0]
        naive, flat = np.zeros((2, n_nodes, n_terms + p))
        naive[:, n_terms] = 1

        out = []
        for weights, n_estimated in ((naive, 0), (flat, 1), (estimated, n_terms + p)):
            centre = (weights[:, None] @ columns[:, :-1])[:, 0]
            errors = columns[:, -1] - centre
            df = used.sum(axis=1) - n_estimated
            df = np.where(df > 1, df, np.nan)
            excess = 0.0
            if self.counts:
                kept = used & (df > 1)[:, None]
                mean = np.maximum(centre + level[:, None], floor[:, None])
                excess = _overdispersion(known[:, p:][kept], mean[kept])
            variance = np.einsum("ij,ij->i", errors, errors) / df
            trend = weights[:, :n_terms]
            slopes = weights[:, n_terms:]
            out.append(Baseline(level, trend, slopes, variance, df, excess, floor))
        return out

    def predict(self, baseline: Baseline, origins: range, steps: int) -> Distribution:
        """Origin by step by node. Steps beyond the data repeat the last row's season."""
        level = baseline.level
        slopes = baseline.slopes
        at = np.array(origins)
        p = self.lags
        path = [np.nan_to_num(self.carried[:, at - lag].T - level) for lag in range(p, 0, -1)]
        impulse = [*np.zeros((p - 1, len(level))), np.ones(len(level))]
        for step in range(steps):
            calendar = self.terms[np.minimum(at + step, len(self.terms) - 1)] @ baseline.trend.T
            path.append(calendar + sum(slopes[:, j] * path[-1 - j] for j in range(p)))
            impulse.append(sum(slopes[:, j] * impulse[-1 - j] for j in range(p)))
        growth = np.cumsum(np.square(impulse[p - 1 : -1]), axis=0)
        return self._about(np.stack(path[p:], axis=1) + level, growth, baseline)

    def _seasonal_naive(
        self, naive: Baseline, first: int, origins: range, steps: int
    ) -> Distribution:
        """The value at the same place in the latest cycle seen, or else the last one before it."""
        actual = self.series[:, first + self.cycle : origins[0]]
        earlier = self.carried[:, first : origins[0] - self.cycle]
        used = ~np.isnan(actual + earlier)
        df = np.where(used.sum(axis=1) > 1, used.sum(axis=1), np.nan)
        excess = 0.0
        if self.counts:
            kept = used & (df > 1)[:, None]
            excess = _overdispersion(actual[kept], np.maximum(earlier, naive.floor[:, None])[kept])
        variance = np.nansum((actual - earlier) ** 2, axis=1) / df
        cycles_back = np.arange(steps) // self.cycle + 1
        rows = np.array(origins)[:, None] + np.arange(steps) - self.cycle * cycles_back
        errors = naive._replace(variance=variance, df=df, excess=excess)
        return self._about(self.carried.T[rows], cycles_back[:, None].astype(float), errors)

    def _about(self, mean: FloatArray, growth: FloatArray, errors: Baseline) -> Distribution:
        """A distribution about `mean`, with `growth` times the variance of the first step."""
        mean = np.where(np.isnan(errors.df), np.nan, mean)
        if not self.counts:
            return Student(mean, np.sqrt(errors.variance * growth), errors.df)
        mean = np.maximum(mean, errors.floor)
        with np.errstate(divide="ignore"):  # the variance is (mean + excess mean^2) growth
            return Counts(mean, 1 / (errors.excess * growth + (growth - 1) / mean))
