"""A GNAR's rolling forecasts, redone with R's lm."""

from typing import Any

from statera._core.errors import InputError
from statera._r.comparison import Comparison, weigh
from statera.network.forecasting.rolling import UNKNOWN, Plan, RollingForecast
from statera.network.gaussian.fit.model import GNARModel
from statera.network.gaussian.forecasting.constant import estimation_stride
from statera.network.gaussian.r import bridge as r_bridge
from statera.network.r.forecast import (
    FROM_DISTRIBUTIONS,
    plan_arguments,
    rolling_not_checked,
    rolling_rows,
)


def compare_rolling(
    result: RollingForecast, plan: Plan, model: GNARModel, estimation_error: bool
) -> Comparison:
    """Repeat every refit with lm, and every forecast and score."""
    if plan.refit_every == UNKNOWN:
        return _compare_first_origin(result, plan, model)
    refits = []
    for first, origins in plan.refits():
        training = model.window(first, origins[0]).trained()
        refit: dict[str, Any] = {"stride": estimation_stride(training)}
        if model.extras.learned:
            refit["edges"] = r_bridge.edges(training)
        refits.append(refit)
    options = {"plan": plan_arguments(plan), "estimation_error": estimation_error, "refits": refits}
    run = r_bridge.run("check_rolling", model, False, (), **options)
    left_out = () if run.value["has_law"].all() else FROM_DISTRIBUTIONS
    not_checked = rolling_not_checked(left_out, r_bridge.STAND_IN)
    rows = rolling_rows(result, run.value)
    return Comparison("stats::lm", rows, [run], result.seconds, (), not_checked)


def _compare_first_origin(result: RollingForecast, plan: Plan, model: GNARModel) -> Comparison:
    ours = result.forecasts.iloc[: plan.steps].dropna().to_numpy()
    if not len(ours):
        raise InputError("The first origin has no forecasts, as exog is missing there.")
    start = plan.start
    steps = len(ours)
    training = model.window(max(start - (plan.window or start), 0), start)
    future = [x.T[start : start + steps] for x in model.exog]
    options = {"estimation_error": False, "halves": False, "with_package": False}
    run = r_bridge.run("check_fit", training, False, (), future=future, steps=steps, **options)
    plain = run.value["lm"]
    row = weigh("forecasts", ours, plain["forecast"], atol=1e-7 * plain["sigma"][0], rtol=1e-7)
    notes = ["R ran the first origin only: format 1 does not say how often the model was refitted."]
    return Comparison("stats::lm", [row], [run], result.seconds, notes)
