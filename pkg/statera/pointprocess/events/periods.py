"""Which periods of a series were observed, and for how long."""

from typing import Any

import numpy as np
import pandas as pd

from statera._core.errors import InputError, listing, warn
from statera._core.types import BoolArray, FloatArray, IntArray
from statera._inputs.labels import is_numbered, locate
from statera._inputs.spacing import months_apart
from statera._inputs.tables import to_pandas
from statera._inputs.types import TimeZone
from statera.pointprocess.events.durations import clock_times, on_clock

_STRAY_SHARE = 0.005  # events beyond a long gap are strays if they are under this share of all


def observed_periods(unobserved: Any, index: pd.Index, tz: TimeZone = None) -> BoolArray:
    """False for each period named by a list of labels, a mask, or a function of the labels."""
    observed = np.ones(len(index), dtype=bool)
    if unobserved is None:
        return observed
    marks = to_pandas(unobserved(index) if callable(unobserved) else unobserved, "unobserved")
    if np.ndim(marks) > 1:
        raise InputError("unobserved must be a list of labels or a mask, not a table.")
    if not isinstance(marks, pd.Series):
        marks = pd.Series(list(marks) if pd.api.types.is_list_like(marks) else [marks])
    if not len(marks):
        return observed
    if marks.dtype.kind == "b":
        if marks.hasnans:
            raise InputError("unobserved has missing entries; each must be True or False.")
        if not is_numbered(marks.index):
            return observed_periods(marks.index[marks], index, tz)
        if len(marks) != len(index):
            raise InputError(f"unobserved has {len(marks)} entries for {len(index)} periods.")
        return ~np.asarray(marks, dtype=bool)
    labels = pd.Index(marks)
    if isinstance(index, pd.DatetimeIndex):
        labels = clock_times(marks, "unobserved", tz or index.tz)
        index = on_clock(index)
    distinct = index.unique()  # a clock shows one hour twice in autumn
    found = locate(labels, distinct)
    if (found < 0).any():
        raise InputError(
            f"unobserved must list periods by their labels ({index[0]} to {index[-1]}), but has "
            f"{listing(labels[found < 0])}."
        )
    return ~np.asarray(index.isin(distinct[found]))


def is_cut_short(inside: IntArray, outside: IntArray) -> bool:
    """Whether a stretch at one end of the record is empty because nobody was recording.

    The arguments count each whole period's events in the same stretch, and in the rest of it.
    """
    usual = inside[inside + outside > 0]
    # A Poisson count with mean 5 is zero less than 1% of the time. Events may cluster, so the other
    # periods must also show that the stretch is seldom empty.
    return bool(len(usual) >= 3 and np.median(usual) >= 5 and (usual > 0).mean() >= 0.95)


def without_part_periods(
    observed: BoolArray, is_part: tuple[bool, bool], leave_out: bool
) -> tuple[BoolArray, list[str]]:
    """The observed periods less those that the record covers only in part, and the names of these:
    "first", "last" or both. The paper's estimator keeps them, with a warning."""
    ends = zip(("first", "last"), (0, -1), is_part, strict=True)
    part = {name: at for name, at, short in ends if short and observed[at]}
    observed = observed.copy()
    if leave_out:
        observed[list(part.values())] = False
    elif part:
        warn(
            f"The record covers only part of its {' and '.join(part)} period, which "
            "estimator='paper' counts as whole. Use the default estimator, or give unobserved."
        )
    return observed, list(part)


def month_lengths(index: pd.Index) -> FloatArray | None:
    """Days in each period, where periods are calendar months, quarters or years."""
    if not isinstance(index, pd.DatetimeIndex) or (index[1] - index[0]).days < 28:
        return None
    step = months_apart(index)
    at_end = index.is_month_end.all()
    # A stamp in the middle of a longer period does not say which months the period covers.
    if step is None or not (step == 1 or at_end or (index.day == 1).all()):
        return None
    months = on_clock(index).to_numpy().astype("M8[M]")
    length = np.timedelta64(step, "M")
    first = months + np.timedelta64(1, "M") - length if at_end else months
    return np.asarray(((first + length).astype("M8[D]") - first.astype("M8[D]")).astype(float))


def warn_of_stray_times(totals: IntArray, periods: pd.Index, start: object, end: object) -> None:
    """A mistyped year adds a long run of empty periods, which reads as strong autocorrelation."""
    busy = np.flatnonzero(totals)
    gaps = np.diff(busy) - 1
    share_before = totals[busy].cumsum()[:-1] / max(totals.sum(), 1)
    early = (share_before < _STRAY_SHARE) & (start is None)
    late = (share_before > 1 - _STRAY_SHARE) & (end is None)
    is_long = gaps >= max(10, 0.1 * len(totals))
    for at in np.flatnonzero((early | late) & is_long):
        first, last = periods[busy[at : at + 2]]
        warn(
            f"A few stray events stretch the series: there are none in the {gaps[at]:,} periods "
            f"between {first} and {last}, and these count as zeros. Give start and end."
        )


def warn_of_low_ends(totals: FloatArray, periods: pd.Index, observed: BoolArray) -> None:
    """Counts do not show when the record started, but a part period stands out."""
    roots = np.sqrt(totals)  # the root of a Poisson count has a standard deviation of 0.5
    inner = roots[1:-1][observed[1:-1]]
    if len(inner) < 8:
        return
    lowest = min(inner.mean() - 4 * max(inner.std(), 0.5), 0.9 * inner.min())
    if low := [periods[at] for at in (0, -1) if observed[at] and roots[at] < lowest]:
        warn(
            f"The period(s) {listing(low)}, at the ends of counts, have far fewer events than any "
            "other. If they were only partly observed, list them in unobserved."
        )
