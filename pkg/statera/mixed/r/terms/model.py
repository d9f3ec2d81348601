"""A model with structured terms as R receives it, and the package that can fit it."""

from dataclasses import replace
from typing import Any

import numpy as np

from statera.mixed.fitted import Fitted, FittedTerm
from statera.mixed.formula.columns import level_text
from statera.mixed.formula.syntax import ONE, Node
from statera.mixed.formula.terms import Bar, Formula, is_random_term
from statera.mixed.inputs import Specification
from statera.mixed.r.formula import FormulaInR
from statera.mixed.r.values import Value
from statera.mixed.smooths.bases import MOST_THIN_PLATE_KNOTS, Cubic, ThinPlate
from statera.mixed.space.places import read_coordinates
from statera.mixed.structures.graph import Graph
from statera.mixed.structures.pedigree import Pedigree
from statera.mixed.structures.reading import Structure
from statera.mixed.terms.base import Term, TermCall
from statera.mixed.terms.car import Autoregression, Car
from statera.mixed.terms.correlated import Correlated
from statera.mixed.terms.known import Known
from statera.mixed.terms.options import plain_name
from statera.mixed.terms.registry import term_class
from statera.mixed.terms.smooth import RandomSmooth, Smooth
from statera.mixed.terms.spatial import Spatial


def _joined(operator: str, parts: list[Node]) -> Node:
    return Node("operator", operator, 0, tuple(parts)) if parts[1:] else parts[0]


def _fixed_part(node: Node) -> Node | None:
    """The right-hand side without any random term; None if nothing is left."""
    if is_random_term(node) or term_class(node.function, with_bar=False):
        return None
    if not node.is_operator("+", "-", "("):
        return node
    kept = [_fixed_part(part) for part in node.arguments]
    left = tuple(part for part in kept if part is not None)
    return node._replace(arguments=left) if left else None


def _bar_node(bar: Bar, formula: Formula) -> Node:
    def crossed(labels: tuple[str, ...]) -> Node:
        return _joined(":", [formula.variables[label] for label in labels])

    intercept = Node("number", str(int(bar.effects.intercept)), 0)
    effects = _joined("+", [intercept, *map(crossed, bar.effects.terms)])
    inner = _joined("||" if bar.independent else "|", [effects, crossed(bar.group)])
    if bar.structure == "us":
        return Node("operator", "(", 0, (inner,))
    return Node("call", bar.structure, 0, (inner,), ("",))


def plain_right(names: FormulaInR) -> Value:
    """The fixed effects and the plain groupings, which R reads as lme4 does."""
    formula = names.formula
    bars = [_bar_node(bar, formula) for bar in formula.bars]
    return names.tree(_joined("+", [_fixed_part(formula.right) or ONE, *bars]))


def names_by_predictor(fitted: Fitted, spec: Specification) -> dict[str, FormulaInR]:
    """The mean's also knows the variables of every term, as the data travels with it."""
    formulas = {name: fitted.model.parts[name].design.formula for name in ("mean", *spec.others)}
    every = [*formulas.values(), *([spec.correlation] if spec.correlation else [])]
    formulas["mean"] = replace(
        formulas["mean"],
        variables={label: tree for each in every for label, tree in each.variables.items()},
        calls=tuple(call for each in every for call in each.calls),
    )
    return {name: FormulaInR(formula, spec.raw) for name, formula in formulas.items()}


def describe_call(call: TermCall, names: FormulaInR) -> Value:
    """What the user wrote."""

    def trees(labels: Any) -> list[Value]:
        return [names.tree(names.formula.variables[label]) for label in labels]

    return {
        "kind": call.function,
        "name": call.label,
        "variables": trees(call.variables),
        "group": trees(call.group),
        "by": trees([call.options["by"]] if "by" in call.options else []),
        "options": call.options,
    }


def _structure(structure: Structure) -> Value:
    """R counts from 1."""
    labels = {"labels": np.array([level_text(x) for x in structure.labels.tolist()], dtype=object)}
    if isinstance(structure, Graph):
        ends = {"source": structure.source + 1, "target": structure.target + 1}
        return labels | ends | {"weight": structure.weight}
    if isinstance(structure, Pedigree):
        return labels | {"parents": structure.parents + 1}
    return labels | {"matrix": structure.matrix}


def _smooth_choices(term: Smooth) -> Value:
    """R places the knots itself, unless the user gave them or they are a sample."""
    basis, found = term.basis, {"size": len(term.rough)}
    if term.graph is not None:
        return found | {"structure": _structure(term.graph)}
    if isinstance(basis, Cubic):
        given = basis.knots if "knots" in term.call.options else None
        return {"size": len(basis.knots), "knots": given}
    assert isinstance(basis, ThinPlate)
    is_sample = len(basis.knots) == MOST_THIN_PLATE_KNOTS
    return found | {"knots": basis.knots + basis.centre if is_sample else None}


def _field_choices(term: Spatial) -> Value:
    names = [plain_name(label) for label in term.call.variables]
    axes = read_coordinates(np.arange(1, len(names) + 1, dtype=float)[None], names, term.metric)[0]
    found = {"metric": term.metric, "nu": term.nu, "sites": term.coordinates, "axes": axes}
    if term.neighbours:
        found["earlier"] = term.earlier_knots() + 1
    if term.loading_columns is not None:
        found["around"] = term.loading_columns[term.n_knots :] + 1
    return found


def describe_term(each: FittedTerm, names: FormulaInR) -> Value:
    """The call, with the structure that it reads and the choices that R cannot make again."""
    term = each.term
    found = describe_call(term.call, names) | {"predictor": each.predictor}
    if isinstance(term, Smooth | RandomSmooth):
        found["basis"] = term.call.options.get("bs", "tp")
        return found | (_smooth_choices(term) if isinstance(term, Smooth) else {})
    if isinstance(term, Spatial):
        return found | _field_choices(term)
    if isinstance(term, Car | Autoregression):
        return found | {"type": term.kind, "structure": _structure(term.graph)}
    return found | ({"structure": _structure(term.structure)} if isinstance(term, Known) else {})


def _glmmtmb_has(term: Term) -> bool:
    if isinstance(term, Spatial):
        return (term.nu, term.metric, term.neighbours) == (0.5, "euclidean", 0)
    return isinstance(term, Correlated)


def choose_package(fitted: Fitted) -> str | None:
    """The one that may fit this model. It can still decline, as for a family that it lacks."""
    model, terms = fitted.model, [each.term for each in fitted.terms()]
    if model.correlation is not None:
        return None if terms else "nlme"
    if all(map(_glmmtmb_has, terms)):
        lacking = model.response.family.name in ("ordinal", "inverse_gaussian")
        return None if lacking or fitted.estimate.points == 0 else "glmmTMB"
    disp = model.others.get("disp")
    known_variances = model.is_linear and disp is not None and not disp.matrices.columns
    if known_variances and all(isinstance(term, Known) for term in terms):
        return "metafor"
    fixed_shapes = all(isinstance(term, Smooth | RandomSmooth | Known | Car) for term in terms)
    return "mgcv" if fixed_shapes else None
