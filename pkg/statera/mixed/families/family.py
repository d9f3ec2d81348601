"""A family: a distribution with its link, and which of its parameters have predictors."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import get_args

import numpy as np
from scipy import special

from statera._core.arguments import check_choice, check_float
from statera._core.errors import InputError
from statera._core.storage import stored
from statera._core.types import FloatArray
from statera._core.vocabulary import family_name
from statera.mixed.families.distributions import DISTRIBUTIONS, Distribution
from statera.mixed.families.links import LINKS, POSITIVE_LINKS, Mean, square_of_either_sign
from statera.mixed.families.ordinal import Ordinal, Thresholds, ordinal
from statera.mixed.families.symbolic import Expression

# The commonest families also have derivatives written out, in cython_ext/mixed_families.pxd.
KERNEL_CODES = (
    ("binomial", "logit"),
    ("binomial", "probit"),
    ("binomial", "cloglog"),
    ("binomial", "log"),
    ("poisson", "log"),
    ("negative_binomial", "log"),
    ("gamma", "log"),
    ("gamma", "inverse"),
    ("gaussian", "identity"),
    ("gaussian", "log"),
)
_MEAN_LIMITS = {"real": (-np.inf, np.inf), "unit": (0, 1), "trials": (0, 1), "categories": (0, 1)}


@stored("mixed.family", was="mixed.families.Family")
@dataclass(frozen=True)
class Family:
    """`modelled` lists "zi" and "disp" if they have formulas; `theta` is a fixed dispersion.

    The engine's `scale` is a constant dispersion: the Gamma shape, the Gaussian precision, or the
    negative binomial's alpha in variance = mu + alpha mu^2 (see `Distribution`). "exponential" is
    the Gamma with its shape held at 1. The ordinal family learns its `categories` from the
    response.
    """

    name: str
    link: str
    modelled: tuple[str, ...] = ()
    theta: float | None = None
    thresholds: str = "flexible"
    categories: tuple[Hashable, ...] = ()

    @property
    def distribution(self) -> Distribution:
        if self.categories:
            return self.ratings
        return DISTRIBUTIONS["gamma" if self.name == "exponential" else self.name]

    @property
    def ratings(self) -> Ordinal:
        """The distribution, for the ordinal family."""
        return ordinal(self.link, self.categories, self.thresholds)

    @property
    def predictors(self) -> tuple[str, ...]:
        return ("mean", *self.distribution.further, *self.modelled, *self.distribution.constants)

    @property
    def has_kernel(self) -> bool:
        return not self.modelled and (self.distribution.name, self.link) in KERNEL_CODES

    @property
    def code(self) -> int:
        return KERNEL_CODES.index((self.distribution.name, self.link))

    @property
    def has_scale(self) -> bool:
        """Whether one constant dispersion is estimated."""
        held = self.theta is not None or self.name == "exponential" or "disp" in self.modelled
        return bool(self.distribution.power) and not held

    @property
    def scale_can_vanish(self) -> bool:
        return self.has_scale and self.distribution.scale_can_vanish

    @property
    def held_scale(self) -> float:
        """The scale of a family that estimates none."""
        return 1.0 if self.theta is None else self.theta**self.distribution.power

    @property
    def is_normal(self) -> bool:
        """Gaussian with the identity link. `is_linear` also asks for a constant variance."""
        return (self.name, self.link) == ("gaussian", "identity")

    @property
    def is_linear(self) -> bool:
        return (self.name, self.link, self.modelled) == ("gaussian", "identity", ())

    @property
    def is_discrete(self) -> bool:
        return self.distribution.support in ("counts", "positive counts", "trials", "categories")

    @property
    def is_unitless(self) -> bool:
        """Whether differences in the linear predictor are free of the response's units."""
        return self.link not in ("identity", *POSITIVE_LINKS)

    @property
    def _passes_through_zero(self) -> bool:
        """Whether a square-root link's predictor may change its sign. Where a mean of zero is
        impossible, it may not: a search that jumped across would find only worse maxima."""
        return self.link == "sqrt" and not self.distribution.support.startswith("positive")

    @property
    def _needs_positive_predictor(self) -> bool:
        return self.link in POSITIVE_LINKS and not self._passes_through_zero

    def mean_formula(self, eta: Expression) -> Mean:
        """The mean as a formula in the predictor; it is undefined where that is invalid."""
        formula = square_of_either_sign if self._passes_through_zero else LINKS[self.link].formula
        return formula(eta)

    @property
    def is_bounded(self) -> bool:
        """Whether some values of the linear predictor give no valid mean."""
        low, high = _MEAN_LIMITS.get(self.distribution.support, (0, np.inf))
        lowest, highest = LINKS[self.link].limits
        return lowest < low or highest > high or self._needs_positive_predictor

    def is_valid(self, eta: FloatArray) -> bool:
        """Whether all these predictors give means that the distribution can have."""
        low, high = _MEAN_LIMITS.get(self.distribution.support, (0, np.inf))
        mu = self.mean(eta)
        inside = (low <= mu) & (mu <= high) & np.isfinite(mu)
        return bool(inside.all() and (not self._needs_positive_predictor or eta.min() >= 0))

    def scale(self, parameter: float) -> tuple[float, float]:
        """The scale and its derivative, from the optimiser's unconstrained parameter."""
        if self.scale_can_vanish:  # a square, so that the Poisson or binomial limit is reachable
            return parameter**2, 2 * parameter
        scale = float(np.exp(np.clip(parameter, -600, 600)))
        return scale, scale

    def scale_parameter(self, scale: float) -> float:
        return float(np.sqrt(scale) if self.scale_can_vanish else np.log(scale))

    def dispersion(self, scale: float) -> float:
        """The distribution's own dispersion parameter."""
        power = self.distribution.power
        return np.inf if power < 0 and not scale else float(scale**power)

    def sigma(self, scale: float) -> float:
        """The scale as R's sigma() reports it: a deviation, or else the dispersion parameter."""
        return float(scale**-0.5) if self.distribution.has_sigma else self.dispersion(scale)

    def predictor(self, mu: FloatArray) -> FloatArray:
        """The link function."""
        return LINKS[self.link].predictor(mu)

    def mean(self, eta: FloatArray) -> FloatArray:
        """The inverse of the link function."""
        with np.errstate(all="ignore"):
            return LINKS[self.link].mean(eta)

    def mean_slope(self, eta: FloatArray) -> FloatArray:
        """The derivative of `mean`."""
        with np.errstate(all="ignore"):
            return LINKS[self.link].slope(eta)

    def mean_rest(self, eta: FloatArray) -> FloatArray:
        """1 - mean, also where the mean rounds to 1."""
        rest = LINKS[self.link].rest
        with np.errstate(over="ignore"):
            return 1 - self.mean(eta) if rest is None else rest(eta)

    def unit_deviance(self, y: FloatArray, eta: FloatArray, scale: float) -> FloatArray:
        """In closed form, for the families with a kernel."""
        mu = self.mean(eta)
        match self.name:
            case "binomial":
                return 2 * (special.rel_entr(y, mu) + special.rel_entr(1 - y, self.mean_rest(eta)))
            case "negative_binomial" if scale > 0:
                gap = np.log1p(scale * y) - np.log1p(scale * mu)
                return 2 * (special.rel_entr(y, mu) - (y + 1 / scale) * gap)
            case "poisson" | "negative_binomial":
                return 2 * special.kl_div(y, mu)
            case "gaussian":
                return (y - mu) ** 2
        return 2 * (y / mu - 1 - np.log(y / mu))


EXPONENTIAL = Family("exponential", "log")


def get_family(
    family: str,
    link: str | None,
    modelled: tuple[str, ...] = (),
    theta: float | None = None,
    thresholds: str = "flexible",
) -> Family:
    """A family by our name or R's, with R's default link unless one is given."""
    spelt = family_name(family)
    if sized := re.fullmatch(r"negative.binomial\((\d+\.?\d*)\)", str(family).lower()):
        spelt = "negative_binomial"
        theta = float(sized[1]) if theta is None else theta
    offered = {name: each for name, each in DISTRIBUTIONS.items() if each.is_public}
    aliases = {alias: name for name, each in offered.items() for alias in each.aliases}
    spelt = aliases.get(spelt, spelt) if isinstance(spelt, str) else spelt
    name = check_choice(spelt, "family", offered)
    distribution = offered[name]
    chosen = distribution.links[0] if link is None else link
    if "zi" in modelled and distribution.support in ("real", "non-negative", "categories"):
        raise InputError(
            f"ziformula does not apply to family={name!r}, which needs no extra zeros."
        )
    if (
        check_choice(thresholds, "thresholds", get_args(Thresholds)) != "flexible"
        and name != "ordinal"
    ):
        raise InputError("thresholds= is for family='ordinal'.")
    if "disp" in modelled and not distribution.power and name != "ordinal":
        wider = "beta_binomial" if name == "binomial" else name.replace("poisson", "nbinom2")
        raise InputError(f"family={name!r} has no dispersion to model; use family={wider!r}.")
    if theta is not None:
        if distribution.has_sigma or not distribution.power or "disp" in modelled:
            raise InputError(
                "theta= fixes the dispersion of a negative binomial, beta, beta-binomial or "
                "Tweedie response, and cannot go with a dispformula."
            )
        theta = check_float(theta, "theta", above=0)
    chosen = check_choice(chosen, f"The link of the {name} family", distribution.links)
    return Family(name, chosen, modelled, theta, thresholds)
