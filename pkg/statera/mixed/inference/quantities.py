"""The parameters that intervals are given for, under lme4's names."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from statera._core.types import FloatArray
from statera.mixed.engine.fit import Estimate
from statera.mixed.engine.structures import structure_of
from statera.mixed.families.family import Family
from statera.mixed.formula.design import Grouping, Matrices
from statera.mixed.model import MixedModel


class Quantity(NamedTuple):
    """`kind` is "beta", "sd", "cor" or "scale". `effects` are positions among the fixed effects,
    or among the random effects of grouping number `grouping`; both count through all predictors.
    A "beta" is the sum of those fixed effects times `weights`.

    The kind "term" is entry `effects[0]` of what `describe` says of the parameters of term number
    `grouping`. The residual correlation counts as the last term."""

    name: str
    kind: str
    grouping: int = 0
    effects: tuple[int, ...] = ()
    weights: tuple[float, ...] = (1.0,)
    describe: Callable[[FloatArray], dict[str, float]] | None = None

    def value(self, fit: Estimate, family: Family) -> float:
        if self.kind == "beta":
            return float(np.dot(self.weights, fit.all_beta[list(self.effects)]))
        if self.kind == "scale":
            return family.sigma(fit.scale)
        if self.kind == "term":
            every = [*(each.parameters for each in fit.all_terms), fit.correlation_parameters]
            return self.of_parameters(every[self.grouping])
        return self.of_loading(fit.all_loadings[self.grouping])

    def of_parameters(self, parameters: FloatArray) -> float:
        assert self.describe is not None
        return list(self.describe(parameters).values())[self.effects[0]]

    def of_loading(self, loading: FloatArray) -> float:
        rows = loading[list(self.effects)]
        sd = np.linalg.norm(rows, axis=1)
        if self.kind == "sd":
            return float(sd[0])
        return float(np.clip(rows[0] @ rows[1] / sd.prod(), -1, 1)) if sd.all() else np.nan


def _of_grouping(g: Grouping, number: int, prefix: str) -> list[Quantity]:
    found = []

    def add(kind: str, label: str, *effects: int) -> None:
        found.append(Quantity(f"{prefix}{kind}_{label}|{g.name}", kind, number, effects))

    for k, block in enumerate(g.blocks):
        form = "us" if structure_of(g, k) is None else g.structure(k)
        for a in range(block.start, block.start + g.n_variances(k)):
            add("sd", g.columns[a], a)
            for b in range(a + 1, block.stop) if form == "us" else ():
                add("cor", f"{g.columns[b]}.{g.columns[a]}", a, b)
        if form != "us":
            a = block.start
            b = block.start + 1
            add("cor", f"{g.columns[b]}.{g.columns[a]}", a, b)
    return found


def _of_terms(model: MixedModel, parts: list[tuple[str, Matrices]]) -> list[Quantity]:
    terms = [(prefix, rows.term) for prefix, each in parts for rows in each.terms]
    owners = [(prefix, t.name, t.describe, t.starts(1.0)[0]) for prefix, t in terms]
    if (own := model.correlation) is not None and not own.is_fixed:
        owners.append(("", own.call.function, own.describe, own.starts[0]))
    return [
        Quantity(f"{prefix}{key}|{name}", "term", number, (k,), describe=describe)
        for number, (prefix, name, describe, example) in enumerate(owners)
        for k, key in enumerate(describe(example))
    ]


def list_quantities(model: MixedModel) -> list[Quantity]:
    """Deviations and correlations, the scale, then the fixed effects. Those of further predictors
    start with "zi~" or "disp~", as in glmmTMB. A structure lists each parameter once."""
    parts = [("" if name == "mean" else f"{name}~", m) for name, m in model.all_matrices.items()]
    names = [prefix + name for prefix, each in parts for name in each.columns]
    fixed = [Quantity(name, "beta", 0, (k,)) for k, name in enumerate(names)]
    family = model.response.family
    first = len(fixed) - len(family.distribution.constants)  # the constants come last
    fixed[first:] = [
        q._replace(name=name)
        for q, name in zip(fixed[first:], family.distribution.constants, strict=True)
    ]
    if family.categories:
        labels, weights = family.ratings.threshold_coefficients()
        behind = (0, *range(first, len(fixed)))
        pairs = zip(labels, weights.tolist(), strict=True)
        fixed = [
            *(Quantity(name, "beta", 0, behind, tuple(w)) for name, w in pairs),
            *fixed[1:first],
        ]
    groupings = [(prefix, g) for prefix, each in parts for g in each.groupings]
    found = [q for k, (prefix, g) in enumerate(groupings) for q in _of_grouping(g, k, prefix)]
    found += _of_terms(model, parts)
    if family.has_scale:
        name = "sigma" if family.distribution.has_sigma else "theta"
        found.append(Quantity(f".{name}" if name in names else name, "scale"))
    return found + fixed


def reported_coefficients(model: MixedModel) -> tuple[list[str], FloatArray]:
    """The names of a result's `params`, and their weights on the coefficients of all predictors.

    They are the mean's own, except that an ordinal model has thresholds in place of the intercept.
    """
    family = model.response.family
    names = model.matrices.columns
    units = np.eye(sum(len(each.columns) for each in model.all_matrices.values()))
    if not family.categories:
        return names, units[: len(names)]
    labels, weights = family.ratings.threshold_coefficients()
    behind = [0, *range(len(units) - len(family.ratings.constants), len(units))]
    return [*labels, *names[1:]], np.vstack([weights @ units[behind], units[1 : len(names)]])
