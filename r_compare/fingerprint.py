"""A short digest of the arguments sent to R, which overlooks rounding and nothing else."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

# Our estimates are among the arguments, and their last digits differ between machines.
_RELATIVE, _ABSOLUTE = 2e-5, 1e-7

Fingerprint = dict[str, list[Any]]


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def _digest(values: Any) -> list[Any]:
    """A hash of what must be exact; for real numbers, also their size and two projections."""
    levels = getattr(getattr(values, "dtype", None), "categories", None)
    array = np.asarray(values)
    if levels is not None or array.dtype.kind not in "biuf":
        text = [None if pd.isna(x) else str(x) for x in array.ravel().tolist()]
        return [_hash(array.shape, text, None if levels is None else list(map(str, levels)))]
    numbers = array.astype(float).ravel()
    odd = ~np.isfinite(numbers)
    exact = _hash(array.shape, np.flatnonzero(odd).tolist(), str(numbers[odd].tolist()))
    numbers[odd] = 0
    if array.dtype.kind != "f":
        return [_hash(exact, numbers.tobytes())]
    waves = np.cos(np.outer([1.0, 2**0.5], np.arange(1, len(numbers) + 1) ** 2 % 104729))
    return [exact, *(float(f"{x:.9g}") for x in (np.linalg.norm(numbers), *waves @ numbers))]


def _leaves(value: Any, path: str) -> Iterator[tuple[str, list[Any]]]:
    if isinstance(value, list | tuple) and len(value) > 20 and all(map(np.ndim, value)):
        yield f"{path}.lengths", _digest([len(part) for part in value])
        yield path, _digest(np.concatenate([np.ravel(part) for part in value]))
    elif isinstance(value, Mapping | pd.DataFrame):
        for key, part in value.items():
            yield from _leaves(part, f"{path}.{key}")
    elif isinstance(value, list | tuple):
        for key, part in enumerate(value):
            yield from _leaves(part, f"{path}.{key}")
    else:
        yield path, _digest(value)


def fingerprint(arguments: Mapping[str, Any]) -> Fingerprint:
    """A digest of each vector inside the arguments, by its path."""
    return {path[1:]: digest for path, digest in _leaves(arguments, "")}


def changes(before: Fingerprint, now: Fingerprint) -> list[str]:
    """The paths at which the arguments differ."""

    def same(a: list[Any], b: list[Any]) -> bool:
        if a[0] != b[0] or len(a) != len(b):
            return False
        return len(a) == 1 or np.allclose(a[1:], b[1:], 0, _ABSOLUTE + _RELATIVE * a[1])

    return [path for path in before | now if not same(before.get(path, [0]), now.get(path, [1]))]
