"""How a factor's levels become columns: R's contr.* functions, or the user's matrix."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from statera._core.errors import InputError, TooLargeError, listing
from statera._core.storage import stored
from statera._core.types import FloatArray
from statera._inputs.labels import align, is_numbered
from statera._inputs.numbers import as_numbers
from statera._inputs.tables import to_pandas
from statera._inputs.types import Matrix
from statera.mixed.formula.bases import MOST_DEGREE, orthogonal_polynomials, orthogonal_recurrence

SCHEMES = ("treatment", "sum", "helmert", "poly", "SAS")
EVERY_FACTOR = ""  # the key of a scheme for all unordered factors

Scheme: TypeAlias = Literal["treatment", "sum", "helmert", "poly", "SAS"]
Contrasts: TypeAlias = Scheme | Mapping[str, "str | Matrix | Contrast"] | None


@stored("formula.contrast")
@dataclass(frozen=True)
class Contrast:
    """One of `SCHEMES`, or "matrix" with one row per level. `base` counts from 1, as in R."""

    scheme: str
    base: int = 1
    matrix: pd.DataFrame | None = None

    def width(self, n_levels: int) -> int:
        return n_levels - 1 if self.matrix is None else self.matrix.shape[1]

    def table(self, levels: list[str], label: str) -> tuple[FloatArray, list[str]]:
        """Levels x columns, and the suffix that R gives each column's name."""
        count = len(levels)
        numbers = [str(k + 1) for k in range(self.width(count))]
        if self.matrix is not None:
            names = self.matrix.columns
            suffixes = numbers if is_numbered(names) else [str(name) for name in names]
            return _by_level(self.matrix, levels, label), suffixes
        if self.scheme == "sum":
            return np.vstack([np.eye(count - 1), -np.ones(count - 1)]), numbers
        if self.scheme == "helmert":
            return np.diag(np.arange(count))[:, 1:] - np.triu(np.ones((count, count - 1))), numbers
        if self.scheme == "poly":
            suffixes = [".L", ".Q", ".C", *(f"^{k}" for k in numbers[3:])]
            return _polynomials(count), suffixes[: count - 1]
        if self.base > count:
            raise InputError(f"{label} has {count} levels, so its base cannot be {self.base}.")
        kept = np.delete(np.arange(count), -1 if self.scheme == "SAS" else self.base - 1)
        return np.eye(count)[:, kept], [levels[k] for k in kept]


def _polynomials(count: int) -> FloatArray:
    if count > MOST_DEGREE + 1:
        raise TooLargeError(f"An ordered factor may have {MOST_DEGREE + 1} levels, not {count}.")
    scores = np.arange(count, dtype=np.float64)
    return orthogonal_polynomials(scores, orthogonal_recurrence(scores, count - 1))


def _by_level(matrix: pd.DataFrame, levels: list[str], label: str) -> FloatArray:
    rows = align(pd.Index(levels), matrix.index, f"the levels of {label}", "its contrast matrix")
    values = matrix.to_numpy()[np.arange(len(rows)) if is_numbered(matrix.index) else rows]
    if np.linalg.matrix_rank(values - values.mean(axis=0)) < values.shape[1]:
        raise InputError(
            f"The contrasts of {label} are constant or depend on each other. Give one row per "
            f"level and at most {len(levels) - 1} column(s)."
        )
    return values


def find_scheme(name: str) -> str | None:
    """A scheme by R's name, with or without "contr.", in any case."""
    word = name.lower().removeprefix("contr.")
    return next((scheme for scheme in SCHEMES if scheme.lower() == word), None)


def _read_contrast(value: object, name: str) -> Contrast:
    if isinstance(value, Contrast):
        return value
    if isinstance(value, str):
        if (scheme := find_scheme(value)) is None:
            raise InputError(
                f"{name} must be a matrix or one of {listing(SCHEMES)}, not {value!r}."
            )
        return Contrast(scheme)
    given = to_pandas(value, name)
    numbers = as_numbers(given, name, allow_missing=False).copy()
    if numbers.ndim not in (1, 2) or numbers.size == 0:
        raise InputError(f"{name} needs one row per level and one column per contrast.")
    labels = given.axes if isinstance(given, pd.Series | pd.DataFrame) else ()
    return Contrast("matrix", matrix=pd.DataFrame(numbers, *labels))


def read_contrasts(contrasts: Contrasts) -> dict[str, Contrast]:
    """The `contrasts` argument, by the name of the factor."""
    if contrasts is None:
        return {}
    if isinstance(contrasts, str):
        return {EVERY_FACTOR: _read_contrast(contrasts, "contrasts")}
    if not isinstance(contrasts, Mapping):
        raise InputError('contrasts must be a name such as "sum", or a dict by factor.')
    return {str(k): _read_contrast(v, f"contrasts[{k!r}]") for k, v in contrasts.items()}
