"""Each group's threshold: given, a quantile, a top count, or chosen by the discrepancy measure."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_float, check_int, check_probability
from statera._core.errors import InputError, listing
from statera._core.parallel import parallel_map
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera._inputs.labels import match_labels
from statera._inputs.numbers import as_numbers
from statera._kernels.mixed_groups import order_by_group
from statera._kernels.tail_groups import choose_threshold, order_statistics
from statera.mixed.formula.design import Design
from statera.mixed.rank import independent_columns
from statera.tail.comparators import fit_alone
from statera.tail.sample import Sample

MOST_CANDIDATES = 10_000
MOST_OWN_COEFFICIENTS = 3  # three exceedances each at the default's highest candidate
_GROUPS_PER_TASK = 64


@stored("tail.rule", was="tail.thresholds.Rule")
@dataclass(frozen=True)
class Rule:
    """How thresholds are set, for the upper tail of `Sample.y`.

    `value` is a threshold per group ("given"), a probability ("quantile"), a count ("top"), or the
    first and last candidate ranks ("auto"; a last rank of 0 is half the group, at most 200).
    """

    kind: str
    value: Any

    def describe(self, sign: int) -> str:
        if self.kind == "quantile":
            return f"each group's {self.value if sign > 0 else 1 - self.value:g} quantile"
        if self.kind == "top":
            return f"each group's {self.value:,} most extreme values"
        return "given" if self.kind == "given" else "chosen per group by the discrepancy measure"


def _given(threshold: Any, sample: Sample) -> FloatArray:
    if isinstance(threshold, Mapping | pd.Series):
        given = pd.Series(threshold)
        at = match_labels(sample.levels, given.index, str(sample.levels.name), "threshold")
        return sample.sign * as_numbers(given, "threshold", allow_missing=False)[at]
    if isinstance(threshold, str) or np.ndim(threshold) > 0:
        raise InputError('threshold must be "auto", a number, or a dict or Series by group.')
    value = sample.sign * check_float(threshold, "threshold")
    if value <= 0:
        side = "positive for the upper" if sample.sign > 0 else "negative for the lower"
        raise InputError(f"threshold must be {side} tail, not {threshold}.")
    return np.full(len(sample.group.levels), value)


def read_rule(sample: Sample, threshold: Any, quantile: Any, top: Any, candidates: Any) -> Rule:
    """Check the threshold arguments, of which at most one may be given."""
    if sum(x is not None for x in (threshold, quantile, top)) > 1:
        raise InputError("Give only one of threshold=, quantile= and top=.")
    automatic = isinstance(threshold, str) and threshold == "auto"
    if automatic or (threshold is None and quantile is None and top is None):
        if candidates is None:
            return Rule("auto", (10, 0))
        if not isinstance(candidates, tuple | list) or len(candidates) != 2:
            raise InputError("candidates must be a first and last rank, such as (10, 200).")
        first = check_int(candidates[0], "The first of candidates", 5)
        return Rule(
            "auto",
            (first, check_int(candidates[1], "The last of candidates", first, MOST_CANDIDATES)),
        )
    if candidates is not None:
        raise InputError('candidates= applies only to threshold="auto".')
    if quantile is not None:
        share = check_probability(quantile, "quantile")
        return Rule("quantile", share if sample.sign > 0 else 1 - share)
    return (
        Rule("given", _given(threshold, sample))
        if top is None
        else Rule("top", check_int(top, "top", 1))
    )


def _at_ranks(sample: Sample, ranks: IntArray) -> FloatArray:
    order, starts = order_by_group(sample.group.codes, len(ranks))
    pairs = np.empty((len(ranks), 2))
    order_statistics(sample.y[order], starts, ranks, pairs)
    return pairs.T


def _quantiles(sample: Sample, share: float) -> FloatArray:
    counts = sample.counts()
    position = (counts - 1) * share
    ranks = np.floor(position + 1e-9).astype(np.int64)  # 100 * 0.57 must count as 57
    low, high = _at_ranks(sample, np.where(counts > 0, ranks, -1))
    return low + np.where(position - ranks > 1e-9, position - ranks, 0) * (high - low)


def _choose(
    shared: tuple[FloatArray, FloatArray, FloatArray, int], starts: IntArray
) -> list[float]:
    y, x, offset, first = shared
    spans = (slice(a, b) for a, b in zip(starts[:-1], starts[1:], strict=True))
    return [choose_threshold(y[at], x[at], offset[at], first - 1) for at in spans]


def _by_discrepancy(
    sample: Sample, first: int, last: int, n_jobs: int | None, progress: bool | None
) -> FloatArray:
    counts = sample.counts()
    deepest = np.minimum(counts, last or np.clip(counts // 2, first, 200))
    floor = _at_ranks(sample, np.where(counts >= first, counts - deepest, -1))[0]
    rows = np.flatnonzero((sample.y >= floor[sample.group.codes]) & (sample.y > 0))
    if len(rows) == 0:
        return np.full(len(counts), np.nan)
    rows = rows[np.lexsort((-sample.y[rows], sample.group.codes[rows]))]
    y, starts = sample.y[rows], np.append(0, sample.counts(rows).cumsum())
    design = Design(sample.formula)
    matrices = design.matrices(design.evaluate(sample.columns.take(rows), False), False)
    kept, transform = independent_columns(matrices.x)
    x, offset = np.ascontiguousarray(matrices.x[:, kept] @ transform), matrices.offset
    if not 0 < len(kept) <= MOST_OWN_COEFFICIENTS:  # pooled slopes, and the group's own level
        z = np.log(y / y[starts[1:][sample.group.codes[rows]] - 1])
        if len(kept) and (above := z > 0).any():
            whole = np.array([0, above.sum()])
            offset = offset + x @ fit_alone(x[above], z[above], offset[above], whole).beta[0]
        x = np.ones((len(y), 1))
    tasks = [starts[k : k + _GROUPS_PER_TASK + 1] for k in range(0, len(counts), _GROUPS_PER_TASK)]
    options: dict[str, Any] = {"n_jobs": n_jobs, "progress": progress, "label": "Thresholds"}
    return np.concatenate(
        parallel_map(_choose, (y, x, offset, first), tasks, threads=True, **options)
    )


def apply_rule(
    sample: Sample, rule: Rule, n_jobs: int | None = 1, progress: bool | None = False
) -> FloatArray:
    """Each group's threshold; NaN for a group that has no positive one."""
    if rule.kind == "given":
        thresholds = rule.value
    elif rule.kind == "quantile":
        thresholds = _quantiles(sample, rule.value)
    elif rule.kind == "top":
        thresholds = _at_ranks(sample, sample.counts() - min(rule.value, len(sample.y)) - 1)[0]
    else:
        thresholds = _by_discrepancy(sample, rule.value[0], rule.value[1], n_jobs, progress)
    return np.where(thresholds > 0, thresholds, np.nan)


def left_out_notes(sample: Sample, rule: Rule, thresholds: FloatArray, rows: IntArray) -> list[str]:
    """Say which groups take no part in the fit; raise if none does."""
    side = "positive" if sample.sign > 0 else "negative"
    causes = {"top": " (or too few rows)", "auto": f" (or too few distinct {side} values)"}
    unset = np.isnan(thresholds)
    reasons = {
        f"no {side} threshold{causes.get(rule.kind, '')}": unset,
        "no exceedance": ~unset & (sample.counts(rows) == 0),
    }
    found = [
        f"{which.sum():,} group(s) with {why}: {listing(sample.levels[which])}."
        for why, which in reasons.items()
        if which.any()
    ]
    if len(rows) == 0:
        hint = " For the lower tail, quantile=0.1 keeps the lowest tenth." * (sample.sign < 0)
        raise InputError(
            f"There are no exceedances: {' '.join(found)} The most extreme response is "
            f"{sample.sign * sample.y.max():g}; change the threshold.{hint}"
        )
    return [f"Left out {text}" for text in found]
