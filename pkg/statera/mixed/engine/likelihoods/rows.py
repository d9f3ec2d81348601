"""The rows' log-densities with their derivatives in the linear predictors."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from statera._core.memory import require_memory
from statera._core.types import FloatArray
from statera.mixed.engine.likelihoods.program import Programs
from statera.mixed.engine.tall import density
from statera.mixed.families import symbolic as sym
from statera.mixed.families.distributions import Row
from statera.mixed.families.family import Family
from statera.mixed.families.symbolic import Expression, derivative
from statera.mixed.response import Response

Shifts = FloatArray | list[FloatArray] | None  # a row for each random predictor

_DATA = "y", "trials", "weight", "censored", "prior_share"


def input_names(family: Family) -> tuple[str, ...]:
    """The predictors, then the log of a constant dispersion if there is one."""
    constant = family.distribution.power and "disp" not in family.modelled
    return (*family.predictors, *(["disp"] if constant else []))


def log_dispersion(family: Family, scale: float) -> float:
    """Finite even where the scale has vanished."""
    floor = 1e-40 if family.distribution.scale_can_vanish else 1e-300
    return family.distribution.power * math.log(max(scale, floor))


@lru_cache(maxsize=128)
def _log_density(family: Family) -> tuple[Expression, Expression | None]:
    """With weights and zero-inflation; and the expected weight, if the determinant uses that."""
    distribution = family.distribution
    y, trials, weight, censored, share = map(sym.variable, _DATA)
    further = {name: sym.variable(name) for name in input_names(family)}
    eta = further.pop("mean")
    row = Row(y, trials, weight, censored, share, eta, family.mean_formula(eta), further)
    value = distribution.log_density(row)
    if (odds := further.get("zi")) is not None:
        mixes = distribution.support in ("counts", "trials")  # the others make a hurdle
        zero = odds + sym.softplus(sym.where(y, 0.0, value - odds)) if mixes else odds
        value = sym.where(y, value, zero) - sym.softplus(odds)
    expected = None if family.modelled else distribution.information(row)
    if distribution.weights_are_precisions:
        return value, expected
    return weight * value, None if expected is None else weight * expected


@lru_cache(maxsize=128)
def _compile(family: Family, random: tuple[str, ...], laplace: bool) -> Programs:
    value, expected = _log_density(family)
    moving = [sym.variable(name) for name in random]
    fixed = [sym.variable(name) for name in input_names(family) if name not in random]
    scores = [derivative(value, x) for x in moving]
    pairs = [sorted((r, s)) for r in range(len(moving)) for s in range(len(moving))]
    weights = [-derivative(scores[r], moving[s]) for r, s in pairs]
    outputs = [value, *scores, *weights]
    n_quick = len(outputs)
    if laplace:
        curvatures = weights if expected is None or not moving else [expected]
        outputs += curvatures
        outputs += [derivative(each, x) for x in moving + fixed for each in curvatures]
        outputs += [derivative(value, x) for x in fixed]
        outputs += [derivative(score, x) for x in fixed for score in scores]
    return Programs([list(map(sym.variable, _DATA)), fixed, moving], outputs, n_quick)


class FormulaRows:
    """Any family. `random` lists the inputs (see `input_names`) that vary with random effects.

    After `evaluate`, `score` (R x n) and `weight` (R x R x n) hold the first derivatives and minus
    the second in those R inputs. A `final` one also sets `curvature`, the determinant's weights,
    and `held_score`, the first derivatives in the other inputs.
    """

    def __init__(self, response: Response, random: list[int], laplace: bool = True) -> None:
        self.family = family = response.family
        names = input_names(family)
        n = len(response.y)
        self.random = random
        self.fixed = [k for k in range(len(names)) if k not in random]
        key = family if family.theta is None else replace(family, theta=1.0)
        self.programs = programs = _compile(key, tuple(names[k] for k in random), laplace)
        require_memory(8.0 * n * programs.height, "This family", "Use fewer rows.")
        self.table = table = np.empty((programs.height, n))
        trials = 1.0 if response.trials is None else response.trials
        table[0] = response.y if response.trials is None else np.rint(response.y * trials)
        table[1], table[2] = trials, response.weights / trials
        table[3] = 0 if response.censored is None else response.censored
        table[4] = 0 if response.prior_share is None else response.prior_share
        programs.prepare[0].run(table)

        used = len(_DATA)
        r = len(random)
        f = len(self.fixed)

        def rows(*shape: int) -> FloatArray:
            nonlocal used
            first = used
            used = used + math.prod(shape)
            return table[first:used].reshape(*shape, n)

        self._held = rows(f)
        self._moving = rows(r)
        self.values = rows()
        self.score = rows(r)
        self.weight = rows(r, r)
        if laplace:
            self.curvature = rows(r, r)
            self._slopes = rows(r, r, r)
            self._held_slopes = rows(f, r, r)
            self.held_score = rows(f)
            self._cross = rows(f, r)
        self.expected_weights = laplace and _log_density(key)[1] is not None

    def load(self, etas: list[FloatArray], scale: float) -> None:
        """Take the predictors without their random effects, and the scale."""
        self._scale, inputs = scale, [*etas, np.array(log_dispersion(self.family, scale))]
        for row, k in enumerate(self.fixed):
            self._held[row] = inputs[k]
        self._base = [inputs[k] for k in self.random]
        self.programs.prepare[1].run(self.table)

    def evaluate(self, shifts: Shifts = None, final: bool = False) -> float:
        """The log-likelihood with the random predictors shifted, or -inf."""
        for r, base in enumerate(self._base):
            np.add(base, 0.0 if shifts is None else shifts[r], out=self._moving[r])
        (self.programs.full if final else self.programs.quick).run(self.table)
        total = float(self.values.sum())
        return total if math.isfinite(total) else -np.inf

    def by_random(self, leverage: FloatArray) -> FloatArray:
        """The derivative of value - log det / 2 in the random predictors."""
        return self.score - 0.5 * np.einsum("krsi,rsi->ki", self._slopes, leverage)

    def by_inputs(
        self, by_random: FloatArray, leverage: FloatArray, moved: FloatArray
    ) -> tuple[list[FloatArray], float]:
        """Derivatives in each predictor and in the scale, allowing for the mode's move."""
        by_held = self.held_score - 0.5 * np.einsum("frsi,rsi->fi", self._held_slopes, leverage)
        by_held += np.einsum("fri,ri->fi", self._cross, moved)
        found = dict(zip(self.random + self.fixed, [*by_random, *by_held], strict=True))
        by_etas = [found[k] for k in range(len(self.family.predictors))]
        by_scale = 0.0
        if self.family.has_scale and self._scale:
            by_scale = self.family.distribution.power * by_held[-1].sum() / self._scale
        return by_etas, by_scale


class KernelRows:
    """`FormulaRows` for the families with written-out derivatives, several times as fast."""

    def __init__(self, response: Response) -> None:
        self.response = response
        family = response.family
        self.normaliser = response.normaliser()
        self._terms = terms = np.empty((6 if family.has_scale else 4, len(response.y)))
        self.score = terms[:1]
        self.weight = terms[None, 1:2]
        self.curvature = terms[None, 2:3]
        self.expected_weights = family.name == "binomial" and family.link != "logit"

    def load(self, etas: list[FloatArray], scale: float) -> None:
        self._base = etas[0]
        self._scale = scale
        self._constant, self._constant_slope = self.normaliser(scale)

    def evaluate(self, shifts: Shifts = None, final: bool = False) -> float:
        eta = self._base if shifts is None else self._base + shifts[0]
        value, self._by_scale = density(self.response, eta, self._scale, self._terms)
        return value + self._constant

    def by_random(self, leverage: FloatArray) -> FloatArray:
        return self.score - 0.5 * self._terms[3] * leverage[0]

    def by_inputs(
        self, by_random: FloatArray, leverage: FloatArray, moved: FloatArray
    ) -> tuple[list[FloatArray], float]:
        if not self.response.family.has_scale:
            return [by_random[0]], 0.0
        through = moved[0] @ self._terms[4] - 0.5 * (leverage[0, 0] @ self._terms[5])
        return [by_random[0]], self._by_scale + self._constant_slope + through


def make_rows(response: Response, random: list[int]) -> FormulaRows | KernelRows:
    if random and response.family.has_kernel:
        return KernelRows(response)
    return FormulaRows(response, random)


def row_derivatives(
    response: Response, etas: list[FloatArray] | FloatArray, scale: float = 1.0
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each row's log-density, scores (K x n) and minus Hessian (K x K x n) in the K inputs."""
    rows = FormulaRows(response, list(range(len(input_names(response.family)))), laplace=False)
    rows.load(list(etas), scale)
    rows.evaluate()
    return rows.values, rows.score, rows.weight


def determinant_weights(response: Response, etas: list[FloatArray], scale: float) -> FloatArray:
    """The row weights of Laplace's determinant, with the inputs on the first two axes."""
    if len(etas) > 1:
        return row_derivatives(response, etas, scale)[2]
    rows = make_rows(response, [0])
    rows.load(etas, scale)
    rows.evaluate(final=True)
    return rows.curvature.copy()
