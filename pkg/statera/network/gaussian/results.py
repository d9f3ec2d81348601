"""The result of a GNAR fit."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd

from statera._core.arguments import check_float
from statera._core.blas import one_blas_thread
from statera._core.errors import InputError, warn
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray
from statera.network.gaussian import relevance
from statera.network.gaussian.fit import covariance, criteria, diagnostics
from statera.network.gaussian.fit.least_squares import Solution, half_estimates
from statera.network.gaussian.fit.model import GNARModel
from statera.network.gaussian.forecast_methods import ForecastMethods
from statera.network.gaussian.forecasting.dynamics import Dynamics, Stationarity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison

_MOST_KEPT = 3_000  # coefficients whose robust covariance `remove_data` keeps


@stored("gnar.kept")
class _Kept(NamedTuple):
    """What outlives the data, though it is computed from them."""

    log_det: float
    caveats: list[str]
    robust_covariance: FloatArray | None


@stored("gnar.result", was="network.gaussian.result.GNARResult")
class GNARResult(ForecastMethods):
    """A fitted GNAR model.

    Attributes
    ----------
    params : Series
        Under R's names: `alpha1`, `beta1.2` (lag 1, stage 2), `lambda1.0` (first exogenous
        series, lag 0), `alpha1node3` (the third column of `y`), `alpha1 'north'` (a group),
        `intercept` or `interceptnode3`, and `sin(1/52)` for the first wave of a season of 52.
    sigma : float
        Pooled standard deviation of the noise.
    nobs, df_resid : int
        Rows of the stacked regression that were used, and those less the coefficients.
    network : Network
        With its nodes in the order of the columns of `y`.
    stages, intercept, cov_type
        As given to `gnar`.
    """

    converged = True
    seconds = 0.0
    _kept: _Kept | None

    def __init__(self, model: GNARModel, solution: Solution, cov_type: str, singular: str) -> None:
        self._model, self._solution, self._singular = model, solution, singular
        self.network, self.stages, self.cov_type = model.network, model.stages, cov_type
        self.intercept, self._n_times = model.intercept, len(model.times)
        self._estimation_error, self._kept = True, None
        self.nobs, self.df_resid = int(solution.counts.sum()), solution.df_resid
        self.sigma = float(np.sqrt(solution.rss / self.df_resid))
        self._clusters = None
        if cov_type == "robust":
            self._clusters = covariance.count_clusters(model, solution)
            if self._clusters < 2:
                raise InputError("y is too short: robust errors need at least two fitted times.")
        names, self._positions = model.layout()
        estimates = np.empty(len(names))
        estimates[self._positions] = np.where(solution.aliased, np.nan, solution.coefficients)
        self.params = pd.Series(estimates, names)
        variances = covariance.variances(model, solution, self._positions, self._clusters)
        self._bse = np.where(np.isnan(estimates), np.nan, np.sqrt(variances))

    @property
    def _wald_df(self) -> float:
        return self.df_resid if self._clusters is None else self._clusters - 1

    @property
    def bse(self) -> pd.Series:
        """Standard errors of the coefficients."""
        self._check_inference()
        return pd.Series(self._bse, self.params.index, copy=True)

    def cov_params(self) -> pd.DataFrame:
        """Covariance matrix of the coefficients; with per-node alpha it is larger than N x N."""
        self._check_inference()
        if self._kept is not None and self._kept.robust_covariance is not None:
            full = self._kept.robust_covariance.copy()
        else:
            model = self._model if self._clusters is None else self._data
            full = covariance.matrix(model, self._solution, self._positions, self._clusters)
        dropped = np.isnan(self._bse)
        full[dropped] = full[:, dropped] = np.nan
        return pd.DataFrame(full, self.params.index, self.params.index)

    @property
    def alphas(self) -> pd.DataFrame:
        """The coefficient of each node (rows) on its own lags (columns)."""
        lags = pd.RangeIndex(1, len(self.stages) + 1, name="lag")
        own = self.params.to_numpy()[self._positions[:, self._model.terms[:, 0] == 0]]
        return pd.DataFrame(own, self.network.nodes, lags)

    @property
    def intercepts(self) -> pd.DataFrame:
        """Each node's (rows) intercept and seasonal coefficients (columns), where it has any."""
        model = self._model
        calendar = model.terms[:, 0] > len(model.weights) + len(model.exog)
        values = self.params.to_numpy()[self._positions[:, calendar]]
        return pd.DataFrame(values, self.network.nodes, model.calendar_names)

    def debiased_params(self) -> pd.Series:
        """The shared coefficients without their bias of order 1 / T; `bse` serves for them too.

        Taking out each node's mean pulls alpha down by about (1 + alpha) / T, which matters when
        there are many more nodes than times. This is the half-panel jackknife: twice the estimate,
        less the average of those from the two halves of the series.
        """
        shared = np.unique(self._positions[:, self._model.n_local :])
        with one_blas_thread():
            halves = half_estimates(self._data, self._positions)
        return (2 * self.params - halves).iloc[shared]

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """One-step predictions, time by node, from the first fitted time; NaN in dropped rows."""
        model = self._data
        return self._frame(model.fitted(self._coefficients()).T, model.times[model.start :])

    @property
    def resid(self) -> pd.DataFrame:
        """The series less `fittedvalues`."""
        model = self._data
        return self._frame(model.residuals(self._coefficients()).T, model.times[model.start :])

    def design_matrix(self) -> pd.DataFrame:
        """The stacked regressors, with rows (node, time). Dropped rows are included."""
        return self._data.design()

    @cached_property
    def _log_det(self) -> float:
        if self._kept is not None:
            return self._kept.log_det
        n, n_times = self._model.series.shape
        if n > n_times - self._model.start:
            return np.nan
        with one_blas_thread():
            return criteria.log_determinant(self._model.residuals(self._coefficients()), n_times)

    def _why_singular(self) -> str:
        return criteria.why_singular(self.network.n_nodes, self._n_times - self._model.start)

    @cached_property
    def _caveats(self) -> list[str]:
        if self._kept is not None:
            return self._kept.caveats
        with one_blas_thread():
            return diagnostics.caveats(self._model, self._solution, self._clusters is None)

    def _inference_warnings(self) -> list[str]:
        return [text for text in self._caveats if diagnostics.TOO_SMALL in text]

    def remove_data(self) -> Self:
        """Drop the series, the exogenous values and the times, in place, so the fit can be shared.

        The network, estimates, criteria and summary stay. The rest raises `DataRemovedError`.
        """
        if self._kept is None:
            small = self._clusters is not None and len(self.params) <= _MOST_KEPT
            robust = self.cov_params().to_numpy() if small else None
            self._kept = _Kept(self._log_det, self._caveats, robust)
            self._model = self._model.emptied()
        return super().remove_data()

    def information_criterion(self, penalty: float = 2.0) -> float:
        """log det(E'E / T) + `penalty` * coefficients / T; NaN, with a warning, if singular."""
        share = check_float(penalty, "penalty") * len(self.params) / self._n_times
        if np.isnan(self._log_det):
            warn(self._why_singular())
        return self._log_det + share

    @property
    def llf(self) -> float:  # type: ignore[override]
        """The GNAR package's log-likelihood, which lets the noise have any covariance."""
        n, n_times = self.network.n_nodes, self._n_times
        return -n_times / 2 * (n * np.log(2 * np.pi) + self.information_criterion(0) + n)

    @property
    def aic(self) -> float:
        """The GNAR package's AIC, which is on the scale of the log determinant."""
        return self.information_criterion(2)

    @property
    def bic(self) -> float:
        """The GNAR package's BIC, which is on the scale of the log determinant."""
        return self.information_criterion(np.log(self._n_times))

    def stationarity(self) -> Stationarity:
        """Whether the fitted process is stationary, with its spectral radius."""
        return Dynamics.of(self._model, self._coefficients()).stationarity()

    def active_nodes(self) -> pd.DataFrame:
        """N x N: the share of node j (column) in the neighbour effects on node i (row)."""
        return relevance.active_nodes(self._model, self._coefficients())

    def summary(self) -> Summary:
        """Orders, sizes, criteria and coefficients."""
        model, n, n_times = self._model, self.network.n_nodes, self._n_times
        facts: dict[str, object] = {
            "Nodes": n,
            "Times": n_times,
            "Rows used": self.nobs,
            "Rows dropped as missing": n * (n_times - model.start) - self.nobs,
            "Alpha": "global" if model.global_alpha else "per node",
            "Intercept": {None: "none", "node": "per node", "common": "common"}[model.intercept],
            "Standard errors": "classical" if self._clusters is None else "clustered by time",
            "Residual std. deviation": self.sigma,
        }
        notes = [
            f"lambda{h}: exog {name!r}." for h, name in enumerate(model.exog_names, 1) if name != h
        ]
        if np.isnan(self._log_det):
            notes.append(self._why_singular())
        else:
            facts |= {"Log-likelihood": self.llf, "AIC": self.aic, "BIC": self.bic}
        if self.params.hasnans:
            notes.append(f"{self.params.isna().sum()} zero or collinear term(s) were dropped.")
        shared = np.unique(self._positions[:, model.n_local :])
        tables = {"Coefficients": self.coef_table().iloc[shared]}
        if not model.global_alpha:
            tables["Alpha over nodes"] = self.alphas.describe().T.iloc[:, 1:]
            notes.append("Each node's alpha is in .alphas and .coef_table().")
        if model.intercept == "node":
            tables["Intercepts over nodes"] = self.intercepts.describe().T.iloc[:, 1:]
            notes.append("Each node's intercept is in .intercepts and .coef_table().")
        return Summary(model.title, facts, tables, notes + self._caveats)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the lag and exogenous coefficients with 95% intervals on `ax`; return the axes."""
        from statera.network.gaussian import plots

        shown = self.params.index.str.match("alpha|beta|lambda")
        return plots.coefficients(self.params[shown], self.conf_int()[shown], ax)

    def plot_active_nodes(self, ax: Axes | None = None) -> Axes:
        """Draw `active_nodes` on `ax` as a heat map, and return the axes."""
        from statera.network.gaussian import plots

        return plots.active_nodes(self.active_nodes(), ax)

    def compare_r(self) -> Comparison:
        """Refit with R's `lm`, and with the package GNAR where the model is its own; compare."""
        from statera.network.gaussian.r.check import compare_fit

        return compare_fit(self, self._data, self._estimation_error)
