"""Standard errors of the fixed and random effects, when rows of one cluster are dependent.

With the prior precision Q, the joint mode errs by H^-1 (scores - Q u), where H is the curvature
of the penalised likelihood. The scores' variance is that of their sums over runs of clusters.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from statera._core.types import FloatArray, IntArray
from statera.mixed.formula.design import Matrices
from statera.mixed.response import Response
from statera.tail.effects import by_level, variance_left
from statera.tail.inference.clusters import MIDDLE
from statera.tail.inference.predictors import Predictor, derivatives

_GROUPS_PER_PASS = 64


def _weighted(weights: FloatArray, matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.diags_array(weights) @ matrix


def _prior_precision(parts: dict[str, Predictor], n_fixed: int) -> sparse.csr_array:
    """Of all effects: zero for the fixed ones, the identity for groups, and each term's own."""
    blocks = [sparse.csr_array((n_fixed, n_fixed))]
    for _, rows, fit in parts.values():
        blocks += [sparse.eye_array(modes.size) for modes in fit.modes]
        for each, found in zip(rows.terms, fit.terms, strict=True):
            blocks.append(each.term.pattern.sparse(each.term.prior(found.parameters).precision))
    return sparse.csr_array(sparse.block_diag(blocks))


class Sandwich:
    """Columns are all fixed effects, then all random ones. `summing` is `clusters.summing`."""

    def __init__(
        self, response: Response, parts: dict[str, Predictor], summing: list[sparse.csr_array]
    ) -> None:
        self.parts, self.summing = parts, summing
        self.n_fixed = sum(len(part.estimate.beta) for part in parts.values())
        self.rows = self.jacobians({name: part.matrices for name, part in parts.items()})
        self.scores, self.information = derivatives(response, parts)
        self.size = self.rows[0].shape[1]
        self.prior = prior = _prior_precision(parts, self.n_fixed)
        curvature = sum((self._cross(k, rows) for k, rows in enumerate(self.rows)), prior)
        self.factor = splu(sparse.csc_array(curvature), "MMD_AT_PLUS_A")
        by_row = sum(map(_weighted, self.scores, self.rows))
        self.sums = [matrix @ by_row for matrix in summing]
        self.sums[-1] = self._as_if_left_out(self.sums[-1].toarray(), summing[-1] > 0)

    def _as_if_left_out(self, sums: FloatArray, members: sparse.csr_array) -> FloatArray:
        """A fit bends toward a long run, and so hides part of its score. Two steps toward the
        jackknife restore most of it, and stay bounded where a run alone decides an effect."""
        restored, run = sums, members.argmax(axis=0)
        for _ in range(2):
            moves = self.factor.solve(restored.T)
            changes = [(rows @ moves)[np.arange(len(run)), run] for rows in self.rows]
            pulls = np.einsum("kli,li->ki", self.information, changes)
            restored = sums + members @ sum(map(_weighted, pulls, self.rows))
        return np.asarray(restored)

    def jacobians(self, rows: dict[str, Matrices]) -> list[sparse.csr_array]:
        """The derivative by every effect of each predictor in `rows`."""
        found = []
        for name, own in rows.items():
            n, fixed, random = len(own.x), [], []
            for other, part in self.parts.items():
                mine = other == name
                fixed.append(sparse.csr_array(own.x if mine else (n, len(part.estimate.beta))))
                for k, loading in enumerate(part.estimate.loadings):
                    random.append(
                        by_level(own.groupings[k], own.groupings[k].z @ loading)
                        if mine
                        else sparse.csr_array((n, part.estimate.modes[k].size))
                    )
                for k, fit in enumerate(part.estimate.terms):
                    term = part.matrices.terms[k].term
                    loading = term.loading_matrix(term.prior(fit.parameters).loading)
                    shape = n, len(fit.modes)
                    random.append(
                        sparse.csr_array(own.terms[k].matrix @ loading if mine else shape)
                    )
            found.append(sparse.hstack(fixed + random, format="csr"))
        return found

    def _cross(self, predictor: int, columns: sparse.csr_array) -> sparse.csr_array:
        """The curvature between every effect and these columns of one predictor."""
        pairs = zip(self.rows, self.information[:, predictor], strict=True)
        return sum(rows.T @ _weighted(bend, columns) for rows, bend in pairs)

    def covariances(self, columns: IntArray) -> list[FloatArray]:
        """Of these effects' errors, for each length of run."""
        units = np.zeros((self.size, len(columns)))
        units[columns, np.arange(len(columns))] = 1
        inverse = self.factor.solve(units)
        from_prior = inverse.T @ (self.prior @ inverse)
        influences = (sums @ inverse for sums in self.sums)
        return [from_prior + each.T @ each for each in influences]

    def prediction_covariances(self, rows: dict[str, Matrices], codes: IntArray) -> FloatArray:
        """Lengths of run x rows x predictors x predictors. `codes` keeps like rows together."""
        jacobians = self.jacobians(rows)
        batch = codes // _GROUPS_PER_PASS
        out = np.zeros((len(self.sums), len(codes), len(rows), len(rows)))
        for at in (np.flatnonzero(batch == each) for each in np.unique(batch)):
            taken = [jacobian[at] for jacobian in jacobians]
            columns = np.unique(np.concatenate([part.indices for part in taken]))
            taken = [part[:, columns] for part in taken]
            for run, covariance in enumerate(self.covariances(columns)):
                for a, spread in enumerate(part @ covariance for part in taken):
                    for b, part in enumerate(taken):
                        out[run, at, a, b] = part.multiply(spread).sum(axis=1)
        for a, (name, own) in enumerate(rows.items()):
            out[:, :, a, a] += variance_left(own, self.parts[name].estimate.loadings)
        return out

    def efficient_scores(self, extra: dict[int, sparse.csr_array]) -> FloatArray:
        """Scores of further columns, by predictor, less what the fitted effects explain.

        There is a row for each run of middle length, and one for the random effects' own density.
        """
        modes = [np.zeros(self.n_fixed)]
        for _, _, fit in self.parts.values():
            modes += [*(each.ravel() for each in fit.modes), *(each.modes for each in fit.terms)]
        prior = -(self.prior @ np.concatenate(modes))
        influence = self.factor.solve(np.vstack([self.sums[MIDDLE].toarray(), prior]).T).T
        found = []
        for k, columns in extra.items():
            found.append(-influence @ self._cross(k, columns))
            found[-1][:-1] += (self.summing[MIDDLE] @ _weighted(self.scores[k], columns)).toarray()
        return np.hstack(found)
