"""Forecasts of a fitted PNAR: by recursion where that is exact, and by simulation otherwise."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from statera._core.arguments import check_int
from statera._core.errors import InputError, TooLargeError, warn
from statera._core.memory import require_memory
from statera._core.parallel import parallel_map
from statera._core.seeds import Seed, make_rng, spawn_seeds
from statera._core.types import FloatArray
from statera._inputs.types import Matrix, Vector
from statera.network.exog import Exog, future_exog
from statera.network.forecasting.distributions import Counts, Distribution, Sample, SampledCounts
from statera.network.forecasting.forecast import MOST_PATHS
from statera.network.forecasting.history import ahead, extend
from statera.network.poisson.fit.fitting import Fitted
from statera.network.poisson.forecasting.copula import LARGEST_MEAN, Copula, CountSampler
from statera.network.poisson.forecasting.dynamics import Dynamics, Memory, Process, memories
from statera.network.poisson.forecasting.variance import CountVariance
from statera.network.poisson.inputs import CountData, check_counts, check_exog, read_exposure
from statera.network.series import NetworkSeries

MOST_STEPS = 100_000
_COUNTS_PER_TASK = 2**16  # paths x nodes


class Paths(NamedTuple):
    """How to simulate the future."""

    copula: Copula | None
    n_sim: int
    seed: Seed
    n_jobs: int | None
    progress: bool | None

    def checked(self, nodes: pd.Index) -> Self:
        """Refuses a number of paths out of range, and a copula that does not fit the nodes."""
        CountSampler(self.copula, nodes, make_rng(0))
        return self._replace(n_sim=check_int(self.n_sim, "n_sim", minimum=1, limit=MOST_PATHS))


class News(NamedTuple):
    """What the user knows beyond the fit's data, as given."""

    history: Matrix | None
    exog: Exog
    exposure: Matrix | Vector | None


class Origin(NamedTuple):
    """A forecast of `steps` times, which follow the p `recent` counts that start at `row`."""

    dynamics: Dynamics
    recent: FloatArray
    row: int
    nodes: pd.Index
    steps: int
    memory: Memory

    @property
    def exact_means(self) -> bool:
        """Feeding means back is right only where the intensity is linear in the counts."""
        linear = not self.dynamics.logarithmic and self.dynamics.nonlinear is None
        return linear or self.steps == 1

    def start(self, n_paths: int = 1) -> Process:
        """The recursion at the origin."""
        return Process(self.dynamics, self.recent, n_paths, self.row, self.memory)


def fill_gaps(fit: Fitted, dynamics: Dynamics, level: float) -> FloatArray:
    """The fit's counts, each missing one replaced by its forecast, or by `level` if it has none."""
    counts = fit.data.counts.copy()
    p = dynamics.p
    counts[:p][np.isnan(counts[:p])] = level
    process = Process(dynamics, counts[:p])
    for row, memory in zip(counts[p:], memories(fit, range(p, len(counts))), strict=True):
        process.memory = memory  # the summaries come from the counts that were seen
        np.copyto(row, np.nan_to_num(process.means()[0], nan=level), where=np.isnan(row))
        process.record(row[None, :])
    return counts


def _future_exposure(
    fit: Fitted, given: Matrix | Vector | None, known: int, times: pd.Index
) -> FloatArray | None:
    exposure = fit.data.exposure
    if given is None:
        if fit.data.varying_exposure:
            raise InputError(
                f"The model's exposure varies in time. Pass its values at the {len(times)} new "
                "time(s) as exposure=, or one value for each node."
            )
        return exposure
    if exposure is None:
        raise InputError("exposure is given, but the model was fitted without one.")
    n_nodes = exposure.shape[1]
    new = read_exposure(given, fit.data.network, times, None)
    parts = np.broadcast_to(exposure[:known], (known, n_nodes)), new
    return np.vstack(parts)


def prepare(
    fit: Fitted, steps: int, news: News, variance: CountVariance
) -> tuple[Origin, NetworkSeries]:
    """The origin after the fit's data or the newer history, and the series up to there."""
    steps = check_int(steps, "steps", minimum=1, limit=MOST_STEPS)
    data = fit.data
    p = fit.spec.p
    require_memory(16.0 * steps * data.network.n_nodes, "This forecast", "Use fewer steps.")
    series, known = extend(data.series, news.history)
    counts = series.values
    times = ahead(series.times, known, steps)
    if news.history is not None:
        check_counts(series, "history")
    if len(counts) < p:
        raise InputError(f"history ends after {len(counts)} time(s), and the model has {p} lags.")
    new = future_exog(news.exog, data.exog_names, data.network, times)
    pairs = zip(data.exog, check_exog(new, data.exog_names, fit.spec.link), strict=True)
    longer = data._replace(
        counts=counts,
        exog=tuple(np.vstack([old[:known], later]) for old, later in pairs),
        exposure=_future_exposure(fit, news.exposure, known, times),
    )
    dynamics = Dynamics.of(fit._replace(data=longer), len(counts) + steps, variance)
    seen = fit._replace(data=longer.window(0, len(counts)))
    memory = next(memories(seen, [len(counts)]))
    if n_missing := np.isnan(counts[-p:]).sum():
        warn(
            f"{n_missing:,} count(s) that the forecast starts from are missing, and are replaced "
            "by their own forecasts."
        )
        counts = fill_gaps(seen, dynamics, float(np.nanmean(data.counts)))
    return Origin(dynamics, counts[-p:], len(counts) - p, data.network.nodes, steps, memory), series


def _recursion(origin: Origin) -> FloatArray:
    process = origin.start()
    means = np.empty((origin.steps, len(origin.nodes)))
    for step in range(origin.steps):
        means[step] = process.means()[0]
        if not means[step].max() <= LARGEST_MEAN:
            raise TooLargeError(
                f"The forecast passes {LARGEST_MEAN:g}: the fitted model is explosive. Use fewer "
                "steps, or fit with constrained=True."
            )
        process.record(means[step : step + 1])
    return means


def means(origin: Origin, paths: Paths) -> FloatArray:
    """The expected counts, steps x N."""
    if origin.exact_means:
        return _recursion(origin)
    return np.sum(_simulate(origin, paths, keep=0), axis=0) / paths.n_sim


def first_distribution(origin: Origin) -> Counts:
    """The distribution of the next time's counts, which is exact."""
    mean = _recursion(origin._replace(steps=1))[0]
    return Counts(mean, origin.dynamics.variance.size(mean))


def distributions(origin: Origin, paths: Paths) -> tuple[list[Distribution], FloatArray]:
    """The distribution of each step, and the simulated counts, steps x paths x N."""
    counts, intensities = np.concatenate(_simulate(origin, paths, keep=2), axis=2)
    first = first_distribution(origin)
    size = origin.dynamics.variance.size
    expected = _recursion(origin) if origin.exact_means else intensities.mean(axis=1)
    later = zip(intensities[1:], counts[1:], expected[1:], strict=True)
    return [first, *(SampledCounts(given, size(given), *rest) for given, *rest in later)], counts


def from_origins(
    fit: Fitted,
    variance: CountVariance,
    data: CountData,
    origins: Sequence[int],
    steps: int,
    copula: Copula | None,
    n_sim: int,
    entropy: int,
) -> Iterator[list[Distribution]]:
    """The distributions after each number of rows of `data`, which starts as the fit's data does.

    They end at a missing exogenous value. An origin's paths are seeded by `entropy` and its row.
    """
    p = fit.spec.p
    nodes = data.network.nodes
    along = fit._replace(data=data._replace(network=fit.data.network, profile=fit.data.profile))
    n_rows = origins[-1] + steps
    dynamics = Dynamics.of(along, n_rows, variance)
    known = np.ones(n_rows, bool)
    if dynamics.forcing is not None:
        known = np.isnan(dynamics.forcing).sum(axis=1) == 0
    seen = along._replace(data=along.data.window(0, origins[-1]))
    counts = seen.data.counts
    if np.isnan(counts[origins[0] - p :]).any():
        counts = fill_gaps(seen, dynamics, float(np.nanmean(fit.data.counts)))
    for row, memory in zip(origins, memories(seen, origins), strict=True):
        possible = int(known[row : row + steps].cumprod().sum())
        origin = Origin(dynamics, counts[row - p : row], row - p, nodes, possible, memory)
        if possible > 1:
            seed = np.random.SeedSequence([entropy, data.first_row + row])
            yield distributions(origin, Paths(copula, n_sim, seed, 1, False))[0]
        else:
            yield [first_distribution(origin)] if possible else []


def quantiles(origin: Origin, paths: Paths, levels: FloatArray) -> FloatArray:
    """Those of `distributions`, levels x steps x N, in a quarter of the memory."""
    first = first_distribution(origin)
    out = np.empty((len(levels), origin.steps, len(origin.nodes)))
    out[:, 0] = first.quantiles(levels)
    parts = _simulate(origin, paths, keep=1) if origin.steps > 1 else []
    for step in range(1, origin.steps):
        distribution = Sample(np.concatenate([part[0, step] for part in parts]), first.mean)
        out[:, step] = distribution.quantiles(levels)
    return out


def _simulate(origin: Origin, paths: Paths, keep: int) -> list[FloatArray]:
    """Batches of `_run_paths`. `keep` is 0 for means, 1 for counts, and 2 for intensities too."""
    size = max(8, _COUNTS_PER_TASK // len(origin.nodes))
    sizes = [min(size, paths.n_sim - done) for done in range(0, paths.n_sim, size)]
    tables = (2 * len(sizes), paths.n_sim, 4 * paths.n_sim)[keep]  # with the callers' copies
    require_memory(
        8.0 * tables * origin.steps * len(origin.nodes),
        "This forecast",
        "Use fewer steps or a smaller n_sim.",
    )
    return parallel_map(
        _run_paths,
        (origin, paths.copula, keep),
        zip(sizes, spawn_seeds(paths.seed, len(sizes)), strict=True),
        n_jobs=paths.n_jobs,
        progress=paths.progress,
        label="Forecast paths",
        threads=True,
    )


def _run_paths(
    shared: tuple[Origin, Copula | None, int], task: tuple[int, np.random.SeedSequence]
) -> FloatArray:
    """By step, the first `keep` of every path's counts and intensities; or the latter's sum."""
    origin, copula, keep = shared
    n_paths, seed = task
    rng = make_rng(seed)
    steps = origin.steps
    n_nodes = len(origin.nodes)
    process = origin.start(n_paths)
    sampler = CountSampler(copula, origin.nodes, rng)
    out = np.empty((keep, steps, n_paths, n_nodes) if keep else (steps, n_nodes))
    for step in range(steps):
        intensities = process.means()
        counts = sampler.counts(origin.dynamics.variance.mix(intensities, rng))
        process.record(counts)
        if keep:
            out[:, step] = (counts, intensities)[:keep]
        else:
            out[step] = intensities.sum(axis=0)
    return out
