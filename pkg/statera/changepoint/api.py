"""Finding changes in a spatio-temporal record."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from statera._core.arguments import (
    check_choice,
    check_error_rate,
    check_flag,
    check_float,
    check_int,
)
from statera._core.blas import one_blas_thread
from statera._core.errors import ConvergenceWarning, InputError, warn
from statera._core.parallel import check_n_jobs
from statera._core.seeds import Seed, make_rng
from statera._core.types import IntArray
from statera._inputs.sites import METRICS
from statera._inputs.types import Matrix, Metric
from statera.changepoint import settings as rules
from statera.changepoint.fitting import Found, calibrate, minimise_criterion, segment_fits
from statera.changepoint.inputs import Record, as_table, read_record, shared_places
from statera.changepoint.likelihood.nuggets import twins_need_nugget
from statera.changepoint.likelihood.penalties import PENALTIES
from statera.changepoint.likelihood.search import SEARCHES
from statera.changepoint.local.adjustments import Adjustments, fit_site_effects, sites_differ
from statera.changepoint.models import CovarianceName, Mean, Model, resolve_models
from statera.changepoint.results import ChangePoints
from statera.changepoint.settings import Settings

MOST_BOOT = 1_000_000


def changepoints(
    y: Matrix,
    coords: Matrix | None = None,
    model: CovarianceName | Model | Sequence[CovarianceName | Model] = "exponential",
    mean: Mean = "constant",
    covariates: Matrix | None = None,
    max_lag: int = 1,
    max_distance: float | None = None,
    metric: Metric = "euclidean",
    min_length: float | None = None,
    penalty: Literal["calibrated", "mdl", "infill", "none"] = "calibrated",
    level: float = 0.05,
    seed: Seed = 0,
    *,
    alpha: float | None = None,
    local: bool = True,
    trend: bool | None = None,
    nugget: bool | None = None,
    site_effects: bool | None = None,
    time_covariates: Matrix | None = None,
    ar_order: int = 1,
    nu: float | Literal["free"] | None = None,
    fixed: Mapping[str, float] | None = None,
    n_neighbours: int | None = None,
    same_time_pairs: Literal["once", "twice"] = "once",
    search: Literal["exact", "pelt"] = "exact",
    step: int = 1,
    max_changes: int | None = None,
    positions: Sequence[int] | None = None,
    n_boot: int = 999,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> ChangePoints:
    """Find when a record of many sites changes, as a whole or at some of them, and in what.

    Between changes of the whole network the record is a stationary Gaussian field, fitted by the
    edge-corrected pairwise likelihood of Zhao, Ma, Ng and Yau (arXiv:1904.06340).

    Parameters
    ----------
    y : array or DataFrame, T x S; or array or DataArray, time x lat x lon
        One row per time and one column per site; NaN marks a missing value. Rows indexed by
        time are sorted. Sites that are empty or constant are left out, with a warning. The cells
        of a grid are its sites, and it brings its own `coords`.
    coords : array or DataFrame, S x 2, optional
        Where the sites are. A labelled index is matched to the columns of `y`. Leave it out for
        one series, or a few that have no place.
    model : str, Model or list of them
        "exponential" or "matern" in space with an autoregression in time, or the non-separable
        "cressie-huang". From a list (simplest first, at most 32), each segment takes its best.
    mean : {"constant", "zero"}
        Whether the mean has an intercept, `mu`.
    covariates : array or DataFrame, optional
        Terms of the mean, one row per site.
    max_lag : int
        Pairs are at most this many rows apart (at most 100).
    max_distance : float, optional
        Pairs are at most this far apart. By default, the distance that gives half the sites four
        neighbours, or twelve when `nu` is estimated.
    metric : {"euclidean", "geodesic"}
        With "geodesic", `coords` is longitude and latitude, and distances are km on WGS84.
    min_length : int or float, optional
        The shortest segment, as a count of rows or a share of T. By default it is 5 rows, and one
        more for each of `time_covariates`; between local changes, a tenth of T up to 24 rows; and
        under the paper's penalties, a tenth of T.
    penalty : {"calibrated", "mdl", "infill", "none"}
        What decides the changes. "calibrated" holds the chance of a false change at `alpha`.
        The others are the paper's equations 8, S.12 and 12.
    level : float
        Another name for `alpha`.
    seed : int, Generator or None
        Seeds the paper's simulated intervals. The default test draws no random numbers.
    alpha : float, optional
        The chance of reporting a change of the whole network when there is none, 0.05 by default;
        and, separately, that of reporting a local change.
    local : bool
        Under "calibrated", also look for changes in the mean of one site or one region.
    trend : bool, optional
        Give each segment's mean a slope, `trend`, per row; `mu` is then its value at row 0. By
        default, under "calibrated", if lines describe the record better than steps do.
    nugget : bool, optional
        Whether a share `nugget` of each value's variance is white noise. By default, only if sites
        share a place or, under "calibrated", if near twins would otherwise shorten the range.
    site_effects : bool, optional
        Give each site its own level and scale. By default, under "calibrated", if sites plainly
        differ and neither `covariates`, `mean` nor `fixed` says otherwise.
    time_covariates : array or DataFrame, optional
        Terms of the mean, one row per time; see `fourier_terms`.
    ar_order : int
        Order of the autoregression, from 0 to 8 and at most `max_lag`.
    nu : float or "free", optional
        Smoothness. By default "matern" estimates it and "cressie-huang" holds it at 0.5.
    fixed : dict, optional
        Parameters to hold at the given values in every segment, by name.
    n_neighbours : int, optional
        Pair each site with only so many of its nearest. The default is 4 under "infill", and
        otherwise all within `max_distance`.
    same_time_pairs : {"once", "twice"}
        How often two sites at the same time enter the likelihood.
    search : {"exact", "pelt"}
        For the paper's penalties: every segmentation, or those that survive PELT's pruning.
    step : int
        Above 1, the paper's penalties search every `step`-th row and then refine around the
        changes found. The calibration always tries every row.
    max_changes : int, optional
        The most changes of the whole network to allow.
    positions : list of int, optional
        Fit the segments that these changes define, without a search; `[]` fits one segment.
    n_boot : int
        Has no effect. It is accepted so that programs written for the bootstrap test still run.
    n_jobs : int, optional
        Cores for the paper's search; -1 for all. Results do not depend on it.
    progress : bool, optional
        Show a progress bar; by default on a terminal, once a run takes two seconds.

    Returns
    -------
    ChangePoints

    Examples
    --------
    >>> from statera.changepoint import changepoints, grid_coords, simulate_field
    >>> coords = grid_coords(5)
    >>> y = simulate_field([60, 60], coords, [{"rho": 1}, {"rho": 1, "mu": 2}], seed=1)
    >>> y[30:, 7] += 4
    >>> fit = changepoints(y, coords, seed=1)
    >>> fit.changes[["position", "changed"]].values.tolist()
    [[60, 'mean']]
    >>> fit.local_changes[["position", "sites"]].values.tolist()
    [[30, [7]]]
    """
    began = time.perf_counter()
    rng = make_rng(seed)
    check_n_jobs(n_jobs)
    progress = None if progress is None else check_flag(progress, "progress")
    check_choice(metric, "metric", METRICS)
    check_choice(penalty, "penalty", PENALTIES)
    max_lag = check_int(max_lag, "max_lag", 0, rules.MOST_LAG)
    local = check_flag(local, "local")
    trend = None if trend is None else check_flag(trend, "trend")
    site_effects = None if site_effects is None else check_flag(site_effects, "site_effects")
    y, coords, metric, grid = as_table(y, coords, metric)
    record = read_record(y, coords, covariates, time_covariates, metric, bool(trend), bool(grid))
    if not record.spatial and (max_distance, n_neighbours) != (None, None):
        raise InputError("max_distance and n_neighbours need coords.")
    used = record.used
    shared = record.spatial and shared_places(record.coords[used], record.sites[used], metric)
    candidates = resolve_models(
        model,
        Model(
            mean=mean,
            ar_order=ar_order,
            nu=nu,
            fixed=fixed,
            nugget=True if shared and nugget is None else nugget,
        ),
        record.covariate_names + record.time_covariate_names,
        record.spatial,
    )
    if shared and not all(each.nugget and each.fixed.get("nugget", 1) for each in candidates):
        raise InputError(f"{shared} Pass nugget=True, average them, or keep one.")
    n_times = len(record.values)
    given = None if positions is None else rules.read_positions(positions, n_times, max_lag)
    most = n_times if max_changes is None else check_int(max_changes, "max_changes")
    if most == 0 and given is None:
        given = np.zeros(0, dtype=np.int64)
    paper_min_length = None
    if min_length is None:
        own, paper_min_length = rules.default_min_lengths(
            n_times, max_lag, len(record.time_covariate_names) - bool(trend)
        )
        min_length = own if penalty == "calibrated" else paper_min_length
    shortest = rules.read_min_length(min_length, n_times, max_lag, given is None)
    if n_neighbours is not None:
        n_neighbours = check_int(n_neighbours, "n_neighbours", 1)
    elif penalty == "infill":
        n_neighbours = rules.INFILL_NEIGHBOURS
    if max_distance is None:
        distance = rules.choose_distance(record, metric, candidates, n_neighbours)
    else:
        distance = check_float(max_distance, "max_distance", 0)
    settings = Settings(
        candidates=candidates,
        metric=metric,
        max_lag=max_lag,
        max_distance=distance,
        distance_is_default=max_distance is None,
        n_neighbours=n_neighbours,
        same_time_pairs=check_choice(same_time_pairs, "same_time_pairs", ("once", "twice")),
        min_length=shortest,
        max_changes=min(most, n_times // shortest - 1),
        penalty=penalty,
        level=check_error_rate(alpha, level),
        n_boot=check_int(n_boot, "n_boot", 1, MOST_BOOT),
        search=check_choice(search, "search", SEARCHES),
        step=check_int(step, "step", 1),
        searched=given is None,
        local=local if given is None and penalty == "calibrated" else None,
        trend=bool(trend),
        paper_min_length=paper_min_length if given is None else None,
    )
    open_choices = _Open(trend=trend is None, nugget=nugget is None, site_effects=site_effects)
    with one_blas_thread():
        result = _fit(
            record, settings, given, open_choices, int(rng.integers(2**63)), n_jobs, progress
        )
    result.seconds = time.perf_counter() - began
    return result


class _Open(NamedTuple):
    """Whether the calibration may add a trend or a nugget; and `site_effects` as it was given."""

    trend: bool
    nugget: bool
    site_effects: bool | None


def _check_search(settings: Settings, n_times: int) -> None:
    first = -(-settings.min_length // settings.step) * settings.step
    if first > n_times - settings.min_length:
        raise InputError(f"step={settings.step} leaves no row at which a change is allowed.")
    if settings.is_calibrated and not any(each.free_names for each in settings.candidates):
        raise InputError('Every parameter is fixed, so there is nothing to calibrate. Use "mdl".')


def _leaves_sites_open(record: Record, settings: Settings) -> bool:
    """Whether the model says nothing of the sites' levels and scales."""
    is_free = all({"mu", "sigma2"} <= set(each.free_names) for each in settings.candidates)
    return is_free and not record.covariate_names


def _fit(
    record: Record,
    settings: Settings,
    positions: IntArray | None,
    open_choices: _Open,
    seed: int,
    n_jobs: int | None,
    progress: bool | None,
) -> ChangePoints:
    pairs = rules.pairs_of(record, settings)
    site_effects = open_choices.site_effects
    for candidate in settings.candidates:
        rules.check_identified(record, pairs, candidate)
    if site_effects and record.covariate_names:
        raise InputError("site_effects=True leaves nothing for covariates to explain. Pass one.")
    rules.warn_of_isolated_sites(record, pairs)
    if positions is None:
        _check_search(settings, len(record.values))
    found = Found(np.zeros(0, np.int64) if positions is None else positions)
    if settings.is_calibrated:
        found = calibrate(record, settings, pairs, open_choices.trend)
        if found.has_trend and not settings.trend:
            record, settings = rules.with_added_trend(record, settings)
    adjustments = found.adjustments
    values = adjustments.removed_from(record).values[:, record.used]
    if site_effects is None and settings.is_calibrated and _leaves_sites_open(record, settings):
        site_effects = sites_differ(values)
    if site_effects:
        adjustments = Adjustments(adjustments.local, *fit_site_effects(values))
    del values
    fits = segment_fits(adjustments.removed_from(record), settings, pairs)
    if open_choices.nugget and settings.is_calibrated and twins_need_nugget(fits, found.positions):
        settings = settings.with_added_nugget(True)
        fits = segment_fits(fits.record, settings, pairs)
    if settings.searched and not settings.is_calibrated:
        found = minimise_criterion(fits, settings, n_jobs, progress)
    chosen = fits.chosen(found.positions)
    for each in chosen:
        if not (settings.is_calibrated and each.is_exact):
            each.require_finite()
    if unconverged := found.n_unconverged + sum(not each.converged for each in chosen):
        warn(
            f"{unconverged:,} of {found.n_fits + len(chosen):,} segment fits stopped short of "
            "their optimum. Raise min_length or max_distance, or choose a simpler model.",
            ConvergenceWarning,
        )
    return ChangePoints(record, settings, fits, found._replace(adjustments=adjustments), seed)
