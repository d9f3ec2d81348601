"""R's term algebra and lme4's bars: from a tree to lists of terms."""

from dataclasses import dataclass
from functools import lru_cache

from statera._core.storage import stored
from statera.mixed.formula.functions import check_calls
from statera.mixed.formula.syntax import (
    FormulaError,
    Node,
    column_names,
    deparse,
    formula_error,
    parse,
)

MOST_TERMS = 2_000

Term = frozenset[str]


@stored("formula.terms", was="mixed.formula.terms.TermList")
@dataclass(frozen=True)
class TermList:
    """Terms in R's order; each lists its variables' labels in order of first appearance."""

    intercept: bool
    terms: tuple[tuple[str, ...], ...]


@stored("formula.bar", was="mixed.formula.terms.Bar")
@dataclass(frozen=True)
class Bar:
    """One `(effects | group)`, with nesting expanded. `group` lists the crossed variables."""

    effects: TermList
    group: tuple[str, ...]
    independent: bool


@stored("formula", was="mixed.formula.terms.Formula")
@dataclass(frozen=True)
class Formula:
    """A parsed formula. `variables` maps each label used in a term to its tree."""

    text: str
    response: Node
    right: Node
    fixed: TermList
    offsets: tuple[str, ...]
    bars: tuple[Bar, ...]
    variables: dict[str, Node]

    @property
    def columns(self) -> list[str]:
        """The data columns that the model reads."""
        trees = [self.response, *self.variables.values()]
        return list(dict.fromkeys(name for tree in trees for name in column_names(tree)))

    def group_name(self, bar: Bar) -> str:
        """The key of a bar's grouping factor in results; columns go without backticks."""
        trees = (self.variables[label] for label in bar.group)
        return ":".join(tree.value if tree.kind == "name" else deparse(tree) for tree in trees)


class _Expansion:
    """Expands one right-hand side, or the effects of one bar."""

    def __init__(self, text: str, variables: dict[str, Node]) -> None:
        self.text, self.variables = text, variables
        self.order: dict[str, int] = {}
        self.intercept = True
        self.offsets: list[str] = []
        self.bars: list[Node] = []

    def fail(self, node: Node, problem: str) -> FormulaError:
        return formula_error(self.text, node.at, problem)

    def term_list(self, node: Node, outermost: bool) -> TermList:
        terms = sorted(self.expand(node, adding=True, summand=outermost), key=len)
        ordered = (tuple(sorted(term, key=self.order.__getitem__)) for term in terms)
        return TermList(self.intercept, tuple(ordered))

    def label(self, node: Node) -> str:
        if node.kind == "name" and node.value == ".":
            raise self.fail(node, "'.' is not supported; name the columns")
        check_calls(node, self.text)
        label = deparse(node)
        self.variables.setdefault(label, node)
        self.order.setdefault(label, len(self.order))
        return label

    def expand(self, node: Node, adding: bool, summand: bool) -> list[Term]:
        """`summand` says that only + stands above the node, so that it may be a bar or offset."""
        if node.kind == "number":
            if float(node.value) not in (0, 1):
                raise self.fail(node, "Only 0 and 1 can be terms; put arithmetic in I()")
            self.intercept = (float(node.value) == 1) == adding
            return []
        if node.kind == "call" and node.value == "offset":
            if not summand or len(node.arguments) != 1:
                raise self.fail(node, "offset(x) must be added on its own to the fixed effects")
            self.offsets.append(self.label(node.arguments[0]))
            return []
        if node.kind in ("name", "call"):
            return [frozenset([self.label(node)])]
        if node.is_operator("(") and node.arguments[0].is_operator("|", "||"):
            if not summand:
                raise self.fail(node, "A random term must be added on its own with '+'")
            self.bars.append(node.arguments[0])
            return []
        if node.is_operator("(", "+"):
            parts = [term for part in node.arguments for term in self.expand(part, adding, summand)]
            return self.distinct(node, parts)
        if node.is_operator("-"):
            kept = self.expand(node.arguments[0], adding, summand) if node.arguments[1:] else []
            removed = set(self.expand(node.arguments[-1], not adding, False))
            return [term for term in kept if term not in removed]
        if node.is_operator("^"):
            return self.power(node, adding)
        if node.is_operator(":", "*", "/"):
            return self.product(node, adding)
        if node.is_operator("|", "||"):
            raise self.fail(node, "Put a random term in parentheses, as in (1 | g)")
        raise self.fail(node, "This is not a term; put comparisons in I() and names in backticks")

    def distinct(self, node: Node, terms: list[Term]) -> list[Term]:
        terms = list(dict.fromkeys(terms))
        if len(terms) > MOST_TERMS:
            raise self.fail(node, f"The formula expands to more than {MOST_TERMS:,} terms")
        return terms

    def cross(self, node: Node, left: list[Term], right: list[Term]) -> list[Term]:
        if len(left) * len(right) > 50 * MOST_TERMS:
            raise self.fail(node, f"The formula expands to more than {MOST_TERMS:,} terms")
        return self.distinct(node, [a | b for a in left for b in right])

    def operand(self, node: Node, adding: bool) -> list[Term]:
        terms = self.expand(node, adding, False)
        if not terms:
            raise self.fail(node, "An interaction needs a variable on each side")
        return terms

    def product(self, node: Node, adding: bool) -> list[Term]:
        left = self.operand(node.arguments[0], adding)
        for argument in node.arguments[1:]:
            right = self.operand(argument, adding)
            if node.value == "/":
                left = left + self.cross(node, [frozenset().union(*left)], right)
            else:
                left = (left + right if node.value == "*" else []) + self.cross(node, left, right)
            left = self.distinct(node, left)
        return left

    def power(self, node: Node, adding: bool) -> list[Term]:
        base, exponent = node.arguments
        degree = float(exponent.value) if exponent.kind == "number" else 0.0
        if degree < 2 or not degree.is_integer():
            raise self.fail(exponent, "'^' needs a whole number above 1; put arithmetic in I()")
        terms = first = self.operand(base, adding)
        if len(first) == 1:
            raise self.fail(node, "'^' crosses terms, so it does nothing here; write I(x^2)")
        for _ in range(min(int(degree), len(first)) - 1):
            terms = self.cross(node, first, terms)
        return terms

    def groupings(self, node: Node) -> list[tuple[str, ...]]:
        """Grouping factors, innermost first and named as in lme4: a/b gives b:a and a."""
        if node.kind in ("name", "call"):
            return [(self.label(node),)]
        if node.is_operator("("):
            return self.groupings(node.arguments[0])
        if not node.is_operator(":", "/"):
            raise self.fail(node, "After the bar, write a column, a:b or a/b")
        parts = [self.groupings(argument) for argument in node.arguments]
        if node.value == "/":
            return [inner + parts[0][0] for inner in parts[1]] + parts[0]
        if any(len(part) > 1 for part in parts):
            raise self.fail(node, "A nested factor cannot be part of a:b")
        return [tuple(label for part in parts for label in part[0])]


def read_formula(text: str) -> Formula:
    """Parse and expand a formula with at least one random term."""
    return _read(text) if isinstance(text, str) else _read.__wrapped__(text)


@lru_cache(maxsize=64)
def _read(text: str) -> Formula:
    response, right = parse(text)
    paired = response.kind == "call" and response.value == "cbind"
    for part in response.arguments if paired else [response]:
        check_calls(part, text)
    if paired and len(response.arguments) != 2:
        raise formula_error(text, response.at, "cbind() takes successes and failures")
    variables: dict[str, Node] = {}
    outer = _Expansion(text, variables)
    fixed = outer.term_list(right, outermost=True)
    if (deparse(response),) in fixed.terms:
        raise outer.fail(variables[deparse(response)], "The response is also a term")
    bars = []
    for bar in outer.bars:
        effects = _Expansion(text, variables).term_list(bar.arguments[0], outermost=False)
        if not effects.intercept and not effects.terms:
            raise outer.fail(bar, "This random term has no effects")
        bars += [Bar(effects, g, bar.value == "||") for g in outer.groupings(bar.arguments[1])]
    if not bars:
        raise formula_error(text, len(text), "The formula needs a random term, such as + (1 | g)")
    offsets = tuple(dict.fromkeys(outer.offsets))
    return Formula(text, response, right, fixed, offsets, tuple(bars), variables)
