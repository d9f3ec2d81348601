"""What the rows' times tell: how many rows make a year, and how extremes cluster into storms."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from statera._core.types import FloatArray, IntArray
from statera._inputs.times import is_time, label_times
from statera.tail.inputs import Selection, in_order

DAYS_PER_YEAR = 365.25
# A gap is a break in the record if it is longer than a year and than this many usual steps. The
# winter between two summers of data is then no break, and a summer's rows are those of a year.
_BREAK_STEPS = 20
# Two extremes are one storm if they are so close that chance would bring them there this seldom.
_CHANCE_OF_JOINING = 0.04


class Times(NamedTuple):
    """Each row's place in the order of time, and its time in days if the times are dates."""

    order: IntArray
    days: FloatArray | None


def _in_days(labels: pd.Index) -> FloatArray | None:
    if isinstance(labels, pd.PeriodIndex):
        labels = labels.to_timestamp()
    if not is_time(labels) or labels.hasnans:
        return None
    return np.asarray((labels - labels.min()) / pd.Timedelta(days=1), dtype=float)


def read_times(selection: Selection) -> Times | None:
    """From the column `time=`; else from an index of dates; else from the column `cluster=`."""
    columns = selection.sample.columns
    if selection.time is None:
        for level in range(columns.index.nlevels):
            if (days := _in_days(columns.index.get_level_values(level))) is not None:
                return Times(np.unique(days, return_inverse=True)[1], days)
    if (name := selection.time or selection.cluster) is None:
        return None
    factor = in_order(columns.variables[name], name)
    days = _in_days(label_times(pd.Index(factor.levels), name, "UTC"))
    return Times(factor.codes, None if days is None else days[factor.codes])


def rows_per_year(days: FloatArray, group: IntArray) -> FloatArray | None:
    """For each group. One with a single date gets the others' median; None if all are so."""
    order = np.lexsort((days, group))
    size = group.max() + 1
    within = np.diff(group[order]) == 0
    gaps = np.diff(days[order])[within]
    owners = group[order][1:][within]
    if not gaps.any():
        return None
    usual = pd.Series(gaps).where(gaps > 0).groupby(owners).transform("median").to_numpy()
    kept = ~(gaps > np.maximum(366, _BREAK_STEPS * usual))
    years = np.bincount(owners[kept], gaps[kept], size) / DAYS_PER_YEAR
    rates = np.bincount(owners[kept], minlength=size) / np.where(years > 0, years, np.nan)
    return np.where(np.isnan(rates), np.nanmedian(rates), rates)


def extremal_index(selection: Selection, times: IntArray, hazards: FloatArray) -> float:
    """Storms per extreme row, by the runs estimator (Smith and Weissman 1994), over all groups.

    Clusters often thin out further in the tail, so only the sqrt(n) exceedances with the largest
    `hazards` count in a group of n rows. Ranking by hazard keeps a season from passing for a storm.
    The count of storms is divided by the count that independent rows would give.
    """
    sample = selection.sample
    rows = selection.rows
    codes = sample.group.codes
    sizes = sample.counts()
    order = np.lexsort((times, codes))
    if ((np.diff(codes[order]) == 0) & (np.diff(times[order]) == 0)).any():
        return 1.0  # rows that share a time have no order
    ranks = pd.Series(-hazards).groupby(codes[rows]).rank(method="min").to_numpy()
    is_extreme = np.zeros(len(codes), dtype=bool)
    is_extreme[rows[ranks <= np.sqrt(sizes)[codes[rows]]]] = True
    places = np.flatnonzero(is_extreme[order])
    owners = codes[order][places]
    counts = sample.counts(is_extreme)
    runs = np.ceil(_CHANCE_OF_JOINING * np.sqrt(sizes))
    joined = (np.diff(owners) == 0) & (np.diff(places) <= runs[owners[1:]])
    expected = counts @ (1 - (counts - 1).clip(0) / sizes) ** runs
    return float(min((len(places) - joined.sum()) / expected, 1))
