"""A GNAR model as a sparse vector autoregression: recursion, forecasts and stationarity."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.storage import stored
from statera._core.types import BoolArray, FloatArray
from statera.network.gaussian.fit.model import GNARModel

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
    """`matrices[j]` multiplies lag j + 1; `loadings[h]` is N x (lags + 1), for the driver h."""

    matrices: Sequence[sparse.csr_array]
    loadings: Sequence[FloatArray]

    @classmethod
    def of(cls, model: GNARModel, coefficients: FloatArray) -> Self:
        """The dynamics of a model with N x K coefficients."""
        (channel, lag), depth = model.terms.T, len(model.weights)
        matrices = [
            lag_matrix(coefficients[:, (lag == j + 1) & (channel <= depth)], model.weights)
            for j in range(len(model.stages))
        ]
        drivers = range(depth + 1, depth + 1 + len(model.drivers))
        loadings = [coefficients[:, channel == driver] for driver in drivers]
        return cls(matrices, loadings)

    def step(self, past: Sequence[FloatArray] | FloatArray) -> FloatArray:
        """The next value without noise or drivers; `past` ends with the latest."""
        total = self.matrices[0] @ past[-1]
        for lag, matrix in enumerate(self.matrices[1:], 2):
            total += matrix @ past[-lag]
        return total

    def forcing(self, drivers: Sequence[FloatArray], n_times: int) -> FloatArray:
        """Time by node: the drivers' terms at the last `n_times`; zero before a series starts."""
        n = self.matrices[0].shape[0]
        require_memory(32.0 * n * n_times, f"A path of {n_times:,} steps", "Use fewer steps.")
        out = np.zeros((n_times, n))
        for loading, series in zip(self.loadings, drivers, strict=True):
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

    def recent(self, model: GNARModel) -> FloatArray:
        """The last p rows, each missing value replaced by its prediction from earlier rows."""
        p = len(self.matrices)
        if not np.isnan(model.series[:, -p:]).any():
            return model.series[:, -p:].T
        missing = unresolved(model)
        rows = np.nan_to_num(model.series[:, -len(missing) :].T.copy())
        latest = slice(-len(rows) - model.start, None)
        forcing = self.forcing([np.nan_to_num(x[:, latest]) for x in model.drivers], len(rows))
        with np.errstate(all="ignore"):
            for t in range(p, len(rows)):
                rows[t, missing[t]] = (self.step(rows[t - p : t]) + forcing[t])[missing[t]]
        return rows[-p:]

    def _next_error(self, past: list[FloatArray], push: FloatArray | float) -> FloatArray:
        """`past` ends with the latest errors, and leaves out earlier ones that are zero."""
        terms = (matrix @ error for matrix, error in zip(self.matrices, past[::-1], strict=False))
        return np.asarray(sum(terms, push))

    def spread(
        self, past: list[FloatArray], pushes: Iterable[FloatArray | float]
    ) -> Iterator[FloatArray]:
        """Node-by-column errors at each step, from those of `past` and a new push at each."""
        for push in pushes:
            past = [*past, self._next_error(past, push)][-len(self.matrices) :]
            yield past[-1]

    def carried(self, missing: BoolArray, noise: Iterator[FloatArray]) -> list[FloatArray]:
        """The errors of the latest values, where those that are `missing` were predicted."""
        past: list[FloatArray] = []
        for unseen in missing:
            error = self._next_error(past, next(noise)) * unseen[:, None]
            past = [*past, error][-len(self.matrices) :]
        return past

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


def unresolved(model: GNARModel) -> BoolArray:
    """Time by node: what is missing, from the last run of p complete rows on."""
    p, missing = len(model.stages), np.isnan(model.series).T
    runs = np.flatnonzero(np.convolve(missing.any(axis=1), np.ones(p), "valid") == 0)
    return missing[runs[-1] if len(runs) else 0 :]


def _spectral_radius(matrix: sparse.csr_array) -> float:
    from scipy.sparse import csgraph, linalg

    # One-way links between parts leave the eigenvalues as they are, but make them ill-conditioned.
    part, entries = csgraph.connected_components(matrix, connection="strong")[1], matrix.tocoo()
    inside = part[entries.row] == part[entries.col]
    matrix = sparse.csr_array((entries.data * inside, (entries.row, entries.col)), matrix.shape)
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
