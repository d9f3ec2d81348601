"""The complete rows of the data, and the model for those above the thresholds."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from statera._core.storage import stored
from statera._core.types import BoolArray, FloatArray, IntArray
from statera._kernels.mixed_groups import order_by_group
from statera._kernels.tail_groups import order_statistics
from statera.mixed.families.family import EXPONENTIAL, Family
from statera.mixed.formula.columns import Columns, Factor
from statera.mixed.formula.design import FormulaDesign, Matrices
from statera.mixed.formula.functions import Evaluator
from statera.mixed.formula.terms import Formula, read_side_formula, with_known_covariances
from statera.mixed.model import MixedModel, Submodel
from statera.mixed.response import Response
from statera.mixed.terms.registry import term_class
from statera.tail.distributions import BURR, GPD, PARETO, TailDistribution


def _places(formula: Formula) -> list[tuple[str, ...]]:
    """The variables that locate each field, network term or known covariance."""
    kinds = ((call, term_class(call.function, bool(call.group))) for call in formula.calls)
    return [call.group or call.variables for call, kind in kinds if kind and not kind.is_population]


def _group_terms(formulas: Iterable[Formula | None]) -> list[tuple[Formula, tuple[str, ...]]]:
    """The variables of each grouping factor and then of each place, with their formulas."""
    given = [each for each in formulas if each is not None]
    bars = [(each, bar.group) for each in given for bar in each.bars]
    return bars + [(each, labels) for each in given for labels in _places(each)]


def read_group(formula: Formula | None, labels: tuple[str, ...], columns: Columns) -> Factor:
    """The group of each complete row, from these variables of the formula."""
    if formula is None:
        return Factor(np.zeros(len(columns.index), dtype=np.int64), ["all"])
    evaluator = Evaluator(columns, {})
    values = Columns({x: evaluator.variable(formula.variables[x]) for x in labels}, columns.index)
    return FormulaDesign(formula).group_factor(values, labels)


def site_labels(formulas: Sequence[Formula | None], columns: Columns) -> tuple[str, ...]:
    """The variables that tell sites apart: the first grouping factor. With a field it is the first
    factor that has one place for each level, or else the field's own coordinates."""
    terms = _group_terms(formulas)
    places = [(each, labels) for each, labels in terms if labels in _places(each)]
    if not places:
        return terms[0][1] if terms else ()
    place = read_group(*places[0], columns)
    for formula, labels in terms:
        group = read_group(formula, labels, columns)
        if len(np.unique(group.codes * len(place.levels) + place.codes)) == len(group.levels):
            return labels
    return places[0][1]


def formula_with(formulas: Sequence[Formula | None], labels: tuple[str, ...]) -> Formula | None:
    """The first formula that has a random term on these variables."""
    return next((each for each, own in _group_terms(formulas) if own == labels), None)


def build(
    formula: Formula,
    columns: Columns,
    with_groups: bool = True,
    structures: Mapping[str, Any] | None = None,
) -> tuple[FormulaDesign, Matrices]:
    """A design learnt from these rows, and their matrices."""
    design = FormulaDesign(formula)
    values = design.evaluate(columns, with_groups)
    if with_groups:
        design.build_terms(values, structures or {})
    return design, design.matrices(values, with_groups)


@stored("tail.sample", was="tail.sample.Sample")
@dataclass(frozen=True)
class Sample:
    """`y` is the response times `sign`, so that the tail of interest is always the upper one.
    Where the threshold moves with covariates, `y` is brought to their average, and `unit` is
    what it was divided by.

    `group` is the factor of the variables `labels` (see `site_labels`): each level has a threshold.
    `cluster` numbers the clusters in their order.
    """

    formula: Formula
    columns: Columns
    y: FloatArray
    sign: int
    group: Factor
    logarithmic: bool = True
    scale: Formula | None = None
    censored: BoolArray | None = None
    cluster: IntArray | None = None
    unit: FloatArray | None = None
    labels: tuple[str, ...] | None = None
    structures: dict[str, Any] | None = None

    @property
    def group_labels(self) -> tuple[str, ...]:
        """The variables behind `group`. Fits from before fields existed did not store them."""
        if self.labels is not None:
            return self.labels
        return next((labels for _, labels in _group_terms([self.formula, self.scale])), ())

    @property
    def grouping(self) -> Formula | None:
        """The formula that sets the groups; None for a single series."""
        return formula_with([self.formula, self.scale], self.group_labels)

    @property
    def levels(self) -> pd.Index:
        if self.grouping is None:
            return pd.Index(self.group.levels, name="series")
        return pd.Index(
            self.group.levels, name=":".join(map(self.grouping.plain_name, self.group_labels))
        )

    def response(self) -> FloatArray:
        """As the user gave it."""
        return Evaluator(self.columns, {}).numbers(self.formula.response)

    def usable_share(self) -> float:
        """Of the rows that a threshold can lie among."""
        return float((self.y > 0).mean()) if self.logarithmic else 1.0

    @cached_property
    def _sizes(self) -> IntArray:
        return self.counts(slice(None))

    def counts(self, rows: IntArray | BoolArray | slice | None = None) -> IntArray:
        """How many of the rows each group has; by default, of all."""
        if rows is None:
            return self._sizes.copy()
        return np.bincount(self.group.codes[rows], minlength=len(self.group.levels))

    def means(self, values: FloatArray, rows: IntArray | slice = slice(None)) -> FloatArray:
        """Each group's mean of the columns of `values`, which belong to `rows`. A group with none
        gets the overall mean."""
        codes = self.group.codes[rows]
        counts = self.counts(rows)
        means = np.tile(values.mean(axis=0), (len(counts), 1))
        for k, column in enumerate(values.T):
            sums = np.bincount(codes, column, len(counts))
            np.divide(sums, counts, means[:, k], where=counts > 0)
        return means

    def at_ranks(self, ranks: IntArray) -> FloatArray:
        """Each group's value at its rank from 0, and at the next; NaN for a negative rank."""
        order, starts = order_by_group(self.group.codes, len(ranks))
        pairs = np.empty((len(ranks), 2))
        order_statistics(self.y[order], starts, ranks, pairs)
        return pairs.T

    def quantiles(self, below: float) -> FloatArray:
        """Each group's linearly interpolated sample quantile."""
        counts = self.counts()
        position = (counts - 1) * below
        ranks = np.floor(position + 1e-9).astype(np.int64)  # 100 * 0.57 must count as 57
        low, high = self.at_ranks(np.where(counts > 0, ranks, -1))
        return low + np.where(position - ranks > 1e-9, position - ranks, 0) * (high - low)

    def take(self, rows: IntArray) -> "Sample":
        return replace(
            self,
            columns=self.columns.take(rows),
            y=self.y[rows],
            group=self.group.take(rows),
            censored=None if self.censored is None else self.censored[rows],
            cluster=None if self.cluster is None else self.cluster[rows],
            unit=None if self.unit is None else self.unit[rows],
        )

    def exceeding(self, thresholds: FloatArray) -> IntArray:
        """Rows strictly above their group's threshold; a group with NaN has none."""
        return np.flatnonzero(self.y > thresholds[self.group.codes])

    def further_formulas(self, distribution: TailDistribution) -> dict[str, Formula]:
        """The predictors after the first. Groups differ in scale unless told otherwise."""
        if distribution is not GPD:
            return (
                {"curvature": read_side_formula("~ 1", self.formula)}
                if distribution is BURR
                else {}
            )
        return {"scale": self.site_formula()}

    def site_formula(self) -> Formula:
        """How sites differ in size: `scale`, to which the index's groups and fields are added
        unless it has its own."""
        text = self.scale.text if self.scale else "~ 1"
        if not _group_terms([self.scale]):
            places = _places(self.formula)
            added = [x.label for x in self.formula.calls if (x.group or x.variables) in places]
            if self.group_labels in (bar.group for bar in self.formula.bars):
                added.append(f"(1 | {':'.join(self.group_labels)})")
            text = " + ".join([text, *added])
        side = read_side_formula(text, self.formula)
        side = replace(side, contrasts=self.scale.contrasts) if self.scale else side
        return with_known_covariances(side, self.structures or {})

    def model(
        self, rows: IntArray, thresholds: FloatArray, distribution: TailDistribution = PARETO
    ) -> MixedModel:
        """The excesses of these rows under the distribution; for the Pareto distribution, eq. 9."""
        below = thresholds[self.group.codes[rows]]
        columns = self.columns.take(rows)
        excess = self.y[rows] - below
        if distribution.logarithmic:
            excess = np.log1p(excess / below)
        elif self.unit is not None:
            excess *= self.unit[rows]
        censored = None
        if self.censored is not None and self.censored[rows].any():
            censored = self.censored[rows].astype(np.float64)
        plain = (
            distribution is PARETO and censored is None
        )  # the engine's fast path, with quadrature
        family = EXPONENTIAL if plain else Family(distribution.name, distribution.links[0])
        design, matrices = build(self.formula, columns, structures=self.structures)
        share = None
        if distribution is GPD and matrices.has_random:  # each group's shape gets one prior
            share = 1 / self.counts(rows)[self.group.codes[rows]]
        response = Response(family, excess, np.ones(len(excess)), None, censored, share)
        further = self.further_formulas(distribution).items()
        others = {
            name: Submodel(*build(formula, columns, structures=self.structures))
            for name, formula in further
        }
        return MixedModel(design, response, matrices, others)
