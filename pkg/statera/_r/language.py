"""R calls as data. They reach R without being parsed, and can be written out for a reader."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

_PLAIN_NAME = re.compile(r"(?:[A-Za-z]|\.(?!\d))[A-Za-z0-9._]*")
_RESERVED = {"if", "else", "repeat", "while", "function", "for", "next", "break", "in"}
_RESERVED |= {"TRUE", "FALSE", "NULL", "Inf", "NaN", "NA"}
_RESERVED |= {"NA_integer_", "NA_real_", "NA_character_", "NA_complex_"}
_UNSPACED = {"$", ":", "^", "/", "::"}
_SPACED = {"~", "+", "-", "*", "|", "||", "&", "!", "==", "!=", "<", ">", "<=", ">="}
_SPACED |= {"%in%", "%%", "%/%"}


@dataclass(frozen=True)
class Symbol:
    """The name of a variable."""

    name: str


@dataclass(frozen=True)
class Call:
    """A function, such as "lme4::lmer" or "+", and its arguments, each with its name or "".

    An argument is a `Call`, a `Symbol`, text, a number, a flag or None. Parentheses are calls of
    "(", as they are in R; none are added when a call is written out.
    """

    function: str
    arguments: tuple[tuple[str, Any], ...]


def call(function: str, *arguments: Any, **named: Any) -> Call:
    """A call in Python's notation. Named arguments that are None are left out."""
    given = [(name, value) for name, value in named.items() if value is not None]
    return Call(function, (*(("", value) for value in arguments), *given))


def is_plain_name(name: str) -> bool:
    """Whether every R, in any locale, reads the name without backticks."""
    return bool(_PLAIN_NAME.fullmatch(name)) and name not in _RESERVED and name[:2] != ".."


def _quoted(text: str) -> str:
    """Anything but printable ASCII is escaped, so the text means the same in every locale."""

    def escaped(letter: str) -> str:
        if letter in '"\\':
            return "\\" + letter
        return letter if " " <= letter <= "~" else f"\\U{{{ord(letter):04x}}}"

    return '"' + "".join(map(escaped, text)) + '"'


def _argument(name: str, value: Any) -> str:
    if not name:
        return source(value)
    return f"{name if is_plain_name(name) else _quoted(name)} = {source(value)}"


def source(value: Any) -> str:
    """R source for a call or one of its arguments. Only plain names may appear as symbols."""
    if isinstance(value, Symbol):
        if not is_plain_name(value.name):
            raise ValueError(f"{value.name!r} needs a plain name before it is written as R code.")
        return value.name
    if isinstance(value, Call):
        parts = [_argument(name, each) for name, each in value.arguments]
        if value.function == "(":
            return f"({parts[0]})"
        if value.function not in _UNSPACED | _SPACED:
            return f"{value.function}({', '.join(parts)})"
        if len(parts) == 1:
            return value.function + parts[0]
        return (value.function if value.function in _UNSPACED else f" {value.function} ").join(
            parts
        )
    if value is None or isinstance(value, bool):
        return {None: "NULL", True: "TRUE", False: "FALSE"}[value]
    if isinstance(value, str):
        return _quoted(value)
    text = repr(float(value)).removesuffix(".0")
    return {"nan": "NA", "inf": "Inf"}.get(text, text)


def statement(start: str, value: Call, width: int = 96) -> str:
    """`start` and the call on one line if they fit, and otherwise with an argument a line."""
    line = start + source(value)
    if len(line) <= width:
        return line
    arguments = ",\n".join(f"  {_argument(name, each)}" for name, each in value.arguments)
    return f"{start}{value.function}(\n{arguments}\n)"
