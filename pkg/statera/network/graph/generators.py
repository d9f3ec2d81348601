"""Random graphs, drawn in time and memory proportional to their links."""

import numpy as np
import pandas as pd

from statera._core.arguments import check_flag, check_float, check_int
from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.seeds import Seed, make_rng
from statera._core.types import IntArray
from statera._inputs.graphs import Edges
from statera.network.graph.links import Links, assemble

MOST_NODES = 100_000_000


def check_chance(value: object, name: str) -> float:
    """A probability, 0 and 1 included."""
    chance = check_float(value, name)
    if not 0 <= chance <= 1:
        raise InputError(f"{name} must lie between 0 and 1, not {value}.")
    return chance


def _pairs(start: IntArray, stop: IntArray, chance: float, rng: np.random.Generator) -> IntArray:
    """Each pair (i, j) with start[i] <= j < stop[i], with the given chance."""
    ends = np.cumsum(stop - start)
    total = int(ends[-1])
    require_memory(250.0 * total * chance, "This random graph", "Use a smaller probability.")
    chosen = rng.choice(total, rng.binomial(total, chance), replace=False, shuffle=False)
    rows = np.searchsorted(ends, chosen, side="right")
    return np.stack([rows, stop[rows] - (ends[rows] - chosen)])


def block_graph(
    n_nodes: int, n_blocks: int, within: float, between: float, directed: bool, seed: Seed
) -> Links:
    """A stochastic block model; node i is in block i * n_blocks // n_nodes."""
    n = check_int(n_nodes, "n_nodes", minimum=1, limit=MOST_NODES)
    if check_int(n_blocks, "n_blocks", minimum=1) > n:
        raise InputError(f"n_blocks is {n_blocks}, more than the {n} nodes.")
    directed = check_flag(directed, "directed")
    rng = make_rng(seed)
    node = np.arange(n, dtype=np.int64)
    block = node * n_blocks // n
    block_end = np.searchsorted(block, block, side="right")

    def upper_triangle() -> IntArray:
        inside = _pairs(node + 1, block_end, within, rng)
        return np.hstack([inside, _pairs(block_end, np.full(n, n), between, rng)])

    pairs = upper_triangle()
    if directed:
        pairs = np.hstack([pairs, upper_triangle()[::-1]])
    edges = Edges(pairs[0], pairs[1], np.ones(pairs.shape[1]), None, pd.RangeIndex(n), "numbered")
    return assemble(edges, directed)
