"""Sums over clusters and over runs of them, and the most cautious of several covariances.

A sandwich over single clusters (Liang and Zeger 1986) allows for shocks that a date's rows share.
Spells that last many dates need sums over runs of consecutive clusters. Their length is unknown, so
three lengths are tried, and each standard error is the largest of them.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from statera._core.types import FloatArray, IntArray
from statera._numerics.sandwich import cluster_totals

# How many runs the clusters are merged into. r_compare/trials/tail.py measures the tests' levels.
RUNS = (5_000, 30, 8)
MIDDLE = 1  # these set the degrees of freedom, and serve the test of groups
FEWEST = 5  # runs of middle length


def runs(cluster: IntArray) -> list[IntArray]:
    """Each row's run, for each number of runs. Runs hold about equally many rows."""
    sizes = np.bincount(cluster)
    before = sizes.cumsum() - sizes
    merged = (before if len(sizes) <= most else before * most // len(cluster) for most in RUNS)
    return [np.unique(each, return_inverse=True)[1][cluster] for each in merged]


def degrees_of_freedom(cluster: IntArray | None) -> float:
    """Of the t distribution behind intervals and tests."""
    return np.inf if cluster is None else float(runs(cluster)[MIDDLE].max())


def too_few(cluster: IntArray) -> bool:
    """Whether the clusters are too few, or too uneven, for a variance between them."""
    return degrees_of_freedom(cluster) + 1 < FEWEST


def summing(cluster: IntArray, rows: IntArray | slice = slice(None)) -> list[sparse.csr_array]:
    """Matrices that add up the rows of each run, times sqrt(runs / (runs - 1))."""
    return [cluster_totals(run[rows], int(run.max()) + 1) for run in runs(cluster)]


def spread_by(codes: IntArray, values: FloatArray) -> sparse.csr_array:
    """Each row's value in the column of its code."""
    return sparse.csr_array((values, (np.arange(len(codes)), codes)))


def envelope(covariances: Sequence[FloatArray]) -> FloatArray:
    """Each variance is the largest of its estimates, and the correlations are their sum's."""
    total = np.sum(covariances, axis=0)
    largest = np.einsum("k...aa->k...a", covariances).max(axis=0)
    factor = np.sqrt(largest / np.einsum("...aa->...a", total).clip(1e-300))
    return np.asarray(total * factor[..., :, None] * factor[..., None, :])
