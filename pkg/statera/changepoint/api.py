"""Finding changes in a spatio-temporal record."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from statera._core.arguments import (
    check_choice,
    check_flag,
    check_float,
    check_int,
    check_probability,
)
from statera._core.blas import one_blas_thread
from statera._core.errors import ConvergenceWarning, InputError, warn
from statera._core.parallel import check_n_jobs
from statera._core.seeds import Seed, make_rng
from statera._core.types import IntArray
from statera._inputs.sites import METRICS
from statera.changepoint import settings as rules
from statera.changepoint.calibration import FURTHER_CHANGE_SHARE, Calibration
from statera.changepoint.inputs import Record, read_record
from statera.changepoint.models import Model, resolve_models
from statera.changepoint.penalties import PENALTIES, Penalty, effective_sites
from statera.changepoint.results import ChangePoints
from statera.changepoint.search import SEARCHES, Search, SegmentCosts
from statera.changepoint.segments import SegmentFits
from statera.changepoint.settings import Settings

MOST_BOOT = 1_000_000
MOST_SEGMENTS = 2_000_000_000


def changepoints(
    y: Any,
    coords: Any,
    model: str | Model | Sequence[str | Model] = "exponential",
    mean: str = "constant",
    covariates: Any = None,
    max_lag: int = 1,
    max_distance: float | None = None,
    metric: str = "euclidean",
    min_length: float = 0.1,
    penalty: str = "calibrated",
    level: float = 0.05,
    seed: Seed = None,
    *,
    time_covariates: Any = None,
    ar_order: int = 1,
    nu: float | str | None = None,
    fixed: Mapping[str, float] | None = None,
    n_neighbours: int | None = None,
    same_time_pairs: str = "once",
    search: str = "exact",
    step: int = 1,
    max_changes: int | None = None,
    positions: Sequence[int] | None = None,
    n_boot: int = 999,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> ChangePoints:
    """Find the times at which a spatio-temporal record changes its mean or covariance.

    Each segment is a stationary Gaussian field, fitted by the edge-corrected pairwise likelihood
    of Zhao, Ma, Ng and Yau (arXiv:1904.06340).

    Parameters
    ----------
    y : array or DataFrame, T x S
        One row per time and one column per site; NaN marks a missing value. Rows indexed by
        time are sorted. Sites that are empty or constant are left out, with a warning.
    coords : array or DataFrame, S x 2
        Where the sites are. A labelled index is matched to the columns of `y`.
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
    min_length : int or float
        The shortest segment, as a count of rows or a share of T.
    penalty : {"calibrated", "mdl", "infill", "none"}
        What decides the number of changes. "calibrated" holds the chance of a false change at
        `level`. The others are the paper's equations 8, S.12 and 12.
    level : float
        The chance of any change being reported when there is none.
    seed : int, Generator or None
        Seeds the calibration and the intervals.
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
        Every segmentation, or those that survive PELT's pruning.
    step : int
        Above 1, search every `step`-th row and then refine around the changes found.
    max_changes : int, optional
        The most changes to allow.
    positions : list of int, optional
        Fit the segments that these changes define, without a search; `[]` fits one segment.
    n_boot : int
        Bootstrap replicates in each test of the calibration (at most 1,000,000).
    n_jobs : int, optional
        Cores to use; -1 for all. Results do not depend on it.
    progress : bool, optional
        Show a progress bar; by default on a terminal, once a run takes two seconds.

    Returns
    -------
    ChangePoints
    """
    began = time.perf_counter()
    rng = make_rng(seed)
    check_n_jobs(n_jobs)
    progress = None if progress is None else check_flag(progress, "progress")
    metric = check_choice(metric, "metric", METRICS)
    penalty = check_choice(penalty, "penalty", PENALTIES)
    max_lag = check_int(max_lag, "max_lag", 0, rules.MOST_LAG)
    record = read_record(y, coords, covariates, time_covariates, metric)
    candidates = resolve_models(
        model,
        Model(mean=mean, ar_order=ar_order, nu=nu, fixed=fixed),
        record.covariate_names + record.time_covariate_names,
    )
    n_times = len(record.values)
    given = None if positions is None else rules.read_positions(positions, n_times, max_lag)
    most = n_times if max_changes is None else check_int(max_changes, "max_changes")
    if most == 0 and given is None:
        given = np.zeros(0, dtype=np.int64)
    shortest = rules.read_min_length(min_length, n_times, max_lag, given is None)
    if n_neighbours is not None:
        n_neighbours = check_int(n_neighbours, "n_neighbours", 1)
    elif penalty == "infill":
        n_neighbours = rules.INFILL_NEIGHBOURS
    if max_distance is None:
        reach = rules.choose_distance(record, metric, candidates, n_neighbours)
    else:
        reach = check_float(max_distance, "max_distance", 0)
    settings = Settings(
        candidates=candidates,
        metric=metric,
        max_lag=max_lag,
        max_distance=reach,
        distance_is_default=max_distance is None,
        n_neighbours=n_neighbours,
        same_time_pairs=check_choice(same_time_pairs, "same_time_pairs", ("once", "twice")),
        min_length=shortest,
        max_changes=min(most, n_times // shortest - 1),
        penalty=penalty,
        level=check_probability(level, "level"),
        n_boot=check_int(n_boot, "n_boot", 1, MOST_BOOT),
        search=check_choice(search, "search", SEARCHES),
        step=check_int(step, "step", 1),
        searched=given is None,
    )
    with one_blas_thread():
        result = _fit(record, settings, given, rng, n_jobs, progress)
    result.seconds = time.perf_counter() - began
    return result


def segment_fits(record: Record, settings: Settings) -> SegmentFits:
    """The pairs and the penalty that the settings define, ready to fit segments."""
    pairs, n_sites = rules.pairs_of(record, settings), len(record.used)
    n_params = tuple(len(each.free_names) for each in settings.candidates)
    penalty = Penalty(float(pairs.uses.mean()), n_sites, n_params)
    if settings.penalty == "infill":
        inflation = n_sites / effective_sites(record.values[:, record.used])
        penalty = replace(penalty, weight=penalty.weight * inflation)
    elif settings.penalty == "none":
        penalty = replace(penalty, weight=0.0)
    return SegmentFits(record, pairs, settings.candidates, penalty)


def _check_search(settings: Settings, n_times: int) -> None:
    first = -(-settings.min_length // settings.step) * settings.step
    if first > n_times - settings.min_length:
        raise InputError(f"step={settings.step} leaves no row at which a change is allowed.")
    inner = max(n_times - 3 * settings.min_length, 0) // settings.step
    if settings.max_changes > 1:
        check_int(inner**2 // 2, "The number of segments to fit (raise step)", 0, MOST_SEGMENTS)
    if settings.penalty != "calibrated":
        return
    if not any(each.free_names for each in settings.candidates):
        raise InputError('Every parameter is fixed, so there is nothing to calibrate. Use "mdl".')
    needed = int(np.ceil(1 / (settings.level * FURTHER_CHANGE_SHARE) - 1 - 1e-9))
    if settings.n_boot < needed:
        raise InputError(f"level={settings.level:g} needs n_boot of at least {needed:,}.")


def _fit(
    record: Record,
    settings: Settings,
    positions: IntArray | None,
    rng: np.random.Generator,
    n_jobs: int | None,
    progress: bool | None,
) -> ChangePoints:
    fits, n_times = segment_fits(record, settings), len(record.values)
    for candidate in settings.candidates:
        rules.check_identified(record, fits.pairs, candidate)
    rules.warn_of_isolated_sites(record, fits.pairs)
    interval_seed, mdl_positions, n_fits, unconverged = int(rng.integers(2**63)), None, 0, 0
    pvalues: list[float] = []
    if positions is None:
        _check_search(settings, n_times)
        whole = [fits.fit(0, n_times, index) for index in range(len(settings.candidates))]
        for each in whole:
            each.require_finite()
        costs = SegmentCosts(
            [each.likelihood for each in whole],
            [each.optimum.theta for each in whole],
            fits.penalty,
        )
        search = Search(
            costs,
            settings.min_length,
            settings.max_changes,
            settings.search == "pelt",
            settings.step,
            n_jobs,
            progress,
        )
        if not search.coarse.allows(1):
            raise InputError(
                "Every allowed change leaves a segment whose values are all missing or all equal "
                "to its mean, and such a segment has no likelihood. Trim those rows."
            )
        positions = search.best()
        if settings.penalty in ("calibrated", "mdl"):
            mdl_positions = positions
        if settings.penalty == "calibrated":
            calibration = Calibration(fits, search, settings.n_boot, rng)
            positions, pvalues = calibration.choose(settings.level)
        n_fits, unconverged = search.n_fits, search.n_unconverged
    chosen = fits.chosen(positions)
    for each in chosen:
        each.require_finite()
    unconverged += sum(not each.optimum.converged for each in chosen)
    if unconverged:
        warn(
            f"{unconverged:,} of {n_fits + len(chosen):,} segment fits stopped short of their "
            "optimum. Raise min_length or max_distance, or choose a simpler model.",
            ConvergenceWarning,
        )
    return ChangePoints(
        settings, fits, positions, mdl_positions, pvalues, n_fits, not unconverged, interval_seed
    )
