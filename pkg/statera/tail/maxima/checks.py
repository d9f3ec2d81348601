"""Signs that a table of maxima does not suit the model. Notes are warned of as they are found."""

import numpy as np
import pandas as pd
from scipy import special

from statera._core.errors import InputError, listing, warn
from statera._inputs import tables
from statera._inputs.types import Table
from statera.mixed.formula.columns import read_columns
from statera.mixed.model import MixedModel
from statera.tail.maxima.distribution import chance_beyond
from statera.tail.maxima.fitted import FittedMaxima

FEWEST_CLUSTERS = 5  # for a variance between them
# Dependence earns a warning if it inflates the variance of a mean this much, at this p-value.
_MATERIAL_INFLATION = 1.5
_CHANCE = 0.001
_LONG_RECORD = 8  # equal values in fewer rows can come from rounding
_IRREGULAR_SHAPE = -0.5  # below it, maximum likelihood loses its usual properties (Smith 1985)


def check_records(model: MixedModel) -> None:
    """A group that has its own scale and only one value would get a scale of zero."""
    y = model.response.y
    rows = model.others["scale"].matrices
    for g in rows.groupings:
        values = pd.Series(y).groupby(g.codes)
        stuck = (values.nunique() == 1) & (values.size() >= _LONG_RECORD)
        if stuck.any():
            labels = listing(np.array(g.levels, dtype=object)[stuck])
            raise InputError(
                f"Every value is the same for {g.name} {labels}, as from a stuck gauge. "
                'Leave out those rows, or share one scale with scale="~ 1".'
            )


def year_column(data: Table) -> str | None:
    """A column whose name says that it holds the blocks."""
    names = map(str, tables.column_names(data))
    return next((name for name in names if name.lower().endswith("year")), None)


def dependence_notes(fitted: FittedMaxima, name: str, years: pd.Series) -> list[str]:
    """Warn if the residuals of one year move together. Their yearly sums then vary more than those
    of independent rows, whose squares have a chi-square distribution."""
    rows = read_columns(fitted.raw).complete_rows()
    uniform = chance_beyond(fitted.parameters.gumbel(fitted.model.response.y))
    residuals = pd.Series((uniform - uniform.mean()) / uniform.std())
    by_year = residuals.groupby(pd.factorize(years)[0][rows]).agg(["sum", "size"]).loc[0:]
    squares = (by_year["sum"] ** 2 / by_year["size"]).sum()
    count = len(by_year)
    is_plain = squares > _MATERIAL_INFLATION * count and special.chdtrc(count, squares) < _CHANCE
    if not (is_plain and count >= FEWEST_CLUSTERS):
        return []
    note = (
        f"Rows with the same {name} are dependent, so the intervals are too short, and a field "
        f"may show patterns that are not real. Give cluster={name!r}."
    )
    warn(note)
    return [note]


def shape_notes(fitted: FittedMaxima) -> list[str]:
    """Warn if plain maximum likelihood has reached shapes at which it is irregular."""
    shapes = fitted.parameters.shape
    if fitted.shape_sd is not None or shapes.min() > _IRREGULAR_SHAPE:
        return []
    note = (
        f"The shape goes down to {shapes.min():.2f}. Below {_IRREGULAR_SHAPE} the standard errors "
        "do not hold. Leave shape_sd at its default, which keeps the shape in a sensible range."
    )
    warn(note)
    return [note]
