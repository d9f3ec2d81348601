"""Stage neighbourhoods. `links` is CSR; row i holds the distance from each direct influence."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.arguments import check_int
from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.types import FloatArray, IntArray
from statera._kernels import network_stages
from statera.network.graph.matching import as_list

Stages: TypeAlias = int | Sequence[int]

MOST_STAGES = 1_000
_MOST_LAGS = 500
_BLOCK = 2**18
_BYTES_PER_PAIR = 96  # the four columns, their concatenation and the matrices made from them


class Reach(NamedTuple):
    """Pairs in which `source` influences `node` at `stage`; sorted by node, then stage."""

    node: IntArray
    source: IntArray
    stage: IntArray
    distance: FloatArray


def reach_blocks(links: sparse.csr_array, depth: int, first: int = 0) -> Iterator[Reach]:
    """All pairs within `depth` hops, for a few whole nodes at a time."""
    n = links.shape[0]
    graph = links.indptr.astype(np.int64), links.indices.astype(np.int64), links.data
    slot = np.full(n, -1, dtype=np.int64)
    room = n + min(_BLOCK, n * n)
    node, source, stage = np.empty((3, room), dtype=np.int64)
    buffers = node, source, stage, np.empty(room)
    while first < n:
        first, used = network_stages.search(*graph, first, depth, slot, *buffers)
        yield Reach._make(buffer[:used].copy() for buffer in buffers)


def stage_distances(links: sparse.csr_array, depth: int) -> list[sparse.csr_array]:
    """For stages 1 to `depth`, the least summed length among the paths of fewest hops."""
    if depth <= 1:
        return [links.copy()][:depth]
    n = links.shape[0]
    blocks = []
    pairs = 0
    for block in reach_blocks(links, depth):
        blocks.append(block)
        pairs += len(block.node)
        if pairs >= 16 * _BLOCK:  # enough nodes seen to project the total
            projected = pairs * n / (block.node[-1] + 1) if len(block.node) else pairs
            require_memory(
                _BYTES_PER_PAIR * projected, f"Listing {depth} stages", "Ask for fewer stages."
            )
    reach = Reach._make(map(np.concatenate, zip(*blocks, strict=True)))
    order = np.argsort(reach.stage.astype(np.int16), kind="stable")
    cuts = np.cumsum(np.bincount(reach.stage, minlength=depth + 1))[1:-1]
    return [
        sparse.csr_array((reach.distance[at], (reach.node[at], reach.source[at])), shape=(n, n))
        for at in np.split(order, cuts)
    ]


def row_of_entry(matrix: sparse.csr_array) -> IntArray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0], dtype=np.int64), np.diff(matrix.indptr))


def shares(distances: sparse.csr_array) -> sparse.csr_array:
    """Inverse distances, scaled so that each non-empty row sums to one."""
    rows = row_of_entry(distances)
    inverse = 1 / distances.data
    weights = distances.copy()
    weights.data = inverse / np.bincount(rows, inverse)[rows]
    return weights


def stage_weights(links: sparse.csr_array, depth: int) -> list[sparse.csr_array]:
    """The weight matrices of stages 1 to `depth`."""
    return list(map(shares, [links] if depth == 1 else stage_distances(links, depth)))


def check_depth(weights: Sequence[sparse.csr_array], remedy: str = "") -> None:
    """Refuse a stage that no node has."""
    deepest = sum(matrix.nnz > 0 for matrix in weights)
    if deepest < len(weights):
        raise InputError(
            f"Stage {deepest + 1} is empty: no node has neighbours {deepest + 1} link(s) away. "
            f"Use stages up to {deepest}{remedy}."
        )


def check_stages(stages: object, n_lags: int = 1) -> tuple[int, ...]:
    """The deepest stage at each lag. A single number serves for each of `n_lags` lags."""
    if not pd.api.types.is_list_like(stages):
        return (check_int(stages, "stages", limit=MOST_STAGES),) * n_lags
    entries = as_list(stages, "stages", "the deepest stage at each lag, such as [1, 1]")
    if not entries:
        raise InputError("stages is empty; give one entry for each lag.")
    check_int(len(entries), "The number of lags", limit=_MOST_LAGS)
    return tuple(check_int(s, "Each entry of stages", limit=MOST_STAGES) for s in entries)
