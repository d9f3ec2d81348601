"""Network autocorrelation (NACF) and its partial version (PNACF)."""

import time
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.arguments import check_int
from statera._core.errors import InputError, TooLargeError
from statera._core.parallel import parallel_map
from statera._core.results import Result
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import BoolArray, FloatArray
from statera._kernels import gnar_regression
from statera.network.gaussian import inputs
from statera.network.gaussian.least_squares import factorise, solve
from statera.network.gaussian.model import Model, neighbour_means, node_blocks
from statera.network.gaussian.relevance import centred
from statera.network.stages import MOST_STAGES, reach_blocks

if TYPE_CHECKING:
    from statera._r.comparison import Comparison

MOST_LAGS = 10_000
MOST_SEARCH = 2 * 10**10  # nodes times links, for weights of full depth


class _Estimator:
    """NACF of any series on one model's network, with weights to a given depth."""

    def __init__(self, model: Model, depth: int) -> None:
        self.model, self.depth, self.links = model, depth, model.network.distances()
        self.complete = None if model.gaps else self._bounds(np.ones((len(model.series), 1), bool))

    def _bounds(self, present: BoolArray) -> FloatArray:
        """Lambda, the largest column norm of the weights, for each column of present nodes."""
        n = len(present)
        squares = np.zeros(present.shape)
        for node, source, stage, distance in reach_blocks(self.links, self.depth):
            if not len(node):
                continue
            new = (np.diff(node, prepend=-1) != 0) | (np.diff(stage, prepend=0) != 0)
            starts, inverse = np.flatnonzero(new), 1 / distance
            shares = inverse / np.add.reduceat(inverse, starts)[np.cumsum(new) - 1]
            shape, indptr = (len(starts), n), np.append(starts, len(node))
            weights = sparse.csr_array((shares, source, indptr), shape)  # a row per node and stage
            squared = sparse.csr_array((shares**2, source, indptr), shape).T
            for block in node_blocks(present.shape[1], n + len(starts), len(node)):
                totals = weights @ present[:, block].astype(float)
                squares[:, block] += squared @ np.where(totals > 0, totals, np.inf) ** -2.0
        return np.sqrt((squares * present).max(axis=0))

    def _complete(self, c: FloatArray, max_lag: int, stages: list[int]) -> FloatArray:
        assert self.complete is not None
        sums = np.zeros((len(stages), max_lag))
        degree = sum(w.nnz for w in self.model.weights) / len(c)
        for nodes in node_blocks(len(c), 4 * c.shape[1], c.shape[1] * (max_lag + degree)):
            own, means = c[nodes], np.empty_like(c[nodes])
            for r, out in zip(stages, sums, strict=True):
                if r:
                    neighbour_means(self.model.weights[r - 1], c, nodes, False, means)
                    means += own
                gnar_regression.lagged_products(own, means if r else own, out)
        scale = 1 + self.complete[0] * (np.array(stages) > 0)
        return sums.T / (scale * np.einsum("ij,ij", c, c))

    def _with_gaps(self, c: FloatArray, lag: int, stages: list[int]) -> FloatArray:
        """Each time has its own weights, without the nodes missing then or `lag` times later."""
        present, filled = ~np.isnan(c), np.nan_to_num(c)
        present[:, :-lag] &= ~np.isnan(c[:, lag:])
        packed = np.ascontiguousarray(np.packbits(present, axis=0).T)
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
        bounds, energy = self._bounds(present[:, first])[pattern], (filled**2).sum(axis=0)
        masked = np.ascontiguousarray(np.where(present, c, np.nan)[:, :-lag])
        later, values = filled[:, lag:], []
        for r in stages:
            means = np.zeros_like(masked)
            if r:
                weights = self.model.weights[r - 1]
                for nodes in node_blocks(len(c), 1, c.shape[1] * weights.nnz / len(c)):
                    neighbour_means(weights, masked, nodes, True, means[nodes])
            total = np.einsum("ij,ij", later, means + filled[:, :-lag])
            values.append(total / ((1 + bounds * (r > 0)) * energy).sum())
        return np.array(values)

    def values(self, series: FloatArray, lags: range, stages: list[int]) -> FloatArray:
        """Lags by stages; NaN if the series does not vary."""
        c = centred(series)
        with np.errstate(invalid="ignore"):
            if self.model.gaps:
                return np.array([self._with_gaps(c, lag, stages) for lag in lags])
            return self._complete(c, lags[-1], stages)[lags[0] - 1 :]


def _partial(estimator: _Estimator, cell: tuple[int, int]) -> float:
    """The NACF at (lag, stage) of what a model of one lag and one stage fewer leaves."""
    (lag, stage), model = cell, estimator.model
    series, depth = model.series, max(stage - 1, 0)
    if lag > 1 or depth:
        model = replace(model, stages=(depth,) * max(lag - 1, 1), weights=model.weights[:depth])
        terms = model.terms[1:] if lag == 1 else model.terms  # lag 1 has no own term to remove
        series = model.residuals(solve(factorise(model, terms), model.codes).coefficients, terms)
    return float(estimator.values(series, range(lag, lag + 1), [stage])[0, 0])


@stored("gnar.acf", was="network.gaussian.autocorrelation.NetworkACF")
class NetworkACF(Result):
    """Network autocorrelations by lag and stage.

    Attributes
    ----------
    acf : DataFrame
        Rows are lags from 1, columns stages from 1.
    own : Series
        Stage 0 by lag: the pooled autocorrelation of each node with itself.
    partial : bool
        Whether these are partial autocorrelations.
    """

    def __init__(
        self, estimator: _Estimator, values: FloatArray, partial: bool, began: float
    ) -> None:
        self._model, self._depth, self.partial = estimator.model, estimator.depth, partial
        lags = pd.RangeIndex(1, len(values) + 1, name="lag")
        self.own = pd.Series(values[:, 0], lags, name="own")
        self.acf = pd.DataFrame(
            values[:, 1:], lags, pd.RangeIndex(1, values.shape[1], name="stage")
        )
        self.seconds = time.perf_counter() - began

    def summary(self) -> Summary:
        """The table of values."""
        series = self._model.series
        facts = {
            "Nodes": len(series),
            "Times": series.shape[1],
            "Missing values": int(np.isnan(series).sum()),
            "Depth of weights": "full" if self._depth >= len(series) else self._depth,
        }
        title = "Partial network autocorrelation" if self.partial else "Network autocorrelation"
        return Summary(title, facts, {"By lag and stage": self.acf})

    def plot(self, ax: Any = None, *, kind: str = "corbit") -> Any:
        """Draw a Corbit plot (a ring per stage, lags around it), "lines" or a "grid"."""
        from statera.network.gaussian import corbit

        return corbit.draw(self, kind, ax)

    def compare_r(self) -> "Comparison":
        """Recompute with `nacf` or `pnacf` of the R package GNAR, and compare."""
        from statera.network.gaussian.r_check import compare_acf

        return compare_acf(self)


def _prepare(
    y: Any, net: Any, max_lag: int, max_stage: int, depth: int | None, lost: int
) -> _Estimator:
    max_stage = check_int(max_stage, "max_stage", minimum=1, limit=inputs.MOST_TERMS - 1)
    if depth is not None:
        depth = check_int(depth, "depth", minimum=max_stage, limit=MOST_STAGES)
    model = inputs.build_model(y, net, [max_stage])
    inputs.check_depth(model.weights, "")
    series, network = model.series, model.network
    if series.shape[1] <= max_lag + lost:
        raise InputError(
            f"y is too short for max_lag={max_lag}: it has {series.shape[1]} times, and needs "
            f"{max_lag + lost + 1}."
        )
    if not (np.fmax.reduce(series, axis=1) > np.fmin.reduce(series, axis=1)).any():
        raise InputError("y does not vary over time at any node, so it has no autocorrelation.")
    if depth is None and network.n_nodes * model.weights[0].nnz > MOST_SEARCH:
        raise TooLargeError(
            "Weights of full depth need a search from every node to every other, and this "
            f"network is too large for that. Pass depth={max_stage}; it changes only the scale."
        )
    return _Estimator(model, network.n_nodes if depth is None else depth)


def nacf(
    y: Any, net: Any, max_lag: int = 10, max_stage: int = 1, *, depth: int | None = None
) -> NetworkACF:
    """The network autocorrelation function of Nason, Salnikov and Cortina-Borja (2023).

    Parameters
    ----------
    y, net
        As in `gnar`. Missing values are left out, and the weights rescaled at each time.
    max_lag, max_stage : int
        The largest lag and the deepest stage.
    depth : int, optional
        Stages in the weight matrix that sets the scale; by default all, as in R's `corbit_plot`.

    Returns
    -------
    NetworkACF
    """
    began, max_lag = time.perf_counter(), check_int(max_lag, "max_lag", 1, MOST_LAGS)
    estimator = _prepare(y, net, max_lag, max_stage, depth, lost=0)
    lags, stages = range(1, max_lag + 1), list(range(max_stage + 1))
    values = estimator.values(estimator.model.series, lags, stages)
    return NetworkACF(estimator, values, False, began)


def pnacf(
    y: Any,
    net: Any,
    max_lag: int = 10,
    max_stage: int = 1,
    *,
    depth: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> NetworkACF:
    """The partial network autocorrelation function.

    The value at lag h and stage r is the `nacf` there of the residuals of a GNAR model with
    h - 1 lags and r - 1 stages at each. At lag 1 the model is the earlier stages' means alone.

    Parameters
    ----------
    y, net, max_lag, max_stage, depth
        As in `nacf`.
    n_jobs, progress
        Workers, and whether to show a progress bar.

    Returns
    -------
    NetworkACF
    """
    began, max_lag = time.perf_counter(), check_int(max_lag, "max_lag", 1, MOST_LAGS)
    width = (max_lag - 1) * check_int(max_stage, "max_stage", minimum=1)
    check_int(width, "(max_lag - 1) * max_stage", limit=inputs.MOST_TERMS)
    estimator = _prepare(y, net, max_lag, max_stage, depth, lost=max(max_lag - 1, 1))
    cells = [(lag + 1, stage) for lag in range(max_lag) for stage in range(max_stage + 1)]
    values = parallel_map(
        _partial, estimator, cells, n_jobs=n_jobs, progress=progress, label="PNACF", threads=True
    )
    return NetworkACF(estimator, np.reshape(values, (max_lag, -1)), True, began)
