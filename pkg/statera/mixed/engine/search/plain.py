"""The fit without random effects, from which the search starts.

It is an ordinary generalised linear model, fitted by Newton's method only as far as a start needs.
It also detects separation: the likelihood is then flat, yet Newton's steps stay long (Albert and
Anderson 1984).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from statera._core.errors import InputError
from statera._core.types import FloatArray
from statera._numerics.newton import Step, newton
from statera.mixed.engine.likelihoods.rows import FormulaRows, input_names
from statera.mixed.engine.problem import Problem
from statera.mixed.engine.tall import weighted_gram

_START_ALPHA = 0.1  # the negative binomial's dispersion
_HOLD = 0.25  # the precision that keeps zero-inflation and dispersion off their flat limits
_FLAT_DECREMENT = 1e-9  # twice the gain that a step promises, below which the likelihood is flat
_ROUGH_DECREMENT = 0.3  # within about half a standard error of the maximum, a start is good enough
# A start is also good enough once no predictor moves by more than this. Discrete responses need
# more steps, to tell a maximum from separation, and yet more to tell it from the link's edge.
_SHORT_MOVE, _SHORT_DISCRETE_MOVE, _SHORT_MOVE_NEAR_EDGE = 0.2, 1e-2, 1e-8
_LONG_MOVE = 0.1  # under separation, each step moves some logit or log by about 1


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
    """The model without its random effects."""
    x, family = problem.x, problem.family
    if not family.has_kernel:
        return _fit_jointly(problem)
    scale = _START_ALPHA if family.scale_can_vanish else family.held_scale
    terms = np.empty((4, len(x)))  # by row: score, observed and expected weight, the latter's slope
    rough, eta, value = _first_guess(problem, lambda eta: problem.density(eta, scale, terms)[0])
    runaway = None
    short = _SHORT_MOVE
    if family.is_discrete:
        short = _SHORT_MOVE_NEAR_EDGE if family.is_bounded else _SHORT_DISCRETE_MOVE

    def objective(beta: FloatArray) -> float:
        nonlocal eta
        eta = problem.fixed_predictor(beta)
        return problem.density(eta, scale, terms)[0]

    def propose(beta: FloatArray) -> Step | None:
        nonlocal runaway
        slope = terms[0] @ x
        hessian = weighted_gram(x, terms[2] if family.is_bounded else np.abs(terms[1]))
        step = np.linalg.solve(hessian + 1e-15 * hessian.trace() * np.eye(len(beta)), slope)
        move = np.abs(x @ step).max() / (np.abs(eta).max() if family.link == "inverse" else 1)
        if family.is_discrete and slope @ step < _FLAT_DECREMENT and move > _SHORT_DISCRETE_MOVE:
            runaway = step
            return None
        return Step(step, is_last=move < short or family.is_linear)

    beta = newton(objective, propose, rough, value=value).point if len(rough) else rough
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
    family = problem.family
    columns = input_columns(problem)
    p = problem.n_fixed
    names = input_names(family)
    levels = _constant_starts(problem)
    first = problem.fixed[0].at
    rows = FormulaRows(problem.response, list(range(len(names))), laplace=False)
    power = family.distribution.power
    centre = np.zeros(p + family.has_scale)
    for name, part in zip(names[1:], problem.fixed[1:], strict=False):
        centre[part.at] = (levels[name] - part.offset) @ part.x / len(part.x)
    if family.has_scale:
        centre[-1] = levels["disp"]
    hold = np.where(np.arange(len(centre)) < first.stop, 0, _HOLD)
    if family.categories:  # under separation, a gap between thresholds runs off with the mean
        hold[len(hold) - len(family.distribution.constants) :] = 0

    def scale_at(at: FloatArray) -> float:
        return float(np.exp(power * at[-1])) if family.has_scale else family.held_scale

    def value_at(at: FloatArray) -> float:
        rows.load(problem.fixed_predictors(at), scale_at(at))
        return rows.evaluate() - 0.5 * float(hold @ (at - centre) ** 2)

    def guess(eta: FloatArray) -> float:
        centre[first] = (eta - problem.offset) @ problem.x / len(eta)
        return value_at(centre)

    runaway = None

    def propose(at: FloatArray) -> Step | None:
        nonlocal runaway
        slope = np.concatenate([s @ x for s, x in zip(rows.score, columns, strict=False)])
        slope -= hold * (at - centre)
        hessian = made_definite(joint_gram(columns, rows.weight) + np.diag(hold))
        step = np.linalg.solve(hessian, slope)
        is_long = family.is_discrete and np.abs(problem.x @ step[first]).max() > _LONG_MOVE
        if slope @ step >= (_FLAT_DECREMENT if is_long else _ROUGH_DECREMENT):
            return Step(step)
        if is_long and not family.is_bounded:
            runaway = step[first]
        return None

    value = _first_guess(problem, guess, levels.get("mean"))[2]
    at = newton(value_at, propose, centre, value=value).point if len(centre) else centre
    return Plain(at[:p], centre[:p], rows.score, rows.weight, runaway, scale=scale_at(at))
