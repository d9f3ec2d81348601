"""The result of GEV regression."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statera._core.arguments import check_choice, check_probability
from statera._core.results import RegressionResult
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._inputs.types import Table
from statera._r.exportable import Exportable
from statera.tail.maxima import estimates, tables
from statera.tail.maxima.fitted import FittedMaxima

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison
    from statera._r.counterpart import Counterpart


@stored("tail.maxima.result")
class GevResult(RegressionResult, Exportable):
    """A fitted GEV regression.

    Each prediction is a table with an estimate and its bounds `lower` and `upper`. It has a row
    for each row of `newdata`, where a new label or place is an ungauged site. Without `newdata` it
    has one for each gauged site, at the mean of any covariate that varies there, such as the year.
    A list of periods, probabilities or values adds an outer level to the index.

    Attributes
    ----------
    formula : str
    link : {"identity", "log"}
    tail : {"upper", "lower"}
    params : Series
        The coefficients of the location, or of its log. `bse`, `pvalues`, `conf_int()`,
        `cov_params()` and `coef_table()` belong to them.
    scale_params, scale_bse : Series
        Those of the log scale or, with the log link, of log(scale / location).
    shape_params, shape_bse : Series
        Those of the shape.
    nobs, n_parameters : int
        The maxima, and the parameters as AIC and BIC count them.
    converged : bool
    seconds : float
        The time that the fit took.
    """

    _data_attributes: ClassVar[tuple[str, ...]] = ("_fitted",)

    def __init__(self, fitted: FittedMaxima, notes: list[str]) -> None:
        model = fitted.model
        estimate = fitted.estimate
        self._fitted = fitted
        self._notes = notes
        self._facts = estimates.facts(fitted)
        self._components = estimates.variance_components(fitted)
        self._covariance = estimate.cov_beta
        self._df = fitted.df
        self.formula = model.design.formula.text
        self.link = model.response.family.link
        self.tail = "upper" if fitted.parameters.sign > 0 else "lower"
        self.params = estimates.coefficients(fitted, "mean")[0]
        self.scale_params, self.scale_bse = estimates.coefficients(fitted, "scale")
        self.shape_params, self.shape_bse = estimates.coefficients(fitted, "shape")
        self._llf = None if fitted.clusters else estimates.log_likelihood(fitted)
        self.nobs = len(model.response.y)
        self.n_parameters = estimate.n_parameters
        self.converged = estimate.converged
        self.seconds = 0.0

    def record(self) -> FittedMaxima:
        """The model and estimate as plain records, for code that builds on a fit."""
        return self._fitted

    @property
    def _wald_df(self) -> float:
        return self._df

    @property
    def llf(self) -> float:  # type: ignore[override]
        """The log-likelihood without the shape's prior, with the random effects integrated out.

        A fit with `cluster=` has none of its own, so this is then that of a second fit, which takes
        the rows as independent. `aic` and `bic` then favour models that are too large; compare
        `log_density` on held-out years instead.
        """
        if self._llf is None:
            self._llf = estimates.log_likelihood(self._fitted)
        return self._llf

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * self.n_parameters - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return float(np.log(self.nobs) * self.n_parameters - 2 * self.llf)

    def cov_params(self) -> pd.DataFrame:
        """Covariance of the location's coefficients."""
        return pd.DataFrame(self._covariance, self.params.index, self.params.index, copy=True)

    def variance_components(self) -> pd.DataFrame:
        """The standard deviation `sd` of each random term, by parameter, and a field's `range`."""
        return self._components.copy()

    def parameters(self, newdata: Table | None = None) -> pd.DataFrame:
        """The estimated location, scale and shape.

        Parameters
        ----------
        newdata : table, optional
            By default the gauged sites.
        """
        return tables.parameters(self._fitted, newdata)

    def return_level(
        self,
        period: ArrayLike,
        newdata: Table | None = None,
        *,
        alpha: float = 0.05,
        average: bool = True,
    ) -> pd.DataFrame:
        """The value that one maximum in `period` passes, with an interval for its true value.

        Parameters
        ----------
        period : float or list of floats
            In blocks, which are usually years.
        newdata : table, optional
            By default the gauged sites.
        alpha : float
            The interval's error rate.
        average : bool
            Average over what is uncertain about the parameters, so that future values pass the
            level as often as they should. If false, use the estimated parameters as if they were
            known, as most software does. That level is passed too often, above all at new sites.
        """
        return tables.return_levels(self._fitted, period, newdata, alpha, average)

    def quantile(
        self,
        p: ArrayLike,
        newdata: Table | None = None,
        *,
        alpha: float = 0.05,
        average: bool = True,
    ) -> pd.DataFrame:
        """The p-quantile of a block's maximum, with an interval.

        Parameters
        ----------
        p : float or list of floats
            The 100-year level has p = 0.99 or, for minima, p = 0.01.
        newdata, alpha, average
            As in `return_level`.
        """
        return tables.quantiles(self._fitted, p, newdata, alpha, average)

    def exceedance_probability(
        self,
        value: ArrayLike,
        newdata: Table | None = None,
        *,
        alpha: float = 0.05,
        average: bool = True,
    ) -> pd.DataFrame:
        """The probability that a block's maximum is above a value, or its minimum below it.

        Parameters
        ----------
        value : float or list of floats
        newdata, alpha, average
            As in `return_level`.
        """
        return tables.probabilities(self._fitted, value, newdata, alpha, average)

    def return_period(
        self,
        value: ArrayLike,
        newdata: Table | None = None,
        *,
        alpha: float = 0.05,
        average: bool = True,
    ) -> pd.DataFrame:
        """One over `exceedance_probability`: the mean number of blocks between such values.

        Parameters
        ----------
        value : float or list of floats
        newdata, alpha, average
            As in `return_level`.
        """
        return tables.return_periods(self._fitted, value, newdata, alpha, average)

    def log_density(self, newdata: Table | None = None, *, average: bool = True) -> pd.Series:
        """The log of the density at each row's response. On held-out rows, its mean compares fits.

        Parameters
        ----------
        newdata : table, optional
            With the response. By default, the rows of the fit.
        average : bool
            As in `return_level`.
        """
        return tables.log_densities(self._fitted, newdata, average)

    def uniform_residuals(self, newdata: Table | None = None) -> pd.Series:
        """For each row, the probability of a more extreme value: uniform if the model is right.

        Parameters
        ----------
        newdata : table, optional
            Held-out rows with the response, whose probabilities average over what is uncertain.
            By default, the rows of the fit at the estimated parameters.
        """
        return tables.uniform_residuals(self._fitted, newdata)

    def summary(self) -> Summary:
        """The coefficients and the random terms of the location, scale and shape."""
        is_log = self.link == "log"
        facts = dict(self._facts)
        if np.isinf(self._df):
            facts |= {"Log-likelihood": self.llf, "AIC": self.aic}
        facts["Converged"] = self.converged
        shown = {"Log location" if is_log else "Location": self.coef_table()}
        further = {
            "Log of scale / location" if is_log else "Log scale": (
                self.scale_params,
                self.scale_bse,
            ),
            "Shape": (self.shape_params, self.shape_bse),
        }
        for title, (params, bse) in further.items():
            shown[title] = pd.DataFrame({"Estimate": params, "Std. Error": bse})
        if len(self._components):
            shown["Random terms"] = self._components.rename_axis([None, None])
        title = f"GEV regression for {'maxima' if self.tail == 'upper' else 'minima'}"
        return Summary(title, facts, shown, self._notes)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        newdata: Table | None = None,
        only: Hashable | None = None,
        alpha: float = 0.05,
        kind: Literal["exponential", "uniform"] = "exponential",
    ) -> Axes:
        """Q-Q plot of `uniform_residuals`, with the pointwise band of independent rows.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        newdata : table, optional
            Held-out rows, as in `uniform_residuals`.
        only : label, optional
            One gauged site of the fit's own rows; by default all.
        alpha : float
            The band's error rate.
        kind : {"exponential", "uniform"}
            The exponential scale spreads out the most extreme values, where misfit matters most.
        """
        from statera.tail.plots import qq_plot

        exponential = check_choice(kind, "kind", ("exponential", "uniform")) == "exponential"
        hazards = tables.cumulative_hazards(self._fitted, newdata, only)
        title = f"{len(hazards):,} {'maxima' if self.tail == 'upper' else 'minima'}"
        title += "" if only is None else f" of {only}"
        seen = np.ones(len(hazards), dtype=bool)
        return qq_plot(hazards, seen, exponential, check_probability(alpha, "alpha"), title, ax)

    def plot_return_levels(
        self, ax: Axes | None = None, *, only: Hashable | None = None, alpha: float = 0.05
    ) -> Axes:
        """One site's return level against the period, with its interval and its maxima.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        only : label, optional
            The site; by default the one with the longest record.
        alpha : float
            The interval's error rate.
        """
        from statera.tail.plots import return_level_plot

        return return_level_plot(tables.return_curve(self._fitted, only, alpha), ax)

    def plot_map(
        self,
        period: float = 100,
        newdata: Table | None = None,
        *,
        ax: Axes | None = None,
        show: Literal["level", "lower", "upper", "width"] = "level",
        coords: Sequence[str] | None = None,
        alpha: float = 0.05,
    ) -> Axes:
        """A map of the return level at ungauged places, with the gauges as dots.

        Parameters
        ----------
        period : float
            In blocks, which are usually years.
        newdata : table, optional
            The places to draw, with their covariates. By default the map is a surface around the
            gauges, with every other covariate at its mean.
        ax : matplotlib Axes, optional
        show : {"level", "lower", "upper", "width"}
            The level, a bound of its interval, or the distance between the bounds.
        coords : pair of column names, optional
            The coordinates in `newdata`; by default those of the first field or smooth of two.
        alpha : float
            The interval's error rate.
        """
        from statera.tail.maxima.maps import return_level_map

        period = tables.check_period(period, "period")
        check_choice(show, "show", ("level", "lower", "upper", "width"))
        return return_level_map(self._fitted, period, newdata, coords, show, alpha, ax)

    def _counterpart(self, portable: bool) -> Counterpart:
        from statera.tail.maxima.r.exchange import gev_counterpart

        return gev_counterpart(self._fitted, portable)

    def compare_r(self) -> Comparison:
        """Check the fit and its predictions in R.

        Where evd or mgcv has the model, it is fitted there too, beside a fit of ours without the
        shape's prior. Every model is checked against a transcription that uses evd's density.
        """
        from statera.tail.maxima.r.check import compare

        return self._with_script(compare(self))
