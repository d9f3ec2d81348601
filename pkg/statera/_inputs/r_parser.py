"""The parser of the package rdata, mended where version 1.1 misreads or refuses R's output.

This module imports rdata, which is slow to load, so it is itself imported on first use.
"""

import bz2
import gzip
import lzma
from typing import Any

import numpy as np
from rdata import parser
from rdata.parser._xdr import ParserXDR

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_WORKSPACE_HEADER = 5  # bytes, such as "RDX3" and a newline
_BINARY = b"X\n"
# Type codes from R's serialize.c. They occur in the environments of formulas and functions.
_WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND_VALUE = 23, 24, 248, 250, 252
_HAS_ATTRIBUTES = 1 << 9


def _numbers_as_text(state: Any) -> tuple[Any, Any]:
    """R stores as.character(x) as the numbers x. It keeps NA missing, and shows 15 digits."""
    numbers = np.ma.filled(state.value[0].value.astype(np.float64), np.nan)
    state.value[0].value = np.array([float(f"{number:.15g}") for number in numbers])
    info, texts = parser.DEFAULT_ALTREP_MAP[b"deferred_string"](state)
    for k in np.flatnonzero(np.isnan(numbers)):
        texts[k].value = None
    return info, texts


_COMPACT_FORMS = {**parser.DEFAULT_ALTREP_MAP, b"deferred_string": _numbers_as_text}


class _Parser(ParserXDR):
    """Steps over the types that rdata does not know. None of them holds data that we read."""

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
    ) -> Any:
        references = [] if reference_list is None else reference_list
        if info_int is None or parser.RObjectType(info_int).name == "NIL":
            flags = int.from_bytes(self.file.read(4), "big")
            if flags & 0xFF in (_WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND_VALUE):
                return self._step_over(flags, references)
            self.file.seek(-4, 1)
        return super().parse_R_object(references, bytecode_rep_list, info_int)

    def _step_over(self, flags: int, references: list[Any]) -> Any:
        info = parser.RObjectInfo(parser.RObjectType.EMPTYENV, False, False, False, 0, 0)
        placeholder, kind = parser.RObject(info, None, None), flags & 0xFF
        if kind in (_WEAK_REFERENCE, _PACKAGE):
            references.append(placeholder)
        if kind == _RAW:
            self.file.seek(self.parse_int(), 1)
        if kind == _PACKAGE:  # a zero, and then a vector of names
            self.parse_int()
            for _ in range(self.parse_int()):
                self.parse_R_object(references)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references)
        return placeholder


def parse(stored: bytes) -> tuple[Any, bool]:
    """rdata's tree of the bytes, and whether they are those of an .RData file."""
    for magic, module in _COMPRESSED.items():
        if stored.startswith(magic):
            stored = module.decompress(stored)
    is_workspace = stored.startswith(b"RD")
    content = memoryview(stored)[_WORKSPACE_HEADER if is_workspace else 0 :]
    options: dict[str, Any] = {"expand_altrep": True, "altrep_constructor_dict": _COMPACT_FORMS}
    if content[: len(_BINARY)] == _BINARY:
        return _Parser(content[len(_BINARY) :], **options).parse_all(), is_workspace
    return parser.parse_data(bytes(content), extension=".rds", **options), is_workspace
