"""Newton's method with step halving, for objectives that are concave or nearly so.

Each caller solves its own linear system, because each Hessian has a structure of its own. What
they share is here: halve a step until it does not lower the objective, and stop after a fixed
number of steps (Boyd and Vandenberghe 2004, Convex Optimization, algorithm 9.5).
"""

from collections.abc import Callable
from typing import NamedTuple

from statera._core.types import FloatArray

# Near a maximum, Newton's method doubles its correct digits in each step. Where the maximum lies
# at infinity, it moves a logit or a log by about 1 a step, so 100 steps also reach any plateau.
MOST_STEPS = 100
# 2^-40 is 1e-12: a shorter step changes the objective by less than its rounding error.
MOST_HALVINGS = 40
# The relative rounding error of a sum of many log-densities.
_ROUNDING = 1e-13


class Step(NamedTuple):
    """A proposed move. `is_last` says that the search has converged once the move is made."""

    move: FloatArray
    is_last: bool = False


class Ascent(NamedTuple):
    """Where Newton's method ended, and the objective there."""

    point: FloatArray
    value: float
    converged: bool


def halve_step(
    objective: Callable[[FloatArray], float], point: FloatArray, move: FloatArray, floor: float
) -> tuple[FloatArray, float] | None:
    """The first of point + move, point + move / 2, ... whose objective reaches `floor`, with that
    objective. None if there is no such point. NaN counts as too low."""
    for _ in range(MOST_HALVINGS):
        trial = point + move
        value = objective(trial)
        if value >= floor:
            return trial, value
        move = move / 2
    return None


def newton(
    objective: Callable[[FloatArray], float],
    propose: Callable[[FloatArray], Step | None],
    start: FloatArray,
    *,
    value: float | None = None,
    most_steps: int = MOST_STEPS,
) -> Ascent:
    """Maximise `objective` from `start`.

    `propose(point)` returns Newton's step, or None if the point is good enough as it is. It is
    always called right after `objective(point)`, so it may use what that call left behind. The
    same holds for the point that is returned. Pass `value` if `objective(start)` was just computed.
    """
    point = start
    if value is None:
        value = objective(point)
    for _ in range(most_steps):
        step = propose(point)
        if step is None:
            return Ascent(point, value, True)
        reached = halve_step(objective, point, step.move, value - _ROUNDING * (1 + abs(value)))
        if reached is None:
            return Ascent(point, objective(point), step.is_last)
        point, value = reached
        if step.is_last:
            return Ascent(point, value, True)
    return Ascent(point, value, False)
