"""Wald tests and intervals, on the t distribution, or on the normal where `df` is infinite."""

from typing import overload

import numpy as np
import pandas as pd
from scipy import special

from statera._core.arguments import check_probability
from statera._core.types import FloatArray

_NEARLY_NORMAL = 1e15  # degrees of freedom; SciPy's t functions give NaN at infinity


def two_sided(statistic: FloatArray, df: FloatArray | float = np.inf) -> FloatArray:
    """Two-sided p-values of t statistics."""
    below = -np.abs(statistic)
    student = special.stdtr(np.minimum(df, _NEARLY_NORMAL), below)
    return 2 * np.where(np.isinf(df), special.ndtr(below), student)


@overload
def critical_value(alpha: float, df: float = ...) -> float: ...
@overload
def critical_value(alpha: float, df: FloatArray) -> FloatArray: ...
def critical_value(alpha: float, df: FloatArray | float = np.inf) -> FloatArray | float:
    """The half-width of a 1 - alpha interval, in standard errors."""
    tail = check_probability(alpha, "alpha") / 2
    student = special.stdtrit(np.minimum(df, _NEARLY_NORMAL), tail)
    found = -np.where(np.isinf(df), special.ndtri(tail), student)
    return found if np.ndim(df) else float(found)


def wald_interval(
    estimate: pd.Series, se: pd.Series, alpha: float, df: float = np.inf
) -> pd.DataFrame:
    """Columns `lower` and `upper` of the 1 - alpha interval."""
    half = critical_value(alpha, df) * se
    return pd.DataFrame({"lower": estimate - half, "upper": estimate + half})
