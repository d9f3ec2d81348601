"""Choosing a likelihood, maximising it, and returning to the data's units."""

from dataclasses import dataclass

import numpy as np

from statera._core.blas import one_blas_thread
from statera._core.errors import InputError, TooLargeError
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera.mixed.engine.collapsed import Collapsed, can_collapse
from statera.mixed.engine.laplace import Laplace
from statera.mixed.engine.linear import Linear
from statera.mixed.engine.optimise import Likelihood, Optimum, Search
from statera.mixed.engine.problem import Problem
from statera.mixed.engine.quadrature import MOST_NODES, Quadrature
from statera.mixed.engine.start import Plain, fit_plain, rough_information, starting_point

# Nodes per effect, by the number of effects: each rung is checked against the next.
_LADDERS = {1: (11, 21, 41, 81, 161), 2: (5, 9, 15, 25, 41, 71), 3: (5, 7, 11, 17, 25, 35)}
_LADDER_TOLERANCE = 1e-5


@stored("mixed.estimate", was="mixed.engine.fit.Estimate")
@dataclass(frozen=True)
class Estimate:
    """A fit in the data's units. A grouping's effects are `modes @ loading.T`, their covariance
    is `loading @ loading.T`, and `covariance_errors` are the standard errors of its entries."""

    kept: IntArray
    beta: FloatArray
    cov_beta: FloatArray
    loadings: list[FloatArray]
    covariance_errors: list[FloatArray]
    modes: list[FloatArray]
    scale: float
    llf: float
    n_parameters: int
    points: int
    quadrature_error: float
    singular: bool
    runaway: IntArray
    converged: bool
    decrement: float
    evaluations: int


def check_points(problem: Problem, points: int) -> None:
    """Refuse quadrature where it does not apply or would take too many nodes."""
    if points == 1:
        return
    if len(problem.groupings) > 1:
        raise InputError("nAGQ > 1 needs a single grouping factor; use nAGQ=1 (Laplace).")
    if problem.family.is_bounded:
        raise InputError(
            f"nAGQ > 1 would put nodes where the {problem.family.link} link has no valid mean; "
            "use nAGQ=1."
        )
    effects = len(problem.groupings[0].columns)
    if points**effects > MOST_NODES:
        raise TooLargeError(
            f"nAGQ={points} with {effects} effects per group makes {points**effects:,} nodes; "
            f"the limit is {MOST_NODES:,}."
        )


def make_likelihood(problem: Problem, points: int) -> Likelihood:
    """The fastest exact form of the likelihood in all parameters."""
    if len(problem.groupings) > 1:
        return Laplace(problem)
    return (Collapsed if can_collapse(problem) else Quadrature)(problem, points)


@one_blas_thread()
def estimate(problem: Problem, points: int | None, reml: bool = False) -> Estimate:
    """Fit with `points` nodes per effect, or with as many as accuracy needs if None."""
    ladder: tuple[int, ...] = (points or 1,)
    if points is None and len(problem.groupings) == 1:
        ladder = _LADDERS.get(len(problem.groupings[0].columns), ladder)
    check_points(problem, ladder[0])
    with np.errstate(all="ignore"):  # trial points may overflow; the search rejects them
        plain = fit_plain(problem)
        start = starting_point(problem, plain)
        if problem.family.is_linear:
            return _estimate_linear(problem, plain, start, reml)
        return _estimate_general(problem, plain, start, ladder)


def _feasible_search(
    problem: Problem, likelihood: Likelihood, plain: Plain, start: FloatArray
) -> Search:
    free, p = problem.free_entries(), problem.n_fixed
    precision = problem.scale(start)[0] if problem.family.name in ("gamma", "gaussian") else 1
    for _ in range(12):
        information = rough_information(problem, start, plain.weight * precision)
        guess = np.asarray(np.linalg.inv(information[np.ix_(free, free)]), np.float64)
        search = Search(likelihood, start.copy(), np.eye(problem.size)[:, free], guess)
        if search.value > -np.inf:
            return search
        start[:p] = (start[:p] + plain.rough) / 2
        start[problem.variance_entries()] /= 2
    raise InputError(
        f"The likelihood is undefined near every start: the means leave the range of the "
        f"{problem.family.link} link. Choose another link."
    )


def _estimate_general(
    problem: Problem, plain: Plain, start: FloatArray, ladder: tuple[int, ...]
) -> Estimate:
    likelihood = make_likelihood(problem, ladder[0])
    search = _feasible_search(problem, likelihood, plain, start)
    optimum, points, error = search.maximise(), ladder[0], np.nan
    for finer in ladder[1:] if optimum.converged else ():
        candidate = make_likelihood(problem, finer)
        search = Search(candidate, optimum.point, search.basis, optimum.covariance)
        error = float(np.abs(optimum.covariance @ search.gradient).max())
        if error < _LADDER_TOLERANCE and abs(search.value - optimum.value) < 1e-3:
            break
        search.evaluations += optimum.evaluations
        likelihood, optimum, points = candidate, search.maximise(), finer
    spreads = np.zeros(problem.size)
    spreads[problem.free_entries()] = np.sqrt(optimum.covariance.diagonal())
    point, llf = _settle_on_boundary(problem, likelihood, optimum, spreads)
    covariance = search.basis @ optimum.covariance @ search.basis.T
    fit = point, covariance, likelihood.modes(), llf
    return _in_data_units(problem, *fit, optimum, plain, points, error)


def _estimate_linear(problem: Problem, plain: Plain, start: FloatArray, reml: bool) -> Estimate:
    free, p = problem.variance_entries(), problem.n_fixed
    if plain.squares < 1e-26 * (plain.weight @ problem.response.y**2):
        raise InputError("The fixed effects reproduce the response exactly; nothing is random.")
    start[free] *= np.sqrt(problem.scale(start)[0])
    information = rough_information(problem, start, plain.weight, with_beta=False)
    likelihood = Linear(problem, reml, start)
    basis, guess = np.eye(problem.size)[:, free], np.diag(1 / information.diagonal()[free])
    search = Search(likelihood, start, basis, guess)
    if search.value == -np.inf:
        raise InputError("The response hardly varies within groups; no residual variance is left.")
    optimum = search.maximise()
    spreads = basis @ np.sqrt(optimum.covariance.diagonal())
    point, llf = _settle_on_boundary(problem, likelihood, optimum, spreads)

    sigma = np.sqrt(likelihood.variance)
    point[:p], point[-1] = likelihood.beta, -2 * np.log(sigma)
    point[free] *= sigma
    covariance = np.full((problem.size, problem.size), np.nan)
    covariance[:p, :p] = likelihood.variance * np.linalg.inv(likelihood.precision)
    modes = [mode / sigma for mode in likelihood.modes()]
    return _in_data_units(problem, point, covariance, modes, llf, optimum, plain, 1, 0.0)


def _settle_on_boundary(
    problem: Problem, likelihood: Likelihood, optimum: Optimum, spreads: FloatArray
) -> tuple[FloatArray, float]:
    """Make exactly zero what is zero to within the optimiser's accuracy, if that costs nothing.

    Leaves the likelihood evaluated at the point returned.
    """
    entries = problem.variance_entries()
    if problem.family.name == "negative_binomial":
        entries = np.append(entries, problem.size - 1)
    for share in (1e-1, 1e-3):
        point = optimum.point.copy()
        point[entries[np.abs(point[entries]) < share * spreads[entries]]] = 0
        if (point != optimum.point).any() and (
            value := likelihood.evaluate(point)[0]
        ) > optimum.value - 1e-9 - 1e-14 * abs(value):
            return point, value
    return optimum.point.copy(), likelihood.evaluate(optimum.point)[0]


def _covariance_errors(loading: FloatArray, transform: FloatArray, cov: FloatArray) -> FloatArray:
    """The delta method for Sigma = (T Lambda)(T Lambda)', given the covariance of vec Lambda."""
    half = np.einsum("ar,bc->abrc", transform, transform @ loading)
    jacobian = (half + half.transpose(1, 0, 2, 3)).reshape(loading.size, -1)
    return np.sqrt(np.abs(((jacobian @ cov) * jacobian).sum(axis=1))).reshape(loading.shape)


def _in_data_units(
    problem: Problem,
    point: FloatArray,
    covariance: FloatArray,
    modes: list[FloatArray],
    llf: float,
    optimum: Optimum,
    plain: Plain,
    points: int,
    quadrature_error: float,
) -> Estimate:
    p, transform = problem.n_fixed, problem.x_transform
    parts = list(
        zip(problem.loadings(point), problem.z_transforms, problem.loading_slices, strict=True)
    )
    runaway = np.zeros(0, dtype=np.int64)
    if plain.runaway is not None:  # each column's part in the runaway predictor
        reach = np.abs(transform @ plain.runaway) * np.linalg.norm(np.linalg.inv(transform), axis=0)
        runaway = np.flatnonzero(reach > 1e-3 * reach.max())
    return Estimate(
        kept=problem.kept,
        beta=transform @ point[:p],
        cov_beta=transform @ covariance[:p, :p] @ transform.T,
        loadings=[t @ loading for loading, t, _ in parts],
        covariance_errors=[_covariance_errors(m, t, covariance[at, at]) for m, t, at in parts],
        modes=modes,
        scale=problem.scale(point)[0],
        llf=float(llf),
        n_parameters=len(problem.free_entries()),
        points=points,
        quadrature_error=quadrature_error,
        singular=any((loading.diagonal() == 0).any() for loading, _, _ in parts),
        runaway=runaway,
        converged=optimum.converged and plain.runaway is None and not plain.at_edge,
        decrement=optimum.decrement,
        evaluations=optimum.evaluations,
    )
