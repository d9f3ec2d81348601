"""From checked counts and options to a correlogram, or one for each group."""

import time
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
import pandas as pd

from statera._core.blas import one_blas_thread
from statera._core.errors import InputError, listing, warn
from statera._core.memory import require_memory
from statera._core.parallel import parallel_map
from statera._core.seeds import Seed, spawn_seeds
from statera._core.types import FloatArray, IntArray
from statera.pointprocess.events.binning import Binned
from statera.pointprocess.events.intervals import intervals_by_group
from statera.pointprocess.fit import inference
from statera.pointprocess.fit.covariates import effects
from statera.pointprocess.fit.merging import merge_sparse, merged_counts, merged_labels, number_bins
from statera.pointprocess.fit.moments import Moments, measure
from statera.pointprocess.fit.noise import Intervals, find_counting_noise
from statera.pointprocess.fit.outbursts import without_outbursts
from statera.pointprocess.fit.plan import Plan
from statera.pointprocess.fit.records import Estimates, Source

_COLUMNS = ["acf", "signed", "bound", "pvalue"]


def _bin_notes(labels: pd.Index, members: IntArray) -> list[str]:
    notes = []
    empty = members < 0
    if empty.any():
        notes.append(
            f"{empty.sum()} empty bin(s) have no logarithm and were left out: "
            f"{listing(labels[empty])}."
        )
    if (~empty).sum() > members.max() + 1:
        notes.append(
            f"Sparse bins were merged with their neighbours, which leaves {members.max() + 1} of "
            f"{(~empty).sum()}; .merged_into says how."
        )
    return notes


def _lag_values(moments: Moments, lags: IntArray, bins: pd.Index) -> tuple[FloatArray, list[str]]:
    """The norm and the trace of each Gamma_k over tr Gamma_0, and why any is NaN."""
    values = np.full((len(lags), 2), np.nan)
    notes = []
    for row, lag in enumerate(lags.tolist()):
        if moments.pairs(lag):
            gamma = moments.gamma(lag)
            values[row] = np.linalg.norm(gamma), np.trace(gamma)
    if len(apart := lags[np.isnan(values[:, 0])]):
        notes.append(f"No two observed periods are {listing(apart)} apart, so these lags are NaN.")
    if len(zero := lags[np.isinf(values[:, 0])]):
        i, j = np.argwhere(np.isinf(moments.gamma(zero[0])))[0]
        notes.append(
            f"A zero lagged product (first between bins {listing(bins[[i, j]])}) has no "
            f"logarithm, so lag(s) {listing(zero)} are NaN. Use fewer bins or longer periods."
        )
        values[zero - 1] = np.nan
    if np.isnan(values).all():
        raise InputError("No lag can be estimated. " + " ".join(notes))
    return values / moments.trace, notes


def liberal_notes(moments: Moments, plan: Plan) -> list[str]:
    """What to say where the paper's bound is too low."""
    if (lag := inference.liberal_from(moments, plan)) is None:
        return []
    return [
        f"The counts vary little, so from lag {lag} the paper's bound is too low, and its p-values "
        "and the portmanteau's too small. Use method='permutation', or estimator='centred'."
    ]


def _value_notes(moments: Moments, bounds: FloatArray) -> list[str]:
    """The first reason, if any, for which the values are not the intensity's autocorrelations."""
    counting = moments.counting
    if moments.poisson_like:
        noise = "Poisson" if counting is None else "their counting noise"
        return [
            f"The counts show no variation beyond {noise} that chance would not explain, so the "
            "values are autocorrelations of the counts, noise included. The tests hold. Fewer bins "
            "or longer periods may reveal a varying intensity."
        ]
    if bounds[0] * moments.stretch > 1:
        return [
            "Chance alone could give a correlation above 1: the variation beyond Poisson is too "
            "slight to estimate correlations. Use fewer bins or longer periods."
        ]
    if moments.stretch > 1:
        cause = (
            "The counts vary less than Poisson noise and their own autocorrelation imply, by "
            "chance or because the events are regular. The values were scaled down to at most 1"
        )
    elif counting is not None and counting.source == "counts":
        cause = (
            "The events are more regular than Poisson. The values allow for counting noise of "
            f"{counting.dispersion:.2f} times the Poisson variance, the most that the counts permit"
        )
    else:
        return []
    return [
        f"{cause}, and may still be too large. The tests and time_scale() do not depend on this. "
        "Use a longer period; or, if you have the events' times, pass them to point_acf."
    ]


def _notes(moments: Moments, plan: Plan, bounds: FloatArray) -> list[str]:
    notes = liberal_notes(moments, plan)
    if np.isinf(bounds).any():
        notes.append(
            "Many permutations have a zero lagged product, so some bounds are infinite. "
            "Use fewer bins."
        )
    return notes + _value_notes(moments, bounds)


def _remarks(moments: Moments, has_outbursts: bool) -> list[str]:
    """What the fit did about regular events and outbursts."""
    remarks = []
    if moments.counting is not None and moments.counting.source == "intervals":
        remarks.append(
            "The events are more regular than Poisson, so the counting noise was estimated from "
            "the intervals between them; see .dispersion."
        )
    if has_outbursts:
        remarks.append(
            "A few periods hold much of the variance, so the portmanteau test also looks at the "
            "counts with these outbursts capped. It can find dependence that single lags miss."
        )
    return remarks


def _test(
    moments: Moments,
    lags: IntArray,
    acf: FloatArray,
    *,
    plan: Plan,
    entropy: list[int] | None,
    n_jobs: int | None,
    progress: bool | None,
) -> inference.Inference:
    if entropy is None:
        return inference.asymptotic(moments, lags, acf, plan.level)
    return inference.permutation(moments, lags, acf, plan, entropy, n_jobs, progress)


@one_blas_thread()
def fit_counts(
    counts: pd.DataFrame,
    intervals: Intervals | None,
    plan: Plan,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[Estimates, Source]:
    """The correlogram of one table of counts. What deserves a warning is left in its notes."""
    started = time.perf_counter()
    values = counts.to_numpy(dtype=np.float64)[plan.observed]
    if not values.any():
        raise InputError("There are no events in the observed periods.")
    if plan.centred:
        members = merge_sparse(values, plan.grid, plan.automatic_bins)
    else:
        members = number_bins(values.any(axis=0))
    bins = merged_labels(counts.columns, members)
    merged = merged_counts(values, members)
    counting = find_counting_noise(merged, intervals) if plan.robust else None
    moments = measure(merged, plan, bins, counting)
    plan = inference.settle_method(moments, plan)

    all_lags = np.arange(1, plan.max_lag + 1)
    by_lag, notes = _lag_values(moments, all_lags, bins)
    defined = np.isfinite(by_lag[:, 0])
    lags = all_lags[defined]
    acf = by_lag[defined, 0]
    entropy = None
    if plan.method == "permutation":
        entropy = cast(list[int], spawn_seeds(seed, 1)[0].entropy)
    test = partial(_test, plan=plan, entropy=entropy, n_jobs=n_jobs, progress=progress)
    tests = test(moments, lags, acf)
    portmanteau = tests.portmanteau
    capped = without_outbursts(merged, plan, moments) if plan.robust else None
    if capped is not None:
        capped_acf = _lag_values(capped, lags, bins)[0][:, 0]
        portmanteau = inference.combine_joint_tests(tests, test(capped, lags, capped_acf))

    table = np.full((len(all_lags), 4), np.nan)
    table[defined] = np.column_stack([by_lag[defined], tests.bounds, tests.pvalues])
    frame = pd.DataFrame(table, pd.Index(all_lags, name="lag"), _COLUMNS)
    notes += _notes(moments, plan, tests.bounds)
    remarks = _remarks(moments, capped is not None)
    # Bins that the user did not choose are ours to merge without a warning.
    if plan.automatic_bins:
        remarks = _bin_notes(counts.columns, members) + remarks
    else:
        notes = _bin_notes(counts.columns, members) + notes
    source = Source(counts, members, bins, moments, plan, entropy, None, None)
    slopes = effects(source)
    seconds = time.perf_counter() - started
    return Estimates(frame, portmanteau, slopes, notes, remarks, seconds), source


def _fit_group(
    shared: tuple[Plan, pd.Index, pd.Index], task: tuple[IntArray, Intervals | None, Seed]
) -> tuple[Estimates, Source] | str:
    plan, periods, bins = shared
    counts, intervals, seed = task
    try:
        return fit_counts(pd.DataFrame(counts, periods, bins), intervals, plan, seed, 1, False)
    except InputError as error:
        return str(error)


def fit_groups(
    binned: Binned,
    groups: pd.Index,
    plan: Plan,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> tuple[dict[Hashable, tuple[Estimates, Source]], dict[Hashable, str]]:
    """Each group's correlogram, or the reason why it has none."""
    require_memory(48.0 * binned.counts.size, "The correlograms", "Use fewer groups or bins.")
    intervals = intervals_by_group(binned, plan.observed)
    tasks = zip(binned.counts, intervals, spawn_seeds(seed, len(groups)), strict=True)
    shared = plan, binned.periods, binned.bins
    outcomes = parallel_map(
        _fit_group, shared, tasks, n_jobs=n_jobs, progress=progress, label="Groups"
    )
    fits = {}
    failed = {}
    for code, (group, outcome) in enumerate(zip(groups, outcomes, strict=True)):
        if isinstance(outcome, str):
            failed[group] = outcome
        else:
            estimates, source = outcome
            fits[group] = estimates, replace(source, events=binned.raw, group=code)
    if not fits:
        raise InputError(f"No group has a correlogram. The first: {next(iter(failed.values()))}")
    if failed:
        warn(f"Group(s) {listing(failed)} have no correlogram; .failed says why.")
    if noted := [group for group, (estimates, _) in fits.items() if estimates.notes]:
        warn(f"The correlograms of group(s) {listing(noted)} have warnings; see summary().")
    return fits, failed
