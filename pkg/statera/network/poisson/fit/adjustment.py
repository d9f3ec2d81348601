"""What integrating the node effects out adds to the likelihood, to first order.

Trading lags for baseline leaves the means alike, but makes the same differences between nodes
smaller on the log scale. The penalty alone rewards that, and so understates the lags; Laplace's
determinant offsets it. Its gradient in a lag parameter is the sum over nodes of that parameter's
information with the node's effect, over the effect's own.
"""

import numpy as np

from statera._core.types import FloatArray
from statera.network.poisson.fit.parameters import BASELINE, NETWORK, OWN, Layout

_STEEPEST = 2.0  # harmonics lie between -1 and 1


class Adjustment:
    """The term near `params`. In each part it is linear in the lags and, like the mean, grows
    exponentially with the seasons; without that curvature Newton's steps would not settle."""

    def __init__(self, layout: Layout, params: FloatArray, leverage: FloatArray) -> None:
        """`leverage` is parameters x nodes."""
        self.params = params
        self.gradient = (layout.parts > BASELINE) * leverage.sum(axis=1)
        self.hessian = np.zeros((layout.size, layout.size))
        self.parts = []
        for part in (NETWORK, OWN):
            linear = self.gradient * layout.linear * (layout.parts == part)
            rates = 0 * params
            if (size := linear @ params) and (at := layout.shape_of(part)):
                rates[at] = np.clip(self.gradient[at] / size, -_STEEPEST, _STEEPEST)
                self.parts.append((linear, rates))
                mixed = np.outer(linear, rates)
                self.hessian += mixed + mixed.T + size * np.outer(rates, rates)

    def gain(self, params: FloatArray) -> float:
        """Its change on moving to `params`."""
        step = params - self.params
        total = self.gradient @ step
        for linear, rates in self.parts:
            growth = rates @ step
            total += (linear @ params) * np.expm1(growth) - (linear @ self.params) * growth
        return float(total)
