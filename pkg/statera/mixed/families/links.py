"""R's link functions."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from statera._core.types import FloatArray
from statera.mixed.families import symbolic as sym
from statera.mixed.families.symbolic import Expression


class Mean(NamedTuple):
    """A row's mean, its log and the log of 1 - mean, each in its most accurate form."""

    value: Expression
    log: Expression
    log_rest: Expression


class Link(NamedTuple):
    """`limits` bound the means that it can give; `slope` is d mean / d predictor. `rest` is
    1 - mean, for the links whose mean can round to 1."""

    predictor: Callable[[FloatArray], FloatArray]
    mean: Callable[[FloatArray], FloatArray]
    slope: Callable[[FloatArray], FloatArray]
    formula: Callable[[Expression], Mean]
    limits: tuple[float, float]
    rest: Callable[[FloatArray], FloatArray] | None = None


def _from_logs(log: Expression, log_rest: Expression) -> Mean:
    return Mean(sym.exp(log), log, log_rest)


def _from_value(mean: Expression) -> Mean:
    return Mean(mean, sym.log(mean), sym.log1p(-mean))


def _reciprocal(eta: Expression) -> Mean:
    """A negative predictor is invalid even for a Gaussian, or searches would jump the pole."""
    return _from_logs(-sym.log(eta), sym.log1p(-1 / eta))


def _square(eta: Expression) -> Mean:
    """As in R, a negative predictor is invalid."""
    return _from_logs(2 * sym.log(eta), sym.log1p(-eta * eta))


def square_of_either_sign(eta: Expression) -> Mean:
    """The square-root link as glmmTMB has it, so that a predictor can pass through zero."""
    return _from_value(eta * eta)


POSITIVE_LINKS = ("sqrt", "inverse", "1/mu^2")  # R defines these for a positive predictor only
_UNIT = (0.0, 1.0)
_ANY = (-np.inf, np.inf)

LINKS = {
    "logit": Link(
        special.logit,
        special.expit,
        lambda eta: special.expit(eta) * special.expit(-eta),
        lambda eta: _from_logs(-sym.softplus(-eta), -sym.softplus(eta)),
        _UNIT,
        lambda eta: special.expit(-eta),
    ),
    "probit": Link(
        special.ndtri,
        special.ndtr,
        lambda eta: np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi),
        lambda eta: _from_logs(sym.log_ndtr(eta), sym.log_ndtr(-eta)),
        _UNIT,
        lambda eta: special.ndtr(-eta),
    ),
    "cloglog": Link(
        lambda mu: np.log(-np.log1p(-mu)),
        lambda eta: -np.expm1(-np.exp(eta)),
        lambda eta: np.exp(eta - np.exp(eta)),
        lambda eta: _from_logs(sym.log1mexp(-sym.exp(eta)), -sym.exp(eta)),
        _UNIT,
        lambda eta: np.exp(-np.exp(eta)),
    ),
    "cauchit": Link(
        lambda mu: np.tan(np.pi * (mu - 0.5)),
        lambda eta: np.arctan2(1, -eta) / np.pi,
        lambda eta: 1 / (np.pi * (1 + eta**2)),
        lambda eta: _from_logs(sym.log(sym.arccot(-eta) / np.pi), sym.log(sym.arccot(eta) / np.pi)),
        _UNIT,
    ),
    "log": Link(
        np.log, np.exp, np.exp, lambda eta: _from_logs(eta, sym.log1mexp(eta)), (0, np.inf)
    ),
    "identity": Link(lambda mu: mu, lambda eta: eta, np.ones_like, _from_value, _ANY),
    "inverse": Link(np.reciprocal, np.reciprocal, lambda eta: -1 / eta**2, _reciprocal, _ANY),
    "sqrt": Link(np.sqrt, np.square, lambda eta: 2 * eta, _square, (0, np.inf)),
    "1/mu^2": Link(
        lambda mu: mu**-2.0,
        lambda eta: eta**-0.5,
        lambda eta: -0.5 * eta**-1.5,
        lambda eta: _from_value(1 / sym.sqrt(eta)),
        _ANY,
    ),
}
