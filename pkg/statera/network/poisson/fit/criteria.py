"""Choosing among orders by an information criterion."""

import pandas as pd

CRITERIA = ("aic", "bic", "qic")
_TIE = 1e-3  # a smaller difference between two criteria is the rounding of the optimiser


def least(criterion: pd.Series) -> int:
    """The lowest order that ties for the least value, as those do whose further lags are zero."""
    return int((criterion <= criterion.min() + _TIE).idxmax())
