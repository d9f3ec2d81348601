"""Forecast quantiles against what then happened, by the tests of Kupiec (1995) and Christoffersen
(1998)."""

from __future__ import annotations

from collections.abc import Hashable
from time import perf_counter
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from statera._core.errors import InputError, warn
from statera._core.results import Result
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray, IntArray
from statera._inputs.tables import as_columns
from statera._inputs.types import Table
from statera._r.exportable import Exportable
from statera.mixed.formula.columns import Factor, Numbers, Variable, as_factor
from statera.mixed.formula.functions import Evaluator
from statera.mixed.formula.syntax import column_names
from statera.tail.fitted import FittedTail
from statera.tail.inference import clusters
from statera.tail.inputs import column_name, complete_columns, in_order, read_flags
from statera.tail.sample import read_group

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison

_MOST_NUMERIC_STRATA = 10


@stored("tail.outcomes")
class Outcomes(NamedTuple):
    """The rows scored, with the response and its forecast on their own scale."""

    observed: FloatArray
    forecast: FloatArray
    group: IntArray
    stratum: IntArray
    time: IntArray | None
    sign: int


def _strata(variable: Variable) -> Factor:
    if not isinstance(variable, Numbers) or len(np.unique(variable.values)) <= _MOST_NUMERIC_STRATA:
        return as_factor(variable).without_unused()
    thirds = np.searchsorted(np.quantile(variable.values, [1 / 3, 2 / 3]), variable.values)
    return Factor(thirds, ["lowest third", "middle third", "highest third"]).without_unused()


def _g_test(seen: IntArray, expected: FloatArray) -> FloatArray:
    """The p-value of the likelihood ratio, for counts in the last axis and one restriction."""
    return special.chdtrc(1, np.maximum(2 * special.rel_entr(seen, expected).sum(axis=-1), 0))


def _table(outcomes: Outcomes, stratum: IntArray, beyond: float) -> pd.DataFrame:
    rest = outcomes.sign * (outcomes.observed - outcomes.forecast)
    size = stratum.max() + 1
    hit, rows = rest > 0, np.bincount(stratum)
    hits = np.bincount(stratum[hit], minlength=size)
    order = np.lexsort([key for key in (outcomes.time, outcomes.group) if key is not None])
    follows = np.diff(outcomes.group[order]) == 0
    before = order[:-1][follows]
    after = order[1:][follows]
    cells = 4 * stratum[after] + 2 * hit[before] + hit[after]
    pairs = np.bincount(cells, minlength=4 * size).reshape(size, 2, 2)
    total = pairs.sum(axis=(1, 2), keepdims=True).clip(1)
    independent = pairs.sum(axis=2, keepdims=True) * pairs.sum(axis=1, keepdims=True) / total
    table = {
        "rows": rows,
        "violations": hits,
        "ratio": hits / (beyond * rows),
        "pinball": np.bincount(stratum, rest * (hit - beyond)) / rows,
        "kupiec": _g_test(np.c_[hits, rows - hits], np.outer(rows, [beyond, 1 - beyond])),
        "christoffersen": _g_test(pairs.reshape(size, 4), independent.reshape(size, 4)),
    }
    if outcomes.time is not None and not clusters.too_few(outcomes.time):
        df = clusters.degrees_of_freedom(outcomes.time)
        surprise = clusters.spread_by(stratum, hit - (hits / rows)[stratum])
        squares = [(m @ surprise).power(2).sum(axis=0) for m in clusters.summing(outcomes.time)]
        error = np.sqrt(np.max([*squares, rows * beyond * (1 - beyond)], axis=0))
        table["clustered"] = 2 * special.stdtr(df, -np.abs(hits - beyond * rows) / error)
    return pd.DataFrame(table)


@stored("tail.backtest")
class Backtest(Result, Exportable):
    """How often new rows went beyond their forecast quantile.

    Attributes
    ----------
    table : DataFrame
        For all rows, and then by stratum: `rows`, `violations`, their `ratio` to the number
        expected, and the mean `pinball` loss. Then p-values: `kupiec` that the rate is right,
        `christoffersen` that a violation does not make the group's next one likelier, and, where
        rows have times, `clustered`, which tests the rate but allows for common shocks and spells.
    forecasts : DataFrame
        By row: `observed`, `quantile` and `violation`.
    p : float
    seconds : float
    """

    _data_attributes: ClassVar[tuple[str, ...]] = ("forecasts", "_outcomes")

    def __init__(
        self, outcomes: Outcomes, index: pd.Index, strata: pd.Index, p: float, notes: list[str]
    ) -> None:
        self._outcomes = outcomes
        self._notes = notes
        self.p = p
        self.seconds = 0.0
        self._beyond = 1 - p if outcomes.sign > 0 else p
        self.forecasts = pd.DataFrame(
            {"observed": outcomes.observed, "quantile": outcomes.forecast}, index, copy=True
        ).assign(violation=outcomes.sign * (outcomes.observed - outcomes.forecast) > 0)
        everyone = np.zeros_like(outcomes.stratum)
        splits = [everyone, outcomes.stratum] if len(strata) > 1 else [everyone]
        table = pd.concat([_table(outcomes, split, self._beyond) for split in splits])
        labels = pd.Index(["all", *strata][: len(table)], dtype=object, name=strata.name)
        self.table = table.set_axis(labels)

    def summary(self) -> Summary:
        """The table of violations, losses and tests."""
        facts = {"Quantile": self.p, "Expected violations": f"{self._beyond:.3%} of rows"}
        return Summary("Backtest", facts, {"Violations and p-values": self.table}, self._notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Violations over the number expected, by stratum, with the band that chance allows.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        """
        from statera.tail.plots import backtest_plot

        return backtest_plot(self.table, self._beyond, ax)

    def compare_r(self) -> Comparison:
        """Score the same forecasts in R; the fit's own `compare_r` checks the forecasts."""
        from statera.tail.r.check import compare_backtest

        p = 1 - self._beyond if self._outcomes.sign > 0 else self._beyond
        return compare_backtest(self, self._outcomes._asdict(), p)


def backtest(
    fitted: FittedTail, data: Table, p: float, by: Hashable | None, time: Hashable | None
) -> Backtest:
    """See `TailResult.backtest`."""
    started = perf_counter()
    sample = fitted.sample
    selection = fitted.selection
    by = column_name(by, "by")
    time = column_name(time, "time")
    needed = [*column_names(sample.formula.response), *fitted.column_names(), by, time]
    optional = ["pi", *(x for x in (selection.cluster, selection.censored) if x is not None)]
    raw, index = as_columns(data, "newdata", [x for x in needed if x not in (None, "pi")], optional)
    if len(index) == 0:
        raise InputError("newdata has no rows.")
    if "pi" in needed:
        raw.setdefault("pi", pd.Series(np.pi, index))
    columns, notes = complete_columns(raw)
    targets = fitted.targets_of(columns, True)
    tails, places = fitted.tails(targets, 0.0)
    beyond = 1 - p if sample.sign > 0 else p
    usable = (tails.codes >= 0) | (tails.rates >= beyond)  # a new site has only a tail
    tails = tails.take(usable)
    places = places[usable]
    if len(places) == 0:
        raise InputError("No row of newdata is in a group that the fit has exceedances for.")
    if len(places) < len(columns.index):
        notes.append(f"Left out {len(columns.index) - len(places):,} row(s) without a forecast.")
    columns = columns.take(places)
    with np.errstate(over="ignore", invalid="ignore"):
        forecast = sample.sign * tails.quantile(beyond)[0]
    observed = Evaluator(columns, {}).numbers(sample.formula.response)
    if selection.censored in columns.variables:
        limited = read_flags(columns.variables[selection.censored], selection.censored)
        if unknown := (limited & (sample.sign * (observed - forecast) <= 0)).sum():
            notes.append(
                f"{unknown:,} row(s) are censored short of their forecast, and count as no "
                "violation although they may be one. Backtest a quantile below the limits."
            )
            warn(notes[-1])
    groups = Factor(tails.codes, sample.group.levels).without_unused()
    if (tails.codes < 0).any():
        groups = read_group(sample.grouping, sample.group_labels, columns)
    strata = groups if by is None else _strata(columns.variables[by])
    time = time or (selection.cluster if selection.cluster in columns.variables else None)
    times = None if time is None else in_order(columns.variables[time], time).codes
    outcomes = Outcomes(
        np.array(observed), forecast, groups.codes, strata.codes, times, sample.sign
    )
    labels = pd.Index(strata.levels, dtype=object, name=by or sample.levels.name)
    result = Backtest(outcomes, columns.index, labels, p, notes)
    result.seconds = perf_counter() - started
    return result
