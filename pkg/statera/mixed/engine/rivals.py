"""Where another maximum may lie.

When a covariate varies mostly between groups, a slope near the one between groups goes with a small
variance, and a slope near the one within groups with a large variance. Either can be a maximum.
"""

import numpy as np

from statera._core.types import FloatArray
from statera.mixed.engine.problem import Problem
from statera.mixed.engine.rows import row_derivatives
from statera.mixed.engine.tall import level_totals
from statera.mixed.formula.design import Grouping

_LARGEST_SCAN = 300_000  # levels times squared columns
_GRID_STEP = 0.4  # in the log of the variance ratio
# A balanced design has two maxima only if 8/9 of some covariate's variance is between groups, the
# effects' variance at the within slope is 2.5 times the least, and Hausman's statistic exceeds
# three times the number of groups. These limits leave a wide margin for other designs.
_BETWEEN_SHARE = 0.4
_VARIANCE_RATIO = 1.3
_HAUSMAN_PER_LEVEL = 0.5


def _totals(g: Grouping, weights: FloatArray, x: FloatArray) -> FloatArray:
    """Levels x columns."""
    return level_totals(g.codes, len(g.levels), weights, x)


def _scan(problem: Problem, point: FloatArray, reml: bool) -> list[FloatArray]:
    """The other peaks of the exact profile of a linear model with one variance, on a grid."""
    g, w, p = problem.groupings[0], problem.response.weights, problem.n_fixed
    both = np.column_stack([problem.x, problem.response.y - problem.fixed_predictor(point)])
    sizes = np.bincount(g.codes, w * g.z[:, 0] ** 2)
    totals, sizes = _totals(g, w * g.z[:, 0], both)[sizes > 0], sizes[sizes > 0]
    ratios = np.exp(np.arange(np.log(0.02 / sizes.max()), np.log(1e10 / sizes.mean()), _GRID_STEP))
    ratios = np.append(0, ratios)
    growth = 1 + np.outer(ratios, sizes)
    products = (totals[:, :, None] * totals[:, None]).reshape(len(sizes), -1)
    absorbed = ((ratios[:, None] / growth) @ products).reshape(-1, p + 1, p + 1)
    reduced = (both.T * w) @ both - absorbed
    whole, fixed = np.linalg.slogdet(reduced)[1], np.linalg.slogdet(reduced[:, :p, :p])[1]
    values = -np.log(growth).sum(axis=1) - reml * fixed - (len(w) - reml * p) * (whole - fixed)
    rises = np.append(True, np.diff(values) > 0)
    scale, starts = problem.scale(point)[0], []
    for k in np.flatnonzero(rises[:-1] & ~rises[1:]).tolist():
        if not ratios[max(k - 1, 0)] <= point[p] ** 2 * scale <= ratios[k + 1]:
            starts.append(point.copy())
            starts[-1][:p] += np.linalg.lstsq(reduced[k, :p, :p], reduced[k, :p, p], rcond=None)[0]
            starts[-1][p] = np.sqrt(max(ratios[k], ratios[1] / 4) / scale)
    return starts


def _varies_between_groups(problem: Problem, groupings: list[Grouping]) -> bool:
    """Whether some combination of covariates does so mostly, yet has another slope to find."""
    x, between = problem.x, 0.0
    for g in groupings:
        for z in g.z.T:
            totals = _totals(g, z, x)
            between += totals.T / np.bincount(g.codes, z * z).clip(1e-300) @ totals / len(x)
    centre = x.mean(axis=0)  # X is orthonormal, so this has length 1 if X spans the constant
    centring = np.eye(len(centre)) - np.outer(centre, centre) * (centre @ centre > 1 - 1e-9)
    shares = np.linalg.eigvalsh(centring @ between @ centring)
    if len(groupings) == len(groupings[0].columns) == 1:
        shares = shares[shares < 1 - 1e-12]
    return bool((shares > _BETWEEN_SHARE).any())


def _working_model(
    problem: Problem, point: FloatArray, modes: list[FloatArray]
) -> tuple[FloatArray, FloatArray]:
    """Weights, and the residual from the fixed part, of the first predictor's linear model."""
    etas, scale = problem.predictors(point, modes), problem.scale(point)[0]
    if problem.family.has_kernel:
        terms = np.empty((4, len(etas[0])))
        problem.density(etas[0], scale, terms)
        score, weight = terms[0], np.abs(terms[2])
    else:
        _, scores, weights = row_derivatives(problem.response, etas, scale)
        score, weight = scores[0], np.abs(weights[0, 0])
    weight = weight.clip(1e-6 * weight.mean())
    return weight, etas[0] - problem.fixed_predictor(point) + score / weight


def distant_starts(
    problem: Problem, point: FloatArray, modes: list[FloatArray]
) -> list[FloatArray]:
    """Starts at the slopes that hold when groupings are left free, or left out, wherever those
    slopes would call for other variances."""
    groupings = problem.groupings[: problem.owners.count(0)]
    constant = problem.x.shape[1] < 2 and (problem.x == problem.x[0]).all()
    if constant or not groupings or not _varies_between_groups(problem, groupings):
        return []
    system, loadings, p = problem.system, problem.loadings(point), problem.x.shape[1]
    weight, residual = _working_model(problem, point, modes)
    weights = np.zeros((len(problem.random), len(problem.random), len(weight)))
    weights[0, 0], both = weight, np.column_stack([problem.x, residual])
    weighted = both * weight[:, None]
    gram = both.T @ weighted
    sizes = [_totals(g, weight, g.z**2).clip(1e-300) for g in groupings]
    variances = [(loading**2).sum(axis=1) for loading in loadings[: len(groupings)]]
    wide = [np.sqrt(1e5 / s.mean(axis=0) + 10 * v) for s, v in zip(sizes, variances, strict=True)]

    # Each candidate is a move in beta, with the gain in twice the log-likelihood that it promises.
    effects, candidates = [], [(np.linalg.lstsq(gram[:p, :p], gram[:p, p], rcond=None)[0], 0.0)]
    each = range(len(groupings))
    for free in [[k] for k in each] + [list(each)] * (len(each) > 1):
        system.load([np.diag(wide[k]) if k in free else m for k, m in enumerate(loadings)])
        if not system.prepare(weights):
            return []
        cross = system.transposed_parts[0] @ weighted
        solved = system.solve(cross)
        reduced = gram - cross.T @ solved
        if not np.isfinite(reduced).all():
            return []
        move = np.linalg.lstsq(reduced[:p, :p], reduced[:p, p], rcond=None)[0]
        candidates.append((move, move @ reduced[:p, p]))
        if len(free) == 1:
            effects.append(solved[system.slots[free[0]]] * wide[free[0]][:, None])

    def spread(k: int, move: np.ndarray) -> FloatArray:
        trust = 1 / (variances[k] + 1 / sizes[k])
        return (trust * (effects[k] @ np.append(-move, 1)) ** 2).sum(axis=0) / trust.sum(axis=0)

    now, starts = [spread(k, np.zeros(p)) for k in each], []
    for move, gain in candidates:
        then = [spread(k, move) for k in each]
        if any(
            (now[k] > _VARIANCE_RATIO * then[k]).any()
            or gain > _HAUSMAN_PER_LEVEL * max(len(sizes[k]) - p, 1)
            and (then[k] > _VARIANCE_RATIO * now[k]).any()
            for k in each
        ):
            starts.append(point.copy())
            starts[-1][:p] += move
            for k, loading in zip(each, problem.loadings(starts[-1]), strict=False):
                variance = np.maximum(variances[k] + then[k] - now[k], 0.05 * then[k])
                loading[:] = np.diag(np.sqrt(variance))
    return starts


def other_starts(
    problem: Problem, point: FloatArray, modes: list[FloatArray], reml: bool = False
) -> list[FloatArray]:
    """Points from which a search may reach another maximum than `point`. Usually there are none."""
    groupings, p = problem.groupings, problem.x.shape[1]
    one_variance = [len(g.columns) for g in groupings] == [1] and problem.family.is_linear
    if one_variance and len(groupings[0].levels) * max(p + 1, 4) ** 2 < _LARGEST_SCAN:
        return _scan(problem, point, reml)
    return distant_starts(problem, point, modes)
