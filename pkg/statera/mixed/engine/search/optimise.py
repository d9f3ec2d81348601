"""Maximising a log-likelihood whose exact gradient is known.

BFGS does the climbing, with a line search for the Wolfe conditions (Nocedal and Wright 2006,
Numerical Optimization, algorithms 3.5 and 6.1). Its estimate of the curvature is too rough to
confirm a maximum or to give standard errors. So the observed information is then measured by
differencing the gradient, and a few Newton steps finish the search.

Progress is judged by the Newton *decrement* g' C g, where g is the gradient and C the inverse
information. It is the squared distance to the maximum in standard errors, and twice the gain in
log-likelihood that is left, so no tolerance here depends on the units of the data.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from statera._core.types import BoolArray, FloatArray

# Decrements. A maximum is confirmed within 0.003 standard errors. BFGS aims ten times closer,
# because its own decrement is only an estimate, and Newton's steps go on to the rounding error.
_CONVERGED = 1e-5
_CLOSE = 1e-7
_EXACT = 1e-15

# The Wolfe conditions, with Nocedal and Wright's constants for quasi-Newton methods (section 3.1).
_SUFFICIENT_GAIN = 1e-4
_FLATTER_SLOPE = 0.9
_HIDDEN_GAIN = 1e-4  # a smaller gain may be lost in the rounding of a large log-likelihood
_SHORTEST_STEP, _LONGEST_STEP = 1e-12, 1e3  # as multiples of the quasi-Newton step

_MOST_ROUNDS = 6  # of climbing and then measuring the curvature; one is usual
_MOST_POLISHES = 3  # each Newton step about squares the decrement

_DIFFERENCE_STEP = 1e-4  # in standard errors
# Forward differences are replaced by central ones if a standard error on a logit or log scale is
# this wide, as they may then be 1% off, or if they leave the information this asymmetric.
_WIDE_ERROR = 3.0
_MOST_ASYMMETRY = 1e-3
_MOST_ASYMMETRY_TO_CONFIRM = 0.02  # where the information gives no standard errors
# Eigenvalues of the information, on a scale where BFGS expects 1. A singular covariance matrix
# leaves directions in which the likelihood is flat, and rounding can bend those slightly upwards.
_FLAT, _SADDLE = 1e-4, -1e-3
# A logit or a log can change the curvature by a few times its own change. So after a move of this
# size, the information is measured again before it gives standard errors.
_STALE_DISTANCE = 1e-3

# An ordinary fit takes about 20 evaluations and 3 more per parameter, for each maximum that it
# visits, and one that follows a flat ridge about 600. A search that needs more is getting nowhere.
_BASE_EVALUATIONS, _EVALUATIONS_PER_PARAMETER = 1_000, 100


class Likelihood(Protocol):
    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        """The log-likelihood and its gradient; the value is not finite where it is undefined."""

    def modes(self) -> list[FloatArray]:
        """The conditional modes at the last point evaluated."""


class Budget:
    """The evaluations of the likelihood that one fit may use, over all its searches.

    It counts work rather than seconds, so that a fit is the same on every machine.
    """

    def __init__(self, n_parameters: int) -> None:
        self.limit = _BASE_EVALUATIONS + _EVALUATIONS_PER_PARAMETER * n_parameters
        self.used = 0

    @property
    def is_spent(self) -> bool:
        return self.used >= self.limit


@dataclass
class Optimum:
    """The end of a search. `covariance` is the inverse information of the free coordinates.
    `is_last` says that the likelihood was last evaluated at `point`."""

    point: FloatArray
    value: float
    covariance: FloatArray
    decrement: float
    converged: bool
    evaluations: int
    is_last: bool


class Search:
    """Maximises over the points `origin + basis @ x`, from x = 0.

    `covariance` is a first guess at the inverse information of x. Once the budget is spent, the
    search stays at its best point, and only measures the curvature there.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        origin: FloatArray,
        basis: FloatArray,
        covariance: FloatArray,
        budget: Budget | None = None,
    ) -> None:
        self.likelihood = likelihood
        self.origin = origin
        self.basis = basis
        self.covariance = covariance
        self.budget = budget or Budget(basis.shape[1])
        self.x = np.zeros(basis.shape[1])
        self._for_errors = False
        self.value, self.gradient = self._evaluate(self.x)

    @property
    def point(self) -> FloatArray:
        return self.origin + self.basis @ self.x

    @property
    def decrement(self) -> float:
        return float(self.gradient @ self.covariance @ self.gradient)

    def maximise(self, for_errors: bool = False, loadings: BoolArray | None = None) -> Optimum:
        """Climb until the observed information confirms a maximum.

        `for_errors` says that the covariance will give standard errors, and so must be that of the
        final point. `loadings` marks the coordinates that are square roots of variances.
        """
        self._for_errors = for_errors
        converged = len(self.x) == 0
        measured_at = self.x
        for round_number in range(0 if converged else _MOST_ROUNDS):
            before = self.value if round_number else -np.inf  # the caller may have climbed already
            self.climb()
            way_up = self._measure_curvature()
            if way_up is not None and self._leave_saddle(way_up):
                continue
            measured_at = self.x
            converged = self.decrement < _CONVERGED
            if converged:
                self._polish()
            # Where a ridge curves, Newton's step fails, and more is left to gain than it predicts.
            on_ridge = self.x is measured_at and self.decrement > _CLOSE
            if converged and not on_ridge:
                break
            if np.isnan(self.decrement) or self.value == before or self.budget.is_spent:
                break
        if converged and for_errors and self._has_moved_from(measured_at, loadings):
            self._measure_curvature()
        return Optimum(
            point=self.point,
            value=self.value,
            covariance=self.covariance,
            decrement=self.decrement,
            converged=converged,
            evaluations=self.budget.used,
            is_last=self._last is self.x,
        )

    def climb(
        self,
        tolerance: float = _CLOSE,
        most_steps: int | None = None,
        until: Callable[[FloatArray], bool] | None = None,
    ) -> None:
        """Take BFGS steps until its own decrement is below the tolerance, no step helps, or
        `until` is true of the point."""
        for _ in range(self.budget.limit if most_steps is None else most_steps):
            if until is not None and until(self.point):
                return
            x, gradient = self.x, self.gradient
            if self.decrement < tolerance or not self._line_search(self.covariance @ gradient):
                return
            self._update_covariance(self.x - x, gradient)

    def _evaluate(self, x: FloatArray) -> tuple[float, FloatArray]:
        self.budget.used += 1
        self._last: FloatArray | None = x
        value, gradient = self.likelihood.evaluate(self.origin + self.basis @ x)
        if not np.isfinite(value + gradient.sum()):
            value = -np.inf
        return value, gradient @ self.basis

    def _line_search(self, step: FloatArray) -> bool:
        """Move along `step` until the value has risen and the slope has eased."""
        slope = float(self.gradient @ step)
        length, found = 1.0, None
        while length > _SHORTEST_STEP and not self.budget.is_spent:
            x = self.x + length * step
            value, gradient = self._evaluate(x)
            gain = value - self.value
            new_slope = gradient @ step
            # Near the maximum, rounding hides the gain but not the slope.
            is_hidden = slope < _HIDDEN_GAIN and abs(gain) < _HIDDEN_GAIN
            has_eased = abs(new_slope) < _FLATTER_SLOPE * slope
            if gain > _SUFFICIENT_GAIN * length * slope or (is_hidden and has_eased):
                found = x, value, gradient
                if new_slope < _FLATTER_SLOPE * slope or not 1 <= length <= _LONGEST_STEP:
                    break
                length *= 3
            elif found is not None:
                break
            else:
                # Go back to the top of the parabola through what is known, within the usual
                # safeguards of a tenth and a half of the step.
                top = 0.5 * length * slope / (length * slope - gain) if gain < 0 else 0.5
                length *= min(max(top, 0.1), 0.5)
        if found is not None:
            self.x, self.value, self.gradient = found
        return found is not None

    def _update_covariance(self, moved: FloatArray, old_gradient: FloatArray) -> None:
        """The BFGS update of the inverse information (Nocedal and Wright, equation 6.17)."""
        change = old_gradient - self.gradient
        curvature = moved @ change
        if curvature > 1e-10 * abs(moved @ old_gradient):  # or it would not stay positive definite
            mapped = self.covariance @ change
            stretch = 0.5 * (1 + change @ mapped / curvature)
            half = np.outer(moved, (stretch * moved - mapped) / curvature)
            self.covariance = self.covariance + half + half.T

    def _gradient_falls(self, directions: FloatArray) -> FloatArray:
        """Minus the gradient's slope along each row, by a step back if one ahead is undefined."""
        falls = np.full(directions.shape, np.nan)
        for k, direction in enumerate(directions):
            for step in (_DIFFERENCE_STEP, -_DIFFERENCE_STEP):
                value, gradient = self._evaluate(self.x + step * direction)
                if value > -np.inf:
                    falls[k] = (self.gradient - gradient) / step
                    break
        return falls

    def _information(self, root: FloatArray, errors: FloatArray) -> FloatArray:
        """The observed information along the columns of `root`."""
        if hasattr(self.likelihood, "information"):
            self._last = None
            axes = self.basis @ root
            return axes.T @ self.likelihood.information(self.point) @ axes
        found = (root.T / errors) @ self._gradient_falls(np.diag(errors)) @ root
        asymmetry = np.abs(found - found.T).max()
        is_inexact = asymmetry > _MOST_ASYMMETRY or errors.max() > _WIDE_ERROR
        if asymmetry > _MOST_ASYMMETRY_TO_CONFIRM or (is_inexact and self._for_errors):
            found = (self._gradient_falls(root.T) - self._gradient_falls(-root.T)) @ root / 2
        return (found + found.T) / 2

    def _measure_curvature(self) -> FloatArray | None:
        """Set the covariance from the observed information. At a saddle, return a way up."""
        # Along the columns of a square root of the present covariance, the information is near
        # the identity, whatever the scales of the parameters and their correlations.
        errors = np.sqrt(np.abs(self.covariance.diagonal()))
        variances, axes = np.linalg.eigh(self.covariance / np.outer(errors, errors))
        root = errors[:, None] * axes * np.sqrt(variances.clip(1e-12))
        information = self._information(root, errors)
        if not np.isfinite(information).all():
            self.covariance = np.full_like(self.covariance, np.nan)
            return None
        curvatures, directions = np.linalg.eigh(information)
        directions = root @ directions
        self.covariance = (directions / np.abs(curvatures).clip(_FLAT)) @ directions.T
        if curvatures[0] > _SADDLE:
            return None
        return np.copysign(1, directions[:, 0] @ self.gradient) * directions[:, 0]

    def _leave_saddle(self, direction: FloatArray) -> bool:
        """Try steps from one standard error down to a hundredth of one."""
        for length in () if self.budget.is_spent else 0.5 ** np.arange(8):
            x = self.x + length * direction
            value, gradient = self._evaluate(x)
            if value > self.value + 1e-8:
                self.x = x
                self.value = value
                self.gradient = gradient
                return True
        return False

    def _polish(self) -> None:
        """Take Newton's steps for as long as they come closer."""
        for _ in range(_MOST_POLISHES):
            if self.decrement < _EXACT:
                return
            x = self.x + self.covariance @ self.gradient
            value, gradient = self._evaluate(x)
            if value < self.value - 1e-6 or gradient @ self.covariance @ gradient > self.decrement:
                return
            self.x = x
            self.value = value
            self.gradient = gradient

    def _has_moved_from(self, x: FloatArray, loadings: BoolArray | None) -> bool:
        """Whether the information at `x` is out of date. It goes with the square of a small
        loading, so a loading's move counts relative to its size."""
        unit = np.ones(len(x))
        if loadings is not None:
            unit[loadings] = np.abs(self.point @ self.basis)[loadings].clip(_STALE_DISTANCE, 1)
        return bool((np.abs(self.x - x) > _STALE_DISTANCE * unit).any())
