"""The functions and operators that a formula may use, and nothing else."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from statera._core.types import FloatArray
from statera.mixed.formula.syntax import OF_SEVERAL, Node, column_names, formula_error

ELEMENTWISE: dict[str, np.ufunc] = {
    name: getattr(np, name)
    for name in ("abs", "cos", "exp", "floor", "log10", "log1p", "log2", "sign", "sin", "sqrt")
} | {"ceiling": np.ceil, "pmin": np.minimum, "pmax": np.maximum}
SUMMARIES: dict[str, Callable[[FloatArray], Any]] = {
    "mean": np.mean,
    "median": np.median,
    "sd": partial(np.std, ddof=1),
    "min": np.min,
    "max": np.max,
}
FACTORS = ("factor", "as.factor", "ordered", "as.ordered", "relevel", "C")
CONVERSIONS = (*FACTORS, "as.numeric", "as.integer")
# Each function's options, in R's order; "*" makes the rest keyword-only.
PARAMETERS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys([*ELEMENTWISE, *CONVERSIONS, "I", "ifelse"], ()),
    **dict.fromkeys(SUMMARIES, ("*", "na.rm")),
    "log": ("base",),
    "round": ("digits",),
    "relevel": ("ref",),
    "C": ("contr", "*", "base"),
    "dummy": ("levelsToKeep",),
    "scale": ("center", "scale"),
    "poly": ("degree", "*", "raw"),
    "bs": ("df", "*", "degree", "knots", "Boundary.knots"),
    "ns": ("df", "*", "knots", "Boundary.knots"),
}
OPERATORS: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "%%": np.mod,
    "%/%": np.floor_divide,
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    ">": np.greater,
    "<=": np.less_equal,
    ">=": np.greater_equal,
}
_OPTION_KINDS = {
    **dict.fromkeys(["base", "degree", "df", "digits"], ("number",)),
    **dict.fromkeys(["center", "scale"], ("flag", "number")),
    **dict.fromkeys(["raw", "na.rm"], ("flag",)),
    "knots": ("number", "c()"),
    "Boundary.knots": ("c()",),
    "ref": ("text", "number"),
    "contr": ("name", "text"),
    "levelsToKeep": ("text", "c()"),
}
_N_INPUTS = {"ifelse": 3, "pmin": 2, "pmax": 2}


def _written_out(node: Node) -> Node:
    """A negative number as one node, and R's T and F as flags."""
    if node.is_operator("-") and [a.kind for a in node.arguments] == ["number"]:
        return Node("number", f"-{node.arguments[0].value}", node.at)
    if node.kind == "name" and node.value in ("T", "F"):
        return Node("flag", "TRUE" if node.value == "T" else "FALSE", node.at)
    return node


def literal(node: Node) -> float | bool | str:
    """The value of a number, a flag or a word."""
    if node.kind == "flag":
        return node.value == "TRUE"
    return float(node.value) if node.kind == "number" else node.value


def literals(node: Node, text: str = "") -> list[float | bool | str]:
    """The values in c(...), or the one value that stands alone."""
    items = [_written_out(a) for a in (node.arguments if node.function == "c" else [node])]
    if any(item.kind not in ("number", "text") for item in items):
        raise formula_error(text, node.at, 'Write the values out, as in c("a", "b")')
    return list(map(literal, items))


def option_value(node: Node, text: str) -> Any:
    """A term's named argument: c() gives a list, list() a dict, and a bare name its text."""
    node = _written_out(node)
    if node.function == "c":
        return literals(node, text)
    if node.function == "list":
        pairs = zip(node.keywords, node.arguments, strict=True)
        return {keyword: option_value(argument, text) for keyword, argument in pairs}
    if node.kind in ("call", "operator"):
        raise formula_error(text, node.at, "Write this value out, as in 7, 'cc' or c(0, 24)")
    return literal(node)


def inputs_of(node: Node) -> tuple[Node, ...]:
    """The arguments of a call or an operator that are data."""
    whole = node.function in ("", *OF_SEVERAL) and not node.is_operator("%in%")
    return node.arguments if whole else node.arguments[:1]


def call_options(call: Node, text: str = "") -> dict[str, Any]:
    """The literal arguments after the data, by parameter name."""
    parameters = PARAMETERS[call.function]
    first = len(inputs_of(call))
    positional = [p for p in parameters[: (*parameters, "*").index("*")] if p not in call.keywords]
    options: dict[str, Any] = {}
    for keyword, given in zip(call.keywords[first:], call.arguments[first:], strict=True):
        name = keyword or (positional.pop(0) if positional else "")
        node = _written_out(given)
        if name not in parameters or name in options:
            raise formula_error(text, node.at, f"{call.value}() does not take this argument")
        if (f"{node.value}()" if node.kind == "call" else node.kind) not in _OPTION_KINDS[name]:
            wanted = " or ".join(_OPTION_KINDS[name]).replace("flag", "TRUE, FALSE")
            raise formula_error(text, node.at, f"{name} must be written out: {wanted}")
        options[name] = literals(node, text) if node.kind == "call" else literal(node)
    return options


def check_calls(node: Node, text: str, outermost: bool = True) -> None:
    """Refuse any function, argument or operator that is not on the lists above."""
    if node.kind == "call":
        if node.function not in PARAMETERS:
            problem = f"{node.value}() is not allowed here; use one of {', '.join(PARAMETERS)}"
            if node.function in ("te", "ti", "t2"):
                problem = (
                    f"Tensor products such as {node.value}() are not offered; write s(x, z) for "
                    "variables in one unit, or s(x, by = z)"
                )
            raise formula_error(text, node.at, problem)
        if node.keywords[0] not in ("", "x"):
            raise formula_error(text, node.at, f"The column comes first in {node.value}()")
        count = _N_INPUTS.get(node.function)
        if count and node.keywords != ("",) * count:
            raise formula_error(text, node.at, f"{node.value}() takes {count} unnamed arguments")
        call_options(node, text)
    elif node.is_operator("%in%"):
        literals(node.arguments[1], text)
    elif node.kind == "operator" and node.value not in (*OPERATORS, "(", "&", "|", "!"):
        raise formula_error(text, node.at, f"{node.value!r} has no meaning in arithmetic")
    for argument in inputs_of(node):
        check_calls(argument, text, False)
    if outermost and not column_names(node):
        raise formula_error(text, node.at, "This needs a column of the data")
