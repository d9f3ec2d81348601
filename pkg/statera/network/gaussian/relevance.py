"""Tables of which nodes matter to which."""

from __future__ import annotations

import numpy as np
import pandas as pd

from statera._core.arguments import check_int
from statera._core.errors import InputError, listing
from statera._core.memory import require_memory
from statera._core.types import FloatArray
from statera._inputs.panels import as_panel
from statera._inputs.times import time_order
from statera._inputs.types import Matrix
from statera.network.gaussian.fit.model import GNARModel, node_means
from statera.network.graph.stages import MOST_STAGES, check_depth, reach_blocks, stage_weights
from statera.network.series import NetworkLike, as_network


def _require_square(n: int) -> None:
    require_memory(32.0 * n * n, f"A table of {n:,} by {n:,} nodes", "Use a part of the network.")


def node_relevance(net: NetworkLike, max_stage: int = 1) -> pd.Series:
    """Each node's total weight in its neighbours' means up to `max_stage`, over the largest.

    `net` is as in `gnar`.
    """
    network = as_network(net)
    depth = check_int(max_stage, "max_stage", minimum=1, limit=MOST_STAGES)
    weights = stage_weights(network.distances(), depth)
    check_depth(weights)
    totals = np.sum([matrix.sum(axis=0) for matrix in weights], axis=0)
    return pd.Series(totals / totals.max(), network.nodes, name="relevance")


def local_relevance(net: NetworkLike, max_stage: int = 1) -> pd.DataFrame:
    """N x N: 1/r for a pair at stage r up to `max_stage`, 1/(2r) up to twice that, else 0.

    `net` is as in `gnar`.
    """
    network = as_network(net)
    depth = check_int(max_stage, "max_stage", minimum=1, limit=MOST_STAGES)
    _require_square(network.n_nodes)
    out = np.zeros((network.n_nodes,) * 2)
    for node, source, stage, _ in reach_blocks(network.distances(), 2 * depth):
        out[node, source] = np.where(stage <= depth, 1.0, 0.5) / stage
    return pd.DataFrame(out, network.nodes, network.nodes)


def active_nodes(model: GNARModel, coefficients: FloatArray) -> pd.DataFrame:
    """Weights times the summed absolute betas of their stage, each row scaled to sum to one."""
    nodes = model.network.nodes
    _require_square(len(nodes))
    out = np.zeros((len(nodes),) * 2)
    for r, weights in enumerate(model.weights, 1):
        strength = np.abs(coefficients[:, model.terms[:, 0] == r]).sum(axis=1, keepdims=True)
        out += strength * weights.toarray()
    totals = out.sum(axis=1, keepdims=True)
    return pd.DataFrame(out / np.where(totals > 0, totals, 1), nodes, nodes)


def centred(series: FloatArray) -> FloatArray:
    """Node-by-time series less each node's mean over its observed times; NaN stays."""
    return series - node_means(series)[:, None]


def cross_correlation(y: Matrix, lag: int = 1) -> pd.DataFrame:
    """N x N: the correlation of node i (row) with node j (column) `lag` times earlier.

    `y` is as in `gnar`. As in the GNAR package, the covariance has divisor T and the variances
    T - 1. A missing value counts as the node's mean.
    """
    values, times, nodes, _ = as_panel(y, "y")
    n_times = len(times)
    if check_int(lag, "lag") >= n_times:
        raise InputError(f"y is too short for lag {lag}: it has {n_times} times.")
    _require_square(len(nodes))
    values = values[time_order(times, "y")].T
    flat = ~(np.fmax.reduce(values, axis=1) > np.fmin.reduce(values, axis=1))
    if flat.any():
        raise InputError(f"y does not vary at node(s) {listing(nodes[flat])}; leave them out.")
    scores = np.nan_to_num(centred(values))
    scores /= np.sqrt((scores**2).sum(axis=1, keepdims=True) / (n_times - 1))
    return pd.DataFrame(scores[:, lag:] @ scores[:, : n_times - lag].T / n_times, nodes, nodes)
