"""Checked links from edge tables and matrices."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.errors import InputError, listing, warn
from statera._core.types import FloatArray, IntArray
from statera._inputs.labels import match_labels
from statera._inputs.numbers import as_numbers
from statera._inputs.tables import as_frame, get_column

_EXTREME = 1e290  # beyond this, inverses and their sums overflow


class Links(NamedTuple):
    """Row i of `distances` holds the nodes that influence node i."""

    distances: sparse.csr_array
    nodes: pd.Index
    directed: bool
    labelled: bool


def as_nodes(nodes: Any, count: int | None = None) -> pd.Index:
    """Distinct labels, none missing; `count` of them if given."""
    if not pd.api.types.is_list_like(nodes) or getattr(nodes, "ndim", 1) != 1:
        raise InputError(f"nodes must be a list of labels, not {type(nodes).__name__}.")
    if isinstance(nodes, set | frozenset):
        raise InputError("nodes must have an order; pass a list, not a set.")
    index = nodes if isinstance(nodes, pd.Index) else pd.Index(list(nodes), tupleize_cols=False)
    index = index.to_flat_index()
    if not all(isinstance(label, Hashable) for label in (index if index.dtype == object else ())):
        raise InputError("nodes must be a flat list of labels.")
    if len(index) == 0:
        raise InputError("A network needs at least one node.")
    if index.hasnans:
        raise InputError("nodes has a missing label.")
    if index.has_duplicates:
        raise InputError(f"nodes repeats labels: {listing(index[index.duplicated()].unique())}.")
    if count is not None and len(index) != count:
        raise InputError(f"nodes has {len(index):,} labels for {count:,} nodes.")
    return index.copy()


def assemble(
    source: IntArray,
    target: IntArray,
    values: FloatArray,
    kind: str,
    nodes: pd.Index,
    directed: bool,
) -> sparse.csr_array:
    """The distance matrix of links whose `values` are of `kind` "distance" or "weight"."""

    def link(k: np.intp) -> str:
        return f"the link from {listing([nodes[source[k]]])} to {listing([nodes[target[k]]])}"

    loops = source == target
    if loops.any():
        raise InputError(
            f"The network has self-loops at {listing(nodes[np.unique(source[loops])])}. Remove "
            "them (in a matrix, zero the diagonal): a node's own past is always in the model."
        )
    for bad, fault in (
        (np.isnan(values), "missing"),
        (values < 0, "negative"),
        (values == 0, "zero"),
        ((values > _EXTREME) | (values < 1 / _EXTREME), "too extreme to invert"),
    ):
        if bad.any():
            k = bad.argmax()
            raise InputError(
                f"The {kind} of {link(k)} is {fault} ({values[k]:g}); {bad.sum():,} link(s) are "
                f"like this. Every {kind} must be a positive number."
            )
    if not directed:
        source, target = np.concatenate([source, target]), np.concatenate([target, source])
        values = np.concatenate([values, values])
    order = np.argsort(target.astype(np.int64) * len(nodes) + source, kind="stable")
    source, target, values = source[order], target[order], values[order]
    again = np.zeros(len(order), dtype=bool)
    again[1:] = (source[1:] == source[:-1]) & (target[1:] == target[:-1])
    clash = again & ~np.isclose(values, np.roll(values, 1), rtol=1e-12, atol=0)
    if clash.any():
        k = clash.argmax()
        raise InputError(
            f"Two different {kind}s, {values[k - 1]:g} and {values[k]:g}, are given for {link(k)}. "
            + ("Keep one." if directed else "Keep one, or pass directed=True.")
        )
    lengths = values[~again] if kind == "distance" else 1 / values[~again]
    return sparse.csr_array((lengths, (target[~again], source[~again])), shape=(len(nodes),) * 2)


def _labels_in(ends: list[pd.Series]) -> pd.Index:
    labels = as_nodes(pd.concat([end.astype(object) for end in ends]).unique())
    if (alike := pd.Index([str(x).strip() for x in labels]).duplicated(keep=False)).any():
        warn(
            f"edges has labels that differ only by spaces or by type: {listing(labels[alike])}. "
            "Each counts as a node of its own."
        )
    try:
        return labels.sort_values()
    except TypeError:  # mixed types have no order of their own
        return labels[np.argsort([repr(label) for label in labels])]


def read_edges(
    edges: Any, nodes: Any, distance: Hashable, weight: Hashable, directed: bool
) -> Links:
    """Links from a table with columns "from" and "to"."""
    frame = as_frame(edges, "edges")
    if distance is not None and weight is not None:
        raise InputError("Give distance= or weight=, not both: a weight is one over a distance.")
    ends = [get_column(frame, side, "edges") for side in ("from", "to")]
    for end in ends:
        if end.isna().any():
            raise InputError(f"Column {end.name!r} of edges has {end.isna().sum()} missing labels.")
    labels = _labels_in(ends) if nodes is None else as_nodes(nodes)
    source, target = positions = [labels.get_indexer(end) for end in ends]
    for end, at in zip(ends, positions, strict=True):
        if (at < 0).any():
            raise InputError(
                f"Column {end.name!r} of edges has labels that are not in nodes: "
                f"{listing(end[at < 0].unique())}. nodes has {listing(labels)}."
            )
    kind, column = ("distance", distance) if weight is None else ("weight", weight)
    if column is None:
        values = np.ones(len(frame))
    else:
        values = as_numbers(get_column(frame, column, "edges"), f"Column {column!r} of edges")
    return Links(assemble(source, target, values, kind, labels, directed), labels, directed, True)


def read_matrix(matrix: Any, nodes: Any, rows_are_sources: bool) -> Links:
    """Links from a square matrix of weights; it is directed unless the matrix is symmetric."""
    if isinstance(matrix, pd.DataFrame):
        if not matrix.index.equals(pd.RangeIndex(len(matrix))) or matrix.columns.isin([0]).any():
            matrix = matrix.iloc[match_labels(matrix.columns, matrix.index, "columns", "rows")]
        if nodes is not None and not matrix.columns.equals(pd.RangeIndex(matrix.shape[1])):
            raise InputError("The matrix already has labels; leave out nodes=.")
        if nodes is None and not isinstance(matrix.columns, pd.RangeIndex):
            nodes = matrix.columns
    if not sparse.issparse(matrix):
        matrix = as_numbers(matrix, "The network's matrix", allow_missing=False)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise InputError(f"The network's matrix must be square, not of shape {matrix.shape}.")
    entries = sparse.csr_array(matrix, copy=True)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    entries = entries.tocoo()
    values = as_numbers(entries.data, "The network's matrix", allow_missing=False)
    n = matrix.shape[0]
    labels = pd.RangeIndex(n) if nodes is None else as_nodes(nodes, n)
    source, target = (entries.row, entries.col) if rows_are_sources else (entries.col, entries.row)
    distances = assemble(source, target, values, "weight", labels, directed=True)
    return Links(distances, labels, not _is_symmetric(distances), nodes is not None)


def _is_symmetric(distances: sparse.csr_array) -> bool:
    flipped = distances.T.tocsr()
    return (
        np.array_equal(distances.indptr, flipped.indptr)
        and np.array_equal(distances.indices, flipped.indices)
        and np.allclose(distances.data, flipped.data, rtol=1e-12, atol=0)
    )


def read_networkx(graph: Any, distance: Hashable, weight: Hashable) -> Links:
    """Links from a networkx graph, without importing networkx."""
    if not all(hasattr(graph, name) for name in ("is_directed", "edges", "nodes")):
        raise InputError(f"graph must be a networkx graph, not {type(graph).__name__}.")
    edges = list(graph.edges(data=True))
    if distance is None and weight is None and any("weight" in data for *_, data in edges):
        weight = "weight"  # networkx's own convention
    table = {
        "from": pd.Series([a for a, _, _ in edges], dtype=object),
        "to": pd.Series([b for _, b, _ in edges], dtype=object),
    }
    table |= {
        str(key): pd.Series([data.get(key, np.nan) for *_, data in edges])
        for key in (distance, weight)
        if key is not None
    }
    columns = (None if key is None else str(key) for key in (distance, weight))
    return read_edges(table, list(graph.nodes), next(columns), next(columns), graph.is_directed())
