"""Forecast errors of constant size: Student's t, with the variance that the recursion implies.

The variance has three parts: new noise, the error of values that were predicted because they are
missing, and the error of the coefficients by the delta method (Lutkepohl 2005, section 3.5).

An error is a matrix of nodes by columns whose product with its transpose is a covariance. The
columns go through the recursion, so no N x N matrix arises.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import repeat
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from statera._core.memory import require_memory
from statera._core.seeds import make_rng
from statera._core.types import BoolArray, FloatArray, IntArray
from statera.network.forecasting.distributions import Distribution, Student, Transformed
from statera.network.forecasting.transform import IDENTITY
from statera.network.gaussian.fit import covariance
from statera.network.gaussian.fit.least_squares import upper_root
from statera.network.gaussian.fit.model import GNARModel, node_blocks
from statera.network.gaussian.forecasting.dynamics import unresolved
from statera.network.gaussian.forecasting.prediction import Predictor, Track

CARRIED_ROWS = 100  # errors of predicted values older than this are taken to have died out
_MOST_SQUARED = 300  # rows of a root that is worth reducing to a triangle
_WORK_PER_ORIGIN = 1e6  # multiplications per step that a backtest spends on estimation error


def _compact(root: FloatArray) -> FloatArray:
    """A root of the same covariance with no more columns than rows, where that is cheap."""
    if len(root) >= min(root.shape[1], _MOST_SQUARED):
        return root
    return np.ascontiguousarray(upper_root(root.T).T)


def _variances(errors: Iterable[FloatArray]) -> FloatArray:
    return np.array([np.einsum("ij,ij->i", error, error) for error in errors])


def estimation_stride(model: GNARModel) -> int:
    """How many origins of a backtest share one computation of the estimation error.

    With coefficients for each node of a large network, that part of the variance costs twenty times
    as much as the rest. It is also small, and varies little between origins.
    """
    n_nodes, n_times = model.series.shape
    n_params = n_nodes * model.n_local + model.n_groups * (len(model.terms) - model.n_local)
    columns = n_times if n_params >= _MOST_SQUARED else n_params
    per_column = n_nodes * len(model.terms) + len(model.stages) * sum(w.nnz for w in model.weights)
    return 1 + int(columns * per_column / _WORK_PER_ORIGIN)


class Outlook(NamedTuple):
    """The forecast from one origin: `states` has a row for each step.

    `missing` marks the latest values that were predicted and not seen, if any matter.
    """

    track: Track
    origin: int
    states: FloatArray
    missing: BoolArray

    @property
    def means(self) -> FloatArray:
        """Steps by node, on the scale of the fit."""
        level = self.track.seasonal_level[self.origin : self.origin + len(self.states)]
        return self.states[:, : len(self.track.model.series)] + level

    def as_model(self) -> GNARModel:
        """The model whose fitted rows are the steps of this forecast."""
        model = self.track.model
        rows = slice(self.origin - model.start, self.origin + len(self.states))
        states = np.vstack([self.track.states[rows.start : self.origin], self.states]).T
        sizes = [len(part) for part in (model.series, *model.summaries)]
        series, *summaries = np.split(states, np.cumsum(sizes)[:-1])
        return replace(
            model,
            series=np.ascontiguousarray(series),
            summaries=tuple(summaries),
            exog=tuple(x[:, rows] for x in self.track.exog),
            times=pd.RangeIndex(states.shape[1]),
            offset=model.offset + rows.start,
            gaps=False,
        )


class ConstantSpread(Predictor):
    """Each node's noise has its own variance, and is correlated with the others' as in the fit."""

    def from_origins(
        self, past: GNARModel, exog: Sequence[FloatArray], origins: Sequence[int], steps: list[int]
    ) -> Iterator[list[Distribution]]:
        track = self.track(past, exog, steps[-1])
        track = track._replace(
            forcing=np.nan_to_num(track.forcing), exog=[np.nan_to_num(x) for x in track.exog]
        )
        noise = self._noise_variances(steps[-1])
        stride = estimation_stride(self.model)
        for k, origin in enumerate(origins):
            outlook = self._outlook(track, origin, steps[-1])
            if k % stride == 0:
                estimation = self._estimation_variances(outlook)
            distributions = self._distributions(outlook, noise + estimation)
            yield [distributions[step - 1] for step in steps]

    def forecast(
        self,
        past: GNARModel,
        exog: Sequence[FloatArray],
        steps: int,
        n_sim: int,
        rng: np.random.Generator,
    ) -> tuple[list[Distribution], FloatArray]:
        track = self.latest(past, exog, steps)
        outlook = self._outlook(track, len(track.states), steps)
        variances = self._noise_variances(steps) + self._estimation_variances(outlook)
        paths = (
            self._paths(outlook, n_sim, rng) if n_sim else np.empty((steps, 0, len(past.series)))
        )
        return self._distributions(outlook, variances), paths

    def _outlook(self, track: Track, origin: int, steps: int) -> Outlook:
        series = track.model.series
        p = len(track.model.stages)
        states = self.dynamics.run(track.states[:origin], track.forcing[origin : origin + steps])
        missing = np.empty((0, len(series)), bool)
        if np.isnan(series[:, origin - p : origin]).any():
            latest = series[:, max(origin - CARRIED_ROWS - p, 0) : origin]
            missing = unresolved(np.isnan(latest).T, p)
        return Outlook(track, origin, states, missing)

    @cached_property
    def _noise(self) -> tuple[FloatArray, FloatArray]:
        """A root of the residuals' covariance, node by time, and each node's degrees of freedom."""
        solution = self.solution
        shocks = np.nan_to_num(self.model.residuals(self.coefficients), copy=False)
        df = solution.counts * (solution.df_resid / solution.counts.sum())
        unseen = df < 1  # too few residuals of its own: such a node takes the pooled variance
        span = shocks.shape[1]
        sigma = np.sqrt(solution.rss / solution.df_resid)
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
        solution = self.solution
        positions = self.model.layout()[1]
        root = covariance.root(self.model, solution, positions)
        root *= np.sqrt(solution.counts.sum() / solution.df_resid)
        return _compact(root), positions

    def _regressors(self, outlook: Outlook) -> list[sparse.csr_array]:
        """By step, the rows of the design at the forecast: nodes by parameters."""
        root, positions = self._estimation
        ahead = outlook.as_model()
        n, width = positions.shape
        columns = ahead.columns(ahead.channels(slice(0, n))) * (self.coefficients != 0)[:, :, None]
        rows = positions.ravel(), np.arange(n + 1) * width
        shape = n, len(root)
        return [sparse.csr_array((x.ravel(), *rows), shape) for x in columns.transpose(2, 0, 1)]

    def _blocks(self, root: FloatArray) -> Iterator[slice]:
        links = sum(matrix.nnz for matrix in self.dynamics.matrices)
        return node_blocks(root.shape[1], len(self.model.series) / 4, links)

    def _noise_variances(self, steps: int) -> FloatArray:
        """Steps by node. They are the same from every origin."""
        total = np.zeros((steps, len(self.model.series)))
        for block in self._blocks(self._shocks):
            pushes = [self._shocks[:, block], *repeat(None, steps - 1)]
            total += _variances(self.dynamics.propagate([], pushes))
        return total.cumsum(axis=0)

    def _gap_variances(self, outlook: Outlook) -> FloatArray:
        """Steps by node, from the values that were predicted because they are missing."""
        shocks = self._noise[0]
        steps = len(outlook.states)
        span = shocks.shape[1]
        total = np.zeros((steps, len(shocks)))
        for block in self._blocks(shocks) if len(outlook.missing) else ():
            columns = np.arange(span)[block]  # each time takes other columns as its noise
            noise = (shocks[:, (columns + t) % span] for t in range(len(outlook.missing)))
            past = self.dynamics.carried(outlook.missing, noise)
            total += _variances(self.dynamics.propagate(past, repeat(None, steps)))
        return total

    def _estimation_variances(self, outlook: Outlook) -> FloatArray:
        """Steps by node, from the error of the coefficients."""
        total = np.zeros((len(outlook.states), len(self.model.series)))
        if self.estimation_error:
            root = self._estimation[0]
            regressors = self._regressors(outlook)
            for block in self._blocks(root):
                part = np.ascontiguousarray(root[:, block])
                total += _variances(self.dynamics.propagate([], (x @ part for x in regressors)))
        return total

    def _distributions(self, outlook: Outlook, variances: FloatArray) -> list[Distribution]:
        """One for each step. `variances` lacks only the part of the missing values."""
        scales = np.sqrt(variances + self._gap_variances(outlook))
        df = self._noise[1]
        transform = self.model.transform
        students = [Student(*each, df) for each in zip(outlook.means, scales, strict=True)]
        return [t if transform == IDENTITY else Transformed(t, transform) for t in students]

    def _paths(self, outlook: Outlook, n_sim: int, rng: np.random.Generator) -> FloatArray:
        """Draws with the margins of `_distributions`, dependent across steps and nodes."""
        held = len(self.model.times) + (self.model.start + 3) * outlook.states.shape[1]
        require_memory(16.0 * n_sim * held, f"{n_sim:,} paths", "Use a smaller n_sim.")

        def draws(root: FloatArray) -> Iterator[FloatArray]:
            while True:
                yield root @ rng.standard_normal((root.shape[1], n_sim))

        noise = draws(self._shocks)
        past = self.dynamics.carried(outlook.missing, noise)
        pushes = (next(noise) for _ in outlook.states)
        if self.estimation_error:
            error = next(draws(self._estimation[0]))
            pushes = (next(noise) + row @ error for row in self._regressors(outlook))
        # One chi-square draw for each path turns normal errors into Student's.
        df, at = np.unique(self._noise[1], return_inverse=True)
        stretch = np.sqrt(df / special.chdtri(df, rng.random((n_sim, 1))))[:, at]
        errors = self.dynamics.propagate(past, pushes)
        paths = [
            mean + stretch * error.T for mean, error in zip(outlook.means, errors, strict=True)
        ]
        return self.model.transform.inverse(np.array(paths))
