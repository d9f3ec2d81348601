"""The cross-correlogram of two point-process series."""

import time
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_int
from statera._core.blas import one_blas_thread
from statera._core.errors import InputError, listing, warn
from statera._core.results import Result
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray
from statera._inputs.labels import match_labels
from statera.pointprocess.chisquare import WeightedChiSquare
from statera.pointprocess.moments import Moments, lagged_sum, logarithm

if TYPE_CHECKING:
    from statera._r.comparison import Comparison
    from statera.pointprocess.results import Correlogram


def _bartlett_factor(first: Moments, second: Moments) -> float:
    """How much the two series' own autocorrelation inflates the variance of a cross product."""
    reach = np.arange(int(np.sqrt(len(first.observed))) + 1)
    a, b = (
        np.array([(m.residuals[: len(m.residuals) - h] * m.residuals[h:]).sum() for h in reach])
        for m in (first, second)
    )
    return max(1.0, 1 + 2 * float(a[1:] @ b[1:] / (a[0] * b[0])))


@stored("pointprocess.cross", was="pointprocess.cross.CrossCorrelogram")
class CrossCorrelogram(Result):
    """Correlations between one series now and another some periods later.

    Attributes
    ----------
    ccf, pvalues, bounds : Series
        Cross-correlation, p-value and upper bound by lag, under independence of the two series.
    pvalue : float
        Bonferroni's test of all lags together.
    inflation : float
        The variance factor that allows for each series' own autocorrelation.
    level, seconds : float
        The size of the bound, and the time of the fit.
    """

    def __init__(self, first: "Correlogram", second: "Correlogram", max_lag: int) -> None:
        began, periods = time.perf_counter(), first.counts.index
        order = match_labels(
            periods,
            second.counts.index,
            "the first series",
            "the second (give both the same start and end)",
        )
        if (np.diff(order) != 1).any():
            raise InputError("The two series list their periods in different orders.")
        max_lag = check_int(max_lag, "max_lag", 0, min(10_000, len(periods) - 1))
        self._fits, self.level = (first, second), first.level
        a, b = first._moments, second._moments
        lags = pd.RangeIndex(-max_lag, max_lag + 1, name="lag")
        table = np.full((len(lags), 3), np.nan)
        with one_blas_thread():
            self.inflation = _bartlett_factor(a, b)
            law = WeightedChiSquare(a.eigenvalues / a.trace, b.eigenvalues / b.trace)
            quantile = law.isf(self.level)
            for row, lag in enumerate(lags):
                pairs = self._pairs(lag)
                if pairs and np.isfinite(norm := np.linalg.norm(self._gamma(lag))):
                    noise = lagged_sum(a.noise[:, None], b.noise[:, None], lag).item()
                    size, value = (
                        pairs**2 / noise / self.inflation,
                        norm / np.sqrt(a.trace * b.trace),
                    )
                    table[row] = value, np.sqrt(quantile / size), law.sf(size * value**2)
        frame = pd.DataFrame(table, lags, ["ccf", "bound", "pvalue"])
        self.ccf, self.bounds, self.pvalues = frame["ccf"], frame["bound"], frame["pvalue"]
        if len(undefined := lags[self.ccf.isna()]):
            message = (
                f"Lag(s) {listing(undefined)} have no observed pair, or a product with no logarithm"
            )
            if len(undefined) == len(lags):
                raise InputError(f"{message}. Use fewer bins, or series that overlap.")
            warn(f"{message}, and are NaN.")
        self.pvalue = min(1.0, float(self.pvalues.min() * self.pvalues.count()))
        self.seconds = time.perf_counter() - began

    def _pairs(self, lag: int) -> float:
        a, b = (fit._moments.observed[:, None].astype(float) for fit in self._fits)
        return float(lagged_sum(a, b, lag).item())

    def _gamma(self, lag: int) -> FloatArray:
        a, b = (fit._moments.residuals for fit in self._fits)
        return logarithm(1 + lagged_sum(a, b, lag) / self._pairs(lag))

    def gamma(self, lag: int) -> pd.DataFrame:
        """Covariances of log intensities: the first series' bins (rows) with the second's."""
        if check_int(lag, "lag", self.ccf.index[0]) not in self.ccf.dropna().index:
            raise InputError(f"Lag {lag} was not estimated.")
        return pd.DataFrame(self._gamma(lag), self._fits[0].bins, self._fits[1].bins)

    def summary(self) -> Summary:
        """The joint test and the table of lags."""
        facts = {
            "Level": self.level,
            "Variance inflation": self.inflation,
            "Bonferroni p-value": self.pvalue,
        }
        table = pd.concat([self.ccf, self.bounds, self.pvalues], axis=1)
        notes = ["At a positive lag the second series comes later."]
        return Summary("Point-process cross-correlogram", facts, {"Lags": table}, notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw the cross-correlogram with its bound, and return the axes."""
        from statera.pointprocess.plots import plot_correlogram

        return plot_correlogram(self.ccf, self.bounds, self.level, "Cross-correlation", ax)

    def plot_gamma(self, lag: int = 0, ax: Any = None) -> Any:
        """Draw the matrix at one lag as a heat map, and return the axes."""
        from statera.pointprocess.plots import plot_gamma

        return plot_gamma(self.gamma(lag), lag, ax)

    def compare_r(self) -> "Comparison":
        """Bin both series in R, apply a literal transcription of the formulas, and compare."""
        from statera.pointprocess.r_check import compare_cross

        return compare_cross(self)
