"""A time-by-node series beside its network."""

from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.errors import InputError, listing, warn
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera._inputs import graphs
from statera._inputs.labels import align, is_numbered, locate, match_labels
from statera._inputs.panels import Panel, as_panel
from statera._inputs.r_objects import is_r_graph
from statera._inputs.times import time_order
from statera._inputs.types import Matrix
from statera.network.graph.network import Network

NetworkLike: TypeAlias = Network | graphs.NetworkxGraph | graphs.SpatialWeights | Matrix
NetworkChoice: TypeAlias = NetworkLike | Literal["learn"] | None


@stored("network.series")
class NetworkSeries(NamedTuple):
    """`values` is T x N and belongs to the library; its columns are `network.nodes`, in order."""

    values: FloatArray
    times: pd.Index
    network: Network


@stored("network.forecast_interval", was="network.series.ForecastInterval")
class ForecastInterval(NamedTuple):
    """The bounds of a prediction interval, each a steps x N DataFrame."""

    lower: pd.DataFrame
    upper: pd.DataFrame


def as_network(net: Any) -> Network:
    """A Network as it is, or one made from another library's graph or a symmetric matrix."""
    if isinstance(net, Network):
        return net
    if graphs.is_networkx(net):
        return Network.from_networkx(net)
    if graphs.is_libpysal(net) or is_r_graph(net):
        return Network.from_weights(net)
    if net is None or np.isscalar(net):
        raise InputError(
            f"net must be a Network or a symmetric matrix, not {type(net).__name__}. "
            "See Network.from_edges."
        )
    network = Network.from_adjacency(net)
    if network.directed:
        raise InputError(
            "net is a matrix that is not symmetric, so its direction is ambiguous. Use "
            "Network.from_adjacency (entry [a, b] means a influences b) or Network.from_weights "
            "(row i holds who influences i)."
        )
    return network


def unlinked(nodes: pd.Index) -> Network:
    """These nodes without any link."""
    return Network.from_adjacency(sparse.csr_array((len(nodes), len(nodes))), nodes)


def _refuse_transposed(panel: Panel, network: Network) -> None:
    n_rows, n_columns = panel.values.shape
    nodes = network.nodes
    if n_rows != len(nodes):
        return
    by_row = panel.labelled and network.labelled and (locate(panel.rows, nodes) >= 0).all()
    named = by_row and not is_numbered(panel.rows) and (locate(panel.columns, nodes) < 0).all()
    if n_columns != len(nodes) or named:
        raise InputError(
            f"y looks transposed: it has {n_rows:,} rows and {n_columns:,} columns, and the "
            f"network has {len(nodes):,} nodes. Give it one row per time and one column per node."
        )


def _beside(panel: Panel, network: Network) -> Network:
    """The network, with its nodes in the order of the columns."""
    columns = panel.columns.to_flat_index()
    nodes = network.nodes
    if panel.labelled and columns.equals(nodes):
        return network
    _refuse_transposed(panel, network)
    if network.labelled and not is_numbered(columns):
        match_labels(columns, nodes, "y", "the network")
    if len(columns) != len(nodes):
        raise InputError(
            f"y has {len(columns):,} columns, but the network has {len(nodes):,} nodes."
        )
    if panel.labelled and (locate(columns, nodes) >= 0).all():
        return network.reorder(columns)
    if not is_numbered(columns):
        return network.relabel(columns)
    counted = nodes.dtype.kind in "iu" and (np.diff(nodes) == 1).all()
    if network.sorted_labels and not counted:
        warn(
            "y has no column labels, so its columns are taken to be the nodes in sorted "
            f"order: {listing(nodes, 8)}. Label the columns, or give their order with "
            "net.reorder(...) or the nodes= of Network.from_edges."
        )
    return network


def in_order(times: pd.Index, order: IntArray) -> pd.Index:
    """`times[order]`, which keeps the index's type and frequency if nothing moves."""
    return times if (order[1:] > order[:-1]).all() else times[order]


def read_series(y: Any, net: Any, *, by_node: bool = False) -> tuple[NetworkSeries, IntArray]:
    """A copy of a T x N series in time order, matched to its network; and what sorted its rows.

    The series keeps its column order, and the network is reordered to follow it. Where only one of
    the two has labels, they are matched by position and both take those labels. The copy is in C
    order, or with `by_node` holds each node's values together.

    If `net` is None or "learn", the network has no links, and `y` may be a single series.
    """
    if net is None or (isinstance(net, str) and net == "learn"):
        panel = as_panel(y, "y", series=True)
        network = unlinked(panel.columns.to_flat_index())
    else:
        given = as_network(net)
        panel = as_panel(y, "y")
        network = _beside(panel, given)
    order = time_order(panel.rows, "y")
    times = in_order(panel.rows, order)
    values = panel.values if times is panel.rows else panel.values[order]
    return NetworkSeries(values.copy("F" if by_node else "C"), times, network), order


def node_columns(panel: Panel, nodes: pd.Index, name: str) -> FloatArray:
    """The panel's values with a column for each node, in order."""
    if len(panel.columns) == len(nodes) == 1:  # a single series, whatever its name
        return panel.values
    if panel.labelled or len(panel.columns) != len(nodes):
        return panel.values[:, align(nodes, panel.columns.to_flat_index(), "the nodes", name)]
    return panel.values
