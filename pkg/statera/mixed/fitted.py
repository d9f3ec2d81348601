"""A fit as tests, tables and the R check take it."""

import pandas as pd

from statera._core.arguments import check_flag
from statera._core.errors import InputError, listing
from statera._core.types import IntArray
from statera._inputs.types import Table
from statera.mixed.conditional import Conditional
from statera.mixed.engine.fit import Estimate
from statera.mixed.formula.columns import Columns, read_columns, read_table
from statera.mixed.formula.design import Grouping, Matrices
from statera.mixed.model import MixedModel


def refuse_new_levels(g: Grouping, index: pd.Index) -> None:
    if (g.codes < 0).any():
        raise InputError(
            f"{g.name} has groups that the fit has not seen, at index {listing(index[g.codes < 0])}"
            ". Pass allow_new_levels=True to give them a random effect of zero."
        )


class Fitted:
    """The model, its estimate, and the user's columns with all their rows."""

    def __init__(
        self, model: MixedModel, estimate: Estimate, raw: dict[str, pd.Series], reml: bool
    ) -> None:
        self.model, self.estimate, self.raw, self.reml = model, estimate, raw, reml

    def conditional(self) -> Conditional:
        """The distribution of the random effects given the data."""
        return self.model.conditional(self.estimate)

    def new_rows(
        self, data: Table, with_groups: bool, allow_new_levels: bool, predictor: str = "mean"
    ) -> tuple[Matrices, Columns, IntArray]:
        """Matrices for the complete rows of new data, all its variables, and those rows."""
        design = self.model.parts[predictor].design
        frame = read_table(data, design.column_names(with_groups), "newdata")
        values = design.evaluate(read_columns(dict(frame.items()), frame.index), with_groups)
        complete = values.complete_rows()
        if len(complete) == 0:
            raise InputError("Every row of newdata has a missing value.")
        matrices = design.matrices(values.take(complete), with_groups)
        for g in [] if check_flag(allow_new_levels, "allow_new_levels") else matrices.groupings:
            refuse_new_levels(g, frame.index[complete])
        return matrices.keep_columns(self.estimate.parts[predictor].kept), values, complete
