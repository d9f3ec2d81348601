"""Where another maximum may lie.

When a covariate varies mostly between groups, a slope near the one between groups goes with a small
variance, and a slope near the one within groups with a large variance. Either can be a maximum.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from statera._core.types import FloatArray
from statera.mixed.engine.likelihoods.rows import row_derivatives
from statera.mixed.engine.problem import Problem
from statera.mixed.engine.tall import level_totals
from statera.mixed.formula.design import Grouping

_LARGEST_SCAN = 300_000  # levels times squared columns
_GRID_STEP = 0.4  # in the log of the variance ratio
# A balanced design has two maxima only if 8/9 of some covariate's variance is between groups, the
# effects' variance at the within slope is 2.5 times the least, and Hausman's statistic exceeds
# three times the number of groups. These limits leave a wide margin for other designs.
_BETWEEN_SHARE = 0.4
_VARIANCE_RATIO = 1.3
_NOTABLE_RATIO = 1.1  # from here on, each grouping is also left out in turn
_HAUSMAN_PER_LEVEL = 0.5
_VANISHED_LOGIT = -7.0  # a zero-inflation of 1 in 1,000
_VANISHED_SD = 1e-3  # in the engine's scaled columns
_START_CORRELATIONS = (-0.9, 0.9)  # far from the usual start, on either side
# With a residual correlation, a second maximum was seen at 9 groups, with nearly three times their
# deviation. Up to this many groups the further search costs only milliseconds.
_FEW_GROUPS = 20
_WIDER = 3.0
_NARROW_SHARE = 0.1  # of the dispersion, at a start that gives the zeros to the inflation
_LEAST_START_SD = 0.1  # a variance of zero is a stationary point, which a search cannot leave


def _totals(g: Grouping, weights: FloatArray, x: FloatArray) -> FloatArray:
    """Levels x columns."""
    return level_totals(g.codes, len(g.levels), weights, x)


def _scan(problem: Problem, point: FloatArray, reml: bool) -> list[FloatArray]:
    """The other peaks of the exact profile of a linear model with one variance, on a grid."""
    g = problem.groupings[0]
    w = problem.response.weights
    p = problem.n_fixed
    both = np.column_stack([problem.x, problem.response.y - problem.fixed_predictor(point)])
    sizes = np.bincount(g.codes, w * g.z[:, 0] ** 2)
    totals = _totals(g, w * g.z[:, 0], both)[sizes > 0]
    sizes = sizes[sizes > 0]
    ratios = np.exp(np.arange(np.log(0.02 / sizes.max()), np.log(1e10 / sizes.mean()), _GRID_STEP))
    ratios = np.append(0, ratios)
    growth = 1 + np.outer(ratios, sizes)
    products = (totals[:, :, None] * totals[:, None]).reshape(len(sizes), -1)
    absorbed = ((ratios[:, None] / growth) @ products).reshape(-1, p + 1, p + 1)
    reduced = (both.T * w) @ both - absorbed
    whole = np.linalg.slogdet(reduced)[1]
    fixed = np.linalg.slogdet(reduced[:, :p, :p])[1]
    values = -np.log(growth).sum(axis=1) - reml * fixed - (len(w) - reml * p) * (whole - fixed)
    rises = np.append(True, np.diff(values) > 0)
    scale = problem.scale(point)[0]
    starts = []
    for k in np.flatnonzero(rises[:-1] & ~rises[1:]).tolist():
        if not ratios[max(k - 1, 0)] <= point[p] ** 2 * scale <= ratios[k + 1]:
            starts.append(point.copy())
            starts[-1][:p] += np.linalg.lstsq(reduced[k, :p, :p], reduced[k, :p, p], rcond=None)[0]
            starts[-1][p] = np.sqrt(max(ratios[k], ratios[1] / 4) / scale)
    return starts


def _between_groups(x: FloatArray, g: Grouping, effects: slice) -> FloatArray:
    """The part of X'X / n that these effects of each level can reproduce, apart from a constant."""
    z = g.z[:, effects]
    totals = np.stack([_totals(g, each, x) for each in z.T], axis=1)
    sizes = np.stack([_totals(g, each, z) for each in z.T], axis=1)
    if z.shape[1] == 1:
        fitted = totals / sizes.clip(1e-300)
    else:
        fitted = np.linalg.solve(sizes + 1e-11 * sizes.max() * np.eye(z.shape[1]), totals)
    between = totals.reshape(-1, x.shape[1]).T @ fitted.reshape(-1, x.shape[1]) / len(x)
    centre = x.mean(axis=0)  # X is orthonormal, so this has length 1 if X spans the constant
    centring = np.eye(len(centre)) - np.outer(centre, centre) * (centre @ centre > 1 - 1e-9)
    return centring @ between @ centring


def _has_two_slopes(parts: list[FloatArray]) -> bool:
    """Whether some combination of covariates varies mostly between groups, but also within."""
    shares = np.linalg.eigvalsh(np.array([*parts, sum(parts)]))
    partly = (shares[:-1] > _BETWEEN_SHARE / len(parts)) & (shares[:-1] < 1 - 1e-9)
    return bool(partly.any() and shares[-1, -1] > _BETWEEN_SHARE)


def _working_model(
    problem: Problem, point: FloatArray, modes: list[FloatArray]
) -> tuple[FloatArray, FloatArray]:
    """Weights, and the residual from the fixed part, of the first predictor's linear model."""
    etas = problem.predictors(point, modes)
    scale = problem.scale(point)[0]
    if problem.family.has_kernel:
        terms = np.empty((4, len(etas[0])))
        problem.density(etas[0], scale, terms)
        score = terms[0]
        weight = np.abs(terms[2])
    else:
        _, scores, weights = row_derivatives(problem.response, etas, scale)
        score = scores[0]
        weight = np.abs(weights[0, 0])
    weight = weight.clip(1e-6 * weight.mean())
    return weight, etas[0] - problem.fixed_predictor(point) + score / weight


class _Candidate(NamedTuple):
    """A move in beta, twice the gain that it promises, and the grouping that it leaves out."""

    move: FloatArray
    gain: float
    without: int | None


class _Screen:
    """The first predictor's working linear model, solved with groupings left free or left out."""

    def __init__(self, problem: Problem, point: FloatArray, modes: list[FloatArray]) -> None:
        self.problem = problem
        self.point = point
        self.loadings = problem.loadings(point)
        self.each = each = range(problem.owners.count(0))
        weight, residual = _working_model(problem, point, modes)
        self.weights = np.zeros((len(problem.random), len(problem.random), len(weight)))
        self.weights[0, 0] = weight
        both = np.column_stack([problem.x, residual])
        self.weighted = both * weight[:, None]
        self.gram = both.T @ self.weighted
        self.sizes = [
            _totals(g, weight, g.z**2).clip(1e-300) for g in problem.groupings[: len(each)]
        ]
        self.variances = [(self.loadings[k] ** 2).sum(axis=1) for k in each]
        self.wide = [
            np.sqrt(1e5 / self.sizes[k].mean(axis=0) + 10 * self.variances[k]) for k in each
        ]

        self.candidates = [_Candidate(self._slopes(self.gram), 0.0, None)]
        self.effects = [
            self._free([k])[problem.system.slots[k]] * self.wide[k][:, None] for k in each
        ]
        if len(each) > 1:
            self._free(list(each))
            moves = np.array([0 * self.gram[0, 1:], *(c.move for c in self.candidates)])
            spreads = (self._spreads(k, moves) for k in each)
            if any((s.max(axis=0) > _NOTABLE_RATIO * s.min(axis=0)).any() for s in spreads):
                for without in each:
                    self._free([k for k in each if k != without], without)

    @staticmethod
    def _slopes(gram: FloatArray) -> FloatArray:
        *_, slopes, singular = lapack.dgesv(gram[:-1, :-1], gram[:-1, -1])
        return np.zeros_like(slopes) if singular else np.asarray(slopes)

    def _free(self, free: list[int], without: int | None = None) -> FloatArray:
        """Adds a candidate, and returns the modes that each column of [X, residual] calls for."""
        system = self.problem.system
        loadings = enumerate(self.loadings)
        system.load(
            [np.diag(self.wide[k]) if k in free else m * (k != without) for k, m in loadings]
        )
        cross = system.transposed_parts[0] @ self.weighted
        solved = system.solve(cross) if system.prepare(self.weights) else np.nan * cross
        if np.isfinite(reduced := self.gram - cross.T @ solved).all():
            move = self._slopes(reduced)
            self.candidates.append(_Candidate(move, float(move @ reduced[:-1, -1]), without))
        return solved

    def _spreads(self, k: int, moves: FloatArray) -> FloatArray:
        """The mean square of grouping k's free effects after each move in beta: moves x effects."""
        trust = 1 / (self.variances[k] + 1 / self.sizes[k])
        effects = self.effects[k]
        left = effects[:, :, -1:] - effects[:, :, :-1] @ moves.T
        return np.einsum("je,jem->me", trust / trust.sum(axis=0), left**2)

    def starts(self) -> Iterator[FloatArray]:
        """At the candidates that would call for other variances."""
        p = self.problem.x.shape[1]
        moves = np.array([np.zeros(p), *(each.move for each in self.candidates)])
        spreads = [self._spreads(k, moves) for k in self.each]
        gains = np.array([each.gain for each in self.candidates])
        far = False
        for spread, sizes in zip(spreads, self.sizes, strict=True):
            worth = gains[:, None] > _HAUSMAN_PER_LEVEL * max(len(sizes) - p, 1)
            lower = spread[0] > _VARIANCE_RATIO * spread[1:]
            higher = spread[1:] > _VARIANCE_RATIO * spread[0]
            far |= (lower | higher & worth).any(axis=1)
        for m in np.flatnonzero(far).tolist():
            start = self.point.copy()
            candidate = self.candidates[m]
            start[:p] += candidate.move
            for k, loading in zip(self.each, self.problem.loadings(start), strict=False):
                now = spreads[k][0]
                then = spreads[k][m + 1]
                variance = np.maximum(self.variances[k] + then - now, 0.05 * then)
                least = 1 / self.sizes[k].mean(axis=0)
                loading[:] = np.diag(np.sqrt(least if k == candidate.without else variance))
            if np.isfinite(start).all():
                yield start


def _traded(problem: Problem, point: FloatArray, k: int) -> Iterator[FloatArray]:
    """Starts that give one effect of a grouping nearly all its variance, or the first far more. A
    slope in a covariate that varies mostly between groups can stand in for the intercept."""
    total = np.linalg.norm(problem.loadings(point)[k])
    units = np.eye(len(problem.groupings[k].columns))
    for shares in (*units, 30 * units[0]) if total else ():
        start = point.copy()
        problem.loadings(start)[k][:] = np.diag(total * (shares + 0.05))
        yield start


def distant_starts(
    problem: Problem, point: FloatArray, modes: list[FloatArray]
) -> list[FloatArray]:
    """Starts at slopes that the groupings may hide, whether or not a maximum lies there."""
    groupings = problem.groupings[: problem.owners.count(0)]
    x = problem.x
    if not (groupings and problem.has_only_groups) or (x.shape[1] < 2 and (x == x[0]).all()):
        return []
    # From such wide starts, 0/1 data leads to peaks that only Laplace's approximation has.
    trading = [
        k
        for k, g in enumerate(groupings if problem.response.trials is None else ())
        if 1 < len(g.columns) <= 3 and _has_two_slopes([_between_groups(x, g, slice(1))])
    ]
    if not (trading or _has_two_slopes([_between_groups(x, g, slice(None)) for g in groupings])):
        return []
    traded = (start for k in trading for start in _traded(problem, point, k))
    return [*_Screen(problem, point, modes).starts(), *traded]


def _inflated(problem: Problem, point: FloatArray) -> list[FloatArray]:
    """Where a wide dispersion has taken all the zeros, a start that gives them to the inflation."""
    family, y = problem.family, problem.response.y
    if "zi" not in family.modelled or not family.scale_can_vanish or not (y == 0).any():
        return []
    k = family.predictors.index("zi")
    if problem.fixed_predictor(point, k).max() > _VANISHED_LOGIT:
        return []
    start = point.copy()
    part = problem.fixed[k]
    share = (y == 0).mean()
    start[part.at] = (np.log(share / (1 - share)) - part.offset) @ part.x / len(y)
    start[-1] = family.scale_parameter(_NARROW_SHARE * problem.scale(point)[0])
    for loading in problem.loadings(start):  # a variance of zero is a stationary point
        np.fill_diagonal(loading, np.maximum(np.abs(loading.diagonal()), _LEAST_START_SD))
    return [start]


def _recorrelated(problem: Problem, point: FloatArray) -> Iterator[FloatArray]:
    """A structure without variance has no slope in its correlation, though another may suit it."""
    for block in problem.shaped:
        if np.abs(point[block.entries]).max() < _VANISHED_SD:
            roots = block.structure.roots(np.full(block.structure.q, _LEAST_START_SD**2))
            for correlation in _START_CORRELATIONS:
                start = point.copy()
                angle = block.structure.angle(correlation)
                start[block.entries] = block.structure.loading(np.append(roots, angle))
                yield start


def _regrouped(
    problem: Problem, point: FloatArray, deviations: Sequence[float]
) -> list[FloatArray]:
    """A slowly fading correlation can stand in for the groups' variance. Where groups are too few
    to tell the two apart, this start gives the groups the larger part."""
    if problem.has_only_groups or not problem.groupings:
        return []
    if min(len(g.levels) for g in problem.groupings) > _FEW_GROUPS:
        return []
    start = point.copy()
    if problem.correlation is not None:
        start[problem.all_loadings] *= _WIDER
        start[problem.correlation_slice] = problem.correlation.starts[0]
    terms = zip(problem.terms, problem.term_slices, problem.term_owners, deviations, strict=True)
    for rows, at, owner, deviation in terms:
        for loading, own in zip(problem.loadings(start), problem.owners, strict=True):
            if rows.term.call.group and own == owner and not loading.any():
                np.fill_diagonal(loading, deviation)
                start[at] = rows.term.starts(deviation / _WIDER)[0]
    return [start] if (start != point).any() else []


def _restarted(
    problem: Problem, point: FloatArray, deviations: Sequence[float]
) -> Iterator[FloatArray]:
    """What the terms and the residual correlation suggest. `deviations` are the terms' first."""
    terms = zip(problem.term_slices, problem.terms, deviations, strict=True)
    found = [(at, rows.term.other_starts(point[at], deviation)) for at, rows, deviation in terms]
    if problem.correlation is not None:
        at = problem.correlation_slice
        found.append((at, problem.correlation.other_starts(point[at])))
    for at, candidates in found:
        for candidate in candidates:
            start = point.copy()
            start[at] = candidate
            yield start


def other_starts(
    problem: Problem,
    point: FloatArray,
    modes: list[FloatArray],
    reml: bool = False,
    deviations: Sequence[float] = (),
) -> list[FloatArray]:
    """Points from which a search may reach another maximum than `point`. Usually there are none."""
    groupings = problem.groupings
    p = problem.x.shape[1]
    one_variance = [len(g.columns) for g in groupings] == [1] and problem.has_only_groups
    is_scanned = one_variance and problem.family.is_linear
    if is_scanned and len(groupings[0].levels) * max(p + 1, 4) ** 2 < _LARGEST_SCAN:
        return _scan(problem, point, reml)
    return [
        *distant_starts(problem, point, modes),
        *_inflated(problem, point),
        *_recorrelated(problem, point),
        *_regrouped(problem, point, deviations),
        *_restarted(problem, point, deviations),
    ]
