"""Each group's threshold: a common share, given, a quantile, a top count, or by discrepancy."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from statera._core.arguments import check_float, check_int, check_probability
from statera._core.errors import InputError, listing
from statera._core.parallel import parallel_map
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera._inputs.labels import match_labels, per_label
from statera._inputs.numbers import as_numbers
from statera._inputs.types import Table, Vector
from statera._kernels.tail_groups import choose_threshold
from statera.mixed.rank import independent_columns
from statera.tail.comparators.estimators import fit_alone
from statera.tail.sample import Sample, build

MOST_CANDIDATES = 10_000
MOST_OWN_COEFFICIENTS = 3  # three exceedances each at the default's highest candidate
_GROUPS_PER_TASK = 64
_FIRST_CANDIDATE, _LAST_CANDIDATE = 10, 200  # ranks, by default

# The automatic share of N rows is _SHARE_FACTOR / N^(1/3), within the bounds below. The rate makes
# the bias shrink with the standard error. The constants are conventions, whose coverage is measured
# by r_compare/trials/tail.py.
_SHARE_FACTOR = 3.2
_ROWS_PER_GROUP = 5
_MOST_OF_ALL = 0.2
_MOST_OF_USABLE = 0.4  # of the rows that a threshold can lie among
_MOST_WITH_CENSORED = 0.9
_MANY_TIES = 0.1  # of the rows, at the lowest value: more than rounding explains

# The bias, in standard errors, that a threshold chosen by its fit aims to leave. See by_fit.py.
BIAS_LEFT = 0.7

Threshold: TypeAlias = Literal["auto", "discrepancy"] | float | Vector | Table | None


class ThresholdArguments(NamedTuple):
    """As the user gave them. `automatic` is the kind of rule that "auto" stands for."""

    threshold: Threshold
    quantile: float | None
    top: int | None
    candidates: tuple[int, int] | None
    automatic: str


def automatic_share(sample: Sample) -> float:
    """The share of each group to keep. It falls as the data grow, so that what bias is left
    shrinks with the standard errors. It aims at five rows a group, and stays clear of zero."""
    size = len(sample.y)
    usable = sample.usable_share()
    lowest = np.mean(sample.y == sample.y.min())
    # Dry days, and their like, are no part of the distribution whose tail is sought.
    wet = 1 - lowest if _MANY_TIES < lowest < 1 and not sample.logarithmic else 1.0
    share = wet * _SHARE_FACTOR * (wet * size) ** (-1 / 3)
    share = max(share, _ROWS_PER_GROUP * len(sample.group.levels) / size)
    share = min(share, _MOST_OF_ALL * wet, _MOST_OF_USABLE * usable)
    if sample.censored is not None:
        share = min(share + sample.censored.mean(), _MOST_WITH_CENSORED * usable)
    return float(np.ceil(1e4 * share - 1e-6) / 1e4)  # in four digits, so that R finds the same


@stored("tail.rule", was="tail.thresholds.Rule")
@dataclass(frozen=True)
class Rule:
    """How thresholds are set, for the upper tail of `Sample.y`.

    `value` is the share kept ("share", or "fit" once it has been lowered until the tail fits), a
    threshold per group ("given"), a probability ("quantile"), a count ("top"), or the first and
    last candidate ranks ("discrepancy"; a last rank of 0 is half the group, at most 200).
    """

    kind: str
    value: Any

    def describe(self, sign: int) -> str:
        if self.kind == "share":
            return f"the most extreme {self.value:.1%} of each group"
        if self.kind == "fit":
            return f"the most extreme {100 * self.value:.2g}% of each group, chosen by the fit"
        if self.kind == "quantile":
            return f"each group's {self.value if sign > 0 else 1 - self.value:g} quantile"
        if self.kind == "top":
            return f"each group's {self.value:,} most extreme values"
        return "given" if self.kind == "given" else "chosen per group by the discrepancy measure"

    def share(self, sample: Sample) -> float:
        """About what share of the rows the rule keeps."""
        if self.kind == "fit":
            return float(self.value)
        if self.kind == "top":
            return min(min(self.value, len(sample.y)) / sample.counts().mean(), 0.5)
        return 1 - self.value if self.kind == "quantile" else automatic_share(sample)


def _given(threshold: Threshold, sample: Sample) -> FloatArray:
    if isinstance(threshold, str):
        raise InputError('threshold must be "auto", "discrepancy", a number, or one by group.')
    if pd.api.types.is_scalar(threshold):
        value = sample.sign * check_float(threshold, "threshold")
        if value <= 0 and sample.logarithmic:
            side = "positive for the upper" if sample.sign > 0 else "negative for the lower"
            raise InputError(
                f'threshold must be {side} tail, not {threshold}; model="gpd" takes any.'
            )
        return np.full(len(sample.group.levels), value)
    name = str(sample.levels.name)
    if isinstance(threshold, pd.Series):
        # Groups are often numbered, so here 0, 1, 2 are labels and never mere positions.
        given = threshold.iloc[match_labels(sample.levels, threshold.index, name, "threshold")]
    else:
        given = per_label(threshold, sample.levels, "threshold", name)
    return sample.sign * as_numbers(given, "threshold", allow_missing=False)


def _candidate_ranks(candidates: tuple[int, int] | None) -> tuple[int, int]:
    if candidates is None:
        return _FIRST_CANDIDATE, 0
    if not isinstance(candidates, tuple | list) or len(candidates) != 2:
        raise InputError("candidates must be a first and last rank, such as (10, 200).")
    first = check_int(candidates[0], "The first of candidates", 5)
    return first, check_int(candidates[1], "The last of candidates", first, MOST_CANDIDATES)


def read_rule(sample: Sample, arguments: ThresholdArguments) -> Rule:
    """Check the threshold arguments, of which at most one may be given."""
    threshold, quantile, top, candidates, automatic = arguments
    if (count := sum(x is not None for x in (threshold, quantile, top))) > 1:
        raise InputError("Give only one of threshold=, quantile= and top=.")
    word = "auto" if count == 0 else threshold if isinstance(threshold, str) else None
    if word == "auto" and candidates is None and automatic == "share":
        return Rule("share", automatic_share(sample))
    if word in ("auto", "discrepancy"):
        if not sample.logarithmic or sample.censored is not None:
            raise InputError(
                "The discrepancy measure is for the Pareto model without censoring. Leave the "
                "threshold automatic, or give quantile= or top=."
            )
        return Rule("discrepancy", _candidate_ranks(candidates))
    if candidates is not None:
        raise InputError('candidates= applies only to threshold="discrepancy".')
    if quantile is not None:
        share = check_probability(quantile, "quantile")
        return Rule("quantile", share if sample.sign > 0 else 1 - share)
    if top is not None:
        return Rule("top", check_int(top, "top", 1))
    return Rule("given", _given(threshold, sample))


def _by_share(sample: Sample, share: float) -> FloatArray:
    """A rounded value stands for all up to midway to the next, so there a tied threshold goes."""
    counts = sample.counts()
    codes = sample.group.codes
    kept = np.maximum(np.floor(share * counts + 0.5 + 1e-9), 1).astype(np.int64)
    thresholds = sample.at_ranks(counts - kept - 1)[0]
    tied = sample.counts(sample.y == thresholds[codes]) > 1
    if tied.any():
        above = sample.exceeding(thresholds)
        following = np.full(len(counts), np.inf)
        np.minimum.at(following, codes[above], sample.y[above])
        tied &= (following < np.inf) & ((thresholds > 0) | (not sample.logarithmic))
        thresholds[tied] = (thresholds[tied] + following[tied]) / 2
    return thresholds


def _choose(
    shared: tuple[FloatArray, FloatArray, FloatArray, int], starts: IntArray
) -> list[float]:
    y, x, offset, first = shared
    spans = (slice(a, b) for a, b in zip(starts[:-1], starts[1:], strict=True))
    return [choose_threshold(y[at], x[at], offset[at], first - 1) for at in spans]


def _by_discrepancy(
    sample: Sample, first: int, last: int, n_jobs: int | None, progress: bool | None
) -> FloatArray:
    """Wang and Tsai's (2009) choice: the threshold above which a group's own fit leaves the most
    uniform residuals. `first` and `last` are the ranks of the candidates."""
    counts = sample.counts()
    deepest = np.minimum(counts, last or np.clip(counts // 2, first, _LAST_CANDIDATE))
    floor = sample.at_ranks(np.where(counts >= first, counts - deepest, -1))[0]
    rows = np.flatnonzero((sample.y >= floor[sample.group.codes]) & (sample.y > 0))
    if len(rows) == 0:
        return np.full(len(counts), np.nan)
    rows = rows[np.lexsort((-sample.y[rows], sample.group.codes[rows]))]
    y = sample.y[rows]
    starts = np.append(0, sample.counts(rows).cumsum())
    matrices = build(sample.formula, sample.columns.take(rows), with_groups=False)[1]
    kept, transform = independent_columns(matrices.x)
    x = np.ascontiguousarray(matrices.x[:, kept] @ transform)
    offset = matrices.offset
    if not 0 < len(kept) <= MOST_OWN_COEFFICIENTS:  # pooled slopes, and the group's own level
        z = np.log(y / y[starts[1:][sample.group.codes[rows]] - 1])
        if len(kept) and (above := z > 0).any():
            whole = np.array([0, above.sum()])
            offset = offset + x @ fit_alone(x[above], z[above], offset[above], whole).beta[0]
        x = np.ones((len(y), 1))
    tasks = [starts[k : k + _GROUPS_PER_TASK + 1] for k in range(0, len(counts), _GROUPS_PER_TASK)]
    shared = y, x, offset, first
    chosen = parallel_map(
        _choose, shared, tasks, n_jobs=n_jobs, progress=progress, label="Thresholds", threads=True
    )
    return np.concatenate(chosen)


def apply_rule(
    sample: Sample, rule: Rule, n_jobs: int | None = 1, progress: bool | None = False
) -> FloatArray:
    """Each group's threshold; NaN for a group that has none, or none with a logarithm."""
    if rule.kind == "given":
        thresholds = rule.value
    elif rule.kind in ("share", "fit"):
        thresholds = _by_share(sample, rule.value)
    elif rule.kind == "quantile":
        thresholds = sample.quantiles(rule.value)
    elif rule.kind == "top":
        thresholds = sample.at_ranks(sample.counts() - min(rule.value, len(sample.y)) - 1)[0]
    else:
        thresholds = _by_discrepancy(sample, rule.value[0], rule.value[1], n_jobs, progress)
    return np.where((thresholds > 0) | (not sample.logarithmic), thresholds, np.nan)


def left_out_notes(sample: Sample, rule: Rule, thresholds: FloatArray, rows: IntArray) -> list[str]:
    """Say which groups take no part in the fit; raise if none does."""
    side = ("positive " if sample.sign > 0 else "negative ") * sample.logarithmic
    causes = dict.fromkeys(("top", "share"), " (or too few rows)")
    causes["discrepancy"] = f" (or too few distinct {side}values)"
    unset = np.isnan(thresholds)
    reasons = {
        f"no {side}threshold{causes.get(rule.kind, '')}": unset,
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
