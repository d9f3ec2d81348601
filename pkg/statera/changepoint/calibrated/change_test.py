"""A test for change within a stretch of the record, under the data's own dependence.

The statistics are the squares that one, two or three steps explain of each series of evidence.
Replicates flip the signs of a series' innovations, and colour them with a spectrum drawn from the
posterior of its noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from statera._core.types import FloatArray, IntArray
from statera._kernels.changepoint_cusum import segment_gains
from statera.changepoint.calibrated.cycles import sharpest_cycle
from statera.changepoint.calibrated.evidence import (
    CORRELATION,
    MEAN,
    PERSISTENCE,
    SLOPE,
    SPREAD,
    Series,
)
from statera.changepoint.calibrated.persistence import (
    Alternatives,
    NullModel,
    field_memory,
    first_order_null,
    fit_null,
    null_spectra,
)
from statera.changepoint.resampling import Resampling, Task, block_edges, random_signs

# How the error rate is shared among the kinds of series, and among one, two and three steps.
_KIND_SHARES = {MEAN: 0.7, SLOPE: 0.3, SPREAD: 0.17, CORRELATION: 0.07, PERSISTENCE: 0.06}
_STEP_SHARES = np.array([1, 0.1, 0.03])
# The prior weight of noise with a slow part that the field does not show. Volatility is often
# shared by all sites, and then no contrast between them reveals it.
_SLOW_PRIORS = {MEAN: 0.005, SLOPE: 0.005, SPREAD: 0.25, CORRELATION: 0.05, PERSISTENCE: 0.05}
_BLOCKS = 120  # a longer stretch is averaged in blocks, to between this many and twice that
_LEAST_CYCLES = 5
_MOST_STEPS = 12
_UNREMARKABLE = np.array([5.0, 11.0, 15.0])  # in long-run variances, for one to three steps
_WIDEST_MOVING = 8
_EVIDENT = 0.18  # steps that explain this share of a series are placed to the row
_CONVINCING = 0.01


class Outcome(NamedTuple):
    """`names` are the series that show the change. `worth` gives each in independent rows."""

    pvalue: float
    names: tuple[str, ...]
    worth: dict[str, float]


class Blocks(NamedTuple):
    """The weighted means and design of the blocks that have values, and the rows they start at.

    `units` and `seen` are those of a `Series`, by block.
    """

    values: FloatArray
    design: FloatArray
    starts: IntArray
    units: FloatArray
    seen: FloatArray


class Grid(NamedTuple):
    """Where steps are tried, as rows of a series, and the tables that `segment_gains` takes."""

    points: IntArray
    grams: FloatArray
    reach: IntArray


class Scan(NamedTuple):
    """`before` holds the cosine transforms of the design up to each point of the grid."""

    grid: Grid
    before: np.ndarray
    most: int
    favour: FloatArray


def _grid(design: FloatArray, starts: IntArray, n_rows: int, shortest: int, count: int) -> Grid:
    """About `count` points, at least `shortest` of the record's rows from either end."""
    allowed = np.flatnonzero((starts >= shortest) & (starts <= n_rows - shortest))
    if len(allowed) == 0:
        allowed = np.array([max(np.abs(starts - n_rows / 2).argmin(), 1)])
    count = min(count, len(allowed))
    inner = allowed[np.arange(count) * (len(allowed) - 1) // max(count - 1, 1)]
    points = np.concatenate([[0], inner, [len(starts)]])
    bounds = np.concatenate([[0], starts[inner], [n_rows]])
    reach = np.maximum(np.searchsorted(bounds, bounds - shortest, side="right"), 1)
    reach[-1] = len(points) - 1
    return Grid(points, _sums_before(design[:, :, None] * design[:, None], points), reach)


def _sums_before(values: FloatArray, points: IntArray) -> FloatArray:
    return np.concatenate([0 * values[:1], values.cumsum(axis=0)])[points]


def statistics(scan: Scan, transforms: FloatArray) -> FloatArray:
    """Steps x series, from frequencies x series. One step counts for more near the middle."""
    (_, grams, reach), size = scan.grid, transforms.shape[1]
    sums = (scan.before @ transforms).reshape(len(reach), -1, size).astype(float)
    best, tail = segment_gains(grams, sums, reach, scan.most)
    gains = best[1:, -1] - best[0, -1]
    gains[0] = ((best[0, 1:-1] + tail[1:-1] - best[0, -1]) * scan.favour).max(axis=0)
    return np.maximum(gains, 0)


def _evident_steps(values: FloatArray, design: FloatArray, grid: Grid, most: int) -> list[IntArray]:
    """The row of the best step; and those of more, if Schwarz's criterion nearly keeps them."""
    points, grams, reach = grid
    sums, (n_rows, width) = _sums_before(design * values[:, None], points)[..., None], design.shape
    best, tail = (each[..., 0] for each in segment_gains(grams, sums, reach, max(most, 1)))
    left = np.maximum(values @ values - best[1:, -1], 1e-14 * (values @ values))
    bic = n_rows * np.log(left) + np.arange(len(left)) * (width + 1) * np.log(n_rows)
    found = [points[[np.argmax(best[0] + tail)]]]
    if bic.argmin() > 0:
        ends = [len(points) - 1]
        for m in range(bic.argmin(), -1, -1):
            end = ends[-1] + 1
            tail = segment_gains(grams[:end], sums[:end], reach[:end], 1)[1][:, 0]
            ends.append(int(np.argmax(best[m, :end] + tail)))
        found.append(points[ends[1:]])
    return found


def _alternatives(
    design: FloatArray, single: FloatArray, evident: list[IntArray], may_be_smooth: bool
) -> list[Alternatives]:
    """What a change may look like. A large one must be fitted closely, or it would pass for noise.

    `single` holds the transforms of one step at each point of the scan's grid.
    """
    from scipy.fft import dct

    (n_rows, width), moving = design.shape, single.shape[1]
    groups = [Alternatives(single, 0.0)]
    for steps in evident:
        # Their rows were chosen among all, in any order.
        log_prior = special.gammaln(len(steps) + 1) - len(steps) * np.log(n_rows / 2)
        # A step may fall inside a block of rows, or take a few rows.
        for rows in (steps, np.unique(steps[:, None] + [-1, 0, 1])):
            if len(rows) * moving + width <= n_rows / 2:
                columns = design.T[:moving] * (np.arange(n_rows) < rows[:, None, None])
                columns = dct(columns, norm="ortho").reshape(1, -1, n_rows)
                groups.append(Alternatives(columns, log_prior - (len(rows) > 1)))
    if may_be_smooth:  # a smooth change is one in the lowest frequencies
        groups += [
            Alternatives(np.eye(k, n_rows, 1)[None], -3.0) for k in (4, 10) if 4 * k < n_rows
        ]
    return groups


def _in_blocks(series: Series, shortest: int) -> Blocks:
    units, seen, design = series.units, series.seen, series.design
    n_rows, (values, weights) = len(units), series.averaged()
    for _ in range(2):  # a season is neither a change nor, once known, noise
        rest = (values - values @ weights / weights.sum()) * (weights > 0)
        if (cycle := sharpest_cycle(rest, _LEAST_CYCLES)) is None:
            break
        values = values - cycle[1]
    length = max(min(n_rows // _BLOCKS, shortest // 3), 1)
    starts = block_edges(n_rows, n_rows // length)[:-1]
    if length > 1:
        values, design, weights, units, seen = (
            np.add.reduceat(part, starts)
            for part in (values * weights, design * weights[:, None], weights, units, seen)
        )
        size = np.maximum(weights, 1e-300)
        values, design = values / size, design / size[:, None]
        units, seen = units / np.maximum(seen, 1), np.sign(seen)
    kept = weights > 0
    root = np.sqrt(weights[kept])
    return Blocks(values[kept] * root, design[kept] * root[:, None], starts[kept], units, seen)


def prepare(series: Series, shortest: int, most: int) -> tuple[Scan, NullModel, FloatArray] | None:
    """A series' scan, its noise and its statistics; None if it is too short or never moves."""
    from scipy.fft import dct

    n_rows = len(series.units)
    values, design, starts, units, seen = _in_blocks(series, shortest)
    size, width = design.shape
    values = values - design @ np.linalg.lstsq(design, values, 1e-9)[0]
    if size < width + 3 or values @ values < 1e-20 * size:
        return None

    grid = _grid(design, starts, n_rows, shortest, min(max(2 * n_rows // shortest, 20), 128))
    before = dct(design.T * (np.arange(size) < grid.points[:, None, None]), norm="ortho")
    share = grid.points[1:-1, None] / size
    favour = (4 * share * (1 - share)) ** 0.25
    scan = Scan(
        grid, before.reshape(-1, size).astype(np.float32), min(most, len(_STEP_SHARES)), favour
    )

    transform = dct(values, norm="ortho")
    observed = statistics(scan, transform[:, None])
    # Nearly white noise that steps explain little of has a large p-value under any fair model.
    r, variance = float(values[1:] @ values[:-1] / (values @ values)), np.mean(values**2)
    limits = _UNREMARKABLE[: scan.most] * width * variance
    if abs(r) < 0.6 and np.all(observed[:, 0] < limits * min((1 + r) / (1 - r), 1.5)):
        return scan, first_order_null(values, r), observed
    moving = min(width, _WIDEST_MOVING, size - width - 2)
    evident = []
    if observed.max() * (1 + (scan.most == 1)) > _EVIDENT * (values @ values):
        most = min(n_rows // shortest - 1, _MOST_STEPS, (size // 2 - width) // moving)
        fine = _grid(design, starts, n_rows, shortest, 2 * _BLOCKS)
        evident = _evident_steps(values, design, fine, most)
    may_be_smooth = series.name == MEAN and len(evident) > 0
    groups = _alternatives(design, before[1:-1, :moving], evident, may_be_smooth)
    memory = field_memory(units, seen, series.pairs)
    spectra = null_spectra(memory, size, _SLOW_PRIORS[series.kind])
    return scan, fit_null(transform, before[-1], groups, *spectra), observed


def _replicates(prepared: list[tuple[Scan, NullModel]], task: Task) -> FloatArray:
    from scipy.fft import dct

    rng, count = np.random.default_rng(task[0]), task[1]
    signs = random_signs(rng, max(len(null.innovations) for _, null in prepared), count)
    found = []
    for scan, null in prepared:
        # Evenly spread quantiles of the mixture leave less to chance than draws from it.
        quantiles = (rng.permutation(count) + rng.random()) / count
        drawn = np.searchsorted(null.weights.cumsum()[:-1], quantiles)
        flipped = signs[: len(null.innovations)] * null.innovations[:, None].astype(np.float32)
        noise = dct(flipped, axis=0, norm="ortho", overwrite_x=True)
        noise *= np.sqrt(null.spectra.T, dtype=np.float32)[:, null.which[drawn]]
        variance = null.squares[drawn] / rng.chisquare(null.dof[drawn])
        found.append(statistics(scan, noise) * variance)
    return np.vstack(found)


def weighted_pvalues(pooled: FloatArray, shares: FloatArray) -> FloatArray:
    """Each entry's p-value within its row, over that row's share.

    Ranks cannot tell strong evidence from overwhelming, so a row's largest entry is judged by how
    far it leads. Every column is treated alike, so this affects power and not size.
    """
    count, rows = pooled.shape[1], np.arange(len(pooled))[:, None]
    order, ranks = np.argsort(pooled, axis=1), np.empty(pooled.shape)
    ranks[rows, order] = np.arange(count, 0, -1) / count
    second, first = pooled[rows, order[:, -2:]].T
    ranks[rows[:, 0], order[:, -1]] *= np.exp(6 - 6 * first / np.maximum(second, 1e-300))
    return np.where(pooled > 0, ranks, 1.0) / shares[:, None]


def find_evidence(
    evidence: list[Series], min_length: int, max_changes: int, resampling: Resampling
) -> Outcome:
    """Test the hypothesis that none of the series has a step."""
    made = {each.name: prepare(each, min_length, max_changes) for each in evidence}
    ready = {name: parts for name, parts in made.items() if parts is not None}
    if not ready:
        return Outcome(1.0, (), {})
    observed = np.vstack([parts[2] for parts in ready.values()])
    kinds = [each.kind for each in evidence if each.name in ready]
    by_series = np.array([_KIND_SHARES[kind] / kinds.count(kind) for kind in kinds])
    shares = np.outer(by_series, _STEP_SHARES[: len(observed) // len(ready)]).ravel()

    def judge(replicates: FloatArray) -> tuple[float, FloatArray]:
        each = weighted_pvalues(np.hstack([observed, replicates]), shares)
        least = each.min(axis=0)
        return float(np.mean(least <= least[0])), each[:, 0].reshape(len(ready), -1).min(axis=1)

    prepared = [parts[:2] for parts in ready.values()]
    cells = sum(scan.before.size + 3 * len(scan.grid.points) ** 2 for scan, _ in prepared)
    pvalue, each = judge(resampling.replicates(_replicates, prepared, cells, lambda x: judge(x)[0]))
    shown = (each * by_series <= _CONVINCING) | (each == each.min())
    names = tuple(name for name, is_shown in zip(ready, shown, strict=True) if is_shown)
    return Outcome(pvalue, names, {name: x[1].independent_rows() for name, x in ready.items()})
