"""Residuals and the probability integral transform of counts."""

import numpy as np
import pandas as pd
from scipy import sparse, special

from statera._core.arguments import check_int
from statera._core.types import FloatArray
from statera.network.poisson.design import LEAST_MEAN, network_means


def pearson(counts: FloatArray, means: FloatArray) -> FloatArray:
    """A count of zero with a mean of zero has residual zero."""
    return (counts - means) / np.sqrt(np.maximum(means, LEAST_MEAN))


def pit(counts: FloatArray, means: FloatArray, bins: int) -> pd.Series:
    """Each count spreads its mass evenly between F(y - 1) and F(y)."""
    edges = np.linspace(0, 1, check_int(bins, "bins", minimum=2, limit=100) + 1)
    used = ~np.isnan(means)
    counts, means = counts[used], means[used]
    below = np.where(counts > 0, special.pdtr(np.maximum(counts - 1, 0), means), 0.0)
    width = np.maximum(special.pdtr(counts, means) - below, 1e-300)
    shares = [np.clip((edge - below) / width, 0, 1).mean() for edge in edges[1:-1]]
    midpoints = pd.Index((edges[1:] + edges[:-1]) / 2, name="pit")
    return pd.Series(bins * np.diff([0.0, *shares, 1.0]), midpoints, name="density")


def residual_correlations(
    residuals: FloatArray, weights: sparse.csr_array, max_lag: int
) -> pd.DataFrame:
    """Pooled correlation with a node's own earlier residual, and with its neighbours' mean."""
    centred = residuals - np.nanmean(residuals)
    table = {}
    for name, earlier in (("own", centred), ("neighbours", network_means(weights, centred))):
        size = np.sqrt(np.nansum(centred**2) * np.nansum(earlier**2))
        pairs = ((centred[lag:], earlier[: len(centred) - lag]) for lag in range(max_lag + 1))
        table[name] = [np.nansum(now * before) / size for now, before in pairs]
    return pd.DataFrame(table).rename_axis("lag")
