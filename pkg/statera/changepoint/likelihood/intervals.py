"""How far an estimated change may lie from the true one (Theorem 4 of Zhao and others)."""

from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from statera._core.blas import one_blas_thread
from statera._core.parallel import parallel_map
from statera._core.seeds import Seed, make_rng, spawn_seeds
from statera._core.types import FloatArray, IntArray
from statera.changepoint.fields import Field, correlations_at
from statera.changepoint.inputs import Record
from statera.changepoint.likelihood.means import mean_surface
from statera.changepoint.likelihood.pairs import PairSet
from statera.changepoint.likelihood.segments import Regime
from statera.changepoint.settings import Settings, pairs_of

_FIRST_WINDOW = 32  # rows simulated on each side of a change; it triples while that is too few
_VALUES_PER_TASK = 2_000_000  # 16 MB for each array of a task

Task: TypeAlias = tuple[np.random.SeedSequence, int]  # a seed, and how many walks to draw


class RowLikelihood:
    """The composite likelihood at fixed parameters, row by row, of many records at once."""

    def __init__(self, regime: Regime, pairs: PairSet) -> None:
        self.uses = pairs.uses
        self.terms = []
        n_sites = len(pairs.uses)
        for lag in range(pairs.max_lag + 1):
            first, second, distance, weight = pairs.at_lag(lag)
            distinct, rank = np.unique(np.append(0.0, distance), return_inverse=True)
            table, self.variance = correlations_at(
                regime.candidate, regime.params, distinct, lag + 1
            )
            rho = table[lag, rank[1:]]
            cross = weight * rho / (1 - rho**2) / self.variance
            # A pair less its two marginals: a constant, a multiple of each square, a product.
            parts = -weight * np.log1p(-(rho**2)) / 2, -rho * cross / 2, cross
            matrices = [sparse.csr_array((p, (second, first)), (n_sites, n_sites)) for p in parts]
            self.terms.append([m.toarray() if m.nnz > n_sites**2 / 12 else m for m in matrices])

    def by_row(self, residuals: FloatArray, seen: FloatArray) -> tuple[FloatArray, FloatArray]:
        """What each row adds to the rows before it, and to those after it.

        `residuals` is sites x times x records, and zero where `seen` (sites x times) is.
        """
        n_sites, n_times, _ = residuals.shape
        squares = residuals**2
        single = (self.uses @ seen * np.log(2 * np.pi * self.variance))[:, None]
        forward = -(single + np.tensordot(self.uses, squares, 1) / self.variance) / 2
        backward = forward.copy()
        for lag, (constant, square, cross) in enumerate(self.terms[:n_times]):
            early = slice(0, n_times - lag)
            late = slice(lag, n_times)
            paired = (cross @ residuals[:, early].reshape(n_sites, -1)).reshape(
                n_sites, n_times - lag, -1
            )
            total = np.einsum("str,str->tr", paired, residuals[:, late])
            total += np.einsum("st,str->tr", square @ seen[:, early], squares[:, late])
            total += np.einsum("st,str->tr", square.T @ seen[:, late], squares[:, early])
            total += np.sum(constant @ seen[:, early] * seen[:, late], axis=0)[:, None]
            forward[late] += total
            backward[early] += total
        return forward, backward


class Walk(NamedTuple):
    """Two regimes that meet after `split` of a window's rows; `shifts` are the errors allowed."""

    fields: list[Field]
    likelihoods: list[RowLikelihood]
    means: list[FloatArray]
    seen: FloatArray
    split: int
    shifts: IntArray


def _peaks(walk: Walk, task: Task) -> IntArray:
    """Where each simulated walk of equation 18 is highest."""
    seed, count = task
    rng = np.random.default_rng(seed)
    lengths = walk.split, walk.seen.shape[1] - walk.split
    draws = [field.draw(n, count, rng).T for field, n in zip(walk.fields, lengths, strict=True)]
    truth = np.hstack([walk.means[0][:, : walk.split], walk.means[1][:, walk.split :]])
    noise = np.ascontiguousarray(np.concatenate(draws, axis=1))
    seen = walk.seen
    before, after = (
        likelihood.by_row((noise + (truth - mean)[..., None]) * seen[..., None], seen)[side]
        for side, (likelihood, mean) in enumerate(zip(walk.likelihoods, walk.means, strict=True))
    )
    heights = np.cumsum(before - after, axis=0)[walk.split + walk.shifts - 1]
    return walk.shifts[heights.argmax(axis=0)]


def location_errors(
    record: Record,
    settings: Settings,
    regimes: list[Regime],
    n_sim: int,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> IntArray:
    """Simulated estimates less the truth: changes x n_sim.

    Only rows near a change are simulated; the window grows while peaks come close to its ends.
    """
    errors = np.zeros((len(regimes) - 1, n_sim), dtype=np.int64)
    rng = make_rng(seed)
    if len(errors) == 0:
        return errors
    pairs = pairs_of(record, settings)
    coords = record.coords[record.used]
    with one_blas_thread():
        fields = [Field(r.candidate, r.params, coords, settings.metric) for r in regimes]
    likelihoods = [RowLikelihood(regime, pairs) for regime in regimes]
    margin = settings.max_lag + 1
    for j, (left, right) in enumerate(zip(regimes[:-1], regimes[1:], strict=True)):
        room = left.end - left.start - margin, right.end - right.start - margin
        window = _FIRST_WINDOW
        while True:
            back, ahead = (min(window, side) for side in room)
            rows = slice(left.end - back - margin, left.end + ahead + margin)
            seen = np.ascontiguousarray(~np.isnan(record.values[rows][:, record.used].T), float)
            means = [mean_surface(record, each.params, rows).T for each in (left, right)]
            # Nearest first, which wins the ties where a gap in the record makes the walk flat.
            shifts = np.array(sorted(range(-back, ahead + 1), key=abs))
            walk = Walk(
                fields[j : j + 2], likelihoods[j : j + 2], means, seen, back + margin, shifts
            )
            size = max(1, _VALUES_PER_TASK // seen.size)
            counts = [min(size, n_sim - done) for done in range(0, n_sim, size)]
            tasks = zip(spawn_seeds(rng, len(counts)), counts, strict=True)
            parts = parallel_map(
                _peaks,
                walk,
                tasks,
                n_jobs=n_jobs,
                progress=progress,
                label="Intervals",
                threads=True,
            )
            errors[j] = np.concatenate(parts)
            if window >= max(room) or np.mean(np.abs(errors[j]) > 0.75 * window) <= 0.005:
                break
            window *= 3
    return errors


def walk_interval(
    record: Record, regimes: list[Regime], errors: IntArray, alpha: float
) -> tuple[IntArray, IntArray]:
    """Each change's first and last plausible position, from its simulated errors."""
    ordered = np.sort(errors, axis=1)
    tail = int(alpha / 2 * errors.shape[1])
    starts, ends = np.array([each[:2] for each in regimes], np.int64).T
    positions = starts[1:]
    lower = np.clip(positions - ordered[:, -1 - tail], starts[:-1] + 1, positions)
    upper = np.clip(positions - ordered[:, tail], positions, ends[1:] - 1)
    # Rows without values cannot tell one side from the other, so an interval spans them.
    filled = np.flatnonzero(~np.isnan(record.values[:, record.used]).all(axis=1))
    lower = filled[np.maximum(np.searchsorted(filled, lower) - 1, 0)] + 1
    return lower, filled[np.minimum(np.searchsorted(filled, upper), len(filled) - 1)]
