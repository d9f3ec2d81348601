"""Laplace's approximation for any groupings and linear predictors, with its exact gradient.

The random effects u are standard normal. The integral over them is replaced by that of a normal
density around their conditional mode (Tierney and Kadane 1986), so each evaluation of the
likelihood first finds that mode by Newton's method.
"""

import numpy as np

from statera._core.types import FloatArray
from statera._kernels.mixed_rows import Products
from statera.mixed.engine.likelihoods.rows import make_rows
from statera.mixed.engine.problem import Problem

# The last Newton step squares this, and value and gradient are corrected for what is then left.
_LAST_DECREMENT = 3e-7
_HIDDEN_DECREMENT = 1e-6  # below this, rounding can hide the gain of a step
# Passes over the rows in one search for the mode, which usually takes three to five. Many more mean
# that the steps are being halved against the edge of the support, where there is no mode to find.
MOST_PASSES = 80
# A mode is carried to a new point in at most this many moves.
_MOST_MOVES = 12


def definite_part(weight: FloatArray) -> FloatArray:
    """Row weights that are sure to give a positive definite system."""
    return weight.clip(0) * np.eye(len(weight))[:, :, None]


class Laplace:
    """log L = l(mode) - |mode|^2 / 2 - log det H / 2. docs/glmer.md derives the gradient."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.system = problem, (system := problem.system)
        columns = system.matrix.indices.astype(np.int32, copy=False).reshape(system.a.shape)
        self.products = Products(system.a, columns, system.predictor_of)
        self.rows = make_rows(problem.response, problem.random)
        self.mode = np.zeros(self.system.size)
        self._mode_at: FloatArray | None = None  # the point that `mode` belongs to

    def modes(self) -> list[FloatArray]:
        """The conditional modes of u at the last point evaluated."""
        return [self.mode[slots] for slots in self.system.slots]

    def _shifts(self, u: FloatArray) -> FloatArray:
        return self.products.shifts(u)

    def _slope(self, by_eta: FloatArray, u: FloatArray) -> FloatArray:
        return self.products.slope(by_eta, u)

    def _solve(self, weight: FloatArray, right: FloatArray) -> FloatArray:
        return self.system.solve(right)

    def _penalised(self, u: FloatArray, final: bool = False) -> float:
        effects = u[: self.system.size]
        return self.rows.evaluate(self._shifts(u), final) - 0.5 * float(effects @ effects)

    def _newton_step(self, u: FloatArray) -> tuple[FloatArray, float] | None:
        """The step from `u`, where the rows were last evaluated, and its decrement."""
        weight = self.rows.weight
        if not self.system.prepare(weight):
            weight = definite_part(weight)
            if not self.system.prepare(weight):
                return None
        slope = self._slope(self.rows.score, u)
        step = self._solve(weight, slope)
        decrement = float(slope @ step)
        if len(weight) > 1:
            # No effect moves by more than its own standard deviation. Otherwise one level's wild
            # step would have the steps of all levels halved.
            short = step.clip(-1, 1)
            if slope @ short > 0:
                step = short
        return step, decrement

    def _find_mode(self, u: FloatArray, value: float) -> float:
        """Newton's method with step halving, from a `u` whose penalised log-density is `value`.
        Returns that at the mode, or -inf if it finds none."""
        proposal = self._newton_step(u)
        for _ in range(MOST_PASSES):
            if proposal is None:
                break
            step, decrement = proposal
            is_final = decrement < _LAST_DECREMENT
            slack = np.inf if decrement < _HIDDEN_DECREMENT else 1e-12 * (1 + abs(value))
            reached = self._penalised(u + step, is_final)
            if not reached > value - slack:
                proposal = step / 2, decrement
            elif is_final:
                self.mode = u + step
                return reached
            else:
                u, value = u + step, reached
                proposal = self._newton_step(u)
        return -np.inf

    def _move_to(self, point: FloatArray) -> float | None:
        """Find the mode at `point`, from the last mode or else from zero. Returns None if both of
        those put some response outside the support of its distribution."""
        problem = self.problem
        self.system.load(problem.loadings(point))
        self.rows.load(problem.fixed_predictors(point), problem.scale(point)[0])
        found = None
        for start in (self.mode, np.zeros_like(self.mode)):
            value = self._penalised(start)
            if value > -np.inf:
                found = self._find_mode(start, value)
                if found > -np.inf:
                    self._mode_at = point.copy()
                    break
        return found

    def _follow_to(self, point: FloatArray) -> float:
        """The penalised log-density at the mode for `point`, or -inf.

        Where the support moves with the predictors, no known mode may lie inside it. The last mode
        is then carried over through points in between.
        """
        share = 1.0
        for _ in range(_MOST_MOVES):
            last = self._mode_at
            if last is None or share == 1:
                value = self._move_to(point)
            else:
                value = self._move_to(last + share * (point - last))
            if value is None and last is not None:
                share /= 2
            elif value is None or value == -np.inf:
                break
            elif share == 1:
                return value
            else:
                share *= 2
        return -np.inf

    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        problem, system, rows = self.problem, self.system, self.rows
        gradient, value = np.zeros(problem.size), self._follow_to(point)
        log_determinant = system.factorise(rows.curvature) if value > -np.inf else np.nan
        if np.isnan(log_determinant):
            return -np.inf, gradient

        inverse = system.inverse_parts()
        leverage = self.products.leverage(inverse)
        by_eta = rows.by_random(leverage)
        if rows.expected_weights and not system.prepare(rows.weight):
            return -np.inf, gradient
        pull = self._solve(rows.weight, self._slope(by_eta, self.mode))
        moved = self._shifts(pull)
        value += float(np.vdot(rows.score, moved) - self.mode[: system.size] @ pull[: system.size])
        by_eta -= np.einsum("rsi,si->ri", rows.weight, moved)
        problem.fill_gradient(gradient, point, *rows.by_inputs(by_eta, leverage, moved))

        self.products.by_entries(by_eta, rows.score, rows.curvature, self.mode, pull, inverse)
        parts = zip(problem.groupings, system.spans, problem.loading_slices, strict=True)
        for g, span, place in parts:
            gradient[place] = (g.z.T @ inverse[0, :, span]).ravel()
        return value - 0.5 * log_determinant, gradient


class JointMode(Laplace):
    """lme4's nAGQ = 0: beta maximises the penalised density along with u, so the search needs only
    the other parameters. `mode` ends in beta's distance from the point's."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.mode = np.zeros(self.system.size + problem.n_fixed)

    def _shifts(self, u: FloatArray) -> FloatArray:
        return super()._shifts(u) + self.problem.x @ u[self.system.size :]

    def _slope(self, by_eta: FloatArray, u: FloatArray) -> FloatArray:
        return np.append(super()._slope(by_eta, u[: self.system.size]), by_eta[0] @ self.problem.x)

    def _eliminate(self, weight: FloatArray) -> tuple[FloatArray, FloatArray]:
        """H^-1 A'WX, and the information on beta that is left."""
        x, w = self.problem.x, weight[0, 0]
        cross = self.system.weighted_cross(w, x)
        solved = self.system.solve(cross)
        return solved, (x.T * w) @ x - cross.T @ solved

    def _solve(self, weight: FloatArray, right: FloatArray) -> FloatArray:
        size, (solved, precision) = self.system.size, self._eliminate(weight)
        beta = np.linalg.pinv(precision, 1e-14, True) @ (right[size:] - right[:size] @ solved)
        return np.append(self.system.solve(right[:size]) - solved @ beta, beta)

    def coefficients(self) -> tuple[FloatArray, FloatArray]:
        """beta's distance from the last point's, and its covariance given the other parameters."""
        self.system.prepare(self.rows.curvature)
        precision = self._eliminate(self.rows.curvature)[1]
        return self.mode[self.system.size :], np.asarray(np.linalg.pinv(precision, 1e-14, True))


class Ungrouped:
    """The exact likelihood of a model without random effects."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.rows = problem, make_rows(problem.response, [])

    def modes(self) -> list[FloatArray]:
        return []

    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        problem, rows, gradient = self.problem, self.rows, np.zeros(self.problem.size)
        rows.load(problem.fixed_predictors(point), problem.scale(point)[0])
        value = rows.evaluate(final=True)
        # With no random predictor, the three arguments are empty.
        problem.fill_gradient(gradient, point, *rows.by_inputs(rows.score, rows.weight, rows.score))
        return value, gradient
