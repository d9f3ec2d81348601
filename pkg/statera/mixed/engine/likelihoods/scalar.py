"""Laplace's approximation with one random effect per group, and its information in closed form.

Differences of the gradient cost one evaluation per coefficient; this costs about three in all.
"""

import numpy as np

from statera._core.types import FloatArray
from statera._kernels import mixed_density
from statera.mixed.engine.likelihoods.quadrature import Quadrature
from statera.mixed.engine.problem import Problem
from statera.mixed.engine.tall import blocks
from statera.mixed.engine.threads import cuts, run_pieces

_LEAST_ENTRIES = 200_000  # of X; differences are as quick for less
_ETA_STEP = 1e-4  # of central differences, on a log or logit scale
_PARAMETER_STEP = 1e-6  # of forward differences


def is_large_and_scalar(problem: Problem, points: int) -> bool:
    """The fixed steps need a predictor that has neither units nor bounds."""
    family = problem.family
    effects = sum(len(g.columns) for g in problem.groupings)
    large = problem.n_fixed > 2 and problem.x.size >= _LEAST_ENTRIES
    return large and points == effects == 1 and family.is_unitless and not family.is_bounded


class ScalarLaplace(Quadrature):
    """A group has log L = sum l(e_i) - u^2 / 2 - log(H) / 2, with e_i = eta_i + a_i u at the mode
    and H = 1 + sum c_i a_i^2, where c is the determinant's weight.

    With w = -l'' and G = 1 + sum w_i a_i^2, the mode moves by -m = -sum w_i a_i x_i / G per unit
    of beta, so e_i moves by t_i = x_i - a_i m, and H by s = sum c_i' a_i^2 t_i. The information is

        sum k_i t_i t_i' + m m' - s s' / (2 H^2),
        k_i = w_i + (c_i'' a_i^2 - w_i' a_i sum(c_j' a_j^3) / G) / (2 H).
    """

    def information(self, point: FloatArray) -> FloatArray:
        """Minus the Hessian."""
        problem, p = self.problem, self.problem.n_fixed
        out = np.empty((len(point),) * 2)
        gradient = self.evaluate(point)[1]
        eta = problem.fixed_predictor(point)
        at = np.searchsorted(problem.starts, cuts(len(problem.x)))
        groups = [slice(a, b) for a, b in zip(at[:-1], at[1:], strict=True) if a < b]
        out[:p, :p] = np.sum(run_pieces(lambda g: self._on_beta(point, eta, g), groups), axis=0)
        for k, step in enumerate(_PARAMETER_STEP * np.eye(len(point))[p:], p):
            out[k] = out[:, k] = (gradient - self.evaluate(point + step)[1]) / _PARAMETER_STEP
        return out

    def _on_beta(self, point: FloatArray, eta: FloatArray, groups: slice) -> FloatArray:
        problem, kernel = self.problem, self.integrals
        starts = problem.starts[groups.start : groups.stop + 1]
        rows = slice(starts[0], starts[-1])
        firsts = starts[:-1] - starts[0]
        group = np.repeat(np.arange(len(firsts)), np.diff(starts))
        x = problem.x[rows].T
        a = kernel.z[rows, 0] * problem.loadings(point)[0].item()
        at_mode = eta[rows] + a * kernel.modes[groups, 0][group]
        up, down = np.empty((2, 4, len(a)))
        for terms, step in ((up, _ETA_STEP), (down, -_ETA_STEP)):
            data = kernel.code, kernel.y[rows], kernel.w[rows]
            mixed_density.evaluate(*data, at_mode + step, problem.scale(point)[0], terms)
        w, c, c_slope = ((up[k] + down[k]) / 2 for k in (1, 2, 3))
        w_slope, c_bend = ((up[k] - down[k]) / (2 * _ETA_STEP) for k in (1, 3))

        def sums(values: FloatArray) -> FloatArray:
            return np.add.reduceat(values, firsts)

        pulls = w * a
        tilts = c_slope * a * a
        g = 1 + sums(pulls * a)
        h = 1 + sums(c * a * a)
        skew = sums(tilts * a)
        m = np.array([sums(pulls * column) for column in x]) / g
        s = (np.array([sums(tilts * column) for column in x]) - skew * m) / h
        k = w + (c_bend * a - w_slope * (skew / g)[group]) * a / (2 * h[group])
        information = m @ m.T - s @ s.T / 2
        for at in blocks(slice(0, len(a))):
            t = x[:, at] - a[at] * m.take(group[at], axis=1)
            information += (t * k[at]) @ t.T
        return information
