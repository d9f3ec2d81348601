"""The pairs of the composite likelihood, and the few distances that stand for all of theirs."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from statera._core.types import FloatArray, IntArray
from statera._inputs.neighbours import Neighbours
from statera.changepoint.geometry import tie_ranks

# The width of a panel in log distance, and its nodes. With these, the tests find the likelihood
# within 1e-10 of the sum over all pairs.
_PANEL_WIDTH = 2.0
_NODES_PER_PANEL = {False: 24, True: 36}  # smooth Matern correlations fall more abruptly


class Pairs(NamedTuple):
    """Site `first` at one time with site `second` at the same or a later one, by distance."""

    first: IntArray
    second: IntArray
    distance: FloatArray
    weight: FloatArray


@dataclass(frozen=True)
class PairSet:
    """All pairs up to `max_lag`. `uses` is how often each site's values count, at every time.

    A pair's log-density is analytic in log distance. So where there are many distances, each
    pair is shared among Chebyshev `nodes` with its interpolation weights, and the likelihood
    then needs correlations at the nodes only. `panels` lists the node ranges that interpolate.
    """

    same_time: Pairs
    lagged: Pairs
    max_lag: int
    uses: FloatArray
    nodes: FloatArray
    panels: tuple[tuple[int, int], ...]
    typical_distance: float

    def at_lag(self, lag: int) -> Pairs:
        return self.lagged if lag else self.same_time

    def spread(self, distance: FloatArray) -> FloatArray:
        """Weights on the nodes for each distance; every row sums to 1."""
        below = np.searchsorted(self.nodes, distance * (1 + 1e-14), side="right") - 1
        weights = np.zeros((len(distance), len(self.nodes)))
        weights[np.arange(len(distance)), below] = 1
        for low, high in self.panels:
            rows = np.flatnonzero((below >= low) & (below < high) & (distance > self.nodes[below]))
            signs = (-1.0) ** np.arange(high - low)
            signs[[0, -1]] /= 2
            nodes = self.nodes[low:high]
            terms = signs / np.log1p((distance[rows, None] - nodes) / nodes)  # barycentric form
            weights[rows, low:high] = terms / terms.sum(axis=1, keepdims=True)
        return weights


def _place_nodes(distinct: FloatArray, size: int) -> tuple[FloatArray, list[tuple[int, int]]]:
    groups = []
    while len(distinct):
        cut = np.searchsorted(distinct, distinct[-1] * np.exp(-_PANEL_WIDTH))
        groups.append(distinct[cut:])
        distinct = distinct[:cut]
    nodes = np.zeros(1)
    panels = []
    for group in reversed(groups):
        if len(group) > size:
            panels.append((len(nodes), len(nodes) + size))
            shares = (1 - np.cos(np.linspace(0, np.pi, size)[:-1])) / 2
            group = np.append(group[0] * (group[-1] / group[0]) ** shares, group[-1])
        nodes = np.append(nodes, group)
    return nodes, panels


def build_pairs(
    neighbours: Neighbours, n_sites: int, max_lag: int, same_time_pairs: str, smooth: bool
) -> PairSet:
    """Equation 4's pairs. Counted once, a same-time pair takes half a weight from each side."""
    order = np.argsort(neighbours.distance, kind="stable")
    first = neighbours.first[order]
    second = neighbours.second[order]
    apart = neighbours.distance[order][neighbours.distance[order] > 0]
    typical = float(apart[len(apart) // 2]) if len(apart) else 1.0
    # Node 0 is a site with itself, so two sites at one place are kept a rounding error apart.
    distinct, rank = tie_ranks(np.maximum(neighbours.distance[order], 1e-16 * typical), 1e-12)
    distance = distinct[rank]
    sites = np.arange(n_sites)
    lagged = Pairs(
        np.append(sites, first),
        np.append(sites, second),
        np.append(np.zeros(n_sites), distance),
        np.ones(n_sites + len(first)),
    )
    each_way = 0.5 if same_time_pairs == "once" else 1.0
    key = np.minimum(first, second) * n_sites + np.maximum(first, second)
    _, kept, ways = np.unique(key, return_index=True, return_counts=True)
    order = np.argsort(kept)
    kept = kept[order]
    same_time = Pairs(
        first[kept], second[kept], distance[kept], each_way * ways[order].astype(float)
    )
    links = np.bincount(first, minlength=n_sites) + np.bincount(second, minlength=n_sites)
    nodes, panels = _place_nodes(distinct, _NODES_PER_PANEL[smooth])
    uses = 2.0 * max_lag + (max_lag + each_way) * links.astype(float)
    return PairSet(same_time, lagged, max_lag, uses, nodes, tuple(panels), typical)
