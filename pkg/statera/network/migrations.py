"""Networks and forecasts of earlier storage formats."""

from statera._core.storage import State, migration
from statera.network.forecasting.forecast import Forecast
from statera.network.graph.network import Network


@migration(Network, 1)
def _network(state: State) -> State:
    return state | {"sorted_labels": False}


@migration(Forecast, 2)
def _forecast(state: State) -> State:
    state = dict(state)
    state["_distributions"] = state.pop("_laws")
    return state
