"""Where the search starts, and its first metric."""

import numpy as np

from statera._core.types import FloatArray
from statera.mixed.engine.likelihoods.laplace import definite_part
from statera.mixed.engine.likelihoods.rows import row_derivatives
from statera.mixed.engine.problem import Problem
from statera.mixed.engine.search.plain import Plain, input_columns, joint_gram, made_definite
from statera.mixed.engine.tall import level_totals, weighted_gram

_START_ALPHA = 0.3  # the negative binomial's dispersion
_START_CORRELATION = 0.3  # in a structure, where 0 may leave its variance unidentified


def _level_sums(problem: Problem, values: FloatArray, power: int) -> list[FloatArray]:
    """For each grouping, sum of values * z^power by effect (rows) and level (columns).

    `values` may have a row for each predictor.
    """
    by_owner = np.atleast_2d(values)
    return [
        np.array([np.bincount(g.codes, by_owner[owner] * column**power) for column in g.z.T])
        for g, owner in zip(problem.groupings, problem.owners, strict=True)
    ]


def _precisions(problem: Problem, weight: FloatArray) -> list[FloatArray]:
    own = weight if weight.ndim == 1 else np.einsum("kki->ki", weight).clip(0)
    return [sums.clip(1e-300) for sums in _level_sums(problem, own, 2)]


def starting_point(problem: Problem, plain: Plain) -> FloatArray:
    """Each variance starts at the excess spread of its levels' mean scores, and never at zero,
    which is always a stationary point."""
    family, n = problem.family, len(problem.x)
    precisions, totals = _precisions(problem, plain.weight), _level_sums(problem, plain.score, 1)
    spreads = [t**2 / s * (s > 1e-300) for t, s in zip(totals, precisions, strict=True)]
    point, dispersion = np.zeros(problem.size), 1.0
    point[: problem.n_fixed] = plain.beta
    if family.has_scale and plain.scale is not None:
        point[-1] = family.scale_parameter(plain.scale)
    elif family.scale_can_vanish:
        point[-1] = family.scale_parameter(_START_ALPHA)
    elif family.has_scale:
        within = [(plain.squares - row.sum()) / (n - len(row)) for rows in spreads for row in rows]
        dispersion = max(min(within, default=plain.squares / n), 1e-12 * plain.squares / n)
        point[-1] = family.scale_parameter(1 / dispersion)
    for k, loading in enumerate(problem.loadings(point)):
        excess = np.maximum(spreads[k].mean(axis=1) - dispersion, 0.5 * dispersion)
        deviation = np.sqrt(excess / precisions[k].mean(axis=1))
        if family.is_unitless or problem.owners[k]:
            sharing = problem.owners.count(problem.owners[k])
            deviation = np.minimum(deviation, 1.0) / np.sqrt(sharing)
        if not problem.owners[k]:
            deviation = np.minimum(deviation, family.distribution.widest_start)
        np.fill_diagonal(loading, deviation)
    if not problem.shaped:
        return point
    point = problem.contract(point)
    for block in problem.shaped:
        point[block.parameters[-1]] = block.structure.angle(_START_CORRELATION)
    return problem.expand(point)


def weight_at(problem: Problem, plain: Plain, point: FloatArray) -> FloatArray:
    """The plain fit's row weights at the point's scale."""
    unit_scale = plain.scale is None and problem.family.distribution.has_sigma
    return plain.weight * problem.scale(point)[0] if unit_scale else plain.weight


def _absorbed(problem: Problem, loadings: list[FloatArray], weight: FloatArray) -> FloatArray:
    """X'WA H^-1 A'WX: the information on beta that the random effects take away."""
    if len(loadings) == 1 and loadings[0].size == 1:  # H is diagonal
        g, firsts = problem.groupings[0], problem.starts[:-1]
        a = g.z[:, 0] * loadings[0].item()
        cross = level_totals(g.codes, len(g.levels), weight * a, problem.x).T
        return cross / (1 + np.add.reduceat(weight * a * a, firsts)) @ cross.T
    system = problem.system
    system.load(loadings)
    system.prepare(weight)
    cross = system.weighted_cross(weight, problem.x)
    return cross.T @ system.solve(cross)


def _joint_information(problem: Problem, point: FloatArray, weight: FloatArray) -> FloatArray:
    """The same for all inputs of a family without a kernel: on each beta, and on the scale."""
    columns, random = input_columns(problem), problem.random
    absorbed = 0.0
    if random:
        system = problem.system
        system.load(problem.loadings(point))
        if not system.prepare(weight[np.ix_(random, random)]):
            weight = definite_part(weight)
            system.prepare(weight[np.ix_(random, random)])
        cross = sum(
            part @ np.hstack([x * weight[r, k, :, None] for k, x in enumerate(columns)])
            for r, part in zip(random, system.transposed_parts, strict=True)
        )
        absorbed = cross.T @ system.solve(cross)
    information = made_definite(joint_gram(columns, weight) - absorbed)
    ridge = np.full(len(information), 0.01)  # the other inputs are logs, and may be on a flat
    ridge[problem.fixed[0].at] = 1e-4 * problem.family.is_discrete
    information += np.diag(ridge)
    if problem.family.has_scale:
        by_entry = 2 / max(abs(point[-1]), 0.1) if problem.family.scale_can_vanish else 1
        information[-1] *= problem.family.distribution.power * by_entry
        information[:, -1] *= problem.family.distribution.power * by_entry
    return information


def rough_information(
    problem: Problem, point: FloatArray, weight: FloatArray, with_beta: bool = True
) -> FloatArray:
    """The information on the contracted point of the linear model with these row weights: the
    optimiser's first metric."""
    diagonal = np.full(problem.size, len(problem.x) / 2)
    if problem.family.scale_can_vanish and weight.ndim == 1:
        alpha = max(point[-1] ** 2, 0.01)
        diagonal[-1] = 1e-4 + 2 * alpha * (np.minimum(weight, 1 / alpha) ** 2).sum()
    loadings, sums = problem.loadings(point), _precisions(problem, weight)
    for out, loading, s in zip(problem.loadings(diagonal), loadings, sums, strict=True):
        least = 0.1 / np.maximum(s.mean(axis=1), 1e-2 * problem.family.is_discrete)
        variance = np.maximum((loading**2).sum(axis=1), least)[:, None]
        precision = s / (1 + variance * s)
        out[:] = (precision @ (variance * precision).T) * (1 + np.eye(len(s))) + 1e-4 / variance
    information, p = np.diag(diagonal), problem.n_fixed
    if problem.shaped:
        contracted = problem.contract(point)
        information = problem.pull_back(contracted, problem.pull_back(contracted, information).T)
        for block in problem.shaped:  # at a variance of zero, some parameters have no effect
            information[block.parameters, block.parameters] += 1e-4 * diagonal[block.entries].min()
            information[block.parameters[-1], block.parameters[-1]] += 1
    if with_beta and weight.ndim > 1:
        at = np.delete(np.arange(problem.size), problem.all_loadings)
        information[np.ix_(at, at)] = _joint_information(problem, point, weight)
    elif with_beta:
        gram = weighted_gram(problem.x, weight)
        ridge = 1e-13 * gram.trace() + 1e-4 * problem.family.is_discrete  # separation leaves none
        information[:p, :p] = gram + ridge * np.eye(p)
        information[:p, :p] -= _absorbed(problem, loadings, weight) if loadings else 0
    return information


def information_at(problem: Problem, point: FloatArray, modes: list[FloatArray]) -> FloatArray:
    """`rough_information` with the row weights at the point and these modes."""
    etas, scale = problem.predictors(point, modes), problem.scale(point)[0]
    if not problem.family.has_kernel:
        return rough_information(problem, point, row_derivatives(problem.response, etas, scale)[2])
    terms = np.empty((4, len(problem.x)))
    problem.density(etas[0], scale, terms)
    return rough_information(problem, point, np.abs(terms[2]))
