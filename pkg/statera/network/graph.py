"""The network that GNAR and PNAR models live on."""

from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.arguments import check_flag, check_int
from statera._core.errors import InputError, listing
from statera._core.results import Reported
from statera._core.seeds import Seed
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._inputs.labels import match_labels
from statera.network import generators, links, proximity, stages


@stored("network", was="network.graph.Network")
class Network(Reported):
    """Labelled nodes, and links with a distance each. A link a -> b means that a influences b.

    Build one with a `from_*` or `random_*` method. It is stored sparsely and never changes.
    A weight is one over a distance.

    Attributes
    ----------
    nodes : Index
        The labels, in the order of the rows and columns of every matrix.
    directed : bool
        False when every link runs both ways with one distance.
    labelled : bool
        False when the nodes are only numbered from 0; a series is then matched by position.
    """

    def __init__(self, parts: links.Links) -> None:
        if not isinstance(parts, links.Links):
            raise InputError(
                "Build a network with Network.from_edges, from_adjacency, from_weights, "
                "from_networkx or from_coords."
            )
        self._distances, self.nodes, self.directed, self.labelled = parts

    @classmethod
    def from_edges(
        cls,
        edges: Any,
        nodes: Any = None,
        distance: Hashable = None,
        weight: Hashable = None,
        directed: bool = False,
    ) -> Self:
        """A network from a table of links.

        Parameters
        ----------
        edges : DataFrame
            Columns "from" and "to". A link given twice with the same distance counts once.
        nodes : list, optional
            All labels, isolated nodes included. By default the sorted labels in `edges`.
        distance, weight : column name, optional
            At most one. Without either, every link has distance 1.
        directed : bool
            Whether a link runs only from "from" to "to".
        """
        directed = check_flag(directed, "directed")
        return cls(links.read_edges(edges, nodes, distance, weight, directed))

    @classmethod
    def from_adjacency(cls, matrix: Any, nodes: Any = None) -> Self:
        """A network from a dense or sparse matrix whose entry [a, b] is the weight of a -> b."""
        return cls(links.read_matrix(matrix, nodes, rows_are_sources=True))

    @classmethod
    def from_weights(cls, matrix: Any, nodes: Any = None) -> Self:
        """A network from a dense or sparse matrix whose row i holds who influences node i."""
        return cls(links.read_matrix(matrix, nodes, rows_are_sources=False))

    @classmethod
    def from_networkx(
        cls, graph: Any, *, distance: Hashable = None, weight: Hashable = None
    ) -> Self:
        """A network from a networkx graph.

        `distance` or `weight` names an edge attribute; by default "weight", if edges have it.
        """
        return cls(links.read_networkx(graph, distance, weight))

    @classmethod
    def from_coords(
        cls,
        coords: Any,
        nodes: Any = None,
        *,
        k: int | None = None,
        max_distance: float | None = None,
        metric: str = "euclidean",
        directed: bool = False,
    ) -> Self:
        """A network that links nearby sites, with their distance.

        Parameters
        ----------
        coords : array or DataFrame
            One row per site. A frame's index gives the labels, unless `nodes` does.
        k : int, optional
            Link each site to its `k` nearest, and to any tied with the k-th.
        max_distance : float, optional
            Link no sites further apart. Give this, `k` or both.
        metric : {"euclidean", "geodesic"}
            "geodesic" reads longitude and latitude, and measures kilometres.
        directed : bool
            If True a site is influenced by its own `k` nearest only; if False links run both ways.
        """
        directed = check_flag(directed, "directed")
        return cls(proximity.read_coords(coords, nodes, k, max_distance, metric, directed))

    @classmethod
    def random_bernoulli(
        cls, n_nodes: int, probability: float, *, directed: bool = False, seed: Seed = None
    ) -> Self:
        """A graph in which each pair is linked independently, with distance 1."""
        chance = generators.check_chance(probability, "probability")
        return cls(generators.block_graph(n_nodes, 1, chance, 0.0, directed, seed))

    @classmethod
    def random_blocks(
        cls,
        n_nodes: int,
        n_blocks: int,
        within: float,
        between: float,
        *,
        directed: bool = False,
        seed: Seed = None,
    ) -> Self:
        """A graph with one link probability `within` blocks and another `between` them.

        Node i is in block ``i * n_blocks // n_nodes``, so sizes differ by at most one.
        """
        within = generators.check_chance(within, "within")
        between = generators.check_chance(between, "between")
        return cls(generators.block_graph(n_nodes, n_blocks, within, between, directed, seed))

    @property
    def n_nodes(self) -> int:
        """Number of nodes."""
        return len(self.nodes)

    @property
    def n_edges(self) -> int:
        """Number of links; an undirected link counts once."""
        return self._distances.nnz // (1 if self.directed else 2)

    def distances(self, stage: int = 1) -> sparse.csr_array:
        """Row i holds the nodes whose fewest-hop path to node i has `stage` links.

        Each entry is the least summed distance among those paths.
        """
        stage = check_int(stage, "stage", minimum=1, limit=stages.MOST_STAGES)
        return stages.stage_distances(self._distances, stage)[-1]

    def weights(self, stage: int = 1) -> sparse.csr_array:
        """Row i holds who influences node i at `stage`: inverse distances that sum to one.

        The row of a node with no such neighbours is empty.
        """
        return stages.shares(self.distances(stage))

    def neighbours(self, node: Hashable, stage: int = 1) -> pd.Series:
        """The distance of each node that influences `node` at `stage`, by label."""
        if not isinstance(node, Hashable) or node not in self.nodes:
            raise InputError(f"The network has no node {node!r}. It has {listing(self.nodes)}.")
        stage = check_int(stage, "stage", minimum=1, limit=stages.MOST_STAGES)
        position = self.nodes.get_loc(node)
        reach = next(stages.reach_blocks(self._distances, stage, first=position))
        at = np.flatnonzero((reach.node == position) & (reach.stage == stage))
        at = at[np.argsort(reach.source[at])]
        return pd.Series(reach.distance[at], self.nodes[reach.source[at]], name="distance")

    def diameter(self) -> int:
        """The deepest stage that any node has. It takes one search from every node."""
        blocks = stages.reach_blocks(self._distances, self.n_nodes)
        return max(int(block.stage.max(initial=0)) for block in blocks)

    def reorder(self, nodes: Any) -> Self:
        """The same network with its nodes in the given order."""
        labels = links.as_nodes(nodes)
        at = match_labels(labels, self.nodes, "nodes", "the network")
        distances = self._distances[at][:, at]
        distances.sort_indices()
        return type(self)(links.Links(distances, labels, self.directed, True))

    def relabel(self, nodes: Any) -> Self:
        """The same network with new labels, one for each node in order."""
        labels = links.as_nodes(nodes, self.n_nodes)
        return type(self)(links.Links(self._distances, labels, self.directed, True))

    def to_scipy(self, stage: int = 1) -> sparse.csr_array:
        """The adjacency matrix: entry [a, b] is one over the distance of a -> b at `stage`."""
        matrix = self.distances(stage).T.tocsr()
        matrix.data = 1 / matrix.data
        return matrix

    def to_edges(self, stage: int = 1) -> pd.DataFrame:
        """Columns "from", "to" and "distance"; an undirected link appears once."""
        outgoing = self.distances(stage).T.tocsr().tocoo()
        keep = self.directed | (outgoing.row < outgoing.col)
        ends = {"from": self.nodes[outgoing.row[keep]], "to": self.nodes[outgoing.col[keep]]}
        return pd.DataFrame(ends | {"distance": outgoing.data[keep]})

    def to_networkx(self, stage: int = 1) -> Any:
        """A networkx graph whose edges have the attributes "distance" and "weight"."""
        import networkx

        graph = networkx.DiGraph() if self.directed else networkx.Graph()
        graph.add_nodes_from(self.nodes)
        edges = self.to_edges(stage).itertuples(index=False)
        graph.add_edges_from((a, b, {"distance": d, "weight": 1 / d}) for a, b, d in edges)
        return graph

    def summary(self) -> Summary:
        """Size, direction, degrees and connected components."""
        from scipy.sparse import csgraph

        degree = np.diff(self._distances.indptr)
        facts = {
            "Nodes": f"{self.n_nodes:,} ({listing(self.nodes)})",
            "Links": self.n_edges,
            "Directed": self.directed,
            "Neighbours per node": f"{degree.min()} to {degree.max()}, mean {degree.mean():.3g}",
            "Components": csgraph.connected_components(self._distances)[0],
        }
        if self.n_edges:
            lengths = self._distances.data
            facts["Distances"] = f"{lengths.min():.4g} to {lengths.max():.4g}"
        return Summary("Network", facts)

    def plot(
        self, ax: Any = None, *, coords: Any = None, values: Any = None, labels: bool | None = None
    ) -> Any:
        """Draw the network, and return the axes.

        Parameters
        ----------
        coords : DataFrame or array, optional
            Two columns, one row per node. Without it, up to 2,000 nodes are laid out so that
            distances on the page follow the hops between them.
        values : Series or list, optional
            A number for each node, shown as its colour.
        labels : bool, optional
            Whether to write the nodes' labels; by default up to 40 nodes.
        """
        from statera.network import plots

        return plots.draw_network(self, ax, coords, values, labels)
