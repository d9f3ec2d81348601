"""The times between successive events, from which their regularity is judged."""

from typing import Any

import numpy as np

from statera._core.types import BoolArray, FloatArray, IntArray
from statera.pointprocess.events.binning import Binned
from statera.pointprocess.events.slicing import MISSING
from statera.pointprocess.fit.noise import Intervals


def _place_times(raw: dict[str, Any], origin: int) -> tuple[IntArray, FloatArray]:
    """Each event's period, and how far through that period's window it lies, from 0 to 1."""
    rules = raw["rules"]
    since = np.where(raw["time"] == MISSING, -1, raw["time"] - origin - rules["opens"])
    period, ticks = np.divmod(since, rules["length"])
    return period, ticks / (rules["closes"] - rules["opens"])


def _place_points(raw: dict[str, Any], low: float, high: float) -> tuple[IntArray, FloatArray]:
    """The same for a list with one array of times per period."""
    share = (raw["axes"][0] - low) / (high - low)
    return raw["period"], np.where(share == 1, np.nextafter(1, 0), share)  # the last bin is closed


def intervals_by_group(binned: Binned, observed: BoolArray) -> list[Intervals | None]:
    """Each group's intervals, in windows. They are None for events in space, for calendar months,
    and where there are too many events to keep.

    The observed windows are joined end to end. Leaving out the intervals that span two windows
    would leave out the long ones, and so make Poisson events look regular.
    """
    raw = binned.raw
    n_groups = len(binned.counts)
    if raw is None or binned.time_axis is None:
        return [None] * n_groups
    if "time" in raw:
        period, share = _place_times(raw, *binned.time_axis)
        unbroken = raw["rules"]["closes"] - raw["rules"]["opens"] == raw["rules"]["length"]
    else:
        period, share = _place_points(raw, *binned.time_axis)
        unbroken = False  # the arrays may be separate trials
    used = (period >= 0) & (period < len(observed)) & (share >= 0) & (share < 1)
    used[used] = observed[period[used]]
    times = observed.cumsum()[period[used]] + share[used]
    parts = [times]
    if len(raw["group"]):
        group = raw["group"][used]
        order = group.argsort(kind="stable")
        parts = np.split(times[order], np.searchsorted(group[order], np.arange(n_groups)))[1:]
    return [Intervals(np.diff(np.sort(part)), unbroken) for part in parts]
