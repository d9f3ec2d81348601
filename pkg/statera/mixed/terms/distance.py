"""glmmTMB's exp() and mat(): an exact field in each group, correlated by distance."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from statera._core.storage import stored
from statera._core.types import FloatArray
from statera.mixed.formula.columns import Columns, Factor, Numbers
from statera.mixed.space.matern import JITTER, MOST_SMOOTHNESS, matern
from statera.mixed.terms.base import NewRows, Term, TermCall
from statera.mixed.terms.correlated import Correlated, distinct_sites
from statera.mixed.terms.correlations import Correlation, Exponential
from statera.mixed.terms.options import plain_name
from statera.mixed.terms.sites import Sites
from statera.mixed.terms.times import continuous_times

_LEAST_SMOOTHNESS = 0.01  # the field is then nearly independent noise plus a constant
_MIDDLE, _HALF_WIDTH = np.log([MOST_SMOOTHNESS, _LEAST_SMOOTHNESS]) @ [[0.5, 0.5], [0.5, -0.5]]


@stored("terms.matern")
@dataclass(frozen=True)
class Matern(Correlation):
    """The parameters are the log of range * sqrt(2 nu), which says how far the field reaches
    whatever its smoothness, and an angle whose sine sets log nu between its limits."""

    def describe(self, parameters: FloatArray) -> dict[str, float]:
        nu = np.exp(_MIDDLE + _HALF_WIDTH * np.sin(parameters[1] / _HALF_WIDTH))
        return {"range": float(np.exp(parameters[0]) / np.sqrt(2 * nu)), "nu": float(nu)}

    def parameters_of(self, values: FloatArray) -> FloatArray:
        scale, nu = values
        angle = _HALF_WIDTH * np.arcsin((np.log(nu) - _MIDDLE) / _HALF_WIDTH)
        return np.array([np.log(scale * np.sqrt(2 * nu)), angle])

    def at(self, parameters: FloatArray, separations: FloatArray) -> FloatArray:
        found = self.describe(parameters)
        return (1 - JITTER) * matern(separations / found["range"], found["nu"])

    def starts(self, separations: FloatArray) -> list[FloatArray]:
        ranges = np.exp(Exponential().starts(separations)).ravel()
        return [self.parameters_of(np.array([scale, 0.5])) for scale in ranges]


def _places(call: TermCall, values: Columns) -> FloatArray:
    columns = [continuous_times(values.variables[x], x, call.label) for x in call.variables]
    return np.column_stack(columns)


@stored("terms.distance")
@dataclass(eq=False)
class Distance(Correlated):
    """exp(numFactor(x, y) + 0 | g) has the correlation exp(-distance / range). mat() has the
    Matérn's, and estimates its smoothness too."""

    functions = ("exp", "mat")

    @classmethod
    def build(cls, call: TermCall, values: Columns, structures: Mapping[str, Any]) -> list[Term]:
        groups, codes, places = distinct_sites(call, values, _places(call, values))
        on_line = places.shape[1] == 1
        correlation = Matern() if call.function == "mat" else Exponential(on_line=on_line)
        name = f"{call.function}({':'.join(map(plain_name, call.group))})"
        return [cls(call, name, groups, Sites(correlation, codes, places))]

    def positions(self, values: Columns) -> FloatArray:
        return _places(self.call, values)

    def at(self, places: FloatArray, parameters: FloatArray) -> NewRows:
        """The first group's field at any places."""
        first = Factor(np.zeros(len(places), dtype=np.int64), [self.groups[0]])
        values = Columns({"group": first}, pd.RangeIndex(len(places)))
        values.variables.update(zip(self.call.variables, map(Numbers, places.T), strict=True))
        return replace(self, call=replace(self.call, group=("group",))).new_rows(values, parameters)
