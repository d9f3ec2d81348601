"""Networks of storage format 1."""

from statera._core.storage import State, migration
from statera.network.graph.network import Network


@migration(Network, 1)
def _network(state: State) -> State:
    return state | {"sorted_labels": False}
