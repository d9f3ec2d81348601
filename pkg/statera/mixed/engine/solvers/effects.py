"""All the random effects of a model as one vector u, with H = Q + A'WA and its derivatives.

The sparse columns of A are those of a `System`. After them comes a dense *border* D: the terms
with a dense Z, then any *flat* columns, which have no prior. REML makes the columns of X flat.
The border is eliminated last, by BLAS:

    S = Hs^-1 As'WD,    E = D - As S,    C = E'WE + S'QS + Qd = LL'.

C is the Schur complement, written as a sum of squares so that it loses no digits. The columns of
V = (-S; I) L^-T are the border's *directions*. They satisfy AV = E L^-T, and H^-1 is Hs^-1 + VV'.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from statera._core.types import FloatArray
from statera._kernels import mixed_pairs
from statera._kernels.mixed_rows import Products
from statera.mixed.engine.solvers.system import Solver, System
from statera.mixed.formula.design import Grouping, Matrices
from statera.mixed.terms.base import Prior, TermRows
from statera.mixed.terms.pattern import SymmetricPattern


class Blocks(NamedTuple):
    """The random part of a model, with the number of the predictor that each block enters."""

    n_rows: int
    groupings: list[Grouping]
    owners: list[int]
    terms: Sequence[TermRows] = ()
    term_owners: Sequence[int] = ()

    @classmethod
    def of(cls, predictors: list[Matrices]) -> Blocks:
        return cls(
            len(predictors[0].x),
            [g for each in predictors for g in each.groupings],
            [k for k, each in enumerate(predictors) for _ in each.groupings],
            [rows for each in predictors for rows in each.terms],
            [k for k, each in enumerate(predictors) for _ in each.terms],
        )

    @property
    def random(self) -> list[int]:
        """The predictors that have random effects."""
        return sorted({*self.owners, *self.term_owners})

    def system(
        self, random: list[int], solver: Solver, coupled: SymmetricPattern | None = None
    ) -> System:
        """That of the groupings and the sparse terms, with weights among the `random`."""
        is_sparse = [k for k, rows in enumerate(self.terms) if rows.columns is not None]
        owners = [*self.owners, *(self.term_owners[k] for k in is_sparse)]
        terms = [self.terms[k] for k in is_sparse]
        predictors = [random.index(owner) for owner in owners]
        return System(self.groupings, predictors, solver, terms, coupled, self.n_rows)


class Slopes(NamedTuple):
    """Derivatives in each grouping's loading, and in each term's parameters."""

    loadings: list[FloatArray]
    terms: list[FloatArray]


class Effects:
    """Arrays with a value for each row have the `random` predictors on their first axis.

    The `flat` columns enter the first of those predictors. They count in the determinant only if
    `is_restricted`; otherwise their coefficients are maximised over, and not integrated out.

    Attributes
    ----------
    size : int
        The length of u.
    ranges : list of slice
        Each term's part of u. `flat` is that of the flat columns.
    priors : list of Prior
        Each term's, since the last `load`.
    root : array
        L, since the last `prepare` or `factorise`.
    weighted_images : array
        WAV, since the last derivative.
    """

    def __init__(
        self,
        blocks: Blocks,
        system: System,
        random: list[int],
        flat: FloatArray | None = None,
        is_restricted: bool = False,
    ) -> None:
        self.system = system
        self.terms = blocks.terms
        self.random = random
        self.count = len(random)
        self.term_predictors = [random.index(owner) for owner in blocks.term_owners]
        self._products = Products(system.a, system.columns, system.predictor_of, self.count)
        sparse_blocks = iter(range(len(system.groupings), len(system.spans)))
        self._spans: dict[int, slice] = {}  # of the sparse terms, in a row of the system
        self.ranges = []
        self.size = system.size
        for k, rows in enumerate(self.terms):
            if rows.columns is None:
                self.ranges.append(slice(self.size, self.size + rows.term.pattern.size))
                self.size += rows.term.pattern.size
            else:
                block = next(sparse_blocks)
                self.ranges.append(system.ranges[block])
                self._spans[k] = system.spans[block]
        n_flat = 0 if flat is None else flat.shape[1]
        self.flat = slice(self.size, self.size + n_flat)
        self.size += n_flat
        self.n_border = self.size - system.size
        self._n_counted = self.n_border if is_restricted else self.n_border - n_flat
        self._border = np.zeros((self.count, blocks.n_rows, self.n_border))
        if flat is not None:
            self.set_flat(flat)
        self.priors: list[Prior] = []
        self._precision = np.zeros(0)
        self._prior_determinant = 0.0

    def set_flat(self, flat: FloatArray) -> None:
        self._border[0, :, self._in_border(self.flat)] = flat

    def _in_border(self, part: slice) -> slice:
        return slice(part.start - self.system.size, part.stop - self.system.size)

    def load(self, loadings: list[FloatArray], parameters: Sequence[FloatArray] = ()) -> bool:
        """Set A and Q. False if some term's parameters are impossible."""
        if not self.terms:
            self.system.load(loadings)
            return True
        self._parameters = [each.copy() for each in parameters]
        self.priors = [rows.term.prior(at) for rows, at in zip(self.terms, parameters, strict=True)]
        self._prior_determinant = sum(prior.log_determinant for prior in self.priors)
        if not math.isfinite(self._prior_determinant):
            return False
        self._precision = np.concatenate([prior.precision for prior in self.priors])
        self.system.load(loadings, [self.priors[k] for k in self._spans])
        for k, rows in enumerate(self.terms):
            if rows.columns is None:
                loading = self.priors[k].loading
                out = self._border[self.term_predictors[k], :, self._in_border(self.ranges[k])]
                out[:] = rows.z @ loading if np.ndim(loading) == 2 else rows.z * loading
        return True

    def modes(self, u: FloatArray) -> list[FloatArray]:
        """u by grouping, as levels x effects, and then by term."""
        return [u[slots] for slots in self.system.slots] + [u[at].copy() for at in self.ranges]

    # Products with A and Q

    def shifts(self, u: FloatArray) -> FloatArray:
        """Au."""
        shifts = self._products.shifts(u)
        if self.n_border:
            shifts += self._border @ u[self.system.size :]
        return shifts

    def prior_times(self, u: FloatArray) -> FloatArray:
        """Qu, for a vector or a matrix. It is u itself in a model of groupings alone."""
        if not (self.terms or self.n_border):
            return u
        out = self._pattern.times(self._precision, u)
        out[: self.system.n_grouped] = u[: self.system.n_grouped]
        return out

    @cached_property
    def _pattern(self) -> SymmetricPattern:
        """That of the terms' part of Q."""
        pairs = zip(self.ranges, self.terms, strict=True)
        return SymmetricPattern.joined([(at.start, x.term.pattern) for at, x in pairs], self.size)

    def slope(self, by_eta: FloatArray, u: FloatArray) -> FloatArray:
        """A' by_eta - Qu."""
        slope = self._products.slope(by_eta, self.prior_times(u))
        if self.n_border:
            slope[self.system.size :] += by_eta.ravel() @ self._border.reshape(by_eta.size, -1)
        return slope

    def times(self, x: FloatArray) -> FloatArray:
        """Ax for a matrix: predictors x rows x columns."""
        product = self._border @ x[self.system.size :]
        for r, part in enumerate(self.system.parts):
            product[r] += part @ x[: self.system.size]
        return product

    def matrix(self) -> sparse.csr_array:
        """A, in the first predictor."""
        if not self.n_border:
            return self.system.parts[0]
        return sparse.hstack(
            [self.system.parts[0], sparse.csr_array(self._border[0])], format="csr"
        )

    def _sparse_transposed_times(self, x: FloatArray) -> FloatArray:
        first, *others = self.system.transposed_parts
        return np.asarray(sum((part @ x[r] for r, part in enumerate(others, 1)), first @ x[0]))

    def transposed_times(self, x: FloatArray) -> FloatArray:
        """A'x, for predictors x rows x columns."""
        product = self._sparse_transposed_times(x)
        return np.vstack([product, _inner(self._border, x)]) if self.n_border else product

    def weigh(self, x: FloatArray) -> FloatArray:
        """Wx, for predictors x rows x columns, with the weights that were last factorised."""
        weights = self._weights
        if self.system.coupled is not None:
            return self.system.coupled.times(weights.ravel(), x[0])[None]
        if self.count == 1:
            return x * weights.reshape(-1, 1)
        return np.asarray(np.einsum("rsi,sik->rik", weights, x))

    # The factor

    def prepare(self, weights: FloatArray) -> bool:
        """Do what `solve` needs; false if H is seen not to be positive definite."""
        self._weights = weights
        return self.system.prepare(weights) and self._eliminate(precise=False)

    def factorise(self, weights: FloatArray) -> float:
        """Prepare for all other methods. log det H - log det Q, or NaN."""
        self._weights = weights
        log_determinant = self.system.factorise(weights)
        if math.isnan(log_determinant) or not self._eliminate(precise=True):
            return np.nan
        if self.n_border:
            log_determinant += 2 * np.log(self.root.diagonal()[: self._n_counted]).sum()
        return float(log_determinant - self._prior_determinant)

    def _eliminate(self, precise: bool) -> bool:
        """Set (-S; I) and L, and E if `precise`. False if C is not positive definite.

        Newton's steps do without E: they take C as the difference D'WD - D'WA S + Qd.
        """
        if not self.n_border:
            return True
        system = self.system
        self._basis = np.eye(self.size, self.n_border, -system.size)
        self._rest = self._border
        self._weighted_rest = self.weigh(self._border)
        if not (precise and system.size):
            prior_part = self.prior_times(self._basis)[system.size :]
        if system.size:
            cross = self._sparse_transposed_times(self._weighted_rest)
            solved = system.solve(cross)
            self._basis[: system.size] = -solved
            if not precise:
                gram = _inner(self._border, self._weighted_rest)
                if self._set_root(gram - cross.T @ solved + prior_part):
                    return True
            self._rest = self._border.copy()
            for r, part in enumerate(system.parts):
                self._rest[r] -= part @ solved
            self._weighted_rest = self.weigh(self._rest)
            prior_part = self._basis.T @ self.prior_times(self._basis)
        return self._set_root(_inner(self._rest, self._weighted_rest) + prior_part)

    def _set_root(self, complement: FloatArray) -> bool:
        self.root, failed = lapack.dpotrf(complement, lower=True)
        return not failed and bool(np.isfinite(self.root.diagonal()).all())

    def solve(self, right: FloatArray) -> FloatArray:
        """H^-1 times a vector or matrix."""
        if not self.n_border:
            return self.system.solve(right)
        solution = self._basis @ lapack.dpotrs(self.root, self._basis.T @ right, lower=True)[0]
        solution[: self.system.size] += self.system.solve(right[: self.system.size])
        return np.asarray(solution)

    def _turn(self) -> FloatArray:
        """L^-T."""
        if not self.n_border:
            return np.zeros((0, 0))
        return np.asarray(lapack.dtrtri(self.root, lower=True)[0].T)

    def directions(self) -> FloatArray:
        """V."""
        return self._basis @ self._turn() if self.n_border else np.zeros((self.size, 0))

    def flat_precision(self) -> FloatArray:
        """The information on the flat columns' coefficients, allowing for all other effects."""
        if self.flat.start == self.flat.stop:
            return np.zeros((0, 0))
        own = self._in_border(self.flat)
        return np.asarray(self.root[own, own] @ self.root[own, own].T)

    # Derivatives. Each follows `factorise`.

    def leverage(self) -> FloatArray:
        """a_r' H^-1 a_s, with a_r a row's part in predictor r: predictors x predictors x rows."""
        self._inverse = self.system.inverse_parts()
        self._on_priors = self.system.inverse_on_priors()
        leverage = self._products.leverage(self._inverse)
        if self.n_border:
            turn = self._turn()[:, : self._n_counted]
            self._directions = self._basis @ turn
            self.weighted_images = self._weighted_rest @ turn
            images = self._rest @ turn
            leverage += np.einsum("rik,sik->rsi", images, images)
        return leverage

    def laplace_slopes(
        self,
        by_eta: FloatArray,
        score: FloatArray,
        curvature: FloatArray,
        mode: FloatArray,
        pull: FloatArray,
    ) -> Slopes:
        """The gradient of Laplace's approximation, after `leverage`. See `Laplace.evaluate`."""
        self._products.by_entries(by_eta, score, curvature, mode, pull, self._inverse)
        by_entries = self._inverse[0]
        if not (self.terms or self.n_border):
            return Slopes(self._by_loadings(by_entries), [])
        left = np.stack([by_eta, score], axis=2)
        right = np.column_stack([mode, pull])
        paired = np.column_stack([mode + pull, mode])
        if self.n_border:
            by_entries -= self._on_rows(self.weighted_images, self._directions)
            left = np.concatenate([left, -self.weighted_images], axis=2)
            right = np.hstack([right, self._directions])
            paired = np.hstack([paired, self._directions])
        by_terms = self._by_parameters(by_entries, left, right, paired)
        return Slopes(self._by_loadings(by_entries), by_terms)

    def determinant_slopes(self, powers: FloatArray) -> tuple[Slopes, FloatArray]:
        """For one predictor, the gradient of

            (log det Q - log det Hs) / 2 - sum(powers * log diag L),

        and its derivative in the weights. The likelihood of a linear model has this form.
        """
        weighted_inverse, by_weights = self.system.weighted_inverse()
        self._on_priors = self.system.inverse_on_priors()
        turn = self._turn()
        self._directions = self._basis @ turn
        images = self._rest[0] @ turn
        self.weighted_images = self._weighted_rest @ turn
        left = self.weighted_images * -powers
        by_entries = self._on_rows(left, self._directions) - weighted_inverse
        by_terms = self._by_parameters(
            by_entries, left, self._directions, self._directions * powers
        )
        if (coupled := self.system.coupled) is None:
            by_weights += images**2 @ powers
        else:
            by_weights += coupled.products(images, images * powers)
            by_weights *= coupled.counts
        return Slopes(self._by_loadings(by_entries), by_terms), -0.5 * by_weights

    def invert(self) -> None:
        """Do what `degrees_of_freedom` needs, as the methods above also do."""
        if self._spans:
            self.system.factor.invert()
        self._on_priors = self.system.inverse_on_priors()
        self._directions = self.directions()

    def degrees_of_freedom(self) -> list[float]:
        """Each term's tr(I - H^-1 Q)."""
        found = []
        on_priors = dict(zip(self._spans, self._on_priors, strict=True))
        for k, rows in enumerate(self.terms):
            pattern = rows.term.pattern
            precision = self.priors[k].precision
            inverse = on_priors.get(k, 0.0)
            if self.n_border:
                own = self._directions[self.ranges[k], : self._n_counted]
                inverse = inverse + pattern.products(own, own)
            found.append(pattern.size - float((pattern.counts * precision) @ inverse))
        return found

    def _on_rows(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """left @ right.T at the stored entries of the sparse part of A."""
        left = np.ascontiguousarray(left)
        right = np.ascontiguousarray(right)
        return mixed_pairs.row_dots(self.system.columns, self.system.predictor_of, left, right)

    def _by_loadings(self, by_entries: FloatArray) -> list[FloatArray]:
        pairs = zip(self.system.groupings, self.system.spans, strict=False)
        return [g.z.T @ by_entries[:, span] for g, span in pairs]

    def _by_parameters(
        self, by_entries: FloatArray, left: FloatArray, right: FloatArray, paired: FloatArray
    ) -> list[FloatArray]:
        """The chain rule, for a function with these derivatives: `by_entries` in the sparse part
        of A, left @ right.T in the border, and (Q^-1 - Hs^-1 - right @ paired.T) / 2 in Q."""
        found = []
        on_priors = dict(zip(self._spans, self._on_priors, strict=True))
        for k, rows in enumerate(self.terms):
            term = rows.term
            own = self.ranges[k]
            is_matrix = np.ndim(self.priors[k].loading) == 2
            if rows.columns is None:
                totals = rows.z.T @ left[self.term_predictors[k]]
                by_loading = totals @ right[own].T if is_matrix else (totals * right[own]).sum(1)
            else:
                weighted = by_entries[:, self._spans[k]] * rows.z
                parts = weighted.T if is_matrix else [weighted.ravel()]
                sums = [np.bincount(rows.columns.ravel(), part, term.size) for part in parts]
                by_loading = np.column_stack(sums) if is_matrix else sums[0]
            inverse = on_priors.get(k, 0.0) + term.pattern.products(right[own], paired[own])
            by_precision = -0.5 * term.pattern.counts * inverse
            found.append(term.gradient(self._parameters[k], by_loading, by_precision))
        return found


def _inner(left: FloatArray, right: FloatArray) -> FloatArray:
    """The inner products of columns that run through all predictors and rows."""
    length = left.shape[0] * left.shape[1]
    return left.reshape(length, left.shape[2]).T @ right.reshape(length, right.shape[2])
