"""GNAR and PNAR fits behind one interface, as the parts of a combined forecast."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from statera._core.errors import ConvergenceWarning, DataWarning, InputError, silenced
from statera._core.storage import stored
from statera._core.types import FloatArray
from statera.network.forecasting.distributions import LEVELS, uniform_ranks
from statera.network.gaussian.fit.identification import checked_solution
from statera.network.gaussian.fit.least_squares import Solution, factorise
from statera.network.gaussian.fit.model import GNARModel
from statera.network.gaussian.forecasting.adaptive import AdaptiveSpread
from statera.network.gaussian.inputs import build_model
from statera.network.gaussian.results import GNARResult
from statera.network.poisson.api import pnar
from statera.network.poisson.fit.fitting import Fitted
from statera.network.poisson.forecasting import prediction
from statera.network.poisson.forecasting.variance import CountVariance
from statera.network.poisson.results import PNARResult, fitted_of
from statera.network.series import NetworkSeries

# Simulated paths behind each forecast of a PNAR. A sample of n adds 1 / n to the expected CRPS.
COUNT_PATHS = 200
# A quantile stays within this many times the range of the data, beyond that range. A member that
# explodes after the backtest would otherwise ruin the combination, however small its weight.
_FARTHEST = 10


def _plausible(
    tables: Iterable[FloatArray], values: FloatArray, origins: Sequence[int]
) -> Iterator[FloatArray]:
    """Each origin's quantiles, limited by the values seen up to it."""
    lowest = np.fmin.accumulate(np.fmin.reduce(values, axis=1))
    highest = np.fmax.accumulate(np.fmax.reduce(values, axis=1))
    margin = _FARTHEST * (highest - lowest)
    for table, origin in zip(tables, origins, strict=True):
        row = origin - 1
        yield np.clip(table, lowest[row] - margin[row], highest[row] + margin[row])


@stored("auto.candidate")
class Candidate(NamedTuple):
    """A call of `gnar` or `pnar`. `network` is "given", "learned" or "none"."""

    name: str
    function: str
    network: str
    options: Mapping[str, Any]

    def varied(self, name: str, network: str | None = None, **options: Any) -> "Candidate":
        """The same call with some options changed. Those set to None are left out."""
        merged = {k: v for k, v in {**self.options, **options}.items() if v is not None}
        return Candidate(name, self.function, network or self.network, merged)

    @property
    def call(self) -> str:
        """The call as a user would write it."""
        net = {"given": "net", "learned": "'learn'", "none": "None"}[self.network]
        options = ", ".join(f"{key}={value!r}" for key, value in self.options.items())
        return f"{self.function}(y, {net}, {options})"


@stored("auto.gaussian_member")
@dataclass(frozen=True, eq=False)
class GaussianMember:
    """A GNAR with an adaptive spread."""

    model: GNARModel
    solution: Solution

    @cached_property
    def _predictor(self) -> AdaptiveSpread:
        return AdaptiveSpread(self.model, self.solution, self.solution.coefficients, True)

    @property
    def lags(self) -> int:
        """The rows that a forecast needs."""
        return self.model.start

    @property
    def result(self) -> GNARResult:
        """The fit as `gnar` returns it."""
        return GNARResult(self.model, self.solution, "classical", "drop")

    def tables(
        self, values: FloatArray, origins: Sequence[int], steps: list[int]
    ) -> Iterator[FloatArray]:
        """After each number of rows of `values`: the quantiles, as step by `LEVELS` by node.

        `values` is time by node, and starts with the fit's first row.
        """
        past = self.model.following(values.T, pd.RangeIndex(len(values)), ())
        by_origin = self._predictor.from_origins(past, (), origins, steps)
        tables = (np.array([each.table for each in distributions]) for distributions in by_origin)
        return _plausible(tables, values, origins)

    def ranks(self, steps: int, n_sim: int, rng: np.random.Generator) -> Iterator[FloatArray]:
        """For each step, path by node: uniform numbers that are as dependent as the errors."""
        return self._predictor.ranks(steps, n_sim, rng)


@stored("auto.count_member")
@dataclass(frozen=True, eq=False)
class CountMember:
    """A PNAR. Its methods are those of `GaussianMember`."""

    result: PNARResult
    fitted: Fitted
    variance: CountVariance

    @property
    def lags(self) -> int:
        return self.fitted.spec.p

    def tables(
        self, values: FloatArray, origins: Sequence[int], steps: list[int]
    ) -> Iterator[FloatArray]:
        counts = np.maximum(values, 0)  # a stray negative value among later rows does no harm
        data = self.fitted.data._replace(counts=counts, times=pd.RangeIndex(len(values)))
        options = None, COUNT_PATHS, 0
        by_origin = prediction.from_origins(
            self.fitted, self.variance, data, origins, steps[-1], *options
        )
        tables = (np.array([each[h - 1].quantiles(LEVELS) for h in steps]) for each in by_origin)
        return _plausible(tables, values, origins)

    def ranks(self, steps: int, n_sim: int, rng: np.random.Generator) -> Iterator[FloatArray]:
        news = prediction.News(None, None, None)
        with silenced(DataWarning):
            origin = prediction.prepare(self.fitted, steps, news, self.variance)[0]
        paths = prediction.distributions(origin, prediction.Paths(None, n_sim, rng, 1, False))[1]
        return (uniform_ranks(draws, np.arange(n_sim), rng) for draws in paths)


Member: TypeAlias = GaussianMember | CountMember


def fit_candidate(candidate: Candidate, series: NetworkSeries) -> Member:
    """Fit a candidate, or raise an `InputError` that says why it cannot be used.

    It gives no warnings: the data has been checked, and the backtest judges the model.
    """
    y = pd.DataFrame(series.values, series.times, series.network.nodes)
    choices: dict[str, Any] = {"given": series.network, "learned": "learn", "none": None}
    net = choices[candidate.network]
    with silenced(DataWarning, ConvergenceWarning):
        if candidate.function == "gnar":
            options = {k: v for k, v in candidate.options.items() if k != "singular"}
            model = build_model(y, net, **options)
            return GaussianMember(model, checked_solution(model, factorise(model), "drop"))
        result = pnar(y, net, **candidate.options)
    if not result.converged:
        raise InputError("The fit did not converge.")
    return CountMember(result, fitted_of(result), result.forecast_variance)
