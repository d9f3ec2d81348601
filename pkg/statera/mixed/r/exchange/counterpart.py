"""A fitted mixed model as a call of lme4 or glmmTMB, with our estimate in that package's terms.

The tables at the top list all that these calls can express. A model that uses anything else has no
counterpart here, so that it is never taken for a simpler one.
"""

import dataclasses
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from statera._core.errors import listing
from statera._core.types import FloatArray
from statera._r.counterpart import Builder, Counterpart, NoCounterpart
from statera._r.language import Call, Symbol, call
from statera.mixed.fitted import Fitted
from statera.mixed.formula.syntax import column_names
from statera.mixed.inputs import Specification
from statera.mixed.r.exchange.spelling import Spelling

SCRIPTS = [Path(__file__).with_name("objects.R")]

_KNOWN_SETTINGS = {"formula", "raw", "family", "points", "reml", "ddf", "others", "solver"}
_KNOWN_SETTINGS |= {"weights", "weights_column", "offset", "offset_column"}
_KNOWN_FORMULA_PARTS = {"text", "response", "right", "fixed", "offsets", "bars", "variables"}
_KNOWN_FORMULA_PARTS |= {"contrasts"}
_KNOWN_BAR_PARTS = {"effects", "group", "independent", "structure"}
_KNOWN_FAMILY_PARTS = {"name", "link", "modelled", "theta"}
_GLMMTMB_STRUCTURES = ("us", "cs", "ar1")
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
    "truncated_poisson": "glmmTMB::truncated_poisson",
    "truncated_negative_binomial": "glmmTMB::truncated_nbinom2",
    "truncated_nbinom1": "glmmTMB::truncated_nbinom1",
}
_CANONICAL = (("binomial", "logit"), ("poisson", "log"))

# The Gaussian dispersion predictor is the log of the variance in early versions of glmmTMB, and the
# log of the standard deviation in later ones. A fit to four numbers of variance 9 tells which.
_GAUSSIAN_UNIT = (
    "unit <- round(glmmTMB::glmmTMB(y ~ 1, data.frame(y = c(-3, 3, -3, 3)))$fit$par[[2]] / log(9), "
    "1)  # 1 if glmmTMB models the log variance, 0.5 if the log standard deviation"
)
_DISPERSION_NAME = (
    "dispersion <- names(glmmTMB::glmmTMB(y ~ 1, data.frame(y = 1:3))$fit$par)[2]"
    "  # its name depends on the version"
)
_NEEDS_RANDOM_DISPERSION = (
    'if (packageVersion("glmmTMB") < "1.1.10") stop("Random effects in dispformula need a later '
    'glmmTMB.")'
)


def unknown_settings(record: Any, known: Collection[str]) -> list[str]:
    """The fields of a dataclass, other than the known ones, that are not at their default."""

    def is_set(field: dataclasses.Field[Any]) -> bool:
        make = field.default_factory
        default = field.default if make is dataclasses.MISSING else make()
        value = getattr(record, field.name)
        return type(value) is not type(default) or bool(value != default)

    return [f.name for f in dataclasses.fields(record) if f.name not in known and is_set(f)]


def _refuse_the_unknown(record: Fitted, spec: Specification) -> None:
    formulas = [part.design.formula for part in record.model.parts.values()]
    unknown = unknown_settings(spec, _KNOWN_SETTINGS)
    unknown += unknown_settings(spec.family, _KNOWN_FAMILY_PARTS)
    unknown += [name for name in spec.others if name not in ("zi", "disp")]
    for formula in formulas:
        unknown += unknown_settings(formula, _KNOWN_FORMULA_PARTS)
        for bar in formula.bars:
            unknown += unknown_settings(bar, _KNOWN_BAR_PARTS)
            unknown += [bar.structure] * (bar.structure not in _GLMMTMB_STRUCTURES)
    if unknown:
        what = listing(dict.fromkeys(unknown))
        raise NoCounterpart(f"Neither lme4 nor glmmTMB can hold this model, with its {what}.")


def _splits_like_lme4(record: Fitted) -> bool:
    """lme4's || separates terms, and ours columns. They agree if each term is one column."""
    formula = record.model.design.formula
    columns = {name for g in record.model.matrices.groupings for name in g.columns}
    terms = (term for bar in formula.bars if bar.independent for term in bar.effects.terms)
    return all(":".join(term) in columns for term in terms)


def _choose_package(record: Fitted, spec: Specification) -> str:
    """lme4 where it maximises the same likelihood. With a dispersion, its glmer does not."""
    family, bars = spec.family, spec.formula.bars
    is_plain = bars and not spec.others and all(bar.structure == "us" for bar in bars)
    suits_lme4 = family.is_linear or (family.name in ("binomial", "poisson") and not spec.reml)
    if is_plain and suits_lme4 and _splits_like_lme4(record):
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


def _plus(left: Any, right: Any) -> Call:
    return call("+", left, right)


def _shared_arguments(record: Fitted, spec: Specification, spelling: Spelling) -> dict[str, Any]:
    """The formula, the data and the weights. Rows without weight or trials become missing."""
    right, weights = spelling.terms(spec.formula.right), None
    if spec.offset is not None:
        column = spelling.add_column(spec.offset_column or "offsets", spec.offset)
        right = _plus(right, call("offset", column))
    if spec.weights is not None:
        given = np.where(spec.weights == 0, np.nan, spec.weights)
        weights = spelling.add_column(spec.weights_column or "weights", given)
    formula = call("~", spelling.variable(spec.formula.response), right)
    return {"formula": formula, "data": Symbol("model_data"), "weights": weights}


def _lme4_call(record: Fitted, spec: Specification, arguments: dict[str, Any]) -> Call:
    family, points = spec.family, _points_in_r(record, "lme4")
    if family.is_linear:
        return call("lme4::lmer", **arguments, REML=spec.reml)
    chosen = call(family.name, link=family.link)
    return call("lme4::glmer", **arguments, family=chosen, nAGQ=None if points == 1 else points)


def _glmmtmb_call(spec: Specification, spelling: Spelling, arguments: dict[str, Any]) -> Call:
    family = spec.family
    sides = {name: spelling.terms(formula.right) for name, formula in spec.others.items()}
    disp = spec.others.get("disp")
    if disp is not None and disp.bars:
        spelling.helpers["version"] = _NEEDS_RANDOM_DISPERSION
    if family.name == "gaussian" and arguments["weights"] is not None:
        # Gaussian weights are precisions, as in lme4. glmmTMB's would count rows several times.
        spelling.helpers["unit"] = _GAUSSIAN_UNIT
        spread = call("*", call("-", Symbol("unit")), call("log", arguments.pop("weights")))
        sides["disp"] = _plus(sides.get("disp", 1), call("offset", spread))
    if family.theta is not None:
        spelling.helpers["dispersion"] = _DISPERSION_NAME
        for name, value in (("start", call("log", family.theta)), ("map", call("factor", np.nan))):
            arguments[name] = call("setNames", call("list", value), Symbol("dispersion"))
    is_hurdle = family.name == "gamma" and "zi" in sides
    name = "glmmTMB::ziGamma" if is_hurdle else _GLMMTMB_FAMILIES[family.name]
    arguments["family"] = call(name, link=family.link)
    arguments |= {f"{name}formula": call("~", right) for name, right in sides.items()}
    return call("glmmTMB::glmmTMB", **arguments, REML=spec.reml or None)


def _our_estimate(record: Fitted, spelling: Spelling) -> dict[str, Any]:
    """By predictor, the coefficients and each grouping factor's covariance matrix. R recognises a
    grouping factor by the columns that it is made of, as the packages spell its name variously."""
    found = {}
    for name, part in record.model.parts.items():
        estimate, formula = record.estimate.parts[name], part.design.formula
        bars = {formula.group_name(bar): bar for bar in formula.bars}
        blocks: dict[frozenset[str], list[FloatArray]] = {}
        for grouping, loading in zip(part.matrices.groupings, estimate.loadings, strict=True):
            trees = (formula.variables[label] for label in bars[grouping.name].group)
            columns = frozenset(spelling.names[x] for tree in trees for x in column_names(tree))
            blocks.setdefault(columns, []).append(loading @ loading.T)
        groups = [
            {"columns": np.array(sorted(columns)), "covariance": linalg.block_diag(*each)}
            for columns, each in blocks.items()
        ]
        found[name] = {"beta": estimate.beta, "groups": groups}
    return found


def _main_numbers(record: Fitted, package: str) -> tuple[pd.Series, str]:
    """The coefficients and the log-likelihood, and R code for the same."""
    labels = [
        column if name == "mean" else f"{name}: {column}"
        for name, matrices in record.model.all_matrices.items()
        for column in matrices.columns
    ]
    values = [*record.estimate.all_beta, record.estimate.llf]
    parts = ["lme4::fixef(fit)"]
    if package == "glmmTMB":
        names = ("cond" if name == "mean" else name for name in record.model.parts)
        parts = [f"na.omit(glmmTMB::fixef(fit)${name})" for name in names]
    code = f"c({', '.join(parts)}, logLik(fit))"
    return pd.Series(values, [*labels, "log-likelihood"]), code


def mixed_counterpart(
    record: Fitted,
    spec: Specification,
    variances: pd.DataFrame,
    slopes: Callable[[], FloatArray],
    portable: bool,
) -> Counterpart:
    """`variances` is the table of variance components. `slopes` gives those of Satterthwaite's
    method (see `Uncertainty`), which lmerTest would otherwise find by slow differences."""
    _refuse_the_unknown(record, spec)
    package, family, estimate = _choose_package(record, spec), spec.family, record.estimate
    spelling = Spelling([spec.formula, *spec.others.values()], spec.raw, portable, package)
    arguments = _shared_arguments(record, spec, spelling)
    designs = [part.design for part in record.model.parts.values()]
    arguments["contrasts"], matrices = spelling.contrasts(designs)
    if package == "lme4":
        fit = _lme4_call(record, spec, arguments)
    else:
        fit = _glmmtmb_call(spec, spelling, arguments)

    differences = _differences(record, package)
    is_lmer = package == "lme4" and family.is_linear
    ours = {
        "parts": _our_estimate(record, spelling),
        "cov_beta": estimate.cov_beta,
        "family": family.name,
        "sigma": family.sigma(estimate.scale) if family.has_scale else None,
        "llf": estimate.llf,
        "llf_error": estimate.llf_error,
        "converged": estimate.converged,
        "differences": np.array(differences, dtype=object),
        "slopes": list(slopes()) if is_lmer and not portable else None,
    }
    inputs = {"model_data": spelling.data, **matrices}
    setup = list(spelling.helpers.values())
    if portable and any(own != name for own, name in spelling.names.items()):
        own_names = [*spelling.names, *spelling.data.columns[len(spelling.names) :]]
        inputs["model_data"] = spelling.data.set_axis(own_names, axis=1)
        inputs["plain_names"] = spelling.data.columns
        setup.insert(0, "names(model_data) <- plain_names  # no spaces, quotes or accents")
    return Counterpart(
        [package],
        inputs,
        fit,
        *_main_numbers(record, package),
        setup=setup,
        further={f"{package}::VarCorr(fit)": variances} if len(variances) else {},
        notes=differences,
        builder=Builder(SCRIPTS, "lmer_object" if is_lmer else f"{package}_object", ours),
    )
