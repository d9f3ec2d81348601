"""Covariance matrices with fewer parameters than entries: compound symmetry and AR(1).

Each maps unconstrained parameters smoothly onto a square root, and can reach its boundary. The
last parameter is an angle that sets the correlation.
"""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from statera._core.types import FloatArray
from statera.mixed.formula.design import Grouping

Number = TypeVar("Number", np.float64, np.complex128)


class Structure:
    """The covariance of a block of q effects. With fewer than `least_size`, it is any matrix."""

    least_size = 2

    def __init__(self, q: int) -> None:
        self.q = q

    def loading(self, parameters: NDArray[Number]) -> NDArray[Number]:
        raise NotImplementedError

    def roots(self, variances: FloatArray) -> FloatArray:
        """The parameters before the angle."""
        raise NotImplementedError

    def angle(self, correlation: float) -> float:
        raise NotImplementedError

    def rescaling(self, z: FloatArray) -> FloatArray:
        """The change of the columns' units that keeps the structure's form, and makes their mean
        square 1."""
        return np.diag((z**2).mean(axis=0) ** -0.5)

    def parameters(self, loading: FloatArray) -> FloatArray:
        """The inverse of `loading`; for a matrix of another form, a start near it."""
        covariance = loading @ loading.T
        variances = covariance.diagonal()
        sd = np.sqrt(variances[variances > 0])
        correlations = (
            covariance[np.ix_(variances > 0, variances > 0)].diagonal(1) / sd[1:] / sd[:-1]
        )
        correlation = float(correlations.mean()) if len(correlations) else 0.0
        return np.append(self.roots(variances), self.angle(correlation))

    def jacobian(self, parameters: FloatArray) -> FloatArray:
        """Parameters x q x q, exact to rounding by the complex step (Squire and Trapp 1998)."""
        steps = 1e-30j * np.eye(len(parameters))
        return np.array([self.loading(parameters + step).imag for step in steps]) / 1e-30

    @property
    def size(self) -> int:
        return len(self.roots(np.ones(self.q))) + 1


class Autoregressive(Structure):
    """One deviation, and correlations rho^|i - j| with rho = sin(angle)."""

    def loading(self, parameters: NDArray[Number]) -> NDArray[Number]:
        deviation, angle = parameters
        powers = np.append(1, np.full(self.q - 1, np.sin(angle)).cumprod())
        root = np.tril(powers[np.subtract.outer(*[np.arange(self.q)] * 2)])
        root[:, 1:] *= np.cos(angle)
        return deviation * root

    def rescaling(self, z: FloatArray) -> FloatArray:
        return np.eye(self.q) / np.sqrt((z**2).mean())

    def roots(self, variances: FloatArray) -> FloatArray:
        return np.sqrt([variances.mean()])

    def angle(self, correlation: float) -> float:
        return float(np.arcsin(np.clip(correlation, -1, 1)))


class CompoundSymmetry(Structure):
    """A deviation for each effect and one correlation, as in glmmTMB. The deviations are squares,
    since a negative one would turn its correlations' sign."""

    least_size = 3

    def loading(self, parameters: NDArray[Number]) -> NDArray[Number]:
        q = self.q
        angle = parameters[-1]
        along = np.sqrt(q) * np.sin(angle)
        across = np.sqrt(q / (q - 1)) * np.cos(angle)
        return parameters[:-1, None] ** 2 * (across * np.eye(q) + (along - across) / q)

    def roots(self, variances: FloatArray) -> FloatArray:
        return variances**0.25

    def angle(self, correlation: float) -> float:
        return float(np.arcsin(np.sqrt(np.clip((1 + (self.q - 1) * correlation) / self.q, 0, 1))))


_STRUCTURES = {"ar1": Autoregressive, "cs": CompoundSymmetry}


def structure_of(grouping: Grouping, block: int) -> Structure | None:
    """None where the covariance is free, as that of cs() is with two effects."""
    kind = _STRUCTURES.get(grouping.structure(block))
    q = grouping.blocks[block].stop - grouping.blocks[block].start
    return kind(q) if kind is not None and q >= kind.least_size else None


def covariance_directions(grouping: Grouping, loading: FloatArray) -> list[FloatArray]:
    """The derivative of a grouping's covariance matrix in each of its parameters.

    A free block's parameters are its entries.
    """
    found = []
    for k, block in enumerate(grouping.blocks):
        if (structure := structure_of(grouping, k)) is None:
            units = np.eye(block.stop - block.start)
            halves = [np.outer(a, b) / (1 + a @ b) for i, a in enumerate(units) for b in units[i:]]
        else:
            parameters = structure.parameters(loading[block, block])
            halves = list(structure.jacobian(parameters) @ structure.loading(parameters).T)
        for half in halves:
            found.append(np.zeros_like(loading))
            found[-1][block, block] = half + half.T
    return found
