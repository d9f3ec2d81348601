"""Return levels and periods: how many years pass between storms that go beyond a value.

A value v is passed by per_year * theta * P(v) storms a year, where P(v) is the probability that a
row passes it and theta is the extremal index (Coles 2001, section 5.3.3).
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statera._core.arguments import check_flag, check_float
from statera._core.errors import InputError
from statera._core.types import FloatArray, IntArray
from statera._inputs.types import Table
from statera.mixed.formula.columns import as_factor, read_columns, read_series
from statera.tail.fitted import FittedTail
from statera.tail.inputs import column_name
from statera.tail.prediction.curves import ReturnCurve, plotting_positions
from statera.tail.prediction.layout import read_keys, swap_bounds
from statera.tail.prediction.records import Records
from statera.tail.prediction.tables import as_response

_CURVE_POINTS = 25


class Question(NamedTuple):
    """The arguments that `return_level` and `return_period` share."""

    newdata: Table | None
    by: Hashable | None
    per_year: float | None
    decluster: bool
    alpha: float


def _records(fitted: FittedTail, asked: Question) -> Records:
    by = column_name(asked.by, "by")
    if asked.newdata is None:
        if by is not None:
            raise InputError(
                "by= names a column of newdata; without newdata, results are by group."
            )
        # A group's exceedances show how the covariates are distributed when extremes happen.
        rows = fitted.exceedances
        return Records(fitted, rows, rows.codes, fitted.sample.levels, asked.alpha)
    if by is None:
        rows = fitted.targets(asked.newdata, True)
        return Records(fitted, rows, rows.complete, rows.index, asked.alpha)
    columns = read_columns(*read_series(asked.newdata, [*fitted.column_names(), by], "newdata"))
    rows = fitted.targets_of(columns, True)
    labels = as_factor(columns.take(rows.complete).variables[by]).without_unused()
    return Records(fitted, rows, labels.codes, pd.Index(labels.levels, name=by), asked.alpha)


def _rows_per_year(fitted: FittedTail, codes: IntArray, per_year: float | None) -> FloatArray:
    """For these groups. A new one is taken to be observed as often as the median group."""
    if per_year is not None:
        return np.full(len(codes), check_float(per_year, "per_year", 0))
    if fitted.per_year is None:
        return np.ones(len(codes))
    return np.where(codes >= 0, fitted.per_year[codes], np.median(fitted.per_year))


def _storms_per_year(records: Records, asked: Question) -> FloatArray:
    """By record, if every row were extreme."""
    fitted = records.fitted
    rows = records.means(_rows_per_year(fitted, records.tails.codes, asked.per_year))
    return rows * (fitted.extremal_index if check_flag(asked.decluster, "decluster") else 1)


def return_levels(fitted: FittedTail, period: ArrayLike, asked: Question) -> pd.DataFrame:
    """See `TailResult.return_level`."""
    keys = read_keys(period, "period", check_float)
    records = _records(fitted, asked)
    storms = _storms_per_year(records, asked)
    if (keys.values.min() * storms <= 1).any():
        raise InputError(
            f"A period must be longer than one row, which is {1 / storms.min():g} years."
        )
    values = np.full((len(keys.values), 3, len(records.index)), np.nan)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        for found, years in zip(values, keys.values, strict=True):
            found[:, records.places] = records.quantile(1 / (years * storms))
    return as_response(fitted, keys.table("return_level", values, records.index))


def return_periods(fitted: FittedTail, value: ArrayLike, asked: Question) -> pd.DataFrame:
    """See `TailResult.return_period`."""
    keys = read_keys(value, "value", check_float)
    records = _records(fitted, asked)
    storms = _storms_per_year(records, asked)
    yearly = np.full((len(keys.values), 3, len(records.index)), np.nan)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        for found, each in zip(yearly, keys.values, strict=True):
            found[:, records.places] = storms * records.chance(fitted.sample.sign * each)
    return 1 / swap_bounds(keys.table("storms", yearly, records.index), "return_period")


def return_curve(
    fitted: FittedTail, only: Hashable | None, per_year: float | None, alpha: float
) -> ReturnCurve:
    """See `TailResult.plot_return_levels`."""
    sample = fitted.sample
    rows = fitted.exceedances
    counts = sample.counts(fitted.selection.rows)
    code = int(counts.argmax()) if only is None else fitted.group_code(only)
    yearly = _rows_per_year(fitted, np.array([code]), per_year).item()
    own = rows.take(np.flatnonzero(rows.codes == code))
    record = Records(fitted, own, own.codes, sample.levels, alpha)
    chances = np.geomspace(fitted.body.rates[code] / 2, 0.1 / sample.counts()[code], _CURVE_POINTS)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        levels = sample.sign * np.hstack([record.quantile(each) for each in chances[:, None]])
    curve = pd.DataFrame(levels.T, 1 / (chances * yearly), ["level", "lower", "upper"])

    in_group = sample.group.codes == code
    seen = np.ones(in_group.sum(), bool) if sample.censored is None else ~sample.censored[in_group]
    observed, shares = plotting_positions(sample.sign * sample.response()[in_group], seen)
    points = pd.Series(sample.sign * observed, 1 / (shares * yearly))[shares <= chances[0]]
    unit = "rows" if per_year is None and fitted.per_year is None else "years"
    name = f"{sample.levels.name}: {sample.levels[code]}" if sample.grouping else None
    return ReturnCurve(curve, points, unit, fitted.distribution.logarithmic, name)
