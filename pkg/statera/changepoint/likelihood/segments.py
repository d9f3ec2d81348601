"""Fits of chosen segments, each from its own rows and from several starting points."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statera._core.errors import InputError
from statera._core.storage import stored
from statera._core.types import IntArray
from statera.changepoint.inputs import Record
from statera.changepoint.likelihood.composite import Likelihood, Optimum
from statera.changepoint.likelihood.pairs import PairSet
from statera.changepoint.likelihood.penalties import Penalty
from statera.changepoint.likelihood.scores import Scores
from statera.changepoint.models import Candidate


@stored("changepoint.regime")
class Regime(NamedTuple):
    """A fitted segment, as plain values."""

    start: int
    end: int
    candidate: Candidate
    params: Mapping[str, float]


@dataclass(frozen=True)
class SegmentFit:
    """Candidate number `index` on rows `start` to `end`."""

    start: int
    end: int
    index: int
    likelihood: Likelihood
    optimum: Optimum

    @cached_property
    def scores(self) -> Scores:
        return Scores(self.likelihood, self.optimum)

    @property
    def is_exact(self) -> bool:
        """Whether the mean fits the values exactly, as when they are constant."""
        if np.isfinite(self.optimum.cl):
            return False
        design = self.likelihood.design
        rest = design.values - design.surface(design.least_squares())
        return bool(np.isfinite(rest).any() and np.nanmax(np.abs(rest)) < 1e-5)

    @property
    def cl(self) -> float:
        return np.inf if self.is_exact else self.optimum.cl

    @property
    def converged(self) -> bool:
        return self.optimum.converged or self.is_exact

    def estimates(self) -> dict[str, float]:
        """An exact fit has a variance of 0, and says nothing of the correlations."""
        if not self.is_exact:
            return self.scores.estimates()
        candidate = self.likelihood.candidate
        design = self.likelihood.design
        coef = design.origin + design.to_natural @ design.least_squares()
        found = dict.fromkeys(candidate.names, np.nan) | {"sigma2": 0.0}
        return found | dict(zip(design.names, coef.tolist(), strict=True)) | candidate.fixed

    def standard_errors(self) -> dict[str, float]:
        return {} if self.is_exact else self.scores.standard_errors()

    def regime(self) -> Regime:
        candidate = self.likelihood.candidate
        estimates = self.estimates()
        return Regime(self.start, self.end, candidate, {n: estimates[n] for n in candidate.names})

    def require_finite(self) -> None:
        """Refuse a segment that has no likelihood, naming the cause."""
        if np.isfinite(self.optimum.cl):
            return
        likelihood = self.likelihood
        if np.isnan(
            likelihood.covariance.correlations(self.optimum.theta, likelihood.nodes, 2).rho
        ).any():
            raise InputError(
                f"No stationary {likelihood.candidate.name!r} model was found with the fixed "
                f"values {likelihood.candidate.fixed}: correlations must stay below 1 in size."
            )
        raise InputError(
            f"In rows {self.start:,} to {self.end:,}, y has no values, or none that vary about "
            "the fitted mean."
        )


class SegmentFits:
    """Fits on demand, each made once."""

    def __init__(
        self, record: Record, pairs: PairSet, candidates: list[Candidate], penalty: Penalty
    ) -> None:
        self.record = record
        self.pairs = pairs
        self.candidates = candidates
        self.penalty = penalty
        self._made: dict[tuple[int, int, int], SegmentFit] = {}

    def fit(self, start: int, end: int, index: int) -> SegmentFit:
        if (start, end, index) not in self._made:
            likelihood = Likelihood.of(self.record, self.pairs, self.candidates[index], start, end)
            made = SegmentFit(start, end, index, likelihood, likelihood.maximise())
            self._made[start, end, index] = made
        return self._made[start, end, index]

    def cost(self, fit: SegmentFit) -> float:
        return float(self.penalty.of_segment(fit.index, fit.end - fit.start)) - fit.cl

    def spans(self, positions: IntArray) -> list[tuple[int, int]]:
        bounds = [0, *positions.tolist(), len(self.record.values)]
        return list(zip(bounds[:-1], bounds[1:], strict=True))

    def chosen(self, positions: IntArray) -> list[SegmentFit]:
        """The best candidate for each segment."""
        indices = range(len(self.candidates))
        return [
            min((self.fit(start, end, index) for index in indices), key=self.cost)
            for start, end in self.spans(positions)
        ]

    def criterion(self, positions: IntArray) -> float:
        """Equation 8."""
        costs = np.sum([self.cost(fit) for fit in self.chosen(positions)])
        return float(self.penalty.of_count(len(positions)) + costs)
