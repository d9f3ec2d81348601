"""Seasons as sines and cosines of the row number, which is 0 at the first row of the series."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from statera._core.arguments import check_int
from statera._core.errors import InputError, warn
from statera._core.storage import stored
from statera._core.types import FloatArray
from statera._inputs.seasons import Seasons, cycle_length, split_seasons
from statera.network.graph.matching import as_list

Harmonics: TypeAlias = int | Sequence[int]

MOST_HARMONICS = 200


@stored("network.season")
class Season(NamedTuple):
    """Periods in rows, and the number of harmonics of each. Both are empty for no season."""

    periods: tuple[float, ...] = ()
    harmonics: tuple[int, ...] = ()

    def _waves(self) -> list[tuple[str, int, float]]:
        """A cycle that two periods share counts once, and one of two rows has no sine."""
        cycles: dict[float, tuple[int, float]] = {}
        for period, count in zip(self.periods, self.harmonics, strict=True):
            for k in range(1, count + 1):
                cycles.setdefault(round(period / k, 9), (k, period))
        return [
            (wave, k, period)
            for k, period in cycles.values()
            for wave in ("sin", "cos")[2 * k == period :]
        ]

    @property
    def names(self) -> list[str]:
        """Such as "sin(2/52)", for sin(2 pi t 2 / 52)."""
        return [f"{wave}({k}/{period:.10g})" for wave, k, period in self._waves()]

    def columns(self, first: int, stop: int) -> FloatArray:
        """The terms of rows `first` to `stop` - 1, one column for each of `names`."""
        rows = np.arange(first, stop)
        waves = self._waves()
        out = np.empty((len(rows), len(waves)))
        for column, (wave, k, period) in zip(out.T, waves, strict=True):
            column[:] = (np.sin if wave == "sin" else np.cos)(2 * np.pi * (k * rows / period % 1))
        return out

    def warn_if_incomplete(self, n_times: int) -> None:
        """Warn of a series that is shorter than a cycle."""
        if n_times < (longest := max(self.periods, default=0)):
            warn(
                f"y has {n_times:,} rows, less than one season of {longest:g}, so the seasonal "
                "terms act as a trend, and forecasts may be far off. season counts rows."
            )


NO_SEASON = Season()


def check_season(season: Seasons, harmonics: Harmonics, times: pd.Index) -> Season:
    """One period or several, with one number of harmonics for all or one for each."""
    if season is None:
        if pd.api.types.is_list_like(harmonics) or harmonics != 1:
            raise InputError("harmonics is given without season.")
        return NO_SEASON
    given = split_seasons(season)
    counts: list[object] = [harmonics] * len(given)
    if pd.api.types.is_list_like(harmonics):
        counts = as_list(harmonics, "harmonics", "a number for each period")
    if len(counts) != len(given):
        raise InputError(f"harmonics has {len(counts)} entries for {len(given)} period(s).")
    checked = Season(
        tuple(cycle_length(period, times) for period in given),
        tuple(check_int(count, "harmonics", 1, MOST_HARMONICS) for count in counts),
    )
    for period, count in zip(*checked, strict=True):
        if 2 * count > period:
            raise InputError(
                f"A season of {period:g} rows cannot hold {count} harmonic(s): each needs at "
                "least two rows per cycle."
            )
    return checked
