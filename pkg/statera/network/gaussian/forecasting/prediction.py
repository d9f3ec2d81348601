"""The recursion behind the forecasts of a fitted GNAR. Subclasses add the errors' distribution."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from statera._core.errors import InputError
from statera._core.types import BoolArray, FloatArray
from statera.network.forecasting.distributions import Distribution
from statera.network.gaussian.fit.least_squares import Solution
from statera.network.gaussian.fit.model import GNARModel, node_means
from statera.network.gaussian.forecasting.dynamics import Dynamics, unresolved


def _with_levels(model: GNARModel, coefficients: FloatArray, unknown: BoolArray) -> FloatArray:
    """A node whose intercept is unknown gets the one that holds it at its mean, rather than 0."""
    dynamics = Dynamics.of(model, coefficients)
    levels = node_means(model.series)
    gap = levels - dynamics.step([dynamics.at_rest(levels)] * len(model.stages))[: len(levels)]
    for loading, series in zip(dynamics.loadings, model.exog, strict=False):
        gap -= loading.sum(axis=1) * node_means(series)
    return np.column_stack([np.where(unknown, gap, coefficients[:, 0]), coefficients[:, 1:]])


class Track(NamedTuple):
    """A series made ready for forecasts from any of its rows.

    `states` has a row for each time of `model`, with the gaps filled. The other fields go on over
    the steps to be forecast: `forcing` and `seasonal_level` are time by node, and each of `exog` is
    node by time.
    """

    model: GNARModel
    states: FloatArray
    forcing: FloatArray
    seasonal_level: FloatArray
    exog: list[FloatArray]


class Predictor(ABC):
    """The forecasts of one fit, from any origin. `coefficients` is N x K.

    In each method, `past` is the model on the rows seen, and `exog` holds the exogenous values of
    the steps after them. An origin is a number of rows seen.
    """

    def __init__(
        self,
        model: GNARModel,
        solution: Solution,
        coefficients: FloatArray,
        estimation_error: bool,
    ) -> None:
        if model.intercept == "node" and solution.aliased[:, 0].any():
            coefficients = _with_levels(model, coefficients, solution.aliased[:, 0])
        self.model = model
        self.solution = solution
        self.coefficients = coefficients
        self.estimation_error = estimation_error
        self.dynamics = Dynamics.of(model, coefficients)

    @abstractmethod
    def from_origins(
        self, past: GNARModel, exog: Sequence[FloatArray], origins: Sequence[int], steps: list[int]
    ) -> Iterator[Sequence[Distribution]]:
        """For each origin, the distribution at each of the increasing numbers of `steps` ahead."""

    @abstractmethod
    def forecast(
        self,
        past: GNARModel,
        exog: Sequence[FloatArray],
        steps: int,
        n_sim: int,
        rng: np.random.Generator,
    ) -> tuple[list[Distribution], FloatArray]:
        """The distributions after the last row, and `n_sim` draws as step by path by node."""

    def track(self, past: GNARModel, exog: Sequence[FloatArray], steps: int) -> Track:
        """Fill the gaps, and compute what is known in advance."""
        n_nodes, n_times = past.series.shape
        joined = [np.hstack([old, new]) for old, new in zip(past.exog, exog, strict=True)]
        drivers = joined + past.calendar(0, n_times + steps)
        forcing = self.dynamics.forcing(drivers, n_times + steps)
        filling = forcing
        if any(np.isnan(x).any() for x in past.exog):
            filling = self.dynamics.forcing([np.nan_to_num(x) for x in drivers], n_times + steps)
        # As in the published model, a series is taken to start from 0. A model with a long memory
        # would not forget that, so there it starts from its mean.
        from_mean = past.gaps and (past.extras or past.spread == "adaptive")
        unknown = node_means(self.model.series) if from_mean else np.zeros(n_nodes)
        states = self.dynamics.states(past, filling, unknown)
        return Track(past, states, forcing, past.seasonal_level(0, n_times + steps), joined)

    def latest(self, past: GNARModel, exog: Sequence[FloatArray], steps: int) -> Track:
        """The track of only those rows on which the recursion after the last depends."""
        p = len(past.stages)
        n_times = len(past.times)
        needed = len(unresolved(np.isnan(past.series).T, p)) if past.gaps else p
        recent = past.window(max(n_times - needed - past.start, 0), n_times)
        return self.checked(self.track(recent, exog, steps))

    @staticmethod
    def checked(track: Track) -> Track:
        """The track, if the steps after its last row can be forecast."""
        if np.isnan(track.forcing[len(track.states) :]).any():
            raise InputError("exog is missing in the last rows, which the forecast uses as lags.")
        return track

    def path(
        self, past: GNARModel, exog: Sequence[FloatArray], steps: int, noise: FloatArray | float = 0
    ) -> FloatArray:
        """Steps by node, on the scale of the data: the recursion with this noise."""
        track = self.latest(past, exog, steps)
        states = self.dynamics.run(track.states, track.forcing[-steps:] + noise)
        values = states[:, : len(past.series)] + track.seasonal_level[-steps:]
        return past.transform.inverse(values)
