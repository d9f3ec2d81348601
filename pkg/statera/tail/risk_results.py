"""What a fitted tail says: its index, quantiles, shortfall, chances and return levels."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statera._core.arguments import check_flag, check_float, check_probability
from statera._core.errors import InputError, listing, warn
from statera._core.types import FloatArray
from statera._core.wald import critical_value
from statera._inputs.numbers import as_numbers
from statera._inputs.types import Table
from statera.mixed.formula.design import spread
from statera.mixed.results import DATA_ATTRIBUTES, MixedResult
from statera.tail.diagnostics.backtest import Backtest, backtest
from statera.tail.distributions import GPD, PARETO
from statera.tail.fitted import FittedTail
from statera.tail.inference.extremes import Tails
from statera.tail.inference.predictors import index_table
from statera.tail.inputs import Selection

_FAR = 20  # times the largest response seen


def _one_or_more(values: ArrayLike, name: str, check: Callable[[object, str], float]) -> pd.Index:
    given = np.atleast_1d(as_numbers(values, name, allow_missing=False))
    if np.ndim(given) != 1 or len(given) == 0:
        raise InputError(f"{name} must be a number or a list of numbers.")
    return pd.Index([check(x, name) for x in given.tolist()], name=name)


def _swap_bounds(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """For a decreasing function of the estimate, which is then called `name`."""
    return table.iloc[:, [0, 2, 1]].set_axis([name, "lower", "upper"], axis=1)


class RiskResult(MixedResult):
    """The predictions of `TailResult`.

    Each gives a table with an estimate and its bounds `lower` and `upper`, by group or by row of
    `newdata`. A group is taken at the mean covariates of its exceedances. A list of probabilities,
    values or periods adds an outer level to the table's index.
    """

    _data_attributes: ClassVar[tuple[str, ...]] = (*DATA_ATTRIBUTES, "_selection")
    _selection: Selection
    _df: float = np.inf
    _group_index: tuple[FloatArray, FloatArray, pd.Index] | None = None  # kept by `remove_data`
    model = "pareto"

    @cached_property
    def _fitted(self) -> FittedTail:
        return FittedTail(self._model, self._estimate, self._selection)

    def record(self) -> FittedTail:
        """The model, estimate and thresholds as plain records, for code that builds on a fit."""
        return self._fitted

    def remove_data(self) -> Self:
        """Drop the data and its row labels, in place, so that the fit can be shared.

        The summary, the estimates, `groups` and `tail_index()` stay; a threshold may equal one of
        its group's values. What needs the data raises `DataRemovedError`.
        """
        self._group_index = self._first_predictor(None, True)
        return super().remove_data()

    @property
    def _wald_df(self) -> float:
        return self._df

    def _first_predictor(
        self, newdata: Table | None, allow_new: bool
    ) -> tuple[FloatArray, FloatArray, pd.Index]:
        if newdata is None and self._group_index is not None:
            return self._group_index
        targets = self._fitted.targets(newdata, allow_new, index_only=True)
        eta, covariances = self._fitted.predict(targets)
        place = targets.complete, len(targets.index)
        variance = covariances[:, :, 0, 0].max(axis=0)
        return spread(eta[0], *place), spread(variance, *place), targets.index

    def tail_index(
        self, newdata: Table | None = None, *, alpha: float = 0.05, allow_new_levels: bool = False
    ) -> pd.DataFrame:
        """The tail index, which for `model="gpd"` is the shape, with an interval.

        Parameters
        ----------
        newdata : table, optional
            Rows to predict for; by default each group, at the mean covariates of its exceedances.
        alpha : float
            The interval's error rate.
        allow_new_levels : bool
            Accept unseen groups. Like one that was left out, each has a random effect of zero
            and an interval as wide as the spread between groups.
        """
        found = self._first_predictor(newdata, check_flag(allow_new_levels, "allow_new_levels"))
        return index_table(*found, alpha, GPD if self.model == "gpd" else PARETO, self._df)

    def _table(
        self,
        name: str,
        keys: pd.Index,
        several: bool,
        compute: Callable[[Tails, float], FloatArray],
        newdata: Table | None,
        alpha: float,
    ) -> pd.DataFrame:
        reach, targets = critical_value(alpha, self._df), self._fitted.targets(newdata, True)
        tails, places = self._fitted.tails(targets, reach)
        values = np.full((len(keys), len(targets.index), 3), np.nan)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            for k, key in enumerate(keys):
                values[k, places] = compute(tails, key).T
        tables = [pd.DataFrame(each, targets.index, [name, "lower", "upper"]) for each in values]
        return pd.concat(tables, keys=keys) if several else tables[0]

    def _beyond(self, p: float) -> float:
        return 1 - p if self._selection.sample.sign > 0 else p

    def _as_response(self, table: pd.DataFrame) -> pd.DataFrame:
        sample, sizes = self._selection.sample, table.iloc[:, 0].abs()
        largest = np.abs(sample.response()).max()
        if (far := sizes[np.isfinite(sizes) & (sizes > _FAR * largest)]).size:
            warn(
                f"{far.size:,} value(s) reach up to {far.max():.3g}, where the largest response "
                f"seen is {largest:.3g}. Check the index at those rows: a covariate that widens "
                "the whole distribution belongs in scale=, not in the formula."
            )
        if sample.sign > 0:
            return table
        return -_swap_bounds(table, table.columns[0])

    def quantile(
        self, p: ArrayLike, newdata: Table | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The response's p-quantile, or value at risk, with an interval.

        Where it falls short of a group's threshold, it is the group's sample quantile.

        Parameters
        ----------
        p : float or list of floats
            Near 1 for the upper tail, and near 0 for the lower.
        newdata : table, optional
            Rows to predict for; by default each group, at the mean covariates of its exceedances.
        alpha : float
            The interval's error rate.
        """

        def compute(tails: Tails, each: float) -> FloatArray:
            return tails.quantile(self._beyond(each))

        keys = _one_or_more(p, "p", check_probability)
        table = self._table("quantile", keys, np.ndim(p) > 0, compute, newdata, alpha)
        return self._as_response(table)

    def expected_shortfall(
        self, p: ArrayLike, newdata: Table | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The mean response beyond `quantile(p)`; infinite, with a warning, from an index of 1.

        Parameters
        ----------
        p, newdata, alpha
            As in `quantile`.
        """

        def compute(tails: Tails, each: float) -> FloatArray:
            return tails.shortfall(self._beyond(each))

        keys = _one_or_more(p, "p", check_probability)
        table = self._table("shortfall", keys, np.ndim(p) > 0, compute, newdata, alpha)
        if (infinite := np.isinf(table["shortfall"])).any():
            warn(
                "The tail index is 1 or more for "
                f"{listing(table.index[infinite].get_level_values(-1).unique())}: the mean of such "
                "a tail is infinite, and so is its expected shortfall."
            )
        return self._as_response(table)

    def exceedance_probability(
        self, value: ArrayLike, newdata: Table | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The chance that one row is more extreme than a value, with an interval.

        Parameters
        ----------
        value : float or list of floats
            On the response's scale.
        newdata, alpha
            As in `quantile`.
        """

        def compute(tails: Tails, each: float) -> FloatArray:
            return tails.chance(self._selection.sample.sign * each)

        keys = _one_or_more(value, "value", check_float)
        return self._table("probability", keys, np.ndim(value) > 0, compute, newdata, alpha)

    def return_level(
        self,
        period: ArrayLike,
        newdata: Table | None = None,
        *,
        per_year: float = 1.0,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The value that one row in each `period` years exceeds on average, with an interval.

        Parameters
        ----------
        period : float or list of floats
            In years.
        newdata, alpha
            As in `quantile`.
        per_year : float
            A group's rows in a year, such as 365.25. With the default, periods count rows.
        """
        keys = _one_or_more(period, "period", check_float)
        rows = check_float(per_year, "per_year", 0)
        if keys.min() * rows <= 1:
            raise InputError(f"A period must be longer than one row, which is {1 / rows:g} years.")

        def compute(tails: Tails, each: float) -> FloatArray:
            return tails.quantile(1 / (each * rows))

        table = self._table("return_level", keys, np.ndim(period) > 0, compute, newdata, alpha)
        return self._as_response(table)

    def return_period(
        self,
        value: ArrayLike,
        newdata: Table | None = None,
        *,
        per_year: float = 1.0,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The mean number of years between rows more extreme than a value, with an interval.

        Parameters
        ----------
        value, newdata, alpha
            As in `exceedance_probability`.
        per_year : float
            As in `return_level`.
        """
        rows = check_float(per_year, "per_year", 0)
        chances = self.exceedance_probability(value, newdata, alpha=alpha)
        return 1 / (rows * _swap_bounds(chances, "return_period"))

    def backtest(
        self, newdata: Table, p: float, *, by: Hashable | None = None, time: Hashable | None = None
    ) -> Backtest:
        """Count how often rows that the fit has not seen go beyond their `quantile(p)`.

        Parameters
        ----------
        newdata : table
            With the response and the covariates.
        p : float
            As in `quantile`.
        by : column name, optional
            The strata; by default the groups. Numbers with over ten values are cut into thirds.
        time : column name, optional
            Orders the rows, and marks those that share shocks. By default it is the fit's
            `cluster`, if `newdata` has that column; otherwise rows are taken in the order given.
        """
        return backtest(self._fitted, newdata, check_probability(p, "p"), by, time)
