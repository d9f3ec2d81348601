"""Vectors z whose outer products sum to the identity on average, for estimating traces.

A *strand* is one effect of one grouping, over its levels. Each probe lies in one strand, so an
estimate does not change with an effect's sign, and a variance of zero stays a stationary point.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from statera._core.types import FloatArray
from statera._kernels.mixed_schur import BATCH
from statera.mixed.engine.solvers.lanczos import Krylov

_LEAST_RANDOM = 4  # per strand
_MOST_SEARCHED = 32  # vectors spent on finding the slow directions
_SLOW = 0.5  # eigenvalues below this carry most of a log-determinant's noise


def _signs(count: int, size: int, *key: int) -> FloatArray:
    """From the generator's raw stream, which is the same in every NumPy."""
    raw = np.random.PCG64(key).random_raw(count * size).reshape(count, size)
    return np.where(raw >> np.uint64(63), -1.0, 1.0)


def _slow_directions(
    multiply: Callable[[FloatArray], FloatArray], order: NDArray[np.int32]
) -> FloatArray:
    """Orthonormal rows that span the lowest eigenvectors, if a few stand out from the rest.

    They come from effects that can stand in for each other, such as two groupings' intercepts.
    """
    found = np.zeros((0, len(order)))
    while True:
        start = np.empty((BATCH, len(order)))
        start[:, order] = _signs(BATCH, len(order), len(found))
        krylov = Krylov(multiply, start, 1e-8)
        gain = (krylov.values < _SLOW) / krylov.values.clip(1e-6) ** 2
        found = np.vstack([found, np.nan_to_num(krylov.apply(gain))])
        squares, axes = np.linalg.eigh(found @ found.T)
        floor = 1e-2 + 1e-13 * squares[-1]
        if squares[0] < floor or len(found) >= _MOST_SEARCHED:
            kept = squares > floor + 9 * squares[0]
            return (axes[:, kept] / np.sqrt(squares[kept])).T @ found


class Probes:
    """The slow directions themselves, and random signs projected off them, as in Hutch++ (Meyer,
    Musco, Musco and Woodruff 2021).

    `strands` list their columns by level, so that fits to the same groups share their probes.
    """

    def __init__(
        self, strands: list[NDArray[np.int32]], multiply: Callable[[FloatArray], FloatArray]
    ) -> None:
        self._strands = strands
        self._size = sum(map(len, strands))
        slow = _slow_directions(multiply, np.concatenate(strands))
        self._fixed: list[FloatArray] = []
        for strand in strands:
            part = slow[:, strand]
            shares, axes = np.linalg.eigh(part @ part.T)
            fixed = (axes[:, shares > 0.01] / np.sqrt(shares[shares > 0.01])).T @ part
            small = len(strand) <= 2 * max(len(fixed), _LEAST_RANDOM)
            self._fixed.append(np.eye(len(strand)) if small else fixed)
        pairs = list(zip(strands, self._fixed, strict=True))
        self._counts = [max(len(f), _LEAST_RANDOM) * (len(f) < len(s)) for s, f in pairs]
        sampled = np.flatnonzero(self._counts)
        spare = -(sum(self._counts) + sum(map(len, self._fixed))) % BATCH
        for k in range(spare if len(sampled) else 0):  # a batch costs the same, full or not
            self._counts[sampled[k % len(sampled)]] += 1
        self.count = sum(self._counts)
        self.per_draw = self.count + sum(map(len, self._fixed))

    def units(self) -> Iterator[FloatArray]:
        """Every unit vector, in batches: probes that leave no error."""
        return (np.eye(BATCH, self._size, first) for first in range(0, self._size, BATCH))

    def batches(self, draw: int) -> Iterator[FloatArray]:
        """The probes of that draw, BATCH rows at a time; the last rows may be zero."""
        batch = np.zeros((BATCH, self._size))
        used = 0
        for k, (strand, fixed) in enumerate(zip(self._strands, self._fixed, strict=True)):
            signs = _signs(self._counts[k], len(strand), draw, k, 1)
            signs = (signs - signs @ fixed.T @ fixed) / np.sqrt(max(len(signs), 1))
            for probe in (*fixed, *signs):
                batch[used, strand] = probe
                used = used + 1
                if used == BATCH:
                    yield batch
                    batch = np.zeros((BATCH, self._size))
                    used = 0
        if used:
            yield batch
