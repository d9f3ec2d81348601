"""The `structures` argument: each of the user's objects as a graph, a pedigree or a covariance."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.storage import stored
from statera._core.types import FloatArray
from statera._inputs import graphs
from statera._inputs.r_objects import RGraph, from_rpy2
from statera._inputs.tables import as_frame, column_names, is_table
from statera.mixed.structures.graph import Graph, graph_of
from statera.mixed.structures.pedigree import Pedigree, parent_columns, read_pedigree

_ASYMMETRY = 1e-6  # of the largest entry: what writing a matrix with seven digits can cause


@stored("structures.covariance")
@dataclass(frozen=True)
class Covariance:
    """The covariance of the levels, up to a factor."""

    labels: pd.Index
    matrix: FloatArray


Structure: TypeAlias = Graph | Pedigree | Covariance


def _is_network(given: object) -> bool:
    """Whether it is a `statera.Network`, which this package does not import."""
    return all(hasattr(given, name) for name in ("nodes", "directed", "to_edges", "n_edges"))


def _from_neighbour_lists(given: Mapping[Any, Any], name: str) -> Graph:
    pairs = [(neighbour, area) for area, neighbours in given.items() for neighbour in neighbours]
    return graph_of(graphs.read_edges(pairs, list(given), None, None), False, True, name)


def _lists_neighbours(given: object) -> bool:
    """Whether a mapping gives each area's neighbours, rather than the columns of a table."""
    if not isinstance(given, Mapping) or len(given) < 2:
        return False
    lists = list(given.values())
    if not all(pd.api.types.is_list_like(x) and not isinstance(x, Mapping) for x in lists):
        return False
    unequal = len({len(x) for x in lists}) > 1
    return unequal or (len(lists[0]) < len(given) and all(x in given for x in lists[0]))


def _from_matrix(given: object, name: str) -> Graph | Covariance:
    """A matrix with a diagonal of zeros holds a graph's weights."""
    entries = graphs.read_matrix(given, None, rows_are_sources=False)
    if not (entries.source == entries.target).any():
        return graph_of(entries, False, True, name)
    size = len(entries.nodes)
    require_memory(40.0 * size**2, f"The covariance in {name}", "Use a pedigree, or fewer levels.")
    matrix = np.zeros((size, size))
    matrix[entries.target, entries.source] = entries.values
    if np.abs(matrix - matrix.T).max() > _ASYMMETRY * np.abs(matrix).max():
        raise InputError(f"{name} is a covariance, as its diagonal is not zero, but not symmetric.")
    return Covariance(entries.nodes, (matrix + matrix.T) / 2)


def _from_table(given: Any, name: str) -> Structure:
    names = column_names(given)
    if graphs.is_edge_table(given):
        return graph_of(graphs.read_edges(given, None, None, None), True, False, name)
    table = as_frame(given, name)
    if parent_columns(names):
        return read_pedigree(table, name)
    if len(names) == 2 and len(table) > 2:
        links = graphs.read_edges(table, None, False, False, (names[0], names[1]))
        return graph_of(links, True, False, name)
    if len(table) > len(names):
        raise InputError(
            f"{name} is a table with {len(table):,} rows and {len(names)} columns. Name the "
            'columns "from" and "to" for a graph, or "id", "dam" and "sire" for a pedigree.'
        )
    return _from_matrix(given, name)


def read_structure(given: Any, column: str) -> Structure:
    """A copy of one entry of `structures`."""
    name = f"structures[{column!r}]"
    given = from_rpy2(given, name)
    if isinstance(given, Graph | Pedigree | Covariance):
        return given
    if _is_network(given):
        links = graphs.read_edges(given.to_edges(), given.nodes, None, None)
        return graph_of(links, not given.directed, True, name)
    if graphs.is_networkx(given):
        links = graphs.read_networkx(given, None, None)
        return graph_of(links, not given.is_directed(), True, name)
    if graphs.is_libpysal(given) or isinstance(given, RGraph) or sparse.issparse(given):
        return _from_matrix(given, name)
    if _lists_neighbours(given):
        return _from_neighbour_lists(given, name)
    if is_table(given):
        return _from_table(given, name)
    if isinstance(given, list) and given and all(isinstance(link, tuple) for link in given):
        return graph_of(graphs.read_edges(given, None, None, None), True, False, name)
    if isinstance(given, list) or hasattr(given, "shape"):
        return _from_matrix(given, name)
    raise InputError(
        f"{name} must be a Network, a table of links, a pedigree or a labelled covariance matrix, "
        f"not {type(given).__name__}."
    )
