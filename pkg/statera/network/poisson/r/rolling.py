"""A PNAR's rolling forecasts, redone in R."""

import numpy as np

from statera._r.comparison import Comparison, weigh
from statera.network.forecasting.rolling import Plan, RollingForecast
from statera.network.poisson.forecasting.variance import forecast_variance
from statera.network.poisson.r import bridge as r_bridge
from statera.network.poisson.r.rows import MOST_VIOLATION
from statera.network.r import forecast as r_forecast
from statera.network.r.forecast import Checked


def compare_rolling(model: Checked, result: RollingForecast, plan: Plan) -> Comparison:
    """R confirms that each refit is the optimum on its rows, and forecasts and scores from it."""
    refits = []
    for first, origins in plan.refits():
        fit, found = model.refit(first, origins[0])
        refits.append(
            {
                "params": found.point.params,
                "effects": found.point.effects,
                "node_sd": found.point.node_sd,
                "held": found.held,
                "variance": np.array(forecast_variance(fit)),
            }
        )
        if model.spec.extras.learned:
            refits[-1]["links"] = r_bridge.describe_links(fit.data)
    arguments = {
        "model": r_bridge.describe(model.data, model.spec, model.spec.p),
        "plan": r_forecast.plan_arguments(plan),
        "refits": refits,
    }
    done = r_bridge.run("compare_rolling", arguments)
    misses = done.value["optimality"]
    rows = [weigh("optimality of the refits", 0 * misses, misses, atol=MOST_VIOLATION)]
    variances = [refit["variance"] for refit in refits]
    rows.append(weigh("variances of the refits", variances, done.value["variances"], rtol=2e-3))
    rows += r_forecast.rolling_rows(result, done.value)
    simulated = list(r_forecast.FROM_DISTRIBUTIONS)
    if not done.value["has_mean"].all():
        simulated += ["forecasts", "errors", "table.rmse", "table.mae"]
    reason = "simulated after the first step, which is compared"
    not_checked = r_forecast.rolling_not_checked(simulated if plan.steps > 1 else (), reason)
    return Comparison(r_bridge.TRANSCRIPTION, rows, [done], result.seconds, (), not_checked)
