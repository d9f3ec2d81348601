"""Tests of the linear PNAR against three non-linear intensities."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from statera._core.arguments import check_flag, check_int
from statera._core.blas import one_blas_thread
from statera._core.errors import InputError
from statera._core.parallel import parallel_map
from statera._core.seeds import Seed, make_rng, spawn_seeds
from statera._core.types import FloatArray
from statera._inputs.numbers import as_numbers
from statera.network.poisson import scores
from statera.network.poisson.design import network_means
from statera.network.poisson.inputs import check_delay
from statera.network.poisson.linearity_result import LinearityTest

if TYPE_CHECKING:
    from statera.network.poisson.results import PNARResult

MOST_REPLICATES = 1_000_000
MOST_GRID_POINTS = 10_000
_REPLICATES_PER_TASK = 256
_REPLICATES_FOR_R = 5


class Bootstrap(NamedTuple):
    """How to run the multiplier bootstrap."""

    n_boot: int
    seed: Seed
    n_jobs: int | None
    progress: bool | None


@one_blas_thread()
def intercept_drift(
    fit: "PNARResult", delay: int, one_sided: bool, second_derivative: bool
) -> LinearityTest:
    """The score test of gamma = 0."""
    started = time.perf_counter()
    one_sided = check_flag(one_sided, "one_sided")
    second_derivative = check_flag(second_derivative, "second_derivative")
    null = _null_model(fit, delay, 1)
    if null.intercept == 0:
        raise InputError("The fitted intercept is 0, so it cannot drift.")
    root = scores.drift_root(null, second_derivative)
    test = LinearityTest(fit, "intercept drift", delay, root**2, df=1)
    test.pvalue = float(special.ndtr(-root) if one_sided else special.chdtrc(1, root**2))
    test.method = "one-sided normal" if one_sided else "chi-square"
    test._second_derivative = second_derivative
    test.seconds = time.perf_counter() - started
    return test


@one_blas_thread()
def smooth_transition(
    fit: "PNARResult", delay: int, gamma_range: Any, n_grid: int, bootstrap: Bootstrap
) -> LinearityTest:
    """The supremum of LM over gamma, with Davies' bound and a bootstrap on the grid."""
    started = time.perf_counter()
    check_int(bootstrap.n_boot, "n_boot", limit=MOST_REPLICATES)
    n_grid = check_int(n_grid, "n_grid", minimum=2, limit=MOST_GRID_POINTS)
    null = _null_model(fit, delay, fit.p)
    if gamma_range is None:
        level = np.nanmean(network_means(fit.network.weights(), fit._data.counts))
        lower, upper = -np.log([0.9, 0.1]) / level**2
    else:
        lower, upper = _check_range(gamma_range, positive=True)
    grid, ones = np.linspace(lower, upper, n_grid), np.ones((len(null.scores), 1))
    basis = scores.smooth_basis(null, grid)
    profile = scores.smooth_statistics(basis, ones)[:, 0]
    _require_signal(profile, lower, upper)

    def statistic_at(gamma: float) -> float:
        return scores.smooth_statistics(scores.smooth_basis(null, np.array([gamma])), ones).item()

    statistic, gamma = _refine(statistic_at, grid, profile)
    test = LinearityTest(fit, "smooth transition", delay, statistic, df=fit.p)
    _record_search(test, gamma, (lower, upper), gamma_range is None, grid, profile)
    test.pvalue = test.davies_bound = davies_bound(profile, fit.p)
    test.method = "Davies' bound"
    _run_bootstrap(test, basis, len(ones), bootstrap)
    test.seconds = time.perf_counter() - started
    return test


@one_blas_thread()
def threshold(
    fit: "PNARResult", delay: int, gamma_range: Any, bootstrap: Bootstrap
) -> LinearityTest:
    """The exact supremum of LM over thresholds, in the data and in every replicate."""
    started = time.perf_counter()
    check_int(bootstrap.n_boot, "n_boot", limit=MOST_REPLICATES)
    null = _null_model(fit, delay, 2 * fit.p + 1)
    if gamma_range is None:
        lower, upper = _quantile_range(fit)
    else:
        lower, upper = _check_range(gamma_range, positive=False)
    sample, n_times = scores.SortedSample(null, lower, upper), len(null.scores)
    profile = sample.sweep(np.ones((n_times, 1)))[0]
    _require_signal(profile, lower, upper)
    best = profile.argmax()
    test = LinearityTest(fit, "threshold", delay, profile[best], df=sample.k)
    grid = sample.gammas
    _record_search(test, grid[best], (lower, upper), gamma_range is None, grid, profile)
    _run_bootstrap(test, sample, n_times, bootstrap)
    test.seconds = time.perf_counter() - started
    return test


def davies_bound(profile: FloatArray, df: int) -> float:
    """Davies' (1987) upper bound on the p-value of the maximum of a chi-square process."""
    top, variation = profile.max(), np.abs(np.diff(np.sqrt(profile))).sum()
    log_rate = special.xlogy((df - 1) / 2, top) - (top + df * np.log(2)) / 2
    crossings = variation * np.exp(log_rate - special.gammaln(df / 2))
    return min(1.0, float(special.chdtrc(df, top) + crossings))


def _null_model(fit: "PNARResult", delay: int, df: int) -> scores.NullModel:
    if fit.link != "identity":
        raise InputError('Linearity tests start from the linear model; fit with link="identity".')
    delay = check_delay(delay, fit.p)
    if not fit.converged:
        raise InputError("The fit did not converge, so its linearity cannot be tested.")
    design = fit._design()
    if design.n_times <= df + 1:
        raise InputError(
            f"A test of {df} coefficient(s) needs more than {df + 1} fitted times, and this fit "
            f"has {design.n_times}."
        )
    return scores.NullModel(design, fit.params.to_numpy(), delay)


def _check_range(gamma_range: Any, positive: bool) -> tuple[float, float]:
    ends = as_numbers(gamma_range, "gamma_range", allow_missing=False)
    if ends.shape != (2,) or not 0 <= ends[0] <= ends[1] or (positive and ends[0] == 0):
        raise InputError(
            f"gamma_range must be (lower, upper) with 0 {'<' if positive else '<='} lower <= "
            f"upper, not {gamma_range!r}."
        )
    return float(ends[0]), float(ends[1])


def _quantile_range(fit: "PNARResult") -> tuple[float, float]:
    means = network_means(fit.network.weights(), fit._data.counts)
    missing = np.isnan(means)
    quantile = np.nanquantile if missing.any() else np.quantile
    lower, upper = quantile(means[:, ~missing.all(axis=0)], [0.2, 0.8], axis=0).mean(axis=1)
    return max(lower, 0.01), max(upper, 0.01)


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
    by_default: bool,
    grid: FloatArray,
    profile: FloatArray,
) -> None:
    test.gamma, test.gamma_range = float(gamma), (float(ends[0]), float(ends[1]))
    test.profile = pd.Series(profile, pd.Index(grid, name="gamma"), name="LM")
    test._default_range = by_default


def _run_bootstrap(
    test: LinearityTest, sample: FloatArray | scores.SortedSample, n_times: int, how: Bootstrap
) -> None:
    if how.n_boot == 0:
        return
    size = _REPLICATES_PER_TASK
    counts = [min(size, how.n_boot - done) for done in range(0, how.n_boot, size)]
    tasks = list(zip(counts, spawn_seeds(how.seed, len(counts)), strict=True))
    parts = parallel_map(
        _replicates,
        (sample, n_times),
        tasks,
        n_jobs=how.n_jobs,
        progress=how.progress,
        label="Bootstrap",
        threads=True,
    )
    test.replicates = np.concatenate(parts)
    test._multipliers = _multipliers(n_times, min(counts[0], _REPLICATES_FOR_R), tasks[0][1])
    # Replicates are maxima over the profile's gammas, so the data's maximum over them is the match.
    exceeding = int((test.replicates >= test.profile.max()).sum())
    test.pvalue, test.method = (exceeding + 1) / (how.n_boot + 1), "bootstrap"


def _multipliers(n_times: int, count: int, seed: np.random.SeedSequence) -> FloatArray:
    return make_rng(seed).standard_normal((count, n_times)).T


def _replicates(shared: tuple[Any, int], task: tuple[int, np.random.SeedSequence]) -> FloatArray:
    sample, n_times = shared
    multipliers = _multipliers(n_times, *task)
    if isinstance(sample, scores.SortedSample):
        return sample.sweep(multipliers)[1]
    pieces = (sample[start : start + 100] for start in range(0, len(sample), 100))
    return np.max([scores.smooth_statistics(x, multipliers).max(axis=0) for x in pieces], axis=0)
