"""Joining sparse bins to their neighbours. The order of the periods plays no part."""

import numpy as np
import pandas as pd

from statera._core.types import BoolArray, FloatArray, IntArray

# A lagged product rests on the pairs of periods that both have events. If a share p of n periods
# has events, there are n p^2 such pairs, and 15 of them give a relative error of about 25%.
_BUSY_PAIRS = 15
_MOST_BUSY = 0.75  # the highest share that is asked for, however short the series
# Poisson noise adds 1 / mean to a bin's relative variance. So an automatic bin must average two
# events, and a fifth of the average bin, or its noise would drown the other bins.
_LEAST_MEAN = 2.0
_WIDEST_RATIO = 5


def _is_sparse(counts: FloatArray, least_mean: float) -> BoolArray:
    """Too few pairs of busy periods for a stable logarithm, or too noisy beside the other bins."""
    busy = min(_MOST_BUSY, np.sqrt(_BUSY_PAIRS / len(counts)))
    thin = ((counts > 0).mean(axis=0) < busy) | (counts.max(axis=0) < 2)
    return np.asarray(thin | (counts.mean(axis=0) < least_mean))


def number_bins(used: BoolArray) -> IntArray:
    """0, 1, 2, ... for the bins that are used, and -1 for the others."""
    return np.where(used, used.cumsum() - 1, -1)


def merge_sparse(counts: FloatArray, grid: tuple[int, ...], automatic: bool) -> IntArray:
    """For each bin, the merged bin that it belongs to; -1 if it is empty.

    The smallest sparse bin joins the smallest of its nearest neighbours on the grid, until none
    is sparse. Automatic bins must also average two events, and a fifth of the average bin.
    """
    totals = counts.sum(axis=0)
    alive = totals > 0
    average = totals[alive].mean() / len(counts)
    least_mean = max(_LEAST_MEAN, average / _WIDEST_RATIO) if automatic else 0.0
    sparse = _is_sparse(counts, least_mean) & alive
    if not sparse.any():
        return number_bins(alive)
    places = np.indices(grid, np.int16).reshape(len(grid), -1)
    distance = np.asarray(sum(abs(axis[:, None] - axis) for axis in places))
    counts = counts.copy()
    home = np.arange(len(totals))  # the bin into which each has been merged so far
    while sparse.any() and alive.sum() > 1:
        small = int(np.where(sparse, totals, np.inf).argmin())
        others = np.flatnonzero(alive & (np.arange(len(alive)) != small))
        nearest = others[np.lexsort((totals[others], distance[small, others]))[0]]
        kept = min(small, nearest)
        gone = max(small, nearest)
        counts[:, kept] += counts[:, gone]
        totals[kept] += totals[gone]
        distance[kept] = distance[:, kept] = np.minimum(distance[kept], distance[gone])
        home[home == gone] = kept
        alive[gone] = sparse[gone] = False
        sparse[kept] = _is_sparse(counts[:, [kept]], least_mean)[0]
    return number_bins(alive)[home]


def merged_counts(counts: FloatArray, members: IntArray) -> FloatArray:
    """The sums over each merged bin."""
    order = members.argsort(kind="stable")[(members < 0).sum() :]
    if len(order) == members.max() + 1:
        return np.ascontiguousarray(counts[:, order])
    starts = np.unique(members[order], return_index=True)[1]
    return np.add.reduceat(counts[:, order], starts, axis=1)


def merged_labels(labels: pd.Index, members: IntArray) -> pd.Index:
    """A merged bin is named after its parts."""
    if (members >= 0).sum() == members.max() + 1:
        return labels[members >= 0]
    names = []
    for first, *rest in (labels[members == code] for code in range(members.max() + 1)):
        others = f"{len(rest)} more" if rest[1:] else "".join(map(str, rest))
        names.append(f"{first} + {others}" if rest else first)
    return pd.Index(names, name=labels.name, tupleize_cols=False)
