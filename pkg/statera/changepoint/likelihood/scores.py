"""Each row's influence on a segment's estimates, and the sandwich standard errors that follow.

This is equation 19 of Zhao and others, with the long-run variance of the rows' scores.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from statera._core.types import FloatArray
from statera._numerics.sandwich import long_run_covariance
from statera.changepoint.likelihood.composite import Likelihood, Optimum
from statera.changepoint.likelihood.moments import triangle

_STEP = 1e-5  # for central differences: the cube root of the machine's precision


class Sums(NamedTuple):
    """By (row, lag, node): pairs, and their squared residuals along the two principal axes."""

    pairs: FloatArray
    plus: FloatArray
    minus: FloatArray


def symmetric(packed: FloatArray, size: int) -> FloatArray:
    """The matrices whose lower triangles lie along the last axis."""
    rows, columns = np.array(triangle(size)).T
    full = np.empty((*packed.shape[:-1], size, size))
    full[..., rows, columns] = full[..., columns, rows] = packed
    return full


class Scores:
    """Derivatives at an optimum. The covariance's coordinates are the free ones of theta, then
    log sigma2 if that is free. A row's share is what it adds to the likelihood of those before.
    """

    def __init__(self, likelihood: Likelihood, optimum: Optimum) -> None:
        self.likelihood = likelihood
        self.optimum = optimum
        self.covariance = likelihood.covariance
        self.design = likelihood.design
        self.n_lags = likelihood.moments.pairs.shape[1]
        self.has_scale = "sigma2" not in likelihood.candidate.fixed
        self.at = self.covariance.correlations(optimum.theta, likelihood.nodes, self.n_lags)
        self.residual = np.append(1.0, -optimum.coef)
        weights = [
            self.residual[i] * self.residual[j] * (1 if i == j else 2)
            for i, j in triangle(len(self.residual))
        ]
        table = likelihood.moments.pairs
        size = len(weights)
        parts = (
            table[:, :, 0],
            weights @ table[:, :, 1 : 1 + size],
            weights @ table[:, :, 1 + size :],
        )
        self.totals = Sums(*(part[-1:] for part in parts))
        self.by_row = Sums(*(np.diff(part, axis=0) for part in parts))

    def _moved(self, shift: FloatArray) -> tuple[FloatArray, float]:
        """Theta and sigma2, a step away from the optimum."""
        theta = self.optimum.theta.copy()
        free = self.covariance.free
        theta[free] += shift[: free.sum()]
        scale = np.exp(shift[-1]) if self.has_scale else 1.0
        return theta, self.optimum.variance * self.at.share * scale

    @property
    def n_coordinates(self) -> int:
        return int(self.covariance.free.sum()) + self.has_scale

    def _gradient(self, sums: Sums, shift: FloatArray) -> FloatArray:
        theta, sigma2 = self._moved(shift)
        rho, slopes, share, share_slopes = self.covariance.correlations(
            theta, self.likelihood.nodes, self.n_lags
        )
        up = 1 / (1 + rho)
        down = 1 / (1 - rho)
        precision = share / sigma2
        by_rho = sums.pairs * (rho * up * down)
        by_rho += (sums.plus * up**2 - sums.minus * down**2) * (precision / 2)
        squares = sums.plus[:, 0, 0] + (rho * (down * sums.minus - up * sums.plus)).sum(axis=(1, 2))
        by_scale = (squares * precision - sums.pairs[:, 0, 0])[:, None] / 2
        by_theta = by_rho.reshape(len(by_rho), -1) @ slopes.reshape(-1, rho.size).T
        by_theta -= by_scale * share_slopes / share
        return np.hstack([by_theta, by_scale]) if self.has_scale else by_theta

    @cached_property
    def covariance_scores(self) -> FloatArray:
        """Rows by coordinates."""
        return self._gradient(self.by_row, np.zeros(self.n_coordinates))

    @cached_property
    def covariance_information(self) -> FloatArray:
        """Expected information."""
        rho, slopes, share, share_slopes = self.at
        count = self.totals.pairs.ravel()
        up = 1 / (1 + rho.ravel())
        down = 1 / (1 - rho.ravel())
        slopes = slopes.reshape(-1, rho.size)
        scale = -share_slopes / share
        if self.has_scale:
            slopes = np.vstack([slopes, np.zeros(rho.size)])
            scale = np.append(scale, 1.0)
        cross = np.outer(slopes @ (count * (up - down)), scale)
        own = (slopes * count * (up**2 + down**2)) @ slopes.T
        return (own + cross + cross.T + count[0] * np.outer(scale, scale)) / 2

    @cached_property
    def mean_influence(self) -> FloatArray:
        """Rows by coefficients: the estimate's error is, to first order, the column sums."""
        if self.design.is_constant:
            weights = -self.at.rho / (1 + self.at.rho)
            weights[0, 0] = 1
            table = self.likelihood.moments.pairs
            score = np.diff((self.residual @ table[:, :, 2:4] * weights).sum(axis=(1, 2)))
            return score[:, None] / np.sum(table[-1, :, 3] * weights)
        gram = symmetric(self.likelihood.moments.gram, len(self.residual))
        score = np.diff(gram[:, 1:] @ self.residual, axis=0)
        return score @ np.linalg.pinv(gram[-1, 1:, 1:], hermitian=True) if score.size else score

    def _natural(self, shift: FloatArray) -> dict[str, float]:
        theta, sigma2 = self._moved(shift)
        return self.covariance.params(theta) | {"sigma2": sigma2 * self.design.scale**2}

    def estimates(self) -> dict[str, float]:
        """Every parameter by name, on the data's scale."""
        coef = self.design.origin + self.design.to_natural @ self.optimum.coef
        found = dict(zip(self.design.names, coef, strict=True))
        found |= self._natural(np.zeros(self.n_coordinates))
        fixed = self.likelihood.candidate.fixed
        found |= {name: fixed[name] for name in self.likelihood.candidate.names if name in fixed}
        return {name: float(value) for name, value in found.items()}

    def _room(self) -> FloatArray:
        """How far each coordinate can move; 0 at a bound, or where nothing depends on it."""
        theta = self.optimum.theta
        free = self.covariance.free
        lower, upper = self.covariance.limits[:2]
        room = np.minimum(np.minimum(theta - lower, upper - theta), 1.0)[free]
        room = np.append(room, [1.0] * self.has_scale)
        informed = np.diag(self.covariance_information) > 1e-9 * self.totals.pairs[0, 0, 0]
        return np.where((room > 1e-8) & informed, room, 0.0)

    def standard_errors(self) -> dict[str, float]:
        """Equation 19, with the observed Hessian. NaN for a parameter at the edge of its space."""
        mean = self.mean_influence @ self.design.to_natural.T + 0 * self.design.origin
        influence = dict(zip(self.design.names, mean.T, strict=True))
        room = self._room()
        inside = room > 0
        steps = np.diag(_STEP * room)[inside]
        here = self._natural(0 * room)
        slopes = np.zeros((len(steps), len(here)))
        hessian = np.zeros((len(steps), len(steps)))
        for i, step in enumerate(steps):
            ahead, behind = (self._gradient(self.totals, s)[0, inside] for s in (step, -step))
            hessian[i] = (behind - ahead) / (2 * step.sum())
            ahead, behind = (np.array([*self._natural(s).values()]) for s in (step, -step))
            slopes[i] = (ahead - behind) / (2 * step.sum())
        rows = np.full((len(mean), len(here)), np.nan)
        size = np.sqrt(np.diag(self.covariance_information)[inside])
        scaled = (hessian + hessian.T) / 2 / np.outer(size, size)
        if len(steps) and np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > 1e-8:
            rows = self.covariance_scores[:, inside] @ np.linalg.solve(hessian, slopes)
        inward = -np.sign(self.optimum.theta[self.covariance.free] - 0.5) * 1e-3
        for nudge in np.diag(np.append(inward, [0.0] * self.has_scale))[~inside]:
            rows[:, np.array([*self._natural(nudge).values()]) != [*here.values()]] = np.nan
        influence |= dict(zip(here, rows.T, strict=True))
        names = [name for name in influence if name not in self.likelihood.candidate.fixed]
        if not names:
            return {}
        series = np.column_stack([influence[name] for name in names])
        sizes = np.maximum(np.abs(series).max(axis=0), 1e-300)
        errors = sizes * np.sqrt(np.diag(long_run_covariance(series / sizes)))
        return dict(zip(names, errors.tolist(), strict=True))
