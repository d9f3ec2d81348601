"""Where the search starts, and its first guess at the information.

Both come from the working linear model of the fit without random effects, as in penalised
quasi-likelihood (Breslow and Clayton 1993). They decide only how soon the search ends.
"""

from collections.abc import Callable, Sequence

import numpy as np

from statera._core.types import FloatArray
from statera.mixed.engine.likelihoods.laplace import definite_part
from statera.mixed.engine.likelihoods.rows import row_derivatives
from statera.mixed.engine.problem import Problem
from statera.mixed.engine.search.plain import Plain, input_columns, joint_gram, made_definite
from statera.mixed.engine.tall import level_totals, weighted_gram

_START_ALPHA = 0.3  # the negative binomial's dispersion
_START_CORRELATION = 0.3  # in a structure, where 0 may leave its variance unidentified
_WIDEST_UNITLESS = 1.0  # a deviation on a log or logit scale
_TINY = 1e-300  # keeps a divisor from being zero
# Added to an information that the data may leave at zero. It allows a first step of about 100.
_LEAST_INFORMATION = 1e-4


def _level_sums(problem: Problem, values: FloatArray, power: int) -> list[FloatArray]:
    """For each grouping, sum of values * z^power by effect (rows) and level (columns).

    `values` may have a row for each predictor.
    """
    by_owner = np.atleast_2d(values)
    return [
        np.array([np.bincount(g.codes, by_owner[owner] * column**power) for column in g.z.T])
        for g, owner in zip(problem.groupings, problem.owners, strict=True)
    ]


def _own_weights(weight: FloatArray) -> FloatArray:
    """Predictors x rows, without the weights between predictors."""
    return weight[None] if weight.ndim == 1 else np.einsum("kki->ki", weight).clip(0)


def _precisions(problem: Problem, weight: FloatArray) -> list[FloatArray]:
    """What each level's rows alone say of each of its effects."""
    return [sums.clip(_TINY) for sums in _level_sums(problem, _own_weights(weight), 2)]


def _limited(problem: Problem, owner: int, deviation: FloatArray) -> FloatArray:
    """A start that is too wide can make the mode hard to find."""
    family = problem.family
    if family.is_unitless or owner:
        sharing = problem.owners.count(owner) + problem.term_owners.count(owner)
        deviation = np.minimum(deviation, _WIDEST_UNITLESS) / np.sqrt(sharing)
    return deviation if owner else np.minimum(deviation, family.distribution.widest_start)


def term_deviations(problem: Problem, plain: Plain) -> list[float]:
    """For each term, the deviation that would give it half of its predictor's working residuals."""
    found = []
    for owner in problem.term_owners:
        score = np.atleast_2d(plain.score)[owner]
        weight = _own_weights(plain.weight)[owner]
        weight = weight.clip(0.1 * weight.mean() + _TINY)  # rows without weight would dominate
        deviation = np.sqrt((score**2 / weight).sum() / weight.sum() / 2)
        found.append(float(_limited(problem, owner, deviation)))
    return found


def starting_point(problem: Problem, plain: Plain) -> FloatArray:
    """Each variance starts at the excess spread of its levels' mean scores, and never at zero,
    which is always a stationary point. Terms start at their first candidate."""
    family = problem.family
    n = len(problem.x)
    precisions = _precisions(problem, plain.weight)
    totals = _level_sums(problem, plain.score, 1)
    spreads = [t**2 / s * (s > _TINY) for t, s in zip(totals, precisions, strict=True)]
    point = np.zeros(problem.size)
    point[: problem.n_fixed] = plain.beta
    dispersion = 1.0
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
        np.fill_diagonal(loading, _limited(problem, problem.owners[k], deviation))
    for at, candidates in _candidates(problem, term_deviations(problem, plain)):
        point[at] = candidates[0]
    if not problem.shaped:
        return point
    point = problem.contract(point)
    for block in problem.shaped:
        point[block.parameters[-1]] = block.structure.angle(_START_CORRELATION)
    return problem.expand(point)


def _candidates(problem: Problem, deviations: list[float]) -> list[tuple[slice, list[FloatArray]]]:
    terms = zip(problem.term_slices, problem.terms, deviations, strict=True)
    found = [(at, rows.term.starts(deviation)) for at, rows, deviation in terms]
    if problem.correlation is not None:
        found.append((problem.correlation_slice, problem.correlation.starts))
    return found


def likeliest_start(
    problem: Problem,
    start: FloatArray,
    deviations: list[float],
    value_at: Callable[[FloatArray], float],
) -> FloatArray:
    """Try the other candidates of each term in turn, and keep those that raise the likelihood."""
    choices = [(at, each) for at, own in _candidates(problem, deviations) for each in own[1:]]
    best = value_at(start) if choices else -np.inf
    for at, candidate in choices:
        trial = start.copy()
        trial[at] = candidate
        value = value_at(trial)
        if value > best:
            start, best = trial, value
    return start


def weight_at(problem: Problem, plain: Plain, point: FloatArray) -> FloatArray:
    """The plain fit's row weights at the point's scale."""
    unit_scale = plain.scale is None and problem.family.distribution.has_sigma
    return plain.weight * problem.scale(point)[0] if unit_scale else plain.weight


def _absorbed(
    problem: Problem, point: FloatArray, weight: FloatArray, columns: list[FloatArray]
) -> tuple[FloatArray, FloatArray]:
    """X'WA H^-1 A'WX, the information on the inputs' coefficients that the random effects take
    away. It comes with the weights, made definite if H needed that."""
    random = problem.random
    effects = problem.effects()
    effects.load(problem.loadings(point), problem.term_parameters(point))
    if not effects.prepare(weight[np.ix_(random, random)]):
        weight = definite_part(weight)
        effects.prepare(weight[np.ix_(random, random)])
    weighted = [x * weight[random, k, :, None] for k, x in enumerate(columns)]
    cross = np.hstack([effects.transposed_times(each) for each in weighted])
    return cross.T @ effects.solve(cross), weight


def _mean_information(problem: Problem, point: FloatArray, weight: FloatArray) -> FloatArray:
    """On beta, in a family with one predictor."""
    gram = weighted_gram(problem.x, weight)
    # Separation leaves no information in some direction.
    ridge = 1e-13 * gram.trace() + _LEAST_INFORMATION * problem.family.is_discrete
    information = gram + ridge * np.eye(len(gram))
    loadings = problem.loadings(point)
    if problem.has_only_groups and [each.size for each in loadings] == [1]:  # H is diagonal
        g = problem.groupings[0]
        a = g.z[:, 0] * loadings[0].item()
        cross = level_totals(g.codes, len(g.levels), weight * a, problem.x).T
        diagonal = 1 + np.add.reduceat(weight * a * a, problem.starts[:-1])
        information -= cross / diagonal @ cross.T
    elif problem.random:
        information -= _absorbed(problem, point, weight[None, None], [problem.x])[0]
    return information


def _joint_information(problem: Problem, point: FloatArray, weight: FloatArray) -> FloatArray:
    """On all coefficients and the scale, in a family without a kernel."""
    family = problem.family
    columns = input_columns(problem)
    absorbed: FloatArray | float = 0.0
    if problem.random:
        absorbed, weight = _absorbed(problem, point, weight, columns)
    information = made_definite(joint_gram(columns, weight) - absorbed)
    ridge = np.full(len(information), 0.01)  # the other inputs are logs, and may be on a flat
    ridge[problem.fixed[0].at] = _LEAST_INFORMATION * family.is_discrete
    information += np.diag(ridge)
    if family.has_scale:  # the weights are for the log of the dispersion
        by_entry = 2 / max(abs(point[-1]), 0.1) if family.scale_can_vanish else 1
        information[-1] *= family.distribution.power * by_entry
        information[:, -1] *= family.distribution.power * by_entry
    return information


def _fill_terms(
    problem: Problem, point: FloatArray, weight: FloatArray, edf: Sequence[float], out: FloatArray
) -> None:
    """The information on each parameter of each term, given its effective degrees of freedom.

    With F = I - H^-1 Q, that on the log of a deviation is 2 tr(F^2). The trace lies between
    edf^2 / size and edf, and their geometric mean stands in for it.
    """
    for k, (rows, at) in enumerate(zip(problem.terms, problem.term_slices, strict=True)):
        size, n_deviations = rows.term.pattern.size, rows.term.n_deviations
        own = max(edf[k], 0.0) if edf else min(size, len(problem.x)) / 2
        trace = max(own * np.sqrt(own / size), 0.5)
        least = 1 / (_own_weights(weight)[problem.term_owners[k]].sum() + _TINY)
        variances = np.maximum(point[at][:n_deviations] ** 2, least)
        out[at] = trace / 2
        out[at][:n_deviations] = 2 * trace / n_deviations / variances


def rough_information(
    problem: Problem,
    point: FloatArray,
    weight: FloatArray,
    with_beta: bool = True,
    edf: Sequence[float] = (),
) -> FloatArray:
    """The information on the contracted point of the linear model with these row weights: the
    optimiser's first metric. `edf` has each term's effective degrees of freedom, if known."""
    family = problem.family
    diagonal = np.full(problem.size, len(problem.x) / 2)  # that on the log of a residual variance
    if family.scale_can_vanish and weight.ndim == 1:
        alpha = max(point[-1] ** 2, 0.01)
        diagonal[-1] = _LEAST_INFORMATION + 2 * alpha * (np.minimum(weight, 1 / alpha) ** 2).sum()
    loadings = problem.loadings(point)
    sums = _precisions(problem, weight)
    for out, loading, s in zip(problem.loadings(diagonal), loadings, sums, strict=True):
        # Each level gives one estimate of its effects, whose variance is 1 / s + their own.
        least = 0.1 / np.maximum(s.mean(axis=1), 1e-2 * family.is_discrete)
        variance = np.maximum((loading**2).sum(axis=1), least)[:, None]
        precision = s / (1 + variance * s)
        out[:] = (precision @ (variance * precision).T) * (1 + np.eye(len(s)))
        out += _LEAST_INFORMATION / variance
    _fill_terms(problem, point, weight, edf, diagonal)
    if problem.correlation is not None:
        at = problem.correlation_slice
        diagonal[at] = problem.correlation.rough_information(point[at])
    information = np.diag(diagonal)
    if problem.shaped:
        contracted = problem.contract(point)
        information = problem.pull_back(contracted, problem.pull_back(contracted, information).T)
        for block in problem.shaped:  # at a variance of zero, some parameters have no effect
            floor = _LEAST_INFORMATION * diagonal[block.entries].min()
            information[block.parameters, block.parameters] += floor
            information[block.parameters[-1], block.parameters[-1]] += 1
    if with_beta and weight.ndim > 1:
        random_part = slice(problem.n_fixed, problem.correlation_slice.stop)
        inputs = np.delete(np.arange(problem.size), random_part)
        information[np.ix_(inputs, inputs)] = _joint_information(problem, point, weight)
    elif with_beta:
        p = problem.n_fixed
        information[:p, :p] = _mean_information(problem, point, weight)
    return information


def information_at(
    problem: Problem, point: FloatArray, modes: list[FloatArray], edf: Sequence[float] = ()
) -> FloatArray:
    """`rough_information` with the row weights at the point and these modes."""
    etas = problem.predictors(point, modes)
    scale = problem.scale(point)[0]
    if problem.family.has_kernel:
        terms = np.empty((4, len(problem.x)))
        problem.density(etas[0], scale, terms)
        weight = np.abs(terms[2])
    else:
        weight = row_derivatives(problem.response, etas, scale)[2]
    return rough_information(problem, point, weight, edf=edf)
