"""Response distributions. Each is one class, and the engine differentiates its log-density."""

import copy
from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self, TypeVar

import numpy as np
from scipy import special

from statera._core.types import FloatArray
from statera.mixed.families import symbolic as sym
from statera.mixed.families.links import Mean
from statera.mixed.families.symbolic import Expression

Generator = np.random.Generator


class Row(NamedTuple):
    """One row, as formulas. With trials, `y` counts the successes. `eta` is the first predictor,
    and `further` holds the others by name; "disp" is the log of the dispersion parameter."""

    y: Expression
    trials: Expression
    weight: Expression
    censored: Expression
    prior_share: Expression
    eta: Expression
    mean: Mean
    further: dict[str, Expression]


class Distribution:
    """Fitting needs `log_density` and `start`; residuals and simulation need the rest.

    A dispersion parameter d is as in glmmTMB. While it is constant, the engine estimates the
    *scale* d^power. If `scale_can_vanish`, a scale of 0 is a simpler distribution, which the fit
    may arrive at.
    """

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # the default first
    aliases: ClassVar[tuple[str, ...]] = ()
    further: ClassVar[tuple[str, ...]] = ()  # predictors that it always has, after the first
    constants: tuple[str, ...] = ()  # further parameters, each a predictor with only an intercept
    # Or "positive", "non-negative", "unit", "counts", "positive counts", "trials" or "categories".
    support: ClassVar[str] = "real"
    widest_start: ClassVar[float] = np.inf  # of the first predictor's random effects, as an SD
    power: ClassVar[int] = 0  # 0 without a dispersion parameter
    scale_can_vanish: ClassVar[bool] = False
    has_sigma: ClassVar[bool] = False  # the scale divides the variance, and sigma = scale^-0.5
    weights_are_precisions: ClassVar[bool] = False  # otherwise they multiply the log-density
    advice: ClassVar[str] = "Try fewer random effects."  # for a fit that does not converge
    etas: Mapping[str, FloatArray]  # set by `given`

    @property
    def is_public(self) -> bool:
        """Whether glmer offers it: other methods register distributions for their own use."""
        return type(self).draw is not Distribution.draw and not self.further

    def log_density(self, row: Row) -> Expression:
        """Not finite outside the support."""
        raise NotImplementedError

    def information(self, row: Row) -> Expression | None:
        """The expected weight, for the families whose Laplace determinant uses it, as in lme4."""
        return None

    def start(self, y: FloatArray, weights: FloatArray) -> dict[str, float]:
        """Constant predictors with a finite likelihood; the mean's defaults to the average."""
        return {"disp": 0.0}

    def given(self, etas: Mapping[str, FloatArray]) -> Self:
        """A copy that knows the rows' predictors, as the methods below need if it has constants."""
        known = copy.copy(self)
        known.etas = etas
        return known

    def shape_parameters(self) -> dict[str, FloatArray]:
        """The constants on their usual scale, for a copy made by `given`."""
        return {}

    def expectation(self, mu: FloatArray, d: FloatArray) -> FloatArray:
        return mu

    def variance(self, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        """With trials, that of the share of successes, times the trials."""
        raise NotImplementedError

    def draw(self, rng: Generator, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        raise NotImplementedError


DISTRIBUTIONS: dict[str, Distribution] = {}
Kind = TypeVar("Kind", bound=type[Distribution])


def register(kind: Kind) -> Kind:
    DISTRIBUTIONS[kind.name] = kind()
    return kind


def _log_squared_variation(y: FloatArray) -> float:
    return float(np.log(max(y.var() / y.mean() ** 2, 1e-12)))


def _log_binomial(row: Row) -> Expression:
    lost = row.trials - row.y
    ways = sym.lgamma(row.trials + 1) - sym.lgamma(row.y + 1) - sym.lgamma(lost + 1)
    return ways + row.y * row.mean.log + lost * row.mean.log_rest


@register
class Binomial(Distribution):
    name = "binomial"
    support = "trials"
    links = "logit", "probit", "cloglog", "cauchit", "log", "identity"

    def log_density(self, row: Row) -> Expression:
        return _log_binomial(row)

    def information(self, row: Row) -> Expression:
        won, lost = (sym.derivative(log, row.eta) for log in (row.mean.log, row.mean.log_rest))
        return -row.trials * won * lost

    def variance(self, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        return mu * (1 - mu)

    def draw(self, rng: Generator, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        return rng.binomial(trials.astype(np.int64), mu) / trials


@register
class BetaBinomial(Distribution):
    """The chance of success is beta, with shapes mu d and (1 - mu) d."""

    name = "beta_binomial"
    aliases = ("betabinomial",)
    support = "trials"
    links = Binomial.links
    power = -1
    scale_can_vanish = True

    def log_density(self, row: Row) -> Expression:
        log_d = row.further["disp"]
        won = sym.log_rising(row.mean.log + log_d, row.y)
        lost = sym.log_rising(row.mean.log_rest + log_d, row.trials - row.y)
        return _log_binomial(row) + won + lost - sym.log_rising(log_d, row.trials)

    def start(self, y: FloatArray, weights: FloatArray) -> dict[str, float]:
        return {"disp": 2.0}

    def variance(self, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        return mu * (1 - mu) * (1 + (trials - 1) / (1 + d))

    def draw(self, rng: Generator, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        return Binomial().draw(rng, Beta().draw(rng, mu, d.clip(max=1e15), trials), d, trials)


@register
class Beta(Distribution):
    """Shapes mu d and (1 - mu) d."""

    name = "beta"
    aliases = ("beta_family",)
    support = "unit"
    links = Binomial.links
    power = 1

    def log_density(self, row: Row) -> Expression:
        log_d = row.further["disp"]
        a = sym.exp(row.mean.log + log_d)
        b = sym.exp(row.mean.log_rest + log_d)
        constant = sym.lgamma(sym.exp(log_d)) - sym.lgamma(a) - sym.lgamma(b)
        return constant + (a - 1) * sym.log(row.y) + (b - 1) * sym.log1p(-row.y)

    def start(self, y: FloatArray, weights: FloatArray) -> dict[str, float]:
        return {"disp": float(np.log(1 / y.mean() - 1)) - _log_squared_variation(y)}

    def variance(self, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        return mu * (1 - mu) / (1 + d)

    def draw(self, rng: Generator, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        tiny = np.finfo(float).tiny
        return rng.beta((mu * d).clip(tiny), ((1 - mu) * d).clip(tiny)).clip(tiny, 1 - 2e-16)


@register
class Poisson(Distribution):
    name = "poisson"
    support = "counts"
    links = ("log", "identity", "sqrt")

    def log_zero(self, row: Row) -> Expression:
        """The log of the chance of a zero."""
        return -row.mean.value

    def log_density(self, row: Row) -> Expression:
        return row.y * row.mean.log + self.log_zero(row) - sym.lgamma(row.y + 1)

    def information(self, row: Row) -> Expression | None:
        return sym.derivative(row.mean.value, row.eta) * sym.derivative(row.mean.log, row.eta)

    def size(self, mu: FloatArray, d: FloatArray) -> FloatArray:
        """The variance is mu + mu^2 / size."""
        return np.full_like(mu, np.inf)

    def variance(self, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        return mu * (1 + mu / self.size(mu, d))

    def draw(self, rng: Generator, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        if np.isfinite(size := self.size(mu, d)).any():
            size = size.clip(1e-300, 1e15)
            mu = rng.gamma(size, mu / size)
        return rng.poisson(mu).astype(np.float64)


@register
class NegativeBinomial(Poisson):
    """The variance is mu + mu^2 / d."""

    name = "negative_binomial"
    power = -1
    scale_can_vanish = True
    aliases: ClassVar[tuple[str, ...]] = ("nbinom2",)

    def log_size(self, row: Row) -> Expression:
        return row.further["disp"]

    def log_zero(self, row: Row) -> Expression:
        return -sym.exp(self.log_size(row)) * sym.softplus(row.mean.log - self.log_size(row))

    def log_density(self, row: Row) -> Expression:
        log_size = self.log_size(row)
        spread = sym.log_rising(log_size, row.y) - row.y * sym.softplus(row.mean.log - log_size)
        return super().log_density(row) + spread

    def information(self, row: Row) -> None:
        return None

    def size(self, mu: FloatArray, d: FloatArray) -> FloatArray:
        return d


@register
class LinearNegativeBinomial(NegativeBinomial):
    """The variance is mu (1 + d)."""

    name = "nbinom1"
    power = 1
    aliases: ClassVar[tuple[str, ...]] = ()

    def log_size(self, row: Row) -> Expression:
        return row.mean.log - row.further["disp"]

    def log_zero(self, row: Row) -> Expression:
        return -sym.exp(self.log_size(row)) * sym.softplus(row.further["disp"])

    def log_density(self, row: Row) -> Expression:
        spread = sym.log_rising(self.log_size(row), row.y)
        return Poisson.log_density(self, row) + spread - row.y * sym.softplus(row.further["disp"])

    def size(self, mu: FloatArray, d: FloatArray) -> FloatArray:
        return np.divide(mu, d, out=np.full_like(mu, np.inf), where=d > 0)


@register
class TruncatedPoisson(Poisson):
    """A count given that it is not zero; mu is the mean before truncation."""

    name = "truncated_poisson"
    support = "positive counts"

    def log_density(self, row: Row) -> Expression:
        return super().log_density(row) - sym.log1mexp(self.log_zero(row))

    def information(self, row: Row) -> None:
        return None

    def _positive(self, mu: FloatArray, d: FloatArray) -> FloatArray:
        size = self.size(mu, d).clip(1e-300, 1e100)
        return -np.expm1(-size * np.log1p(mu / size))

    def expectation(self, mu: FloatArray, d: FloatArray) -> FloatArray:
        return mu / self._positive(mu, d)

    def variance(self, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        square = (super().variance(mu, d, trials) + mu**2) / self._positive(mu, d)
        return square - self.expectation(mu, d) ** 2

    def draw(self, rng: Generator, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        """The first event of the mixed Poisson process on [0, 1], then those after it."""
        size = self.size(mu, d).clip(1e-300, 1e15)
        first = np.expm1(-np.log1p(-rng.random(len(mu)) * self._positive(mu, d)) / size) * size / mu
        rate = rng.gamma(size + 1, mu / (size + mu * first))
        return 1.0 + rng.poisson(rate * (1 - first).clip(0))


@register
class TruncatedNegativeBinomial(TruncatedPoisson, NegativeBinomial):
    name = "truncated_negative_binomial"
    aliases = ("truncated_nbinom2",)


@register
class TruncatedLinearNegativeBinomial(TruncatedPoisson, LinearNegativeBinomial):
    name = "truncated_nbinom1"


@register
class Gamma(Distribution):
    """The shape is d."""

    name = "gamma"
    aliases = ("zigamma",)
    support = "positive"
    power = 1
    has_sigma = True
    links = "inverse", "log", "identity", "sqrt"

    def log_density(self, row: Row) -> Expression:
        log_d = row.further["disp"]
        log_y = sym.log(row.y)
        d = sym.exp(log_d)
        log_ratio = log_y - row.mean.log
        return d * (log_ratio - sym.exp(log_ratio)) + (d * log_d - sym.lgamma(d) - log_y)

    def start(self, y: FloatArray, weights: FloatArray) -> dict[str, float]:
        return {"disp": -_log_squared_variation(y)}

    def variance(self, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        return mu**2 / d

    def draw(self, rng: Generator, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        return rng.gamma(d, mu / d).clip(np.finfo(float).tiny)


@register
class InverseGaussian(Distribution):
    """The variance is mu^3 / d."""

    name = "inverse_gaussian"
    support = "positive"
    power = 1
    has_sigma = True
    links = "1/mu^2", "inverse", "log", "identity", "sqrt"

    def log_density(self, row: Row) -> Expression:
        log_d = row.further["disp"]
        miss = row.y * sym.exp(-row.mean.log) - 1
        constant = log_d - 3 * sym.log(row.y) - np.log(2 * np.pi)
        return (constant - sym.exp(log_d) / row.y * (miss * miss)) / 2

    def start(self, y: FloatArray, weights: FloatArray) -> dict[str, float]:
        return {"disp": float(np.log(y.mean())) - _log_squared_variation(y)}

    def variance(self, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        return mu**3 / d

    def draw(self, rng: Generator, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        return rng.wald(mu, d).clip(np.finfo(float).tiny)


@register
class Gaussian(Distribution):
    """The variance is d / weight."""

    name = "gaussian"
    power = -1
    has_sigma = True
    weights_are_precisions = True
    links = "identity", "log", "inverse", "sqrt", "logit", "probit", "cloglog", "cauchit"

    def log_density(self, row: Row) -> Expression:
        log_d = row.further["disp"]
        miss = row.y - row.mean.value
        constant = sym.log(row.weight / (2 * np.pi)) - log_d
        return (constant - row.weight * sym.exp(-log_d) * (miss * miss)) / 2

    def start(self, y: FloatArray, weights: FloatArray) -> dict[str, float]:
        return {"disp": float(np.log(np.mean(weights * (y - np.average(y, weights=weights)) ** 2)))}

    def variance(self, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        return d * np.ones_like(mu)

    def draw(self, rng: Generator, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        return rng.normal(mu, np.sqrt(d))


@register
class StudentT(Distribution):
    """mu plus sqrt(d) times a t variable, whose degrees of freedom are estimated."""

    name = "t"
    aliases = ("t_family", "student", "student_t")
    power = -1
    has_sigma = True
    links = "identity", "log", "inverse"
    constants = ("log(df)",)
    advice = (
        "Laplace's approximation can fail for the t family where a small group has outliers. Try "
        "fewer random effects, or family='gaussian' with cluster=."
    )

    def log_density(self, row: Row) -> Expression:
        log_d = row.further["disp"]
        log_df = row.further["log(df)"]
        df = sym.exp(log_df)
        inverse = sym.exp(-log_df)
        # The log of the constant's ratio to the normal's. The difference of log-gammas loses its
        # digits as df grows, and from 100 its asymptotic series is good to 1e-14.
        exact = sym.lgamma((df + 1) / 2) - sym.lgamma(df / 2) - (log_df - np.log(2)) / 2
        square = inverse * inverse
        series = inverse * (square * (1 / 24 - square / 20) - 1 / 4)
        constant = sym.where(sym.greater(df, 100), series, exact) - (log_d + np.log(2 * np.pi)) / 2
        miss = row.y - row.mean.value
        return constant - (df + 1) / 2 * sym.log1p(sym.exp(-log_d - log_df) * (miss * miss))

    def start(self, y: FloatArray, weights: FloatArray) -> dict[str, float]:
        spread = np.average(np.abs(y - np.median(y)), weights=weights)
        return {"disp": float(2 * np.log(spread)), "log(df)": float(np.log(10))}

    def shape_parameters(self) -> dict[str, FloatArray]:
        return {"df": np.exp(self.etas["log(df)"].clip(max=600))}

    def variance(self, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        df = self.shape_parameters()["df"]
        return d * np.divide(df, df - 2, out=np.full_like(df, np.inf), where=df > 2)

    def draw(self, rng: Generator, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        return mu + np.sqrt(d) * rng.standard_t(self.shape_parameters()["df"].clip(max=1e15))


@register
class Tweedie(Distribution):
    """The sum of a Poisson number of Gamma amounts, so zero or positive (Jorgensen, 1987).

    The variance is d mu^p, and the power p, between 1 and 2, is estimated.
    """

    name = "tweedie"
    support = "non-negative"
    power = 1
    links = "log", "identity", "sqrt", "inverse"
    constants = ("logit(power - 1)",)
    advice = (
        "For counts or coarsely rounded amounts, the Tweedie likelihood has no maximum; use "
        "family='nbinom2'. Otherwise try fewer random effects."
    )

    def log_density(self, row: Row) -> Expression:
        log_d = row.further["disp"]
        logit = row.further["logit(power - 1)"]
        log_above, log_below = -sym.softplus(-logit), -sym.softplus(logit)  # of p - 1 and 2 - p
        shape, log_y = sym.exp(-logit), sym.log(row.y)  # of each Gamma amount
        rate = sym.exp(sym.exp(log_below) * row.mean.log - log_d - log_below)  # of the Poisson
        scale = sym.exp(sym.exp(log_above) * row.mean.log + log_d + log_above)  # of the Gamma
        # z is rate (y / scale)^shape, in which mu cancels.
        log_z = shape * (log_y - log_d - log_above) - log_d - log_below
        positive = sym.where(row.y, sym.tweedie_series(log_z, shape) - log_y, 0.0)
        return positive - row.y / scale - rate

    def start(self, y: FloatArray, weights: FloatArray) -> dict[str, float]:
        return {"disp": float(np.log(y.var() / y.mean() ** 1.5)), "logit(power - 1)": 0.0}

    def shape_parameters(self) -> dict[str, FloatArray]:
        return {"power": 1 + special.expit(self.etas["logit(power - 1)"])}

    def variance(self, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        return d * mu ** self.shape_parameters()["power"]

    def draw(self, rng: Generator, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        p = self.shape_parameters()["power"].clip(1 + 1e-9, 2 - 1e-9)
        count = rng.poisson(mu ** (2 - p) / (d * (2 - p)))
        return rng.gamma(count * (2 - p) / (p - 1), d * (p - 1) * mu ** (p - 1))
