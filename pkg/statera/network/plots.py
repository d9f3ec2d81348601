"""Drawing a network."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from scipy.sparse import csgraph

from statera._core.arguments import check_flag
from statera._core.errors import InputError, TooLargeError
from statera._core.plotting import DATA_COLOUR, GUIDE_COLOUR, get_axes, plain
from statera._core.types import FloatArray
from statera._inputs.numbers import as_numbers
from statera._inputs.panels import as_panel
from statera.network.graph import Network
from statera.network.matching import per_node

_MOST_LAID_OUT = 2_000
_MOST_LABELS = 40
_SWEEPS = 60


def _layout(network: Network) -> FloatArray:
    """Classical scaling of the hop counts, refined by stress majorisation."""
    n = network.n_nodes
    if n > _MOST_LAID_OUT:
        raise TooLargeError(f"A layout takes at most {_MOST_LAID_OUT:,} nodes; pass coords=.")
    links = network.distances().toarray() > 0
    hops = csgraph.shortest_path(links, directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centre = np.eye(n) - 1 / n
    sizes, vectors = np.linalg.eigh(-centre @ hops**2 @ centre / 2)
    points = np.random.default_rng(0).normal(0, 0.05, (n, 2))  # parts nodes that coincide
    points += vectors[:, -2:] * np.sqrt(np.abs(sizes[-2:]))
    pull = np.where(hops > 0, hops, np.inf) ** -2.0
    for _ in range(_SWEEPS if n > 2 else 0):
        gaps = np.hypot(*(axis[:, None] - axis for axis in points.T))
        push = pull * hops / np.maximum(gaps, 1e-9)
        moved = (pull - push) @ points + push.sum(axis=1, keepdims=True) * points
        points = moved / pull.sum(axis=1, keepdims=True)
    return points[:, ::-1]


def draw_network(network: Network, ax: Any, coords: Any, values: Any, labels: bool | None) -> Any:
    """Nodes and links; arrows point from the influencing node."""
    n = network.n_nodes
    if coords is None:
        points = _layout(network)
    else:
        points, rows, _, _ = as_panel(coords, "coords", allow_missing=False)
        if points.shape[1] != 2:
            raise InputError(f"coords must have two columns, not {points.shape[1]}.")
        points = points[per_node(pd.Series(np.arange(len(rows)), rows), network, "coords")]
    ax = get_axes(ax, (5.6, 5.2))
    links = network.distances().tocoo()
    once = network.directed | (links.row < links.col)
    start, end = points[links.col[once]], points[links.row[once]]
    ax.add_collection(LineCollection(list(np.stack([start, end], 1)), color=GUIDE_COLOUR, lw=0.6))
    if network.directed and network.n_edges:
        arrows = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.001}
        heads = {"headwidth": 18, "headlength": 24, "headaxislength": 21, "color": GUIDE_COLOUR}
        ax.quiver(*start.T, *(0.8 * (end - start)).T, **arrows, **heads)
    style = {"s": np.clip(3000 / n, 4, 110), "zorder": 3, "edgecolors": "white", "linewidths": 0.5}
    if values is None:
        ax.scatter(*points.T, color=DATA_COLOUR, **style)
    else:
        dots = ax.scatter(
            *points.T, c=as_numbers(per_node(values, network, "values"), "values"), **style
        )
        ax.figure.colorbar(dots, ax=ax, shrink=0.7, label=plain(getattr(values, "name", "") or ""))
    if n <= _MOST_LABELS if labels is None else check_flag(labels, "labels"):
        for label, point in zip(network.nodes, points, strict=True):
            ax.annotate(plain(label), point, (6, 6), textcoords="offset points", fontsize=9)
    ax.margins(0.08)
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax
