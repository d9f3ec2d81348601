"""From a table of events, or a list of point arrays, to counts by group, period and bin."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_int
from statera._core.errors import InputError, listing, warn
from statera._core.memory import require_memory
from statera._core.types import BoolArray, FloatArray, IntArray
from statera._inputs.dates import as_times
from statera._inputs.numbers import as_numbers, as_real_array
from statera._inputs.tables import get_column
from statera._kernels.pointprocess_binning import count_events
from statera.pointprocess.dates import on_clock
from statera.pointprocess.periods import DAY, MISSING, TICKS_PER_SECOND, Slicing

MOST_BINS = 2_500
MOST_KEPT_EVENTS = 2_000_000
_CHUNK = 2**19  # bounds temporary memory, and lets Ctrl-C through
_REASONS = ("incomplete", "outside start and end", "outside the window", "outside the region")
_NO_VALUES, _NO_GROUPS, _UNIT_EDGES = np.empty(0), np.empty(0, np.int64), np.array([0.0, 1.0])


@dataclass
class Binned:
    """Counts by group, period and bin. `raw` is a copy of the events and rules, for R."""

    counts: IntArray
    periods: pd.Index
    bins: pd.Index
    dropped: dict[str, int]
    raw: dict[str, Any] | None
    groups: pd.Index | None = None
    tz: Any = None


def _shape(bins: Any, axes: int, timed: bool) -> tuple[int, ...]:
    """Numbers of bins in time, then along each coordinate."""
    sizes = list(bins) if isinstance(bins, tuple | list | np.ndarray) else [bins] * max(axes, 1)
    if len(sizes) == axes > 0:
        sizes = [1, *sizes]
    elif len(sizes) != axes + 1 or not timed:
        raise InputError(
            f"bins={bins!r} does not fit {axes} coordinate(s). Give one number, one per "
            "coordinate, or for a table (time, x, y); space needs coords."
        )
    shape = tuple(check_int(size, "bins", 1) for size in sizes)
    check_int(math.prod(shape), "The number of bins", 1, MOST_BINS)
    return shape


def _limits(axes: Sequence[FloatArray], region: Any, name: str) -> FloatArray:
    if region is not None:
        box = as_numbers(region, name, allow_missing=False)
        if box.shape != (2 * len(axes),) or (box[1::2] <= box[::2]).any():
            form = "(xmin, xmax, ymin, ymax)" if len(axes) == 2 else "(low, high)"
            raise InputError(f"{name} must be {form} with each minimum first, not {region!r}.")
        return box.copy()
    box = np.array([[np.fmin.reduce(v), np.fmax.reduce(v)] for v in axes]).ravel()
    if not (box[1::2] > box[::2]).all():
        raise InputError(f"The coordinates do not vary, so they span no region. Give {name}.")
    core = np.ravel([np.nanquantile(v[:: 1 + len(v) // 20_000], [0.005, 0.995]) for v in axes])
    if ((core[1::2] - core[::2]) < 0.4 * (box[1::2] - box[::2])).any():
        warn(
            f"A few stray coordinates stretch the bounding box to {_show(box)}, while nearly all "
            f"events lie in {_show(core)}. Give {name}."
        )
    return box


def _show(values: FloatArray) -> str:
    return "(" + ", ".join(f"{value:.6g}" for value in values) + ")"


def _edges(box: FloatArray, sizes: Sequence[int]) -> list[FloatArray]:
    edges = []
    for low, high, size in zip(box[::2], box[1::2], sizes, strict=True):
        with np.errstate(all="ignore"):
            edges.append(np.append(low + (high - low) * np.arange(size) / size, high))
            usable = np.isfinite(size / (high - low)) and (np.diff(edges[-1]) > 0).all()
        if not usable:
            raise InputError(f"The range {low:g} to {high:g} cannot be cut into {size} bins.")
    return edges


def _labels(times: list[str], shape: Sequence[int]) -> pd.Index:
    parts = [[f"{a}{j + 1}" for j in range(n)] for a, n in zip("xy", shape[1:], strict=False)]
    if shape[0] > 1 or not parts:
        parts.insert(0, times)
    return pd.Index([" ".join(label) for label in product(*parts)], name="bin")


def _count(
    ticks: Any,
    axes: dict[Any, FloatArray],
    groups: IntArray,
    clock: tuple[int, int, IntArray],
    edges: Sequence[FloatArray],
    shape: tuple[int, int, int],
    size: int,
) -> tuple[IntArray, dict[str, int]]:
    require_memory(
        8.0 * (shape[0] + 8) * shape[1] * shape[2],
        "The table of counts",
        "Use fewer bins or periods.",
    )
    counts, dropped = np.zeros(shape, np.int64), np.zeros(5, np.int64)
    x, y = [*axes.values(), _NO_VALUES, _NO_VALUES][:2]
    x_edges, y_edges = [*edges, _UNIT_EDGES, _UNIT_EDGES][:2]
    for at in range(0, size, _CHUNK):
        rows = slice(at, at + _CHUNK)
        count_events(
            ticks(rows), x[rows], y[rows], groups[rows], *clock, x_edges, y_edges, counts, dropped
        )
    infinite, dropped = dropped[0], dropped[1:]
    if infinite:
        raise InputError(
            f"{infinite:,} event(s) have an infinite value in {listing(axes)}. Remove them or mark "
            "it as missing."
        )
    if dropped[0]:
        warn(f"{dropped[0]:,} event(s) lack a time, coordinate or group and were left out.")
    tally = {reason: int(n) for reason, n in zip(_REASONS, dropped, strict=True) if n}
    if dropped.sum() == size:
        raise InputError(f"No event falls in any bin: {tally}.")
    return counts, tally


def _extent(times: pd.DatetimeIndex, slicing: Slicing, name: str) -> tuple[int, int, int]:
    """First and last tick, and the coarsest part of a day that all times are multiples of."""
    lows, highs, grain = [], [], DAY * TICKS_PER_SECOND[times.unit]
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
        if grain > slicing.rate(times.unit) and not slicing.months:
            grain = math.gcd(grain, int(np.gcd.reduce(ticks[:64])))
            if grain > slicing.rate(times.unit) and (ticks // grain * grain != ticks).any():
                grain = math.gcd(grain, int(np.gcd.reduce(ticks)))
    if not lows:
        raise InputError(f"{name} has no times.")
    return min(lows), max(highs), 0 if slicing.months else grain


def _warn_of_clock(grain: float, slicing: Slicing, bins: int, periods: Any, tz: Any) -> None:
    width = (slicing.closes - slicing.opens) / bins
    if grain > 0.01 * width and width % grain:
        warn(
            f"Times are rounded to {pd.Timedelta(seconds=grain)}, which does not divide the bins' "
            f"width of {pd.Timedelta(seconds=round(width))}, so they fall unevenly into the bins. "
            "Change bins or window."
        )
    if tz is not None and slicing.length <= 3600:
        odd = periods[periods.tz_localize(tz, ambiguous="NaT", nonexistent="NaT").isna()]
        if len(odd):
            warn(
                f"A clock change skips or repeats {len(odd)} period(s), the first at {odd[0]}. "
                "List them in unobserved, or pass tz='UTC'."
            )


def warn_of_stray_times(binned: Binned, observed: BoolArray, start: Any, end: Any) -> None:
    """A mistyped year adds a long run of empty periods, which reads as strong autocorrelation."""
    totals = binned.counts.sum(axis=(0, 2))[observed]
    busy = np.flatnonzero(totals)
    gaps, before = np.diff(busy) - 1, totals[busy].cumsum()[:-1] / max(totals.sum(), 1)
    stray = ((before < 0.005) & (start is None)) | ((before > 0.995) & (end is None))
    for at in np.flatnonzero(stray & (gaps >= max(10, 0.1 * len(totals)))):
        first, last = binned.periods[observed][busy[at : at + 2]]
        warn(
            f"A few stray events stretch the series: there are none in the {gaps[at]:,} periods "
            f"between {first} and {last}, and these count as zeros. Give start and end."
        )


def bin_table(
    frame: pd.DataFrame,
    time: Any,
    coords: Any,
    by: Any,
    slicing: Slicing,
    *,
    region: Any,
    bins: Any,
    start: Any,
    end: Any,
    tz: Any,
) -> Binned:
    """Count the rows of an event table."""
    if not len(frame):
        raise InputError("events has no rows.")
    names = [] if coords is None else coords if pd.api.types.is_list_like(coords) else [coords]
    if len(names) > 2 or (region is not None and not len(names)) or not pd.Index(names).is_unique:
        raise InputError("coords must name one or two different columns, and region needs coords.")
    shape = _shape(bins, len(names), timed=True)
    times = as_times(get_column(frame, time, "events"), f"Column {time!r}", tz)
    # With a region, nothing reads the coordinates before the kernel, which finds infinities itself.
    read = as_numbers if region is None else as_real_array
    axes = [np.asarray(read(get_column(frame, c, "events"), f"Column {c!r}"), float) for c in names]
    box = _limits(axes, region, "region") if axes else _NO_VALUES
    codes, groups = _NO_GROUPS, None
    if by is not None:
        codes, levels = pd.factorize(get_column(frame, by, "events"), sort=True)
        codes, groups = (
            codes.astype(np.int64, copy=False),
            pd.Index(list(levels), name=by, tupleize_cols=False),
        )

    rate = slicing.rate(times.unit)
    first, last, grain = _extent(times, slicing, f"Column {time!r}")
    low = None if start is None else slicing.second(start, "start", times.tz)
    high = None if end is None else slicing.second(end, "end", times.tz)
    begin, n = slicing.span(first // rate, last // rate, low, high)
    origin, length = (begin + slicing.overhang) * rate, slicing.length * rate
    if max(abs(origin), abs(origin + n * length), n * length) >= 2**63:
        raise InputError(f"The series is too long for times in {times.unit}; use .dt.as_unit('s').")
    opens, width = (
        (slicing.opens - slicing.overhang) * rate,
        (slicing.closes - slicing.opens) * rate,
    )
    # Rounded up, since a tick belongs to a bin once it has reached the bin's exact start.
    time_edges = np.array([opens - (-width * j // shape[0]) for j in range(shape[0] + 1)])
    counts, dropped = _count(
        lambda rows: slicing.ticks(times[rows]),
        dict(zip(names, axes, strict=True)),
        codes,
        (origin, length, time_edges),
        _edges(box, shape[1:]),
        (1 if groups is None else len(groups), n, math.prod(shape)),
        len(times),
    )
    periods = slicing.labels(begin, n)
    _warn_of_clock(grain / rate, slicing, shape[0], periods, times.tz)
    raw = None
    if len(times) <= MOST_KEPT_EVENTS:
        raw = {
            "time": on_clock(times).to_numpy().copy(),
            "axes": [axis.copy() for axis in axes],
            "group": codes.copy(),
            "rules": vars(slicing)
            | {"shape": np.array(shape), "region": None if region is None else box},
            "ends": {"start": low, "end": high},
        }
    labels = _labels(slicing.bin_labels(shape[0]), shape)
    return Binned(counts, periods, labels, dropped, raw, groups, times.tz)


def bin_arrays(events: Sequence[Any], window: Any, region: Any, bins: Any) -> Binned:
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
    shape, given = _shape(bins, width, timed=False), region if window is None else window
    box = _limits(axes, given, "window" if width == 1 and region is None else "region")
    counts, dropped = _count(
        period.__getitem__,
        dict(enumerate(axes)),
        _NO_GROUPS,
        (0, 1, np.array([0, 1])),
        _edges(box, shape[1:]),
        (1, len(arrays), math.prod(shape)),
        len(period),
    )
    rules = {"shape": np.array(shape), "region": None if given is None else box, "n": len(arrays)}
    raw = {"period": period, "axes": axes, "group": _NO_GROUPS, "rules": rules}
    periods = pd.RangeIndex(len(arrays), name="period")
    kept = raw if len(period) <= MOST_KEPT_EVENTS else None
    return Binned(counts, periods, _labels([], shape), dropped, kept)
