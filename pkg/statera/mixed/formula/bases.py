"""The bases behind R's poly(), bs() and ns()."""

import numpy as np

from statera._core.errors import InputError
from statera._core.types import FloatArray

MOST_DEGREE = 25
MOST_SPLINE_COLUMNS = 100


def orthogonal_recurrence(x: FloatArray, degree: int) -> FloatArray:
    """Rows (alpha, norm) of the three-term recurrence of polynomials orthonormal on x."""
    steps = np.empty((degree + 1, 2))
    before = np.zeros_like(x)
    current = np.ones_like(x)
    norm = np.sqrt(len(x))
    for k in range(degree + 1):
        current = current / norm
        steps[k] = x @ current**2, norm
        before, current = current, (x - steps[k, 0]) * current - norm * before
        norm = np.linalg.norm(current)
    return steps


def orthogonal_polynomials(x: FloatArray, steps: FloatArray) -> FloatArray:
    """The polynomials of degree 1 and up at x: R's poly() and contr.poly()."""
    columns = [np.zeros_like(x), np.full_like(x, 1 / steps[0, 1])]
    for (alpha, norm), next_norm in zip(steps[:-1], steps[1:, 1], strict=True):
        columns.append(((x - alpha) * columns[-1] - norm * columns[-2]) / next_norm)
    return np.column_stack(columns[2:])


def _written_knots(given: object, label: str) -> FloatArray:
    knots = np.atleast_1d(np.asarray(given))
    if knots.dtype.kind != "f" or not 0 < len(knots) <= MOST_SPLINE_COLUMNS:
        raise InputError(f"The knots of {label} must be 1 to {MOST_SPLINE_COLUMNS} numbers.")
    return np.sort(knots)


def spline_knots(
    x: FloatArray, n_inner: int, degree: int, label: str, inner: object = None, ends: object = None
) -> FloatArray:
    """All knots, with the two at the ends repeated. Unless they are given, the ends are those of
    the data's range, and the `n_inner` others lie at evenly spaced quantiles between them."""
    if ends is not None:
        boundary = _written_knots(ends, label)
        if len(boundary) != 2:
            raise InputError(f"Boundary.knots in {label} must be two numbers.")
        x = x[(boundary[0] <= x) & (x <= boundary[1])]
    knots = np.quantile(x, np.linspace(0, 1, n_inner + 2)) if len(x) else np.zeros(2)
    if ends is not None:
        knots[[0, -1]] = boundary
    if inner is not None:
        knots = np.concatenate([knots[:1], _written_knots(inner, label), knots[-1:]])
        if not (np.diff(knots) > 0).all():
            raise InputError(
                f"The knots of {label} must differ, and lie between {knots[0]:g} and {knots[-1]:g}."
            )
    if not (np.diff(knots) > 0).all():
        raise InputError(f"{label} has knots that coincide, as so many values tie. Lower df.")
    return np.pad(knots, degree, mode="edge")


def b_splines(x: FloatArray, knots: FloatArray, degree: int, derivative: int = 0) -> FloatArray:
    """All B-splines but the first, which the intercept stands for. The end pieces extrapolate."""
    from scipy.interpolate import BSpline  # slow to load, and few formulas need it

    each = np.eye(len(knots) - degree - 1)[:, 1:]
    return np.asarray(BSpline(knots, each, degree)(x, derivative))


def natural_splines(x: FloatArray, knots: FloatArray) -> FloatArray:
    """The cubic splines without curvature at the end knots, continued beyond them as lines."""
    ends = knots[[0, -1]]
    inside = np.clip(x, *ends)
    basis = b_splines(inside, knots, 3) + (x - inside)[:, None] * b_splines(inside, knots, 3, 1)
    rotation = np.linalg.qr(b_splines(ends, knots, 3, 2).T, mode="complete")[0]
    return np.asarray(basis @ rotation[:, 2:])
