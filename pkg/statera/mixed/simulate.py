"""Drawing responses from a fitted mixed model."""

from dataclasses import replace

import numpy as np

from statera._core.errors import InputError
from statera._core.types import FloatArray
from statera.mixed.conditional import linear_predictor
from statera.mixed.engine.fit import Estimate
from statera.mixed.model import MixedModel


def draw_response(
    model: MixedModel, fit: Estimate, rng: np.random.Generator, new_effects: bool = True
) -> FloatArray:
    """One response per row, on the scale of the model's own `y`."""
    response, family = model.response, model.response.family
    if new_effects:
        fit = replace(fit, modes=[rng.standard_normal(mode.shape) for mode in fit.modes])
    eta = linear_predictor(fit, model.matrices)
    if family.is_bounded and (eta <= 0 if family.link == "inverse" else eta > 0).any():
        raise InputError(
            f"A drawn random effect gave an invalid mean under the {family.link} link. "
            "Simulate with new_effects=False, or fit with another link."
        )
    mu = family.mean(eta)
    if family.name == "gaussian":
        return rng.normal(mu, 1 / np.sqrt(fit.scale * response.weights))
    if (response.weights != (1 if response.trials is None else response.trials)).any():
        raise InputError(
            "These weights count repeated rows, and one draw cannot stand for several. "
            "Repeat the rows and fit without weights."
        )
    if response.trials is not None:
        return rng.binomial(response.trials.astype(np.int64), mu) / response.trials
    if family.name in ("gamma", "exponential"):
        return rng.gamma(fit.scale, mu / fit.scale).clip(np.finfo(float).tiny)
    if family.name == "negative_binomial" and fit.scale > 0:
        mu = rng.gamma(1 / fit.scale, mu * fit.scale)
    return rng.poisson(mu).astype(np.float64)
