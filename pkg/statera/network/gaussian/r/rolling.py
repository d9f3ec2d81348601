"""A GNAR's rolling forecasts, redone with R's lm."""

from statera._core.errors import InputError
from statera._r.comparison import Comparison, weigh
from statera.network.forecasting.rolling import UNKNOWN, Plan, RollingForecast
from statera.network.gaussian.fit.model import GNARModel
from statera.network.gaussian.r import bridge as r_bridge
from statera.network.r.forecast import FROM_DISTRIBUTIONS, plan_arguments, rolling_rows


def compare_rolling(
    result: RollingForecast, plan: Plan, model: GNARModel, estimation_error: bool
) -> Comparison:
    """Repeat every refit with lm, and every forecast and score."""
    if plan.refit_every == UNKNOWN:
        return _compare_first_origin(result, plan, model)
    options = {"plan": plan_arguments(plan), "estimation_error": estimation_error}
    run = r_bridge.run("check_rolling", model, False, (), **options)
    not_checked = (
        {} if run.value["has_law"].all() else dict.fromkeys(FROM_DISTRIBUTIONS, r_bridge.STAND_IN)
    )
    rows = rolling_rows(result, run.value)
    return Comparison("stats::lm", rows, [run], result.seconds, (), not_checked)


def _compare_first_origin(result: RollingForecast, plan: Plan, model: GNARModel) -> Comparison:
    ours = result.forecasts.iloc[: plan.steps].dropna().to_numpy()
    if not len(ours):
        raise InputError("The first origin has no forecasts, as exog is missing there.")
    start, steps = plan.start, len(ours)
    training = model.window(max(start - (plan.window or start), 0), start)
    future = [x.T[start : start + steps] for x in model.exog]
    options = {"estimation_error": False, "halves": False, "with_package": False}
    run = r_bridge.run("check_fit", training, False, (), future=future, steps=steps, **options)
    plain = run.value["lm"]
    row = weigh("forecasts", ours, plain["forecast"], atol=1e-7 * plain["sigma"][0], rtol=1e-7)
    notes = ["R ran the first origin only: format 1 does not say how often the model was refitted."]
    return Comparison("stats::lm", [row], [run], result.seconds, notes)
