"""The result of homogenisation."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd

from statera._core.errors import InputError
from statera._core.results import Result
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray, IntArray
from statera._inputs.times import label_times
from statera._r.exportable import Exportable
from statera.changepoint import tables
from statera.changepoint.homogenisation.fit import (
    Fitted,
    Options,
    on_fitted_scale,
    shift_surface,
    trends,
)
from statera.changepoint.inputs import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison

_BREAKS_SHOWN = 10


@stored("changepoint.homogenisation.layout")
class Layout(NamedTuple):
    """How y was laid out. Its row `order[i]` is the i-th in time.

    `grid` holds the two sizes of a grid, and the place of time among its axes.
    """

    order: IntArray
    labelled: bool
    grid: tuple[int, ...] | None


def _elapsed(times: pd.Index) -> tuple[FloatArray, str]:
    """Each row's time since the first, and its unit."""
    dates = label_times(times, "y", "UTC")
    dates = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
    if isinstance(dates, pd.DatetimeIndex):
        return np.asarray((dates - dates[0]) / pd.Timedelta(days=365.25)), "year"
    return np.arange(len(times), dtype=float), "row"


def _break_table(record: Record, fitted: Fitted, ratio: bool) -> pd.DataFrame:
    ends = [
        profile.interval(position, 0.05)
        for profile, position in zip(fitted.network.profiles, fitted.positions, strict=True)
    ]
    table = tables.placed(
        record.times, fitted.positions, *np.array(ends, np.int64).reshape(-1, 2).T
    )
    table.insert(0, "site", record.sites.to_flat_index()[fitted.sites])
    table.insert(3, "shift", fitted.shifts)
    if ratio:
        table.insert(4, "ratio", np.exp(fitted.shifts))
    return table.assign(pvalue=fitted.pvalues, known=fitted.is_known)


@stored("changepoint.homogenised")
class Homogenised(Result, Exportable):
    """A network of stations, with the breaks of each removed.

    Attributes
    ----------
    breaks : DataFrame
        One row per break, by station and then by time. `position` counts the rows before it, and
        `time` labels the last of them. `shift` is the new level less the old one, against the
        neighbours; under `ratio=True` it is the log of the column `ratio`. `lower` to `upper` is a
        95% interval for the position, and `lower_time` to `upper_time` its labels. `pvalue` is
        about the least `alpha` at which the break would stay. `known` says whether the date was
        given.
    trends : DataFrame
        Each station's linear trend `before` and `after` the adjustment: per year if the rows are
        dated, and otherwise per row. Under `ratio=True` it is that of the logs.
    nobs, n_outliers : int
        The values that the fit used, and those that it passed over as outliers. Outliers are
        adjusted like other values.
    seconds : float
    """

    _data_attributes = ("_record", "_network", "_layout")

    def __init__(self, record: Record, options: Options, layout: Layout, fitted: Fitted) -> None:
        # Sites are searched in the order of their coordinates, and listed in that of y.
        order = np.argsort(fitted.sites, kind="stable")
        network = fitted.network
        self._record = record
        self._options = options
        self._layout = layout
        self._network = network._replace(profiles=[network.profiles[j] for j in order])
        self._steps = fitted.sites[order], fitted.positions[order], fitted.shifts[order]
        self._has_drift = fitted.has_drift
        self._shape = record.values.shape
        self.breaks = _break_table(record, fitted, options.ratio).iloc[order].reset_index(drop=True)

        time, self._time_unit = _elapsed(record.times)
        values = on_fitted_scale(record.values[:, network.used], options.ratio)
        slopes = np.full((len(record.sites), 2), np.nan)
        slopes[network.used, 0] = trends(values, time, record.time_covariates)
        values += shift_surface(self._shape, *self._steps)[:, network.used]
        slopes[network.used, 1] = trends(values, time, record.time_covariates)
        self.trends = pd.DataFrame(slopes, record.sites, ["before", "after"])
        self.nobs = int(np.sum(~np.isnan(network.anomalies)))
        self.n_outliers = int(np.sum(~np.isnan(values))) - self.nobs
        self.seconds = 0.0

    @property
    def adjusted(self) -> pd.DataFrame | FloatArray:
        """y with every station brought to the level of its last segment.

        It is a DataFrame if y had labels, and otherwise an array. A grid gives an array of its own
        shape; `y.copy(data=fit.adjusted)` turns that into a DataArray.
        """
        record = self._record
        order, labelled, grid = self._layout
        shifts = shift_surface(self._shape, *self._steps)
        values = record.values * np.exp(shifts) if self._options.ratio else record.values + shifts
        back = order.argsort()
        values = values[back]
        if grid is not None:
            return np.moveaxis(values.reshape(-1, *grid[:2]), 0, grid[2])
        return pd.DataFrame(values, record.times[back], record.sites) if labelled else values

    def remove_data(self) -> Self:
        """Drop the values and their times, in place, so that the fit can be shared.

        `breaks` stays without its columns of times, and so do `trends` and the summary.
        """
        self.breaks = self.breaks.drop(columns=tables.TIME_COLUMNS, errors="ignore")
        return super().remove_data()

    def summary(self) -> Summary:
        """The number of breaks, the largest of them, and the network's trend before and after."""
        options = self._options
        breaks = self.breaks
        n_sites = int(self.trends["before"].notna().sum())
        before, after = self.trends.mean()
        facts = {
            "Record": f"{self._shape[0]:,} times, {n_sites:,} stations",
            "Seasons": ", ".join(f"{period:.5g} rows" for period in options.periods) or "none",
            "Breaks": f"{len(breaks):,} at {breaks['site'].nunique():,} station(s), "
            f"with alpha = {options.alpha:g}",
            "Outliers passed over": self.n_outliers,
            "Mean trend": f"{before:.3g} before and {after:.3g} after, per {self._time_unit}"
            + (", in logs" if options.ratio else ""),
        }
        shown = {}
        if len(breaks):
            largest = breaks.loc[breaks["shift"].abs().nlargest(_BREAKS_SHOWN).index.sort_values()]
            caption = "Breaks" if len(largest) == len(breaks) else "The largest breaks"
            dated = "time" in breaks and not breaks["time"].equals(breaks["position"] - 1)
            shown[caption] = tables.abridged(largest, dated)
        notes = ["Shifts are relative to each station's neighbours. What all share is kept."]
        if self._has_drift:
            notes.append(
                "Stations drift steadily from their neighbours; that is kept (see trend=)."
            )
        return Summary("Homogenised network", facts, shown, notes)

    def plot(self, ax: Axes | None = None, *, site: Hashable | None = None) -> Axes:
        """A station less its adjusted neighbours, with the fitted levels and the breaks' intervals.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw; by default, a new figure.
        site : label, optional
            The station; by default, the one that was adjusted most.
        """
        from statera.changepoint.plots import plot_station

        record = self._record
        network = self._network
        shifts = shift_surface(self._shape, *self._steps)[:, network.used]
        labels = record.sites[network.used].tolist()
        if site is not None and site not in labels:
            raise InputError(f"site={site!r} is not one of the stations that were searched.")
        at = int(shifts.std(axis=0).argmax()) if site is None else labels.index(site)
        adjusted = network.anomalies + shifts / network.scales
        weights = network.links[[at]].toarray()[0]
        seen = ~np.isnan(adjusted) @ weights
        reference = np.nan_to_num(adjusted) @ weights / np.where(seen > 0, seen, np.nan)
        rest = (adjusted[:, at] - reference) * network.scales[at]
        rest -= np.nansum(rest) / max(np.sum(~np.isnan(rest)), 1)
        own = self.breaks[self._steps[0] == network.used[at]]
        name = f"{labels[at]} less neighbours" + (" (log)" if self._options.ratio else "")
        return plot_station(ax, record.times, rest - shifts[:, at], -shifts[:, at], own, name)

    def compare_r(self) -> Comparison:
        """Check the shifts, the adjusted series, the trends and the intervals with R's `lm`.

        R is given the breaks and the weights, and repeats the joint fit. It does not search.
        """
        from statera.changepoint.r.homogenisation import compare

        time = _elapsed(self._record.times)[0]
        return compare(
            self, self._record, self._options, self._network, self._steps, self._layout, time
        )
