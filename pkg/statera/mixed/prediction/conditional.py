"""Uncertainty of the random effects, and of predictions that use them.

Given the data and the fitted parameters, u is taken as normal around its mode with precision H.
An error in the coefficients moves that mode, and is carried through to whatever depends on it
(Henderson 1975, Biometrics 31). The variance parameters and the scale count as known.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from statera._core.blas import one_blas_thread
from statera._core.types import FloatArray, IntArray
from statera.mixed.engine.estimates import Estimate, PredictorEstimate
from statera.mixed.engine.likelihoods.rows import determinant_weights
from statera.mixed.engine.solvers.effects import Blocks, Effects
from statera.mixed.engine.solvers.system import Solver
from statera.mixed.formula.design import Matrices
from statera.mixed.response import Response
from statera.mixed.terms.base import TermRows, padded, padded_matrix
from statera.mixed.terms.residuals import ResidualCorrelation

_SMALL_ENTRIES = 10_000  # below this, a product costs less than setting up a sparse matrix


def linear_predictor(fit: PredictorEstimate, rows: Matrices) -> FloatArray:
    """With the effects of the groupings and terms in `rows`. An unseen level (code -1) gets 0."""
    eta = rows.x @ fit.beta + rows.offset
    for k, g in enumerate(rows.groupings):
        effects = np.vstack([fit.modes[k] @ fit.loadings[k].T, np.zeros(len(g.columns))])
        eta += np.einsum("ik,ik->i", g.z, effects[g.codes])
    for own, found in zip(rows.terms, fit.terms, strict=False):
        eta += own.times(found.effects)
    return eta


def linear_predictors(fit: Estimate, rows: Mapping[str, Matrices]) -> dict[str, FloatArray]:
    return {name: linear_predictor(fit.parts[name], each) for name, each in rows.items()}


class _Piece(NamedTuple):
    """One block's part of A for some rows: `a[i]` in `columns[i]`, in that predictor."""

    a: FloatArray
    columns: NDArray[np.int32]
    predictor: int


def _term_piece(effects: Effects, k: int, rows: TermRows, predictor: int) -> _Piece:
    a, columns = padded(rows.matrix @ rows.term.loading_matrix(effects.priors[k].loading))
    return _Piece(a, columns + np.int32(effects.ranges[k].start), predictor)


def _times(pieces: list[_Piece], x: FloatArray, count: int) -> FloatArray:
    """Ax: predictors x rows x columns."""
    out = np.zeros((count, len(pieces[0].a), x.shape[1]))
    for a, columns, predictor in pieces:
        if a.size * x.shape[1] < _SMALL_ENTRIES:
            out[predictor] += np.einsum("ic,ick->ik", a, x[columns])
        else:
            out[predictor] += padded_matrix(a, columns, len(x)) @ x
    return out


def _cross_forms(effects: Effects, pieces: list[_Piece], count: int) -> FloatArray:
    """a_r' H^-1 a_s: predictors x predictors x rows."""
    images = _times(pieces, effects.directions(), count)
    found = np.einsum("rik,sik->rsi", images, images)
    in_system = [each for each in pieces if each.columns[0, 0] < effects.system.size]
    if any(each.a.any() for each in in_system):
        a = np.ascontiguousarray(np.hstack([each.a for each in in_system]))
        columns = np.ascontiguousarray(np.hstack([each.columns for each in in_system]))
        owners = np.concatenate([np.full(each.a.shape[1], each.predictor) for each in in_system])
        found += effects.system.cross_forms(a, columns, owners, count)
    return np.asarray(found)


@one_blas_thread()
def prior_variance(fitted: TermRows, parameters: FloatArray, rows: TermRows) -> FloatArray:
    """The variance of a term at some `rows`, before any data. `fitted` are the fit's own rows."""
    blocks = Blocks(1, [], [], [fitted.take(np.zeros(1, dtype=np.int64))], [0])
    effects = Effects(blocks, blocks.system([0], "exact"), [0])
    effects.load([], [parameters])
    effects.factorise(np.zeros(1))  # a row without weight leaves H = Q
    return _cross_forms(effects, [_term_piece(effects, 0, rows, 0)], 1)[0, 0] + rows.variance


class Conditional:
    """The normal approximation to the effects given the data. A term is named by its predictor
    and its number there.

    Attributes
    ----------
    all_weights : array
        The rows' weights in the determinant, with all the family's inputs on the first two axes.
    effects : Effects
        Loaded and factorised, if the model has random effects. `system` is its sparse part.
    """

    @one_blas_thread()
    def __init__(
        self,
        fit: Estimate,
        response: Response,
        rows: Mapping[str, Matrices],
        solver: Solver,
        correlation: ResidualCorrelation | None = None,
    ) -> None:
        self.fit = fit
        self.rows = rows
        etas = list(linear_predictors(fit, rows).values())
        self.all_weights = determinant_weights(response, etas, fit.scale)
        blocks = Blocks.of(list(rows.values()))
        self.random = blocks.random
        self._terms = [(name, k) for name, each in rows.items() for k in range(len(each.terms))]
        if not self.random:
            return
        weights = self.all_weights[np.ix_(self.random, self.random)]
        coupled = None
        if correlation is not None:
            coupled = correlation.sites.blocks.pattern
            weights = correlation.weights(fit.correlation_parameters, weights[0, 0])
        self.system = blocks.system(self.random, solver, coupled)
        self.effects = Effects(blocks, self.system, self.random)
        self.effects.load(fit.all_loadings, [each.parameters for each in fit.all_terms])
        self.effects.factorise(weights)

    @property
    def _cov_fixed(self) -> FloatArray:
        return self.fit.cov_fixed if self.fit.others else self.fit.cov_beta

    @cached_property
    def _shift(self) -> FloatArray:
        """How far the modes fall back as each coefficient rises."""
        crosses = []
        for k, each in enumerate(self.rows.values()):
            if self.system.coupled is None:
                weighted = each.x * self.all_weights[self.random, k, :, None]
            else:  # only the mean's coefficients move the modes of a linear model
                weighted = self.effects.weigh(each.x[None]) * (k == 0)
            crosses.append(self.effects.transposed_times(weighted))
        return self.effects.solve(np.hstack(crosses))

    @one_blas_thread()
    def effect_covariances(self) -> list[FloatArray]:
        """For each grouping of each predictor, levels x effects x effects: lme4's condVar."""
        if not self.fit.all_loadings:
            return []
        found = []
        directions = self.effects.directions()
        parts = self.fit.all_loadings, self.system.inverse_blocks(), self.system.slots
        for loading, blocks, slots in zip(*parts, strict=True):
            blocks += directions[slots] @ directions[slots].transpose(0, 2, 1)
            found.append(loading @ blocks @ loading.T)
        return found

    @cached_property
    def _edf(self) -> list[float]:
        effects = self.effects
        effects.invert()
        found = effects.degrees_of_freedom()
        for k, (rows, at) in enumerate(zip(effects.terms, effects.ranges, strict=True)):
            penalised = rows.term.pattern.times(effects.priors[k].precision, self._shift[at])
            found[k] -= float(np.vdot(self._shift[at] @ self._cov_fixed, penalised))
        return found

    @one_blas_thread()
    def term_edf(self, predictor: str, k: int) -> float:
        """A term's effective degrees of freedom, without those of its unpenalised columns."""
        return max(self._edf[self._terms.index((predictor, k))], 0.0)

    @one_blas_thread()
    def joint_covariance(self, terms: Sequence[tuple[str, int]]) -> FloatArray:
        """That of every predictor's coefficients, followed by the effects b of these terms."""
        cov = self._cov_fixed
        if not terms:
            return cov.copy()
        effects = self.effects
        parts = []
        for k in map(self._terms.index, terms):
            loading = effects.terms[k].term.loading_matrix(effects.priors[k].loading)
            parts.append(np.zeros((loading.shape[0], effects.size)))
            parts[-1][:, effects.ranges[k]] = sparse.csr_array(loading).toarray()
        loadings = np.vstack(parts)
        carried = np.vstack([np.eye(len(cov)), -loadings @ self._shift])
        joint = carried @ cov @ carried.T
        joint[len(cov) :, len(cov) :] += loadings @ effects.solve(loadings.T)
        return joint

    def _pieces(self, rows: Mapping[str, Matrices]) -> tuple[list[_Piece], FloatArray]:
        """A for these rows, in the system's order; and the variance, by predictor, of what the
        fitted effects do not cover."""
        names = list(rows)
        n = len(next(iter(rows.values())).x)
        variances = np.zeros((len(names), n))
        pieces: list[_Piece] = []
        for name, part in self.fit.parts.items():
            given = rows[name].groupings if name in rows else []
            r = names.index(name) if given else 0
            for k, loading in enumerate(part.loadings):
                a = np.zeros((n, len(loading)))
                codes: IntArray = np.zeros(n, dtype=np.int64)
                if k < len(given):
                    a = given[k].z @ loading
                    codes = given[k].codes
                variances[r] += (codes < 0) * (a**2).sum(axis=1)
                slots = self.system.slots[len(pieces)][codes]
                pieces.append(_Piece(a * (codes >= 0)[:, None], slots, r))
        pieces.sort(key=lambda piece: piece.columns[0, 0])
        for number, (name, k) in enumerate(self._terms):
            if name in rows and rows[name].terms:
                own = rows[name].terms[k]
                r = names.index(name)
                pieces.append(_term_piece(self.effects, number, own, r))
                variances[r] += own.variance
        return pieces, variances

    def _carried(self, rows: Mapping[str, Matrices], pieces: list[_Piece]) -> FloatArray:
        n = len(next(iter(rows.values())).x)
        x = np.zeros((len(rows), n, len(self._cov_fixed)))
        first = 0
        for name, part in self.fit.parts.items():
            if name in rows:
                x[list(rows).index(name), :, first : first + len(part.beta)] = rows[name].x
            first += len(part.beta)
        if any(each.a.any() for each in pieces):
            x -= _times(pieces, self._shift, len(rows))
        return x

    @one_blas_thread()
    def coefficient_slopes(self, rows: Mapping[str, Matrices]) -> FloatArray:
        """How each given predictor moves with each coefficient, once the modes have followed:
        predictors x rows x coefficients."""
        return self._carried(rows, self._pieces(rows)[0])

    @one_blas_thread()
    def predictor_covariance(self, rows: Mapping[str, Matrices]) -> FloatArray:
        """The covariance of the errors in the given predictors: rows x predictors x predictors."""
        pieces, variances = self._pieces(rows)
        x = self._carried(rows, pieces)
        found = np.eye(len(rows))[:, :, None] * variances
        found += np.einsum("rik,sik->rsi", x @ self._cov_fixed, x)
        if any(each.a.any() for each in pieces):
            found += _cross_forms(self.effects, pieces, len(rows))
        return np.moveaxis(found, 2, 0)

    def combination_variance(
        self, rows: Mapping[str, Matrices], slopes: Mapping[str, FloatArray]
    ) -> FloatArray:
        """The variance of the error in each row's sum of slopes times predictors."""
        covariance = self.predictor_covariance({name: rows[name] for name in slopes})
        along = np.column_stack(list(slopes.values()))
        return np.asarray(np.einsum("ir,irs,is->i", along, covariance, along))
