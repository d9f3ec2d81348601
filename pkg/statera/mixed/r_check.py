"""glmer in R: lme4, or glmmTMB where lme4 does not maximise the real likelihood."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statera._core.errors import InputError
from statera._core.results import Reported
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._inputs.types import Table
from statera._r import session
from statera._r.comparison import Row, weigh
from statera.mixed import r_predictors
from statera.mixed.api import specify
from statera.mixed.formula.contrasts import Contrasts
from statera.mixed.inputs import PerRow, Specification
from statera.mixed.r_formula import FormulaInR
from statera.mixed.r_rows import NOT_CHECKED, SCRIPTS, proof_against_r, random_parts, weigh_mixed
from statera.mixed.response_results import ResponseResult


class Findings(NamedTuple):
    """The parts of a `Comparison`."""

    counterpart: str
    rows: list[Row]
    runs: list[session.RRun]
    notes: list[str]
    not_checked: dict[str, str]


def _options(spec: Specification) -> dict[str, Any]:
    family = spec.family
    package = "glmmTMB" if family.has_scale and not family.is_linear else "lme4"
    if r_predictors.is_beyond_lme4(spec):
        package = r_predictors.choose_package(spec)
    return {"family": family.name, "link": family.link, "reml": spec.reml, "package": package}


def _run(
    spec: Specification, names: FormulaInR, options: dict[str, Any], ours: Any
) -> session.RRun:
    arguments = r_predictors.call_arguments(spec, names) | {"options": options, "ours": ours}
    packages = list(dict.fromkeys(["lme4", options["package"]]))
    return session.run_script(SCRIPTS, "fit_glmer", arguments, packages)


def _response_rows(fit: ResponseResult, value: dict[str, Any]) -> list[Row]:
    r, sigma = value["by_row"], value["sigma_at_ours"].item()
    distribution = fit.record().model.response.family.distribution
    sigma = sigma if fit.disp is None else np.nan
    scale = (sigma, np.nan) if distribution.has_sigma or not distribution.power else (1.0, sigma)
    read = {
        "predictions": (fit.predict(), "link"),
        "fitted values": (fit.fittedvalues, "mean"),
        "residuals": (fit.resid, "response"),
        "deviance residuals": (fit.residuals(), "deviance"),
        "Pearson residuals": (fit.residuals("pearson"), "pearson"),
    }
    return [weigh("sigma and theta, as read", (fit.sigma, fit.theta), scale, rtol=1e-5)] + [
        weigh(quantity, ours, r[key], rtol=1e-4, atol=1e-4 * r[key].std())
        for quantity, (ours, key) in read.items()
    ]


def compare_fit(fit: ResponseResult, spec: Specification) -> Findings:
    """Everything but the tests and tables, which `r_inference` weighs."""
    options, names = _options(spec) | {"by_row": True}, FormulaInR(spec.formula, spec.raw)
    beyond = r_predictors.is_beyond_lme4(spec)
    call = partial(r_predictors.run, spec, fit.record()) if beyond else partial(_run, spec, names)
    rows, run, notes = weigh_mixed(fit, names, options, call, own_errors=True)
    if "by_row" in run.value:
        rows += _response_rows(fit, run.value)
    if "others" in run.value:
        proof = proof_against_r(run.value, options["package"])
        further, remarks = r_predictors.weigh_further(fit, spec, run.value, proof)
        rows, notes = rows + further, notes + remarks
    drawn = dict.fromkeys(
        ["simulate", "bootstrap", *["monte_carlo"] * bool(fit.monte_carlo)], "random"
    )
    return Findings(options["package"], rows, [run], notes, NOT_CHECKED | drawn)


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
        value, self.package, self.formula = run.value, package, names.formula.text
        labels = [names.from_r(name) for name in (() if value["names"] is None else value["names"])]
        self.params, self.bse = pd.Series(value["beta"], labels), pd.Series(value["errors"], labels)
        self.llf, self.sigma, self.nobs = (
            np.asarray(value[k]).item() for k in ("llf", "sigma", "rows")
        )
        self.cov_re, self.random_effects = random_parts(value, names)
        self.r_warnings, self.versions, self.seconds = list(run.warnings), run.versions, run.seconds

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
    names, options = FormulaInR(spec.formula, spec.raw), _options(spec)
    if spec.points > 1 and options["package"] != "lme4":
        raise InputError("R has no quadrature for this family; use nAGQ=1.")
    options |= {"points": spec.points, "contrasts": names.contrasts()}
    if options["package"] == r_predictors.LITERAL:
        raise InputError("Neither lme4 nor glmmTMB maximises this model's likelihood.")
    beyond = r_predictors.is_beyond_lme4(spec)
    run = r_predictors.run(spec, None, options) if beyond else _run(spec, names, options, None)
    return RMixedFit(run, names, options["package"])
