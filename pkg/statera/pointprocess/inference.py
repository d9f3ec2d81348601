"""Bounds and p-values, from Theorem 3 or from permuting the periods."""

from typing import NamedTuple

import numpy as np

from statera._core.parallel import parallel_map
from statera._core.seeds import Seed, spawn_seeds
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera.pointprocess.chisquare import WeightedChiSquare
from statera.pointprocess.moments import Moments, lagged_sum, logarithm


@stored("pointprocess.portmanteau", was="pointprocess.inference.Portmanteau")
class Portmanteau(NamedTuple):
    """The test of no autocorrelation at any of the lags."""

    statistic: float
    pvalue: float


class Inference(NamedTuple):
    """Bounds and p-values by lag, and the joint test."""

    bounds: FloatArray
    pvalues: FloatArray
    portmanteau: Portmanteau


def _sizes(moments: Moments, lags: IntArray) -> FloatArray:
    return np.array([moments.pairs(k) / moments.inflation(k) for k in lags])


def asymptotic(moments: Moments, lags: IntArray, acf: FloatArray, level: float) -> Inference:
    """Theorem 3, through the eigenvalues of R."""
    values, sizes = moments.eigenvalues / moments.trace, _sizes(moments, lags)
    joint = float(sizes @ acf**2)
    if moments.basis is None:  # the theorem scales by n, not by the n - k pairs
        sizes = sizes * len(moments.observed) / (len(moments.observed) - lags)
    law = WeightedChiSquare(values, values)
    return Inference(
        np.sqrt(law.isf(level) / sizes),
        np.array([law.sf(x) for x in sizes * acf**2]),
        Portmanteau(joint, WeightedChiSquare(values, values, len(lags)).sf(joint)),
    )


def _permuted(
    shared: tuple[Moments, IntArray], task: tuple[np.random.SeedSequence, int]
) -> FloatArray:
    (moments, lags), (seed, count) = shared, task
    at = np.flatnonzero(moments.observed)
    order = np.tile(np.arange(len(moments.observed)), (count, 1))
    order[:, at] = np.random.default_rng(seed).permuted(order[:, at], axis=1)
    adjusted = moments.basis is not None
    series = (moments.residuals if adjusted else moments.scaled)[order]
    out = np.empty((count, len(lags)))
    for column, lag in enumerate(lags):
        ratio = lagged_sum(series, series, lag) / moments.pairs(lag)
        if adjusted:  # shuffled residuals have lost only their mean
            ratio += 1 + moments.covariance / len(at)
        out[:, column] = (logarithm(ratio) ** 2).sum(axis=(1, 2)) * moments.inflation(lag)
    return np.asarray(np.sqrt(out) / moments.trace)


def permutation(
    moments: Moments,
    lags: IntArray,
    acf: FloatArray,
    level: float,
    n_boot: int,
    seed: Seed,
    n_jobs: int | None,
    progress: bool | None,
) -> Inference:
    """Shuffle the observed periods. A shuffle with a zero product counts as more extreme."""
    n, d = moments.scaled.shape
    batch = int(np.clip(2**19 // (d * (n + d)), 1, 250))
    counts = [min(batch, n_boot - done) for done in range(0, n_boot, batch)]
    tasks = zip(spawn_seeds(seed, len(counts)), counts, strict=True)
    null = np.vstack(
        parallel_map(
            _permuted,
            (moments, lags),
            tasks,
            n_jobs=n_jobs,
            progress=progress,
            label="Permutations",
            threads=True,
        )
    )
    sizes, tie = _sizes(moments, lags), 1 - 1e-12
    joint = float(sizes @ acf**2)
    return Inference(
        np.sort(null, axis=0)[-int(level * (n_boot + 1) + 1e-9)],
        (1 + (null >= tie * acf).sum(axis=0)) / (n_boot + 1),
        Portmanteau(joint, float(1 + (null**2 @ sizes >= tie * joint).sum()) / (n_boot + 1)),
    )
