"""The coordinates in which each covariance model is maximised.

A point is (log rate, log nu, the model's own coordinates, and 1 - nugget if there is one), with
distances in units of a typical pair's. Bounds are the ends of the parameter space, or where the
correlation no longer changes in double precision.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from itertools import product
from math import log
from typing import NamedTuple

import numpy as np

from statera._core.types import FloatArray
from statera._kernels.changepoint_fit import correlations
from statera.changepoint.models import NU_RANGE, Candidate


class Axis(NamedTuple):
    """One coordinate: its bounds, the range a fit may start in, and its longest step."""

    lower: float
    upper: float
    start_lower: float
    start_upper: float
    longest_step: float
    starts: tuple[float, ...]


class Correlations(NamedTuple):
    """By (lag, node), with slopes by the free coordinates; `share` is sigma2 over the variance."""

    rho: FloatArray
    slopes: FloatArray
    share: float
    share_slopes: FloatArray


_EDGE = 1e-10
_LOG_NU = Axis(log(NU_RANGE[0]), log(NU_RANGE[1]), log(0.05), log(10), 1.0, (log(0.5), log(2)))
_LOG_RATE = Axis(-200.0, 40.0, -20.0, log(3), 1.0, (-0.5, -3.0, 1.0))
_SIGNAL = Axis(1e-3, 1 - _EDGE, 0.05, 1.0, 0.25, (0.9,))
_NUGGET = 4  # added to the kernel's family


class Covariance(ABC):
    """`held` gives the coordinates that are fixed, and NaN for the free ones."""

    family: int

    def __init__(self, candidate: Candidate, unit: float) -> None:
        self.candidate = candidate
        self.unit = unit
        given = dict.fromkeys(candidate.covariance_names, np.nan) | candidate.fixed
        self.axes = self.own_axes()
        self.held = self.own_point(given)
        if candidate.nugget:
            self.axes.append(_SIGNAL)
            self.held = np.append(self.held, 1 - given["nugget"])
            self.family += _NUGGET
        self.free = np.isnan(self.held)
        self.limits = np.array([axis[:5] for axis in self.axes]).T.copy()

    @abstractmethod
    def own_axes(self) -> list[Axis]:
        """One for each coordinate but the nugget's."""

    @abstractmethod
    def own_point(self, params: Mapping[str, float]) -> FloatArray:
        """Those coordinates of named parameters."""

    @abstractmethod
    def own_params(self, theta: FloatArray) -> dict[str, float]:
        """The named parameters at those coordinates."""

    def params(self, theta: FloatArray) -> dict[str, float]:
        """The named parameters at a point, without sigma2."""
        if self.candidate.nugget:
            return self.own_params(theta[:-1]) | {"nugget": 1 - theta[-1]}
        return self.own_params(theta)

    def starts(self) -> list[FloatArray]:
        """Points to begin a fit from, spread over the kinds of dependence."""
        options = zip(self.axes, self.held, strict=True)
        choices = [axis.starts if np.isnan(held) else (held,) for axis, held in options]
        return [np.array(point) for point in product(*choices)]

    def correlations(self, theta: FloatArray, distance: FloatArray, n_lags: int) -> Correlations:
        """`distance` starts with 0; the entry for lag 0 there is 0. All NaN if not admissible."""
        out = np.empty((1 + self.free.sum(), n_lags, len(distance)))
        admissible, share, share_slopes = correlations(
            self.family, theta, self.free.view(np.uint8), distance / self.unit, out
        )
        if not admissible:
            out[:] = np.nan
        return Correlations(out[0], out[1:], share, np.array(share_slopes))


class Autoregressive(Covariance):
    """AR(q) in time, with exponential or Matern innovations (equation 22)."""

    family = 0

    def own_axes(self) -> list[Axis]:
        # Of a higher order, the stationary region is no box: the kernel tests each point.
        edge = 1 - _EDGE if self.candidate.ar_order == 1 else np.inf
        some_held = any(name in self.candidate.fixed for name in self.candidate.ar_names)
        starts = (0.0, -0.9, 0.9) if some_held and self.candidate.ar_order < 5 else (0.0,)
        phi = Axis(-edge, edge, -edge, edge, 0.5, starts)
        return [_LOG_RATE, _LOG_NU, *[phi] * self.candidate.ar_order]

    def own_point(self, params: Mapping[str, float]) -> FloatArray:
        phi = [params[name] for name in self.candidate.ar_names]
        rate = self.unit / params.get("rho", self.unit)
        return np.array([np.log(rate), np.log(params.get("nu", 0.5)), *phi])

    def own_params(self, theta: FloatArray) -> dict[str, float]:
        named = dict(zip(self.candidate.ar_names, theta[2:], strict=True))
        if self.candidate.spatial:
            named["rho"] = self.unit * np.exp(-theta[0])
        return named | ({"nu": np.exp(theta[1])} if self.candidate.covariance == "matern" else {})


class CressieHuang(Covariance):
    """Equation 23, in coordinates that turn its ridge (a, b, c -> 0) into one face of a box."""

    family = 1

    def own_axes(self) -> list[Axis]:
        share = Axis(_EDGE, 1 - _EDGE, 0.01, 1.0, 0.25, (0.9, 0.1))
        return [_LOG_RATE, _LOG_NU, share, share]

    def own_point(self, params: Mapping[str, float]) -> FloatArray:
        a = params["a"]
        b = params["b"]
        c = params["c"]
        rate = b * self.unit / np.sqrt(c)
        return np.array([np.log(rate), np.log(params["nu"]), 1 / np.hypot(1, a), c / (c + a * a)])

    def own_params(self, theta: FloatArray) -> dict[str, float]:
        a_squared = 1 / theta[2] ** 2 - 1
        c = a_squared / (1 / theta[3] - 1)
        rate = np.exp(theta[0]) / self.unit
        a = np.sqrt(a_squared)
        nu = np.exp(theta[1])
        return {"a": a, "b": rate * np.sqrt(c), "c": c, "nu": nu, "range": 1 / rate}


class CressieHuangLogs(Covariance):
    """Equation 23 in the logs of a, b and c, so that any of them can be held fixed."""

    family = 2

    def own_axes(self) -> list[Axis]:
        starts = (0.0, -3.0, 3.0)
        # With c held, b matters only through b / sqrt(c).
        centre = np.log(self.candidate.fixed.get("c", 1.0)) / 2
        rates = tuple(centre + start for start in _LOG_RATE.starts)
        b = Axis(-200.0, 200.0, centre - 20, centre + 3, 1.0, rates)
        a = Axis(-40.0, 40.0, min(centre, 0) - 3, max(centre, 0) + 3, 1.0, (0.0, centre - 1, 2.0))
        if "b" in self.candidate.fixed:
            matched = 2 * np.log(self.candidate.fixed["b"] * self.unit)
            starts = (0.0, matched, matched + 4)
        return [b, _LOG_NU, a, Axis(-80.0, 80.0, min(starts) - 3, max(starts) + 3, 1.0, starts)]

    def own_point(self, params: Mapping[str, float]) -> FloatArray:
        return np.log([params["b"] * self.unit, params["nu"], params["a"], params["c"]])

    def own_params(self, theta: FloatArray) -> dict[str, float]:
        b, nu, a, c = np.exp(theta)
        return {"a": a, "b": b / self.unit, "c": c, "nu": nu, "range": self.unit * np.sqrt(c) / b}


def covariance_of(candidate: Candidate, unit: float) -> Covariance:
    """The candidate's covariance, with `unit` as the unit of distance."""
    if candidate.covariance != "cressie-huang":
        return Autoregressive(candidate, unit)
    held = candidate.fixed.keys() & {"a", "b", "c"}
    return (CressieHuangLogs if held else CressieHuang)(candidate, unit)
