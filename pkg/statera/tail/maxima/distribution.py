"""The generalised extreme value (GEV) distribution, as a family of the mixed-model engine.

A maximum is location + scale * (exp(shape * g) - 1) / shape, where the *Gumbel variate* g has the
distribution function exp(-exp(-g)) (Coles 2001, section 3.1). A minimum has a minus sign instead.

There are three predictors: the location, the log of the scale, and the shape. With the log link,
the first is the log of the location and the second is the log of scale / location. A site with
twice the location then has twice the scale, as in the index-flood method (Dalrymple 1960).
"""

from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from statera._core.types import FloatArray
from statera.mixed.families import symbolic as sym
from statera.mixed.families.distributions import Distribution, Row, register
from statera.mixed.families.family import Family
from statera.tail.distributions import irregular_shape_penalty

# Each maximum carries this share of the penalty on irregular shapes, which the generalised Pareto
# model gives to each group. A usual record of 30 years then counts as one group does there.
_IRREGULAR_SHARE = 1 / 30


@register
class Maxima(Distribution):
    """`row.prior_share` is the row's part of the precision of a normal prior on the shape."""

    name = "gev"
    links: ClassVar[tuple[str, ...]] = ("identity",)
    further = ("scale", "shape")
    sign: ClassVar[int] = 1

    def log_density(self, row: Row) -> sym.Expression:
        shape = row.further["shape"]
        log_scale = row.further["scale"]
        if self.links == ("log",):
            log_scale = log_scale + row.eta
        standardised = self.sign * (row.y - row.mean.value) * sym.exp(-log_scale)
        gumbel = standardised * sym.log1p_ratio(shape * standardised)
        value = -log_scale - (1 + shape) * gumbel - sym.exp(-gumbel)
        barrier = _IRREGULAR_SHARE * irregular_shape_penalty(shape)
        return value - sym.where(
            row.prior_share, barrier + 0.5 * row.prior_share * shape * shape, 0
        )

    def start(self, y: FloatArray, weights: FloatArray) -> dict[str, float]:
        """A shape of 0 allows every value, and a scale this wide keeps exp(-g) finite."""
        unit = np.abs(y).mean() if self.links == ("log",) else 1
        return {"scale": float(np.log(y.std() / unit)), "shape": 0.0}


@register
class Minima(Maxima):
    name = "gev_minima"
    sign = -1


@register
class LogLinkMaxima(Maxima):
    name = "gev_log"
    links = ("log",)


@register
class LogLinkMinima(Minima):
    name = "gev_minima_log"
    links = ("log",)


def gev_family(sign: int, link: str) -> Family:
    """For maxima if `sign` is 1, and for minima if it is -1."""
    kinds = Maxima, Minima, LogLinkMaxima, LogLinkMinima
    return Family(next(k.name for k in kinds if (k.sign, k.links) == (sign, (link,))), link)


class Parameters(NamedTuple):
    """GEV distributions, as arrays that broadcast. `sign` is 1 for maxima and -1 for minima."""

    location: FloatArray
    scale: FloatArray
    shape: FloatArray
    sign: int

    @classmethod
    def of(cls, family: Family, eta: FloatArray) -> "Parameters":
        """From the three predictors."""
        sign = -1 if isinstance(family.distribution, Minima) else 1
        if family.link == "log":
            return cls(np.exp(eta[0]), np.exp(eta[0] + eta[1]), eta[2], sign)
        return cls(eta[0], np.exp(eta[1]), eta[2], sign)

    def value(self, gumbel: FloatArray | float) -> FloatArray:
        """The value that has this Gumbel variate."""
        return self.location + self.sign * self.scale * gumbel * special.exprel(self.shape * gumbel)

    def gumbel(self, value: FloatArray | float) -> FloatArray:
        """The inverse of `value`. It is infinite beyond an end of the distribution."""
        standardised = self.sign * (value - self.location) / self.scale
        shape = np.where(self.shape == 0, 1e-100, self.shape)
        with np.errstate(divide="ignore"):
            return np.log1p(np.maximum(shape * standardised, -1)) / shape

    def log_density(self, gumbel: FloatArray) -> FloatArray:
        """At the value that has this Gumbel variate."""
        with np.errstate(over="ignore", invalid="ignore"):
            inside = -np.log(self.scale) - (1 + self.shape) * gumbel - np.exp(-gumbel)
        return np.where(np.isfinite(gumbel), inside, -np.inf)


def chance_beyond(gumbel: FloatArray) -> FloatArray:
    """The probability of a more extreme value than that with this Gumbel variate."""
    with np.errstate(over="ignore"):
        return -np.expm1(-np.exp(-gumbel))


def gumbel_variate(beyond: FloatArray | float) -> FloatArray:
    """The inverse of `chance_beyond`."""
    return np.asarray(-np.log(-np.log1p(-beyond)))


def standard_scores(gumbel: FloatArray, shape: FloatArray | float) -> FloatArray:
    """Derivatives of the log-density by the location (in scales, towards the extremes), the log
    scale and the shape, for values with these Gumbel variates."""
    shape = np.where(np.abs(shape) < 1e-6, 1e-6, shape)
    by_gumbel = np.exp(-gumbel) - 1 - shape
    shrunk = gumbel * special.exprel(-shape * gumbel)  # minus the variate's slope in the log scale
    by_location = -by_gumbel * np.exp(-shape * gumbel)
    by_shape = -gumbel - by_gumbel * (gumbel - shrunk) / shape
    return np.array([by_location, -1 - by_gumbel * shrunk, by_shape])
