"""The cross-correlogram of a point-process series with another, or with a covariate."""

from __future__ import annotations

import time
from typing import TYPE_CHECKING, Self

import pandas as pd

from statera._core.arguments import check_int
from statera._core.blas import one_blas_thread
from statera._core.errors import InputError, listing, warn
from statera._core.results import Result
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._r.exportable import Exportable
from statera.pointprocess.fit.cross import (
    are_centred,
    correlate,
    cross_gamma,
    joint_method,
    joint_pvalue,
)
from statera.pointprocess.fit.plan import MOST_LAGS
from statera.pointprocess.fit.records import Covariate, Source

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison

_JOINT_TESTS = {
    "asymptotic": "Bonferroni's bound",
    "permutation": "permutations, and Bonferroni's bound beyond them all",
}


@stored("pointprocess.cross", was="pointprocess.cross.CrossCorrelogram")
class CrossCorrelogram(Result, Exportable):
    """Correlations between one series now and another, or a covariate, some periods later.

    Attributes
    ----------
    ccf, pvalues, bounds : Series
        Cross-correlation, p-value and upper bound by lag, under independence of the two series.
    signed : Series
        The part of `ccf` in which all bins move the same way, with its sign.
    pvalue : float
        The test of all lags together.
    method : {"permutation", "asymptotic"}
        Whether that test shuffled the first series, or is Bonferroni's bound on `pvalues`.
    inflation : float
        The variance factor that allows for each series' own autocorrelation.
    level, seconds : float
        The size of the bound, and the time of the fit.
    """

    _data_attributes = ("_sides",)
    # The values in results that were stored without them. The second tells the R check whether
    # Bartlett's formula was applied to each pair of principal components.
    method = "asymptotic"
    _by_component = False

    def __init__(
        self,
        first: Source,
        second: Source | Covariate,
        max_lag: int,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> None:
        started = time.perf_counter()
        max_lag = check_int(max_lag, "max_lag", 0, min(MOST_LAGS, len(first.counts) - 1))
        self.level = first.plan.level
        self._sides = first, second
        self._covariate = None if isinstance(second, Source) else str(second.values.name)
        self._kept: dict[int, pd.DataFrame] = {}
        with one_blas_thread():
            frame, self.inflation = correlate(first, second, max_lag)
        self.ccf = frame["ccf"]
        self.bounds = frame["bound"]
        self.pvalues = frame["pvalue"]
        self.signed = frame["signed"]
        if len(undefined := frame.index[self.ccf.isna()]):
            message = (
                f"Lag(s) {listing(undefined)} have no observed pair, or a product with no logarithm"
            )
            if len(undefined) == len(frame):
                raise InputError(f"{message}. Use fewer bins, or series that overlap.")
            warn(f"{message}, and are NaN.")
        self.method = joint_method(first, second)
        self._by_component = are_centred(first, second)
        with one_blas_thread():
            self.pvalue = joint_pvalue(
                first, second, self.pvalues, self.inflation, n_jobs, progress
            )
        self.seconds = time.perf_counter() - started

    def gamma(self, lag: int) -> pd.DataFrame:
        """Covariances of the first series' log intensities (rows) with the second's.

        A covariate is one column, in units of its standard deviation.

        Parameters
        ----------
        lag : int
            One of the correlogram's lags.
        """
        if check_int(lag, "lag", self.ccf.index[0]) not in self.ccf.dropna().index:
            raise InputError(f"Lag {lag} was not estimated.")
        if lag in self._kept:
            return self._kept[lag].copy()
        first, second = self._sides
        columns = second.bins if isinstance(second, Source) else [second.values.name]
        return pd.DataFrame(cross_gamma(first, second, lag), first.bins, columns)

    def remove_data(self) -> Self:
        """Drop both series, in place. Every estimate stays; `compare_r` needs the data."""
        self._kept = {lag: self.gamma(lag) for lag in self.ccf.dropna().index.tolist()}
        return super().remove_data()

    def summary(self) -> Summary:
        """The joint test and the table of lags."""
        facts = {
            "Level": self.level,
            "Variance inflation": self.inflation,
            "Joint test": _JOINT_TESTS[self.method],
            "Joint p-value": self.pvalue,
        }
        table = pd.concat([self.ccf, self.bounds, self.pvalues, self.signed], axis=1)
        note = "At a positive lag the second series comes later."
        if self._covariate is not None:
            note = f"At a negative lag {self._covariate} comes before the events."
        return Summary("Point-process cross-correlogram", facts, {"Lags": table}, [note])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the cross-correlogram with its bound, and return the axes.

        Parameters
        ----------
        ax : Axes, optional
            By default, those of a new figure.
        """
        from statera.pointprocess.plots import plot_correlogram

        return plot_correlogram(self.ccf, self.bounds, self.level, "Cross-correlation", ax)

    def plot_gamma(self, lag: int = 0, ax: Axes | None = None) -> Axes:
        """Draw the matrix at one lag as a heat map, and return the axes.

        Parameters
        ----------
        lag : int
            One of the correlogram's lags.
        ax : Axes, optional
            By default, those of a new figure.
        """
        from statera.pointprocess.plots import plot_gamma

        return plot_gamma(self.gamma(lag), lag, ax)

    def compare_r(self) -> Comparison:
        """Bin both series in R, apply a literal transcription of the formulas, and compare."""
        from statera.pointprocess.r.check import compare_cross

        return compare_cross(self, *self._sides, self._by_component)
