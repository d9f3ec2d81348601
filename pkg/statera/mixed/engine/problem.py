"""A model in the engine's own coordinates: rows sorted by group, columns orthonormal."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from statera._core.errors import InputError, listing
from statera._core.types import FloatArray, IntArray
from statera._kernels import mixed_density
from statera._kernels.mixed_groups import order_by_group
from statera.mixed.engine.system import System
from statera.mixed.formula.design import Grouping, Matrices
from statera.mixed.rank import independent_columns
from statera.mixed.response import Response


def _whitening(grouping: Grouping) -> FloatArray:
    transform = np.zeros((len(grouping.columns),) * 2)
    for block in grouping.blocks:
        kept, part = independent_columns(grouping.z[:, block])
        if len(kept) < block.stop - block.start:
            lost = np.delete(np.array(grouping.columns[block], dtype=object), kept)
            raise InputError(
                f"The random effect(s) {listing(lost)} of {grouping.name} are constant or "
                "collinear with the others of that term; remove them."
            )
        transform[block, block] = part
    return transform


class Problem:
    """Holds the scaled data, and the layout of the *point*: beta, each loading, then the scale.

    Scaling makes the optimiser's path independent of the covariates' units. Columns of X that
    depend on earlier ones are left out; `kept` lists the others.
    """

    def __init__(self, response: Response, matrices: Matrices) -> None:
        largest = max(matrices.groupings, key=lambda g: len(g.levels) * len(g.columns))
        self.order, self.starts = order_by_group(largest.codes, len(largest.levels))
        self.kept, self.x_transform = independent_columns(matrices.x)
        by_column = matrices.keep_columns(self.kept).x.T.take(self.order, axis=1)
        self.x = (self.x_transform.T @ by_column).T
        self.offset = matrices.offset[self.order]
        self.z_transforms = [_whitening(g) for g in matrices.groupings]
        self.groupings = [
            replace(g, codes=g.codes[self.order], z=g.z.take(self.order, axis=0) @ transform)
            for g, transform in zip(matrices.groupings, self.z_transforms, strict=True)
        ]
        self.family = response.family
        self.set_response(response)

        self.n_fixed = len(self.kept)
        ends = np.cumsum([self.n_fixed, *(len(g.columns) ** 2 for g in self.groupings)]).tolist()
        self.loading_slices = [slice(a, b) for a, b in zip(ends[:-1], ends[1:], strict=True)]
        self.size = ends[-1] + self.family.has_scale

    def set_response(self, response: Response) -> None:
        """Take a response in the data's row order."""
        self.response = response.take(self.order)
        self.normaliser = self.response.normaliser()

    @cached_property
    def system(self) -> System:
        """Built on first use, as the simplest models do without it."""
        return System(self.groupings)

    def loadings(self, point: FloatArray) -> list[FloatArray]:
        """Views into the point."""
        places = zip(self.groupings, self.loading_slices, strict=True)
        return [point[place].reshape(len(g.columns), -1) for g, place in places]

    def scale(self, point: FloatArray) -> tuple[float, float]:
        """The scale, and its derivative by the point's last entry."""
        return self.family.scale(point[-1]) if self.family.has_scale else (1.0, 0.0)

    def fixed_predictor(self, point: FloatArray) -> FloatArray:
        eta = self.x @ point[: self.n_fixed]
        eta += self.offset
        return eta

    def density(self, eta: FloatArray, scale: float, out: FloatArray) -> tuple[float, float]:
        """See `mixed_density.evaluate`."""
        response = self.response
        return mixed_density.evaluate(
            self.family.code, response.y, response.weights, eta, scale, out
        )

    def variance_entries(self) -> IntArray:
        """Where the lower triangle of each block of each loading lies in the point."""
        entries = [
            place.start + row * len(g.columns) + column
            for g, place in zip(self.groupings, self.loading_slices, strict=True)
            for block in g.blocks
            for row in range(block.start, block.stop)
            for column in range(block.start, row + 1)
        ]
        return np.array(entries, dtype=np.int64)

    def free_entries(self) -> IntArray:
        """Every entry of the point that a fit estimates."""
        scale = np.arange(self.loading_slices[-1].stop, self.size)
        return np.concatenate([np.arange(self.n_fixed), self.variance_entries(), scale])

    def to_point(self, beta: FloatArray, loadings: list[FloatArray], scale: float) -> FloatArray:
        """A point from estimates in the data's units."""
        pairs = zip([self.x_transform, *self.z_transforms], [beta, *loadings], strict=True)
        parts = [np.linalg.solve(transform, value).ravel() for transform, value in pairs]
        tail = [self.family.scale_parameter(scale)] if self.family.has_scale else []
        return np.concatenate([*parts, tail])
