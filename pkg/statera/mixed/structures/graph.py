"""Which areas are neighbours."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from statera._core.errors import InputError, listing, warn
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera._inputs.graphs import Edges
from statera._inputs.labels import locate


@stored("structures.graph")
@dataclass(frozen=True)
class Graph:
    """Area `source[k]` influences area `target[k]` with `weight[k]`; both are positions in
    `labels`. `complete` is False for a list of links, which cannot name an area that has none."""

    labels: pd.Index
    source: IntArray
    target: IntArray
    weight: FloatArray
    complete: bool

    def influences(self) -> sparse.csr_array:
        """Row i holds the weights of those that influence i."""
        return sparse.csr_array((self.weight, (self.target, self.source)), (len(self.labels),) * 2)

    def is_symmetric(self) -> bool:
        weights = self.influences()
        return bool(abs(weights - weights.T).max() <= 1e-9 * weights.max())

    def neighbours(self) -> sparse.csr_array:
        """Symmetric weights. Where the graph's own are not, a link either way has the weight 1."""
        weights = self.influences()
        both = weights + weights.T
        return sparse.csr_array(both / 2 if self.is_symmetric() else (both > 0).astype(float))

    def laplacian(self) -> sparse.csr_array:
        """The matrix of the weighted sum of squared differences between neighbours."""
        weights = self.neighbours()
        return sparse.csr_array(sparse.diags_array(weights.sum(axis=1)) - weights)

    def components(self) -> IntArray:
        """The number of each area's connected component."""
        return np.asarray(connected_components(self.influences(), directed=False)[1], np.int64)

    def covering(self, levels: pd.Index, name: str, symmetric: bool = True) -> "Graph":
        """A graph that has all these levels. `symmetric` says that the model needs that."""
        absent = levels[locate(levels, self.labels) < 0]
        if len(absent) and (self.complete or 2 * len(absent) > len(levels)):
            raise InputError(
                f"{name} has level(s) {listing(absent)}, which structures[{name!r}] lacks. It has "
                f"{listing(self.labels)}."
            )
        if len(absent):
            warn(
                f"{name} has level(s) {listing(absent)} with no link in structures[{name!r}], "
                "which are taken as islands. To confirm that, pass Network.from_edges(links, "
                "nodes=all_areas)."
            )
        if symmetric and not self.is_symmetric():
            warn(
                f"The weights of structures[{name!r}] are not symmetric, so they are not used: two "
                "areas count as neighbours if either has a link to the other. "
                f"car({name}, type = 'sar') uses the weights as they are."
            )
        labels = self.labels.append(absent) if len(absent) else self.labels
        return Graph(labels, self.source, self.target, self.weight, True)


def graph_of(edges: Edges, both_ways: bool, complete: bool, name: str) -> Graph:
    """A weight is one over a distance. A link that is listed again must repeat its value."""
    source, target, values = edges.source, edges.target, edges.values
    if not (np.isfinite(values) & (values > 0)).all():
        raise InputError(f"The links of {name} must have positive, finite weights or distances.")
    if (loops := source == target).any():
        raise InputError(
            f"{name} links {listing(edges.nodes[source[loops]])} to itself. Remove such links."
        )
    if len(source) == 0:
        raise InputError(f"{name} has no links.")
    links = np.column_stack([source, target, 1 / values if edges.kind == "distance" else values])
    links = np.unique(np.vstack([links, links[:, [1, 0, 2]]]) if both_ways else links, axis=0)
    ends = links[:, :2].astype(np.int64)
    if len(twice := np.flatnonzero((ends[1:] == ends[:-1]).all(axis=1))):
        raise InputError(
            f"{name} gives the link {listing(edges.nodes[ends[twice[0]]])} different values. "
            "Build it with Network.from_edges, which takes directed= and repeats=."
        )
    return Graph(edges.nodes, ends[:, 0].copy(), ends[:, 1].copy(), links[:, 2].copy(), complete)
