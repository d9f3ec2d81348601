"""Adaptive Gauss-Hermite quadrature for one grouping factor.

Each group's integral is taken on nodes that are centred at its conditional mode and scaled by the
curvature there (Liu and Pierce 1994, Biometrika 81). A single node is Laplace's approximation.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from statera._core.types import FloatArray, IntArray
from statera._kernels.mixed_quadrature import integrate
from statera.mixed.engine.problem import Problem
from statera.mixed.engine.threads import cuts, run_pieces

MOST_NODES_PER_EFFECT = 200
MOST_NODES = 50_000  # per group; each costs a pass over its rows
# Rows times nodes that take about a second. Only the main thread sees Ctrl-C, and a group cannot be
# split, so no other thread is given a longer piece.
_LONGEST_THREADED_PIECE = 10**8


@lru_cache(maxsize=32)
def product_rule(points: int, dimension: int) -> tuple[FloatArray, FloatArray]:
    """Nodes z for the standard normal, and log(weight) + |z|^2 / 2."""
    z, weights = special.roots_hermitenorm(points)
    grid = np.arange(points**dimension)[:, None] // points ** np.arange(dimension) % points
    return z[grid], (np.log(weights / weights.sum()) + z**2 / 2)[grid].sum(axis=1)


class GroupIntegrals:
    """The kernel with its buffers; the modes carry over from one call to the next."""

    def __init__(
        self, code: int, y: FloatArray, w: FloatArray, z: FloatArray, starts: IntArray, points: int
    ) -> None:
        self.code = code
        self.y = y
        self.w = w
        self.z = z
        self.starts = starts
        self.rule = product_rule(points, z.shape[1])
        self.modes = np.zeros((len(starts) - 1, z.shape[1]))
        nodes = len(self.rule[1])
        bounds = np.searchsorted(starts * nodes, cuts(len(y) * nodes)).tolist()
        self._pieces = [(a, b) for a, b in zip(bounds[:-1], bounds[1:], strict=True) if a < b]
        longest = max((starts[b] - starts[a]) * nodes for a, b in self._pieces)
        self._run: Callable[..., Any] = run_pieces if longest <= _LONGEST_THREADED_PIECE else map

    def __call__(
        self, eta: FloatArray, loading: FloatArray, scale: float
    ) -> tuple[float, FloatArray, FloatArray, float]:
        """The summed log-integrals, and their derivatives by eta, loading and scale."""
        by_eta = np.zeros(len(eta))
        rows = (self.code, scale, self.y, self.w, eta, self.z)

        def work(piece: tuple[int, int]) -> tuple[float, float, FloatArray]:
            (first, last) = piece
            part = np.empty(loading.shape)
            outputs = modes[first:last], by_eta, part
            starts = self.starts[first : last + 1]
            return *integrate(*rows, starts, loading, *self.rule, *outputs), part

        for carried in (1, 0):  # the last point's modes can be a hopeless start
            modes = carried * self.modes
            (value, by_scale, by_loading), *others = self._run(work, self._pieces)
            for more in others:
                value += more[0]
                by_scale += more[1]
                by_loading += more[2]
            if value > -np.inf:
                self.modes = modes
                break
        return value, by_eta, by_loading, by_scale


class Quadrature:
    """Any family, with any number of effects per group. One point is Laplace's approximation."""

    def __init__(self, problem: Problem, points: int) -> None:
        self.problem = problem
        response = problem.response
        z = problem.groupings[0].z
        self.integrals = GroupIntegrals(
            problem.family.code, response.y, response.weights, z, problem.starts, points
        )

    def modes(self) -> list[FloatArray]:
        """The conditional modes of u at the last point evaluated."""
        return [self.integrals.modes]

    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        problem = self.problem
        scale, scale_slope = problem.scale(point)
        value, by_eta, by_loading, by_scale = self.integrals(
            problem.fixed_predictor(point), problem.loadings(point)[0], scale
        )
        constant, constant_slope = problem.normaliser(scale)
        last = [(by_scale + constant_slope) * scale_slope] if problem.family.has_scale else []
        return value + constant, np.concatenate([by_eta @ problem.x, by_loading.ravel(), last])
