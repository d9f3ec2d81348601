"""Satterthwaite's degrees of freedom, from differences of the profiled likelihood's gradient."""

import numpy as np

from statera._core.blas import one_blas_thread
from statera._core.types import FloatArray
from statera.mixed.engine.likelihoods.linear import Linear
from statera.mixed.engine.search.start import rough_information
from statera.mixed.fitted import Fitted
from statera.mixed.inference.uncertainty import Uncertainty, inverse_root


@one_blas_thread()
def satterthwaite(fitted: Fitted) -> Uncertainty:
    """The parameters are the relative loadings, and the log of sigma^2 over its best value given
    them. The last is then independent of the others, with variance 2 / (residual df)."""
    fit, problem = fitted.estimate, fitted.model.problem()
    point, free = fit.point(problem), problem.variance_entries()
    point[problem.all_loadings] *= np.sqrt(fit.scale)
    rough = rough_information(problem, point, problem.response.weights, with_beta=False)
    spreads = rough.diagonal()[free] ** -0.5
    linear, centre = Linear(problem, fitted.reml, point), problem.contract(point)
    step = 1e-3  # in standard errors

    def at(k: int, sign: int) -> tuple[FloatArray, FloatArray]:
        moved = centre.copy()
        moved[free[k]] += sign * step * spreads[k]
        gradient = problem.pull_back(moved, linear.evaluate(problem.expand(moved))[1])
        return gradient[free] * spreads, linear.variance * np.linalg.inv(linear.precision)

    pairs = [(at(k, 1), at(k, -1)) for k in range(len(free))]
    information = np.array([down[0] - up[0] for up, down in pairs]) / (2 * step)
    slopes = np.array([up[1] - down[1] for up, down in pairs]) / (2 * step)
    slopes = np.tensordot(inverse_root((information + information.T) / 2), slopes, 1)
    slopes = problem.x_transform @ slopes @ problem.x_transform.T
    by_sigma = fit.cov_beta[None] * np.sqrt(2 / linear.dof)
    return Uncertainty("satterthwaite", fit.cov_beta, fit.cov_beta, np.vstack([slopes, by_sigma]))
