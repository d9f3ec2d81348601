"""Reading a variable as times."""

import re

import numpy as np
import pandas as pd

from statera._core.errors import InputError, listing, warn
from statera._core.types import FloatArray
from statera.mixed.formula.columns import Factor, Numbers, Variable, level_text

# Steps count as equal if the longest is at most this many times the shortest. Calendar months,
# at 31 / 28, pass.
_EQUAL_STEPS = 1.2
# Beyond this gap, the correlation over one step would be too close to 1 to be told from it.
_MOST_STEPS_APART = 1000


def _level_times(factor: Factor) -> FloatArray | None:
    """The levels as numbers, with dates in days. None if they are only labels."""
    levels = pd.Index(factor.levels, tupleize_cols=False)
    if isinstance(levels, pd.PeriodIndex):
        return np.asarray(levels.asi8, dtype=float)
    if isinstance(levels, pd.TimedeltaIndex):
        return np.asarray(levels / pd.Timedelta(days=1))
    if isinstance(levels, pd.DatetimeIndex) or levels.inferred_type == "date":
        dates = pd.DatetimeIndex(levels)
        return np.asarray((dates - pd.Timestamp(0, tz=dates.tz)) / pd.Timedelta(days=1))
    try:
        return np.array([float(level) for level in factor.levels])
    except (TypeError, ValueError):
        return None


def _numbers_in_labels(factor: Factor) -> FloatArray | None:
    """Those of labels such as "week 2" and "week 10", which differ in nothing else."""
    parts = [re.split(r"(\d+)", str(level)) for level in factor.levels]
    if {len(each) for each in parts} != {3} or len({(each[0], each[2]) for each in parts}) > 1:
        return None
    return np.array([float(each[1]) for each in parts])


def continuous_times(variable: Variable, label: str, user: str) -> FloatArray:
    """Numbers as they are, and dates in days. `user` names what needs them."""
    if isinstance(variable, Numbers):
        if variable.values.ndim > 1:
            raise InputError(f"{user} needs single columns, but {label} has several.")
        return variable.values
    times = _level_times(variable)
    if times is None or not np.isfinite(times).all():
        raise InputError(
            f"{user} needs numbers or dates, but {label} holds labels such as "
            f"{variable.levels[0]!r}. Convert it first."
        )
    return np.asarray(times[variable.codes])


def check_steps(separations: FloatArray, user: str, is_first_order: bool, remedy: str) -> None:
    """Refuse a unit of time that is too fine for a model in steps. `separations` are sorted."""
    if separations[0] > (_MOST_STEPS_APART if is_first_order else 1):
        raise InputError(
            f"{user} counts steps of 1, but the closest times are {separations[0]:,.0f} apart. "
            f"Divide the time by its step, or use {remedy}."
        )


def whole_times(variable: Variable, label: str, user: str, remedy: str) -> FloatArray:
    """Numbers that count steps. `remedy` names the model for other times."""
    times = continuous_times(variable, label, user)
    if (broken := times != np.rint(times)).any():
        raise InputError(
            f"{user} counts whole steps of time, but {label} has values such as "
            f"{times[broken][0]:g}. Use {remedy}."
        )
    return times


def warn_of_uneven_steps(factor: Factor, label: str, user: str, remedy: str) -> None:
    """Where a model takes each level as one step after the last, and their names say otherwise."""
    times = _level_times(factor)
    if times is None:
        times = _numbers_in_labels(factor)
    if times is None or len(times) < 3:
        return
    steps = np.diff(times) * np.sign(times[-1] - times[0])
    if steps.max() > _EQUAL_STEPS * steps.min():
        warn(
            f"{user} takes the levels of {label} as equally spaced and in order, but they are "
            f"{listing(map(level_text, factor.levels), 8)}. To use the real gaps, write {remedy}."
        )
