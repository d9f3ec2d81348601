"""The covariance V = R + sum of Z G Z' of the mean's response, as products with matrices.

In a linear model R is the residuals' covariance. In other families it is the inverse of the
working weights. Rows are in the model's order, and everything is in the data's units.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from statera._core.types import FloatArray, IntArray
from statera.mixed.engine.estimates import Estimate
from statera.mixed.engine.problem import whitening
from statera.mixed.engine.solvers.effects import Blocks, Effects
from statera.mixed.engine.structures import covariance_directions
from statera.mixed.formula.design import Grouping
from statera.mixed.model import MixedModel
from statera.mixed.terms.base import Matrix, Term, TermRows, padded_matrix
from statera.mixed.terms.cholesky import SparseCholesky
from statera.mixed.terms.pattern import SymmetricPattern

Operator: TypeAlias = Callable[[FloatArray], FloatArray]  # a symmetric matrix times a matrix

_DIFFERENCE_STEP = 1e-4  # central differences are then right to about 1e-8
_NEARLY_ZERO = 1e-3  # of the largest deviation: at exactly zero, G has no slope in a deviation


class Part(NamedTuple):
    """One summand Z G Z' of V.

    `covariance` multiplies by G, and `directions` by matrices that span G's derivatives in its
    parameters. Effects with different `sets` labels are independent.
    """

    name: str
    z: Matrix
    covariance: Operator
    directions: list[Operator]
    sets: IntArray

    def touches(self) -> tuple[IntArray, IntArray]:
        """The row and the set of each entry of Z that is not zero."""
        z = self.z if isinstance(self.z, sparse.csr_array) else sparse.csr_array(self.z)
        used = z.data != 0
        return np.arange(z.shape[0]).repeat(np.diff(z.indptr))[used], self.sets[z.indices[used]]


def _connected(graph: sparse.sparray) -> IntArray:
    from scipy.sparse.csgraph import connected_components

    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)


def _links(pattern: SymmetricPattern) -> sparse.csr_array:
    return pattern.sparse(np.ones(len(pattern.rows)))


def _slopes(
    covariance_at: Callable[[FloatArray], Operator], parameters: FloatArray, units: FloatArray
) -> list[Operator]:
    """Central differences in each parameter whose unit is not zero."""

    def slope(step: FloatArray) -> Operator:
        up = covariance_at(parameters + step)
        down = covariance_at(parameters - step)
        return lambda x: (up(x) - down(x)) / (2 * _DIFFERENCE_STEP)

    return [slope(step) for step in np.diag(_DIFFERENCE_STEP * units) if step.any()]


def _grouping_part(g: Grouping, loading: FloatArray) -> Part:
    """In orthonormal columns, or the directions of an uncentred slope would be nearly parallel."""
    n_levels = len(g.levels)
    q = len(g.columns)
    transform = whitening(g)
    g = replace(g, z=g.z @ transform)
    loading = np.asarray(np.linalg.solve(transform, loading))

    def by_level(matrix: FloatArray) -> Operator:
        return lambda x: (matrix @ x.reshape(n_levels, q, -1)).reshape(x.shape)

    columns = (g.codes[:, None] * q + np.arange(q)).astype(np.int32)
    z = padded_matrix(g.z, columns, n_levels * q)
    directions = [by_level(each) for each in covariance_directions(g, loading)]
    return Part(g.name, z, by_level(loading @ loading.T), directions, np.arange(n_levels).repeat(q))


def _term_covariance(term: Term, parameters: FloatArray) -> Operator:
    prior = term.prior(parameters)
    loading = term.loading_matrix(prior.loading)
    factor = SparseCholesky.of(term.pattern, prior.precision)
    return lambda x: loading @ factor.solve(np.ascontiguousarray(loading.T @ x))


def _term_part(rows: TermRows, parameters: FloatArray) -> Part:
    term, n_deviations = rows.term, rows.term.n_deviations
    largest = np.abs(parameters[:n_deviations]).max()
    near = parameters.copy()
    near[:n_deviations] = np.maximum(np.abs(near[:n_deviations]), _NEARLY_ZERO * largest or 1)
    units = np.full(len(near), float(largest > 0))  # without variance, the others have no effect
    units[:n_deviations] = near[:n_deviations]
    directions = _slopes(lambda at: _term_covariance(term, at), near, units)
    if rows.columns is None or term.loading_columns is not None:
        sets = np.zeros(term.size, dtype=np.int64)
    else:
        sets = _connected(_links(term.pattern))
    return Part(term.name, rows.matrix, _term_covariance(term, parameters), directions, sets)


class Marginal:
    """`weight` has the inverse of each row's own variance. Other predictors count as known."""

    def __init__(self, model: MixedModel, fit: Estimate, weight: FloatArray) -> None:
        self._model = model
        self._fit = fit
        self.weight = weight
        blocks = Blocks.of([model.matrices])
        weights, coupled = weight, None
        if model.correlation is not None:
            weights = model.correlation.weights(fit.correlation_parameters, weight)
            coupled = model.correlation.sites.blocks.pattern
        self.effects = Effects(blocks, blocks.system([0], model.solver, coupled), [0])
        self.effects.load(fit.loadings, [each.parameters for each in fit.terms])
        self.effects.prepare(weights)
        self._weights = weights
        self._coupled = coupled

    def times_weight(self, x: FloatArray) -> FloatArray:
        """R^-1 times a matrix."""
        return self.effects.weigh(x[None])[0]

    def absorbed(self, x: FloatArray) -> FloatArray:
        """What the random effects would fit of each column."""
        modes = self.effects.solve(self.effects.transposed_times(self.times_weight(x)[None]))
        return self.effects.times(modes)[0]

    def times_precision(self, x: FloatArray) -> FloatArray:
        """V^-1 times a matrix, by Woodbury's identity."""
        return self.times_weight(x - self.absorbed(x))

    def precision_between(self, z: sparse.csr_array) -> Operator:
        """The product with Z'V^-1 Z. Once made, its cost does not depend on the number of rows."""
        if self._coupled is None:
            weighted = z.copy()
            weighted.data *= self._weights.repeat(np.diff(z.indptr))
        else:
            weighted = self._coupled.sparse(self._weights) @ z
        transposed = weighted.T.tocsr()
        gram, cross = transposed @ z, transposed @ self.effects.matrix()
        back = cross.T
        return lambda x: gram @ x - cross @ self.effects.solve(back @ x)

    def times_covariance(self, x: FloatArray) -> FloatArray:
        """V times a matrix."""
        return np.asarray(sum(p.z @ p.covariance(p.z.T @ x) for p in [*self.parts, self.residual]))

    @cached_property
    def parts(self) -> list[Part]:
        """The groupings, then the terms."""
        matrices, fit = self._model.matrices, self._fit
        groupings = map(_grouping_part, matrices.groupings, fit.loadings)
        terms = map(_term_part, matrices.terms, (each.parameters for each in fit.terms))
        return [*groupings, *terms]

    def _residual_covariance(self, parameters: FloatArray) -> Operator:
        correlation, weight = self._model.correlation, self.weight
        if correlation is None:
            return lambda x: x / weight[:, None]
        precision = correlation.weights(parameters, weight)
        return SparseCholesky.of(correlation.sites.blocks.pattern, precision).solve

    @cached_property
    def residual(self) -> Part:
        """R, whose Z is the identity. Its directions are those of sigma or of the dispformula's
        coefficients, then those of the correlation."""
        model, parameters = self._model, self._fit.correlation_parameters
        covariance = self._residual_covariance(parameters)

        def scaled(column: FloatArray) -> Operator:
            return lambda x: (column * covariance(x) + covariance(column * x)) / 2

        directions = [covariance] if model.response.family.has_scale else []
        if "disp" in model.others:
            directions += [scaled(column[:, None]) for column in model.others["disp"].matrices.x.T]
        directions += _slopes(self._residual_covariance, parameters, np.ones(len(parameters)))
        sets = np.arange(len(self.weight))
        if model.correlation is not None:
            sets = model.correlation.sites.codes
        identity = sparse.eye_array(len(sets), format="csr")
        return Part("Residual", identity, covariance, directions, sets)

    def connected_effects(self, parts: list[Part]) -> list[IntArray]:
        """For each part, a label for each effect. Z'V^-1 Z and G are zero between effects whose
        labels differ. `parts` must hold all that have a variance."""
        linking = parts if self._model.correlation is None else [*parts, self.residual]
        firsts = np.cumsum([0, *(part.sets.max() + 1 for part in linking)])
        touches = [part.touches() for part in linking]
        rows = np.concatenate([each[0] for each in touches])
        sets = np.concatenate(
            [first + each[1] for first, each in zip(firsts, touches, strict=False)]
        )
        some_set = np.zeros(len(self.weight), dtype=np.int64)  # each row links its sets to this
        some_set[rows] = sets
        links = np.ones(len(rows), dtype=bool), (some_set[rows], sets)
        labels = _connected(sparse.csr_array(links, (firsts[-1], firsts[-1])))
        return [labels[first + part.sets] for first, part in zip(firsts, parts, strict=False)]
