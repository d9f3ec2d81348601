"""What the return-level and Q-Q plots draw, as plain numbers."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from statera._core.types import BoolArray, FloatArray


class ReturnCurve(NamedTuple):
    """`levels` (columns level, lower and upper) and the observed `points` are indexed by their
    return periods, which are in `unit`."""

    levels: pd.DataFrame
    points: pd.Series
    unit: str
    is_power_law: bool
    group: object


def plotting_positions(values: FloatArray, seen: BoolArray) -> tuple[FloatArray, FloatArray]:
    """The values that are not censored, in order, and the share expected to lie beyond each.

    Without censoring these are Weibull's positions, rank / (n + 1). With it, they are the same
    product as Kaplan and Meier's estimate.
    """
    order = np.lexsort((~seen, values))
    at_risk = np.arange(len(order), 0, -1)
    shares = np.cumprod(1 - seen[order] / (at_risk + 1), dtype=np.float64)
    return values[order][seen[order]], shares[seen[order]]
