"""Which discs of sites step against their rings.

A disc's contrast with its ring is prewhitened and summed in blocks. The share of those blocks'
squares that one step explains is set against its largest value over all regions when the blocks'
signs are flipped. That share is bounded, so several steps in one region, or one in very persistent
noise, can escape it however large they are. Those are caught by an F test against what the steps
leave, with Bonferroni's correction.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from statera._core.types import FloatArray, IntArray
from statera._kernels.changepoint_cusum import (
    flipped_maxima,
    penalised_steps,
    pooled_autoregression,
)
from statera.changepoint.local.regions import Regions, difference
from statera.changepoint.resampling import Task, block_edges, random_signs

_BLOCKS = 60
_ORDER = 8
_FLIP_SHARE = 0.9  # of the error rate; the F test has the rest
_STEP_PENALTY = 14.0  # in long-run variances: noise seldom offers a step worth this
_NOISE_TERMS = 6.0  # what the best step in mere noise explains, in long-run variances
_SLOW_WAVES = 10
_SLOW_LAG = 4  # a covariate is slow as far as it resembles itself so many rows later
_STEP_TERMS = 3.2  # how many of those lowest frequencies the best step in mere noise uses up
_POOLED_TERMS = 12.0  # the weight of like regions, beside a region's own


class Flips(NamedTuple):
    """The first four arguments of `flipped_maxima`."""

    blocks: np.ndarray
    shares: np.ndarray
    scales: np.ndarray
    leaves: np.ndarray | None


class LocalScan(NamedTuple):
    """By region. `strength` ranks them; `steps` marks the rows after which their mean steps."""

    flips: Flips
    statistic: FloatArray
    bound: FloatArray
    strength: FloatArray
    steps: np.ndarray

    def pvalues(self, maxima: FloatArray) -> FloatArray:
        """Each allows for every region and row having been tried."""
        beyond = len(maxima) - np.searchsorted(np.sort(maxima), self.statistic * (1 - 1e-5))
        flipped = (1 + beyond) / (1 + len(maxima)) / _FLIP_SHARE
        return np.minimum(np.minimum(flipped, self.bound / (1 - _FLIP_SHARE)), 1.0)


def flip_replicates(flips: Flips, task: Task) -> FloatArray:
    signs = random_signs(np.random.default_rng(task[0]), flips.blocks.shape[1], task[1])
    return flipped_maxima(*flips, signs).astype(float)


def _products(values: FloatArray, lag: int = 0) -> FloatArray:
    return np.einsum("rt,rt->r", values[:, lag:], values[:, : values.shape[1] - lag])


def _cusum_scales(weights: FloatArray, least: float) -> tuple[FloatArray, FloatArray]:
    """The share of the weight up to each column, and what makes a squared CUSUM there a gain."""
    whole = np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    shares = weights.cumsum(axis=1) / whole
    spread = shares * (1 - shares)
    return shares, (spread > 0.95 * least * (1 - least)) / np.maximum(spread * whole, 1e-300)


def _contrasts(values: FloatArray, seen: FloatArray, regions: Regions) -> tuple[FloatArray, ...]:
    """Regions x rows: centred contrasts times the roots of their weights, and those roots.

    Rows at which all sites are noisier weigh less.
    """
    discs, rings, sizes = regions
    values, seen = np.ascontiguousarray(values.T), np.ascontiguousarray(seen.T)
    seen = seen[:, :1] if seen.all() else seen
    contrasts, weights = difference(discs @ values, discs @ seen, rings @ values, rings @ seen)
    weights = np.broadcast_to(weights, contrasts.shape)
    single, present = contrasts[sizes[0]], weights[sizes[0]] > 0
    moves = np.abs(np.diff(single, axis=1)) * (both := present[:, 1:] & present[:, :-1])
    usual = moves.sum(axis=1, keepdims=True) / np.maximum(both.sum(axis=1, keepdims=True), 1)
    moves = np.minimum(moves / np.maximum(usual, 1e-300), 20)
    window = np.ones(min(9 + 50 // len(single), moves.shape[1]))
    total, count = (np.convolve(np.append(0, x.sum(axis=0)), window, "same") for x in (moves, both))
    root = np.sqrt(weights) * ((count + 5) / (total + 5))
    contrasts = contrasts * root
    level = np.einsum("rt,rt->r", contrasts, root) / np.maximum(_products(root), 1e-300)
    return contrasts - level[:, None] * root, root


def _filtered(values: FloatArray, ar: FloatArray) -> FloatArray:
    """Each row less its own autoregression."""
    out = values.copy()
    for lag in np.flatnonzero(ar.any(axis=0)) + 1:
        out[:, lag:] -= ar[:, lag - 1, None] * values[:, :-lag]
    return out


def _shared_memory(
    rest: FloatArray, gains: FloatArray, rows: FloatArray, sizes: list[slice], levels: float
) -> tuple[FloatArray, FloatArray]:
    """An autoregression for the regions of each size, from what their best steps leave; and each
    region's long-run variance, or its variance if that is more, from its first differences, which
    steps hardly touch. Regression has taken as much slow variation as so many `levels` would.
    """
    order = max(min(_ORDER, rest.shape[1] // 10), 1)
    sums = np.array([_products(rest, lag) for lag in range(order + 1)])
    relative = np.vstack([sums, gains]) / np.maximum(sums[0], 1e-300)
    ar, noise = np.zeros((len(rest), order)), (sums[0] - sums[1]) / np.maximum(rows, 1)
    for size in sizes:
        if (live := sums[0, size] > 0).any():
            *acov, explained = np.sort(relative[:, size][:, live])[:, live.sum() // 2]
            length = float(rows[size][live].mean())
            independent = length * max(live.sum() / 4, 1)
            fit = pooled_autoregression(
                np.array(acov), length / levels, independent, explained, _NOISE_TERMS
            )
            ar[size, : len(fit[0])] = fit[0]
            noise[size] *= max(fit[1], 1) / max(1 - acov[1], 1e-6)
    return ar, noise


def _slow_excess(
    blocks: FloatArray, variances: FloatArray, counts: IntArray, sizes: list[slice]
) -> FloatArray:
    """How much more than white noise each row of blocks varies at its lowest frequencies.

    Real stations wander a little over years, which no short autoregression shows.
    """
    length = blocks.shape[1]
    waves = np.arange(1, min(_SLOW_WAVES, length // 3) + 1)
    angles = np.pi / length * np.outer(np.arange(length) + 0.5, waves)
    terms = np.maximum(len(waves) - _STEP_TERMS * np.sqrt(counts), 1.5)
    own = 2 / length * _products(blocks @ np.cos(angles)) / np.maximum(variances, 1e-300)
    pooled = 0.0
    for size in sizes:  # larger discs average the noise away, and keep what wanders
        pooled = max(pooled, own[size].sum() / terms[size].sum())
        own[size] = (_POOLED_TERMS * pooled + own[size]) / (_POOLED_TERMS + terms[size])
    return np.maximum(own, 1)


def _kept_by_regression(basis: FloatArray) -> FloatArray:
    """The share of a step's squares, after each row, that regression on the basis leaves."""
    n_rows = len(basis)
    before = np.arange(1, n_rows + 1)
    whole = np.maximum(before * (n_rows - before), 1) / n_rows
    return np.maximum(1 - np.sum(basis.cumsum(axis=0) ** 2, axis=1) / whole, 0.02)


def _left_by_regression(basis: FloatArray, to_blocks: FloatArray) -> FloatArray:
    """The matrix that takes the sums of blocks to those of the residuals on the basis."""
    sums = to_blocks.T @ basis
    return np.eye(len(sums)) - sums @ sums.T / to_blocks.sum(axis=0)


def _fit_steps(
    series: FloatArray, root: FloatArray, basis: FloatArray, sizes: list[slice], least: float
) -> tuple[np.ndarray, FloatArray, FloatArray]:
    """Each region's steps, what they leave, and the autoregression of that."""
    weights, each = root**2, np.arange(len(series))
    rows, sums = np.count_nonzero(root, axis=1).astype(float), (series * root).cumsum(axis=1)
    shares, scales = _cusum_scales(weights, least)
    scales /= _kept_by_regression(basis)
    best = (sums**2 * scales).argmax(axis=1)
    before = (np.arange(series.shape[1]) <= best[:, None]) - shares[each, best, None]
    rest = series - (sums[each, best] * scales[each, best])[:, None] * root * before
    if basis.size:
        rest -= rest @ basis @ basis.T * (root > 0)
    levels = 1 + np.maximum(_products(basis.T, min(_SLOW_LAG, len(basis) - 1)), 0).sum()
    ar, noise = _shared_memory(rest, _products(series) - _products(rest), rows, sizes, levels)
    steps = np.zeros(series.shape, np.uint8)
    steps[each, best] = scales[each, best] > 0

    # Where the sum of what is left still strays far, the mean may step more than once.
    strays = np.ptp((rest * root).cumsum(axis=1), axis=1) ** 2 > 1.5 * noise * weights.sum(axis=1)
    for r in np.flatnonzero(strays & (noise > 0)):
        penalty = _STEP_PENALTY * noise[r]
        marks, means = penalised_steps(series[r] * root[r], weights[r], least, penalty)
        if marks.sum() > 1:
            steps[r], rest[r] = marks, series[r] - means * root[r]

    # A region may be more persistent than others of its size: by its own lag-one correlation, less
    # a standard error, and plus what fitting the steps took.
    white = _filtered(rest, ar)
    own = _products(white, 1) / np.maximum(_products(white), 1e-300)
    own += (own * (3 + 5.0 * steps.sum(axis=1)) - np.sqrt(rows)) / np.maximum(rows, 1)
    zeros, own = np.zeros((len(ar), 1)), np.clip(own, 0, 0.95)[:, None]
    return steps, rest, np.hstack([ar, zeros]) + own * np.hstack([zeros + 1, -ar])


def scan_regions(
    values: FloatArray, seen: FloatArray, basis: FloatArray, regions: Regions, least: float
) -> LocalScan:
    """`values` is rows x sites. A step leaves at least the share `least` on either side.

    The orthonormal columns of `basis` have been regressed out of every site.
    """
    series, root = _contrasts(values, seen, regions)
    series[_products(series) < 1e-20 * np.vdot(values, values) / values.shape[1]] = 0
    steps, rest, ar = _fit_steps(series, root, basis, regions.sizes, least)
    counts = np.maximum(steps.sum(axis=1, dtype=np.int64), 1)

    edges = block_edges(len(values), _BLOCKS)
    to_blocks = np.repeat(np.eye(len(edges) - 1), np.diff(edges), axis=0)
    left, whole = ((_filtered(x, ar) * root) @ to_blocks for x in (rest, series))
    mass = root**2 @ to_blocks
    blocks, total = np.count_nonzero(mass, axis=1), np.maximum(mass.sum(axis=1), 1e-300)
    dof = np.maximum(blocks - 2 * counts - 1, 1)
    left *= (mass > 0) / np.sqrt(np.maximum(mass, 1e-300))
    variance = _products(left) / dof
    excess = _slow_excess(left, variance * blocks / mass.shape[1], counts, regions.sizes)

    leaves = _left_by_regression(basis, to_blocks)
    if basis.size:  # filtering has put a little of the covariates back
        whole = whole @ leaves.T * (mass > 0)
    whole -= mass * (whole.sum(axis=1) / total)[:, None]
    whole /= np.maximum(np.sqrt(_products(whole) / total), 1e-300)[:, None]
    shares, scales = _cusum_scales(mass, least)
    scales[:, ::2] *= mass.shape[1] < _BLOCKS  # neighbouring places gain nearly alike
    scales /= _kept_by_regression(basis)[edges[1:] - 1]
    # Flipped blocks lose to the covariates what the record's did, and so for a second time.
    cusums = whole.cumsum(axis=1) ** 2 * scales * (np.trace(leaves) / len(leaves))
    single = [np.ascontiguousarray(x, np.float32) for x in (whole, shares, scales, leaves)]
    flips = Flips(single[0], single[1], single[2], single[3] if basis.size else None)

    gains, memory = np.maximum(_products(series) - _products(rest), 0), ar.sum(axis=1)
    if basis.size:  # what they leave of a step is not slow, so it is weighed after whitening
        white = _products(_filtered(series, ar)) - _products(_filtered(rest, ar))
        gains = np.clip(white / (1 - memory) ** 2, 0, gains)
    strength = gains / np.maximum(variance * excess / (1 - memory) ** 2, 1e-20 * gains + 1e-300)
    # The long-run variance is less sure, the more persistent the noise.
    tail = special.fdtrc(counts, dof, strength / counts / (1 + np.clip(memory, 0, 1)))
    tries = len(series) * np.exp(counts * np.log(_BLOCKS / 3) - special.gammaln(counts + 1))
    return LocalScan(flips, cusums.max(axis=1) / excess, tail * tries, strength, steps)


def step_rows(scan: LocalScan, region: int) -> IntArray:
    """The number of rows before each of the region's steps."""
    return np.flatnonzero(scan.steps[region]) + 1
