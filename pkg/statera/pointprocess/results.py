"""The autocorrelogram of one series."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_int
from statera._core.errors import InputError, warn
from statera._core.results import Result
from statera._core.storage import stored
from statera._core.summary import Summary
from statera.pointprocess.cross import CrossCorrelogram
from statera.pointprocess.inference import Portmanteau
from statera.pointprocess.moments import Moments

if TYPE_CHECKING:
    from statera._r.comparison import Comparison
    from statera.pointprocess.fitting import Plan


@stored("pointprocess.result", was="pointprocess.results.Correlogram")
class Correlogram(Result):
    """Autocorrelations of the latent log intensity of a point-process series.

    Attributes
    ----------
    acf, pvalues, bounds : Series
        Autocorrelation, p-value and upper bound by lag, from 1.
    bound : float
        The bound at the first lag. Theorem 3's bound is the same at every lag.
    portmanteau : (statistic, pvalue)
        The test of all lags together.
    counts : DataFrame
        Events by period and bin.
    observed : Series
        False for periods left out.
    bins : Index
        The bins used: those that are not empty.
    nobs : int
        The number of observed periods.
    level, method
        The size of the bound, and "asymptotic" or "permutation".
    dropped : dict
        The number of events left out, by reason.
    notes : list of str
        The warnings that the fit gave.
    seconds : float
        Time of the fit.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        portmanteau: Portmanteau,
        counts: pd.DataFrame,
        bins: pd.Index,
        moments: Moments,
        plan: "Plan",
        notes: list[str],
        seconds: float,
    ) -> None:
        self.acf, self.bounds, self.pvalues = table["acf"], table["bound"], table["pvalue"]
        self.bound = float(self.bounds.dropna().iloc[0])
        self.portmanteau, self.counts, self.bins = portmanteau, counts, bins
        self.observed = pd.Series(plan.observed, counts.index, name="observed", copy=True)
        self.nobs = int(plan.observed.sum())
        self.level, self.method = plan.level, plan.method
        self.notes, self.seconds = notes, seconds
        self.dropped: dict[str, int] = {}
        self._moments, self._plan = moments, plan
        self._raw: dict[str, Any] | None = None
        self._group: int | None = None

    @property
    def expected(self) -> pd.DataFrame:
        """The fitted mean count by period and bin; NaN in unobserved periods."""
        means = self._moments.expected
        if means is None:
            means = self.counts.loc[self._plan.observed, self.bins].mean().to_numpy()
        values = np.where(self._plan.observed[:, None], means, np.nan)
        return pd.DataFrame(values, self.counts.index, self.bins)

    def gamma(self, lag: int) -> pd.DataFrame:
        """Gamma_k: the covariance of log intensities, a row's bin now with a column's `lag` later.

        An entry whose product is zero is -inf, with a warning.
        """
        lag = check_int(lag, "lag")
        if lag and not self._moments.pairs(lag):
            raise InputError(f"No two observed periods are {lag} apart.")
        matrix = self._moments.gamma(lag) if lag else self._moments.gamma0.copy()
        if np.isinf(matrix).any():
            warn(f"Gamma_{lag} is -inf where a zero product has no logarithm.")
        return pd.DataFrame(matrix, self.bins, self.bins)

    def cross(self, other: "Correlogram", *, max_lag: int | None = None) -> CrossCorrelogram:
        """The cross-correlogram with another series over the same periods.

        Parameters
        ----------
        other : Correlogram
            Its bins may differ. Each series keeps its own trend, season and unobserved periods.
        max_lag : int, optional
            Lags run from -max_lag to max_lag; at a positive lag, `other` comes later.
        """
        if not isinstance(other, Correlogram):
            raise InputError("other must be a result of point_acf or count_acf for one series.")
        return CrossCorrelogram(self, other, len(self.acf) if max_lag is None else max_lag)

    def summary(self) -> Summary:
        """The series, the joint test and the table of lags."""
        plan = self._plan
        removed = [f"trend of degree {plan.degree}"] * bool(plan.degree)
        removed += [f"season of {codes.max() + 1} levels" for codes in plan.seasons]
        facts = {
            "Periods": self.nobs,
            "Unobserved periods": len(self.counts) - self.nobs,
            "Bins": len(self.bins),
            "Events": int(self.counts.to_numpy()[plan.observed].sum()),
            **{f"Events dropped, {reason}": n for reason, n in self.dropped.items()},
            "Adjusted for": ", ".join(removed) or "nothing",
            "Bound": f"{self.method}, level {self.level:g}",
            "Portmanteau p-value": self.portmanteau.pvalue,
        }
        table = pd.concat([self.acf, self.bounds, self.pvalues], axis=1)
        notes = self.notes + self._edge_note()
        return Summary("Point-process autocorrelogram", facts, {"Lags": table}, notes)

    def _edge_note(self) -> list[str]:
        """Say from which lag the term that Theorem 3 neglects adds a quarter to the variance."""
        if self.method != "asymptotic" or self._plan.basis is not None:
            return []
        lags, spread = self.acf.index, np.trace(self._moments.covariance)
        affected = lags[2 * len(self.bins) * lags > 0.25 * (len(self.counts) - lags) * spread]
        return [
            f"The counts vary little, so from lag {lag} Theorem 3's bound is too low, and its "
            "p-values and the portmanteau's too small. Use method='permutation'."
            for lag in affected[:1]
        ]

    def plot(self, ax: Any = None) -> Any:
        """Draw the correlogram with its bound, and return the axes."""
        from statera.pointprocess.plots import plot_correlogram

        return plot_correlogram(self.acf, self.bounds, self.level, "Autocorrelation", ax)

    def plot_gamma(self, lag: int = 1, ax: Any = None) -> Any:
        """Draw Gamma_k as a heat map, and return the axes."""
        from statera.pointprocess.plots import plot_gamma

        return plot_gamma(self.gamma(lag), lag, ax)

    def compare_r(self) -> "Comparison":
        """Bin the events in R, apply a literal transcription of the formulas, and compare."""
        from statera.pointprocess.r_check import compare

        return compare({"": self}, self.seconds)
