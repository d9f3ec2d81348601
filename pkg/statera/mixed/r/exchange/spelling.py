"""A model's formulas and data as R's packages must be given them to mean the same."""

import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from statera._r.convert import with_attributes
from statera._r.language import Call, Symbol, call, is_plain_name, source
from statera.mixed.formula import syntax
from statera.mixed.formula.calls import call_options
from statera.mixed.formula.columns import level_text
from statera.mixed.formula.contrasts import find_scheme
from statera.mixed.formula.design import FormulaDesign
from statera.mixed.formula.syntax import Node, column_names
from statera.mixed.formula.terms import Formula, is_random_term
from statera.mixed.r.formula import FormulaInR

_QUALIFIED = {"bs": "splines::bs", "ns": "splines::ns", "dummy": "lme4::dummy"}
# Definitions that a formula may need, each on one line of the exported script.
HELPERS = {
    "either": "either <- function(a, b) a | b  # any bar would be read as a random term",
    "e_to_the": "e_to_the <- function(x) exp(x)  # glmmTMB reads exp() as a covariance structure",
    "poly": 'poly <- function(x, ..., coefs = attr(stats::poly(x[!is.na(x)], ...), "coefs")) '
    "stats::poly(x, ..., coefs = coefs)  # allows NA",
    "words": "words <- function(x) factor(x, unique(x)[order(tolower(unique(x)), "
    'chartr("a-zA-Z", "A-Za-z", unique(x)), method = "radix")])  # in any locale',
}


def plain_version(name: str) -> str:
    """A readable name of ASCII letters, digits and underscores."""
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    stem = re.sub(r"[^A-Za-z0-9]+", "_", letters).strip("_")
    return stem if is_plain_name(stem) else f"x_{stem}".rstrip("_")


def _has_text_branch(node: Node) -> bool:
    branches = node.arguments[1:] if node.function == "ifelse" else ()
    return any(each.kind == "text" or _has_text_branch(each) for each in branches)


class Spelling:
    """Turns formulas into R calls, and collects the columns and helpers that those need.

    Attributes
    ----------
    data : DataFrame
        The user's columns with all their rows, under the names that the calls use.
    names : dict
        The name in R of each column.
    helpers : dict
        The lines of `HELPERS` that the calls so far need.
    """

    def __init__(
        self, formulas: list[Formula], raw: dict[str, pd.Series], portable: bool, package: str
    ) -> None:
        # lme4 pastes the names in random terms into code, so there they must need no backticks.
        in_bars = {
            name
            for formula in formulas
            for bar in formula.bars
            for label in (*bar.group, *bar.effects.labels)
            for name in column_names(formula.variables[label])
        }

        def can_stay(name: str) -> bool:
            if portable:
                return is_plain_name(name)
            return syntax.is_plain_name(name) or not (name in in_bars or set(name) & set("`\\"))

        self.names = {name: name for name in raw}
        self._taken = {name for name in raw if can_stay(name)}
        for name in raw:
            if not can_stay(name):
                self.names[name] = self._unused(plain_version(name))
        self.data = FormulaInR(formulas[0], raw).data().set_axis(self.names.values(), axis=1)
        self.helpers: dict[str, str] = {}
        self.for_glmmtmb = package == "glmmTMB"

    def _unused(self, stem: str) -> str:
        name, count = stem, 1
        while name in self._taken:
            count += 1
            name = f"{stem}_{count}"
        self._taken.add(name)
        return name

    def add_column(self, stem: str, values: Any) -> Symbol:
        """A further column, such as the weights, under a name that no other has."""
        name = self._unused(stem if is_plain_name(stem) else plain_version(stem))
        self.data[name] = values
        return Symbol(name)

    def _helper(self, name: str, *arguments: tuple[str, Any]) -> Call:
        self.helpers[name] = HELPERS[name]
        return Call(name, arguments)

    def _with_contrast(self, node: Node) -> Any:
        """R's C() takes only a factor without unused levels, and is strict about spelling."""
        options, variable = call_options(node), self.variable(node.arguments[0])
        column = self.data[variable.name].array if isinstance(variable, Symbol) else None
        if not isinstance(column, pd.Categorical) or (column.value_counts() == 0).any():
            variable = call("factor", variable)
        if not options:
            return variable
        scheme = str(find_scheme(options.get("contr", "treatment")))
        is_short = options.get("contr") == scheme and "base" not in options
        name = Symbol(scheme if is_short else f"contr.{scheme}")
        return call("C", variable, name, base=options.get("base"))

    def variable(self, node: Node, outermost: bool = True) -> Any:
        """An expression in the columns."""
        if node.kind == "name":
            return Symbol(self.names.get(node.value, node.value))
        if node.kind in ("number", "flag", "text"):
            literals = {"number": float, "flag": "TRUE".__eq__, "text": str}
            return literals[node.kind](node.value)
        if node.function == "C":
            return self._with_contrast(node)
        inner = node.function != "ifelse"
        parts = [self.variable(each, inner) for each in node.arguments]
        if node.is_operator("|"):
            return _folded(lambda a, b: self._helper("either", ("", a), ("", b)), parts)
        if node.kind == "operator":
            return _operation(node.value, parts)
        arguments = tuple(zip(node.keywords, parts, strict=True))
        if node.function == "exp" and self.for_glmmtmb:
            return self._helper("e_to_the", *arguments)
        columns = [self.names[name] for name in column_names(node) if name in self.names]
        if node.function == "poly" and self.data[columns].isna().any(axis=None):
            return self._helper("poly", *arguments)
        found = Call(_QUALIFIED.get(node.value, node.value), arguments)
        return self._helper("words", ("", found)) if outermost and _has_text_branch(node) else found

    def terms(self, node: Node) -> Any:
        """The right-hand side of a formula."""
        if is_random_term(node):
            bar = node.arguments[0]
            sides = [self.terms(side) for side in bar.arguments]
            if bar.value == "||" and self.for_glmmtmb:  # its || leaves a factor's slopes correlated
                return call("diag", call("|", *sides))
            return call(node.value, call(bar.value, *sides))
        if node.kind == "operator":
            return _operation(node.value, [self.terms(each) for each in node.arguments])
        return self.variable(node)

    def contrasts(self, designs: list[FormulaDesign]) -> tuple[Call | None, dict[str, Any]]:
        """R's argument `contrasts`, and the matrices that it names."""
        chosen: dict[str, Any] = {}
        matrices: dict[str, Any] = {}
        for design in designs:
            formula = design.formula
            for label in formula.fixed.labels:
                if (factor := design.factors.get(label)) is None:
                    continue
                contrast = formula.with_contrast(label, factor).contrast  # type: ignore[union-attr]
                spelt = self.variable(formula.variables[label])
                if contrast is None or contrast is factor.contrast:  # C() sets its own
                    continue
                key = spelt.name if isinstance(spelt, Symbol) else source(spelt)
                chosen[key] = f"contr.{contrast.scheme}"
                if contrast.matrix is not None:
                    levels = [level_text(level) for level in factor.levels]
                    values, columns = contrast.table(levels, label)
                    chosen[key] = Symbol(f"contrast_{len(matrices) + 1}")
                    labels = {"dimnames": [np.array(levels), np.array(columns)]}
                    matrices[chosen[key].name] = with_attributes(values, labels)
        return (Call("list", tuple(chosen.items())) if chosen else None), matrices


def _folded(join: Any, parts: list[Any]) -> Any:
    """R's operators take two arguments at a time. A long sum is halved, to keep its depth low."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) - 1 if len(parts) < 30 else len(parts) // 2
    return join(_folded(join, parts[:half]), _folded(join, parts[half:]))


def _operation(symbol: str, parts: list[Any]) -> Any:
    if len(parts) == 1:
        return call(symbol, parts[0])
    return _folded(lambda a, b: call(symbol, a, b), parts)
