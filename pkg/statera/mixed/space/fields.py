"""A Matérn field of variance 1 at given sites: exactly, or by a sparse approximation.

The approximation has two steps. Some sites, or all, are *knots*. They are ordered so that each is
the farthest from those before it (Guinness 2018, Technometrics 60, 415-429), and each depends on
only its nearest earlier knots (Vecchia 1988, JRSS B 50, 297-312), which makes their precision
sparse. Any other site takes its kriged value from the knots around it.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import cho_solve, lapack
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from statera._core.types import FloatArray, IntArray
from statera._kernels import mixed_kriging
from statera.mixed.space.matern import JITTER, matern
from statera.mixed.terms.base import Matrix, padded_matrix
from statera.mixed.terms.pattern import SymmetricPattern

# The knots that give a site its value. Six is the mean number around a point of a triangulation.
KNOTS_PER_SITE = 6

_CHUNK_ROWS = 20_000


class FieldValues(NamedTuple):
    """The sites' weights on the knots, the knots' precision and its log determinant; or else the
    derivatives of these by the log of the range."""

    weights: float | FloatArray
    precision: FloatArray
    log_determinant: float


def correlation(distances: FloatArray, scale: float, nu: float) -> tuple[FloatArray, FloatArray]:
    """At the range `scale`, with its derivative by the log of that."""
    values, slopes = matern(distances / scale, nu), matern(distances / scale, nu, slope=True)
    return np.where(distances > 0, (1 - JITTER) * values, 1.0), (1 - JITTER) * slopes


def knots_first(points: FloatArray, count: int) -> IntArray:
    """An order of the points: `count` knots from the centre on, and then the others."""
    central = int(((points - points.mean(axis=0)) ** 2).sum(axis=1).argmin())
    knots = mixed_kriging.farthest_first(np.ascontiguousarray(points.T), central, count)
    return np.append(knots, np.delete(np.arange(len(points)), knots))


class ExactField:
    """Every site depends on every other."""

    loading_columns = None

    def __init__(self, sites: FloatArray, nu: float) -> None:
        self.sites, self.nu = sites, nu
        self.pattern = SymmetricPattern.full(len(sites))
        self._distances = self.pattern.entries(cdist(sites, sites))
        self.at = lru_cache(maxsize=1)(self._at)

    def _at(self, scale: float) -> tuple[FieldValues, FieldValues]:
        pattern = self.pattern
        values, slopes = correlation(self._distances, scale, self.nu)
        root, failed = lapack.dpotrf(pattern.dense(values), lower=True)
        log_determinant = np.nan if failed else -2 * np.log(root.diagonal()).sum()
        precision = pattern.entries(lapack.dpotri(root, lower=True)[0])
        whole = pattern.dense(precision)
        relative = whole @ pattern.dense(slopes)
        derivatives = FieldValues(0.0, -pattern.entries(relative @ whole), -relative.trace())
        return FieldValues(1.0, precision, log_determinant), derivatives

    def krige(self, places: FloatArray, scale: float) -> tuple[Matrix, FloatArray]:
        """The weights of new places on the sites, and the variance that they leave."""
        own = self.pattern.dense(correlation(self._distances, scale, self.nu)[0])
        across = correlation(cdist(places, self.sites), scale, self.nu)[0]
        weights = cho_solve((np.linalg.cholesky(own), True), across.T).T
        return weights, (1 - (weights * across).sum(axis=1)).clip(0)


class _Systems:
    """Small kriging systems. A row of `members` lists the neighbours and then the target, as
    positions in `points`; -1 is no neighbour. Each pair of points is worked out only once."""

    def __init__(self, points: FloatArray, members: IntArray) -> None:
        self.members, size = members, len(points)
        self.later, self.earlier = np.tril_indices(members.shape[1], -1)
        a, b = members[:, self.later], members[:, self.earlier]
        low = np.minimum(a, b)
        keys = np.where(low < 0, size * size, np.maximum(a, b) * size + low)
        distinct, places = np.unique(keys, return_inverse=True)
        self.pairs = places.reshape(keys.shape).astype(np.int32)
        self.first, self.second = np.divmod(distinct[distinct < size * size], size)
        gaps = np.linalg.norm(points[self.first] - points[self.second], axis=1)
        self.distances = np.append(gaps, np.inf)  # the last is that of a missing neighbour

    def solve(self, scale: float, nu: float) -> tuple[FloatArray, FloatArray]:
        """The weights and the variances left. Index 0 has their values, and 1 their derivatives."""
        count, width = self.members.shape
        weights, variances = np.empty((2, count, width - 1)), np.empty((2, count))
        mixed_kriging.krige(self.pairs, *correlation(self.distances, scale, nu), weights, variances)
        return weights, variances


class SparseField:
    """The first `n_knots` sites are the knots, in the order of `knots_first`."""

    def __init__(self, sites: FloatArray, nu: float, n_knots: int, neighbours: int) -> None:
        self.sites, self.nu = sites, nu
        self._knots, self._neighbours = sites[:n_knots], min(neighbours, n_knots - 1)
        self._tree = KDTree(self._knots)
        own = np.arange(n_knots)
        axes = np.ascontiguousarray(self._knots.T)
        self.earlier = mixed_kriging.earlier_neighbours(axes, self._neighbours)
        self._chain = chain = _Systems(self._knots, np.column_stack([self.earlier, own]))
        rows, columns = np.append(chain.first, own), np.append(chain.second, own)
        self.pattern = SymmetricPattern(rows, columns, n_knots)

        self._others: _Systems | None = None
        self.loading_columns: NDArray[np.int32] | None = None
        if n_knots < len(sites):
            self._others = self._around(sites[n_knots:], min(KNOTS_PER_SITE, n_knots))
            around = self._others.members[:, :-1]
            itself = np.repeat(own[:, None], around.shape[1], axis=1)
            self.loading_columns = np.vstack([itself, around]).astype(np.int32)
        self.at = lru_cache(maxsize=1)(self._at)

    def _around(self, places: FloatArray, count: int) -> _Systems:
        nearest = self._tree.query(places, np.arange(1, count + 1))[1]
        targets = len(self._knots) + np.arange(len(places))
        return _Systems(np.vstack([self._knots, places]), np.column_stack([nearest, targets]))

    def _sum_of_products(self, left: FloatArray, right: FloatArray) -> FloatArray:
        """The symmetric part of left' right on the pattern, for rows on the chain's members."""
        chain = self._chain
        crossed = left[:, chain.later] * right[:, chain.earlier]
        if left is not right:
            crossed = (crossed + right[:, chain.later] * left[:, chain.earlier]) / 2
        between = np.bincount(chain.pairs.ravel(), crossed.ravel(), len(chain.distances))[:-1]
        within = np.bincount(chain.members.ravel() + 1, (left * right).ravel())[1:]
        return np.append(between, within)

    def _at(self, scale: float) -> tuple[FieldValues, FieldValues]:
        (weights, by_weights), (variances, by_variances) = self._chain.solve(scale, self.nu)
        deviations = np.sqrt(np.where(variances > 0, variances, np.nan))[:, None]
        relative = by_variances / variances

        # Q = R'R, where a row of R standardises one knot's error given its neighbours.
        root = np.hstack([-weights, np.ones_like(deviations)]) / deviations
        by_root = np.hstack([-by_weights, np.zeros_like(deviations)]) / deviations
        by_root -= root * relative[:, None] / 2
        precision = self._sum_of_products(root, root)
        by_precision = 2 * self._sum_of_products(root, by_root)

        loading, by_loading = self._site_weights(scale)
        values = FieldValues(loading, precision, -2 * np.log(deviations).sum())
        return values, FieldValues(by_loading, by_precision, -relative.sum())

    def _site_weights(self, scale: float) -> tuple[float, float] | FloatArray:
        if self._others is None:
            return 1.0, 0.0
        weights = self._others.solve(scale, self.nu)[0]
        itself = np.zeros((2, len(self._knots), weights.shape[2]))
        itself[0, :, 0] = 1
        return np.concatenate([itself, weights], axis=1)

    def mean_left(self, scale: float) -> float:
        """The variance that the knots leave unexplained, averaged over the sites."""
        if self._others is None:
            return 0.0
        return float(self._others.solve(scale, self.nu)[1][0].sum() / len(self.sites))

    def krige(self, places: FloatArray, scale: float) -> tuple[Matrix, FloatArray]:
        """The weights of new places on the sites, and the variance that they leave."""
        blocks, left = [], []
        for first in range(0, len(places), _CHUNK_ROWS):
            systems = self._around(places[first : first + _CHUNK_ROWS], self._neighbours)
            weights, variances = systems.solve(scale, self.nu)
            knots = systems.members[:, :-1].astype(np.int32)
            blocks.append(padded_matrix(weights[0], knots, len(self.sites)))
            left.append(variances[0].clip(0))
        return sparse.vstack(blocks, format="csr"), np.concatenate(left)
