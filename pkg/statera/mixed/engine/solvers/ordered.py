"""H = Q + A'WA for any sparse prior precision Q, and for weights W that may couple rows."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from statera._core.memory import require_memory
from statera._core.types import FloatArray, IntArray
from statera._kernels import mixed_pairs, mixed_sparse
from statera.mixed.engine.solvers.exact import interruptibly
from statera.mixed.terms.base import padded_matrix
from statera.mixed.terms.cholesky import SparseCholesky
from statera.mixed.terms.pattern import SymmetricPattern


def _occupied(columns: NDArray[np.int32], size: int) -> sparse.csr_array:
    return padded_matrix(np.ones(columns.shape), columns, size)


class Ordered:
    """The exact factor, in an order that limits its fill.

    `columns` are those of each row of A, and `prior` is the pattern of Q, whose values the caller
    keeps in `precision`. `coupled` is the pattern of W, unless that is diagonal. The inverse also
    covers the pairs of columns in each row of `wanted`.
    """

    inverse_error = 0.0

    def __init__(
        self,
        columns: NDArray[np.int32],
        prior: SymmetricPattern,
        coupled: SymmetricPattern | None = None,
        wanted: NDArray[np.int32] | None = None,
    ) -> None:
        self._columns = columns
        self.coupled = coupled
        self.precision = np.ones(len(prior.rows))
        rows = _occupied(columns, prior.size)
        linked = rows
        if coupled is not None:
            require_memory(
                16.0 * len(coupled.rows) * columns.shape[1] ** 2,
                "The correlated residuals",
                "Use smaller groups in correlation=, or fewer random effects.",
            )
            linked = coupled.sparse(np.ones(len(coupled.rows))) @ rows
        graph = rows.T @ linked + prior.sparse(self.precision)
        if wanted is not None:
            graph += _occupied(wanted, prior.size).T @ _occupied(wanted, prior.size)
        self._factor = SparseCholesky(graph)
        self._prior_places = self._factor.places(prior.rows, prior.columns)
        self.entries = self.entries_of(columns)
        if coupled is not None:
            first = columns[coupled.rows]
            second = columns[coupled.columns]
            self._pair_places = self._factor.places(first[:, :, None], second[:, None, :])

    def entries_of(self, columns: NDArray[np.int32]) -> mixed_sparse.Rows:
        """The stored values and inverse, as rows with these columns see them."""
        first, second = np.triu_indices(columns.shape[1])
        places = self._factor.places(columns[:, first], columns[:, second])
        return mixed_sparse.Rows(places, self._factor.values, self._factor.inverse)

    def assemble(self, a: FloatArray, weights: FloatArray, predictor_of: IntArray) -> None:
        """Set the matrix that the other methods work on."""
        values = self._factor.values
        if self.coupled is None:
            self.entries.assemble(a, weights, predictor_of)
        else:
            pairs = self.coupled.rows, self.coupled.columns, weights[0, 0]
            values[:] = 0
            mixed_pairs.add_coupled(*pairs, a, self._columns, self._pair_places, values)
        values[self._prior_places] += self.precision

    def prepare(self) -> bool:
        return not math.isnan(self.factorise())

    def factorise(self) -> float:
        return interruptibly(self._factor.factorise, len(self._factor.values))

    def solve(self, right: FloatArray) -> None:
        right[:] = self._factor.solve(right)

    def invert(self, precise: bool = False) -> None:
        interruptibly(self._factor.invert, len(self._factor.values))

    def inverse_on_prior(self) -> FloatArray:
        """The entries of H^-1 on the pattern of Q."""
        return self._factor.inverse[self._prior_places]

    def inverse_blocks(self, slots: NDArray[np.int32]) -> FloatArray:
        """The block of H^-1 among the columns in each row of `slots`."""
        return self._factor.inverse[self._factor.places(slots[:, :, None], slots[:, None, :])]

    def coupled_inverse(self, a: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
        """W A H^-1 at each row's own columns, and A H^-1 A' on the pattern of W."""
        assert self.coupled is not None
        pairs = self.coupled.rows, self.coupled.columns, weights
        return mixed_pairs.coupled_inverse(*pairs, a, self._pair_places, self._factor.inverse)
