"""Changing a formula, as R's update() does."""

from collections.abc import Iterator

from statera.mixed.formula.syntax import ONE, Node, deparse, formula_error, parse, substitute
from statera.mixed.formula.terms import Formula, is_random_term, read_formula


def _summands(node: Node, adding: bool = True) -> Iterator[tuple[Node, bool]]:
    """The parts between + and -, each with whether it is added."""
    if node.is_operator("+", "-") or (node.is_operator("(") and not is_random_term(node)):
        for k, part in enumerate(node.arguments):
            negated = node.value == "-" and k == len(node.arguments) - 1
            yield from _summands(part, adding != negated)
    else:
        yield node, adding


def _stands_apart(node: Node) -> bool:
    return is_random_term(node) or node.function == "offset"


def _apart(formula: Formula) -> list[str]:
    """The offsets and the random terms."""
    return [deparse(node) for node, _ in _summands(formula.right) if _stands_apart(node)]


def _fixed_text(formula: Formula, without: int | None = None) -> str:
    terms = [":".join(term) for k, term in enumerate(formula.fixed.terms) if k != without]
    return " + ".join(terms or ["1"] if formula.fixed.intercept else ["0", *terms])


def without_term(formula: Formula, term: int) -> str:
    """The formula less one of its fixed terms."""
    right = " + ".join([_fixed_text(formula, term), *_apart(formula)])
    return f"{deparse(formula.response)} ~ {right}"


def updated(formula: Formula, change: str) -> str:
    """`change` with "." on each side standing for that side of `formula`."""
    one_sided = isinstance(change, str) and change.lstrip().startswith("~")
    left, right = parse(change, one_sided)
    left = formula.response if one_sided else substitute(left, ".", formula.response)
    if substitute(right, ".", ONE) == right:
        return f"{deparse(left)} ~ {deparse(right)}"
    old = Node("operator", "(", 0, (parse(f"~ {_fixed_text(formula)}", True)[1],))
    apart = _apart(formula)
    fixed = ""
    for node, adding in _summands(right):
        if not _stands_apart(node):
            fixed += f" {'+' if adding else '-'} {deparse(substitute(node, '.', old))}"
        elif adding:
            apart.append(deparse(node))
        elif deparse(node) in apart:
            apart.remove(deparse(node))
        else:
            known = ", ".join(apart) or "none"
            raise formula_error(change, node.at, f"The fit lacks this term; it has {known}")
    terms = _fixed_text(read_formula(f"{deparse(left)} ~ {fixed}", need_random=False))
    return f"{deparse(left)} ~ {' + '.join([terms, *dict.fromkeys(apart)])}"
