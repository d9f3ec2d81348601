"""The reference grid of marginal means: which values each column takes, and their averaging."""

import copy
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice
from statera._core.errors import InputError, listing
from statera._core.memory import require_memory
from statera._core.types import FloatArray, IntArray
from statera._inputs.numbers import as_numbers
from statera.mixed.formula.calls import FACTORS
from statera.mixed.formula.columns import Columns, Factor, Numbers, Variable, as_factor, level_text
from statera.mixed.formula.syntax import Node, column_names
from statera.mixed.inference.fixed_part import FixedPart

Names: TypeAlias = str | Sequence[str] | None
At: TypeAlias = Mapping[str, Hashable | Iterable[Hashable]] | None
Weighting: TypeAlias = Literal["equal", "proportional", "cells"]

# In standard deviations. It is small beside a curve's bends, and its cube, as in an interaction of
# three covariates, is still far above rounding error.
_SLOPE_STEP = 0.01


class Axis(NamedTuple):
    """A column's values in the grid. `codes` say which one each row of the data has (-1: none of
    them), and are None for a covariate."""

    values: Variable
    labels: list[Hashable]
    codes: IntArray | None


def _made_factors(node: Node) -> list[str]:
    inner = node.arguments[0] if node.function in (*FACTORS, "dummy") else node
    if inner is not node and inner.kind == "name":
        return [inner.value]
    return [name for argument in node.arguments for name in _made_factors(argument)]


def _axis(name: str, column: Variable, categorical: bool, at: object) -> Axis:
    given = list(at) if pd.api.types.is_list_like(at) else [at]  # type: ignore[call-overload]
    if not given:
        raise InputError(f"at= gives no value for {name}.")
    if isinstance(column, Numbers) and not categorical:
        values = column.values
        two = ((values == values.min()) | (values == values.max())).all()
        if at is not None or not two:
            points = values.mean(keepdims=True)
            if at is not None:
                points = as_numbers(given, f"at[{name!r}]", allow_missing=False)
            return Axis(Numbers(points), points.tolist(), None)
    factor = as_factor(column).without_unused()
    if at is not None:
        place = {level_text(level): k for k, level in enumerate(factor.levels)}
        if unseen := [x for x in given if level_text(x) not in place]:
            raise InputError(f"{name} has no level {listing(unseen)}; it has {listing(place)}.")
        factor = factor.reordered(list(dict.fromkeys(place[level_text(x)] for x in given)))
    examples = np.zeros(len(factor.levels) + 1, dtype=np.int64)
    examples[factor.codes] = np.arange(len(factor.codes))
    return Axis(column.take(examples[:-1]), factor.levels, factor.codes)


class Grid:
    """Factors take each level, and covariates their mean or, if they have only two, both values."""

    def __init__(
        self, part: FixedPart, at: At, weighting: str, beside: Sequence[FixedPart] = ()
    ) -> None:
        """The grid also spans the columns of the predictors `beside` this one."""
        self.part = part
        self.weighting = check_choice(weighting, "weights", get_args(Weighting))
        trees = part.design.formula.variables
        self.columns: dict[str, Variable] = {}
        categorical = set()
        for each in (part, *beside):
            self.columns |= each.columns.variables
            for label in [
                *each.terms.labels,
                *(x for t in each.smooths for x in t.term.call.inputs),
            ]:
                categorical.update(_made_factors(each.design.formula.variables[label]))
            for label in (x for t in each.smooths for x in t.term.factor_inputs):
                categorical.update(column_names(each.design.formula.variables[label]))
        if at is not None and not isinstance(at, Mapping):
            raise InputError('at must be a dict, such as {"x": [0, 1]}.')
        chosen = dict(zip(self.check_names(list(at), "at"), at.values(), strict=True)) if at else {}
        self.axes = {
            name: _axis(name, column, name in categorical, chosen.get(name))
            for name, column in self.columns.items()
        }
        groups = [*part.terms.terms, *(t.term.call.inputs for t in part.smooths)]
        self.n_effects = len(groups)  # the offsets come after these
        groups += [(label,) for label in part.design.formula.offsets]
        self.reads = [{name for label in g for name in column_names(trees[label])} for g in groups]

    def check_names(self, names: Names, argument: str) -> list[str]:
        """Columns, by their own name or by that of a variable that reads only one."""
        known = self.columns
        trees = self.part.design.formula.variables
        found = []
        for name in [] if names is None else names if isinstance(names, list | tuple) else [names]:
            inner = {str(name)} if name not in trees else set(column_names(trees[str(name)]))
            if len(inner) != 1 or not inner <= set(known):
                raise InputError(
                    f"{argument} names {name!r}, but the fixed effects read "
                    f"{listing(known, 12) or 'no column'}."
                )
            found.append(inner.pop())
        return found

    def varying(self, names: Iterable[str]) -> "Grid":
        """A grid in which the covariates among these have two values, close on either side of
        their one. The contrast between those is in proportion to the slope there."""
        wider = copy.copy(self)
        wider.axes = dict(self.axes)
        for name in set(names) & set(self.covariates()):
            axis = self.axes[name]
            column = self.part.columns.variables[name]
            if axis.codes is None and len(axis.labels) == 1 and isinstance(column, Numbers):
                points = np.array(axis.labels) + _SLOPE_STEP * column.values.std() * np.array(
                    [-1, 1]
                )
                wider.axes[name] = Axis(Numbers(points), points.tolist(), None)
        return wider

    def sizes(self, names: list[str]) -> list[int]:
        return [len(self.axes[name].labels) for name in names]

    def weights(self, shown: list[str], over: list[str]) -> FloatArray:
        """Shown cells x averaged cells. Those without rows in the data may be NaN."""
        names = [*shown, *over]
        shape = self.sizes([*shown, *over])
        weights = np.ones(shape)
        if self.weighting != "equal":
            counted = names if self.weighting == "cells" else over
            codes = {n: c for n, axis in self.axes.items() if (c := axis.codes) is not None}
            seen = np.all([np.ones(len(self.part.x), bool), *(c >= 0 for c in codes.values())], 0)
            if places := {n: codes[n][seen] for n in counted if n in codes}:
                counts = np.zeros(self.sizes(list(places)))
                np.add.at(counts, tuple(places.values()), 1)
                weights *= counts.reshape(
                    [s if n in places else 1 for n, s in zip(names, shape, strict=True)]
                )
        table = weights.reshape(math.prod(self.sizes(shown)), -1)
        with np.errstate(invalid="ignore"):
            return np.asarray(table / table.sum(axis=1, keepdims=True))

    def averages(self, shown: list[str], nudge: tuple[str, float] | None = None) -> FloatArray:
        """A row for each cell of `shown`, the last varying fastest: the mean of each column of the
        model matrix, of the smooths' Z, and then of the offset. `nudge` is added to a covariate.

        Each term is averaged over its own columns only, so the whole grid is never formed.
        """
        part = self.part
        varying = [n for n, a in self.axes.items() if len(a.labels) > 1]
        overs = [tuple(n for n in varying if n in read and n not in shown) for read in self.reads]
        blocks = [[*shown, *over] for over in dict.fromkeys([(), *overs])]
        counts = [math.prod(self.sizes(block)) for block in blocks]
        require_memory(32.0 * sum(counts) * len(part.term_of), "The grid", "Show fewer factors.")
        places = {name: np.zeros(sum(counts), dtype=np.int64) for name in self.axes}
        starts = np.cumsum([0, *counts])
        for block, start, count in zip(blocks, starts, counts, strict=False):
            for name, each in zip(block, np.indices(self.sizes(block)), strict=True):
                places[name][start : start + count] = each.ravel()
        variables = {name: axis.values.take(places[name]) for name, axis in self.axes.items()}
        if nudge is not None and isinstance(moved := variables[nudge[0]], Numbers):
            variables[nudge[0]] = Numbers(moved.values + nudge[1])
        values = part.design.evaluate(Columns(variables, pd.RangeIndex(sum(counts))), False)
        offsets = [values.variables[label] for label in part.design.formula.offsets]
        numbers = [each.values for each in offsets if isinstance(each, Numbers)]
        curves = part.smooth_columns(values)
        x = np.column_stack([part.design.fixed_matrix(values)[0], *curves, *numbers])
        smooths = np.arange(len(part.terms.terms), self.n_effects)
        owners = [
            *part.term_of[: len(part.term_of) - sum(part.unpenalised_widths)],
            *smooths.repeat(part.unpenalised_widths),
            *smooths.repeat([z.shape[1] for z in curves]),
            *range(self.n_effects, len(self.reads)),
        ]
        found = np.empty((counts[0], x.shape[1]))
        for block, start, count in zip(blocks, starts, counts, strict=False):
            over = tuple(block[len(shown) :])
            own = [j for j, k in enumerate(owners) if (overs[k] if k >= 0 else ()) == over]
            cells = x[start : start + count, own].reshape(counts[0], count // counts[0], len(own))
            found[:, own] = np.einsum("so,soj->sj", self.weights(shown, list(over)), cells)
        width = x.shape[1] - len(numbers)
        return np.column_stack([found[:, :width], found[:, width:].sum(axis=1)])

    def slopes(self, shown: list[str], covariate: str) -> FloatArray:
        """The derivatives of `averages`."""
        column = self.part.columns.variables[covariate]
        step = 1e-5 * float(column.values.std() if isinstance(column, Numbers) else 1)
        up, down = (self.averages(shown, (covariate, sign * step)) for sign in (1, -1))
        return (up - down) / (2 * step)

    def notes(self, shown: list[str], with_offsets: bool) -> list[str]:
        """What the means are averaged over, and where the covariates stand."""
        used = set().union(*self.reads[: None if with_offsets else self.n_effects])
        rest = {name: axis.labels for name, axis in self.axes.items() if name in used - set(shown)}
        over = [name for name, labels in rest.items() if len(labels) > 1]
        held = [
            f"{name} = {format(x[0], '.5g') if isinstance(x[0], float) else x[0]}"
            for name, x in rest.items()
            if len(x) == 1
        ]
        notes = [f"Averaged over {', '.join(over)}, with {self.weighting} weights."] * bool(over)
        notes += [f"At {', '.join(held)}."] * bool(held)
        partners = {name for read in self.reads if read & set(shown) for name in read}
        if hidden := [name for name in over if name in partners]:
            notes.append(f"The pattern may differ by {', '.join(hidden)}; pass by= to see that.")
        return notes

    def covariates(self) -> list[str]:
        """The varying numeric columns that enter the terms, and only as numbers."""
        trees = self.part.design.formula.variables
        smooth: list[str] = []
        stepped: list[str] = []
        for label, variable in self.part.variables.items():
            (stepped if isinstance(variable, Factor) else smooth).extend(column_names(trees[label]))
        for term in (each.term for each in self.part.smooths):
            for label in term.call.inputs:
                is_factor = isinstance(self.part.values.variables[label], Factor)
                kind = stepped if is_factor or label in term.factor_inputs else smooth
                kind.extend(column_names(trees[label]))
        columns = self.part.columns.variables.items()
        numeric = (name for name, x in columns if isinstance(x, Numbers) and np.ptp(x.values))
        return [name for name in numeric if name in smooth and name not in stepped]
