"""From a list of links to a checked matrix of distances."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.arguments import check_choice, check_flag
from statera._core.errors import InputError, listing, warn
from statera._core.types import BoolArray
from statera._inputs.graphs import Edges

Repeats: TypeAlias = Literal["once", "sum", "mean", "min", "max"] | None

_EXTREME = 1e290  # beyond this, inverses and their sums overflow
_COMBINE = {"sum": np.add, "mean": np.add, "min": np.minimum, "max": np.maximum}


class Links(NamedTuple):
    """Row i of `distances` holds the nodes that influence node i. `order` is as in `Edges`."""

    distances: sparse.csr_array
    nodes: pd.Index
    directed: bool
    order: str


def _take(edges: Edges, at: np.ndarray) -> Edges:
    return edges._replace(source=edges.source[at], target=edges.target[at], values=edges.values[at])


def _link(edges: Edges, k: np.intp) -> str:
    source, target = (listing([edges.nodes[end[k]]]) for end in (edges.source, edges.target))
    return f"the link from {source} to {target}"


def _checked(edges: Edges, drop_self_loops: bool, drop_zeros: bool) -> Edges:
    if check_flag(drop_zeros, "drop_zeros"):
        edges = _take(edges, edges.values != 0)
    loops = edges.source == edges.target
    if check_flag(drop_self_loops, "drop_self_loops"):
        edges = _take(edges, ~loops)
    elif loops.any():
        raise InputError(
            f"The network has self-loops at {listing(edges.nodes[np.unique(edges.source[loops])])}"
            ". A node's own past is always in the model, so pass drop_self_loops=True."
        )
    values = edges.values
    kind = edges.kind
    for bad, fault, remedy in (
        (np.isnan(values), "missing", ""),
        (values < 0, "negative", ""),
        (values == 0, "zero", " To leave these out, pass drop_zeros=True."),
        ((values > _EXTREME) | (values < 1 / _EXTREME), "too extreme to invert", ""),
    ):
        if bad.any():
            k = bad.argmax()
            raise InputError(
                f"The {kind} of {_link(edges, k)} is {fault} ({values[k]:g}); {bad.sum():,} "
                f"link(s) are like this. Every {kind} must be a positive number.{remedy}"
            )
    return edges


def _refuse_clashes(edges: Edges, again: BoolArray, directed: bool) -> None:
    values = edges.values
    clash = again & ~np.isclose(values, np.roll(values, 1), rtol=1e-12, atol=0)
    if clash.any():
        k = clash.argmax()
        rule = "min" if edges.kind == "distance" else "sum"
        raise InputError(
            f"Two different {edges.kind}s, {values[k - 1]:g} and {values[k]:g}, are given for "
            f'{_link(edges, k)}. Keep one, or combine them with repeats="{rule}"'
            + ("." if directed else "; if they run opposite ways, pass directed=True.")
        )


def _merged(edges: Edges, directed: bool, repeats: Repeats) -> Edges:
    """Each link once. Listing an undirected link from both its ends is no repeat."""
    n = len(edges.nodes)
    source = edges.source.astype(np.int64)
    target = edges.target
    flipped = (source > target) & (not directed)
    pair = np.where(flipped, source * n + target, target.astype(np.int64) * n + source)
    order = np.argsort(2 * pair + flipped, kind="stable")
    edges = _take(edges, order)
    again = np.diff(pair[order], prepend=-1) == 0
    if not again.any():
        return edges
    if repeats in _COMBINE:
        starts = np.flatnonzero(~again)
        values = _COMBINE[repeats].reduceat(edges.values, starts)
        values = values / np.diff(starts, append=len(again)) if repeats == "mean" else values
        return _take(edges, ~again)._replace(values=values)
    _refuse_clashes(edges, again, directed)
    twice = again & (flipped[order] == np.roll(flipped[order], 1))
    if repeats is None and twice.any():
        warn(
            f"{twice.sum():,} link(s) repeat an earlier one, such as {_link(edges, twice.argmax())}"
            ', and count once. Pass repeats="once" if that is meant'
            + ("." if edges.kind == "distance" else ', or repeats="sum" to add them up as flows.')
        )
    return _take(edges, ~again)


def _is_symmetric(distances: sparse.csr_array) -> bool:
    flipped = distances.T.tocsr()
    return (
        np.array_equal(distances.indptr, flipped.indptr)
        and np.array_equal(distances.indices, flipped.indices)
        and np.allclose(distances.data, flipped.data, rtol=1e-12, atol=0)
    )


def assemble(
    edges: Edges,
    directed: bool | None,
    repeats: Repeats = None,
    drop_self_loops: bool = False,
    drop_zeros: bool = False,
) -> Links:
    """Check and merge the links. With `directed=None` they are directed unless symmetric."""
    if repeats is not None:
        check_choice(repeats, "repeats", ("once", *_COMBINE))
    if repeats == "sum" and edges.kind == "distance":
        raise InputError('repeats="sum" adds up weights. For distances use "min" or "mean".')
    edges = _merged(_checked(edges, drop_self_loops, drop_zeros), directed is not False, repeats)
    lengths = edges.values if edges.kind == "distance" else 1 / edges.values
    ends = edges.target, edges.source
    if directed is False:
        lengths = np.tile(lengths, 2)
        ends = (np.concatenate(ends), np.concatenate(ends[::-1]))
    distances = sparse.csr_array((lengths, ends), shape=(len(edges.nodes),) * 2)
    directed = not _is_symmetric(distances) if directed is None else directed
    return Links(distances, edges.nodes, directed, edges.order)
