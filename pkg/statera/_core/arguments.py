"""Checks of scalar arguments."""

import math
from collections.abc import Collection
from numbers import Real
from typing import cast

import numpy as np

from statera._core.errors import InputError, TooLargeError, warn

DEFAULT_ALPHA = 0.05


def check_int(value: object, name: str, minimum: int = 0, limit: int | None = None) -> int:
    """A whole number of at least `minimum`; `limit` is the documented largest size.

    A float such as 9.0 counts, because R writes whole numbers as doubles.
    """
    is_whole = isinstance(value, int | np.integer) or (
        isinstance(value, float | np.floating) and value.is_integer()
    )
    if isinstance(value, bool) or not is_whole:
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    number = int(cast(int, value))
    if number < minimum:
        raise InputError(f"{name} must be at least {minimum}, not {number}.")
    if limit is not None and number > limit:
        raise TooLargeError(f"{name} is {number:,}; the limit is {limit:,}.")
    return number


def check_float(value: object, name: str, above: float = -math.inf) -> float:
    """A finite number strictly greater than `above`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if float(value) <= above:
        raise InputError(f"{name} must be greater than {above:g}, not {value}.")
    return float(value)


def check_probability(value: object, name: str) -> float:
    """A number strictly between 0 and 1."""
    number = check_float(value, name)
    if not 0 < number < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, not {value}.")
    return number


def check_error_rate(alpha: object, level: object = DEFAULT_ALPHA) -> float:
    """A test's error rate, given as `alpha` or under its older name, `level`."""
    if alpha is not None and level not in (DEFAULT_ALPHA, alpha):
        raise InputError(f"alpha={alpha} and level={level} are one setting; give only alpha.")
    name = "level" if alpha is None else "alpha"
    rate = check_probability(level if alpha is None else alpha, name)
    if rate > 0.5:
        warn(
            f"{name}={rate:g} is the chance of a false alarm, not a confidence level. For "
            f"{rate:.0%} confidence, pass alpha={1 - rate:.3g}."
        )
    return rate


def check_choice(value: object, name: str, choices: Collection[str]) -> str:
    """One of the given words."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def check_flag(value: object, name: str) -> bool:
    """True or False; text such as "no" would otherwise count as true."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)
