"""Score statistics of the linear model against added regressors g.

With s1[t] and s2[t] the scores of the fitted and the added coefficients, the efficient score is
v[t] = s2[t] - H21 H11^-1 s1[t], and LM = (sum v)' (sum v v')^-1 (sum v). A bootstrap replicate
multiplies each v[t] in the outer sums by one standard normal number.
"""

from collections.abc import Iterator

import numpy as np

from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.types import FloatArray
from statera._kernels.pnar_threshold import Sweep
from statera.network.poisson.fit.design import LEAST_MEAN, CountDesign
from statera.network.poisson.fit.newton import flat_directions, unit_diagonal
from statera.network.poisson.nonlinear import TIE

_BLOCK_ENTRIES = 2**17
_TERMS_PER_CALL = 1e8  # keeps each kernel call short enough for Ctrl-C
_LEAST_SINGULAR_VALUE = 1e-9


class NullModel:
    """The fitted linear model. Scores are whitened by `whiten`, which makes H11 the identity."""

    def __init__(self, design: CountDesign, params: FloatArray, delay: int) -> None:
        self.design = design
        self.intercept = params[0]
        self.driver = design.network_lag(delay)
        means = np.fmax(design.means(params), LEAST_MEAN)
        self.slope = design.response / means - design.used
        self.curvature = design.response / means**2
        _, scores, information, _ = design.evaluate(params)
        if flat_directions(information).size:
            raise InputError("The positive counts are too few to test this model's linearity.")
        scaled, scale = unit_diagonal(information)
        self.whiten = np.tril(np.linalg.inv(np.linalg.cholesky(scaled))) * scale
        self.scores = scores @ self.whiten.T

    def basis(self, added: FloatArray, cross: FloatArray) -> FloatArray:
        """Orthonormal columns U that span v, from s2 (... x T x k) and H21 (... x k x m).

        Then LM = |U'1|^2, and a replicate is |U'z|^2. An empty direction gets a zero column.
        """
        explained = self.scores @ np.swapaxes(cross @ self.whiten.T, -1, -2)
        size = (np.abs(added) + np.abs(explained)).max(axis=-2, keepdims=True)
        efficient = (added - explained) / np.where(size > 1e-280, size, np.inf)
        columns, values, _ = np.linalg.svd(efficient, full_matrices=False)
        return columns * (values > _LEAST_SINGULAR_VALUE)[..., None, :]


def drift_root(null: NullModel, second_derivative: bool) -> float:
    """The signed square root of LM for g = -beta0 log(1 + X); positive points to gamma > 0."""
    logs = np.log1p(null.driver)
    by_time = (null.slope * logs).sum(axis=1)
    weighted = null.curvature * logs
    cross = -null.intercept * np.array([(weighted * x).sum() for x in null.design.regressors()])
    if second_derivative:  # the intensity's own, in (beta0, gamma); its term has mean zero
        cross[0] += by_time.sum()
    added = -null.intercept * by_time
    efficient = added - null.scores @ null.whiten @ cross
    if np.linalg.norm(efficient) <= _LEAST_SINGULAR_VALUE * np.linalg.norm(added):
        raise InputError("The network mean takes too few values for a drift to show.")
    return float(efficient.sum() / np.linalg.norm(efficient))


def _blocks(shape: tuple[int, ...], width: int) -> Iterator[tuple[slice, slice]]:
    """Ranges of times and nodes, so that `width` numbers per observation stay in cache."""
    size = max(64, _BLOCK_ENTRIES // width)
    n_times = max(1, size // shape[1])
    for t in range(0, shape[0], n_times):
        for i in range(0, shape[1], size):
            yield slice(t, t + n_times), slice(i, i + size)


def smooth_basis(null: NullModel, gammas: FloatArray) -> FloatArray:
    """`NullModel.basis` at each gamma, for g = exp(-gamma X^2) times the network lags."""
    regressors = null.design.regressors()
    p = null.design.p
    n_times, m = null.scores.shape
    require_memory(56.0 * len(gammas) * n_times * p, "This test", "Use a smaller n_grid.")
    added = np.zeros((len(gammas), n_times, p))
    cross = np.zeros((len(gammas), p * m))
    for block in _blocks(null.driver.shape, len(gammas) + p * m):
        x = np.stack([regressor[block] for regressor in regressors])
        lags = x[1 : p + 1]
        # Network means of counts repeat a great deal, so each value is exponentiated once.
        values, at = np.unique(null.driver[block].ravel(), return_inverse=True)
        fading = np.exp(np.multiply.outer(values**2, -gammas))[at]
        products = ((lags * null.curvature[block])[:, None] * x).reshape(p * m, -1)
        cross += (products @ fading).T
        by_time = np.swapaxes(lags * null.slope[block], 0, 1) @ fading.reshape(*x.shape[1:], -1)
        added[:, block[0]] += by_time.transpose(2, 0, 1)
    return null.basis(added, cross.reshape(-1, p, m))


def smooth_statistics(basis: FloatArray, multipliers: FloatArray) -> FloatArray:
    """LM at each gamma (rows) for each column of `multipliers`."""
    return ((np.swapaxes(basis, 1, 2) @ multipliers) ** 2).sum(axis=1)


class SortedSample:
    """The observations with X up to `upper`, in the order in which a rising threshold admits them.

    `gammas` holds the left end of each stretch of [lower, upper] on which LM is constant.
    """

    def __init__(self, null: NullModel, lower: float, upper: float) -> None:
        design = null.design
        self.scores = null.scores
        self.k = 2 * design.p + 1
        times, nodes = np.nonzero(design.used & (null.driver <= upper * (1 + TIE)))
        size = 8.0 * len(times) * (2 * design.layout.size + 8)
        require_memory(size, "This test", "Narrow gamma_range.")
        order = np.argsort(null.driver[times, nodes], kind="stable")
        at = times[order], nodes[order]
        driver = null.driver[at]
        following = np.append(driver[1:], np.inf)
        self.closes = following > np.maximum(driver, lower) * (1 + TIE)
        self.gammas = np.clip(driver[self.closes], lower, upper)
        self.x = np.column_stack([x[at] for x in design.regressors()]) @ null.whiten.T
        self.slope = null.slope[at]
        self.curvature = null.curvature[at]
        self.time = at[0].astype(np.int64)

    def sweep(self, multipliers: FloatArray) -> tuple[FloatArray, FloatArray]:
        """LM at each of `gammas` for the first column of multipliers, and each column's maximum."""
        n, m = self.x.shape
        count = multipliers.shape[1]
        sums = Sweep(self.scores, np.ascontiguousarray(multipliers), self.k)
        first = np.zeros(n)
        largest = np.zeros(count)
        step = max(1, int(_TERMS_PER_CALL / (2 * self.k * m * (count + 4 * m))))
        for start in range(0, n, step):
            rows = slice(start, start + step)
            sums.advance(
                self.x[rows],
                self.slope[rows],
                self.curvature[rows],
                self.time[rows],
                self.closes[rows].view(np.uint8),
                first[rows],
                largest,
            )
        return first[self.closes], largest
