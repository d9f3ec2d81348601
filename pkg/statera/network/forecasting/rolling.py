"""Out-of-sample evaluation from a rolling origin, for any model that forecasts."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
import pandas as pd

from statera._core.arguments import check_int, check_probability
from statera._core.errors import InputError, warn
from statera._core.memory import require_memory
from statera._core.parallel import parallel_map
from statera._core.results import Result
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray
from statera._inputs.times import label_times
from statera._r.exportable import Exportable
from statera.network.forecasting import baselines, export
from statera.network.forecasting.distributions import Distribution
from statera.network.forecasting.export import Layout, Probabilities
from statera.network.forecasting.forecast import accuracy, judge, mean_by_step
from statera.network.season import Season
from statera.network.series import NetworkSeries

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison

FRAMES = ("forecasts", "lower", "upper", "log_scores", "crps")
UNKNOWN = 0  # as refit_every: the result was stored without it


class Description(NamedTuple):
    """What a backtest needs to know of a model.

    The baselines take its `lags` and `season`, and forecast counts if it does. `periods` are all
    its cycles, and `given` names the arguments whose later values its forecasts take as known.
    """

    title: str
    series: NetworkSeries
    lags: int
    season: Season
    counts: bool
    periods: tuple[float, ...]
    given: tuple[str, ...] = ()


class Forecaster(Protocol):
    """A model with all its data."""

    @property
    def description(self) -> Description: ...

    def predict(self, first: int, origins: range, steps: int) -> Iterator[Sequence[Distribution]]:
        """Fit on rows `first` to `origins[0]` - 1; then forecast the rows after each origin."""

    def compare_r(self, result: RollingForecast, plan: Plan) -> Comparison: ...


@stored("network.rolling_plan")
class Plan(NamedTuple):
    """What every refit needs. An origin is the number of rows seen.

    `cycle` is the lag of the seasonal naive baseline, if any, and `levels` are the probabilities of
    the quantiles to keep.
    """

    forecaster: Forecaster
    start: int
    steps: int
    window: int | None
    refit_every: int
    alpha: float
    cycle: int = 0
    levels: tuple[float, ...] = ()

    def refits(self) -> list[tuple[int, range]]:
        """For each fit, its first row and the origins that it serves."""
        n_times = len(self.forecaster.description.series.times)
        return [
            (
                max(origin - (self.window or origin), 0),
                range(origin, min(origin + self.refit_every, n_times)),
            )
            for origin in range(self.start, n_times, self.refit_every)
        ]


class _Job(NamedTuple):
    plan: Plan
    rivals: baselines.Baselines
    actual: FloatArray


def _evaluate(job: _Job, refit: tuple[int, range]) -> tuple[FloatArray, FloatArray]:
    """The five parts of `judge` for the model and each baseline, and the model's quantiles.

    The last three axes of both are origin, step and node.
    """
    plan = job.plan
    first, origins = refit
    actual = job.actual[origins[0] - plan.start :][: len(origins)]
    levels = np.array(plan.levels)
    judged = np.full((1 + len(job.rivals.names), len(FRAMES), *actual.shape), np.nan)
    quantiles = np.full((len(levels), *actual.shape), np.nan)
    for i, distributions in enumerate(plan.forecaster.predict(first, origins, plan.steps)):
        for step, distribution in enumerate(distributions):
            judged[0, :, i, step] = judge(distribution, actual[i, step], plan.alpha)
            if len(levels):
                quantiles[:, i, step] = distribution.quantiles(levels)
    for k, baseline in enumerate(job.rivals.forecasts(first, origins, plan.steps), 1):
        judged[k] = judge(baseline, actual, plan.alpha)
    judged[..., np.isnan(judged[0, 0])] = np.nan  # all are judged on the same targets
    return judged, quantiles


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
        mean, and "autoregression" each node's own, with the model's lags and season. If the model
        has a cycle, "seasonal_naive" is the value one cycle ago.
    forecasts, errors, lower, upper, log_scores, crps : DataFrame
        Rows (origin, step), the origin being the last time seen; one column per node. An error
        is actual less forecast. Targets beyond the data are NaN, as are forecasts that need a
        missing exogenous value.
    seconds : float
        The time that the backtest took.
    """

    _data_attributes = ("_plan", "_quantiles", "errors", *FRAMES)
    seconds = 0.0
    _notes: tuple[str, ...] = ()

    def __init__(self, job: _Job, judged: FloatArray, quantiles: FloatArray) -> None:
        plan = job.plan
        actual = job.actual
        model = plan.forecaster.description
        self._plan = plan
        self._quantiles = quantiles
        self._facts: dict[str, object] = {
            "Model": model.title,
            "Origins": len(actual),
            "Window": plan.window or "expanding",
            "Fits": len(plan.refits()),
            "Intervals": f"{100 * (1 - plan.alpha):g}%",
        }
        self._notes = tuple(
            f"The forecasts take the values of {name} up to each target as known."
            for name in model.given
        )
        steps = pd.RangeIndex(1, plan.steps + 1, name="step")
        origins = model.series.times[plan.start - 1 : -1].to_flat_index()
        rows = pd.MultiIndex.from_product([origins, steps], names=["origin", "step"])
        errors = actual - judged[0, 0]
        self.errors, self.forecasts, self.lower, self.upper, self.log_scores, self.crps = (
            pd.DataFrame(part.reshape(len(rows), -1), rows, model.series.network.nodes, copy=True)
            for part in (errors, *judged[0])
        )
        own, *others = (pd.DataFrame(accuracy(actual, part), steps) for part in judged)
        self.baselines = pd.concat(others, keys=job.rivals.names, names=["baseline"])
        last = job.rivals.carried.T[plan.start - 1 : -1, None]
        naive = np.where(np.isnan(errors), np.nan, actual - last)
        own.insert(2, "rmse_naive", np.sqrt(mean_by_step(naive**2)))
        own.insert(3, "n", (~np.isnan(errors)).sum(axis=(0, 2)))
        self.table = own

    def to_frame(self, *, layout: Layout = "hub") -> pd.DataFrame:
        """Every forecast's quantiles as a long table.

        They are those that `rolling_forecast` was given as `quantiles`, or else the two bounds of
        the intervals.

        Parameters
        ----------
        layout : {"hub", "nixtla"}
            As in `Forecast.to_frame`. "nixtla" also has the actual values, as `y`.
        """
        plan = self._plan
        series = plan.forecaster.description.series
        means = self.forecasts.to_numpy()
        if plan.levels:
            levels = np.array(plan.levels)
            quantiles = self._quantiles.reshape(len(levels), *means.shape)
        else:
            levels = np.array([plan.alpha / 2, 1 - plan.alpha / 2])
            quantiles = np.array([self.lower, self.upper])
        times = label_times(series.times, "y", "UTC").to_flat_index()
        last_seen = np.arange(plan.start - 1, len(times) - 1).repeat(plan.steps)
        steps = self.forecasts.index.get_level_values("step").to_numpy()
        rows = np.minimum(last_seen + steps, len(times) - 1)  # later targets have no forecast
        targets = export.Targets(times[last_seen], steps, times[rows], series.network.nodes)
        return export.long_table(targets, levels, quantiles, means, layout, series.values[rows])

    def summary(self) -> Summary:
        """Accuracy by step ahead, beside that of the baselines."""
        tables = {"Accuracy": self.table, "Baselines": self.baselines}
        return Summary("Rolling-origin forecasts", self._facts, tables, self._notes)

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
    quantiles: Probabilities | None,
    n_jobs: int | None,
    progress: bool | None,
) -> RollingForecast:
    """Forecast from each origin from `start` on; with `refit_every=None`, from one fit."""
    started = time.perf_counter()
    model = forecaster.description
    values = model.series.values
    n_times, n_nodes = values.shape
    start = check_int(start, "start", model.lags + 1)
    steps = check_int(steps, "steps", 1)
    every = n_times if refit_every is None else check_int(refit_every, "refit_every", 1)
    if start + steps > n_times:
        raise InputError(f"start + steps is {start + steps}, beyond the {n_times} times of y.")
    if window is not None:
        window = check_int(window, "window", minimum=model.lags + 1)
    alpha = check_probability(alpha, "alpha")
    levels = (
        () if quantiles is None else tuple(export.check_levels(quantiles, "quantiles").tolist())
    )
    cycle = baselines.seasonal_lag(model.periods, min(start, window or start))
    plan = Plan(forecaster, start, steps, window, every, alpha, cycle, levels)

    per_target = 70 + 2 * len(levels)  # the scores of five forecasts, and their copies
    per_row = 2 * (model.lags + len(model.season.names) + 8)  # the baselines' regressors
    needed = 8.0 * n_nodes * (per_target * (n_times - start) * steps + per_row * n_times)
    require_memory(needed, "These forecasts", "Use a later start or fewer steps.")
    if "exog" in model.given and steps > 1:
        warn(
            f"This backtest gives each forecast the actual values of exog up to {steps} rows "
            "ahead. Its scores are too good unless those are known in advance. If exog is "
            "computed from y, use overall=True or averages= instead: those terms are forecast "
            "too."
        )

    padded = np.vstack([values, np.full((steps, n_nodes), np.nan)])
    actual = padded[np.arange(start, n_times)[:, None] + np.arange(steps)]
    rivals = baselines.Baselines(values, model.lags, model.season, model.counts, cycle)
    job = _Job(plan, rivals, actual)
    parts = parallel_map(
        _evaluate, job, plan.refits(), n_jobs=n_jobs, progress=progress, label="Fits", threads=True
    )
    judged, kept = (np.concatenate(each, axis=-3) for each in zip(*parts, strict=True))
    result = RollingForecast(job, judged, kept)
    result.seconds = time.perf_counter() - started
    return result
