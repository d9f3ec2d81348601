"""Satterthwaite's degrees of freedom, from differences of the profiled likelihood's gradient."""

import numpy as np

from statera._core.blas import one_blas_thread
from statera._core.types import FloatArray
from statera.mixed.engine.fit import Profiled
from statera.mixed.fitted import Fitted
from statera.mixed.inference.uncertainty import Uncertainty, inverse_root


@one_blas_thread()
def satterthwaite(fitted: Fitted) -> Uncertainty:
    """The parameters are those of the covariance relative to sigma^2, and the log of sigma^2 over
    its best value given them. The last is then independent of the others, with variance
    2 / (residual df). With a dispformula there is no such last one."""
    fit = fitted.estimate
    problem = fitted.model.problem()
    point = fit.point(problem)
    profiled = Profiled(problem, fitted.reml, point)
    linear = profiled.linear
    free = profiled.free
    point = profiled.relative(point)
    centre = problem.contract(point)
    if problem.terms:  # their information needs an evaluation
        profiled.likelihood.evaluate(centre)
    spreads = profiled.rough_information(point) ** -0.5
    # As in mgcv, a smooth's variance counts as known. It is a device for choosing the curve, and
    # near zero it would leave the curve's straight part less than one degree of freedom.
    places = zip(problem.terms, problem.term_slices, strict=True)
    held = [k for rows, at in places if rows.term.is_population for k in range(at.start, at.stop)]
    pairs = zip(problem.terms, profiled.term_edf(), strict=True)
    residual_df = linear.dof - sum(edf for rows, edf in pairs if rows.term.is_population)
    spreads = spreads[~np.isin(free, held)]
    free = free[~np.isin(free, held)]
    step = 1e-3  # in standard errors

    def at(k: int, sign: int) -> tuple[FloatArray, FloatArray]:
        moved = centre.copy()
        moved[free[k]] += sign * step * spreads[k]
        gradient = profiled.likelihood.evaluate(moved)[1]
        return gradient[free] * spreads, linear.variance * np.asarray(
            np.linalg.inv(linear.precision)
        )

    information = np.empty((len(free), len(free)))
    slopes = np.empty((len(free), *fit.cov_beta.shape))
    for k in range(len(free)):
        up = at(k, 1)
        down = at(k, -1)
        information[k] = (down[0] - up[0]) / (2 * step)
        slopes[k] = (up[1] - down[1]) / (2 * step)
    slopes = np.tensordot(inverse_root((information + information.T) / 2), slopes, 1)
    transform = problem.fixed[0].transform
    slopes = transform @ slopes @ transform.T
    if problem.family.has_scale:
        slopes = np.vstack([slopes, fit.cov_beta[None] * np.sqrt(2 / residual_df)])
    return Uncertainty("satterthwaite", fit.cov_beta, fit.cov_beta, slopes)
