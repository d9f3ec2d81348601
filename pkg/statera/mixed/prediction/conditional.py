"""Uncertainty of the random effects, and of predictions that use them."""

from collections.abc import Mapping

import numpy as np

from statera._core.blas import one_blas_thread
from statera._core.types import FloatArray
from statera.mixed.engine.estimates import Estimate, PredictorEstimate
from statera.mixed.engine.likelihoods.rows import determinant_weights
from statera.mixed.engine.solvers.system import Solver, System
from statera.mixed.formula.design import Matrices
from statera.mixed.response import Response


def linear_predictor(fit: PredictorEstimate, rows: Matrices) -> FloatArray:
    """With the effects of the groupings in `rows`; an unseen level (code -1) gets zero."""
    eta = rows.x @ fit.beta + rows.offset
    for k, g in enumerate(rows.groupings):
        effects = np.vstack([fit.modes[k] @ fit.loadings[k].T, np.zeros(len(g.columns))])
        eta += np.einsum("ik,ik->i", g.z, effects[g.codes])
    return eta


def linear_predictors(fit: Estimate, rows: Mapping[str, Matrices]) -> dict[str, FloatArray]:
    return {name: linear_predictor(fit.parts[name], each) for name, each in rows.items()}


class Conditional:
    """The normal approximation to the effects given the data, at the fitted parameters."""

    def __init__(
        self, fit: Estimate, response: Response, rows: Mapping[str, Matrices], solver: Solver
    ) -> None:
        self.fit, self.rows = fit, rows
        etas, every = list(linear_predictors(fit, self.rows).values()), list(self.rows.values())
        self.all_weights = determinant_weights(response, etas, fit.scale)
        owners = [k for k, each in enumerate(every) for _ in each.groupings]
        self.random = random = sorted(set(owners))
        if random:
            groupings = [g for each in every for g in each.groupings]
            self.system = System(groupings, [random.index(k) for k in owners], solver)
            self.system.load(fit.all_loadings)
            self.system.factorise(self.all_weights[np.ix_(random, random)])

    @one_blas_thread()
    def effect_covariances(self) -> list[FloatArray]:
        """For each grouping of each predictor, levels x effects x effects: lme4's condVar."""
        inverses = self.system.inverse_blocks() if self.random else []
        pairs = zip(self.fit.all_loadings, inverses, strict=True)
        return [loading @ blocks @ loading.T for loading, blocks in pairs]

    def _shift(self) -> FloatArray:
        """How far the modes fall back as each coefficient rises."""
        system, xs = self.system, [each.x for each in self.rows.values()]
        cross = sum(
            part @ np.hstack([x * self.all_weights[r, k, :, None] for k, x in enumerate(xs)])
            for r, part in zip(self.random, system.transposed_parts, strict=True)
        )
        return system.solve(np.asarray(cross))

    @one_blas_thread()
    def combination_variance(
        self, rows: Mapping[str, Matrices], slopes: Mapping[str, FloatArray]
    ) -> FloatArray:
        """Variance of the error in each row's sum of slopes times predictors: that of the effects
        given beta, plus that of beta carried through the effects. The covariance parameters and
        the scale count as known."""
        n, parts = len(next(iter(slopes.values()))), self.fit.parts
        x = np.hstack(
            [
                rows[name].x * slopes[name][:, None]
                if name in slopes
                else np.zeros((n, len(p.beta)))
                for name, p in parts.items()
            ]
        )
        variance, loads = np.zeros(n), []
        slots: list[np.ndarray] = []
        for name, part in parts.items():
            given = rows[name].groupings if name in slopes else []
            for k, loading in enumerate(part.loadings):
                a, codes = np.zeros((n, len(loading))), np.zeros(n, dtype=np.int64)
                if k < len(given):
                    a, codes = given[k].z @ loading * slopes[name][:, None], given[k].codes
                variance += (codes < 0) * (a**2).sum(axis=1)
                loads.append(a * (codes >= 0)[:, None])
                slots.append(self.system.slots[len(slots)][codes])
        if any(a.any() for a in loads):
            shift = self._shift()
            for column, places in zip(np.hstack(loads).T, np.hstack(slots).T, strict=True):
                x -= column[:, None] * shift[places]
            variance += self.system.quadratic_forms(loads, slots)
        cov = self.fit.cov_fixed if self.fit.others else self.fit.cov_beta
        return variance + ((x @ cov) * x).sum(axis=1)
