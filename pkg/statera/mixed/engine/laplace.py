"""Laplace's approximation for crossed and nested groupings, with its exact gradient."""

import numpy as np

from statera._core.types import FloatArray
from statera.mixed.engine.problem import Problem


class Laplace:
    """log L = l(mode) - |mode|^2 / 2 - log det H / 2. docs/glmer.md derives the gradient."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.system = problem, problem.system
        self.mode = np.zeros(self.system.size)
        self.terms = np.empty((6 if problem.family.has_scale else 4, len(problem.offset)))
        family = problem.family
        self.expected_weights = family.name == "binomial" and family.link != "logit"

    def modes(self) -> list[FloatArray]:
        """The conditional modes of u at the last point evaluated."""
        return [self.mode[slots] for slots in self.system.slots]

    def _penalised(self, eta: FloatArray, u: FloatArray, scale: float) -> tuple[float, float]:
        value, by_scale = self.problem.density(eta + self.system.matrix @ u, scale, self.terms)
        return value - 0.5 * float(u @ u), by_scale

    def _find_mode(self, eta: FloatArray, scale: float, u: FloatArray) -> tuple[float, float]:
        system = self.system
        score, weight = self.terms[:2]
        value = self._penalised(eta, u, scale)[0]
        for _ in range(200 if value > -np.inf else 0):
            if np.isnan(system.factorise(weight)) and np.isnan(system.factorise(weight.clip(0))):
                break
            slope = system.transposed @ score - u
            step = system.solve(slope)
            decrement = slope @ step
            slack = np.inf if decrement < 1e-6 else 1e-12 * (1 + abs(value))
            for _ in range(60):
                reached, by_scale = self._penalised(eta, u + step, scale)
                if reached > value - slack:
                    break
                step /= 2
            else:
                break
            u, value = u + step, reached
            if decrement < 1e-9:  # the step just taken squared it
                self.mode = u
                return value, by_scale
        return -np.inf, 0.0

    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        problem, system = self.problem, self.system
        gradient = np.zeros(problem.size)
        scale, scale_slope = problem.scale(point)
        system.load(problem.loadings(point))
        eta = problem.fixed_predictor(point)
        value, by_scale = self._find_mode(eta, scale, self.mode)
        if value == -np.inf:  # the last point's mode can be a hopeless start
            value, by_scale = self._find_mode(eta, scale, np.zeros(system.size))
        score, weight, curvature, curvature_slope = self.terms[:4]
        log_determinant = system.factorise(curvature) if value > -np.inf else np.nan
        if np.isnan(log_determinant):
            return -np.inf, gradient

        inverse_rows = system.inverse_rows()
        leverage = np.einsum("ik,ik->i", inverse_rows, system.a)
        by_eta = score - 0.5 * curvature_slope * leverage
        if self.expected_weights and np.isnan(system.factorise(weight)):
            return -np.inf, gradient
        pull = system.solve(system.transposed @ by_eta - self.mode)
        moved = system.matrix @ pull
        by_eta -= weight * moved

        gradient[: problem.n_fixed] = by_eta @ problem.x
        inverse_rows *= curvature[:, None]
        parts = zip(problem.groupings, system.slots, system.spans, strict=True)
        for (g, slots, span), out in zip(parts, problem.loadings(gradient), strict=True):
            by_a = by_eta[:, None] * self.mode[slots].take(g.codes, axis=0)
            by_a += score[:, None] * pull[slots].take(g.codes, axis=0)
            out[:] = g.z.T @ (by_a - inverse_rows[:, span])
        constant, constant_slope = problem.normaliser(scale)
        if problem.family.has_scale:
            by_scale += constant_slope + moved @ self.terms[4] - 0.5 * (leverage @ self.terms[5])
            gradient[-1] = by_scale * scale_slope
        return value - 0.5 * log_determinant + constant, gradient
