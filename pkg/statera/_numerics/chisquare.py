"""The distribution of a weighted sum of independent chi-squares.

A tail probability is the inverse Laplace transform of the moment generating function over s. The
integral runs along a hyperbola through the saddle point, where the integrand decays fast and the
trapezoid rule converges geometrically (Weideman and Trefethen 2007, Mathematics of Computation 76).
Small probabilities keep their relative accuracy.
"""

import numpy as np
from scipy.optimize import brentq

from statera._core.types import FloatArray
from statera._kernels.pointprocess_chisquare import sum_logs

# The upper half of the hyperbola, in units of the saddle's width, and its trapezoid weights. The
# tests hold this step and length to 8 digits against exact chi-squares, down to 1e-30.
_STEP = 0.07
_NODES = _STEP * np.arange(96)
_PATH = 0.5 * (np.cosh(_NODES) - 1) + 1j * np.sinh(_NODES)
_MEASURE = _STEP * (0.5 * np.sinh(_NODES) + 1j * np.cosh(_NODES)) * np.where(_NODES, 1, 0.5)
# The largest weights enter one by one. The rest are condensed into runs, to bound the cost.
_EXACT_WEIGHTS = 1_000
_RUNS = 64


def _condense(weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Many small weights, sorted downward, as a few with multiplicities.

    Each run of similar weights is replaced by its two-point Gauss rule, which keeps their number
    and their first three power sums.
    """
    if len(weights) == 0:
        return weights, weights
    run = np.append(0, np.diff(np.ceil(_RUNS * np.sqrt(weights / weights[0]))) != 0).cumsum()
    count = np.bincount(run)
    mean = np.bincount(run, weights) / count
    deviation = weights / mean[run] - 1
    squares = deviation * deviation
    sd = np.sqrt(np.bincount(run, squares) / count).clip(1e-30)
    half_skew = np.bincount(run, squares * deviation) / (2 * count * sd**3)
    offsets = np.hypot(half_skew, 1) * np.array([[-1], [1]])
    nodes = mean * (1 + sd * (half_skew + offsets))
    shares = (1 - half_skew / offsets) / 2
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

    def _saddle(self, x: float, upper: bool) -> tuple[float, float]:
        """The integrand's saddle point for the upper or the lower tail, and its width there."""
        weights, dfs = self.weights, self.dfs

        def slope(s: float) -> float:
            return float(dfs @ (weights / (1 - 2 * s * weights))) - x - 1 / s

        bracket = (0.1 / x, 0.5 - 0.1 / (x + 4)) if upper else (-(dfs.sum() + 2) / x, -0.5 / x)
        saddle = brentq(slope, *bracket, rtol=1e-7)
        curvature = 2 * dfs @ (weights / (1 - 2 * saddle * weights)) ** 2 + saddle**-2
        return saddle, curvature**-0.5

    def _cumulant(self, s: np.ndarray) -> np.ndarray:
        """The logarithm of the moment generating function at the complex points `s`."""
        logs = np.empty((len(s), 2))
        sum_logs(self.exact, -2 * s.real, 2 * s.imag, logs)
        total = self.dfs[0] * (logs[:, 0] - 1j * logs[:, 1])
        small = self.weights[len(self.exact) :]
        dfs = self.dfs[len(self.exact) :]
        # log(1 + a + ib) by its parts, as the complex logarithm is slow near 1.
        a = np.outer(-2 * s.real, small)
        b = np.outer(-2 * s.imag, small)
        total += np.log1p(a * (2 + a) + b * b) @ dfs / 2
        total += 1j * (np.arctan2(b, 1 + a) @ dfs)
        return np.asarray(-0.5 * total)

    def sf(self, value: float) -> float:
        """The probability of exceeding `value`."""
        x = value / self.scale
        if x < 1e-30:
            return 1.0
        upper = x > self.mean  # the smaller tail is integrated, which keeps its relative accuracy
        if upper and x > 1e4 + 10 * self.mean:
            return 0.0  # below the smallest double, by Chernoff's bound at s = 1/4
        saddle, width = self._saddle(x, upper)
        s = saddle + width * _PATH
        integrand = np.exp(self._cumulant(s) - s * x) / s
        integral = float(width * (integrand * _MEASURE).sum().imag / np.pi)
        return min(1.0, max(0.0, integral if upper else 1 + integral))

    def isf(self, probability: float) -> float:
        """The value exceeded with the given probability."""
        # Lemma 1 of Laurent and Massart (2000, Annals of Statistics 28) brackets the quantile.
        t = -np.log(probability)
        squares = self.dfs @ self.weights**2
        high = self.mean + 2 * np.sqrt(squares * t) + 2 * t
        low = max(0.0, self.mean - 2 * np.sqrt(-squares * np.log1p(-probability)))
        root = brentq(lambda x: self.sf(x * self.scale) - probability, low, high, rtol=1e-12)
        return float(root * self.scale)
