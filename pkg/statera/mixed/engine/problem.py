"""A model in the engine's own coordinates: rows sorted by group, and columns orthonormal.

All of a model's parameters make one vector, the *point*. It holds, in this order, each predictor's
coefficients, each grouping's loading as a full matrix, each term's parameters, those of the
residual correlation, and the scale. Searches move in *contracted* points, where a structure such
as cs() has its few parameters in place of its loading.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statera._core.errors import InputError, listing
from statera._core.types import FloatArray, IntArray
from statera._kernels.mixed_groups import order_by_group
from statera.mixed.engine.solvers.effects import Blocks, Effects
from statera.mixed.engine.solvers.iterative import Iterative
from statera.mixed.engine.solvers.system import Solver, System
from statera.mixed.engine.structures import Structure, structure_of
from statera.mixed.engine.tall import density, sorted_product
from statera.mixed.formula.design import Grouping, Matrices
from statera.mixed.rank import independent_columns
from statera.mixed.response import Response
from statera.mixed.terms.residuals import ResidualCorrelation


def whitening(grouping: Grouping) -> FloatArray:
    """The matrix that makes each block of a grouping's columns orthonormal, as far as its
    structure allows."""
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
        if (structure := structure_of(grouping, k)) is not None:
            part = structure.rescaling(z)
        transform[block, block] = part
    return transform


class Fixed(NamedTuple):
    """One predictor's fixed part. `x` is the `kept` columns times `transform`, and its
    coefficients lie `at` that part of the point."""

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
    """The scaled data, and the layout of the point.

    Scaling makes the optimiser's path independent of the covariates' units. Columns of X that
    depend on earlier ones are left out. `matrices` are the first predictor's, and `others` are
    those of the rest, by name.

    Attributes
    ----------
    fixed : list of Fixed
        By predictor. `x`, `offset` and `kept` are those of the first.
    groupings, terms : list
        Those of all predictors. `owners` and `term_owners` give the number of each one's predictor.
    random : list of int
        The predictors that have random effects.
    order : array
        The data's rows in the engine's order. With one grouping, level j has the rows from
        `starts[j]`.
    loading_slices, term_slices : list of slice
        Each block's part of the point. `all_loadings` and `correlation_slice` are likewise.
    deviations : array
        The entries of the point that have the units of a predictor's standard deviation.
    """

    def __init__(
        self,
        response: Response,
        matrices: Matrices,
        others: Mapping[str, Matrices] | None = None,
        solver: Solver = "auto",
        correlation: ResidualCorrelation | None = None,
    ) -> None:
        self.family = response.family
        self.solver = solver
        self.correlation = correlation
        every = [matrices, *((others or {})[name] for name in self.family.predictors[1:])]
        blocks = Blocks.of(every)
        _, groupings, self.owners, self.terms, self.term_owners = blocks
        self.random = blocks.random
        self.has_only_groups = not self.terms and correlation is None
        if groupings and self.has_only_groups:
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
        self.z_transforms = [whitening(g) for g in groupings]
        self.groupings = [
            replace(g, codes=g.codes[self.order], z=g.z.take(self.order, axis=0) @ transform)
            for g, transform in zip(groupings, self.z_transforms, strict=True)
        ]
        self.set_response(response)
        self._lay_out()

    def _add_fixed(self, matrices: Matrices) -> None:
        kept, transform = independent_columns(matrices.x)
        x = sorted_product(matrices.keep_columns(kept).x, self.order, transform)
        at = slice(self.n_fixed, self.n_fixed + len(kept))
        self.n_fixed = at.stop
        self.fixed.append(Fixed(x, matrices.offset[self.order], kept, transform, at))

    def _lay_out(self) -> None:
        self.size = self.n_fixed

        def reserve(count: int) -> slice:
            self.size += count
            return slice(self.size - count, self.size)

        self.loading_slices = [reserve(len(g.columns) ** 2) for g in self.groupings]
        self.all_loadings = slice(self.n_fixed, self.size)
        self.term_slices = [reserve(rows.term.n_parameters) for rows in self.terms]
        self.correlation_slice = reserve(len(self.correlation.starts[0]) if self.correlation else 0)
        reserve(int(self.family.has_scale))

        deviations = list(range(self.n_fixed, self.all_loadings.stop))
        for rows, at in zip(self.terms, self.term_slices, strict=True):
            deviations += range(at.start, at.start + rows.term.n_deviations)
        self.deviations = np.array(deviations, dtype=np.int64)

        self.shaped: list[Shaped] = []
        variance_entries = []
        for g, at in zip(self.groupings, self.loading_slices, strict=True):
            entries = np.arange(at.start, at.stop).reshape(len(g.columns), -1)
            for k, block in enumerate(g.blocks):
                if (structure := structure_of(g, k)) is None:
                    rows_of_block = enumerate(entries[block, block].tolist())
                    variance_entries += [x for r, row in rows_of_block for x in row[: r + 1]]
                else:
                    self.shaped.append(Shaped(structure, entries[block, block].astype(np.int64)))
                    variance_entries += self.shaped[-1].parameters.tolist()
        variance_entries += range(self.all_loadings.stop, self.correlation_slice.stop)
        self._variance_entries = np.array(variance_entries, dtype=np.int64)

    def set_response(self, response: Response) -> None:
        """Take a response in the data's row order."""
        self.response = response.take(self.order)
        if self.family.has_kernel:
            self.normaliser = self.response.normaliser()

    @property
    def is_linear(self) -> bool:
        """Whether the responses are jointly normal, so that beta has a closed form."""
        return self.family.is_normal and self.random in ([], [0])

    # The random effects

    @property
    def blocks(self) -> Blocks:
        return Blocks(len(self.x), self.groupings, self.owners, self.terms, self.term_owners)

    @cached_property
    def system(self) -> System:
        """For independent rows. It is built on first use, as the simplest models do without it."""
        return self.blocks.system(self.random, self.solver)

    @cached_property
    def _coupled_system(self) -> System:
        assert self.correlation is not None
        return self.blocks.system([0], self.solver, self.correlation.sites.blocks.pattern)

    def effects(
        self, flat: FloatArray | None = None, is_restricted: bool = False, coupled: bool = False
    ) -> Effects:
        """With `flat` columns in the first predictor. The weights are for rows that are
        independent, or else `coupled` by the residual correlation."""
        if coupled:
            return Effects(self.blocks, self._coupled_system, [0], flat, is_restricted)
        if flat is None or 0 in self.random:
            return Effects(self.blocks, self.system, self.random, flat, is_restricted)
        random = [0, *self.random]
        return Effects(
            self.blocks, self.blocks.system(random, "exact"), random, flat, is_restricted
        )

    @property
    def iterative(self) -> Iterative | None:
        """The system's solver, unless that is exact."""
        if len(self.groupings) < 2 or self.correlation is not None:
            return None
        return self.system.factor if isinstance(self.system.factor, Iterative) else None

    # Reading a point

    def loadings(self, point: FloatArray) -> list[FloatArray]:
        """Each grouping's, as views into the point."""
        places = zip(self.groupings, self.loading_slices, strict=True)
        return [point[place].reshape(len(g.columns), -1) for g, place in places]

    def term_parameters(self, point: FloatArray) -> list[FloatArray]:
        """Each term's, as views into the point."""
        return [point[at] for at in self.term_slices]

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
        """Each predictor with its random effects. `modes` has the groupings', then the terms'."""
        etas = self.fixed_predictors(point)
        parts = zip(self.groupings, self.owners, self.loadings(point), modes, strict=False)
        for g, owner, loading, mode in parts:
            etas[owner] += np.einsum("ik,ik->i", g.z, (mode @ loading.T).take(g.codes, axis=0))
        for k, mode in enumerate(modes[len(self.groupings) :]):
            rows = self.terms[k]
            effects = rows.term.effects(point[self.term_slices[k]], mode)
            etas[self.term_owners[k]] += rows.times(effects)
        return etas

    def density(self, eta: FloatArray, scale: float, out: FloatArray) -> tuple[float, float]:
        """See `mixed_density.evaluate`."""
        return density(self.response, eta, scale, out)

    # Writing a point or a gradient

    def fill_gradient(
        self, gradient: FloatArray, point: FloatArray, by_etas: list[FloatArray], by_scale: float
    ) -> None:
        """Set the entries of the coefficients and the scale."""
        for part, by_eta in zip(self.fixed, by_etas, strict=True):
            gradient[part.at] = by_eta @ part.x
        if self.family.has_scale:
            gradient[-1] = by_scale * self.scale(point)[1]

    def fill_random(
        self, point: FloatArray, loadings: Sequence[FloatArray], terms: Sequence[FloatArray]
    ) -> None:
        """Set the entries of each grouping and each term."""
        places = [*self.loading_slices, *self.term_slices]
        for at, values in zip(places, [*loadings, *terms], strict=True):
            point[at] = values.ravel()

    def to_point(
        self,
        beta: FloatArray,
        loadings: list[FloatArray],
        scale: float,
        further: Sequence[FloatArray] = (),
    ) -> FloatArray:
        """From the estimates of all predictors, in the data's units. `further` has the parameters
        of each term, then those of the residual correlation."""
        pairs = zip([self.x_transform, *self.z_transforms], [beta, *loadings], strict=True)
        parts = [np.linalg.solve(transform, value).ravel() for transform, value in pairs]
        last = [self.family.scale_parameter(scale)] if self.family.has_scale else []
        return np.concatenate([*parts, *further, last])

    # Contracted points

    def variance_entries(self) -> IntArray:
        """Where a contracted point holds the parameters of the random part and the correlation."""
        return self._variance_entries

    def free_entries(self) -> IntArray:
        """Every entry of a contracted point that a fit estimates."""
        scale = np.arange(self.correlation_slice.stop, self.size)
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
