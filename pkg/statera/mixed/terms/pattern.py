"""Symmetric matrices whose values change while the places of their non-zero entries do not."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from statera._core.types import FloatArray, IntArray
from statera._kernels import mixed_pairs

# Above this share of non-zero entries, a product with many columns is faster by BLAS.
_DENSE_SHARE = 0.2
_MANY_COLUMNS = 8


class SymmetricPattern:
    """The entries (rows[k], columns[k]) of a lower triangle, each listed once, in any order.

    A matrix on the pattern is the vector of its values there. An entry off the diagonal stands
    for its mirror image too, so a derivative by it counts both.
    """

    def __init__(self, rows: ArrayLike, columns: ArrayLike, size: int) -> None:
        self.rows = np.maximum(rows, columns).astype(np.int32)
        self.columns = np.minimum(rows, columns).astype(np.int32)
        self.size = size

    @classmethod
    def diagonal(cls, size: int) -> SymmetricPattern:
        return cls(np.arange(size), np.arange(size), size)

    @classmethod
    def full(cls, size: int) -> SymmetricPattern:
        rows, columns = np.tril_indices(size)
        return cls(rows, columns, size)

    @classmethod
    def of(cls, matrix: sparse.sparray) -> SymmetricPattern:
        """The stored entries of a symmetric sparse matrix."""
        lower = sparse.coo_array(sparse.tril(matrix))
        lower.sum_duplicates()
        return cls(lower.row, lower.col, matrix.shape[0])

    @classmethod
    def joined(cls, parts: list[tuple[int, SymmetricPattern]], size: int) -> SymmetricPattern:
        """Patterns along the diagonal, each from the given row. Their entries follow in turn."""
        none = np.zeros(0, dtype=np.int32)
        rows = np.concatenate([none, *(first + part.rows for first, part in parts)])
        columns = np.concatenate([none, *(first + part.columns for first, part in parts)])
        return cls(rows, columns, size)

    @cached_property
    def counts(self) -> FloatArray:
        """How often each entry occurs in the whole matrix: 1 on the diagonal, and otherwise 2."""
        return np.where(self.rows == self.columns, 1.0, 2.0)

    @cached_property
    def _flat(self) -> IntArray:
        return self.rows.astype(np.int64) * self.size + self.columns

    def entries(self, matrix: FloatArray | sparse.sparray) -> FloatArray:
        """The values of a dense or sparse matrix on the pattern."""
        if sparse.issparse(matrix):
            return np.asarray(sparse.csr_array(matrix)[self.rows, self.columns]).ravel()
        return np.asarray(matrix).take(self._flat)

    def dense(self, values: FloatArray) -> FloatArray:
        """The whole matrix."""
        matrix = np.zeros((self.size, self.size))
        mixed_pairs.fill(self.rows, self.columns, values, matrix)
        return matrix

    def sparse(self, values: FloatArray) -> sparse.csr_array:
        """The whole matrix, in compressed rows."""
        halves = values * self.counts / 2
        lower = sparse.csr_array((halves, (self.rows, self.columns)), (self.size, self.size))
        return lower + lower.T

    def _suits_blas(self, width: int) -> bool:
        return width >= _MANY_COLUMNS and 2 * len(self.rows) > _DENSE_SHARE * self.size**2

    def times(self, values: FloatArray, x: FloatArray) -> FloatArray:
        """The matrix times a vector, or times the columns of a matrix."""
        block = np.ascontiguousarray(x[:, None] if x.ndim == 1 else x)
        if self._suits_blas(block.shape[1]):
            return self.dense(values) @ block
        return mixed_pairs.times(self.rows, self.columns, values, block).reshape(x.shape)

    def products(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """The values of left @ right.T on the pattern."""
        if self._suits_blas(left.shape[1]):
            return self.entries(left @ right.T)
        left = np.ascontiguousarray(left)
        right = np.ascontiguousarray(right)
        return mixed_pairs.dots(self.rows, self.columns, left, right)
