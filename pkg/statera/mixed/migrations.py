"""Opening mixed models that were stored in format 1."""

from statera._core.storage import State, migration
from statera.mixed.inputs import Specification


@migration(Specification, 1)
def _keep_normal_tests(state: State) -> State:
    return state | {"ddf": "normal"}
