"""Sandwich covariances, from each observation's influence on an estimate.

An observation's influence is its score times the inverse information (the "bread"). Each estimator
computes that in its own way. The estimate's error is then close to the sum of the influences, and
the functions here estimate the covariance of that sum.
"""

import numpy as np
from scipy import sparse

from statera._core.types import FloatArray, IntArray

# Andrews and Monahan's (1992) bound, which keeps the recolouring factor 1 / (1 - slope) finite.
_LARGEST_SLOPE = 0.97


def covariance_of_sum(influence: FloatArray, centre: bool = False) -> FloatArray:
    """For independent rows, each an observation or a cluster's total (White 1980; Liang and Zeger
    1986). `centre` is for influences whose mean is not zero, as under a penalty."""
    if centre:
        count = len(influence)
        influence = (influence - influence.mean(axis=0)) * np.sqrt(count / max(count - 1, 1))
    return influence.T @ influence


def cluster_totals(cluster: IntArray, count: int) -> sparse.csr_array:
    """The matrix that adds up the rows of each of `count` clusters.

    It includes the factor sqrt(count / (count - 1)), the usual correction for few clusters (CR1).
    """
    factor = np.full(len(cluster), np.sqrt(count / (count - 1)))
    return sparse.csr_array((factor, (cluster, np.arange(len(cluster)))), (count, len(cluster)))


def long_run_covariance(influence: FloatArray) -> FloatArray:
    """For rows that are consecutive times, and may be serially correlated.

    Each column is whitened by an AR(1) fit (Andrews and Monahan 1992). The correlation that
    remains is summed with Bartlett's weights over n^(1/3) lags (Newey and West 1987).
    """
    n_rows = len(influence)
    series = influence - influence.mean(axis=0)
    squares = np.maximum((series**2).sum(axis=0), 1e-300)
    slope = (series[1:] * series[:-1]).sum(axis=0) / squares
    slope += (1 + 3 * slope) / n_rows  # the first-order bias of an AR(1) slope (Kendall 1954)
    slope = slope.clip(-_LARGEST_SLOPE, _LARGEST_SLOPE)
    white = (series[1:] - slope * series[:-1]) / (1 - slope)
    total = white.T @ white
    width = int(n_rows ** (1 / 3))
    for lag in range(1, width):
        product = white[lag:].T @ white[:-lag]
        total += (1 - lag / width) * (product + product.T)
    return total * n_rows / max(n_rows - 1 - width, 1)
