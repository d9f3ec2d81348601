"""Adaptive Gauss-Hermite quadrature for any family, with one grouping factor in the mean.

A group's integrand is exp h(u), where h is its rows' log-density less |u|^2 / 2. With H = LL' the
curvature at the mode, the nodes are the mode plus L^-T z for the standard nodes z (Liu and Pierce,
1994). The families that have a kernel use `quadrature.Quadrature`, which does the same in Cython.
"""

import numpy as np

from statera._core.types import FloatArray
from statera.mixed.engine.likelihoods.laplace import Laplace
from statera.mixed.engine.likelihoods.quadrature import product_rule
from statera.mixed.engine.likelihoods.rows import FormulaRows
from statera.mixed.engine.problem import Problem


class FormulaQuadrature:
    """The gradient is exact: it follows the nodes as the mode and the curvature move."""

    def __init__(self, problem: Problem, points: int) -> None:
        self.problem = problem
        self.laplace = Laplace(problem)
        assert isinstance(self.laplace.rows, FormulaRows)
        self.rows = self.laplace.rows
        self.z = problem.groupings[0].z
        self.codes = problem.groupings[0].codes
        self.nodes, self.log_weights = product_rule(points, self.z.shape[1])

    def modes(self) -> list[FloatArray]:
        """The conditional modes of u at the last point evaluated."""
        return self.laplace.modes()

    def _sums(self, values: FloatArray) -> FloatArray:
        """Over each group's rows, which the problem has sorted."""
        return np.add.reduceat(values, self.problem.starts[:-1])

    def _precision(self, a: FloatArray, weight: FloatArray) -> FloatArray:
        """I + A'WA for each group."""
        return np.eye(a.shape[1]) + self._sums(weight[:, None, None] * a[:, :, None] * a[:, None])

    def _log_integrand(self, a: FloatArray, u: FloatArray) -> FloatArray:
        """h(u) for each group. It leaves the rows evaluated there."""
        self.rows.evaluate(np.einsum("ia,ia->i", a, u[self.codes])[None], final=True)
        return np.asarray(self._sums(self.rows.values) - 0.5 * np.einsum("ja,ja->j", u, u))

    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        problem = self.problem
        rows = self.rows
        codes = self.codes
        gradient = np.zeros(problem.size)
        if self.laplace.evaluate(point)[0] == -np.inf:
            return -np.inf, gradient
        a = self.z @ problem.loadings(point)[0]
        mode = self.modes()[0]
        peak = self._sums(rows.values) - 0.5 * (mode**2).sum(axis=1)
        root = np.linalg.cholesky(self._precision(a, rows.curvature[0, 0]))
        inverse = np.linalg.inv(root)

        # Each node's share of its group's integral, and the rows' scores there.
        places = mode + np.einsum("jba,kb->kja", inverse, self.nodes)
        mass = np.zeros(len(mode))
        held_score = np.zeros_like(rows.held_score)
        score_by_u = np.zeros_like(a)  # sums over the nodes: of a row's score times u,
        score = np.zeros(len(a))  # of its score,
        slope = np.zeros_like(mode)  # of the slope of h,
        node_by_slope = np.zeros_like(root)  # and of z times that slope
        for node, log_weight, u in zip(self.nodes, self.log_weights, places, strict=True):
            share = np.exp(self._log_integrand(a, u) - peak + log_weight)
            if not (usable := share > 0).all():  # far out, the derivatives may be undefined
                share[~usable] = 0
                rows.score[:, ~usable[codes]] = rows.held_score[:, ~usable[codes]] = 0
            own = share[codes] * rows.score[0]
            own_slope = self._sums(own[:, None] * a) - share[:, None] * u
            mass += share
            score += own
            score_by_u += own[:, None] * u[codes]
            held_score += share[codes] * rows.held_score
            slope += own_slope
            node_by_slope += node[:, None] * own_slope[:, None]
        value = float((peak + np.log(mass)).sum() - np.log(np.einsum("jaa->ja", root)).sum())

        # The value moves with H by -tr(C dH) / 2. With one node C is H^-1, as in Laplace's method.
        size = a.shape[1]
        half = node_by_slope @ inverse.swapaxes(1, 2) / mass[:, None, None] + np.eye(size)
        half *= np.tri(size) - np.eye(size) / 2  # the form of a Cholesky factor's derivative
        c_times_a = np.einsum(
            "iab,ib->ia",
            (inverse.swapaxes(1, 2) @ (half + half.swapaxes(1, 2)) @ inverse)[codes],
            a,
        )
        leverage = np.einsum("ia,ia->i", a, c_times_a)[None, None]
        self._log_integrand(a, mode)
        by_mode = (rows.by_random(leverage) - rows.score)[0]
        right = slope / mass[:, None] + self._sums(by_mode[:, None] * a)
        pull = np.linalg.solve(self._precision(a, rows.weight[0, 0]), right[:, :, None])[
            codes, :, 0
        ]
        moved = np.einsum("ia,ia->i", a, pull)
        by_mode -= rows.weight[0, 0] * moved

        rows.held_score[:] = held_score / mass[codes]
        by_eta = score / mass[codes] + by_mode
        problem.fill_gradient(gradient, point, *rows.by_inputs(by_eta[None], leverage, moved[None]))
        by_a = score_by_u / mass[codes, None] + by_mode[:, None] * mode[codes]
        by_a += rows.score[0, :, None] * pull - rows.curvature[0, 0, :, None] * c_times_a
        problem.loadings(gradient)[0][:] = self.z.T @ by_a
        return (value, gradient) if np.isfinite(value) else (-np.inf, np.zeros(problem.size))
