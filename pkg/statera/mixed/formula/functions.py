"""Evaluating the functions and arithmetic of a formula on columns."""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from statera._core.errors import InputError, listing, warn
from statera._core.types import BoolArray, FloatArray, IntArray
from statera.mixed.formula import bases
from statera.mixed.formula.calls import (
    ELEMENTWISE,
    FACTORS,
    OPERATORS,
    SUMMARIES,
    call_options,
    inputs_of,
    literal,
    literals,
)
from statera.mixed.formula.columns import (
    Columns,
    Factor,
    Numbers,
    Variable,
    as_factor,
    level_text,
    numeric_text,
    text_factor,
)
from statera.mixed.formula.contrasts import SCHEMES, Contrast, find_scheme
from statera.mixed.formula.syntax import COMPARISONS, Node, deparse


def _logical(truth: BoolArray, missing: BoolArray) -> Factor:
    return Factor(np.where(missing, -1, truth.astype(np.int64)), [False, True], "logical")


def _texts(variable: Variable) -> np.ndarray:
    factor = as_factor(variable)
    return np.array([*map(level_text, factor.levels), ""], object)[factor.codes]


def _whole(value: float, option: str, label: str, least: int, most: int) -> int:
    if value not in range(least, most + 1):
        raise InputError(f"The {option} in {label} must be a whole number, {least} to {most}.")
    return int(value)


def _numbered(values: FloatArray) -> Numbers:
    """R numbers the columns of a basis, unless there is only one."""
    if values.shape[1] == 1:
        return Numbers(values[:, 0])
    return Numbers(values, tuple(str(k + 1) for k in range(values.shape[1])))


class Evaluator:
    """Evaluates checked trees on columns.

    `learnt` holds the centres, polynomials and knots of the fitting data, for use on new data.
    """

    def __init__(
        self, columns: Columns, learnt: dict[str, Any], used: BoolArray | None = None
    ) -> None:
        self.columns = columns
        self.learnt = learnt
        self.used = used  # inside a branch of ifelse(), the rows that take it

    def variable(self, node: Node) -> Variable:
        if node.kind == "name":
            return self.columns.variables[node.value]
        if node.kind == "text":
            return Factor(np.zeros(len(self.columns.index), dtype=np.int64), [node.value])
        if node.kind in ("number", "flag"):
            return Numbers(np.full(len(self.columns.index), float(literal(node))))
        if node.is_operator("(") or node.function == "I":
            return self.variable(node.arguments[0])
        if node.is_operator(*COMPARISONS, "%in%"):
            return self._comparison(node)
        if node.is_operator("&", "|", "!"):
            return self._logic(node)
        if node.function in FACTORS:
            return self._factor(node)
        if node.function == "ifelse":
            return self._choice(node)
        if node.function in ("as.numeric", "as.integer", "dummy"):
            return self._from_levels(node)
        inputs = [self.numbers(argument) for argument in inputs_of(node)]
        with np.errstate(all="ignore"):
            result = self._arithmetic(node, inputs)
        broken = ~np.isfinite(result.values.reshape(len(inputs[0]), -1)).all(axis=1)
        if broken.any():
            broken &= ~np.isnan(inputs).any(axis=0) & (True if self.used is None else self.used)
        if broken.any():
            raise InputError(
                f"{deparse(node)} is infinite or undefined in {broken.sum():,} row(s), "
                f"at index {listing(self.columns.index[broken], 3)}. Change or remove them."
            )
        return result

    def numbers(self, node: Node) -> FloatArray:
        """One numeric column; TRUE and FALSE count as 1 and 0."""
        return self._as_numbers(self.variable(node), node)

    def _as_numbers(self, found: Variable, node: Node) -> FloatArray:
        if isinstance(found, Numbers):
            if found.values.ndim > 1:
                raise InputError(f"{deparse(node)} has several columns where one is needed.")
            return found.values
        if found.kind == "logical":
            return np.where(found.missing, np.nan, found.codes)
        example = numeric_text(found) or listing(found.levels[:1]).strip("'")
        held = {"text": "text", "date": "dates"}.get(found.kind, "categories")
        raise InputError(
            f"{deparse(node)} holds {held}, such as {example!r}, where numbers are needed. "
            "Convert it first, for example with pandas.to_numeric."
        )

    def _arithmetic(self, node: Node, inputs: list[FloatArray]) -> Numbers:
        x = inputs[0]
        if node.kind == "operator":
            operands = inputs if len(inputs) > 1 else [np.zeros(1), x]
            return Numbers(reduce(OPERATORS[node.value], operands))
        name = node.function
        label = deparse(node)
        options = call_options(node)
        if name in ELEMENTWISE:
            return Numbers(ELEMENTWISE[name](*inputs))
        if name == "log":
            return Numbers(np.log(x) / np.log(options.get("base", np.e)))
        if name == "round":
            return Numbers(np.round(x, _whole(options.get("digits", 0), "digits", label, -15, 15)))
        if name in SUMMARIES:
            if label not in self.learnt:
                if np.isnan(x).any() and not options.get("na.rm"):
                    raise InputError(f"{label} is missing, as some values are. Add na.rm = TRUE.")
                self.learnt[label] = float(SUMMARIES[name](x[~np.isnan(x)]))
            return Numbers(np.full(len(x), self.learnt[label]))
        learners: dict[str, Callable[..., Numbers]]
        learners = {"scale": self._scale, "poly": self._poly, "bs": self._bs, "ns": self._ns}
        return learners[name](label, x, **options)

    def _scale(self, label: str, x: FloatArray, center: Any = True, scale: Any = True) -> Numbers:
        if label not in self.learnt:
            seen = x[~np.isnan(x)]
            center = seen.sum() / max(len(seen), 1) if center is True else float(center)
            if scale is True:
                scale = np.sqrt(np.sum((seen - center) ** 2) / max(len(seen) - 1, 1))
                if scale <= 1e-14 * abs(center):
                    raise InputError(f"{label} is undefined, because the column is constant.")
            self.learnt[label] = center, 1.0 if scale is False else scale
        center, scale = self.learnt[label]
        return Numbers((x - center) / scale)

    def _poly(self, label: str, x: FloatArray, degree: float = 1, raw: bool = False) -> Numbers:
        degree = _whole(degree, "degree", label, 1, bases.MOST_DEGREE)
        if raw:
            values = x[:, None] ** np.arange(1, degree + 1)
        else:
            if label not in self.learnt:
                seen = x[~np.isnan(x)]
                if len(np.unique(seen)) <= degree:
                    raise InputError(f"{label} needs more than {degree:g} distinct values.")
                self.learnt[label] = bases.orthogonal_recurrence(seen, degree)
            values = bases.orthogonal_polynomials(x, self.learnt[label])
        return _numbered(values)

    def _bs(
        self, label: str, x: FloatArray, df: float | None = None, degree: float = 3, **given: Any
    ) -> Numbers:
        degree = _whole(degree, "degree", label, 1, bases.MOST_DEGREE)
        knots = self._knots(label, x, df, degree, degree, given)
        if (outside := (x < knots[0]) | (x > knots[-1])).any():
            warn(f"{label} extrapolates a polynomial in {outside.sum():,} row(s); ns() is safer.")
        return _numbered(bases.b_splines(x, knots, degree))

    def _ns(self, label: str, x: FloatArray, df: float | None = None, **given: Any) -> Numbers:
        return _numbered(bases.natural_splines(x, self._knots(label, x, df, 1, 3, given)))

    def _knots(
        self,
        label: str,
        x: FloatArray,
        df: float | None,
        fewest: int,
        degree: int,
        given: dict[str, Any],
    ) -> FloatArray:
        """`fewest` is the number of columns without inner knots. `given` may hold R's `knots` and
        `Boundary.knots`."""
        if df is not None and "knots" in given:
            raise InputError(f"{label} gives both df and knots; give one of them.")
        df = _whole(fewest if df is None else df, "df", label, fewest, bases.MOST_SPLINE_COLUMNS)
        if label not in self.learnt:
            inner = given.get("knots")
            ends = given.get("Boundary.knots")
            self.learnt[label] = bases.spline_knots(
                x[~np.isnan(x)], df - fewest, degree, label, inner, ends
            )
        return self.learnt[label]

    def _factor(self, node: Node) -> Factor:
        factor = as_factor(self.variable(node.arguments[0]))
        label = deparse(node)
        options = call_options(node)
        if node.function in ("ordered", "as.ordered"):
            return Factor(factor.codes, factor.levels, "ordered")
        if node.function == "C" and options:
            base = _whole(options.get("base", 1), "base", label, 1, 10**6)
            scheme = find_scheme(options.get("contr", "treatment"))
            if scheme is None or (base > 1 and scheme != "treatment"):
                raise InputError(
                    f"{label} needs one of {listing(SCHEMES)}, and only the first has a base. "
                    "Pass a matrix in contrasts=."
                )
            return replace(factor, contrast=Contrast(scheme, base))
        if node.function != "relevel" or label in self.learnt:  # new data is matched by level name
            return factor
        ref = options.get("ref")
        names = [level_text(level) for level in factor.levels]
        choices = names if isinstance(ref, str) else list(range(1, len(names) + 1))
        if ref not in choices or factor.kind == "ordered":
            raise InputError(f"{label} needs an unordered factor and a ref among {listing(names)}.")
        first = self.learnt[label] = list(choices).index(ref)
        return factor.reordered([first, *(i for i in range(len(names)) if i != first)])

    def _learnt_codes(self, factor: Factor, label: str) -> tuple[IntArray, list[str]]:
        """Each row's place among the levels of the fitting data, and those levels."""
        names = [level_text(level) for level in factor.levels]
        known = self.learnt.setdefault(label, names)
        place = {name: k for k, name in enumerate(known)}
        codes = np.array([*(place.get(name, -1) for name in names), -1])[factor.codes]
        if (unseen := (codes < 0) & ~factor.missing).any():
            example = names[factor.codes[unseen][0]]
            raise InputError(f"{label} meets the level {example!r}, which the fit has not seen.")
        return codes, known

    def _from_levels(self, node: Node) -> Numbers:
        """as.numeric() and as.integer(), which number a factor's levels, and lme4's dummy()."""
        inner = node.arguments[0]
        label = deparse(node)
        found = self.variable(inner)
        if node.function == "dummy":
            codes, levels = self._learnt_codes(as_factor(found), label)
            wanted = call_options(node).get("levelsToKeep", levels[1:])
            kept = wanted if isinstance(wanted, list) else [wanted]
            if not kept or not set(kept) <= set(levels):
                raise InputError(f"{label} needs levels among {listing(levels)}.")
            ones = codes[:, None] == [levels.index(level) for level in kept]
            values = np.where(codes[:, None] < 0, np.nan, ones)
            return Numbers(values, tuple(kept)) if kept[1:] else Numbers(values[:, 0])
        if isinstance(found, Numbers) or found.kind == "logical":
            values = self._as_numbers(found, inner)
            return Numbers(np.trunc(values) if node.function == "as.integer" else values)
        if found.kind in ("text", "date"):
            raise InputError(
                f"{deparse(inner)} holds text or dates, which {node.function}() could read in two "
                f"ways. Convert the column first or, to number its levels, write "
                f"{node.function}(factor({deparse(inner)}))."
            )
        codes = self._learnt_codes(found, label)[0]
        return Numbers(np.where(codes < 0, np.nan, codes + 1.0))

    def _comparison(self, node: Node) -> Factor:
        if node.value == "%in%":
            members = [level_text(x) for x in literals(node.arguments[1])]
            found = np.isin(_texts(self.variable(node.arguments[0])), members)
            return _logical(found, np.zeros_like(found))  # as in R, NA is in no set
        sides = [self.variable(argument) for argument in node.arguments]
        labels = [isinstance(side, Factor) and side.kind != "logical" for side in sides]
        if any(labels) and node.value in ("==", "!="):
            values = list(map(_texts, sides))
        else:
            values = list(map(self._as_numbers, sides, node.arguments))
        return _logical(OPERATORS[node.value](*values), sides[0].missing | sides[1].missing)

    def _logic(self, node: Node) -> Factor:
        """R's three values: TRUE | NA is TRUE, and FALSE & NA is FALSE."""
        sides = np.array([self.numbers(argument) for argument in node.arguments])
        missing = np.isnan(sides).any(axis=0)
        if node.value == "|":
            true = (np.abs(sides) > 0).any(axis=0)
            return _logical(true, missing & ~true)
        false = (sides == 0).any(axis=0)
        return _logical(false, missing) if node.value == "!" else _logical(~false, missing & ~false)

    def _choice(self, node: Node) -> Variable:
        """ifelse(), between numbers or between words that are written out."""
        test = self.numbers(node.arguments[0])
        trees = node.arguments[1:]
        takes = [np.abs(test) > 0, test == 0]
        sides = [
            Evaluator(self.columns, self.learnt, rows if self.used is None else rows & self.used)
            .variable(tree)
            for rows, tree in zip(takes, trees, strict=True)
        ]  # fmt: skip
        kinds = [side.kind if isinstance(side, Factor) else "" for side in sides]
        if all(
            t.kind == "text" or (t.function, k) == ("ifelse", "text")
            for t, k in zip(trees, kinds, strict=True)
        ):
            words, codes = np.unique(
                np.select(takes, list(map(_texts, sides)), ""), return_inverse=True
            )
            codes[np.select(takes, [side.missing for side in sides], True)] = -1
            return text_factor(codes, words.tolist()).without_unused()
        values = np.select(takes, list(map(self._as_numbers, sides, trees)), np.nan)
        if all(t.kind == "flag" or k == "logical" for t, k in zip(trees, kinds, strict=True)):
            return _logical(values > 0, np.isnan(values))
        return Numbers(values)
