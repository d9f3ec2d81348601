"""BFGS with an exact gradient, finished and checked by Newton steps."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from statera._core.types import BoolArray, FloatArray

MOST_STEPS = 400
_CLOSE = 1e-7  # a decrement
_DIFFERENCE_STEP = 1e-4  # in standard errors
_WIDE_ERROR = 3.0  # on a logit or log scale, forward differences may then be 1% off
_STALE_DISTANCE = 1e-3  # a logit or log can change the curvature by a few times its own change
_MOST_ASYMMETRY = 1e-3  # of an information on a scale of 1


class Likelihood(Protocol):
    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        """The log-likelihood and its gradient; the value is not finite where it is undefined."""

    def modes(self) -> list[FloatArray]:
        """The conditional modes at the last point evaluated."""


@dataclass
class Optimum:
    """`covariance` is the inverse information of the free coordinates. `decrement`, twice the
    gain that a Newton step predicts, is the squared distance to the optimum in standard errors.
    `is_last` says that the likelihood was last evaluated at the point."""

    point: FloatArray
    value: float
    covariance: FloatArray
    decrement: float
    converged: bool
    evaluations: int
    is_last: bool


class Search:
    """Maximises over the points `origin + basis @ x`. `covariance` is a guess at the inverse
    information of x."""

    def __init__(
        self, likelihood: Likelihood, origin: FloatArray, basis: FloatArray, covariance: FloatArray
    ) -> None:
        self.likelihood, self.origin, self.basis = likelihood, origin, basis
        self.covariance, self.evaluations = covariance, 0
        self.x = np.zeros(basis.shape[1])
        self.value, self.gradient = self._evaluate(self.x)

    @property
    def point(self) -> FloatArray:
        return self.origin + self.basis @ self.x

    @property
    def decrement(self) -> float:
        return float(self.gradient @ self.covariance @ self.gradient)

    def _evaluate(self, x: FloatArray) -> tuple[float, FloatArray]:
        self.evaluations += 1
        self._last: FloatArray | None = x
        value, gradient = self.likelihood.evaluate(self.origin + self.basis @ x)
        return value if np.isfinite(value + gradient.sum()) else -np.inf, gradient @ self.basis

    def _advance(self, step: FloatArray) -> bool:
        """Move along `step` until the value has risen and the slope has eased."""
        slope, length, found = float(self.gradient @ step), 1.0, None
        for _ in range(40):
            value, gradient = self._evaluate(self.x + length * step)
            gain, new_slope = value - self.value, gradient @ step
            # Near the optimum, rounding hides the gain but not the slope.
            hidden = slope < 1e-4 and abs(gain) < 1e-4 and abs(new_slope) < 0.9 * slope
            if gain > 1e-4 * length * slope or hidden:
                found = self.x + length * step, value, gradient
                if new_slope < 0.9 * slope or length < 1 or length > 1e3:
                    break
                length *= 3
            elif found is not None:
                break
            else:  # toward the peak of the parabola through what is known
                peak = 0.5 * length * slope / (length * slope - gain) if gain < 0 else 0.5
                length *= min(max(peak, 0.1), 0.5)
        if found is not None:
            self.x, self.value, self.gradient = found
        return found is not None

    def climb(self, tolerance: float = _CLOSE, most_steps: int = MOST_STEPS) -> bool:
        """BFGS; true if its own estimate of the decrement fell below the tolerance."""
        for _ in range(most_steps):
            if self.decrement < tolerance:
                return True
            x, gradient = self.x, self.gradient
            if not self._advance(self.covariance @ gradient):
                break
            moved, change = self.x - x, gradient - self.gradient
            bend, mapped = moved @ change, self.covariance @ change
            if bend > 1e-10 * abs(moved @ gradient):
                half = np.outer(moved, (0.5 * (1 + change @ mapped / bend) * moved - mapped) / bend)
                self.covariance = self.covariance + half + half.T
        return False

    def _falls(self, directions: FloatArray) -> FloatArray:
        """Minus the gradient's slope along each row, by a step back if one ahead is undefined."""
        falls = np.empty(directions.shape)
        for k, direction in enumerate(directions):
            for step in (_DIFFERENCE_STEP, -_DIFFERENCE_STEP):
                value, gradient = self._evaluate(self.x + step * direction)
                if value > -np.inf:
                    break
            falls[k] = (self.gradient - gradient) / step if value > -np.inf else np.nan
        return falls

    def _information(self, root: FloatArray, spread: FloatArray) -> FloatArray:
        """Along the columns of `root`."""
        if hasattr(self.likelihood, "information"):
            self._last, axes = None, self.basis @ root
            return axes.T @ self.likelihood.information(self.point) @ axes
        found = (root.T / spread) @ self._falls(np.diag(spread)) @ root
        if np.abs(found - found.T).max() > _MOST_ASYMMETRY or spread.max() > _WIDE_ERROR:
            # On a narrow, curved ridge, or with long steps: central differences along the axes.
            found = (self._falls(root.T) - self._falls(-root.T)) @ root / 2
        return (found + found.T) / 2

    def _measure_curvature(self) -> FloatArray | None:
        """Set the covariance from the observed information. At a saddle, return a way up."""
        spread = np.sqrt(np.abs(self.covariance.diagonal()))
        variances, axes = np.linalg.eigh(self.covariance / np.outer(spread, spread))
        root = spread[:, None] * axes * np.sqrt(variances.clip(1e-12))
        information = self._information(root, spread)
        if not np.isfinite(information).all():
            self.covariance = np.full_like(self.covariance, np.nan)
            return None
        bends, directions = np.linalg.eigh(information)
        directions = root @ directions
        # A singular covariance matrix leaves directions in which the likelihood is flat.
        self.covariance = (directions / np.abs(bends).clip(1e-4)) @ directions.T
        if bends[0] > -1e-3:
            return None
        return np.copysign(1, directions[:, 0] @ self.gradient) * directions[:, 0]

    def _leave_saddle(self, direction: FloatArray) -> bool:
        for length in 0.5 ** np.arange(8):
            value, gradient = self._evaluate(self.x + length * direction)
            if value > self.value + 1e-8:
                self.x, self.value, self.gradient = self.x + length * direction, value, gradient
                return True
        return False

    def maximise(self, for_errors: bool = False, loadings: BoolArray | None = None) -> Optimum:
        """Climb until the observed information confirms a maximum. `for_errors` says that its
        inverse will give standard errors, and so must be that of the final point. It goes with the
        square of a small loading, so moves of the marked `loadings` count relatively."""
        converged, measured_at = len(self.x) == 0, self.x
        for _ in range(0 if converged else 6):
            before = self.value
            self.climb()
            way_up = self._measure_curvature()
            if way_up is not None and self._leave_saddle(way_up):
                continue
            converged, measured_at = self.decrement < 1e-5, self.x
            if converged:
                self._polish()
            # Where a ridge curves, Newton's step fails, and more is left to gain than it predicts.
            on_ridge = self.x is measured_at and self.decrement > _CLOSE
            if (converged and not on_ridge) or np.isnan(self.decrement) or self.value == before:
                break
        if converged:
            unit = np.ones(len(self.x))
            if loadings is not None:
                unit[loadings] = np.abs(self.point @ self.basis)[loadings].clip(_STALE_DISTANCE, 1)
            if for_errors and (np.abs(self.x - measured_at) > _STALE_DISTANCE * unit).any():
                self._measure_curvature()
        found = self.point, self.value, self.covariance, self.decrement
        return Optimum(*found, converged, self.evaluations, self._last is self.x)

    def _polish(self) -> None:
        for _ in range(3):
            if self.decrement < 1e-15:
                return
            x = self.x + self.covariance @ self.gradient
            value, gradient = self._evaluate(x)
            if value < self.value - 1e-6 or gradient @ self.covariance @ gradient > self.decrement:
                return
            self.x, self.value, self.gradient = x, value, gradient
