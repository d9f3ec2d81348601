"""The inverse of the correlation matrix of sites in independent groups, and its derivative.

In general each group is one dense block. A Markov process needs only small overlapping blocks:
its precision is the sum of the inverses of its *cliques* (a site with those that it depends on),
less the inverses of their overlaps (Lauritzen 1996, Graphical Models, section 5.3). Blocks whose
sites have the same separations are inverted only once.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from statera._core.memory import require_memory
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera._kernels.mixed_supernodes import invert_blocks
from statera.mixed.terms.correlations import Correlation
from statera.mixed.terms.pattern import SymmetricPattern

_LARGE_BLOCK = 24  # from about here on, a call of BLAS for each block beats NumPy's batches
_DIFFERENCE_STEP = 1e-6
_BYTES_PER_PAIR = 200  # of sites in a block: its indices, and temporary copies while building


class _Layouts(NamedTuple):
    """The distinct blocks of one size. `codes` points into the distinct separations, and one past
    them on the diagonal. `counts` are the signed numbers of blocks of each kind. `stored` is the
    part of the flat array that holds these blocks' inverses."""

    codes: IntArray
    counts: FloatArray
    stored: slice


def _sums(codes: IntArray, values: FloatArray, count: int = 0) -> FloatArray:
    return np.asarray(np.bincount(codes, values, count), dtype=np.float64)


def _sandwiches(inverses: FloatArray, halves: FloatArray) -> FloatArray:
    """The lower triangle of K (B + B') K for each block, where B is lower triangular."""
    if inverses.shape[1] < _LARGE_BLOCK:
        return np.asarray(inverses @ (halves + halves.transpose(0, 2, 1)) @ inverses)
    out = np.empty(inverses.shape)
    for k, (inverse, half) in enumerate(zip(inverses, halves, strict=True)):
        whole = inverse.T  # in the order that BLAS wants
        out[k] = blas.dsyr2k(1.0, whole, blas.dtrmm(1.0, half.T, whole), trans=1).T
    return out


def _distinct_rows(x: IntArray) -> tuple[IntArray, IntArray]:
    """The first row of each kind, and each row's kind."""
    if len(x) == 1 or x.shape[1] == 0:
        return np.zeros(1, dtype=np.int64), np.zeros(len(x), dtype=np.int64)
    keys = x if x.shape[1] == 1 else np.ascontiguousarray(x).view(f"V{x[0].nbytes}")
    return np.unique(keys.ravel(), return_index=True, return_inverse=True)[1:]


class Blocks:
    """A signed sum of the inverses of dense blocks.

    Block k covers the sites `order[firsts[k]:firsts[k] + sizes[k]]`, and has the sign `signs[k]`.
    """

    def __init__(
        self, sites: Sites, order: IntArray, firsts: IntArray, sizes: IntArray, signs: FloatArray
    ) -> None:
        self._correlation = sites.correlation
        require_memory(
            _BYTES_PER_PAIR * float((sizes * (sizes + 1.0)).sum()) / 2,
            f"The correlations within groups of up to {sizes.max():,} rows",
            "For a long series use an autoregression, and for many sites spatial().",
        )
        by_size = {size: np.flatnonzero(sizes == size) for size in np.unique(sizes).tolist()}
        triangles = {size: np.nonzero(np.tri(size, dtype=bool)) for size in by_size}
        later, earlier = [], []  # the two sites of each entry of each block's lower triangle
        for size, own in by_size.items():
            later.append(order[firsts[own, None] + triangles[size][0]].ravel())
            earlier.append(order[firsts[own, None] + triangles[size][1]].ravel())
        rows = np.concatenate(later)
        columns = np.concatenate(earlier)
        self._targets: IntArray | None = None  # each entry's place, if blocks overlap
        if (signs < 0).any():
            distinct, self._targets = np.unique(rows * len(order) + columns, return_inverse=True)
            self.pattern = SymmetricPattern(*np.divmod(distinct, len(order)), len(order))
        else:
            self.pattern = SymmetricPattern(rows, columns, len(order))

        apart = rows != columns
        separations = self._correlation.separations(
            sites.positions.take(rows[apart], axis=0), sites.positions.take(columns[apart], axis=0)
        )
        self.separations, found = np.unique(separations, return_inverse=True)
        self._codes: IntArray = np.full(len(rows), len(self.separations))
        self._codes[apart] = found

        self._layouts: list[_Layouts] = []
        sources = []
        entry_signs = []
        used = self._n_stored = 0
        for size, own in by_size.items():
            row, column = triangles[size]
            own_codes = self._codes[used : used + len(own) * len(row)].reshape(len(own), len(row))
            used += own_codes.size
            examples, kinds = _distinct_rows(own_codes[:, row != column])
            codes = np.empty((len(examples), size, size), dtype=np.int64)
            codes[:, row, column] = codes[:, column, row] = own_codes[examples]
            part = slice(self._n_stored, self._n_stored + codes.size)
            self._n_stored = part.stop
            self._layouts.append(_Layouts(codes, _sums(kinds, signs[own]), part))
            sources.append((part.start + (kinds[:, None] * size + row) * size + column).ravel())
            entry_signs.append(signs[own].repeat(len(row)))
        self._sources = np.concatenate(sources)
        self._signs = np.concatenate(entry_signs)
        self._last: tuple[bytes, FloatArray, float] | None = None

    def _invert(self, parameters: FloatArray) -> tuple[FloatArray, float]:
        """The flat array of all inverses, and the log determinant of the precision or NaN."""
        last = self._last
        if last is not None and last[0] == parameters.tobytes():
            return last[1:]
        correlations = np.append(self._correlation.at(parameters, self.separations), 1.0)
        flat = np.zeros(self._n_stored)
        total = 0.0
        for codes, counts, part in self._layouts:
            blocks = correlations.take(codes, out=flat[part].reshape(codes.shape), mode="clip")
            total -= float(counts @ invert_blocks(blocks))
        self._last = parameters.tobytes(), flat, float(total)
        return flat, float(total)

    def precision(self, parameters: FloatArray) -> tuple[FloatArray, float]:
        """Its values on `pattern`, and its log determinant, which is NaN if there is none."""
        flat, log_determinant = self._invert(parameters)
        values = flat[self._sources]
        if self._targets is not None:
            values = np.bincount(self._targets, values * self._signs)
        return values, log_determinant

    def rough_information(self, parameters: FloatArray) -> FloatArray:
        """On each parameter, if the sites were observed directly.

        It is tr((K dC)^2) / 2, summed over the signed blocks, but at least 1.
        """
        found = []
        for step in _DIFFERENCE_STEP * np.eye(len(parameters)):
            moved = self._correlation.at(parameters + step, self.separations)
            change = np.append(moved - self._correlation.at(parameters, self.separations), 0.0)
            total = 0.0
            for codes, counts, part in self._layouts:
                inverses = self._invert(parameters)[0][part].reshape(codes.shape)
                product = inverses @ change[codes]
                total += counts @ np.einsum("kab,kba->k", product, product)
            found.append(total / 2 / _DIFFERENCE_STEP**2)
        return np.maximum(found, 1.0)

    def gradient(self, parameters: FloatArray, by_precision: FloatArray) -> FloatArray:
        """The derivative of by_precision @ precision + log determinant / 2."""
        flat = self._invert(parameters)[0]
        if self._targets is not None:
            by_precision = by_precision[self._targets] * self._signs
        by_flat = _sums(self._sources, by_precision, self._n_stored)
        by_correlation = np.zeros(len(self.separations) + 1)
        for codes, counts, part in self._layouts:
            inverses = flat[part].reshape(codes.shape)
            # With K = C^-1, dK = -K dC K and d log det K = -tr(K dC). An entry below the diagonal
            # stands for two, which cancels the halves.
            by_block = _sandwiches(inverses, by_flat[part].reshape(codes.shape))
            by_block += counts[:, None, None] * inverses
            by_block *= np.tri(codes.shape[1], k=-1)
            by_correlation -= np.bincount(codes.ravel(), by_block.ravel(), len(by_correlation))
        return self._correlation.gradient(parameters, self.separations, by_correlation[:-1])

    def suits_low_rank(self, rank: int) -> bool:
        """Whether `low_rank_gradient` applies, and costs less than `gradient`."""
        cubes = sum(codes.size * codes.shape[1] for codes, _, _ in self._layouts)
        return self._targets is None and rank * len(self._codes) < cubes

    def low_rank_gradient(self, parameters: FloatArray, images: FloatArray) -> FloatArray:
        """The derivative of (log det K - tr(E'KE)) / 2 at a fixed E, given the `images` KE."""
        by_entry = self.pattern.products(images, images) - self.precision(parameters)[0]
        by_correlation = _sums(self._codes, by_entry)[:-1]
        return self._correlation.gradient(parameters, self.separations, by_correlation)


@stored("terms.sites")
@dataclass(frozen=True)
class Sites:
    """Site i lies at `positions[i]` in the group `codes[i]`. Different groups are independent."""

    correlation: Correlation
    codes: IntArray
    positions: FloatArray

    def take(self, rows: IntArray) -> Sites:
        return replace(self, codes=self.codes[rows], positions=self.positions[rows])

    @cached_property
    def order(self) -> IntArray:
        """The sites by group, and then by position."""
        return np.lexsort((*self.positions.T[::-1], self.codes))

    def has_ties(self) -> bool:
        """Whether two sites of one group have the same position."""
        both = np.column_stack([self.codes, self.positions])[self.order]
        return bool((both[1:] == both[:-1]).all(axis=1).any())

    @cached_property
    def blocks(self) -> Blocks:
        codes = self.codes[self.order]
        opens_group = np.append(True, codes[1:] != codes[:-1])
        places = np.arange(len(codes))
        firsts = np.maximum.accumulate(places * opens_group)  # of those that a site depends on
        memory = self.correlation.memory
        if memory is not None:
            # A run of `memory` consecutive times screens off all that came before it.
            times = self.positions[self.order, 0]
            n_runs = max(len(times) - memory, 0)
            is_run = times[memory - 1 :][:n_runs] - times[:n_runs] == memory - 1
            screened = np.append(np.zeros(len(times) - n_runs, int), places[:n_runs] * is_run)
            firsts = np.maximum(firsts, np.maximum.accumulate(screened))
        # A clique ends where the next site no longer depends on its first one.
        lasts = np.flatnonzero(np.append(firsts[1:] != firsts[:-1], True))
        firsts = firsts[lasts]
        overlaps = lasts[:-1] + 1 - firsts[1:]
        shared = overlaps > 0
        return Blocks(
            self,
            self.order,
            np.append(firsts, firsts[1:][shared]),
            np.append(lasts + 1 - firsts, overlaps[shared]),
            np.append(np.ones(len(firsts)), -np.ones(shared.sum())),
        )

    def between(self, parameters: FloatArray, first: FloatArray, second: FloatArray) -> FloatArray:
        """The correlations of positions in one group, taking equal ones as the same site."""
        separations = self.correlation.separations(first, second)
        found = self.correlation.at(parameters, separations.ravel()).reshape(separations.shape)
        return np.where((first == second).all(axis=-1), 1.0, found)
