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


def _check_estimable(design: Design, gram: FloatArray) -> None:
    if design.nobs <= len(gram):
        raise InputError(
            f"Only {design.nobs} counts are observed together with their lags, too few for "
            f"{len(gram)} coefficients. Lower p, or supply more data."
        )
    if design.total == 0:
        raise InputError("The counts to be fitted (those with all lags observed) are all zero.")
    involved = np.abs(flat_directions(gram)).sum(axis=1) > 1e-4
    if involved.any():
        raise InputError(
            f"The regressors of {listing(np.array(design.names)[involved])} are zero or collinear, "
            "so these coefficients cannot be estimated. Look for a constant or repeated "
            "covariate, or for counts that do not vary between nodes or times."
        )


def _start(
    design: Design, region: Region, gram: FloatArray, cross: FloatArray
) -> tuple[FloatArray, Evaluation]:
    """One Newton step from a constant mean, where the moments give every derivative."""
    level, constant = design.total / design.nobs, np.zeros(len(gram))
    gradient = cross - level * gram[0]
    if design.logarithmic:
        constant[0] = np.log(level)
        target = region.maximise(constant, gradient, level * gram)
        llf = design.total * (constant[0] - 1)
        found = _search_line(design, constant, llf, target, gradient @ (target - constant))
        return found or (constant, design.evaluate(constant))
    constant[0] = level
    params = 0.98 * region.maximise(constant, gradient, gram) + 0.02 * constant  # all means > 0
    return params, design.evaluate(params)


def _rescale(design: Design, region: Region, params: FloatArray, gram: FloatArray) -> FloatArray:
    """The best multiple of a linear model makes its means sum to the counts; it costs no pass."""
    fitted = params @ gram[0]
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
    gram, cross = design.moments()
    _check_estimable(design, gram)
    params, at = _start(design, region, gram, cross)
    iterations = 1
    while iterations < MOST_ITERATIONS:
        gradient = at.scores.sum(axis=0)
        target = region.maximise(params, gradient, at.information)
        step = target - params
        # A millionth of a standard error, or what rounding allows for very large counts.
        settled = step @ at.information @ step <= 1e-12 + 1e-22 * design.total
        if settled and _optimality(design, region, params, at, gram) <= _MOST_VIOLATION:
            break
        if not design.logarithmic:
            scaled = _rescale(design, region, target, gram)
            target = scaled if gradient @ (scaled - params) >= 0.5 * gradient @ step else target
        found = _search_line(design, params, at.llf, target, gradient @ (target - params))
        if found is None:
            break
        (params, at), iterations = found, iterations + 1

    optimality, failure = _optimality(design, region, params, at, gram), ""
    if design.logarithmic and _runs_away(design, region, at, gram):
        failure = "the maximum is at infinity, as a regressor singles out counts that are all zero"
    elif not optimality <= _MOST_VIOLATION:
        failure = f"the optimality conditions are missed by {optimality:.2g}"
    return Solution(params, at, iterations, optimality, failure)


def _optimality(
    design: Design, region: Region, params: FloatArray, at: Evaluation, gram: FloatArray
) -> float:
    """Each score is measured against the size of the terms that it sums."""
    level = design.total / design.nobs if design.logarithmic else 1.0
    size = level * np.sqrt(design.nobs * np.diag(gram))
    return float((region.violation(params, at.scores.sum(axis=0)) / size).max())


def _runs_away(design: Design, region: Region, at: Evaluation, gram: FloatArray) -> bool:
    """Whether some unbounded direction moves only means that have all but vanished."""
    unbounded = np.ix_(~region.budgeted, ~region.budgeted)
    correlation, scale = unit_diagonal(gram[unbounded])
    root = np.linalg.inv(np.linalg.cholesky(correlation)) * scale
    least_mean = np.linalg.eigvalsh(root @ at.information[unbounded] @ root.T)[0]
    return bool(least_mean < 1e-10 + 1e-13 * design.total / design.nobs)
