"""A network learned from a series: each node is linked to those whose past predicts it best.

A pooled autoregression on each node's own lags and the overall mean leaves a residual. The strength
of a link is the partial correlation of that residual with the source's last value, given the
node's own last value: a pairwise test of Granger (1969) causality.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from statera._core.errors import InputError
from statera._core.types import FloatArray, IntArray
from statera._inputs.graphs import Edges
from statera.network.graph.links import Links, assemble

DEFAULT_SOURCES = 5
_LAGS = 3
_FALSE_LINKS = 0.05  # the chance that a node with no true source gets one (Bonferroni)
_BLOCK = 1_000  # nodes that are compared in all pairs; this keeps the cost linear in their number
_POWER_STEPS = 8  # only a rough leading direction is needed to split a block


def _unit_columns(values: FloatArray) -> FloatArray:
    lengths = np.linalg.norm(values, axis=0)
    return values / np.where(lengths > 0, lengths, np.inf)


def _blocks(last: FloatArray, nodes: IntArray) -> Iterator[IntArray]:
    """Groups of nodes with similar series, by halving along the leading principal component."""
    if len(nodes) <= _BLOCK:
        yield nodes
        return
    centred = last[:, nodes] - last[:, nodes].mean(axis=1, keepdims=True)
    scores = np.cos(np.arange(len(nodes)))
    for _ in range(_POWER_STEPS):
        scores = _unit_columns(centred.T @ (centred @ scores))
    for half in np.array_split(nodes[np.argsort(scores, kind="stable")], 2):
        yield from _blocks(last, half)


def _residuals(scores: FloatArray) -> FloatArray:
    """What each node's own lags and the last overall mean leave unexplained."""
    lags = [scores[_LAGS - lag : -lag] for lag in range(1, _LAGS + 1)]
    overall = np.broadcast_to(lags[0].mean(axis=1, keepdims=True), lags[0].shape)
    design = np.array([column.ravel() for column in (*lags, overall)])
    response = scores[_LAGS:].ravel()
    coefficients = np.linalg.lstsq(design @ design.T, design @ response, rcond=None)[0]
    return np.asarray(response - coefficients @ design).reshape(lags[0].shape)


def learn_links(values: FloatArray, nodes: pd.Index, k: int = DEFAULT_SOURCES) -> Links:
    """At most `k` sources for each column of a time-by-node table, weighted by squared strength.

    Only clearly positive links are kept. If there is none, the strongest stands alone, so that a
    network effect can still be estimated.
    """
    n_times, n_nodes = values.shape
    if n_nodes < 2 or n_times < 4 * _LAGS:
        raise InputError(f"Learning a network needs at least 2 nodes and {4 * _LAGS} times.")
    frame = pd.DataFrame(values)
    scores = _unit_columns((frame - frame.mean()).fillna(0.0).to_numpy())
    last = _unit_columns(scores[_LAGS - 1 : -1])
    residuals = _residuals(scores)
    residuals = _unit_columns(residuals - last * (residuals * last).sum(axis=0))
    found = []
    for block in _blocks(last, np.arange(n_nodes)):
        overlap = last[:, block].T @ last[:, block]
        strength = residuals[:, block].T @ last[:, block]
        strength /= np.sqrt(np.maximum(1 - overlap**2, 1e-6))
        np.fill_diagonal(strength, -np.inf)
        best = np.argsort(-strength, axis=1, kind="stable")[:, :k]
        strengths = np.take_along_axis(strength, best, axis=1)
        found.append((block[best].ravel(), block.repeat(best.shape[1]), strengths.ravel()))
    source, target, strengths = map(np.concatenate, zip(*found, strict=True))
    critical = -special.ndtri(_FALSE_LINKS / min(n_nodes - 1, _BLOCK)) / np.sqrt(len(last))
    kept = strengths > critical
    kept[strengths.argmax()] = True
    weights = np.maximum(strengths[kept], critical) ** 2
    return assemble(Edges(source[kept], target[kept], weights, "weight", nodes, "given"), True)
