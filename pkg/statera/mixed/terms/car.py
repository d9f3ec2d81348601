"""car(area): effects of areas, or of a network's nodes, that resemble their neighbours'.

With the neighbours' weights W, and their row sums D:

- "icar" is the intrinsic autoregression, whose precision is D - W (Besag, York and Mollié 1991,
  Ann Inst Statist Math 43, 1-20). In each connected component its effects sum to zero, and are
  scaled so that the geometric mean of their variances is 1. An island's effect is independent, with
  variance 1 (Freni-Sterrantino, Ventrucci and Rue 2018, Spat Spatiotemporal Epidemiol 26, 25-34).
- "bym2" adds independent effects (Riebler et al. 2016, Stat Methods Med Res 25, 1145-1165).
- "proper" has the precision D - rho W.
- "sar" has effects b = rho D^-1 W b + noise. Only this one can use the direction of links.
"""

from __future__ import annotations

import threading
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import depth_first_order

from statera._core.arguments import check_choice
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera.mixed.formula.columns import Columns
from statera.mixed.structures.graph import Graph
from statera.mixed.terms.base import Prior, Term, TermCall, padded
from statera.mixed.terms.cholesky import SparseCholesky
from statera.mixed.terms.levels import LevelTerm, area_graph, level_codes
from statera.mixed.terms.options import check_options
from statera.mixed.terms.pattern import SymmetricPattern

_TYPES = ("bym2", "icar", "intrinsic", "proper", "sar")

# At rho = 1 the precision is singular. This bound leaves a SAR's determinant half of its digits.
_MOST_RHO = 0.9999


class _Factor:
    """The log determinant and the inverse of matrices on one pattern."""

    def __init__(self, pattern: SymmetricPattern) -> None:
        self._factor = SparseCholesky(pattern.sparse(np.ones(len(pattern.rows))))
        self._places = self._factor.places(pattern.rows, pattern.columns)

    def factorise(self, values: FloatArray) -> float:
        self._factor.values[:] = 0
        self._factor.values[self._places] = values
        return self._factor.factorise()

    def inverse(self) -> FloatArray:
        """Of the matrix last factorised, on the pattern."""
        self._factor.invert()
        return self._factor.inverse[self._places]


def _walk(weights: sparse.csr_array) -> IntArray:
    """All areas in a depth-first order, so that most steps go to a neighbour, and each component
    is finished before the next. An added root links the components."""
    size = weights.shape[0]
    rooted = sparse.block_array([[weights, None], [np.ones((1, size)), np.zeros((1, 1))]])
    return np.asarray(depth_first_order(rooted.tocsr(), size, return_predecessors=False)[1:])


def _zero_sum_basis(size: int) -> sparse.csr_array:
    """Sparse columns that span the vectors whose entries sum to zero.

    Differences of successive entries would do, but their condition number grows with size^2. So
    they are taken within runs of root(size) entries, and between the means of successive runs.
    """
    run = np.arange(size) // int(np.ceil(size**0.5))
    inner = np.flatnonzero(np.diff(run) == 0)
    single = sparse.eye_array(size, format="csc")
    means = sparse.csc_array((1 / np.bincount(run)[run], (np.arange(size), run)))
    parts = [single[:, inner] - single[:, inner + 1], means[:, :-1] - means[:, 1:]]
    return sparse.hstack(parts, format="csr")


class _Intrinsic(NamedTuple):
    """The scaled effects are `basis @ v`, where v has a proper distribution of this precision."""

    basis: sparse.csr_array
    precision: sparse.csr_array
    log_determinant: float


def _intrinsic(graph: Graph) -> _Intrinsic:
    components, order = graph.components(), _walk(graph.neighbours())
    sizes = np.bincount(components)
    visited = pd.unique(components[order])
    by_size = {size: _zero_sum_basis(size) for size in set(sizes)} | {1: sparse.eye_array(1)}
    blocks = [by_size[size] for size in sizes[visited]]
    basis = sparse.csr_array(sparse.block_diag(blocks))[np.argsort(order)]
    penalty = graph.laplacian() + sparse.diags_array(1.0 * (sizes[components] == 1))
    precision = sparse.csr_array(basis.T @ penalty @ basis)

    # An area's variance needs the inverse at each pair of its columns, even where Q has a zero.
    pattern = SymmetricPattern.of(abs(precision) + abs(basis).T @ abs(basis))
    factor = _Factor(pattern)
    log_determinant = factor.factorise(pattern.entries(precision))
    variances = ((basis @ pattern.sparse(factor.inverse())) * basis).sum(axis=1)
    typical = np.exp(np.bincount(components, np.log(variances)) / sizes)
    scaled = sparse.diags_array(typical[components] ** -0.5) @ basis
    return _Intrinsic(sparse.csr_array(scaled), precision, log_determinant)


@dataclass(eq=False)
class _Areal(LevelTerm):
    call: TermCall
    name: str
    graph: Graph
    kind: str

    @property
    def levels(self) -> pd.Index:
        return self.graph.labels

    @property
    def factors(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.call.variables


@stored("terms.car")
@dataclass(eq=False)
class Car(_Areal):
    """The types "bym2" and "icar". The parameters are the deviations of the intrinsic part and,
    for "bym2", of the independent part."""

    one_row_each: bool = False

    functions = ("car",)

    @classmethod
    def build(cls, call: TermCall, values: Columns, structures: Mapping[str, Any]) -> list[Term]:
        check_options(call, ("type",))
        kind = check_choice(call.options.get("type", "bym2"), f"type in {call.label}", _TYPES)
        graph = area_graph(call, values, structures)
        name = f"car({call.variables[0]})"
        if kind in ("proper", "sar"):
            return [Autoregression(call, name, graph, kind)]
        one_row_each = np.bincount(level_codes(values, call.variables, graph.labels)).max() == 1
        return [cls(call, name, graph, "bym2" if kind == "bym2" else "icar", bool(one_row_each))]

    def beside_residual(self) -> Term:
        """With one row for each area, the independent part is the residual."""
        return replace(self, kind="icar") if self.one_row_each else self

    @property
    def n_deviations(self) -> int:  # type: ignore[override]
        return 2 if self.kind == "bym2" else 1

    @cached_property
    def _parts(self) -> tuple[NDArray[np.int32], IntArray, SymmetricPattern, Prior]:
        """The loading's columns, the deviation that each of its entries takes, the precision's
        pattern, and the prior for deviations of 1."""
        basis, precision, log_determinant = _intrinsic(self.graph)
        n_intrinsic = basis.shape[1]
        if self.kind == "bym2":
            independent = sparse.eye_array(self.size)
            basis = sparse.hstack([basis, independent])
            precision = sparse.block_diag([precision, independent])
        entries, columns = padded(basis)
        pattern = SymmetricPattern.of(precision)
        prior = Prior(entries, pattern.entries(precision), log_determinant)
        return columns, (columns >= n_intrinsic).astype(np.int64), pattern, prior

    @cached_property
    def loading_columns(self) -> NDArray[np.int32]:  # type: ignore[override]
        return self._parts[0]

    @cached_property
    def pattern(self) -> SymmetricPattern:
        return self._parts[2]

    def starts(self, deviation: float) -> list[FloatArray]:
        return [np.full(self.n_deviations, deviation / self.n_deviations**0.5)]

    def prior(self, parameters: FloatArray) -> Prior:
        _, deviation_of, _, unit = self._parts
        return unit._replace(loading=parameters[deviation_of] * unit.loading)

    def gradient(
        self, parameters: FloatArray, by_loading: FloatArray, by_precision: FloatArray
    ) -> FloatArray:
        _, deviation_of, _, unit = self._parts
        by_entry = (by_loading * unit.loading).ravel()
        return np.asarray(np.bincount(deviation_of.ravel(), by_entry), float)

    def describe(self, parameters: FloatArray) -> dict[str, float]:
        total = float(np.linalg.norm(parameters))
        if self.kind == "icar":
            return {"sd": total}
        share = float(parameters[0] / total) ** 2 if total else np.nan
        return {"sd": total, "spatial_share": share}

    def remarks(self, parameters: FloatArray) -> list[str]:
        if self.kind == "icar" and self.call.options.get("type", "bym2") == "bym2":
            return [
                f"Each area has one row, so the independent part of {self.name} cannot be told "
                "from the residual variation. Its sd is that of the spatial part alone."
            ]
        return []


@stored("terms.autoregression")
@dataclass(eq=False)
class Autoregression(_Areal):
    """The types "proper" and "sar". The parameters are the sd, and an angle whose sine is rho.

    The weights are divided by their mean, so that their unit does not matter. An island has an
    independent effect, with that sd.
    """

    @cached_property
    def _polynomial(self) -> tuple[SymmetricPattern, FloatArray]:
        """The precision's pattern, and its coefficients of 1, rho and rho^2."""
        weights = self.graph.influences() if self.kind == "sar" else self.graph.neighbours()
        weights = weights / weights.data.mean()
        totals = weights.sum(axis=1)
        totals[totals == 0] = 1
        if self.kind == "sar":
            shares = sparse.diags_array(1 / totals) @ weights
            parts = [sparse.eye_array(self.size), -shares - shares.T, shares.T @ shares]
        else:
            parts = [sparse.diags_array(totals), -weights, 0 * weights]
        pattern = SymmetricPattern.of(sum(abs(part) for part in parts))
        return pattern, np.array([pattern.entries(part) for part in parts])

    @cached_property
    def pattern(self) -> SymmetricPattern:
        return self._polynomial[0]

    @cached_property
    def _factors(self) -> threading.local:
        return threading.local()

    @property
    def _factor(self) -> _Factor:
        """One for each thread, as refits that run side by side share the term."""
        if not hasattr(self._factors, "own"):
            self._factors.own = _Factor(self.pattern)
        return self._factors.own

    def _precision(self, rho: float) -> FloatArray:
        return np.array([1, rho, rho**2]) @ self._polynomial[1]

    def starts(self, deviation: float) -> list[FloatArray]:
        return [np.array([deviation, np.arcsin(rho)]) for rho in (0.3, 0.9)]

    def other_starts(self, parameters: FloatArray, deviation: float) -> list[FloatArray]:
        """Where the term has vanished, rho no longer moves."""
        return [np.array([deviation / 2, np.arcsin(0.95)])] if parameters[0] == 0 else []

    def prior(self, parameters: FloatArray) -> Prior:
        precision = self._precision(self.describe(parameters)["rho"])
        return Prior(parameters[0], precision, self._factor.factorise(precision))

    def gradient(
        self, parameters: FloatArray, by_loading: FloatArray, by_precision: FloatArray
    ) -> FloatArray:
        rho = self.describe(parameters)["rho"]
        self._factor.factorise(self._precision(rho))
        by_entry = by_precision + self._factor.inverse() * self.pattern.counts / 2
        by_rho = np.array([0, 1, 2 * rho]) @ self._polynomial[1] @ by_entry
        return np.array([by_loading.sum(), by_rho * _MOST_RHO * np.cos(parameters[1])])

    def describe(self, parameters: FloatArray) -> dict[str, float]:
        return {"sd": abs(float(parameters[0])), "rho": _MOST_RHO * float(np.sin(parameters[1]))}
