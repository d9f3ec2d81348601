"""The complete rows of the data, and the model for those above the thresholds."""

from dataclasses import dataclass, replace
from functools import cached_property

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
from statera.mixed.formula.terms import Formula, read_side_formula
from statera.mixed.model import MixedModel, Submodel
from statera.mixed.response import Response
from statera.tail.distributions import BURR, GPD, PARETO, TailDistribution


def grouping_formula(formula: Formula, scale: Formula | None) -> Formula | None:
    """The formula whose first random term sets the groups; None for a single series."""
    return next((each for each in (formula, scale) if each is not None and each.bars), None)


def read_group(formula: Formula | None, columns: Columns) -> Factor:
    """The group of each complete row."""
    if formula is None:
        return Factor(np.zeros(len(columns.index), dtype=np.int64), ["all"])
    evaluator, labels = Evaluator(columns, {}), formula.bars[0].group
    values = Columns({x: evaluator.variable(formula.variables[x]) for x in labels}, columns.index)
    return FormulaDesign(formula).group_factor(values, labels)


def build(
    formula: Formula, columns: Columns, with_groups: bool = True
) -> tuple[FormulaDesign, Matrices]:
    """A design learnt from these rows, and their matrices."""
    design = FormulaDesign(formula)
    return design, design.matrices(design.evaluate(columns, with_groups), with_groups)


@stored("tail.sample", was="tail.sample.Sample")
@dataclass(frozen=True)
class Sample:
    """`y` is the response times `sign`, so that the tail of interest is always the upper one.
    Where the threshold moves with covariates, `y` is brought to their average, and `unit` is
    what it was divided by.

    `group` is the first random term's grouping factor: each of its levels has a threshold.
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

    @property
    def grouping(self) -> Formula | None:
        return grouping_formula(self.formula, self.scale)

    @property
    def levels(self) -> pd.Index:
        name = self.grouping.group_name(self.grouping.bars[0]) if self.grouping else "series"
        return pd.Index(self.group.levels, name=name)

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
        codes, counts = self.group.codes[rows], self.counts(rows)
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
        text = self.scale.text if self.scale else "~ 1"
        if self.formula.bars and not (self.scale and self.scale.bars):
            text += f" + (1 | {':'.join(self.formula.bars[0].group)})"
        return {"scale": read_side_formula(text, self.formula)}

    def model(
        self, rows: IntArray, thresholds: FloatArray, distribution: TailDistribution = PARETO
    ) -> MixedModel:
        """The excesses of these rows under the distribution; for the Pareto distribution, eq. 9."""
        below, columns = thresholds[self.group.codes[rows]], self.columns.take(rows)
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
        design, matrices = build(self.formula, columns)
        share = None
        if distribution is GPD and matrices.groupings:  # each group's shape gets one prior
            share = 1 / self.counts(rows)[self.group.codes[rows]]
        response = Response(family, excess, np.ones(len(excess)), None, censored, share)
        further = self.further_formulas(distribution).items()
        others = {name: Submodel(*build(formula, columns)) for name, formula in further}
        return MixedModel(design, response, matrices, others)
