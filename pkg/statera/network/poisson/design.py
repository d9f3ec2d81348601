"""PNAR's regressors and quasi-likelihood. Lags are views, so no design matrix is built."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.types import BoolArray, FloatArray
from statera._kernels.pnar_likelihood import Loss, accumulate, log_counts
from statera._kernels.pnar_recursion import network_sums
from statera.network.poisson.inputs import CountData

_TERMS_PER_CALL = 5e7  # keeps each kernel call short enough for Ctrl-C
LEAST_MEAN = 1e-100  # as in the kernel


class Evaluation(NamedTuple):
    """The quasi-likelihood, each time's score (a row each), and minus the Hessian."""

    llf: float
    scores: FloatArray
    information: FloatArray


def parameter_names(p: int, q: int) -> list[str]:
    """R's names: intercept, network lags, own lags, covariates."""
    lags = [f"beta{kind}{lag}" for kind in (1, 2) for lag in range(1, p + 1)]
    return ["beta0", *lags, *(f"delta{j}" for j in range(1, q + 1))]


def network_means(weights: sparse.csr_array, values: FloatArray) -> FloatArray:
    """Each node's weighted mean of its observed neighbours; NaN if all of them are missing."""
    missing = np.isnan(values)
    if not missing.any():
        return _weighted_sums(weights, np.ascontiguousarray(values))
    sums = _weighted_sums(weights, np.ascontiguousarray(np.where(missing, 0.0, values)))
    shares = _weighted_sums(weights, (~missing).astype(float, order="C"))
    shares[:, np.diff(weights.indptr) == 0] = 1.0
    with np.errstate(invalid="ignore"):
        return sums / shares


def _weighted_sums(weights: sparse.csr_array, values: FloatArray) -> FloatArray:
    links = weights.indptr.astype(np.int64), weights.indices.astype(np.int64), weights.data
    out, step = np.empty(values.shape), max(4, int(_TERMS_PER_CALL / (weights.nnz + 1)))
    for start in range(0, len(values), step):
        network_sums(*links, values[start : start + step], out[start : start + step])
    return out


class Design:
    """The responses after the first `skip` times, and their regressors at lags 1 to p.

    A response is `used` if it and its first `skip` lags are observed. `skip` exceeds p only to
    give several orders one sample. Missing entries are stored as 0.
    """

    def __init__(self, data: CountData, p: int, link: str, skip: int) -> None:
        n_times = len(data.counts)
        if n_times < skip + 2:
            raise InputError(f"y has {n_times} times, but order {skip} needs at least {skip + 2}.")
        require_memory(64.0 * data.counts.size, "This fit", "Use fewer nodes or times.")
        self.p, self.logarithmic = p, link == "log"
        self.names = parameter_names(p, data.covariates.shape[1])
        self.covariates = np.ascontiguousarray(data.covariates.T)
        own = data.counts
        if self.logarithmic:
            own = np.empty(own.shape)
            log_counts(data.counts, own)
        network = network_means(data.network.weights(), own)
        self.response = data.counts[skip:]
        missing = np.isnan(own)
        self.used: BoolArray = ~missing[skip:]
        if missing.any():
            known = ~np.isnan(own + network)
            for lag in range(1, skip + 1):
                self.used &= known[skip - lag : -lag]
            self.response = np.where(self.used, self.response, 0.0)
            own, network = np.nan_to_num(own), np.nan_to_num(network)
        self.own, self.network = own[skip - p :], network[skip - p :]
        self.nobs = int(np.count_nonzero(self.used))
        self.total = float(self.response.sum())
        self.n_times = int(self.used.any(axis=1).sum())

    def network_lag(self, lag: int) -> FloatArray:
        """The network mean `lag` steps before each response."""
        return self.network[self.p - lag : -lag]

    def regressors(self) -> list[FloatArray]:
        """One view per coefficient, each shaped like the response."""
        lags, shape = range(1, self.p + 1), self.response.shape
        return [
            np.broadcast_to(1.0, shape),
            *(self.network_lag(lag) for lag in lags),
            *(self.own[self.p - lag : -lag] for lag in lags),
            *(np.broadcast_to(row, shape) for row in self.covariates),
        ]

    def means(self, params: FloatArray) -> FloatArray:
        """The intensity of each response; NaN where it is not used."""
        predictor = np.where(self.used, 0.0, np.nan)
        for value, regressor in zip(params, self.regressors(), strict=True):
            predictor += value * regressor
        return np.exp(predictor) if self.logarithmic else predictor

    def evaluate(self, params: FloatArray) -> Evaluation:
        """The sum of y log(mean) - mean, with its derivatives."""
        return self._accumulate(params, Loss.LOG if self.logarithmic else Loss.IDENTITY)

    def moments(self, guess: FloatArray) -> tuple[FloatArray, FloatArray]:
        """X'WX and X'Wy. W is one over the linear mean at `guess`; for the log link it is 1."""
        loss = Loss.SQUARES if self.logarithmic else Loss.WEIGHTED_SQUARES
        _, scores, gram = self._accumulate(guess, loss)
        return gram, scores.sum(axis=0)

    def _accumulate(self, params: FloatArray, loss: Loss) -> Evaluation:
        (n_times, n_nodes), m = self.response.shape, len(params)
        llf, scores, lower = 0.0, np.zeros((n_times, m)), np.zeros((m, m))
        step = max(1, int(_TERMS_PER_CALL / (n_nodes * m * m)))
        for start in range(0, n_times, step):
            rows, lagged = slice(start, start + step), slice(start, start + step + self.p)
            llf += accumulate(
                self.response[rows],
                self.used[rows].view(np.uint8),
                self.network[lagged],
                self.own[lagged],
                self.covariates,
                params,
                loss,
                scores[rows],
                lower,
            )
        information = lower + lower.T
        information.flat[:: m + 1] /= 2
        return Evaluation(llf, scores, information)
