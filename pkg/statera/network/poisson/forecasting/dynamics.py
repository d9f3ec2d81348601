"""PNAR's recursion, shared by simulation and forecasts."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from statera._core.types import FloatArray
from statera._kernels.pnar_recursion import Recursion
from statera.network.poisson.fit import terms
from statera.network.poisson.fit.fitting import Fitted
from statera.network.poisson.fit.parameters import BASELINE, NETWORK, OWN
from statera.network.poisson.forecasting.variance import CountVariance
from statera.network.poisson.nonlinear import InterceptDrift, Nonlinearity
from statera.network.terms.extras import moving_average, overall_mean


class Summaries(NamedTuple):
    """The coefficients of the overall mean at each lag, and of the moving averages.

    `moves` is empty, or holds each average's seasonal move at every time.
    """

    overall: FloatArray
    averages: FloatArray
    windows: tuple[float, ...]
    moves: list[FloatArray]


class Memory(NamedTuple):
    """The overall means of the last times, newest first, and the moving averages. Each entry has a
    row for each path, or one for all."""

    overall: list[FloatArray]
    averages: list[FloatArray]


def memories(fit: Fitted, origins: Sequence[int]) -> Iterator[Memory]:
    """The summaries of the fit's counts after each of these numbers of rows."""
    spec = fit.spec
    if not fit.layout.summaries:
        yield from (Memory([], []) for _ in origins)
        return
    own = terms.lagged_values(fit.data, spec.logarithmic)
    overall = np.nan_to_num(overall_mean(own))
    # A node that has not been seen yet is taken to be like the others.
    averages = [moving_average(own, window) for window in spec.extras.averages]
    averages = [np.where(np.isnan(each), overall[:, None], each) for each in averages]
    lags = range(1, spec.p * spec.extras.overall + 1)
    for row in origins:
        yield Memory([overall[row - lag] for lag in lags], [each[row - 1] for each in averages])


class Dynamics(NamedTuple):
    """A model as its recursion needs it.

    `linear` is the intercept and the 2p lag coefficients, and `base` what each node's covariates
    add. The three arrays that vary in time have a row for each time, and may be None:
    `seasons`, a column per part; `forcing`, the terms of exog and the profile; and `exposure`,
    whose last row serves for all later times. `effects` are logarithms. `shallow` holds, for each
    lag that does not reach the deepest stage, how its weights differ from `weights`.
    """

    weights: sparse.csr_array
    logarithmic: bool
    linear: FloatArray
    base: FloatArray
    nonlinear: Nonlinearity | None = None
    variance: CountVariance = CountVariance()
    exposure: FloatArray | None = None
    typical_exposure: float = 1.0
    effects: FloatArray | float = 0.0
    seasons: FloatArray | None = None
    forcing: FloatArray | None = None
    shallow: tuple[tuple[int, sparse.csr_array], ...] = ()
    summaries: Summaries | None = None

    @classmethod
    def of(cls, fit: Fitted, n_rows: int, variance: CountVariance) -> Self:
        """A fit's dynamics over `n_rows` times from the first of its data."""
        data = fit.data
        spec = fit.spec
        params = fit.params
        layout = fit.layout
        shares = layout.shares(params)[0]
        by_stage = data.weights(spec.stages)

        def mixed(depth: int) -> sparse.csr_array:
            first, *rest = (share * by_stage[min(r, depth - 1)] for r, share in enumerate(shares))
            return sum(rest, first)

        weights = mixed(spec.stages)
        short = [lag for lag in range(1, spec.p + 1) if 0 < spec.depth(lag) < spec.stages]
        waves = spec.season.columns(data.first_row, data.first_row + n_rows)
        forcing = np.tensordot(params[layout.exog], data.exog, 1) if data.exog else None
        moves = []
        if spec.extras.profile:
            profile = terms.seasonal_profile(
                data, spec, n_rows if forcing is None else len(forcing)
            )
            forcing = params[layout.extras[0]] * profile + (0.0 if forcing is None else forcing)
            moves = terms.seasonal_moves(profile, spec)
        summaries = None
        if layout.summaries:
            overall, averages = np.split(params[layout.summaries], [spec.p * spec.extras.overall])
            summaries = Summaries(overall, averages, spec.extras.averages, moves)
        return cls(
            weights,
            spec.logarithmic,
            params[: 2 * spec.p + 1],
            data.covariates @ params[layout.covariates],
            layout.nonlinearity(params),
            variance,
            data.exposure,
            data.typical_exposure,
            0.0 if fit.effects is None else fit.effects,
            layout.seasonal_terms(params, waves) if spec.seasonal else None,
            forcing,
            tuple((lag, mixed(spec.depth(lag)) - weights) for lag in short),
            summaries,
        )

    @property
    def p(self) -> int:
        """The order."""
        return len(self.linear) // 2


class Process:
    """The last p counts of one or more paths, and the intensities that follow from them."""

    def __init__(
        self,
        dynamics: Dynamics,
        history: FloatArray,
        n_paths: int = 1,
        row: int = 0,
        memory: Memory | None = None,
    ) -> None:
        """`history` is p x N, oldest first, and starts every path; its first time is `row`.

        `memory` holds the summaries at its end. By default they come from `history` alone.
        """
        self.dynamics = dynamics
        self.row = row
        self.memory = Memory([], [])
        p, n_nodes = history.shape
        weights = dynamics.weights
        change = dynamics.nonlinear
        self.shifts = None if change is None else change.shifts(dynamics.linear)
        self.intercept = 0.0 if isinstance(change, InterceptDrift) else dynamics.linear[0]
        self.varying = dynamics.seasons is not None or dynamics.forcing is not None
        self.base = np.empty(n_nodes)
        self.slopes = np.empty(2 * p)
        self.lags = np.zeros((2 * p, n_paths, n_nodes))
        self.predictor = np.zeros((n_paths, n_nodes))
        links = weights.indptr.astype(np.int64), weights.indices.astype(np.int64), weights.data
        self.recursion = Recursion(*links, self.base, self.slopes, self.lags, self.predictor)
        self._set_coefficients()
        for counts in history:
            self.record(np.tile(counts, (n_paths, 1)))
        if memory is not None and dynamics.summaries is not None:
            self.memory = memory

    def _now(self, values: FloatArray) -> FloatArray:
        return values[min(self.row, len(values) - 1)]

    def _set_coefficients(self) -> None:
        model = self.dynamics
        season = np.zeros(3) if model.seasons is None else self._now(model.seasons)
        base = self.intercept + model.base
        base = base if model.forcing is None else base + self._now(model.forcing)
        level = season[BASELINE] + model.effects
        self.scale = np.exp(level)
        self.factors = np.exp(season[[NETWORK, OWN]]).repeat(model.p)
        self.base[:] = base + level if model.logarithmic else base * self.scale
        self.slopes[:] = model.linear[1:] * self.factors

    def record(self, counts: FloatArray) -> None:
        """Move on one time, given its counts (paths x N)."""
        model = self.dynamics
        own = np.log1p(counts) if model.logarithmic else counts
        if model.exposure is not None:
            exposure = self._now(model.exposure)
            relative = exposure / model.typical_exposure
            own = own - np.log(relative) if model.logarithmic else own / exposure
        self.row += 1
        if self.varying:
            self._set_coefficients()
        self.recursion.record(own)
        for lag, change in model.shallow:
            self.predictor += self.slopes[lag - 1] * (self.lags[model.p + lag - 1] @ change.T)

        if model.summaries is not None:
            self._remember(model.summaries, own)

    def _remember(self, summaries: Summaries, own: FloatArray) -> None:
        overall = [own.mean(axis=1, keepdims=True), *self.memory.overall]
        averages = self.memory.averages or [own] * len(summaries.windows)
        pairs = zip(averages, summaries.windows, strict=True)
        averages = [average + (own - average) / window for average, window in pairs]
        self.memory = Memory(overall[: len(summaries.overall)], averages)

    def _summary_terms(self, summaries: Summaries) -> FloatArray:
        logarithmic = self.dynamics.logarithmic
        averages = self.memory.averages
        if summaries.moves:
            pairs = zip(averages, summaries.moves, strict=True)
            averages = [terms.moved(x, self._now(move), logarithmic) for x, move in pairs]
        coefficients = [*summaries.overall, *summaries.averages]
        total = sum(
            b * x for b, x in zip(coefficients, self.memory.overall + averages, strict=True)
        )
        return np.asarray(total if logarithmic else total * self.scale)

    def means(self) -> FloatArray:
        """The intensities of the next time (paths x N)."""
        model = self.dynamics
        predictor = self.predictor
        if model.summaries is not None:
            predictor = predictor + self._summary_terms(model.summaries)
        if model.logarithmic:
            rates = np.exp(np.minimum(predictor, 500.0))
        elif model.nonlinear is None or self.shifts is None:
            rates = predictor.copy()
        elif isinstance(model.nonlinear, InterceptDrift):
            share = model.nonlinear.share(self.lags[model.nonlinear.delay - 1])
            rates = predictor + share * model.linear[0] * self.scale
        else:
            lagged = np.tensordot(self.shifts[1:] * self.factors, self.lags, 1)
            weight = model.nonlinear.weight(self.lags[model.nonlinear.delay - 1])
            # Shifts that cancel a coefficient can round to just below zero.
            rates = np.maximum(predictor + weight * (self.shifts[0] * self.scale + lagged), 0)
        return rates if model.exposure is None else rates * self._now(model.exposure)
