"""Forecasts of a fitted GNAR model, and their errors.

An error is a matrix of nodes by columns whose product with its transpose is a covariance. The
columns go through the recursion, so no N x N matrix arises.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat

import numpy as np
import pandas as pd
from scipy import sparse, special

from statera._core.errors import InputError
from statera._core.seeds import make_rng
from statera._core.types import BoolArray, FloatArray, IntArray
from statera.network.forecasting.distributions import Distribution, Student
from statera.network.gaussian.fit import covariance
from statera.network.gaussian.fit.least_squares import Solution, upper_root
from statera.network.gaussian.fit.model import GNARModel, node_blocks, node_means
from statera.network.gaussian.forecasting.dynamics import Dynamics, unresolved

CARRIED_ROWS = 100  # errors of predicted values older than this are taken to have died out
_MOST_SQUARED = 300  # rows of a root that is worth reducing to a triangle


def _compact(root: FloatArray) -> FloatArray:
    """A root of the same covariance with no more columns than rows, where that is cheap."""
    if len(root) >= min(root.shape[1], _MOST_SQUARED):
        return root
    return np.ascontiguousarray(upper_root(root.T).T)


def _variances(errors: Iterable[FloatArray]) -> FloatArray:
    return np.array([np.einsum("ij,ij->i", error, error) for error in errors])


def _with_levels(model: GNARModel, coefficients: FloatArray, unknown: BoolArray) -> FloatArray:
    """A node whose intercept is unknown gets the one that holds it at its mean, rather than 0."""
    dynamics, levels = Dynamics.of(model, coefficients), node_means(model.series)
    gap = levels - dynamics.step([levels] * len(model.stages))
    for loading, series in zip(dynamics.loadings, model.exog, strict=False):
        gap -= loading.sum(axis=1) * node_means(series)
    return np.column_stack([np.where(unknown, gap, coefficients[:, 0]), coefficients[:, 1:]])


@dataclass(frozen=True, eq=False)
class Outlook:
    """`model` holds the last rows before an origin, gaps filled, and then the forecast `means`.

    `missing` marks the latest values that were predicted and not seen, if any matter.
    """

    model: GNARModel
    means: FloatArray
    missing: BoolArray


class Predictor:
    """The forecasts of one fit, from any origin. `coefficients` is N x K."""

    def __init__(
        self,
        model: GNARModel,
        solution: Solution,
        coefficients: FloatArray,
        estimation_error: bool,
    ) -> None:
        if model.intercept == "node" and solution.aliased[:, 0].any():
            coefficients = _with_levels(model, coefficients, solution.aliased[:, 0])
        self.model, self.solution, self.coefficients = model, solution, coefficients
        self.estimation_error, self.dynamics = estimation_error, Dynamics.of(model, coefficients)
        self._fresh = np.empty((0, len(model.series)))

    def outlook(
        self, past: GNARModel, exog: Sequence[FloatArray], steps: int, noise: FloatArray | float = 0
    ) -> Outlook:
        """Continue `past`, given the exogenous values of the next times."""
        (n, n_times), start, p = past.series.shape, past.start, len(past.stages)
        joined = [np.hstack([x[:, -start:], new]) for x, new in zip(past.exog, exog, strict=True)]
        series, offset = np.zeros((n, start + steps)), past.offset + n_times - start
        labels = {"times": pd.RangeIndex(start + steps), "offset": offset, "gaps": False}
        ahead = replace(past, series=series, exog=tuple(joined), **labels)
        forcing = self.dynamics.forcing(ahead.drivers, steps)
        if np.isnan(forcing).any():
            raise InputError("exog is missing in the last rows, which the forecast uses as lags.")
        recent = self.dynamics.recent(past)
        means = self.dynamics.run(recent, forcing + noise)
        series[:, start - p : start], series[:, start:] = recent.T, means.T
        complete = not np.isnan(past.series[:, -p:]).any()
        missing = np.empty((0, n), bool) if complete else unresolved(past)[-CARRIED_ROWS - p :]
        return Outlook(ahead, means, missing)

    @cached_property
    def _noise(self) -> tuple[FloatArray, FloatArray]:
        """A root of the residuals' covariance, node by time, and each node's degrees of freedom."""
        solution = self.solution
        shocks = np.nan_to_num(self.model.residuals(self.coefficients), copy=False)
        df = solution.counts * (solution.df_resid / solution.counts.sum())
        unseen = df < 1  # too few residuals of its own: such a node takes the pooled variance
        span, sigma = shocks.shape[1], np.sqrt(solution.rss / solution.df_resid)
        if unseen.any():
            shocks[unseen] = make_rng(0).choice([-sigma, sigma], (unseen.sum(), span))
        shocks /= np.sqrt(np.where(unseen, span, df))[:, None]
        return shocks, np.where(unseen, solution.df_resid, df)

    @cached_property
    def _shocks(self) -> FloatArray:
        return _compact(self._noise[0])

    @cached_property
    def _estimation(self) -> tuple[FloatArray, IntArray]:
        """A root of the coefficients' covariance, clustered by time, and each term's row in it."""
        positions, solution = self.model.layout()[1], self.solution
        root = covariance.root(self.model, solution, positions)
        root *= np.sqrt(solution.counts.sum() / solution.df_resid)
        return _compact(root), positions

    def _regressors(self, outlook: Outlook) -> list[sparse.csr_array]:
        """By step, the rows of the design at the forecast: nodes by parameters."""
        (root, positions), ahead = self._estimation, outlook.model
        n, width = positions.shape
        columns = ahead.columns(ahead.channels(slice(0, n))) * (self.coefficients != 0)[:, :, None]
        rows = positions.ravel(), np.arange(n + 1) * width
        shape = n, len(root)
        return [sparse.csr_array((x.ravel(), *rows), shape) for x in columns.transpose(2, 0, 1)]

    def _blocks(self, root: FloatArray) -> Iterator[slice]:
        links = sum(matrix.nnz for matrix in self.dynamics.matrices)
        return node_blocks(root.shape[1], len(self.model.series) / 4, links)

    def variances(self, outlook: Outlook) -> FloatArray:
        """Steps by node: from new noise, from values that were predicted, and from the estimate."""
        dynamics, steps, shocks = self.dynamics, len(outlook.means), self._noise[0]
        if len(self._fresh) < steps:
            self._fresh = np.zeros(outlook.means.shape)
            for part in (self._shocks[:, block] for block in self._blocks(self._shocks)):
                pushes: list[FloatArray | float] = [part, *repeat(0.0, steps - 1)]
                self._fresh += _variances(dynamics.spread([], pushes))
        total, span = self._fresh[:steps].cumsum(axis=0), shocks.shape[1]
        for block in self._blocks(shocks) if len(outlook.missing) else ():
            columns = np.arange(span)[block]  # each time takes other columns as its noise
            noise = (shocks[:, (columns + t) % span] for t in range(len(outlook.missing)))
            past = dynamics.carried(outlook.missing, noise)
            total += _variances(dynamics.spread(past, repeat(0.0, steps)))
        if self.estimation_error:  # the delta method
            root, rows = self._estimation[0], self._regressors(outlook)
            for part in (np.ascontiguousarray(root[:, block]) for block in self._blocks(root)):
                total += _variances(dynamics.spread([], (row @ part for row in rows)))
        return total

    def distributions(self, outlook: Outlook) -> list[Distribution]:
        """Student's distributions about the forecast, one for each step."""
        scales, df = np.sqrt(self.variances(outlook)), self._noise[1]
        return [Student(*each, df) for each in zip(outlook.means, scales, strict=True)]

    def paths(self, outlook: Outlook, n_sim: int, rng: np.random.Generator) -> FloatArray:
        """Step by path by node: draws whose margins are `distributions`, dependent across both."""

        def draws(root: FloatArray) -> Iterator[FloatArray]:
            while True:
                yield root @ rng.standard_normal((root.shape[1], n_sim))

        noise = draws(self._shocks)
        past = self.dynamics.carried(outlook.missing, noise)
        pushes = (next(noise) for _ in outlook.means)
        if self.estimation_error:
            error = next(draws(self._estimation[0]))
            pushes = (next(noise) + row @ error for row in self._regressors(outlook))
        df, at = np.unique(self._noise[1], return_inverse=True)
        stretch = np.sqrt(df / special.chdtri(df, rng.random((n_sim, 1))))[:, at]
        errors = self.dynamics.spread(past, pushes)
        return np.array([m + stretch * e.T for m, e in zip(outlook.means, errors, strict=True)])
