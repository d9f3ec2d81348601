"""PNAR's recursion, shared by simulation and forecasts."""

import numpy as np
from scipy import sparse

from statera._core.types import FloatArray
from statera._kernels.pnar_recursion import Recursion
from statera.network.poisson.nonlinear import Nonlinearity


class Process:
    """The last p counts of one or more paths, and the intensities that follow from them."""

    def __init__(
        self,
        weights: sparse.csr_array,
        params: FloatArray,
        covariates: FloatArray,
        link: str,
        history: FloatArray,
        n_paths: int = 1,
        nonlinear: Nonlinearity | None = None,
    ) -> None:
        """`history` is p x N, oldest first, and starts every path."""
        p, n_nodes = history.shape
        self.logarithmic, self.nonlinear, self.intercept = link == "log", nonlinear, params[0]
        self.lags = np.zeros((2 * p, n_paths, n_nodes))
        self.predictor = np.zeros((n_paths, n_nodes))
        self.recursion = Recursion(
            weights.indptr.astype(np.int64),
            weights.indices.astype(np.int64),
            weights.data,
            params[0] + covariates @ params[2 * p + 1 :],
            params[1 : 2 * p + 1].copy(),
            self.lags,
            self.predictor,
        )
        for row in history:
            self.record(np.tile(row, (n_paths, 1)))

    def record(self, counts: FloatArray) -> None:
        """Move on one time, given its counts (paths x N)."""
        self.recursion.record(np.log1p(counts) if self.logarithmic else counts)

    def means(self) -> FloatArray:
        """The intensities of the next time (paths x N)."""
        if self.logarithmic:
            return np.exp(np.minimum(self.predictor, 700.0))
        if self.nonlinear is None:
            return self.predictor.copy()
        change = self.nonlinear._change(self.intercept, self.lags.reshape(len(self.lags), -1))
        # Shifts that cancel a coefficient can round to just below zero.
        return np.maximum(self.predictor + change.reshape(self.predictor.shape), 0.0)
