"""PNAR's recursion, shared by simulation and forecasts."""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from statera._core.types import FloatArray
from statera._kernels.pnar_recursion import Recursion
from statera.network.poisson.fit.fitting import Fitted
from statera.network.poisson.fit.parameters import BASELINE, NETWORK, OWN
from statera.network.poisson.forecasting.variance import CountVariance
from statera.network.poisson.nonlinear import InterceptDrift, Nonlinearity


class Dynamics(NamedTuple):
    """A model as its recursion needs it.

    `linear` is the intercept and the 2p lag coefficients, and `base` what each node's covariates
    add. The three arrays that vary in time have a row for each time, and may be None:
    `seasons`, a column per part; `forcing`, the exogenous terms; and `exposure`, whose last row
    serves for all later times. `effects` are logarithms. `shallow` holds, for each lag that does
    not reach the deepest stage, how its weights differ from `weights`.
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

    @classmethod
    def of(cls, fit: Fitted, n_rows: int, variance: CountVariance) -> Self:
        """A fit's dynamics over `n_rows` times from the first of its data."""
        data, spec, params, layout = fit.data, fit.spec, fit.params, fit.layout
        shares = layout.shares(params)[0]
        by_stage = data.weights(spec.stages)

        def mixed(depth: int) -> sparse.csr_array:
            first, *rest = (share * by_stage[min(r, depth - 1)] for r, share in enumerate(shares))
            return sum(rest, first)

        weights = mixed(spec.stages)
        short = [lag for lag in range(1, spec.p + 1) if 0 < spec.depth(lag) < spec.stages]
        waves = spec.season.columns(data.first_row, data.first_row + n_rows)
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
            np.tensordot(params[layout.exog], data.exog, 1) if data.exog else None,
            tuple((lag, mixed(spec.depth(lag)) - weights) for lag in short),
        )

    @property
    def p(self) -> int:
        """The order."""
        return len(self.linear) // 2


class Process:
    """The last p counts of one or more paths, and the intensities that follow from them."""

    def __init__(
        self, dynamics: Dynamics, history: FloatArray, n_paths: int = 1, row: int = 0
    ) -> None:
        """`history` is p x N, oldest first, and starts every path; its first time is `row`."""
        self.dynamics, self.row, weights = dynamics, row, dynamics.weights
        (p, n_nodes), change = history.shape, dynamics.nonlinear
        self.shifts = None if change is None else change.shifts(dynamics.linear)
        self.intercept = 0.0 if isinstance(change, InterceptDrift) else dynamics.linear[0]
        self.varying = dynamics.seasons is not None or dynamics.forcing is not None
        self.base, self.slopes = np.empty(n_nodes), np.empty(2 * p)
        self.lags = np.zeros((2 * p, n_paths, n_nodes))
        self.predictor = np.zeros((n_paths, n_nodes))
        links = weights.indptr.astype(np.int64), weights.indices.astype(np.int64), weights.data
        self.recursion = Recursion(*links, self.base, self.slopes, self.lags, self.predictor)
        self._set_coefficients()
        for counts in history:
            self.record(np.tile(counts, (n_paths, 1)))

    def _now(self, values: FloatArray) -> FloatArray:
        return values[min(self.row, len(values) - 1)]

    def _set_coefficients(self) -> None:
        model = self.dynamics
        season = np.zeros(3) if model.seasons is None else self._now(model.seasons)
        base = self.intercept + model.base
        base = base if model.forcing is None else base + self._now(model.forcing)
        level = season[BASELINE] + model.effects
        self.scale, self.factors = np.exp(level), np.exp(season[[NETWORK, OWN]]).repeat(model.p)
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

    def means(self) -> FloatArray:
        """The intensities of the next time (paths x N)."""
        model = self.dynamics
        if model.logarithmic:
            rates = np.exp(np.minimum(self.predictor, 500.0))
        elif model.nonlinear is None or self.shifts is None:
            rates = self.predictor.copy()
        elif isinstance(model.nonlinear, InterceptDrift):
            share = model.nonlinear.share(self.lags[model.nonlinear.delay - 1])
            rates = self.predictor + share * model.linear[0] * self.scale
        else:
            lagged = np.tensordot(self.shifts[1:] * self.factors, self.lags, 1)
            weight = model.nonlinear.weight(self.lags[model.nonlinear.delay - 1])
            # Shifts that cancel a coefficient can round to just below zero.
            rates = np.maximum(self.predictor + weight * (self.shifts[0] * self.scale + lagged), 0)
        return rates if model.exposure is None else rates * self._now(model.exposure)
