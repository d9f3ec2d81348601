"""The three non-linear intensities, for simulation. X is the network mean of the counts."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from statera._core.arguments import check_float
from statera._core.errors import InputError
from statera._core.storage import stored
from statera._core.types import FloatArray
from statera._inputs.numbers import as_numbers
from statera.network.poisson.inputs import check_delay

TIE = 1e-12  # network means this close, relatively, differ only by the order of summation


@dataclass(frozen=True)
class Nonlinearity(ABC):
    """A change to the linear intensity, driven by X[t - delay]."""

    gamma: float
    _: KW_ONLY
    delay: int = 1

    def _check(self, params: FloatArray, p: int) -> None:
        check_delay(self.delay, p)
        if check_float(self.gamma, "gamma") < 0:
            raise InputError(f"gamma must be 0 or more, not {self.gamma}.")

    @abstractmethod
    def _change(self, intercept: float, lags: FloatArray) -> FloatArray:
        """`lags` has 2p rows: X at lags 1 to p, then the counts at lags 1 to p."""


def _check_shifts(given: Sequence[float], linear: FloatArray, meaning: str) -> None:
    shifts = np.atleast_1d(as_numbers(given, "a", allow_missing=False))
    if shifts.shape != linear.shape:
        raise InputError(f"a must have {len(linear)} value(s), {meaning}, not {shifts.size}.")
    if (linear + shifts < 0).any():
        raise InputError("a makes a coefficient negative, so the intensity could be negative.")


@stored("pnar.intercept_drift", was="network.poisson.nonlinear.InterceptDrift")
@dataclass(frozen=True)
class InterceptDrift(Nonlinearity):
    """The intercept becomes ``beta0 / (1 + X[t - delay]) ** gamma``."""

    def _change(self, intercept: float, lags: FloatArray) -> FloatArray:
        return intercept * np.expm1(-self.gamma * np.log1p(lags[self.delay - 1]))


@stored("pnar.smooth_transition", was="network.poisson.nonlinear.SmoothTransition")
@dataclass(frozen=True)
class SmoothTransition(Nonlinearity):
    """The intensity gains ``exp(-gamma X[t - delay] ** 2) * sum_h a[h] X[t - h]``."""

    a: Sequence[float]

    def _check(self, params: FloatArray, p: int) -> None:
        super()._check(params, p)
        _check_shifts(self.a, params[1 : p + 1], "one for each network lag")

    def _change(self, intercept: float, lags: FloatArray) -> FloatArray:
        shifts = np.array(self.a, dtype=float, ndmin=1)
        return np.exp(-self.gamma * lags[self.delay - 1] ** 2) * (shifts @ lags[: len(shifts)])


@stored("pnar.threshold", was="network.poisson.nonlinear.Threshold")
@dataclass(frozen=True)
class Threshold(Nonlinearity):
    """Where ``X[t - delay] <= gamma``, `a` is added to the intercept, network and own lags."""

    a: Sequence[float]

    def _check(self, params: FloatArray, p: int) -> None:
        super()._check(params, p)
        _check_shifts(self.a, params[: 2 * p + 1], "for the intercept, network lags and own lags")

    def _change(self, intercept: float, lags: FloatArray) -> FloatArray:
        shifts = np.asarray(self.a, dtype=float)
        return (lags[self.delay - 1] <= self.gamma * (1 + TIE)) * (shifts[0] + shifts[1:] @ lags)
