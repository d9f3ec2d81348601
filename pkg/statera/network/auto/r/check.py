"""A combined forecast beside R. R checks what the search found, and does not repeat the search."""

from pathlib import Path
from typing import Any

import numpy as np

from statera._core.errors import DataWarning, silenced
from statera._core.memory import require_memory
from statera._core.types import FloatArray
from statera._r import session
from statera._r.comparison import Comparison, Row, weigh
from statera.network.auto.search import Combination
from statera.network.forecasting.distributions import LEVELS, Tabulated
from statera.network.forecasting.rolling import Plan, RollingForecast
from statera.network.r import forecast as r_forecast
from statera.network.r.forecast import Checked

_SCRIPTS = [*r_forecast.SCRIPTS, Path(__file__).with_suffix(".R")]
_NOT_CHECKED = {
    "candidates": "the record of the search, which R does not repeat",
    "network_gain": "the record of the search, which R does not repeat",
    "steps": "as given",
    "season": "as given",
    "rolling_forecast": "a result with its own compare_r",
}


def compare_fit(fit: Checked, combination: Combination, values: FloatArray) -> Comparison:
    """Each member's own check, and then the combination of their quantiles."""
    steps = [*range(1, fit.steps + 1)]
    by_member = [next(each.tables(values, [len(values)], steps)) for each in combination.members]
    arguments = {
        "tables": [list(tables) for tables in zip(*by_member, strict=True)],
        "weights": fit.weights.to_numpy(),
        "stretch": combination.stretch,
        "support": combination.support._asdict(),
    }
    run = session.run_script(_SCRIPTS, "combine", arguments)
    means = run.value["mean"]
    bounds = [run.value["lower"], run.value["upper"]]
    close: dict[str, Any] = {"atol": 1e-9 * np.nanstd(values), "rtol": 1e-9}
    distribution = fit.forecast_distribution(n_sim=1)
    rows = [
        weigh("forecasts", fit.forecast(), means, **close),
        weigh("prediction intervals", np.array(fit.forecast_interval()), bounds, **close),
        weigh("means of the forecast distribution", distribution.mean, means, **close),
        weigh("forecast quantiles", np.array(distribution.interval()), bounds, **close),
        weigh("sum of the weights", fit.weights.sum(), 1, atol=1e-12),
    ]
    main = ["forecasts", "prediction intervals"]
    with silenced(DataWarning):
        checks = {name: member.compare_r() for name, member in fit.members.items()}
    for name, check in checks.items():
        for row in map(Row._make, check.table.itertuples(index=False)):
            rows.append(row._replace(quantity=f"{name}: {row.quantity}"))
        main.append(f"{name}: coefficients")
    counterpart = " and ".join(sorted({check.counterpart for check in checks.values()}))
    notes = ["R refits each member, and combines the quantiles that statera gives for them."]
    comparison = Comparison(counterpart, rows, [run], fit.seconds, notes, _NOT_CHECKED, main)
    comparison.r_seconds += sum(check.r_seconds for check in checks.values())
    return comparison


def compare_rolling(result: RollingForecast, plan: Plan) -> Comparison:
    """R scores statera's forecasts, and fits and scores the baselines."""
    size = 24.0 * len(LEVELS) * result.forecasts.size
    require_memory(size, "Sending every forecast to R", "Use a later start or fewer steps.")
    forecasts = []
    for first, origins in plan.refits():
        for distributions in plan.forecaster.predict(first, origins, plan.steps):
            tabulated = [each for each in distributions if isinstance(each, Tabulated)]
            forecasts.append(
                [{"table": t.table, "support": t.support._asdict()} for t in tabulated]
            )
    arguments = {
        "y": plan.forecaster.description.series.values,
        "plan": r_forecast.plan_arguments(plan),
        "forecasts": forecasts,
    }
    run = session.run_script(_SCRIPTS, "score_rolling", arguments)
    rows = r_forecast.rolling_rows(result, run.value)
    notes = ["R scores the quantiles that statera gives. The fit's compare_r() checks its members."]
    not_checked = r_forecast.rolling_not_checked()
    return Comparison("the scores in base R", rows, [run], result.seconds, notes, not_checked)
