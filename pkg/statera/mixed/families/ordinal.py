"""The cumulative-link distribution of ratings (McCullagh, 1980).

P(y <= category k) = F((threshold k - x'beta) / scale), where F is the inverse of the link.

Inside the engine the linear predictor keeps its intercept, and the thresholds are centred on zero,
so that only the gaps between them are further parameters. Formulas, tests and marginal means then
need no special case. `threshold_coefficients` gives the usual form, that of R's ordinal package.
"""

from collections.abc import Hashable
from functools import lru_cache, reduce
from operator import add
from typing import Literal, TypeAlias

import numpy as np

from statera._core.errors import InputError
from statera._core.types import FloatArray
from statera.mixed.families import symbolic as sym
from statera.mixed.families.distributions import Distribution, Generator, Row, register
from statera.mixed.families.links import LINKS
from statera.mixed.families.symbolic import Expression
from statera.mixed.formula.columns import level_text

Thresholds: TypeAlias = Literal["flexible", "equidistant"]

# The start's information has an entry per row for each pair of gaps, so memory sets the limit.
MOST_CATEGORIES = 50


@register
class Ordinal(Distribution):
    """The dispersion d is the scale. `scores` stand for the categories in the response: their own
    values if those are increasing numbers, and otherwise 1, 2, and so on."""

    name = "ordinal"
    aliases = ("cumulative", "clmm")
    support = "categories"
    links = "logit", "probit", "cloglog", "cauchit"

    def __init__(
        self,
        link: str = "logit",
        categories: tuple[Hashable, ...] = (1, 2),
        thresholds: str = "flexible",
    ) -> None:
        self.link = LINKS[link]
        self.symmetric = link != "cloglog"
        self.labels = [level_text(each) for each in categories]
        self.scores = np.arange(1.0, len(categories) + 1)
        if all(type(each) in (int, float) for each in categories):
            values = np.array(categories, dtype=float)
            self.scores = values if (np.diff(values) > 0).all() else self.scores
        count = len(categories) - 1
        self.equidistant = thresholds == "equidistant" and count > 1
        # Thresholds x constants: the thresholds are this matrix times the constants.
        steps = (
            np.arange(count)[:, None] * 1.0 if self.equidistant else np.tri(count, count - 1, -1)
        )
        self.layout = steps - steps.mean(axis=0)
        self.constants = tuple(f"gap {k + 1}" for k in range(steps.shape[1]))

    @property
    def threshold_names(self) -> list[str]:
        return [f"{a}|{b}" for a, b in zip(self.labels[:-1], self.labels[1:], strict=True)]

    def threshold_coefficients(self) -> tuple[list[str], FloatArray]:
        """R's names for the thresholds' coefficients, and their weights on the intercept and the
        constants."""
        weights = np.column_stack([-np.ones(len(self.layout)), self.layout])
        if self.equidistant:
            return ["threshold.1", "spacing"], np.array([weights[0], weights[1] - weights[0]])
        return self.threshold_names, weights

    def _bounds(self, row: Row, passed: list[Expression]) -> tuple[Expression, Expression]:
        """The thresholds below and above the row's category, less its predictor, over its scale.
        `passed[k]` is 1 where the category lies above threshold k. An end category has only one
        threshold, which stands for both."""
        lower = upper = -row.eta
        for name, column in zip(self.constants, self.layout.T, strict=True):
            rises = [(k, float(size)) for k, size in enumerate(np.diff(column)) if size]
            first = float(column[0])
            lower += (
                reduce(add, (size * passed[k + 1] for k, size in rises), first) * row.further[name]
            )
            upper += reduce(add, (size * passed[k] for k, size in rises), first) * row.further[name]
        if "disp" not in row.further:
            return lower, upper
        inverse_scale = sym.exp(-row.further["disp"])
        return lower * inverse_scale, upper * inverse_scale

    def log_density(self, row: Row) -> Expression:
        passed = [sym.greater(row.y, float(score)) for score in self.scores[:-1]]
        lower, upper = self._bounds(row, passed)
        inner = passed[0] * (1 - passed[-1])
        # The probability is a difference of two tails. The smaller pair keeps the digits.
        from_above = sym.where(inner, sym.greater(lower, 0), passed[0])
        if self.symmetric:
            wide = self.link.formula(sym.where(from_above, -lower, upper)).log
            narrow = self.link.formula(sym.where(from_above, -upper, lower)).log
        else:
            at_lower = self.link.formula(lower)
            at_upper = self.link.formula(upper)
            wide = sym.where(from_above, at_lower.log_rest, at_upper.log)
            narrow = sym.where(from_above, at_upper.log_rest, at_lower.log)
        return wide + sym.where(inner, sym.log1mexp(narrow - wide), 0.0)

    def start(self, y: FloatArray, weights: FloatArray) -> dict[str, float]:
        counts = np.bincount(np.searchsorted(self.scores, y), weights, len(self.scores))
        if not (
            counts.all() or self.equidistant
        ):  # as in a simulated response, or part of the rows
            raise InputError("A category has no rows, so its thresholds cannot be estimated.")
        counts += 1e-3 * counts.mean()
        thresholds = self.link.predictor(counts.cumsum()[:-1] / counts.sum())
        gaps = np.linalg.lstsq(self.layout, thresholds, rcond=None)[0]
        constants = dict(zip(self.constants, gaps.tolist(), strict=True))
        return {"mean": -float(thresholds.mean()), "disp": 0.0, **constants}

    def probabilities(self) -> FloatArray:
        """Rows x categories, for a copy made by `given`."""
        eta = self.etas["mean"]
        gaps = np.reshape([self.etas[name] for name in self.constants], (-1, len(eta)))
        bounds = (self.layout @ gaps - eta) * np.exp(-self.etas.get("disp", 0.0))
        with np.errstate(over="ignore"):
            below = self.link.mean(bounds)
            above = 1 - below if self.link.rest is None else self.link.rest(bounds)
        from_below = np.diff(below, axis=0, prepend=0, append=1)
        from_above = -np.diff(above, axis=0, prepend=1, append=0)
        in_upper_tail = np.vstack([np.zeros(len(eta), dtype=bool), bounds > 0])
        return np.where(in_upper_tail, from_above, from_below).T

    def expectation(self, mu: FloatArray, d: FloatArray) -> FloatArray:
        return self.probabilities() @ self.scores

    def variance(self, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        chances = self.probabilities()
        deviations = self.scores - (chances @ self.scores)[:, None]
        return np.asarray((chances * deviations**2).sum(axis=1))

    def draw(self, rng: Generator, mu: FloatArray, d: FloatArray, trials: FloatArray) -> FloatArray:
        below = self.probabilities().cumsum(axis=1)[:, :-1]
        return np.asarray(self.scores[(rng.random((len(mu), 1)) > below).sum(axis=1)])


@lru_cache(maxsize=32)
def ordinal(link: str, categories: tuple[Hashable, ...], thresholds: str) -> Ordinal:
    """The distribution for these categories; fits of one response share it."""
    return Ordinal(link, categories, thresholds)
