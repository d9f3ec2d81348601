"""The network that GNAR and PNAR models live on."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.arguments import check_flag, check_int
from statera._core.errors import InputError, listing
from statera._core.results import Reported
from statera._core.seeds import Seed
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import IntArray
from statera._inputs import graphs
from statera._inputs.graphs import NetworkxGraph, SpatialWeights, as_nodes
from statera._inputs.labels import locate, match_labels
from statera._inputs.panels import as_panel
from statera._inputs.times import time_order
from statera._inputs.types import Labels, Matrix, Metric, Table, Vector
from statera.network.graph import generators, learning, links, proximity, stages
from statera.network.graph.links import Repeats
from statera.network.graph.matching import node_position

if TYPE_CHECKING:
    import networkx
    from matplotlib.axes import Axes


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
    sorted_labels : bool
        True when the nodes' order was not given, and comes from sorting the labels of a table.

    Examples
    --------
    >>> import statera as st
    >>> net = st.Network.from_edges({"from": ["a", "b"], "to": ["b", "c"], "distance": [2.0, 5.0]})
    >>> net.neighbours("a", stage=2).to_dict()
    {'c': 7.0}
    """

    def __init__(self, parts: links.Links) -> None:
        if not isinstance(parts, links.Links):
            raise InputError(
                "Build a network with Network.from_edges, from_adjacency, from_weights, "
                "from_networkx or from_coords."
            )
        self._distances, self.nodes, self.directed, order = parts
        self.labelled = order != "numbered"
        self.sorted_labels = order == "sorted"

    @classmethod
    def from_edges(
        cls,
        edges: Table | Iterable[Sequence[Hashable]],
        nodes: Labels | None = None,
        distance: Hashable | Literal[False] = None,
        weight: Hashable | Literal[False] = None,
        directed: bool = False,
        *,
        source: Hashable = None,
        target: Hashable = None,
        repeats: Repeats = None,
        drop_self_loops: bool = False,
        drop_zeros: bool = False,
    ) -> Self:
        """A network from a table of links.

        Parameters
        ----------
        edges : table, or list of (from, to) or (from, to, weight)
            The ends are the columns "from" and "to", "source" and "target", "origin" and
            "destination", or "src" and "dst".
        nodes : list, optional
            All labels, isolated nodes included. By default the sorted labels in `edges`.
        distance, weight : column name or False, optional
            At most one. By default the column of that name, if there is one; False ignores it.
            Without either, every link has distance 1.
        directed : bool
            Whether a link runs only from its first end to its second.
        source, target : column name, optional
            The ends, where they have other names.
        repeats : {"once", "sum", "mean", "min", "max"}, optional
            How rows for one link combine; "sum" adds weights, or counts the rows. By default
            equal rows count once, with a warning, and unequal ones are refused. An undirected
            link may be listed from both ends: "sum" then adds the two.
        drop_self_loops, drop_zeros : bool
            Leave out links from a node to itself, and links whose value is 0, rather than refuse
            them. Their nodes stay.
        """
        directed = check_flag(directed, "directed")
        found = graphs.read_edges(edges, nodes, distance, weight, (source, target))
        return cls(links.assemble(found, directed, repeats, drop_self_loops, drop_zeros))

    @classmethod
    def from_adjacency(
        cls, matrix: Matrix, nodes: Labels | None = None, *, drop_self_loops: bool = False
    ) -> Self:
        """A network from a matrix whose entry [a, b] is the weight of a -> b.

        Parameters
        ----------
        matrix : array, sparse matrix or table
            Square. A table's rows are matched to its columns by label.
        nodes : list, optional
            The labels, for a matrix that has none.
        drop_self_loops : bool
            Ignore the diagonal, rather than refuse one that is not zero.
        """
        found = graphs.read_matrix(matrix, nodes, rows_are_sources=True)
        return cls(links.assemble(found, None, drop_self_loops=drop_self_loops))

    @classmethod
    def from_weights(
        cls,
        matrix: Matrix | SpatialWeights,
        nodes: Labels | None = None,
        *,
        drop_self_loops: bool = False,
    ) -> Self:
        """A network from spatial weights, whose row i holds who influences node i.

        Parameters
        ----------
        matrix : array, sparse matrix, table, or libpysal W or Graph
            Square. A table's rows are matched to its columns by label.
        nodes, drop_self_loops
            As in `from_adjacency`.
        """
        found = graphs.read_matrix(matrix, nodes, rows_are_sources=False)
        return cls(links.assemble(found, None, drop_self_loops=drop_self_loops))

    @classmethod
    def from_networkx(
        cls,
        graph: NetworkxGraph,
        *,
        distance: Hashable | Literal[False] = None,
        weight: Hashable | Literal[False] = None,
        repeats: Repeats = None,
        drop_self_loops: bool = False,
        drop_zeros: bool = False,
    ) -> Self:
        """A network from a networkx graph.

        Parameters
        ----------
        graph : Graph, DiGraph, MultiGraph or MultiDiGraph
        distance, weight : attribute name or False, optional
            By default the edges' "weight", or else their "distance", if they have one.
        repeats, drop_self_loops, drop_zeros
            As in `from_edges`. The parallel edges of a multigraph are repeats.
        """
        found = graphs.read_networkx(graph, distance, weight)
        directed = graph.is_directed()
        return cls(links.assemble(found, directed, repeats, drop_self_loops, drop_zeros))

    @classmethod
    def from_coords(
        cls,
        coords: Matrix,
        nodes: Labels | None = None,
        *,
        k: int | None = None,
        max_distance: float | None = None,
        metric: Metric = "euclidean",
        directed: bool = False,
    ) -> Self:
        """A network that links nearby sites, with their distance.

        Parameters
        ----------
        coords : array, table, or GeoDataFrame of points
            One row per site. A table's index or id column gives the labels.
        nodes : list, optional
            Other labels, one for each row.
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
    def from_series(cls, y: Matrix, k: int = learning.DEFAULT_SOURCES) -> Self:
        """A directed network that links each node to those whose last value helps to predict it.

        Use it to forecast. A test of the network effect on the same rows is not valid, because the
        links were chosen for that effect. `net="learn"` in `gnar` and `pnar` learns the network
        again in each fit of a backtest.

        Parameters
        ----------
        y : DataFrame or array
            One row per time and one column per node. Take out a season first.
        k : int
            The most sources that a node may have. Links that could be chance are left out.
        """
        panel = as_panel(y, "y")
        values = panel.values[time_order(panel.rows, "y")]
        return cls(learning.learn_links(values, panel.columns, check_int(k, "k", minimum=1)))

    @classmethod
    def random_bernoulli(
        cls, n_nodes: int, probability: float, *, directed: bool = False, seed: Seed = None
    ) -> Self:
        """A graph in which each pair is linked independently, with distance 1.

        Parameters
        ----------
        n_nodes : int
        probability : float
            Of each link.
        directed : bool
            Whether the two directions are drawn separately.
        seed : int or Generator, optional
        """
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

        Parameters
        ----------
        n_nodes, n_blocks : int
            Node i is in block ``i * n_blocks // n_nodes``, so sizes differ by at most one.
        within, between : float
            The two probabilities.
        directed, seed
            As in `random_bernoulli`.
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
        stage = check_int(stage, "stage", minimum=1, limit=stages.MOST_STAGES)
        position = node_position(node, self.nodes)
        reach = next(stages.reach_blocks(self._distances, stage, first=position))
        at = np.flatnonzero((reach.node == position) & (reach.stage == stage))
        at = at[np.argsort(reach.source[at])]
        return pd.Series(reach.distance[at], self.nodes[reach.source[at]], name="distance")

    def diameter(self) -> int:
        """The deepest stage that any node has. It takes one search from every node."""
        blocks = stages.reach_blocks(self._distances, self.n_nodes)
        return max(int(block.stage.max(initial=0)) for block in blocks)

    def _part(self, labels: pd.Index, at: IntArray) -> Self:
        distances = self._distances[at][:, at]
        distances.sort_indices()
        return type(self)(links.Links(distances, labels, self.directed, "given"))

    def reorder(self, nodes: Labels) -> Self:
        """The same network with its `nodes` in the given order."""
        labels = as_nodes(nodes)
        return self._part(labels, match_labels(labels, self.nodes, "nodes", "the network"))

    def subgraph(self, nodes: Labels) -> Self:
        """These `nodes`, in this order, and the links among them. Paths through others are lost."""
        labels = as_nodes(nodes)
        at = locate(labels, self.nodes)
        if (at < 0).any():
            raise InputError(
                f"The network has no node {listing(labels[at < 0])}. It has {listing(self.nodes)}."
            )
        return self._part(as_nodes(self.nodes[at]), at)

    def relabel(self, nodes: Labels) -> Self:
        """The same network with the labels `nodes`, one for each node in order."""
        labels = as_nodes(nodes, self.n_nodes)
        return type(self)(links.Links(self._distances, labels, self.directed, "given"))

    def to_scipy(self, stage: int = 1) -> sparse.csr_array:
        """The adjacency matrix: entry [a, b] is one over the distance of a -> b at `stage`."""
        matrix = self.distances(stage).T.tocsr()
        matrix.data = 1 / matrix.data
        return matrix

    def to_edges(self, stage: int = 1) -> pd.DataFrame:
        """Columns "from", "to" and "distance" of the links at `stage`; undirected ones once."""
        outgoing = self.distances(stage).T.tocsr().tocoo()
        keep = self.directed | (outgoing.row < outgoing.col)
        ends = {"from": self.nodes[outgoing.row[keep]], "to": self.nodes[outgoing.col[keep]]}
        return pd.DataFrame(ends | {"distance": outgoing.data[keep]})

    def to_networkx(self, stage: int = 1) -> networkx.Graph:
        """A networkx graph of the links at `stage`, with attributes "distance" and "weight"."""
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
        self,
        ax: Axes | None = None,
        *,
        coords: Matrix | None = None,
        values: Vector | None = None,
        labels: bool | None = None,
        metric: Metric | None = None,
    ) -> Axes:
        """Draw the network, and return the axes.

        Parameters
        ----------
        ax : Axes, optional
            By default those of a new figure.
        coords : table, array or GeoDataFrame of points, optional
            Two columns, one row per node. Without it, up to 2,000 nodes are laid out so that
            distances on the page follow the hops between them.
        values : Series or list, optional
            A number for each node, shown as its colour.
        labels : bool, optional
            Whether to write the nodes' labels; by default up to 40 nodes.
        metric : {"euclidean", "geodesic"}, optional
            "geodesic" reads longitude and latitude, and draws them in a map's proportions. It is
            the default where the columns' names or the CRS say that they are degrees.
        """
        from statera.network import plots

        return plots.draw_network(
            self.nodes, self.distances(), self.directed, ax, coords, values, labels, metric
        )
