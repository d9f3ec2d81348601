"""The linear model with groupings alone, by ML or REML, with beta and sigma profiled out.

The criterion is that of Bates, Mächler, Bolker and Walker (2015), Journal of Statistical Software
67, section 3.4. This is the fast special case of `gaussian.py`: the weights never change, so the
cross-products of Z, X and y are formed only once.
"""

import numpy as np
from scipy.linalg import lapack

from statera._core.types import FloatArray
from statera.mixed.engine.problem import Problem


def _solve_definite(matrix: FloatArray, right: FloatArray) -> tuple[FloatArray, float]:
    """matrix^-1 right and log det matrix, which is NaN unless that is positive definite."""
    if len(matrix) == 0:
        return right, 0.0
    factor, solution, failed = lapack.dposv(matrix, right)
    return solution, np.nan if failed else 2 * np.log(factor.diagonal()).sum()


class Linear:
    """Only the point's loadings count, and they are relative to the residual deviation.

    After `evaluate`, `beta`, `variance` and `precision` (X'V^-1 X times the variance) are set.
    """

    def __init__(self, problem: Problem, reml: bool, start: FloatArray) -> None:
        self.problem = problem
        self.reml = reml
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
        self.weighted_z = [g.z.T * self.weights for g in problem.groupings]
        self.constant = np.log(self.weights).sum() - self.dof * (1 + np.log(2 * np.pi / self.dof))
        if reml:
            self.z_gram = system.transposed @ system.weighted(self.weights)
            self.constant += 2 * np.log(problem.x_transform.diagonal()).sum()

    def modes(self) -> list[FloatArray]:
        """The conditional modes of u at the last point evaluated, in residual deviations."""
        return [self.mode[slots] for slots in self.system.slots]

    def _per_level(self, matrices: list[FloatArray], values: FloatArray) -> FloatArray:
        """Each grouping's matrix times the rows of each of its levels."""
        out = np.empty(values.shape)
        by_level = self.system.by_level
        for matrix, own, target in zip(matrices, by_level(values), by_level(out), strict=True):
            (np.multiply if matrix.size == 1 else np.matmul)(matrix, own, out=target)
        return out

    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        problem, system, p = self.problem, self.system, self.problem.n_fixed
        gradient = np.zeros(problem.size)
        loadings = problem.loadings(point)
        system.load(loadings)
        log_determinant = system.factorise(self.weights)
        cross = self._per_level([loading.T for loading in loadings], self.z_cross)
        solved = system.solve(cross)
        reduced = self.gram - cross.T @ solved
        precision = reduced[:p, :p]
        wanted = reduced[:p, p:]
        if self.reml:  # Z'V^-1 X joins the solve for beta
            rest = self.z_cross[:, :p] - self.z_gram @ self._per_level(loadings, solved[:, :p])
            wanted = np.concatenate([wanted, rest.T], axis=1)
        solutions, precision_determinant = _solve_definite(precision, wanted)
        if np.isnan(log_determinant + precision_determinant):
            return -np.inf, gradient
        beta = solutions[:, 0]
        mode = solved[:, p] - solved[:, :p] @ beta
        residual = self.y - problem.x @ beta - system.matrix @ mode
        weighted = self.weights * residual
        squares = weighted @ residual + mode @ mode
        self.beta = self.base + beta
        self.mode = mode
        self.precision = precision
        self.variance = squares / self.dof

        # d value / d Lambda is a sum over levels of left @ right', less the determinant's part.
        left = (self.z_transposed @ weighted / self.variance)[:, None]
        right = mode[:, None]
        if self.reml:
            log_determinant += precision_determinant
            left = np.concatenate([left, solutions[:, 1:].T], axis=1)
            right = np.concatenate([right, solved[:, :p]], axis=1)
        inverse_rows = system.inverse_rows()
        lefts = system.by_level(left)
        rights = system.by_level(right)
        for k, out in enumerate(problem.loadings(gradient)):
            np.einsum("jak,jbk->ab", lefts[k], rights[k], out=out)
            out -= self.weighted_z[k] @ inverse_rows[:, system.spans[k]]
        return 0.5 * (self.constant - log_determinant - self.dof * np.log(squares)), gradient
