"""One Newton step over the allowed region, with the node effects eliminated."""

from typing import NamedTuple

import numpy as np

from statera._core.types import BoolArray, FloatArray
from statera.network.poisson.fit.adjustment import Adjustment
from statera.network.poisson.fit.design import Evaluation, NodeSums
from statera.network.poisson.fit.parameters import Layout
from statera.network.poisson.fit.region import Region

_LEAST_EIGENVALUE = 1e-13
_LEAST_PIVOT = 0.05  # of a node effect, as a share of the prior's precision
_LONGEST_STRIDE = float(np.log(10))  # of the log precision


class Point(NamedTuple):
    """The parameters, the log node effects if any, and the precision of their normal prior."""

    params: FloatArray
    effects: FloatArray | None = None
    precision: float = 0.0

    @property
    def node_sd(self) -> float:
        """The prior's standard deviation; 0 without effects."""
        return 0.0 if self.effects is None else self.precision**-0.5

    @property
    def penalty(self) -> float:
        """What the prior takes from the log-likelihood."""
        return (
            0.0 if self.effects is None else float(self.effects @ self.effects) * self.precision / 2
        )


class Step(NamedTuple):
    """Where the local quadratic has its maximum. `slope` is the objective's derivative along the
    way, `length` the squared distance in standard errors, and `edf` the node effects' degrees of
    freedom. The objective includes the `adjustment`, if any."""

    target: Point
    slope: float
    length: float
    edf: float = 0.0
    adjustment: Adjustment | None = None


def unit_diagonal(matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The matrix rescaled to a diagonal of ones (or zeros), and the factor of each row."""
    diagonal = np.abs(matrix.diagonal())
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return matrix * scale * scale[:, None], scale


def flat_directions(matrix: FloatArray) -> FloatArray:
    """Columns that span the directions in which a symmetric matrix is not positive."""
    values, vectors = np.linalg.eigh(unit_diagonal(matrix)[0])
    return vectors[:, values < _LEAST_EIGENVALUE * len(matrix)]


def positive(hessian: FloatArray, apart: BoolArray) -> FloatArray:
    """A positive definite stand-in, in which the parameters `apart` are coupled to no other.

    A matrix that is positive in the rest keeps that block, so convergence stays quadratic.
    """
    scaled, scale = unit_diagonal(hessian)
    scaled[apart], scaled[:, apart] = 0, 0
    scaled[apart, apart] = 1
    values, vectors = np.linalg.eigh(scaled)
    if values[0] < 1e-12:
        scaled = (vectors * np.maximum(np.abs(values), 1e-10)) @ vectors.T
    return scaled / scale / scale[:, None]


def pivots(nodes: NodeSums, precision: float) -> FloatArray:
    """Each node effect's information, with its prior's."""
    return np.maximum(nodes.information + precision, _LEAST_PIVOT * precision)


class Reduced(NamedTuple):
    """The local quadratic in the parameters, once the node effects follow them. `score` leaves
    the effects where they are, and `leverage` is how far each moves against each parameter."""

    score: FloatArray
    gradient: FloatArray
    hessian: FloatArray
    leverage: FloatArray
    adjustment: Adjustment | None


def reduce(layout: Layout, point: Point, at: Evaluation) -> Reduced:
    """Eliminate the node effects, if there are any."""
    score = at.scores.sum(axis=0)
    if at.nodes is None or point.effects is None:
        return Reduced(score, score, at.information, np.empty((0, 0)), None)
    leverage = at.nodes.cross / pivots(at.nodes, point.precision)
    adjustment = None
    hessian = at.information - leverage @ at.nodes.cross.T
    if layout.spec.adjusted:
        adjustment = Adjustment(layout, point.params, leverage)
        score = score + adjustment.gradient
        hessian = hessian - adjustment.hessian
    gradient = score - leverage @ (at.nodes.score - point.precision * point.effects)
    return Reduced(score, gradient, hessian, leverage, adjustment)


def newton_step(
    layout: Layout, region: Region, point: Point, at: Evaluation, held: BoolArray | None
) -> Step:
    """The step from `point`. `held` parameters stay; it is None for a concave problem."""
    params = point.params
    score, gradient, hessian, leverage, adjustment = reduce(layout, point, at)
    if held is not None:
        gradient = np.where(held, 0.0, gradient)
        apart = held | (region.at_zero(params) & (region.violation(params, gradient) == 0))
        hessian = positive(hessian, apart)
    target = region.maximise(params, gradient, hessian)
    if held is not None:
        target[held] = params[held]
    step = target - params
    slope = float(score @ step)
    length = float(step @ hessian @ step)
    if at.nodes is None or point.effects is None:
        return Step(point._replace(params=target), slope, length)
    pivot = pivots(at.nodes, point.precision)
    pull = at.nodes.score - point.precision * point.effects
    moves = pull / pivot - step @ leverage
    scaled, scale = unit_diagonal(hessian)
    free = scale * ~apart
    shared = np.linalg.solve(scaled, leverage @ leverage.T * free * free[:, None]).trace()
    edf = float((1 - point.precision / pivot).sum() - point.precision * shared)
    there = Point(target, point.effects + moves, point.precision)
    return Step(
        there, slope + float(pull @ moves), length + float(pull**2 @ (1 / pivot)), edf, adjustment
    )


def next_precision(
    layout: Layout, region: Region, point: Point, at: Evaluation, held: BoolArray
) -> float:
    """Towards the precision at which the effects' penalty equals half their degrees of freedom.

    That is where Laplace's marginal likelihood is greatest. The root is sought by a secant step on
    the local quadratic, which costs no pass over the data.
    """

    def excess(stride: float) -> float:
        trial = point._replace(precision=point.precision * np.exp(stride))
        step = newton_step(layout, region, trial, at, held)
        spread = 2 * step.target.penalty
        return 2 * (step.edf - spread) / (abs(step.edf) + spread + 1e-300)

    first = excess(0.0)
    if abs(first) < 1e-12:
        return point.precision
    fall = 1 - excess(first) / first
    stride = first / max(fall, 1e-3)
    return float(point.precision * np.exp(np.clip(stride, -_LONGEST_STRIDE, _LONGEST_STRIDE)))
