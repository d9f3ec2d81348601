"""A model in the engine's own coordinates: rows sorted by group, columns orthonormal."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statera._core.errors import InputError, listing
from statera._core.types import FloatArray, IntArray
from statera._kernels.mixed_groups import order_by_group
from statera.mixed.engine.solvers.iterative import Iterative
from statera.mixed.engine.solvers.system import Solver, System
from statera.mixed.engine.structures import Structure, structure_of
from statera.mixed.engine.tall import density, sorted_product
from statera.mixed.formula.design import Grouping, Matrices
from statera.mixed.rank import independent_columns
from statera.mixed.response import Response


def _whitening(grouping: Grouping) -> FloatArray:
    transform = np.zeros((len(grouping.columns),) * 2)
    for k, block in enumerate(grouping.blocks):
        z = grouping.z[:, block]
        kept, part = independent_columns(z)
        if len(kept) < block.stop - block.start:
            lost = np.delete(np.array(grouping.columns[block], dtype=object), kept)
            raise InputError(
                f"The random effect(s) {listing(lost)} of {grouping.name} are constant or "
                "collinear with the others of that term; remove them."
            )
        if structure_of(grouping, k) is not None:  # only changes of unit keep its form
            squares = (z**2).mean(axis=0 if grouping.structure(k) == "cs" else None)
            part = np.eye(len(kept)) / np.sqrt(squares)
        transform[block, block] = part
    return transform


class Fixed(NamedTuple):
    """One predictor's fixed part. Its coefficients lie `at` that part of the point."""

    x: FloatArray
    offset: FloatArray
    kept: IntArray
    transform: FloatArray
    at: slice


class Shaped(NamedTuple):
    """A block with a structure, and where its q x q entries lie in the point."""

    structure: Structure
    entries: IntArray

    @property
    def parameters(self) -> IntArray:
        """The entries that stand for the parameters in a contracted point."""
        return self.entries.ravel()[: self.structure.size]


class Problem:
    """Holds the scaled data, and the layout of the *point*: each predictor's beta, each loading,
    then the scale. `matrices` are the first predictor's, and `others` the rest by name.

    Scaling makes the optimiser's path independent of the covariates' units. Columns of X that
    depend on earlier ones are left out; `kept` lists the others. `x`, `offset` and `kept` are the
    first predictor's. Searches move in *contracted* points, which hold a structure's parameters in
    place of its loading.
    """

    def __init__(
        self,
        response: Response,
        matrices: Matrices,
        others: Mapping[str, Matrices] | None = None,
        solver: Solver = "auto",
    ) -> None:
        self.family, self.solver = response.family, solver
        every = [matrices, *((others or {})[name] for name in self.family.predictors[1:])]
        groupings = [g for each in every for g in each.groupings]
        self.owners = [k for k, each in enumerate(every) for _ in each.groupings]
        self.random = sorted(set(self.owners))  # the predictors with random effects
        if groupings:
            largest = max(groupings, key=lambda g: len(g.levels) * len(g.columns))
            self.order, self.starts = order_by_group(largest.codes, len(largest.levels))
        else:
            self.order = np.arange(len(response.y))
        self.fixed: list[Fixed] = []
        self.n_fixed = 0
        for each in every:
            self._add_fixed(each)
        self.x, self.offset, self.kept = self.fixed[0][:3]
        self.x_transform = np.zeros((self.n_fixed, self.n_fixed))
        for part in self.fixed:
            self.x_transform[part.at, part.at] = part.transform
        self.z_transforms = [_whitening(g) for g in groupings]
        self.groupings = [
            replace(g, codes=g.codes[self.order], z=g.z.take(self.order, axis=0) @ transform)
            for g, transform in zip(groupings, self.z_transforms, strict=True)
        ]
        self.set_response(response)

        ends = np.cumsum([self.n_fixed, *(len(g.columns) ** 2 for g in self.groupings)]).tolist()
        self.loading_slices = [slice(a, b) for a, b in zip(ends[:-1], ends[1:], strict=True)]
        self.all_loadings = slice(ends[0], ends[-1])
        self.size = ends[-1] + self.family.has_scale
        self.shaped: list[Shaped] = []
        variance_entries = []
        for g, entries in zip(self.groupings, self.loadings(np.arange(self.size)), strict=True):
            for k, block in enumerate(g.blocks):
                if (structure := structure_of(g, k)) is None:
                    rows = entries[block, block].tolist()
                    variance_entries += [at for r, row in enumerate(rows) for at in row[: r + 1]]
                else:
                    self.shaped.append(Shaped(structure, entries[block, block].astype(np.int64)))
                    variance_entries += self.shaped[-1].parameters.tolist()
        self._variance_entries = np.array(variance_entries, dtype=np.int64)

    def _add_fixed(self, matrices: Matrices) -> None:
        kept, transform = independent_columns(matrices.x)
        x = sorted_product(matrices.keep_columns(kept).x, self.order, transform)
        at, self.n_fixed = slice(self.n_fixed, self.n_fixed + len(kept)), self.n_fixed + len(kept)
        self.fixed.append(Fixed(x, matrices.offset[self.order], kept, transform, at))

    def set_response(self, response: Response) -> None:
        """Take a response in the data's row order."""
        self.response = response.take(self.order)
        if self.family.has_kernel:
            self.normaliser = self.response.normaliser()

    @cached_property
    def system(self) -> System:
        """Built on first use, as the simplest models do without it."""
        return System(self.groupings, [self.random.index(k) for k in self.owners], self.solver)

    @property
    def iterative(self) -> Iterative | None:
        """The system's solver, unless that is exact."""
        factor = self.system.factor if len(self.groupings) > 1 else None
        return factor if isinstance(factor, Iterative) else None

    def loadings(self, point: FloatArray) -> list[FloatArray]:
        """Views into the point."""
        places = zip(self.groupings, self.loading_slices, strict=True)
        return [point[place].reshape(len(g.columns), -1) for g, place in places]

    def scale(self, point: FloatArray) -> tuple[float, float]:
        """The scale, and its derivative by the point's last entry."""
        family = self.family
        return family.scale(point[-1]) if family.has_scale else (family.held_scale, 0.0)

    def fixed_predictor(self, point: FloatArray, predictor: int = 0) -> FloatArray:
        part = self.fixed[predictor]
        eta = part.x @ point[part.at]
        eta += part.offset
        return eta

    def fixed_predictors(self, point: FloatArray) -> list[FloatArray]:
        return [self.fixed_predictor(point, k) for k in range(len(self.fixed))]

    def predictors(self, point: FloatArray, modes: list[FloatArray]) -> list[FloatArray]:
        """Each predictor with its random effects."""
        etas = self.fixed_predictors(point)
        parts = zip(self.groupings, self.owners, self.loadings(point), modes, strict=True)
        for g, owner, loading, mode in parts:
            etas[owner] += np.einsum("ik,ik->i", g.z, (mode @ loading.T).take(g.codes, axis=0))
        return etas

    def fill_gradient(
        self, gradient: FloatArray, point: FloatArray, by_etas: list[FloatArray], by_scale: float
    ) -> None:
        """Set the entries of beta and the scale."""
        for part, by_eta in zip(self.fixed, by_etas, strict=True):
            gradient[part.at] = by_eta @ part.x
        if self.family.has_scale:
            gradient[-1] = by_scale * self.scale(point)[1]

    def density(self, eta: FloatArray, scale: float, out: FloatArray) -> tuple[float, float]:
        """See `mixed_density.evaluate`."""
        return density(self.response, eta, scale, out)

    def variance_entries(self) -> IntArray:
        """Where a contracted point holds each block's lower triangle, or its parameters."""
        return self._variance_entries

    def free_entries(self) -> IntArray:
        """Every entry of a contracted point that a fit estimates."""
        scale = np.arange(self.all_loadings.stop, self.size)
        return np.concatenate([np.arange(self.n_fixed), self._variance_entries, scale])

    def contract(self, point: FloatArray) -> FloatArray:
        out = point.copy()
        for block in self.shaped:
            out[block.entries] = 0
            out[block.parameters] = block.structure.parameters(point[block.entries])
        return out

    def expand(self, contracted: FloatArray) -> FloatArray:
        out = contracted.copy()
        for block in self.shaped:
            out[block.entries] = block.structure.loading(contracted[block.parameters])
        return out

    def pull_back(self, contracted: FloatArray, by_entry: FloatArray) -> FloatArray:
        """Derivatives in a point's entries (first axis), turned into the contracted point's."""
        out = by_entry.copy()
        for block in self.shaped:
            jacobian = block.structure.jacobian(contracted[block.parameters])
            out[block.entries] = 0
            out[block.parameters] = np.tensordot(jacobian, by_entry[block.entries])
        return out

    def to_point(self, beta: FloatArray, loadings: list[FloatArray], scale: float) -> FloatArray:
        """A point from the estimates of all predictors, in the data's units."""
        pairs = zip([self.x_transform, *self.z_transforms], [beta, *loadings], strict=True)
        parts = [np.linalg.solve(transform, value).ravel() for transform, value in pairs]
        tail = [self.family.scale_parameter(scale)] if self.family.has_scale else []
        return np.concatenate([*parts, tail])
