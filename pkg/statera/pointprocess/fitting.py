"""From checked counts and options to a correlogram."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_int, check_probability
from statera._core.blas import one_blas_thread
from statera._core.errors import InputError, listing
from statera._core.memory import require_memory
from statera._core.seeds import Seed
from statera._core.storage import stored
from statera._core.types import BoolArray, FloatArray, IntArray
from statera.pointprocess import inference
from statera.pointprocess.adjust import MOST_DEGREE, mean_basis, season_codes
from statera.pointprocess.moments import measure
from statera.pointprocess.results import Correlogram

MOST_LAGS, MOST_PERMUTATIONS = 10_000, 1_000_000


@stored("pointprocess.plan", was="pointprocess.fitting.Plan")
@dataclass(frozen=True)
class Plan:
    """The checked options, which all groups of one call share."""

    observed: BoolArray
    max_lag: int
    level: float
    method: str
    n_boot: int
    degree: int
    seasons: list[IntArray]
    basis: FloatArray | None


def make_plan(
    index: pd.Index,
    observed: BoolArray,
    max_lag: int | None,
    level: float,
    method: str,
    n_boot: int,
    trend: Any,
    season: Any,
) -> Plan:
    """Check the options against the series."""
    n = int(observed.sum())
    if n < 4:
        raise InputError(f"The series has {n} observed period(s); at least 4 are needed.")
    if max_lag is None:
        max_lag = max(1, min(int(10 * np.log10(n)), n // 4))
    max_lag = check_int(max_lag, "max_lag", 1, MOST_LAGS)
    if max_lag >= len(index):
        raise InputError(f"max_lag must be less than the {len(index)} periods, not {max_lag}.")
    level = check_probability(level, "level")
    n_boot = check_int(n_boot, "n_boot", 1, MOST_PERMUTATIONS)
    degree = check_int(int(trend) if isinstance(trend, bool) else trend, "trend", 0, MOST_DEGREE)
    seasons = season_codes(season, index)
    with one_blas_thread():
        basis = mean_basis(degree, seasons, observed) if degree or seasons else None
    if check_choice(method, "method", ("auto", "asymptotic", "permutation")) == "auto":
        # With gaps the means in eq. 5 no longer cancel to first order, as Theorem 3 needs.
        method = "permutation" if basis is None and n < len(index) else "asymptotic"
    if method == "permutation":
        if level * (n_boot + 1) + 1e-9 < 1:
            raise InputError(
                f"level={level:g} needs n_boot of at least {np.ceil(1 / level - 1):.0f}."
            )
        require_memory(32.0 * n_boot * max_lag, "The permutations", "Lower n_boot or max_lag.")
    return Plan(observed, max_lag, level, method, n_boot, degree, seasons, basis)


def fit_counts(
    counts: pd.DataFrame, plan: Plan, seed: Seed, n_jobs: int | None, progress: bool | None
) -> Correlogram:
    """The correlogram of one table of counts. What deserves a warning is left in `.notes`."""
    began, notes = time.perf_counter(), []
    values = counts.to_numpy(dtype=np.float64)[plan.observed]
    used = values.any(axis=0)
    if not used.any():
        raise InputError("There are no events in the observed periods.")
    if not used.all():
        notes.append(
            f"{(~used).sum()} empty bin(s) have no logarithm and were left out: "
            f"{listing(counts.columns[~used])}."
        )
    bins, lags = counts.columns[used], np.arange(1, plan.max_lag + 1)
    with one_blas_thread():
        moments = measure(np.ascontiguousarray(values[:, used]), plan.observed, plan.basis, bins)
        norms = np.array(
            [
                np.linalg.norm(moments.gamma(k)) if moments.pairs(k) else np.nan
                for k in lags.tolist()
            ]
        )
        if np.isnan(norms).any():
            notes.append(
                f"No two observed periods are {listing(lags[np.isnan(norms)])} apart, "
                "so these lags are NaN."
            )
        if np.isinf(norms).any():
            zero = lags[np.isinf(norms)]
            i, j = np.argwhere(np.isinf(moments.gamma(zero[0])))[0]
            notes.append(
                f"A zero lagged product (first between bins {listing(bins[[i, j]])}) has no "
                f"logarithm, so lag(s) {listing(zero)} are NaN. Use fewer bins or longer periods."
            )
        defined = np.isfinite(norms)
        if not defined.any():
            raise InputError("No lag can be estimated. " + " ".join(notes))
        acf = norms[defined] / moments.trace
        if plan.method == "asymptotic":
            tests = inference.asymptotic(moments, lags[defined], acf, plan.level)
        else:
            tests = inference.permutation(
                moments, lags[defined], acf, plan.level, plan.n_boot, seed, n_jobs, progress
            )
    if np.isinf(tests.bounds).any():
        notes.append(
            "Many permutations have a zero lagged product, so some bounds are infinite. "
            "Use fewer bins."
        )
    if tests.bounds[0] > 1:
        notes.append(
            "The bound exceeds 1: variation beyond Poisson is too slight to estimate correlations."
        )
    table = np.full((len(lags), 3), np.nan)
    table[defined] = np.column_stack([acf, tests.bounds, tests.pvalues])
    frame = pd.DataFrame(table, pd.Index(lags, name="lag"), ["acf", "bound", "pvalue"])
    return Correlogram(
        frame, tests.portmanteau, counts, bins, moments, plan, notes, time.perf_counter() - began
    )
