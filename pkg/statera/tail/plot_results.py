"""The plotting methods of `TailResult`."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statera._core.arguments import check_choice, check_float, check_probability
from statera._core.errors import InputError
from statera._core.types import BoolArray, FloatArray
from statera._core.wald import critical_value
from statera._inputs.labels import locate
from statera.tail.risk_results import RiskResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PlottedResult(RiskResult):
    """Each method draws on `ax`, or in a new figure, and returns the axes."""

    groups: pd.DataFrame

    @abstractmethod
    def stability(
        self,
        quantiles: ArrayLike | None = None,
        *,
        alpha: float = 0.05,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The tail index by threshold."""

    def _group_code(self, only: Hashable) -> int:
        code = int(locate(pd.Index([only]), self.groups.index)[0])
        if code < 0 or self.groups["exceedances"].iloc[code] == 0:
            raise InputError(f"{only!r} is not a group with exceedances.")
        return code

    def _depths(self, code: int | None) -> tuple[FloatArray, BoolArray]:
        """Of one group's exceedances, or of all; and which of them are not censored."""
        sample, rows = self._selection.sample, self._selection.rows
        seen = np.ones(len(rows), bool) if sample.censored is None else ~sample.censored[rows]
        own = slice(None) if code is None else sample.group.codes[rows] == code
        return self.record().depths()[own], seen[own]

    def plot(
        self,
        ax: Axes | None = None,
        *,
        only: Hashable | None = None,
        alpha: float = 0.05,
        kind: Literal["uniform", "exponential"] = "uniform",
    ) -> Axes:
        """Q-Q plot of the exceedances under the fit, with a pointwise band.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        only : label, optional
            One group; by default all.
        alpha : float
            The band's error rate.
        kind : {"uniform", "exponential"}
            The exponential scale spreads out the largest values, where misfit matters most.
        """
        from statera.tail.plots import qq_plot

        exponential = check_choice(kind, "kind", ("uniform", "exponential")) == "exponential"
        depths, seen = self._depths(None if only is None else self._group_code(only))
        return qq_plot(depths, seen, exponential, check_probability(alpha, "alpha"), only, ax)

    def plot_index(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Each group's tail index with its interval, sorted.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        alpha : float
            The intervals' error rate.
        """
        from statera.tail.plots import index_plot

        return index_plot(self.tail_index(alpha=alpha), ax)

    def plot_stability(
        self,
        ax: Axes | None = None,
        *,
        quantiles: ArrayLike | None = None,
        alpha: float = 0.05,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Axes:
        """The tail index against the threshold.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        quantiles, alpha, n_jobs, progress
            As in `stability`.
        """
        from statera.tail.plots import stability_plot

        table = self.stability(quantiles, alpha=alpha, n_jobs=n_jobs, progress=progress)
        return stability_plot(table, int(self.groups["rows"].sum()), self.nobs, ax)

    def plot_return_levels(
        self,
        ax: Axes | None = None,
        *,
        only: Hashable | None = None,
        per_year: float = 1.0,
        alpha: float = 0.05,
    ) -> Axes:
        """One group's return level against the period, with its interval and its exceedances.

        The exceedances are moved to the group's mean covariates, keeping their fitted rarity.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        only : label, optional
            The group; by default the one with the most exceedances.
        per_year, alpha
            As in `return_level`.
        """
        from statera.tail.plots import plotting_positions, return_level_plot

        fitted, rows = self.record(), check_float(per_year, "per_year", 0)
        counts, sample = self.groups["exceedances"].to_numpy(), fitted.sample
        code = int(counts.argmax()) if only is None else self._group_code(only)
        tails = fitted.tails(fitted.typical.only(code), critical_value(alpha, self._df))[0]
        rate = fitted.body.rates[code]
        chances = np.geomspace(rate, 0.1 / self.groups["rows"].iloc[code], 60)
        with np.errstate(over="ignore"):
            levels = sample.sign * np.hstack([tails.quantile(chance) for chance in chances])
        curve = pd.DataFrame(levels.T, 1 / (chances * rows), ["level", "lower", "upper"])
        ordered, shares = plotting_positions(*self._depths(code))
        points = pd.Series(sample.sign * tails.at_depth(ordered), 1 / (rate * shares * rows))
        name = self.groups.index[code] if sample.grouping else None
        unit = "rows" if rows == 1 else "years"
        return return_level_plot(curve, points, unit, fitted.law.logarithmic, name, ax)
