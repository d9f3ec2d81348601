"""A GEV regression as a call of evd or mgcv, where one of them has the model."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statera._core.types import FloatArray
from statera._r.counterpart import Counterpart, NoCounterpart
from statera._r.language import Call, Symbol, call
from statera.mixed.engine.fit import estimate
from statera.mixed.formula.columns import as_factor, level_text, read_columns
from statera.mixed.formula.design import Matrices
from statera.mixed.formula.functions import Evaluator
from statera.mixed.formula.syntax import Node, deparse
from statera.mixed.formula.terms import Formula, is_random_term
from statera.mixed.prediction.conditional import linear_predictors
from statera.mixed.r.exchange.spelling import Spelling
from statera.mixed.terms.base import Prior, Term, TermCall, TermRows
from statera.tail.maxima import estimates
from statera.tail.maxima.fitted import FittedMaxima

_FLAT = 300.0  # standard errors; such a prior moves an estimate by 1e-5 of its distance
_IDENTITY_LINKS = call("list", "identity", "identity", "identity")


def _mgcv_has_terms(rows: Matrices, formula: Formula) -> bool:
    """Whether each random term is a smooth or a random intercept, which mgcv has as smooths."""
    intercepts = all(not bar.effects.terms and len(bar.group) == 1 for bar in formula.bars)
    calls = all(x.function == "s" and x.options.get("bs") != "mrf" for x in formula.calls)
    return intercepts and calls and len(formula.bars) == len(rows.groupings)


def package_of(fitted: FittedMaxima) -> str | None:
    """The package that has this model, if there is one."""
    parts = fitted.model.parts.values()
    location, *others = matrices = [part.matrices for part in parts]
    if fitted.model.response.family.link != "identity":
        return None
    if any(each.offset.any() or not each.columns for each in matrices):
        return None
    if not all(_mgcv_has_terms(part.matrices, part.design.formula) for part in parts):
        return None
    is_constant = all(each.columns == ["(Intercept)"] for each in others)
    is_linear = location.columns[0] == "(Intercept)" and not any(x.has_random for x in matrices)
    return "evd" if is_constant and is_linear else "mgcv"


@dataclass(eq=False)
class _Diffuse(Term):
    """Fixed effects as random ones with a prior so wide that it is flat. The engine then
    integrates them out, and reports their joint mode, as mgcv does in every predictor."""

    size: int
    deviation: float
    n_deviations = 0
    name = "fixed effects"
    call = TermCall("diffuse", name, ())

    def starts(self, deviation: float) -> list[FloatArray]:
        return [np.zeros(0)]

    def prior(self, parameters: FloatArray) -> Prior:
        return Prior(self.deviation, np.ones(self.size), 0.0)

    def gradient(
        self, parameters: FloatArray, by_loading: FloatArray, by_precision: FloatArray
    ) -> FloatArray:
        return np.zeros(0)


class PackageFit(NamedTuple):
    """Each predictor's coefficients; the fitted predictors, rows x 3; and the log-likelihood, if
    there are no random terms."""

    betas: dict[str, FloatArray]
    eta: FloatArray
    llf: float | None


def as_in_packages(fitted: FittedMaxima) -> PackageFit:
    """The same model as evd and mgcv fit it: for independent rows, without a prior on the shape,
    and with random terms by the restricted likelihood of Wood, Pya and Säfken (2016)."""
    model = replace(fitted.model, response=replace(fitted.model.response, prior_share=None))
    plain = estimate(model.problem(), 1)
    betas = {name: part.beta for name, part in plain.parts.items()}
    if not any(each.has_random for each in model.all_matrices.values()):
        eta = linear_predictors(plain, model.all_matrices)
        return PackageFit(betas, np.column_stack(list(eta.values())), plain.llf)
    moved, roots = {}, {}
    betas["shape"] = 0 * betas["shape"]  # the search must start where every value is possible
    for name, rows in model.all_matrices.items():
        roots[name] = np.linalg.cholesky(plain.parts[name].cov_beta)
        flat = TermRows.of(_Diffuse(len(rows.columns), _FLAT), rows.x @ roots[name])
        moved[name] = Matrices(
            rows.x[:, :0], [], rows.x @ betas[name], rows.groupings, [*rows.terms, flat]
        )
    problem = model.with_matrices(moved).problem()
    further = [each.parameters for each in plain.all_terms]
    start = problem.to_point(np.zeros(0), plain.all_loadings, 1.0, further)
    found = estimate(problem, 1, start=start)
    for name, part in found.parts.items():
        betas[name] = betas[name] + roots[name] @ part.terms[-1].effects
    return PackageFit(betas, np.column_stack(list(linear_predictors(found, moved).values())), None)


def _has_random(node: Node) -> bool:
    return is_random_term(node) or any(map(_has_random, node.arguments))


def _right_side(spelling: Spelling, raw: dict[str, pd.Series], node: Node) -> Any:
    """With each (1 | g) as mgcv's s(g, bs = "re"), on a factor."""
    if node.function == "s":
        return spelling.variable(node)
    if is_random_term(node):
        group = node.arguments[0].arguments[1]
        labels = as_factor(Evaluator(read_columns(raw), {}).variable(group))
        factor = pd.Categorical.from_codes(labels.codes, [level_text(x) for x in labels.levels])
        return call("s", spelling.add_column(f"{deparse(group)}_factor", factor), bs="re")
    if node.is_operator("+") and len(node.arguments) > 1:
        return reduce(
            partial(call, "+"), (_right_side(spelling, raw, each) for each in node.arguments)
        )
    if node.is_operator("(") and _has_random(node):  # as "." leaves it
        return _right_side(spelling, raw, node.arguments[0])
    if node.is_operator("-") and len(node.arguments) == 2:
        kept, removed = node.arguments
        return call("-", _right_side(spelling, raw, kept), spelling.terms(removed))
    return spelling.terms(node)


def mgcv_call(fitted: FittedMaxima, portable: bool) -> tuple[Call, Spelling]:
    """mgcv's gevlss takes a formula for each parameter, as we do. Its data is `model_data`."""
    formulas = [part.design.formula for part in fitted.model.parts.values()]
    spelling = Spelling(formulas, fitted.raw, portable, "mgcv")
    left = spelling.variable(formulas[0].response)
    if fitted.parameters.sign < 0:
        left = call("I", call("-", call("(", left)))
    location, *others = (_right_side(spelling, fitted.raw, each.right) for each in formulas)
    return call(
        "mgcv::gam",
        call("list", call("~", left, location), *(call("~", right) for right in others)),
        family=call("mgcv::gevlss", link=_IDENTITY_LINKS),
        data=Symbol("model_data"),
        method="REML",
    ), spelling


def gev_counterpart(fitted: FittedMaxima, portable: bool) -> Counterpart:
    """The parametric coefficients beside mgcv's."""
    if package_of(fitted) is None:
        raise NoCounterpart(
            "mgcv has a GEV model only with the identity link, and here only with fixed effects, "
            "smooths and random intercepts."
        )
    fit, spelling = mgcv_call(fitted, portable)
    sign = fitted.parameters.sign
    plain, ours = as_in_packages(fitted), {}
    for key, name in estimates.NAMES.items():
        part = fitted.model.parts[key]
        of_smooths = tuple(term.name for term in part.design.population_terms)
        for label, value in zip(part.matrices.columns, plain.betas[key], strict=True):
            if not label.startswith(of_smooths):
                ours[f"{name}: {label}"] = value * (sign if key == "mean" else 1)
    notes = ["Both sides are fitted as mgcv does: by REML, with no prior and no clusters."]
    if sign < 0:
        notes.append("mgcv fits maxima, so the response and the location are negated.")
    return Counterpart(
        ["mgcv"],
        {"model_data": spelling.data},
        fit,
        pd.Series(ours),
        "summary(fit)$p.coeff",
        setup=list(spelling.helpers.values()),
        notes=notes,
    )
