"""The Matérn correlation (Stein 1999, Interpolation of Spatial Data, section 2.10).

At t = distance / range it is t^nu K_nu(t) / (2^(nu - 1) Gamma(nu)), as in glmmTMB. The smoothness
nu = 1/2 gives exp(-t).
"""

import numpy as np
from scipy import special

from statera._core.types import FloatArray

MOST_SMOOTHNESS = 1000.0  # the correlation is then within 0.0003 of its Gaussian limit

# This share of a field's variance is independent between sites. It keeps the correlation matrix of
# a smooth field invertible, however close the sites are. With 1e-8, rounding errors moved the
# log-likelihood of a field with nu = 20 by 0.04.
JITTER = 1e-6

_FAR = 1e3  # the correlation underflows from this t on
_NEAR = 1e-8  # and K_30 overflows a little below this one
_LARGE_NU = 30.0
_NODES = np.linspace(-12, 8, 30)  # in standard deviations of log G; the rule then has 12 digits

# The correlation is a smooth function of log t. From this many points for each unit of that, a
# cubic spline is right to 1e-8, and far faster than the Bessel function.
_POINTS_PER_UNIT = 80

# For these nu it is a polynomial times exp(-t), and so is its slope. The highest power comes first.
_POLYNOMIALS: dict[float, tuple[list[float], list[float]]] = {
    0.5: ([1], [1, 0]),
    1.5: ([1, 1], [1, 0, 0]),
    2.5: ([1 / 3, 1, 1], [1 / 3, 1 / 3, 0, 0]),
}


def _bessel_form(logs: FloatArray, nu: float, slope: bool) -> FloatArray:
    factor = np.exp((nu + slope) * logs - (nu - 1) * np.log(2) - special.gammaln(nu))
    return np.asarray(factor * special.kv(nu - slope, np.exp(logs)))


def _mixture_form(logs: FloatArray, nu: float, slope: bool) -> FloatArray:
    """The mean of exp(-t^2 / 4G), where G has a gamma distribution of shape nu, by the trapezoid
    rule in log G. Unlike the Bessel function, it cannot overflow."""
    shifts = _NODES / np.sqrt(nu)
    weights = np.exp(nu * (shifts - np.expm1(shifts)))
    exponents = np.exp(np.subtract.outer(2 * logs, shifts)) / (4 * nu)
    return np.asarray(np.exp(-exponents) * (2 * exponents) ** slope @ weights / weights.sum())


def matern(t: FloatArray, nu: float, slope: bool = False) -> FloatArray:
    """The correlation or, with `slope`, its derivative by the logarithm of the range."""
    t = np.minimum(t, _FAR)
    if nu in _POLYNOMIALS:
        return np.asarray(np.polyval(_POLYNOMIALS[nu][slope], t) * np.exp(-t))

    exact = _mixture_form if nu > _LARGE_NU else _bessel_form
    values, apart = np.full(t.shape, 0.0 if slope else 1.0), t > 0
    logs = np.log(t[apart].clip(_NEAR))
    count = int(np.ptp(logs) * _POINTS_PER_UNIT) if len(logs) else 0
    if 4 < count < len(logs) / 2:
        from scipy.interpolate import CubicSpline  # slow to load

        grid = np.linspace(logs.min(), logs.max(), count)
        values[apart] = CubicSpline(grid, exact(grid, nu, slope))(logs)
    else:
        values[apart] = exact(logs, nu, slope)
    return values
