"""The law of a weighted sum of chi-squares, by numerical inversion of its Laplace transform."""

import numpy as np
from scipy.optimize import brentq

from statera._core.types import FloatArray
from statera._kernels.pointprocess_chisquare import sum_logs

# A hyperbola through the saddle point, on which the trapezoid rule converges geometrically.
_STEP = 0.07
_NODES = _STEP * np.arange(96)
_PATH = 0.5 * (np.cosh(_NODES) - 1) + 1j * np.sinh(_NODES)
_MEASURE = _STEP * (0.5 * np.sinh(_NODES) + 1j * np.cosh(_NODES)) * np.where(_NODES, 1, 0.5)
_EXACT_WEIGHTS = 1_000


def _condense(weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Small weights as few, with multiplicities: for each of 64 runs of similar weights, the
    two-point Gauss rule, which keeps their first four power sums. They come sorted."""
    if len(weights) == 0:
        return weights, weights
    run = np.append(0, np.diff(np.ceil(64 * np.sqrt(weights / weights[0]))) != 0).cumsum()
    count = np.bincount(run)
    mean = np.bincount(run, weights) / count
    off = weights / mean[run] - 1
    sd = np.sqrt(np.bincount(run, off * off) / count).clip(1e-30)
    half_skew = np.bincount(run, off * off * off) / (2 * count * sd**3)
    reach = np.hypot(half_skew, 1) * np.array([[-1], [1]])
    nodes, shares = mean * (1 + sd * (half_skew + reach)), (1 - half_skew / reach) / 2
    return nodes.ravel(), (count * shares).ravel()


class WeightedChiSquare:
    """The weights may have any shape; each term has `df` degrees of freedom."""

    def __init__(self, weights: FloatArray, df: int = 1) -> None:
        self.scale = float(weights.max())
        weights = np.sort(weights[weights > 1e-16 * self.scale])[::-1] / self.scale
        self.exact = weights[:_EXACT_WEIGHTS].copy()
        small, copies = _condense(weights[_EXACT_WEIGHTS:])
        self.weights = np.append(self.exact, small)
        self.dfs = df * np.append(np.ones(len(self.exact)), copies)
        self.mean = float(self.dfs @ self.weights)

    def sf(self, value: float) -> float:
        """The probability of exceeding `value`."""
        x, weights, dfs, exact = value / self.scale, self.weights, self.dfs, len(self.exact)
        if x < 1e-30:
            return 1.0

        def slope(s: float) -> float:
            return float(dfs @ (weights / (1 - 2 * s * weights))) - x - 1 / s

        upper = x > self.mean  # the smaller tail is integrated, which keeps its relative accuracy
        if upper and x > 1e4 + 10 * self.mean:
            return 0.0  # below the smallest double, by Chernoff's bound at s = 1/4
        bracket = (0.1 / x, 0.5 - 0.1 / (x + 4)) if upper else (-(dfs.sum() + 2) / x, -0.5 / x)
        saddle = brentq(slope, *bracket, rtol=1e-7)
        curvature = 2 * dfs @ (weights / (1 - 2 * saddle * weights)) ** 2 + saddle**-2
        width = curvature**-0.5
        s = saddle + width * _PATH
        logs = np.empty((len(s), 2))
        sum_logs(self.exact, -2 * s.real, 2 * s.imag, logs)
        cumulant = dfs[0] * (logs[:, 0] - 1j * logs[:, 1])
        # log(1 + a + ib) by its parts, as the complex logarithm is slow near 1.
        a, b = (np.outer(-2 * part, weights[exact:]) for part in (s.real, s.imag))
        cumulant += np.log1p(a * (2 + a) + b * b) @ dfs[exact:] / 2
        cumulant += 1j * (np.arctan2(b, 1 + a) @ dfs[exact:])
        integrand = np.exp(-0.5 * cumulant - s * x) / s
        integral = float(width * (integrand * _MEASURE).sum().imag / np.pi)
        return min(1.0, max(0.0, integral if upper else 1 + integral))

    def isf(self, probability: float) -> float:
        """The value exceeded with the given probability."""
        # Laurent and Massart's inequality brackets the quantile.
        t, squares = -np.log(probability), self.dfs @ self.weights**2
        high = self.mean + 2 * np.sqrt(squares * t) + 2 * t
        low = max(0.0, self.mean - 2 * np.sqrt(-squares * np.log1p(-probability)))
        root = brentq(lambda x: self.sf(x * self.scale) - probability, low, high, rtol=1e-12)
        return float(root * self.scale)
