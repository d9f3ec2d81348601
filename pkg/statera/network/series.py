"""A time-by-node series beside its network, and the labels of its forecasts."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.errors import InputError
from statera._core.storage import stored
from statera._core.types import FloatArray
from statera._inputs.labels import match_labels
from statera._inputs.panels import as_panel
from statera._inputs.times import time_order
from statera.network.graph import Network

_END_NAMES = ({"from", "to"}, {"source", "target"})


class NetworkSeries(NamedTuple):
    """`values` is a private C-ordered T x N copy; its columns are `network.nodes`, in order."""

    values: FloatArray
    times: pd.Index
    network: Network


@stored("network.forecast_interval", was="network.series.ForecastInterval")
class ForecastInterval(NamedTuple):
    """The bounds of a prediction interval, each a steps x N DataFrame."""

    lower: pd.DataFrame
    upper: pd.DataFrame


def as_network(net: Any) -> Network:
    """A Network as it is, or one made from a symmetric matrix."""
    if isinstance(net, Network):
        return net
    if not (sparse.issparse(net) or isinstance(net, np.ndarray | pd.DataFrame | list)):
        raise InputError(
            f"net must be a Network or a symmetric matrix, not {type(net).__name__}. "
            "See Network.from_edges and Network.from_networkx."
        )
    if isinstance(net, pd.DataFrame) and any(ends <= set(net.columns) for ends in _END_NAMES):
        raise InputError("net is a table of links; pass Network.from_edges(net) instead.")
    network = Network.from_adjacency(net)
    if network.directed:
        raise InputError(
            "net is a matrix that is not symmetric, so its direction is ambiguous. Use "
            "Network.from_adjacency (entry [a, b] means a influences b) or Network.from_weights "
            "(row i holds who influences i)."
        )
    return network


def in_time_order(values: FloatArray, times: pd.Index, name: str) -> tuple[FloatArray, pd.Index]:
    """A copy of the rows, sorted if they are labelled by dates or periods."""
    order = time_order(times, name)
    return values[order], times if (order[1:] > order[:-1]).all() else times[order]


def check_series(y: Any, net: Any, *, name: str = "y", allow_missing: bool = True) -> NetworkSeries:
    """Check a T x N series against a Network or a symmetric matrix, and match their labels.

    The series keeps its column order, and the returned network is reordered to follow it. Where
    only one of the two has labels, they are matched by position and both take those labels.
    """
    network = as_network(net)
    values, times, columns, labelled = as_panel(y, name, allow_missing)
    columns, n = columns.to_flat_index(), network.n_nodes
    by_row = labelled and network.labelled and len(times) == n and times.isin(network.nodes).all()
    if (len(times) == n != len(columns)) or (by_row and not columns.isin(network.nodes).any()):
        raise InputError(
            f"{name} looks transposed: it has {len(times):,} rows and {len(columns):,} columns, "
            f"and the network has {n:,} nodes. Give it one row per time and one column per node."
        )
    if labelled and network.labelled:
        match_labels(columns, network.nodes, name, "the network")
    if len(columns) != n:
        raise InputError(f"{name} has {len(columns):,} columns, but the network has {n:,} nodes.")
    if labelled and not columns.equals(network.nodes):
        same_labels = network.labelled or columns.isin(network.nodes).all()
        network = network.reorder(columns) if same_labels else network.relabel(columns)
    return NetworkSeries(*in_time_order(values, times, name), network)
