"""Choosing a likelihood, and finding its best maximum."""

from dataclasses import replace

import numpy as np

from statera._core.blas import one_blas_thread
from statera._core.errors import InputError, TooLargeError
from statera._core.types import FloatArray, IntArray
from statera.mixed.engine.estimates import Estimate, Peak, in_data_units
from statera.mixed.engine.likelihoods.collapsed import Collapsed, can_collapse
from statera.mixed.engine.likelihoods.formula_quadrature import FormulaQuadrature
from statera.mixed.engine.likelihoods.gaussian import ProfiledGaussian, WholeGaussian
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
from statera.mixed.engine.search.small_sigma import SMALL_SIGMA, BySigma, rivals_of_sigma
from statera.mixed.engine.search.start import (
    information_at,
    likeliest_start,
    rough_information,
    starting_point,
    term_deviations,
    weight_at,
)

__all__ = ["Estimate", "estimate", "make_likelihood"]

# Nodes per effect, by the number of effects: each rung is checked against the next. A rung is
# enough if the next would move no parameter by more than the tolerance.
_LADDERS = {1: (11, 21, 41, 81, 161), 2: (5, 9, 15, 25, 41, 71), 3: (5, 7, 11, 17, 25, 35)}
_LADDER_TOLERANCE = 1e-5
_SAME_LLF = 1e-3  # no test or criterion would notice a smaller difference
_MOST_PEAKS = 4
_MOST_RETREATS = 12  # from a start where the likelihood is undefined; each halves the distance
_DIFFERENCE_STEP = 1e-3  # in standard errors


def check_points(problem: Problem, points: int, reml: bool = False) -> None:
    """Refuse quadrature where it does not apply or would take too many nodes."""
    if points == 0 and len(problem.fixed) > 1:
        raise InputError(
            "nAGQ=0 is for lme4's families, without ziformula or dispformula; use nAGQ=1."
        )
    if points != 1 and reml and not problem.is_linear:
        raise InputError("REML rests on Laplace's approximation; pass nAGQ=1 or REML=False.")
    if points <= 1 or not problem.random:
        return
    if problem.random != [0]:
        raise InputError("nAGQ > 1 takes no random term in ziformula or dispformula; use nAGQ=1.")
    if len(problem.groupings) > 1 or problem.terms:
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
        self.problem = problem
        self.inner = inner
        self.modes = inner.modes

    def evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        value, gradient = self.inner.evaluate(self.problem.expand(point))
        return value, self.problem.pull_back(point, gradient)


def _contracted(problem: Problem, likelihood: Likelihood) -> Likelihood:
    return _Contracted(problem, likelihood) if problem.shaped else likelihood


def _form(problem: Problem, points: int, reml: bool = False) -> Likelihood:
    if reml:
        return JointMode(problem, is_restricted=True)
    if problem.correlation is not None:
        return WholeGaussian(problem)
    if not problem.random:
        return Ungrouped(problem)
    if points == 0:
        return JointMode(problem)
    if points > 1 and not problem.family.has_kernel:
        return FormulaQuadrature(problem, points)
    if len(problem.groupings) > 1 or problem.terms or not problem.family.has_kernel:
        return Laplace(problem)
    if can_collapse(problem):
        return Collapsed(problem, points)
    return (ScalarLaplace if is_large_and_scalar(problem, points) else Quadrature)(problem, points)


def make_likelihood(problem: Problem, points: int) -> Likelihood:
    """The fastest exact form of the likelihood, in all entries of the contracted point."""
    return _contracted(problem, _form(problem, points))


class Profiled:
    """A linear model's ML or REML criterion, with beta and a constant sigma profiled out.

    Attributes
    ----------
    linear : Linear or ProfiledGaussian
        After an evaluation it has `beta`, `variance` (sigma^2) and `precision`.
    likelihood : Likelihood
        The same as a function of the contracted point, whose deviations are relative to sigma.
    free : array
        The entries that the criterion depends on.
    """

    def __init__(self, problem: Problem, reml: bool, point: FloatArray) -> None:
        self.problem = problem
        is_usual = problem.has_only_groups and problem.family.is_linear and problem.groupings
        self.linear = (Linear if is_usual else ProfiledGaussian)(problem, reml, point)
        self.likelihood = _contracted(problem, self.linear)
        dispersion = np.arange(problem.fixed[0].at.stop, problem.n_fixed)
        self.free = np.append(dispersion, problem.variance_entries())

    def relative(self, point: FloatArray) -> FloatArray:
        """The point with its deviations in units of its sigma."""
        out = point.copy()
        out[self.problem.deviations] *= np.sqrt(self.problem.scale(point)[0])
        return out

    def term_edf(self) -> list[float]:
        """Each term's effective degrees of freedom, just after an evaluation."""
        return _term_edf(self.linear)

    def rough_information(self, relative: FloatArray) -> FloatArray:
        """On each free entry, just after an evaluation at that point."""
        problem = self.problem
        weight = problem.response.weights
        if len(problem.fixed) > 1:
            weight = weight * np.exp(-problem.fixed_predictor(relative, 1))
        edf = self.term_edf()
        information = rough_information(problem, relative, weight, with_beta=False, edf=edf)
        return information.diagonal()[self.free]


def _term_edf(form: Likelihood) -> list[float]:
    """Each term's effective degrees of freedom at the last point evaluated."""
    if isinstance(form, Laplace | ProfiledGaussian) and form.problem.terms:
        return form.effects.degrees_of_freedom()
    return []


@one_blas_thread()
def estimate(
    problem: Problem,
    points: int | None,
    reml: bool = False,
    progress: bool | None = False,
    *,
    start: FloatArray | None = None,
    seek_rivals: bool = True,
) -> Estimate:
    """Fit with `points` nodes per effect, or with as many as accuracy needs if None.

    `start` is a point to climb from, in place of the usual one. Without `seek_rivals`, the fit is
    the first maximum that the search reaches.
    """
    ladder: tuple[int, ...] = (1 if points is None else points,)
    has_one_grouping = len(problem.groupings) == 1 and problem.has_only_groups
    if points is None and has_one_grouping and problem.family.has_kernel and not reml:
        ladder = _LADDERS.get(len(problem.groupings[0].columns), ladder)
    check_points(problem, ladder[0], reml)
    # Trial points may overflow; the search rejects them.
    with np.errstate(all="ignore"), showing_progress(problem, progress):
        climber = _Climber(problem, ladder, reml)
        plain = climber.plain
        peaks = [climber.first() if start is None else climber.climb(start.copy())]
        if seek_rivals and plain.runaway is None:
            peaks = climber.with_rivals(peaks[0])
        best, *rest = (in_data_units(problem, each, plain.runaway, plain.at_edge) for each in peaks)
    return replace(best, evaluations=climber.budget.used, rival=rest[0] if rest else None)


class _KnownPeak(Exception):
    """A search has come back to a maximum that is already known."""


class _Climber:
    """The searches of one fit, which share a budget and the fit without random effects."""

    def __init__(self, problem: Problem, ladder: tuple[int, ...], reml: bool) -> None:
        self.problem = problem
        self.ladder = ladder
        self.reml = reml
        self.plain: Plain = fit_plain(problem)
        self.budget = Budget(len(problem.free_entries()))
        self._peaks: list[Peak] = []
        # A dispformula under ML, with groups alone, is fitted as in glmmTMB: the standard errors
        # then come from the observed information on all parameters.
        as_glmmtmb = problem.has_only_groups and not (problem.family.is_linear and problem.random)
        self.is_profiled = problem.is_linear and (reml or not as_glmmtmb)

    def first(self) -> Peak:
        """The maximum that the usual start leads to."""
        start = starting_point(self.problem, self.plain)
        try:
            return self.climb(start.copy(), is_first=True)
        except InputError:
            if self.plain.runaway is None or not (self.reml or self.ladder == (0,)):
                raise
        # Under separation the coefficients have no joint mode. Laplace's method over u alone still
        # ends somewhere, and the fit then reports the separation.
        self.reml = False
        self.ladder = (1,)
        return self.climb(start, is_first=True)

    def climb(self, start: FloatArray, is_first: bool = False) -> Peak:
        """The first climb also chooses among the candidate starts of the terms."""
        return (self._climb_linear if self.is_profiled else self._climb)(start, is_first)

    def with_rivals(self, first: Peak) -> list[Peak]:
        """The distinct maxima, best first. Each new one is looked from in turn."""
        problem = self.problem
        peaks = self._peaks = [first]
        deviations = term_deviations(problem, self.plain)
        for peak in peaks:
            for start in other_starts(problem, peak.point, peak.modes, self.reml, deviations):
                if self.budget.is_spent:
                    break
                try:
                    found = self.climb(start)
                except (InputError, _KnownPeak):  # the former, if the likelihood is undefined there
                    continue
                if len(peaks) < _MOST_PEAKS and _is_new(found, peaks):
                    peaks.append(found)
        if not first.optimum.converged and any(p.llf > first.llf - _SAME_LLF for p in peaks[1:]):
            del peaks[0]
        return sorted(peaks, key=lambda peak: -peak.llf)

    def _leave_if_known(self, search: Search) -> None:
        """Confirming a maximum costs as much as finding it, so that is not done twice."""
        if known := [peak.llf for peak in self._peaks if peak.optimum.converged]:
            search.climb()
            if min(abs(search.value - llf) for llf in known) < _SAME_LLF / 10:
                raise _KnownPeak

    def _feasible_search(
        self, form: Likelihood, start: FloatArray, free: IntArray, is_first: bool
    ) -> Search:
        """A search from `start`, or from the nearest point towards a safe one that is valid."""
        problem, p = self.problem, self.problem.n_fixed
        basis = np.eye(problem.size)[:, free]
        likelihood = _contracted(problem, form)
        weight = weight_at(problem, self.plain, start)
        for _ in range(_MOST_RETREATS):
            origin = problem.contract(start)
            search = Search(likelihood, origin, basis, np.eye(len(free)), self.budget)
            if search.value > -np.inf:
                edf = _term_edf(form)
                if is_first:
                    information = rough_information(problem, start, weight, edf=edf)
                else:
                    information = information_at(problem, start, likelihood.modes(), edf)
                search.covariance = np.asarray(np.linalg.inv(information[np.ix_(free, free)]))
                return search
            start[:p] = (start[:p] + self.plain.rough) / 2
            start[problem.deviations] /= 2
        raise InputError(
            f"The likelihood is undefined near every start: the means leave the range of the "
            f"{problem.family.link} link. Choose another link."
        )

    def _climb(self, start: FloatArray, is_first: bool) -> Peak:
        problem = self.problem
        points = self.ladder[0]
        form = _form(problem, points, self.reml)
        free = problem.free_entries()
        if isinstance(form, JointMode):
            free = free[problem.fixed[0].at.stop :]
        if is_first and isinstance(form, Laplace):
            start = likeliest_start(
                problem, start, term_deviations(problem, self.plain), form.value
            )
        search = self._feasible_search(form, start, free, is_first)
        likelihood = search.likelihood
        is_loading = (problem.n_fixed <= free) & (free < problem.correlation_slice.stop)
        self._leave_if_known(search)
        # Under REML, the mean's standard errors do not come from the search.
        for_errors = not self.reml or problem.n_fixed > problem.fixed[0].at.stop
        optimum = search.maximise(for_errors, is_loading)
        error = np.nan
        for finer in self.ladder[1:] if optimum.converged else ():
            candidate = make_likelihood(problem, finer)
            search = Search(candidate, optimum.point, search.basis, optimum.covariance, self.budget)
            error = float(np.abs(optimum.covariance @ search.gradient).max())
            if error < _LADDER_TOLERANCE and abs(search.value - optimum.value) < _SAME_LLF:
                break
            likelihood, points = candidate, finer
            optimum = search.maximise(True, is_loading)
        point, llf, monte_carlo = _finish(problem, likelihood, optimum, search.basis)
        moves = problem.pull_back(point, np.eye(problem.size))[free]
        point = problem.expand(point)
        covariance = moves.T @ optimum.covariance @ moves
        modes = likelihood.modes()
        if isinstance(form, JointMode):
            _add_coefficients(form, point, covariance)
        return Peak(point, covariance, modes, llf, optimum, points, error, monte_carlo)

    def _allowing_small_sigma(
        self, search: Search, profiled: Profiled
    ) -> tuple[Search, BySigma | None]:
        """Climb, and go over to other coordinates if a term comes to dwarf the residual."""
        problem = self.problem
        entries = rivals_of_sigma(problem)

        def is_small(point: FloatArray) -> bool:
            return bool(SMALL_SIGMA * np.abs(point[entries]).max() > 1)

        if len(entries):
            search.climb(until=is_small)
        if not (len(entries) and is_small(search.point)):
            return search, None
        relative = problem.expand(search.point)
        held = int(entries[np.abs(relative[entries]).argmax()])
        by_sigma = BySigma(problem, profiled.linear, held)
        origin = problem.contract(by_sigma.from_relative(relative))
        likelihood = _contracted(problem, by_sigma)
        search = Search(likelihood, origin, search.basis, search.covariance, self.budget)
        variances = 1 / profiled.rough_information(relative)
        variances[np.isin(profiled.free, problem.deviations)] /= relative[held] ** 2
        variances[profiled.free == held] = SMALL_SIGMA**2
        search.covariance = np.diag(variances)
        return search, by_sigma

    def _climb_linear(self, start: FloatArray, is_first: bool) -> Peak:
        problem = self.problem
        response = problem.response
        mean = problem.fixed[0].at
        residuals = response.y - problem.fixed_predictor(self.plain.beta)
        if response.weights @ residuals**2 < 1e-26 * (response.weights @ response.y**2):
            raise InputError("The fixed effects reproduce the response exactly; nothing is random.")
        profiled = Profiled(problem, self.reml, start)
        linear, free = profiled.linear, profiled.free
        if is_first and isinstance(linear, ProfiledGaussian):
            deviations = term_deviations(problem, self.plain)
            start = likeliest_start(
                problem, start, deviations, lambda point: linear.value(profiled.relative(point))
            )
        start = profiled.relative(start)
        basis = np.eye(problem.size)[:, free]
        origin = problem.contract(start)
        search = Search(profiled.likelihood, origin, basis, np.eye(len(free)), self.budget)
        if search.value == -np.inf:
            raise InputError(
                "The response hardly varies within groups; no residual variance is left."
            )
        search.covariance = np.diag(1 / profiled.rough_information(start))
        search, by_sigma = self._allowing_small_sigma(search, profiled)
        self._leave_if_known(search)
        optimum = search.maximise(for_errors=problem.n_fixed > mean.stop)  # of a dispformula
        point, llf, monte_carlo = _finish(problem, search.likelihood, optimum, basis)
        point = problem.expand(point)
        if by_sigma is not None:
            point, jacobian = by_sigma.to_relative(point)
            basis = jacobian @ basis

        # Back to the data's units. The search says nothing of sigma's error, so the groupings'
        # variances get no standard errors, and those of the terms' parameters take it as known.
        sigma = np.sqrt(linear.variance)
        units = np.ones(problem.size)
        units[problem.deviations] = sigma
        point *= units
        point[mean] = linear.beta
        if problem.family.has_scale:
            point[-1] = -2 * np.log(sigma)
        moves = basis * units[:, None]
        covariance = moves @ optimum.covariance @ moves.T
        covariance[problem.all_loadings] = np.nan
        covariance[mean, mean] = linear.variance * np.linalg.inv(linear.precision)
        modes = [mode / sigma for mode in linear.modes()]
        return Peak(point, covariance, modes, llf, optimum, monte_carlo=monte_carlo)


def _is_new(found: Peak, peaks: list[Peak]) -> bool:
    known = (peak for peak in peaks if peak.optimum.converged)
    return found.optimum.converged and all(
        abs(found.llf - peak.llf) > llf_slack(found.monte_carlo, peak.monte_carlo) for peak in known
    )


def _add_coefficients(form: JointMode, point: FloatArray, covariance: FloatArray) -> None:
    """Write the mean's coefficients, which were found with the modes, into a point and its
    covariance. The errors of the other predictors' coefficients reach them by the delta method."""
    problem = form.problem
    mean = problem.fixed[0].at
    others = slice(mean.stop, problem.n_fixed)
    distance, own = form.coefficients()
    slopes = np.zeros((mean.stop, others.stop - others.start))
    for k, entry in enumerate(range(others.start, others.stop)):
        moved = point.copy()
        step = _DIFFERENCE_STEP * min(np.sqrt(covariance[entry, entry]), 1.0)
        moved[entry] += step
        if form.value(moved) > -np.inf:
            slopes[:, k] = (form.coefficients()[0] - distance) / step
    cross = slopes @ covariance[others, others]
    covariance[mean, mean] = own + cross @ slopes.T
    covariance[mean, others] = cross
    covariance[others, mean] = cross.T
    point[mean] += distance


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
    if not problem.has_only_groups:  # zero is nothing special for a range or a correlation
        entries = np.intersect1d(entries, problem.deviations)
    if problem.family.scale_can_vanish:
        entries = np.append(entries, problem.size - 1)
    is_last = optimum.is_last
    for share in (1e-1, 1e-3):  # of a standard error: first all that may be zero, then the surest
        point = optimum.point.copy()
        point[entries[np.abs(point[entries]) < share * spreads[entries]]] = 0
        if (point != optimum.point).any():
            value = likelihood.evaluate(point)[0]
            is_last = False
            if value > optimum.value - 1e-9 - 1e-14 * abs(value):
                return point, value
    value = optimum.value if is_last else likelihood.evaluate(optimum.point)[0]
    # A search that did not converge may end where the mode is about to vanish, and is not found
    # a second time. The modes are then those of the last point nearby that had them.
    return optimum.point.copy(), value if np.isfinite(value) else optimum.value
