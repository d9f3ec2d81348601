"""Warnings about records on which the answer would mislead."""

import numpy as np

from statera._core.errors import warn
from statera._core.types import BoolArray, FloatArray, IntArray
from statera.changepoint.calibrated.cycles import sharpest_cycle
from statera.changepoint.calibrated.evidence import MEAN, SPREAD, Series

_FEWEST_INDEPENDENT_ROWS = 4.0
_SHORT_PERIOD = 8  # a cycle shorter than this costs some power, but is not taken for change


def warn_of_persistence(worth: dict[str, float]) -> None:
    """`worth` gives each series of evidence as a number of independent rows."""
    remedies = {
        MEAN: "Use a longer record or its differences, or pass trend=True if it drifts.",
        SPREAD: "Use a longer record, or divide each row by an estimate of its volatility.",
    }
    for name, remedy in remedies.items():
        if worth.get(name, np.inf) < _FEWEST_INDEPENDENT_ROWS:
            warn(
                f"The record is too persistent to decide whether its {name} changes: all its rows "
                f"say as much as {max(worth[name], 1):.0f} independent one(s). {remedy}"
            )
            return


def _by_segment(series: Series, positions: IntArray) -> tuple[FloatArray, BoolArray]:
    """The network's mean less each segment's regression, and which rows have values."""
    values, weights = series.averaged()
    rest = np.zeros(len(values))
    for rows in np.split(np.arange(len(values)), positions):
        rows = rows[weights[rows] > 0]
        design = series.design[rows]
        rest[rows] = values[rows] - design @ np.linalg.lstsq(design, values[rows], 1e-9)[0]
    return rest, weights > 0


def _period(series: FloatArray, rest: FloatArray) -> float | None:
    """Of a cycle with much of the variance. `rest` is what the changes leave of the series."""
    if (cycle := sharpest_cycle(rest, 2.5)) is not None:
        share = cycle[1] @ cycle[1] / (rest @ rest)
        if share > (0.6 if cycle[0] < _SHORT_PERIOD else 0.2):
            return cycle[0]
    # The changes may follow a season's rise and fall; then its wave fits better than they do.
    if (cycle := sharpest_cycle(series, 2.5)) is not None:
        left = series - cycle[1]
        return cycle[0] if left @ left < min(rest @ rest, series @ series / 3) else None
    return None


def _episode(rest: FloatArray, present: BoolArray, min_length: int) -> tuple[int, int] | None:
    """The longest run of rows far beyond the usual range, if chance would not give one so long."""
    low, high = np.quantile(rest[present], [0.125, 0.875])
    found = None
    for beyond in (rest > 2 * high - low, rest < 2 * low - high):
        for start, end in np.flatnonzero(np.diff(beyond, prepend=False, append=False)).reshape(
            -1, 2
        ):
            is_long = max(np.log(len(rest)) / 1.6, 3) <= end - start < min_length
            is_strong = np.abs(rest[start:end]).mean() > 2 * (high - low) > 0
            if is_long and is_strong and (found is None or end - start > found[1] - found[0]):
                found = int(start), int(end)
    return found


def warn_of_what_is_left(series: Series, positions: IntArray, min_length: int) -> None:
    """A season or a short episode in the network's mean."""
    whole, present = _by_segment(series, positions[:0])
    rest = _by_segment(series, positions)[0] if len(positions) else whole
    if (period := _period(whole, rest)) is not None:
        warn(
            f"The average over sites has a cycle of about {period:.3g} rows, which can hide a "
            "change or pass for one. Remove it with standardise_seasons(y), or describe it with "
            "time_covariates=fourier_terms(len(y), 2, period=...)."
        )
        return
    # A segment fitted around a short episode leaves the rows beside it looking like one.
    median = np.median(whole[present])
    episode = _episode(rest, present, min_length)
    if episode is not None:
        start, end = _episode((whole - median) * present, present, min_length) or episode
        warn(
            f"Rows {start:,} to {end:,} stand far out, but cannot be a segment while "
            f"min_length is {min_length:,}. Pass min_length={end - start}, or set them to NaN."
        )
