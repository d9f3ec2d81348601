"""Least squares for one step at every row, and the chance that noise offers a step so large."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray

# The p-value of three standard errors, beyond which two things are said to differ.
CLEAR = 0.003


class Segments:
    """The squares that a level explains in any stretch of a series; with `times`, a line."""

    def __init__(
        self, values: FloatArray, weights: FloatArray, times: IntArray | None = None
    ) -> None:
        values = values - values @ weights / weights.sum()
        terms = [weights, weights * values]
        if times is not None:
            time = times - times.mean()
            terms += [weights * time, weights * time**2, weights * time * values]
        self.sums = np.zeros((len(terms), len(values) + 1))
        np.cumsum(terms, axis=1, out=self.sums[:, 1:])

    def explained(self, start: ArrayLike, end: ArrayLike) -> FloatArray:
        sums = self.sums[:, np.atleast_1d(end)] - self.sums[:, np.atleast_1d(start)]
        mass = np.maximum(sums[0], 1e-300)
        squares = sums[1] ** 2 / mass
        if len(sums) > 2:
            spread = sums[3] - sums[2] ** 2 / mass
            cross = sums[4] - sums[2] * sums[1] / mass
            squares += cross**2 / np.where(spread > 1e-3 * mass, spread, np.inf)
        return np.asarray(squares)

    def gains(self, start: ArrayLike, row: ArrayLike, end: ArrayLike) -> FloatArray:
        """What a change after `row` adds to the squares explained in rows start:end."""
        return self.explained(start, row) + self.explained(row, end) - self.explained(start, end)

    def relocated(self, rows: IntArray, min_length: int) -> IntArray:
        """Each change in turn, moved to its best row between its neighbours."""
        bounds = np.concatenate([[0], rows, [self.sums.shape[1] - 1]])
        for j in range(1, len(bounds) - 1):
            allowed = np.arange(bounds[j - 1] + min_length, bounds[j + 1] - min_length + 1)
            bounds[j] = allowed[self.gains(bounds[j - 1], allowed, bounds[j + 1]).argmax()]
        return bounds[1:-1]


@stored("changepoint.profile")
class Profile(NamedTuple):
    """A series from row `start` that holds one change, in its level or with `slopes` in its line.

    `weights` are one over each row's long-run variance, and 0 for a row without a value.
    """

    start: int
    values: FloatArray
    weights: FloatArray
    slopes: bool = False

    @property
    def end(self) -> int:
        return self.start + len(self.values)

    def heights(self) -> FloatArray:
        """Twice the log-likelihood of the change after start, start + 1, ... end rows."""
        rows = np.arange(len(self.values) + 1)
        segments = Segments(self.values, self.weights, rows[:-1] if self.slopes else None)
        before = np.append(0, np.cumsum(self.weights > 0))
        fits = np.minimum(before, before[-1] - before) > self.slopes
        return np.where(fits, segments.gains(0, rows, rows[-1]), -np.inf)

    def interval(self, position: int, alpha: float) -> tuple[int, int]:
        """`interval` for a change at `position`, in rows of the whole record."""
        first, last = interval(self.heights(), position - self.start, alpha)
        return self.start + first, self.start + last


def expected_exceedances(pointwise: ArrayLike, n_rows: ArrayLike, decay: ArrayLike) -> FloatArray:
    """How many steps with a p-value below `pointwise` noise offers in so many rows, on average.

    The statistics of steps one row apart have the correlation 1 - decay / 2, so they count as far
    fewer tests than there are rows. For segments of a and b rows, `decay` is 1 / a + 1 / b. This is
    the approximation of James, James and Siegmund (1987), with the closed form for their function
    nu from Siegmund and Yakir (2007).
    """
    p = np.clip(pointwise, 1e-300, 1 - 1e-9)
    z = -special.ndtri(p / 2)
    x = z * np.sqrt(decay) / 2
    below = special.ndtr(x)
    nu = (below - 0.5) / x / (x * below + _density(x))
    # The floor keeps the approximation from falling again where z is small.
    return np.asarray(p + np.maximum(z * _density(z), p / 2) * nu * n_rows * decay)


def _density(z: FloatArray) -> FloatArray:
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def critical_drop(alpha: float) -> float:
    """How far twice the log-likelihood may fall within an interval for a change's row.

    The limit of the likelihood ratio is the larger of two exponential variables, one for each side
    (Siegmund 1988).
    """
    return float(-2 * np.log(1 - np.sqrt(1 - alpha)))


def interval(heights: FloatArray, at: int, alpha: float) -> tuple[int, int]:
    """The first and last row that a likelihood-ratio test against row `at` would not reject."""
    near = np.flatnonzero(heights >= heights[at] - critical_drop(alpha))
    return int(near[0]), int(near[-1])
