"""A test for change within a segment, under the data's own dependence.

Each row contributes one short vector of scores, and a change in the parameters is a step in that
vector's mean. Whatever the dependence across space, it is inside the vector. Dependence over time
is modelled by an autoregression, and the wild bootstrap of its innovations shows how large the
steps look when nothing changes.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from statera._core.parallel import parallel_map
from statera._core.seeds import spawn_seeds
from statera._core.types import FloatArray, IntArray
from statera._kernels.changepoint_cusum import ScoreScan
from statera.changepoint.scores import Scores

_PLAUSIBLE = 30.0  # per coefficient: a series' statistic seldom passes this by chance
_MOST_CHANGES = 6  # that one test looks for at once
_CELLS_PER_TASK = 5_000_000


class Scan(NamedTuple):
    """The arguments of `ScoreScan`."""

    design: FloatArray
    columns: IntArray
    grid: IntArray
    allowed: np.ndarray
    inverses: FloatArray
    most: int


class NullModel(NamedTuple):
    scan: Scan
    innovations: FloatArray
    ar: FloatArray


def _principal_axes(scores: FloatArray, information: FloatArray) -> FloatArray:
    """Uncorrelated combinations that do not depend on the parameterisation.

    Directions that carry no information, or do not vary from row to row, are left out.
    """
    size = np.sqrt(np.maximum(np.diag(information), 0))
    scale = np.divide(1, size, out=np.zeros_like(size), where=size > 1e-100)
    values, vectors = np.linalg.eigh(information * scale * scale[:, None])
    whitened = scores * scale @ (vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9]))
    centred = whitened - whitened.mean(axis=0)
    values, vectors = np.linalg.eigh(centred.T @ centred)
    return whitened @ vectors[:, values > 1e-12 * values.max(initial=0)]


def score_series(scores: Scores) -> tuple[FloatArray, FloatArray, IntArray, IntArray]:
    """Nearly uncorrelated series of scores, weighted by how many values each row has.

    Returns them, their regressors, the range of regressors for each, and the rows with data.
    """
    design = scores.design
    counts = (~np.isnan(design.values)).sum(axis=1)
    rows = np.flatnonzero(counts)
    n_site, first_slope = design.site.shape[1], int(design.has_intercept)
    coef = scores.optimum.coef
    fitted = design.site @ coef[:n_site] + (design.time @ coef[n_site:])[:, None]
    residuals = np.nan_to_num(design.values - fitted)

    blocks = [_principal_axes(scores.covariance_scores, scores.covariance_information)]
    if n_site > first_slope:
        slopes = design.site[:, first_slope:]
        blocks.append(_principal_axes(residuals @ slopes, slopes.T @ slopes))
    columns = [(0, 1)] * sum(block.shape[1] for block in blocks)
    regressors = np.ones((len(counts), 1 + first_slope * bool(design.time.size)))
    if design.has_intercept or design.time.size:
        blocks.append(residuals.sum(axis=1, keepdims=True))
        regressors = np.hstack([regressors, design.time])
        columns.append((1, regressors.shape[1]) if design.time.size else (0, 1))
    weight = np.sqrt(counts[rows] / counts.sum())
    series = np.hstack(blocks)[rows].T / weight
    ranges = np.array(columns, dtype=np.int64).reshape(-1, 2)
    return (
        np.ascontiguousarray(series),
        np.ascontiguousarray(regressors[rows].T * weight),
        ranges,
        rows,
    )


def plan_scan(
    design: FloatArray, columns: IntArray, rows: IntArray, n_rows: int, shortest: int, most: int
) -> Scan:
    """Where changes are tried: up to 128 evenly spread rows, as nearby rows gain nearly alike."""
    points = min(max(n_rows // 6, 25), 128)
    inner = np.unique(np.linspace(shortest, n_rows - shortest, points).round())
    bounds = np.concatenate([[0], inner, [n_rows]])
    grid = np.searchsorted(rows, bounds).astype(np.int64)
    allowed = (bounds[:, None] - bounds >= shortest).astype(np.uint8)
    products = np.cumsum(design.T[:, :, None] * design.T[:, None], axis=0)
    sums = np.concatenate([0 * products[:1], products])[grid]
    gram = sums[:, None] - sums
    inverses = np.zeros_like(gram)
    np.divide(1, gram[..., 0, 0], out=inverses[..., 0, 0], where=gram[..., 0, 0] > 0)
    if len(design) > 1:
        usable = allowed.view(bool)
        inverses[usable, 1:, 1:] = np.linalg.pinv(gram[usable, 1:, 1:], 1e-10, hermitian=True)
    most = min(most, _MOST_CHANGES, n_rows // shortest - 1)
    return Scan(design, columns, grid, allowed, inverses.transpose(2, 3, 0, 1).copy(), most)


def _yule_walker(series: FloatArray, most: int) -> tuple[FloatArray, FloatArray]:
    """AR coefficients by (order, series, lag), and innovation variances by (order, series)."""
    n_series, n_rows = series.shape
    products = [np.sum(series[:, lag:] * series[:, : n_rows - lag], 1) for lag in range(most + 1)]
    acov = np.array(products).T / n_rows
    ar, variance = np.zeros((most + 1, n_series, most)), np.zeros((most + 1, n_series))
    variance[0] = acov[:, 0] + 1e-300
    for p in range(1, most + 1):
        before = ar[p - 1, :, : p - 1]
        partial = (acov[:, p] - np.sum(before * acov[:, p - 1 : 0 : -1], axis=1)) / variance[p - 1]
        ar[p, :, : p - 1], ar[p, :, p - 1] = before - partial[:, None] * before[:, ::-1], partial
        variance[p] = variance[p - 1] * (1 - partial**2)
    return ar, variance


def _centred(series: FloatArray, scan: Scan) -> FloatArray:
    centred = series.copy()
    for row, (low, high) in zip(centred, scan.columns, strict=True):
        design = scan.design[low:high]
        row -= design.T @ (scan.inverses[low:high, low:high, -1, 0] @ (design @ row))
    return centred


def fit_null(series: FloatArray, scan: Scan) -> tuple[FloatArray, NullModel]:
    """The observed statistics, and an autoregression for each series as if nothing changed.

    An autoregression can imitate steps, and the test would then lose power as they grew. So its
    order is chosen with the most evident steps taken out, and steps too large for chance are
    shrunk before its coefficients are fitted.
    """
    n_series, n_rows = series.shape
    series = _centred(series, scan)
    series /= np.sqrt(np.mean(series**2, axis=1, keepdims=True) + 1e-300)
    kernel, observed = ScoreScan(*scan), np.zeros((1, scan.most, n_series))
    kernel.run(series, np.zeros((n_series, 1)), np.ones((1, n_rows), np.int8), observed)
    statistics = observed[0].sum(axis=1)
    changes = 1 + int(np.argmax(statistics / np.arange(1, scan.most + 1)))
    rest = kernel.residuals[changes - 1]

    longest = max(1, min(int(n_rows ** (1 / 3)), 20))
    variances = _yule_walker(rest, longest)[1][1:]
    bic = n_rows * np.log(variances) + np.log(n_rows) * np.arange(longest)[:, None]
    widths = scan.columns[:, 1] - scan.columns[:, 0]
    # Time covariates fitted twice over leave a dip in the spectrum, which no order should chase.
    orders = np.where(widths > 1 + n_rows // 100, 1, 1 + bic.argmin(axis=0))
    excess = (observed[0, changes - 1] / (_PLAUSIBLE * (changes + 1) * widths))[:, None]
    series = rest + (series - rest) / np.maximum(excess, 1)
    ar = _yule_walker(series, int(orders.max()))[0][orders, np.arange(n_series)]
    # Estimates of persistence fall short in a short series; make up the first-order bias.
    total = ar.sum(axis=1)
    bias = (widths + (widths + 2) * total) / n_rows
    ar[:, 0] += np.clip(bias, 0, (1 - total) / 2) * (orders == 1)
    innovations = series.copy()
    for lag in range(1, ar.shape[1] + 1):
        innovations[:, lag:] -= ar[:, lag - 1, None] * series[:, :-lag]
    return statistics, NullModel(scan, innovations, np.ascontiguousarray(ar))


def _replicates(null: NullModel, task: tuple[np.random.SeedSequence, int]) -> FloatArray:
    seed, count = task
    bits = np.random.default_rng(seed).integers(
        2, size=(count, null.innovations.shape[1]), dtype=np.int8
    )
    out = np.zeros((count, null.scan.most, len(null.ar)))
    ScoreScan(*null.scan).run(null.innovations, null.ar, bits + bits - np.int8(1), out)
    return out.sum(axis=2)


def combined_pvalue(observed: FloatArray, replicates: FloatArray) -> float:
    """The p-value of the least of m^2 p_m, over the numbers of changes m.

    Each p_m comes from a log-normal curve, as ranks could not tell strong evidence from
    overwhelming. The curve treats every row alike, so it affects power and not size.
    """
    pooled = np.log(np.vstack([observed, replicates]) + 1e-300)
    median, high = np.quantile(pooled, [0.5, 0.9], axis=0)
    z = special.ndtri(0.9) * (pooled - median) / np.maximum(high - median, 1e-12)
    least = (special.log_ndtr(-z) + 2 * np.log(np.arange(1, len(observed) + 1))).min(axis=1)
    return float(np.mean(least <= least[0]))


def change_pvalue(
    scores: Scores,
    min_length: int,
    max_changes: int,
    n_boot: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    progress: bool | None,
) -> float:
    """For the hypothesis that the fitted segment holds no change."""
    series, design, columns, rows = score_series(scores)
    if len(series) == 0 or len(rows) < 4:
        return 1.0
    scan = plan_scan(design, columns, rows, len(scores.design.values), min_length, max_changes)
    observed, null = fit_null(series, scan)
    size = max(1, _CELLS_PER_TASK // (series.size * scan.most + scan.inverses.size))
    counts = [min(size, n_boot - done) for done in range(0, n_boot, size)]
    parts = parallel_map(
        _replicates,
        null,
        zip(spawn_seeds(rng, len(counts)), counts, strict=True),
        n_jobs=n_jobs,
        progress=progress,
        label="Calibration",
        threads=True,
    )
    return combined_pvalue(observed, np.vstack(parts))
