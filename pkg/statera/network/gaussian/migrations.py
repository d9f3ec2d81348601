"""GNAR's results of earlier storage formats."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from statera._core.caveats import Caveat
from statera._core.storage import State, migration, stored
from statera.network.forecasting.rolling import FRAMES, UNKNOWN, Plan, RollingForecast
from statera.network.gaussian.autocorrelation import NetworkACF, acf_facts
from statera.network.gaussian.fit.diagnostics import SMALL_STANDARD_ERRORS
from statera.network.gaussian.fit.model import GNARModel
from statera.network.gaussian.forecasting.forecaster import GNARForecaster
from statera.network.gaussian.results import GNARResult, Kept
from statera.network.gaussian.selection import GNARSelection
from statera.network.season import NO_SEASON


@stored("gnar.rolling_plan_1", was="network.gaussian.rolling.Plan")
class _Plan1(NamedTuple):
    model: GNARModel
    singular: str
    steps: int
    window: int | None


@migration(GNARModel, 1)
def _model(state: State) -> State:
    return state | {"intercept": None, "season": NO_SEASON, "offset": 0}


@migration(GNARResult, 1)
def _result(state: State) -> State:
    added = {"intercept": None, "_estimation_error": False, "_kept": None}
    return state | added | {"_n_times": len(state["_model"].times)}


@migration(GNARSelection, 1)
def _selection(state: State) -> State:
    return state | {"_common_times": len(state["_model"].times) - state["_model"].start}


@migration(NetworkACF, 1)
def _acf(state: State) -> State:
    return state | {"_facts": acf_facts(state["_model"], state["_depth"])}


@migration(RollingForecast, 1)
def _rolling(state: State) -> State:
    """Format 1 has no intervals or scores, and does not say how often the model was refitted."""
    model, singular, steps, window = state["_plan"]
    start = state.pop("_start")
    plan = Plan(GNARForecaster(model, singular, False), start, steps, window, UNKNOWN, 0.05)
    facts = {
        "Model": model.title,
        "Origins": len(model.times) - start,
        "Window": window or "expanding",
    }
    table = state["table"].assign(log_score=np.nan, crps=np.nan, coverage=np.nan)
    naive = table.drop(columns=["rmse_naive", "n"]).assign(rmse=table["rmse_naive"], mae=np.nan)
    baselines = pd.concat({"naive": naive}, names=["baseline"])
    blank = dict.fromkeys(FRAMES[1:], state["forecasts"] * np.nan)
    return state | blank | {"_plan": plan, "_facts": facts, "table": table, "baselines": baselines}


@migration(Kept, 2)
def _caveats_as_records(state: State) -> State:
    """Format 2 stored only the texts, whose wording can no longer change."""
    caveats = [
        Caveat(SMALL_STANDARD_ERRORS if "are too small" in text else "biased_alpha", text)
        for text in state["caveats"]
    ]
    return state | {"caveats": caveats}
