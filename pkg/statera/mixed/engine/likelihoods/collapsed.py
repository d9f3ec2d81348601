"""A random intercept under an exponential or Poisson response: each group acts as one row.

Both have l_i = c_i eta_i - b_i exp(s eta_i), with s = -1 or 1. So a group's integral depends on
its rows only through sum c_i and eta* = s log sum b_i exp(s eta_i), and costs nodes, not rows.
"""

import numpy as np

from statera._core.types import FloatArray
from statera.mixed.engine.likelihoods.quadrature import GroupIntegrals
from statera.mixed.engine.problem import Problem


def can_collapse(problem: Problem) -> bool:
    return problem.family.name in ("exponential", "poisson") and [
        g.columns for g in problem.groupings
    ] == [["(Intercept)"]]


class Collapsed:
    """The same value as `Quadrature`, with a closed form for the information on beta."""

    def __init__(self, problem: Problem, points: int) -> None:
        self.problem = problem
        y, w = problem.response.y, problem.response.weights
        self.firsts = problem.starts[:-1]
        self.counts = np.diff(problem.starts)
        ones = np.ones(len(self.firsts))
        if problem.family.name == "poisson":
            self.sign = 1.0
            self.linear = w * y
            self.rate = w
            self.totals = np.add.reduceat(self.linear, self.firsts)
            row = self.totals, ones
        else:
            self.sign = -1.0
            self.linear = -w
            self.totals = np.add.reduceat(self.linear, self.firsts)
            self.rate = w * y / np.repeat(-self.totals, self.counts)
            row = ones, -self.totals
        self.integrals = GroupIntegrals(
            problem.family.code, *row, ones[:, None], np.arange(len(ones) + 1), points
        )

    def modes(self) -> list[FloatArray]:
        """The conditional modes of u at the last point evaluated."""
        return [self.integrals.modes]

    def _collapse(self, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """eta* for each group, and d eta* / d eta for each row."""
        shares = self.rate * np.exp(self.sign * eta)
        sums = np.add.reduceat(shares, self.firsts)
        shares /= np.repeat(sums, self.counts)
        return self.sign * np.log(sums), shares

    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        problem = self.problem
        eta = problem.fixed_predictor(point)
        star, shares = self._collapse(eta)
        value, by_star, by_loading, _ = self.integrals(star, point[-1:, None], 1.0)
        value += float(self.linear @ eta - self.totals @ star) + problem.normaliser(1.0)[0]
        by_eta = self.linear + shares * np.repeat(by_star - self.totals, self.counts)
        return value, np.append(by_eta @ problem.x, by_loading)

    def information(self, point: FloatArray) -> FloatArray:
        """Minus the Hessian. Groups are independent, so one shift of eta* differentiates all."""
        x = self.problem.x
        loading = point[-1:, None]
        step = 1e-5
        star, shares = self._collapse(self.problem.fixed_predictor(point))
        up, down = (self.integrals(star + h, loading, 1.0) for h in (step, -step))
        wider, narrower = (self.integrals(star, loading + h, 1.0) for h in (step, -step))
        slope = self.sign * ((up[1] + down[1]) / 2 - self.totals)
        bend = (up[1] - down[1]) / (2 * step)

        weighted = x.T * shares
        centres = np.add.reduceat(weighted, self.firsts, axis=1)
        weighted *= np.repeat(slope, self.counts)
        hessian = np.empty((len(point), len(point)))
        hessian[:-1, :-1] = weighted @ x + (centres * (bend - slope)) @ centres.T
        hessian[-1, :-1] = hessian[:-1, -1] = centres @ (wider[1] - narrower[1]) / (2 * step)
        hessian[-1, -1] = (wider[2] - narrower[2]).item() / (2 * step)
        return -hessian
