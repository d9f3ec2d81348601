"""P-values and critical values that allow for a family of comparisons."""

from functools import lru_cache
from typing import Literal, TypeAlias, get_args

import numpy as np
from scipy import special

from statera._core.types import FloatArray
from statera._core.wald import critical_value, two_sided

Adjustment: TypeAlias = Literal["tukey", "holm", "bonferroni", "sidak", "fdr", "none"]
ADJUSTMENTS = get_args(Adjustment)

_WIDEST_RANGE = 54.0  # its tail probability underflows
_CHUNK = 2_000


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
    table, tails = _range_table(k), []
    for first in range(0, len(q), _CHUNK):
        size, nu = q[first : first + _CHUNK, None], df[first : first + _CHUNK, None].clip(max=1e10)
        spread, shift = (2 * nu) ** -0.5, np.log1p(size**2 / (2 * nu)) / 2
        low, high = -shift - 7 * spread - 20 / nu, np.minimum(7 * spread, 3)
        u = low + (high - low) * np.linspace(0, 1, 240)  # log s
        density = nu * (u - np.expm1(2 * u) / 2)
        tail = np.exp(density + np.interp(size * np.exp(u), *table, right=-np.inf))
        tails.append(tail.sum(axis=1) / np.exp(density).sum(axis=1))
    return np.concatenate(tails).clip(max=1)


def _tukey_critical(alpha: float, k: int, df: FloatArray) -> FloatArray:
    """Secant steps on log p, from Bonferroni's value."""
    distinct, back = np.unique(df.astype(np.float32), return_inverse=True)
    nu = distinct.astype(np.float64)

    def miss(x: FloatArray) -> FloatArray:
        return np.log(studentised_range_tail(np.sqrt(2) * np.exp(x), k, nu) / alpha)

    before = np.log(critical_value(alpha / (k * (k - 1) / 2), nu))
    now, old = before - 0.05, miss(before)
    for _ in range(30):
        new = miss(now)
        moving = np.abs(new) > 1e-7
        if not moving.any():
            break
        step = np.divide(new * (now - before), new - old, out=np.zeros_like(now), where=moving)
        before, now, old = now, now - step.clip(-2, 2), new
    return np.asarray(np.exp(now)[back])


def adjusted(
    adjust: str, statistic: FloatArray, df: FloatArray, alpha: float, n_means: int
) -> tuple[FloatArray, FloatArray]:
    """One family's p-values, and its half-widths in standard errors. The stepwise methods have no
    intervals of their own, and get Bonferroni's."""
    plain, count = two_sided(statistic, df), len(statistic)
    if adjust == "none" or count <= 1:
        return plain, critical_value(alpha, df)
    if adjust == "tukey":
        tail = studentised_range_tail(np.sqrt(2) * np.abs(statistic), n_means, df)
        return tail, _tukey_critical(alpha, n_means, df)
    if adjust == "sidak":
        each = -np.expm1(np.log1p(-alpha) / count)
        return -special.expm1(special.xlog1py(count, -plain)), critical_value(each, df)
    order, p = plain.argsort(), count * plain
    if adjust == "holm":
        p[order] = np.maximum.accumulate(plain[order] * np.arange(count, 0, -1))
    elif adjust == "fdr":
        p[order] = np.minimum.accumulate((p[order] / np.arange(1, count + 1))[::-1])[::-1]
    return p.clip(max=1), critical_value(alpha / count, df)
