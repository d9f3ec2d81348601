"""Prefix sums over time, from which any segment's likelihood follows without the data."""

from typing import NamedTuple

import numpy as np

from statera._core.memory import require_memory
from statera._core.types import FloatArray
from statera.changepoint.likelihood.means import MeanDesign
from statera.changepoint.likelihood.pairs import Pairs, PairSet


class Moments(NamedTuple):
    """The tables that `SegmentFitter` documents."""

    pairs: FloatArray
    gram: FloatArray


def triangle(size: int) -> list[tuple[int, int]]:
    """The order in which the tables hold a symmetric matrix."""
    return [(i, j) for i in range(size) for j in range(i + 1)]


def _add_products(
    out: FloatArray,
    value: FloatArray,
    seen: FloatArray | None,
    site: FloatArray,
    time: FloatArray,
    weights: FloatArray,
) -> None:
    """Add to out[product, node, time] the weighted sums of f f', f = (value, site row, time row).

    Each product is a factor by unit, a factor by time and a field, so it is one matrix product.
    """
    n_site = site.shape[1]
    sums: dict[tuple[int, ...], FloatArray | None] = {}
    for k, both in enumerate(triangle(1 + n_site + time.shape[1])):
        key = tuple(i for i in both if i <= n_site)
        if key not in sums:
            factor = np.prod([site[:, i - 1] for i in key if i], axis=0)
            scaled = weights * factor
            field = (seen, value, value * value if key == (0, 0) else None)[key.count(0)]
            if not np.any(factor):
                sums[key] = None
            else:
                sums[key] = scaled.sum(axis=1, keepdims=True) if field is None else scaled @ field
        total = sums[key]
        if total is not None:
            for i in both:
                total = total * time[:, i - 1 - n_site] if i > n_site else total
            out[k] += total


def _count(seen: FloatArray | None, weights: FloatArray) -> FloatArray:
    return weights.sum(axis=1, keepdims=True) if seen is None else weights @ seen


def build_moments(design: MeanDesign, pairs: PairSet) -> Moments:
    """Sums and differences are scaled by 1/sqrt(2), which makes them a pair's principal axes."""
    n_times, n_sites = design.values.shape
    size = len(triangle(1 + design.n_coef))
    shape = (pairs.max_lag + 1, 1 + 2 * size, len(pairs.nodes), n_times + 1)
    require_memory(
        16.0 * np.prod(shape, dtype=float),
        "The table of pair moments",
        "Use fewer covariates or a smaller max_lag, or aggregate the record in time.",
    )
    missing = np.isnan(design.values.T)
    seen = np.ascontiguousarray(~missing, dtype=float) if missing.any() else None
    values = np.ascontiguousarray(np.where(missing, 0.0, design.values.T))
    site = design.site
    time = design.time
    table = np.zeros(shape)
    gram = np.zeros((size, 1, n_times + 1))

    _add_products(gram[:, :, 1:], values, seen, site, time, np.ones((1, n_sites)))
    table[0, 0, :1, 1:] = _count(seen, pairs.uses[None])
    _add_products(table[0, 1:, :1, 1:], values, seen, site, time, pairs.uses[None])
    chunk = max(128, 2**15 // n_times)
    for lag in range(min(pairs.max_lag + 1, n_times)):
        chosen = pairs.at_lag(lag)
        kept = n_times - lag
        for low in range(0, len(chosen.first), chunk):
            first, second, distance, weight = Pairs._make(x[low : low + chunk] for x in chosen)
            weights = pairs.spread(distance).T * weight
            touched = np.flatnonzero(weights.any(axis=1))
            nodes = slice(touched[0], touched[-1] + 1)
            weights = weights[nodes]
            out = table[lag, :, nodes, lag + 1 :]
            early = values[first, :kept]
            late = values[second, lag:]
            both = None if seen is None else seen[first, :kept] * seen[second, lag:]
            out[0] += _count(both, weights)
            for combine, part in ((np.add, out[1:]), (np.subtract, out[1 + size :])):
                value = combine(early, late)
                _add_products(
                    part,
                    value if both is None else value * both,
                    both,
                    combine(site[first], site[second]),
                    combine(time[:kept], time[lag:]),
                    weights / 2,
                )
    np.cumsum(table, axis=-1, out=table)
    return Moments(
        np.ascontiguousarray(np.moveaxis(table, -1, 0)),
        np.ascontiguousarray(gram[:, 0].cumsum(axis=-1).T),
    )
