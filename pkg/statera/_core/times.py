"""The rows of a series in time."""

import numpy as np
import pandas as pd

from statera._core.errors import InputError, listing, warn
from statera._core.types import IntArray


def time_order(times: pd.Index, name: str) -> IntArray:
    """Rows labelled by time are put in time order; any others are taken as they come."""
    if not isinstance(times, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return np.arange(len(times))
    if times.hasnans or times.has_duplicates:
        odd = times[times.isna() | times.duplicated()].unique()
        raise InputError(
            f"{name} needs one row per time, but these repeat or are missing: {listing(odd)}."
        )
    order = times.argsort()
    gaps = np.diff(times.asi8[order])
    if len(gaps) and gaps.max() > 1.5 * gaps.min():
        warn(
            f"The rows of {name} are not evenly spaced (the longest gap follows "
            f"{times[order[gaps.argmax()]]}), but lags count rows. Mark gaps with rows of NaN."
        )
    return order
