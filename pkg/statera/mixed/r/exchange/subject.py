"""A fit on its way to R, and the steps that all packages share."""

import dataclasses
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statera._core.errors import listing
from statera._core.types import FloatArray
from statera._r.counterpart import Builder, NoCounterpart
from statera._r.language import Symbol, call
from statera.mixed.fitted import Fitted
from statera.mixed.formula.columns import read_columns
from statera.mixed.inputs import Specification
from statera.mixed.r.exchange.spelling import DATA, Spelling

# The fields of `Specification`, `Formula`, `Bar` and `Family` that every package's module handles.
_USUAL = {"formula", "raw", "family", "points", "reml", "ddf", "others", "solver"}
_USUAL |= {"weights", "weights_column", "offset", "offset_column"}
_USUAL |= {"text", "response", "right", "fixed", "offsets", "bars", "variables", "contrasts"}
_USUAL |= {"effects", "group", "independent", "structure", "name", "link", "modelled"}


def _set_fields(record: Any) -> list[str]:
    """The fields of a dataclass that are not at their default."""

    def is_set(field: dataclasses.Field[Any]) -> bool:
        make = field.default_factory
        default = field.default if make is dataclasses.MISSING else make()
        value = getattr(record, field.name)
        if default is None and isinstance(value, Collection):
            return len(value) > 0
        return type(value) is not type(default) or bool(value != default)

    return [field.name for field in dataclasses.fields(record) if is_set(field)]


class Subject(NamedTuple):
    """The parts of a result that its counterpart needs.

    Attributes
    ----------
    record, spec
    params, variances
        The coefficients and the table of variance components, as the result shows them.
    slopes : function
        Gives those of Satterthwaite's method (see `Uncertainty`), which lmerTest would otherwise
        find by slow differences.
    """

    record: Fitted
    spec: Specification
    params: pd.Series
    variances: pd.DataFrame
    slopes: Callable[[], FloatArray]

    def features(self) -> list[str]:
        """All that the model has beyond plain groups: the settings by their names, "ziformula" and
        "dispformula", and kinds of term such as "ar1()". A new setting shows up here by itself."""
        found = _set_fields(self.spec) + _set_fields(self.spec.family)
        found += [f"{name}formula" for name in self.spec.others]
        found += [f"{each.term.call.function}()" for each in self.record.terms()]
        for part in self.record.model.parts.values():
            formula = part.design.formula
            found += [name for name in _set_fields(formula) if name != "calls"]  # those terms
            for bar in formula.bars:
                found += _set_fields(bar) + [f"{bar.structure}()"] * (bar.structure != "us")
        return [name for name in dict.fromkeys(found) if name not in _USUAL]

    def require(self, package: str, known: Collection[str]) -> None:
        """Raise `NoCounterpart` if the model has a feature that is not known."""
        if unknown := [name for name in self.features() if name not in known]:
            raise NoCounterpart(f"This model is beyond {package}, with its {listing(unknown)}.")

    def has_dropped_columns(self) -> bool:
        """Whether the fit left out collinear columns of some predictor."""
        columns, first = read_columns(self.spec.raw), np.zeros(1, dtype=np.int64)
        for name in ("mean", *self.spec.others):
            part = self.record.model.parts[name]
            row = part.design.evaluate(columns).take(first)
            for label, factor in part.design.factors.items():  # the row's own level may be unused
                if factor is not None:
                    row.variables[label] = dataclasses.replace(factor, codes=first)
            if len(part.design.fixed_matrix(row)[1]) > len(part.matrices.columns):
                return True
        return False

    def spelling(self, package: str, portable: bool) -> Spelling:
        formulas = [self.spec.formula, *self.spec.others.values()]
        formulas += [self.spec.correlation] if self.spec.correlation else []
        return Spelling(formulas, self.spec.raw, portable, package)

    def arguments(self, spelling: Spelling, right: Any) -> dict[str, Any]:
        """The formula with this right-hand side, the data and the weights. A row without weight
        counts as missing."""
        spec, weights = self.spec, None
        if spec.offset is not None:
            column = spelling.add_column(spec.offset_column or "offsets", spec.offset)
            right = call("+", right, call("offset", column))
        if spec.weights is not None:
            given = np.where(spec.weights == 0, np.nan, spec.weights)
            weights = spelling.add_column(spec.weights_column or "weights", given)
        formula = call("~", spelling.variable(spec.formula.response), right)
        return {"formula": formula, "data": Symbol(DATA), "weights": weights}

    def contrasts(self, spelling: Spelling) -> Any:
        return spelling.contrasts([part.design for part in self.record.model.parts.values()])

    def builder(self, script: str, function: str, differences: list[str], **more: Any) -> Builder:
        """With what `confirm` in shared.R needs. `differences` explain a gap that it finds."""
        estimate = self.record.estimate
        ours: dict[str, Any] = {"llf": estimate.llf, "llf_error": estimate.llf_error}
        ours |= {"converged": estimate.converged, "differences": np.array(differences, object)}
        scripts = [Path(__file__).with_name(name) for name in ("shared.R", script)]
        return Builder(scripts, function, ours | more)

    def with_llf(self, numbers: pd.Series) -> pd.Series:
        llf = pd.Series({"log-likelihood": self.record.estimate.llf})
        return pd.concat([numbers, llf])
