"""s(x): a penalised smooth, as in mgcv.

A smooth is a mixed-model term (Wood 2017, Generalized Additive Models, section 5.8). What its
penalty leaves free, such as a straight line, joins the fixed effects. The rest has independent
coefficients, whose variance is the inverse of the smoothing parameter.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice
from statera._core.errors import InputError, TooLargeError, listing
from statera._core.memory import require_memory
from statera._core.storage import stored
from statera._core.types import FloatArray
from statera.mixed.formula.columns import Columns, Factor, level_text
from statera.mixed.smooths import bases
from statera.mixed.smooths.bases import Basis, Penalised
from statera.mixed.structures.graph import Graph
from statera.mixed.terms.base import Prior, Term, TermCall
from statera.mixed.terms.levels import LevelTerm, area_graph, factor_of, level_codes
from statera.mixed.terms.options import (
    check_options,
    distinct_rows,
    numeric_columns,
    whole_option,
)

MOST_FUNCTIONS = 1_500  # of one smooth, whose work grows with their cube

# The named arguments of each basis, besides bs.
_OPTIONS = {
    "tp": ("k", "by", "m"),
    "cr": ("k", "by", "knots"),
    "cc": ("k", "by", "knots"),
    "mrf": ("k", "by", "xt"),
    "re": ("k",),
}
_THIN_PLATE_SIZES = (8, 27, 100)  # mgcv's defaults by dimension, besides the free polynomials
_CUBIC_SIZE = 10

# The first basis function dominates a smooth's variance, so a wiggly one needs a far larger
# deviation than independent effects do. The last is for a variable with a long tail.
_START_FACTORS = (0.3, 3.0, 30.0, 1000.0)


def _size(call: TermCall, default: int, least: int, most: int, what: str) -> int:
    """k. As in mgcv, -1 asks for the default; unlike there, the default yields to the data."""
    if call.options.get("k", -1) == -1:
        size = max(min(default, most), least)
    else:
        size = whole_option(call, "k", default, least)
    if size > most:
        remedy = f"Set k = {most} or less" if most >= least else "Use a linear term or a factor"
        raise InputError(f"{call.label} has {size} basis functions for {most} {what}. {remedy}.")
    if size > MOST_FUNCTIONS:
        raise TooLargeError(
            f"{call.label} has {size:,} basis functions; the limit is {MOST_FUNCTIONS:,}. Set a "
            "smaller k, or use spatial() or car(), which are sparse."
        )
    return size


def _thin_plate(call: TermCall, x: FloatArray) -> Penalised:
    dimension, distinct = x.shape[1], distinct_rows(x)
    if dimension > len(_THIN_PLATE_SIZES):
        raise InputError(f"{call.label} has {dimension} variables; a smooth takes at most 3.")
    order = whole_option(call, "m", (dimension + 1) // 2 + 1, dimension // 2 + 1)
    n_free = bases.thin_plate_null_size(dimension, order)
    default = n_free + _THIN_PLATE_SIZES[dimension - 1]
    size = _size(call, default, n_free + 1, len(distinct), "distinct value(s)")
    if np.linalg.matrix_rank(distinct - distinct.mean(axis=0)) < dimension:
        raise InputError(f"The variables of {call.label} are constant or collinear; drop one.")
    return bases.thin_plate(x, distinct, size, order)


def _cubic(call: TermCall, x: FloatArray, cyclic: bool) -> Penalised:
    """Knots lie at quantiles of the distinct values. Two given knots are the ends."""
    if x.shape[1] > 1:
        raise InputError(f"{call.label} has a basis for one variable. For two, use bs = 'tp'.")
    distinct, given = np.unique(x), call.options.get("knots", [])
    numbers = isinstance(given, list) and all(isinstance(knot, float) for knot in given)
    if not numbers or len(given) == 1 or (np.diff(given) <= 0).any():
        raise InputError(f"knots in {call.label} must be increasing numbers, such as c(0, 24).")
    least = 3 + cyclic
    if len(given) > 2:
        if call.options.get("k", len(given)) != len(given) or len(given) < least:
            raise InputError(f"{call.label} needs its two ends, or k knots and at least {least}.")
        return bases.cubic(np.array(given), cyclic)
    if given:
        distinct = np.union1d(distinct.clip(*given), given)
    size = _size(call, _CUBIC_SIZE, least, len(distinct), "distinct value(s)")
    return bases.cubic(np.quantile(distinct, np.linspace(0, 1, size)), cyclic)


def _markov_field(call: TermCall, x: FloatArray, graph: Graph) -> Penalised:
    components, n_areas = graph.components(), len(graph.labels)
    size = _size(call, n_areas, int(components.max()) + 2, n_areas, "areas")
    require_memory(32.0 * n_areas**2, call.label, "Use car(), which is sparse.")
    counts = np.bincount(x[:, 0].astype(np.int64), minlength=n_areas)
    return bases.markov_field(graph.laplacian(), components, counts, size)


def _mgcv_name(call: TermCall) -> str:
    return f"s({','.join(call.variables)})"


@stored("terms.smooth")
@dataclass(eq=False)
class Smooth(Term):
    """One curve or surface.

    Attributes
    ----------
    rough, free : array
        The combinations of `basis` that are the columns of Z, and those that are fixed effects.
    span : array
        The least and the greatest value of each variable in the fit.
    graph : Graph or None
        Of a Markov random field.
    by_levels : Index or None
        The levels of a factor in `by=`. This curve belongs to the one at `by_position`.
    """

    call: TermCall
    name: str
    basis: Basis
    rough: FloatArray
    free: FloatArray
    span: FloatArray
    is_centred: bool
    graph: Graph | None = None
    by_levels: pd.Index | None = None
    by_position: int = 0

    functions = ("s",)
    data_options = ("by",)
    is_population = True

    @classmethod
    def build(cls, call: TermCall, values: Columns, structures: Mapping[str, Any]) -> list[Term]:
        kind = check_choice(call.options.get("bs", "tp"), f"bs in {call.label}", _OPTIONS)
        check_options(call, ("bs", *_OPTIONS[kind]))
        if not call.variables:
            raise InputError(f"{call.label} needs a variable, as in s(x).")
        if kind == "re":
            return RandomSmooth.build(call, values, structures)
        graph = area_graph(call, values, structures) if kind == "mrf" else None
        x = _inputs(call, values, graph)
        if graph is not None:
            parts = _markov_field(call, x, graph)
        else:
            parts = _thin_plate(call, x) if kind == "tp" else _cubic(call, x, kind == "cc")

        require_memory(32.0 * len(x) * len(parts.rough), call.label, "Set a smaller k.")
        by = call.options.get("by")
        columns = parts.basis.times(x, np.eye(len(parts.rough)))
        multiplier = np.ones((len(x), 1))
        if by is not None and not isinstance(values.variables[by], Factor):
            multiplier = numeric_columns(call, values, [by])
        if centred := bool(np.ptp(multiplier) == 0):  # the intercept then holds the constant
            parts = parts.centred(columns.mean(axis=0))
        size = np.linalg.norm(columns @ parts.rough * multiplier) / len(x) ** 0.5
        if size == 0:
            raise InputError(f"{call.label} is zero in every row.")
        span = np.array([x.min(axis=0), x.max(axis=0)])
        name = _mgcv_name(call) + ("" if by is None else f":{by}")
        smooth = cls(call, name, parts.basis, parts.rough / size, parts.free, span, centred, graph)
        if by is None or not isinstance(variable := values.variables[by], Factor):
            return [smooth]
        levels = factor_of(values, (by,))[1]
        first = int(variable.kind == "ordered")  # whose curves are differences from the first's
        return [
            replace(smooth, name=name + level_text(level), by_levels=levels, by_position=k)
            for k, level in enumerate(levels.tolist())
            if k >= first
        ]

    @cached_property
    def size(self) -> int:  # type: ignore[override]
        return int(self.rough.shape[1])

    @property
    def factor_inputs(self) -> tuple[str, ...]:
        return () if self.graph is None else self.call.variables

    @property
    def fixed_names(self) -> list[str]:
        """As in gamm4."""
        return [f"{self.name}Fx{k + 1}" for k in range(self.free.shape[1])]

    def multiplier(self, values: Columns) -> FloatArray:
        """What `by=` multiplies each row's value by."""
        by = self.call.options.get("by")
        if by is None:
            return np.ones(len(values.index))
        if self.by_levels is None:
            return numeric_columns(self.call, values, [by])[:, 0]
        return np.asarray(_known_codes(values, by, self.by_levels) == self.by_position, float)

    def _columns(self, values: Columns, combinations: FloatArray) -> FloatArray:
        x, multiplier = _inputs(self.call, values, self.graph), self.multiplier(values)
        out, rows = np.zeros((len(x), combinations.shape[1])), np.flatnonzero(multiplier)
        if len(rows) and combinations.size:
            out[rows] = self.basis.times(x[rows], combinations) * multiplier[rows, None]
        return out

    def design(self, values: Columns) -> FloatArray:
        return self._columns(values, self.rough)

    def fixed(self, values: Columns) -> tuple[FloatArray, list[str]]:
        return self._columns(values, self.free), self.fixed_names

    def starts(self, deviation: float) -> list[FloatArray]:
        return [np.array([factor * deviation]) for factor in _START_FACTORS]


def _known_codes(values: Columns, label: str, known: pd.Index) -> FloatArray:
    codes = level_codes(values, (label,), known)
    if (codes < 0).any():
        factor, levels = factor_of(values, (label,))
        unseen = levels[np.unique(factor.codes[codes < 0])]
        raise InputError(f"{label} has level(s) {listing(unseen)}, which the fit has not seen.")
    return codes.astype(float)


def _inputs(call: TermCall, values: Columns, graph: Graph | None) -> FloatArray:
    """What a basis takes: the variables, or the areas' positions."""
    if graph is not None:
        return _known_codes(values, call.variables[0], graph.labels)[:, None]
    for label in call.variables:
        if isinstance(variable := values.variables[label], Factor):
            remedy = f"For a curve in each level, write s(x, by = {label})"
            if variable.kind == "date":
                remedy = "Turn dates into numbers, such as days since the first"
            raise InputError(f"{call.label} needs numbers, which {label} does not hold. {remedy}.")
    return numeric_columns(call, values, call.variables)


@stored("terms.random_smooth")
@dataclass(eq=False)
class RandomSmooth(LevelTerm):
    """s(g, bs = 're') is (1 | g), and s(g, x, bs = 're') is (0 + x | g), with a row in the table
    of smooths. `unit` is the sd at which a row's effect has a variance near 1."""

    call: TermCall
    name: str
    levels: pd.Index
    factors: tuple[str, ...]
    slopes: tuple[str, ...] = field()  # without the default of the base class
    unit: float

    @classmethod
    def build(cls, call: TermCall, values: Columns, structures: Mapping[str, Any]) -> list[Term]:
        factors = tuple(x for x in call.variables if isinstance(values.variables[x], Factor))
        slopes = tuple(x for x in call.variables if x not in factors)
        if not factors:
            raise InputError(
                f"{call.label} needs a factor, but {slopes[0]} holds numbers. If they label "
                f"groups, write s(factor({slopes[0]}), bs = 're') or (1 | {slopes[0]})."
            )
        levels = factor_of(values, factors)[1]
        if len(levels) < 2:
            raise InputError(f"{call.label} has one level; a variance needs two or more.")
        size = (numeric_columns(call, values, slopes).prod(axis=1) ** 2).mean() if slopes else 1
        return [cls(call, _mgcv_name(call), levels, factors, slopes, float(size or 1) ** -0.5)]

    def prior(self, parameters: FloatArray) -> Prior:
        return Prior(parameters[0] * self.unit, np.ones(self.size), 0.0)

    def describe(self, parameters: FloatArray) -> dict[str, float]:
        return {"sd": abs(float(parameters[0])) * self.unit}
