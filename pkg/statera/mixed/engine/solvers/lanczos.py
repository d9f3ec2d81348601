"""Functions of a symmetric matrix C, applied to a few vectors by Lanczos's method.

See Ubaru, Chen and Saad (2017), Fast estimation of tr(f(A)) via stochastic Lanczos quadrature.
"""

from collections.abc import Callable

import numpy as np

from statera._core.memory import require_memory
from statera._core.types import FloatArray

MOST_STEPS = 1000  # about 8 are usual, and dozens where the factors are weakly linked


class Krylov:
    """For each row z of `vectors`, a basis of z, Cz, C^2 z, ... in which C x = z is solved to the
    relative `tolerance`. `multiply` maps rows z to rows Cz.

    In that basis C has the eigenvalues `values`, and z has the `coordinates` along their vectors.
    The search ends early, with a value of 0 or less, if C is not positive definite.
    """

    def __init__(
        self, multiply: Callable[[FloatArray], FloatArray], vectors: FloatArray, tolerance: float
    ) -> None:
        count, size = vectors.shape
        basis = np.empty((16, count, size))
        diagonal, beside = np.zeros((2, MOST_STEPS + 1, count))
        beside[0] = np.sqrt(np.einsum("mn,mn->m", vectors, vectors))
        following = vectors
        residual = np.ones(count)
        pivot = np.full(count, np.inf)
        for k in range(MOST_STEPS):
            if k == len(basis):
                require_memory(3.0 * basis.nbytes, "The iterative solver", "Use fewer terms.")
                basis, earlier = np.empty((2 * k, count, size)), basis
                basis[:k] = earlier
            np.divide(following, np.where(beside[k] > 0, beside[k], 1)[:, None], out=basis[k])
            following = multiply(basis[k])
            diagonal[k] = np.einsum("mn,mn->m", following, basis[k]) + (beside[k] == 0)
            following -= diagonal[k][:, None] * basis[k]
            if k:
                following -= beside[k][:, None] * basis[k - 1]
            beside[k + 1] = np.sqrt(np.einsum("mn,mn->m", following, following))
            pivot = diagonal[k] - beside[k] ** 2 / pivot  # of the tridiagonal matrix's LDL'
            if not (pivot > 0).all():
                break
            residual *= beside[k + 1] / pivot
            if residual.max() < tolerance:
                break
        self.settled = bool(residual.max() < tolerance)
        self._basis = basis[: k + 1].transpose(1, 0, 2)
        at = np.arange(k + 1)
        tridiagonal = np.zeros((count, k + 1, k + 1))
        tridiagonal[:, at, at] = diagonal[: k + 1].T
        tridiagonal[:, at[1:], at[:-1]] = beside[1 : k + 1].T
        if not np.isfinite(tridiagonal).all():  # an overflow counts as not positive definite
            tridiagonal[:] = -np.eye(k + 1)
        self.values, self._axes = np.linalg.eigh(tridiagonal)
        self.coordinates = self._axes[:, 0] * beside[0][:, None]

    def expand(self, coordinates: FloatArray) -> FloatArray:
        """From count x r x steps coordinates along the eigenvectors, count x r x size vectors."""
        return coordinates @ self._axes.transpose(0, 2, 1) @ self._basis

    def apply(self, function_values: FloatArray) -> FloatArray:
        """f(C) z, given f(values)."""
        return self.expand((function_values * self.coordinates)[:, None])[:, 0]

    def log_remainder(self) -> float:
        """The sum of z'(log C - C + I)z."""
        return float((self.coordinates**2 * (np.log(self.values) - self.values + 1)).sum())

    def log_remainder_slope(self, tolerance: float) -> tuple[FloatArray, FloatArray]:
        """Its derivative by C, as a sum of weight * y y': the weights, and y's coordinates.

        By the Daleckii-Krein formula it holds the divided differences of the function, and those
        of a logarithm have a rank of a few.
        """
        low = np.minimum(self.values[:, :, None], self.values[:, None, :])
        excess = (np.abs(self.values[:, :, None] - self.values[:, None, :]) / low).clip(1e-100)
        divided = np.log1p(excess) / (excess * low) - 1
        weights, vectors = np.linalg.eigh(
            divided * self.coordinates[:, :, None] * self.coordinates[:, None, :]
        )
        order = np.argsort(-np.abs(weights), axis=1)
        weights = np.take_along_axis(weights, order, 1)
        rank = (np.abs(weights) > tolerance * np.abs(weights).max()).any(axis=0).sum()
        kept = np.take_along_axis(vectors.transpose(0, 2, 1), order[:, :rank, None], 1)
        return weights[:, :rank], kept
