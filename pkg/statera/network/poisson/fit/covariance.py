"""The sandwich covariance, clustered by time (Armillotta and Fokianos 2024).

With node effects it has further terms, which docs/pnar-theory.md sets out.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from statera._core.types import BoolArray, FloatArray
from statera.network.poisson.fit.design import CountDesign
from statera.network.poisson.fit.newton import flat_directions, pivots, reduce, unit_diagonal
from statera.network.poisson.fit.parameters import BASELINE, NETWORK, OWN, Layout
from statera.network.poisson.fit.solver import Solution
from statera.network.poisson.specification import PARTS


class Sandwich(NamedTuple):
    """The covariance H^-1 B H^-1, with NaN for what was not estimated, and trace(H^-1 B).

    `largest_move` is how far one free Newton step moves a parameter off zero, in standard errors.
    """

    covariance: FloatArray
    effective_size: float
    caveat: str
    largest_move: float = 0.0


def sandwich(design: CountDesign, found: Solution, at_zero: BoolArray) -> Sandwich:
    """Bounds are ignored, except where the likelihood is not concave across them."""
    params, effects, _ = found.point
    m = design.layout.size
    _, _, information, leverage, _ = reduce(design.layout, found.point, found.at)
    scores = found.at.scores
    if effects is not None:
        nodes = design.evaluate(params, effects, by_count=True).nodes
        assert nodes is not None and nodes.by_count is not None
        scores = scores - nodes.by_count @ leverage.T

    def block(kept: BoolArray) -> tuple[slice | BoolArray, ...]:
        return (slice(None), slice(None)) if kept.all() else np.ix_(kept, kept)

    covariance = np.full((m, m), np.nan)
    kept = ~found.held & (design.layout.linear | ~at_zero)
    flat = flat_directions(information[block(kept)]).size
    if flat and not design.spec.concave:
        kept &= ~at_zero
        flat = flat_directions(information[block(kept)]).size
    if flat:
        caveat = (
            "The positive counts are too few to inform every coefficient, so there are no "
            "standard errors."
        )
        return Sandwich(covariance, np.nan, caveat)
    scaled, scale = unit_diagonal(information[block(kept)])
    inverse = np.linalg.inv(scaled) * scale * scale[:, None]
    scores = scores[:, kept]
    influence = scores @ inverse
    largest_move = _largest_t(influence[:, at_zero[kept]])
    if effects is None:
        covariance[block(kept)] = influence.T @ influence
    else:
        scores = _centred(scores[design.used.any(axis=1)])
        influence = scores @ inverse
        adjusted = (design.layout.parts[kept] > BASELINE) & design.spec.adjusted
        covariance[block(kept)] = _with_effects(found, inverse, scores, leverage[kept], adjusted)
    caveat = ""
    if design.n_times <= m:
        caveat = (
            f"The standard errors rest on {design.n_times} times, too few for {m} coefficients; "
            "do not rely on them."
        )
    return Sandwich(covariance, float((influence * scores).sum()), caveat, largest_move)


def _largest_t(influence: FloatArray) -> float:
    """The largest t statistic of the mean of a column."""
    ratios = np.abs(influence.mean(axis=0)) / (influence.std(axis=0) + 1e-300)
    return float(ratios.max(initial=0.0) * len(influence) ** 0.5)


def _centred(scores: FloatArray) -> FloatArray:
    """With node effects the times' scores balance the prior and the adjustment, so their mean is
    not zero. It grows with the number of nodes, and is no part of their noise."""
    return (scores - scores.mean(axis=0)) * np.sqrt(len(scores) / max(len(scores) - 1, 1))


def _with_effects(
    found: Solution,
    inverse: FloatArray,
    scores: FloatArray,
    leverage: FloatArray,
    adjusted: BoolArray,
) -> FloatArray:
    """The covariance when the node effects are a sample too, and their variance an estimate.

    A node's term of the adjustment is its leverage, which is inversely proportional to its
    baseline. So it varies with the effect drawn, and grows as lags take over from the baseline:
    the same matrix adds to B and comes off H. Both that and the error of the log precision enter
    to first order, which keeps the result positive definite, and fade where effects are shrunk.
    """
    _, effects, precision = found.point
    assert effects is not None and found.at.nodes is not None
    unshrunk = np.maximum(1 - precision / pivots(found.at.nodes, precision), 0)
    terms = leverage * adjusted[:, None]
    feedback = terms * unshrunk @ terms.T
    bread = inverse + inverse @ feedback @ inverse
    meat = scores.T @ scores + precision * leverage @ leverage.T + feedback
    slope = bread @ leverage @ (precision * unshrunk * effects)  # of the estimate, in log precision
    return bread @ meat @ bread + np.outer(slope, slope) / (unshrunk @ unshrunk / 2 + 1e-300)


def lag_effects(
    layout: Layout, params: FloatArray, covariance: FloatArray, waves: FloatArray
) -> pd.DataFrame:
    """Each part's sum of lags in the season of `waves`, with its delta-method standard error."""
    rows = {}
    for part in (NETWORK, OWN):
        lags = np.flatnonzero(layout.parts[: 2 * layout.spec.p + 1] == part).tolist()
        season = layout.seasons.get(part, [])
        terms = waves[: len(season)]
        total = params[lags].sum()
        factor = np.exp(terms @ params[season])
        block = covariance[np.ix_(lags + season, lags + season)]
        slope = factor * np.append(np.ones(len(lags)), total * terms)
        error = np.nan if np.isnan(block).all() else np.sqrt(slope @ np.nan_to_num(block) @ slope)
        rows[PARTS[part]] = factor * total, error
    return pd.DataFrame.from_dict(rows, "index", columns=["Estimate", "Std. Error"])
