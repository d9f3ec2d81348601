"""Pedigrees, and the sparse inverse of their additive relationship matrix.

An individual's value is the mean of its parents' plus an independent part, so the inverse has only
a few entries for each individual (Henderson 1976, Biometrics 32, 69-83).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.errors import InputError, listing, warn
from statera._core.storage import stored
from statera._core.types import IntArray
from statera._inputs.labels import is_saved_index, label_text, locate, refuse_repeats
from statera._kernels.mixed_pedigree import sampling_variances

_PARENT_NAMES = (
    {"dam", "mother", "mum", "mom", "momid", "parent1"},
    {"sire", "father", "dad", "dadid", "parent2"},
)
_ID_NAMES = {"id", "animal", "individual", "label"}
_UNKNOWN = {"0", "", "*", ".", "NA"}  # as breeders' files write an unknown parent


@stored("structures.pedigree")
@dataclass(frozen=True)
class Pedigree:
    """`parents` holds two positions in `labels` for each individual, or -1. Parents come first."""

    labels: pd.Index
    parents: IntArray

    def precision(self) -> tuple[sparse.csr_array, float]:
        """The inverse of the relationship matrix, and its log determinant."""
        given_parents = sampling_variances(self.parents)
        child, side = np.nonzero(self.parents >= 0)
        size = len(self.labels)
        halves = np.full(len(child), 0.5), (child, self.parents[child, side])
        deviations = sparse.eye_array(size) - sparse.csr_array(halves, (size, size))
        inverse = deviations.T @ sparse.diags_array(1 / given_parents) @ deviations
        return sparse.csr_array(inverse), -float(np.log(given_parents).sum())


def parent_columns(names: list[Any]) -> list[Any] | None:
    """The two columns that are named as parents, if there are such."""
    found = [[x for x in names if str(x).strip().lower() in words] for words in _PARENT_NAMES]
    return [each[0] for each in found] if all(found) else None


def _individuals(table: pd.DataFrame, parents: list[Any], name: str) -> pd.Index:
    """The column named as an id; or else a labelled index; or else the first other column."""
    others = [x for x in table.columns if x not in parents and not is_saved_index(x)]
    named = [x for x in others if str(x).strip().lower() in _ID_NAMES]
    in_index = not named and (not others or table.index.name is not None)
    labels = table.index if in_index else pd.Index(table[(named or others)[0]])
    if labels.hasnans:
        raise InputError(f"{name} has an individual without a label.")
    refuse_repeats(labels, name)
    return labels


def _oldest_first(parents: IntArray, labels: pd.Index, name: str) -> IntArray:
    placed = np.append(np.zeros(len(parents), dtype=bool), True)  # the last stands for unknown
    generations, left = [], np.arange(len(parents))
    while len(left):
        ready = placed[parents[left]].all(axis=1)
        if not ready.any():
            raise InputError(
                f"In {name}, an individual is its own ancestor. Look at {listing(labels[left])}."
            )
        generations.append(left[ready])
        placed[left[ready]] = True
        left = left[~ready]
    return np.concatenate(generations)


def read_pedigree(table: pd.DataFrame, name: str) -> Pedigree:
    """From a table of individuals and their two parents. A parent without a row is a founder."""
    columns = parent_columns(list(table.columns)) or list(table.columns[1:])
    labels = _individuals(table, columns, name)
    codes, named = pd.factorize(pd.concat([table[x].astype(object) for x in columns]))
    positions = locate(pd.Index(list(named), tupleize_cols=False), labels)
    founders: dict[str, int] = {}
    for k in np.flatnonzero(positions < 0):
        if (text := label_text(named[k])).strip() not in _UNKNOWN:
            positions[k] = founders.setdefault(text, len(labels) + len(founders))
    if founders:
        if len(founders) == (positions >= 0).sum() and len(founders) > len(labels) / 2:
            warn(
                f"No parent in {name} has a row of its own, so all are taken as unrelated. "
                "Check that parents and offspring are labelled alike."
            )
        numeric = labels.dtype.kind in "iu" and all(text.isdigit() for text in founders)
        labels = labels.append(pd.Index([int(x) if numeric else x for x in founders]))
    parents = np.append(positions, -1)[codes].reshape(2, -1).T
    parents = np.vstack([parents, np.full((len(founders), 2), -1)])
    order = _oldest_first(parents, labels, name)
    new_positions = np.append(np.argsort(order), -1)
    return Pedigree(labels[order], np.ascontiguousarray(new_positions[parents[order]]))
