"""What a fit found, in the data's units."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from statera._core.storage import State, migration, stored
from statera._core.types import FloatArray, IntArray
from statera.mixed.engine.problem import Problem
from statera.mixed.engine.search.monte_carlo import MonteCarlo
from statera.mixed.engine.search.optimise import Optimum
from statera.mixed.engine.search.small_sigma import LEAST_SIGMA, rivals_of_sigma

_SINGULAR_RATIO = 1e-5  # of a loading's extreme singular values: a correlation within 1e-10 of 1
_RUNAWAY_SHARE = 1e-3  # a column with a smaller part in a runaway predictor is not named


@stored("mixed.term_estimate")
@dataclass(frozen=True)
class TermEstimate:
    """A term's parameters with their covariance, the `modes` of u, and the `effects` b.

    In a linear model, the covariance takes sigma as known. The residual correlation has such a
    record too, without modes or effects.
    """

    parameters: FloatArray
    covariance: FloatArray
    modes: FloatArray
    effects: FloatArray


@stored("mixed.predictor_estimate")
@dataclass(frozen=True)
class PredictorEstimate:
    """One linear predictor. A grouping's effects are `modes @ loading.T`, their covariance is
    `loading @ loading.T`, and `covariance_errors` are the standard errors of its entries."""

    kept: IntArray
    beta: FloatArray
    cov_beta: FloatArray
    loadings: list[FloatArray]
    covariance_errors: list[FloatArray]
    modes: list[FloatArray]
    terms: Sequence[TermEstimate] = field(default=(), kw_only=True)


@stored("mixed.estimate", was="mixed.engine.fit.Estimate")
@dataclass(frozen=True)
class Estimate(PredictorEstimate):
    """A fit, which is also its first predictor. `cov_fixed` spans the coefficients of all
    predictors. `rival` is the fit at the next best maximum, if there is one. `monte_carlo` is
    None on the exact path."""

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
    cov_fixed: FloatArray
    others: dict[str, PredictorEstimate] = field(default_factory=dict)
    rival: "Estimate | None" = None
    monte_carlo: MonteCarlo | None = None
    correlation: TermEstimate | None = None

    @property
    def correlation_parameters(self) -> FloatArray:
        return np.zeros(0) if self.correlation is None else self.correlation.parameters

    @property
    def llf_error(self) -> float:
        return self.monte_carlo.llf_error if self.monte_carlo else 0.0

    @property
    def parts(self) -> dict[str, PredictorEstimate]:
        return {"mean": self, **self.others}

    @property
    def all_beta(self) -> FloatArray:
        return np.concatenate([part.beta for part in self.parts.values()])

    @property
    def all_loadings(self) -> list[FloatArray]:
        return [loading for part in self.parts.values() for loading in part.loadings]

    @property
    def all_terms(self) -> list[TermEstimate]:
        return [each for part in self.parts.values() for each in part.terms]

    @property
    def all_modes(self) -> list[FloatArray]:
        """The groupings', then the terms'."""
        grouped = [mode for part in self.parts.values() for mode in part.modes]
        return grouped + [each.modes for each in self.all_terms]

    def point(self, problem: Problem) -> FloatArray:
        further = [*(each.parameters for each in self.all_terms), self.correlation_parameters]
        return problem.to_point(self.all_beta, self.all_loadings, self.scale, further)


@migration(Estimate, 1)
def _one_predictor(state: State) -> State:
    return state | {"cov_fixed": state["cov_beta"], "others": {}}


@dataclass
class Peak:
    """A maximum in the engine's coordinates, with the covariance of its point."""

    point: FloatArray
    covariance: FloatArray
    modes: list[FloatArray]
    llf: float
    optimum: Optimum
    points: int = 1
    quadrature_error: float = 0.0
    monte_carlo: MonteCarlo | None = None


def _covariance_errors(loading: FloatArray, transform: FloatArray, cov: FloatArray) -> FloatArray:
    """The delta method for Sigma = (T Lambda)(T Lambda)', given the covariance of vec Lambda."""
    if np.isnan(cov[0, 0]):
        return np.full(loading.shape, np.nan)
    half = np.einsum("ar,bc->abrc", transform, transform @ loading)
    jacobian = (half + half.transpose(1, 0, 2, 3)).reshape(loading.size, -1)
    return np.sqrt(np.abs(((jacobian @ cov) * jacobian).sum(axis=1))).reshape(loading.shape)


def _is_singular(problem: Problem, point: FloatArray) -> bool:
    """A smooth without variance is a straight line, which is an ordinary outcome."""
    if any((loading.diagonal() == 0).any() for loading in problem.loadings(point)):
        return True
    for rows, parameters in zip(problem.terms, problem.term_parameters(point), strict=True):
        if not (rows.term.is_population or parameters[: rows.term.n_deviations].all()):
            return True
    if problem.terms and problem.family.is_linear:  # the residual may have vanished
        largest = np.abs(point[rivals_of_sigma(problem)]).max(initial=0)
        if problem.scale(point)[0] ** -0.5 < 2 * LEAST_SIGMA * largest:
            return True
    spectra = (np.linalg.svd(point[block.entries], compute_uv=False) for block in problem.shaped)
    return any(values[-1] < _SINGULAR_RATIO * values[0] for values in spectra)


def _term_estimates(problem: Problem, peak: Peak, predictor: int) -> list[TermEstimate]:
    found = []
    modes = peak.modes[len(problem.groupings) :]
    for k, (rows, at) in enumerate(zip(problem.terms, problem.term_slices, strict=True)):
        if problem.term_owners[k] == predictor:
            parameters = peak.point[at].copy()
            effects = rows.term.effects(parameters, modes[k])
            found.append(
                TermEstimate(parameters, peak.covariance[at, at].copy(), modes[k], effects)
            )
    return found


def in_data_units(
    problem: Problem, peak: Peak, runaway: FloatArray | None, at_edge: bool
) -> Estimate:
    """`runaway` is the direction in which the first predictor's beta has no optimum, if any."""
    p, point, covariance = problem.n_fixed, peak.point, peak.covariance
    beta = problem.x_transform @ point[:p]
    cov_fixed = problem.x_transform @ covariance[:p, :p] @ problem.x_transform.T
    parts = []
    for k, fixed in enumerate(problem.fixed):
        own = fixed.kept, beta[fixed.at], cov_fixed[fixed.at, fixed.at].copy()
        parts.append(PredictorEstimate(*own, [], [], [], terms=_term_estimates(problem, peak, k)))
    correlation = None
    if problem.correlation is not None:
        at = problem.correlation_slice
        empty = np.zeros(0)
        correlation = TermEstimate(point[at].copy(), covariance[at, at].copy(), empty, empty)
    for k, loading in enumerate(problem.loadings(point)):
        part = parts[problem.owners[k]]
        t = problem.z_transforms[k]
        at = problem.loading_slices[k]
        part.loadings.append(t @ loading)
        part.covariance_errors.append(_covariance_errors(loading, t, covariance[at, at]))
        part.modes.append(peak.modes[k])
    separating = np.zeros(0, dtype=np.int64)
    if runaway is not None:  # each column's part in the runaway predictor
        transform = problem.fixed[0].transform
        shares = np.abs(transform @ runaway) * np.linalg.norm(np.linalg.inv(transform), axis=0)
        separating = np.flatnonzero(shares > _RUNAWAY_SHARE * shares.max())
    return Estimate(
        **vars(parts[0]),
        scale=problem.scale(point)[0],
        llf=float(peak.llf),
        n_parameters=len(problem.free_entries()),
        points=peak.points,
        quadrature_error=peak.quadrature_error,
        singular=_is_singular(problem, point),
        runaway=separating,
        converged=peak.optimum.converged and runaway is None and not at_edge,
        decrement=peak.optimum.decrement,
        evaluations=peak.optimum.evaluations,
        cov_fixed=cov_fixed,
        others=dict(zip(problem.family.predictors[1:], parts[1:], strict=True)),
        monte_carlo=peak.monte_carlo,
        correlation=correlation,
    )
