"""Weighing a mixed model against lme4 or glmmTMB: the part that glmer and tail regression share."""

import copy
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statera._core.types import FloatArray
from statera._r.comparison import AGREES, Row, weigh
from statera._r.session import RRun
from statera.mixed.conditional import linear_predictor
from statera.mixed.engine.fit import estimate
from statera.mixed.engine.problem import Problem
from statera.mixed.formula.columns import level_text
from statera.mixed.r_formula import FormulaInR
from statera.mixed.results import MixedResult

SCRIPTS = [Path(__file__).with_name(f"r_{name}.R") for name in ("formula", "check", "quadrature")]
_MOST_NODES_IN_LME4 = 100
_BETA_TOLERANCE = 2e-3  # in standard errors, so that it does not depend on units


def _sigma(fit: MixedResult) -> float:
    """The scale as R reports it, from the attributes that the user sees."""
    theta = getattr(fit, "theta", np.nan)
    return getattr(fit, "sigma", 1.0) if np.isnan(theta) else theta


def _errors(fit: MixedResult) -> FloatArray:
    return np.sqrt(np.diag(MixedResult.cov_params(fit)))


def _describe(fit: MixedResult, names: FormulaInR, sigma: float) -> dict[str, Any]:
    groups = [
        {
            "name": names.group_in_r(g),
            "effects": names.to_r(list(cov)),
            "covariance": cov.to_numpy(),
        }
        for g, cov in fit.cov_re.items()
    ]
    return {"beta": fit.params.to_numpy(), "errors": _errors(fit), "sigma": sigma, "groups": groups}


def random_parts(value: dict[str, Any], names: FormulaInR) -> tuple[dict[str, Any], dict[str, Any]]:
    """R's covariances and modes, laid out as `cov_re` and `random_effects` with text levels."""
    ours = {
        frozenset(names.group_in_r(name).split(":")): name
        for name in map(names.formula.group_name, reversed(names.formula.bars))
    }
    covariances: dict[str, list[pd.DataFrame]] = {}
    modes: dict[str, list[pd.DataFrame]] = {}
    for term in value["random"]:
        name = ours[frozenset(re.sub("[()]", "", term["group"][0]).split(":"))]
        effects = [names.from_r(effect) for effect in term["effects"]]
        covariances.setdefault(name, []).append(pd.DataFrame(term["covariance"], effects, effects))
        modes.setdefault(name, []).append(pd.DataFrame(term["modes"], term["levels"], effects))
    return (
        {name: pd.concat(parts).fillna(0.0) for name, parts in covariances.items()},
        {name: pd.concat(parts, axis=1) for name, parts in modes.items()},
    )


def _random_rows(
    fit: MixedResult, value: dict[str, Any], names: FormulaInR, proof: str
) -> list[Row]:
    model, rows = fit.record().model, []
    unit = (
        model.response.family.sigma(fit.record().estimate.scale)
        if model.response.family.is_linear
        else 1
    )
    if model.response.family.link == "inverse":
        unit = np.abs(linear_predictor(fit.record().estimate, model.matrices)).mean()
    covariances, modes = random_parts(value, names)
    for g in model.matrices.groupings:
        theirs = covariances[g.name].reindex(index=g.columns, columns=g.columns).to_numpy()
        # The floor, a thousandth of the predictor's unit, matters only for a variance near zero.
        sd, floor = np.sqrt(np.abs(theirs.diagonal())), 1e-3 * unit / np.sqrt((g.z**2).mean(axis=0))
        bound = 2e-3 * np.outer(sd, sd) + np.outer(floor, floor)
        rows.append(
            weigh(
                f"covariance of {g.name}",
                fit.cov_re[g.name],
                theirs,
                atol=bound.ravel(),
                proof=proof,
            )
        )
        effects = modes[g.name].reindex(index=[level_text(x) for x in g.levels], columns=g.columns)
        bound = np.tile(2e-3 * sd + 0.1 * floor, len(g.levels))
        rows.append(
            weigh(
                f"modes of {g.name}", fit.random_effects[g.name], effects, atol=bound, proof=proof
            )
        )
    return rows


def _rows(
    fit: MixedResult, value: dict[str, Any], names: FormulaInR, sigma: float, package: str
) -> list[Row]:
    theirs = [names.from_r(name) for name in (() if value["names"] is None else value["names"])]
    differing = len(theirs) if len(theirs) != len(fit.params) else sum(theirs != fit.params.index)
    rows = [weigh("rows used", fit.nobs, value["rows"]), weigh("names that differ", 0, differing)]
    if "llf_at_ours" not in value:
        return [*rows, weigh("number of coefficients", len(fit.params), len(theirs))]

    errors, omitted = _errors(fit), value["omitted"].item()
    llf, at_ours = value["llf"].item() + omitted, value["llf_at_ours"].item()
    consistent = (
        np.abs(value.get("beta_at_ours", fit.params) - fit.params) <= _BETA_TOLERANCE * errors
    )
    proof = ""
    if at_ours > llf + 1e-7 and consistent.all():
        proof = f"{package}'s own log-likelihood is {at_ours - llf:.2g} higher at our estimate."
    estimates = [
        weigh(name, fit.params[name], r, atol=_BETA_TOLERANCE * error, proof=proof)
        for name, r, error in zip(fit.params.index, value["beta"], errors, strict=True)
    ] + _random_rows(fit, value, names, proof)
    if fit.record().model.response.family.name == "negative_binomial":
        estimates.append(
            weigh("1 / theta", 1 / sigma, 1 / value["sigma"], rtol=2e-3, atol=1e-6, proof=proof)
        )
    elif fit.record().model.response.family.has_scale:
        estimates.append(weigh("sigma", sigma, value["sigma"], rtol=1e-3, proof=proof))
    elsewhere = proof if any(row.verdict != AGREES for row in estimates) else ""

    reason = elsewhere
    if "careful_errors" in value:
        corrected = weigh(
            "standard errors, recomputed in R", errors, value["careful_errors"], rtol=0.01
        )
        estimates.append(corrected)
        reason = "lme4's finite differences lose the errors; with scaled steps in R, they agree."
        reason = reason if corrected.verdict == AGREES else ""
    rows += [*estimates, weigh("standard errors", errors, value["errors"], rtol=0.01, proof=reason)]

    reason = elsewhere
    if abs(omitted) > 1e-3 and abs(fit.llf - llf) <= 1e-3:
        reason = f"with nAGQ > 1, lme4 drops a constant of {omitted:.6g}; with it, R has {llf:.6f}."
    return [
        *rows,
        weigh("log-likelihood", fit.llf, value["llf"], atol=1e-3, proof=reason),
        weigh("R's log-likelihood at our estimate", fit.llf, at_ours, atol=1e-3),
    ]


def _quadrature_arguments(fit: MixedResult, names: FormulaInR) -> dict[str, Any]:
    g, free = (
        fit.record().model.matrices.groupings[0],
        np.zeros(fit.record().estimate.loadings[0].shape, dtype=bool),
    )
    for block in g.blocks:
        free[block, block] = True
    return {
        "names": names.to_r(list(fit.params.index)),
        "beta": fit.params.to_numpy(),
        "cov_beta": fit.record().estimate.cov_beta,
        "loading": fit.record().estimate.loadings[0],
        "free": np.tril(free),
        "sigma": _sigma(fit),
        "points": min(fit.nAGQ, _MOST_NODES_IN_LME4),
    }


def weigh_mixed(
    fit: MixedResult,
    names: FormulaInR,
    options: dict[str, Any],
    run: Callable[[dict[str, Any], dict[str, Any]], RRun],
) -> tuple[list[Row], RRun, list[str]]:
    """Rows, the run and notes. `run(options, ours)` fits in R."""
    model, package = fit.record().model, options["package"]
    one_effect = sum(len(g.columns) for g in model.matrices.groupings) == 1
    if model.response.family.is_linear or fit.nAGQ == 1 or (one_effect and package == "lme4"):
        points = min(fit.nAGQ, _MOST_NODES_IN_LME4)
        done = run(options | {"points": points}, _describe(fit, names, _sigma(fit)))
        return _rows(fit, done.value, names, _sigma(fit), package), done, []

    laplace, refit = copy.copy(fit), estimate(Problem(model.response, model.matrices), 1)
    MixedResult.__init__(laplace, model, refit, [], fit.record().raw)
    sigma = model.response.family.sigma(refit.scale)
    options = options | {"points": 1, "quadrature": _quadrature_arguments(fit, names)}
    done = run(options, _describe(laplace, names, sigma))
    literal, cov = done.value["quadrature"], next(iter(fit.cov_re.values()))
    rows = [
        weigh("log-likelihood by quadrature", fit.llf, literal["llf"], atol=1e-4),
        weigh(
            "covariance behind it",
            cov,
            literal["covariance"],
            rtol=1e-9,
            atol=1e-12 * cov.max(axis=None),
        ),
        weigh("errors from its optimum", 0 * literal["distance"], literal["distance"], atol=5e-3),
    ]
    shared = _rows(laplace, done.value, names, sigma, package)
    rows += [row._replace(quantity=f"Laplace: {row.quantity}") for row in shared]
    note = (
        f"{package} has no quadrature for this model. Our estimate is checked against this "
        f"project's literal R quadrature, and our Laplace fit of the same model against {package}."
    )
    return rows, done, [note]
