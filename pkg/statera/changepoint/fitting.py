"""From a checked record and settings to changes: by the paper's criterion, or by calibration."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from statera._core.arguments import check_int
from statera._core.errors import InputError
from statera._core.types import FloatArray, IntArray
from statera.changepoint.calibrated.changes import Change, find_changes
from statera.changepoint.calibrated.cycles import network_period, seasonal_terms
from statera.changepoint.calibrated.evidence import MEAN, Evidence, aspects_of, close_pairs
from statera.changepoint.calibrated.steps import rows_needed
from statera.changepoint.diagnostics import warn_of_evidence
from statera.changepoint.inputs import TREND, Record
from statera.changepoint.likelihood.means import mean_surface
from statera.changepoint.likelihood.pairs import PairSet
from statera.changepoint.likelihood.penalties import Penalty, effective_sites
from statera.changepoint.likelihood.search import Search, SegmentCosts
from statera.changepoint.likelihood.segments import Regime, SegmentFits
from statera.changepoint.local.adjustments import Adjustments
from statera.changepoint.local.search import find_local_changes
from statera.changepoint.settings import Settings, pairs_of
from statera.changepoint.sites import independent_columns

MOST_SEGMENTS = 2_000_000_000
_NO_ROOM = (
    "Every allowed change leaves a segment whose values are all missing or all equal to its mean, "
    "and such a segment has no likelihood. Trim those rows."
)


class Found(NamedTuple):
    """`changes` is None unless the positions were calibrated."""

    positions: IntArray
    changes: list[Change] | None = None
    pvalues: tuple[float, ...] = ()
    adjustments: Adjustments = Adjustments()
    n_fits: int = 0
    n_unconverged: int = 0
    has_trend: bool = False


class Analysis(NamedTuple):
    """What a result hands to its R check. `placed` is None unless the changes were calibrated."""

    record: Record
    settings: Settings
    regimes: list[Regime]
    adjustments: Adjustments
    placed: list[Change] | None


def segment_fits(record: Record, settings: Settings, pairs: PairSet | None = None) -> SegmentFits:
    """The pairs and the penalty that the settings define, ready to fit segments."""
    pairs = pairs or pairs_of(record, settings)
    n_sites = len(record.used)
    n_params = tuple(len(each.free_names) for each in settings.candidates)
    penalty = Penalty(float(pairs.uses.mean()), n_sites, n_params)
    if settings.penalty == "infill":
        inflation = n_sites / effective_sites(record.values[:, record.used])
        penalty = replace(penalty, weight=penalty.weight * inflation)
    elif settings.penalty == "none":
        penalty = replace(penalty, weight=0.0)
    return SegmentFits(record, pairs, settings.candidates, penalty)


def minimise_criterion(
    fits: SegmentFits, settings: Settings, n_jobs: int | None, progress: bool | None
) -> Found:
    """The paper's search."""
    n_times = len(fits.record.values)
    inner = max(n_times - 3 * settings.min_length, 0) // settings.step
    if settings.max_changes > 1:
        check_int(inner**2 // 2, "The number of segments to fit (raise step)", 0, MOST_SEGMENTS)
    whole = [fits.fit(0, n_times, index) for index in range(len(settings.candidates))]
    for each in whole:
        each.require_finite()
    costs = SegmentCosts(
        [each.likelihood for each in whole], [each.optimum.theta for each in whole], fits.penalty
    )
    prune = settings.search == "pelt"
    search = Search(
        costs, settings.min_length, settings.max_changes, prune, settings.step, n_jobs, progress
    )
    if not search.coarse.allows(1):
        raise InputError(_NO_ROOM)
    return Found(search.best(), n_fits=search.n_fits, n_unconverged=search.n_unconverged)


def _free_values(record: Record, settings: Settings) -> FloatArray:
    """The sites used, less the terms of the mean that the last candidate holds fixed."""
    values = record.values[:, record.used]
    values -= mean_surface(record, settings.candidates[-1].fixed, slice(None))
    return values


def evidence_of(record: Record, settings: Settings, pairs: PairSet) -> Evidence:
    aspects = aspects_of(record, settings.candidates, settings.trend)
    return Evidence(record, _free_values(record, settings), aspects, close_pairs(record, pairs))


def _trend_to_fit(record: Record, settings: Settings, may_add_trend: bool) -> bool | None:
    """Whether segments have slopes; None if the data may decide."""
    if settings.trend:
        return any(TREND in each.free_names for each in settings.candidates)
    given = independent_columns(record.time_covariates)
    with_time = independent_columns(np.column_stack([given, np.arange(len(given))]))
    is_new = with_time.shape[1] > given.shape[1] and TREND not in settings.candidates[0].names
    has_level = all("mu" in each.free_names for each in settings.candidates)
    return None if may_add_trend and is_new and has_level else False


def _local_changes(record: Record, settings: Settings, drift: bool | None) -> Adjustments:
    aspects = aspects_of(record, settings.candidates, settings.trend)
    values = _free_values(record, settings)
    time_terms = record.time_covariates[:, aspects.time_terms]
    # Sites follow a season unequally, so each gets its own.
    if (period := network_period(values)) is not None:
        time_terms = np.hstack([time_terms, seasonal_terms(period, np.ones(len(values), bool))])
    local = find_local_changes(
        values,
        record.coords[record.used],
        settings.metric,
        record.covariates[record.used][:, aspects.site_terms],
        time_terms,
        settings.local_min_length,
        settings.level,
        drift,
    )
    return Adjustments(local)


def calibrate(record: Record, settings: Settings, pairs: PairSet, may_add_trend: bool) -> Found:
    """Local changes come first, so that they are not taken for changes of the whole network."""
    n_rows = int(np.sum(~np.isnan(record.values[:, record.used]).all(axis=1)))
    if n_rows < (
        needed := rows_needed(settings.min_length, record.time_covariates.shape[1] - settings.trend)
    ):
        raise InputError(
            f"The record is too short to test for a change: y has {n_rows} row(s) with values, and "
            f"needs {needed}."
        )
    trend = _trend_to_fit(record, settings, may_add_trend)
    adjustments = Adjustments()
    if settings.local and len(record.used) > 1:
        adjustments = _local_changes(record, settings, trend)
    evidence = evidence_of(adjustments.removed_from(record), settings, pairs)
    changes, pvalues, steps = find_changes(
        evidence, settings.min_length, settings.level, trend, settings.max_changes
    )
    warn_of_evidence(steps)
    positions = np.array([each.position for each in changes], dtype=np.int64)
    has_trend = MEAN in steps and steps[MEAN].slopes
    return Found(positions, changes, pvalues, adjustments, has_trend=has_trend)
