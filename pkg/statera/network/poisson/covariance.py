"""The sandwich covariance, clustered by time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from statera._core.types import BoolArray, FloatArray
from statera.network.poisson.design import CountDesign
from statera.network.poisson.newton import flat_directions, reduce, unit_diagonal
from statera.network.poisson.parameters import NETWORK, OWN, Layout
from statera.network.poisson.solver import Solution
from statera.network.poisson.specification import PARTS


class Sandwich(NamedTuple):
    """The covariance H^-1 B H^-1, with NaN for what was not estimated, and trace(H^-1 B).

    `strain` is the most standard errors by which one free Newton step moves a parameter off zero.
    """

    covariance: FloatArray
    effective_size: float
    caveat: str
    strain: float = 0.0


def sandwich(design: CountDesign, found: Solution, at_zero: BoolArray) -> Sandwich:
    """Bounds are ignored, except where the likelihood is not concave across them."""
    (params, effects, precision), at, m = found.point, found.at, design.layout.size
    scores, information, prior = at.scores, at.information, None
    if effects is not None:
        nodes = design.evaluate(params, effects, by_count=True).nodes
        assert nodes is not None and nodes.by_count is not None
        _, _, information, leverage, _ = reduce(design.layout, found.point, at)
        scores = scores - nodes.by_count @ leverage.T
        prior = precision * leverage @ leverage.T  # the effects are a sample too

    def block(kept: BoolArray) -> tuple[slice | BoolArray, ...]:
        return (slice(None), slice(None)) if kept.all() else np.ix_(kept, kept)

    covariance, kept = np.full((m, m), np.nan), ~found.held & (design.layout.linear | ~at_zero)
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
    influence = scores[:, kept] @ inverse
    covariance[block(kept)] = influence.T @ influence
    if prior is not None:
        covariance[block(kept)] += inverse @ prior[block(kept)] @ inverse
    caveat = ""
    if design.n_times <= m:
        caveat = (
            f"The standard errors rest on {design.n_times} times, too few for {m} coefficients; "
            "do not rely on them."
        )
    strain = 0.0
    if (held := influence[:, at_zero[kept]]).size:
        strain = np.max(np.abs(held.mean(axis=0)) / (held.std(axis=0) + 1e-300)) * len(held) ** 0.5
    return Sandwich(covariance, float((influence * scores[:, kept]).sum()), caveat, float(strain))


def lag_effects(
    layout: Layout, params: FloatArray, covariance: FloatArray, waves: FloatArray
) -> pd.DataFrame:
    """Each part's sum of lags in the season of `waves`, with its error by the delta method."""
    rows = {}
    for part in (NETWORK, OWN):
        lags, season = (
            [lag + 1 + (part == OWN) * layout.spec.p for lag in range(layout.spec.p)],
            layout.seasons.get(part, []),
        )
        terms, total = waves[: len(season)], params[lags].sum()
        factor, block = (
            np.exp(terms @ params[season]),
            covariance[np.ix_(lags + season, lags + season)],
        )
        slope = factor * np.append(np.ones(len(lags)), total * terms)
        error = np.nan if np.isnan(block).all() else np.sqrt(slope @ np.nan_to_num(block) @ slope)
        rows[PARTS[part]] = factor * total, error
    return pd.DataFrame.from_dict(rows, "index", columns=["Estimate", "Std. Error"])
