"""The changes of the whole network: the steps of every series of evidence, taken together."""

from typing import NamedTuple

import numpy as np

from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera.changepoint.calibrated.evidence import (
    CORRELATION,
    MEAN,
    PERSISTENCE,
    SLOPE,
    VARIANCE,
    Evidence,
)
from statera.changepoint.calibrated.noise import ROUNDING
from statera.changepoint.calibrated.scan import CLEAR, Profile, critical_drop
from statera.changepoint.calibrated.steps import Series, StepModel, Steps, find_steps

# How `alpha` is shared among the kinds of change (Bonferroni). The mean gets most because it is
# what most users look for, and its series is the noisiest: neighbours' differences cannot help it.
_SHARES = {MEAN: 0.7, SLOPE: 0.3, VARIANCE: 0.17, CORRELATION: 0.07, PERSISTENCE: 0.06}
# A segment needs more values for a variance or a correlation than for a mean. Thirty measure a
# variance to within a quarter.
_VALUES_FOR_VARIANCE = 30


@stored("changepoint.change")
class Change(NamedTuple):
    """Placed within rows `start:end` by the series `names`.

    `heights` is twice their log-likelihood for a change at each row, from row `first`. It is
    the sum of those of `profiles`, which results of release 0.2.0 do not have.
    """

    position: int
    start: int
    end: int
    names: tuple[str, ...]
    first: int
    heights: FloatArray
    pvalue: float = np.nan
    profiles: tuple[Profile, ...] = ()
    allowed: tuple[int, int] = (0, 0)  # the first and last position that left long enough segments


class Calibration(NamedTuple):
    """`pvalues` are for a first, second, ... change. `steps` are by the name of their series."""

    changes: list[Change]
    pvalues: tuple[float, ...]
    steps: dict[str, Steps]


def _kind(name: str) -> str:
    return name.partition(" ")[0]


def _shares(evidence: Evidence) -> dict[str, float]:
    """The share of `alpha` that one series of each kind gets."""
    aspects = evidence.aspects
    counts = {
        MEAN: int(aspects.mean),
        SLOPE: len(evidence.site_terms) + len(evidence.time_terms),
        VARIANCE: int(aspects.variance),
        CORRELATION: int(aspects.correlation and evidence.pairs.size > 0),
        PERSISTENCE: aspects.lags,
    }
    total = sum(_SHARES[kind] for kind, count in counts.items() if count)
    return {kind: _SHARES[kind] / total / count for kind, count in counts.items() if count}


def _joined(one: Change, other: Change, min_length: int) -> Change | None:
    """One change for both, unless a likelihood-ratio test says that their rows differ."""
    start = max(one.start, other.start)
    end = min(one.end, other.end)
    if end - start < 2 * min_length or set(one.names) & set(other.names):
        return None
    heights = np.add(*(x.heights[start - x.first : end + 1 - x.first] for x in (one, other)))
    at = min_length + int(heights[min_length : len(heights) - min_length].argmax())
    apart = sum(x.heights[x.position - x.first] for x in (one, other))
    if not heights[at] >= apart - critical_drop(CLEAR):
        return None
    pvalue = min(one.pvalue, other.pvalue)
    allowed = (start + min_length, end - min_length)
    names = one.names + other.names
    return Change(
        start + at,
        start,
        end,
        names,
        start,
        heights,
        pvalue,
        one.profiles + other.profiles,
        allowed,
    )


def _merged(found: list[Change], min_length: int, most: int) -> list[Change]:
    """From the clearest on, each joins a neighbour or stands alone, if there is room."""
    changes: list[Change] = []
    for new in sorted(found, key=lambda each: each.pvalue):
        for old in sorted(changes, key=lambda each: abs(each.position - new.position))[:2]:
            if (both := _joined(old, new, min_length)) is not None:
                others = [each for each in changes if each is not old]
                if all(abs(each.position - both.position) >= min_length for each in others):
                    changes = [*others, both]
                break
        else:
            if all(abs(each.position - new.position) >= min_length for each in changes):
                changes += [new] * (len(changes) < most)
    return sorted(changes, key=lambda each: each.position)


def find_changes(
    evidence: Evidence, min_length: int, alpha: float, trend: bool | None, most: int
) -> Calibration:
    """The mean comes first, so that its changes are not taken for changes in anything else."""
    shares = _shares(evidence)
    steps: dict[str, Steps] = {}

    def search(series: Series, shortest: int) -> None:
        slopes = trend if series.name == MEAN else False
        share = shares[_kind(series.name)]
        if (found := find_steps(series, shortest, alpha * share, slopes, most)) is not None:
            steps[series.name] = found

    for series in evidence.first_moments():
        search(series, min_length)
    n_rows, n_sites = evidence.z.shape
    enough = min(_VALUES_FOR_VARIANCE // n_sites, n_rows // 4)
    moving = [each.fitted for each in steps.values() if each.fitted.var() > ROUNDING]
    for series in evidence.second_moments(np.reshape(moving, (len(moving), len(evidence.z))).T):
        search(series, max(min_length, enough))

    found = []
    next_pvalue = 1.0
    for name, each in steps.items():
        share = shares[_kind(name)]
        next_pvalue = min(next_pvalue, each.next_pvalue / share)
        for j, x in enumerate(each.profiles):
            rows = x.start + np.flatnonzero(x.weights)
            allowed = (int(rows[each.min_length - 1]) + 1, int(rows[-each.min_length]))
            row = int(each.positions[j])
            pvalue = float(each.pvalues[j] / share)
            found.append(
                Change(row, x.start, x.end, (name,), x.start, x.heights(), pvalue, (x,), allowed)
            )
    changes = _merged(found, min_length, most)
    pvalues = sorted(each.pvalue for each in changes) + [next_pvalue] * (len(changes) < most)
    return Calibration(changes, tuple(pvalues), steps)


def _pvalue_at(series: Series, row: int, slopes: bool) -> float:
    """For a change at a known row."""
    values = series.values[series.weights > 0]
    before = np.count_nonzero(series.weights[:row])
    needed = series.covariates.shape[1] + 2 * slopes + 4
    if (
        min(before, len(values) - before) <= slopes
        or len(values) < needed
        or values.var() < ROUNDING
    ):
        return 1.0
    model = StepModel(series, slopes, 1)
    rows = np.array([before])
    tests = model.test(rows, model.judge_noise(rows))
    return float(tests.chances @ tests.pointwise[:, 0])


def what_changed(
    evidence: Evidence, positions: IntArray, found_by: list[tuple[str, ...]], trend: bool
) -> list[str]:
    """For each change, the aspects that clearly differ across it, or else the likeliest one.

    `found_by` names the series that showed each change.
    """
    bounds = [0, *positions.tolist(), len(evidence.z)]
    first_moments = evidence.first_moments()
    described = []
    for j, names in enumerate(found_by):
        start, row, end = bounds[j : j + 3]
        rows = slice(start, end)
        since = np.arange(start, end) - row
        terms = np.transpose([since >= 0, since, np.maximum(since, 0)][: 1 + 2 * trend])
        series = [
            Series(x.name, x.values[rows], x.weights[rows], x.covariates[rows])
            for x in first_moments
        ]
        series += evidence.second_moments(1.0 * terms, rows, row - start)
        pvalues = {x.name: _pvalue_at(x, row - start, trend and x.name == MEAN) for x in series}
        pvalues |= {name: 0.0 for name in names if _kind(name) in (MEAN, SLOPE)}
        limit = max(min(pvalues.values(), default=0.0), CLEAR)
        labels = {MEAN: "trend" if trend else MEAN}
        clear = [name.partition(" at lag ")[0] for name, p in pvalues.items() if p <= limit]
        described.append(", ".join(dict.fromkeys(labels.get(name, name) for name in clear)))
    return described
