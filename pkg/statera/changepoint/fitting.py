"""From a checked record and settings to changes: by the paper's criterion, or by calibration."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from statera._core.arguments import check_int
from statera._core.errors import InputError
from statera._core.types import IntArray
from statera.changepoint import diagnostics
from statera.changepoint.calibrated.calibration import Calibration, Change, allowed_rows
from statera.changepoint.calibrated.evidence import MEAN, Evidence, aspects_of, close_pairs
from statera.changepoint.calibrated.placement import what_changed
from statera.changepoint.inputs import Record
from statera.changepoint.likelihood.means import mean_surface
from statera.changepoint.likelihood.pairs import PairSet
from statera.changepoint.likelihood.penalties import Penalty, effective_sites
from statera.changepoint.likelihood.search import Search, SegmentCosts
from statera.changepoint.likelihood.segments import Regime, SegmentFits
from statera.changepoint.local.adjustments import Adjustments
from statera.changepoint.local.regions import build_regions
from statera.changepoint.local.search import LocalSearch
from statera.changepoint.resampling import Resampling
from statera.changepoint.settings import Settings, pairs_of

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


class Analysis(NamedTuple):
    """What a result hands to its R check. `placed` is None unless the changes were calibrated."""

    record: Record
    settings: Settings
    regimes: list[Regime]
    adjustments: Adjustments
    placed: list[Change] | None


def segment_fits(record: Record, settings: Settings, pairs: PairSet | None = None) -> SegmentFits:
    """The pairs and the penalty that the settings define, ready to fit segments."""
    pairs, n_sites = pairs or pairs_of(record, settings), len(record.used)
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


def evidence_of(record: Record, settings: Settings, pairs: PairSet) -> Evidence:
    """Of the record less the terms of its mean that the last candidate holds fixed."""
    held = mean_surface(record, settings.candidates[-1].fixed, slice(None))
    aspects = aspects_of(record, settings.candidates)
    return Evidence(
        record, record.values[:, record.used] - held, aspects, close_pairs(record, pairs)
    )


def calibrate(record: Record, settings: Settings, pairs: PairSet, resampling: Resampling) -> Found:
    """Local changes come first, so that they are not taken for changes of the whole network."""
    evidence, adjustments = evidence_of(record, settings, pairs), Adjustments()
    allowed = allowed_rows(evidence.values, settings.min_length)
    if allowed.start >= allowed.stop:
        raise InputError(_NO_ROOM)
    if settings.local and len(record.used) > 1:
        regions = build_regions(record.coords[record.used], settings.metric)
        search = LocalSearch(evidence, regions, settings.min_length)
        adjustments = Adjustments(local := search.run(settings.level, resampling))
        if local.steps:
            evidence.values = evidence.values - local.surface(len(record.values))
    calibration = Calibration(evidence, settings.min_length, settings.max_changes, resampling)
    whole = calibration.series(0, len(record.values))
    changes, pvalues = calibration.choose(settings.level)
    positions = np.array([each.position for each in changes], dtype=np.int64)
    diagnostics.warn_of_persistence(calibration.test(0, len(record.values)).worth)
    if whole and whole[0].name == MEAN:
        diagnostics.warn_of_what_is_left(whole[0], positions, settings.min_length)
    return Found(positions, changes, tuple(pvalues), adjustments)


def describe_changes(evidence: Evidence, positions: IntArray, has_trend: bool) -> list[str]:
    """What differs between the segments on either side of each change."""
    bounds = [0, *positions.tolist(), len(evidence.values)]
    return [
        what_changed(evidence.series(start, end, row), row - start, has_trend)
        for start, row, end in zip(bounds, bounds[1:], bounds[2:], strict=False)
    ]
