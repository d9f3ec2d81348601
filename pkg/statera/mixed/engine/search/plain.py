"""The fit without random effects, from which the search starts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from statera._core.errors import InputError
from statera._core.types import FloatArray
from statera.mixed.engine.likelihoods.rows import FormulaRows, input_names
from statera.mixed.engine.problem import Problem
from statera.mixed.engine.tall import weighted_gram

_START_ALPHA = 0.1  # the negative binomial's dispersion
_HOLD = 0.25  # the precision that keeps zero-inflation and dispersion off their flat limits


class Plain(NamedTuple):
    """The model without random effects, with each row's score and expected weight at unit scale.

    `rough` is the first guess at beta. `runaway` is the direction in which beta has no finite
    optimum, if there is one. `at_edge` says that the optimum has means at the limit of their range.
    Families without a kernel fit the `scale` too, and give scores and weights at that scale for all
    their inputs, as `row_derivatives` does.
    """

    beta: FloatArray
    rough: FloatArray
    score: FloatArray
    weight: FloatArray
    runaway: FloatArray | None
    at_edge: bool = False
    scale: float | None = None

    @property
    def squares(self) -> float:
        """Pearson's statistic."""
        return float(self.score @ (self.score / self.weight))


def _first_guess(
    problem: Problem, value_at: Callable[[FloatArray], float], level: float | None = None
) -> tuple[FloatArray, FloatArray, float]:
    """beta, eta and the log-likelihood, for a predictor as near constant as is valid."""
    response, family, offset = problem.response, problem.family, problem.offset
    y = np.abs(response.y) if family.link == "log" else response.y
    if level is None:
        level = family.predictor(np.array([y @ response.weights / response.weights.sum()])).item()
    for shift in (offset, offset.max(), offset.min()):
        beta = np.full(len(y), level - shift) @ problem.x / len(y)  # X is orthonormal
        eta = problem.x @ beta + offset
        if (value := value_at(eta)) > -np.inf:
            return beta, eta, value
    raise InputError(
        f"No starting values give valid means under the {family.link} link. "
        "Add an intercept, check the offset's scale, or choose another link."
    )


def fit_plain(problem: Problem) -> Plain:
    """Newton's method with step halving, only as far as a start needs."""
    x, family = problem.x, problem.family
    if not family.has_kernel:
        return _fit_jointly(problem)
    scale = _START_ALPHA if family.scale_can_vanish else family.held_scale
    terms = np.empty((4, len(x)))
    rough, eta, value = _first_guess(problem, lambda eta: problem.density(eta, scale, terms)[0])
    beta, runaway = rough, None
    # Discrete responses need more steps, to tell an optimum from separation or an edge.
    tolerance = (1e-8 if family.is_bounded else 1e-2) if family.is_discrete else 0.2
    for _ in range(100 if problem.n_fixed else 0):
        weight = terms[2] if family.is_bounded else np.abs(terms[1])
        slope, hessian = terms[0] @ x, weighted_gram(x, weight)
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


def input_columns(problem: Problem) -> list[FloatArray]:
    """The design of each estimated input: the predictors, then the log of a constant dispersion."""
    ones = [np.ones((len(problem.x), 1))] * problem.family.has_scale
    return [part.x for part in problem.fixed] + ones


def joint_gram(columns: list[FloatArray], weight: FloatArray) -> FloatArray:
    """X'WX over all inputs."""
    weighted = (
        np.vstack([a.T * weight[k, j] for k, a in enumerate(columns)]) for j in range(len(columns))
    )
    return np.hstack([left @ right for left, right in zip(weighted, columns, strict=True)])


def made_definite(matrix: FloatArray) -> FloatArray:
    """With the absolute values of its eigenvalues, whatever the units of its rows."""
    sizes = np.sqrt(np.abs(matrix.diagonal()).clip(1e-300))
    values, axes = np.linalg.eigh(np.nan_to_num(matrix / np.outer(sizes, sizes)))
    return (sizes[:, None] * axes * np.abs(values).clip(1e-13)) @ (axes.T * sizes)


def _constant_starts(problem: Problem) -> dict[str, float]:
    family, y, weights = problem.family, problem.response.y, problem.response.weights
    if "zi" not in family.modelled:
        return family.distribution.start(y, weights)
    share = (np.count_nonzero(y == 0) + 0.5) / (len(y) + 1)
    share /= 2 if family.distribution.support in ("counts", "trials") else 1
    return family.distribution.start(y[y > 0], weights[y > 0]) | {"zi": np.log(share / (1 - share))}


def _fit_jointly(problem: Problem) -> Plain:
    """All predictors and the scale together. Ignoring the groups distorts all but the mean, so the
    others are held loosely to their constant starts."""
    family, columns, p = problem.family, input_columns(problem), problem.n_fixed
    names, levels, first = input_names(family), _constant_starts(problem), problem.fixed[0].at
    rows = FormulaRows(problem.response, list(range(len(names))), laplace=False)
    power, centre = family.distribution.power, np.zeros(p + family.has_scale)
    for name, part in zip(names[1:], problem.fixed[1:], strict=False):
        centre[part.at] = (levels[name] - part.offset) @ part.x / len(part.x)
    if family.has_scale:
        centre[-1] = levels["disp"]
    hold = np.where(np.arange(len(centre)) < first.stop, 0, _HOLD)

    def scale_at(at: FloatArray) -> float:
        return float(np.exp(power * at[-1])) if family.has_scale else family.held_scale

    def value_at(at: FloatArray) -> float:
        rows.load(problem.fixed_predictors(at), scale_at(at))
        return rows.evaluate() - 0.5 * float(hold @ (at - centre) ** 2)

    def guess(eta: FloatArray) -> float:
        centre[first] = (eta - problem.offset) @ problem.x / len(eta)
        return value_at(centre)

    value = _first_guess(problem, guess, levels.get("mean"))[2]
    at, runaway = centre, None
    for _ in range(60 if len(at) else 0):
        slope = np.concatenate([s @ x for s, x in zip(rows.score, columns, strict=False)])
        slope -= hold * (at - centre)
        hessian = made_definite(joint_gram(columns, rows.weight) + np.diag(hold))
        step = np.linalg.solve(hessian, slope)
        strides = family.is_discrete and np.abs(problem.x @ step[first]).max() > 0.1
        if slope @ step < (1e-9 if strides else 0.3):
            runaway = step[first] if strides and not family.is_bounded else None
            break
        for length in 0.5 ** np.arange(40):
            if (reached := value_at(at + length * step)) >= value - 1e-13 * abs(value):
                break
        else:
            value_at(at)
            break
        at, value = at + length * step, reached
    return Plain(at[:p], centre[:p], rows.score, rows.weight, runaway, scale=scale_at(at))
