"""The response of a mixed model: its checks, and the likelihood's terms without the predictor."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from statera._core.errors import InputError, listing, warn
from statera._core.storage import stored
from statera._core.types import BoolArray, FloatArray, IntArray
from statera.mixed.families.family import Family
from statera.mixed.families.ordinal import MOST_CATEGORIES
from statera.mixed.formula.columns import Factor, Variable, as_factor, check_size, numeric_text

_LARGEST_TABULATED_COUNT = 2_000  # beyond it, the Euler-Maclaurin formula stands in for the sum


@stored("mixed.response", was="mixed.response.Response")
@dataclass(frozen=True)
class Response:
    """For the binomial, `y` is a share of `trials`, and `weights` includes the trials.

    `censored` is 1 in the rows whose y is only a bound, for distributions that allow it.
    `prior_share` is each row's share of a prior that the distribution puts on a predictor.
    """

    family: Family
    y: FloatArray
    weights: FloatArray
    trials: FloatArray | None = None
    censored: FloatArray | None = None
    prior_share: FloatArray | None = None

    def take(self, rows: IntArray) -> "Response":
        trials = None if self.trials is None else self.trials[rows]
        censored = None if self.censored is None else self.censored[rows]
        share = None if self.prior_share is None else self.prior_share[rows]
        return Response(self.family, self.y[rows], self.weights[rows], trials, censored, share)

    def normaliser(self) -> Callable[[float], tuple[float, float]]:
        """What the kernels leave out of the log-likelihood, and its derivative, by scale."""
        y = self.y
        w = self.weights
        name = self.family.name
        constant = 0.0
        total = float(w.sum())
        if self.trials is not None and self.trials.max() > 1:
            n = self.trials
            constant = -(w / n) @ (np.log1p(n) + special.betaln(n * y + 1, n * (1 - y) + 1))
        elif name in ("poisson", "negative_binomial"):
            constant = -w @ special.gammaln(y + 1)
        if name == "negative_binomial":
            return _negative_binomial_normaliser(y, w, constant)
        if name == "gamma":
            logs = float(w @ np.log(y))
            return lambda shape: (
                total * (shape * np.log(shape) - special.gammaln(shape)) + (shape - 1) * logs,
                total * (np.log(shape) + 1 - special.digamma(shape)) + logs,
            )
        if name == "gaussian":
            constant = 0.5 * np.log(w / (2 * np.pi)).sum()
            return lambda tau: (constant + 0.5 * len(y) * np.log(tau), 0.5 * len(y) / tau)
        return lambda _: (constant, 0.0)


def _negative_binomial_normaliser(
    y: FloatArray, w: FloatArray, constant: float
) -> Callable[[float], tuple[float, float]]:
    """Sum over rows of sum_{k < y} log(1 + alpha k), which stays exact as alpha goes to 0."""
    cut = _LARGEST_TABULATED_COUNT
    beyond = np.cumsum(np.bincount(np.minimum(y, cut).astype(np.int64), w)[::-1])[::-1][1:]
    k = np.arange(len(beyond))
    large = y[y > cut]
    large_weights = w[y > cut]

    def primitive(x: FloatArray, alpha: float) -> FloatArray:
        """Euler-Maclaurin sum of log(1 + alpha k) up to x, and its derivative, for x >= cut."""
        t = alpha * x
        log = np.log1p(t)
        safe = np.maximum(t, 1e-4)
        mean = np.where(t < 1e-4, t * (1 / 2 - t * (1 / 6 - t / 12)), (1 + 1 / safe) * log - 1)
        slope = np.where(t < 1e-4, 1 / 2 - t * (1 / 3 - t / 4), (t - log) / safe**2)
        value = x * mean - log / 2 + alpha / (12 * (1 + t))
        return np.array([value, x * x * slope - x / (2 * (1 + t)) + 1 / (12 * (1 + t) ** 2)])

    def normaliser(alpha: float) -> tuple[float, float]:
        sums = np.array([constant + beyond @ np.log1p(alpha * k), beyond @ (k / (1 + alpha * k))])
        if len(large):
            sums += (primitive(large, alpha) - primitive(np.full(1, cut), alpha)) @ large_weights
        return sums[0], sums[1]

    return normaliser


def _refuse(bad: BoolArray, values: FloatArray, rule: str) -> None:
    if bad.any():
        raise InputError(f"{rule}, but {bad.sum():,} row(s) are not, such as {values[bad][0]:g}.")


def _counts(values: FloatArray, what: str) -> FloatArray:
    whole = np.rint(values)
    bad = (whole < 0) | (np.abs(values - whole) > 1e-6 * np.maximum(whole, 1))
    _refuse(bad, values, f"{what} must be whole numbers of 0 or more")
    return whole


def _successes(variable: Variable, label: str) -> FloatArray:
    if not isinstance(variable, Factor):
        rule = f"With a binomial family, {label} must be between 0 and 1 (or use cbind())"
        _refuse((variable.values < 0) | (variable.values > 1), variable.values, rule)
        return variable.values
    factor = variable if variable.kind == "logical" else variable.without_unused()
    if len(factor.levels) > 2:
        example = numeric_text(factor)
        held = f"numbers as text, such as {example!r}" if example else listing(factor.levels)
        raise InputError(f"A binomial response has two levels, but {label} holds {held}.")
    return factor.codes.astype(np.float64)  # as in R, the second level is the success


def _in_support(family: Family, y: FloatArray, label: str) -> FloatArray:
    support = family.distribution.support
    start = f"With family={family.name!r}, "
    if family.is_discrete:
        y = _counts(y, f"{start}the values of {label}")
    if support == "non-negative":
        _refuse(y < 0, y, f"{start}{label} must be zero or positive")
    elif support not in ("real", "counts"):
        wanted = "strictly between 0 and 1" if support == "unit" else "positive"
        _refuse((y < 0) | (y >= 1) & (support == "unit"), y, f"{start}{label} must be {wanted}")
        if "zi" not in family.modelled:
            _refuse(y == 0, y, f"{start}{label} must be {wanted} (ziformula='~ 1' models zeros)")
    return y


def _ratings(family: Family, variable: Variable, weights: FloatArray, label: str) -> Response:
    """The family gets the categories that occur, in their order."""
    if isinstance(variable, Factor) and variable.kind == "text":
        raise InputError(
            f"{label} holds text, such as {listing(variable.levels, 3)}, whose order is unknown. "
            "Give it with pandas.Categorical(values, categories, ordered=True), or use numbers."
        )
    declared = as_factor(variable)
    factor = declared.without_unused()
    if unused := [level for level in declared.levels if level not in factor.levels]:
        warn(f"No row of {label} is in the categories {listing(unused)}, so they are left out.")
    if not 2 <= len(factor.levels) <= MOST_CATEGORIES:
        raise InputError(
            f"An ordinal response has 2 to {MOST_CATEGORIES} categories, but {label} has "
            f"{len(factor.levels):,}. With many, merge neighbours or use a continuous family."
        )
    family = replace(family, categories=tuple(factor.levels))
    return Response(family, family.ratings.scores[factor.codes], weights)


def make_response(
    family: Family, parts: list[Variable], weights: FloatArray, label: str
) -> Response:
    """Check complete rows of a response, or of the two parts of cbind(), against the family."""
    if family.distribution.support == "categories":
        return _ratings(family, parts[0], weights, label)
    if family.distribution.support != "trials":
        y = parts[0].values  # type: ignore[union-attr]
        check_size(y, label)
        return Response(family, _in_support(family, y, label), weights)
    if len(parts) == 2:
        won, lost = (_counts(p.values, f"The columns of {label}") for p in parts)  # type: ignore[union-attr]
        return Response(family, won / (won + lost), weights * (won + lost), won + lost)
    trials = _counts(weights, "Binomial weights are numbers of trials, and")
    won = _successes(parts[0], label) * trials
    rule = f"A proportion needs its number of trials in weights=: {label} times the weights"
    return Response(family, _counts(won, rule) / trials, trials, trials)
