"""Our estimate as the R scripts take it, and their answers as a result lays them out."""

import re
from collections.abc import Callable
from typing import Any

import pandas as pd

from statera._core.types import FloatArray
from statera.mixed.engine.estimates import PredictorEstimate
from statera.mixed.fitted import Fitted
from statera.mixed.formula.design import Matrices
from statera.mixed.inference.quantities import reported_coefficients
from statera.mixed.r.formula import FormulaInR

Value = dict[str, Any]


def describe_groups(matrices: Matrices, fit: PredictorEstimate, names: FormulaInR) -> list[Value]:
    return [
        {
            "name": names.group_in_r(g.name),
            "effects": names.to_r(g.columns),
            "covariance": loading @ loading.T,
        }
        for g, loading in zip(matrices.groupings, fit.loadings, strict=True)
    ]


def describe_estimate(record: Fitted, names: FormulaInR) -> Value:
    """Our estimate as the R scripts take it. `shown` is beta, which a script may not transform."""
    fit = record.estimate
    family = record.model.response.family
    groups = describe_groups(record.model.matrices, fit, names)
    sigma = family.sigma(fit.scale)
    fixed = {"beta": fit.beta, "shown": fit.beta, "cov_beta": fit.cov_beta}
    return fixed | {"sigma": sigma, "groups": groups}


def coefficient_names(value: Value, names: FormulaInR) -> list[str]:
    return [] if value["names"] is None else [names.from_r(name) for name in value["names"]]


def terms_by_group(value: Value, names: FormulaInR) -> dict[str, list[Value]]:
    ours = {
        frozenset(names.group_in_r(name).split(":")): name
        for name in map(names.formula.group_name, reversed(names.formula.bars))
    }
    found: dict[str, list[Value]] = {}
    for term in value["random"]:
        name = ours[frozenset(re.sub("[()]", "", term["group"][0]).split(":"))]
        effects = [names.from_r(effect) for effect in term["effects"]]
        found.setdefault(name, []).append(term | {"effects": effects})
    return found


def joined(terms: list[Value], part: Callable[[Value], FloatArray]) -> pd.DataFrame:
    """One matrix with the terms' own on its diagonal."""
    return pd.concat([pd.DataFrame(part(t), t["effects"], t["effects"]) for t in terms]).fillna(0.0)


def modes_of(terms: list[Value]) -> pd.DataFrame:
    return pd.concat([pd.DataFrame(t["modes"], t["levels"], t["effects"]) for t in terms], axis=1)


def random_parts(value: Value, names: FormulaInR) -> tuple[Value, Value]:
    """R's covariances and modes, laid out as `cov_re` and `random_effects` with text levels."""
    groups = terms_by_group(value, names)
    return (
        {name: joined(terms, lambda t: t["covariance"]) for name, terms in groups.items()},
        {name: modes_of(terms) for name, terms in groups.items()},
    )


def reported_estimate(record: Fitted) -> tuple[FloatArray, FloatArray]:
    """The result's `params` and the model's own covariance of them, straight from the estimate."""
    fit = record.estimate
    if not record.model.response.family.categories:
        return fit.beta, fit.cov_beta
    weights = reported_coefficients(record.model)[1]
    return weights @ fit.all_beta, weights @ fit.cov_fixed @ weights.T
