"""Uncertainty of the random effects, and of predictions that use them."""

import numpy as np

from statera._core.blas import one_blas_thread
from statera._core.types import FloatArray
from statera._kernels import mixed_density
from statera.mixed.engine.fit import Estimate
from statera.mixed.engine.system import System
from statera.mixed.formula.design import Matrices
from statera.mixed.response import Response

_CHUNK_ENTRIES = 4_000_000


def linear_predictor(fit: Estimate, rows: Matrices) -> FloatArray:
    """With the effects of the groupings in `rows`; an unseen level (code -1) gets zero."""
    eta = rows.x @ fit.beta + rows.offset
    for k, g in enumerate(rows.groupings):
        effects = np.vstack([fit.modes[k] @ fit.loadings[k].T, np.zeros(len(g.columns))])
        eta += np.einsum("ik,ik->i", g.z, effects[g.codes])
    return eta


class Conditional:
    """The normal approximation to the effects given the data, at the fitted parameters."""

    def __init__(self, fit: Estimate, response: Response, matrices: Matrices) -> None:
        self.fit, self.matrices = fit, matrices
        terms, eta = np.empty((4, len(response.y))), linear_predictor(fit, matrices)
        mixed_density.evaluate(
            response.family.code, response.y, response.weights, eta, fit.scale, terms
        )
        self.weights = terms[2]
        self.system = System(matrices.groupings)
        self.system.load(fit.loadings)
        self.system.factorise(self.weights)

    @one_blas_thread()
    def effect_covariances(self) -> list[FloatArray]:
        """For each grouping, levels x effects x effects: lme4's condVar."""
        pairs = zip(self.fit.loadings, self.system.inverse_blocks(), strict=True)
        return [loading @ blocks @ loading.T for loading, blocks in pairs]

    @one_blas_thread()
    def prediction_variance(self, rows: Matrices) -> FloatArray:
        """Variance of the error in each row's predictor: that of the effects given beta, plus
        that of beta carried through the effects. The covariance parameters count as known."""
        system, fit = self.system, self.fit
        shift = system.solve(system.weighted_cross(self.weights, self.matrices.x))
        x, variance, seen = np.array(rows.x), np.zeros(len(rows.x)), []
        for k, g in enumerate(rows.groupings):
            a = g.z @ fit.loadings[k]
            variance += (g.codes < 0) * (a**2).sum(axis=1)
            a[g.codes < 0] = 0
            slots = system.slots[k][g.codes]
            for column in range(a.shape[1]):
                x -= a[:, column, None] * shift[slots[:, column]]
            seen.append((a, slots))
        variance += ((x @ fit.cov_beta) * x).sum(axis=1)
        if len(seen) == 1:
            a, blocks = seen[0][0], system.inverse_blocks()[0][rows.groupings[0].codes]
            return variance + np.einsum("ia,iab,ib->i", a, blocks, a)
        stride = max(_CHUNK_ENTRIES // system.size, 1)
        for first in range(0, len(x) if seen else 0, stride):
            part = slice(first, first + stride)
            right = np.zeros((system.size, len(x[part])))
            for a, slots in seen:
                right[slots[part], np.arange(right.shape[1])[:, None]] = a[part]
            variance[part] += (right * system.solve(right)).sum(axis=0)
        return variance
