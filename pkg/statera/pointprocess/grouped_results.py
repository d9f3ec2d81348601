"""Autocorrelograms of many groups over the same periods and bins."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Self

import pandas as pd

from statera._core.results import Result
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._r.exportable import Exportable
from statera.pointprocess.fit.records import Estimates, Source
from statera.pointprocess.results import Correlogram, part_remarks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison


@stored("pointprocess.grouped", was="pointprocess.grouped.GroupedCorrelograms")
class GroupedCorrelograms(Result, Exportable):
    """One `Correlogram` per group; `result[label]` picks one.

    Attributes
    ----------
    fits : dict
        The correlograms by group.
    failed : dict
        For each group without a correlogram, the reason.
    acf, signed, pvalues, bounds : DataFrame
        Lags by groups.
    bound : Series
        Each group's bound at the first lag.
    counts : DataFrame
        Events by group and period (rows) and bin.
    dropped : dict
        The number of events left out, by reason.
    seconds : float
        Time of all the fits.
    """

    _data_attributes = ("_sources",)

    def __init__(
        self,
        fitted: dict[Hashable, tuple[Estimates, Source]],
        failed: dict[Hashable, str],
        by: Hashable,
        dropped: dict[str, int],
        part_periods: Sequence[str],
        seconds: float,
    ) -> None:
        fits = {group: Correlogram(*parts, None, part_periods) for group, parts in fitted.items()}
        self.fits = fits
        self.failed = failed
        self.dropped = dropped
        self.seconds = seconds
        self._sources = [source for _, source in fitted.values()]
        groups = pd.Index(list(fits), name=by, tupleize_cols=False)
        tables = [estimates.table for estimates, _ in fitted.values()]
        self.acf, self.signed, self.pvalues, self.bounds = (
            pd.concat([table[name] for table in tables], axis=1).set_axis(groups, axis=1)
            for name in ("acf", "signed", "pvalue", "bound")
        )
        self.bound = pd.Series([fit.bound for fit in fits.values()], groups, name="bound")

    def __getitem__(self, group: Hashable) -> Correlogram:
        if group in self.failed:
            raise KeyError(f"Group {group} has no correlogram. {self.failed[group]}")
        return self.fits[group]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.fits)

    def __len__(self) -> int:
        return len(self.fits)

    @property
    def counts(self) -> pd.DataFrame:
        """Events by group and period (rows) and bin."""
        return pd.concat(
            {g: fit.counts for g, fit in self.fits.items()}, names=[self.bound.index.name]
        )

    def time_scale(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each group's `Correlogram.time_scale`, in columns `estimate`, `lower` and `upper`.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        """
        rows = [fit.time_scale(alpha) for fit in self.fits.values()]
        return pd.DataFrame(rows, self.bound.index)

    def remove_data(self) -> Self:
        """Drop every group's data, in place. A correlogram picked out earlier keeps its own."""
        self.fits = {group: copy.copy(fit).remove_data() for group, fit in self.fits.items()}
        return super().remove_data()

    def summary(self) -> Summary:
        """One row per group, and why any group failed."""
        table = pd.DataFrame({"acf at lag 1": self.acf.iloc[0], "bound": self.bound})
        table["bins"] = [len(fit.bins) for fit in self.fits.values()]
        table["lags above"] = (self.acf > self.bounds).sum()
        table["portmanteau p"] = [fit.portmanteau.pvalue for fit in self.fits.values()]
        facts = {"Groups": len(self.fits), "Failed groups": len(self.failed)}
        facts |= {f"Events dropped, {reason}": n for reason, n in self.dropped.items()}
        first = next(iter(self.fits.values()))
        shared = part_remarks(first.part_periods, first.estimator)
        notes = shared + [f"{group}: {reason}" for group, reason in self.failed.items()]
        notes += [f"{group}: {note}" for group, fit in self.fits.items() for note in fit.notes]
        return Summary("Point-process autocorrelograms", facts, {"Groups": table}, notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw groups by lags as a heat map, dotted where above the bound; return the axes.

        Parameters
        ----------
        ax : Axes, optional
            By default, those of a new figure.
        """
        from statera.pointprocess.plots import plot_groups

        return plot_groups(self.acf, self.bounds, ax)

    def compare_r(self) -> Comparison:
        """Compare every group's correlogram with R's."""
        from statera.pointprocess.r.check import compare_groups

        return compare_groups(self, self._sources)
