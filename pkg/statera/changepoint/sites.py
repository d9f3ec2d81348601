"""Making sites comparable: their outliers, scales and levels. Arrays are rows x sites, with NaN."""

from typing import NamedTuple

import numpy as np

from statera._core.types import FloatArray
from statera._kernels.changepoint_partition import running_deviations

# Scales plainly differ when their logs have a standard deviation above this, beyond chance.
_UNEQUAL_SCALES = 0.25
# Twice the ninth decile of the moves from row to row is 4.7 standard deviations of normal noise.
_OUTLIER_MOVES = 2.0
_FEWEST_FOR_SCALE = 10  # values; fewer leave a site's scale uncertain by more than a third


class Roughness(NamedTuple):
    """What no step disturbs. `excess` is how far an outlier lies beyond the limit, and otherwise 0.

    `moves` holds the size of each value's move from the one before, capped at that limit so
    that steps and outliers count for little. `sizes` is their mean by site.
    """

    excess: FloatArray
    moves: FloatArray
    sizes: FloatArray


def roughness(values: FloatArray) -> Roughness:
    """Outliers are judged against the running median of five values (Hampel's filter)."""
    deviations, moves = running_deviations(np.ascontiguousarray(values.T))
    counts = np.sum(~np.isnan(moves), axis=1, keepdims=True)
    decile = np.take_along_axis(np.sort(moves, axis=1), np.maximum(counts - 1, 0) * 9 // 10, 1)
    limit = np.where(decile > 0, _OUTLIER_MOVES * decile, np.inf)
    deviations -= np.clip(deviations, -limit, limit)
    np.minimum(moves, _OUTLIER_MOVES * decile, out=moves)
    sizes = np.nansum(moves, axis=1) / np.maximum(counts[:, 0], 1)
    return Roughness(np.nan_to_num(deviations, copy=False).T, moves.T, sizes)


def site_scales(values: FloatArray, rough: Roughness) -> FloatArray:
    """Each site's mean move from row to row, if those plainly differ; otherwise one for all.

    A change of the whole network cancels exactly between sites that share a scale.
    """
    counts = np.sum(~np.isnan(values), axis=0)
    known = (rough.sizes > 0) & (counts >= _FEWEST_FOR_SCALE)
    if not known.any():
        return np.full(len(counts), np.nanstd(values - np.nanmean(values, axis=0)) or 1.0)
    logs = np.log(rough.sizes[known])
    scales = np.full(len(counts), np.exp(logs.mean()))
    if logs.var() > _UNEQUAL_SCALES**2 + np.mean(1 / counts[known]):
        scales[known] = rough.sizes[known]
    return scales


def independent_columns(columns: FloatArray) -> FloatArray:
    """An orthonormal basis for what the columns add to a constant."""
    if columns.shape[1] == 0:
        return columns
    lengths = np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
    basis, sizes, _ = np.linalg.svd((columns - columns.mean(axis=0)) / lengths, full_matrices=False)
    return basis[:, sizes > 1e-9]


def _regressions(values: FloatArray, terms: FloatArray) -> tuple[FloatArray, FloatArray]:
    """An orthonormal basis that starts with the constant, and each column's coefficients on it."""
    basis = np.column_stack([np.full(len(terms), len(terms) ** -0.5), independent_columns(terms)])
    seen = ~np.isnan(values)
    coef = np.where(seen, values, 0).T @ basis
    if not seen.all():
        size = basis.shape[1]
        grams = seen.T @ (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
        grams = grams.reshape(-1, size, size) + 1e-12 * np.eye(size)
        coef = np.linalg.solve(grams, coef[..., None])[..., 0]
    return basis, coef.T


def site_residuals(values: FloatArray, terms: FloatArray) -> FloatArray:
    """What each column's own regression on a constant and the terms leaves. NaN stays NaN."""
    basis, coef = _regressions(values, terms)
    return values - basis @ coef


def term_effects(values: FloatArray, terms: FloatArray) -> FloatArray:
    """The terms' part of those regressions, at every row."""
    basis, coef = _regressions(values, terms)
    return basis[:, 1:] @ coef[1:]


def without_levels(values: FloatArray) -> FloatArray:
    """Less each site's level, which is fitted by least squares beside an effect for every row.

    A site's own mean would depend on the years in which it happens to report.
    """
    from scipy.sparse.linalg import LinearOperator, cg

    values = values - np.nanmean(values, axis=0)
    if not np.isnan(values).any():
        return values
    seen = 1.0 * ~np.isnan(values)
    by_row = np.maximum(seen.sum(axis=1), 1)
    by_site = seen.sum(axis=0)
    # The tiny ridge settles the constant that the rows' effects and the levels could exchange.
    normal = LinearOperator(
        (len(by_site),) * 2, lambda x: (1 + 1e-10) * by_site * x - (seen @ x / by_row) @ seen
    )
    totals = -(np.nansum(values, axis=1) / by_row) @ seen
    return np.asarray(values - cg(normal, totals, rtol=1e-10, atol=1e-9, maxiter=1000)[0])


def comparable(values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The values with outliers pulled in, over the sites' scales and less their levels; and those
    scales.
    """
    rough = roughness(values)
    scales = site_scales(values, rough)
    return without_levels((values - rough.excess) / scales), scales
