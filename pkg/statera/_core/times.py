"""The rows of a series in time."""

import datetime
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from statera._core.dates import as_times
from statera._core.errors import InputError, listing, warn
from statera._core.types import IntArray

_PLAIN_DATES = re.compile(r"(?:\d{4}-\d\d\n)+|(?:\d{4}-\d\d-\d\d\n)+")
_FULL_DATE = re.compile(r"\s*(?:\d{4}([/.-])\d\d?\1\d\d?|\d\d?([/.-])\d\d?\2\d\d(?:\d\d)?)(?!\d)")
_POSSIBLE_DATE = re.compile(r"\d{4}-\d\d|(?=.*\d{4})(?=.*[A-Za-z]{3}).*")


def label_times(labels: pd.Index, name: str, tz: Any = None) -> pd.Index:
    """Row labels as times if they are date text or date objects, and otherwise as they are."""
    if labels.dtype.kind != "O" or isinstance(labels, pd.PeriodIndex) or not len(labels):
        return labels
    first, name = labels[0], f"The index of {name}"
    if isinstance(first, datetime.date):
        return as_times(labels, name, tz).rename(labels.name)
    if not isinstance(first, str):
        return labels
    text = labels.tolist()
    if _PLAIN_DATES.fullmatch("\n".join(map(str, text)) + "\n"):
        with suppress(ValueError):  # the general reader would take half of a small fit's time
            return pd.DatetimeIndex(np.array(text, "M8[s]"), name=labels.name)
    if _FULL_DATE.match(first):
        return as_times(labels, name, tz).rename(labels.name)
    if _POSSIBLE_DATE.fullmatch(first):
        with suppress(InputError):  # "2020-53" may be a week, and "market 2020" is a name
            return as_times(labels, name, tz).rename(labels.name)
    return labels


def time_order(labels: pd.Index, name: str) -> IntArray:
    """Rows labelled by time are put in time order; any others are taken as they come."""
    times = label_times(labels, name, "UTC")
    if not isinstance(times, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        unsorted_numbers = times.dtype.kind in "iu" and not times.is_monotonic_increasing
        if unsorted_numbers and times.isin(range(1500, 2200)).all():
            warn(
                f"The index of {name} looks like years that are not in order, but numbered rows "
                "are taken as they come. Use .sort_index()."
            )
        return np.arange(len(times))
    if times.hasnans or times.has_duplicates:
        odd = labels[times.isna() | times.duplicated()].unique()
        raise InputError(
            f"{name} needs one row per time, but these repeat or are missing: {listing(odd)}."
        )
    order = times.argsort()
    gaps = np.diff(times.asi8[order])
    if len(gaps) and gaps.max() > 1.5 * gaps.min():
        warn(
            f"The rows of {name} are not evenly spaced (the longest gap follows "
            f"{labels[order[gaps.argmax()]]}), but lags count rows. Mark gaps with rows of NaN."
        )
    return order
