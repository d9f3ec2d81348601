"""Rolling forecasts and order searches, repeated with R's lm."""

from typing import Any

import numpy as np

from statera._core.errors import InputError
from statera._r.comparison import Comparison, weigh
from statera.network.gaussian import r_bridge
from statera.network.gaussian.model import GNARModel
from statera.network.gaussian.r_bridge import TOLERANCE
from statera.network.gaussian.selection import GNARSelection
from statera.network.inference import unchecked
from statera.network.r_forecast import plan_arguments, rolling_rows
from statera.network.rolling import UNKNOWN, Plan, RollingForecast

_MOST_CANDIDATES = 500


def compare_rolling(
    result: RollingForecast, plan: Plan, model: GNARModel, estimation_error: bool
) -> Comparison:
    """Repeat every refit with lm, and every forecast and score."""
    if plan.refit_every == UNKNOWN:
        return _compare_first_origin(result, plan, model)
    options = {"plan": plan_arguments(plan), "estimation_error": estimation_error}
    run = r_bridge.run("check_rolling", model, False, (), **options)
    scored = (
        "lower",
        "upper",
        "log_scores",
        "crps",
        "table.log_score",
        "table.crps",
        "table.coverage",
    )
    not_checked = {} if run.value["has_law"].all() else dict.fromkeys(scored, r_bridge.STAND_IN)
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


@unchecked()
def compare_selection(result: GNARSelection, model: GNARModel) -> Comparison:
    """Refit the candidates by lm.fit, on columns of the largest model's design."""
    table, notes = result.table, []
    if len(table) > _MOST_CANDIDATES:
        notes.append(f"R refitted {_MOST_CANDIDATES} candidates, from the best to the worst.")
        table = table.iloc[np.linspace(0, len(table) - 1, _MOST_CANDIDATES).astype(int)]
    options = {"pooled": result.covariance == "pooled", "criterion": result.criterion}
    candidates = list(map(np.array, table["stages"]))
    run = r_bridge.run("check_selection", model, False, (), candidates=candidates, **options)
    theirs = dict(zip(("lags", "n_params", "aic", "bic"), run.value["table"].T, strict=True))
    close: dict[str, Any] = {"atol": TOLERANCE, "rtol": TOLERANCE}
    ranked, best = theirs[result.criterion], result.best
    rows = [weigh(column, table[column], values, **close) for column, values in theirs.items()]
    rows += [
        weigh("criterion in the order of the ranking", ranked, np.sort(ranked), **close),
        weigh("chosen stages", result.stages, run.value["stages"]),
        weigh("chosen model", best.params, run.value["coef"], atol=1e-7 * best.bse.to_numpy()),
    ]
    return Comparison("stats::lm.fit", rows, [run], result.seconds, notes)
