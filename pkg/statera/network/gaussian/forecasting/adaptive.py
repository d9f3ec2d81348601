"""Forecasts whose spread follows the level and the recent errors.

The fitted model forecasts its own rows from many origins. At each step ahead, an `ErrorModel`
learns from those errors how large the next will be. This module supplies its features.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.types import FloatArray, IntArray
from statera.network.forecasting.distributions import (
    Distribution,
    Support,
    Tabulated,
    uniform_ranks,
)
from statera.network.forecasting.origins import spread_out
from statera.network.gaussian.fit.model import GNARModel, node_means
from statera.network.gaussian.forecasting.prediction import Predictor, Track
from statera.network.gaussian.forecasting.spread import Cases, ErrorModel
from statera.network.terms.extras import moving_average
from statera.network.terms.profile import Profile, fit_profile

# The errors are learned from this many origins, or from as many as give this many forecasts.
_LEAST_ORIGINS = 300
_ENOUGH_FORECASTS = 60_000
LEAST_ERRORS = 5
_WINDOWS = (2, 8, 32)  # of the moving averages of a node's absolute errors, in rows
_OVERALL_WINDOW = 3  # the mean over all nodes is less noisy, so one short window serves
# These keep logarithms finite. They are shares of a typical error.
_LEAST_TYPICAL = 0.02
_LEAST_VOLATILITY = 0.1
_LEAST_MOVE = 0.3
_FAR = 3.0  # standard deviations from its mean, beyond which a node's level adds nothing
_BLOCK_VALUES = 2**21  # forecasts that are held at once


def _typical(errors: FloatArray) -> FloatArray:
    """Each node's mean absolute error, from a time-by-node table. It is never 0."""
    by_node = node_means(np.abs(errors).T)
    return by_node + (_LEAST_TYPICAL * by_node.mean() or 1.0)


class _Watched(NamedTuple):
    """A track, with what each of its rows says about the next errors: features by time by node.

    `seasonal` is the logarithm of the usual size of errors at each time, steps ahead included.
    """

    track: Track
    recent: FloatArray
    seasonal: FloatArray


class _Step(NamedTuple):
    """What is learned for one step ahead. `standardised` is origin by node, with gaps as NaN."""

    typical: FloatArray
    errors: ErrorModel
    standardised: FloatArray


class AdaptiveSpread(Predictor):
    """Each step's errors are learned when that step is first asked for."""

    def from_origins(
        self, past: GNARModel, exog: Sequence[FloatArray], origins: Sequence[int], steps: list[int]
    ) -> Iterator[list[Tabulated]]:
        return self._from_track(self.track(past, exog, steps[-1]), origins, steps)

    def forecast(
        self,
        past: GNARModel,
        exog: Sequence[FloatArray],
        steps: int,
        n_sim: int,
        rng: np.random.Generator,
    ) -> tuple[list[Distribution], FloatArray]:
        track = self.checked(self.track(past, exog, steps))
        tables = next(self._from_track(track, [len(past.times)], [*range(1, steps + 1)]))
        paths = np.empty((steps, n_sim, len(past.series)))
        if n_sim:
            paths[:] = [t.at(u) for t, u in zip(tables, self.ranks(steps, n_sim, rng), strict=True)]
        return [*tables], paths

    def ranks(self, steps: int, n_sim: int, rng: np.random.Generator) -> Iterator[FloatArray]:
        """For each step, path by node: uniform numbers that are as dependent as the errors.

        Each path follows the errors of the forecast from one past origin, across steps and nodes.
        """
        self._learn([*range(1, steps + 1)])
        n_origins = len(self._learned[steps].standardised)
        drawn = rng.integers(n_origins, size=n_sim)
        for step in range(1, steps + 1):
            errors = self._learned[step].standardised[:n_origins].copy()
            gaps = np.isnan(errors)
            errors[gaps] = rng.standard_normal(gaps.sum())
            yield uniform_ranks(errors, drawn, rng)

    def _from_track(
        self, track: Track, origins: Sequence[int], steps: list[int]
    ) -> Iterator[list[Tabulated]]:
        self._learn(steps)
        watched = self._watch(track)
        size = max(_BLOCK_VALUES // (len(steps) * track.states.shape[1]), 1)
        for first in range(0, len(origins), size):
            block = np.array(origins[first : first + size])
            by_step = list(self._forecasts(track, block, steps))
            for k in range(len(block)):
                yield [
                    self._distribution(watched, block[k : k + 1], step, forecasts[k : k + 1])
                    for step, forecasts in zip(steps, by_step, strict=True)
                ]

    def _distribution(
        self, watched: _Watched, origin: IntArray, step: int, forecasts: FloatArray
    ) -> Tabulated:
        learned = self._learned[step]
        cases = self._cases(watched, origin, step, forecasts, learned.typical)
        table = forecasts + self._inflation * learned.errors.error_quantiles(cases)
        return Tabulated(self.model.transform.inverse(table), self._support)

    @cached_property
    def _support(self) -> Support:
        return Support.of(self.model.raw)

    @cached_property
    def _inflation(self) -> float:
        """Errors on new rows exceed those on the fitted ones: Akaike's final prediction error."""
        rows = int(self.solution.counts.sum())
        rank = self.solution.rank
        return float(np.sqrt((rows + rank) / (rows - rank))) if self.estimation_error else 1.0

    def _forecasts(self, track: Track, origins: IntArray, steps: list[int]) -> Iterator[FloatArray]:
        """For each of `steps`, origin by node: the recursion from all the origins at once."""
        p = len(self.model.stages)
        n_nodes = len(self.model.series)
        past = [track.states[origins - lag].T for lag in range(p, 0, -1)]
        for step in range(1, steps[-1] + 1):
            rows = origins + step - 1
            with np.errstate(all="ignore"):
                state = self.dynamics.step(past) + self.dynamics.lifted(track.forcing[rows].T)
            if np.isinf(state).any():
                raise InputError("The path overflows, as the model is explosive. Use fewer steps.")
            past = [*past[1:], state]
            if step in steps:
                yield state[:n_nodes].T + track.seasonal_level[rows]

    def _one_step_errors(self, track: Track) -> FloatArray:
        """Time by node; NaN in the first rows, and where the value is missing."""
        model = track.model
        n_nodes, n_times = model.series.shape
        errors = np.full((n_times, n_nodes), np.nan)
        states = track.states.T
        past = [states[:, model.start - lag : -lag] for lag in range(len(model.stages), 0, -1)]
        fitted = self.dynamics.step(past)[:n_nodes].T + track.forcing[model.start : n_times]
        errors[model.start :] = model.series.T[model.start :] - fitted
        return errors

    @cached_property
    def _training(self) -> Track:
        return self.track(self.model, [x[:, :0] for x in self.model.exog], 0)

    @cached_property
    def _usual_errors(self) -> tuple[FloatArray, Profile | None]:
        """Each node's typical one-step error, and the profile of the errors in those units."""
        errors = self._one_step_errors(self._training)
        typical = _typical(errors)
        periods = self.model.extras.profile
        if not periods:
            return typical, None
        return typical, fit_profile(np.abs(errors) / typical, periods, self.model.offset)

    @cached_property
    def _levels(self) -> tuple[FloatArray, FloatArray]:
        """Each node's mean and standard deviation, on the scale of the fit."""
        values = self.model.transform.forward(self.model.raw)
        means = node_means(values)
        deviations = np.sqrt(node_means((values - means[:, None]) ** 2))
        return means, deviations + (_LEAST_TYPICAL * deviations.mean() or 1.0)

    def _watch(self, track: Track) -> _Watched:
        model = track.model
        require_memory(100.0 * model.series.size, "An adaptive spread", 'Use spread="constant".')
        typical, profile = self._usual_errors
        sizes = np.abs(self._one_step_errors(track)) / typical
        seen = ~np.isnan(sizes)
        with np.errstate(invalid="ignore"):
            overall = np.nansum(sizes, axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True)
        volatilities = [moving_average(sizes, window) for window in _WINDOWS]
        volatilities.append(np.broadcast_to(moving_average(overall, _OVERALL_WINDOW), sizes.shape))
        recent = np.log(np.nan_to_num(volatilities, nan=1.0) + _LEAST_VOLATILITY)
        # A forecast from a value that is itself predicted has a larger error.
        rows = np.arange(len(sizes))[:, None]
        last_seen = np.maximum.accumulate(np.where(np.isnan(model.series.T), -1, rows), axis=0)
        recent = np.concatenate([recent, np.log1p(rows - last_seen)[None]])
        seasonal = np.zeros(track.forcing.shape)
        if profile is not None:
            usual = profile.values(model.offset, model.offset + len(seasonal))
            seasonal = np.log(np.maximum(usual, _LEAST_VOLATILITY))
        return _Watched(track, recent, seasonal)

    def _cases(
        self,
        watched: _Watched,
        origins: IntArray,
        step: int,
        forecasts: FloatArray,
        typical: FloatArray,
    ) -> Cases:
        """The features of origin-by-node forecasts."""
        track = watched.track
        means, deviations = self._levels
        height = (forecasts - means) / deviations
        last = track.states[origins - 1, : len(means)] + track.seasonal_level[origins - 1]
        features = [
            np.broadcast_to(np.log(typical), forecasts.shape),
            np.clip(height, -_FAR, 0),
            np.clip(height, 0, _FAR),
            np.log(np.abs(forecasts - last) / typical + _LEAST_MOVE),
            watched.seasonal[origins + step - 1],
            *watched.recent[:, origins - 1],
        ]
        return Cases(forecasts.ravel(), np.reshape(features, (len(features), -1)))

    @cached_property
    def _learned(self) -> dict[int, _Step]:
        return {}

    def _learn(self, steps: list[int]) -> None:
        """Fit the error model of each step that has none yet."""
        steps = [step for step in steps if step not in self._learned]
        if not steps:
            return
        model = self.model
        n_nodes, n_times = model.series.shape
        count = max(_LEAST_ORIGINS, _ENOUGH_FORECASTS // n_nodes)
        origins = spread_out(model.start, n_times, count)
        if (origins + steps[-1] <= n_times).sum() < LEAST_ERRORS:
            raise InputError(
                f"An adaptive spread learns from past errors, and {n_times:,} rows hold too few at "
                f'{steps[-1]} step(s) ahead. Use fewer steps, or gnar with spread="constant".'
            )
        size = 8.0 * len(origins) * n_nodes * (len(steps) + 100)
        require_memory(size, "An adaptive spread", "Use fewer steps.")
        unknown = [np.full((n_nodes, steps[-1]), np.nan)] * len(model.exog)
        watched = self._watch(self.track(model, unknown, steps[-1]))
        actual = model.transform.forward(model.raw).T
        by_step = self._forecasts(watched.track, origins, steps)
        for step, forecasts in zip(steps, by_step, strict=True):
            inside = origins[origins + step <= n_times]
            forecasts = forecasts[: len(inside)]
            errors = actual[inside + step - 1] - forecasts
            known = ~np.isnan(errors.ravel())
            if known.sum() < LEAST_ERRORS:
                raise InputError(f"y has too few values to learn its errors {step} step(s) ahead.")
            typical = _typical(errors)
            cases = self._cases(watched, inside, step, forecasts, typical)
            used = Cases(cases.forecasts[known], cases.features[:, known])
            fitted = ErrorModel.fit(used, errors.ravel()[known])
            standardised = errors / fitted.scales(cases).reshape(errors.shape)
            self._learned[step] = _Step(typical, fitted, standardised)
