"""Adaptive Gauss-Hermite quadrature for one grouping factor."""

from functools import lru_cache

import numpy as np
from scipy import special

from statera._core.types import FloatArray, IntArray
from statera._kernels.mixed_quadrature import integrate
from statera.mixed.engine.problem import Problem

MOST_NODES_PER_EFFECT = 200
MOST_NODES = 50_000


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
        self.code, self.y, self.w, self.z, self.starts = code, y, w, z, starts
        self.rule = product_rule(points, z.shape[1])
        self.modes = np.zeros((len(starts) - 1, z.shape[1]))

    def __call__(
        self, eta: FloatArray, loading: FloatArray, scale: float
    ) -> tuple[float, FloatArray, FloatArray, float]:
        """The summed log-integrals, and their derivatives by eta, loading and scale."""
        by_eta, by_loading = np.zeros_like(eta), np.empty_like(loading)
        inputs = self.code, scale, self.y, self.w, eta, self.z, self.starts, loading, *self.rule
        for carried in (1, 0):  # the last point's modes can be a hopeless start
            modes = carried * self.modes
            value, by_scale = integrate(*inputs, modes, by_eta, by_loading)
            if value > -np.inf:
                self.modes = modes
                break
        return value, by_eta, by_loading, by_scale


class Quadrature:
    """Any family, with any number of effects per group. One point is Laplace's approximation."""

    def __init__(self, problem: Problem, points: int) -> None:
        self.problem = problem
        response, z = problem.response, problem.groupings[0].z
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
