"""The GEV likelihood near a fit, as a linear model whose errors are correlated within clusters.

One storm or one hot summer sets the maxima of many stations, so the stations' sampling errors are
correlated, and more so where they are close. A fit that takes them as independent mistakes that
shared error for a real spatial pattern.

Here the data are reduced to *pseudo-observations*: estimates without any shrinkage, about one for
each station and predictor, from one scoring step away from the fit under independence. Their
covariance is a sandwich (Liang and Zeger 1986). A few dozen years cannot fill so large a matrix,
so its middle comes from a model: each row's three scores are rotated into three uncorrelated
*components*, and each component has a correlation between the rows of one cluster that falls with
distance. `smoothing.py` then fits the model's terms to the pseudo-observations.

The correlations do not weight the rows. If they did, a few early years with one or two stations,
which often record only famous floods, would move the estimates of every station.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse, special

from statera._core.types import FloatArray, IntArray
from statera._numerics.sandwich import cluster_totals
from statera.mixed.families.family import Family
from statera.tail.effects import inverse
from statera.tail.maxima.distribution import Parameters, standard_scores

# The information on the shape grows without bound as the shape nears -0.5 (Smith 1985).
_LOWEST_SHAPE = -0.35
_NORMAL_NODES, _NORMAL_WEIGHTS = special.roots_hermitenorm(60)
_LARGEST_COMPONENT = 3.0  # scores have heavy tails, so they are clipped for the correlations
_LARGEST_CORRELATION = 0.95  # keeps the matrices well conditioned where two gauges coincide
_MOST_OVERSTATED = 2.0  # a site's scale in the weights, over its own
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

    Attributes
    ----------
    covariance
        Theirs, if every component has the fitted correlation of the first.
    working
        The covariance by which they are weighted; see `Linearised.even_slopes`.
    influence
        A column for each cluster. `influence @ influence.T` estimates the covariance too, without
        assuming the correlations.
    """

    values: FloatArray
    covariance: FloatArray
    working: FloatArray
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
        self._through_scale = np.outer(rotation[1], chain[1, 0])

    @property
    def even_slopes(self) -> FloatArray:
        """The slopes if all rows told equally much about their location.

        A shared error moves each site's location in proportion to its scale. Weights that knew this
        would take any real link between location and scale for a shared error, and remove it from
        every site. So the weights assume one scale for all, except where it is far too large.
        """
        sizes = np.linalg.norm(self.slopes[:, 0] - self._through_scale, axis=0)
        usual = np.exp(np.log(sizes).mean())
        even = self.slopes.copy()
        factors = np.maximum(usual / sizes, 1 / _MOST_OVERSTATED)
        even[:, 0] = (even[:, 0] - self._through_scale) * factors + self._through_scale
        return even

    def correlations(self, layout: Layout) -> list[Correlation]:
        """Each component's, fitted to its correlogram."""
        return [_fit_correlation(each, layout) for each in self.components]

    def pseudo_data(
        self,
        bases: list[sparse.csr_array],
        eta: FloatArray,
        layout: Layout,
        correlations: list[Correlation],
    ) -> tuple[PseudoData, PseudoData]:
        """Least squares on each predictor's basis: for dependent rows, and as if they were
        independent. `eta` is without the offsets."""
        between_sites = [each.at(layout.distances) for each in correlations]
        designs = [_design(slopes, bases) for slopes in self.slopes]
        # The second and third components are ruled by rare storms that strike many sites, and a
        # record without such a storm understates their correlation just when its levels are too
        # low. So for the standard errors, they are taken to be as correlated as the first.
        bread, covariance = _sandwich(designs, [between_sites[0]] * 3, layout)
        even = [_design(slopes, bases) for slopes in self.even_slopes]
        working = _sandwich(even, between_sites, layout)[1]
        stacked = sparse.vstack(designs, format="csr")
        values = bread @ (stacked.T @ (self.components + (self.slopes * eta).sum(axis=1)).ravel())
        totals = cluster_totals(np.tile(layout.cluster, 3), int(layout.cluster.max()) + 1)
        influence = (
            bread @ (totals @ sparse.diags_array(self.components.ravel()) @ stacked).toarray().T
        )
        return (
            PseudoData(values, covariance, working, influence),
            PseudoData(values, bread, bread, influence),
        )


def _sandwich(
    designs: list[sparse.csr_array], between_sites: list[FloatArray], layout: Layout
) -> tuple[FloatArray, FloatArray]:
    """The covariance of least-squares estimates for independent rows, and for correlated ones."""
    grams = [design.T @ design for design in designs]
    bread = inverse(sum(grams).toarray())[0]
    # The products of pairs give a row the correlation of two rows of one site, and not 1.
    middle = sum(
        (1 - each[0, 0]) * gram for each, gram in zip(between_sites, grams, strict=True)
    ).toarray()
    for design, between in zip(designs, between_sites, strict=True):
        middle += _pair_products(design, between, layout)
    return bread, bread @ middle @ bread


def _design(slopes: FloatArray, bases: list[sparse.csr_array]) -> sparse.csr_array:
    parts = [sparse.diags_array(slope) @ basis for slope, basis in zip(slopes, bases, strict=True)]
    return sparse.hstack(parts, format="csr")


def _pair_products(design: sparse.csr_array, between: FloatArray, layout: Layout) -> FloatArray:
    """The sum of between[site i, site j] * outer(row i, row j) over all pairs in one cluster."""
    columns = sparse.csc_array(design)
    shape = len(between), int(layout.cluster.max()) + 1
    owners = np.repeat(np.arange(design.shape[1]), np.diff(columns.indptr))
    home = np.zeros(design.shape[1], dtype=np.int64)
    home[owners] = layout.site[columns.indices]
    # Most columns belong to one site, and for two such columns the correlation is one number.
    sums = sparse.coo_array(
        (columns.data, (layout.cluster[columns.indices], owners)), (shape[1], len(home))
    ).toarray()
    found = between[np.ix_(home, home)] * (sums.T @ sums)
    for k in np.unique(owners[home[owners] != layout.site[columns.indices]]):
        own = slice(columns.indptr[k], columns.indptr[k + 1])
        places = layout.site[columns.indices[own]], layout.cluster[columns.indices[own]]
        spread = between @ sparse.coo_array((columns.data[own], places), shape).toarray()
        found[k] = found[:, k] = design.T @ spread[layout.site, layout.cluster]
    return found


def _fit_correlation(component: FloatArray, layout: Layout) -> Correlation:
    """Non-negative least squares on binned products. A mixture of valid correlation functions with
    non-negative weights is itself valid."""
    clipped = component.clip(-_LARGEST_COMPONENT, _LARGEST_COMPONENT)
    clipped = (clipped - clipped.mean()) / clipped.std()

    def pair_sums(values: FloatArray) -> FloatArray:
        """Over the pairs of different rows that share a cluster, for each pair of sites."""
        table = sparse.coo_array((values, (layout.site, layout.cluster))).toarray()
        return (table @ table.T - np.diag(np.bincount(layout.site, values**2))).ravel()

    products = pair_sums(clipped)
    counts = pair_sums(np.ones(len(clipped)))
    distances = layout.distances.ravel()
    ranges = np.array([np.inf])
    bins = np.zeros(len(distances), dtype=np.int64)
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
