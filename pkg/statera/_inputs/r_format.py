"""R's own storage format, as a tree of plain values. The package rdata does the parsing.

It is the format of .rds and .RData files and of R's serialize(); see "Serialization Formats" in the
manual R Internals. Every R object enters the library this way, whether it comes from a file, from
rpy2 or from reticulate, so a missing value means the same everywhere. Nothing in it is ever run.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from statera._core.errors import InputError

_LATIN1_FLAG, _UTF8_FLAG = 4, 8  # marks on a string, from R Internals, "Encodings for CHARSXPs"
_VECTORS = {"LGL": "logical", "INT": "integer", "REAL": "double"}


@dataclass(frozen=True)
class RValue:
    """An R object. `kind` is R's typeof(), or "other" for functions, environments and the like.

    The `data` of a logical, integer or double vector is an array of floats with NaN for NA. That
    of a character vector is an array of objects with None for NA, and that of a list is a list.
    """

    kind: str
    data: Any = None
    attributes: dict[str, Any] = field(default_factory=dict)

    def attribute(self, name: str) -> RValue:
        """An attribute, or a slot of an S4 object; NULL if there is none."""
        return self.attributes.get(name, NULL)

    def texts(self, name: str) -> list[str]:
        """An attribute that holds text, such as "names" or "class"."""
        found = self.attribute(name)
        return list(found.data) if found.kind == "character" else []

    def inherits(self, *classes: str) -> bool:
        """Whether the object's class attribute has one of these."""
        return bool(set(classes) & set(self.texts("class")))

    @property
    def shape(self) -> tuple[int, ...]:
        """The dimensions of an array, or else the length."""
        if "dim" in self.attributes:
            return tuple(int(size) for size in self.attributes["dim"].data)
        return (0 if self.data is None else len(self.data),)

    def __getitem__(self, name: str) -> RValue:
        """The item of a list that has this name; NULL if there is none."""
        names = self.texts("names")
        return self.data[names.index(name)] if name in names else NULL


NULL = RValue("NULL")


class Serialised(bytes):
    """What R's serialize() made of an object, on its way to or from R."""


def _text(node: Any, encoding: str) -> str | None:
    if node.value is None:
        return None
    if node.info.gp & _UTF8_FLAG:
        encoding = "utf-8"
    try:
        return str(node.value.decode("cp1252" if node.info.gp & _LATIN1_FLAG else encoding))
    except (UnicodeDecodeError, LookupError):
        # Old files do not record their encoding. Text that is not UTF-8 is usually Latin-1.
        return str(node.value.decode("latin-1"))


def _pairs(node: Any, encoding: str) -> Iterator[tuple[str, RValue]]:
    """The tagged items of a pairlist, which holds attributes, and the objects of an .RData file."""
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag and (node.tag.referenced_object or node.tag)
        item, node = node.value
        yield (symbol and _text(symbol.value, encoding)) or "", _value(item, encoding)


def _value(node: Any, encoding: str) -> RValue:
    kind = node.info.type.name
    if kind in ("NIL", "NILVALUE"):
        return NULL
    if kind == "LIST":
        found = dict(_pairs(node, encoding))
        names = RValue("character", np.array(list(found), dtype=object))
        return RValue("list", list(found.values()), {"names": names})
    attributes = dict(_pairs(node.attributes, encoding))
    if kind == "REAL" and RValue("double", None, attributes).inherits("integer64"):
        return RValue("integer64", node.value.view(np.int64), attributes)  # the package bit64's
    if kind in _VECTORS:
        with np.errstate(invalid="ignore"):
            numbers = np.ma.filled(node.value.astype(np.float64), np.nan)
        numbers[np.isnan(numbers)] = np.nan  # R's NA is a signalling NaN, on which NumPy warns
        return RValue(_VECTORS[kind], numbers, attributes)
    if kind == "STR":
        texts = np.array([_text(item, encoding) for item in node.value], dtype=object)
        return RValue("character", texts, attributes)
    if kind == "VEC":
        return RValue("list", [_value(item, encoding) for item in node.value], attributes)
    return RValue("S4" if kind == "S4" else "other", None, attributes)


def decode(stored: bytes, name: str = "The R object") -> RValue:
    """The object in these bytes, which may be compressed. An .RData file gives a named list of the
    class "workspace"."""
    from statera._inputs.r_parser import parse

    try:
        parsed, is_workspace = parse(stored)
        value = _value(parsed.object, parsed.extra.encoding or "utf-8")
    except Exception as error:  # damaged or foreign bytes surface as many different types
        raise InputError(
            f"{name} cannot be read ({str(error) or type(error).__name__}). It is not in R's "
            "format, or it holds more than data, such as a fitted model, which only R can open. "
            "In R, save the data alone with saveRDS()."
        ) from None
    if not is_workspace:
        return value
    label = RValue("character", np.array(["workspace"], dtype=object))
    return RValue("list", value.data or [], {**value.attributes, "class": label})
