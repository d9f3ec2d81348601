"""Formulas in one row's variables, which can be differentiated exactly.

A distribution writes its log-density with these, and `likelihoods.program` compiles the
derivatives. Equal formulas are one object, so shared parts are computed once.
"""

from functools import cache

SPECIAL = (
    "softplus",
    "log1mexp",
    "log_ndtr",
    "lgamma",
    "log1p_ratio",
    "log_rising",
    "tweedie_series",
)


class Expression:
    """`label` is a constant's value, a variable's name, or which derivative a "part" is."""

    __slots__ = ("arguments", "label", "operation", "variables")

    def __init__(self, operation: str, arguments: "tuple[Expression, ...]", label: object) -> None:
        self.operation = operation
        self.arguments = arguments
        self.label = label
        own = {label} if operation == "variable" else set()
        self.variables: frozenset[object] = frozenset(own.union(*(a.variables for a in arguments)))

    @property
    def value(self) -> float | None:
        """The number, if this is a constant."""
        return self.label if isinstance(self.label, float) else None

    def __add__(self, other: "Operand") -> "Expression":
        a, b = _constant_first(self, _lift(other))
        if a.value is not None and b.value is not None:
            return _lift(a.value + b.value)
        return b if a.value == 0 else 2 * a if a is b else _node("add", a, b)

    def __mul__(self, other: "Operand") -> "Expression":
        a, b = _constant_first(self, _lift(other))
        if a.value is not None and b.value is not None:
            return _lift(a.value * b.value)
        if a.value in (0, 1):
            return b if a.value else a
        (first, x) = _split(a)
        (second, y) = _split(b)
        if a.value is not None:
            return (a.value * second) * y if y is not b else _node("multiply", a, b)
        return (first * second) * _node("multiply", x, y)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Expression":
        return -1 * self

    def __sub__(self, other: "Operand") -> "Expression":
        return self + -_lift(other)

    def __rsub__(self, other: float) -> "Expression":
        return -self + other

    def __truediv__(self, other: "Operand") -> "Expression":
        return self * (_node("reciprocal", other) if isinstance(other, Expression) else 1 / other)

    def __rtruediv__(self, other: float) -> "Expression":
        return _lift(other) / self


Operand = Expression | float

_KNOWN: dict[object, Expression] = {}


def _node(operation: str, *arguments: Expression, label: object = None) -> Expression:
    key = operation, frozenset(arguments) if operation in ("add", "multiply") else arguments, label
    return _KNOWN.get(key) or _KNOWN.setdefault(key, Expression(operation, arguments, label))


def _lift(x: Operand) -> Expression:
    return x if isinstance(x, Expression) else _node("constant", label=float(x))


def _constant_first(a: Expression, b: Expression) -> tuple[Expression, Expression]:
    return (b, a) if b.value is not None else (a, b)


def _split(x: Expression) -> tuple[float, Expression]:
    """A constant factor, and the rest."""
    if x.operation == "multiply" and (factor := x.arguments[0].value) is not None:
        return factor, x.arguments[1]
    return 1.0, x


def _special(name: str, *arguments: Expression) -> Expression:
    """The kernel gives these functions with three derivatives in their first argument."""
    return _node("part", _node(name, *arguments), label=0)


def variable(name: str) -> Expression:
    return _node("variable", label=name)


def exp(x: Expression) -> Expression:
    return _node("exp", x)


def log(x: Expression) -> Expression:
    return x.arguments[0] if x.operation == "exp" else _node("log", x)


def log1p(x: Expression) -> Expression:
    return _node("log1p", x)


def sqrt(x: Expression) -> Expression:
    return _node("sqrt", x)


def arccot(x: Expression) -> Expression:
    """Between 0 and pi."""
    return _node("arccot", x)


def greater(a: Operand, b: Operand) -> Expression:
    """1 or 0."""
    return _node("greater", _lift(a), _lift(b))


def where(condition: Expression, a: Operand, b: Operand) -> Expression:
    """`a` where the condition is not 0, otherwise `b`. The other may be undefined."""
    a = _lift(a)
    b = _lift(b)
    return a if a is b else _node("where", condition, a, b)


def softplus(x: Expression) -> Expression:
    """log(1 + exp x)."""
    return _special("softplus", x)


def log1mexp(x: Expression) -> Expression:
    """log(1 - exp x)."""
    return _special("log1mexp", x)


def log_ndtr(x: Expression) -> Expression:
    """The log of the standard normal distribution function."""
    return _special("log_ndtr", x)


def lgamma(x: Expression) -> Expression:
    return _special("lgamma", x)


def log1p_ratio(x: Expression) -> Expression:
    """log(1 + x) / x, which is smooth at 0."""
    return _special("log1p_ratio", x)


def log_rising(log_size: Expression, count: Expression) -> Expression:
    """lgamma(size + count) - lgamma(size) - count log(size), for a whole count from the data."""
    return _special("log_rising", log_size, count)


def tweedie_series(log_z: Expression, shape: Expression) -> Expression:
    """The log of the sum over j >= 1 of z^j / (j! Gamma(j shape))."""
    return _special("tweedie_series", log_z, shape, _lift(0))  # 0 derivatives in the shape


def _special_derivative(special: Expression, order: int, x: Expression) -> Expression:
    """By the chain rule, for a special function that has been differentiated `order` times."""
    assert order < 3
    first = special.arguments[0]
    found = _node("part", special, label=order + 1) * derivative(first, x)
    if special.operation == "tweedie_series":  # the only one that varies in a second argument
        _, shape, times = special.arguments
        by_shape = _node("tweedie_series", first, shape, times + 1)
        found += _node("part", by_shape, label=order) * derivative(shape, x)
    return found


@cache
def derivative(f: Expression, x: Expression) -> Expression:
    """By the variable x. Special functions have three derivatives."""
    if f is x or x.label not in f.variables or f.operation == "greater":
        return _lift(f is x)
    a, *rest = f.arguments
    match f.operation:
        case "add":
            return derivative(a, x) + derivative(rest[0], x)
        case "multiply":
            return derivative(a, x) * rest[0] + a * derivative(rest[0], x)
        case "where":
            return where(a, derivative(rest[0], x), derivative(rest[1], x))
        case "part":
            assert isinstance(f.label, int)
            return _special_derivative(a, f.label, x)
        case "reciprocal":
            slope = -(f * f)
        case "exp":
            slope = f
        case "log":
            slope = 1 / a
        case "log1p":
            slope = 1 / (1 + a)
        case "sqrt":
            slope = 0.5 / f
        case "arccot":
            slope = -1 / (1 + a * a)
    return slope * derivative(a, x)
