"""Finding a season that the user has not removed, so that it can be fitted beside the changes."""

import numpy as np

from statera._core.types import BoolArray, FloatArray

_FINER = 16  # frequencies tried, for each that the record can tell apart
_LEAST_CYCLES = 3  # fewer look like steps
_AROUND = 8  # frequencies on each side of a peak, against which it is judged
# The periodogram of noise is exponential, so one ordinate in 2**20 exceeds 20 times its median.
_SHARP = 20.0
MOST_HARMONICS = 6  # enough for any pattern of months


def sharpest_period(values: FloatArray, seen: BoolArray) -> float | None:
    """The period, in rows, of the strongest peak that stands out of the spectrum around it.

    The series is differenced first, which leaves steps and trends a flat spectrum.
    """
    if seen.sum() < 2 * _AROUND:
        return None
    moves = np.diff(np.interp(np.arange(len(values)), np.flatnonzero(seen), values[seen]))
    power = np.abs(np.fft.rfft(moves - moves.mean(), _FINER * len(moves))) ** 2
    windows = np.pad(power[::_FINER], _AROUND, "reflect")
    windows = np.lib.stride_tricks.sliding_window_view(windows, 2 * _AROUND + 1)
    around = np.repeat(np.sort(windows, axis=1)[:, _AROUND], _FINER)[: len(power)]
    peaks = np.flatnonzero(power > _SHARP * around + 1e-12 * power.max())
    peaks = peaks[peaks >= _LEAST_CYCLES * _FINER]
    if len(peaks) == 0:
        return None
    # Dividing by the gain of differencing gives back the series' own power.
    gain = np.sin(np.pi * peaks / (_FINER * len(moves))) ** 2
    near = peaks[np.abs(peaks - peaks[np.argmax(power[peaks] / gain)]) <= _FINER]
    period = float(_FINER * len(moves) / near[power[near].argmax()])
    # A whole number is taken if the two waves part by less than a quarter turn over the record.
    return (
        float(round(period)) if abs(1 / period - 1 / round(period)) * len(moves) < 0.25 else period
    )


def network_period(values: FloatArray) -> float | None:
    """`sharpest_period` of the average over sites. `values` is rows x sites, with NaN."""
    counts = np.sum(~np.isnan(values), axis=1)
    totals = np.nansum(values - np.nanmean(values, axis=0), axis=1)
    return sharpest_period(totals / np.maximum(counts, 1), counts > 0)


def seasonal_terms(period: float, seen: BoolArray, most: int = MOST_HARMONICS) -> FloatArray:
    """Rows x terms: the first harmonics, with at least four values for each term."""
    count = min(int(period // 2), most, int(seen.sum()) // 8)
    angles = 2 * np.pi / period * np.outer(np.arange(len(seen)), np.arange(1, count + 1))
    return np.round(np.hstack([np.cos(angles), np.sin(angles)]), 12)  # sin(pi t) is exactly 0
