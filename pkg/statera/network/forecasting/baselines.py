"""The forecasts to beat. Each is an autoregression of every node on its own past alone."""

from typing import NamedTuple

import numpy as np

from statera._core.types import FloatArray
from statera.network.forecasting.distributions import Counts, Distribution, Student
from statera.network.season import Season

NAMES = ("naive", "mean", "autoregression")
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


class Baselines:
    """The last value, the node's mean, and its own autoregression with intercept and season."""

    def __init__(self, values: FloatArray, lags: int, season: Season, counts: bool) -> None:
        self.lags, self.counts, self.series = lags, counts, np.ascontiguousarray(values.T)
        seen = ~np.isnan(self.series)
        latest = np.maximum.accumulate(np.where(seen, np.arange(len(values)), 0), axis=1)
        self.carried = np.take_along_axis(self.series, latest, axis=1)
        self.terms = np.column_stack([np.ones(len(values)), season.columns(0, len(values))])

    def fit(self, first: int, stop: int) -> list[Baseline]:
        """The three, from rows `first` to `stop` - 1; NaN for a node with too few values."""
        p, known, n = self.lags, self.series[:, first:stop], len(self.series)
        count = (~np.isnan(known)).sum(axis=1)
        level = np.nansum(known, axis=1) / np.where(count > 0, count, np.nan)
        floor = _LEAST_SHARE * (level + 0.5 / np.maximum(count, 1))
        d, span = self.terms.shape[1], stop - first - p
        columns = np.empty((n, d + p + 1, span))
        columns[:, :d] = self.terms[first + p : stop].T
        for lag in range(1, p + 1):
            columns[:, d + lag - 1] = self.carried[:, first + p - lag : stop - lag] - level[:, None]
        columns[:, -1] = known[:, p:] - level[:, None]
        used = ~np.isnan(columns[:, -1] + columns[:, -2])
        if not used.all():
            columns = np.where(used[:, None], columns, 0.0)
        cross = columns[:, :-1] @ columns.transpose(0, 2, 1)
        squares = np.diagonal(cross, axis1=1, axis2=2)
        ridge = np.where(squares > 0, _RIDGE * squares, 1.0)[:, None] * np.eye(d + p)
        fitted = np.linalg.solve(cross[:, :, :-1] + ridge, cross[:, :, -1:])[:, :, 0]
        naive, flat = np.zeros((2, n, d + p))
        naive[:, d] = 1
        out = []
        for weights, spent in ((naive, 0), (flat, 1), (fitted, d + p)):
            centre = (weights[:, None] @ columns[:, :-1])[:, 0]
            errors, df = columns[:, -1] - centre, used.sum(axis=1) - spent
            df, excess = np.where(df > 1, df, np.nan), 0.0
            if self.counts:
                kept = used & (df > 1)[:, None]
                mean = np.maximum(centre + level[:, None], floor[:, None])[kept]
                beyond = ((known[:, p:][kept] - mean) ** 2 - mean).sum()
                excess = max(beyond / (mean**2).sum(), 0.0) if len(mean) else 0.0
            variance = np.einsum("ij,ij->i", errors, errors) / df
            out.append(Baseline(level, weights[:, :d], weights[:, d:], variance, df, excess, floor))
        return out

    def predict(self, baseline: Baseline, origins: range, steps: int) -> Distribution:
        """Origin by step by node. Steps beyond the data repeat the last row's season."""
        level, trend, slopes, variance, df, excess, floor = baseline
        at, p = np.array(origins), self.lags
        path = [self.carried[:, at - lag].T - level for lag in range(p, 0, -1)]
        path = [np.where(np.isnan(row), 0.0, row) for row in path]
        response = [*np.zeros((p - 1, len(level))), np.ones(len(level))]
        for step in range(steps):
            terms = self.terms[np.minimum(at + step, len(self.terms) - 1)]
            path.append(terms @ trend.T + sum(slopes[:, j] * path[-1 - j] for j in range(p)))
            response.append(sum(slopes[:, j] * response[-1 - j] for j in range(p)))
        mean = np.stack(path[p:], axis=1) + np.where(np.isnan(df), np.nan, level)
        growth = np.cumsum(np.square(response[p - 1 : -1]), axis=0)
        if not self.counts:
            return Student(mean, np.sqrt(variance * growth), df)
        mean = np.maximum(mean, floor)
        with np.errstate(divide="ignore"):  # variance (mean + excess mean^2) growth
            return Counts(mean, 1 / (excess * growth + (growth - 1) / mean))
