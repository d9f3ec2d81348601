"""ar1(), ou() and toep(): effects that are correlated over time, as in glmmTMB."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statera._core.errors import InputError, TooLargeError, listing
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera.mixed.formula.columns import Columns, Factor, level_text
from statera.mixed.terms.base import NewRows, Prior, Term, TermCall
from statera.mixed.terms.correlated import Correlated, distinct_sites
from statera.mixed.terms.correlations import Arma, Exponential, Toeplitz
from statera.mixed.terms.levels import factor_of, level_codes
from statera.mixed.terms.options import check_options, plain_name
from statera.mixed.terms.sites import Sites
from statera.mixed.terms.times import (
    check_steps,
    continuous_times,
    warn_of_uneven_steps,
    whole_times,
)

_MOST_TOEPLITZ_TIMES = 60  # each time brings two parameters


def _time_label(call: TermCall) -> str:
    check_options(call, ())
    if len(call.variables) != 1:
        raise InputError(
            f"{call.label} takes one variable for the time, as in {call.function}(0 + week | g)."
        )
    return call.variables[0]


def _name(call: TermCall) -> str:
    return f"{call.function}({':'.join(map(plain_name, call.group))})"


def continuous_remedy(group: tuple[str, ...]) -> str:
    """The term for times that are not equally spaced."""
    return f"ou(0 + time | {':'.join(group)}), where time holds numbers or dates"


@stored("terms.ou")
@dataclass(eq=False)
class OrnsteinUhlenbeck(Correlated):
    """ou(0 + time | g): the correlation is exp(-gap / range), at any times."""

    functions = ("ou",)

    @classmethod
    def build(cls, call: TermCall, values: Columns, structures: Mapping[str, Any]) -> list[Term]:
        groups, codes, times = distinct_sites(call, values, cls._times(call, values))
        return [cls(call, _name(call), groups, Sites(Exponential(on_line=True), codes, times))]

    @staticmethod
    def _times(call: TermCall, values: Columns) -> FloatArray:
        label = _time_label(call)
        return continuous_times(values.variables[label], label, call.label)[:, None]

    def positions(self, values: Columns) -> FloatArray:
        return self._times(self.call, values)


def _steps(call: TermCall, values: Columns, times: pd.Index | None) -> FloatArray:
    """Rows x 1: whole numbers as they are, and a factor's levels by their place in `times`."""
    label = _time_label(call)
    if times is None:
        remedy = continuous_remedy(call.group)
        return whole_times(values.variables[label], label, call.label, remedy)[:, None]
    codes = level_codes(values, (label,), times)
    if (codes < 0).any():
        factor, levels = factor_of(values, (label,))
        raise InputError(
            f"{label} has level(s) {listing(levels[np.unique(factor.codes[codes < 0])])}, which "
            f"{call.label} has not seen. To predict at new times, fit ar1() or ou() with a time "
            "that holds numbers."
        )
    return codes[:, None].astype(float)


def _levels_as_steps(call: TermCall, values: Columns) -> pd.Index:
    factor, times = factor_of(values, (_time_label(call),))
    warn_of_uneven_steps(factor, call.variables[0], call.label, continuous_remedy(call.group))
    return times


@stored("terms.ar1")
@dataclass(eq=False)
class Autoregressive(Correlated):
    """ar1(0 + time | g): the correlation is Phi^steps.

    Numbers count steps, so gaps are kept. The levels of a factor are one step apart, and are then
    listed in `times`. A short factor in several groups never comes here: it is fitted as a
    grouping, whose covariance matrix the result shows.
    """

    times: pd.Index | None = None

    functions = ("ar1",)

    @classmethod
    def build(cls, call: TermCall, values: Columns, structures: Mapping[str, Any]) -> list[Term]:
        is_factor = isinstance(values.variables[_time_label(call)], Factor)
        times = _levels_as_steps(call, values) if is_factor else None
        groups, codes, steps = distinct_sites(call, values, _steps(call, values, times))
        sites = Sites(Arma(), codes, steps)
        check_steps(sites.blocks.separations, call.label, True, continuous_remedy(call.group))
        return [cls(call, _name(call), groups, sites, times)]

    def positions(self, values: Columns) -> FloatArray:
        return _steps(self.call, values, self.times)

    def position_labels(self) -> list[np.ndarray]:
        steps = self.sites.positions[:, 0].astype(np.int64)
        return [steps if self.times is None else self.times.to_numpy()[steps]]


@stored("terms.toep")
@dataclass(eq=False)
class Banded(Autoregressive):
    """toep(0 + time | g): a deviation for each time, and a correlation for each lag.

    The parameters are the root mean square of the deviations, the log of each later one over the
    first, and then those of the correlation.
    """

    times: pd.Index

    functions = ("toep",)
    advice = (
        "With one row for each time, toep() can hardly be told from the residual variance; pass "
        "dispformula='~ 0'."
    )

    @classmethod
    def build(cls, call: TermCall, values: Columns, structures: Mapping[str, Any]) -> list[Term]:
        times = _levels_as_steps(call, values)
        if len(times) > _MOST_TOEPLITZ_TIMES:
            raise TooLargeError(
                f"{call.label} has {len(times):,} times; the limit is {_MOST_TOEPLITZ_TIMES}. Use "
                "ar1(), or correlation='corARMA(...)'."
            )
        groups, codes, steps = distinct_sites(call, values, _steps(call, values, times))
        if len(groups) < 2:
            raise InputError(f"{call.label} has more parameters than one series has effects.")
        return [
            cls(call, _name(call), groups, Sites(Toeplitz(len(times) - 1), codes, steps), times)
        ]

    @property
    def _site_times(self) -> IntArray:
        return self.sites.positions[:, 0].astype(np.int64)

    def correlation_parameters(self, parameters: FloatArray) -> FloatArray:
        return parameters[len(self.times) :]

    def _ratios(self, parameters: FloatArray) -> FloatArray:
        """Each time's deviation over the root mean square of them all."""
        logs = np.append(0, parameters[1 : len(self.times)])
        ratios = np.exp(logs - logs.max())
        return np.asarray(ratios / np.sqrt((ratios**2).mean()))

    def starts(self, deviation: float) -> list[FloatArray]:
        equal = np.zeros(len(self.times) - 1)
        return [np.insert(start, 1, equal) for start in super().starts(deviation)]

    def prior(self, parameters: FloatArray) -> Prior:
        loading = parameters[0] * self._ratios(parameters)[self._site_times]
        return Prior(loading, *self.sites.blocks.precision(self.correlation_parameters(parameters)))

    def gradient(
        self, parameters: FloatArray, by_loading: FloatArray, by_precision: FloatArray
    ) -> FloatArray:
        ratios = self._ratios(parameters)
        by_logs = np.bincount(self._site_times, by_loading) * ratios
        by_ratios = parameters[0] * (by_logs - by_logs.mean() * ratios**2)
        shape = self.sites.blocks.gradient(self.correlation_parameters(parameters), by_precision)
        return np.concatenate([[by_logs.sum()], by_ratios[1:], shape])

    def new_rows(self, values: Columns, parameters: FloatArray) -> NewRows:
        ratios = self._ratios(parameters)
        own = ratios[self.positions(values)[:, 0].astype(np.int64)]
        z, variance, unseen = super().new_rows(values, parameters)
        return NewRows(z * own[:, None] / ratios[self._site_times], variance * own**2, unseen)

    def describe(self, parameters: FloatArray) -> dict[str, float]:
        deviations = abs(parameters[0]) * self._ratios(parameters)
        pairs = zip(self.times.tolist(), deviations.tolist(), strict=True)
        named = {f"sd({level_text(time)})": deviation for time, deviation in pairs}
        return named | self.sites.correlation.describe(self.correlation_parameters(parameters))
