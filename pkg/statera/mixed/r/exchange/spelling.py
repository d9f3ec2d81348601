"""A model's formulas and data as R's packages must be given them to mean the same."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from statera._r.convert import with_attributes
from statera._r.counterpart import NoCounterpart
from statera._r.language import Call, Symbol, call, is_plain_name, source
from statera.mixed.formula import syntax
from statera.mixed.formula.calls import FACTORS, call_options, literal
from statera.mixed.formula.columns import level_text
from statera.mixed.formula.contrasts import find_scheme
from statera.mixed.formula.design import FormulaDesign
from statera.mixed.formula.syntax import Node, column_names, deparse
from statera.mixed.formula.terms import Formula, TermList, is_random_term
from statera.mixed.r.formula import FormulaInR

DATA = "model_data"  # the data's name in R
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
        The lines of R code that the calls so far need, such as those of `HELPERS`.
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

        if package in ("nlme", "mgcv"):  # which do so with all names
            in_bars = set(raw)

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
        self._matrices: dict[str, Any] = {}
        self._hides_names = portable and any(own != name for own, name in self.names.items())

    def inputs(self) -> dict[str, Any]:
        """The R variables that the calls use. Exported data keeps its own column names."""
        if not self._hides_names:
            return {DATA: self.data, **self._matrices}
        own_names = [*self.names, *self.data.columns[len(self.names) :]]
        data = self.data.set_axis(own_names, axis=1)
        return {DATA: data, "plain_names": self.data.columns, **self._matrices}

    def setup(self) -> list[str]:
        """The lines that must run before the calls."""
        renaming = f"names({DATA}) <- plain_names  # no spaces, quotes or accents"
        return [renaming] * self._hides_names + list(self.helpers.values())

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

    def add_matrix(self, stem: str, values: Any, rows: list[str], columns: list[str]) -> Symbol:
        """A further variable that holds a matrix with labels."""
        name = f"{stem}_{len(self._matrices) + 1}"
        labels = [np.array(each, dtype=object) for each in (rows, columns)]
        self._matrices[name] = with_attributes(values, {"dimnames": labels})
        return Symbol(name)

    def is_factor(self, node: Node) -> bool:
        """Whether a variable is a factor in R."""
        if node.kind != "name":
            return node.function in FACTORS
        return isinstance(self.data[self.names[node.value]].dtype, pd.CategoricalDtype)

    def make_factor(self, node: Node, levels: pd.Index | None = None) -> list[str]:
        """Make a column a factor, for a package that will not. Returns its levels."""
        if node.kind != "name":
            raise NoCounterpart(f"R needs a column of the data in place of {deparse(node)}.")
        name = self.names[node.value]
        factor = pd.Categorical(self.data[name])
        factor = factor.rename_categories([level_text(x) for x in factor.categories.tolist()])
        if levels is not None:
            factor = factor.set_categories([level_text(x) for x in levels.tolist()])
        self.data[name] = factor
        return list(factor.categories)

    @staticmethod
    def key(variable: Any) -> str:
        """The name under which R lists a variable in a model frame."""
        return variable.name if isinstance(variable, Symbol) else source(variable)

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
            return literal(node)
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

    def terms(self, node: Node, replacements: Mapping[str, Any] | None = None) -> Any:
        """The right-hand side of a formula. `replacements` has calls by the text of their terms."""
        if replacements and node.kind == "call" and deparse(node) in replacements:
            return replacements[deparse(node)]
        if is_random_term(node):
            bar = node.arguments[0]
            sides = [self.terms(side) for side in bar.arguments]
            if bar.value == "||" and self.for_glmmtmb:  # its || leaves a factor's slopes correlated
                return call("diag", call("|", *sides))
            return call(node.value, call(bar.value, *sides))
        if node.kind == "operator":
            return _operation(node.value, [self.terms(x, replacements) for x in node.arguments])
        return self.variable(node)

    def term_lists(self, formula: Formula, lists: list[TermList]) -> Any:
        """The sum of the terms in these lists, with interactions written out."""
        terms = [
            joined(":", [self.variable(formula.variables[label]) for label in term])
            for each in lists
            for term in each.terms
        ]
        has_intercept = any(each.intercept for each in lists)
        return joined("+", terms or [1]) if has_intercept else joined("+", [0, *terms])

    def fixed_part(self, formula: Formula) -> Any:
        """A right-hand side without its random terms and smooths."""
        offsets = [call("offset", self.variable(formula.variables[x])) for x in formula.offsets]
        return joined("+", [self.term_lists(formula, [formula.fixed]), *offsets])

    def contrasts(self, designs: list[FormulaDesign]) -> Call | None:
        """R's argument `contrasts`."""
        chosen: dict[str, Any] = {}
        for design in designs:
            formula = design.formula
            for label in formula.fixed.labels:
                if (factor := design.factors.get(label)) is None:
                    continue
                contrast = formula.with_contrast(label, factor).contrast  # type: ignore[union-attr]
                if contrast is None or contrast is factor.contrast:  # C() sets its own
                    continue
                key = self.key(self.variable(formula.variables[label]))
                if contrast.matrix is None:
                    chosen[key] = f"contr.{contrast.scheme}"
                elif key not in chosen:
                    levels = [level_text(level) for level in factor.levels]
                    values, columns = contrast.table(levels, label)
                    chosen[key] = self.add_matrix("contrast", values, levels, columns)
        return Call("list", tuple(chosen.items())) if chosen else None


def _folded(join: Any, parts: list[Any]) -> Any:
    """R's operators take two arguments at a time. A long sum is halved, to keep its depth low."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) - 1 if len(parts) < 30 else len(parts) // 2
    return join(_folded(join, parts[:half]), _folded(join, parts[half:]))


def joined(symbol: str, parts: list[Any]) -> Any:
    """The parts with this operator between them."""
    return _folded(lambda a, b: call(symbol, a, b), parts)


def _operation(symbol: str, parts: list[Any]) -> Any:
    return call(symbol, parts[0]) if len(parts) == 1 else joined(symbol, parts)
