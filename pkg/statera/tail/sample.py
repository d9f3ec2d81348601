"""The complete rows of the data, and the model for those above the thresholds."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice
from statera._core.errors import InputError
from statera._core.storage import stored
from statera._core.types import FloatArray, IntArray
from statera.mixed.families import EXPONENTIAL
from statera.mixed.formula.columns import Columns, Factor, copy_columns, read_columns
from statera.mixed.formula.design import Design
from statera.mixed.formula.functions import Evaluator
from statera.mixed.formula.terms import Formula, read_formula
from statera.mixed.model import Model
from statera.mixed.response import Response


@stored("tail.sample", was="tail.sample.Sample")
@dataclass(frozen=True)
class Sample:
    """`y` is the response times `sign`, so that the tail of interest is always the upper one.

    `group` is the first random term's grouping factor: each of its levels has a threshold.
    """

    formula: Formula
    columns: Columns
    y: FloatArray
    sign: int
    group: Factor

    @property
    def levels(self) -> pd.Index:
        return pd.Index(self.group.levels, name=self.formula.group_name(self.formula.bars[0]))

    def counts(self, rows: IntArray | slice = slice(None)) -> IntArray:
        """How many of the rows each group has."""
        return np.bincount(self.group.codes[rows], minlength=len(self.group.levels))

    def take(self, rows: IntArray) -> "Sample":
        return replace(
            self, columns=self.columns.take(rows), y=self.y[rows], group=self.group.take(rows)
        )

    def exceeding(self, thresholds: FloatArray) -> IntArray:
        """Rows strictly above their group's threshold; a group with NaN has none."""
        return np.flatnonzero(self.y > thresholds[self.group.codes])

    def model(self, rows: IntArray, thresholds: FloatArray) -> Model:
        """log(y / threshold) of these rows is exponential, with the formula's log-mean (eq. 9)."""
        design, below = Design(self.formula), thresholds[self.group.codes[rows]]
        z = np.log1p((self.y[rows] - below) / below)
        matrices = design.matrices(design.evaluate(self.columns.take(rows)))
        return Model(design, Response(EXPONENTIAL, z, np.ones(len(z))), matrices)


def read_sample(
    formula: str, data: Any, tail: str
) -> tuple[Sample, dict[str, pd.Series], list[str]]:
    """The sample, a copy of the raw columns, and a note if rows were dropped."""
    parsed = read_formula(formula)
    sign = 1 if check_choice(tail, "tail", ("upper", "lower")) == "upper" else -1
    if parsed.response.kind == "call" and parsed.response.value == "cbind":
        raise InputError("Tail regression takes one response column, not cbind().")
    raw = copy_columns(data, parsed.columns)
    columns, notes = read_columns(raw), []
    dropped = len(columns.index) - len(complete := columns.complete_rows())
    if len(complete) == 0:
        raise InputError("Every row has a missing value in a column that the formula uses.")
    if dropped:
        columns, notes = (
            columns.take(complete),
            [f"Dropped {dropped:,} row(s) with a missing value."],
        )
    evaluator, labels = Evaluator(columns, {}), parsed.bars[0].group
    values = Columns({x: evaluator.variable(parsed.variables[x]) for x in labels}, columns.index)
    y = sign * evaluator.numbers(parsed.response)
    return Sample(parsed, columns, y, sign, Design(parsed).group_factor(values, labels)), raw, notes
