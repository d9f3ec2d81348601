"""The R check of models beyond lme4: several predictors, further families, cs and ar1 terms."""

from functools import cache
from pathlib import Path

import numpy as np
from scipy import special

from statera._r import session
from statera._r.comparison import Row, weigh
from statera.mixed.components import Component
from statera.mixed.families.family import Family
from statera.mixed.fitted import Fitted
from statera.mixed.formula.columns import level_text
from statera.mixed.inputs import Specification
from statera.mixed.r.allowance import allowance
from statera.mixed.r.equivalent import Covariances, proof_of_equivalence
from statera.mixed.r.formula import FormulaInR
from statera.mixed.r.own_fit import (
    BETA_TOLERANCE,
    NEGLIGIBLE_SD,
    VARIANCE_SHARE,
    proof_against_r,
    weigh_groupings,
)
from statera.mixed.r.rows import COVARIANCE, SCRIPTS, weigh_covariance, weigh_pvalues
from statera.mixed.r.subject import GlmerFit
from statera.mixed.r.values import Value, coefficient_names, describe_groups, random_parts

PREDICTOR_SCRIPTS = [
    *SCRIPTS,
    *(Path(__file__).with_name(f"{n}.R") for n in ("laplace", "predictors", "ordinal")),
]
_GLMMTMB_LINKS = "log", "logit", "probit", "cloglog", "identity", "inverse", "sqrt"

LITERAL = "a literal Laplace approximation in R"


def is_shaped(spec: Specification) -> bool:
    """Whether the mean has a cs() or ar1() term."""
    return any(bar.structure != "us" for bar in spec.formula.bars)


def _uses_expected_weights(spec: Specification) -> bool:
    return spec.family.name in ("binomial", "poisson") and not spec.others


def is_beyond_lme4(spec: Specification) -> bool:
    family = spec.family
    usual = family.has_kernel or _uses_expected_weights(spec)
    joint = spec.points == 0 and not family.is_linear
    return not usual or joint or family.theta is not None or is_shaped(spec)


@cache
def _glmmtmb_has_random_dispersion() -> bool:
    code = """ask <- function() {
      data <- data.frame(y = sin(1:12), g = gl(3, 4))
      made <- try(suppressWarnings(glmmTMB::glmmTMB(y ~ 1, data, dispformula = ~ (1 | g))), TRUE)
      is.list(made) && "thetadisp" %in% names(made$fit$par)
    }"""
    return bool(session.run_code(code, "ask", {}, ["glmmTMB"]).value.item())


def _ordinal_has(spec: Specification) -> bool:
    """Whether clm, clmm or clmm2 fits this cumulative-link model."""
    bars, scale = spec.formula.bars, spec.others.get("disp")
    if is_shaped(spec) or (scale and scale.bars):
        return False
    if any(bar.independent or not bar.effects.intercept for bar in bars):
        return False
    one_intercept = len(bars) == 1 and not bars[0].effects.terms
    if not bars or spec.points > 1:
        return not bars or one_intercept
    # With a scale formula, clmm2's Laplace approximation is off: on the wine data by 0.3 in the
    # log-likelihood, whereas its quadrature agrees with ours.
    return scale is None


def choose_package(spec: Specification) -> str:
    """The package that maximises the same likelihood, if there is one."""
    family, expected = spec.family, _uses_expected_weights(spec)
    if not is_beyond_lme4(spec):
        return "glmmTMB" if family.has_scale and not family.is_linear else "lme4"
    if family.name == "ordinal":
        return "ordinal" if _ordinal_has(spec) else LITERAL
    if spec.points > 1 and not family.has_kernel:
        return LITERAL
    if spec.points == 0 and not family.is_linear:
        plain = not is_shaped(spec) and not any(bar.independent for bar in spec.formula.bars)
        return "lme4" if expected and plain else LITERAL
    canonical = (family.name, family.link) in (("binomial", "logit"), ("poisson", "log"))
    if family.name == "inverse_gaussian" or family.link not in _GLMMTMB_LINKS:
        return LITERAL
    if "disp" in spec.others and spec.others["disp"].bars and not _glmmtmb_has_random_dispersion():
        return LITERAL
    return LITERAL if expected and not canonical else "glmmTMB"


def _names_by_predictor(spec: Specification) -> dict[str, FormulaInR]:
    formulas = {"mean": spec.formula, **spec.others}
    return {name: FormulaInR(formula, spec.raw) for name, formula in formulas.items()}


def call_arguments(spec: Specification, names: FormulaInR) -> Value:
    """The formula and the data, with the weights and the offset as further columns."""
    arguments = names.arguments()
    for name, values in ((".weights", spec.weights), (".offset", spec.offset)):
        if values is not None:
            arguments["data"][name] = values
    return arguments


def family_options(spec: Specification, family: Family, mean: FormulaInR) -> Value:
    """What R needs to know of the response's distribution. An ordinal `family` that has been
    fitted knows its categories."""
    disp = spec.others.get("disp")
    return {
        "constants": np.array(family.distribution.constants, dtype=object),
        "thresholds": family.thresholds,
        "scores": family.ratings.scores if family.categories else None,
        "theta": family.theta,
        "has_scale": family.has_scale,
        "has_sigma": family.distribution.has_sigma,
        "has_trials": family.distribution.support == "trials",
        "joint": family.is_linear or spec.points == 0,
        "expected": _uses_expected_weights(spec),
        "no_variance": disp is not None and not (disp.fixed.intercept or disp.variables),
        "contrasts": mean.contrasts(),
    }


def run(spec: Specification, record: Fitted | None, options: Value) -> session.RRun:
    """Fit in R and, given our fit, work out everything afresh at its estimate."""
    names = _names_by_predictor(spec)
    family = spec.family if record is None else record.model.response.family
    options = options | family_options(spec, family, names["mean"])
    ours = None
    if record is not None:
        fit, matrices = record.estimate, record.model.all_matrices
        parts = {
            name: {"groups": describe_groups(matrices[name], part, names[name])}
            for name, part in fit.parts.items()
            if name in names
        }
        fixed = {"all_beta": fit.all_beta, "cov_fixed": fit.cov_fixed}
        ours = {"sigma": family.sigma(fit.scale), "parts": parts, **fixed}
    arguments = call_arguments(spec, names["mean"])
    arguments["rights"] = {name: each.tree(each.formula.right) for name, each in names.items()}
    del arguments["right"]
    arguments |= {"options": options, "ours": ours}
    packages = ["lme4", *{options["package"]} & {"glmmTMB", "ordinal"}]
    return session.run_script(PREDICTOR_SCRIPTS, "check_predictors", arguments, packages)


def _coefficient_rows(fit: GlmerFit, name: str, part: Component, r: Value, proof: str) -> list[Row]:
    estimate, wald, known = fit.record().estimate, r["wald"], r["known"] > 0
    inner, given = np.ix_(known, known), estimate.others[name].cov_beta
    rows = [
        weigh(f"{name}: coefficients, as R received them", part.params, wald[:, 0], rtol=1e-9),
        weigh_covariance(f"{name}: {COVARIANCE}", given[inner], r["cov_beta"][inner], 5e-3),
    ]
    if fit.cluster is None:
        intervals = fit.conf_int(parameters=[f"{name}~{each}" for each in part.params.index])
        rows += [
            weigh_covariance(
                f"{name}: {COVARIANCE}, as R received it", part.cov_params, given, 1e-9
            ),
            weigh(f"{name}: standard errors", part.bse, wald[:, 1], rtol=1e-6),
            weigh_pvalues(f"{name}: p-values", part.pvalues, wald[:, 3], 1e-5),
            weigh(f"{name}: intervals", intervals, wald[:, 4:], atol=1e-6 * wald[:, 1].repeat(2)),
        ]
    if r["beta"] is not None:
        bound = (BETA_TOLERANCE + allowance(estimate).errors) * wald[known, 1]
        ours, theirs = part.params[known], r["beta"][known]
        rows.append(weigh(f"{name}: coefficients", ours, theirs, atol=bound, proof=proof))
    return rows


def _random_rows(
    record: Fitted, name: str, part: Component, r: Value, names: FormulaInR, proof: str
) -> list[Row]:
    covariances, modes = random_parts(r, names)
    sent = random_parts({"random": [t | t["at_ours"] for t in r["random"]]}, names)[0]
    pairs, rows = [], []
    for g in record.model.all_matrices[name].groupings:
        ours, own, given = (
            side[g.name].loc[g.columns, g.columns].to_numpy()
            for side in (part.cov_re, covariances, sent)
        )
        pairs.append(Covariances(g, ours, own, np.full(len(ours), NEGLIGIBLE_SD)))
        effects, bound = part.random_effects[g.name], 1e-4 * np.sqrt(ours.diagonal().max()) + 1e-9
        found = modes[g.name].reindex(index=map(level_text, effects.index), columns=g.columns)
        rows += [
            weigh(f"{name}: covariance of {g.name}, as R received it", ours, given, rtol=1e-9),
            weigh(f"{name}: random effects of {g.name}", effects, found, atol=bound),
        ]
    share = VARIANCE_SHARE + allowance(record.estimate).errors
    proof = proof or proof_of_equivalence(pairs, share)
    return weigh_groupings(pairs, share, proof, f"{name}: ") + rows


def _prediction_rows(fit: GlmerFit, r: Value) -> list[Row]:
    rows = []
    if fit.record().model.response.family.distribution.power:
        # On this scale, dispersions that run off to infinity are equal.
        ours, theirs = 1 / (1 + fit.predict(type="disp")), 1 / (1 + r["disp"])
        rows.append(weigh("predicted dispersions", ours, theirs, rtol=1e-4, atol=1e-30))
    if fit.thresholds is not None:
        rows.append(
            weigh("probabilities", fit.predict(type="prob"), r["prob"], rtol=1e-4, atol=1e-9)
        )
    for kind in ("conditional", "zprob"):
        ours, floor = fit.predict(type=kind), 1e-6 * np.abs(r[kind]).mean()
        rows.append(weigh(f"{kind} predictions", ours, r[kind], rtol=1e-4, atol=floor))
    return rows


def _shape_rows(fit: GlmerFit, value: Value, proof: str) -> list[Row]:
    """The thresholds, the Tweedie family's power, or the t family's degrees of freedom."""
    if fit.thresholds is not None:
        return [weigh("thresholds", fit.thresholds, value["thresholds"], rtol=1e-9, atol=1e-12)]
    rows = []
    constants = fit.record().model.response.family.distribution.constants
    for constant, (name, ours) in zip(constants, fit.family_params.items(), strict=True):
        r = value["others"][constant]
        inverse = np.exp if name == "df" else lambda logit: 1 + special.expit(logit)
        sent, se = r["wald"][0, :2]
        rows.append(weigh(f"{name}, as R received it", ours, inverse(sent), rtol=1e-9))
        if r["beta"] is not None and r["known"].all():
            rows.append(weigh(constant, sent, r["beta"], atol=BETA_TOLERANCE * se, proof=proof))
    return rows


def weigh_further(
    fit: GlmerFit, spec: Specification, value: Value, package: str
) -> tuple[list[Row], list[str]]:
    """Rows for the further predictors and their predictions, and notes."""
    names, proof = _names_by_predictor(spec), proof_against_r(value, package)
    rows, notes = [], []
    if "laplace_gap" in value:
        rows.append(
            weigh(f"literal log-likelihood, less {package}'s", 0, value["laplace_gap"], atol=1e-3)
        )
    for name, part in (("zi", fit.zi), ("disp", fit.disp)):
        if part is None:
            continue
        r = value["others"][name]
        theirs = coefficient_names(r, names[name])
        rows.append(
            weigh(
                f"{name}: coefficient names that differ", 0, int(theirs != list(part.params.index))
            )
        )
        if theirs:
            rows += _coefficient_rows(fit, name, part, r, proof)
        rows += _random_rows(fit.record(), name, part, r, names[name], proof)
        if r["known"] is not None and not r["known"].all():
            notes.append(
                f"The likelihood is flat in some {name} coefficients, so their values and "
                "errors are arbitrary on both sides. The predictions from them are compared."
            )
    return rows + _shape_rows(fit, value, proof) + _prediction_rows(fit, value["by_row"]), notes
