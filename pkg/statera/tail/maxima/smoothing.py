"""A linear mixed model for pseudo-observations whose errors have a known, dense covariance.

The pseudo-observations are F beta + sum of C_j b_j + error, where b_j are one term's effects. The
terms' parameters maximise the restricted likelihood (REML), by Newton's method with the average
information (Gilmour, Thompson and Cullis 1995). Predictions are universal kriging. Smoothing
site-wise estimates in this way is known as Max-and-Smooth (Hrafnkelsson and others 2021).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from statera._core.types import FloatArray
from statera._numerics.newton import Step, newton
from statera.tail.effects import inverse
from statera.tail.maxima.dependence import PseudoData

_DIFFERENCE = 1e-2  # long enough for a second difference; its error is about 1e-5
# The search moves in logs of standard deviations and of ranges. A normal prior with this standard
# deviation, a factor of 20 either way, holds a parameter about which the data say nothing.
_LOOSE = 3.0
_LONGEST_STEP = 1.5
_LAST_DECREMENT = 0.01  # the estimate is then within 0.1 standard errors before the last step
_MOST_STEPS = 50


class Block(NamedTuple):
    """One random term. `covariance` gives that of its effects from its parameters, of which the
    first `n_deviations` are the logs of standard deviations. `loads` is C."""

    loads: sparse.csr_array
    covariance: Callable[[FloatArray], FloatArray]
    start: FloatArray
    n_deviations: int


class Fixed(NamedTuple):
    """F, and the precision of a normal prior on beta, which is zero for most coefficients."""

    loads: FloatArray
    precision: FloatArray


class Solution:
    """The model at given covariance matrices of the terms' effects.

    Attributes
    ----------
    beta
        By generalised least squares.
    weights
        The residuals times the inverse of their covariance M.
    llf
        The restricted log-likelihood, up to a constant.
    """

    def __init__(
        self, data: PseudoData, fixed: Fixed, blocks: list[Block], priors: list[FloatArray]
    ) -> None:
        self.data = data
        self.blocks = blocks
        self.priors = priors
        total = data.working.copy()
        for block, prior in zip(blocks, priors, strict=True):
            rows = np.flatnonzero(np.diff(block.loads.indptr))
            span = slice(rows.min(), rows.max() + 1)
            total[span, span] += block.loads[span] @ (block.loads[span] @ prior).T
        precision, log_determinant = inverse(total)
        weighted = precision @ fixed.loads
        self._cov_beta, log_information = inverse(fixed.loads.T @ weighted + fixed.precision)
        self._estimator = weighted @ self._cov_beta  # beta is its transpose times the data
        self.beta = data.values @ self._estimator
        self.projector = precision - self._estimator @ weighted.T
        residuals = data.values - fixed.loads @ self.beta
        self.weights = precision @ residuals
        squares = residuals @ self.weights + self.beta @ fixed.precision @ self.beta
        self.llf = -0.5 * float(log_determinant + log_information + squares)

    def effects(self, k: int) -> FloatArray:
        """The predicted effects of one block."""
        return self.priors[k] @ (self.blocks[k].loads.T @ self.weights)

    def beta_covariances(self) -> FloatArray:
        """Two estimates: under the fitted correlations, and from the clusters' own variation."""
        data, estimator = self.data, self._estimator
        from_effects = self._cov_beta - estimator.T @ data.working @ estimator
        by_cluster = estimator.T @ data.influence
        return from_effects + [estimator.T @ data.covariance @ estimator, by_cluster @ by_cluster.T]

    def prediction_covariances(
        self, x: list[FloatArray], z: list[dict[int, sparse.csr_array]]
    ) -> FloatArray:
        """The same two estimates for the errors of several predictors, each rows x predictors x
        predictors.

        Each predictor has its rows of all fixed effects in `x`, and those of its own blocks in `z`.
        """
        n_rows, size = len(x[0]), len(x)
        model = np.zeros((n_rows, size, size))
        crosses = np.zeros((size, len(self.weights), n_rows))  # with the pseudo-observations
        for a, own in enumerate(z):
            for k, rows in own.items():
                spread = rows @ self.priors[k]
                crosses[a] += self.blocks[k].loads @ spread.T
                model[:, a, a] += rows.multiply(spread).sum(axis=1)
        kriging = self.projector @ crosses + self._estimator @ np.swapaxes(x, 1, 2)
        unexplained = np.swapaxes(crosses, 1, 2) @ self._estimator - np.array(x) @ self._cov_beta
        model -= _products(kriging, crosses)
        model -= np.einsum("aip,bip->iab", unexplained, x)
        # So far the sampling errors have their working covariance, which is now replaced.
        model -= _products(kriging, self.data.working @ kriging)
        by_cluster = self.data.influence.T @ kriging
        return model + [
            _products(kriging, self.data.covariance @ kriging),
            _products(by_cluster, by_cluster),
        ]


def _products(left: FloatArray, right: FloatArray) -> FloatArray:
    """For each row, the inner products of its vectors. Both are predictors x entries x rows."""
    return np.einsum("ami,bmi->iab", left, right)


class Smoothed(NamedTuple):
    """The solution at the estimate, and each block's parameters there."""

    solution: Solution
    parameters: list[FloatArray]
    converged: bool


def solve_at(
    data: PseudoData, fixed: Fixed, blocks: list[Block], parameters: list[FloatArray]
) -> Solution:
    """At given parameters of each block."""
    pairs = zip(blocks, parameters, strict=True)
    return Solution(data, fixed, blocks, [block.covariance(own) for block, own in pairs])


def _slopes(solution: Solution, parameters: list[FloatArray]) -> tuple[FloatArray, FloatArray]:
    """The gradient of the restricted log-likelihood, and its information.

    The average information takes the covariance as linear in the parameters. Where its curving
    adds information, as it does at the limit of a range, that is added to the diagonal.
    """
    gradient, curving, pulls = [], [], []
    for block, prior, own in zip(solution.blocks, solution.priors, parameters, strict=True):
        weights = block.loads.T @ solution.weights
        projected = block.loads.T @ (block.loads.T @ solution.projector).T
        by_covariance = 0.5 * (np.outer(weights, weights) - projected)
        for k, step in enumerate(_DIFFERENCE * np.eye(len(own))):
            if k == 0 and block.n_deviations == 1:  # its one log standard deviation
                first, second = 2 * prior, 4 * prior
            else:
                up, down = block.covariance(own + step), block.covariance(own - step)
                first = (up - down) / (2 * _DIFFERENCE)
                second = (up + down - 2 * prior) / _DIFFERENCE**2
            gradient.append(np.vdot(by_covariance, first))
            curving.append(max(-np.vdot(by_covariance, second), 0))
            pulls.append(block.loads @ (first @ weights))
    average = 0.5 * np.array(pulls) @ solution.projector @ np.transpose(pulls)
    return np.array(gradient), average + np.diag(curving)


def smooth(data: PseudoData, fixed: Fixed, blocks: list[Block]) -> Smoothed:
    """Estimate the terms' parameters.

    The log of each standard deviation is added to the likelihood, which keeps its estimate about
    one standard error away from zero (Chung and others 2013). An estimate of zero would claim that
    all sites are known to be alike, and their intervals would be too short.
    """
    if not blocks:
        return Smoothed(Solution(data, fixed, [], []), [], True)
    start = np.concatenate([block.start for block in blocks])
    ends = np.cumsum([len(block.start) for block in blocks])[:-1]
    is_deviation = np.concatenate([np.arange(len(b.start)) < b.n_deviations for b in blocks])
    last: list[Solution] = []

    def objective(point: FloatArray) -> float:
        try:
            last[:] = [solve_at(data, fixed, blocks, np.split(point, ends))]
        except np.linalg.LinAlgError:
            return -np.inf
        log_prior = point @ is_deviation - 0.5 * np.sum(((point - start) / _LOOSE) ** 2)
        return last[0].llf + float(log_prior)

    def propose(point: FloatArray) -> Step:
        gradient, information = _slopes(last[0], np.split(point, ends))
        information += np.eye(len(point)) / _LOOSE**2
        gradient += is_deviation - (point - start) / _LOOSE**2
        move = np.linalg.solve(information, gradient)
        shortened = move / max(np.abs(move).max() / _LONGEST_STEP, 1)
        return Step(shortened, is_last=bool(gradient @ move < _LAST_DECREMENT))

    found = newton(objective, propose, start, most_steps=_MOST_STEPS)
    return Smoothed(last[0], np.split(found.point, ends), found.converged)
