"""Opening tail regressions that were stored in format 1."""

from statera._core.storage import State, migration
from statera.tail.comparators.results import GroupwiseResult
from statera.tail.results import TailResult
from statera.tail.thresholds.rules import Rule


@migration(Rule, 1)
def _name_the_discrepancy(state: State) -> State:
    return state | {"kind": "discrepancy"} if state["kind"] == "auto" else state


@migration(GroupwiseResult, 1)
def _keep_facts(state: State) -> State:
    return state | {"_facts": state["_selection"].facts()}


@migration(TailResult, 1)
def _keep_facts_and_covariances(state: State) -> State:
    return _keep_facts(state) | {"_covariances": {"observed": state["_estimate"].cov_beta}}
