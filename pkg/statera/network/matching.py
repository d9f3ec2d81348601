"""Matching values given per node to a network's nodes."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from statera._core.errors import InputError
from statera._inputs.labels import match_labels
from statera.network.graph import Network


def as_list(values: Any, name: str, meaning: str) -> list[Any]:
    """The items of an ordered collection."""
    if isinstance(values, Mapping | set | frozenset) or not pd.api.types.is_list_like(values):
        raise InputError(f"{name} must be a list with {meaning}, not {values!r}.")
    return list(values)


def node_order(labels: pd.Index, network: Network, name: str) -> Any:
    """Positions of the network's nodes among `labels`; in order if the nodes have no labels."""
    if network.labelled or labels.isin(network.nodes).all():
        return match_labels(network.nodes, labels.to_flat_index(), "the network", name)
    return slice(None)


def per_node(values: Any, network: Network, name: str) -> Any:
    """One entry per node: a Series or dict by label, anything else by position."""
    if isinstance(values, Mapping):
        values = pd.Series(list(values.values()), pd.Index(list(values), tupleize_cols=False))
    if isinstance(values, pd.Series):
        numbered = isinstance(values.index, pd.RangeIndex)
        if not numbered or values.index.isin(network.nodes).all():
            values = values.iloc[node_order(values.index, network, name)]
    entries = as_list(values, name, "one entry for each node")
    if len(entries) != network.n_nodes:
        raise InputError(f"{name} has {len(entries):,} entries for {network.n_nodes:,} nodes.")
    return entries
