"""Choosing a likelihood, and finding its best maximum."""

from dataclasses import replace

import numpy as np

from statera._core.blas import one_blas_thread
from statera._core.errors import InputError, TooLargeError
from statera._core.types import FloatArray, IntArray
from statera.mixed.engine.estimates import Estimate, Peak, in_data_units
from statera.mixed.engine.likelihoods.collapsed import Collapsed, can_collapse
from statera.mixed.engine.likelihoods.formula_quadrature import FormulaQuadrature
from statera.mixed.engine.likelihoods.laplace import JointMode, Laplace, Ungrouped
from statera.mixed.engine.likelihoods.linear import Linear
from statera.mixed.engine.likelihoods.quadrature import MOST_NODES, Quadrature
from statera.mixed.engine.likelihoods.scalar import ScalarLaplace, is_large_and_scalar
from statera.mixed.engine.problem import Problem
from statera.mixed.engine.search.monte_carlo import (
    MonteCarlo,
    llf_slack,
    pool_draws,
    showing_progress,
)
from statera.mixed.engine.search.optimise import Budget, Likelihood, Optimum, Search
from statera.mixed.engine.search.plain import Plain, fit_plain
from statera.mixed.engine.search.rivals import other_starts
from statera.mixed.engine.search.start import (
    information_at,
    rough_information,
    starting_point,
    weight_at,
)

__all__ = ["Estimate", "estimate", "make_likelihood"]

# Nodes per effect, by the number of effects: each rung is checked against the next.
_LADDERS = {1: (11, 21, 41, 81, 161), 2: (5, 9, 15, 25, 41, 71), 3: (5, 7, 11, 17, 25, 35)}
_LADDER_TOLERANCE = 1e-5
_MOST_PEAKS = 4


def check_points(problem: Problem, points: int) -> None:
    """Refuse quadrature where it does not apply or would take too many nodes."""
    if points == 0 and len(problem.fixed) > 1:
        raise InputError(
            "nAGQ=0 is for lme4's families, without ziformula or dispformula; use nAGQ=1."
        )
    if points <= 1 or not problem.groupings:
        return
    if problem.random != [0]:
        raise InputError("nAGQ > 1 takes no random term in ziformula or dispformula; use nAGQ=1.")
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


class _Contracted:
    """A likelihood as a function of the contracted point."""

    def __init__(self, problem: Problem, inner: Likelihood) -> None:
        self.problem, self.inner, self.modes = problem, inner, inner.modes

    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        value, gradient = self.inner.evaluate(self.problem.expand(point))
        return value, self.problem.pull_back(point, gradient)


def _contracted(problem: Problem, likelihood: Likelihood) -> Likelihood:
    return _Contracted(problem, likelihood) if problem.shaped else likelihood


def _form(problem: Problem, points: int) -> Likelihood:
    if not problem.groupings:
        return Ungrouped(problem)
    if points == 0:
        return JointMode(problem)
    if points > 1 and not problem.family.has_kernel:
        return FormulaQuadrature(problem, points)
    if len(problem.groupings) > 1 or not problem.family.has_kernel:
        return Laplace(problem)
    if can_collapse(problem):
        return Collapsed(problem, points)
    return (ScalarLaplace if is_large_and_scalar(problem, points) else Quadrature)(problem, points)


def make_likelihood(problem: Problem, points: int) -> Likelihood:
    """The fastest exact form of the likelihood, in all entries of the contracted point."""
    return _contracted(problem, _form(problem, points))


@one_blas_thread()
def estimate(
    problem: Problem, points: int | None, reml: bool = False, progress: bool | None = False
) -> Estimate:
    """Fit with `points` nodes per effect, or with as many as accuracy needs if None."""
    ladder: tuple[int, ...] = (1 if points is None else points,)
    if points is None and len(problem.groupings) == 1 and problem.family.has_kernel:
        ladder = _LADDERS.get(len(problem.groupings[0].columns), ladder)
    check_points(problem, ladder[0])
    # Trial points may overflow; the search rejects them.
    with np.errstate(all="ignore"), showing_progress(problem, progress):
        plain = fit_plain(problem)
        start = starting_point(problem, plain)
        budget = Budget(len(problem.free_entries()))

        def climb(start: FloatArray, weight: FloatArray | None) -> Peak:
            if problem.family.is_linear and problem.groupings:
                return _climb_linear(problem, plain, start, reml, budget)
            return _climb(problem, plain, start, weight, ladder, budget)

        peaks = [climb(start, weight_at(problem, plain, start))]
        for peak in peaks if plain.runaway is None else ():  # each new peak is looked from in turn
            for start in other_starts(problem, peak.point, peak.modes, reml):
                if budget.is_spent:
                    break
                try:
                    found = climb(start, None)
                except InputError:  # the likelihood is undefined there
                    continue
                if len(peaks) < _MOST_PEAKS and _is_new(found, peaks):
                    peaks.append(found)
        if not peaks[0].optimum.converged and any(p.llf > peaks[0].llf - 1e-3 for p in peaks[1:]):
            del peaks[0]
        peaks.sort(key=lambda peak: -peak.llf)
        best, *rest = (in_data_units(problem, each, plain.runaway, plain.at_edge) for each in peaks)
    return replace(best, evaluations=budget.used, rival=rest[0] if rest else None)


def _is_new(found: Peak, peaks: list[Peak]) -> bool:
    known = (peak for peak in peaks if peak.optimum.converged)
    return found.optimum.converged and all(
        abs(found.llf - peak.llf) > llf_slack(found.monte_carlo, peak.monte_carlo) for peak in known
    )


def _feasible_search(
    problem: Problem,
    likelihood: Likelihood,
    plain: Plain,
    start: FloatArray,
    weight: FloatArray | None,
    free: IntArray,
    budget: Budget,
) -> Search:
    """`weight` holds row weights for the first metric; otherwise they come from the modes."""
    p = problem.n_fixed
    for _ in range(12):
        origin = problem.contract(start)
        search = Search(
            likelihood, origin, np.eye(problem.size)[:, free], np.eye(len(free)), budget
        )
        if search.value > -np.inf:
            if weight is None:
                information = information_at(problem, start, likelihood.modes())
            else:
                information = rough_information(problem, start, weight)
            search.covariance = np.asarray(np.linalg.inv(information[np.ix_(free, free)]), float)
            return search
        start[:p] = (start[:p] + plain.rough) / 2
        start[problem.all_loadings] /= 2
    raise InputError(
        f"The likelihood is undefined near every start: the means leave the range of the "
        f"{problem.family.link} link. Choose another link."
    )


def _climb(
    problem: Problem,
    plain: Plain,
    start: FloatArray,
    weight: FloatArray | None,
    ladder: tuple[int, ...],
    budget: Budget,
) -> Peak:
    form, p = _form(problem, ladder[0]), problem.n_fixed
    likelihood, free = _contracted(problem, form), problem.free_entries()
    free = free[p:] if isinstance(form, JointMode) else free
    search = _feasible_search(problem, likelihood, plain, start, weight, free, budget)
    loadings = np.isin(free, problem.variance_entries())
    optimum, points, error = search.maximise(True, loadings), ladder[0], np.nan
    for finer in ladder[1:] if optimum.converged else ():
        candidate = make_likelihood(problem, finer)
        search = Search(candidate, optimum.point, search.basis, optimum.covariance, budget)
        error = float(np.abs(optimum.covariance @ search.gradient).max())
        if error < _LADDER_TOLERANCE and abs(search.value - optimum.value) < 1e-3:
            break
        likelihood, optimum, points = candidate, search.maximise(True, loadings), finer
    point, llf, monte_carlo = _finish(problem, likelihood, optimum, search.basis)
    moves = problem.pull_back(point, np.eye(problem.size))[free]
    point, covariance = problem.expand(point), moves.T @ optimum.covariance @ moves
    if isinstance(form, JointMode):
        distance, covariance[:p, :p] = form.coefficients()
        point[:p] += distance
    return Peak(point, covariance, likelihood.modes(), llf, optimum, points, error, monte_carlo)


def _climb_linear(
    problem: Problem, plain: Plain, start: FloatArray, reml: bool, budget: Budget
) -> Peak:
    free, p = problem.variance_entries(), problem.n_fixed
    if plain.squares < 1e-26 * (plain.weight @ problem.response.y**2):
        raise InputError("The fixed effects reproduce the response exactly; nothing is random.")
    start[problem.all_loadings] *= np.sqrt(problem.scale(start)[0])
    information = rough_information(problem, start, plain.weight, with_beta=False)
    linear = Linear(problem, reml, start)
    likelihood = _contracted(problem, linear)
    basis, guess = np.eye(problem.size)[:, free], np.diag(1 / information.diagonal()[free])
    search = Search(likelihood, problem.contract(start), basis, guess, budget)
    if search.value == -np.inf:
        raise InputError("The response hardly varies within groups; no residual variance is left.")
    optimum = search.maximise()
    point, llf, monte_carlo = _finish(problem, likelihood, optimum, basis)

    point, sigma = problem.expand(point), np.sqrt(linear.variance)
    point[:p], point[-1] = linear.beta, -2 * np.log(sigma)
    point[problem.all_loadings] *= sigma
    covariance = np.full((problem.size, problem.size), np.nan)
    covariance[:p, :p] = linear.variance * np.linalg.inv(linear.precision)
    modes = [mode / sigma for mode in linear.modes()]
    return Peak(point, covariance, modes, llf, optimum, monte_carlo=monte_carlo)


def _finish(
    problem: Problem, likelihood: Likelihood, optimum: Optimum, basis: FloatArray
) -> tuple[FloatArray, float, MonteCarlo | None]:
    """The final point and its value, at which the likelihood is left evaluated."""
    spreads = basis @ np.sqrt(optimum.covariance.diagonal())
    point, llf = _settle_on_boundary(problem, likelihood, optimum, spreads)
    if problem.iterative is None:
        return point, llf, None
    return pool_draws(problem.iterative, likelihood, point, basis, optimum)


def _settle_on_boundary(
    problem: Problem, likelihood: Likelihood, optimum: Optimum, spreads: FloatArray
) -> tuple[FloatArray, float]:
    """Make exactly zero what is zero to within the optimiser's accuracy, if that costs nothing.

    Leaves the likelihood evaluated at the point returned.
    """
    entries = problem.variance_entries()
    if problem.family.scale_can_vanish:
        entries = np.append(entries, problem.size - 1)
    is_last = optimum.is_last
    for share in (1e-1, 1e-3):
        point = optimum.point.copy()
        point[entries[np.abs(point[entries]) < share * spreads[entries]]] = 0
        if (point != optimum.point).any():
            value, is_last = likelihood.evaluate(point)[0], False
            if value > optimum.value - 1e-9 - 1e-14 * abs(value):
                return point, value
    value = optimum.value if is_last else likelihood.evaluate(optimum.point)[0]
    # A search that did not converge may end where the mode is about to vanish, and is not found
    # a second time. The modes are then those of the last point nearby that had them.
    return optimum.point.copy(), value if np.isfinite(value) else optimum.value
