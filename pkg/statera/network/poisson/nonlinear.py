"""The three non-linear intensities. X is the network mean of the counts.

Each adds to the linear intensity a weight, set by X[t - delay], times a linear form in the
intercept and the lags.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from statera._core.errors import InputError
from statera._core.storage import stored
from statera._core.types import FloatArray
from statera._inputs.numbers import as_numbers

TIE = 1e-12  # network means this close, relatively, differ only by the order of summation
_LARGEST_DRIFT = 8.0


@dataclass(frozen=True)
class Nonlinearity(ABC):
    """A change to the linear intensity, driven by X[t - delay]."""

    gamma: float
    _: KW_ONLY
    delay: int = 1

    @abstractmethod
    def weight(self, driver: FloatArray) -> FloatArray:
        """How much of the shifts applies where the network mean is `driver`."""

    @abstractmethod
    def shifts(self, linear: FloatArray) -> FloatArray:
        """The change at weight 1 to `linear`: the intercept, network lags and own lags."""


def _check_shifts(given: Sequence[float], linear: FloatArray, meaning: str) -> FloatArray:
    shifts = np.atleast_1d(as_numbers(given, "a", allow_missing=False))
    if shifts.shape != linear.shape:
        raise InputError(f"a must have {len(linear)} value(s), {meaning}, not {shifts.size}.")
    if (linear + shifts < 0).any():
        raise InputError("a makes a coefficient negative, so the intensity could be negative.")
    return shifts


@stored("pnar.intercept_drift", was="network.poisson.nonlinear.InterceptDrift")
@dataclass(frozen=True)
class InterceptDrift(Nonlinearity):
    """The intercept becomes ``beta0 / (1 + X[t - delay]) ** gamma``."""

    def weight(self, driver: FloatArray) -> FloatArray:
        """The intercept's relative change where the network mean is `driver`."""
        return np.expm1(-self.gamma * np.log1p(driver))

    def share(self, driver: FloatArray) -> FloatArray:
        """What is left of the intercept at `driver`: 1 + `weight`, without its rounding."""
        return np.exp(-self.gamma * np.log1p(driver))

    def shifts(self, linear: FloatArray) -> FloatArray:
        """The intercept of `linear`, and zeros for its lags."""
        return linear * (np.arange(len(linear)) == 0)


@stored("pnar.smooth_transition", was="network.poisson.nonlinear.SmoothTransition")
@dataclass(frozen=True)
class SmoothTransition(Nonlinearity):
    """The intensity gains ``exp(-gamma X[t - delay] ** 2) * sum_h a[h] X[t - h]``."""

    a: Sequence[float]

    def weight(self, driver: FloatArray) -> FloatArray:
        """What is left of `a` where the network mean is `driver`."""
        return np.exp(-self.gamma * driver**2)

    def shifts(self, linear: FloatArray) -> FloatArray:
        """`a` at the network lags of `linear`, and zeros elsewhere."""
        p = len(linear) // 2
        return np.pad(_check_shifts(self.a, linear[1 : p + 1], "one for each network lag"), (1, p))


@stored("pnar.threshold", was="network.poisson.nonlinear.Threshold")
@dataclass(frozen=True)
class Threshold(Nonlinearity):
    """Where ``X[t - delay] <= gamma``, `a` is added to the intercept, network and own lags."""

    a: Sequence[float]

    def weight(self, driver: FloatArray) -> FloatArray:
        """1 where the network mean `driver` is at most gamma, and 0 elsewhere."""
        return (driver <= self.gamma * (1 + TIE)).astype(float)

    def shifts(self, linear: FloatArray) -> FloatArray:
        """`a`, which must leave no entry of `linear` negative."""
        return _check_shifts(self.a, linear, "for the intercept, network lags and own lags")


def default_range(form: str, means: FloatArray) -> tuple[float, float]:
    """Where to look for gamma, given the network means at all times."""
    if form == "intercept_drift":
        return 0.0, _LARGEST_DRIFT
    if form == "smooth_transition":
        lower, upper = -np.log([0.9, 0.1]) / np.nanmean(means) ** 2
        return float(lower), float(upper)
    missing = np.isnan(means)
    quantile = np.nanquantile if missing.any() else np.quantile
    lower, upper = quantile(means[:, ~missing.all(axis=0)], [0.2, 0.8], axis=0).mean(axis=1)
    return max(float(lower), 0.01), max(float(upper), 0.01)
