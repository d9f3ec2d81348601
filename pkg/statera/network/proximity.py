"""Links between sites that lie near each other."""

from typing import Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_float, check_int
from statera._core.errors import InputError, listing
from statera._core.geography import METRICS, check_coords, distances, site_tree
from statera._core.memory import require_memory
from statera._core.tables import as_panel
from statera.network.links import Links, as_nodes, assemble

_CHORD_SLACK = 1.02  # chords rank sites as geodesics do, to well within this
_TIE = 1 + 1e-9


def read_coords(
    coords: Any, nodes: Any, k: int | None, max_distance: float | None, metric: str, directed: bool
) -> Links:
    """Each site is influenced by its `k` nearest sites, within `max_distance`."""
    metric = check_choice(metric, "metric", METRICS)
    if k is None and max_distance is None:
        raise InputError("Say which sites are linked: give k=, max_distance= or both.")
    points, rows, columns, labelled = as_panel(coords, "coords", allow_missing=False)
    points = check_coords(points, columns, metric)
    n = len(points)
    labels = as_nodes(rows if nodes is None else nodes, n)
    tree = site_tree(points, metric)
    space = tree.data
    most = np.inf if max_distance is None else check_float(max_distance, "max_distance", above=0)
    radius = np.full(n, most)
    if k is not None:
        if check_int(k, "k", minimum=1) >= n:
            raise InputError(f"k is {k}, but each site has only {n - 1} others.")
        require_memory(200.0 * n * k, f"Linking {k:,} neighbours", "Use a smaller k.")
        radius = np.minimum(radius, tree.query(space, [k + 1])[0][:, 0])
    radius *= _CHORD_SLACK if metric == "geodesic" else _TIE**2
    counts = tree.query_ball_point(space, radius, return_length=True)
    require_memory(200.0 * counts.sum(), "Linking these sites", "Use a smaller max_distance.")
    target = np.repeat(np.arange(n), counts)
    source = np.concatenate(tree.query_ball_point(space, radius)).astype(np.int64)
    lengths = distances(points, np.minimum(source, target), np.maximum(source, target), metric)
    same = (lengths == 0) & (source != target)
    if same.any():
        raise InputError(
            f"Sites {listing(labels[np.unique(source[same])])} share their coordinates with "
            "another site, so the distance between them is zero. Merge or move them."
        )
    keep = (source != target) & (lengths <= most * _TIE)
    if k is not None:  # ties for k-th place all stay, so the order of the sites does not matter
        ranked = lengths[np.lexsort((lengths, target))]
        kth = ranked[np.cumsum(counts) - counts + np.minimum(k, counts - 1)]
        keep &= lengths <= kth[target] * _TIE
    matrix = assemble(source[keep], target[keep], lengths[keep], "distance", labels, directed)
    named = nodes is not None or (labelled and not isinstance(rows, pd.RangeIndex))
    return Links(matrix, labels, directed, named)
