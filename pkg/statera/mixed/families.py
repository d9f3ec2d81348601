"""Response distributions and links. Row derivatives are in cython_ext/mixed_families.pxd."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from statera._core.arguments import check_choice
from statera._core.storage import stored
from statera._core.types import FloatArray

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
_DEFAULT_LINKS = {
    "binomial": "logit",
    "poisson": "log",
    "negative_binomial": "log",
    "gamma": "inverse",
    "gaussian": "identity",
}


@stored("mixed.family", was="mixed.families.Family")
@dataclass(frozen=True)
class Family:
    """A distribution with its link.

    The engine's `scale` is the Gamma shape, the Gaussian precision, or the negative binomial's
    alpha in variance = mu + alpha mu^2. "exponential" is the Gamma with its shape held at 1.
    """

    name: str
    link: str

    @property
    def code(self) -> int:
        return KERNEL_CODES.index(("gamma" if self.name == "exponential" else self.name, self.link))

    @property
    def has_scale(self) -> bool:
        return self.name in ("negative_binomial", "gamma", "gaussian")

    @property
    def is_linear(self) -> bool:
        return self.link == "identity"

    @property
    def is_discrete(self) -> bool:
        return self.name in ("binomial", "poisson", "negative_binomial")

    @property
    def is_unitless(self) -> bool:
        """Whether differences in the linear predictor are free of the response's units."""
        return self.link not in ("identity", "inverse")

    @property
    def is_bounded(self) -> bool:
        """Whether some values of the linear predictor give no valid mean."""
        return self.link == "inverse" or (self.name, self.link) == ("binomial", "log")

    def scale(self, parameter: float) -> tuple[float, float]:
        """The scale and its derivative, from the optimiser's unconstrained parameter."""
        if self.name == "negative_binomial":  # a square, so that the Poisson limit is reachable
            return parameter**2, 2 * parameter
        scale = float(np.exp(np.clip(parameter, -600, 600)))
        return scale, scale

    def scale_parameter(self, scale: float) -> float:
        return float(np.sqrt(scale) if self.name == "negative_binomial" else np.log(scale))

    def sigma(self, scale: float) -> float:
        """The scale as R reports it: theta for the negative binomial, otherwise sigma."""
        if self.name == "negative_binomial":
            return 1 / scale if scale else np.inf
        return float(scale**-0.5)

    def predictor(self, mu: FloatArray) -> FloatArray:
        """The link function."""
        match self.link:
            case "logit":
                return special.logit(mu)
            case "probit":
                return special.ndtri(mu)
            case "cloglog":
                return np.log(-np.log1p(-mu))
            case "log":
                return np.log(mu)
        return 1 / mu if self.link == "inverse" else mu

    def mean(self, eta: FloatArray) -> FloatArray:
        """The inverse of the link function."""
        with np.errstate(over="ignore", divide="ignore"):
            match self.link:
                case "logit":
                    return special.expit(eta)
                case "probit":
                    return special.ndtr(eta)
                case "cloglog":
                    return -np.expm1(-np.exp(eta))
                case "log":
                    return np.exp(eta)
            return 1 / eta if self.link == "inverse" else eta

    def variance(self, mu: FloatArray, scale: float) -> FloatArray:
        """R's variance function, which leaves out the Gamma and Gaussian dispersion."""
        match self.name:
            case "binomial":
                return mu * (1 - mu)
            case "poisson":
                return mu
            case "negative_binomial":
                return mu * (1 + scale * mu)
        return np.ones_like(mu) if self.name == "gaussian" else mu**2

    def unit_deviance(self, y: FloatArray, mu: FloatArray, scale: float) -> FloatArray:
        match self.name:
            case "binomial":
                return 2 * (special.rel_entr(y, mu) + special.rel_entr(1 - y, 1 - mu))
            case "negative_binomial" if scale > 0:
                gap = np.log1p(scale * y) - np.log1p(scale * mu)
                return 2 * (special.rel_entr(y, mu) - (y + 1 / scale) * gap)
            case "poisson" | "negative_binomial":
                return 2 * special.kl_div(y, mu)
            case "gaussian":
                return (y - mu) ** 2
        return 2 * (y / mu - 1 - np.log(y / mu))


EXPONENTIAL = Family("exponential", "log")


def get_family(family: str, link: str | None) -> Family:
    """A family by name, with R's default link unless one is given."""
    spelt = (
        family.lower().replace(".", "_").replace(" ", "_") if isinstance(family, str) else family
    )
    name = check_choice(spelt, "family", _DEFAULT_LINKS)
    links = [each for owner, each in KERNEL_CODES if owner == name]
    chosen = _DEFAULT_LINKS[name] if link is None else link
    return Family(name, check_choice(chosen, f"The link of the {name} family", links))
