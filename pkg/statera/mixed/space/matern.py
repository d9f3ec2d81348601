"""The Matérn correlation (Stein 1999, Interpolation of Spatial Data, section 2.10).

At t = distance / range it is t^nu K_nu(t) / (2^(nu - 1) Gamma(nu)), as in glmmTMB. The smoothness
nu = 1/2 gives exp(-t).
"""

import numpy as np
from scipy import special

from statera._core.types import FloatArray

MOST_SMOOTHNESS = 30.0  # the correlation is then within 0.008 of its Gaussian limit

_FAR = 1e3  # the correlation underflows from this t on
_NEAR = 1e-8  # and K_30 overflows a little below this one


def matern(t: FloatArray, nu: float) -> tuple[FloatArray, FloatArray]:
    """The correlation, and its derivative by the logarithm of the range."""
    t = np.minimum(t, _FAR)
    if nu in (0.5, 1.5, 2.5):
        decay = np.exp(-t)
        if nu == 0.5:
            return decay, t * decay
        if nu == 1.5:
            return (1 + t) * decay, t * t * decay
        return (1 + t + t * t / 3) * decay, t * t * (1 + t) * decay / 3
    apart = np.maximum(t, _NEAR)
    factor = np.exp(nu * np.log(apart / 2) + np.log(2) - special.gammaln(nu))
    if nu == 1:  # ten times faster than the general function
        own, lower = special.k1(apart), special.k0(apart)
    else:
        own, lower = special.kv(nu, apart), special.kv(nu - 1, apart)
    return np.where(t > 0, factor * own, 1.0), np.where(t > 0, factor * apart * lower, 0.0)
