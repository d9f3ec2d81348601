"""Matrices over the random effects, stored without the zeros between unconnected groups.

Levels that share no row, even through other levels, are independent. So one solve serves one
effect of every connected set, and a single or nested grouping needs only a few solves.
"""

import numpy as np
from scipy import sparse

from statera._core.errors import TooLargeError
from statera._core.types import FloatArray, IntArray
from statera.mixed.engine.solvers.iterative import Iterative
from statera.mixed.engine.solvers.system import System


def ranks_within(labels: IntArray) -> IntArray:
    """For each entry, the number of earlier ones that have its label."""
    order = labels.argsort(kind="stable")
    ranks = np.empty(len(labels), dtype=np.int64)
    ranks[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return ranks


def level_ranks(system: System, job: str, remedy: str) -> list[IntArray]:
    """For each grouping, each level's rank among the levels that are connected to it."""
    from scipy.sparse.csgraph import connected_components

    if isinstance(system.factor, Iterative):
        raise TooLargeError(f"{job} needs the exact solver, and this design is too large. {remedy}")
    nodes = [slots[g.codes, 0] for g, slots in zip(system.groupings, system.slots, strict=True)]
    ends = np.tile(nodes[0], len(nodes) - 1), np.concatenate([nodes[0][:0], *nodes[1:]])
    links = sparse.coo_array((np.ones(len(ends[0]), dtype=bool), ends), (system.size,) * 2)
    sets = connected_components(links, directed=False)[1]
    ranks = []
    for slots in system.slots:
        ranks.append(ranks_within(sets[slots[:, 0]]))
    return ranks


def unit_columns(
    size: int, slots: np.ndarray, ranks: IntArray, first: int, stop: int
) -> FloatArray:
    """Size x ranks x effects: for each rank from `first`, the sum of its levels' unit vectors."""
    chosen = (first <= ranks) & (ranks < stop)
    units = np.zeros((size, min(stop, ranks.max() + 1) - first, slots.shape[1]))
    units[slots[chosen], ranks[chosen, None] - first, np.arange(slots.shape[1])] = 1
    return units
