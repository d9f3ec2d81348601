"""Slow, literal versions of the network computations."""

import itertools

import numpy as np
import pandas as pd

import statera as st


def random_network(rng, n, directed=False, density=0.3):
    weights = rng.uniform(0.2, 3, (n, n)) * (rng.random((n, n)) < density)
    weights = weights * (1 - np.eye(n)) if directed else np.triu(weights, 1) + np.triu(weights, 1).T
    return st.Network.from_adjacency(weights, [f"n{i}" for i in range(n)])


def stage_distances(net, stage):
    """Min-plus powers of the distance matrix; infinite outside the stage."""
    direct = net.distances().toarray()
    direct[direct == 0] = np.inf
    walk = np.where(np.eye(len(direct)), 0, np.inf)
    earlier = np.zeros_like(direct, dtype=bool)
    for _ in range(stage):
        earlier |= np.isfinite(walk)
        walk = (walk[:, :, None] + direct[None]).min(axis=1)
    return np.where(earlier, np.inf, walk)


def normalised(weights):
    totals = weights.sum(axis=1, keepdims=True)
    return weights / np.where(totals > 0, totals, 1)


def stage_weights(net, stage):
    return normalised(1 / stage_distances(net, stage))


def path(n, **options):
    edges = pd.DataFrame(itertools.pairwise(range(n)), columns=["from", "to"])
    return st.Network.from_edges(edges, **options)
