"""Finishing a fit on the iterative path: more draws of the probes, and the error that is left."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from statera._core.parallel import progress_bar
from statera._core.storage import stored
from statera._core.types import FloatArray
from statera.mixed.engine.problem import Problem
from statera.mixed.engine.search.optimise import Likelihood, Optimum, Search
from statera.mixed.engine.solvers.iterative import Iterative

Evaluation = tuple[float, FloatArray]

_LEAST_DRAWS = 6  # their spread estimates the errors
# Draws are added until the estimates' Monte Carlo error is this share of a standard error.
_ESTIMATE_TARGET = 0.01
_MOST_DRAWS = 200
# The log-likelihood's error grows with the data, so only a few draws are spent on its target.
_LLF_TARGET = 0.05
_MOST_DRAWS_FOR_LLF = 16
_USUAL_STEPS = 10  # of a search; only the progress bar uses it
DEVIATIONS = 6  # a gap of this many errors, each known from a few draws, is not chance
WORRYING_ERROR = 0.025  # two of these are a twentieth of a standard error


@stored("mixed.monte_carlo")
@dataclass(frozen=True)
class MonteCarlo:
    """How far a fit on the iterative path may lie from the exact one.

    Attributes
    ----------
    probes : int
        Random vectors behind the log-determinant.
    llf_error : float
        Monte Carlo standard deviation of the log-likelihood.
    estimate_error : float
        The largest Monte Carlo standard deviation of a parameter, as a share of its standard
        error. It is infinite if the iterations did not converge.
    """

    probes: int
    llf_error: float
    estimate_error: float

    def __str__(self) -> str:
        return (
            f"iterative, {self.probes:,} probes; Monte Carlo error {self.llf_error:.2g} in the "
            f"log-likelihood, {self.estimate_error:.2g} standard errors in the estimates"
        )


def llf_slack(*fits: MonteCarlo | None) -> float:
    """How far apart two fits' log-likelihoods can be, if their exact values are equal."""
    return 1e-3 + DEVIATIONS * float(np.linalg.norm([fit.llf_error for fit in fits if fit]))


class Anchored:
    """One draw's likelihood, plus the plane that gives it a better known value and gradient at
    one point. The draw's error in the curvature is left, and is small.

    `own` is what the likelihood last returned, which was at that point.
    """

    def __init__(
        self, likelihood: Likelihood, point: FloatArray, own: Evaluation, better: Evaluation
    ) -> None:
        self._likelihood = likelihood
        self._point = point.copy()
        self._last = (point.copy(), own)
        self._shift = better[0] - own[0]
        self._tilt = better[1] - own[1]

    def evaluate(self, point: FloatArray) -> Evaluation:
        if (point != self._last[0]).any():
            self._last = point.copy(), self._likelihood.evaluate(point)
        value, gradient = self._last[1]
        rise = self._shift + float(self._tilt @ (point - self._point))
        return value + rise, gradient + self._tilt

    def modes(self) -> list[FloatArray]:
        return self._likelihood.modes()


@contextmanager
def showing_progress(problem: Problem, progress: bool | None) -> Iterator[None]:
    """A bar that counts likelihood evaluations; its length is a guess that grows as needed."""
    if (factor := problem.iterative) is None:
        yield
        return
    searched = problem.variance_entries() if problem.family.is_linear else problem.free_entries()
    with progress_bar(_USUAL_STEPS + len(searched) + _LEAST_DRAWS, "Fit", progress) as bar:

        def tick() -> None:
            bar.total = max(bar.total, bar.n + 2)
            bar.update()

        quiet = factor.on_determinant
        factor.on_determinant = tick
        try:
            yield
        finally:
            factor.on_determinant = quiet


def pool_draws(
    factor: Iterative,
    likelihood: Likelihood,
    point: FloatArray,
    basis: FloatArray,
    optimum: Optimum,
) -> tuple[FloatArray, float, MonteCarlo]:
    """From one draw's optimum to that of the mean of many, with its value and errors.

    The search moved along `basis`. Coordinates at zero lie on the boundary and stay there, and a
    failed search stays where it is. Leaves the likelihood evaluated at the point returned.
    """
    moving = (point @ basis != 0) & optimum.converged
    basis = basis[:, moving]
    covariance = optimum.covariance[np.ix_(moving, moving)]
    to_errors = basis @ covariance / np.sqrt(covariance.diagonal())
    values, gradients, factor.probes = [], [], None  # the slow directions are found afresh
    for count in range(1, _MOST_DRAWS + 1):
        factor.draw = count
        value, gradient = likelihood.evaluate(point)
        values.append(value)
        gradients.append(gradient)
        if count >= _LEAST_DRAWS:
            llf_error = float(np.std(values, ddof=1) / np.sqrt(count))
            spreads = np.std(np.array(gradients) @ to_errors, axis=0, ddof=1)
            error = float(spreads.max(initial=0) / np.sqrt(count))
            rough = llf_error > _LLF_TARGET and count < _MOST_DRAWS_FOR_LLF
            if not (rough or error > _ESTIMATE_TARGET):
                break
    means = float(np.mean(values)), np.mean(gradients, axis=0)
    anchored = Anchored(likelihood, point, (value, gradient), means)
    search = Search(anchored, point, basis, covariance)
    search.climb(_ESTIMATE_TARGET**2 / 100, most_steps=20)
    value = anchored.evaluate(search.point)[0]
    probes = count * factor.probes.count if factor.probes else 0
    return search.point, value, MonteCarlo(probes, llf_error, error if factor.settled else np.inf)
