"""Formulas and their data on the way to R, and R's names on the way back."""

import re
from typing import Any

import numpy as np
import pandas as pd

from statera._inputs.labels import is_numbered
from statera.mixed.formula.calls import FACTORS
from statera.mixed.formula.columns import Factor, as_factor, level_text, read_column
from statera.mixed.formula.syntax import Node, column_names, deparse, is_plain_name
from statera.mixed.formula.terms import Formula

_ALIAS = re.compile(r"statera_\d+_")


def _disguised(node: Node) -> Node:
    """lme4 takes any bar for a random term, and glmmTMB takes exp() for a covariance structure."""
    node = node._replace(arguments=tuple(map(_disguised, node.arguments)))
    if node.is_operator("|"):
        return Node("call", "either", 0, node.arguments, ("", ""))
    return node._replace(value="e_to_the") if node.function == "exp" else node


class FormulaInR:
    """lme4 pastes column names into formulas, so any unusual one travels under an alias."""

    def __init__(self, formula: Formula, raw: dict[str, pd.Series]) -> None:
        self.formula, self.raw = formula, raw
        self.aliases = {
            name: f"statera_{k}_"
            for k, name in enumerate(raw)
            if not (name.isascii() and is_plain_name(name) and name[0] != ".")
            or _ALIAS.search(name)
        }
        spelt = {label: deparse(_disguised(tree)) for label, tree in formula.variables.items()}
        self.spelling = {label: text for label, text in spelt.items() if label != text}

    def tree(self, node: Node) -> dict[str, Any]:
        """A node as nested lists; R's operators take two arguments at a time."""
        if node.kind == "call" and deparse(node) in self.spelling:
            node = _disguised(node)
        if node.kind == "operator" and len(node.arguments) > 2:
            half = len(node.arguments) - 1 if len(node.arguments) < 30 else len(node.arguments) // 2
            parts = node.arguments[:half], node.arguments[half:]
            pair = (p[0] if len(p) == 1 else node._replace(arguments=p) for p in parts)
            node = node._replace(arguments=tuple(pair))
        return {
            "kind": node.kind,
            "value": self.aliases.get(node.value, node.value)
            if node.kind == "name"
            else node.value,
            "arguments": [self.tree(argument) for argument in node.arguments],
            "keywords": np.array(node.keywords, dtype=object),
        }

    def _is_id(self, name: str) -> bool:
        """Whether the column serves only to label groups or levels."""
        formula = self.formula
        effects = [label for bar in formula.bars for label in bar.effects.labels]
        measured = [
            label for call in formula.calls for label in call.inputs if label not in call.group
        ]
        labels = [*formula.fixed.labels, *formula.offsets, *effects, *measured]
        trees = [formula.response, *(formula.variables[label] for label in labels)]
        return all(t.function in FACTORS for t in trees if name in column_names(t))

    def data(self) -> pd.DataFrame:
        """The raw columns. Text goes as a factor, as R's order of levels depends on locale."""
        columns: dict[str, Any] = {}
        for name, column in self.raw.items():
            found = read_column(column, name)
            if not isinstance(found, Factor) and found.exact is not None and self._is_id(name):
                found = as_factor(found)  # R's numbers would blur these labels
            if not isinstance(found, Factor):
                values = found.values
            elif found.kind == "logical":
                values = pd.arrays.BooleanArray(found.codes > 0, found.missing)
            else:
                levels = [level_text(level) for level in found.levels]
                values = pd.Categorical.from_codes(found.codes, levels, found.kind == "ordered")
            columns[self.aliases.get(name, name)] = values
        return pd.DataFrame(columns)

    def arguments(self) -> dict[str, Any]:
        formula = self.formula
        return {
            "left": self.tree(formula.response),
            "right": self.tree(formula.right),
            "data": self.data(),
        }

    def contrasts(self) -> list[dict[str, Any]]:
        """The `contrasts` argument, as `contrast_list` in R takes it."""
        labels = {self.formula.plain_name(label): label for label in self.formula.fixed.labels}
        found = []
        for name, contrast in self.formula.contrasts:
            entry = {"label": self.to_r([labels.get(name, name)]), "scheme": contrast.scheme}
            if (matrix := contrast.matrix) is not None:
                entry["matrix"] = matrix.to_numpy()
                for key, axis in zip(("levels", "columns"), matrix.axes, strict=True):
                    text = np.array([level_text(x) for x in axis.tolist()], dtype=object)
                    entry[key] = None if is_numbered(axis) else text
            found.append(entry)
        return found

    def from_r(self, name: str, quoted: bool = True) -> str:
        """A name from R, with the columns' own names in it."""
        own = {
            alias: deparse(Node("name", n, 0)) if quoted else n for n, alias in self.aliases.items()
        }
        name = _ALIAS.sub(lambda found: own.get(found[0], found[0]), name)
        for label, text in self.spelling.items():
            name = name.replace(text, label)
        return name

    def to_r(self, names: list[str]) -> np.ndarray:
        """Coefficient names as R will write them."""
        for label, text in self.spelling.items():
            names = [name.replace(label, text) for name in names]
        aliases = {deparse(Node("name", name, 0)): alias for name, alias in self.aliases.items()}
        if not aliases:
            return np.array(names, dtype=object)
        pattern = r"(?<![\w.])(?:" + "|".join(map(re.escape, sorted(aliases, key=len)[::-1])) + ")"
        return np.array(
            [re.sub(pattern, lambda f: aliases[f[0]], name) for name in names], dtype=object
        )

    def group_in_r(self, name: str) -> str:
        """A grouping factor's name as R writes it, without parentheses."""
        bar = next(bar for bar in self.formula.bars if self.formula.group_name(bar) == name)
        return re.sub("[()]", "", ":".join(self.to_r(list(bar.group))))
