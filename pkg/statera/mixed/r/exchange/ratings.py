"""A cumulative-link model, as a call of the package ordinal."""

from typing import Any

import pandas as pd

from statera._r.counterpart import Counterpart, NoCounterpart
from statera._r.language import call
from statera.mixed.r.exchange.grouped import predictor_estimate, splits_like_lme4
from statera.mixed.r.exchange.subject import Subject

_FEATURES = ("thresholds", "categories")


def counterpart(subject: Subject, portable: bool) -> Counterpart:
    """clmm with random effects, and otherwise clm, which alone has a formula for the scale."""
    record, spec, family = subject.record, subject.spec, subject.record.model.response.family
    groupings, points = record.model.matrices.groupings, record.estimate.points
    function = "clmm" if groupings else "clm"
    subject.require(f"ordinal's {function}", _FEATURES + ("dispformula",) * (not groupings))
    scale = spec.others.get("disp")
    is_single = len(groupings) == 1 and len(groupings[0].columns) == 1
    if (scale and scale.has_random) or (groupings and points != 1 and not (is_single and points)):
        raise NoCounterpart(f"ordinal's {function} lacks this approximation of the likelihood.")
    if not splits_like_lme4(record):
        raise NoCounterpart("ordinal's clmm has no independent slopes for a factor.")

    spelling = subject.spelling("ordinal", portable)
    arguments: dict[str, Any] = subject.arguments(spelling, spelling.terms(spec.formula.right))
    response, right = (part for _, part in arguments["formula"].arguments)
    if spec.formula.response.kind != "name" or not spelling.is_factor(spec.formula.response):
        arguments["formula"] = call("~", call("factor", response), right)
    arguments |= {
        "scale": call("~", spelling.terms(scale.right)) if scale else None,
        "contrasts": subject.contrasts(spelling),
        "link": family.link,
        "threshold": family.thresholds,
        "nAGQ": points if groupings and points > 1 else None,
    }
    numbers = subject.params
    if scale:
        columns = record.model.others["disp"].matrices.columns
        own = pd.Series(record.estimate.others["disp"].beta, [f"scale: {x}" for x in columns])
        numbers = pd.concat([numbers, own])
    return Counterpart(
        ["ordinal"],
        spelling.inputs(),
        call(f"ordinal::{function}", **arguments),
        subject.with_llf(numbers),
        "c(na.omit(coef(fit)), logLik(fit))",
        setup=spelling.setup(),
        further={"ordinal::VarCorr(fit)": subject.variances} if groupings else {},
        builder=subject.builder(
            "ratings.R",
            "ordinal_object",
            [],
            coefficients=numbers,
            part=predictor_estimate(record, "mean", spelling),
        ),
    )
