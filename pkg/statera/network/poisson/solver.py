"""Newton's method over the allowed region. The quasi-likelihood is concave, so a point that meets
the optimality conditions is the global maximum."""

from typing import NamedTuple

import numpy as np

from statera._core.errors import InputError, listing
from statera._core.types import FloatArray
from statera.network.poisson.design import Design, Evaluation
from statera.network.poisson.region import Region

MOST_ITERATIONS = 200
_MOST_VIOLATION = 1e-8
_LEAST_EIGENVALUE = 1e-13


class Solution(NamedTuple):
    """`optimality` is the largest relative miss of the optimality conditions; `failure` says why
    the point is not a maximum, and is empty when it is one."""

    params: FloatArray
    at: Evaluation
    iterations: int
    optimality: float
    failure: str


def unit_diagonal(matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The matrix rescaled to a diagonal of ones (or zeros), and the factor of each row."""
    diagonal = np.diag(matrix)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return matrix * scale * scale[:, None], scale


def flat_directions(matrix: FloatArray) -> FloatArray:
    """Columns that span the null space of a positive semi-definite matrix."""
    values, vectors = np.linalg.eigh(unit_diagonal(matrix)[0])
    return vectors[:, values < _LEAST_EIGENVALUE * len(matrix)]


def _check_sample(design: Design) -> None:
    if design.nobs <= len(design.names):
        raise InputError(
            f"Only {design.nobs} counts are observed together with their lags, too few for "
            f"{len(design.names)} coefficients. Lower p, or supply more data."
        )
    if design.total == 0:
        raise InputError("The counts to be fitted (those with all lags observed) are all zero.")


def _check_rank(design: Design, gram: FloatArray) -> None:
    involved = np.abs(flat_directions(gram)).sum(axis=1) > 1e-4
    if involved.any():
        raise InputError(
            f"The regressors of {listing(np.array(design.names)[involved])} are zero or collinear, "
            "so these coefficients cannot be estimated. Look for a constant or repeated "
            "covariate, or for counts that do not vary between nodes or times."
        )


def _guess(design: Design) -> FloatArray:
    """A constant mean for the log link; for the linear model, middling dynamics."""
    level, guess = design.total / design.nobs, np.zeros(len(design.names))
    if design.logarithmic:
        guess[0] = np.log(level)
    else:
        guess[0], guess[1 : 2 * design.p + 1] = level / 2, 0.25 / design.p
    return guess


def _start(
    design: Design, region: Region, guess: FloatArray, gram: FloatArray, cross: FloatArray
) -> tuple[FloatArray, Evaluation]:
    """One step of Fisher scoring from the guess, where the moments give every derivative."""
    if design.logarithmic:
        level = design.total / design.nobs
        gradient, llf = cross - level * gram[0], design.total * (guess[0] - 1)
        target = region.maximise(guess, gradient, level * gram)
        found = _search_line(design, guess, llf, target, gradient @ (target - guess))
        return found or (guess, design.evaluate(guess))
    target = region.maximise(guess, cross - gram @ guess, gram)
    params = 0.99 * target + 0.01 * guess  # every mean is then positive
    return params, design.evaluate(params)


def _rescale(design: Design, region: Region, params: FloatArray, sums: FloatArray) -> FloatArray:
    """The best multiple of a linear model makes its means sum to the counts; it costs no pass."""
    fitted = params @ sums
    if not 0.9 < fitted / design.total < 1.1 or region.on_budget(params):
        return params
    scaled = params * (design.total / fitted)
    return scaled if region.slack(scaled) >= 0 else params


def _search_line(
    design: Design, params: FloatArray, llf: float, target: FloatArray, slope: float
) -> tuple[FloatArray, Evaluation] | None:
    """The first of the halved steps towards `target` that gains enough (Armijo's rule)."""
    rounding = 1e-13 * (abs(llf) + design.total)
    for halvings in range(60):
        share = 0.5**halvings
        trial = target if halvings == 0 else params + share * (target - params)
        with np.errstate(all="ignore"):
            there = design.evaluate(trial)
        if there.llf >= llf + 1e-4 * share * slope - rounding:
            return trial, there
    return None


def solve(design: Design, region: Region) -> Solution:
    """Maximise the quasi-likelihood, and check the result."""
    _check_sample(design)
    guess = _guess(design)
    gram, cross = design.moments(guess)
    _check_rank(design, gram)
    # The size of the terms that each score sums. For the linear model it is the regressor's sum.
    sizes = (
        design.total * np.sqrt(np.diag(gram) / design.nobs) if design.logarithmic else gram @ guess
    )
    params, at = _start(design, region, guess, gram, cross)
    iterations = 1
    while iterations < MOST_ITERATIONS:
        gradient = at.scores.sum(axis=0)
        target = region.maximise(params, gradient, at.information)
        step = target - params
        # A millionth of a standard error, or what rounding allows for very large counts.
        settled = step @ at.information @ step <= 1e-12 + 1e-22 * design.total
        if settled and _optimality(region, params, at, sizes) <= _MOST_VIOLATION:
            break
        if not design.logarithmic:
            scaled = _rescale(design, region, target, sizes)
            target = scaled if gradient @ (scaled - params) >= 0.5 * gradient @ step else target
        found = _search_line(design, params, at.llf, target, gradient @ (target - params))
        if found is None:
            break
        (params, at), iterations = found, iterations + 1

    optimality, failure = _optimality(region, params, at, sizes), ""
    if design.logarithmic and _runs_away(design, region, at, gram):
        failure = "the maximum is at infinity, as a regressor singles out counts that are all zero"
    elif not optimality <= _MOST_VIOLATION:
        failure = f"the optimality conditions are missed by {optimality:.2g}"
    return Solution(params, at, iterations, optimality, failure)


def _optimality(region: Region, params: FloatArray, at: Evaluation, sizes: FloatArray) -> float:
    return float((region.violation(params, at.scores.sum(axis=0)) / sizes).max())


def _runs_away(design: Design, region: Region, at: Evaluation, gram: FloatArray) -> bool:
    """Whether some unbounded direction moves only means that have all but vanished."""
    unbounded = np.ix_(~region.budgeted, ~region.budgeted)
    correlation, scale = unit_diagonal(gram[unbounded])
    root = np.linalg.inv(np.linalg.cholesky(correlation)) * scale
    least_mean = np.linalg.eigvalsh(root @ at.information[unbounded] @ root.T)[0]
    return bool(least_mean < 1e-10 + 1e-13 * design.total / design.nobs)
