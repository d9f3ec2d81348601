"""A mixed model as a call of lme4 or glmmTMB, with our estimate in that package's terms."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from statera._core.types import FloatArray
from statera._r.counterpart import Counterpart, NoCounterpart
from statera._r.language import Call, Symbol, call
from statera.mixed.fitted import Fitted, FittedTerm
from statera.mixed.formula.syntax import column_names
from statera.mixed.formula.terms import Formula
from statera.mixed.inputs import Specification
from statera.mixed.r.exchange.spelling import Spelling, joined
from statera.mixed.r.exchange.subject import Subject


def _correlation_parameter(rho: float) -> float:
    return float(rho / np.sqrt(max(1 - rho**2, 1e-12)))


# For each term over time or space, glmmTMB's parameters after the log standard deviations, from
# those that the summary shows. See glmmTMB's vignette "Covariance structures".
_SHAPES: dict[str, Callable[[list[float]], list[float]]] = {
    "ar1": lambda shown: [_correlation_parameter(shown[0])],
    "toep": lambda shown: [_correlation_parameter(rho) for rho in shown],
    "ou": lambda shown: [-np.log(shown[0])],
    "exp": lambda shown: list(np.log(shown)),
    "gau": lambda shown: list(np.log(shown)),
    "mat": lambda shown: list(np.log(shown)),
}
_FEATURES = ("ziformula", "dispformula", "theta", "cluster", "cs()", *(f"{x}()" for x in _SHAPES))
_LEAST_DEVIATION = 1e-7  # stands for zero, as in grouped.R
# glmmTMB's matrix over all distinct times or sites is dense. At this size it needs minutes.
_MOST_SITES = 1_000
_GLMMTMB_LINKS = ("log", "logit", "probit", "cloglog", "identity", "inverse", "sqrt")
_GLMMTMB_FAMILIES = {
    "gaussian": "gaussian",
    "binomial": "binomial",
    "poisson": "poisson",
    "gamma": "Gamma",
    "negative_binomial": "glmmTMB::nbinom2",
    "nbinom1": "glmmTMB::nbinom1",
    "beta": "glmmTMB::beta_family",
    "beta_binomial": "glmmTMB::betabinomial",
    "tweedie": "glmmTMB::tweedie",
    "t": "glmmTMB::t_family",
    "truncated_poisson": "glmmTMB::truncated_poisson",
    "truncated_negative_binomial": "glmmTMB::truncated_nbinom2",
    "truncated_nbinom1": "glmmTMB::truncated_nbinom1",
}
_CANONICAL = (("binomial", "logit"), ("poisson", "log"))

# The Gaussian dispersion predictor is the log of the variance in early versions of glmmTMB, and the
# log of the standard deviation in later ones. A fit to four numbers of variance 9 tells which.
_GAUSSIAN_UNIT = (
    ".unit <- round(glmmTMB::glmmTMB(y ~ 1, data.frame(y = c(-3, 3, -3, 3)))$fit$par[[2]] "
    "/ log(9), 1)  # 1 if glmmTMB models the log variance, 0.5 if the log standard deviation"
)
_DISPERSION_NAME = (
    "dispersion <- names(glmmTMB::glmmTMB(y ~ 1, data.frame(y = 1:3))$fit$par)[2]"
    "  # its name depends on the version"
)
_ANY_RESPONSE = (
    'any_response <- function(family) replace(family, "initialize", list(expression()))'
    "  # R refuses y <= 0 only to find a start"
)
_NOT_ROBUST = (
    "R's standard errors are the model's own. For statera's, which are cluster-robust, use "
    'clubSandwich::coef_test() with vcov = "CR2".'
)
_NEEDS_RANDOM_DISPERSION = (
    'if (packageVersion("glmmTMB") < "1.1.10") stop("Random effects in dispformula need a later '
    'glmmTMB.")'
)


def splits_like_lme4(record: Fitted) -> bool:
    """lme4's || separates terms, and ours columns. They agree if each term is one column."""
    formula = record.model.design.formula
    columns = {name for g in record.model.matrices.groupings for name in g.columns}
    terms = (term for bar in formula.bars if bar.independent for term in bar.effects.terms)
    return all(":".join(term) in columns for term in terms)


def _choose_package(record: Fitted, spec: Specification) -> str:
    """lme4 where it maximises the same likelihood. With a dispersion, its glmer does not."""
    family, bars = spec.family, spec.formula.bars
    is_plain = bars and not (spec.others or record.terms())
    is_plain = is_plain and all(bar.structure == "us" for bar in bars)
    suits_lme4 = family.is_linear or (family.name in ("binomial", "poisson") and not spec.reml)
    if is_plain and suits_lme4 and splits_like_lme4(record):
        return "lme4"
    if family.name not in _GLMMTMB_FAMILIES or family.link not in _GLMMTMB_LINKS:
        raise NoCounterpart(
            "Neither lme4 nor glmmTMB maximises the likelihood of this model, of the "
            f"{family.name} family with the {family.link} link."
        )
    return "glmmTMB"


def _points_in_r(record: Fitted, package: str) -> int:
    """lme4 has quadrature only for a single random effect, and glmmTMB has none."""
    points, groupings = record.estimate.points, record.model.matrices.groupings
    is_single = len(groupings) == 1 and len(groupings[0].columns) == 1
    return points if package == "lme4" and (points <= 1 or (is_single and points <= 100)) else 1


def _differences(record: Fitted, package: str) -> list[str]:
    """Why R's log-likelihood at our estimate is not ours."""
    family, points = record.model.response.family, record.estimate.points
    if family.is_linear:
        return []
    if _points_in_r(record, package) != points:
        return [
            f"statera used nAGQ = {points}, which {package} lacks for this model. R's "
            "log-likelihood is Laplace's approximation."
        ]
    if points > 1:
        return ["With nAGQ > 1, lme4 leaves a constant out of the log-likelihood."]
    has_expected_weights = family.name in ("binomial", "poisson") and not family.modelled
    if (
        package == "glmmTMB"
        and has_expected_weights
        and (family.name, family.link) not in _CANONICAL
    ):
        return [
            "In Laplace's approximation glmmTMB uses observed weights, and statera, like lme4, "
            "expected ones. They differ slightly for this link."
        ]
    return []


def _over_time_or_space(fitted: FittedTerm, formula: Formula, spelling: Spelling) -> Call:
    """glmmTMB takes every time or site as the level of a factor."""
    written, positions = fitted.term.call, fitted.term.sites.positions  # type: ignore[attr-defined]
    trees = [formula.variables[label] for label in written.variables]
    variables = [spelling.variable(tree) for tree in trees]
    if written.function in ("ar1", "toep"):
        if (np.diff(np.unique(positions)) != 1).any():
            raise NoCounterpart(
                f"glmmTMB would close the gaps in the times of {written.function}()."
            )
        effect = variables[0] if spelling.is_factor(trees[0]) else call("factor", variables[0])
    elif any(map(spelling.is_factor, trees)) or written.options:
        raise NoCounterpart(f"glmmTMB takes {written.function}() only with plain numbers.")
    else:
        effect = call("numFactor", *variables)
        spelling.helpers["numFactor"] = "numFactor <- glmmTMB::numFactor"
    group = joined(":", [spelling.variable(formula.variables[label]) for label in written.group])
    return call(written.function, call("|", call("+", 0, effect), group))


def _right_side(record: Fitted, predictor: str, spelling: Spelling) -> Any:
    formula = record.model.parts[predictor].design.formula
    own = {
        each.term.call.label: _over_time_or_space(each, formula, spelling)
        for each in record.terms()
        if each.predictor == predictor
    }
    return spelling.terms(formula.right, own)


def _lme4_call(record: Fitted, spec: Specification, arguments: dict[str, Any]) -> Call:
    family, points = spec.family, _points_in_r(record, "lme4")
    if family.is_linear:
        return call("lme4::lmer", **arguments, REML=spec.reml)
    chosen = call(family.name, link=family.link)
    return call("lme4::glmer", **arguments, family=chosen, nAGQ=None if points == 1 else points)


def _glmmtmb_call(subject: Subject, spelling: Spelling, arguments: dict[str, Any]) -> Call:
    spec, family = subject.spec, subject.spec.family
    sides = {name: _right_side(subject.record, name, spelling) for name in spec.others}
    disp = spec.others.get("disp")
    if disp is not None and disp.has_random:
        spelling.helpers["version"] = _NEEDS_RANDOM_DISPERSION
    if disp is not None and disp.offsets and family.name == "t":
        raise NoCounterpart("glmmTMB models the t family's scale, and statera its square.")
    if family.name == "gaussian" and arguments["weights"] is not None:
        # Gaussian weights are precisions, as in lme4. glmmTMB's would count rows several times.
        spelling.helpers["unit"] = _GAUSSIAN_UNIT
        spread = call("*", call("-", Symbol(".unit")), call("log", arguments.pop("weights")))
        sides["disp"] = call("+", sides.get("disp", 1), call("offset", spread))
    if family.theta is not None:
        spelling.helpers["dispersion"] = _DISPERSION_NAME
        for name, value in (("start", call("log", family.theta)), ("map", call("factor", np.nan))):
            arguments[name] = call("setNames", call("list", value), Symbol("dispersion"))
    if subject.has_dropped_columns():
        arguments["control"] = call("glmmTMB::glmmTMBControl", rank_check="adjust")
    is_hurdle = family.name == "gamma" and "zi" in sides
    name = "glmmTMB::ziGamma" if is_hurdle else _GLMMTMB_FAMILIES[family.name]
    arguments["family"] = call(name, link=family.link)
    y = subject.record.model.response.y
    if family.name == "gaussian" and family.link != "identity" and y.min() <= 0:
        spelling.helpers["any_response"] = _ANY_RESPONSE
        arguments["family"] = call("any_response", arguments["family"])
    arguments |= {f"{name}formula": call("~", right) for name, right in sides.items()}
    return call("glmmTMB::glmmTMB", **arguments, REML=spec.reml or None)


def _columns_of(labels: tuple[str, ...], formula: Formula, spelling: Spelling) -> frozenset[str]:
    trees = (formula.variables[label] for label in labels)
    return frozenset(spelling.names[name] for tree in trees for name in column_names(tree))


def _term_estimate(fitted: FittedTerm, formula: Formula, spelling: Spelling) -> dict[str, Any]:
    written, shown = fitted.term.call, list(fitted.describe().values())
    deviations = np.maximum(shown[: fitted.term.n_deviations], _LEAST_DEVIATION)
    shape = _SHAPES[written.function](shown[len(deviations) :])
    return {
        "structure": written.function,
        "columns": np.array(sorted(_columns_of(written.group, formula, spelling))),
        "theta": np.append(np.log(deviations), shape),
    }


def predictor_estimate(record: Fitted, name: str, spelling: Spelling) -> dict[str, Any]:
    """The coefficients, each grouping factor's covariance matrix, and the other terms. R knows a
    grouping factor by the columns that it is made of, as the packages spell its name variously."""
    part, estimate = record.model.parts[name], record.estimate.parts[name]
    formula = part.design.formula
    bars = {formula.group_name(bar): bar for bar in formula.bars}
    blocks: dict[frozenset[str], list[FloatArray]] = {}
    for grouping, loading in zip(part.matrices.groupings, estimate.loadings, strict=True):
        columns = _columns_of(bars[grouping.name].group, formula, spelling)
        blocks.setdefault(columns, []).append(loading @ loading.T)
    groups = [
        {"columns": np.array(sorted(columns)), "covariance": linalg.block_diag(*each)}
        for columns, each in blocks.items()
    ]
    terms = [_term_estimate(x, formula, spelling) for x in record.terms() if x.predictor == name]
    return {"beta": estimate.beta, "kept": estimate.kept + 1, "groups": groups, "terms": terms}


def _coefficients(subject: Subject, package: str) -> tuple[pd.Series, str]:
    """Those of all predictors, and R code for the same."""
    numbers, code = [subject.params], ["lme4::fixef(fit)"]
    if package == "glmmTMB":
        code = ["na.omit(glmmTMB::fixef(fit)$cond)"]
    for name in subject.spec.others:
        columns = subject.record.model.others[name].matrices.columns
        beta = subject.record.estimate.others[name].beta
        numbers.append(pd.Series(beta, [f"{name}: {column}" for column in columns]))
        twice = "2 * " if (name, subject.spec.family.name) == ("disp", "t") else ""
        code.append(f"{twice}na.omit(glmmTMB::fixef(fit)${name})")
    return pd.concat([each for each in numbers if len(each)] or numbers[:1]), ", ".join(code)


def _further_tables(subject: Subject, package: str) -> dict[str, pd.DataFrame]:
    terms = {each.name: each.describe() for each in subject.record.terms()}
    table = subject.variances
    if terms:
        rows = [(name, *item) for name, shown in terms.items() for item in shown.items()]
        table = pd.concat([table, pd.DataFrame(rows, columns=["group", "effect", "sdcor"])])
    return {f"{package}::VarCorr(fit)": table.reset_index(drop=True)} if len(table) else {}


def counterpart(subject: Subject, portable: bool) -> Counterpart:
    subject.require("lme4 and glmmTMB", _FEATURES)
    record, spec, family = subject.record, subject.spec, subject.spec.family
    package, estimate = _choose_package(record, spec), record.estimate
    spelling = subject.spelling(package, portable)
    arguments = subject.arguments(spelling, _right_side(record, "mean", spelling))
    arguments["contrasts"] = subject.contrasts(spelling)
    if package == "lme4":
        fit = _lme4_call(record, spec, arguments)
    else:
        fit = _glmmtmb_call(subject, spelling, arguments)

    differences, caveats = _differences(record, package), [_NOT_ROBUST] * bool(spec.cluster)
    is_lmer = package == "lme4" and family.is_linear
    sites = [len(np.unique(x.term.sites.positions, axis=0)) for x in record.terms()]  # type: ignore[attr-defined]
    builder = None
    if not portable and max(sites, default=0) <= _MOST_SITES:
        builder = subject.builder(
            "grouped.R",
            "lmer_object" if is_lmer else f"{package}_object",
            differences,
            caveats=caveats,
            parts={x: predictor_estimate(record, x, spelling) for x in ("mean", *spec.others)},
            shape=np.array([estimate.others[x].beta[0] for x in family.distribution.constants]),
            cov_beta=estimate.cov_beta,
            family=family.name,
            sigma=family.sigma(estimate.scale) if family.has_scale else None,
            slopes=list(subject.slopes()) if is_lmer else None,
        )
    coefficients, code = _coefficients(subject, package)
    return Counterpart(
        [package],
        spelling.inputs(),
        fit,
        subject.with_llf(coefficients),
        f"c({code}, logLik(fit))",
        setup=spelling.setup(),
        further=_further_tables(subject, package),
        notes=differences + caveats,
        builder=builder,
    )
