"""Products with a matrix of many rows: on all cores, in blocks that stay in the cache, and
without temporary copies of it."""

from collections.abc import Iterator

import numpy as np

from statera._core.types import FloatArray, IntArray
from statera.mixed.engine.threads import pieces, run_pieces

_BLOCK = 4096


def blocks(rows: slice) -> Iterator[slice]:
    return (slice(k, min(k + _BLOCK, rows.stop)) for k in range(rows.start, rows.stop, _BLOCK))


def weighted_gram(x: FloatArray, weights: FloatArray) -> FloatArray:
    """X'WX."""
    if len(x) <= _BLOCK:
        return (x.T * weights) @ x

    def work(rows: slice) -> FloatArray:
        return np.asarray(sum((x[at].T * weights[at]) @ x[at] for at in blocks(rows)))

    return np.sum(run_pieces(work, pieces(len(x))), axis=0)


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
