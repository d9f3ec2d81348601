"""The linear model that stands for a fit near its estimate.

For a Gaussian response it is the model itself. In other families each row's log-density is
replaced by a parabola in its linear predictors, as in Laplace's method. V is the covariance of
this working response, with the random effects integrated out.
"""

from collections.abc import Callable

import numpy as np

from statera._core.memory import require_memory
from statera._core.types import FloatArray
from statera.mixed.engine.likelihoods.rows import make_rows, row_derivatives
from statera.mixed.fitted import Fitted
from statera.mixed.prediction.conditional import linear_predictors


def score_and_weight(fitted: Fitted) -> tuple[FloatArray, FloatArray]:
    """Each row's first derivative in the mean's predictor, and the weight of Laplace's method."""
    model = fitted.model
    fit = fitted.estimate
    rows = make_rows(model.response, [0])
    rows.load(list(linear_predictors(fit, model.all_matrices).values()), fit.scale)
    rows.evaluate(final=True)
    return rows.score[0].copy(), rows.curvature[0, 0].copy()


class Working:
    """For the mean alone; any other predictors are held at their estimates."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted
        self.x = fitted.model.matrices.x
        self._row_scores, weight = score_and_weight(fitted)
        self.weight = weight.clip(0)
        self.marginal = fitted.marginal(self.weight)

    @property
    def residuals(self) -> FloatArray:
        """Of a linear model, about its fixed effects."""
        model = self.fitted.model
        return model.response.y - model.matrices.offset - self.x @ self.fitted.estimate.beta

    @property
    def scores(self) -> FloatArray:
        """V^-1 times the residuals about the fixed effects."""
        if self.fitted.model.correlation is None:
            return self._row_scores
        return self.times_precision(self.residuals[:, None])[:, 0]

    def times_precision(self, values: FloatArray) -> FloatArray:
        """V^-1 times a matrix."""
        return self.marginal.times_precision(values)


class JointWorking:
    """For all predictors together. `scores` is predictors x rows."""

    def __init__(self, fitted: Fitted, further: FloatArray) -> None:
        """`further` are columns of the mean, whose coefficients come after all the model's own."""
        model = fitted.model
        fit = fitted.estimate
        self.conditional = fitted.conditional()
        self.columns = [*enumerate(each.x for each in model.all_matrices.values()), (0, further)]
        etas = list(linear_predictors(fit, model.all_matrices).values())
        count = len(etas)  # a constant dispersion comes after these, and is held
        self.weights = self.conditional.all_weights[:count, :count]
        self.scores = row_derivatives(model.response, etas, fit.scale)[1][:count]

    def times_precision(self, values: FloatArray) -> FloatArray:
        """V^-1 times an array of predictors x rows x columns."""
        weighted = np.einsum("kli,lic->kic", self.weights, values)
        if random := self.conditional.random:
            effects = self.conditional.effects
            absorbed = effects.times(effects.solve(effects.transposed_times(weighted[random])))
            weighted -= np.einsum("kri,ric->kic", self.weights[:, random], absorbed)
        return np.asarray(weighted)

    def totals(
        self, products: Callable[[FloatArray, FloatArray], FloatArray]
    ) -> tuple[FloatArray, FloatArray]:
        """Each cluster's X'V^-1 X and score, given the function that multiplies by cluster."""
        ends = np.cumsum([x.shape[1] for _, x in self.columns])
        require_memory(32.0 * self.scores.size * ends[-1], "cluster=", "Use fewer coefficients.")
        design = np.zeros((*self.scores.shape, ends[-1]))
        for (k, x), end in zip(self.columns, ends, strict=True):
            design[k, :, end - x.shape[1] : end] = x
        both = np.concatenate([self.times_precision(design), self.scores[:, :, None]], axis=2)
        found = np.concatenate([products(x, both[k]) for k, x in self.columns], axis=1)
        return found[:, :, :-1], found[:, :, -1]
