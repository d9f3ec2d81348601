"""Network autocorrelation (NACF) and its partial version (PNACF)."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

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
from statera._inputs.seasons import Seasons
from statera._inputs.types import Matrix
from statera._kernels import gnar_regression
from statera._r.exportable import Exportable
from statera.network.gaussian import inputs
from statera.network.gaussian.fit.diagnostics import warn_if_uncentred
from statera.network.gaussian.fit.least_squares import factorise, solve
from statera.network.gaussian.fit.model import GNARModel, neighbour_means, node_blocks
from statera.network.gaussian.inputs import Intercept
from statera.network.gaussian.relevance import centred
from statera.network.graph.stages import MOST_STAGES, check_depth, reach_blocks
from statera.network.season import Harmonics
from statera.network.series import NetworkLike, as_network

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison

MOST_LAGS = 10_000
MOST_SEARCH = 2 * 10**10  # nodes times links, for weights of full depth


class _Estimator:
    """NACF of any series on one model's network, with weights to a given depth."""

    def __init__(self, model: GNARModel, depth: int) -> None:
        self.model = model
        self.depth = depth
        self.links = model.network.distances()
        self.complete = None if model.gaps else self._bounds(np.ones((len(model.series), 1), bool))

    def _bounds(self, present: BoolArray) -> FloatArray:
        """Lambda, the largest column norm of the weights, for each column of present nodes."""
        n = len(present)
        squares = np.zeros(present.shape)
        for node, source, stage, distance in reach_blocks(self.links, self.depth):
            if not len(node):
                continue
            new = (np.diff(node, prepend=-1) != 0) | (np.diff(stage, prepend=0) != 0)
            starts = np.flatnonzero(new)
            inverse = 1 / distance
            shares = inverse / np.add.reduceat(inverse, starts)[np.cumsum(new) - 1]
            shape = (len(starts), n)
            indptr = np.append(starts, len(node))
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
            own = c[nodes]
            means = np.empty_like(c[nodes])
            for r, out in zip(stages, sums, strict=True):
                if r:
                    neighbour_means(self.model.weights[r - 1], c, nodes, False, means)
                    means += own
                gnar_regression.lagged_products(own, means if r else own, out)
        scale = 1 + self.complete[0] * (np.array(stages) > 0)
        return sums.T / (scale * np.einsum("ij,ij", c, c))

    def _with_gaps(self, c: FloatArray, lag: int, stages: list[int]) -> FloatArray:
        """Each time has its own weights, without the nodes missing then or `lag` times later."""
        present = ~np.isnan(c)
        filled = np.nan_to_num(c)
        present[:, :-lag] &= ~np.isnan(c[:, lag:])
        packed = np.ascontiguousarray(np.packbits(present, axis=0).T)
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
        bounds = self._bounds(present[:, first])[pattern]
        energy = (filled**2).sum(axis=0)
        masked = np.ascontiguousarray(np.where(present, c, np.nan)[:, :-lag])
        later = filled[:, lag:]
        values = []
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


def _residuals(model: GNARModel, stages: tuple[int, ...], own: bool = True) -> FloatArray:
    """What the calendar and these stages leave of the series; with `own`, the own lags too."""
    if not stages and not model.season.periods:  # the NACF takes out each node's mean itself
        return model.series
    model = replace(model, stages=stages, weights=model.weights[: max(stages, default=0)])
    terms = model.terms if own else model.terms[model.terms[:, 0] > 0]
    return model.residuals(solve(factorise(model, terms), model.codes).coefficients, terms)


def _partial(estimator: _Estimator, cell: tuple[int, int]) -> float:
    """The NACF at (lag, stage) of what a model of one lag and one stage fewer leaves."""
    lag, stage = cell
    depth = max(stage - 1, 0)
    stages = (depth,) * max(lag - 1, depth > 0)
    series = _residuals(estimator.model, stages, own=lag > 1)
    return float(estimator.values(series, range(lag, lag + 1), [stage])[0, 0])


def acf_facts(model: GNARModel, depth: int) -> dict[str, object]:
    """What the summary says of the data."""
    n, n_times = model.series.shape
    return {
        "Nodes": n,
        "Times": n_times,
        "Missing values": int(np.isnan(model.series).sum()) if model.gaps else 0,
        "Depth of weights": "full" if depth >= n else depth,
    }


@stored("gnar.acf", was="network.gaussian.autocorrelation.NetworkACF")
class NetworkACF(Result, Exportable):
    """Network autocorrelations by lag and stage.

    Attributes
    ----------
    acf : DataFrame
        Rows are lags from 1, columns stages from 1.
    own : Series
        Stage 0 by lag: the pooled autocorrelation of each node with itself.
    partial : bool
        Whether these are partial autocorrelations.
    seconds : float
        The time that they took.
    """

    _data_attributes = ("_model",)

    def __init__(
        self, estimator: _Estimator, values: FloatArray, partial: bool, started: float
    ) -> None:
        self._model = estimator.model
        self._depth = estimator.depth
        self.partial = partial
        self._facts = acf_facts(estimator.model, estimator.depth)
        lags = pd.RangeIndex(1, len(values) + 1, name="lag")
        self.own = pd.Series(values[:, 0], lags, name="own")
        self.acf = pd.DataFrame(
            values[:, 1:], lags, pd.RangeIndex(1, values.shape[1], name="stage")
        )
        self.seconds = time.perf_counter() - started

    def summary(self) -> Summary:
        """The table of values."""
        title = "Partial network autocorrelation" if self.partial else "Network autocorrelation"
        return Summary(title, self._facts, {"By lag and stage": self.acf})

    def plot(
        self, ax: Axes | None = None, *, kind: Literal["corbit", "lines", "grid"] = "corbit"
    ) -> Axes:
        """Draw on `ax` a Corbit plot (a ring per stage, lags around it), or another `kind`."""
        from statera.network.gaussian import corbit

        return corbit.draw(self, kind, ax)

    def compare_r(self) -> Comparison:
        """Recompute with `nacf` or `pnacf` of the R package GNAR, and compare."""
        from statera.network.gaussian.r.acf import compare_acf

        return compare_acf(self, self._model, self._depth)


def _prepare(
    y: Matrix,
    net: NetworkLike,
    max_lag: int,
    max_stage: int,
    depth: int | None,
    calendar: tuple[Intercept, Seasons, Harmonics],
    lost: int,
) -> _Estimator:
    max_stage = check_int(max_stage, "max_stage", minimum=1, limit=inputs.MOST_TERMS - 1)
    if depth is not None:
        depth = check_int(depth, "depth", minimum=max_stage, limit=MOST_STAGES)
    model = inputs.build_model(y, as_network(net), [max_stage], True, None, None, None, *calendar)
    check_depth(model.weights)
    series = model.series
    network = model.network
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
    y: Matrix,
    net: NetworkLike,
    max_lag: int = 10,
    max_stage: int = 1,
    *,
    depth: int | None = None,
    intercept: Intercept = None,
    season: Seasons = None,
    harmonics: Harmonics = 1,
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
    intercept, season, harmonics
        As in `gnar`. The fitted season is taken out first: each node's own, unless `intercept` is
        "common". Each node's mean is always taken out.

    Returns
    -------
    NetworkACF

    Examples
    --------
    >>> import statera as st
    >>> net = st.Network.random_bernoulli(10, 0.3, seed=1)
    >>> y = st.network.simulate_gnar(net, 200, seed=2)
    >>> int(st.network.nacf(y, net, max_lag=5).acf[1].idxmax())
    1
    """
    started = time.perf_counter()
    max_lag = check_int(max_lag, "max_lag", 1, MOST_LAGS)
    calendar = "node" if intercept is None and season is not None else intercept, season, harmonics
    estimator = _prepare(y, net, max_lag, max_stage, depth, calendar, lost=0)
    lags = range(1, max_lag + 1)
    stages = list(range(max_stage + 1))
    values = estimator.values(_residuals(estimator.model, ()), lags, stages)
    return NetworkACF(estimator, values, False, started)


def pnacf(
    y: Matrix,
    net: NetworkLike,
    max_lag: int = 10,
    max_stage: int = 1,
    *,
    depth: int | None = None,
    intercept: Intercept = None,
    season: Seasons = None,
    harmonics: Harmonics = 1,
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
    intercept, season, harmonics
        As in `gnar`, for each of those models. Without an intercept, `y` must be centred.
    n_jobs, progress
        Workers, and whether to show a progress bar.

    Returns
    -------
    NetworkACF
    """
    started = time.perf_counter()
    max_lag = check_int(max_lag, "max_lag", 1, MOST_LAGS)
    width = (max_lag - 1) * check_int(max_stage, "max_stage", minimum=1)
    check_int(width, "(max_lag - 1) * max_stage", limit=inputs.MOST_TERMS)
    calendar = intercept, season, harmonics
    estimator = _prepare(y, net, max_lag, max_stage, depth, calendar, lost=max(max_lag - 1, 1))
    warn_if_uncentred(estimator.model)
    cells = [(lag + 1, stage) for lag in range(max_lag) for stage in range(max_stage + 1)]
    values = parallel_map(
        _partial, estimator, cells, n_jobs=n_jobs, progress=progress, label="PNACF", threads=True
    )
    return NetworkACF(estimator, np.reshape(values, (max_lag, -1)), True, started)
