"""A GNAR model as a sparse vector autoregression: recursion, forecasts and stationarity."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.storage import stored
from statera._core.types import BoolArray, FloatArray
from statera.network.gaussian.model import Model, node_blocks

_DENSE_STATES = 500
_POWER_STEPS = 2_000
_ROUNDING = 1e-10


@stored("gnar.stationarity", was="network.gaussian.dynamics.Stationarity")
class Stationarity(NamedTuple):
    """`stationary` is whether `radius`, the companion matrix's spectral radius, is below 1.

    `bound` is the largest sum of absolute alphas and betas at any node. A value below 1 is
    sufficient for stationarity but not necessary.
    """

    stationary: bool
    radius: float
    bound: float


@dataclass(frozen=True, eq=False)
class Dynamics:
    """`matrices[j]` multiplies lag j + 1; `loadings[h]` is N x (lags + 1), for exogenous h."""

    matrices: Sequence[sparse.csr_array]
    loadings: Sequence[FloatArray]

    @classmethod
    def of(cls, model: Model, coefficients: FloatArray) -> Self:
        """The dynamics of a model with N x K coefficients."""
        (channel, lag), depth = model.terms.T, len(model.weights)
        matrices = [
            lag_matrix(coefficients[:, (lag == j + 1) & (channel <= depth)], model.weights)
            for j in range(len(model.stages))
        ]
        loadings = [coefficients[:, channel == depth + 1 + h] for h in range(len(model.exog))]
        return cls(matrices, loadings)

    def step(self, past: Sequence[FloatArray] | FloatArray) -> FloatArray:
        """The next value without noise or exogenous terms; `past` ends with the latest."""
        total = self.matrices[0] @ past[-1]
        for lag, matrix in enumerate(self.matrices[1:], 2):
            total += matrix @ past[-lag]
        return total

    def forcing(self, exog: Sequence[FloatArray], n_times: int) -> FloatArray:
        """Time by node: the exogenous terms at the last `n_times`; zero before a series starts."""
        n = self.matrices[0].shape[0]
        require_memory(32.0 * n * n_times, f"A path of {n_times:,} steps", "Use fewer steps.")
        out = np.zeros((n_times, n))
        for loading, series in zip(self.loadings, exog, strict=True):
            for lag in range(loading.shape[1]):
                known = series.T[: max(series.shape[1] - lag, 0)][-n_times:]
                out[n_times - len(known) :] += known * loading[:, lag]
        return out

    def run(self, past: FloatArray, forcing: FloatArray) -> FloatArray:
        """Continue time-by-node `past`, adding a row of `forcing` at each step."""
        p = len(self.matrices)
        path = np.vstack([past[-p:], forcing])
        with np.errstate(all="ignore"):
            for t in range(p, len(path)):
                path[t] += self.step(path[t - p : t])
        if not np.isfinite(path).all():
            raise InputError("The path overflows, as the model is explosive. Use fewer steps.")
        return path[p:]

    def recent(self, model: Model) -> FloatArray:
        """The last p rows, each missing value replaced by its prediction from earlier rows."""
        p = len(self.matrices)
        if not np.isnan(model.series[:, -p:]).any():
            return model.series[:, -p:].T
        missing = unresolved(model)
        rows = np.nan_to_num(model.series[:, -len(missing) :].T.copy())
        forcing = self.forcing([np.nan_to_num(x) for x in model.exog], len(rows))
        with np.errstate(all="ignore"):
            for t in range(p, len(rows)):
                rows[t, missing[t]] = (self.step(rows[t - p : t]) + forcing[t])[missing[t]]
        return rows[-p:]

    def future_forcing(self, model: Model, exog: Sequence[FloatArray], steps: int) -> FloatArray:
        """The exogenous terms of the next `steps` times, given their values at those times."""
        joined = [
            np.hstack([x[:, -model.start :], new]) for x, new in zip(model.exog, exog, strict=True)
        ]
        forcing = self.forcing(joined, steps)
        if np.isnan(forcing).any():
            raise InputError("exog is missing in the last rows, which the forecast uses as lags.")
        return forcing

    def error_variance(self, shocks: FloatArray, missing: BoolArray, steps: int) -> FloatArray:
        """Steps by node: the variance of the forecast error, if shocks @ shocks.T is the noise's.

        Each column of `shocks` goes through the recursion, so no N x N matrix arises. `missing`
        marks the latest values that were predicted and not seen, whose errors carry forward.
        """
        n, span = shocks.shape
        p, links = len(self.matrices), sum(matrix.nnz for matrix in self.matrices)
        fresh, carried = np.zeros((2, steps, n))
        for block in node_blocks(span, n / 4, links):
            columns = np.arange(span)[block]
            quiet = [np.zeros((n, len(columns)))] * p
            response = [*quiet[1:], shocks[:, columns]]
            for k in range(steps):
                fresh[k] += np.einsum("ij,ij->i", response[-1], response[-1])
                response = [*response[1:], self.step(response)]
            if not missing[-p:].any():
                continue
            error = quiet
            for t, unseen in enumerate(missing):  # each time takes other columns as its noise
                noise = shocks[:, (columns + t) % span]
                error = [*error[1:], (self.step(error) + noise) * unseen[:, None]]
            for k in range(steps):
                error = [*error[1:], self.step(error)]
                carried[k] += np.einsum("ij,ij->i", error[-1], error[-1])
        return fresh.cumsum(axis=0) + carried

    @property
    def bound(self) -> float:
        """The largest absolute row sum over all lags."""
        return float(np.max(sum(abs(matrix).sum(axis=1) for matrix in self.matrices)))

    def stationarity(self) -> Stationarity:
        """The spectral radius and the sufficient bound."""
        n, p = self.matrices[0].shape[0], len(self.matrices)
        companion = sparse.vstack([sparse.hstack(self.matrices), sparse.eye(n * p).tocsr()[:-n]])
        radius = _spectral_radius(companion.tocsr())
        return Stationarity(radius < 1 - _ROUNDING, radius, self.bound)


def lag_matrix(coefficients: FloatArray, weights: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """diag(alpha) + the sum of diag(beta_r) W_r; the columns are alpha, then each stage's beta."""
    total = sparse.diags_array(coefficients[:, 0], format="csr")
    for beta, stage in zip(coefficients.T[1:], weights, strict=False):
        total = total + sparse.diags_array(beta) @ stage
    return sparse.csr_array(total)


def unresolved(model: Model) -> BoolArray:
    """Time by node: what is missing, from the last run of p complete rows on."""
    p, missing = len(model.stages), np.isnan(model.series).T
    runs = np.flatnonzero(np.convolve(missing.any(axis=1), np.ones(p), "valid") == 0)
    return missing[runs[-1] if len(runs) else 0 :]


def _spectral_radius(matrix: sparse.csr_array) -> float:
    from scipy.sparse import linalg

    if matrix.shape[0] <= _DENSE_STATES:
        return float(np.abs(np.linalg.eigvals(matrix.toarray())).max())
    vector = np.random.default_rng(0).uniform(0.5, 1.5, matrix.shape[0])
    try:
        found = linalg.eigs(matrix, 1, v0=vector, maxiter=100, tol=1e-11, return_eigenvectors=False)
        return float(np.abs(found).max())
    except linalg.ArpackError:  # crowded eigenvalues, as on a long chain: take the growth rate
        growth = []
        for _ in range(_POWER_STEPS):
            vector = matrix @ vector
            growth.append(np.abs(vector).max())
            if growth[-1] == 0:
                return 0.0
            vector /= growth[-1]
        return float(np.exp(np.log(growth[_POWER_STEPS // 2 :]).mean()))
