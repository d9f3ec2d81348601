"""spatial(x, y): a Matérn field over the plane or the Earth.

It is exact for few sites, and sparse for many; `space/fields.py` has both. Its effects are the
field's values at the distinct sites.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from statera._core.arguments import check_flag, check_float
from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera.mixed.formula.columns import Columns
from statera.mixed.space.fields import ExactField, SparseField, correlation, knots_first
from statera.mixed.space.matern import MOST_SMOOTHNESS
from statera.mixed.space.places import choose_metric, in_space, read_coordinates
from statera.mixed.space.ranges import Ranges
from statera.mixed.terms.base import NewRows, Prior, Term, TermCall
from statera.mixed.terms.options import (
    check_options,
    distinct_rows,
    numeric_columns,
    plain_name,
    whole_option,
)
from statera.mixed.terms.pattern import SymmetricPattern

# docs/glmer-terms-figures.md measures what these three cost in likelihood, and save in time.
MOST_EXACT_SITES = 300
NEIGHBOURS = 15
_KNOTS_PER_ROOT = 25  # times the root of the number of sites, so that the work grows about linearly
_LEAST_KNOTS = 2_000

_SAME_SITE = 1e-10  # of the region's size: closer points differ only by rounding


def _coordinates(call: TermCall, values: Columns, metric: str) -> FloatArray:
    names = [plain_name(label) for label in call.variables]
    return read_coordinates(numeric_columns(call, values, call.variables), names, metric)


@stored("terms.spatial")
@dataclass(eq=False)
class Spatial(Term):
    """The parameters are the field's standard deviation over a middling distance, and the range's
    parameter. The data determine these two almost independently, unlike the sd and the range
    (Zhang 2004, JASA 99, 250-261).

    Attributes
    ----------
    coordinates : array
        Of the distinct sites, knots first.
    n_knots, neighbours : int
        `neighbours` is 0 for the exact field.
    has_residual : bool
        Whether each row has a variance of its own, which then holds what the knots leave out.
    """

    call: TermCall
    name: str
    metric: str
    nu: float
    coordinates: FloatArray
    n_knots: int
    neighbours: int
    ranges: Ranges
    has_residual: bool = False

    functions = ("spatial",)

    @classmethod
    def build(cls, call: TermCall, values: Columns, structures: Mapping[str, Any]) -> list[Term]:
        check_options(call, ("nu", "metric", "exact", "knots", "neighbours"))
        if not 1 <= len(call.variables) <= 3:
            raise InputError(f"{call.label} needs one to three coordinates, as in spatial(x, y).")
        nu = check_float(call.options.get("nu", 0.5), f"nu in {call.label}", above=0)
        if nu > MOST_SMOOTHNESS:
            raise InputError(f"nu in {call.label} must be at most {MOST_SMOOTHNESS:g}, not {nu:g}.")
        names = [plain_name(label) for label in call.variables]
        metric = choose_metric(call.options.get("metric"), names, f"metric in {call.label}")
        coordinates = distinct_rows(_coordinates(call, values, metric))
        sites = in_space(coordinates, metric)
        twins = KDTree(sites).query_pairs(_SAME_SITE * np.ptp(sites), output_type="ndarray")
        coordinates, sites = (np.delete(x, twins[:, 1], axis=0) for x in (coordinates, sites))
        if len(sites) < 3:
            raise InputError(f"{call.label} needs at least 3 distinct sites, not {len(sites)}.")

        n_knots, neighbours = cls._approximation(call, len(sites))
        order = knots_first(sites, n_knots) if neighbours else np.arange(len(sites))
        ranges = Ranges.of(sites[order[:n_knots]], nu)
        name = f"spatial({', '.join(call.variables)})"
        return [cls(call, name, metric, nu, coordinates[order], n_knots, neighbours, ranges)]

    @staticmethod
    def _approximation(call: TermCall, n_sites: int) -> tuple[int, int]:
        """The numbers of knots and of neighbours."""
        sized = "knots" in call.options or "neighbours" in call.options
        exact = call.options.get("exact", n_sites <= MOST_EXACT_SITES and not sized)
        if check_flag(exact, f"exact in {call.label}"):
            if sized:
                raise InputError(f"{call.label} is exact, so it takes no knots or neighbours.")
            require_memory(120.0 * n_sites**2, call.label, "Leave out exact = TRUE.")
            return n_sites, 0
        usual = max(_LEAST_KNOTS, round(_KNOTS_PER_ROOT * n_sites**0.5))
        n_knots = min(whole_option(call, "knots", usual, 3), n_sites)
        neighbours = min(whole_option(call, "neighbours", NEIGHBOURS, 1), n_knots - 1)
        require_memory(60.0 * n_knots * neighbours**2, call.label, "Use fewer knots or neighbours.")
        return n_knots, neighbours

    @cached_property
    def _sites(self) -> FloatArray:
        return in_space(self.coordinates, self.metric)

    @cached_property
    def _field(self) -> ExactField | SparseField:
        if self.neighbours:
            return SparseField(self._sites, self.nu, self.n_knots, self.neighbours)
        return ExactField(self._sites, self.nu)

    @cached_property
    def size(self) -> int:  # type: ignore[override]
        return len(self.coordinates)

    @cached_property
    def pattern(self) -> SymmetricPattern:
        return self._field.pattern

    @cached_property
    def loading_columns(self) -> Any:  # type: ignore[override]
        return self._field.loading_columns

    @property
    def levels(self) -> pd.Index:
        """The sites, by their coordinates."""
        names = ("lon", "lat") if self.metric == "geodesic" else self.call.variables
        return pd.MultiIndex.from_arrays(self.coordinates.T, names=names)

    def distances(self) -> FloatArray:
        """Between all sites; in kilometres under the geodesic metric."""
        return np.asarray(cdist(self._sites, self._sites))

    def earlier_knots(self) -> IntArray:
        """Those that each knot of a sparse field depends on; -1 where there are too few."""
        assert isinstance(self._field, SparseField)
        return self._field.earlier

    def _locate(self, places: FloatArray) -> IntArray:
        gaps, nearest = KDTree(self._sites).query(places)
        return np.where(gaps <= 10 * _SAME_SITE * np.ptp(self._sites), nearest, -1)

    def site_codes(self, values: Columns) -> IntArray:
        """Each row's site, or -1 at a new place."""
        return self._locate(in_space(_coordinates(self.call, values, self.metric), self.metric))

    def _indicator(self, codes: IntArray) -> sparse.csr_array:
        rows = np.flatnonzero(codes >= 0)
        return sparse.csr_array((np.ones(len(rows)), (rows, codes[rows])), (len(codes), self.size))

    def design(self, values: Columns) -> sparse.csr_array:
        return self._indicator(self.site_codes(values))

    def new_rows(self, values: Columns, parameters: FloatArray) -> NewRows:
        return self.at(_coordinates(self.call, values, self.metric), parameters)

    def at(self, coordinates: FloatArray, parameters: FloatArray) -> NewRows:
        """The field at any places. A new one is kriged from the sites."""
        places = in_space(coordinates, self.metric)
        codes = self._locate(places)
        z, new = self._indicator(codes), np.flatnonzero(codes < 0)
        if len(new) == 0:
            return NewRows(z)
        found, variance = self.describe(parameters), np.zeros(len(places))
        weights, left = self._field.krige(places[new], found["range"])
        if self.has_residual and isinstance(self._field, SparseField):
            left = (left - self._field.mean_left(found["range"])).clip(0)
        variance[new] = found["sd"] ** 2 * left
        to_rows = sparse.eye_array(len(places), format="csc")[:, new]
        return NewRows(z + to_rows @ weights, variance)

    def beside_residual(self) -> Term:
        return replace(self, has_residual=True)

    def _scales(self, parameter: float) -> tuple[float, float, float]:
        """The range; the sd for each unit of the first parameter; and the derivative of that
        ratio's log by the log of the range."""
        # At these ranges, fields of any smoothness reach about as far.
        scale = self.ranges.at(parameter)[0] / np.sqrt(2 * self.nu)
        middling = np.sqrt([self.ranges.spacing * self.ranges.extent])
        (value,), (slope,) = correlation(middling, scale, self.nu)
        return scale, (1 - value) ** -0.5, slope / (1 - value) / 2

    def starts(self, deviation: float) -> list[FloatArray]:
        return [np.array([deviation / self._scales(at)[1], at]) for at in self.ranges.starts()]

    def other_starts(self, parameters: FloatArray, deviation: float) -> list[FloatArray]:
        """Where the field has vanished or become noise, the range no longer moves."""
        lost = parameters[0] == 0 or self.ranges.at(parameters[1])[0] < self.ranges.spacing / 5
        return self.starts(deviation / 2) if lost else []

    def prior(self, parameters: FloatArray) -> Prior:
        scale, ratio, _ = self._scales(parameters[1])
        weights, precision, log_determinant = self._field.at(scale)[0]
        return Prior(parameters[0] * ratio * weights, precision, log_determinant)

    def gradient(
        self, parameters: FloatArray, by_loading: FloatArray, by_precision: FloatArray
    ) -> FloatArray:
        scale, ratio, ratio_slope = self._scales(parameters[1])
        values, slopes = self._field.at(scale)
        by_deviation = ratio * np.sum(by_loading * values.weights)
        through_loading = by_deviation * ratio_slope + ratio * np.sum(by_loading * slopes.weights)
        through_precision = by_precision @ slopes.precision + slopes.log_determinant / 2
        by_log_range = parameters[0] * through_loading + through_precision
        return np.array([by_deviation, by_log_range * self.ranges.at(parameters[1])[1]])

    def describe(self, parameters: FloatArray) -> dict[str, float]:
        scale, ratio, _ = self._scales(parameters[1])
        return {"sd": abs(float(parameters[0] * ratio)), "range": float(scale)}

    def remarks(self, parameters: FloatArray) -> list[str]:
        facts = [f"{self.name} is a Matérn field with nu = {self.nu:g} at {self.size:,} sites"]
        if self.neighbours:
            facts.append(
                f"approximated with {self.n_knots:,} knots of {self.neighbours} neighbours"
            )
        unit = " Its range is in km." if self.metric == "geodesic" else ""
        doubts = self.ranges.remarks(self.name, parameters[1]) if parameters[0] else []
        return [f"{', '.join(facts)}.{unit}", *doubts]
