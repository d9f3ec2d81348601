"""The times between successive events, from which their regularity is judged."""

from typing import Any

import numpy as np

from statera._core.types import BoolArray, FloatArray, IntArray
from statera.pointprocess.events.binning import Binned
from statera.pointprocess.fit.noise import Intervals

# Sorting all events of a dense record would take longer than the rest of the fit. 20,000 intervals
# give their variance to about 1.5%. A long series has finer tests, so it gets 20 for each period.
_ENOUGH_EVENTS = 20_000
_ENOUGH_PER_PERIOD = 20

# The events' rows, each one's period, and how far through that period's window it lies.
Placed = tuple[IntArray, IntArray, FloatArray]


def _place_times(raw: dict[str, Any], n_periods: int, origin: int) -> Placed:
    """The events of a table that fall in the first `n_periods`."""
    rules, ticks = raw["rules"], raw["time"]
    start = origin + rules["opens"]
    end = start + n_periods * rules["length"]
    rows = np.flatnonzero((ticks >= start) & (ticks < end))  # a missing time is the lowest tick
    period, into = np.divmod(ticks[rows] - start, rules["length"])
    return rows, period, into / (rules["closes"] - rules["opens"])


def _place_points(raw: dict[str, Any], n_periods: int, low: float, high: float) -> Placed:
    """The same for a list with one array of times per period."""
    rows = np.flatnonzero(raw["period"] < n_periods)
    share = (raw["axes"][0][rows] - low) / (high - low)
    share[share == 1] = np.nextafter(1, 0)  # the last bin includes its end
    return rows, raw["period"][rows], share


def _periods_needed(binned: Binned, observed: BoolArray) -> IntArray:
    """For each group, the number of leading periods that hold enough events, or of all periods."""
    enough = max(_ENOUGH_EVENTS, _ENOUGH_PER_PERIOD * len(observed))
    so_far = (binned.counts.sum(axis=2) * observed).cumsum(axis=1)
    return np.asarray(np.minimum((so_far < enough).sum(axis=1) + 1, len(observed)))


def intervals_by_group(binned: Binned, observed: BoolArray) -> list[Intervals | None]:
    """Each group's intervals, in windows. They are None for events in space, for calendar months,
    and where there are too many events to keep.

    The observed windows are joined end to end. Leaving out the intervals that span two windows
    would leave out the long ones, and so make Poisson events look regular.
    """
    raw, n_groups = binned.raw, len(binned.counts)
    if raw is None or binned.time_axis is None:
        return [None] * n_groups
    needed = _periods_needed(binned, observed)
    if "time" in raw:
        rows, period, share = _place_times(raw, int(needed.max()), *binned.time_axis)
        unbroken = raw["rules"]["closes"] - raw["rules"]["opens"] == raw["rules"]["length"]
    else:
        rows, period, share = _place_points(raw, int(needed.max()), *binned.time_axis)
        unbroken = False  # the arrays may be separate trials
    group = raw["group"][rows] if len(raw["group"]) else np.zeros(len(rows), np.int64)
    used = observed[period] & (period < needed[group]) & (share >= 0) & (share < 1)
    times = (observed.cumsum()[period] + share)[used]
    order = group[used].argsort(kind="stable")
    starts = np.searchsorted(group[used][order], np.arange(n_groups))
    parts = np.split(times[order], starts)[1:]  # the first part has the events without a group
    return [Intervals(np.diff(np.sort(part)), unbroken) for part in parts]
