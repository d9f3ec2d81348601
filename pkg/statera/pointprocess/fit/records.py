"""The plain records that results keep, and hand to their R check."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera.pointprocess.fit.inference import Portmanteau
from statera.pointprocess.fit.merging import merged_counts
from statera.pointprocess.fit.moments import Moments
from statera.pointprocess.fit.plan import Plan


class Estimates(NamedTuple):
    """What a fit found. `notes` become warnings; `remarks` only go into the summary."""

    table: pd.DataFrame
    portmanteau: Portmanteau
    effects: pd.DataFrame
    notes: list[str]
    remarks: list[str]
    seconds: float


@stored("pointprocess.outline")
class Outline(NamedTuple):
    """What the summary and the intervals need to know of the data."""

    periods: int
    events: int
    adjustments: list[str]
    poisson_like: bool
    bin_labels: pd.Index
    members: IntArray


@stored("pointprocess.source")
@dataclass(frozen=True)
class Source:
    """All that a correlogram keeps of its data.

    `members` gives each column of `counts` its place in `bins`, or -1. `entropy` seeded the
    permutations. `events` holds the raw events and the rules that binned them, and `group` is
    this series' code among them.
    """

    counts: pd.DataFrame
    members: IntArray
    bins: pd.Index
    moments: Moments
    plan: Plan
    entropy: list[int] | None
    events: dict[str, Any] | None
    group: int | None

    @property
    def merged(self) -> FloatArray:
        """The observed periods' counts in the bins that are used."""
        return merged_counts(self.counts.to_numpy(float)[self.plan.observed], self.members)

    @property
    def outline(self) -> Outline:
        """What stays when the data is removed."""
        counts, plan = self.counts, self.plan
        events = int(counts.to_numpy()[plan.observed].sum())
        return Outline(
            periods=len(counts),
            events=events,
            adjustments=plan.adjustments,
            poisson_like=self.moments.poisson_like,
            bin_labels=counts.columns,
            members=self.members,
        )


@stored("pointprocess.covariate")
@dataclass(frozen=True)
class Covariate:
    """A covariate as given, NaN where missing, and as standardised residuals, zero there."""

    values: pd.Series
    residuals: FloatArray
