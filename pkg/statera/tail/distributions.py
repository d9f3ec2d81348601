"""The distributions of an excess over the threshold: their likelihoods, quantiles and means.

They are written in terms of the cumulative hazard of an excess, which is minus the log of the
probability that an exceedance is larger still. Variables named `hazard` hold it. `eta` has a row
for each linear predictor, and the first sets the tail index.

The Pareto model is Momoki and Yoshida's, "Mixed effects models for extreme value index regression".
The generalised Pareto regression is Davison and Smith's (1990).
"""

from abc import abstractmethod
from typing import ClassVar

import numpy as np
from scipy import special

from statera._core.types import FloatArray
from statera.mixed.families import symbolic as sym
from statera.mixed.families.distributions import Distribution, Row, register

# The second-order parameter: how fast a tail nears its power law. It is 2/3 for Student's t with 3
# degrees of freedom, and 1 for the Frechet distribution. A tail that is slower than assumed costs
# more bias than one that is faster, so the value errs low.
RHO = 0.6


def irregular_shape_penalty(shape: sym.Expression) -> sym.Expression:
    """Minus the log of a prior that is flat above a shape of -0.5, and falls fast below it.

    There the likelihood is irregular, and at -1 it is unbounded (Smith 1985), so a small group's
    shape would slide away. The penalty is 300 times the cube of the distance below -0.5, with a
    corner rounded over 1/40. With it, all of 40 simulated data sets with six exceedances in a group
    converged; without it, 57% did.
    """
    below = sym.softplus(40 * (-0.5 - shape)) / 40
    return 300 * below * below * below


class TailDistribution(Distribution):
    """An excess is log(y / threshold) and the index has a log link, unless `links` says not."""

    links: ClassVar[tuple[str, ...]] = ("log",)

    @property
    def logarithmic(self) -> bool:
        return self.links == ("log",)

    def index(self, first: FloatArray) -> FloatArray:
        """The tail index, from the first predictor."""
        return np.exp(first) if self.logarithmic else first

    @abstractmethod
    def excess(self, hazard: FloatArray, eta: FloatArray) -> FloatArray:
        """The excess that has this cumulative hazard."""

    @abstractmethod
    def cumulative_hazard(self, excess: FloatArray, eta: FloatArray) -> FloatArray:
        """The inverse of `excess`."""

    @abstractmethod
    def mean_beyond(self, excess: FloatArray, eta: FloatArray) -> FloatArray:
        """The excess of the mean response beyond an excess, for an index below 1."""


@register
class Pareto(TailDistribution):
    """An exact power law: the paper's model."""

    name = "pareto"

    def log_density(self, row: Row) -> sym.Expression:
        return -row.y * sym.exp(-row.eta) - (1 - row.censored) * row.eta

    def start(self, y: FloatArray, weights: FloatArray) -> dict[str, float]:
        return {"mean": float(np.log(y.mean()))}

    def excess(self, hazard: FloatArray, eta: FloatArray) -> FloatArray:
        return np.exp(eta[0]) * hazard

    def cumulative_hazard(self, excess: FloatArray, eta: FloatArray) -> FloatArray:
        return np.exp(-eta[0]) * excess

    def mean_beyond(self, excess: FloatArray, eta: FloatArray) -> FloatArray:
        return excess - np.log1p(-np.exp(eta[0]))


@register
class Burr(TailDistribution):
    """A power law in the limit: the local index is index / (1 + (e^curvature - 1) share^RHO),
    where share is the part of the exceedances that lie further out."""

    name = "burr"
    further = ("curvature",)

    def log_density(self, row: Row) -> sym.Expression:
        curvature = row.further["curvature"]
        v = row.y * sym.exp(-row.eta)
        bend = sym.log1p((sym.exp(curvature) - 1) * (1 - sym.exp(-RHO * v)))
        return -v - bend / RHO + (1 - row.censored) * (curvature - bend - row.eta)

    def start(self, y: FloatArray, weights: FloatArray) -> dict[str, float]:
        return {"mean": float(np.log(y.mean())), "curvature": 0.0}

    def excess(self, hazard: FloatArray, eta: FloatArray) -> FloatArray:
        return np.exp(eta[0]) / RHO * np.log1p(np.expm1(RHO * hazard) * np.exp(-eta[1]))

    def cumulative_hazard(self, excess: FloatArray, eta: FloatArray) -> FloatArray:
        v = excess * np.exp(-eta[0])
        return v + np.log1p(-np.expm1(eta[1]) * np.expm1(-RHO * v)) / RHO

    def mean_beyond(self, excess: FloatArray, eta: FloatArray) -> FloatArray:
        index = np.exp(eta[0])
        left = -np.expm1(eta[1]) * np.exp(-RHO * self.cumulative_hazard(excess, eta))
        series = special.hyp2f1(-index / RHO, 1, 1 + (1 - index) / RHO, left / (left - 1))
        return excess + np.log(series) - np.log1p(-index)


@register
class GeneralisedPareto(TailDistribution):
    """The excess is y - threshold, and the index is the shape, which may have any sign."""

    name = "gpd"
    links = ("identity",)
    further = ("scale",)
    widest_start = 0.1

    def log_density(self, row: Row) -> sym.Expression:
        log_scale = row.further["scale"]
        v = row.y * sym.exp(-log_scale)
        seen = 1 - row.censored
        value = -v * sym.log1p_ratio(row.eta * v) * (1 + seen * row.eta) - seen * log_scale
        return value - row.prior_share * irregular_shape_penalty(row.eta)

    def start(self, y: FloatArray, weights: FloatArray) -> dict[str, float]:
        return {"mean": 0.1, "scale": float(np.log(np.median(y) / np.log(2)))}

    def excess(self, hazard: FloatArray, eta: FloatArray) -> FloatArray:
        return np.exp(eta[1]) * hazard * special.exprel(eta[0] * hazard)

    def cumulative_hazard(self, excess: FloatArray, eta: FloatArray) -> FloatArray:
        v = excess * np.exp(-eta[1])
        with np.errstate(divide="ignore"):  # beyond the end of a short tail, it is infinite
            return v / special.exprel(np.log1p(np.maximum(eta[0] * v, -1)))

    def mean_beyond(self, excess: FloatArray, eta: FloatArray) -> FloatArray:
        return excess + np.maximum(np.exp(eta[1]) + eta[0] * excess, 0) / (1 - eta[0])


PARETO = Pareto()
BURR = Burr()
GPD = GeneralisedPareto()
