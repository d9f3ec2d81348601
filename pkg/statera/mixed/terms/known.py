"""(1 | g) where the levels of g are related: by a pedigree, or by a known covariance matrix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from statera._core.errors import InputError, listing
from statera._core.storage import stored
from statera._core.types import FloatArray
from statera._inputs.labels import is_numbered, locate
from statera.mixed.formula.columns import Columns
from statera.mixed.structures.graph import Graph
from statera.mixed.structures.pedigree import Pedigree
from statera.mixed.structures.reading import Covariance
from statera.mixed.terms.base import Prior, Term, TermCall
from statera.mixed.terms.levels import LevelTerm, factor_of, structure_for
from statera.mixed.terms.options import numeric_columns, plain_name
from statera.mixed.terms.pattern import SymmetricPattern

# A singular matrix, such as a genomic one, has its eigenvalues raised to this share of the mean
# variance. Its inverse then keeps half of its digits.
_LEAST_EIGENVALUE = 1e-7
_ROUNDING = 1e-4  # of the largest eigenvalue: a negative one may come from writing few decimals


def _inverse(matrix: FloatArray, name: str) -> tuple[FloatArray, float]:
    """Of a covariance whose variances average 1, with the inverse's log determinant."""
    root, failed = linalg.lapack.dpotrf(matrix, lower=True)
    if not failed:
        inverse = linalg.lapack.dpotri(root, lower=True)[0]
        if inverse.diagonal().max() < 1 / _LEAST_EIGENVALUE:
            return inverse, -2 * float(np.log(root.diagonal()).sum())
    values, vectors = linalg.eigh(matrix)
    if not values[0] > -_ROUNDING * values[-1]:
        raise InputError(
            f"structures[{name!r}] is no covariance matrix: it has a negative eigenvalue. If it "
            f"lists neighbours, set its diagonal to zero and write car({name})."
        )
    values = values.clip(_LEAST_EIGENVALUE)
    return (vectors / values) @ vectors.T, -float(np.log(values).sum())


@stored("terms.known")
@dataclass(eq=False)
class Known(LevelTerm):
    """The effects' covariance is sd^2 times the structure's.

    Attributes
    ----------
    unit : float
        The sd at which a row's effect has a variance near 1. The parameter is sd / unit.
    """

    call: TermCall
    name: str
    factors: tuple[str, ...]
    slopes: tuple[str, ...] = field()  # without the default of the base class
    structure: Pedigree | Covariance
    unit: float

    functions = ("known",)
    takes_bar = True

    @classmethod
    def build(cls, call: TermCall, values: Columns, structures: Mapping[str, Any]) -> list[Term]:
        name = ":".join(map(plain_name, call.group))
        structure = structure_for(call, name, structures)
        if isinstance(structure, Graph):
            raise InputError(
                f"structures[{name!r}] is a graph, which gives no covariance. Write car({name}) "
                f"in place of {call.label}."
            )
        levels = factor_of(values, call.group)[1]
        if len(absent := levels[locate(levels, structure.labels) < 0]):
            has = f"It has {listing(structure.labels)}."
            if is_numbered(structure.labels):
                has = "Pass it as a DataFrame whose index and columns are the levels."
            raise InputError(
                f"{name} has level(s) {listing(absent)}, which structures[{name!r}] lacks. {has}"
            )
        if len(levels) < 2:
            raise InputError(
                f"{name} has one level in the rows used; a variance needs two or more."
            )
        size = 1.0
        if call.variables:
            size = float((numeric_columns(call, values, call.variables).prod(axis=1) ** 2).mean())
        label = " ".join([name, *call.variables])
        return [cls(call, label, call.group, call.variables, structure, (size or 1) ** -0.5)]

    @property
    def levels(self) -> pd.Index:
        return self.structure.labels

    @cached_property
    def _precision(self) -> tuple[SymmetricPattern, FloatArray, float, float]:
        """The pattern, values and log determinant, and the variance that was divided out."""
        if isinstance(self.structure, Pedigree):
            inverse, log_determinant = self.structure.precision()
            pattern = SymmetricPattern.of(inverse)
            return pattern, pattern.entries(inverse), log_determinant, 1.0
        variance = float(np.abs(self.structure.matrix.diagonal()).mean())
        whole, log_determinant = _inverse(self.structure.matrix / variance, self.name)
        rows, columns = np.nonzero(np.tril(whole))  # separate families stay separate
        pattern = SymmetricPattern(rows, columns, self.size)
        return pattern, pattern.entries(whole), log_determinant, variance

    @cached_property
    def pattern(self) -> SymmetricPattern:
        return self._precision[0]

    def prior(self, parameters: FloatArray) -> Prior:
        return Prior(parameters[0] * self.unit, *self._precision[1:3])

    def gradient(
        self, parameters: FloatArray, by_loading: FloatArray, by_precision: FloatArray
    ) -> FloatArray:
        return np.array([self.unit * by_loading.sum()])

    def typical_deviation(self, parameters: FloatArray) -> float:
        return abs(float(parameters[0])) * self.unit

    def describe(self, parameters: FloatArray) -> dict[str, float]:
        return {"sd": self.typical_deviation(parameters) / self._precision[3] ** 0.5}
