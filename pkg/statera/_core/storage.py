"""How results are pickled: as plain values under stable names, with migrations from older formats.

A pickle names one thing of ours, `statera._restore`, and nothing of NumPy's or pandas'.
"""

import copy
import sys
from collections.abc import Callable
from functools import cached_property
from types import ModuleType
from typing import Any, TypeVar

from statera._core.errors import StateraError
from statera._core.plain import BUILDERS, take_apart

STORAGE_FORMAT = 3

State = dict[str, Any]
Migration = Callable[[State], State]
Stored = TypeVar("Stored", bound=type)

CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}
_FORMAT_1_PATHS: dict[str, type] = {}
_MIGRATIONS: dict[tuple[type, int], Migration] = {}

_ATOMS = {type(None), bool, int, float, complex, str, bytes}
_MUST_BE_PLAIN = ("statera", "pandas", "pyarrow", "polars", "narwhals", "xarray")
_BUILDERS: dict[str, Callable[..., Any]] = BUILDERS | {
    "tuple": tuple,
    "set": set,
    "frozenset": frozenset,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "slice": slice,
}


def stored(name: str, was: str | None = None) -> Callable[[Stored], Stored]:
    """Let a class be pickled under `name`, which must never change.

    `was` is the class's path below `statera` in format 1, which stored paths.
    """

    def register(cls: Any) -> Any:
        CLASSES[name], _NAMES[cls] = cls, name
        if was is not None:
            _FORMAT_1_PATHS[f"statera.{was}"] = cls
        cls.__reduce_ex__, cls.__copy__, cls.__deepcopy__ = _reduce, _copy, _deepcopy
        cls.__setstate__ = _open_format_1
        return cls

    return register


def migration(cls: type, from_format: int) -> Callable[[Migration], Migration]:
    """Register the function that turns a state of `from_format` into one of the next format.

    Format 1 stored named tuples by position, so their new fields go last, with defaults.
    """

    def register(function: Migration) -> Migration:
        _MIGRATIONS[cls, from_format] = function
        return function

    return register


def without_caches(cls: type, state: State) -> State:
    """The attributes that are not recomputed on demand."""
    return {k: v for k, v in state.items() if not isinstance(getattr(cls, k, 0), cached_property)}


def _state(item: Any) -> State:
    return item._asdict() if hasattr(item, "_fields") else vars(item)


def _build(cls: Any, state: State) -> Any:
    if issubclass(cls, tuple):
        return cls(**state)
    item = object.__new__(cls)
    item.__dict__.update(state)
    return item


def _copy(item: Any) -> Any:
    return _build(type(item), _state(item))


def _deepcopy(item: Any, memo: dict[int, Any]) -> Any:
    return _build(type(item), copy.deepcopy(_state(item), memo))


def _migrate(cls: type, state: State, version: int) -> State:
    for step in range(version, STORAGE_FORMAT):
        if (cls, step) in _MIGRATIONS:
            state = _MIGRATIONS[cls, step](state)
    return state


def _parts(value: Any) -> tuple[Any, ...] | None:
    kind = type(value)
    if getattr(kind, "__reduce_ex__", None) is _reduce:
        return "object", _NAMES.get(kind, kind), without_caches(kind, _state(value))
    if kind in (tuple, set, frozenset):
        return kind.__name__, list(value)
    if kind is dict:
        return "dict", list(value), list(value.values())
    if kind is slice:
        return "slice", value.start, value.stop, value.step
    return take_apart(value)


def _encode(value: Any, seen: dict[int, tuple[Any, Any]]) -> Any:
    """`seen` keeps shared parts shared. It holds each value too, so that no id is used twice."""
    if type(value) in _ATOMS:
        return value
    if id(value) not in seen:
        if type(value) is list:
            flat = _ATOMS.issuperset(map(type, value))
            plain: Any = value if flat else [_encode(item, seen) for item in value]
        elif (parts := _parts(value)) is not None:
            plain = tuple(_encode(part, seen) for part in parts)
        elif type(value).__module__.partition(".")[0] in _MUST_BE_PLAIN:
            raise TypeError(f"{type(value).__qualname__} has no stored form.")
        else:
            plain = ("label", value)  # a user's own, such as a UUID
        seen[id(value)] = value, plain
    return seen[id(value)][1]


def _decode(plain: Any, version: int, seen: dict[int, Any]) -> Any:
    if type(plain) in _ATOMS:
        return plain
    if id(plain) not in seen:
        if type(plain) is list:
            flat = _ATOMS.issuperset(map(type, plain))
            value: Any = plain if flat else [_decode(item, version, seen) for item in plain]
        elif plain[0] == "label":
            value = plain[1]
        else:
            tag, *parts = (_decode(part, version, seen) for part in plain)
            if tag == "object":
                cls = CLASSES[parts[0]] if isinstance(parts[0], str) else parts[0]
                value = _build(cls, _migrate(cls, parts[1], version))
            else:
                value = _BUILDERS[tag](*parts)
        seen[id(plain)] = value
    return seen[id(plain)]


def _restore(version: int, plain: Any) -> Any:
    if version > STORAGE_FORMAT:
        raise StateraError(
            f"This result was stored in format {version}, and this statera reads up to format "
            f"{STORAGE_FORMAT}. Upgrade statera to open it."
        )
    return _decode(plain, version, {})


_restore.__module__ = "statera"


def _reduce(item: Any, protocol: int) -> tuple[Any, ...]:
    return _restore, (STORAGE_FORMAT, _encode(item, {}))


def _open_format_1(item: Any, state: State) -> None:
    if state.keys() == {"format", "attributes"}:
        state = state["attributes"]
    item.__dict__.update(_migrate(type(item), without_caches(type(item), state), 1))


def publish_stored_paths() -> None:
    """Make each path that a pickle may name lead somewhere, once all methods are loaded."""
    vars(sys.modules["statera"])["_restore"] = _restore
    for path, cls in _FORMAT_1_PATHS.items():
        home, _, name = path.rpartition(".")
        vars(sys.modules.setdefault(home, ModuleType(home)))[name] = cls
        while (home := home.rpartition(".")[0]) not in sys.modules:
            sys.modules[home] = ModuleType(home)
