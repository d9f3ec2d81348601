"""H = I + A'WA without a factor, at a cost in proportion to its entries.

The largest grouping is eliminated exactly, which leaves S. With D the blocks of S that belong to
single levels, R'R = D^-1 and C = R S R', the trace of C - I is zero, and so

    log det S = log det D + tr(log C - C + I).

Only that small remainder is estimated, from probes. For one draw of them the estimate is a smooth
function of H, and its exact derivative stands in for H^-1. docs/glmer-large.md has the details.
"""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from statera._core.types import FloatArray
from statera._kernels import mixed_sparse
from statera._kernels.mixed_schur import BATCH, Schur
from statera.mixed.engine.solvers.exact import NaturalOrder, Pattern
from statera.mixed.engine.solvers.lanczos import Krylov
from statera.mixed.engine.solvers.probes import Probes
from statera.mixed.engine.threads import cuts, run_pieces

Out = TypeVar("Out")

_SOLVE_TOLERANCE = 1e-10  # relative; modes and predictions then agree with the exact path
_PROBE_TOLERANCE = 1e-8  # differences of the gradient give the standard errors
_INVERSE_TOLERANCE = 2e-3  # root mean square of the relative errors on the diagonal of H^-1
_LEAST_INVERSE_DRAWS = 4  # to estimate that error
_MOST_INVERSE_DRAWS = 128


def _aligned(rows: int, width: int) -> FloatArray:
    """Zeros that start at a cache line, so that a row of BATCH numbers never straddles two."""
    spare = np.zeros(rows * width + BATCH)
    first = -spare.ctypes.data % 64 // 8
    return spare[first : first + rows * width].reshape(rows, width)


class _Scaling:
    """R and log det D, from D's entries (c + t, c) in `blocks[c, t]`; NaN unless D is positive
    definite. `shapes` are the groupings' levels and effects."""

    def __init__(self, blocks: FloatArray, shapes: list[tuple[int, int]]) -> None:
        self._shapes = shapes
        self._width = blocks.shape[1]
        self.log_determinant = 0.0
        self._ends = np.cumsum([levels * q for levels, q in shapes])[:-1]
        self._roots: list[FloatArray] = []
        for part, (levels, q) in zip(np.split(blocks, self._ends), shapes, strict=True):
            column, row = np.triu_indices(q)
            full = np.zeros((levels, q, q))
            full[:, row, column] = part.reshape(levels, q, -1)[:, column, row - column]
            try:
                root = (
                    1 / np.sqrt(full)
                    if q == 1
                    else np.tril(np.linalg.inv(np.linalg.cholesky(full)))
                )
            except np.linalg.LinAlgError:
                root = np.full_like(full, np.nan)
            self._roots.append(root)
            self.log_determinant -= 2 * np.log(np.einsum("jaa->ja", root)).sum()
        self._diagonal = np.concatenate([root.ravel() for root in self._roots])
        if self._width > 1:
            matrices = [
                sparse.bsr_array((root, np.arange(len(root)), np.arange(len(root) + 1)))
                for root in self._roots
            ]
            self._matrix = sparse.block_diag(matrices, format="csr")

    def spread(self, vectors: FloatArray) -> FloatArray:
        """R' times each row, as the columns of the result."""
        out = _aligned(*vectors.T.shape)
        out[:] = (vectors * self._diagonal).T if self._width == 1 else self._matrix.T @ vectors.T
        return out

    def collect(self, vectors: FloatArray) -> FloatArray:
        """R times each column, as the rows of the result."""
        if self._width == 1:
            return np.multiply(vectors.T, self._diagonal, order="C")
        return np.ascontiguousarray((self._matrix @ vectors).T)

    def level_products(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """Entries (c, c + t) of left' right, laid out as `blocks`."""
        out = np.zeros((left.shape[1], self._width))
        for t in range(self._width):
            out[: len(out) - t, t] = np.einsum("mn,mn->n", left[:, : len(out) - t], right[:, t:])
        return out

    def slope(self, products: FloatArray) -> FloatArray:
        """The derivative by D of log det D + f(C), given the level products of C and df/dC."""
        out = np.zeros_like(products)
        parts = np.split(products, self._ends), np.split(out, self._ends), self._roots
        for part, target, root in zip(*parts, strict=True):
            levels, q, _ = root.shape
            column, row = np.triu_indices(q)
            inner = np.empty_like(root)
            entries = part.reshape(levels, q, -1)[:, column, row - column]
            inner[:, row, column] = inner[:, column, row] = (row == column) - entries
            full = root * inner * root if q == 1 else root.transpose(0, 2, 1) @ inner @ root
            target.reshape(levels, q, -1)[:, column, row - column] = full[:, row, column]
        return out


class Iterative(NaturalOrder):
    """Each method works on the matrix last assembled in `entries`.

    `slots` are the groupings' columns, largest first. `draw` numbers the set of probes in use.
    `probes` is made at the first determinant, and again if set to None. `settled` says whether
    the last determinant's iterations converged. `inverse_error` is the largest relative Monte Carlo
    error on the diagonal of the last precise inverse. `on_determinant` is for a progress bar.
    """

    def __init__(
        self, columns: NDArray[np.int32], pattern: Pattern, slots: list[NDArray[np.int32]]
    ) -> None:
        self._lead = slots[0].size
        size = sum(s.size for s in slots)
        self._shapes = [(len(s), s.shape[1]) for s in slots[1:]]
        self._strands = [strand - self._lead for s in slots[1:] for strand in s.T]
        self._rest = size - self._lead
        self._diagonal = pattern.starts[:-1]
        self.entries = entries = mixed_sparse.Entries(columns, *pattern, size)
        own = [np.tile(np.arange(s.shape[1], 0, -1, dtype=np.int32), len(s)) for s in slots]
        counts = np.concatenate(own)
        self._schur = Schur(*pattern, counts, self._lead, entries.values, entries.inverse)
        # Each piece has an output of its own, so it must hold many entries per column.
        levels = np.append(0, np.flatnonzero(counts == 1) + 1)
        at = np.searchsorted(pattern.starts[levels], cuts(len(pattern.rows), 20 * self._rest))
        self._pieces = list(zip(levels[at[:-1]].tolist(), levels[at[1:]].tolist(), strict=True))
        self._outputs: dict[int, list[FloatArray]] = {}
        self.probes: Probes | None = None
        self.draw = 0
        self.settled = True
        self.inverse_error = np.nan
        self.on_determinant: Callable[[], object] = lambda: None

    def _each(self, kernel: Callable[..., Out], *arguments: FloatArray) -> list[Out]:
        return run_pieces(lambda piece: kernel(*arguments, *piece), self._pieces)

    def _summed(
        self, kernel: Callable[..., Out], width: int, *arguments: FloatArray
    ) -> tuple[FloatArray, list[Out]]:
        """What the pieces add to an output of that width, and what they return.

        The outputs are reused, as fresh memory can cost more than the kernel.
        """
        if width not in self._outputs:
            self._outputs[width] = [_aligned(self._rest, width) for _ in self._pieces]
        total, *others = outputs = self._outputs[width]

        def work(k: int) -> Out:
            outputs[k][:] = 0
            return kernel(*arguments, outputs[k], *self._pieces[k])

        returned = run_pieces(work, range(len(outputs)))
        for out in others:
            total += out
        return total, returned

    def _multiply(self, vectors: FloatArray) -> FloatArray:
        product = self._summed(self._schur.multiply, len(vectors), self._scaling.spread(vectors))
        return self._scaling.collect(product[0])

    def prepare(self) -> bool:
        blocks, logs = self._summed(self._schur.eliminate, max(q for _, q in self._shapes))
        with np.errstate(all="ignore"):
            self._scaling = _Scaling(blocks, self._shapes)
        self._known = sum(logs) + self._scaling.log_determinant
        return bool(np.isfinite(self._known))

    def solve(self, right: FloatArray) -> None:
        """Where H proves indefinite, the result is only a direction in which x'right rises."""
        rest = right[self._lead :]
        rest += self._summed(self._schur.forward, right.shape[1], right)[0]
        width = 1 if right.shape[1] < 3 else BATCH
        for first in range(0, right.shape[1], width):
            part = rest[:, first : first + width]
            batch = np.zeros((self._rest, width))
            batch[:, : part.shape[1]] = part
            krylov = Krylov(self._multiply, self._scaling.collect(batch), _SOLVE_TOLERANCE)
            solved = self._scaling.spread(krylov.apply(1 / np.abs(krylov.values)))
            part[:] = solved[:, : part.shape[1]]
        self._each(self._schur.backward, right)

    def factorise(self) -> float:
        if not self.prepare():
            return np.nan
        self.on_determinant()
        return self._known + self._remainder(self._probes().batches(self.draw))

    def _probes(self) -> Probes:
        self.probes = self.probes or Probes(self._strands, self._multiply)
        return self.probes

    def _remainder(self, batches: Iterator[FloatArray]) -> float:
        """tr(log C - C + I) by these probes. Also sets the inverse, while the bases are at hand."""
        scaling = self._scaling
        total = 0.0
        self.settled = True
        products = np.zeros((self._rest, max(q for _, q in self._shapes)))
        np.asarray(self.entries.inverse)[:] = 0
        for batch in batches:
            krylov = Krylov(self._multiply, batch, _PROBE_TOLERANCE)
            if krylov.values.min() <= 0:
                return np.nan
            total += krylov.log_remainder()
            self.settled &= krylov.settled
            weights, coordinates = krylov.log_remainder_slope(_PROBE_TOLERANCE)
            vectors = krylov.expand(coordinates)
            images = krylov.expand(coordinates * krylov.values[:, None] * weights[:, :, None])
            for r in range(weights.shape[1]):
                products += scaling.level_products(images[:, r], vectors[:, r])
                spread = scaling.spread(vectors[:, r])
                self._each(self._schur.accumulate, spread, weights[:, r].copy())
        self._each(self._schur.finish, scaling.slope(products))
        return total

    def invert(self, precise: bool = False) -> None:
        """`factorise` has left one draw's inverse; a precise one is the mean of many."""
        if not precise:
            return
        inverse = np.asarray(self.entries.inverse)
        probes = self._probes()
        total = np.zeros_like(inverse)
        squares = np.zeros(len(self._diagonal))
        for count in range(1, _MOST_INVERSE_DRAWS + 1):
            self._remainder(probes.batches(count))
            total += inverse
            squares += inverse[self._diagonal] ** 2
            relative = (count * squares / total[self._diagonal] ** 2 - 1) / max(count - 1, 1)
            parts = np.split(relative, np.cumsum([self._lead, *map(np.prod, self._shapes)])[:-1])
            needed = count * max(part.mean() for part in parts) / _INVERSE_TOLERANCE**2
            if count >= _LEAST_INVERSE_DRAWS and needed < count:
                break
            left = min(needed, _MOST_INVERSE_DRAWS) - count
            if count == _LEAST_INVERSE_DRAWS and left * probes.per_draw > self._rest:
                self._remainder(probes.units())  # cheaper than the draws still to come
                self.inverse_error = 0.0
                return
        inverse[:] = total / count
        self.inverse_error = float(np.sqrt(np.abs(relative).max()))
