"""The set of allowed coefficients, and the exact maximum of a quadratic over it."""

from typing import NamedTuple

import numpy as np

from statera._core.types import BoolArray, FloatArray
from statera._kernels.pnar_quadratic import ActiveSet
from statera.network.poisson.fit.parameters import Layout

_ON_BOUND = 1e-12


class Region(NamedTuple):
    """The `budgeted` parameters' absolute values sum to at most 1; some cannot be negative."""

    budgeted: BoolArray
    non_negative: BoolArray

    @classmethod
    def of(cls, layout: Layout) -> "Region":
        """The region of a model."""
        budgeted = np.zeros(layout.size, dtype=bool)
        budgeted[layout.past] = layout.spec.constrained
        return cls(budgeted, layout.non_negative())

    def slack(self, params: FloatArray) -> float:
        """What is left of the budget."""
        return 1 - float(np.abs(params[self.budgeted]).sum())

    def on_budget(self, params: FloatArray) -> bool:
        """Whether the stationarity constraint is active."""
        return self.slack(params) <= _ON_BOUND

    def at_zero(self, params: FloatArray) -> BoolArray:
        """The coefficients that a constraint holds at zero."""
        return (params == 0) & (self.non_negative | (self.budgeted & self.on_budget(params)))

    def violation(self, params: FloatArray, gradient: FloatArray) -> FloatArray:
        """By how much each score misses the Karush-Kuhn-Tucker conditions of a maximum."""
        if self.slack(params) < -_ON_BOUND or (params[self.non_negative] < 0).any():
            return np.full(len(params), np.inf)
        sign = np.sign(params)
        price = np.zeros(len(params))
        if self.on_budget(params):
            price[self.budgeted] = max(0.0, (params * gradient)[self.budgeted].sum())
        pull = np.where(self.non_negative, gradient, np.abs(gradient))
        return np.where(sign == 0, np.maximum(pull - price, 0), np.abs(gradient - price * sign))

    def maximise(self, start: FloatArray, gradient: FloatArray, hessian: FloatArray) -> FloatArray:
        """The allowed x that maximises g'd - d'Hd/2, where d = x - start."""
        x = start.copy()
        bounds = (self.budgeted.view(np.uint8), self.non_negative.view(np.uint8))
        search = ActiveSet(x, gradient, hessian, *bounds, self.on_budget(x))
        for _ in range(len(x)):  # in short runs, for Ctrl-C; a cycle by rounding ends here too
            if search.run(10):
                break
        return x
