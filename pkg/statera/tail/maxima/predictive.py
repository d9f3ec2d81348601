"""GEV predictions that average over the uncertainty of the parameters.

At each row the three predictors are taken as jointly normal, with the mean and covariance that the
fit gives. The predictive distribution is the mixture of the GEVs over that normal distribution
(Coles 2001, section 9.1). It matters most at an ungauged site, whose location is far from known.

Means over the normal distribution use the trapezoid rule, whose error falls exponentially for
smooth integrands (Trefethen and Weideman 2014). Intervals are quantiles over Sobol points. Neither
is random.
"""

from collections.abc import Callable, Iterator
from functools import cache, lru_cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from statera._core.types import FloatArray, IntArray
from statera.mixed.families.family import Family
from statera.tail.maxima.distribution import Parameters, chance_beyond, gumbel_variate

# In standard deviations. A spacing h leaves an error of 2 exp(-2 pi^2 / h^2), which is 7e-6 here,
# and the ball of this radius holds all but 2e-5 of the probability.
_SPACING = 1.25
_RADIUS = 5.0
# Along the location, nodes must also lie within this many scales of each other, or the mixture's
# density would have a bump at each. The spacing is halved until they do, up to a limit.
_SPACING_IN_SCALES = 0.8
_MOST_HALVINGS = 7
# A value that the whole ball makes this unlikely is better explained by parameters outside it.
_FAINT_LOG_DENSITY = -15.0
_WIDER = (2, 4, 8, 16, 32)
_LOG2_POINTS = 11  # the bounds of a 95% interval are then within about 1% of its width
_BLOCK = 200_000  # rows times nodes at a time, to stay in the processor's cache
_MOST_STEPS = 100


@lru_cache(maxsize=64)
def _lattice(halvings: int, widening: int) -> tuple[FloatArray, FloatArray]:
    """Standard normal nodes (3 x nodes) and their log weights. The first axis is the finest."""
    steps = _SPACING * np.array([0.5**halvings, 1, 1])
    axes = [step * np.arange(-(_RADIUS // step), _RADIUS // step + 1) for step in steps]
    nodes = np.reshape(np.meshgrid(*axes), (3, -1))
    nodes = widening * nodes[:, (nodes**2).sum(axis=0) <= _RADIUS**2]
    log_weights = -0.5 * (nodes**2).sum(axis=0)
    if widening == 1:
        return nodes, log_weights - special.logsumexp(log_weights)
    return nodes, log_weights + np.log(np.prod(widening * steps / np.sqrt(2 * np.pi)))


@cache
def sobol_points() -> FloatArray:
    """Evenly spread standard normal points, 3 x points."""
    points = qmc.Sobol(3, scramble=False).random_base2(_LOG2_POINTS)
    return np.asarray(special.ndtri(points + 0.5 ** (_LOG2_POINTS + 1)).T)


def _upper_roots(covariances: FloatArray) -> FloatArray:
    """Upper triangular roots, so that the first node coordinate moves only the location."""
    floor = 1e-10 * np.einsum("iaa->ia", covariances) + 1e-200
    reverse = (covariances + floor[:, :, None] * np.eye(3))[:, ::-1, ::-1]
    return np.linalg.cholesky(reverse)[:, ::-1, ::-1]


class Predictive:
    """The distributions of some rows. `eta` is 3 x rows, and `covariances` is rows x 3 x 3.

    "Beyond" is above for maxima, and below for minima.
    """

    def __init__(self, family: Family, eta: FloatArray, covariances: FloatArray) -> None:
        self.family = family
        self.eta = eta
        self.covariances = covariances
        self.roots = _upper_roots(covariances)
        self.at_estimate = Parameters.of(family, eta)

    def take(self, rows: IntArray) -> "Predictive":
        return Predictive(self.family, self.eta[:, rows], self.covariances[rows])

    def _at(self, rows: IntArray, nodes: FloatArray) -> Parameters:
        """Rows x nodes."""
        moves = np.moveaxis(self.roots[rows] @ nodes, 1, 0)
        return Parameters.of(self.family, self.eta[:, rows, None] + moves)

    def _mixtures(
        self, rows: IntArray | None = None, widening: int = 1
    ) -> Iterator[tuple[IntArray, Parameters, FloatArray]]:
        """Blocks of rows, with their mixtures' components and log weights."""
        rows = np.arange(self.eta.shape[1]) if rows is None else rows
        slope = self.at_estimate.location if self.family.link == "log" else 1
        spread = (self.roots[:, 0, 0] * slope / self.at_estimate.scale)[rows]
        needed = np.ceil(np.log2(_SPACING * spread / _SPACING_IN_SCALES)).clip(0, _MOST_HALVINGS)
        for halvings in np.unique(needed):
            nodes, log_weights = _lattice(int(halvings), widening)
            for block in _blocks(rows[needed == halvings], nodes.shape[1]):
                yield block, self._at(block, nodes), log_weights

    def log_density(self, values: FloatArray) -> FloatArray:
        """Of one value for each row."""
        found = np.full(len(values), -np.inf)
        faint = np.arange(len(values))
        for widening in (1, *_WIDER):
            for rows, parts, log_weights in self._mixtures(faint, widening):
                terms = parts.log_density(parts.gumbel(values[rows, None])) + log_weights
                found[rows] = np.fmax(found[rows], special.logsumexp(terms, axis=1))
            # Beyond the ball, the density in units of the scale is below about exp(-radius^2 / 2).
            floor = _FAINT_LOG_DENSITY * widening**2
            faint = faint[found[faint] + np.log(self.at_estimate.scale[faint]) < floor]
        return found

    def chance(self, values: FloatArray) -> FloatArray:
        """The probability that each row goes beyond its value."""
        found = np.empty(len(values))
        for rows, parts, log_weights in self._mixtures():
            found[rows] = chance_beyond(parts.gumbel(values[rows, None])) @ np.exp(log_weights)
        return found.clip(0, 1)

    def level(self, beyond: float) -> FloatArray:
        """The value that each row goes beyond with this probability."""
        found = np.empty(self.eta.shape[1])
        for rows, parts, log_weights in self._mixtures():
            found[rows] = _solve_level(parts, np.exp(log_weights), beyond)
        return found

    def bounds(
        self, quantity: Callable[[Parameters], FloatArray], alpha: float, widening: float = 1.0
    ) -> FloatArray:
        """The lower and upper bound of a function of each row's parameters. `widening` multiplies
        the standard errors."""
        found = np.empty((2, self.eta.shape[1]))
        nodes = widening * sobol_points()
        for rows in _blocks(np.arange(self.eta.shape[1]), nodes.shape[1]):
            values = quantity(self._at(rows, nodes))
            found[:, rows] = np.quantile(values, [alpha / 2, 1 - alpha / 2], 1, method="hazen")
        return found


def _blocks(rows: IntArray, n_nodes: int) -> Iterator[IntArray]:
    size = max(_BLOCK // n_nodes, 1)
    return (rows[first : first + size] for first in range(0, len(rows), size))


def _solve_level(parts: Parameters, weights: FloatArray, beyond: float) -> FloatArray:
    """Newton's method on the Gumbel scale, where a mixture's quantiles are nearly a straight line.
    The components' own levels bracket the answer, and a step out of the bracket is a bisection."""
    target = gumbel_variate(beyond)
    levels = parts.sign * parts.value(target)
    low = levels.min(axis=1)
    high = levels.max(axis=1)
    level = levels[:, weights.argmax()]
    for _ in range(_MOST_STEPS):
        variates = parts.gumbel(parts.sign * level[:, None])
        chance = np.minimum(chance_beyond(variates) @ weights, 1)
        density = np.exp(parts.log_density(variates)) @ weights
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            gap = target - gumbel_variate(chance)
            proposal = level - gap * (1 - chance) * np.log1p(-chance) / density
        settled = (np.abs(gap) < 1e-9) | (high - low <= 1e-14 * np.abs(level))
        if settled.all():
            break
        low = np.where(gap > 0, level, low)
        high = np.where(gap > 0, high, level)
        inside = (low < proposal) & (proposal < high)
        level = np.where(settled, level, np.where(inside, proposal, (low + high) / 2))
    return parts.sign * level
