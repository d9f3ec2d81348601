"""A GEV regression beside evd, mgcv and a literal transcription in R."""

from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from statera._core.errors import StateraWarning, silenced
from statera._core.types import FloatArray
from statera._r import session
from statera._r.comparison import Comparison, Row, weigh
from statera.mixed.engine.estimates import Estimate
from statera.mixed.formula.columns import read_columns
from statera.mixed.formula.syntax import column_names
from statera.mixed.prediction.conditional import linear_predictors
from statera.mixed.r.formula import FormulaInR
from statera.mixed.r.rows import weigh_covariance, weigh_wald
from statera.mixed.r.subject import SharedFit
from statera.tail.effects import term_covariance
from statera.tail.maxima import sites
from statera.tail.maxima.adjustment import Adjusted
from statera.tail.maxima.fitted import FittedMaxima
from statera.tail.maxima.predictive import sobol_points
from statera.tail.maxima.r.exchange import as_in_packages, mgcv_call, package_of
from statera.tail.r.arguments import (
    ALL_SCRIPTS,
    Value,
    as_text,
    group_tree,
    unpenalised_columns,
    without_calls,
)
from statera.tail.r.rows import NEAR
from statera.tail.r.subjects import GevFit

_SCRIPTS = [*ALL_SCRIPTS, Path(__file__).with_name("check.R")]
_ROWS_ASKED = 3
_BEYOND = 0.02
# R's dense algebra takes about a minute at this many random effects, for the hundreds of
# likelihoods that a Hessian by differences needs.
_MOST_EFFECTS_FOR_MAXIMUM = 120
_MOST_EFFECTS_FOR_MGCV = 400
_MAIN_ROWS = (
    "log-likelihood",
    "distance to R's maximum, in standard errors",
    "coefficients",
    "return levels",
    "log-likelihood in evd",
    "log-likelihood in mgcv",
    "fitted predictors in evd",
    "fitted predictors in mgcv",
)


def _describe(fitted: FittedMaxima, estimate: Estimate, names: FormulaInR) -> Value:
    """An estimate, as `read_predictor` in R takes it."""
    parts = []
    labels = sites.only_labels(fitted)
    for name, part in fitted.model.parts.items():
        design = part.design
        rows = part.matrices
        own = estimate.parts[name]
        blocks: list[Value] = []
        pairs = zip(design.bars_by_group().values(), rows.groupings, strict=True)
        for (bars, g), loading, modes in zip(pairs, own.loadings, own.modes, strict=True):
            columns = {
                x for label in bars[0].group for x in column_names(design.formula.variables[label])
            }
            blocks.append(
                {
                    "group": group_tree(names, design.formula, bars[0].group),
                    "levels": as_text(g.levels),
                    "covariance": loading @ loading.T,
                    "effects": (modes @ loading.T).ravel(),
                    "renewed": bool(columns & labels),
                }
            )
        for each, found in zip(rows.terms, own.terms, strict=True):
            covariance = term_covariance(each.term, found.parameters)
            z = each.matrix @ np.eye(each.term.size)
            blocks.append({"z": z, "covariance": covariance, "effects": found.effects})
        right = names.tree(without_calls(design.formula))
        extra = unpenalised_columns(design, fitted.columns)
        parts.append({"right": right, "unpenalised": extra, "beta": own.beta, "blocks": blocks})
    return {"parts": parts, "cov_fixed": estimate.cov_fixed}


def _clusters(fitted: FittedMaxima, names: FormulaInR) -> Value | None:
    if fitted.clusters is None:
        return None
    adjusted = fitted.uncertainty
    name = fitted.clusters.name
    assert isinstance(adjusted, Adjusted)
    return {
        "name": names.aliases.get(name, name),
        "eta": fitted.clusters.first_stage.eta.T,
        "site": adjusted.layout.site + 1,
        "correlations": [each.at(adjusted.layout.distances) for each in adjusted.correlations],
        "estimate": _describe(fitted, fitted.estimate, names),
        "start": _describe(fitted, adjusted.at_start, names),
    }


def _fitted_predictors(fitted: FittedMaxima, estimate: Estimate) -> tuple[FloatArray, FloatArray]:
    """Rows x 3, and their standard errors under independence."""
    matrices = fitted.model.all_matrices
    covariances = fitted.model.conditional(estimate).predictor_covariance(matrices)
    eta = np.column_stack(list(linear_predictors(estimate, matrices).values()))
    return eta, np.sqrt(np.einsum("iaa->ia", covariances)).ravel()


def _estimate_rows(fit: GevFit, r: Value) -> list[Row]:
    fitted = fit.record()
    first = len(fit.params)
    independent = fitted.independent
    eta, errors = _fitted_predictors(fitted, independent)
    beta = pd.concat([fit.params, fit.scale_params, fit.shape_params])
    bse = pd.concat([fit.bse, fit.scale_bse, fit.shape_bse])
    criteria = np.array([2, np.log(r["rows"].item())]) * independent.n_parameters - 2 * r["llf"]
    rows = [
        weigh("rows used", fit.nobs, r["rows"]),
        weigh("parameters", fit.n_parameters, independent.n_parameters),
        weigh("log-likelihood", fit.llf, r["llf"], atol=1e-3),
        weigh("information criteria", [fit.aic, fit.bic], criteria, atol=2e-3),
        weigh("conditional modes", eta, r["modes"], atol=NEAR * errors),
        weigh("coefficients", beta, r["beta"], atol=NEAR * r["wald"][:, 1]),
        weigh(
            "all coefficients and standard errors, as R received them",
            [beta, bse],
            r["wald"][:, :2].T,
            rtol=1e-9,
        ),
        weigh_covariance(
            "covariance of all coefficients", fitted.estimate.cov_fixed, r["covariance"], 4e-3
        ),
        weigh_covariance(
            "covariance of the location's", fit.cov_params(), r["covariance"][:first, :first], 4e-3
        ),
        *weigh_wald(cast(SharedFit, fit), r["wald"][:first]),
    ]
    if not independent.all_terms:
        deviations = fit.variance_components()["sd"]
        rows.append(
            weigh("standard deviations of the groups", deviations, r["deviations"], rtol=1e-9)
        )
    if "maximum" in r:
        distance = r["maximum"]["distance"]
        rows.append(weigh("distance to R's maximum, in standard errors", 0, distance, atol=NEAR))
        # R varies only the size of each block, which is all that a random intercept has.
        if independent.n_parameters == len(beta) + len(independent.all_loadings):
            theirs = r["maximum"]["cov_fixed"]
            rows.append(
                weigh_covariance("inverse information", independent.cov_fixed, theirs, 1e-2)
            )
    return rows


def _asked_rows(fitted: FittedMaxima, positions: np.ndarray) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Some rows of the fit as they are, and then again with new labels."""
    raw = pd.DataFrame({name: column.array for name, column in fitted.raw.items()})
    known = raw.iloc[read_columns(fitted.raw).complete_rows()[positions]]
    return known, known.assign(**dict.fromkeys(sites.only_labels(fitted), sites.NEW_LEVEL))


def _prediction_rows(fit: GevFit, asked: Value, r: FloatArray) -> list[Row]:
    tables = _asked_rows(fit.record(), asked["rows"] - 1)

    def ours(name: str, *keys: float, **options: Any) -> FloatArray:
        return np.concatenate([getattr(fit, name)(*keys, rows, **options) for rows in tables])

    p = 1 - _BEYOND if fit.tail == "upper" else _BEYOND
    value = asked["value"]
    near = np.repeat(NEAR * (r[:, 5] - r[:, 4]), 3)  # of the interval's width
    with np.errstate(divide="ignore"):
        periods = 1 / ours("exceedance_probability", value)[:, [0, 2, 1]]
    plain = ours("return_level", 1 / _BEYOND, average=False)[:, 0]
    return [
        weigh("location, scale and shape", ours("parameters"), r[:, :3], rtol=1e-3, atol=2e-4),
        weigh("return levels", ours("return_level", 1 / _BEYOND), r[:, 3:6], atol=near),
        weigh("quantiles", ours("quantile", p), r[:, 3:6], atol=near),
        weigh("return levels without averaging, in evd", plain, r[:, 11], atol=near[::3]),
        weigh(
            "probabilities", ours("exceedance_probability", value), r[:, 6:9], rtol=5e-3, atol=2e-5
        ),
        weigh(
            "return periods, from the probabilities",
            ours("return_period", value),
            periods,
            rtol=1e-9,
        ),
        weigh("log-densities", ours("log_density"), r[:, 9], atol=5e-3),
        weigh("uniform residuals", ours("uniform_residuals"), r[:, 10], atol=1e-3),
    ]


def _package_rows(
    fitted: FittedMaxima, package: str, names: FormulaInR
) -> tuple[list[Row], session.RRun]:
    """A second fit of ours, made as the package makes it, beside the package's own."""
    plain = as_in_packages(fitted)
    sign = fitted.parameters.sign
    if package == "evd":
        arguments = names.arguments()
    else:
        fit, spelling = mgcv_call(fitted, False)
        setup = np.array(list(spelling.helpers.values()), dtype=object)
        arguments = {"call": fit, "model_data": spelling.data, "setup": setup}
    run = session.run_script(_SCRIPTS, f"{package}_fit", arguments | {"sign": sign}, [package])
    errors = _fitted_predictors(fitted, fitted.independent)[1]
    rows, proof = [], ""
    if plain.llf is not None:
        ours = plain.llf
        theirs = run.value["llf"].item()
        if theirs < ours - 1e-4:
            proof = f"{package} stopped at a lower likelihood than ours."
        rows.append(weigh(f"log-likelihood in {package}", ours, theirs, atol=1e-3, proof=proof))
    label = f"fitted predictors in {package}"
    return [*rows, weigh(label, plain.eta, run.value["eta"], atol=0.05 * errors, proof=proof)], run


def compare(fit: GevFit) -> Comparison:
    """See `GevResult.compare_r`."""
    fitted = fit.record()
    model = fitted.model
    sign = fitted.parameters.sign
    names = FormulaInR(model.design.formula, fitted.raw)
    y = model.response.y
    independent = fitted.independent
    n_effects = sum(each.size for each in independent.all_modes)
    n_effects += sum(each.effects.size for each in independent.all_terms)
    asked = {
        "rows": np.linspace(1, len(y), _ROWS_ASKED).astype(np.int64),
        "beyond": _BEYOND,
        "value": float(np.quantile(y, 0.5 + 0.3 * sign)),
        "nodes": sobol_points(),
        "maximum": n_effects <= _MOST_EFFECTS_FOR_MAXIMUM,
    }
    arguments = {
        "left": names.tree(model.design.formula.response),
        "data": names.data(),
        "sign": sign,
        "link": fit.link,
        "shape_sd": fitted.shape_sd,
        "independent": _describe(fitted, independent, names),
        "clusters": _clusters(fitted, names),
        "asked": asked,
    }
    runs = [session.run_script(_SCRIPTS, "check_gev", arguments, ["lme4", "evd"])]
    notes = ["The transcription uses evd's density, and checks our estimate without searching."]
    with silenced(StateraWarning):  # about questions that the user did not ask
        rows = _estimate_rows(fit, runs[0].value)
        rows += _prediction_rows(fit, asked, runs[0].value["predictions"])
        if package := (package_of(fitted) if n_effects <= _MOST_EFFECTS_FOR_MGCV else None):
            more, run = _package_rows(fitted, package, names)
            rows, runs = more + rows, [run, *runs]
            notes.append(
                f"For the rows of {package}, we refit as it does: no prior, no clusters, and REML."
            )
    if not asked["maximum"]:
        notes.append(
            f"With over {_MOST_EFFECTS_FOR_MAXIMUM} random effects, R checks the likelihood's "
            "value but not that it is the maximum."
        )
    left = {"record": "the engine's own form of the numbers that are checked"}
    if independent.all_terms:
        left["variance_components"] = "R gets each term's covariance matrix, not its parameters"
        notes.append("R takes the bases and covariances of fields and smooths as given.")
    if fitted.clusters is not None:
        notes.append("R repeats the allowance for clusters at our variances and correlations.")
    counterpart = f"{package} and a literal transcription" if package else "a literal transcription"
    return Comparison(counterpart, rows, runs, fit.seconds, notes, left, _MAIN_ROWS)
