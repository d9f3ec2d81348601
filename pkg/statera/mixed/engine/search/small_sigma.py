"""Coordinates for a linear model whose residual variance is heading for zero.

A time term or a field can leave nothing for the residual. The search holds deviations relative to
sigma, so they would then grow without end, and rounding would swamp the likelihood. Instead, the
largest one is held still and sigma takes its place, which makes zero an ordinary stationary point.
"""

import numpy as np

from statera._core.types import FloatArray, IntArray
from statera.mixed.engine.problem import Problem
from statera.mixed.engine.search.optimise import Likelihood

SMALL_SIGMA = 0.05  # as a share of a term's deviation; from here on, the coordinates change
# The share that stands for zero. Its square changes no printed digit, and H, whose condition grows
# as the inverse of that square, still keeps half of its digits.
LEAST_SIGMA = 2e-4


def rivals_of_sigma(problem: Problem) -> IntArray:
    """The entries of the point that hold the deviation of a term other than a smooth."""
    found: list[int] = []
    for rows, at in zip(problem.terms, problem.term_slices, strict=True):
        if problem.family.is_linear and not rows.term.is_population:
            found += range(at.start, at.start + rows.term.n_deviations)
    return np.array(found, dtype=np.int64)


class BySigma:
    """A profiled likelihood, with all deviations in units of the one that is entry `held` of a
    point. That entry has sigma instead."""

    def __init__(self, problem: Problem, inner: Likelihood, held: int) -> None:
        self._deviations = problem.deviations
        self._inner = inner
        self._held = held
        self.modes = inner.modes

    def from_relative(self, relative: FloatArray) -> FloatArray:
        """The point in these coordinates."""
        point = relative.copy()
        point[self._held] = 1
        point[self._deviations] /= abs(relative[self._held])
        return point

    def to_relative(self, point: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The point with deviations relative to sigma, and its derivatives (a column each)."""
        sigma = np.hypot(point[self._held], LEAST_SIGMA)
        factors = np.ones(len(point))
        factors[self._deviations] = 1 / sigma
        relative = point * factors
        relative[self._held] = 1 / sigma
        jacobian = np.diag(factors)
        by_sigma = -relative[self._deviations] / sigma
        jacobian[self._deviations, self._held] = by_sigma * point[self._held] / sigma
        return relative, jacobian

    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        relative, jacobian = self.to_relative(point)
        value, gradient = self._inner.evaluate(relative)
        return value, gradient @ jacobian
