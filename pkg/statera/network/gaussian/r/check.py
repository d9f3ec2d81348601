"""GNAR fits and order searches, weighed against R's lm and the package GNAR."""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice
from statera._core.checked_inference import unchecked
from statera._core.errors import DataWarning, InputError, silenced
from statera._core.results import Reported
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._inputs.seasons import Seasons
from statera._inputs.types import Matrix, Vector
from statera._r import session
from statera._r.comparison import Comparison, Row, weigh
from statera.network.exog import Exog
from statera.network.gaussian.fit.model import GNARModel
from statera.network.gaussian.inputs import ExogLags, Intercept, build_model
from statera.network.gaussian.r import bridge as r_bridge
from statera.network.gaussian.r.bridge import TOLERANCE, applying, weigh_both
from statera.network.graph.stages import Stages, check_depth
from statera.network.r.forecast import LEARNED_NOTE, Checked, digest, weigh_digest
from statera.network.season import Harmonics
from statera.network.series import NetworkLike, as_network

_MAIN = ("coefficients", "standard errors", "log-likelihood", "forecasts", "prediction intervals")
_STEPS = 3
_ITERATED = 1e-6
_MOST_CANDIDATES = 500
_DENSE_RADIUS = 500  # states; beyond them the radius may come from the growth rate
_P_TOLERANCE = 1e-4  # relative, as a p-value may be tiny; it magnifies an error in t by t squared
_LOG_SMALLEST = np.log(np.finfo(float).tiny)
_LOG_LARGEST = np.log(np.finfo(float).max)

_GROUPS = "GNARfit gives fact.var's labels to the wrong rows of its design"
_DETERMINANT = "GNAR takes the determinant before its logarithm, and does not check its rank"
_UNCOUNTED = "GNAR's criteria do not count the exogenous coefficients"
_NO_GROUPS = "GNAR's predict refuses grouped fits"
_NO_EXOG = "GNAR's predict leaves out the exogenous terms"
_NO_GAPS = "GNAR's predict spreads a missing value in the last rows to every node"


def _estimate_rows(fit: Checked, model: GNARModel, found: dict[str, Any]) -> list[Row]:
    """What the package reports too."""
    plain = found["lm"]
    package = found.get("package", {})
    grouping = applying((_GROUPS, model.groups is not None))
    errors = np.nan_to_num(plain["se"])
    residuals, allowed = digest(fit.resid, TOLERANCE)
    pairs = zip(fit.params.index, package.get("names", plain["names"]), strict=False)
    rows = [weigh("names that differ", sum(a != b for a, b in pairs), 0)]
    for quantity, key, ours, atol, rtol in (
        ("rows used", "rows", fit.nobs, 0, 0),
        ("coefficients", "coef", fit.params, TOLERANCE * errors, TOLERANCE),
        ("standard errors", "se", fit.bse, 0, TOLERANCE),
        ("p-values", "p", fit.pvalues, 1e-300, _P_TOLERANCE),
        ("sigma", "sigma", fit.sigma, 0, TOLERANCE),
        ("residuals, by weighted sums", "residuals", residuals, allowed, 0),
    ):
        theirs = plain[key], package.get(key)
        rows.append(weigh_both(quantity, ours, *theirs, grouping, atol=atol, rtol=rtol))
    with silenced(DataWarning):  # that they are undefined
        criteria = [fit.llf, fit.aic, fit.bic, fit.information_criterion()]
    out_of_range = not _LOG_SMALLEST < plain["log_det"][0] < _LOG_LARGEST
    names = ("log-likelihood", "AIC", "BIC", "information criterion")
    for k, quantity, ours in zip((0, 1, 2, 1), names, criteria, strict=True):
        faults = grouping + applying((_DETERMINANT, out_of_range), (_UNCOUNTED, k and model.exog))
        theirs = plain["criteria"][k], package["criteria"][k] if package else None
        rows.append(weigh_both(quantity, ours, *theirs, faults, atol=TOLERANCE, rtol=TOLERANCE))
    return rows


def _derived_rows(fit: Checked, model: GNARModel, plain: dict[str, Any]) -> list[Row]:
    """What only base R has."""
    table = fit.coef_table().to_numpy()
    se = plain["se"]
    stationarity = fit.stationarity()
    errors = np.nan_to_num(se)
    unit = float(errors[errors > 0].min(initial=1.0))
    scales = np.column_stack([errors, errors, np.ones(len(se))]).ravel()
    n_states = len(model.series) + sum(map(len, model.summaries))
    dense = n_states * len(fit.stages) <= _DENSE_RADIUS
    rows = [
        weigh(quantity, ours, theirs, atol=TOLERANCE * scale, rtol=TOLERANCE)
        for quantity, ours, theirs, scale in (
            ("stages", fit.stages, plain["stages"], 0),
            ("residual degrees of freedom", fit.df_resid, plain["df_resid"], 0),
            ("t values", fit.tvalues, plain["table"][:, 2], 1),
            ("coefficient table", table[:, :3], plain["table"], scales),
            ("confidence intervals", fit.conf_int(), plain["bounds"], errors.repeat(2)),
            ("alphas by node", fit.alphas, plain["alphas"], unit),
            ("bound on the spectral radius", stationarity.bound, plain["stability"][1], 1),
        )
    ]
    if fit.intercepts.size:
        ours = fit.intercepts
        theirs = plain["intercepts"]
        rows.append(
            weigh("intercepts by node", ours, theirs, atol=TOLERANCE * fit.sigma, rtol=1e-7)
        )
    correlations = fit.cov_params().to_numpy() / np.outer(se, se)
    radius = stationarity.radius, plain["stability"][0]
    return [
        *rows,
        weigh("the table's p-values", table[:, 3], plain["p"], atol=1e-300, rtol=_P_TOLERANCE),
        weigh("spectral radius", *radius, rtol=1e-6 if dense else 2e-3),
        weigh_digest("covariances", correlations, plain["covariance"], TOLERANCE),
        weigh_digest("fitted values", fit.fittedvalues, plain["fitted"], TOLERANCE),
        weigh_digest("design", fit.design_matrix(), plain["design"], TOLERANCE),
        weigh_digest("active nodes", fit.active_nodes(), plain["active"], TOLERANCE),
    ]


def _forecast_rows(
    fit: Checked, model: GNARModel, future: list[Any], found: dict[str, Any]
) -> list[Row]:
    plain = found["lm"]
    package = found.get("package", {})
    gaps = np.isnan(model.series[:, -len(model.stages) :]).any()
    faults = applying(
        (_NO_GROUPS, model.groups is not None), (_NO_EXOG, model.exog), (_NO_GAPS, gaps)
    )
    # A profile or an adaptive spread has its own iterative fit, which leaves fewer digits.
    tolerance = _ITERATED if model.extras.profile or model.spread == "adaptive" else TOLERANCE
    close: dict[str, Any] = {"atol": tolerance * plain["sigma"][0], "rtol": tolerance}
    with silenced(DataWarning):
        distribution = fit.forecast_distribution(_STEPS, exog=future, n_sim=1)
        intervals = np.array(fit.forecast_interval(_STEPS, exog=future))
    path = fit.simulate(_STEPS, sigma=0, exog=future)
    rows = [weigh("path without noise", path, plain["path"], **close)]
    if "forecast" in plain:
        ours = fit.forecast(_STEPS, exog=future)
        means = plain["forecast"]
        rows += [
            weigh_both("forecasts", ours, means, package.get("forecast"), faults, **close),
            weigh("means of the forecast distribution", distribution.mean, means, **close),
        ]
    if "lower" in plain:
        bounds = [plain["lower"], plain["upper"]]
        rows.append(weigh("prediction intervals", intervals, bounds, **close))
        rows.append(weigh("forecast quantiles", np.array(distribution.interval()), bounds, **close))
    return rows


@unchecked()
def compare_fit(fit: Checked, model: GNARModel, estimation_error: bool) -> Comparison:
    """Refit with lm, and with GNARfit or GNARXfit where there is no intercept or season."""
    lagged = zip(model.exog, model.exog_lags, strict=True)
    can_forecast = not any(np.isnan(x[:, x.shape[1] - lags :]).any() for x, lags in lagged)
    future = [np.repeat(np.nan_to_num(x.T[-1:]), _STEPS, axis=0) for x in model.exog]
    try:
        debiased = fit.debiased_params()
    except InputError:
        debiased = None
    options = {"future": future, "steps": _STEPS * can_forecast, "halves": debiased is not None}
    robust = fit.cov_type == "robust"
    run = r_bridge.run_with_package(
        "check_fit", model, robust, estimation_error=estimation_error, **options
    )
    plain = run.value["lm"]
    with_package = "package" in run.value
    rows = _estimate_rows(fit, model, run.value) + _derived_rows(fit, model, plain)
    notes = []
    not_checked = {"simulate": "random; the path without noise is compared"}
    if debiased is not None:
        allowed = 1e-7 * fit.bse[debiased.index].fillna(0).to_numpy()
        rows.append(
            weigh("debiased coefficients", debiased, plain["debiased"], atol=allowed, rtol=1e-7)
        )
    if can_forecast:
        rows += _forecast_rows(fit, model, future, run.value)
        notes += ["Forecasts hold each exogenous series at its last value."] * bool(model.exog)
        not_checked |= {} if "lower" in plain else {"forecast_interval": r_bridge.STAND_IN}
    else:
        notes.append("There are no forecasts, as exog is missing in the last rows.")
    if with_package and robust:
        notes.append("GNAR has no robust standard errors; they are computed in R from its design.")
    notes += [r_bridge.NO_PACKAGE] * (not with_package and model.is_published)
    notes += [LEARNED_NOTE] * model.extras.learned
    if model.extras.profile:
        profile = fit.seasonal_profile, plain["profile"]
        rows.append(weigh_digest("seasonal profile", *profile, _ITERATED))
    counterpart = f"GNAR::GNAR{'X' if model.exog else ''}fit" if with_package else "stats::lm"
    return Comparison(counterpart, rows, [run], fit.seconds, notes, not_checked, _MAIN)


@unchecked()
def compare_selection(result: Checked, model: GNARModel) -> Comparison:
    """Refit the candidates by lm.fit, on columns of the largest model's design."""
    table = result.table
    notes = []
    if len(table) > _MOST_CANDIDATES:
        notes.append(f"R refitted {_MOST_CANDIDATES} candidates, from the best to the worst.")
        table = table.iloc[np.linspace(0, len(table) - 1, _MOST_CANDIDATES).astype(int)]
    options = {"pooled": result.covariance == "pooled", "criterion": result.criterion}
    candidates = list(map(np.array, table["stages"]))
    run = r_bridge.run("check_selection", model, False, (), candidates=candidates, **options)
    theirs = dict(zip(("lags", "n_params", "aic", "bic"), run.value["table"].T, strict=True))
    close: dict[str, Any] = {"atol": TOLERANCE, "rtol": TOLERANCE}
    ranked = theirs[result.criterion]
    best = result.best
    rows = [weigh(column, table[column], values, **close) for column, values in theirs.items()]
    rows += [
        weigh("criterion in the order of the ranking", ranked, np.sort(ranked), **close),
        weigh("chosen stages", result.stages, run.value["stages"]),
        weigh("chosen model", best.params, run.value["coef"], atol=1e-7 * best.bse.to_numpy()),
    ]
    return Comparison("stats::lm.fit", rows, [run], result.seconds, notes)


@stored("gnar.r_fit", was="r.gnar_bridge.RGNARFit")
class RGNARFit(Reported):
    """What the R package GNAR returns, faults included; NaN where it stops with an error.

    With an intercept or a season, which that package lacks, it is what R's `lm` returns.

    Attributes
    ----------
    params, bse, pvalues : Series
    resid : DataFrame
    sigma, nobs, llf, aic, bic, seconds, versions, r_warnings
    """

    def __init__(self, model: GNARModel, run: session.RRun) -> None:
        found = run.value
        self.params, self.bse, self.pvalues = (
            pd.Series(found[key], list(found["names"])) for key in ("coef", "se", "p")
        )
        self.resid = pd.DataFrame(
            found["residuals"], model.times[model.start :], model.network.nodes
        )
        self.sigma = float(found["sigma"][0])
        self.nobs = int(found["rows"][0])
        self.llf, self.aic, self.bic = map(float, found["criteria"])
        self.seconds = run.seconds
        self.versions = run.versions
        self.r_warnings = list(run.warnings)
        faults = applying((_GROUPS, model.groups is not None), (_UNCOUNTED, model.exog))
        self._faults = [] if model.calendar_names else faults

    def summary(self) -> Summary:
        """R's criteria and coefficients, and the known faults that touch them."""
        facts = {
            "Rows used": self.nobs,
            "Log-likelihood": self.llf,
            "AIC": self.aic,
            "BIC": self.bic,
        }
        table = pd.DataFrame(
            {"Estimate": self.params, "Std. Error": self.bse, "Pr(>|t|)": self.pvalues}
        )
        notes = [f"Known fault: {fault}." for fault in self._faults]
        title = f"GNAR {self.versions['GNAR']} in R" if "GNAR" in self.versions else "lm in R"
        return Summary(title, facts, {"Coefficients": table}, notes)


def gnar(
    y: Matrix,
    net: NetworkLike,
    stages: Stages = (1, 1),
    global_alpha: bool = True,
    groups: Vector | None = None,
    exog: Exog = None,
    exog_lags: ExogLags = None,
    *,
    intercept: Intercept = None,
    season: Seasons = None,
    harmonics: Harmonics = 1,
    cov_type: Literal["classical", "robust"] = "classical",
    singular: Literal["raise", "drop"] = "raise",
) -> RGNARFit:
    """Fit in R alone: with the package GNAR, or with `lm` if there is an intercept or a season.

    Parameters
    ----------
    y, net, stages, global_alpha, groups, exog, exog_lags, intercept, season, harmonics
        As in `statera.gnar`.
    cov_type, singular
        As in `statera.gnar`.
    """
    robust = check_choice(cov_type, "cov_type", ("classical", "robust")) == "robust"
    strict = check_choice(singular, "singular", ("raise", "drop")) == "raise"
    options = global_alpha, groups, exog, exog_lags, intercept, season, harmonics
    model = build_model(y, as_network(net), stages, *options)
    if strict:
        check_depth(model.weights)
    packages = [] if model.calendar_names else ["GNAR"]
    run = r_bridge.run("fit_only", model, robust, packages, with_package=bool(packages))
    fit = RGNARFit(model, run)
    if strict and fit.params.hasnans:
        raise InputError('R found zero or collinear terms. Use a smaller model or singular="drop".')
    return fit
