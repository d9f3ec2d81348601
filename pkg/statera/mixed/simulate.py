"""Drawing responses from a fitted mixed model."""

from dataclasses import replace

import numpy as np

from statera._core.errors import InputError
from statera._core.types import FloatArray
from statera.mixed.engine.fit import Estimate
from statera.mixed.model import MixedModel
from statera.mixed.prediction.conditional import linear_predictor
from statera.mixed.prediction.moments import RowLaws


def draw_response(
    model: MixedModel, fit: Estimate, rng: np.random.Generator, new_effects: bool = True
) -> FloatArray:
    """One response per row, on the scale of the model's own `y`."""
    response, family, etas = model.response, model.response.family, {}
    for name, part in fit.parts.items():
        if new_effects:
            part = replace(part, modes=[rng.standard_normal(mode.shape) for mode in part.modes])
        etas[name] = linear_predictor(part, model.all_matrices[name])
    if family.is_bounded and not family.is_valid(etas["mean"]):
        raise InputError(
            f"A drawn random effect gave an invalid mean under the {family.link} link. "
            "Simulate with new_effects=False, or fit with another link."
        )
    trials = np.ones(len(response.y)) if response.trials is None else response.trials
    if not family.distribution.weights_are_precisions and (response.weights != trials).any():
        raise InputError(
            "These weights count repeated rows, and one draw cannot stand for several. "
            "Repeat the rows and fit without weights."
        )
    return RowLaws(family, etas, fit.scale).draw(rng, response.weights)
