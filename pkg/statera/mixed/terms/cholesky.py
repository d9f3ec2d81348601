"""Cholesky's method for a sparse matrix whose pattern stays while its values change.

The columns are put in the multiple minimum degree order of Liu (1985), as SuperLU implements it,
which keeps the factor sparse. The kernel `mixed_supernodes` then works on dense blocks.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from statera._core.memory import require_memory
from statera._core.types import FloatArray, IntArray
from statera._kernels import mixed_supernodes as kernel
from statera.mixed.terms.pattern import SymmetricPattern

_TOO_SMALL_TO_ORDER = 40  # even a full factor then costs less than finding an order
# Minimum degree is slow on columns with very many entries, and would put them last anyway. The
# limit, in units of the root of the size, is the default of the AMD library.
_CROWDED = 10


def _minimum_degree(graph: sparse.csr_array) -> NDArray[np.int32]:
    """Each column's position in an order that causes little fill."""
    from scipy.sparse.linalg import spilu

    size = graph.shape[0]
    degrees = np.diff(graph.indptr)
    crowded = degrees > min(_CROWDED * np.sqrt(size), size - 1)
    order = np.flatnonzero(~crowded)
    if len(order) > _TOO_SMALL_TO_ORDER:
        part = graph[order][:, order] if crowded.any() else graph
        # SciPy offers the order only with a factor, so ask for one that drops every entry.
        dominant = sparse.csc_array(part.astype(float) + size * sparse.eye_array(len(order)))
        options = {"SymmetricMode": True, "Equil": False, "RowPerm": "NOROWPERM"}
        factor = spilu(dominant, 1.0, 1, "basic", "MMD_AT_PLUS_A", 0.0, 1, 1, options)
        order = order[np.argsort(factor.perm_c)]
    return np.argsort(np.append(order, np.flatnonzero(crowded))).astype(np.int32)


def _moved(
    graph: sparse.csr_array, position: NDArray[np.int32]
) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """The compressed rows of a pattern, with its rows and columns at new positions."""
    rows = graph[np.argsort(position)]
    return rows.indptr.astype(np.int32), position[rows.indices]


class SparseCholesky:
    """The factor of a symmetric matrix with the pattern of `graph`, which must hold its diagonal.

    Write the matrix into `values` at its `places`, and call `factorise`. After `invert`, `inverse`
    holds the entries of the inverse at the same places.
    """

    def __init__(self, graph: sparse.sparray) -> None:
        graph = sparse.csr_array(graph, dtype=bool)
        position = _minimum_degree(graph)
        tree = kernel.elimination_tree(*_moved(graph, position))
        self._position = kernel.postorder(tree)[position]
        self._order = np.argsort(self._position)
        pattern = _moved(graph, self._position)
        parent = kernel.elimination_tree(*pattern)
        counts = kernel.column_counts(*pattern, parent)
        require_memory(
            32.0 * counts.sum(),  # the factor and the inverse, in panels up to half empty
            "The Cholesky factor of the random effects",
            "Use fewer sites, times or levels.",
        )
        self._nodes = kernel.Supernodes(*pattern, parent, counts, kernel.partition(parent, counts))
        self.values = np.zeros(self._nodes.count)
        self.inverse = np.zeros(self._nodes.count)

    @classmethod
    def of(cls, pattern: SymmetricPattern, values: FloatArray) -> SparseCholesky:
        """The finished factor of one positive definite matrix."""
        factor = cls(pattern.sparse(np.ones(len(values))))
        factor.values[factor.places(pattern.rows, pattern.columns)] = values
        if np.isnan(factor.factorise()):
            raise np.linalg.LinAlgError("The precision matrix is not positive definite.")
        return factor

    def places(self, rows: NDArray[np.int32], columns: NDArray[np.int32]) -> IntArray:
        """Where these entries are stored. The two arguments broadcast."""
        rows, columns = np.broadcast_arrays(self._position[rows], self._position[columns])
        return self._nodes.places(rows.ravel(), columns.ravel()).reshape(rows.shape)

    def factorise(self) -> float:
        """The log determinant, or NaN if the matrix is not positive definite."""
        return self._nodes.factorise(self.values)

    def invert(self) -> None:
        self._nodes.invert(self.values, self.inverse)

    def solve(self, right: FloatArray) -> FloatArray:
        """The inverse times the columns of `right`."""
        x = right.take(self._order, axis=0)
        self._nodes.forward(self.values, x)
        self._nodes.backward(self.values, x)
        return x.take(self._position, axis=0)

    def whiten(self, right: FloatArray) -> FloatArray:
        """Columns that have the matrix as their covariance, made uncorrelated with variance 1."""
        x = np.ascontiguousarray(right[self._order])
        self._nodes.forward(self.values, x)
        return x[self._position]

    def draw(self, rng: np.random.Generator) -> FloatArray:
        """A normal vector that has the matrix as its precision."""
        x = rng.standard_normal((len(self._order), 1))
        self._nodes.backward(self.values, x)
        return x[self._position, 0]
