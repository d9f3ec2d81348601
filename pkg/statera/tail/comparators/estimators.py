"""The paper's two comparators, on arrays: each group alone, and fixed effects per group."""

from typing import NamedTuple

import numpy as np

from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.parallel import parallel_map
from statera._core.types import BoolArray, FloatArray, IntArray
from statera._kernels.mixed_groups import order_by_group
from statera._kernels.tail_groups import fit_groups
from statera._numerics.newton import Step, newton
from statera.mixed.formula.design import Grouping, Matrices
from statera.mixed.rank import independent_columns

_GROUPS_PER_TASK = 2_000
_LAST_DECREMENT = 1e-10  # twice the gain in log-likelihood that a further step promises


class Alone(NamedTuple):
    beta: FloatArray
    covariance: FloatArray
    llf: FloatArray


class Groupwise(NamedTuple):
    """One row of coefficients per group, for the columns of `x`. An entry that the group's rows
    do not determine has the standard error NaN. `mean_variance` is that of the predictor at the
    group's mean row."""

    x: FloatArray
    columns: list[str]
    beta: FloatArray
    errors: FloatArray
    mean_variance: FloatArray
    llf: float
    n_parameters: int


def _fit_span(shared: tuple[FloatArray, FloatArray, FloatArray], starts: IntArray) -> Alone:
    count = len(starts) - 1
    p = shared[0].shape[1]
    out = Alone(np.empty((count, p)), np.empty((count, p, p)), np.empty(count))
    fit_groups(*shared, starts, *out)
    return out


def fit_alone(
    x: FloatArray, z: FloatArray, offset: FloatArray, starts: IntArray, n_jobs: int | None = 1
) -> Alone:
    """Wang and Tsai's estimator for each run of rows."""
    require_memory(16.0 * len(starts) * x.shape[1] ** 2, "A fit per group", "Use fewer covariates.")
    tasks = [
        starts[k : k + _GROUPS_PER_TASK + 1] for k in range(0, len(starts) - 1, _GROUPS_PER_TASK)
    ]
    shared = np.ascontiguousarray(x), z, offset
    parts = parallel_map(_fit_span, shared, tasks, n_jobs=n_jobs, progress=False, threads=True)
    return Alone(*(np.concatenate(each) for each in zip(*parts, strict=True)))


def single_grouping(matrices: Matrices, purpose: str) -> Grouping:
    """The one grouping factor, which `purpose` needs."""
    if len(matrices.groupings) != 1 or matrices.terms:
        raise InputError(f"{purpose} needs a formula with one grouping factor and no other term.")
    return matrices.groupings[0]


def all_columns(matrices: Matrices, g: Grouping) -> tuple[FloatArray, list[str]]:
    """The fixed effects' columns, and then those that are only before the bar."""
    extra = [k for k, name in enumerate(g.columns) if name not in matrices.columns]
    return np.hstack([matrices.x, g.z[:, extra]]), matrices.columns + [g.columns[k] for k in extra]


def direct(matrices: Matrices, z: FloatArray, n_jobs: int | None = 1) -> Groupwise:
    """Every coefficient differs between groups."""
    g = single_grouping(matrices, "Fitting each group alone")
    x, columns = all_columns(matrices, g)
    order, starts = order_by_group(g.codes, len(g.levels))
    fit = fit_alone(x[order], z[order], matrices.offset[order], starts, n_jobs)
    variances = np.einsum("jaa->ja", fit.covariance)
    means = np.add.reduceat(x[order], starts[:-1]) / np.diff(starts)[:, None]
    at_mean = np.einsum("ja,jab,jb->j", means, fit.covariance, means)
    errors = np.sqrt(np.where(variances > 0, variances, np.nan))
    return Groupwise(
        x, columns, fit.beta, errors, at_mean, fit.llf.sum(), int((variances > 0).sum())
    )


class Within:
    """Weighted least squares on each group's own columns; rows are sorted by group."""

    def __init__(self, own: FloatArray, starts: IntArray, weights: FloatArray) -> None:
        self.own = own
        self.firsts = starts[:-1]
        self.counts = np.diff(starts)
        self.weighted = own * weights[:, None]
        gram = self._sums(own)
        size = np.sqrt(np.einsum("jaa->ja", gram)).clip(1e-150)
        outer = size[:, :, None] * size[:, None, :]
        self.inverse = np.linalg.pinv(gram / outer, 1e-12, hermitian=True) / outer
        self.ranks = np.rint(np.einsum("jab,jba->j", self.inverse, gram)).astype(np.int64)

    def _sums(self, values: FloatArray) -> FloatArray:
        return np.stack(
            [np.add.reduceat(values * w[:, None], self.firsts) for w in self.weighted.T], 1
        )

    def regress(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Coefficients (groups x own columns x columns of `values`) and residuals."""
        coefficients = self.inverse @ self._sums(values)
        residuals = values.copy()
        for k, column in enumerate(self.own.T):
            residuals -= column[:, None] * np.repeat(coefficients[:, k], self.counts, axis=0)
        return coefficients, residuals


def _newton_with_own_columns(
    own: FloatArray, common: FloatArray, z: FloatArray, offset: FloatArray, starts: IntArray
) -> tuple[FloatArray, FloatArray, float]:
    """Own and common coefficients, and the log-likelihood (NaN if Newton's method fails)."""

    def least_squares(target: FloatArray, w: FloatArray) -> FloatArray:
        fitted, rest = Within(own, starts, w).regress(np.column_stack([common, target]))
        gram = (rest.T * w) @ rest
        shared = np.asarray(np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]), np.float64)
        change = target - rest[:, -1] + rest[:, :-1] @ shared
        each = fitted[..., -1] - fitted[..., :-1] @ shared
        return np.concatenate([each.ravel(), shared, change])

    # A point holds each group's own coefficients, then the common ones, then the predictor.
    shape = len(starts) - 1, own.shape[1]
    n_own = shape[0] * shape[1]

    def log_likelihood(point: FloatArray) -> float:
        eta = point[-len(z) :] + offset
        with np.errstate(over="ignore"):
            return float(-(eta + z * np.exp(-eta)).sum())

    def propose(point: FloatArray) -> Step:
        ratio = z * np.exp(-point[-len(z) :] - offset)
        move = least_squares(1 - 1 / ratio, ratio)
        return Step(move, is_last=bool((ratio - 1) @ move[-len(z) :] < _LAST_DECREMENT))

    # The log of a standard exponential variable has the mean -0.577, Euler's constant.
    start = least_squares(np.log(z) + np.euler_gamma - offset, np.ones(len(z)))
    point, llf, converged = newton(log_likelihood, propose, start)
    return point[:n_own].reshape(shape), point[n_own : -len(z)], llf if converged else np.nan


def fixed(matrices: Matrices, z: FloatArray) -> Groupwise:
    """The effects before the bar differ between groups, and the others are common (eq. 3)."""
    g = single_grouping(matrices, "Fixed effects per group")
    x, columns = all_columns(matrices, g)
    order, starts = order_by_group(g.codes, len(g.levels))
    is_own: BoolArray = np.isin(columns, g.columns)
    own = x[order][:, is_own]
    candidates = x[order][:, ~is_own]
    plain = Within(own, starts, np.ones(len(z)))
    shifts, rest = plain.regress(candidates)
    kept, transform = independent_columns(rest, np.linalg.norm(candidates, axis=0))
    common = candidates[:, kept] @ transform
    each, shared, llf = _newton_with_own_columns(
        own, common, z[order], matrices.offset[order], starts
    )

    # The expected information is X'X, inverted by blocks.
    cov_shared = transform @ transform.T / len(z)
    shifts = shifts[..., kept]
    own_variance = np.einsum("jaa->ja", plain.inverse)
    own_variance = own_variance + ((shifts @ cov_shared) * shifts).sum(axis=2)
    shape = len(g.levels), len(columns)
    beta = np.zeros(shape)
    errors = np.full(shape, np.nan)
    at = np.flatnonzero(~is_own)[kept]
    beta[:, is_own] = each
    beta[:, at] = transform @ shared
    determined = plain.ranks[:, None] == own.shape[1]
    errors[:, is_own] = np.where(determined, np.sqrt(own_variance), np.nan)
    errors[:, at] = np.sqrt(cov_shared.diagonal())
    mean_own, mean_rest = (
        np.add.reduceat(v, starts[:-1]) / plain.counts[:, None] for v in (own, rest[:, kept])
    )
    at_mean = np.einsum("ja,jab,jb->j", mean_own, plain.inverse, mean_own)
    at_mean += ((mean_rest @ cov_shared) * mean_rest).sum(axis=1)
    return Groupwise(x, columns, beta, errors, at_mean, llf, int(plain.ranks.sum()) + len(kept))
