"""The choices that define the criterion, and whether a record can support them."""

import math
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from statera._core.arguments import check_float, check_int
from statera._core.errors import InputError, listing, warn
from statera._core.storage import stored
from statera._core.types import IntArray
from statera.changepoint.geometry import default_distance, neighbourhoods
from statera.changepoint.inputs import Record, with_trend, without_trend
from statera.changepoint.likelihood.means import build_design
from statera.changepoint.likelihood.pairs import PairSet, build_pairs
from statera.changepoint.models import Candidate

MOST_LAG = 100
INFILL_NEIGHBOURS = 4  # as in the paper's simulations of infill
PAPER_MIN_LENGTH = 0.1  # the paper's epsilon
# The default test's shortest segment. Three values set the running median of five, so anything
# shorter is hard to tell from a run of outliers.
SHORTEST_BY_DEFAULT = 5
# Real stations stray from their neighbours for a year now and then. So by default a local change
# must last a tenth of the record, or two years of monthly rows if that is less.
_LONGEST_LOCAL = 24


@stored("changepoint.settings", was="changepoint.settings.Settings")
@dataclass(frozen=True)
class Settings:
    """Every option of a fit, with defaults worked out. `searched` is False for given positions.

    `local` is None unless the changes are placed by the calibration's evidence. The fields
    from `added_nugget` on record where the calibration departs from the paper's setting.
    """

    candidates: list[Candidate]
    metric: str
    max_lag: int
    max_distance: float
    distance_is_default: bool
    n_neighbours: int | None
    same_time_pairs: str
    min_length: int
    max_changes: int
    penalty: str
    level: float
    n_boot: int
    search: str
    step: int
    searched: bool
    local: bool | None = None
    trend: bool = False
    added_nugget: bool = False
    added_trend: bool = False
    paper_min_length: int | None = None  # None if the user chose min_length

    def with_added_nugget(self, added: bool) -> "Settings":
        """With the nugget that near twins call for, or as the user gave them."""
        if added == self.added_nugget:
            return self
        candidates = [replace(each, nugget=added) for each in self.candidates]
        return replace(self, candidates=candidates, added_nugget=added)

    @property
    def local_min_length(self) -> int:
        """The shortest segment between two local changes."""
        longer = min(self.paper_min_length or 0, _LONGEST_LOCAL)
        return max(self.min_length, longer)

    @property
    def is_calibrated(self) -> bool:
        return self.searched and self.penalty == "calibrated"


def _with_terms_of(record: Record, candidates: list[Candidate]) -> list[Candidate]:
    terms = record.covariate_names + record.time_covariate_names
    return [replace(x, mean_names=("mu",) * (x.mean == "constant") + terms) for x in candidates]


def with_added_trend(record: Record, settings: Settings) -> tuple[Record, Settings]:
    """With the trend that the calibration has found."""
    record = with_trend(record)
    candidates = _with_terms_of(record, settings.candidates)
    return record, replace(settings, candidates=candidates, trend=True, added_trend=True)


def as_published(record: Record, settings: Settings) -> tuple[Record, Settings]:
    """What the same call would have used under one of the paper's penalties."""
    settings = settings.with_added_nugget(False)
    if settings.added_trend:
        record = without_trend(record)
        candidates = _with_terms_of(record, settings.candidates)
        settings = replace(settings, candidates=candidates, trend=False, added_trend=False)
    shortest = settings.paper_min_length or settings.min_length
    most = min(settings.max_changes, len(record.values) // shortest - 1)
    return record, replace(settings, min_length=shortest, max_changes=most)


def pairs_of(record: Record, settings: Settings) -> PairSet:
    """The pairs among the sites used."""
    neighbours = neighbourhoods(
        record.coords[record.used], settings.metric, settings.max_distance, settings.n_neighbours
    )
    smooth = any(each.fixed.get("nu", np.inf) > 0.5 for each in settings.candidates)
    return build_pairs(
        neighbours, len(record.used), settings.max_lag, settings.same_time_pairs, smooth
    )


def default_rank(candidates: list[Candidate], n_neighbours: int | None) -> int:
    """Half the sites get four neighbours; twelve if smoothness is to be estimated."""
    return max(12 if any("nu" not in each.fixed for each in candidates) else 4, n_neighbours or 0)


def choose_distance(
    record: Record, metric: str, candidates: list[Candidate], n_neighbours: int | None
) -> float:
    if not record.spatial:
        return np.nan
    rank = default_rank(candidates, n_neighbours)
    return default_distance(record.coords[record.used], metric, rank)


def shortest_segment(max_lag: int) -> int:
    """Room for both edges' corrections (equation 7), and a row between them."""
    return 2 * max_lag + 1


def read_min_length(value: object, n_times: int, max_lag: int, needs_two: bool) -> int:
    """A count of rows, from a count or a share of the record."""
    least = shortest_segment(max_lag)
    share = check_float(value, "min_length", 0)
    if n_times < least * (1 + needs_two):
        raise InputError(
            f"The record is too short: with max_lag={max_lag} a segment needs {least} rows, and y "
            f"has {n_times} in all."
        )
    if not needs_two:
        return least
    if isinstance(value, Integral) or (share > 1 and share.is_integer()):
        rows = int(share)
    elif share < 1:
        rows = math.ceil(share * n_times - 1e-9)
    else:
        raise InputError(f"min_length must be a count of rows or a share below 1, not {value}.")
    if rows < least:
        raise InputError(
            f"min_length={value} allows segments of {rows} of the {n_times} rows, which is too "
            f"short: with max_lag={max_lag} a segment needs {least}. Raise min_length."
        )
    if 2 * rows > n_times:
        raise InputError(
            f"The record is too short for a change: y has {n_times:,} rows, and two segments need "
            f"{2 * rows:,}. Lower min_length."
        )
    return rows


def default_min_lengths(n_times: int, max_lag: int, n_terms: int) -> tuple[int, int]:
    """For the default test, with so many covariates of time; and for the paper's penalties."""
    least = shortest_segment(max_lag)
    own = min(SHORTEST_BY_DEFAULT + n_terms, n_times // 2)
    return max(own, least), max(math.ceil(PAPER_MIN_LENGTH * n_times - 1e-9), least)


def read_positions(positions: object, n_times: int, max_lag: int) -> IntArray:
    """Changes that the user states."""
    listed = np.atleast_1d(np.asarray(positions, dtype=object)).tolist()
    rows = np.array([check_int(row, "Each of positions", 1, n_times) for row in listed], np.int64)
    if np.diff(rows, prepend=0, append=n_times).min() < shortest_segment(max_lag):
        raise InputError(
            f"positions must rise, and leave at least {shortest_segment(max_lag)} of the "
            f"{n_times:,} rows in every segment."
        )
    return rows


def check_identified(record: Record, pairs: PairSet, candidate: Candidate) -> None:
    """Refuse a model with more to estimate than the pairs or the covariates can tell apart."""
    free = set(candidate.free_names)
    lags = len(free.intersection(candidate.ar_names)) or int(bool(free & {"a", "c"}))
    if not pairs.uses.any():
        raise InputError("Without coords, the only pairs are in time: max_lag must be at least 1.")
    if pairs.max_lag < lags:
        raise InputError(
            f"The model {candidate.name!r} needs max_lag of at least {lags}, not {pairs.max_lag}."
        )
    if len(pairs.nodes) < 3 and "nu" in free and free & {"rho", "b"}:
        raise InputError(
            "All pairs within max_distance are the same distance apart, so the smoothness nu "
            "cannot be told from the range. Raise max_distance, or give nu a value."
        )
    classes = len(pairs.nodes) * (1 + pairs.max_lag * bool(candidate.ar_order or lags)) - 1
    if "nugget" in free & {*candidate.covariance_names} and classes < len(
        free.intersection(candidate.covariance_names) - {"sigma2"}
    ):
        raise InputError(
            "The pairs lie at too few distances and lags to tell a nugget from the other "
            "parameters. Raise max_lag or max_distance."
        )
    if len(candidate.mean_names) > (candidate.mean == "constant"):
        design = build_design(record, candidate, 0, len(record.values))
        if aliased := [n for n, x in zip(design.names, design.origin, strict=True) if np.isnan(x)]:
            raise InputError(
                f"The covariate {listing(aliased)} is constant, or a combination of the others. "
                "Remove it."
            )


def warn_of_isolated_sites(record: Record, pairs: PairSet) -> None:
    """A few sites without neighbours are normal; a majority suggests the wrong unit."""
    alone = int(np.sum(pairs.uses == 2 * pairs.max_lag))
    if record.spatial and 2 * alone > len(record.used):
        warn(
            f"{alone:,} of {len(record.used):,} sites have no neighbour within max_distance, so "
            "few inform the spatial correlation."
        )
