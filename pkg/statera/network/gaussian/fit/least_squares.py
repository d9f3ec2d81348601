"""Pooled least squares from one small triangular factor per node; no design is stacked.

The factors come from QR decompositions. A node's own coefficients are eliminated within its factor
(the Frisch-Waugh theorem), and what remains of all the nodes is merged by a further QR.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.storage import stored
from statera._core.types import BoolArray, FloatArray, IntArray
from statera._kernels import gnar_regression
from statera.network.gaussian.fit.model import GNARModel

TOLERANCE = 1e-7  # lm's: a column that keeps less of its length is collinear


def upper_root(rows: FloatArray) -> FloatArray:
    """A triangle with the same cross-product as `rows`."""
    return np.asarray(np.linalg.qr(rows, mode="r"))


@dataclass(frozen=True, eq=False)
class Factor:
    """A square root of the cross-product of [local terms, shared terms, response].

    `head` (N x L x K+1) has each node's rows for its L local terms. `tail` (groups x S+1 x S+1)
    is what remains of the S shared terms and the response. `counts` is the rows used per node.
    """

    head: FloatArray
    tail: FloatArray
    counts: IntArray

    def subset(self, n_local: int, shared: list[int]) -> Self:
        """The factor, on the same rows, of the first `n_local` local terms and some shared ones."""
        local = self.head.shape[1]
        kept = np.array([*shared, self.head.shape[2] - 1])
        rows = self.tail[:, :, kept - local]
        if n_local < local:  # only own lags are cut, and those imply one group
            rows = np.hstack([rows, self.head[:, n_local:, kept].reshape(1, -1, len(kept))])
        head = self.head[:, :n_local][:, :, [*range(n_local), *kept]]
        return type(self)(head, upper_root(rows), self.counts)


@stored("gnar.solution", was="network.gaussian.least_squares.Solution")
@dataclass(frozen=True, eq=False)
class Solution:
    """Coefficients, N x K, and the blocks of the inverse cross-product.

    With local terms X and shared terms Z at a node, `local_inverse` is inv(X'X) and `gain` is
    inv(X'X) X'Z. `shared_inverse` is, by group, the inverse cross-product of Z - X gain.
    Terms that are `aliased` with earlier ones have zeros throughout.
    """

    coefficients: FloatArray
    aliased: BoolArray
    local_inverse: FloatArray
    gain: FloatArray
    shared_inverse: FloatArray
    rss: float
    rank: int
    counts: IntArray

    @property
    def df_resid(self) -> int:
        """Rows used, less the coefficients estimated."""
        return int(self.counts.sum()) - self.rank


def factorise(model: GNARModel, terms: IntArray | None = None) -> Factor:
    """One pass over the data."""
    columns = np.vstack([model.terms if terms is None else terms, [0, 0]]).astype(np.int64)
    n, n_times = model.series.shape
    width = len(columns)
    local = model.n_local
    shared = width - local
    start = model.start
    needed = 32.0 * (n * (local + 1) * width + model.n_groups * shared**2)
    require_memory(needed, "This model", "Use fewer lags, stages or groups.")
    head = np.empty((n, local, width))
    tail = np.zeros((model.n_groups, shared, shared))
    counts = np.empty(n, dtype=np.int64)
    work = np.empty((width, n_times))
    for nodes, channels in model.blocks():
        out = np.zeros((channels.shape[1], width, width))
        gnar_regression.triangles(
            channels, columns, start, model.gaps, local, TOLERANCE, work, out, counts[nodes]
        )
        if not np.isfinite(out).all():
            raise InputError("The values are too large to square; rescale y or exog.")
        head[nodes] = out[:, :local]
        for group, members in model.members(nodes):
            rows = out[members, local:, local:].reshape(-1, shared)
            tail[group] = upper_root(np.vstack([tail[group], rows]))
    if 0 < max(np.abs(head).max(initial=0), np.abs(tail).max()) < 1e-140:
        raise InputError("The values are too small to square; rescale y or exog.")
    return Factor(head, tail, counts)


def _solve_shared(
    triangle: FloatArray, squares: FloatArray
) -> tuple[FloatArray, FloatArray, BoolArray, float]:
    """Coefficients, inverse cross-product, aliased terms and residual sum of squares."""
    size = len(triangle) - 1
    kept = np.arange(size)
    while (weak := np.diag(triangle)[:-1] ** 2 <= TOLERANCE**2 * squares[kept]).any():
        kept = np.delete(kept, weak.argmax())
        triangle = upper_root(np.delete(triangle, weak.argmax(), axis=1))
    root = np.zeros((size, len(kept)))
    root[kept] = np.linalg.inv(triangle[:-1, :-1])
    aliased = np.ones(size, dtype=bool)
    aliased[kept] = False
    return root @ triangle[:-1, -1], root @ root.T, aliased, triangle[-1, -1] ** 2


def _invert_triangles(triangles: FloatArray) -> FloatArray:
    """For a node's lone intercept, a call of LAPACK would be most of the cost."""
    return 1 / triangles if triangles.shape[1] <= 1 else np.asarray(np.linalg.inv(triangles), float)


def solve(factor: Factor, codes: IntArray) -> Solution:
    """Shared coefficients first, then each node's own by back-substitution."""
    head = factor.head
    local = factor.head.shape[1]
    squares = (factor.tail**2).sum(axis=1)
    if local:
        by_node = np.einsum("nls,nls->sn", head[:, :, local:], head[:, :, local:])
        squares += np.column_stack([np.bincount(codes, column) for column in by_node])
    parts = zip(*map(_solve_shared, factor.tail, squares), strict=True)
    shared, shared_inverse, shared_aliased, rss = map(np.array, parts)
    aliased = np.diagonal(head, axis1=1, axis2=2) == 0
    root = _invert_triangles(head[:, :, :local] + aliased[:, None] * np.eye(local))
    root *= ~aliased[:, None]
    reduced = root @ head[:, :, local:]
    gain = reduced[:, :, :-1]
    own = reduced[:, :, -1] - np.einsum("nls,ns->nl", gain, shared[codes])
    return Solution(
        coefficients=np.hstack([own, shared[codes]]),
        aliased=np.hstack([aliased, shared_aliased[codes]]),
        local_inverse=root @ root.transpose(0, 2, 1),
        gain=gain,
        shared_inverse=shared_inverse,
        rss=float(rss.sum()),
        rank=int((~aliased).sum() + (~shared_aliased).sum()),
        counts=factor.counts,
    )


def half_estimates(model: GNARModel, positions: IntArray) -> FloatArray:
    """The average of the estimates from the two halves of the fitted times."""
    n_times = len(model.times)
    total = np.zeros(positions.max() + 1)
    middle = (model.start + n_times) // 2
    if middle - model.start < model.n_local + 2:
        raise InputError("y is too short to be fitted in two halves.")
    for half in (model.window(0, middle), model.window(middle - model.start, n_times)):
        solution = solve(factorise(half), model.codes)
        total[positions] += np.where(solution.aliased, np.nan, solution.coefficients)
    return total / 2
