"""Where the search starts: the fit without random effects, then moment estimates of variances."""

from typing import NamedTuple

import numpy as np

from statera._core.errors import InputError
from statera._core.types import FloatArray
from statera.mixed.engine.problem import Problem

_START_ALPHA = 0.1  # the negative binomial's dispersion


class Plain(NamedTuple):
    """The model without random effects, with each row's score and expected weight at unit scale.

    `rough` is the first guess at beta. `runaway` is the direction in which beta has no finite
    optimum, if there is one. `at_edge` says that the optimum has means at the limit of their range.
    """

    beta: FloatArray
    rough: FloatArray
    score: FloatArray
    weight: FloatArray
    runaway: FloatArray | None
    at_edge: bool = False

    @property
    def squares(self) -> float:
        """Pearson's statistic."""
        return float(self.score @ (self.score / self.weight))


def _first_guess(
    problem: Problem, scale: float, terms: FloatArray
) -> tuple[FloatArray, FloatArray, float]:
    """beta, eta and the log-likelihood, for a predictor as near constant as is valid."""
    response, family, offset = problem.response, problem.family, problem.offset
    y = np.abs(response.y) if family.link == "log" else response.y
    level = family.predictor(np.array([y @ response.weights / response.weights.sum()]))
    for shift in (offset, offset.max(), offset.min()):
        beta = np.full(len(y), level - shift) @ problem.x / len(y)  # X is orthonormal
        eta = problem.x @ beta + offset
        if (value := problem.density(eta, scale, terms)[0]) > -np.inf:
            return beta, eta, value
    raise InputError(
        f"No starting values give valid means under the {family.link} link. "
        "Add an intercept, check the offset's scale, or choose another link."
    )


def fit_plain(problem: Problem) -> Plain:
    """Newton's method with step halving, only as far as a start needs."""
    x, family = problem.x, problem.family
    scale = _START_ALPHA if family.name == "negative_binomial" else 1.0
    terms = np.empty((4, len(x)))
    rough, eta, value = _first_guess(problem, scale, terms)
    beta, runaway = rough, None
    # Discrete responses need more steps, to tell an optimum from separation or an edge.
    tolerance = (1e-8 if family.is_bounded else 1e-2) if family.is_discrete else 0.2
    for _ in range(100 if problem.n_fixed else 0):
        weight = terms[2] if family.is_bounded else np.abs(terms[1])
        slope, hessian = terms[0] @ x, (x.T * weight) @ x
        step = np.linalg.solve(hessian + 1e-15 * hessian.trace() * np.eye(len(beta)), slope)
        move = x @ step
        size = np.abs(move).max() / (np.abs(eta).max() if family.link == "inverse" else 1)
        if family.is_discrete and slope @ step < 1e-9 and size > 1e-2:
            runaway = step  # the likelihood is flat, yet Newton keeps its stride
            break
        for length in 0.5 ** np.arange(40):
            trial = eta + length * move
            if (reached := problem.density(trial, scale, terms)[0]) >= value - 1e-13 * abs(value):
                break
        else:
            problem.density(eta, scale, terms)
            break
        beta, eta, value = beta + length * step, trial, reached
        if size < tolerance or family.is_linear:
            break
    if family.is_discrete:
        at_edge = family.is_bounded and bool(eta.max() > -1e-6)
        return Plain(beta, rough, terms[0], terms[2].clip(1e-300), runaway, at_edge)
    weight = problem.response.weights
    if family.link == "inverse" or (family.name, family.link) == ("gaussian", "log"):
        weight = (weight * family.mean(eta) ** 2).clip(1e-300)
    return Plain(beta, rough, terms[0], weight, runaway)


def _level_sums(problem: Problem, values: FloatArray, power: int) -> list[FloatArray]:
    """For each grouping, sum of values * z^power by effect (rows) and level (columns)."""
    return [
        np.array([np.bincount(g.codes, values * column**power) for column in g.z.T])
        for g in problem.groupings
    ]


def starting_point(problem: Problem, plain: Plain) -> FloatArray:
    """Each variance starts at the excess spread of its levels' mean scores, and never at zero,
    which is always a stationary point."""
    family, n = problem.family, len(plain.score)
    precisions = [s.clip(1e-300) for s in _level_sums(problem, plain.weight, 2)]
    totals = _level_sums(problem, plain.score, 1)
    spreads = [t**2 / s for t, s in zip(totals, precisions, strict=True)]
    point, dispersion = np.zeros(problem.size), 1.0
    point[: problem.n_fixed] = plain.beta
    if family.name == "negative_binomial":
        point[-1] = family.scale_parameter(3 * _START_ALPHA)
    elif family.has_scale:
        within = [(plain.squares - row.sum()) / (n - len(row)) for rows in spreads for row in rows]
        dispersion = max(min(within), 1e-12 * plain.squares / n)
        point[-1] = family.scale_parameter(1 / dispersion)
    for k, loading in enumerate(problem.loadings(point)):
        excess = np.maximum(spreads[k].mean(axis=1) - dispersion, 0.5 * dispersion)
        deviation = np.sqrt(excess / precisions[k].mean(axis=1))
        if family.is_unitless:
            deviation = np.minimum(deviation, 1.0) / np.sqrt(len(problem.groupings))
        np.fill_diagonal(loading, deviation)
    return point


def _absorbed(problem: Problem, loadings: list[FloatArray], weight: FloatArray) -> FloatArray:
    """X'WA H^-1 A'WX: the information on beta that the random effects take away."""
    if len(loadings) == 1 and loadings[0].size == 1:  # H is diagonal
        a, firsts = problem.groupings[0].z[:, 0] * loadings[0].item(), problem.starts[:-1]
        cross = np.add.reduceat(problem.x.T * (weight * a), firsts, axis=1)
        return cross / (1 + np.add.reduceat(weight * a * a, firsts)) @ cross.T
    system = problem.system
    system.load(loadings)
    system.factorise(weight)
    cross = system.weighted_cross(weight, problem.x)
    return cross.T @ system.solve(cross)


def rough_information(
    problem: Problem, point: FloatArray, weight: FloatArray, with_beta: bool = True
) -> FloatArray:
    """The information of the linear model with these row weights: the optimiser's first metric."""
    diagonal = np.full(problem.size, len(weight) / 2)
    if problem.family.name == "negative_binomial":
        alpha = max(point[-1] ** 2, 0.01)
        diagonal[-1] = 1e-4 + 2 * alpha * (np.minimum(weight, 1 / alpha) ** 2).sum()
    loadings, sums = problem.loadings(point), _level_sums(problem, weight, 2)
    for out, loading, s in zip(problem.loadings(diagonal), loadings, sums, strict=True):
        least = 0.1 / np.maximum(s.mean(axis=1), 1e-2 * problem.family.is_discrete)
        variance = np.maximum((loading**2).sum(axis=1), least)[:, None]
        precision = s / (1 + variance * s)
        out[:] = (precision @ (variance * precision).T) * (1 + np.eye(len(s))) + 1e-4 / variance
    information, p = np.diag(diagonal), problem.n_fixed
    if with_beta:
        gram = (problem.x.T * weight) @ problem.x
        ridge = 1e-13 * gram.trace() + 1e-4 * problem.family.is_discrete  # separation leaves none
        information[:p, :p] = gram - _absorbed(problem, loadings, weight) + ridge * np.eye(p)
    return information
