"""The GEV likelihood near a fit, as a linear model whose errors are correlated within clusters.

One storm or one hot summer sets the maxima of many stations, so the stations' sampling errors are
correlated, and more so where they are close. A fit that takes them as independent mistakes that
shared error for a real spatial pattern.

Here each row's three scores are rotated into three uncorrelated *components* with variance 1. Each
component has a working correlation between the rows of one cluster, which falls with distance. This
is one step of generalised estimating equations (Liang and Zeger 1986), taken from the fit under
independence. It reduces the data to *pseudo-observations*, about one for each station and
predictor, with a known covariance matrix. `smoothing.py` then fits the model's terms to them.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse, special

from statera._core.types import FloatArray, IntArray
from statera.mixed.families.family import Family
from statera.tail.maxima.distribution import Parameters, standard_scores

# The information on the shape grows without bound as the shape nears -0.5 (Smith 1985).
_LOWEST_SHAPE = -0.35
_NORMAL_NODES, _NORMAL_WEIGHTS = special.roots_hermitenorm(60)
_LARGEST_COMPONENT = 3.0  # scores have heavy tails, so they are clipped for the correlations
_LARGEST_CORRELATION = 0.95  # keeps the matrices well conditioned where two gauges coincide
_N_RANGES = 6  # exponential correlations, which are mixed with a constant one
_N_BINS = 25  # of distance


class Correlation(NamedTuple):
    """Of two rows of one cluster: the sum of weights * exp(-distance / ranges)."""

    weights: FloatArray
    ranges: FloatArray

    def at(self, distances: FloatArray) -> FloatArray:
        used = zip(self.weights, self.ranges, strict=True)
        return sum((w * np.exp(-distances / r) for w, r in used if w > 0), 0 * distances)


class Layout(NamedTuple):
    """Each row's cluster and site, and the distances between the sites."""

    cluster: IntArray
    site: IntArray
    distances: FloatArray


class PseudoData(NamedTuple):
    """Estimates of the coefficients of some basis columns, without any shrinkage.

    `covariance` is theirs under the working correlations. `influence` has a column for each
    cluster, and `influence @ influence.T` estimates that covariance without those correlations.
    """

    values: FloatArray
    covariance: FloatArray
    influence: FloatArray


def _rotation(shape: float) -> FloatArray:
    """R such that the standard scores are R @ components.

    Of all such matrices, this one makes the components the closest to the first three Hermite
    polynomials of a value's normal score. Under a Gaussian copula, different polynomials are
    uncorrelated between stations too, which is what the working model assumes.
    """
    weights = _NORMAL_WEIGHTS / _NORMAL_WEIGHTS.sum()
    scores = standard_scores(-np.log(-special.log_ndtr(_NORMAL_NODES)), shape)
    root = np.linalg.cholesky((scores * weights) @ scores.T)
    hermite = special.eval_hermitenorm(np.arange(1, 4), _NORMAL_NODES[:, None])
    return np.asarray(root @ np.linalg.qr(np.linalg.solve(root, scores * weights) @ hermite)[0])


class Linearised:
    """The rows' components are `slopes @ (true predictors - eta)`, plus errors of variance 1.

    Attributes
    ----------
    components : array, 3 x rows
    slopes : array, 3 components x 3 predictors x rows
    """

    def __init__(self, family: Family, y: FloatArray, eta: FloatArray) -> None:
        fitted = Parameters.of(family, eta)
        rotation = _rotation(max(float(fitted.shape.mean()), _LOWEST_SHAPE))
        self.components = np.linalg.solve(rotation, standard_scores(fitted.gumbel(y), fitted.shape))
        # How the location (in scales), the log scale and the shape move with each predictor.
        chain = np.eye(3)[:, :, None] * np.ones(len(y))
        chain[0, 0] = fitted.sign / fitted.scale
        if family.link == "log":
            chain[0, 0] *= fitted.location
            chain[1, 0] = 1
        self.slopes = np.einsum("ac,aki->cki", rotation, chain)

    def correlations(self, layout: Layout) -> list[Correlation]:
        """Each component's, fitted to its correlogram."""
        return [_fit_correlation(each, layout) for each in self.components]

    def pseudo_data(
        self,
        bases: list[sparse.csr_array],
        eta: FloatArray,
        layout: Layout,
        correlations: list[Correlation],
    ) -> PseudoData:
        """Generalised least squares on each predictor's basis. `eta` is without the offsets."""
        size, n_clusters = sum(basis.shape[1] for basis in bases), layout.cluster.max() + 1
        information, total = np.zeros((size, size)), np.zeros(size)
        by_cluster = np.zeros((size, n_clusters))
        order = np.lexsort((layout.site, layout.cluster))
        members = np.split(order, np.bincount(layout.cluster).cumsum()[:-1])
        for slopes, component, correlation in zip(
            self.slopes, self.components, correlations, strict=True
        ):
            design = _design(slopes, bases)
            response = component + (slopes * eta).sum(axis=0)
            between_sites = correlation.at(layout.distances)
            for k, rows in enumerate(members):
                precision = _precision(between_sites, layout.site[rows])
                columns = np.unique(design[rows].indices)
                own = design[rows][:, columns].T
                weighted = own @ precision
                information[np.ix_(columns, columns)] += own @ weighted.T
                total[columns] += weighted @ response[rows]
                by_cluster[columns, k] += weighted @ component[rows]
        covariance = inverse(information)[0]
        influence = covariance @ by_cluster * np.sqrt(n_clusters / (n_clusters - 1))
        return PseudoData(covariance @ total, covariance, influence)

    def if_independent(self, bases: list[sparse.csr_array], eta: FloatArray) -> PseudoData:
        """The same with no correlation, and so with no clusters."""
        design = sparse.vstack([_design(slopes, bases) for slopes in self.slopes], format="csr")
        response = self.components + (self.slopes * eta).sum(axis=1)
        covariance = inverse((design.T @ design).toarray())[0]
        values = covariance @ (design.T @ response.ravel())
        return PseudoData(values, covariance, np.zeros((len(values), 0)))


def inverse(matrix: FloatArray) -> tuple[FloatArray, float]:
    """Of a positive definite matrix, with the log of its determinant."""
    root = linalg.cholesky(matrix, lower=True, check_finite=False)
    half = linalg.lapack.dpotri(root, lower=True)[0]
    whole = half + half.T
    np.fill_diagonal(whole, half.diagonal())
    return whole, 2 * float(np.log(root.diagonal()).sum())


def _design(slopes: FloatArray, bases: list[sparse.csr_array]) -> sparse.csr_array:
    parts = [sparse.diags_array(slope) @ basis for slope, basis in zip(slopes, bases, strict=True)]
    return sparse.hstack(parts, format="csr")


def _precision(between_sites: FloatArray, sites: IntArray) -> FloatArray:
    """Of the rows of one cluster."""
    matrix = between_sites[np.ix_(sites, sites)]
    np.fill_diagonal(matrix, 1)
    return inverse(matrix)[0]


def _fit_correlation(component: FloatArray, layout: Layout) -> Correlation:
    """Non-negative least squares on binned products. A mixture of valid correlation functions with
    non-negative weights is itself valid."""
    clipped = component.clip(-_LARGEST_COMPONENT, _LARGEST_COMPONENT)
    clipped = (clipped - clipped.mean()) / clipped.std()

    def pair_sums(values: FloatArray) -> FloatArray:
        """Over the pairs of different rows that share a cluster, for each pair of sites."""
        table = sparse.coo_array((values, (layout.site, layout.cluster))).toarray()
        return (table @ table.T - np.diag(np.bincount(layout.site, values**2))).ravel()

    products, counts = pair_sums(clipped), pair_sums(np.ones(len(clipped)))
    distances = layout.distances.ravel()
    ranges, bins = np.array([np.inf]), np.zeros(len(distances), dtype=np.int64)
    if distances.any():
        nearest = np.where(layout.distances > 0, layout.distances, np.inf).min(axis=1)
        span = np.median(nearest), distances.max()
        ranges = np.append(np.geomspace(*span, _N_RANGES), np.inf)
        bins = np.searchsorted(np.geomspace(*span, _N_BINS), distances)
    pairs = np.bincount(bins, counts)
    used = pairs > 0.5
    if not used.any():
        return Correlation(0 * ranges[:0], ranges[:0])
    observed = np.bincount(bins, products)[used] / pairs[used]
    middles = np.bincount(bins, counts * distances)[used] / pairs[used]
    # Pairs are far from independent, so a bin's variance falls only like the root of their number.
    weight = pairs[used] ** 0.25
    shapes = np.exp(-middles[:, None] / ranges)
    weights = optimize.nnls(shapes * weight[:, None], observed * weight)[0]
    return Correlation(weights / max(weights.sum() / _LARGEST_CORRELATION, 1), ranges)
