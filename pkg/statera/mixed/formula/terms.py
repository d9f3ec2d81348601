"""R's term algebra and lme4's bars: from a tree to lists of terms."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache

from statera._core.errors import InputError, listing
from statera._core.storage import stored
from statera._inputs import tables
from statera._inputs.r_objects import carried_contrasts, from_rpy2
from statera._inputs.types import Table
from statera.mixed.formula.calls import CONVERSIONS, check_calls, option_value
from statera.mixed.formula.columns import Factor, Variable
from statera.mixed.formula.contrasts import EVERY_FACTOR, Contrast, Contrasts, read_contrasts
from statera.mixed.formula.syntax import (
    ONE,
    FormulaError,
    Node,
    column_names,
    deparse,
    formula_error,
    parse,
    parse_call,
)
from statera.mixed.terms.base import TermCall
from statera.mixed.terms.registry import TERMS, term_class

MOST_TERMS = 2_000
STRUCTURES = ("us", "diag", "cs", "ar1")

Term = frozenset[str]


@stored("formula.terms", was="mixed.formula.terms.TermList")
@dataclass(frozen=True)
class TermList:
    """Terms in R's order; each lists its variables' labels in order of first appearance."""

    intercept: bool
    terms: tuple[tuple[str, ...], ...]

    @property
    def labels(self) -> list[str]:
        """The variables of the terms."""
        return list(dict.fromkeys(label for term in self.terms for label in term))


@stored("formula.bar", was="mixed.formula.terms.Bar")
@dataclass(frozen=True)
class Bar:
    """One `(effects | group)`, with nesting expanded. `group` lists the crossed variables.

    `structure` is "us", "cs" or "ar1"; diag() is "us" with `independent` set.
    """

    effects: TermList
    group: tuple[str, ...]
    independent: bool
    structure: str = "us"


@stored("formula", was="mixed.formula.terms.Formula")
@dataclass(frozen=True)
class Formula:
    """A parsed formula. `variables` maps each label used in a term to its tree. The random terms
    are `bars`, which make groupings, and `calls`, which make instances of `Term`."""

    text: str
    response: Node
    right: Node
    fixed: TermList
    offsets: tuple[str, ...]
    bars: tuple[Bar, ...]
    variables: dict[str, Node]
    contrasts: tuple[tuple[str, Contrast], ...] = ()
    calls: tuple[TermCall, ...] = ()

    @property
    def has_random(self) -> bool:
        return bool(self.bars or self.calls)

    def with_bar_as_call(self, bar: Bar, function: str) -> "Formula":
        """With one bar handed over to the term of that name."""
        labels = tuple(bar.effects.labels)
        effects = " + ".join(["1" if bar.effects.intercept else "0", *labels])
        prefix = "" if bar.structure == "us" else bar.structure
        label = f"{prefix}({effects} | {':'.join(bar.group)})"
        call = TermCall(function, label, labels, bar.group, {}, (*labels, *bar.group))
        bars = tuple(each for each in self.bars if each is not bar)
        return replace(self, bars=bars, calls=(*self.calls, call))

    @property
    def columns(self) -> list[str]:
        """The data columns that the model reads."""
        trees = [self.response, *self.variables.values()]
        return list(dict.fromkeys(name for tree in trees for name in column_names(tree)))

    def group_name(self, bar: Bar) -> str:
        """The key of a bar's grouping factor in results; columns go without backticks."""
        return ":".join(map(self.plain_name, bar.group))

    def plain_name(self, label: str) -> str:
        """A variable's label or, if it is a column, its name without backticks."""
        tree = self.variables[label]
        return tree.value if tree.kind == "name" else label

    def with_contrast(self, label: str, variable: Variable) -> Variable:
        """A variable of the fixed part, coded as the `contrasts` argument asks."""
        chosen = dict(self.contrasts)
        own = chosen.get(label, chosen.get(self.plain_name(label)))
        if not isinstance(variable, Factor):
            if own is not None:
                raise InputError(f"contrasts names {label}, which holds numbers, not categories.")
            return variable
        usual = None if variable.kind == "ordered" else chosen.get(EVERY_FACTOR)
        return replace(variable, contrast=own or variable.contrast or usual)


def _has_bar(node: Node) -> bool:
    """(a | g), or cs(a | g) and its like. In I() and ifelse(), a bar means "or"."""
    wraps = node.is_operator("(") or node.function not in ("", "I", "ifelse", *CONVERSIONS)
    return wraps and node.arguments[0].is_operator("|", "||")


def is_random_term(node: Node) -> bool:
    """A term with a bar, or a call such as s(x)."""
    return _has_bar(node) or term_class(node.function, with_bar=False) is not None


def _crossed(node: Node) -> Node:
    """With glmmTMB's numFactor(x, y) written as x:y."""
    if node.function == "numFactor":
        return Node("operator", ":", node.at, node.arguments)
    if node.kind != "operator":
        return node
    return node._replace(arguments=tuple(map(_crossed, node.arguments)))


class _Expansion:
    """Expands one right-hand side, or the effects of one bar."""

    def __init__(self, text: str, variables: dict[str, Node]) -> None:
        self.text = text
        self.variables = variables
        self.order: dict[str, int] = {}
        self.intercept = True
        self.offsets: list[str] = []
        self.random: list[Node] = []

    def fail(self, node: Node, problem: str) -> FormulaError:
        return formula_error(self.text, node.at, problem)

    def term_list(self, node: Node, outermost: bool) -> TermList:
        terms = sorted(self.expand(node, adding=True, summand=outermost), key=len)
        ordered = (tuple(sorted(term, key=self.order.__getitem__)) for term in terms)
        return TermList(self.intercept, tuple(ordered))

    def label(self, node: Node) -> str:
        if node.kind == "name" and node.value == ".":
            raise self.fail(node, "'.' stands for columns only among the fixed effects")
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
        if is_random_term(node):
            if not summand:
                raise self.fail(node, "A random term must be added on its own with '+'")
            self.random.append(node)
            return []
        if node.kind in ("name", "call"):
            return [frozenset([self.label(node)])]
        if node.is_operator("(", "+"):
            parts = [term for part in node.arguments for term in self.expand(part, adding, summand)]
            return self.distinct(node, parts)
        if node.is_operator("-"):
            kept = self.expand(node.arguments[0], adding, summand) if node.arguments[1:] else []
            removed = set(self.expand(node.arguments[-1], not adding, False))
            return [term for term in kept if term not in removed]
        if node.is_operator("^"):
            return self.power(node, adding)
        if node.is_operator(":", "*", "/", "%in%"):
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
            elif node.value == "%in%":
                left = self.cross(node, left, [frozenset().union(*right)])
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

    def random_term(self, node: Node) -> list[Bar] | list[TermCall]:
        """One for each grouping factor that the term stands for."""
        if not _has_bar(node):
            return [self.term_call(node, None, ())]
        bar = node.arguments[0]
        structure = node.function or "us"
        left = _crossed(bar.arguments[0])
        is_grouping = structure in STRUCTURES and left == bar.arguments[0]
        if is_grouping and node.arguments[1:] or not (is_grouping or term_class(structure, True)):
            functions = (name for each in TERMS if each.takes_bar for name in each.functions)
            known = ", ".join(x for x in dict.fromkeys([*STRUCTURES, *functions]) if x != "known")
            raise self.fail(node, f"A covariance term is one of {known}, as in cs(0 + f | g)")
        effects = _Expansion(self.text, self.variables).term_list(left, outermost=False)
        if not effects.intercept and not effects.terms:
            raise self.fail(bar, "This random term has no effects")
        if structure != "us" and bar.value == "||":
            raise self.fail(bar, f"{structure}() takes a single bar")
        if structure == "ar1" and (effects.intercept or len(effects.labels) != 1):
            raise self.fail(bar, "ar1() takes one factor and no intercept: ar1(0 + time | g)")
        if not is_grouping and (effects.intercept or len(effects.terms) != 1):
            example = f"{structure}(0 + numFactor(x) | g)"
            raise self.fail(bar, f"{structure}() takes its positions and no intercept: {example}")
        groups = self.groupings(bar.arguments[1])
        if is_grouping:
            return [Bar(effects, group, bar.value == "||", structure) for group in groups]
        return [self.term_call(node, effects.terms[0], group) for group in groups]

    def term_call(
        self, node: Node, before_bar: tuple[str, ...] | None, group: tuple[str, ...]
    ) -> TermCall:
        kind = term_class(node.function, with_bar=before_bar is not None)
        assert kind is not None
        variables = list(before_bar or ())
        options = {}
        further = []
        arguments = list(zip(node.keywords, node.arguments, strict=True))
        for keyword, argument in arguments if before_bar is None else arguments[1:]:
            if keyword in options or (before_bar and not keyword):
                raise self.fail(argument, f"{node.value}() does not take this argument")
            if not keyword:
                variables.append(self.label(argument))
            elif keyword in kind.data_options:
                options[keyword] = self.label(argument)
                further.append(options[keyword])
            else:
                options[keyword] = option_value(argument, self.text)
        inputs = tuple(dict.fromkeys([*variables, *group, *further]))
        return TermCall(node.function, deparse(node), tuple(variables), group, options, inputs)


def read_formula(
    text: str, data: Table | None = None, contrasts: Contrasts = None, *, need_random: bool = True
) -> Formula:
    """Parse and expand a formula. `data` gives the columns that "." stands for."""
    text = from_rpy2(text, "formula")
    response, right = _parse(text, False) if isinstance(text, str) else parse(text)
    dot = None
    if data is not None and "." in column_names(right):
        others = [x for x in map(str, tables.column_names(data)) if x not in column_names(response)]
        dot = _sum_of([Node("name", name, 0) for name in others])
    formula = _expand(text, False, dot)
    if need_random and not formula.has_random:
        raise formula_error(text, len(text), "The formula needs a random term, such as + (1 | g)")
    chosen = read_contrasts(contrasts)
    return replace(formula, contrasts=tuple(chosen.items())) if chosen else formula


def read_side_formula(text: str, main: Formula) -> Formula:
    """A formula such as "~ x" for a further predictor, with the response and contrasts of `main`.

    It needs no random term, and "." stands for the terms of `main` without its offsets.
    """
    text = from_rpy2(text, "formula")
    if not isinstance(text, str):
        raise InputError(f'A further formula must be text such as "~ x", not {type(text)}.')
    formula = _expand(text, True, _without_offsets(main.right))
    return replace(formula, response=main.response, contrasts=main.contrasts)


def read_correlation(text: str) -> Formula:
    """An argument such as "corAR1(form = ~ time | g)", as a formula whose one call is that.

    The call's option "form" is "| 1" if the form ends so, which makes all rows one group.
    """
    text = from_rpy2(text, "correlation")
    if not isinstance(text, str):
        raise InputError(
            f'correlation must be text such as "corAR1(form = ~ time | g)", not {type(text)}.'
        )
    node = parse_call(text)
    expansion = _Expansion(text, {})
    variables: list[str] = []
    group: tuple[str, ...] = ()
    options = {}
    for keyword, argument in zip(node.keywords, node.arguments, strict=True):
        name = keyword or ("form" if argument.is_operator("~") else "value")
        if name in options or (name == "form") != argument.is_operator("~"):
            raise expansion.fail(argument, "Name this argument, as in form = ~ time | g or p = 2")
        if name != "form":
            options[name] = option_value(argument, text)
            continue
        form = argument.arguments[0]
        options["form"] = ""
        if form.is_operator("|"):
            form, after = form.arguments
            if (after.kind, after.value) == (ONE.kind, ONE.value):
                options["form"] = "| 1"
            else:
                group = expansion.groupings(after)[0]
        variables = expansion.term_list(form, outermost=False).labels
    inputs = (*variables, *group)
    call = TermCall(node.function, text.strip(), tuple(variables), group, options, inputs)
    return Formula(text, ONE, ONE, TermList(False, ()), (), (), expansion.variables, calls=(call,))


def with_known_covariances(formula: Formula, names: Collection[str]) -> Formula:
    """Hand each (1 | g) whose factor is among `names` to the term for known covariances. Where
    another term, such as car(g), reads that factor, the structure is meant for that term."""
    taken = {formula.plain_name(label) for call in formula.calls for label in call.variables}
    for bar in formula.bars:
        if (name := formula.group_name(bar)) in names and name not in taken:
            if bar.effects.intercept + len(bar.effects.terms) > 1 or bar.structure != "us":
                raise InputError(
                    f"{name} has a structure, so each of its terms takes one effect. Write "
                    f"(1 | {name}) + (0 + x | {name}) for an independent slope."
                )
            formula = formula.with_bar_as_call(bar, "known")
    return formula


def with_carried_contrasts(formulas: list[Formula], data: Table) -> list[Formula]:
    """A model's formulas, with the contrasts that were set in R on the factors of `data`.

    The argument `contrasts` comes first.
    """
    given = dict(formulas[0].contrasts)
    used = {each.plain_name(label) for each in formulas for label in each.fixed.labels}
    carried = {name: coding for name, coding in carried_contrasts(data).items() if name in used}
    if not carried or EVERY_FACTOR in given:
        return formulas
    chosen = tuple((read_contrasts(carried) | given).items())
    return [replace(each, contrasts=chosen) for each in formulas]


def _sum_of(parts: list[Node]) -> Node:
    return Node("operator", "+", 0, tuple(parts)) if parts[1:] else (parts or [ONE])[0]


def _without_offsets(node: Node) -> Node:
    if node.function == "offset":
        return ONE
    if node.is_operator("+"):
        return _sum_of([_without_offsets(a) for a in node.arguments if a.function != "offset"])
    if node.is_operator("(", "-"):
        return node._replace(arguments=tuple(map(_without_offsets, node.arguments)))
    return node


def check_contrast_names(formulas: Iterable[Formula]) -> None:
    """Refuse a contrast for a factor that is in the fixed part of none of a model's formulas."""
    named = []
    known = [EVERY_FACTOR]
    for formula in formulas:
        named += [name for name, _ in formula.contrasts]
        known += [*formula.fixed.labels, *map(formula.plain_name, formula.fixed.labels)]
    if unknown := [name for name in named if name not in known]:
        raise InputError(
            f"contrasts names {unknown[0]!r}, but the fixed effects use "
            f"{listing(dict.fromkeys(known[1:]), 12) or 'no variable'}."
        )


def _in_lme4_form(node: Node, dot: Node | None) -> Node:
    """The right-hand side with "." written out, us() as a plain bar and diag() as a double one."""
    if is_random_term(node):
        if node.value not in ("us", "diag") or node.arguments[1:]:
            return node
        bar = node.arguments[0]
        bar = bar._replace(value="||") if node.value == "diag" else bar
        return Node("operator", "(", node.at, (bar,))
    if dot is not None and node.kind == "name" and node.value == ".":
        return Node("operator", "(", node.at, (dot,))
    if node.kind != "operator":
        return node
    return node._replace(arguments=tuple(_in_lme4_form(a, dot) for a in node.arguments))


_parse = lru_cache(maxsize=64)(parse)


@lru_cache(maxsize=64)
def _expand(text: str, one_sided: bool, dot: Node | None) -> Formula:
    response, right = _parse(text, one_sided)
    if right.is_operator("|", "||"):
        right = Node("operator", "(", right.at, (right,))
    right = _in_lme4_form(right, dot)
    paired = response.function == "cbind"
    for part in () if one_sided else response.arguments if paired else [response]:
        check_calls(part, text)
    if paired and len(response.arguments) != 2:
        raise formula_error(text, response.at, "cbind() takes successes and failures")
    variables: dict[str, Node] = {}
    outer = _Expansion(text, variables)
    fixed = outer.term_list(right, outermost=True)
    if (deparse(response),) in fixed.terms:
        raise outer.fail(variables[deparse(response)], "The response is also a term")
    random = [each for node in outer.random for each in outer.random_term(node)]
    bars = tuple(each for each in random if isinstance(each, Bar))
    calls = tuple(each for each in random if isinstance(each, TermCall))
    offsets = tuple(dict.fromkeys(outer.offsets))
    return Formula(text, response, right, fixed, offsets, bars, variables, calls=calls)
