"""The autocorrelogram of one series."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_error_rate, check_int
from statera._core.blas import one_blas_thread
from statera._core.errors import DataRemovedError, DataWarning, InputError, listing, silenced, warn
from statera._core.parallel import check_n_jobs
from statera._core.results import Result
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._inputs.labels import match_labels
from statera._inputs.types import Matrix
from statera._r.exportable import Exportable
from statera.pointprocess.cross_results import CrossCorrelogram
from statera.pointprocess.fit import precision
from statera.pointprocess.fit.covariates import standardise, without_covariate
from statera.pointprocess.fit.records import Covariate, Estimates, Source
from statera.pointprocess.fit.time_scale import TimeScale, fit_time_scale
from statera.pointprocess.inputs import read_covariates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison

_MOST_BINS_UNASKED = 400  # beyond this, the jackknife takes too long to run for a summary


@stored("pointprocess.result", was="pointprocess.results.Correlogram")
class Correlogram(Result, Exportable):
    """Autocorrelations of the latent log intensity of a point-process series.

    Attributes
    ----------
    acf, pvalues, bounds : Series
        Autocorrelation, p-value and upper bound by lag, from 1. `acf` has no sign.
    bound : float
        The bound at the first lag.
    signed : Series
        The correlation of each bin with itself some periods later, pooled over the bins.
    portmanteau : (statistic, pvalue)
        The test of all lags together. Where a few outbursts hold much of the variance, the p-value
        combines the test of the counts with that of the capped counts.
    pacf, pacf_bounds : Series
        The partial autocorrelations of `signed`, and their bounds.
    order : int
        The order of autoregression that `pacf` suggests.
    dispersion : float
        The variance of the counting noise over that of Poisson counts, in long bins. It is 1 unless
        the events are clearly more regular than Poisson, as those with a refractory period are.
    effects : DataFrame
        For each covariate, the `effect` of one unit on the log of a period's total, with its `se`;
        and the cross-correlation `ccf` at lag 0, with its `pvalue`.
    counts : DataFrame
        Events by period and bin, before any merging.
    expected : DataFrame
        The fitted mean count by period and bin.
    observed : Series
        False for periods left out.
    part_periods : list of str
        "first" and "last", if the record covers only part of that period.
    bins : Index
        The bins used: those that are not empty, with sparse ones merged.
    merged_into : Series
        For each column of `counts`, its label in `bins`.
    nobs : int
        The number of observed periods.
    estimator, method, level
        "centred" or "paper"; "asymptotic" or "permutation"; and the size of the bound.
    dropped : dict
        The number of events left out, by reason.
    notes : list of str
        The warnings that the fit gave.
    seconds : float
        Time of the fit.
    """

    _data_attributes = ("counts", "observed", "_source")

    def __init__(
        self,
        estimates: Estimates,
        source: Source,
        dropped: dict[str, int] | None = None,
        part_periods: Sequence[str] = (),
    ) -> None:
        table, plan, counting = estimates.table, source.plan, source.moments.counting
        self.acf = table["acf"]
        self.signed = table["signed"]
        self.bounds = table["bound"]
        self.pvalues = table["pvalue"]
        self.bound = float(self.bounds.dropna().iloc[0])
        self.portmanteau = estimates.portmanteau
        self.dispersion = 1.0 if counting is None else counting.dispersion
        self.effects = estimates.effects
        self.counts = source.counts
        self.bins = source.bins
        self.observed = pd.Series(plan.observed, source.counts.index, name="observed", copy=True)
        self.nobs = int(plan.observed.sum())
        self.part_periods = list(part_periods)
        self.estimator = "centred" if plan.centred else "paper"
        self.level = plan.level
        self.method = plan.method
        self.notes = estimates.notes
        self.seconds = estimates.seconds
        self.dropped = dropped or {}
        self._source = source
        self._outline = source.outline
        self._remarks = estimates.remarks
        # These are computed on first use, and outlive remove_data().
        self._errors: precision.Precision | None = None
        self._kept: dict[int, pd.DataFrame] = {}
        self._time_scales: dict[float, tuple[TimeScale, list[str]]] = {}

    def _precision(self) -> precision.Precision:
        if self._errors is None:
            with one_blas_thread():
                self._errors = precision.jackknife(self._source.moments, self.signed.to_numpy())
        return self._errors

    @property
    def pacf(self) -> pd.Series:
        """The partial autocorrelations of `signed`, which vanish beyond the order of an AR."""
        values = precision.partial_autocorrelations(self.signed.to_numpy())
        return pd.Series(values, self.acf.index, name="pacf")

    @property
    def pacf_bounds(self) -> pd.Series:
        """The size that a partial autocorrelation of zero exceeds with chance `level`."""
        errors = self._precision()
        return pd.Series(errors.quantile(self.level) * errors.partial, self.acf.index, name="bound")

    @property
    def order(self) -> int:
        """The order of autoregression that `pacf` suggests, allowing for the many lags tried."""
        return precision.suggested_order(self.pacf.to_numpy(), self._precision(), self.level)

    def conf_int(
        self, alpha: float = 0.05, kind: Literal["acf", "signed", "partial"] = "acf"
    ) -> pd.DataFrame:
        """Intervals by lag, in columns `lower` and `upper`.

        Noise adds to `acf`, so a value under its bound may lie above its own interval.

        Parameters
        ----------
        alpha : float
            One minus the coverage.
        kind : {"acf", "signed", "partial"}
            Whether they are for `acf`, `signed` or `pacf`.
        """
        alpha = check_error_rate(alpha)
        errors = self._precision()
        if check_choice(kind, "kind", ("acf", "signed", "partial")) == "acf":
            lower, upper = precision.norm_interval(self.acf.to_numpy(), errors, alpha)
        else:
            values = self.signed if kind == "signed" else self.pacf
            half = errors.quantile(alpha) * (errors.signed if kind == "signed" else errors.partial)
            lower, upper = np.clip([values - half, values + half], -1, 1)
        if self._outline.poisson_like:  # noise shrinks the values by an unknown factor
            lower = np.where(lower < 0, -1, lower)
            upper = np.where(upper > 0, 1, upper)
        return pd.DataFrame({"lower": lower, "upper": upper}, self.acf.index)

    def time_scale(self, alpha: float = 0.05) -> TimeScale:
        """How long the dependence lasts, in periods, with its interval.

        This is tau in the curve A exp(-lag / tau) that fits `signed` best. It does not depend on
        the size of the counting noise. A trend or a season that the fit was not adjusted for
        lengthens it. There is a warning if the curve does not fit, or if there is no dependence.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        TimeScale
            The `estimate`, and the interval's ends `lower` and `upper`.

        Examples
        --------
        >>> import statera as st
        >>> series = st.pointprocess.simulate_cox(2000, ar=0.8, sd=0.3, seed=1)  # tau is 4.48
        >>> found = st.point_acf(series.points).time_scale()
        >>> 3 < found.lower < 4.48 < found.upper < 7
        True
        """
        alpha = check_error_rate(alpha)
        if alpha not in self._time_scales:
            with one_blas_thread():
                fitted = fit_time_scale(self._source.moments, self.signed.to_numpy(), alpha)
            self._time_scales[alpha] = fitted
        found, notes = self._time_scales[alpha]
        for note in notes:
            warn(note)
        return found

    @property
    def merged_into(self) -> pd.Series:
        """For each column of `counts`, its label in `bins`; None if it is empty."""
        labels = [self.bins[code] if code >= 0 else None for code in self._outline.members]
        return pd.Series(labels, self._outline.bin_labels, object, "merged_into")

    @property
    def expected(self) -> pd.DataFrame:
        """The fitted mean count by period and bin; NaN in unobserved periods."""
        source = self._source
        means = source.moments.expected
        means = source.merged.mean(axis=0) if means is None else means
        values = np.where(source.plan.observed[:, None], means, np.nan)
        return pd.DataFrame(values, source.counts.index, self.bins)

    def gamma(self, lag: int) -> pd.DataFrame:
        """Gamma_k: the covariance of log intensities, a row's bin now with a column's `lag` later.

        An entry that has no logarithm is -inf, with a warning.

        Parameters
        ----------
        lag : int
            In periods, from 0.
        """
        if (lag := check_int(lag, "lag")) in self._kept:
            return self._kept[lag].copy()
        matrix = self._gamma(lag)
        if np.isinf(matrix).any(axis=None):
            warn(f"gamma({lag}) is -inf where a zero product has no logarithm.")
        return matrix

    def _gamma(self, lag: int) -> pd.DataFrame:
        moments = self._source.moments
        if lag and not moments.pairs(lag):
            raise InputError(f"No two observed periods are {lag} apart.")
        matrix = moments.gamma(lag) if lag else moments.gamma0.copy()
        return pd.DataFrame(matrix, self.bins, self.bins)

    def cross(
        self,
        other: Correlogram | Hashable | Matrix,
        *,
        max_lag: int | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> CrossCorrelogram:
        """The cross-correlogram with another series over the same periods, or with a covariate.

        Parameters
        ----------
        other : Correlogram, covariate's name, or one value per period
            A correlogram's bins may differ, and each series keeps its own adjustment. For one of
            this fit's covariates, the series is adjusted for all but that one. Covariates are
            adjusted as the series is.
        max_lag : int, optional
            Lags run from -max_lag to max_lag; at a positive lag, `other` comes later. By
            default, this fit's last lag.
        n_jobs, progress : optional
            Parallel workers for the joint test's permutations, and whether to show a progress bar.
        """
        check_n_jobs(n_jobs)
        max_lag = len(self.acf) if max_lag is None else max_lag
        second: Source | Covariate
        if isinstance(other, Correlogram):
            first, second = self._with_series(other)
        else:
            first, second = self._with_covariate(other)
        return CrossCorrelogram(first, second, max_lag, n_jobs, progress)

    def _with_series(self, other: Self) -> tuple[Source, Source]:
        name = "the second (give both the same start and end)"
        order = match_labels(self.counts.index, other.counts.index, "the first series", name)
        if (np.diff(order) != 1).any():
            raise InputError("The two series list their periods in different orders.")
        return self._source, other._source

    def _with_covariate(self, other: Hashable | Matrix) -> tuple[Source, Covariate]:
        source = self._source
        given = source.plan.covariates
        if np.isscalar(other) or isinstance(other, Result) or other is None:
            if given is None or other not in list(given.columns):
                known = "" if given is None else f" ({listing(given.columns)})"
                raise InputError(
                    "other must be a result of point_acf or count_acf for one series, the name of "
                    f"one of this fit's covariates{known}, or one value per period."
                )
            values = given[other]
            source = without_covariate(source, other)
        else:
            table = read_covariates(other, source.counts.index, "other")
            if table.shape[1] != 1:
                raise InputError(f"other must be one covariate, not {listing(table.columns)}.")
            values = table.iloc[:, 0]
        return source, standardise(values, source)

    def remove_data(self) -> Self:
        """Drop the events, the counts and the periods' labels, in place.

        The estimates stay, with `gamma` at the correlogram's lags, the time scale at the default
        `alpha` and, up to 400 bins, the intervals.
        """
        with suppress(InputError, DataRemovedError), silenced(DataWarning):
            self.time_scale()
        if len(self.bins) <= _MOST_BINS_UNASKED:
            self._precision()
        if not self._kept:
            self._kept = {lag: self._gamma(lag) for lag in [0, *self.acf.dropna().index.tolist()]}
        return super().remove_data()

    def summary(self) -> Summary:
        """The series, the joint test, the table of lags and the covariates' effects."""
        outline = self._outline
        facts = {
            "Periods": self.nobs,
            "Unobserved periods": outline.periods - self.nobs,
            "Bins": len(self.bins),
            "Events": outline.events,
            **{f"Events dropped, {reason}": n for reason, n in self.dropped.items()},
            "Adjusted for": ", ".join(outline.adjustments) or "nothing",
            "Estimator": self.estimator,
            "Bound": f"{self.method}, level {self.level:g}",
            "Portmanteau p-value": self.portmanteau.pvalue,
        }
        if self.dispersion != 1:
            facts["Dispersion"] = self.dispersion
        if len(self.bins) <= _MOST_BINS_UNASKED:
            facts["Suggested AR order"] = self.order
        columns = [self.acf, self.bounds, self.pvalues, self.signed, self.pacf]
        tables = {"Lags": pd.concat(columns, axis=1)}
        tables |= {"Covariates": self.effects} if len(self.effects) else {}
        notes = self.notes + self._remarks + part_remarks(self.part_periods, self.estimator)
        return Summary("Point-process autocorrelogram", facts, tables, notes)

    def plot(
        self, ax: Axes | None = None, *, kind: Literal["acf", "signed", "partial"] = "acf"
    ) -> Axes:
        """Draw a correlogram, and return the axes.

        Parameters
        ----------
        ax : Axes, optional
            By default, those of a new figure.
        kind : {"acf", "signed", "partial"}
            `acf` with its bound, `signed` with its intervals, or `pacf` with its bounds.
        """
        from statera.pointprocess.plots import plot_correlogram, plot_signed

        if check_choice(kind, "kind", ("acf", "signed", "partial")) == "signed":
            return plot_signed(self.signed, self.conf_int(self.level, kind), self.level, ax)
        if kind == "acf":
            return plot_correlogram(self.acf, self.bounds, self.level, "Autocorrelation", ax)
        label = "Partial autocorrelation"
        return plot_correlogram(self.pacf, self.pacf_bounds, self.level, label, ax, two_sided=True)

    def plot_gamma(self, lag: int = 1, ax: Axes | None = None) -> Axes:
        """Draw Gamma_k as a heat map, and return the axes.

        Parameters
        ----------
        lag : int
            In periods, from 0.
        ax : Axes, optional
            By default, those of a new figure.
        """
        from statera.pointprocess.plots import plot_gamma

        return plot_gamma(self.gamma(lag), lag, ax)

    def compare_r(self) -> Comparison:
        """Bin the events in R, apply a literal transcription of the formulas, and compare."""
        from statera.pointprocess.r.check import compare_series

        return compare_series(self, self._source)


def part_remarks(part_periods: Sequence[str], estimator: str) -> list[str]:
    """What became of the periods that the record covers only in part."""
    fate = "left out" if estimator == "centred" else "counted as whole, as in the paper"
    return [f"The {end} period is only partly observed, and was {fate}." for end in part_periods]
