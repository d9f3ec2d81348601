"""P-values and critical values that allow for a family of comparisons."""

from collections.abc import Callable
from functools import lru_cache
from typing import Literal, TypeAlias, get_args

import numpy as np
from scipy import special

from statera._core.types import FloatArray
from statera._core.wald import critical_value, two_sided

Adjustment: TypeAlias = Literal["tukey", "mvt", "holm", "bonferroni", "sidak", "fdr", "none"]
ADJUSTMENTS = get_args(Adjustment)
Tail: TypeAlias = Callable[[FloatArray, FloatArray], FloatArray]  # of statistics, given their df

_WIDEST_RANGE = 54.0  # its tail probability underflows
_CHUNK = 2_000  # statistics at a time, which bounds the memory
# With these, Dunnett's published critical values come out to their last digit.
_DIRECTIONS = 2**16
_BINS = 500


@lru_cache(maxsize=32)
def _range_table(k: int) -> tuple[FloatArray, FloatArray]:
    """log P(the range of k standard normal values exceeds w), on a fine grid of w."""

    def log_tail(root: FloatArray) -> FloatArray:
        w = root[:, None] ** 2
        z = w / 2 + np.linspace(-8, 8, 129)  # the largest value; the trapezoid rule is spectral
        below = special.log_ndtr(z)
        ratio = np.exp(special.log_ndtr(z - w) - below).clip(1e-300, 1 - 1e-16)
        logs = (k - 1) * below - z**2 / 2 + np.log(-np.expm1((k - 1) * np.log1p(-ratio)))
        return np.asarray(special.logsumexp(logs, axis=1) + np.log(k / 8 / np.sqrt(2 * np.pi)))

    widest = np.sqrt(_WIDEST_RANGE)
    roots = np.linspace(0, widest, 12_000)
    return roots**2, np.polynomial.Chebyshev.interpolate(log_tail, 120, [0, widest])(roots)


def studentised_range_tail(q: FloatArray, k: int, df: FloatArray) -> FloatArray:
    """P(range / s > q), where df s^2 is chi-square. SciPy's is too slow for tables of pairs."""
    table = _range_table(k)
    tails = []
    for first in range(0, len(q), _CHUNK):
        size = q[first : first + _CHUNK, None]
        nu = df[first : first + _CHUNK, None].clip(max=1e10)
        spread = (2 * nu) ** -0.5
        shift = np.log1p(size**2 / (2 * nu)) / 2
        low = -shift - 7 * spread - 20 / nu
        high = np.minimum(7 * spread, 3)
        u = low + (high - low) * np.linspace(0, 1, 240)  # log s
        density = nu * (u - np.expm1(2 * u) / 2)
        tail = np.exp(density + np.interp(size * np.exp(u), *table, right=-np.inf))
        tails.append(tail.sum(axis=1) / np.exp(density).sum(axis=1))
    return np.concatenate(tails).clip(max=1)


def _largest_t_tail(root: FloatArray) -> Tail:
    """P(max |T_j| > q) for t statistics with the correlation matrix `root @ root.T`.

    T is a radius times a uniform direction, and the radius squared is a multiple of F (the
    spherical-radial method in Genz and Bretz, 2009). The directions are Sobol points, so the answer
    is repeatable. They also estimate the tail of a single statistic, which is known. Dividing by
    that estimate keeps the relative error small far out in the tail.
    """
    from scipy.stats import qmc  # slow to load, and few tables need it

    rank = root.shape[1]
    normal = special.ndtri(qmc.Sobol(rank, seed=0).random(_DIRECTIONS).clip(1e-12))
    directions = normal / np.linalg.norm(normal, axis=1, keepdims=True)
    edges = np.linspace(0, 1, _BINS + 1)
    centres = (edges[1:] + edges[:-1]) / 2
    largest, single = np.zeros((2, _BINS))
    for chunk in np.array_split(directions, len(root)):
        sizes = np.abs(chunk @ root.T).clip(max=1)
        largest += np.histogram(sizes.max(axis=1), _BINS, (0, 1))[0]
        single += np.histogram(sizes, _BINS, (0, 1))[0] / len(root)

    def tail(q: FloatArray, df: FloatArray) -> FloatArray:
        f = (q[:, None] / centres) ** 2 / rank
        beyond = special.fdtrc(rank, df[:, None].clip(max=1e10), f)
        ratio = (beyond @ largest + 1e-300) / (beyond @ single + 1e-300)
        return np.asarray((two_sided(q, df) * ratio).clip(max=1))

    return tail


def _critical_values(tail: Tail, alpha: float, count: int, df: FloatArray) -> FloatArray:
    """Where the tail is alpha: secant steps on log p, from Bonferroni's value for `count` tests."""
    distinct, back = np.unique(df.astype(np.float32), return_inverse=True)
    nu = distinct.astype(np.float64)

    def miss(log_q: FloatArray) -> FloatArray:
        return np.log(tail(np.exp(log_q), nu) / alpha)

    before = np.log(critical_value(alpha / count, nu))
    now = before - 0.05
    old = miss(before)
    for _ in range(30):
        new = miss(now)
        moving = np.abs(new) > 1e-7
        if not moving.any():
            break
        step = np.divide(new * (now - before), new - old, out=np.zeros_like(now), where=moving)
        before = now
        now = now - step.clip(-2, 2)
        old = new
    return np.asarray(np.exp(now)[back])


def adjusted(
    adjust: str,
    statistic: FloatArray,
    df: FloatArray,
    alpha: float,
    n_means: int,
    root: FloatArray | None = None,
) -> tuple[FloatArray, FloatArray]:
    """One family's p-values, and its half-widths in standard errors. The stepwise methods have no
    intervals of their own, and get Bonferroni's. "tukey" needs `n_means`, and "mvt" the `root` of
    the statistics' correlation matrix."""
    plain = two_sided(statistic, df)
    count = len(statistic)
    if adjust == "none" or count <= 1:
        return plain, critical_value(alpha, df)
    if adjust == "tukey":

        def range_tail(t: FloatArray, nu: FloatArray) -> FloatArray:
            return studentised_range_tail(np.sqrt(2) * t, n_means, nu)

        n_pairs = n_means * (n_means - 1) // 2
        return range_tail(np.abs(statistic), df), _critical_values(range_tail, alpha, n_pairs, df)
    if adjust == "mvt":
        assert root is not None
        tail = _largest_t_tail(root)
        return tail(np.abs(statistic), df), _critical_values(tail, alpha, count, df)
    if adjust == "sidak":
        each = -np.expm1(np.log1p(-alpha) / count)
        return -special.expm1(special.xlog1py(count, -plain)), critical_value(each, df)
    order = plain.argsort()
    p = count * plain
    if adjust == "holm":
        p[order] = np.maximum.accumulate(plain[order] * np.arange(count, 0, -1))
    elif adjust == "fdr":
        p[order] = np.minimum.accumulate((p[order] / np.arange(1, count + 1))[::-1])[::-1]
    return p.clip(max=1), critical_value(alpha / count, df)
