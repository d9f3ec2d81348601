"""The arguments of a glmer call, checked but otherwise as the user gave them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias, get_args

import pandas as pd

from statera._core.arguments import check_choice
from statera._core.errors import InputError
from statera._core.storage import stored
from statera._core.types import FloatArray
from statera._inputs.labels import align, per_label
from statera._inputs.numbers import as_numbers
from statera._inputs.tables import to_pandas
from statera._inputs.types import Vector
from statera.mixed.engine.solvers.system import Solver
from statera.mixed.families.family import Family
from statera.mixed.formula.terms import Formula

PerRow: TypeAlias = str | Vector | None
Ddf: TypeAlias = Literal["satterthwaite", "kenward-roger", "normal"]
DDF_METHODS = get_args(Ddf)


@stored("mixed.specification", was="mixed.specification.Specification")
@dataclass(frozen=True)
class Specification:
    """Enough to fit the model again, here or in R."""

    formula: Formula
    raw: dict[str, pd.Series]
    family: Family
    points: int
    reml: bool
    weights: FloatArray | None
    offset: FloatArray | None
    offset_column: str | None
    ddf: str
    others: dict[str, Formula] = field(default_factory=dict)
    solver: Solver = "auto"
    weights_column: str | None = None
    cluster: str | None = None  # a column of `raw`
    correlation: Formula | None = None
    structures: dict[str, Any] | None = None

    @property
    def is_linear(self) -> bool:
        return is_linear(self.family, self.others)

    def arguments(self) -> dict[str, object]:
        """The keywords of `glmer` that choose the family and the method."""
        family = self.family
        texts = {f"{k}formula": f.text for k, f in self.others.items()}
        chosen: dict[str, object] = {
            "family": family.name,
            "link": family.link,
            "theta": family.theta,
            "thresholds": family.thresholds,
            "cluster": self.cluster,
        }
        if self.correlation is not None:
            chosen["correlation"] = self.correlation.text
        if self.structures is not None:
            chosen["structures"] = self.structures
        return {**chosen, "nAGQ": self.points, "REML": self.reml, "solver": self.solver, **texts}


def is_linear(family: Family, others: Mapping[str, Formula]) -> bool:
    """Whether the responses are jointly normal, with any covariance."""
    return family.is_normal and not any(formula.has_random for formula in others.values())


def check_ddf(ddf: str | None, linear: bool, reml: bool, cluster: str | None = None) -> str:
    """The method for degrees of freedom, or the usual one."""
    usual = "satterthwaite" if linear or cluster is not None else "normal"
    method = usual if ddf is None else check_choice(ddf, "ddf", DDF_METHODS)
    if method == "kenward-roger" and cluster is not None:
        raise InputError("cluster= has degrees of freedom of its own; leave out ddf=.")
    if method == "kenward-roger" and linear and not reml:
        raise InputError("Kenward and Roger's method needs a REML fit; pass REML=True.")
    return method


def named_columns(*values: PerRow) -> list[str]:
    """The columns that per-row arguments name, to be read along with the formula's."""
    return [value for value in values if isinstance(value, str)]


def per_row(value: PerRow, frame: pd.DataFrame, name: str) -> FloatArray | None:
    """A copy of one number per row: a column of `frame`, an array, or values matched by label."""
    if value is None:
        return None
    if isinstance(value, Mapping):
        value = per_label(value, frame.index, name, "the data")
    column = frame[value] if isinstance(value, str) else to_pandas(value, name)
    if isinstance(column, pd.DataFrame):
        column = column.squeeze(axis=1)
    if isinstance(column, pd.Series) and not column.index.equals(frame.index):
        column = column.iloc[align(frame.index, column.index, "the data", name)]
    numbers = as_numbers(column, name)
    if numbers.shape != (len(frame),):
        raise InputError(f"{name} needs {len(frame):,} values, one per row, not {numbers.shape}.")
    return numbers.copy()
