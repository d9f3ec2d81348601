"""Bounds and p-values, from the limiting distribution or from permuting the periods.

Without autocorrelation, the number of pairs times the squared norm of Gamma_k tends to a weighted
sum of chi-squares, whose weights are the products of R's eigenvalues (Gervini 2025, Theorem 3).
Permutations are exact for independent periods. After an adjustment they shuffle residuals and fit
the mean again, as in Freedman and Lane (1983, Journal of Business and Economic Statistics 1).
"""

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

Batch = tuple[np.random.SeedSequence, int]  # a seed, and a number of permutations
TIE = 1 - 1e-12  # a shuffle that falls short by rounding alone still counts
# Periods are shuffled within a season's levels only if these hold 8 periods on average. Smaller
# strata would leave most periods next to their old neighbours.
_LEAST_STRATUM = 8
_MOST_PRODUCTS = 2e10  # multiplications in 999 permutations: about two seconds
_BATCH_VALUES = 2**19  # 4 MB of shuffled series, which stay in the processor's cache
_MOST_IN_BATCH = 250  # so that 999 permutations can keep four workers busy
# The limiting distribution is used only for a long series, and where two terms that it neglects are
# small: the variance that outlying periods add, and the shift of its mean. The trials of false
# alarms in docs/pointprocess-figures.md run with these limits.
_LEAST_PERIODS = 200
_PERIODS_PER_LAG = 12
_MOST_FROM_OUTLIERS = 0.5
_MOST_SHIFT = 0.03


@stored("pointprocess.portmanteau", was="pointprocess.inference.Portmanteau")
class Portmanteau(NamedTuple):
    """The test of no autocorrelation at any of the lags."""

    statistic: float
    pvalue: float


class Inference(NamedTuple):
    """Bounds and p-values by lag, and the joint test.

    After permutations, `all_joint` holds the joint p-value of the series, and then that of each
    shuffle as if it were the series. Otherwise it holds only the first.
    """

    bounds: FloatArray
    pvalues: FloatArray
    portmanteau: Portmanteau
    all_joint: FloatArray


def limit_is_accurate(moments: Moments, plan: Plan) -> bool:
    """Whether each term that the limiting distribution of centred products neglects is small."""
    n = int(plan.observed.sum())
    pairs = moments.pairs(plan.max_lag)
    short = n < max(_LEAST_PERIODS, _PERIODS_PER_LAG * plan.max_lag)
    if plan.adjustments or short or 2 * pairs < n:
        return False
    covariance = moments.covariance
    squared_norm = np.vdot(covariance, covariance)
    by_period = np.einsum("tj,tj->t", moments.residuals, moments.residuals)[plan.observed]
    outliers = by_period.var() ** 2 / (2 * pairs * squared_norm**2)
    # With many dimensions the distribution is narrow, and errors of order 1 / n in its mean show.
    narrowness = np.trace(covariance) ** 2 / squared_norm * np.sqrt(plan.max_lag)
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
    needed = int(np.ceil(1 / plan.level - 1 - 1e-9))  # for a p-value as small as the level
    if n_boot is None:
        n, d = moments.residuals.shape
        # A logarithm costs about as much as 100 multiplications.
        costly = plan.centred and 999 * plan.max_lag * (n + 100) * d * d > _MOST_PRODUCTS
        n_boot = min(max(199 if costly else 999, needed), MOST_PERMUTATIONS)
    if method == "permutation":
        if n_boot < needed:
            raise InputError(
                f"alpha={plan.level:g} needs n_boot of at least {needed}, or method='asymptotic'."
            )
        require_memory(32.0 * n_boot * plan.max_lag, "The permutations", "Lower n_boot or max_lag.")
    return replace(plan, method=method, n_boot=n_boot)


def _effective_pairs(moments: Moments, lags: IntArray) -> FloatArray:
    pairs = np.array([moments.pairs(k) / moments.inflation(k) for k in lags])
    return pairs / moments.shared_noise_inflation


def asymptotic(moments: Moments, lags: IntArray, acf: FloatArray, level: float) -> Inference:
    """Theorem 3, through the eigenvalues of R."""
    eigenvalues = moments.eigenvalues / moments.trace
    weights = np.outer(eigenvalues, eigenvalues)
    pairs = _effective_pairs(moments, lags)
    statistic = float(pairs @ acf**2)
    joint = WeightedChiSquare(weights, len(lags)).sf(statistic)
    if moments.basis is None:  # the theorem scales by n, not by the n - k pairs
        pairs = pairs * len(moments.observed) / (len(moments.observed) - lags)
    null = WeightedChiSquare(weights)
    return Inference(
        bounds=np.sqrt(null.isf(level) / pairs),
        pvalues=np.array([null.sf(x) for x in pairs * acf**2]),
        portmanteau=Portmanteau(statistic, joint),
        all_joint=np.array([joint]),
    )


def liberal_from(moments: Moments, plan: Plan) -> int | None:
    """The lag from which a term that Theorem 3 neglects adds 15% to the variance of eq. 5."""
    if plan.method != "asymptotic" or plan.basis is not None:
        return None
    n, d = moments.residuals.shape
    lags = np.arange(1, plan.max_lag + 1)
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
    seed, count = batch
    rng = np.random.default_rng(seed)
    orders = np.tile(np.arange(periods), (count, 1))
    for at in groups:
        orders[:, at] = rng.permuted(orders[:, at], axis=1)
    return orders


def _refitted(moments: Moments, orders: IntArray) -> FloatArray:
    """Shuffled residuals with each period's own variance, and the mean taken out again."""
    assert moments.basis is not None and moments.expected is not None
    residuals = moments.residuals
    sd = moments.relative_sd()
    series = (residuals / sd).take(orders, axis=0) * (sd * (moments.expected > 0))
    series -= moments.basis @ (moments.basis.T @ series)
    # Each bin gets its own sum of squares back, so that R serves for every shuffle.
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
    """The autocorrelations of one batch of shuffles, as shuffles by lags."""
    moments, lags, groups, adjusted = shared
    series = shuffled(moments, groups, adjusted, batch)
    squares = np.empty((len(series), len(lags)))
    for column, lag in enumerate(lags):
        if moments.centred:
            gamma = moments.gamma(lag, series)
            # These shuffles have each period's own variance, but not the noise that periods share.
            inflation = moments.shared_noise_inflation
        else:
            ratio = lagged_sum(series, series, lag) / moments.pairs(lag)
            if adjusted:  # shuffled residuals have lost only their mean
                ratio += 1 + moments.covariance / moments.observed.sum()
            gamma = logarithm(ratio)
            inflation = moments.inflation(lag)
        squares[:, column] = np.einsum("bij,bij->b", gamma, gamma) * inflation
    return np.asarray(np.sqrt(squares) / moments.trace)


def _share_at_least(statistics: FloatArray) -> FloatArray:
    """For each statistic, the share of all that are as large: its permutation p-value."""
    smaller = np.searchsorted(np.sort(statistics), TIE * statistics)
    return np.asarray((len(statistics) - smaller) / len(statistics))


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
    by_batch = parallel_map(
        _permuted,
        (moments, lags, strata(plan), bool(plan.adjustments)),
        batches(moments, plan.n_boot, entropy),
        n_jobs=n_jobs,
        progress=progress,
        label="Permutations",
        threads=True,
    )
    null = np.vstack(by_batch)
    total = plan.n_boot + 1
    statistics = np.vstack([acf, null]) ** 2 @ _effective_pairs(moments, lags)
    all_joint = _share_at_least(statistics)
    return Inference(
        bounds=np.sort(null, axis=0)[-int(plan.level * total + 1e-9)],
        pvalues=(1 + (null >= TIE * acf).sum(axis=0)) / total,
        portmanteau=Portmanteau(float(statistics[0]), float(all_joint[0])),
        all_joint=all_joint,
    )


def combine_joint_tests(first: Inference, second: Inference) -> Portmanteau:
    """One p-value that is small if either test's is, with the first test's statistic.

    It is their harmonic mean, which is nearly a p-value however the tests depend on each other
    (Wilson 2019, PNAS 116). Where both used the same permutations, those make it an exact one.
    """
    with np.errstate(divide="ignore", over="ignore"):
        evidence = (1 / first.all_joint + 1 / second.all_joint) / 2
    pvalue = 1 / evidence[0] if len(evidence) == 1 else _share_at_least(evidence)[0]
    return Portmanteau(first.portmanteau.statistic, float(pvalue))
