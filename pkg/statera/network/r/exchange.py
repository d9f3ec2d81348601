"""A network and its series in the forms that the packages GNAR and PNAR take."""

import numpy as np
import pandas as pd

from statera._core.types import FloatArray
from statera._inputs.labels import is_numbered
from statera._inputs.r_format import RValue
from statera._r.convert import with_attributes
from statera.network.graph.network import Network


def as_gnar_net(network: Network) -> RValue:
    """A GNARnet: each node lists the nodes that it influences, or NULL."""
    links = network.distances().T.tocsr()
    links.sort_indices()

    def by_node(values: np.ndarray) -> list[np.ndarray | None]:
        return [each if len(each) else None for each in np.split(values, links.indptr[1:-1])]

    lists = {"edges": by_node(links.indices + 1), "dist": by_node(links.data)}
    return with_attributes(lists, {"class": "GNARnet"})


def as_series_matrix(values: FloatArray, nodes: pd.Index) -> RValue:
    """A time-by-node matrix, with the nodes' labels as its column names."""
    names = np.array([str(node) for node in nodes], dtype=object)
    return with_attributes(values, {} if is_numbered(nodes) else {"dimnames": [None, names]})
