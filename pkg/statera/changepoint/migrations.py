"""Results stored by earlier releases."""

from statera._core.storage import State, migration
from statera.changepoint.likelihood.segments import Regime
from statera.changepoint.local.adjustments import Adjustments
from statera.changepoint.local.search import LocalChanges
from statera.changepoint.results import ChangePoints
from statera.changepoint.tables import record_facts


@migration(LocalChanges, 2)
def _without_drafts(state: State) -> State:
    """The drafts were working copies of the steps, which only the old R check read."""
    return {"steps": state["steps"], "scales": state["scales"]}


@migration(ChangePoints, 1)
def _without_local_changes(state: State) -> State:
    """Its changes were placed by the likelihood, so their intervals remain the paper's."""
    state, settings, record = dict(state), state["_settings"], state["_record"]
    regimes = []
    for choice, row in zip(
        state.pop("_choices"), state["segments"].to_dict("records"), strict=True
    ):
        candidate = settings.candidates[choice]
        params = {name: row[name] for name in candidate.names}
        regimes.append(Regime(row["start"], row["end"], candidate, params))
    facts = record_facts(record, settings, state.pop("_mean_neighbours"))
    mdl_positions = state.pop("mdl_positions")
    return state | {
        "_regimes": regimes,
        "_record_facts": facts,
        "_mdl_positions": mdl_positions,
        "_adjustments": Adjustments(),
        "_placed": None,
        "_tables": {},
    }
