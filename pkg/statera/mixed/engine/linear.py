"""The linear mixed model, by ML or REML, with beta and the residual variance profiled out."""

import numpy as np
from scipy import sparse

from statera._core.types import FloatArray
from statera.mixed.engine.problem import Problem


class Linear:
    """Only the point's loadings count, and they are relative to the residual deviation.

    After `evaluate`, `beta`, `variance` and `precision` (X'V^-1 X times the variance) are set.
    """

    def __init__(self, problem: Problem, reml: bool, start: FloatArray) -> None:
        self.problem, self.reml = problem, reml
        self.system = system = problem.system
        self.weights = problem.response.weights
        self.dof = len(self.weights) - reml * problem.n_fixed
        # Working with least-squares residuals keeps a large mean out of the cross-products.
        self.base = start[: problem.n_fixed].copy()
        self.y = problem.response.y - problem.fixed_predictor(start)
        both = np.column_stack([problem.x, self.y])
        self.gram = (both.T * self.weights) @ both
        system.load([np.eye(len(g.columns)) for g in problem.groupings])
        self.z_cross = system.weighted_cross(self.weights, both)
        self.z_transposed = system.transposed.copy()
        self.constant = np.log(self.weights).sum() - self.dof * (1 + np.log(2 * np.pi / self.dof))
        if reml:
            self.z_gram = system.transposed @ (sparse.diags_array(self.weights) @ system.matrix)
            self.constant += 2 * np.log(problem.x_transform.diagonal()).sum()

    def modes(self) -> list[FloatArray]:
        """The conditional modes of u at the last point evaluated, in residual deviations."""
        return [self.mode[slots] for slots in self.system.slots]

    def _per_level(self, matrices: list[FloatArray], values: FloatArray) -> FloatArray:
        out = np.empty_like(values)
        for slots, matrix in zip(self.system.slots, matrices, strict=True):
            out[slots] = matrix * values[slots] if matrix.size == 1 else matrix @ values[slots]
        return out

    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        problem, system, p = self.problem, self.system, self.problem.n_fixed
        gradient, loadings = np.zeros(problem.size), problem.loadings(point)
        system.load(loadings)
        log_determinant = system.factorise(self.weights)
        cross = self._per_level([loading.T for loading in loadings], self.z_cross)
        solved = system.solve(cross)
        reduced = self.gram - cross.T @ solved
        precision = reduced[:p, :p]
        sign, precision_determinant = np.linalg.slogdet(precision)
        if np.isnan(log_determinant) or not sign > 0:
            return -np.inf, gradient
        beta = np.linalg.solve(precision, reduced[:p, p])
        mode = solved[:, p] - solved[:, :p] @ beta
        residual = self.y - problem.x @ beta - system.matrix @ mode
        squares = (self.weights * residual) @ residual + mode @ mode
        self.beta, self.mode, self.precision = self.base + beta, mode, precision
        self.variance = squares / self.dof

        # d value / d Lambda is a sum over levels of left @ right', less the determinant's part.
        left = (self.z_transposed @ (self.weights * residual) / self.variance)[:, None]
        right = mode[:, None]
        if self.reml:
            log_determinant += precision_determinant
            rest = self.z_cross[:, :p] - self.z_gram @ self._per_level(loadings, solved[:, :p])
            left = np.hstack([left, np.linalg.solve(precision, rest.T).T])
            right = np.hstack([right, solved[:, :p]])
        inverse_rows = system.inverse_rows()
        inverse_rows *= self.weights[:, None]
        parts = zip(problem.groupings, system.slots, system.spans, strict=True)
        for (g, slots, span), out in zip(parts, problem.loadings(gradient), strict=True):
            out[:] = np.einsum("jak,jbk->ab", left[slots], right[slots])
            out -= g.z.T @ inverse_rows[:, span]
        return 0.5 * (self.constant - log_determinant - self.dof * np.log(squares)), gradient
