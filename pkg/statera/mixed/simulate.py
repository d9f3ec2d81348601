"""Drawing responses from a fitted mixed model."""

from dataclasses import replace

import numpy as np

from statera._core.errors import InputError
from statera._core.types import FloatArray
from statera.mixed.engine.estimates import Estimate, PredictorEstimate, TermEstimate
from statera.mixed.model import MixedModel
from statera.mixed.prediction.conditional import linear_predictor
from statera.mixed.prediction.moments import RowDistributions
from statera.mixed.terms.base import Term
from statera.mixed.terms.cholesky import SparseCholesky


class _TermSampler:
    def __init__(self, term: Term, found: TermEstimate) -> None:
        prior = term.prior(found.parameters)
        self._found = found
        self._loading = term.loading_matrix(prior.loading)
        self._factor = SparseCholesky.of(term.pattern, prior.precision)

    def draw(self, rng: np.random.Generator) -> TermEstimate:
        return replace(self._found, effects=self._loading @ self._factor.draw(rng))


class Sampler:
    """Holds the factors that repeated draws share.

    With `new_effects`, the random effects are drawn anew. A smooth always keeps its fitted curve.
    """

    def __init__(self, model: MixedModel, fit: Estimate, new_effects: bool = True) -> None:
        response = model.response
        trials = np.ones(len(response.y)) if response.trials is None else response.trials
        are_precisions = response.family.distribution.weights_are_precisions
        if not are_precisions and (response.weights != trials).any():
            raise InputError(
                "These weights count repeated rows, and one draw cannot stand for several. "
                "Repeat the rows and fit without weights."
            )
        self._model = model
        self._fit = fit
        self._new_effects = new_effects
        self._terms = {
            (name, k): _TermSampler(rows.term, fit.parts[name].terms[k])
            for name, each in model.all_matrices.items()
            for k, rows in enumerate(each.terms)
            if new_effects and not rows.term.is_population
        }
        self._residuals = None
        if model.correlation is not None:
            precision = model.correlation.precision(fit.correlation_parameters)[0]
            self._residuals = SparseCholesky.of(model.correlation.sites.blocks.pattern, precision)

    def _effects(self, name: str, rng: np.random.Generator) -> PredictorEstimate:
        part = self._fit.parts[name]
        if not self._new_effects:
            return part
        modes = [rng.standard_normal(mode.shape) for mode in part.modes]
        terms = [
            self._terms[name, k].draw(rng) if (name, k) in self._terms else found
            for k, found in enumerate(part.terms)
        ]
        return replace(part, modes=modes, terms=terms)

    def draw(self, rng: np.random.Generator) -> FloatArray:
        """One response per row, on the scale of the model's own `y`."""
        response, family = self._model.response, self._model.response.family
        etas = {
            name: linear_predictor(self._effects(name, rng), rows)
            for name, rows in self._model.all_matrices.items()
        }
        if family.is_bounded and not family.is_valid(etas["mean"]):
            raise InputError(
                f"A drawn random effect gave an invalid mean under the {family.link} link. "
                "Simulate with new_effects=False, or fit with another link."
            )
        rows = RowDistributions(family, etas, self._fit.scale)
        if self._residuals is None:
            return rows.draw(rng, response.weights)
        return rows.mu + np.sqrt(rows.dispersion / response.weights) * self._residuals.draw(rng)


def draw_response(
    model: MixedModel, fit: Estimate, rng: np.random.Generator, new_effects: bool = True
) -> FloatArray:
    """A single draw of a `Sampler`."""
    return Sampler(model, fit, new_effects).draw(rng)
