"""A GNAR model's data and regressors, produced for a block of nodes at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.memory import require_memory
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera._kernels import gnar_regression
from statera.network.graph import Network

_BLOCK_VALUES = 2**19
_BLOCK_OPERATIONS = 2**27  # keeps each kernel call short enough for Ctrl-C


def neighbour_means(
    weights: sparse.csr_array, series: FloatArray, nodes: slice, gaps: bool, out: FloatArray
) -> FloatArray:
    """The weighted means of the neighbours of `nodes`, written to `out` (nodes by times)."""
    indptr = weights.indptr[nodes.start : nodes.stop + 1].astype(np.int64)
    links = slice(indptr[0], indptr[-1])
    indices, scratch = weights.indices[links].astype(np.int64), np.empty(series.shape[1])
    gnar_regression.neighbour_means(
        indptr - indptr[0], indices, weights.data[links], series, gaps, scratch, out
    )
    return out


def node_blocks(n_nodes: int, values: float, operations: float) -> Iterator[slice]:
    """Runs of nodes, given the values held and the operations done for each node."""
    size = max(1, int(min(_BLOCK_VALUES / values, _BLOCK_OPERATIONS / max(operations, 1))))
    return (slice(first, min(first + size, n_nodes)) for first in range(0, n_nodes, size))


@stored("gnar.model", was="network.gaussian.model.Model")
@dataclass(frozen=True, eq=False)
class Model:
    """Checked data and the orders of a model. All series are node by time.

    A channel is one series per node: 0 is its own, 1 to S the stage means, then the exogenous
    series. A term is a channel at a lag. `gaps` says whether any series has a missing value.
    """

    series: FloatArray
    times: pd.Index
    network: Network
    weights: Sequence[sparse.csr_array]
    stages: tuple[int, ...]
    gaps: bool
    global_alpha: bool = True
    groups: pd.Categorical | None = None
    exog: tuple[FloatArray, ...] = ()
    exog_lags: tuple[int, ...] = ()
    exog_names: tuple[object, ...] = ()

    @property
    def start(self) -> int:
        """The number of times lost to lags."""
        return max((len(self.stages), *self.exog_lags))

    @property
    def n_local(self) -> int:
        """How many leading terms have a coefficient for each node."""
        return 0 if self.global_alpha else len(self.stages)

    @property
    def codes(self) -> IntArray:
        """Each node's group, from 0."""
        if self.groups is None:
            return np.zeros(len(self.series), dtype=np.int64)
        return self.groups.codes.astype(np.int64)

    @property
    def n_groups(self) -> int:
        """Number of groups; 1 without any."""
        return 1 if self.groups is None else len(self.groups.categories)

    @property
    def terms(self) -> IntArray:
        """Channel and lag of each term: own lags, then stage means, then exogenous series."""
        lags, first = range(1, len(self.stages) + 1), 1 + len(self.weights)
        terms = [(0, lag) for lag in lags]
        terms += [(r + 1, lag) for lag in lags for r in range(self.stages[lag - 1])]
        terms += [(first + h, k) for h, most in enumerate(self.exog_lags) for k in range(most + 1)]
        return np.array(terms, dtype=np.int64)

    def layout(self) -> tuple[pd.Index, IntArray]:
        """R's names in R's order, and the position among them of each node's terms (N x K)."""
        n, depth, terms = len(self.series), len(self.weights), self.terms.tolist()
        exogenous = [k for k, (channel, _) in enumerate(terms) if channel > depth]
        by_lag = sorted(range(len(terms) - len(exogenous)), key=lambda k: terms[k][::-1])
        names: list[str] = []
        positions = np.empty((n, len(terms)), dtype=np.int64)
        for k in by_lag + exogenous:
            channel, lag = terms[k]
            positions[:, k] = len(names)
            if channel > depth:
                names.append(f"lambda{channel - depth}.{lag}")
            elif channel > 0:
                names.append(f"beta{lag}.{channel}")
            elif self.global_alpha:
                names.append(f"alpha{lag}")
            else:
                positions[:, k] += np.arange(n)
                names += [f"alpha{lag}node{i + 1}" for i in range(n)]
        if self.groups is not None:
            positions += len(names) * self.codes[:, None]
            names = [f"{name} '{group}'" for group in self.groups.categories for name in names]
        return pd.Index(names), positions

    def channels(self, nodes: slice) -> FloatArray:
        """Channel by node by time, for a run of nodes."""
        depth, own = len(self.weights), self.series[nodes]
        out = np.empty((1 + depth + len(self.exog), *own.shape))
        out[0] = own
        for r, weights in enumerate(self.weights, 1):
            neighbour_means(weights, self.series, nodes, self.gaps, out[r])
        for h, series in enumerate(self.exog, 1 + depth):
            out[h] = series[nodes]
        return out

    def blocks(self) -> Iterator[tuple[slice, FloatArray]]:
        """Runs of nodes with their channels."""
        n, n_times = self.series.shape
        width, degree = len(self.terms) + 1, sum(w.nnz for w in self.weights) / n
        for nodes in node_blocks(n, width * max(n_times, width), n_times * (width**2 + degree)):
            yield nodes, self.channels(nodes)

    def columns(self, channels: FloatArray, terms: IntArray | None = None) -> FloatArray:
        """Node by term by time: the regressors of the rows from `start` on."""
        start, stop = self.start, channels.shape[2]
        chosen = self.terms if terms is None else terms
        return np.stack([channels[c, :, start - lag : stop - lag] for c, lag in chosen], axis=1)

    def fitted(self, coefficients: FloatArray, terms: IntArray | None = None) -> FloatArray:
        """Node by time from `start` on, given N x K coefficients; NaN in dropped rows."""
        out = np.empty((len(self.series), self.series.shape[1] - self.start))
        for nodes, channels in self.blocks():
            out[nodes] = (coefficients[nodes, None] @ self.columns(channels, terms))[:, 0]
            if self.gaps:  # BLAS may skip a zero coefficient, and with it a NaN
                dropped = np.isnan(self.columns(channels, terms)).any(axis=1)
                out[nodes][dropped | np.isnan(channels[0, :, self.start :])] = np.nan
        return out

    def residuals(self, coefficients: FloatArray, terms: IntArray | None = None) -> FloatArray:
        """The series less `fitted`."""
        fitted = self.fitted(coefficients, terms)
        return np.subtract(self.series[:, self.start :], fitted, out=fitted)

    def design(self) -> pd.DataFrame:
        """The stacked design, node by node, under R's column names."""
        names, positions = self.layout()
        n, span = len(self.series), self.series.shape[1] - self.start
        require_memory(8.0 * n * span * len(names), "The design matrix", "The fit does without it.")
        out = np.zeros((n, len(names), span))
        for nodes, channels in self.blocks():
            out[np.arange(n)[nodes, None], positions[nodes]] = self.columns(channels)
        labels = [self.network.nodes, self.times[self.start :]]
        rows = pd.MultiIndex.from_product(labels, names=["node", "time"])
        return pd.DataFrame(out.transpose(0, 2, 1).reshape(n * span, -1), rows, names)

    def window(self, first: int, stop: int) -> Self:
        """The same model on times `first` to `stop` - 1."""
        series, *exog = (np.ascontiguousarray(x[:, first:stop]) for x in (self.series, *self.exog))
        return replace(self, series=series, exog=tuple(exog), times=self.times[first:stop])
