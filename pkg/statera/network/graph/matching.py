"""Matching what is given per node to a network's nodes."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from statera._core.errors import InputError, listing
from statera._inputs.labels import locate, per_label
from statera._inputs.text import warn_of_near_twins
from statera._inputs.types import Vector


def as_list(values: Any, name: str, meaning: str) -> list[Any]:
    """The items of an ordered collection."""
    if isinstance(values, Mapping | set | frozenset) or not pd.api.types.is_list_like(values):
        raise InputError(f"{name} must be a list with {meaning}, not {values!r}.")
    return list(values)


def node_position(node: Hashable, nodes: pd.Index) -> int:
    """Where one label stands among the nodes."""
    if pd.api.types.is_hashable(node):
        position = int(locate(pd.Index([node], tupleize_cols=False), nodes)[0])
        if position >= 0:
            return position
    raise InputError(f"The network has no node {node!r}. It has {listing(nodes)}.")


def per_node(values: Vector, nodes: pd.Index, name: str) -> pd.Series:
    """One entry per node: by label where there are labels, and otherwise by position."""
    return per_label(values, nodes, name, "the nodes")


def node_groups(groups: Vector, nodes: pd.Index) -> pd.Categorical:
    """Each node's group; the groups are in order of first appearance."""
    labels = per_node(groups, nodes, "groups").astype(object)
    if not labels.map(pd.api.types.is_hashable).all():
        raise InputError("groups must hold one label for each node.")
    if labels.isna().any():
        raise InputError(f"groups is missing for {listing(nodes[labels.isna().to_numpy()])}.")
    codes, levels = pd.factorize(labels)
    if len(set(map(str, levels))) < len(levels):
        raise InputError(f"groups has different labels that print alike, among {listing(levels)}.")
    warn_of_near_twins(levels, "groups", "group")
    return pd.Categorical.from_codes(codes, levels)
