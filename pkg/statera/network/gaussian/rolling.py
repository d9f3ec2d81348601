"""Out-of-sample evaluation from a rolling origin."""

import time
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from statera._core.arguments import check_int
from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.parallel import parallel_map
from statera._core.results import Result
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray
from statera.network.gaussian.dynamics import Dynamics
from statera.network.gaussian.identification import checked_solution
from statera.network.gaussian.least_squares import factorise
from statera.network.gaussian.model import Model

if TYPE_CHECKING:
    from statera._r.comparison import Comparison


@stored("network.rolling_plan", was="network.gaussian.rolling.Plan")
class Plan(NamedTuple):
    """What every refit needs. An origin is the number of rows seen."""

    model: Model
    singular: str
    steps: int
    window: int | None

    def training(self, origin: int) -> Model:
        """The model on the rows that a fit at `origin` uses."""
        return self.model.window(0 if self.window is None else max(origin - self.window, 0), origin)


def _forecast_from(plan: Plan, origins: range) -> FloatArray:
    """Origin by step by node, from one fit at the first origin."""
    model, training = plan.model, plan.training(origins[0])
    solution = checked_solution(training, factorise(training), plan.singular)
    dynamics = Dynamics.of(model, solution.coefficients)
    (n, n_times), p = model.series.shape, len(model.stages)
    out = np.full((len(origins), plan.steps, n), np.nan)
    for row, origin in zip(out, origins, strict=True):
        steps = min(plan.steps, n_times - origin)
        forcing = dynamics.forcing([x[:, : origin + steps] for x in model.exog], steps)
        recent = model.series[:, origin - p : origin].T
        if np.isnan(recent).any():
            recent = dynamics.recent(plan.training(origin))
        known = int(np.isfinite(forcing).all(axis=1).cumprod().sum())  # up to a gap in exog
        row[:known] = dynamics.run(recent, forcing[:known])
    return out


@stored("network.rolling_forecast", was="network.gaussian.rolling.RollingForecast")
class RollingForecast(Result):
    """Forecasts from a rolling origin, and their errors.

    Attributes
    ----------
    forecasts, errors : DataFrame
        Rows (origin, step), the origin being the last time seen; one column per node. An error
        is actual less forecast. Targets beyond the data are NaN, as are forecasts that need a
        missing exogenous value.
    table : DataFrame
        By step: `rmse`, `mae`, the number `n` of errors, and `rmse_naive`, that of repeating
        each node's last observed value.
    """

    seconds = 0.0

    def __init__(self, plan: Plan, start: int, forecasts: FloatArray) -> None:
        self._plan, self._start = plan, start
        model, steps = plan.model, pd.RangeIndex(1, plan.steps + 1, name="step")
        n, n_times = model.series.shape
        padded = np.vstack([model.series.T, np.full((plan.steps, n), np.nan)])
        actual = padded[np.arange(start, n_times)[:, None] + np.arange(plan.steps)]
        last = pd.DataFrame(model.series.T).ffill().to_numpy()[start - 1 : -1, None]
        errors = actual - forecasts
        naive = np.where(np.isnan(errors), np.nan, actual - last)
        origins = model.times[start - 1 : -1]
        rows = pd.MultiIndex.from_product([origins, steps], names=["origin", "step"])
        self.forecasts = pd.DataFrame(forecasts.reshape(-1, n), rows, model.network.nodes)
        self.errors = pd.DataFrame(errors.reshape(-1, n), rows, model.network.nodes)
        columns = {
            "rmse": np.sqrt(_mean_by_step(errors**2)),
            "mae": _mean_by_step(np.abs(errors)),
            "rmse_naive": np.sqrt(_mean_by_step(naive**2)),
            "n": (~np.isnan(errors)).sum(axis=(0, 2)),
        }
        self.table = pd.DataFrame(columns, steps)

    def summary(self) -> Summary:
        """Accuracy by step ahead."""
        plan = self._plan
        facts = {
            "Stages": list(plan.model.stages),
            "Origins": len(plan.model.times) - self._start,
            "Window": plan.window or "expanding",
        }
        return Summary("Rolling-origin forecasts", facts, {"Accuracy": self.table})

    def plot(self, ax: Any = None) -> Any:
        """Draw the error against the step ahead, and return the axes."""
        from statera.network.gaussian import plots

        return plots.rolling(self.table, ax)

    def compare_r(self) -> "Comparison":
        """Repeat the first origin's fit and forecasts with the R package GNAR."""
        from statera.network.gaussian.r_check import compare_rolling

        return compare_rolling(self)


def _mean_by_step(values: FloatArray) -> FloatArray:
    counts = (~np.isnan(values)).sum(axis=(0, 2))
    return np.nansum(values, axis=(0, 2)) / np.where(counts > 0, counts, np.nan)


def roll(
    model: Model,
    singular: str,
    start: int,
    steps: int,
    window: int | None,
    refit_every: int,
    *,
    n_jobs: int | None,
    progress: bool | None,
) -> RollingForecast:
    """Refit and forecast at each origin from `start` on."""
    began, (n, n_times) = time.perf_counter(), model.series.shape
    start = check_int(start, "start", minimum=model.start + 1)
    steps, every = check_int(steps, "steps", 1), check_int(refit_every, "refit_every", 1)
    if start + steps > n_times:
        raise InputError(f"start + steps is {start + steps}, beyond the {n_times} times of y.")
    if window is not None:
        window = check_int(window, "window", minimum=model.start + 1)
    require_memory(64.0 * (n_times - start) * steps * n, "These forecasts", "Use a later start.")
    plan = Plan(model, singular, steps, window)
    tasks = [range(first, min(first + every, n_times)) for first in range(start, n_times, every)]
    parts = parallel_map(
        _forecast_from, plan, tasks, n_jobs=n_jobs, progress=progress, label="Refits", threads=True
    )
    result = RollingForecast(plan, start, np.concatenate(parts))
    result.seconds = time.perf_counter() - began
    return result
