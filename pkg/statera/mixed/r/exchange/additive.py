"""A model with smooths, as a call of mgcv's gam. Random intercepts become s(g, bs = "re")."""

from typing import Any

import numpy as np
import pandas as pd

from statera._r.counterpart import Counterpart, NoCounterpart
from statera._r.language import Call, call
from statera.mixed.fitted import FittedTerm
from statera.mixed.prediction.conditional import linear_predictor
from statera.mixed.r.exchange.spelling import Spelling, joined
from statera.mixed.r.exchange.subject import Subject
from statera.mixed.terms.smooth import Smooth

_FEATURES = ("s()", "structures", "theta")
_FAMILIES = {
    "gaussian": "gaussian",
    "binomial": "binomial",
    "poisson": "poisson",
    "gamma": "Gamma",
    "inverse_gaussian": "inverse.gaussian",
    "negative_binomial": "nb",
    "beta": "betar",
    "tweedie": "tw",
}
_MGCV_FAMILIES = ("nb", "betar", "tw")  # which work only when mgcv is attached
_DEFAULT_SIZE = 10  # mgcv's k for one variable


def _smooth(subject: Subject, spelling: Spelling, term: Any, knots: dict[str, Any]) -> Call:
    """One call of s(). mgcv takes knots in an argument of gam, so they are added to `knots`."""
    trees, options = subject.spec.formula.variables, dict(term.call.options)
    variables = [spelling.variable(trees[label]) for label in term.call.variables]
    if "by" in options:
        options["by"] = spelling.variable(trees[options["by"]])
    if "knots" in options:
        given = options.pop("knots")
        knots[spelling.key(variables[0])] = call("c", *given)
        options |= {"k": len(given)} if len(given) > 2 else {}
    if not isinstance(term, Smooth):  # bs = "re"
        for label in term.factors:
            spelling.make_factor(trees[label])
    elif term.graph is not None:
        areas = spelling.make_factor(trees[term.call.variables[0]], term.graph.labels)
        penalty = term.graph.laplacian().toarray()
        options["xt"] = call("list", penalty=spelling.add_matrix("penalty", penalty, areas, areas))
    elif len(variables) == 1 and "k" not in options:  # our default yields to the data
        size = len(term.rough) + (options.get("bs") == "cc")
        options |= {"k": size} if size < _DEFAULT_SIZE else {}
    return call("s", *variables, **options)


def _random_intercepts(subject: Subject, spelling: Spelling) -> list[Call]:
    formula = subject.record.model.design.formula
    if any(bar.effects.terms for bar in formula.bars):
        raise NoCounterpart("statera writes only random intercepts beside mgcv's smooths.")
    groups = [[formula.variables[label] for label in bar.group] for bar in formula.bars]
    for tree in (tree for trees in groups for tree in trees):
        spelling.make_factor(tree)
    return [call("s", *map(spelling.variable, trees), bs="re") for trees in groups]


def _spread(fitted: FittedTerm, fixed: np.ndarray) -> dict[str, float]:
    """What sets a smoothing parameter. The bases of statera and mgcv span the same curves but scale
    them differently, so a smooth gives its summed prior variance beyond the fixed effects."""
    if not isinstance(fitted.term, Smooth):
        return {"variance": fitted.describe()["sd"] ** 2}
    z = fitted.rows.z * fitted.estimate.parameters[0]
    return {"total": float(((z - fixed @ np.linalg.lstsq(fixed, z, rcond=None)[0]) ** 2).sum())}


def _family(subject: Subject, at_estimate: bool) -> Call:
    family, estimate = subject.spec.family, subject.record.estimate
    if family.name not in _FAMILIES:
        raise NoCounterpart(f"mgcv has no {family.name} family.")
    name, theta = _FAMILIES[family.name], family.theta
    if at_estimate and name == "tw":  # its theta is the power, 1 + expit of our constant
        theta = 1 + 1 / (1 + np.exp(-estimate.all_beta[-1]))
    elif at_estimate and name in _MGCV_FAMILIES:
        theta = family.sigma(estimate.scale)
    return call(name, link=family.link, theta=theta)


def counterpart(subject: Subject, portable: bool) -> Counterpart:
    subject.require("mgcv", _FEATURES)
    record, spec, spelling = subject.record, subject.spec, subject.spelling("mgcv", portable)
    if subject.contrasts(spelling) is not None:
        raise NoCounterpart("gam takes no contrasts; write them in the formula, as in C(f, sum).")
    fitted, knots = record.terms(), dict[str, Any]()
    calls = {each.term.call.label: each.term for each in fitted}  # by= makes several terms of one
    parts = [_smooth(subject, spelling, term, knots) for term in calls.values()]
    parts += _random_intercepts(subject, spelling)
    fixed_part = spelling.fixed_part(record.model.design.formula)
    arguments = subject.arguments(
        spelling, joined("+", parts if fixed_part == 1 else [fixed_part, *parts])
    )
    arguments["family"] = family = _family(subject, at_estimate=False)
    arguments["knots"] = Call("list", tuple(knots.items())) if knots else None
    arguments["method"] = "REML" if spec.reml else "ML"
    if any(getattr(term, "graph", None) for term in calls.values()):  # areas may have no data
        arguments["drop.unused.levels"] = False
    if family.function in _MGCV_FAMILIES:
        spelling.helpers["mgcv"] = "suppressMessages(library(mgcv))"

    free = [getattr(each.term, "fixed_names", []) for each in fitted]
    conditional = record.conditional()
    edf = {
        f"edf of {each.name}": conditional.term_edf("mean", each.number) + len(names)
        for each, names in zip(fitted, free, strict=True)
    }
    parametric = subject.params.drop([name for names in free for name in names], errors="ignore")
    builder = None
    if not portable:
        matrices, estimate = record.model.matrices, record.estimate
        spreads = [_spread(each, matrices.x) for each in fitted]
        spreads += [{"variance": loading.item() ** 2} for loading in estimate.loadings]
        has_scale = spec.family.has_scale and family.function not in ("nb", "betar")
        sigma = spec.family.sigma(estimate.scale)
        builder = subject.builder(
            "additive.R",
            "mgcv_object",
            [],
            spreads=spreads,
            x=matrices.x,
            eta=linear_predictor(estimate, matrices),
            scale=(sigma if family.function == "tw" else sigma**2) if has_scale else 1.0,
            family=_family(subject, at_estimate=True),
        )
    return Counterpart(
        ["mgcv"],
        spelling.inputs(),
        call("mgcv::gam", **arguments),
        pd.concat([parametric, pd.Series(edf)]),
        f"c(summary(fit)$p.coeff, summary(fit)$edf[seq_len({len(edf)})])",
        setup=spelling.setup(),
        builder=builder,
    )
