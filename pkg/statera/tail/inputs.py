"""The exceedances that a fit uses, with where they came from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statera._core.errors import warn
from statera._core.results import wald_interval
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera.tail.sample import Sample, read_sample
from statera.tail.thresholds import Rule, apply_rule, left_out_notes, read_rule


@stored("tail.selection", was="tail.selection.Selection")
@dataclass(frozen=True)
class Selection:
    """`rows` are the sample's exceedances; `thresholds` are on the scale of `sample.y`."""

    raw: dict[str, pd.Series]
    sample: Sample
    rule: Rule
    thresholds: FloatArray
    rows: IntArray
    notes: list[str]

    def groups(self) -> pd.DataFrame:
        """Each group's rows, threshold and exceedances."""
        sample = self.sample
        table = {
            "rows": sample.counts(),
            "threshold": sample.sign * self.thresholds,
            "exceedances": sample.counts(self.rows),
        }
        return pd.DataFrame(table, sample.levels)

    def facts(self) -> dict[str, object]:
        side = "upper" if self.sample.sign > 0 else "lower"
        return {
            "Formula": self.sample.formula.text,
            "Thresholds": f"{self.rule.describe(self.sample.sign)} ({side} tail)",
            "Exceedances": f"{len(self.rows):,} of {len(self.sample.y):,} rows",
        }

    def group_means(self, values: FloatArray) -> FloatArray:
        """Each group's mean of the columns of `values`, which has a row per exceedance. A group
        with none gets the overall mean."""
        codes, counts = self.sample.group.codes[self.rows], self.sample.counts(self.rows)
        means = np.tile(values.mean(axis=0), (len(counts), 1))
        for k, column in enumerate(values.T):
            np.divide(
                np.bincount(codes, column, len(counts)), counts, means[:, k], where=counts > 0
            )
        return means


def select(
    formula: str,
    data: Any,
    tail: str,
    arguments: tuple[Any, Any, Any, Any],
    n_jobs: int | None,
    progress: bool | None,
) -> Selection:
    """Read the data and apply threshold=, quantile=, top= and candidates=."""
    sample, raw, notes = read_sample(formula, data, tail)
    rule = read_rule(sample, *arguments)
    thresholds = apply_rule(sample, rule, n_jobs, progress)
    rows = sample.exceeding(thresholds)
    left_out = left_out_notes(sample, rule, thresholds, rows)
    for note in left_out:
        warn(note)
    return Selection(raw, sample, rule, thresholds, rows, notes + left_out)


def index_table(eta: FloatArray, variance: FloatArray, index: Any, alpha: float) -> pd.DataFrame:
    """The tail index with an interval that is symmetric on the log scale."""
    log_index = pd.Series(eta, index, name="tail_index")
    interval = wald_interval(log_index, pd.Series(np.sqrt(variance), index), alpha)
    with np.errstate(over="ignore"):
        return np.exp(pd.concat([log_index, interval], axis=1))
