"""Where a step lies, how sure that is, and what it changed."""

from typing import NamedTuple

import numpy as np
from scipy import special

from statera._core.types import FloatArray
from statera.changepoint.calibrated.evidence import MEAN, PERSISTENCE, SPREAD, Series

_CLEAR = 0.003  # the p-value, at a known row, below which an aspect is said to have changed


class Profile(NamedTuple):
    """heights[r] is twice the log-likelihood that a step after r rows gains; -inf if none fits."""

    heights: FloatArray
    innovations: FloatArray


def _whitened(values: FloatArray, r: float) -> FloatArray:
    out = values.copy()
    out[1:] -= r * values[:-1]
    out[0] *= np.sqrt(1 - r * r)
    return out


def _step_gains(values: FloatArray, design: FloatArray, moving: int, r: float) -> FloatArray:
    """Squares explained, in AR(1) noise, if the first columns' coefficients change at each row."""
    white, columns = _whitened(values, r), _whitened(design, r)
    basis, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    basis = basis[:, sizes > 1e-9 * sizes[0]]
    others = np.column_stack([white - basis @ (white @ basis), basis])
    # Whitened, a column that starts at a row keeps its raw value there.
    later, first = columns[:, :moving, None], design[:, :moving, None]
    products = later * np.column_stack([columns[:, :moving], others])[:, None]
    sums = products[::-1].cumsum(axis=0)[::-1] - products
    sums += first * np.column_stack([design[:, :moving], others])[:, None]
    own, cross, shared = sums[..., :moving], sums[..., moving, None], sums[..., moving + 1 :]
    ridge = 1e-11 * np.sum(design[:, :moving] ** 2) * np.eye(moving)
    gram = own - shared @ shared.transpose(0, 2, 1) + ridge
    return np.sum(cross * (cross / gram if moving == 1 else np.linalg.solve(gram, cross)), (1, 2))


def step_profile(
    values: FloatArray, weights: FloatArray, design: FloatArray, moving: int, allowed: slice
) -> Profile:
    """The evidence for a step at each row, in a regression with AR(1) noise.

    The noise is what the best `allowed` step leaves. Only half of a positive autocorrelation is
    taken out: all of it would stake the place on one row's jump, and real changes take a few rows.
    The variance is the noisier side's, raised for the dependence that is left.
    """
    rows, innovations = np.flatnonzero(weights), np.zeros(len(values))
    split = np.searchsorted(rows, np.arange(len(values) + 1))
    fits = (split > moving) & (split < len(rows) - moving)
    heights = np.full(len(split), -np.inf)
    if not fits[allowed].any():
        return Profile(heights, innovations)
    root = np.sqrt(weights[rows])
    values, design = values[rows] * root, design[rows] * root[:, None]
    heights[fits] = _step_gains(values, design, moving, 0.0)[split[fits]]
    best, size = split[allowed][heights[allowed].argmax()], len(rows)
    stepped = np.hstack([design, design[:, :moving] * (np.arange(size) >= best)[:, None]])
    rest = values - stepped @ np.linalg.lstsq(stepped, values, 1e-9)[0]
    floor = 1e-20 * (values @ values) + 1e-300
    r = float(rest[1:] @ rest[:-1] / (rest @ rest + floor))
    r = r / 2 if r > 0 else max(r, -0.9)
    innovations[rows] = white = _whitened(rest, r)
    width = int(np.sqrt(size))
    summed = np.convolve(white, np.ones(width))  # Bartlett's window
    # Fitting the step and the level took some of the slow variation away.
    excess = max(float(summed @ summed / (white @ white + floor)) * (1 / width + 3 / size), 1.0)
    variance = max(float(np.mean(side**2)) for side in np.split(white, [best])) * excess + floor
    heights[fits] = _step_gains(values, design, moving, r)[split[fits]] / variance
    return Profile(heights, innovations)


def _series_profile(series: Series, allowed: slice) -> Profile:
    values, weights = series.averaged()
    if series.name == SPREAD:  # its noise grows with its level
        values = np.cbrt(np.maximum(1 + values, 1e-6))
    return step_profile(values, weights, series.design, series.design.shape[1], allowed)


def joint_heights(evidence: list[Series], allowed: slice) -> FloatArray:
    """The series' profiles, added, and scaled down as far as they repeat each other."""
    profiles = [_series_profile(each, allowed) for each in evidence]
    profiles = [each for each in profiles if np.isfinite(each.heights).any()] or profiles
    noise = np.array([each.innovations for each in profiles])
    noise /= np.maximum(np.linalg.norm(noise, axis=1, keepdims=True), 1e-300)
    overlap = max(np.linalg.eigvalsh(noise @ noise.T)[-1], 1.0)
    return np.sum([each.heights for each in profiles], axis=0) / overlap


def interval(heights: FloatArray, at: int, alpha: float) -> tuple[int, int]:
    """The first and last row that a likelihood-ratio test at `alpha` would not reject.

    The ratio's limit is the larger of two exponential variables, one for each side.
    """
    near = np.flatnonzero(heights >= heights[at] + 2 * np.log(1 - np.sqrt(1 - alpha)))
    return int(near[0]), int(near[-1])


def what_changed(evidence: list[Series], at: int, has_trend: bool) -> str:
    """The aspects that clearly differ across row `at`; failing that, the one that differs most."""
    pvalues: dict[str, float] = {}
    for each in evidence:
        gain = max(_series_profile(each, slice(at, at + 1)).heights[at], 0.0)
        name = {SPREAD: "variance", MEAN: "trend" if has_trend else MEAN}.get(each.name, each.name)
        name = PERSISTENCE if each.kind == PERSISTENCE else name
        pvalues[name] = min(pvalues.get(name, 1.0), special.chdtrc(each.design.shape[1], gain))
    least = max(min(pvalues.values(), default=0.0), _CLEAR)
    return ", ".join(name for name, pvalue in pvalues.items() if pvalue <= least)
