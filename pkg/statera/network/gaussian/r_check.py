"""GNAR fits and network autocorrelations, weighed against the R package GNAR."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice
from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.results import Reported
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray
from statera._r import session
from statera._r.comparison import AGREES, Comparison, Row, weigh
from statera.network.gaussian.autocorrelation import NetworkACF
from statera.network.gaussian.inputs import build_model, check_depth
from statera.network.gaussian.model import Model
from statera.network.gaussian.results import GNARResult
from statera.network.gaussian.rolling import RollingForecast
from statera.network.gaussian.selection import GNARSelection

SCRIPT = Path(__file__).with_suffix(".R")
_TOLERANCE = 1e-8
_STEPS = 3
_CANDIDATES = 5
_LOG_SMALLEST, _LOG_LARGEST = np.log(np.finfo(float).tiny), np.log(np.finfo(float).max)

_GROUPS = "GNARfit gives fact.var's labels to the wrong rows of its design"
_DETERMINANT = "GNAR takes the determinant before its logarithm, and does not check its rank"
_UNCOUNTED = "GNAR's criteria do not count the exogenous coefficients"
_NO_GROUPS = "GNAR's predict refuses grouped fits"
_NO_EXOG = "GNAR's predict leaves out the exogenous terms"
_NO_GAPS = "GNAR's predict spreads a missing value in the last rows to every node"
_ACF_GAPS = "GNAR's NACF reads missing values as 0, and keeps one time's weights for later times"
_ACF_PLAIN = "GNAR's pnacf fits its models without the network's distances and direction"


def _raw(model: Model, robust: bool = False) -> dict[str, Any]:
    """The series, the edge list and the orders; R builds everything else."""
    links = model.network.distances().T.tocsr().tocoo()
    return {
        "y": model.series.T,
        "edges": {"from": links.row + 1, "to": links.col + 1, "distance": links.data},
        "stages": np.array(model.stages),
        "global_alpha": model.global_alpha,
        "groups": None if model.groups is None else np.array(list(map(str, model.groups))),
        "exog": [x.T for x in model.exog],
        "exog_lags": np.array(model.exog_lags, dtype=np.int64),
        "robust": robust,
    }


def _run(function: str, model: Model, robust: bool = False, **arguments: Any) -> session.RRun:
    n, width = len(model.series), len(model.layout()[0])
    needed = 8.0 * (5 * model.series.size * width + (4 + len(model.weights)) * n * n)
    require_memory(needed, "R's dense design and weights", "Check a part of the network.")
    return session.run_script(
        SCRIPT, function, {"model": _raw(model, robust)} | arguments, ["GNAR"]
    )


def _judge(
    quantity: str, ours: Any, package: Any, corrected: Any, faults: Sequence[str], scale: float = 1
) -> Row:
    """R is excused only if a known fault applies and the value corrected in R agrees."""
    tolerance: dict[str, Any] = {"atol": _TOLERANCE * scale, "rtol": _TOLERANCE}
    if not faults:
        return weigh(quantity, ours, package, **tolerance)
    check = weigh(f"{quantity}, corrected in R", ours, corrected, **tolerance)
    if check.verdict != AGREES:
        return check
    proof = f"{'; '.join(faults)}. The value corrected in R agrees."
    return weigh(quantity, ours, package, proof=proof, **tolerance)


def _applying(*faults: tuple[str, object]) -> list[str]:
    return [fault for fault, applies in faults if applies]


def _forecast_row(model: Model, ours: FloatArray, found: dict[str, Any]) -> Row:
    package, corrected = found["package"], found["corrected"]
    gaps = np.isnan(model.series[:, -len(model.stages) :]).any()
    faults = _applying(
        (_NO_GROUPS, model.groups is not None), (_NO_EXOG, model.exog), (_NO_GAPS, gaps)
    )
    theirs = (np.ravel(side["forecast"], order="F") for side in (package, corrected))
    sigma = float(corrected["sigma"][0])
    return _judge("forecasts", ours.ravel(order="F"), next(theirs), next(theirs), faults, sigma)


def compare_fit(fit: GNARResult) -> Comparison:
    """Refit with GNARfit or GNARXfit."""
    model = fit._model
    lagged = zip(model.exog, model.exog_lags, strict=True)
    can_forecast = not any(np.isnan(x[:, x.shape[1] - lags :]).any() for x, lags in lagged)
    future = [np.repeat(np.nan_to_num(x.T[-1:]), _STEPS, axis=0) for x in model.exog]
    run = _run("fit_and_correct", model, fit.cov_type == "robust", future=future, steps=_STEPS)
    package, corrected = run.value["package"], run.value["corrected"]
    grouping, residuals = _applying((_GROUPS, model.groups is not None)), fit.resid
    errors = np.nan_to_num(fit.bse.to_numpy())
    unit = float(errors[errors > 0].min(initial=1.0))
    names_differ = sum(a != b for a, b in zip(fit.params.index, run.value["names"], strict=False))
    rows = [weigh("names that differ", names_differ, 0)]
    for quantity, key, ours, scale in (
        ("rows used", "rows", fit.nobs, 0),
        ("coefficients", "coef", fit.params, unit),
        ("standard errors", "se", fit.bse, 0),
        ("p-values", "p", fit.pvalues, 1),
        ("sigma", "sigma", fit.sigma, 0),
        ("residual sums of squares", "rss", (residuals**2).sum(), fit.sigma**2),
        ("last residuals", "last", residuals.iloc[-1], fit.sigma),
    ):
        rows.append(_judge(quantity, ours, package[key], corrected[key], grouping, scale))
    criteria = [np.nan] * 3 if np.isnan(fit._log_det) else [fit.llf, fit.aic, fit.bic]
    out_of_range = not _LOG_SMALLEST < run.value["log_det"][0] < _LOG_LARGEST
    for k, quantity in enumerate(("log-likelihood", "AIC", "BIC")):
        faults = grouping + _applying((_DETERMINANT, out_of_range), (_UNCOUNTED, k and model.exog))
        theirs = package["criteria"][k], corrected["criteria"][k]
        rows.append(_judge(quantity, criteria[k], *theirs, faults))
    notes = []
    if can_forecast:
        rows.append(_forecast_row(model, fit.forecast(_STEPS, exog=future).to_numpy(), run.value))
        notes += ["Forecasts hold each exogenous series at its last value."] * bool(model.exog)
    else:
        notes.append("Forecasts are not compared, as exog is missing in the last rows.")
    if fit.cov_type == "robust":
        notes.append("GNAR has no robust errors; they are computed in R from its design.")
    counterpart = "GNAR::GNARXfit" if model.exog else "GNAR::GNARfit"
    return Comparison(counterpart, rows, [run], fit.seconds, notes)


def compare_rolling(result: RollingForecast) -> Comparison:
    """Repeat the first origin."""
    plan, start = result._plan, result._start
    ours = result.forecasts.iloc[: plan.steps].dropna().to_numpy()
    if not len(ours):
        raise InputError("The first origin has no forecasts, as exog is missing there.")
    training, future = (
        plan.training(start),
        [x.T[start : start + len(ours)] for x in plan.model.exog],
    )
    run = _run("fit_and_correct", training, future=future, steps=len(ours))
    rows = [_forecast_row(training, ours, run.value)]
    return Comparison("GNAR's predict", rows, [run], result.seconds, ["R ran the first origin."])


def compare_selection(result: GNARSelection) -> Comparison:
    """Recompute the leading candidates and the last one by lm.fit on GNAR's design."""
    table = result.table
    table = table.iloc[sorted({*range(min(_CANDIDATES, len(table))), len(table) - 1})]
    candidates, pooled = list(map(np.array, table["stages"])), result.covariance == "pooled"
    run = _run("candidate_criteria", result._model, candidates=candidates, pooled=pooled)
    rows = [
        weigh(f"AIC and BIC of {list(stages)}", ours, theirs, atol=_TOLERANCE, rtol=_TOLERANCE)
        for stages, ours, theirs in zip(
            table["stages"], table[["aic", "bic"]].to_numpy(), run.value, strict=True
        )
    ]
    notes = ["GNAR has no search on a common sample; R fitted columns of GNAR's largest design."]
    return Comparison("GNAR::GNARdesign and lm.fit", rows, [run], result.seconds, notes)


def compare_acf(result: NetworkACF) -> Comparison:
    """Recompute with nacf or pnacf, on dense weights that R builds from the edge list."""
    model, network = result._model, result._model.network
    weighted = network.directed or np.ptp(network.distances().data) > 0
    faults = _applying((_ACF_GAPS, model.gaps), (_ACF_PLAIN, result.partial and weighted))
    options = {"depth": result._depth, "partial": result.partial, "correct": bool(faults)}
    run = _run("autocorrelations", model, False, max_lag=len(result.acf), **options)
    package, corrected = run.value["package"].T, run.value["corrected"].T
    rows = [
        _judge(f"stage {stage}", ours, package[stage - 1], corrected[stage - 1], faults)
        for stage, ours in result.acf.items()
    ]
    counterpart = "GNAR::pnacf" if result.partial else "GNAR::nacf"
    notes = ["R was given the weights that GNARfit uses, not those of weights_matrix."]
    return Comparison(counterpart, rows, [run], result.seconds, notes)


@stored("gnar.r_fit", was="r.gnar_bridge.RGNARFit")
class RGNARFit(Reported):
    """What the R package GNAR returns, faults included; NaN where it stops with an error.

    Attributes
    ----------
    params, bse, pvalues : Series
    resid : DataFrame
    sigma, nobs, llf, aic, bic, seconds, versions, r_warnings
    """

    def __init__(self, model: Model, run: session.RRun) -> None:
        found = run.value
        self.params, self.bse, self.pvalues = (
            pd.Series(found[key], list(found["names"])) for key in ("coef", "se", "p")
        )
        self.resid = pd.DataFrame(
            found["residuals"], model.times[model.start :], model.network.nodes
        )
        self.sigma, self.nobs = float(found["sigma"][0]), int(found["rows"][0])
        self.llf, self.aic, self.bic = map(float, found["criteria"])
        self.seconds, self.versions, self.r_warnings = run.seconds, run.versions, list(run.warnings)
        self._faults = _applying((_GROUPS, model.groups is not None), (_UNCOUNTED, model.exog))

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
        return Summary(f"GNAR {self.versions['GNAR']} in R", facts, {"Coefficients": table}, notes)


def gnar(
    y: Any,
    net: Any,
    stages: Sequence[int] = (1, 1),
    global_alpha: bool = True,
    groups: Any = None,
    exog: Any = None,
    exog_lags: Any = None,
    *,
    cov_type: str = "classical",
    singular: str = "raise",
) -> RGNARFit:
    """Fit with the R package GNAR alone. The arguments are those of `statera.gnar`."""
    robust = check_choice(cov_type, "cov_type", ("classical", "robust")) == "robust"
    strict = check_choice(singular, "singular", ("raise", "drop")) == "raise"
    model = build_model(y, net, stages, global_alpha, groups, exog, exog_lags)
    if strict:
        check_depth(model.weights, "")
    fit = RGNARFit(model, _run("fit_only", model, robust))
    if strict and fit.params.hasnans:
        raise InputError('R found zero or collinear terms. Use a smaller model or singular="drop".')
    return fit
