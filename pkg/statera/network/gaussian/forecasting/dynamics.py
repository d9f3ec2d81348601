"""A GNAR model as a sparse vector autoregression: recursion, forecasts and stationarity.

The state at one time holds the N nodes' values, and after them the summaries that the model has:
the overall mean, then N values for each moving average. Each summary is linear in the nodes' new
values and in the last state, so the whole is a vector autoregression (Lutkepohl 2005, New
Introduction to Multiple Time Series Analysis, chapter 2).
"""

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

_DENSE_STATES = 500  # up to here, all eigenvalues take well under a second
_POWER_STEPS = 2_000
_ROUNDING = 1e-10  # a radius this close to 1 is a unit root


@stored("gnar.stationarity", was="network.gaussian.dynamics.Stationarity")
class Stationarity(NamedTuple):
    """`stationary` is whether `radius`, the companion matrix's spectral radius, is below 1.

    `bound` is the largest sum of the absolute coefficients of the past at any node. A value below 1
    is sufficient for stationarity but not necessary.
    """

    stationary: bool
    radius: float
    bound: float


@dataclass(frozen=True, eq=False)
class Dynamics:
    """`matrices[j]` multiplies the state at lag j + 1.

    `loadings[h]` is N x (lags + 1), for the driver h. With summaries, `lift` is the change in the
    state for a change in the nodes' new values.
    """

    matrices: Sequence[sparse.csr_array]
    loadings: Sequence[FloatArray]
    lift: sparse.csr_array | None = None

    @classmethod
    def of(cls, model: GNARModel, coefficients: FloatArray) -> Self:
        """The dynamics of a model with N x K coefficients."""
        channel, lag = model.terms.T
        depth = len(model.weights)
        matrices = [
            lag_matrix(coefficients[:, (lag == j) & (channel <= depth)], model.weights)
            for j in range(1, len(model.stages) + 1)
        ]
        first_summary = depth + 1 + len(model.drivers)
        loadings = [coefficients[:, channel == h] for h in range(depth + 1, first_summary)]
        if not model.summaries:
            return cls(matrices, loadings)

        n = len(coefficients)
        identity = sparse.eye_array(n)
        extras = model.extras
        overall = [sparse.csr_array(np.full((1, n), 1 / n))] * extras.overall
        lift = sparse.vstack([identity, *overall, *(identity / w for w in extras.averages)], "csr")
        averages = coefficients[:, channel >= first_summary + extras.overall]
        for j, matrix in enumerate(matrices, 1):
            blocks = [matrix]
            if extras.overall:
                at = (channel == first_summary) & (lag == j)
                blocks.append(sparse.csr_array(coefficients[:, at]))
            blocks += [sparse.diags_array(column * (j == 1)) for column in averages.T]
            matrices[j - 1] = lift @ sparse.hstack(blocks, "csr")
        kept = np.repeat([1 - 1 / window for window in extras.averages], n)
        matrices[0] += sparse.diags_array(np.append(np.zeros(n + extras.overall), kept))
        return cls(matrices, loadings, lift)

    @property
    def n_nodes(self) -> int:
        """The number of leading entries of a state that are the nodes' values."""
        return int((self.matrices[0] if self.lift is None else self.lift).shape[1])

    def lifted(self, values: FloatArray) -> FloatArray:
        """The change in the state for these changes in the nodes' values (a row for each node)."""
        return values if self.lift is None else self.lift @ values

    def at_rest(self, values: FloatArray) -> FloatArray:
        """The state after the nodes have held these values for a long time."""
        return self.lifted(values) / self.lifted(np.ones(len(values)))

    def step(self, past: Sequence[FloatArray] | FloatArray) -> FloatArray:
        """The next state without noise or drivers; `past` ends with the latest."""
        total = self.matrices[0] @ past[-1]
        for lag, matrix in enumerate(self.matrices[1:], 2):
            total += matrix @ past[-lag]
        return total

    def forcing(self, drivers: Sequence[FloatArray], n_times: int) -> FloatArray:
        """Time by node: the drivers' terms at the last `n_times`; zero before a series starts."""
        n = self.n_nodes
        require_memory(32.0 * n * n_times, f"A path of {n_times:,} steps", "Use fewer steps.")
        out = np.zeros((n_times, n))
        for loading, series in zip(self.loadings, drivers, strict=True):
            for lag in range(loading.shape[1]):
                known = series.T[: max(series.shape[1] - lag, 0)][-n_times:]
                out[n_times - len(known) :] += known * loading[:, lag]
        return out

    def run(self, past: FloatArray, forcing: FloatArray) -> FloatArray:
        """The states that follow those of `past`, adding a row of `forcing` at each step."""
        p = len(self.matrices)
        path = np.vstack([past[-p:], self.lifted(forcing.T).T])
        with np.errstate(all="ignore"):
            for t in range(p, len(path)):
                path[t] += self.step(path[t - p : t])
        if not np.isfinite(path).all():
            raise InputError("The path overflows, as the model is explosive. Use fewer steps.")
        return path[p:]

    def states(self, model: GNARModel, forcing: FloatArray, unknown: FloatArray) -> FloatArray:
        """The state at each of the model's times, with missing values replaced by predictions.

        The first p rows have no prediction, and take the nodes' values from `unknown`.
        """
        p = len(self.matrices)
        n = self.n_nodes
        states = np.hstack([part.T for part in (model.series, *model.summaries)])
        if not model.gaps:
            return states
        missing = np.isnan(states)
        states = np.where(missing, self.at_rest(unknown), states)
        with np.errstate(all="ignore"):
            for t in p + np.flatnonzero(missing[p:, :n].any(axis=1)):
                predicted = self.step(states[t - p : t])[:n] + forcing[t]
                np.copyto(states[t, :n], predicted, where=missing[t, :n] & ~np.isnan(predicted))
        return states

    def _next_error(self, past: list[FloatArray], push: FloatArray | None) -> FloatArray:
        """`past` ends with the latest errors, and leaves out earlier ones that are zero."""
        terms = [matrix @ error for matrix, error in zip(self.matrices, past[::-1], strict=False)]
        return np.asarray(sum(terms, 0.0 if push is None else self.lifted(push)))

    def propagate(
        self, past: list[FloatArray], pushes: Iterable[FloatArray | None]
    ) -> Iterator[FloatArray]:
        """Node-by-column errors at each step, from those of `past` and a new push at each."""
        for push in pushes:
            past = [*past, self._next_error(past, push)][-len(self.matrices) :]
            yield past[-1][: self.n_nodes]

    def carried(self, missing: BoolArray, noise: Iterator[FloatArray]) -> list[FloatArray]:
        """The errors of the latest states, where the values that are `missing` were predicted."""
        past: list[FloatArray] = []
        for unseen in missing:
            error = self._next_error(past, next(noise))
            error[: len(unseen)] *= unseen[:, None]
            error[len(unseen) :] = 0  # the summaries come from the values that were seen
            past = [*past, error][-len(self.matrices) :]
        return past

    @property
    def bound(self) -> float:
        """The largest absolute row sum over all lags."""
        sums = np.sum([abs(matrix).sum(axis=1) for matrix in self.matrices], axis=0)
        return float(sums[: self.n_nodes].max())

    def stationarity(self) -> Stationarity:
        """The spectral radius and the sufficient bound."""
        n = self.matrices[0].shape[0]
        p = len(self.matrices)
        companion = sparse.vstack([sparse.hstack(self.matrices), sparse.eye(n * p).tocsr()[:-n]])
        radius = _spectral_radius(companion.tocsr())
        return Stationarity(radius < 1 - _ROUNDING, radius, self.bound)


def lag_matrix(coefficients: FloatArray, weights: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """diag(alpha) + the sum of diag(beta_r) W_r; the columns are alpha, then each stage's beta."""
    total = sparse.diags_array(coefficients[:, 0], format="csr")
    for beta, stage in zip(coefficients.T[1:], weights, strict=False):
        total = total + sparse.diags_array(beta) @ stage
    return sparse.csr_array(total)


def unresolved(missing: BoolArray, p: int) -> BoolArray:
    """The rows of a time-by-node table of gaps, from its last run of `p` complete rows on."""
    runs = np.flatnonzero(np.convolve(missing.any(axis=1), np.ones(p), "valid") == 0)
    return missing[runs[-1] if len(runs) else 0 :]


def _spectral_radius(matrix: sparse.csr_array) -> float:
    from scipy.sparse import csgraph, linalg

    # One-way links between parts leave the eigenvalues as they are, but make them ill-conditioned.
    part = csgraph.connected_components(matrix, connection="strong")[1]
    entries = matrix.tocoo()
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
