"""The exact likelihood of any linear model: with terms, a dispformula or correlated residuals.

The residual precision is W = S K S, where K is the inverse of the residual correlation and S^2
holds the rows' precisions. The columns of X and the response join the random effects as flat
columns (see `solvers/effects.py`). The diagonal of the border's Cholesky factor then gives both
the determinant that REML adds and, in its last entry, the root of the penalised sum of squares
(Bates, Mächler, Bolker and Walker 2015, Journal of Statistical Software 67, section 3).
"""

import numpy as np

from statera._core.types import FloatArray
from statera.mixed.engine.problem import Problem

_LOG_TWO_PI = float(np.log(2 * np.pi))


class _Gaussian:
    """What the two forms share: W, the factor, and the chain rule through W."""

    def __init__(self, problem: Problem, flat: FloatArray) -> None:
        self.problem = problem
        self.effects = problem.effects(flat, coupled=problem.correlation is not None)
        self._n_flat = flat.shape[1]

    def _factorise(self, point: FloatArray, scale: float) -> float:
        """-log det V, leaving out the flat columns; NaN where the point is impossible."""
        problem = self.problem
        precisions = problem.response.weights * scale
        if len(problem.fixed) > 1:  # the dispformula models the log of the variance
            precisions = precisions * np.exp(-problem.fixed_predictor(point, 1))
        self._weights = precisions
        total = float(np.log(precisions).sum())
        if problem.correlation is not None:
            pattern = problem.correlation.sites.blocks.pattern
            values, log_determinant = problem.correlation.precision(
                point[problem.correlation_slice]
            )
            self._roots = roots = np.sqrt(precisions)
            self._root_products = roots[pattern.rows] * roots[pattern.columns]
            self._weights = values * self._root_products
            total += log_determinant
        if not np.isfinite(total):
            return np.nan
        if not self.effects.load(problem.loadings(point), problem.term_parameters(point)):
            return np.nan
        return total - self.effects.factorise(self._weights)

    def _gradient(self, point: FloatArray, powers: FloatArray) -> tuple[FloatArray, float]:
        """In all but the mean's coefficients and the scale; and in the log of the scale. `powers`
        say how often each flat column's pivot counts."""
        problem = self.problem
        n_dense = self.effects.n_border - self._n_flat
        powers = np.append(np.ones(n_dense), powers)
        slopes, by_weights = self.effects.determinant_slopes(powers)
        gradient = np.zeros(problem.size)
        problem.fill_random(gradient, *slopes)
        by_logs = by_weights * self._weights
        by_log_scale = float(by_logs.sum()) + len(problem.x) / 2
        if problem.correlation is not None:
            at = problem.correlation_slice
            gradient[at] = self._by_correlation(point[at], by_weights, powers)
        if len(problem.fixed) > 1:
            if problem.correlation is not None:  # each entry has the roots of two rows' precisions
                pattern = problem.correlation.sites.blocks.pattern
                by_logs = pattern.times(by_logs / pattern.counts, np.ones(pattern.size))
            gradient[problem.fixed[1].at] = -(by_logs + 0.5) @ problem.fixed[1].x
        return gradient, by_log_scale

    def _by_correlation(
        self, parameters: FloatArray, by_weights: FloatArray, powers: FloatArray
    ) -> FloatArray:
        correlation, effects = self.problem.correlation, self.effects
        assert correlation is not None
        if correlation.is_fixed:
            return np.zeros(0)
        blocks = correlation.sites.blocks
        if effects.system.size or not blocks.suits_low_rank(len(powers)):
            return blocks.gradient(parameters, by_weights * self._root_products)
        images = effects.weighted_images[0] * np.sqrt(powers) / self._roots[:, None]
        return blocks.low_rank_gradient(parameters, images)

    def _solution(self) -> FloatArray:
        """The effects, and the other flat columns' coefficients, that best fit the last column."""
        return -self.effects.directions()[:, -1] * self.effects.root[-1, -1]

    def modes(self) -> list[FloatArray]:
        """The conditional modes of u at the last point evaluated."""
        return self.effects.modes(self._solution())


class ProfiledGaussian(_Gaussian):
    """The ML or REML criterion at the best beta and, without a dispformula, the best sigma.

    It has the attributes of `Linear`. Where sigma is profiled out, the point's deviations and the
    modes are relative to it; otherwise `variance` is 1.
    """

    def __init__(self, problem: Problem, reml: bool, start: FloatArray) -> None:
        # Working with least-squares residuals keeps a large mean out of the cross-products.
        residuals = problem.response.y - problem.fixed_predictor(start)
        super().__init__(problem, np.column_stack([problem.x, residuals]))
        self._base = start[problem.fixed[0].at].copy()
        self.reml = reml
        self.dof = len(residuals) - reml * len(self._base)
        self.variance = 1.0
        self._constant = -self.dof * _LOG_TWO_PI
        if reml:  # the determinant is that of X in the data's units
            self._constant += 2 * np.log(problem.fixed[0].transform.diagonal()).sum()

    @property
    def beta(self) -> FloatArray:
        return self._base + self._solution()[self.effects.flat][:-1]

    @property
    def precision(self) -> FloatArray:
        """X'V^-1 X times `variance`."""
        return self.effects.flat_precision()[:-1, :-1]

    def value(self, point: FloatArray) -> float:
        """The criterion alone, which costs about half as much."""
        total = self._factorise(point, 1.0)
        if np.isnan(total):
            return -np.inf
        pivots = self.effects.root.diagonal()[-self._n_flat :]
        self._squares = float(pivots[-1] ** 2)
        if self.reml:
            total -= 2 * np.log(pivots[:-1]).sum()
        if self.problem.family.has_scale:
            self.variance = self._squares / self.dof
            total -= self.dof * np.log(self.variance)
        return float(self._constant + total - self._squares / self.variance) / 2

    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        value = self.value(point)
        if value == -np.inf:
            return value, np.zeros(len(point))
        powers = np.append(np.full(len(self._base), self.reml), self._squares / self.variance)
        return value, self._gradient(point, powers)[0]


class WholeGaussian(_Gaussian):
    """The likelihood as a function of every parameter, for profiles."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, problem.response.y[:, None])

    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        problem, effects = self.problem, self.effects
        effects.set_flat((problem.response.y - problem.fixed_predictor(point))[:, None])
        total = self._factorise(point, problem.scale(point)[0])
        if np.isnan(total):
            return -np.inf, np.zeros(len(point))
        squares = float(effects.root[-1, -1] ** 2)
        gradient, by_log_scale = self._gradient(point, np.array([squares]))
        residuals = effects.shifts(-self._solution())
        gradient[problem.fixed[0].at] = effects.weigh(residuals[:, :, None]).ravel() @ problem.x
        if problem.family.has_scale:
            gradient[-1] = by_log_scale
        return (total - squares - len(problem.x) * _LOG_TWO_PI) / 2, gradient
