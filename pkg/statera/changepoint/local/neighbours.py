"""Each site's best neighbours, and how much each of them counts.

As in Menne and Williams (2009), neighbours are judged by the series' moves from row to row, which
steps hardly disturb.
"""

import numpy as np
from scipy import sparse

from statera._core.types import FloatArray
from statera._inputs.neighbours import site_tree

# With 20 neighbours their mean adds 5% to the variance of a contrast, so more would gain little.
NEIGHBOURS = 20
_CANDIDATES = 3  # with coordinates, the best are chosen among so many times as many nearest sites
_SITES_AT_ONCE = 128


def neighbour_links(
    values: FloatArray, coords: FloatArray, metric: str, count: int = NEIGHBOURS
) -> sparse.csr_array:
    """Symmetric weights: one over the variance of two sites' difference. `values` is sites x rows.

    Each site chooses the neighbours that tell most about it: by that weight times the rows shared.
    """
    n_sites = len(values)
    moves = np.diff(values, axis=1)
    seen = 1.0 * ~np.isnan(moves)
    np.nan_to_num(moves, copy=False)
    # A step is one large move. It is cut to three times the site's mean move.
    limit = 3 * np.abs(moves).sum(axis=1, keepdims=True) / np.maximum(seen.sum(1, keepdims=True), 1)
    np.clip(moves, -limit, limit, out=moves)
    squares = moves**2
    usual = max(squares.sum() / max(seen.sum(), 1), 1e-300)
    nearest = None
    if coords.shape[1] and _CANDIDATES * count < n_sites - 1:
        tree = site_tree(coords, metric)
        nearest = tree.query(tree.data, _CANDIDATES * count + 1)[1]

    first = []
    second = []
    weights = []
    for start in range(0, n_sites, _SITES_AT_ONCE):
        own = np.arange(start, min(start + _SITES_AT_ONCE, n_sites))
        others = slice(None) if nearest is None else np.unique(nearest[own])
        labels = np.arange(n_sites)[others]
        shared = seen[own] @ seen[others].T
        apart = squares[own] @ seen[others].T + seen[own] @ squares[others].T
        apart -= 2 * moves[own] @ moves[others].T
        # One row more of unrelated values keeps a short overlap, or a copy, from counting too much.
        weight = (shared + 1) / (np.maximum(apart, 0) + 2 * usual)
        worth = weight * shared * (labels != own[:, None])
        if nearest is not None:
            is_near = np.zeros(worth.shape, bool)
            np.put_along_axis(is_near, np.searchsorted(labels, nearest[own]), True, axis=1)
            worth *= is_near
        best = np.argpartition(-worth, min(count, len(labels)) - 1, axis=1)[:, :count]
        site, rank = np.nonzero(np.take_along_axis(worth, best, axis=1))
        first.append(own[site])
        second.append(labels[best[site, rank]])
        weights.append(weight[site, best[site, rank]])
    pairs = np.concatenate(first), np.concatenate(second)
    links = sparse.csr_array((np.concatenate(weights), pairs), (n_sites, n_sites))
    return sparse.csr_array(links.maximum(links.T))
