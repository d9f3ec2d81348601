"""The scale on which a GNAR is fitted."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from statera._core.arguments import check_choice, check_float
from statera._core.errors import InputError
from statera._core.storage import stored
from statera._core.types import FloatArray

TransformName: TypeAlias = Literal["sqrt", "log", "log1p"] | float | None

_LARGEST_LOG = 300.0  # keeps the squares of back-transformed values finite
# Instruments give a stray negative reading of what cannot be negative. A floor at 0 that is wrong
# this rarely changes no score.
_STRAY_SHARE = 1e-3


def is_non_negative(values: FloatArray) -> bool:
    """Whether the values are never below 0, but for a stray one in a thousand."""
    return bool((values < 0).sum() <= _STRAY_SHARE * (~np.isnan(values)).sum())


@stored("network.transform")
class Transform(NamedTuple):
    """y ** power; or, if the power is 0, log(y + shift).

    Powers and log(1 + y) are mirrored at 0, so that a stray negative value does no harm.
    """

    power: float = 1.0
    shift: float = 0.0

    @property
    def name(self) -> str:
        """Such as "log(1 + y)"."""
        if self.power == 0:
            return "log(1 + y)" if self.shift else "log(y)"
        return {1: "y", 0.5: "sqrt(y)"}.get(self.power, f"y ** {self.power:g}")

    def forward(self, y: FloatArray) -> FloatArray:
        """From the data's scale to the model's."""
        if self.power == 1:
            return y
        if self.power or self.shift:
            return np.copysign(np.abs(y) ** self.power if self.power else np.log1p(np.abs(y)), y)
        if (y <= 0).any():
            raise InputError(
                f'transform="log" needs positive values, but one is {np.nanmin(y):g}. Use '
                '"log1p" or "sqrt".'
            )
        return np.log(y)

    def inverse(self, z: FloatArray) -> FloatArray:
        """From the model's scale to the data's, in which no value is negative."""
        if self.power == 1:
            return z
        if self.power:
            return np.maximum(z, 0) ** (1 / self.power)
        return np.maximum(np.exp(np.minimum(z, _LARGEST_LOG)) - self.shift, 0)

    def log_slope(self, y: FloatArray) -> FloatArray:
        """The logarithm of the derivative of `forward`; NaN at 0 and below."""
        y = np.where(y > 0, y, np.nan)
        if self.power == 0:
            return -np.log(y + self.shift)
        return np.asarray(np.log(self.power) + (self.power - 1) * np.log(y))


IDENTITY = Transform()
_NAMED = {"sqrt": Transform(0.5), "log": Transform(0.0), "log1p": Transform(0.0, 1.0)}


def check_transform(transform: TransformName, values: FloatArray) -> Transform:
    """The transform by name or power, if these values allow it."""
    if transform is None:
        return IDENTITY
    if isinstance(transform, str):
        checked = _NAMED[check_choice(transform, "transform", _NAMED)]
    else:
        checked = Transform(check_float(transform, "transform", above=0))
    if checked.power > 1:
        raise InputError(f"As a power, transform must lie between 0 and 1, not {transform}.")
    if checked != IDENTITY and not is_non_negative(values):
        raise InputError(
            f"transform={transform!r} is for values that cannot be negative, but y has "
            f'{np.nanmin(values):g}. Mark errors as NaN, or use spread="adaptive" alone.'
        )
    return checked
