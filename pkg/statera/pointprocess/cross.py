"""The cross-correlogram of a point-process series with another, or with a covariate."""

import time
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from statera._core.arguments import check_int
from statera._core.blas import one_blas_thread
from statera._core.errors import InputError, listing, warn
from statera._core.results import Result
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import BoolArray, FloatArray
from statera.pointprocess.chisquare import WeightedChiSquare
from statera.pointprocess.moments import Moments, lagged_sum, least_ratio, logarithm
from statera.pointprocess.plan import MOST_LAGS
from statera.pointprocess.records import Covariate, Source

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison


def _own_products(series: FloatArray) -> FloatArray:
    """Traces of the lagged products, from lag 0 to the root of the series' length."""
    n = len(series)
    return np.array([np.vdot(series[: n - h], series[h:]) for h in range(int(np.sqrt(n)) + 1)])


def bartlett_factor(first: FloatArray, second: FloatArray) -> float:
    """How much two series' own autocorrelation inflates the variance of a cross product."""
    a, b = _own_products(first), _own_products(second)
    return max(1.0, 1 + 2 * float(a[1:] @ b[1:] / (a[0] * b[0])))


def _covariate_weights(moments: Moments, x: FloatArray) -> FloatArray:
    """Bartlett's formula as a matrix, since the intensity is persistent and the noise is not."""
    own, e = _own_products(x), moments.residuals
    matrix = sum(own[h] / own[0] * lagged_sum(e, e, h) for h in range(len(own)))
    values = np.maximum(np.linalg.eigvalsh(matrix + np.transpose(matrix) - e.T @ e), 0)
    if not values.any():
        return moments.eigenvalues
    return np.asarray(values * np.trace(moments.covariance) / values.sum())


def _observed(side: Source | Covariate) -> BoolArray:
    return side.plan.observed if isinstance(side, Source) else side.values.notna().to_numpy()


def _residuals(side: Source | Covariate) -> FloatArray:
    return side.moments.residuals if isinstance(side, Source) else side.residuals[:, None]


def _lagged_total(first: np.ndarray, second: np.ndarray, lag: int) -> float:
    return float(
        lagged_sum(first[:, None].astype(float), second[:, None].astype(float), lag).item()
    )


def cross_gamma(first: Source, second: Source | Covariate, lag: int) -> FloatArray:
    """Covariances of the first's log intensities with the second's, or with the covariate."""
    pairs = _lagged_total(_observed(first), _observed(second), lag)
    products = lagged_sum(_residuals(first), _residuals(second), lag) / (pairs or np.nan)
    if isinstance(second, Covariate):  # by Stein's lemma, no logarithm is needed
        return products
    a, b = first.moments, second.moments
    floored = a.centred and b.centred
    return logarithm(1 + products, least_ratio(a.covariance, b.covariance) if floored else 0.0)


def correlate(
    first: Source, second: Source | Covariate, max_lag: int
) -> tuple[pd.DataFrame, float]:
    """The table of lags, and Bartlett's factor."""
    a, lags = first.moments, pd.RangeIndex(-max_lag, max_lag + 1, name="lag")
    if isinstance(second, Source):
        b = second.moments
        weights, scale, noise = (a.eigenvalues, b.eigenvalues), a.trace * b.trace, b.noise
    else:
        x = second.residuals
        weights, scale, noise = (_covariate_weights(a, x), np.ones(1)), a.trace, x**2
    inflation = bartlett_factor(_residuals(first), _residuals(second))
    law = WeightedChiSquare(weights[0] / scale, weights[1])
    quantile, table = law.isf(first.plan.level), np.full((len(lags), 4), np.nan)
    for row, lag in enumerate(lags):
        gamma = cross_gamma(first, second, lag) / np.sqrt(scale)
        variance = _lagged_total(a.noise, noise, lag) * inflation
        if np.isfinite(value := float(np.linalg.norm(gamma))) and variance > 0:
            size = _lagged_total(_observed(first), _observed(second), lag) ** 2 / variance
            signed = gamma.sum() / np.sqrt(gamma.size)
            table[row] = value, np.sqrt(quantile / size), law.sf(size * value**2), signed
    return pd.DataFrame(table, lags, ["ccf", "bound", "pvalue", "signed"]), inflation


@stored("pointprocess.cross", was="pointprocess.cross.CrossCorrelogram")
class CrossCorrelogram(Result):
    """Correlations between one series now and another, or a covariate, some periods later.

    Attributes
    ----------
    ccf, pvalues, bounds : Series
        Cross-correlation, p-value and upper bound by lag, under independence of the two series.
    signed : Series
        The part of `ccf` in which all bins move the same way, with its sign.
    pvalue : float
        Bonferroni's test of all lags together.
    inflation : float
        The variance factor that allows for each series' own autocorrelation.
    level, seconds : float
        The size of the bound, and the time of the fit.
    """

    _data_attributes = ("_sides",)

    def __init__(self, first: Source, second: Source | Covariate, max_lag: int) -> None:
        began = time.perf_counter()
        max_lag = check_int(max_lag, "max_lag", 0, min(MOST_LAGS, len(first.counts) - 1))
        self._sides, self.level = (first, second), first.plan.level
        self._covariate = None if isinstance(second, Source) else str(second.values.name)
        self._kept: dict[int, pd.DataFrame] = {}
        with one_blas_thread():
            frame, self.inflation = correlate(first, second, max_lag)
        self.ccf, self.bounds, self.pvalues, self.signed = (frame[name] for name in frame)
        if len(undefined := frame.index[self.ccf.isna()]):
            message = (
                f"Lag(s) {listing(undefined)} have no observed pair, or a product with no logarithm"
            )
            if len(undefined) == len(frame):
                raise InputError(f"{message}. Use fewer bins, or series that overlap.")
            warn(f"{message}, and are NaN.")
        self.pvalue = min(1.0, float(self.pvalues.min() * self.pvalues.count()))
        self.seconds = time.perf_counter() - began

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
            "Bonferroni p-value": self.pvalue,
        }
        table = pd.concat([self.ccf, self.bounds, self.pvalues, self.signed], axis=1)
        note = "At a positive lag the second series comes later."
        if self._covariate is not None:
            note = f"At a negative lag {self._covariate} comes before the events."
        return Summary("Point-process cross-correlogram", facts, {"Lags": table}, [note])

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the cross-correlogram with its bound, and return the axes.

        Parameters
        ----------
        ax : Axes, optional
            By default, those of a new figure.
        """
        from statera.pointprocess.plots import plot_correlogram

        return plot_correlogram(self.ccf, self.bounds, self.level, "Cross-correlation", ax)

    def plot_gamma(self, lag: int = 0, ax: "Axes | None" = None) -> "Axes":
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

    def compare_r(self) -> "Comparison":
        """Bin both series in R, apply a literal transcription of the formulas, and compare."""
        from statera.pointprocess.r_check import compare_cross

        return compare_cross(self, *self._sides)
