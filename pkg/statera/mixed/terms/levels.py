"""What terms share that have one effect for each level of a factor."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from statera._core.errors import InputError
from statera._core.types import FloatArray, IntArray
from statera._inputs.labels import locate
from statera.mixed.formula.columns import Columns, Factor, as_factor, interaction
from statera.mixed.structures.graph import Graph
from statera.mixed.terms.base import NewRows, Term, TermCall
from statera.mixed.terms.options import numeric_columns, plain_name


def factor_of(values: Columns, labels: tuple[str, ...]) -> tuple[Factor, pd.Index]:
    """The variables, crossed, and the levels that occur."""
    factor = interaction([as_factor(values.variables[label]) for label in labels])
    return factor, pd.Index(factor.levels, tupleize_cols=False)


def level_codes(values: Columns, labels: tuple[str, ...], known: pd.Index) -> IntArray:
    """Each row's position in `known`, or -1."""
    factor, levels = factor_of(values, labels)
    return np.asarray(locate(levels, known)[factor.codes])


def structure_for(call: TermCall, label: str, structures: Mapping[str, Any]) -> Any:
    """The entry of `structures=` for a variable."""
    name = plain_name(label)
    if name not in structures and label not in structures:
        raise InputError(
            f"{call.label} needs to know which areas are neighbours. Pass "
            f"structures={{{name!r}: network}}."
        )
    return structures.get(name, structures.get(label))


def area_graph(call: TermCall, values: Columns, structures: Mapping[str, Any]) -> Graph:
    """The graph of the call's one variable."""
    if len(call.variables) != 1:
        raise InputError(f"{call.label} takes one variable, which names each row's area.")
    name = plain_name(call.variables[0])
    graph = structure_for(call, call.variables[0], structures)
    if not isinstance(graph, Graph):
        raise InputError(
            f"{call.label} needs a graph, but structures[{name!r}] is a pedigree or a covariance "
            f"(a matrix whose diagonal is not zero). For that, write (1 | {name})."
        )
    symmetric = call.options.get("type") != "sar"
    return graph.covering(factor_of(values, call.variables)[1], name, symmetric)


class LevelTerm(Term):
    """A row takes its level's effect, times the product of its `slopes`.

    Attributes
    ----------
    levels : Index
        One for each effect. A level need not have rows.
    factors, slopes : tuple of str
        The labels of the variables.
    """

    levels: pd.Index
    factors: tuple[str, ...]
    slopes: tuple[str, ...] = ()

    @cached_property
    def size(self) -> int:  # type: ignore[override]
        return len(self.levels)

    @property
    def factor_inputs(self) -> tuple[str, ...]:
        return self.factors

    def typical_deviation(self, parameters: FloatArray) -> float:
        """Of a level about which nothing is known."""
        return self.describe(parameters)["sd"]

    def _rows(self, values: Columns) -> tuple[sparse.csr_array, FloatArray, IntArray]:
        codes = level_codes(values, self.factors, self.levels)
        slope = np.ones(len(codes))
        if self.slopes:
            slope = numeric_columns(self.call, values, self.slopes).prod(axis=1)
        rows = np.flatnonzero(codes >= 0)
        z = sparse.csr_array((slope[rows], (rows, codes[rows])), (len(codes), self.size))
        return z, slope, codes

    def design(self, values: Columns) -> sparse.csr_array:
        return self._rows(values)[0]

    def new_rows(self, values: Columns, parameters: FloatArray) -> NewRows:
        z, slope, codes = self._rows(values)
        unseen = codes < 0
        return NewRows(z, unseen * (slope * self.typical_deviation(parameters)) ** 2, unseen)
