"""Forecasts of a fitted PNAR: means by recursion where that is exact, the rest by simulation."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from statera._core.arguments import check_int, check_probability
from statera._core.errors import TooLargeError, warn
from statera._core.memory import require_memory
from statera._core.parallel import parallel_map
from statera._core.seeds import Seed, make_rng, spawn_seeds
from statera._core.types import FloatArray
from statera._inputs.times import forecast_index
from statera.network.poisson.copula import LARGEST_MEAN, Copula, CountSampler
from statera.network.poisson.process import Process
from statera.network.series import ForecastInterval

if TYPE_CHECKING:
    from statera.network.poisson.results import PNARResult

MOST_STEPS = 100_000
MOST_PATHS = 1_000_000
_COUNTS_PER_TASK = 2**16  # paths x nodes


class Paths(NamedTuple):
    """How to simulate the future."""

    copula: Copula | None
    n_sim: int
    seed: Seed
    n_jobs: int | None
    progress: bool | None


class _Origin(NamedTuple):
    """The arguments of a `Process` that starts where the data ends."""

    weights: sparse.csr_array
    params: FloatArray
    covariates: FloatArray
    link: str
    history: FloatArray


def mean(fit: "PNARResult", steps: int, paths: Paths) -> pd.DataFrame:
    """The expected counts."""
    steps = _check(fit, steps, paths, kept=2)
    origin = _origin(fit)
    if fit.link == "log" and steps > 1:
        # Feeding means back would overstate the forecast: log(1 + E y) > E log(1 + y).
        return _frame(fit, sum(_simulate(fit, origin, steps, paths, False)) / paths.n_sim)
    process, means = Process(*origin), np.empty((steps, fit.network.n_nodes))
    for step in range(steps):
        means[step] = _bounded(process.means())[0]
        process.record(means[step : step + 1])
    return _frame(fit, means)


def interval(fit: "PNARResult", steps: int, alpha: float, paths: Paths) -> ForecastInterval:
    """Equal-tailed bounds, which are whole numbers and belong to the interval."""
    steps = _check(fit, steps, paths, kept=None)
    tail = check_probability(alpha, "alpha") / 2
    origin = _origin(fit)
    bounds = np.empty((2, steps, fit.network.n_nodes))
    first = _bounded(Process(*origin).means())[0]
    bounds[:, 0] = _poisson_quantile(tail, first), _poisson_quantile(1 - tail, first)
    if steps > 1:
        if paths.n_sim * tail < 1:
            warn(f"n_sim = {paths.n_sim} is too few for alpha = {alpha}; intervals are too short.")
        parts = _simulate(fit, origin, steps, paths, True)
        for step in range(1, steps):
            counts = np.concatenate([part[step] for part in parts])
            bounds[:, step] = np.quantile(counts, [tail, 1 - tail], axis=0, method="inverted_cdf")
    return ForecastInterval(*(_frame(fit, bound.astype(np.int64)) for bound in bounds))


def _check(fit: "PNARResult", steps: int, paths: Paths, kept: int | None) -> int:
    """`kept` is the number of steps x N tables held at once; None for one per path."""
    steps = check_int(steps, "steps", minimum=1, limit=MOST_STEPS)
    n_sim = check_int(paths.n_sim, "n_sim", minimum=1, limit=MOST_PATHS)
    CountSampler(paths.copula, fit.network.nodes, make_rng(0))  # refuses a copula that cannot fit
    if kept is not None and fit.link == "log":
        kept += n_sim // _paths_per_task(fit)
    tables = 2 if steps == 1 else kept or n_sim
    size = 8.0 * (steps + 2) * fit.network.n_nodes * tables
    require_memory(size, "This forecast", "Use fewer steps or a smaller n_sim.")
    return steps


def _paths_per_task(fit: "PNARResult") -> int:
    return max(8, _COUNTS_PER_TASK // fit.network.n_nodes)


def _bounded(means: FloatArray) -> FloatArray:
    if not means.max() <= LARGEST_MEAN:
        raise TooLargeError(
            f"The forecast passes {LARGEST_MEAN:g}: the fitted model is explosive. Use fewer "
            "steps, or fit with constrained=True."
        )
    return means


def _frame(fit: "PNARResult", values: Any) -> pd.DataFrame:
    return pd.DataFrame(values, forecast_index(fit._data.times, len(values)), fit.network.nodes)


def _origin(fit: "PNARResult") -> _Origin:
    counts, p = fit._data.counts, fit.p
    model = fit.network.weights(), fit.params.to_numpy(), fit._data.covariates, fit.link
    n_missing = np.isnan(counts[-p:]).sum()
    if n_missing:
        warn(
            f"{n_missing:,} count(s) that the forecast starts from are missing, and are replaced "
            "by their own forecasts."
        )
        counts = counts.copy()
        counts[:p][np.isnan(counts[:p])] = np.nanmean(counts)
        process = Process(*model, counts[:p])
        for row in counts[p:]:
            np.copyto(row, process.means()[0], where=np.isnan(row))
            process.record(row[None, :])
    return _Origin(*model, counts[-p:])


def _simulate(
    fit: "PNARResult", origin: _Origin, steps: int, paths: Paths, keep_counts: bool
) -> list[FloatArray]:
    size = _paths_per_task(fit)
    sizes = [min(size, paths.n_sim - done) for done in range(0, paths.n_sim, size)]
    return parallel_map(
        _run_paths,
        (origin, fit.network.nodes, paths.copula, steps, keep_counts),
        zip(sizes, spawn_seeds(paths.seed, len(sizes)), strict=True),
        n_jobs=paths.n_jobs,
        progress=paths.progress,
        label="Forecast paths",
        threads=True,
    )


def _run_paths(shared: tuple[Any, ...], task: tuple[int, np.random.SeedSequence]) -> FloatArray:
    """By step, every path's counts or else the sum of the paths' intensities."""
    (origin, nodes, copula, steps, keep_counts), (n_paths, seed) = shared, task
    process = Process(**origin._asdict(), n_paths=n_paths)
    sampler = CountSampler(copula, nodes, make_rng(seed))
    out = np.empty((steps, n_paths, len(nodes)) if keep_counts else (steps, len(nodes)))
    for step in range(steps):
        means = process.means()
        counts = sampler.counts(means)
        process.record(counts)
        out[step] = counts if keep_counts else means.sum(axis=0)
    return out


def _poisson_quantile(probability: float, means: FloatArray) -> FloatArray:
    """The least count whose distribution function reaches `probability`, by bisection."""
    below, above = np.full(len(means), -1.0), np.ceil(means + 10 * np.sqrt(means) + 40)
    while (above - below > 1).any():
        middle = np.ceil((below + above) / 2)
        reached = special.pdtr(middle, means) >= probability
        below, above = np.where(reached, below, middle), np.where(reached, middle, above)
    return above
