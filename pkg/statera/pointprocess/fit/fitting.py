"""From checked counts and options to a correlogram, or one for each group."""

import time
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from statera._core.blas import one_blas_thread
from statera._core.errors import InputError, listing, warn
from statera._core.memory import require_memory
from statera._core.parallel import parallel_map
from statera._core.seeds import Seed, spawn_seeds
from statera._core.types import FloatArray, IntArray
from statera.pointprocess.events.binning import Binned
from statera.pointprocess.fit import inference
from statera.pointprocess.fit.covariates import effects
from statera.pointprocess.fit.merging import merge_sparse, merged_counts, merged_labels, number_bins
from statera.pointprocess.fit.moments import Moments, measure
from statera.pointprocess.fit.plan import Plan
from statera.pointprocess.fit.records import Estimates, Source


def _bin_notes(labels: pd.Index, members: IntArray) -> list[str]:
    notes, empty = [], members < 0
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
    values, notes = np.full((len(lags), 2), np.nan), []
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
        f"The counts vary little, so from lag {lag} Theorem 3's bound is too low, and its p-values "
        "and the portmanteau's too small. Use method='permutation', or estimator='centred'."
    ]


def _bound_notes(moments: Moments, plan: Plan, bounds: FloatArray) -> list[str]:
    notes = liberal_notes(moments, plan)
    if np.isinf(bounds).any():
        notes.append(
            "Many permutations have a zero lagged product, so some bounds are infinite. "
            "Use fewer bins."
        )
    if moments.poisson_like:
        notes.append(
            "The counts show no variation beyond Poisson that chance would not explain, so the "
            "values are autocorrelations of the counts, noise included. The tests hold. Fewer bins "
            "or longer periods may reveal a varying intensity."
        )
    elif bounds[0] > 1:
        notes.append(
            "The bound exceeds 1: variation beyond Poisson is too slight to estimate correlations. "
            "Use fewer bins or longer periods."
        )
    return notes


def fit_counts(
    counts: pd.DataFrame, plan: Plan, seed: Seed, n_jobs: int | None, progress: bool | None
) -> tuple[Estimates, Source]:
    """The correlogram of one table of counts. What deserves a warning is left in its notes."""
    started, values = time.perf_counter(), counts.to_numpy(dtype=np.float64)[plan.observed]
    if not values.any():
        raise InputError("There are no events in the observed periods.")
    if plan.centred:
        members = merge_sparse(values, plan.grid, plan.automatic_bins)
    else:
        members = number_bins(values.any(axis=0))
    bins, lags = merged_labels(counts.columns, members), np.arange(1, plan.max_lag + 1)
    entropy = None
    with one_blas_thread():
        moments = measure(merged_counts(values, members), plan, bins)
        plan = inference.settle_method(moments, plan)
        by_lag, notes = _lag_values(moments, lags, bins)
        defined = np.isfinite(by_lag[:, 0])
        known = moments, lags[defined], by_lag[defined, 0]
        if plan.method == "asymptotic":
            tests = inference.asymptotic(*known, plan.level)
        else:
            entropy = cast(list[int], spawn_seeds(seed, 1)[0].entropy)
            tests = inference.permutation(*known, plan, entropy, n_jobs, progress)
        source = Source(counts, members, bins, moments, plan, entropy, None, None)
        slopes = effects(source)
    table = np.full((len(lags), 4), np.nan)
    table[defined] = np.column_stack([by_lag[defined], tests.bounds, tests.pvalues])
    frame = pd.DataFrame(table, pd.Index(lags, name="lag"), ["acf", "signed", "bound", "pvalue"])
    notes += _bound_notes(moments, plan, tests.bounds)
    # Bins that the user did not choose are ours to merge without a warning.
    of_bins = _bin_notes(counts.columns, members)
    notes, remarks = (notes, of_bins) if plan.automatic_bins else (of_bins + notes, [])
    seconds = time.perf_counter() - started
    return Estimates(frame, tests.portmanteau, slopes, notes, remarks, seconds), source


def _fit_group(
    shared: tuple[Plan, pd.Index, pd.Index], task: tuple[Any, Seed]
) -> tuple[Estimates, Source] | str:
    (plan, periods, bins), (counts, seed) = shared, task
    try:
        return fit_counts(pd.DataFrame(counts, periods, bins), plan, seed, 1, False)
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
    tasks = zip(binned.counts, spawn_seeds(seed, len(groups)), strict=True)
    shared = plan, binned.periods, binned.bins
    outcomes = parallel_map(
        _fit_group, shared, tasks, n_jobs=n_jobs, progress=progress, label="Groups"
    )
    fits, failed = {}, {}
    for code, (group, outcome) in enumerate(zip(groups, outcomes, strict=True)):
        if isinstance(outcome, str):
            failed[group] = outcome
        else:
            fits[group] = outcome[0], replace(outcome[1], events=binned.raw, group=code)
    if not fits:
        raise InputError(f"No group has a correlogram. The first: {next(iter(failed.values()))}")
    if failed:
        warn(f"Group(s) {listing(failed)} have no correlogram; .failed says why.")
    if noted := [group for group, (estimates, _) in fits.items() if estimates.notes]:
        warn(
            f"Group(s) {listing(noted)} have empty bins, too few events or too little variation; "
            "see summary()."
        )
    return fits, failed
