"""Autocorrelograms of many groups over the same periods and bins."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd

from statera._core.results import Result
from statera._core.storage import stored
from statera._core.summary import Summary
from statera.pointprocess.results import Correlogram

if TYPE_CHECKING:
    from statera._r.comparison import Comparison


@stored("pointprocess.grouped", was="pointprocess.grouped.GroupedCorrelograms")
class GroupedCorrelograms(Result):
    """One `Correlogram` per group; `result[label]` picks one.

    Attributes
    ----------
    fits : dict
        The correlograms by group.
    failed : dict
        For each group without a correlogram, the reason.
    acf, pvalues, bounds : DataFrame
        Lags by groups.
    bound : Series
        Each group's bound at the first lag.
    dropped : dict
        The number of events left out, by reason.
    seconds : float
        Time of all the fits.
    """

    def __init__(
        self,
        fits: dict[Any, Correlogram],
        failed: dict[Any, str],
        by: Any,
        dropped: dict[str, int],
        seconds: float,
    ) -> None:
        self.fits, self.failed, self.dropped, self.seconds = fits, failed, dropped, seconds
        groups = pd.Index(list(fits), name=by, tupleize_cols=False)
        self.acf, self.pvalues, self.bounds = (
            pd.concat([getattr(fit, name) for fit in fits.values()], axis=1).set_axis(
                groups, axis=1
            )
            for name in ("acf", "pvalues", "bounds")
        )
        self.bound = pd.Series([fit.bound for fit in fits.values()], groups, name="bound")

    def __getitem__(self, group: Any) -> Correlogram:
        if group in self.failed:
            raise KeyError(f"Group {group} has no correlogram. {self.failed[group]}")
        return self.fits[group]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.fits)

    def __len__(self) -> int:
        return len(self.fits)

    @property
    def counts(self) -> pd.DataFrame:
        """Events by group and period (rows) and bin."""
        return pd.concat(
            {g: fit.counts for g, fit in self.fits.items()}, names=[self.bound.index.name]
        )

    def summary(self) -> Summary:
        """One row per group, and why any group failed."""
        table = pd.DataFrame({"acf at lag 1": self.acf.iloc[0], "bound": self.bound})
        table["lags above"] = (self.acf > self.bounds).sum()
        table["portmanteau p"] = [fit.portmanteau.pvalue for fit in self.fits.values()]
        facts = {"Groups": len(self.fits), "Failed groups": len(self.failed)}
        facts |= {f"Events dropped, {reason}": n for reason, n in self.dropped.items()}
        notes = [f"{group}: {reason}" for group, reason in self.failed.items()]
        notes += [
            f"{group}: {note}" for group, fit in self.fits.items() for note in fit.summary().notes
        ]
        return Summary("Point-process autocorrelograms", facts, {"Groups": table}, notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw groups by lags as a heat map, dotted where above the bound; return the axes."""
        from statera.pointprocess.plots import plot_groups

        return plot_groups(self.acf, self.bounds, ax)

    def compare_r(self) -> "Comparison":
        """Compare every group's correlogram with R's."""
        from statera.pointprocess.r_check import compare

        return compare({f"{group}: ": fit for group, fit in self.fits.items()}, self.seconds)
