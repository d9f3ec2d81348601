"""A linear model with correlated residuals, as a call of nlme's lme or gls."""

from typing import Any

import numpy as np
import pandas as pd

from statera._r.counterpart import Counterpart, NoCounterpart
from statera._r.language import Call, Symbol, call
from statera.mixed.formula.columns import level_text
from statera.mixed.formula.design import Grouping
from statera.mixed.r.exchange.spelling import Spelling, joined
from statera.mixed.r.exchange.subject import Subject

_FEATURES = ("correlation", "dispformula")
_LEAST_VARIANCE = 1e-10  # relative to the residual's; nlme cannot hold a singular matrix


def _refuse(reason: str) -> NoCounterpart:
    return NoCounterpart(f"nlme cannot hold this model, as {reason}.")


def _nested_groupings(subject: Subject, spelling: Spelling) -> list[tuple[Symbol, Grouping]]:
    """From the outermost inwards, each with the column that it adds to those outside it."""
    formula = subject.record.model.design.formula
    bars = {formula.group_name(bar): bar for bar in formula.bars}
    found: list[tuple[Symbol, Grouping]] = []
    outer: set[str] = set()
    for grouping in sorted(subject.record.model.matrices.groupings, key=lambda g: len(g.levels)):
        if found and not grouping.constant_within(found[-1][1].codes):
            raise _refuse("its groups are crossed")
        own = [formula.variables[x] for x in bars[grouping.name].group if x not in outer]
        if len(own) != 1 or own[0].kind != "name":
            raise _refuse(f"its groups {grouping.name} are not one column")
        outer |= set(bars[grouping.name].group)
        found.append((spelling.variable(own[0]), grouping))
    return found


def _random(subject: Subject, spelling: Spelling, residual: float | None) -> Call | None:
    """lme's argument `random`. Given the residual variance, it starts at our estimate."""
    record, formula = subject.record, subject.record.model.design.formula
    names = [grouping.name for grouping in record.model.matrices.groupings]
    loadings = dict(zip(names, record.estimate.loadings, strict=True))
    levels = []
    for column, grouping in _nested_groupings(subject, spelling):
        covariance = loadings[grouping.name] @ loadings[grouping.name].T
        bars = [b for b in formula.bars if formula.group_name(b) == grouping.name]
        is_diagonal = len(grouping.blocks) == len(grouping.columns) > 1
        if len(bars) > 1 and not is_diagonal:
            raise _refuse(f"{grouping.name} has several blocks of effects")
        effects = call("~", spelling.term_lists(formula, [bar.effects for bar in bars]))
        start = None
        if residual is not None:
            start = covariance / residual
            start += np.diag(_LEAST_VARIANCE * (1 + start.diagonal()))
        kind = "nlme::pdDiag" if is_diagonal else "nlme::pdLogChol"
        levels.append((column.name, call(kind, value=start, form=effects)))
    return Call("list", tuple(levels)) if levels else None


def _correlation(subject: Subject, spelling: Spelling, at_estimate: bool) -> Call:
    record, formula = subject.record, subject.spec.correlation
    assert formula is not None and record.model.correlation is not None
    written, own_group = record.model.correlation.call, record.model.correlation.group
    positions = []
    for label in written.variables:
        variable = spelling.variable(formula.variables[label])
        is_step = written.function == "corSymm" or spelling.is_factor(formula.variables[label])
        if is_step and written.function not in ("corSymm", "corAR1", "corARMA", "corCompSymm"):
            raise _refuse(f"{label} does not hold numbers")
        positions.append(call("as.integer", call("factor", variable)) if is_step else variable)
    form = joined("+", positions or [1])
    if groupings := _nested_groupings(subject, spelling):  # lme's default is the innermost
        codes, innermost = record.model.correlation.sites.codes, groupings[-1][1]
        if not own_group or len(np.unique(codes)) != len(innermost.levels):
            raise _refuse("the residuals' groups are not the innermost random groups")
        if not innermost.constant_within(codes):
            raise _refuse("the residuals' groups cross the random groups")
    elif written.group:
        groups = [spelling.variable(formula.variables[label]) for label in written.group]
        form = call("|", form, joined("/", groups))
    options = {k: v for k, v in written.options.items() if k not in ("form", "value")}
    value = np.atleast_1d(written.options.get("value", [])).tolist()
    if at_estimate:
        value = list((record.correlation() or {}).values())
    start = call("c", *value) if value else None
    return call(f"nlme::{written.function}", value=start, form=call("~", form), **options)


def _variance(
    subject: Subject, spelling: Spelling, weights: Symbol | None, at_estimate: bool
) -> Call | None:
    """nlme's argument `weights`: varIdent for each factor in dispformula, and varExp for each
    number. Both model the standard deviation, and dispformula the log of the variance."""
    parts = []
    if weights is not None:
        parts.append(call("nlme::varFixed", call("~", call("I", call("/", 1, weights)))))
    if (part := subject.record.model.others.get("disp")) is not None:
        formula = part.design.formula
        beta = dict(
            zip(part.matrices.columns, subject.record.estimate.others["disp"].beta, strict=True)
        )
        is_plain = formula.fixed.intercept and not (formula.offsets or formula.has_random)
        if not is_plain or any(len(term) > 1 for term in formula.fixed.terms):
            raise _refuse("its dispformula is more than a sum of factors and numbers")
        for label in formula.fixed.labels:
            variable, factor = (
                spelling.variable(formula.variables[label]),
                part.design.factors[label],
            )
            levels = [""] if factor is None else [level_text(x) for x in factor.levels[1:]]
            if any(label + level not in beta for level in levels):
                raise _refuse(f"{label} in its dispformula is not coded by treatment contrasts")
            if factor is None:
                start = beta[label] / 2 if at_estimate else None
                parts.append(call("nlme::varExp", value=start, form=call("~", variable)))
                continue
            ratios = tuple((level, np.exp(beta[label + level] / 2)) for level in levels)
            form = call("~", call("|", 1, variable))
            given = Call("c", ratios) if at_estimate else None
            parts.append(call("nlme::varIdent", value=given, form=form))
    return call("nlme::varComb", *parts) if len(parts) > 1 else next(iter(parts), None)


def _residual_variance(subject: Subject) -> float:
    """That of a row with a weight of 1, at the first level of each factor in dispformula."""
    estimate = subject.record.estimate
    if "disp" in estimate.others:
        return float(np.exp(estimate.others["disp"].beta[0]))
    return subject.spec.family.sigma(estimate.scale) ** 2


def counterpart(subject: Subject, portable: bool) -> Counterpart:
    subject.require("nlme", _FEATURES)
    spec, spelling = subject.spec, subject.spelling("nlme", portable)
    if spec.offset is not None or spec.formula.offsets:
        raise _refuse("it has an offset")
    shared = subject.arguments(spelling, spelling.fixed_part(spec.formula))
    random, contrasts = _random(subject, spelling, None), subject.contrasts(spelling)
    if contrasts is not None and random is None:
        raise _refuse("gls takes no contrasts; write them in the formula, as in C(f, sum)")
    if subject.has_dropped_columns():
        raise _refuse("some of its fixed effects are collinear")
    arguments: dict[str, Any] = {
        "model" if random is None else "fixed": shared["formula"],
        "data": shared["data"],
        "random": random,
        "correlation": _correlation(subject, spelling, at_estimate=False),
        "weights": _variance(subject, spelling, shared["weights"], at_estimate=False),
        "method": "REML" if spec.reml else "ML",
        "contrasts": contrasts,
        "na.action": Symbol("na.omit"),
    }
    start = {
        "random": _random(subject, spelling, _residual_variance(subject)),
        "correlation": _correlation(subject, spelling, at_estimate=True),
        "weights": _variance(subject, spelling, shared["weights"], at_estimate=True),
    }
    correlation = pd.Series(subject.record.correlation(), name="estimate").to_frame()
    further = {"fit$modelStruct$corStruct": correlation}
    if random is not None:
        further["nlme::VarCorr(fit)"] = subject.variances
    return Counterpart(
        ["nlme"],
        spelling.inputs(),
        call("nlme::gls" if random is None else "nlme::lme", **arguments),
        subject.with_llf(subject.params),
        f"c({'coef' if random is None else 'nlme::fixef'}(fit), logLik(fit))",
        setup=spelling.setup(),
        further=further,
        builder=subject.builder("correlated.R", "nlme_object", [], start=start),
    )
