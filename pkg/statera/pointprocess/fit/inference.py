"""Bounds and p-values, from the limit law or from permuting the periods."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.parallel import parallel_map
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera._numerics.chisquare import WeightedChiSquare
from statera.pointprocess.fit.moments import Moments, lagged_sum, logarithm
from statera.pointprocess.fit.plan import MOST_PERMUTATIONS, Plan

Batch = tuple[np.random.SeedSequence, int]
TIE = 1 - 1e-12  # a shuffle that falls short by rounding alone still counts
_LEAST_STRATUM = 8  # periods, on average
_MOST_PRODUCTS = 2e10  # about two seconds
_BATCH_VALUES, _MOST_IN_BATCH = 2**19, 250
# What the limit law needs: periods in all and per lag, and how large its neglected terms may be.
_LEAST_PERIODS, _PERIODS_PER_LAG = 200, 12
_MOST_FROM_OUTLIERS, _MOST_SHIFT = 0.5, 0.03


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


def limit_is_accurate(moments: Moments, plan: Plan) -> bool:
    """Whether each term that the limit law of centred products neglects is small."""
    n, covariance = int(plan.observed.sum()), moments.covariance
    pairs, squares = moments.pairs(plan.max_lag), np.vdot(covariance, covariance)
    short = n < max(_LEAST_PERIODS, _PERIODS_PER_LAG * plan.max_lag)
    if plan.adjustments or short or 2 * pairs < n:
        return False
    sizes = np.einsum("tj,tj->t", moments.residuals, moments.residuals)[plan.observed]
    outliers = sizes.var() ** 2 / (2 * pairs * squares**2)
    # With many dimensions the law is narrow, and errors of order 1 / n in its mean show.
    narrowness = np.trace(covariance) ** 2 / squares * np.sqrt(plan.max_lag)
    shift = narrowness * (1 + np.mean(np.diag(covariance) ** 2)) / pairs
    return bool(outliers < _MOST_FROM_OUTLIERS and shift < _MOST_SHIFT)


def settle_method(moments: Moments, plan: Plan) -> Plan:
    """The plan with its method, and its number of permutations, chosen."""
    method, n_boot = plan.method, plan.n_boot
    if method == "auto":
        # With gaps the means in eq. 5 no longer cancel to first order, as Theorem 3 needs.
        paper_holds = plan.basis is not None or plan.observed.all()
        holds = limit_is_accurate(moments, plan) if plan.centred else paper_holds
        method = "asymptotic" if holds else "permutation"
    needed = int(np.ceil(1 / plan.level - 1 - 1e-9))
    if n_boot is None:
        n, d = moments.residuals.shape
        costly = plan.centred and 999 * plan.max_lag * (n + 100) * d * d > _MOST_PRODUCTS
        n_boot = min(max(199 if costly else 999, needed), MOST_PERMUTATIONS)
    if method == "permutation":
        if n_boot < needed:
            raise InputError(
                f"alpha={plan.level:g} needs n_boot of at least {needed}, or method='asymptotic'."
            )
        require_memory(32.0 * n_boot * plan.max_lag, "The permutations", "Lower n_boot or max_lag.")
    return replace(plan, method=method, n_boot=n_boot)


def _sizes(moments: Moments, lags: IntArray) -> FloatArray:
    return np.array([moments.pairs(k) / moments.inflation(k) for k in lags])


def asymptotic(moments: Moments, lags: IntArray, acf: FloatArray, level: float) -> Inference:
    """Theorem 3, through the eigenvalues of R."""
    values, sizes = moments.eigenvalues / moments.trace, _sizes(moments, lags)
    joint = float(sizes @ acf**2)
    if moments.basis is None:  # the theorem scales by n, not by the n - k pairs
        sizes = sizes * len(moments.observed) / (len(moments.observed) - lags)
    weights = np.outer(values, values)
    law = WeightedChiSquare(weights)
    return Inference(
        np.sqrt(law.isf(level) / sizes),
        np.array([law.sf(x) for x in sizes * acf**2]),
        Portmanteau(joint, WeightedChiSquare(weights, len(lags)).sf(joint)),
    )


def liberal_from(moments: Moments, plan: Plan) -> int | None:
    """The lag from which a term that Theorem 3 neglects adds 15% to the variance of eq. 5."""
    if plan.method != "asymptotic" or plan.basis is not None:
        return None
    (n, d), lags = moments.residuals.shape, np.arange(1, plan.max_lag + 1)
    affected = lags[2 * d * lags > 0.15 * (n - lags) * np.trace(moments.covariance)]
    return int(affected[0]) if len(affected) else None


def strata(plan: Plan) -> list[IntArray]:
    """Periods that may trade places: those alike in each season that leaves enough of them."""
    at = np.flatnonzero(plan.observed)
    levels = np.zeros(len(at), np.int64)
    for codes in plan.seasons if plan.centred else ():
        finer = np.unique(levels * len(codes) + codes[at], return_inverse=True)[1]
        if _LEAST_STRATUM * (finer.max() + 1) <= len(at):
            levels = finer
    return [at[levels == level] for level in range(levels.max() + 1)]


def batches(moments: Moments, n_boot: int, entropy: list[int] | None) -> list[Batch]:
    """The permutations in tasks, which do not depend on the number of workers. A fit that stored
    no seed gets a fixed one."""
    n, d = moments.scaled.shape
    size = int(np.clip(_BATCH_VALUES // (d * (n + d)), 1, _MOST_IN_BATCH))
    counts = [min(size, n_boot - done) for done in range(0, n_boot, size)]
    seeds = np.random.SeedSequence(entropy or [1]).spawn(len(counts))
    return list(zip(seeds, counts, strict=True))


def draw_orders(periods: int, groups: list[IntArray], batch: Batch) -> IntArray:
    """One permutation of the periods per row."""
    rng, orders = np.random.default_rng(batch[0]), np.tile(np.arange(periods), (batch[1], 1))
    for at in groups:
        orders[:, at] = rng.permuted(orders[:, at], axis=1)
    return orders


def _refitted(moments: Moments, orders: IntArray) -> FloatArray:
    """Shuffled residuals with each period's own variance, and the mean taken out again."""
    assert moments.basis is not None and moments.expected is not None
    live, residuals = moments.expected > 0, moments.residuals
    latent = np.maximum(np.expm1(np.diag(moments.gamma0)), 0)
    sd = np.sqrt(latent + 1 / np.where(live, moments.expected, 1))
    series = (residuals / sd).take(orders, axis=0) * (sd * live)
    series -= moments.basis @ (moments.basis.T @ series)
    squares = np.einsum("btj,btj->bj", series, series).clip(1e-300)
    series *= np.sqrt((residuals**2).sum(axis=0) / squares)[:, None]
    return np.asarray(series)


def shuffled(moments: Moments, groups: list[IntArray], adjusted: bool, batch: Batch) -> FloatArray:
    """A stack of series without autocorrelation, in the form whose products are taken."""
    orders = draw_orders(len(moments.observed), groups, batch)
    if moments.centred and adjusted:
        return _refitted(moments, orders)
    return (moments.scaled if moments.basis is None else moments.residuals).take(orders, 0)


def _permuted(shared: tuple[Moments, IntArray, list[IntArray], bool], batch: Batch) -> FloatArray:
    moments, lags, groups, adjusted = shared
    series = shuffled(moments, groups, adjusted, batch)
    out = np.empty((len(series), len(lags)))
    for column, lag in enumerate(lags):
        if moments.centred:
            gamma, inflation = moments.gamma(lag, series), 1.0
        else:
            ratio = lagged_sum(series, series, lag) / moments.pairs(lag)
            if adjusted:  # shuffled residuals have lost only their mean
                ratio += 1 + moments.covariance / moments.observed.sum()
            gamma, inflation = logarithm(ratio), moments.inflation(lag)
        out[:, column] = np.einsum("bij,bij->b", gamma, gamma) * inflation
    return np.asarray(np.sqrt(out) / moments.trace)


def permutation(
    moments: Moments,
    lags: IntArray,
    acf: FloatArray,
    plan: Plan,
    entropy: list[int],
    n_jobs: int | None,
    progress: bool | None,
) -> Inference:
    """Shuffle the observed periods. A shuffle with a zero product counts as more extreme."""
    assert plan.n_boot is not None
    shared = moments, lags, strata(plan), bool(plan.adjustments)
    tasks = batches(moments, plan.n_boot, entropy)
    null = np.vstack(
        parallel_map(
            _permuted,
            shared,
            tasks,
            n_jobs=n_jobs,
            progress=progress,
            label="Permutations",
            threads=True,
        )
    )
    sizes, total = _sizes(moments, lags), plan.n_boot + 1
    joint = float(sizes @ acf**2)
    return Inference(
        np.sort(null, axis=0)[-int(plan.level * total + 1e-9)],
        (1 + (null >= TIE * acf).sum(axis=0)) / total,
        Portmanteau(joint, float(1 + (null**2 @ sizes >= TIE * joint).sum()) / total),
    )
