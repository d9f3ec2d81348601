"""Links between sites that lie near each other."""

from typing import Any

import numpy as np

from statera._core.arguments import check_choice, check_float, check_int
from statera._core.errors import InputError, listing
from statera._inputs.graphs import Edges, as_nodes
from statera._inputs.neighbours import find_neighbours
from statera._inputs.sites import METRICS, read_sites
from statera.network.graph.links import Links, assemble


def read_coords(
    coords: Any, nodes: Any, k: int | None, max_distance: float | None, metric: str, directed: bool
) -> Links:
    """Each site is influenced by its `k` nearest sites, within `max_distance`."""
    metric = check_choice(metric, "metric", METRICS)
    if k is None and max_distance is None:
        raise InputError("Say which sites are linked: give k=, max_distance= or both.")
    points, rows, labelled = read_sites(coords, metric)
    n = len(points)
    labels = as_nodes(rows if nodes is None else nodes, n)
    most = np.inf if max_distance is None else check_float(max_distance, "max_distance", above=0)
    if k is not None and check_int(k, "k", minimum=1) >= n:
        raise InputError(f"k is {k}, but each site has only {n - 1} others.")
    remedy = "Use a smaller k or max_distance."
    target, source, lengths = find_neighbours(points, metric, most, k, remedy=remedy)
    if (same := lengths == 0).any():
        raise InputError(
            f"Sites {listing(labels[np.unique(source[same])])} share their coordinates with "
            "another site, so the distance between them is zero. Merge or move them."
        )
    order = "given" if labelled or nodes is not None else "numbered"
    return assemble(Edges(source, target, lengths, "distance", labels, order), directed)
