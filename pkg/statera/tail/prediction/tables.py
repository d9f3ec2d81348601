"""A fitted tail's predictions as tables: an estimate and its bounds, by group or by new row."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statera._core.arguments import check_float, check_probability
from statera._core.errors import listing, warn
from statera._core.types import FloatArray
from statera._inputs.types import Table
from statera.mixed.formula.design import spread
from statera.tail.fitted import FittedTail
from statera.tail.prediction.layout import Keys, read_keys, swap_bounds
from statera.tail.prediction.tails import Tails

_FAR = 20  # a prediction this many times the largest response seen earns a warning
_MOST_GROUPS_SHOWN = 6  # in a summary


def first_predictor(
    fitted: FittedTail, newdata: Table | None, allow_new: bool
) -> tuple[FloatArray, FloatArray, pd.Index]:
    """The predictor that sets the tail index, its variance, and the labels of their rows."""
    targets = fitted.targets(newdata, allow_new, index_only=True)
    eta, covariances = fitted.predict(targets)
    variance = covariances[:, :, 0, 0].max(axis=0)
    place = targets.complete, len(targets.index)
    return spread(eta[0], *place), spread(variance, *place), targets.index


def in_brief(indices: pd.DataFrame) -> pd.DataFrame:
    """The tail indices for a summary: of many groups, only the lowest, median and highest."""
    if len(indices) <= _MOST_GROUPS_SHOWN:
        return indices.rename_axis(None)
    chosen = indices.sort_values("tail_index", kind="stable").iloc[[0, len(indices) // 2, -1]]
    ranks = "lowest", "median", "highest"
    return chosen.set_axis([f"{a} ({b})" for a, b in zip(ranks, chosen.index, strict=True)])


def _table(
    fitted: FittedTail,
    name: str,
    keys: Keys,
    compute: Callable[[Tails, float], FloatArray],
    newdata: Table | None,
    alpha: float,
) -> pd.DataFrame:
    targets = fitted.targets(newdata, True)
    tails, places = fitted.tails(targets, fitted.critical_value(alpha))
    values = np.full((len(keys.values), 3, len(targets.index)), np.nan)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        for found, key in zip(values, keys.values, strict=True):
            found[:, places] = compute(tails, key)
    if np.isnan(values[:, 0, places[tails.codes < 0]]).any():
        warn("Some rows are NaN: at a new site, only values beyond the threshold can be predicted.")
    return keys.table(name, values, targets.index)


def _beyond(fitted: FittedTail, p: float) -> float:
    """The probability of a value more extreme than the p-quantile."""
    return 1 - p if fitted.sample.sign > 0 else p


def as_response(fitted: FittedTail, table: pd.DataFrame) -> pd.DataFrame:
    """Undo the mirroring of a lower tail, and warn of values far beyond the data."""
    sizes = table.iloc[:, 0].abs()
    largest = np.abs(fitted.sample.response()).max()
    far = sizes[np.isfinite(sizes) & (sizes > _FAR * largest)]
    if far.size:
        warn(
            f"{far.size:,} value(s) go up to {far.max():.3g}, where the largest response "
            f"seen is {largest:.3g}. Check the index at those rows: a covariate that widens "
            "the whole distribution belongs in scale=, not in the formula."
        )
    return table if fitted.sample.sign > 0 else -swap_bounds(table, table.columns[0])


def quantiles(
    fitted: FittedTail, p: ArrayLike, newdata: Table | None, alpha: float
) -> pd.DataFrame:
    """See `TailResult.quantile`."""

    def compute(tails: Tails, each: float) -> FloatArray:
        return tails.quantile(_beyond(fitted, each))

    keys = read_keys(p, "p", check_probability)
    return as_response(fitted, _table(fitted, "quantile", keys, compute, newdata, alpha))


def shortfalls(
    fitted: FittedTail, p: ArrayLike, newdata: Table | None, alpha: float
) -> pd.DataFrame:
    """See `TailResult.expected_shortfall`."""

    def compute(tails: Tails, each: float) -> FloatArray:
        return tails.shortfall(_beyond(fitted, each))

    keys = read_keys(p, "p", check_probability)
    table = _table(fitted, "shortfall", keys, compute, newdata, alpha)
    if (infinite := np.isinf(table["shortfall"])).any():
        warn(
            "The tail index is 1 or more for "
            f"{listing(table.index[infinite].get_level_values(-1).unique())}: the mean of such "
            "a tail is infinite, and so is its expected shortfall."
        )
    return as_response(fitted, table)


def probabilities(
    fitted: FittedTail, value: ArrayLike, newdata: Table | None, alpha: float
) -> pd.DataFrame:
    """See `TailResult.exceedance_probability`."""

    def compute(tails: Tails, each: float) -> FloatArray:
        return tails.chance(fitted.sample.sign * each)

    keys = read_keys(value, "value", check_float)
    return _table(fitted, "probability", keys, compute, newdata, alpha)
