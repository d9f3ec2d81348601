"""Formula text to a tree and back. The text is parsed here and never evaluated as code."""

import math
import re
from typing import NamedTuple

from statera._core.errors import InputError
from statera._core.storage import stored

MOST_CHARACTERS = 20_000
MOST_DEPTH = 40  # keeps every walk of a tree far below Python's limit on recursion

# R's precedence, loosest first. Only ^ groups to the right.
COMPARISONS = ("==", "!=", "<", ">", "<=", ">=")
_BINDING = {"|": 1, "||": 1, "&": 2, "+": 5, "-": 5, "*": 6, "/": 6, ":": 8, "^": 10}
_BINDING |= dict.fromkeys(COMPARISONS, 4) | dict.fromkeys(("%in%", "%%", "%/%"), 7)
_PREFIX_BINDING = {"!": 3, "+": 9, "-": 9}
_UNSPACED = ("/", ":", "^", "%%", "%/%")

# Functions whose arguments after the first are data too, not options.
OF_SEVERAL = ("cbind", "ifelse", "pmin", "pmax")

_PLAIN_NAME = r"(?:[^\W\d_]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)
    |(?P<name>(?:(?:base|stats|splines|lme4|glmmTMB|mgcv|nlme)::)?{_PLAIN_NAME})
    |`(?P<quoted>(?:[^`\\]|\\.)+)`
    |(?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<symbol>\*\*|\|\||[=!<>]=|%(?:in|/)?%|[-+*/:^|&!~(),=<>])""",
    re.VERBOSE | re.DOTALL,
)
_RESERVED = {"if", "else", "repeat", "while", "function", "for", "next", "break", "in"}
_RESERVED |= {"TRUE", "FALSE", "NULL", "Inf", "NaN", "NA"}


@stored("formula.node", was="mixed.formula.syntax.Node")
class Node(NamedTuple):
    """A name, number, text, flag, call or operator; "(" is an operator, as in R."""

    kind: str
    value: str
    at: int
    arguments: tuple["Node", ...] = ()
    keywords: tuple[str, ...] = ()  # one per argument of a call; "" if positional

    def is_operator(self, *symbols: str) -> bool:
        return self.kind == "operator" and self.value in symbols

    @property
    def function(self) -> str:
        """A call's function without its package; empty for other nodes."""
        return self.value.rpartition("::")[2] if self.kind == "call" else ""


ONE = Node("number", "1", 0)


class FormulaError(InputError):
    """A formula that cannot be used; the message points at the place."""


def formula_error(text: str, at: int, problem: str) -> FormulaError:
    """An error that shows the formula around position `at` with a caret under it."""
    first = max(0, at - 60)
    shown = re.sub(r"\s", " ", text[first : at + 40])
    return FormulaError(f"{problem} (position {at + 1}):\n  {shown}\n  {' ' * (at - first)}^")


def _tokens(text: str) -> list[Node]:
    tokens = []
    at = 0
    while at < len(text):
        if text[at].isspace():
            at += 1
            continue
        found = _TOKEN.match(text, at)
        if found is None:
            problem = "This quote is empty or never closed"
            if text[at] not in "`'\"":
                problem = f"Unexpected {text[at]!r}; put an unusual column name in backticks"
            raise formula_error(text, at, problem)
        kind = str(found.lastgroup)
        value = found[kind]
        if kind in ("quoted", "text"):
            value = re.sub(r"\\(.)", r"\1", value if kind == "quoted" else value[1:-1])
        elif kind == "name" and value in ("TRUE", "FALSE"):
            kind = "flag"
        elif value == "**":  # R reads it as ^, and prints it so
            value = "^"
        elif kind == "number" and not math.isfinite(float(value)):
            raise formula_error(text, at, "This number is too large")
        tokens.append(Node("name" if kind == "quoted" else kind, value, at))
        at = found.end()
    return [*tokens, Node("end", "", len(text))]


class _Parser:
    """Precedence climbing. In a `lone_call`, arguments may be absent or be formulas."""

    def __init__(self, text: str, lone_call: bool = False) -> None:
        if len(text) > MOST_CHARACTERS:
            raise FormulaError(f"The formula is longer than {MOST_CHARACTERS:,} characters.")
        self.text = text
        self.lone_call = lone_call
        self.tokens = _tokens(text)
        self.next = 0

    def whole_expression(self) -> Node:
        found = self.expression(0, 0)
        if self.tokens[self.next].kind != "end":
            raise self.unexpected("an operator such as '+'")
        return found

    def sees(self, symbol: str, ahead: int = 0) -> bool:
        token = self.tokens[min(self.next + ahead, len(self.tokens) - 1)]
        return token.kind == "symbol" and token.value == symbol

    def take(self) -> Node:
        self.next += 1
        return self.tokens[self.next - 1]

    def unexpected(self, wanted: str) -> FormulaError:
        token = self.tokens[self.next]
        found = "the formula ends" if token.kind == "end" else f"found {token.value!r}"
        return formula_error(self.text, token.at, f"Expected {wanted}, but {found}")

    def expect(self, symbol: str) -> None:
        if not self.sees(symbol):
            raise self.unexpected(repr(symbol))
        self.take()

    def check_depth(self, depth: int) -> None:
        if depth > MOST_DEPTH:
            problem = f"The formula nests more than {MOST_DEPTH} deep"
            raise formula_error(self.text, self.tokens[self.next].at, problem)

    def expression(self, tighter_than: int, depth: int) -> Node:
        left = self.operand(depth)
        while True:
            token = self.tokens[self.next]
            binding = _BINDING.get(token.value, 0) if token.kind == "symbol" else 0
            if binding <= tighter_than:
                return left
            self.take()
            right = self.expression(binding - (token.value == "^"), depth + 1)
            # A run of one operator is one node, so that a long sum does not nest.
            if left.is_operator(token.value) and len(left.arguments) > 1 and token.value in "+*:":
                left = left._replace(arguments=(*left.arguments, right))
            else:
                depth += 1
                left = Node("operator", token.value, token.at, (left, right))

    def operand(self, depth: int) -> Node:
        self.check_depth(depth)
        if self.sees("("):
            at = self.take().at
            inner = self.expression(0, depth + 1)
            self.expect(")")
            return Node("operator", "(", at, (inner,))
        if self.lone_call and self.sees("~"):
            return Node("operator", "~", self.take().at, (self.expression(0, depth + 1),))
        if any(map(self.sees, _PREFIX_BINDING)):
            sign = self.take()
            inner = self.expression(_PREFIX_BINDING[sign.value], depth + 1)
            return Node("operator", sign.value, sign.at, (inner,))
        if self.tokens[self.next].kind in ("symbol", "end"):
            raise self.unexpected("a column, a number or '('")
        token = self.take()
        return self.call(token, depth) if token.kind == "name" and self.sees("(") else token

    def call(self, name: Node, depth: int) -> Node:
        arguments: list[Node] = []
        keywords: list[str] = []
        while not arguments or self.sees(","):
            self.take()
            if self.lone_call and not arguments and self.sees(")"):
                break
            keywords.append("")
            if self.tokens[self.next].kind == "name" and self.sees("=", ahead=1):
                keywords[-1] = self.take().value
                self.take()
            arguments.append(self.expression(0, depth + 1))
        self.expect(")")
        return Node("call", name.value, name.at, tuple(arguments), tuple(keywords))


def parse(text: str, one_sided: bool = False) -> tuple[Node, Node]:
    """The two sides of `response ~ terms`. The response of `~ terms` is `ONE`."""
    if not isinstance(text, str):
        raise InputError(f'formula must be text such as "y ~ x + (1 | g)", not {type(text)}.')
    parser = _Parser(text)
    response = ONE if one_sided else parser.expression(0, 0)
    parser.expect("~")
    return response, parser.whole_expression()


def parse_call(text: str) -> Node:
    """Text such as "corAR1(form = ~ time | g)". A bare name is a call without arguments."""
    found = _Parser(text, lone_call=True).whole_expression()
    if found.kind not in ("name", "call"):
        raise formula_error(text, found.at, "Expected a call, such as corAR1(form = ~ time | g)")
    return found._replace(kind="call")


def is_plain_name(name: str) -> bool:
    """Whether R would print the name without backticks."""
    return re.fullmatch(_PLAIN_NAME, name) is not None and name not in _RESERVED


def number_text(number: float) -> str:
    """A number as R prints it: 15 digits, in scientific form where that is shorter."""
    mantissa, exponent = f"{number:.14e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    decimals = max(len(mantissa.lstrip("-").replace(".", "")) - 1 - int(exponent), 0)
    return min(f"{number:.{decimals}f}", f"{mantissa}e{exponent}", key=len)


def _quote(text: str, mark: str) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


def deparse(node: Node) -> str:
    """The tree as R prints it, which is how R names coefficients."""
    if node.kind == "name":
        return node.value if is_plain_name(node.value) else _quote(node.value, "`")
    if node.kind == "number":
        return number_text(float(node.value))
    if node.kind in ("text", "flag"):
        return _quote(node.value, '"') if node.kind == "text" else node.value
    parts = [deparse(argument) for argument in node.arguments]
    if node.kind == "call":
        named = (
            f"{k} = {part}" if k else part for k, part in zip(node.keywords, parts, strict=True)
        )
        return f"{node.value}({', '.join(named)})"
    if len(parts) == 1:
        return f"({parts[0]})" if node.value == "(" else node.value + parts[0]
    return (node.value if node.value in _UNSPACED else f" {node.value} ").join(parts)


def column_names(node: Node) -> list[str]:
    """Every column that the tree reads. A name given as an option, as in C(f, sum), is none."""
    if node.kind == "name":
        return [node.value]
    inputs = node.arguments if node.function in ("", *OF_SEVERAL) else node.arguments[:1]
    return [name for argument in inputs for name in column_names(argument)]


def substitute(node: Node, name: str, replacement: Node) -> Node:
    """The tree with `replacement` wherever `name` stands."""
    if node.kind == "name" and node.value == name:
        return replacement
    return node._replace(arguments=tuple(substitute(a, name, replacement) for a in node.arguments))
