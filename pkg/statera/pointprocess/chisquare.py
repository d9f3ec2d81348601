"""The law of sum_ij a_i b_j chi-square(df), by numerical inversion of its Laplace transform."""

import numpy as np
from scipy.optimize import brentq

from statera._core.types import FloatArray
from statera._kernels.pointprocess_chisquare import sum_logs

# A hyperbola through the saddle point, on which the trapezoid rule converges geometrically.
_STEP = 0.07
_NODES = _STEP * np.arange(96)
_PATH = 0.5 * (np.cosh(_NODES) - 1) + 1j * np.sinh(_NODES)
_MEASURE = _STEP * (0.5 * np.sinh(_NODES) + 1j * np.cosh(_NODES)) * np.where(_NODES, 1, 0.5)


class WeightedChiSquare:
    """Weights are products of two sets of eigenvalues; each term has `df` degrees of freedom."""

    def __init__(self, first: FloatArray, second: FloatArray, df: int = 1) -> None:
        weights = np.outer(first, second).ravel()
        self.scale = float(weights.max())
        self.weights = weights[weights > 1e-16 * self.scale] / self.scale
        self.df = df
        self.mean = df * float(self.weights.sum())

    def sf(self, value: float) -> float:
        """The probability of exceeding `value`."""
        x, weights, df = value / self.scale, self.weights, self.df
        if x < 1e-30:
            return 1.0

        def slope(s: float) -> float:
            return df * float((weights / (1 - 2 * s * weights)).sum()) - x - 1 / s

        upper = x > self.mean  # the smaller tail is integrated, which keeps its relative accuracy
        if upper and x > 1e4 + 10 * self.mean:
            return 0.0  # below the smallest double, by Chernoff's bound at s = 1/4
        if upper:
            bracket = 0.1 / x, 0.5 - 0.1 / (x + 4)
        else:
            bracket = -(df * len(weights) + 2) / x, -0.5 / x
        saddle = brentq(slope, *bracket, rtol=1e-7)
        curvature = 2 * df * ((weights / (1 - 2 * saddle * weights)) ** 2).sum() + saddle**-2
        width = curvature**-0.5
        s = saddle + width * _PATH
        logs = np.empty((len(s), 2))
        sum_logs(weights, -2 * s.real, 2 * s.imag, logs)
        integrand = np.exp(-0.5 * df * (logs[:, 0] - 1j * logs[:, 1]) - s * x) / s
        integral = float(width * (integrand * _MEASURE).sum().imag / np.pi)
        return min(1.0, max(0.0, integral if upper else 1 + integral))

    def isf(self, probability: float) -> float:
        """The value exceeded with the given probability."""
        # Laurent and Massart's inequality brackets the quantile.
        t, squares = -np.log(probability), self.df * (self.weights**2).sum()
        high = self.mean + 2 * np.sqrt(squares * t) + 2 * t
        low = max(0.0, self.mean - 2 * np.sqrt(-squares * np.log1p(-probability)))
        root = brentq(lambda x: self.sf(x * self.scale) - probability, low, high, rtol=1e-12)
        return float(root * self.scale)
