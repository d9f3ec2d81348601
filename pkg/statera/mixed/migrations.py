"""Opening mixed models that were stored in earlier formats."""

from statera._core.storage import State, migration
from statera.mixed.formula.design import FormulaDesign
from statera.mixed.inputs import Specification
from statera.mixed.model import MixedModel
from statera.mixed.results import GlmerResult


@migration(Specification, 1)
def _keep_normal_tests(state: State) -> State:
    return state | {"ddf": "normal", "others": {}}


@migration(MixedModel, 1)
def _one_predictor(state: State) -> State:
    return state | {"others": {}}


@migration(GlmerResult, 2)
def _no_shape_parameters(state: State) -> State:
    return state | {"family_params": {}}


@migration(FormulaDesign, 2)
def _no_terms(state: State) -> State:
    return state | {"terms": []}
