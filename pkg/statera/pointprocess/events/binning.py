"""From a table of events, or a list of point arrays, to counts by group, period and bin."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_int
from statera._core.errors import InputError, listing, warn
from statera._core.memory import require_memory
from statera._core.types import FloatArray, IntArray
from statera._inputs.numbers import as_numbers
from statera._kernels.pointprocess_binning import count_events
from statera.pointprocess.events.durations import DAY, clock_times, on_clock
from statera.pointprocess.events.periods import is_cut_short
from statera.pointprocess.events.region import find_box, grid_edges
from statera.pointprocess.events.slicing import MISSING, MONTH, Slicing, Times
from statera.pointprocess.inputs import MOST_BINS, Events

# A fit keeps a copy of up to this many events (16 MB a column), for their intervals and for R.
MOST_KEPT_EVENTS = 2_000_000
REASONS = ("incomplete", "outside start and end", "outside the window", "outside the region")
_CHUNK = 2**19  # bounds temporary memory, and lets Ctrl-C through
_NO_VALUES = np.empty(0)
_NO_GROUPS = np.empty(0, np.int64)
_UNIT_EDGES = np.array([0.0, 1.0])
_TIME_BINS = (5, 4, 6, 7, 3)  # the paper's number, then others in order of preference


@dataclass
class Binned:
    """Counts by group, period and bin. `raw` is a copy of the events and rules, for R.

    `grid` is the number of bins in time and along each coordinate. `part` says whether the first
    and the last period were only partly observed. `time_axis` places the events of `raw` in time:
    it is the first period's first tick, or the ends of the window for a list of arrays. It is None
    where they do not lie along one even axis.
    """

    counts: IntArray
    periods: pd.Index
    bins: pd.Index
    grid: tuple[int, ...]
    dropped: dict[str, int]
    raw: dict[str, Any] | None
    time_axis: tuple[Any, ...] | None
    part: tuple[bool, bool] = (False, False)


def _grid(bins: Any, axes: int, timed: bool) -> tuple[int, ...]:
    """Numbers of bins in time, then along each coordinate."""
    if bins is None:
        bins = 3 if axes == 2 else 5
    sizes = list(bins) if isinstance(bins, tuple | list | np.ndarray) else [bins] * max(axes, 1)
    if len(sizes) == axes > 0:
        sizes = [1, *sizes]
    elif len(sizes) != axes + 1 or not timed:
        raise InputError(
            f"bins={bins!r} does not fit {axes} coordinate(s). Give one number, one per "
            "coordinate, or for a table (time, x, y); space needs coords."
        )
    grid = tuple(check_int(size, "bins", 1) for size in sizes)
    check_int(math.prod(grid), "The number of bins", 1, MOST_BINS)
    return grid


def _labels(times: list[str], grid: Sequence[int]) -> pd.Index:
    parts = [[f"{a}{j + 1}" for j in range(n)] for a, n in zip("xy", grid[1:], strict=False)]
    if grid[0] > 1 or not parts:
        parts.insert(0, times)
    return pd.Index([" ".join(label) for label in product(*parts)], name="bin")


def _count(
    ticks: Callable[[slice], IntArray],
    size: int,
    clock: tuple[int, int, IntArray],
    shape: tuple[int, int, int],
    axes: Sequence[FloatArray] = (),
    edges: Sequence[FloatArray] = (),
    groups: IntArray = _NO_GROUPS,
) -> tuple[IntArray, IntArray]:
    """Counts of `shape` (groups, periods, bins), and the kernel's tally of dropped events. `clock`
    is the first period's start, the periods' length and the time bins' edges, in ticks."""
    # Besides the groups' tables, a fit holds about twelve arrays of one table's size.
    require_memory(
        8.0 * (shape[0] + 12) * shape[1] * shape[2],
        "The table of counts",
        "Use fewer bins or periods.",
    )
    counts = np.zeros(shape, np.int64)
    dropped = np.zeros(1 + len(REASONS), np.int64)
    x, y = [*axes, _NO_VALUES, _NO_VALUES][:2]
    x_edges, y_edges = [*edges, _UNIT_EDGES, _UNIT_EDGES][:2]
    for at in range(0, size, _CHUNK):
        rows = slice(at, at + _CHUNK)
        count_events(
            ticks(rows), x[rows], y[rows], groups[rows], *clock, x_edges, y_edges, counts, dropped
        )
    return counts, dropped


def _tally(fates: IntArray, size: int, axes: Sequence[Hashable]) -> dict[str, int]:
    """The number of events left out, by reason, from the kernel's tally."""
    infinite = fates[0]
    dropped = fates[1:]
    if infinite:
        raise InputError(
            f"{infinite:,} event(s) have an infinite value in {listing(axes)}. Remove them or mark "
            "it as missing."
        )
    if dropped[0]:
        warn(f"{dropped[0]:,} event(s) lack a time, coordinate or group and were left out.")
    tally = {reason: int(n) for reason, n in zip(REASONS, dropped, strict=True) if n}
    if dropped.sum() == size:
        raise InputError(f"No event falls in any bin: {tally}.")
    return tally


def _extent(times: Times, slicing: Slicing, bins: int, name: str) -> tuple[int, int, int]:
    """First and last tick, and the step to which times are rounded if it is 1% of a bin or more."""
    lows = []
    highs = []
    fine = max(1, slicing.width // (100 * bins))
    grain = {"clock": DAY * slicing.scale, "months": 0}.get(slicing.kind, slicing.length)
    for at in range(0, len(times), _CHUNK):
        ticks = slicing.ticks(times[at : at + _CHUNK])
        low = ticks.min()
        if low == MISSING:
            ticks = ticks[ticks != MISSING]
            if not len(ticks):
                continue
            low = ticks.min()
        lows.append(int(low))
        highs.append(int(ticks.max()))
        if grain > fine:  # a few times usually settle it, which spares a slow pass over them all
            grain = math.gcd(grain, int(np.gcd.reduce(ticks[:64])))
            if grain > fine and (ticks // grain * grain != ticks).any():
                grain = math.gcd(grain, int(np.gcd.reduce(ticks)))
    if not lows:
        raise InputError(f"{name} has no times.")
    return min(lows), max(highs), grain


def _is_uneven(grain: int, width: int, bins: int) -> bool:
    """Whether times rounded to `grain` make the bins differ in width by 1% or more."""
    return bins > 1 and 100 * grain * bins > width and width % (bins * grain) > 0


def _suitable_bins(times: Any, slicing: Slicing, grain: int) -> int:
    """About five bins in time, into which rounded times fall evenly."""
    if slicing.kind == "months":  # dates alone would split differently in each length of month
        return 1 if times.dropna().is_normalized else _TIME_BINS[0]
    even = (bins for bins in _TIME_BINS if not _is_uneven(grain, slicing.width, bins))
    return next(even, int(np.clip(slicing.width // grain, 1, _TIME_BINS[0])))


def _warn_of_clock_changes(periods: pd.Index, slicing: Slicing) -> None:
    if slicing.tz is not None and slicing.length <= 3600 * slicing.scale:
        odd = periods[periods.tz_localize(slicing.tz, ambiguous="NaT", nonexistent="NaT").isna()]
        if len(odd):
            warn(
                f"A clock change skips or repeats {len(odd)} period(s), the first at {odd[0]}. "
                "List them in unobserved, or pass tz='UTC'."
            )


def _vouched_ends(slicing: Slicing, start: Any, end: Any, begin: int, n: int) -> list[bool]:
    """Whether `start` and `end` say that the first and the last period were observed whole."""
    if not slicing.dated:
        return [start is not None, end is not None]
    whole = [start is not None and slicing.position(start, "start") <= begin + slicing.opens, False]
    if end is not None:
        date = clock_times([end], "end", slicing.tz)
        whole_day = date.is_normalized and slicing.length >= DAY * slicing.scale
        last_tick = slicing.position(date[0] + pd.Timedelta(days=int(whole_day)), "end")
        whole[1] = last_tick + slicing.scale >= begin + (n - 1) * slicing.length + slicing.closes
    return whole


def _part_periods(
    times: Times, slicing: Slicing, begin: int, n: int, extent: Sequence[int], whole: Sequence[bool]
) -> tuple[bool, bool]:
    """Whether the record starts late in its first period, and stops early in its last."""
    origin = begin + slicing.overhang
    opens = slicing.opens - slicing.overhang
    closes = opens + slicing.width
    # A bare date may lie a day before the end of a month that it completes.
    least = max(slicing.width / 100, MONTH / 27 * (slicing.kind == "months"))
    offsets = extent[0] - origin, extent[1] - origin - (n - 1) * slicing.length
    part = [False, False]
    for side, offset in enumerate(offsets):
        cut = min(max(offset + side, opens), closes)
        gap = closes - cut if side else cut - opens
        if whole[side] or gap < least or not 0 <= offset < slicing.length:
            continue
        clock = origin, slicing.length, np.array([opens, cut, closes])
        halves = _count(lambda rows: slicing.ticks(times[rows]), len(times), clock, (1, n, 2))[0]
        part[side] = is_cut_short(halves[0, 1:-1, side], halves[0, 1:-1, 1 - side])
    return part[0], part[1]


def bin_table(
    events: Events,
    times: Times,
    slicing: Slicing,
    *,
    region: object,
    bins: object,
    start: object,
    end: object,
    trim: bool,
) -> Binned:
    """Count the rows of an event table. With `bins=None`, the grid suits the times."""
    axes = list(events.axes.values())
    grid = _grid(bins, len(axes), timed=True)
    box = find_box(axes, region, "region", trim) if axes else _NO_VALUES
    most = max(grid[0], *_TIME_BINS)
    first, last, grain = _extent(times, slicing, most, f"Column {events.time.name!r}")
    if bins is None and not axes:
        grid = (_suitable_bins(times, slicing, grain),)
    low = None if start is None else slicing.position(start, "start")
    high = None if end is None else slicing.position(end, "end")
    begin, n = slicing.span(first, last, low, high)
    # Rounded up, since a tick belongs to a bin once it has reached the bin's exact start.
    opens = slicing.opens - slicing.overhang
    time_edges = np.array([opens - (-slicing.width * j // grid[0]) for j in range(grid[0] + 1)])
    counts, fates = _count(
        lambda rows: slicing.ticks(times[rows]),
        len(times),
        (begin + slicing.overhang, slicing.length, time_edges),
        (1 if events.groups is None else len(events.groups), n, math.prod(grid)),
        axes,
        grid_edges(box, grid[1:]),
        events.codes,
    )
    dropped = _tally(fates, len(times), list(events.axes))
    periods = slicing.labels(begin, n)
    if bins is not None and _is_uneven(grain, slicing.width, grid[0]):
        warn(
            f"Times are rounded to {slicing.show(grain)}, which does not divide the bins' width of "
            f"{slicing.show(slicing.width / grid[0])}, so they fall unevenly into the bins. Change "
            "bins or window."
        )
    _warn_of_clock_changes(periods, slicing)
    whole = _vouched_ends(slicing, start, end, begin, n)
    raw = None
    if len(times) <= MOST_KEPT_EVENTS:
        rules = {key: value for key, value in vars(slicing).items() if key != "tz"}
        rules |= {"shape": np.array(grid), "region": None if region is None else box, "trim": trim}
        months = slicing.kind == "months"
        ticks = on_clock(times).to_numpy().astype("M8[s]") if months else slicing.ticks(times)
        raw = {
            "time": ticks.astype(np.int64),
            "axes": [axis.copy() for axis in axes],
            "group": events.codes.copy(),
            "rules": rules | {"whole": np.array(whole)},
            "ends": {"start": low, "end": high},
        }
    part = _part_periods(times, slicing, begin, n, (first, last), whole)
    labels = _labels(slicing.bin_labels(grid[0]), grid)
    time_axis = None if axes or slicing.kind == "months" else (begin,)
    return Binned(counts, periods, labels, grid, dropped, raw, time_axis, part)


def bin_arrays(
    events: Sequence[object], window: object, region: object, bins: object, trim: bool
) -> Binned:
    """Count a list with one array of points per period."""
    arrays = [as_numbers(points, f"events[{t}]") for t, points in enumerate(events)]
    forms = {a.shape[1:] or (1,) if a.ndim else () for a in arrays if a.size}
    if forms not in ({(1,)}, {(2,)}):
        raise InputError(
            "events must be a table, or a list with one array per period: all vectors of times "
            "or all matrices with two columns, not all empty."
        )
    width = forms.pop()[0]
    if window is not None and (width == 2 or region is not None):
        raise InputError("For point arrays give either window (times) or region (locations).")
    axes = list(np.concatenate([a.reshape(-1, width) for a in arrays]).T)
    period = np.repeat(np.arange(len(arrays), dtype=np.int64), [a.size // width for a in arrays])
    grid = _grid(bins, width, timed=False)
    given = region if window is None else window
    box = find_box(axes, given, "window" if width == 1 and region is None else "region", trim)
    shape = (1, len(arrays), math.prod(grid))
    edges = grid_edges(box, grid[1:])
    clock = 0, 1, np.array([0, 1])
    counts, fates = _count(period.__getitem__, len(period), clock, shape, axes, edges)
    rules = {"shape": np.array(grid), "region": None if given is None else box, "trim": trim}
    raw = {"period": period, "axes": axes, "group": _NO_GROUPS, "rules": rules | {"n": len(arrays)}}
    kept = raw if len(period) <= MOST_KEPT_EVENTS else None
    periods = pd.RangeIndex(shape[1], name="period")
    dropped = _tally(fates, len(period), range(width))
    time_axis = tuple(box) if width == 1 else None
    return Binned(counts, periods, _labels([], grid), grid, dropped, kept, time_axis)
