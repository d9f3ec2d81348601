"""Laplace's approximation for any random effects and linear predictors, with its exact gradient.

The random effects u have precision Q. The integral over them is replaced by that of a normal
density around their conditional mode (Tierney and Kadane 1986), so each evaluation of the
likelihood first finds that mode by Newton's method.
"""

import math

import numpy as np

from statera._core.types import FloatArray
from statera.mixed.engine.likelihoods.rows import make_rows
from statera.mixed.engine.problem import Problem
from statera.mixed.engine.solvers.effects import Effects

# The last Newton step squares this, and value and gradient are corrected for what is then left.
_LAST_DECREMENT = 3e-7
_HIDDEN_DECREMENT = 1e-6  # below this, rounding can hide the gain of a step
# That correction is far below 1e-3 at a true mode. A large one means that the search stopped on the
# edge of the support, or where the curvature vanishes, and the approximation is worthless there.
_LARGEST_CORRECTION = 1.0
# Passes over the rows in one search for the mode, which usually takes three to five. Many more mean
# that the steps are being halved against the edge of the support, where there is no mode to find.
MOST_PASSES = 80
# A mode is carried to a new point in at most this many moves.
_MOST_MOVES = 12


def definite_part(weight: FloatArray) -> FloatArray:
    """Row weights that are sure to give a positive definite system."""
    return weight.clip(0) * np.eye(len(weight))[:, :, None]


class Laplace:
    """log L = l(mode) - mode' Q mode / 2 - (log det H - log det Q) / 2."""

    def __init__(self, problem: Problem, effects: Effects | None = None) -> None:
        self.problem = problem
        self.effects = problem.effects() if effects is None else effects
        self.rows = make_rows(problem.response, self.effects.random)
        self.mode = np.zeros(self.effects.size)
        self._mode_at: FloatArray | None = None  # the point that `mode` belongs to
        self._grouped = slice(self.effects.system.n_grouped)
        self._constant = 0.0
        self._last_etas: FloatArray | None = None  # the random predictors at the last mode

    def modes(self) -> list[FloatArray]:
        """The conditional modes of u at the last point evaluated."""
        return self.effects.modes(self.mode)

    def _penalised(self, u: FloatArray, final: bool = False) -> float:
        penalty = float(u @ self.effects.prior_times(u))
        return self.rows.evaluate(self.effects.shifts(u), final) - penalty / 2

    def _newton_step(self, u: FloatArray) -> tuple[FloatArray, float] | None:
        """The step from `u`, where the rows were last evaluated, and its decrement."""
        weight = self.rows.weight
        if not self.effects.prepare(weight):
            weight = definite_part(weight)
            if not self.effects.prepare(weight):
                return None
        slope = self.effects.slope(self.rows.score, u)
        step = self.effects.solve(slope)
        decrement = float(slope @ step)
        if len(weight) > 1:
            # No group's effect moves by more than its standard deviation. Otherwise one level's
            # wild step would have the steps of all levels halved.
            short = step.copy()
            short[self._grouped] = step[self._grouped].clip(-1, 1)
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
                u = u + step
                value = reached
                proposal = self._newton_step(u)
        return -np.inf

    def _mode_from_last_fit(self, shifts: FloatArray) -> float:
        """`_find_mode`, with a first step that linearises the rows at these `shifts`, which give
        the last fitted values.

        A smooth or a field keeps its fitted values nearly the same as its loading changes, while
        u changes a great deal. So this start saves one or two factorisations.
        """
        effects, rows, u = self.effects, self.rows, self.mode
        if rows.evaluate(shifts) == -np.inf or not effects.prepare(rows.weight):
            return -np.inf
        working = rows.score + np.einsum("rsi,si->ri", rows.weight, shifts - effects.shifts(u))
        u = u + effects.solve(effects.slope(working, u))
        moves = np.abs(effects.shifts(u) - shifts)
        is_final = np.einsum("ri,rsi,si->", moves, np.abs(rows.weight), moves) < _LAST_DECREMENT
        value = self._penalised(u, is_final)
        if value > -np.inf and is_final:
            self.mode = u
        elif value > -np.inf:
            value = self._find_mode(u, value)
        return value

    def _mode_from_last_effects(self) -> float | None:
        """`_find_mode` from the last mode, or else from zero. None if both of those put some
        response outside the support of its distribution."""
        found = None
        for start in (self.mode, np.zeros(len(self.mode))):
            value = self._penalised(start)
            if value > -np.inf:
                found = self._find_mode(start, value)
                if found > -np.inf:
                    break
        return found

    def _move_to(self, point: FloatArray) -> float | None:
        """Find the mode at `point`. The result is that of `_mode_from_last_effects`."""
        problem = self.problem
        if not self.effects.load(problem.loadings(point), problem.term_parameters(point)):
            return -np.inf
        etas = problem.fixed_predictors(point)
        self.rows.load(etas, problem.scale(point)[0])
        if not (self.effects.terms or self.effects.n_border):
            found = self._mode_from_last_effects()
        else:
            fixed = np.array([etas[k] for k in self.effects.random])
            found = -np.inf
            if self._last_etas is not None:
                found = self._mode_from_last_fit(self._last_etas - fixed)
            if found == -np.inf:
                found = self._mode_from_last_effects()
            if found is not None and found > -np.inf:
                self._last_etas = fixed + self.effects.shifts(self.mode)
        if found is not None and found > -np.inf:
            self._mode_at = point.copy()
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

    def value(self, point: FloatArray) -> float:
        """The approximation without its gradient, or -inf."""
        value = self._follow_to(point)
        if value > -np.inf:
            value += self._constant - self.effects.factorise(self.rows.curvature) / 2
        return -np.inf if math.isnan(value) else value

    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        """The determinant depends on the mode, which moves with the point. One more solve, for the
        `pull`, accounts for that in every parameter. docs/glmer-engine.md derives the gradient."""
        problem, effects, rows = self.problem, self.effects, self.rows
        gradient = np.zeros(problem.size)
        value = self.value(point)
        if value == -np.inf:
            return value, gradient

        leverage = effects.leverage()
        by_eta = rows.by_random(leverage)
        if rows.expected_weights and not effects.prepare(rows.weight):
            return -np.inf, gradient
        pull = effects.solve(effects.slope(by_eta, self.mode))
        moved = effects.shifts(pull)
        # This corrects for what is left of the distance to the mode.
        correction = float(np.vdot(rows.score, moved) - effects.prior_times(self.mode) @ pull)
        if not abs(correction) < _LARGEST_CORRECTION:
            return -np.inf, gradient
        value += correction
        by_eta -= np.einsum("rsi,si->ri", rows.weight, moved)
        problem.fill_gradient(gradient, point, *rows.by_inputs(by_eta, leverage, moved))
        slopes = effects.laplace_slopes(by_eta, rows.score, rows.curvature, self.mode, pull)
        problem.fill_random(gradient, *slopes)
        return value, gradient


class JointMode(Laplace):
    """The mean's coefficients maximise the penalised density along with u, so the search needs
    only the other parameters. `mode` ends in their distance from the point's.

    That is lme4's nAGQ = 0. If `is_restricted`, they are also integrated out under a flat prior,
    which is REML as glmmTMB and mgcv define it (Wood 2011, JRSS B 73, section 2).
    """

    def __init__(self, problem: Problem, is_restricted: bool = False) -> None:
        super().__init__(problem, problem.effects(problem.x, is_restricted))
        if is_restricted:  # the prior is flat in the data's units
            units = problem.fixed[0].transform.diagonal()
            self._constant = float(np.log(np.sqrt(2 * np.pi) * units).sum())

    def coefficients(self) -> tuple[FloatArray, FloatArray]:
        """Their distance from the last point's, and their covariance given the other parameters."""
        self.effects.prepare(self.rows.curvature)
        covariance = np.linalg.pinv(self.effects.flat_precision(), 1e-14, hermitian=True)
        return self.mode[self.effects.flat], np.asarray(covariance)


class Ungrouped:
    """The exact likelihood of a model without random effects."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.rows = make_rows(problem.response, [])

    def modes(self) -> list[FloatArray]:
        return []

    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        problem = self.problem
        rows = self.rows
        gradient = np.zeros(self.problem.size)
        rows.load(problem.fixed_predictors(point), problem.scale(point)[0])
        value = rows.evaluate(final=True)
        # With no random predictor, the three arguments are empty.
        problem.fill_gradient(gradient, point, *rows.by_inputs(rows.score, rows.weight, rows.score))
        return value, gradient
