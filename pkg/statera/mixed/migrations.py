"""Opening mixed models that were stored in format 1."""

from statera._core.storage import State, migration
from statera.mixed.inputs import Specification
from statera.mixed.model import MixedModel


@migration(Specification, 1)
def _keep_normal_tests(state: State) -> State:
    return state | {"ddf": "normal", "others": {}}


@migration(MixedModel, 1)
def _one_predictor(state: State) -> State:
    return state | {"others": {}}
