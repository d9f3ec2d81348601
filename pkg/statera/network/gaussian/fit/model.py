"""A GNAR model's data and regressors, produced for a block of nodes at a time."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.memory import require_memory
from statera._core.storage import stored
from statera._core.types import BoolArray, FloatArray, IntArray
from statera._kernels import gnar_regression
from statera.network.forecasting.transform import IDENTITY, Transform
from statera.network.graph.learning import learn_links
from statera.network.graph.network import Network
from statera.network.graph.stages import stage_weights
from statera.network.season import NO_SEASON, Season
from statera.network.terms.extras import NO_EXTRAS, Extras, moving_average, overall_mean
from statera.network.terms.profile import Profile, fit_profile

_BLOCK_VALUES = 2**19  # 4 MB, so that a block of regressors stays in the processor's cache
_BLOCK_OPERATIONS = 2**27  # keeps each kernel call short enough for Ctrl-C


def neighbour_means(
    weights: sparse.csr_array, series: FloatArray, nodes: slice, gaps: bool, out: FloatArray
) -> FloatArray:
    """The weighted means of the neighbours of `nodes`, written to `out` (nodes by times)."""
    indptr = weights.indptr[nodes.start : nodes.stop + 1].astype(np.int64)
    links = slice(indptr[0], indptr[-1])
    indices = weights.indices[links].astype(np.int64)
    scratch = np.empty(series.shape[1])
    gnar_regression.neighbour_means(
        indptr - indptr[0], indices, weights.data[links], series, gaps, scratch, out
    )
    return out


def node_blocks(n_nodes: int, values: float, operations: float) -> Iterator[slice]:
    """Runs of nodes, given the values held and the operations done for each node."""
    size = max(1, int(min(_BLOCK_VALUES / values, _BLOCK_OPERATIONS / max(operations, 1))))
    return (slice(first, min(first + size, n_nodes)) for first in range(0, n_nodes, size))


def node_means(series: FloatArray) -> FloatArray:
    """Each node's mean over its observed times; for a node never seen, the others' average."""
    means = series.mean(axis=1)
    if (partial := np.isnan(means)).any():
        counts = (~np.isnan(series[partial])).sum(axis=1)
        means[partial] = np.nansum(series[partial], axis=1) / np.where(counts, counts, np.nan)
        seen = ~np.isnan(means)
        means[~seen] = means[seen].mean() if seen.any() else 0.0
    return means


@stored("gnar.model", was="network.gaussian.model.Model")
@dataclass(frozen=True, eq=False)
class GNARModel:
    """Checked data and the orders of a model. All series are node by time.

    The model is that of Knight, Leeming, Nason and Nunes (2020), with further terms. `series` is
    what it describes: the `observed` values after the `transform`, less the seasonal `profile`.

    A channel is one series per node, and a term is a channel at a lag. The channels are, in order:
    the node's own series; the means of its neighbours at each stage; the drivers, which are known
    in advance (exogenous series, the intercept's ones, the season's waves and the profile); and
    the `summaries` of the past (the overall mean and the moving averages).

    `gaps` says whether any series has a missing value. `offset` is the first time's row number in
    the whole series, which sets the phase of the season.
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
    exog_names: tuple[Hashable, ...] = ()
    intercept: str | None = None
    season: Season = NO_SEASON
    offset: int = 0
    transform: Transform = IDENTITY
    spread: str = "constant"
    extras: Extras = NO_EXTRAS
    profile: Profile | None = None
    summaries: tuple[FloatArray, ...] = ()  # the overall mean has one row, and an average has N
    observed: FloatArray | None = None  # None where it is `series` itself

    @property
    def raw(self) -> FloatArray:
        """The values as the user gave them."""
        return self.series if self.observed is None else self.observed

    @property
    def is_published(self) -> bool:
        """Whether it is the model of the R package GNAR, with nothing added."""
        added = self.calendar_names or self.extras or self.transform != IDENTITY
        return not added and self.spread == "constant" and self.network.n_edges > 0

    def trained(self) -> Self:
        """The model with its profile and a learned network estimated from its own rows."""
        model = self
        if self.extras.profile:
            values = self.transform.forward(self.raw).T
            model = replace(self, profile=fit_profile(values, self.extras.profile, self.offset))
        model = model.following(self.raw, self.times, self.exog)
        if self.extras.learned:
            network = Network(learn_links(model.series.T, self.network.nodes))
            weights = stage_weights(network.distances(), max(self.stages))
            model = replace(model, network=network, weights=weights)
        return model

    def following(self, raw: FloatArray, times: pd.Index, exog: Sequence[FloatArray]) -> Self:
        """The model on other rows that start at the same time. Nothing is estimated again."""
        series = self.transform.forward(raw)
        if self.profile is not None:
            series = series - self.seasonal_level(0, len(times)).T
        summaries = [overall_mean(series.T)[None]] if self.extras.overall else []
        summaries += [moving_average(series.T, window).T for window in self.extras.averages]
        return replace(
            self,
            series=np.ascontiguousarray(series),
            observed=None if series is raw else raw,
            times=times,
            exog=tuple(exog),
            summaries=tuple(summaries),
            gaps=any(bool(np.isnan(x).any()) for x in (series, *exog)),
        )

    def seasonal_level(self, first: int, stop: int) -> FloatArray:
        """Time by node: what was taken from the transformed values at `first` to `stop` - 1."""
        if self.profile is None:
            return np.zeros((stop - first, 1))
        return self.profile.values(self.offset + first, self.offset + stop)

    @property
    def title(self) -> str:
        """Such as "GNAR(2, [1, 1])"."""
        return f"GNAR{'X' if self.exog else ''}({len(self.stages)}, {list(self.stages)})"

    @cached_property
    def calendar_names(self) -> list[str]:
        """The terms that depend on the time alone."""
        return ["intercept"] * (self.intercept is not None) + self.season.names

    def calendar(self, first: int, stop: int) -> list[FloatArray]:
        """Those terms and then the profile, at times `first` to `stop` - 1; each node by time."""
        rows = [np.ones(stop - first)] * (self.intercept is not None)
        if self.season.periods:
            rows += list(self.season.columns(self.offset + first, self.offset + stop).T)
        if self.profile is not None:
            rows.append(self.profile.deviations(self.offset + first, self.offset + stop).T)
        return [np.broadcast_to(row, (len(self.series), stop - first)) for row in rows]

    @cached_property
    def drivers(self) -> list[FloatArray]:
        """The channels that do not depend on the series: exogenous, calendar and profile."""
        return [*self.exog, *self.calendar(0, self.series.shape[1])]

    @property
    def first_extra(self) -> int:
        """The first channel after the calendar's."""
        return 1 + len(self.weights) + len(self.exog) + len(self.calendar_names)

    @cached_property
    def extra_terms(self) -> list[tuple[str, int, int]]:
        """The name, channel and lag of each term of the profile and the summaries."""
        p = len(self.stages)
        channels = []
        if self.extras.profile:
            # Each row's profile leaves out that row's own value, and the other rows' profiles hold
            # it. Lags over much of a cycle would let the regression recover it.
            most = min(p, int((min(self.extras.profile) - 1) // 4))
            channels.append({f"profile{lag}": lag for lag in range(most + 1)})
        if self.extras.overall:
            channels.append({f"overall{lag}": lag for lag in range(1, p + 1)})
        channels += [{name: 1} for name in self.extras.average_names]
        return [
            (name, channel, lag)
            for channel, lags in enumerate(channels, self.first_extra)
            for name, lag in lags.items()
        ]

    @property
    def start(self) -> int:
        """The number of times lost to lags."""
        return max((len(self.stages), *self.exog_lags))

    @property
    def n_local(self) -> int:
        """How many leading terms have a coefficient for each node."""
        calendar = len(self.calendar_names) if self.intercept == "node" else 0
        return calendar + (0 if self.global_alpha else len(self.stages))

    @property
    def codes(self) -> IntArray:
        """Each node's group, from 0."""
        if self.groups is None:
            return np.zeros(len(self.series), dtype=np.int64)
        return self.groups.codes.astype(np.int64)

    def members(self, nodes: slice) -> list[tuple[int, slice | BoolArray]]:
        """Each group that has any of a run of nodes, and which of them it has."""
        if self.groups is None:
            return [(0, slice(None))]
        codes = self.groups.codes[nodes]
        return [(group, codes == group) for group in np.unique(codes)]

    @property
    def n_groups(self) -> int:
        """Number of groups; 1 without any."""
        return 1 if self.groups is None else len(self.groups.categories)

    @cached_property
    def terms(self) -> IntArray:
        """Channel and lag of each term. Those with a coefficient for each node come first."""
        lags = range(1, len(self.stages) + 1)
        first = 1 + len(self.weights)
        own = [(0, lag) for lag in lags]
        calendar = [(first + len(self.exog) + d, 0) for d in range(len(self.calendar_names))]
        terms = calendar + own if self.global_alpha or self.intercept == "node" else own + calendar
        terms += [(r + 1, lag) for lag in lags for r in range(self.stages[lag - 1])]
        terms += [(first + h, k) for h, most in enumerate(self.exog_lags) for k in range(most + 1)]
        terms += [(channel, lag) for _, channel, lag in self.extra_terms]
        return np.array(terms, dtype=np.int64)

    def _name(self, channel: int, lag: int) -> tuple[tuple[int, int, int], str]:
        """A term's place in R's order, and its name."""
        for name, *term in self.extra_terms:
            if term == [channel, lag]:
                return (3, channel, lag), name
        driver = channel - len(self.weights) - 1
        if driver >= len(self.exog):
            return (0, channel, 0), self.calendar_names[driver - len(self.exog)]
        if driver >= 0:
            return (2, channel, lag), f"lambda{driver + 1}.{lag}"
        return (1, lag, channel), f"beta{lag}.{channel}" if channel else f"alpha{lag}"

    def layout(self) -> tuple[pd.Index, IntArray]:
        """R's names in R's order, and the position among them of each node's terms (N x K)."""
        n = len(self.series)
        local = self.n_local
        named = sorted((*self._name(*term), k) for k, term in enumerate(self.terms.tolist()))
        names: list[str] = []
        positions = np.empty((n, len(named)), dtype=np.int64)
        for _, name, k in named:
            positions[:, k] = len(names) + (np.arange(n) if k < local else 0)
            names += [f"{name}node{i}" for i in range(1, n + 1)] if k < local else [name]
        if self.groups is not None:  # the local terms are then the calendar's, which lead
            names, shared = names[: n * local], names[n * local :]
            positions[:, local:] += len(shared) * self.codes[:, None]
            names += [f"{name} '{group}'" for group in self.groups.categories for name in shared]
        return pd.Index(names), positions

    @cached_property
    def _about_means(self) -> tuple[FloatArray, list[FloatArray]]:
        """The series less each node's mean, and by stage the neighbours' mean of those means."""
        means = node_means(self.series)[:, None]
        return self.series - means, [weights @ means for weights in self.weights]

    def channels(self, nodes: slice) -> FloatArray:
        """Channel by node by time, for a run of nodes."""
        depth = len(self.weights)
        own = self.series[nodes]
        out = np.empty((1 + depth + len(self.drivers) + len(self.summaries), *own.shape))
        out[0] = own
        for r, weights in enumerate(self.weights, 1):
            if self.gaps and self.intercept:  # otherwise a mean would jump with who is missing
                deviations, levels = self._about_means
                neighbour_means(weights, deviations, nodes, True, out[r])
                out[r] += levels[r - 1][nodes]
            else:
                neighbour_means(weights, self.series, nodes, self.gaps, out[r])
        for h, series in enumerate([*self.drivers, *self.summaries], 1 + depth):
            out[h] = series[nodes] if len(series) > 1 else series
        return out

    def blocks(self) -> Iterator[tuple[slice, FloatArray]]:
        """Runs of nodes with their channels."""
        n, n_times = self.series.shape
        width = len(self.terms) + 1
        degree = sum(w.nnz for w in self.weights) / n
        for nodes in node_blocks(n, width * max(n_times, width), n_times * (width**2 + degree)):
            yield nodes, self.channels(nodes)

    def columns(self, channels: FloatArray, terms: IntArray | None = None) -> FloatArray:
        """Node by term by time: the regressors of the rows from `start` on."""
        start = self.start
        stop = channels.shape[2]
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
        n = len(self.series)
        span = self.series.shape[1] - self.start
        require_memory(8.0 * n * span * len(names), "The design matrix", "The fit does without it.")
        out = np.zeros((n, len(names), span))
        for nodes, channels in self.blocks():
            out[np.arange(n)[nodes, None], positions[nodes]] = self.columns(channels)
        labels = [self.network.nodes, self.times[self.start :].to_flat_index()]
        rows = pd.MultiIndex.from_product(labels, names=["node", "time"])
        return pd.DataFrame(out.transpose(0, 2, 1).reshape(n * span, -1), rows, names)

    def window(self, first: int, stop: int) -> Self:
        """The same model on times `first` to `stop` - 1."""

        def cut(values: FloatArray) -> FloatArray:
            return values[:, first:stop].copy()

        return replace(
            self,
            series=cut(self.series),
            observed=None if self.observed is None else cut(self.observed),
            exog=tuple(map(cut, self.exog)),
            summaries=tuple(map(cut, self.summaries)),
            times=self.times[first:stop],
            offset=self.offset + first,
        )

    def emptied(self) -> Self:
        """The same model without any rows, or the profile that could give them away."""
        profile = self.profile
        if profile is not None:
            profile = profile._replace(periods=(), tables=(), held_out=profile.held_out[:0].copy())
        return replace(self.window(0, 0), times=pd.RangeIndex(0), profile=profile)
