"""Finding a season in a series."""

import numpy as np

from statera._core.types import FloatArray

_FINER = 4  # frequencies tried, for each that the record can tell apart
_REACH = 8
_SHARP = 25.0  # times the geometric mean of the frequencies around


def sharpest_cycle(series: FloatArray, least_cycles: float) -> tuple[float, FloatArray] | None:
    """The period and the fitted wave of a peak that stands out of the spectrum around it.

    Steps and persistent noise are strong at all low frequencies alike, and make no peak.
    """
    n_rows, first = len(series), int(least_cycles * _FINER)
    if n_rows < 24 or not series.any():
        return None
    transform = np.fft.rfft(series, _FINER * n_rows)
    power = np.abs(transform) ** 2
    logs = np.log(power + 1e-20 * power.max())
    if logs[first:].max() - logs.mean() < np.log(_SHARP):
        return None
    places, sums = np.arange(first, len(logs)), np.append(0, logs.cumsum())

    def side(low: np.ndarray, high: np.ndarray) -> FloatArray:
        low, high = np.clip(low, _FINER // 2, len(logs)), np.clip(high, 0, len(logs))
        return np.where(high > low, (sums[high] - sums[low]) / np.maximum(high - low, 1), -np.inf)

    below = side(places - _REACH * _FINER, places - _FINER)
    around = np.maximum(below, side(places + _FINER, places + _REACH * _FINER))
    stands_out = logs[first:] - around > np.log(_SHARP)
    if not stands_out.any():
        return None
    peak = first + int(np.argmax(power[first:] * stands_out))
    angles = 2 * np.pi * peak / (_FINER * n_rows) * np.arange(n_rows)
    waves = np.column_stack([np.cos(angles), np.sin(angles)])
    wave = waves @ np.linalg.lstsq(waves, series, 1e-6)[0]
    # Evenly spaced steps make peaks too, but taking a wave out of them leaves a rougher series.
    before, after, own = (np.abs(np.diff(x)).sum() for x in (series, series - wave, wave))
    return None if after - before > 0.1 * own else (_FINER * n_rows / peak, wave)
