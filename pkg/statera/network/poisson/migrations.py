"""PNAR's results of earlier storage formats."""

import numpy as np

from statera._core.caveats import Caveat
from statera._core.storage import State, migration
from statera.network.poisson.diagnostics import CONFOUNDED
from statera.network.poisson.fit.fitting import Fitted
from statera.network.poisson.linearity.options import Options
from statera.network.poisson.linearity.results import LinearityTest
from statera.network.poisson.results import PNARResult
from statera.network.poisson.selection import PNARSelection
from statera.network.poisson.specification import Specification


@migration(PNARResult, 1)
def _add_specification(state: State) -> State:
    data = state["_data"]
    return state | {
        "_spec": Specification(state["p"], state["link"], state["constrained"]),
        "_network": data.network,
        "_n_times": len(data.counts),
        "_typical_waves": np.empty(0),
        "_exog_names": (),
        "family": "poisson",
        "stages": 1,
        "node_effects": None,
        "node_sd": 0.0,
        "node_df": 0.0,
    }


@migration(PNARSelection, 1)
def _add_data(state: State) -> State:
    largest = vars(state["_fits"][-1])
    return state | {"_data": largest["_data"], "_spec": largest["_spec"]}


@migration(LinearityTest, 1)
def _hold_records(state: State) -> State:
    state = dict(state)
    fit = vars(state.pop("_fit"))
    flags = state.pop("_default_range"), state.pop("_second_derivative")
    options = Options(*flags, first_multipliers=state.pop("_multipliers"))
    return state | {
        "_options": options,
        "_fitted": Fitted(fit["_data"], fit["_spec"], fit["_skip"], fit["params"].to_numpy()),
        "_p": fit["p"],
        "_on_bound": bool(fit["active_constraints"]),
    }


@migration(PNARResult, 2)
def _caveats_as_records(state: State) -> State:
    """Format 2 stored only the texts, whose wording can no longer change."""
    if state.get("_misfits") is None:
        return state
    caveats = [
        Caveat(CONFOUNDED if "which can pass for" in text else "overdispersed", text)
        for text in state["_misfits"]
    ]
    return state | {"_misfits": caveats}
