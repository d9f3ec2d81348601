"""The set of allowed coefficients, and the exact maximum of a quadratic over it."""

from typing import NamedTuple

import numpy as np

from statera._core.types import BoolArray, FloatArray
from statera._kernels.pnar_quadratic import ActiveSet

_ON_BOUND = 1e-12


class Region(NamedTuple):
    """The `budgeted` coefficients' absolute values sum to at most 1; all may have to be >= 0."""

    budgeted: BoolArray
    non_negative: bool

    @classmethod
    def of(cls, p: int, m: int, logarithmic: bool, constrained: bool) -> "Region":
        """The region of a PNAR(p) with m coefficients."""
        budgeted = np.zeros(m, dtype=bool)
        budgeted[1 : 2 * p + 1] = constrained
        return cls(budgeted, not logarithmic)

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
        if self.slack(params) < -_ON_BOUND or (self.non_negative and params.min() < 0):
            return np.full(len(params), np.inf)
        sign, price = np.sign(params), np.zeros(len(params))
        if self.on_budget(params):
            price[self.budgeted] = max(0.0, (params * gradient)[self.budgeted].sum())
        pull = gradient if self.non_negative else np.abs(gradient)
        return np.where(sign == 0, np.maximum(pull - price, 0), np.abs(gradient - price * sign))

    def maximise(self, start: FloatArray, gradient: FloatArray, hessian: FloatArray) -> FloatArray:
        """The allowed x that maximises g'd - d'Hd/2, where d = x - start."""
        x, budgeted = start.copy(), self.budgeted.view(np.uint8)
        search = ActiveSet(x, gradient, hessian, budgeted, self.non_negative, self.on_budget(x))
        for _ in range(len(x)):  # in short runs, for Ctrl-C; a cycle by rounding ends here too
            if search.run(10):
                break
        return x
