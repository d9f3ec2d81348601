"""Tests of the linear PNAR against three non-linear intensities."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from statera._core.arguments import check_flag, check_int
from statera._core.blas import one_blas_thread
from statera._core.errors import InputError
from statera._core.parallel import parallel_map
from statera._core.seeds import Seed, spawn_seeds
from statera._core.types import FloatArray
from statera.network.poisson.fit.fitting import Fitted, search_range
from statera.network.poisson.linearity import scores
from statera.network.poisson.linearity.options import Multipliers, Options
from statera.network.poisson.linearity.results import LinearityTest
from statera.network.poisson.specification import check_delay, check_range

MOST_REPLICATES = 1_000_000
MOST_GRID_POINTS = 10_000
_REPLICATES_PER_TASK = 256


class Bootstrap(NamedTuple):
    """How to run the multiplier bootstrap."""

    n_boot: int
    seed: Seed
    n_jobs: int | None
    progress: bool | None

    def batches(self) -> tuple[Multipliers, ...]:
        """The replicates in batches that do not depend on `n_jobs`."""
        n_boot = check_int(self.n_boot, "n_boot", limit=MOST_REPLICATES)
        size = _REPLICATES_PER_TASK
        sizes = [min(size, n_boot - done) for done in range(0, n_boot, size)]
        pairs = zip(spawn_seeds(self.seed, len(sizes)), sizes, strict=True)
        return tuple(
            Multipliers(tuple(np.ravel(x.entropy or ()).tolist()), x.spawn_key, n) for x, n in pairs
        )


@one_blas_thread()
def intercept_drift(
    fit: Fitted, delay: int, one_sided: bool, second_derivative: bool
) -> LinearityTest:
    """The score test of gamma = 0."""
    started = time.perf_counter()
    one_sided = check_flag(one_sided, "one_sided")
    second_derivative = check_flag(second_derivative, "second_derivative")
    null = _null_model(fit, delay, 1)
    if null.intercept == 0:
        raise InputError("The fitted intercept is 0, so it cannot drift.")
    root = scores.drift_root(null, second_derivative)
    options = Options(second_derivative=second_derivative)
    test = LinearityTest(fit, "intercept drift", delay, root**2, 1, options)
    test.pvalue = float(special.ndtr(-root) if one_sided else special.chdtrc(1, root**2))
    test.method = "one-sided normal" if one_sided else "chi-square"
    test.seconds = time.perf_counter() - started
    return test


@one_blas_thread()
def smooth_transition(
    fit: Fitted, delay: int, gamma_range: object, n_grid: int, bootstrap: Bootstrap
) -> LinearityTest:
    """The supremum of LM over gamma, with Davies' bound and a bootstrap on the grid."""
    started = time.perf_counter()
    options = Options(gamma_range is None, batches=bootstrap.batches())
    n_grid = check_int(n_grid, "n_grid", minimum=2, limit=MOST_GRID_POINTS)
    null = _null_model(fit, delay, fit.spec.p)
    lower, upper = _range(fit, gamma_range, "smooth_transition")
    grid = np.linspace(lower, upper, n_grid)
    ones = np.ones((len(null.scores), 1))
    basis = scores.smooth_basis(null, grid)
    profile = scores.smooth_statistics(basis, ones)[:, 0]
    _require_signal(profile, lower, upper)

    def statistic_at(gamma: float) -> float:
        return scores.smooth_statistics(scores.smooth_basis(null, np.array([gamma])), ones).item()

    statistic, gamma = _refine(statistic_at, grid, profile)
    test = LinearityTest(fit, "smooth transition", delay, statistic, fit.spec.p, options)
    _record_search(test, gamma, (lower, upper), grid, profile)
    test.pvalue = test.davies_bound = davies_bound(profile, fit.spec.p)
    test.method = "Davies' bound"
    _run_bootstrap(test, basis, len(ones), options.batches, bootstrap)
    test.seconds = time.perf_counter() - started
    return test


@one_blas_thread()
def threshold(fit: Fitted, delay: int, gamma_range: object, bootstrap: Bootstrap) -> LinearityTest:
    """The exact supremum of LM over thresholds, in the data and in every replicate."""
    started = time.perf_counter()
    options = Options(gamma_range is None, batches=bootstrap.batches())
    null = _null_model(fit, delay, 2 * fit.spec.p + 1)
    lower, upper = _range(fit, gamma_range, "threshold")
    sample = scores.SortedSample(null, lower, upper)
    n_times = len(null.scores)
    profile = sample.sweep(np.ones((n_times, 1)))[0]
    _require_signal(profile, lower, upper)
    best = profile.argmax()
    test = LinearityTest(fit, "threshold", delay, profile[best], sample.k, options)
    grid = sample.gammas
    _record_search(test, grid[best], (lower, upper), grid, profile)
    _run_bootstrap(test, sample, n_times, options.batches, bootstrap)
    test.seconds = time.perf_counter() - started
    return test


def davies_bound(profile: FloatArray, df: int) -> float:
    """Davies' (1987) upper bound on the p-value of the maximum of a chi-square process."""
    top = profile.max()
    variation = np.abs(np.diff(np.sqrt(profile))).sum()
    log_rate = special.xlogy((df - 1) / 2, top) - (top + df * np.log(2)) / 2
    crossings = variation * np.exp(log_rate - special.gammaln(df / 2))
    return min(1.0, float(special.chdtrc(df, top) + crossings))


def _null_model(fit: Fitted, delay: int, df: int) -> scores.NullModel:
    delay = check_delay(delay, fit.spec.p)
    design = fit.design()
    if design.n_times <= df + 1:
        raise InputError(
            f"A test of {df} coefficient(s) needs more than {df + 1} fitted times, and this fit "
            f"has {design.n_times}."
        )
    return scores.NullModel(design, fit.params, delay)


def _range(fit: Fitted, gamma_range: object, form: str) -> tuple[float, float]:
    return check_range(gamma_range, form) or search_range(fit.data, form)


def _require_signal(profile: FloatArray, lower: float, upper: float) -> None:
    if not profile.any():
        raise InputError(
            f"For gamma from {lower:.4g} to {upper:.4g} the alternative is the linear model again "
            "on this data. Give another gamma_range."
        )


def _refine(
    statistic_at: Callable[[float], float], grid: FloatArray, profile: FloatArray
) -> tuple[float, float]:
    """The maximum and its place, by Brent's method around the grid's three highest peaks."""
    from scipy.optimize import minimize_scalar

    padded = np.pad(profile, 1)
    peaks = np.flatnonzero((profile >= padded[:-2]) & (profile >= padded[2:]))
    found = [(profile.max(), grid[profile.argmax()])]
    for peak in peaks[np.argsort(-profile[peaks])[:3]]:
        ends = grid[max(peak - 1, 0)], grid[min(peak + 1, len(grid) - 1)]
        if peak in (0, len(grid) - 1):
            inward = grid[peak] + 1e-4 * (np.mean(ends) - grid[peak])
            if statistic_at(inward) <= profile[peak]:
                continue
        best = minimize_scalar(
            lambda gamma: -statistic_at(gamma), bounds=ends, options={"xatol": 1e-5 * ends[0]}
        )
        found.append((-best.fun, best.x))
    return max(found)


def _record_search(
    test: LinearityTest,
    gamma: float,
    ends: tuple[float, float],
    grid: FloatArray,
    profile: FloatArray,
) -> None:
    test.gamma = float(gamma)
    test.gamma_range = (float(ends[0]), float(ends[1]))
    test.profile = pd.Series(profile, pd.Index(grid, name="gamma"), name="LM")


def _run_bootstrap(
    test: LinearityTest,
    sample: FloatArray | scores.SortedSample,
    n_times: int,
    batches: tuple[Multipliers, ...],
    how: Bootstrap,
) -> None:
    if not batches:
        return
    parts = parallel_map(
        _replicates,
        (sample, n_times),
        batches,
        n_jobs=how.n_jobs,
        progress=how.progress,
        label="Bootstrap",
        threads=True,
    )
    test.replicates = np.concatenate(parts)
    # Replicates are maxima over the profile's gammas, so the data's maximum over them is the match.
    exceeding = int((test.replicates >= test.profile.max()).sum())
    test.pvalue = (exceeding + 1) / (how.n_boot + 1)
    test.method = "bootstrap"


def _replicates(
    shared: tuple[FloatArray | scores.SortedSample, int], batch: Multipliers
) -> FloatArray:
    sample, n_times = shared
    multipliers = batch.draw(n_times)
    if isinstance(sample, scores.SortedSample):
        return sample.sweep(multipliers)[1]
    pieces = (sample[start : start + 100] for start in range(0, len(sample), 100))
    return np.max([scores.smooth_statistics(x, multipliers).max(axis=0) for x in pieces], axis=0)
