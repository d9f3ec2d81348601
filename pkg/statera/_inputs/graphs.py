"""Users' graphs as lists of links: edge tables, matrices, networkx graphs and libpysal weights."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.errors import InputError, listing
from statera._core.types import FloatArray, IntArray
from statera._inputs.labels import (
    align,
    is_numbered,
    locate,
    refuse_repeats,
    with_row_labels,
)
from statera._inputs.numbers import as_numbers
from statera._inputs.r_objects import RGraph, from_rpy2, is_r_graph
from statera._inputs.tables import as_frame, column_names, is_table, to_pandas
from statera._inputs.text import warn_of_near_twins

_END_NAMES = (
    ("from", "to"),
    ("source", "target"),
    ("origin", "destination"),
    ("src", "dst"),
    ("neighbor", "focal"),  # libpysal's adjacency lists
)
_KINDS = ("distance", "weight")
_MATRIX = "The network's matrix"


class NetworkxGraph(Protocol):
    """Any networkx graph."""

    def is_directed(self) -> bool: ...

    def is_multigraph(self) -> bool: ...


class SpatialWeights(Protocol):
    """A libpysal W or Graph."""

    @property
    def sparse(self) -> object: ...


class Edges(NamedTuple):
    """Link k runs from node `source[k]` to node `target[k]`, which are positions in `nodes`.

    `kind` is "distance" or "weight", or None where the links have no values and `values` is 1.
    `order` says where the order of `nodes` comes from: "given", "sorted" or "numbered".
    """

    source: IntArray
    target: IntArray
    values: FloatArray
    kind: str | None
    nodes: pd.Index
    order: str


def as_nodes(nodes: Any, count: int | None = None) -> pd.Index:
    """Distinct labels, none missing; `count` of them if given."""
    if isinstance(nodes, set | frozenset):
        raise InputError("nodes must have an order; pass a list, not a set.")
    if not isinstance(nodes, Mapping):
        nodes = to_pandas(nodes, "nodes")
    if isinstance(nodes, pd.DataFrame) and nodes.shape[1] == 1:
        nodes = nodes.iloc[:, 0]
    if not pd.api.types.is_list_like(nodes) or getattr(nodes, "ndim", 1) != 1:
        raise InputError(f"nodes must be a list of labels, not {type(nodes).__name__}.")
    index = nodes if isinstance(nodes, pd.Index) else pd.Index(list(nodes), tupleize_cols=False)
    index = index.to_flat_index()
    if not all(isinstance(label, Hashable) for label in (index if index.dtype == object else ())):
        raise InputError("nodes must be a flat list of labels.")
    if len(index) == 0:
        raise InputError("A network needs at least one node.")
    if index.hasnans:
        raise InputError("nodes has a missing label.")
    refuse_repeats(index, "nodes")
    if count is not None and len(index) != count:
        raise InputError(f"nodes has {len(index):,} labels for {count:,} nodes.")
    return index.copy()


def _by_word(names: Iterable[Any]) -> dict[str, Any]:
    return {str(name).strip().lower(): name for name in names}


def _end_columns(names: list[Any]) -> list[Any] | None:
    words = _by_word(names)
    return next(([words[a], words[b]] for a, b in _END_NAMES if a in words and b in words), None)


def is_edge_table(data: object) -> bool:
    """Whether `data` has columns named as the two ends of links."""
    return is_table(data) and _end_columns(column_names(data)) is not None


def _from_rows(edges: Any) -> pd.DataFrame:
    """Pairs, or triples that end in a weight."""
    rows = edges.tolist() if isinstance(edges, np.ndarray) else list(edges)
    widths = {len(row) if isinstance(row, list | tuple | np.ndarray) else 0 for row in rows}
    if not (widths <= {2} or widths <= {3}):
        raise InputError(
            "edges must be a table of links, or a list of (from, to) or (from, to, weight). Give "
            'two lists of ends as {"from": ..., "to": ...}.'
        )
    names = ("from", "to", "weight")[: max(widths, default=2)]
    columns = {name: [row[j] for row in rows] for j, name in enumerate(names)}
    return pd.DataFrame({name: pd.Series(x, dtype=object) for name, x in columns.items()})


def _value_columns(names: Iterable[Any], distance: Hashable, weight: Hashable) -> dict[str, Any]:
    """By kind, the column that was asked for; otherwise those named "distance" and "weight"."""
    asked = dict(zip(_KINDS, (distance, weight), strict=True))
    chosen = {kind: x for kind, x in asked.items() if x is not None and x is not False}
    if len(chosen) > 1:
        raise InputError("Give distance= or weight=, not both: a weight is one over a distance.")
    words = _by_word(names)
    return chosen or {kind: words[kind] for kind in _KINDS if kind in words and asked[kind] is None}


def _link_values(frame: pd.DataFrame, columns: dict[str, Any]) -> tuple[FloatArray, str | None]:
    found = {kind: as_numbers(frame[x], f"Column {x!r} of edges") for kind, x in columns.items()}
    if len(found) > 1 and not np.allclose(found["distance"] * found["weight"], 1):
        raise InputError(
            "edges has both a distance and a weight, and one is not the inverse of the other. "
            f"Choose with distance={columns['distance']!r} or weight={columns['weight']!r}."
        )
    kind = next(iter(found), None)
    return np.ones(len(frame)) if kind is None else found[kind], kind


def _sorted_labels(labels: pd.Index) -> pd.Index:
    if labels.dtype.kind not in "iuf":
        warn_of_near_twins(labels, "edges", "node")
    try:
        return labels.sort_values()
    except TypeError:  # mixed types have no order of their own
        return labels[np.argsort([repr(label) for label in labels])]


def _locate_ends(ends: list[pd.Series], nodes: Any) -> tuple[IntArray, pd.Index]:
    """The position of each end among the nodes, 2 x links, and the nodes."""
    for end in ends:
        if end.isna().any():
            raise InputError(f"Column {end.name!r} of edges has {end.isna().sum()} missing labels.")
    alike = ends[0].dtype == ends[1].dtype and ends[0].dtype.kind in "iu"
    try:
        codes, seen = pd.factorize(pd.concat(ends if alike else [x.astype(object) for x in ends]))
    except TypeError:
        raise InputError("Each end of a link in edges must be one label.") from None
    used = pd.Index(list(seen), tupleize_cols=False)
    labels = _sorted_labels(as_nodes(used)) if nodes is None else as_nodes(nodes)
    positions = locate(used, labels)
    if (positions < 0).any():
        raise InputError(
            f"edges has labels that are not in nodes: {listing(used[positions < 0])}. "
            f"nodes has {listing(labels)}."
        )
    return positions[codes].reshape(2, -1), labels


def read_edges(
    edges: Any,
    nodes: Any,
    distance: Hashable,
    weight: Hashable,
    ends: tuple[Hashable, Hashable] = (None, None),
) -> Edges:
    """From a table with a row for each link, or a list of pairs or triples."""
    if type(edges).__module__.startswith("networkx."):
        raise InputError("edges comes from networkx; pass its graph to Network.from_networkx.")
    if not is_table(edges) and pd.api.types.is_list_like(edges):
        edges = _from_rows(edges)
    names = column_names(edges, "edges")
    sides = _end_columns(names) if ends == (None, None) else list(ends)
    if sides is None or None in sides:
        raise InputError(
            'edges needs the columns "from" and "to", or "source" and "target", but has '
            f"{listing(names, 12)}. Name the two with source= and target=."
        )
    columns = _value_columns(names, distance, weight)
    frame = as_frame(edges, "edges", [*sides, *columns.values()])
    (source, target), labels = _locate_ends([frame[side] for side in sides], nodes)
    order = "sorted" if nodes is None else "given"
    return Edges(source, target, *_link_values(frame, columns), labels, order)


def is_networkx(data: object) -> bool:
    """Whether `data` is a networkx graph; networkx is not imported."""
    return all(hasattr(type(data), name) for name in ("is_directed", "is_multigraph", "edges"))


def read_networkx(graph: Any, distance: Hashable, weight: Hashable) -> Edges:
    """From a networkx graph; each parallel edge of a multigraph is a link."""
    if not is_networkx(graph):
        raise InputError(f"graph must be a networkx graph, not {type(graph).__name__}.")
    edges = list(graph.edges(data=True))
    labels = as_nodes(list(graph.nodes))
    columns = _value_columns({key for *_, data in edges for key in data}, distance, weight)
    if len(columns) > 1:
        del columns["distance"]  # "weight" is networkx's own convention
    values = {x: pd.Series([data.get(x, np.nan) for *_, data in edges]) for x in columns.values()}
    position = {node: i for i, node in enumerate(graph.nodes)}
    source, target = (np.array([position[e[j]] for e in edges], np.int64) for j in (0, 1))
    frame = pd.DataFrame(values, pd.RangeIndex(len(edges)))
    return Edges(source, target, *_link_values(frame, columns), labels, "given")


def is_libpysal(data: object) -> bool:
    """Whether `data` is a libpysal W, WSP or Graph; libpysal is not imported."""
    return any(kind.__module__.startswith("libpysal.") for kind in type(data).__mro__)


def _square(frame: pd.DataFrame) -> tuple[pd.DataFrame, pd.Index | None]:
    """The rows in the order of the columns, and their labels if they have any."""
    refuse_repeats(frame.columns, _MATRIX)
    if (extra := frame.shape[1] - len(frame)) > 0:  # the labels may be in a leading column
        leading = (pd.Index(frame.iloc[:, j]) for j in range(min(extra, 3)))
        others = frame.columns[extra:]
        ids = [x for x in leading if x.is_unique and (locate(others, x) >= 0).all()]
        frame = frame.iloc[:, extra:].set_axis(ids[-1]) if ids else with_row_labels(frame)
    if frame.shape[1] != len(frame):
        return frame, None
    if is_numbered(frame.columns) and (locate(frame.columns, frame.index.unique()) < 0).any():
        return frame, frame.index
    rows = align(frame.columns, frame.index, "the matrix's columns", "its rows")
    return frame.iloc[rows], None if is_numbered(frame.columns) else frame.columns


def _from_r_graph(graph: RGraph, nodes: Any) -> Edges:
    if nodes is not None and graph.labels is not None:
        raise InputError("The network already has labels; leave out nodes=.")
    links = graph.source, graph.target, graph.values, graph.kind
    if nodes is None and graph.labels is None:
        return Edges(*links, pd.RangeIndex(graph.n_nodes), "numbered")
    return Edges(*links, as_nodes(graph.labels or nodes, graph.n_nodes), "given")


def read_matrix(matrix: Any, nodes: Any, rows_are_sources: bool) -> Edges:
    """From a square matrix of weights, in any container, or from one of R's networks.

    Those, and libpysal's weights, say for themselves which way a link runs.
    """
    if is_r_graph(matrix):
        return _from_r_graph(from_rpy2(matrix, "The network"), nodes)
    labels = None
    if is_libpysal(matrix):
        labels = matrix.unique_ids if hasattr(matrix, "unique_ids") else matrix.id_order
        labels = None if labels is None or is_numbered(pd.Index(labels)) else labels
        matrix = matrix.sparse
        rows_are_sources = False
    elif is_edge_table(matrix):
        raise InputError("This is a table of links; pass it to Network.from_edges instead.")
    elif isinstance(matrix := to_pandas(matrix, _MATRIX), pd.DataFrame):
        matrix, labels = _square(matrix)
    if nodes is not None and labels is not None:
        raise InputError("The matrix already has labels; leave out nodes=.")
    if not sparse.issparse(matrix):
        matrix = as_numbers(matrix, _MATRIX, allow_missing=False)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] == 0:
        raise InputError(f"{_MATRIX} must be square, not of shape {matrix.shape}.")
    entries = sparse.csr_array(matrix, copy=True)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    entries = entries.tocoo()
    n = matrix.shape[0]
    values = as_numbers(entries.data, _MATRIX, allow_missing=False)
    source, target = (entries.row, entries.col) if rows_are_sources else (entries.col, entries.row)
    if labels is None and nodes is None:
        return Edges(source, target, values, "weight", pd.RangeIndex(n), "numbered")
    labels = as_nodes(nodes if labels is None else labels, n)
    return Edges(source, target, values, "weight", labels, "given")
