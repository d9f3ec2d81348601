"""glmer in R: lme4, or glmmTMB where lme4 does not maximise the real likelihood."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from statera._core.errors import InputError, RError, RUnavailableError
from statera._core.results import Reported
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._inputs.types import Table
from statera._r import session
from statera._r.comparison import AGREES, DISAGREES, R_DIFFERS, Row, weigh
from statera.mixed.building import specify
from statera.mixed.fitted import Fitted
from statera.mixed.formula.contrasts import Contrasts
from statera.mixed.inputs import PerRow, Specification
from statera.mixed.prediction.conditional import linear_predictor
from statera.mixed.r import predictors as r_predictors
from statera.mixed.r.formula import FormulaInR
from statera.mixed.r.predictors import LITERAL
from statera.mixed.r.rows import COVARIANCE, DISTANCE, NOT_CHECKED, SCRIPTS, weigh_mixed
from statera.mixed.r.subject import GlmerFit
from statera.mixed.r.values import Value, coefficient_names, random_parts

_LEAST_CHANCE = 1e-10  # below it, lme4's 1 - mu has too few digits for differences
_FROM_DIFFERENCES = re.compile(rf"({DISTANCE}|(zi: |disp: )?{COVARIANCE})( \(worst.*)?")


class Findings(NamedTuple):
    """The parts of a `Comparison`."""

    counterpart: str
    rows: list[Row]
    runs: list[session.RRun]
    notes: list[str]
    not_checked: dict[str, str]


def _options(spec: Specification, package: str) -> Value:
    family = spec.family
    return {"family": family.name, "link": family.link, "reml": spec.reml, "package": package}


def _run(
    spec: Specification, record: Fitted | None, options: Value, ours: Value | None
) -> session.RRun:
    if options["package"] == LITERAL or r_predictors.is_beyond_lme4(spec):
        return r_predictors.run(spec, record, options)
    arguments = r_predictors.call_arguments(spec, FormulaInR(spec.formula, spec.raw))
    arguments |= {"options": options, "ours": ours}
    packages = list(dict.fromkeys(["lme4", options["package"]]))
    return session.run_script(SCRIPTS, "fit_glmer", arguments, packages)


def _response_rows(fit: GlmerFit, value: Value) -> list[Row]:
    r = value["by_row"]
    sigma = value["sigma_at_ours"].item()
    distribution = fit.record().model.response.family.distribution
    sigma = sigma if fit.disp is None or not distribution.power else np.nan
    scale = (sigma, np.nan) if distribution.has_sigma or not distribution.power else (1.0, sigma)
    read = {
        "predictions": (fit.predict(), "link"),
        "fitted values": (fit.fittedvalues, "mean"),
        "residuals": (fit.resid, "response"),
        "deviance residuals": (fit.residuals(), "deviance"),
        "Pearson residuals": (fit.residuals("pearson"), "pearson"),
    }
    # Residuals vanish where the random effects explain everything, and rounding is then all that
    # is left. A deviance residual is the root of a difference of log-densities, which turns their
    # rounding errors of 1e-14 into 1e-7.
    floors = {"deviance": 1e-6 * np.nan_to_num(scale[0], nan=1.0)}
    return [weigh("sigma and theta", (fit.sigma, fit.theta), scale, rtol=1e-5)] + [
        weigh(quantity, ours, r[key], rtol=1e-4, atol=1e-4 * r[key].std() + floors.get(key, 0))
        for quantity, (ours, key) in read.items()
    ]


def _compare_with(package: str, fit: GlmerFit, spec: Specification, *notes: str) -> Findings:
    rows, run, remarks = weigh_mixed(
        fit,
        FormulaInR(spec.formula, spec.raw),
        _options(spec, package) | {"by_row": True},
        lambda options, ours: _run(spec, fit.record(), options, ours),
        own_errors=True,
    )
    if "by_row" in run.value:
        rows += _response_rows(fit, run.value)
    if "others" in run.value:
        further, more = r_predictors.weigh_further(fit, spec, run.value, package)
        rows = rows + further
        remarks = remarks + more
    drawn = ["simulate", "bootstrap", *(["monte_carlo"] if fit.monte_carlo else [])]
    not_checked = NOT_CHECKED | dict.fromkeys(drawn, "random")
    if fit.cluster is not None and spec.others:
        robust = [
            f"{name}.{x}" for name in spec.others for x in ("bse", "pvalues", "cov_params", "df")
        ]
        not_checked |= dict.fromkeys(robust, "clubSandwich has no models with several predictors")
    return Findings(package, rows, [run], [*notes, *remarks], not_checked)


def _with_literal_curvature(found: Findings, fit: GlmerFit, spec: Specification) -> Findings:
    """For a package whose likelihood is too rough to difference. The rows that rest on differences
    are weighed again on the literal likelihood, and excused if all of its rows agree."""
    literal = _compare_with(LITERAL, fit, spec)
    proof = (
        f"differences of {found.counterpart}'s likelihood do not settle as their steps shrink. "
        "Those of the literal Laplace approximation confirm ours."
    )
    confirmed = all(row.verdict == AGREES for row in literal.rows)
    rows = [
        row._replace(verdict=R_DIFFERS, proof=proof)
        if confirmed and row.verdict == DISAGREES and _FROM_DIFFERENCES.fullmatch(row.quantity)
        else row
        for row in found.rows
    ]
    again = [row for row in literal.rows if _FROM_DIFFERENCES.fullmatch(row.quantity)]
    rows += [row._replace(quantity=f"literal: {row.quantity}") for row in again]
    return found._replace(rows=rows, runs=found.runs + literal.runs)


def _least_chance(record: Fitted) -> float:
    """The smallest fitted probability of a success or failure that did occur."""
    response = record.model.response
    mu = response.family.mean(linear_predictor(record.estimate, record.model.matrices))
    return float(np.concatenate([mu[response.y > 0], 1 - mu[response.y < 1]]).min())


def compare_fit(fit: GlmerFit, spec: Specification) -> Findings:
    """Everything but the tests and tables, which `r.inference` weighs. Where R's package cannot
    compute a Laplace approximation, the literal one stands in."""
    record = fit.record()
    package = r_predictors.choose_package(spec)
    if package == LITERAL or record.estimate.points > 1:
        return _compare_with(package, fit, spec)
    binomial_by_lme4 = (package, spec.family.name) == ("lme4", "binomial")
    if binomial_by_lme4 and _least_chance(record) < _LEAST_CHANCE:
        why = f"An outcome has a fitted probability below {_LEAST_CHANCE:g}, which lme4 rounds."
        return _compare_with(LITERAL, fit, spec, why)
    try:
        found = _compare_with(package, fit, spec)
    except RUnavailableError:
        raise
    except RError as error:
        return _compare_with(LITERAL, fit, spec, f"{package} cannot fit this model. {error}")
    failed = any(row.verdict == DISAGREES for row in found.rows)
    rough = failed and "unsettled" in found.runs[0].value
    return _with_literal_curvature(found, fit, spec) if rough else found


@stored("mixed.r_fit", was="r.glmer_bridge.RMixedFit")
class RMixedFit(Reported):
    """A mixed model as R fitted it.

    Attributes
    ----------
    params, bse, llf, nobs, cov_re, random_effects
        As in the native result, with the groups' levels as text.
    sigma : float
        R's sigma(): for the negative binomial, theta.
    r_warnings, versions, seconds
    """

    def __init__(self, run: session.RRun, names: FormulaInR, package: str) -> None:
        value = run.value
        self.package = package
        self.formula = names.formula.text
        labels = coefficient_names(value, names)
        self.params = pd.Series(value["beta"], labels)
        self.bse = pd.Series(value["errors"], labels)
        self.llf, self.sigma, self.nobs = (
            np.asarray(value[k]).item() for k in ("llf", "sigma", "rows")
        )
        self.cov_re, self.random_effects = random_parts(value, names)
        self.r_warnings = list(run.warnings)
        self.versions = run.versions
        self.seconds = run.seconds

    def summary(self) -> Summary:
        """R's estimates and warnings."""
        facts = {"Formula": self.formula, "Observations": self.nobs, "Log-likelihood": self.llf}
        tables = {f"Covariance of {name}": cov for name, cov in self.cov_re.items()}
        tables["Fixed effects"] = pd.DataFrame({"Estimate": self.params, "Std. Error": self.bse})
        title = f"Mixed model fitted by {self.package} {self.versions[self.package]}"
        return Summary(title, facts, tables, [f"R said: {text}" for text in self.r_warnings])


def glmer(
    formula: str,
    data: Table,
    family: str = "binomial",
    nAGQ: int = 1,
    *,
    link: str | None = None,
    weights: PerRow = None,
    offset: PerRow = None,
    REML: bool | None = None,
    contrasts: Contrasts = None,
    ziformula: str | None = None,
    dispformula: str | None = None,
    theta: float | None = None,
) -> RMixedFit:
    """Fit in R alone. It reports the mean's estimates.

    Parameters
    ----------
    formula, data, family, nAGQ, link, weights, offset, REML
        As in `statera.glmer`.
    contrasts, ziformula, dispformula, theta
        Likewise.
    """
    usual = formula, data, family, nAGQ, link, weights, offset, REML, None, contrasts
    spec = specify(*usual, ziformula=ziformula, dispformula=dispformula, theta=theta)
    names = FormulaInR(spec.formula, spec.raw)
    package = r_predictors.choose_package(spec)
    if spec.points > 1 and package != "lme4":
        raise InputError("R has no quadrature for this family; use nAGQ=1.")
    if any(each.calls for each in (spec.formula, *spec.others.values())):
        raise InputError("For terms such as s(), fit with statera.glmer and call compare_r().")
    if spec.family.name == "ordinal":
        raise InputError("For an ordinal model, fit with statera.glmer and call compare_r().")
    if package == LITERAL:
        raise InputError("Neither lme4 nor glmmTMB maximises this model's likelihood.")
    options = _options(spec, package) | {"points": spec.points, "contrasts": names.contrasts()}
    return RMixedFit(_run(spec, None, options, None), names, package)
