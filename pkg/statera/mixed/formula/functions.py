"""The functions and arithmetic that a formula may use, and nothing else."""

from functools import reduce
from typing import Any

import numpy as np

from statera._core.errors import InputError, listing, warn
from statera._core.types import FloatArray
from statera.mixed.formula import bases
from statera.mixed.formula.columns import (
    Columns,
    Factor,
    Numbers,
    Variable,
    as_factor,
    level_text,
    numeric_text,
)
from statera.mixed.formula.syntax import COMPARISONS, Node, column_names, deparse, formula_error

_ELEMENTWISE = {
    name: getattr(np, name)
    for name in ("abs", "cos", "exp", "log10", "log1p", "log2", "sin", "sqrt")
}
# Each function's parameters after x, in R's order; "*" makes the rest keyword-only.
PARAMETERS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys([*_ELEMENTWISE, "I", "factor", "as.factor", "ordered"], ()),
    "log": ("base",),
    "relevel": ("ref",),
    "scale": ("center", "scale"),
    "poly": ("degree", "*", "raw"),
    "bs": ("df", "*", "degree"),
    "ns": ("df",),
}
_OPERATORS: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
}
_OPTION_KINDS = {
    "base": ("number",),
    "degree": ("number",),
    "df": ("number",),
    "ref": ("text", "number"),
    "center": ("flag", "number"),
    "scale": ("flag", "number"),
    "raw": ("flag",),
}


def _literal(node: Node) -> float | bool | str:
    if node.kind == "flag":
        return node.value == "TRUE"
    return float(node.value) if node.kind == "number" else node.value


def _options(call: Node, text: str = "") -> dict[str, Any]:
    """The literal arguments after the first, by parameter name."""
    parameters = PARAMETERS[call.value]
    positional = [p for p in parameters[: (*parameters, "*").index("*")] if p not in call.keywords]
    options: dict[str, Any] = {}
    for keyword, node in zip(call.keywords[1:], call.arguments[1:], strict=True):
        name = keyword or (positional.pop(0) if positional else "")
        if name not in parameters or name in options:
            raise formula_error(text, node.at, f"{call.value}() does not take this argument")
        if node.kind not in _OPTION_KINDS.get(name, ()):
            wanted = " or ".join(_OPTION_KINDS[name]).replace("flag", "TRUE, FALSE")
            raise formula_error(text, node.at, f"{name} must be written out: {wanted}")
        options[name] = _literal(node)
    return options


def check_calls(node: Node, text: str, outermost: bool = True) -> None:
    """Refuse any function, argument or operator that is not on the lists above."""
    if node.kind == "call":
        if node.value not in PARAMETERS:
            problem = f"{node.value}() is not allowed here; use one of {', '.join(PARAMETERS)}"
            raise formula_error(text, node.at, problem)
        if node.keywords[0] not in ("", "x"):
            raise formula_error(text, node.at, f"The column comes first in {node.value}()")
        _options(node, text)
        check_calls(node.arguments[0], text, False)
    elif node.kind == "operator":
        if node.value not in (*_OPERATORS, "("):
            raise formula_error(text, node.at, f"{node.value!r} has no meaning in arithmetic")
        for argument in node.arguments:
            check_calls(argument, text, False)
    if outermost and not column_names(node):
        raise formula_error(text, node.at, "This needs a column of the data")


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

    def __init__(self, columns: Columns, learnt: dict[str, Any]) -> None:
        self.columns, self.learnt = columns, learnt

    def variable(self, node: Node) -> Variable:
        if node.kind == "name":
            return self.columns.variables[node.value]
        if node.kind == "text":
            return Factor(np.zeros(len(self.columns.index), dtype=np.int64), [node.value])
        if node.kind in ("number", "flag"):
            return Numbers(np.full(len(self.columns.index), float(_literal(node))))
        if node.is_operator("(") or (node.kind == "call" and node.value == "I"):
            return self.variable(node.arguments[0])
        if node.is_operator(*COMPARISONS):
            return self._comparison(node)
        if node.kind == "call" and node.value in ("factor", "as.factor", "ordered", "relevel"):
            return self._factor(node)
        inputs = [self.numbers(a) for a in node.arguments[: 1 if node.kind == "call" else None]]
        with np.errstate(all="ignore"):
            result = self._arithmetic(node, inputs)
        broken = ~np.isfinite(result.values.reshape(len(inputs[0]), -1)).all(axis=1)
        if broken.any():
            broken &= ~np.isnan(inputs).any(axis=0)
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
            return Numbers(reduce(_OPERATORS[node.value], operands))
        if node.value in _ELEMENTWISE:
            return Numbers(_ELEMENTWISE[node.value](x))
        options = _options(node)
        if node.value == "log":
            return Numbers(np.log(x) / np.log(options.get("base", np.e)))
        learner: Any = {"scale": self._scale, "poly": self._poly, "bs": self._bs, "ns": self._ns}
        return learner[node.value](deparse(node), x, **options)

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

    def _bs(self, label: str, x: FloatArray, df: float | None = None, degree: float = 3) -> Numbers:
        degree = _whole(degree, "degree", label, 1, bases.MOST_DEGREE)
        df = _whole(degree if df is None else df, "df", label, degree, bases.MOST_SPLINE_COLUMNS)
        knots = self._knots(label, x, df - degree, degree)
        if (outside := (x < knots[0]) | (x > knots[-1])).any():
            warn(f"{label} extrapolates a polynomial in {outside.sum():,} row(s); ns() is safer.")
        return _numbered(bases.b_splines(x, knots, degree))

    def _ns(self, label: str, x: FloatArray, df: float = 1) -> Numbers:
        df = _whole(df, "df", label, 1, bases.MOST_SPLINE_COLUMNS)
        return _numbered(bases.natural_splines(x, self._knots(label, x, df - 1, 3)))

    def _knots(self, label: str, x: FloatArray, n_inner: int, degree: int) -> FloatArray:
        if label not in self.learnt:
            self.learnt[label] = bases.spline_knots(x[~np.isnan(x)], n_inner, degree, label)
        return self.learnt[label]

    def _factor(self, node: Node) -> Factor:
        factor = as_factor(self.variable(node.arguments[0]))
        if node.value == "ordered":
            return Factor(factor.codes, factor.levels, "ordered")
        label = deparse(node)
        if node.value != "relevel" or label in self.learnt:  # new data is matched by level name
            return factor
        ref, names = _options(node).get("ref"), [level_text(level) for level in factor.levels]
        choices = names if isinstance(ref, str) else list(range(1, len(names) + 1))
        if ref not in choices or factor.kind == "ordered":
            raise InputError(f"{label} needs an unordered factor and a ref among {listing(names)}.")
        first = self.learnt[label] = list(choices).index(ref)
        return factor.reordered([first, *(i for i in range(len(names)) if i != first)])

    def _comparison(self, node: Node) -> Factor:
        sides = [self.variable(argument) for argument in node.arguments]
        labels = [isinstance(side, Factor) and side.kind != "logical" for side in sides]
        if any(labels) and node.value in ("==", "!="):
            factors = map(as_factor, sides)
            values = [np.array([*map(level_text, f.levels), ""], object)[f.codes] for f in factors]
        else:
            values = list(map(self._as_numbers, sides, node.arguments))
        codes = _OPERATORS[node.value](*values).astype(np.int64)
        codes[sides[0].missing | sides[1].missing] = -1
        return Factor(codes, [False, True], "logical")
