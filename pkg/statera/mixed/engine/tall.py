"""Passes over many rows: on all cores, in blocks that stay in the cache, and without temporary
copies of a matrix."""

from collections.abc import Iterator

import numpy as np

from statera._core.types import FloatArray, IntArray
from statera._kernels import mixed_density
from statera._kernels.mixed_groups import add_by_group
from statera.mixed.engine.threads import pieces, run_pieces
from statera.mixed.response import Response

_BLOCK = 1024  # rows; with 30 columns they take 250 kB


def blocks(rows: slice) -> Iterator[slice]:
    return (slice(k, min(k + _BLOCK, rows.stop)) for k in range(rows.start, rows.stop, _BLOCK))


def weighted_gram(x: FloatArray, weights: FloatArray) -> FloatArray:
    """X'WX."""
    if len(x) <= _BLOCK:
        return (x.T * weights) @ x

    def work(rows: slice) -> FloatArray:
        return np.asarray(sum((x[at].T * weights[at]) @ x[at] for at in blocks(rows)))

    return np.sum(run_pieces(work, pieces(len(x))), axis=0)


def level_totals(codes: IntArray, count: int, weights: FloatArray, x: FloatArray) -> FloatArray:
    """The weighted sums of X's columns, as levels x columns."""
    out = np.zeros((x.shape[1], count))
    run_pieces(lambda k: add_by_group(codes, weights, x[:, k], out[k]), range(len(out)), len(x))
    return out.T


def density(
    response: Response, eta: FloatArray, scale: float, out: FloatArray
) -> tuple[float, float]:
    """See `mixed_density.evaluate`."""
    code = response.family.code
    y = response.y
    weights = response.weights
    shares = pieces(len(eta))
    if len(shares) == 1:
        return mixed_density.evaluate(code, y, weights, eta, scale, out)
    found = run_pieces(
        lambda at: mixed_density.evaluate(code, y[at], weights[at], eta[at], scale, out[:, at]),
        shares,
    )
    return sum(value for value, _ in found), sum(slope for _, slope in found)


def sorted_product(x: FloatArray, order: IntArray, transform: FloatArray) -> FloatArray:
    """`x[order] @ transform` for a square transform, in column-major order."""
    shares = pieces(len(order))
    if len(shares) == 1:
        return (transform.T @ x.T.take(order, axis=1)).T
    out = np.empty((x.shape[1], len(order)))

    def multiply(rows: slice) -> None:
        for at in blocks(rows):
            out[:, at] = transform.T @ out[:, at]

    run_pieces(lambda k: x[:, k].take(order, out=out[k], mode="clip"), range(len(out)))
    run_pieces(multiply, shares)
    return out.T
