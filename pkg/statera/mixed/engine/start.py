"""Starting values: the fit without random effects, then moment estimates of the variances."""

from typing import NamedTuple

import numpy as np

from statera._core.errors import InputError
from statera._core.types import FloatArray
from statera.mixed.engine.problem import Problem
from statera.mixed.engine.system import System


class Plain(NamedTuple):
    """The model without random effects. `runaway` is the direction in which beta has no
    finite optimum, if there is one; `rough` is the first guess at beta."""

    beta: FloatArray
    rough: FloatArray
    score: FloatArray
    weight: FloatArray
    runaway: FloatArray | None


def _first_guess(problem: Problem, scale: float, terms: FloatArray) -> FloatArray:
    response, family = problem.response, problem.family
    centre = np.average(response.y, weights=response.weights)
    if family.name == "gaussian" and family.link == "log":
        centre = np.average(np.abs(response.y), weights=response.weights)
    level = family.predictor(np.array([centre]))
    # X is orthonormal, so these are least-squares fits of a constant predictor.
    for target in (
        level - problem.offset,
        level - problem.offset.max(),
        level - problem.offset.min(),
    ):
        beta = np.broadcast_to(target, problem.offset.shape) @ problem.x / len(problem.offset)
        if problem.density(problem.x @ beta + problem.offset, scale, terms)[0] > -np.inf:
            return beta
    raise InputError(
        f"No starting values give valid means under the {family.link} link. "
        "Add an intercept, check the offset's scale, or choose another link."
    )


def fit_plain(problem: Problem, exact: bool = False) -> Plain:
    """Newton's method with step halving; unless `exact`, only as far as a start needs."""
    x, family = problem.x, problem.family
    scale = 0.1 if family.name == "negative_binomial" else 1.0
    terms = np.empty((4, len(x)))
    beta = rough = _first_guess(problem, scale, terms)
    eta = x @ beta + problem.offset
    value, runaway = problem.density(eta, scale, terms)[0], None
    for _ in range(100 if problem.n_fixed else 0):
        slope, hessian = terms[0] @ x, (x.T * np.abs(terms[1 + family.is_bounded])) @ x
        hessian += 1e-15 * np.trace(hessian) * np.eye(len(beta))
        step = np.linalg.solve(hessian, slope)
        move = x @ step
        size = np.abs(move).max() / (np.abs(eta).max() if family.link == "inverse" else 1)
        if slope @ step < 1e-9 and size > 1e-2 and family.name not in ("gaussian", "gamma"):
            runaway = step  # the likelihood is flat, yet Newton keeps its stride
            break
        for length in 0.5 ** np.arange(40):
            reached = problem.density(eta + length * move, scale, terms)[0]
            if reached >= value - 1e-13 * abs(value):
                break
        else:
            problem.density(eta, scale, terms)
            break
        beta, eta, value = beta + length * step, eta + length * move, reached
        if (
            size < (1e-6 if exact else 1e-2)
            or family.is_linear
            or length < 1e-3 < family.is_bounded
        ):
            break
    if family.name in ("gamma", "gaussian", "exponential"):  # expected weights, never negative
        power = {"gamma": 2 * (family.link == "inverse"), "gaussian": 2 * (family.link == "log")}
        terms[2] = problem.response.weights * family.mean(eta) ** power.get(family.name, 0)
    return Plain(beta, rough, terms[0], terms[2].clip(1e-300), runaway)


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
    spreads = [
        t**2 / s for t, s in zip(_level_sums(problem, plain.score, 1), precisions, strict=True)
    ]
    point, dispersion = np.zeros(problem.size), 1.0
    point[: problem.n_fixed] = plain.beta
    if family.name in ("gamma", "gaussian"):
        total = (plain.score**2 / plain.weight).sum()
        within = ((total - row.sum()) / (n - len(row)) for rows in spreads for row in rows)
        dispersion = max(min(within), 1e-12 * total / n)
    if family.has_scale:
        point[-1] = family.scale_parameter(
            0.3 if family.name == "negative_binomial" else 1 / dispersion
        )
    for loading, spread, precision in zip(
        problem.loadings(point), spreads, precisions, strict=True
    ):
        excess = (spread.mean(axis=1) - dispersion).clip(0.5 * dispersion)
        deviation = np.sqrt(excess / precision.mean(axis=1))
        if family.link not in ("identity", "inverse"):
            deviation = deviation.clip(None, 1.0) / np.sqrt(len(problem.groupings))
        np.fill_diagonal(loading, deviation)
    return point


def rough_information(
    problem: Problem, system: System, point: FloatArray, weight: FloatArray, with_beta: bool = True
) -> FloatArray:
    """The information of the linear model with these row weights: the optimiser's first metric."""
    diagonal = np.full(problem.size, len(weight) / 2)
    if problem.family.name == "negative_binomial":
        diagonal[-1] = (
            2
            * point[-1] ** 2
            * np.minimum(weight, 1 / max(point[-1], 0.1) ** 2).dot(weight.clip(None, 3))
        )
    loadings, sums = problem.loadings(point), _level_sums(problem, weight, 2)
    for out, loading, s in zip(problem.loadings(diagonal), loadings, sums, strict=True):
        variance = np.maximum((loading**2).sum(axis=1), 0.1 / s.mean(axis=1).clip(1e-2))[:, None]
        precision = s / (1 + variance * s)
        out[:] = (precision @ (variance * precision).T) * (1 + np.eye(len(s))) + 1e-4 / variance
    information, p = np.diag(diagonal + 1e-8 * (diagonal == 0)), problem.n_fixed
    if with_beta:
        system.load(loadings)
        system.factorise(weight)
        cross = system.weighted_cross(weight, problem.x)
        gram = (problem.x.T * weight) @ problem.x
        ridge = 1e-10 * np.trace(gram) + 1e-4 * (problem.family.link not in ("identity", "inverse"))
        information[:p, :p] = gram - cross.T @ system.solve(cross) + ridge * np.eye(p)
    return information
