"""Out-of-sample evaluation from a rolling origin, for any model that forecasts."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import pandas as pd

from statera._core.arguments import check_int, check_probability
from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.parallel import parallel_map
from statera._core.results import Result
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray
from statera._r.exportable import Exportable
from statera.network.forecasting import baselines
from statera.network.forecasting.distributions import Distribution
from statera.network.forecasting.forecast import accuracy, judge, mean_by_step
from statera.network.season import Season
from statera.network.series import NetworkSeries

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison

FRAMES = ("forecasts", "lower", "upper", "log_scores", "crps")
UNKNOWN = 0  # as refit_every: the result was stored without it


class Forecaster(Protocol):
    """A model with all its data. `counts` says whether the baselines forecast counts."""

    @property
    def series(self) -> NetworkSeries: ...

    @property
    def lags(self) -> int: ...

    @property
    def season(self) -> Season: ...

    @property
    def counts(self) -> bool: ...

    @property
    def title(self) -> str: ...

    def predict(self, first: int, origins: range, steps: int) -> Iterator[list[Distribution]]:
        """Fit on rows `first` to `origins[0]` - 1; then forecast the rows after each origin."""

    def compare_r(self, result: RollingForecast, plan: Plan) -> Comparison: ...


@stored("network.rolling_plan")
class Plan(NamedTuple):
    """What every refit needs. An origin is the number of rows seen."""

    forecaster: Forecaster
    start: int
    steps: int
    window: int | None
    refit_every: int
    alpha: float

    def refits(self) -> list[tuple[int, range]]:
        """For each fit, its first row and the origins that it serves."""
        n_times, every = len(self.forecaster.series.times), self.refit_every
        return [
            (max(origin - (self.window or origin), 0), range(origin, min(origin + every, n_times)))
            for origin in range(self.start, n_times, every)
        ]


class _Job(NamedTuple):
    plan: Plan
    rivals: baselines.Baselines
    actual: FloatArray


def _evaluate(job: _Job, refit: tuple[int, range]) -> FloatArray:
    """The model and the baselines, by the five parts of `judge`, origin, step and node."""
    (plan, rivals, actual), (first, origins) = job, refit
    actual, tail = actual[origins[0] - plan.start :][: len(origins)], plan.alpha / 2
    out = np.full((1 + len(baselines.NAMES), len(FRAMES), *actual.shape), np.nan)
    for i, distributions in enumerate(plan.forecaster.predict(first, origins, plan.steps)):
        for step, distribution in enumerate(distributions):
            out[0, :, i, step] = judge(distribution, actual[i, step], tail)
    for scores, baseline in zip(out[1:], rivals.fit(first, origins[0]), strict=True):
        scores[:] = judge(rivals.predict(baseline, origins, plan.steps), actual, tail)
    return np.where(np.isnan(out[0, 0]), np.nan, out)  # all are judged on the same targets


@stored("network.rolling_forecast", was="network.gaussian.rolling.RollingForecast")
class RollingForecast(Result, Exportable):
    """Forecasts from a rolling origin, and their scores. Lower scores are better.

    Attributes
    ----------
    table : DataFrame
        By step: `rmse`, `mae`, the `rmse_naive` of repeating each node's last observed value, the
        number `n` of errors, the mean `log_score` and `crps`, and the intervals' `coverage`.
    baselines : DataFrame
        The same scores, with rows (baseline, step): "naive" is the last value, "mean" each node's
        mean, and "autoregression" each node's own, with the model's lags and season.
    forecasts, errors, lower, upper, log_scores, crps : DataFrame
        Rows (origin, step), the origin being the last time seen; one column per node. An error
        is actual less forecast. Targets beyond the data are NaN, as are forecasts that need a
        missing exogenous value.
    """

    _data_attributes = ("_plan", "errors", *FRAMES)
    seconds = 0.0

    def __init__(self, plan: Plan, actual: FloatArray, judged: FloatArray) -> None:
        self._plan, (values, times, network) = plan, plan.forecaster.series
        self._facts: dict[str, object] = {
            "Model": plan.forecaster.title,
            "Origins": len(actual),
            "Window": plan.window or "expanding",
            "Fits": len(plan.refits()),
            "Intervals": f"{100 * (1 - plan.alpha):g}%",
        }
        steps = pd.RangeIndex(1, plan.steps + 1, name="step")
        origins = times[plan.start - 1 : -1].to_flat_index()
        rows = pd.MultiIndex.from_product([origins, steps], names=["origin", "step"])
        errors = actual - judged[0, 0]
        self.errors, self.forecasts, self.lower, self.upper, self.log_scores, self.crps = (
            pd.DataFrame(part.reshape(len(rows), -1), rows, network.nodes, copy=True)
            for part in (errors, *judged[0])
        )
        own, *others = (pd.DataFrame(accuracy(actual, part), steps) for part in judged)
        self.baselines = pd.concat(others, keys=baselines.NAMES, names=["baseline"])
        last = pd.DataFrame(values).ffill().to_numpy()[plan.start - 1 : -1, None]
        naive = np.where(np.isnan(errors), np.nan, actual - last)
        own.insert(2, "rmse_naive", np.sqrt(mean_by_step(naive**2)))
        own.insert(3, "n", (~np.isnan(errors)).sum(axis=(0, 2)))
        self.table = own

    def summary(self) -> Summary:
        """Accuracy by step ahead, beside that of the baselines."""
        tables = {"Accuracy": self.table, "Baselines": self.baselines}
        return Summary("Rolling-origin forecasts", self._facts, tables)

    def plot(self, ax: Axes | None = None, *, score: str = "rmse") -> Axes:
        """Draw a score against the step ahead, beside the baselines', and return the axes.

        Parameters
        ----------
        ax : Axes, optional
            By default those of a new figure.
        score : {"rmse", "mae", "log_score", "crps", "coverage"}
        """
        from statera.network import plots

        return plots.draw_scores(self.table, self.baselines, str(self._facts["Model"]), score, ax)

    def compare_r(self) -> Comparison:
        """Repeat every fit, forecast and score in R."""
        return self._plan.forecaster.compare_r(self, self._plan)


def roll(
    forecaster: Forecaster,
    start: int,
    steps: int,
    window: int | None,
    refit_every: int | None,
    alpha: float,
    n_jobs: int | None,
    progress: bool | None,
) -> RollingForecast:
    """Forecast from each origin from `start` on; with `refit_every=None`, from one fit."""
    started, values, lags = time.perf_counter(), forecaster.series.values, forecaster.lags
    n_times, n = values.shape
    start, steps = check_int(start, "start", lags + 1), check_int(steps, "steps", 1)
    every = n_times if refit_every is None else check_int(refit_every, "refit_every", 1)
    if start + steps > n_times:
        raise InputError(f"start + steps is {start + steps}, beyond the {n_times} times of y.")
    if window is not None:
        window = check_int(window, "window", minimum=lags + 1)
    plan = Plan(forecaster, start, steps, window, every, check_probability(alpha, "alpha"))
    width = lags + len(forecaster.season.names) + 8
    needed = 8.0 * n * (60 * (n_times - start) * steps + 2 * width * n_times)
    require_memory(needed, "These forecasts", "Use a later start or fewer steps.")
    padded = np.vstack([values, np.full((steps, n), np.nan)])
    actual = padded[np.arange(start, n_times)[:, None] + np.arange(steps)]
    job = _Job(
        plan, baselines.Baselines(values, lags, forecaster.season, forecaster.counts), actual
    )
    parts = parallel_map(
        _evaluate, job, plan.refits(), n_jobs=n_jobs, progress=progress, label="Fits", threads=True
    )
    result = RollingForecast(plan, actual, np.concatenate(parts, axis=2))
    result.seconds = time.perf_counter() - started
    return result
