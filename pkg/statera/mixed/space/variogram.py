"""The empirical semivariogram (Cressie 1993, Statistics for Spatial Data, section 2.4).

It is half the mean squared difference between two values, by their distance. Where close values
are alike, it starts low and rises.
"""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from statera._core.errors import InputError
from statera._core.types import FloatArray, IntArray

MOST_BINS = 100

_MOST_PAIRS = 20_000  # in a bin, whose relative sampling error is then about 1%
_SHUFFLES = 199  # so that the 5th lowest and highest bound a band of 95%
_PILOT_POINTS = 2_000


def _pairs_between(
    points: FloatArray, low: float, high: float, expected: float, rng: np.random.Generator
) -> tuple[IntArray, FloatArray]:
    """Pairs whose distance is in (low, high], and their distances. `expected` pairs lie within
    `high`; where those are many, only a random subset of the points is searched."""
    share = min(1.0, (10 * _MOST_PAIRS / max(expected, 1)) ** 0.5)
    kept = np.flatnonzero(rng.random(len(points)) < share)
    pairs = kept[KDTree(points[kept]).query_pairs(high, output_type="ndarray")]
    distances = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    chosen = rng.permutation(np.flatnonzero(distances > low))[:_MOST_PAIRS]
    return pairs[chosen], distances[chosen]


def semivariogram(
    points: FloatArray,
    values: FloatArray,
    bins: int,
    max_distance: float | None,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """See `GlmerResult.variogram`."""
    if max_distance is None:  # beyond a third of the diagonal, only the region's edges pair up
        max_distance = float(np.linalg.norm(np.ptp(points, axis=0))) / 3
    # The bins widen with the distance, as dependence shows at the short ones. The first is for
    # rows at the same site.
    edges = max_distance * np.linspace(0, 1, bins + 1) ** 1.5
    pilot = KDTree(points[rng.permutation(len(points))[:_PILOT_POINTS]])
    within = (pilot.count_neighbors(pilot, edges) - pilot.n) / 2 * (len(points) / pilot.n) ** 2
    limits = zip(np.append(-1, edges[:-1]), edges, within, strict=True)
    found = [_pairs_between(points, *each, rng) for each in limits]
    found = [(pairs, distances) for pairs, distances in found if len(pairs)]
    if not found:
        raise InputError(f"No two rows lie within max_distance={max_distance:g} of each other.")

    first, second = np.vstack([pairs for pairs, _ in found]).T.copy()
    counts = np.array([len(pairs) for pairs, _ in found])

    def by_bin(x: FloatArray) -> FloatArray:
        return np.add.reduceat((x[first] - x[second]) ** 2, counts.cumsum() - counts) / counts / 2

    shuffled = np.sort([by_bin(rng.permutation(values)) for _ in range(_SHUFFLES)], axis=0)
    columns = {
        "distance": [distances.mean() for _, distances in found],
        "pairs": counts,
        "semivariance": by_bin(values),
        "lower": shuffled[4],
        "upper": shuffled[-5],
    }
    return pd.DataFrame(columns)
