"""Model matrices with R's columns, names and order, for the fitting data and for new rows."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from statera._core.errors import InputError, TooLargeError, listing, warn
from statera._core.memory import require_memory
from statera._core.storage import stored
from statera._core.types import BoolArray, FloatArray, IntArray
from statera.mixed.formula.columns import (
    Columns,
    Factor,
    Numbers,
    Variable,
    as_factor,
    check_size,
    interaction,
    is_date_text,
    level_text,
    numeric_text,
    warn_of_labels,
)
from statera.mixed.formula.contrasts import Contrast
from statera.mixed.formula.functions import Evaluator
from statera.mixed.formula.syntax import column_names
from statera.mixed.formula.terms import Bar, Formula, TermList
from statera.mixed.terms.base import Term, TermRows
from statera.mixed.terms.registry import term_class
from statera.mixed.terms.serial import continuous_remedy
from statera.mixed.terms.times import warn_of_uneven_steps

MOST_FIXED_COLUMNS = 2_000  # more are nearly always a factor that was meant to be random
MOST_RANDOM_COLUMNS = 30  # per grouping factor; a free covariance then has 465 parameters


@stored("formula.grouping", was="mixed.formula.design.Grouping")
@dataclass(frozen=True)
class Grouping:
    """A grouping factor with the columns of all its random terms.

    Effects are correlated within a block of columns and independent between blocks.
    In new data, code -1 marks a level that the fit has not seen.
    """

    name: str
    codes: IntArray
    levels: list[Any]
    z: FloatArray
    columns: list[str]
    blocks: list[slice]
    structures: tuple[str, ...] = ()  # see `structure`

    def structure(self, block: int) -> str:
        """The form of a block's covariance: "us" (any), "cs" or "ar1"."""
        return self.structures[block] if self.structures else "us"

    def n_variances(self, block: int) -> int:
        """How many free variances a block has: one for each effect, unless they share one."""
        own = self.blocks[block]
        return 1 if self.structure(block) == "ar1" else own.stop - own.start

    def constant_within(self, values: np.ndarray) -> BoolArray:
        """Whether a vector, or each column of a matrix, has one value in each level."""
        typical = np.empty((len(self.levels), *values.shape[1:]), values.dtype)
        typical[self.codes] = values
        return np.asarray((typical[self.codes] == values).all(axis=0))


@stored("formula.matrices", was="mixed.formula.design.Matrices")
@dataclass(frozen=True)
class Matrices:
    """The fixed-effects matrix, the offset and the random part, in the formula's order."""

    x: FloatArray
    columns: list[str]
    offset: FloatArray
    groupings: list[Grouping]
    terms: Sequence[TermRows] = ()

    @property
    def has_random(self) -> bool:
        return bool(self.groupings or self.terms)

    def take(self, rows: IntArray) -> "Matrices":
        groupings = [replace(g, codes=g.codes[rows], z=g.z[rows]) for g in self.groupings]
        terms = [each.take(rows) for each in self.terms]
        return Matrices(self.x[rows], self.columns, self.offset[rows], groupings, terms)

    def keep_columns(self, kept: IntArray) -> "Matrices":
        if len(kept) == len(self.columns):
            return self
        return replace(self, x=self.x[:, kept], columns=[self.columns[k] for k in kept])


def _contrast_flags(terms: TermList, factors: set[str]) -> list[list[bool]]:
    """R's rule: a factor loses its first level if the rest of its term is in an earlier one."""
    sets = [frozenset(term) for term in terms.terms]
    flags = [
        [len(term) == 1 or any(sets[t] - {label} <= s for s in sets[:t]) for label in term]
        for t, term in enumerate(terms.terms)
    ]
    if not terms.intercept:  # the first factor stands in for the intercept
        for term, row in zip(terms.terms, flags, strict=True):
            for k, label in enumerate(term):
                if label in factors:
                    row[k] = False
                    return flags
    return flags


def _contrast(factor: Factor) -> Contrast:
    return factor.contrast or Contrast("poly" if factor.kind == "ordered" else "treatment")


def _width(variable: Variable, contrast: bool) -> int:
    if isinstance(variable, Numbers):
        return len(variable.suffixes)
    return _contrast(variable).width(len(variable.levels)) if contrast else len(variable.levels)


def _coded(variable: Variable, contrast: bool, label: str) -> tuple[np.ndarray, list[str]]:
    """A variable's columns, as rows of the result, and their suffixes."""
    if isinstance(variable, Numbers):
        return np.atleast_2d(variable.values.T), list(variable.suffixes)
    names = [level_text(level) for level in variable.levels]
    if contrast and (variable.contrast or variable.kind == "ordered"):
        table, suffixes = _contrast(variable).table(names, label)
        return table.T[:, variable.codes], suffixes
    return np.arange(int(contrast), len(names))[:, None] == variable.codes, names[contrast:]


def _coding(
    terms: TermList, variables: dict[str, Variable]
) -> list[list[tuple[str, Variable, bool]]]:
    factors = {label for label, v in variables.items() if isinstance(v, Factor)}
    return [
        [(label, variables[label], flag) for label, flag in zip(term, row, strict=True)]
        for term, row in zip(terms.terms, _contrast_flags(terms, factors), strict=True)
    ]


def term_widths(terms: TermList, variables: dict[str, Variable]) -> list[int]:
    """How many columns each term has in the model matrix."""
    return [math.prod(_width(v, flag) for _, v, flag in term) for term in _coding(terms, variables)]


def model_matrix(
    terms: TermList, variables: dict[str, Variable], n_rows: int, limit: int
) -> tuple[FloatArray, list[str]]:
    """R's model.matrix, in column-major order."""
    widths = term_widths(terms, variables)
    total = terms.intercept + sum(widths)
    if total > limit:
        widest = ":".join(terms.terms[widths.index(max(widths))])
        raise TooLargeError(
            f"The terms make {total:,} columns ({widest} alone {max(widths):,}); the limit is "
            f"{limit:,}. A factor with many levels belongs after a bar, as in (1 | g)."
        )
    require_memory(32.0 * n_rows * total, "The model matrix", "Use fewer terms or rows.")
    matrix = np.empty((total, n_rows))
    names = ["(Intercept)"] if terms.intercept else []
    matrix[: len(names)] = 1
    for term in _coding(terms, variables):
        block = None
        parts = [""]
        for label, variable, flag in term:
            rows, suffixes = _coded(variable, flag, label)
            block = rows if block is None else (rows[:, None] * block).reshape(-1, n_rows)
            parts = [f"{part}:{label}{suffix}" for suffix in suffixes for part in parts]
        matrix[len(names) : len(names) + len(parts)] = block
        names += [part[1:] for part in parts]
    return matrix.T, names


def level_positions(known: list[Any], factor: Factor, label: str) -> IntArray:
    """Where each row's level stands in `known`, or -1."""
    place = {level_text(level): k for k, level in enumerate(known)}
    if len(place) < len(known):
        raise InputError(f"Different levels of {label} are written alike; rename them.")
    return np.array([place.get(level_text(level), -1) for level in factor.levels])[factor.codes]


@stored("formula.design", was="mixed.formula.design.Design")
@dataclass
class FormulaDesign:
    """A formula with what it learnt from the fitting data: levels, centres, polynomials, and the
    `terms` that its calls stand for."""

    formula: Formula
    learnt: dict[str, Any] = field(default_factory=dict)
    factors: dict[str, Factor | None] = field(default_factory=dict)
    group_levels: dict[str, list[Any]] = field(default_factory=dict)
    terms: list[Term] | None = None  # until `build_terms`

    @property
    def population_terms(self) -> list[Term]:
        """The smooths, which belong to the fixed part as much as to the random one."""
        return [term for term in self.terms or () if term.is_population]

    def build_terms(self, values: Columns, structures: Mapping[str, Any]) -> list[Term]:
        """Learn the terms from complete rows. `matrices` does so if nobody has."""
        for bar in self.formula.bars:
            if bar.structure == "ar1" and not self._is_short_series(bar, values):
                self.formula = self.formula.with_bar_as_call(bar, "ar1")
        self.terms = []
        for call in self.formula.calls:
            kind = term_class(call.function, with_bar=bool(call.group))
            assert kind is not None
            for label in call.group:
                warn_of_labels(values.variables[label], label)
            self.terms += kind.build(call, values, structures)
        names = [term.name for term in self.terms]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"The formula has {twice[0]} twice; the two cannot be told apart.")
        return self.terms

    def _is_short_series(self, bar: Bar, values: Columns) -> bool:
        """Whether an ar1() term can be a grouping, which is faster for a few times."""
        label = bar.effects.labels[0]
        times = values.variables[label]
        if not isinstance(times, Factor) or times.kind == "date":
            return False
        times = times.without_unused()
        n_groups = len(self.group_factor(values, bar.group).levels)
        if len(times.levels) > MOST_RANDOM_COLUMNS or n_groups < 2:
            return False
        warn_of_uneven_steps(times, label, "ar1()", continuous_remedy(bar.group))
        return True

    def labels(self, with_groups: bool = True) -> list[str]:
        """The variables behind the fixed part, and behind the random terms if asked."""
        labels = [*self.formula.fixed.labels, *self.formula.offsets]
        smooths = [term.call for term in self.population_terms]
        for call in self.formula.calls if with_groups else smooths:
            labels += call.inputs
        for bar in self.formula.bars if with_groups else ():
            labels += [*bar.group, *bar.effects.labels]
        return list(dict.fromkeys(labels))

    def column_names(self, with_groups: bool = True) -> list[str]:
        """The data columns behind those variables."""
        trees = (self.formula.variables[label] for label in self.labels(with_groups))
        return list(dict.fromkeys(name for tree in trees for name in column_names(tree)))

    def evaluate(self, columns: Columns, with_groups: bool = True) -> Columns:
        """Every variable of the right-hand side, on all rows."""
        return self.evaluate_labels(columns, self.labels(with_groups))

    def evaluate_labels(self, columns: Columns, labels: list[str]) -> Columns:
        evaluator = Evaluator(columns, self.learnt)
        trees = self.formula.variables
        values = {
            label: Numbers(evaluator.numbers(trees[label]))
            if label in self.formula.offsets
            else evaluator.variable(trees[label])
            for label in labels
        }
        return Columns(values, columns.index)

    def group_factor(self, values: Columns, group: tuple[str, ...]) -> Factor:
        """A grouping factor of complete rows, without unused levels."""
        return interaction([as_factor(values.variables[label]) for label in group])

    def matrices(self, values: Columns, with_groups: bool = True) -> Matrices:
        """From complete rows of evaluated variables. The first call fixes the levels."""
        n_rows = len(values.index)
        if self.terms is None and with_groups:
            self.build_terms(values, {})
        x, names = self.fixed_matrix(values)
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise InputError(f"Two coefficients would be named {twice!r}; rename a column.")
        offset = np.zeros(n_rows)
        for label in self.formula.offsets:
            offset += values.variables[label].values  # type: ignore[union-attr]
        if not with_groups:
            return Matrices(x, names, offset, [])
        groupings = [self.grouping(bars, values) for bars in self.bars_by_group().values()]
        terms = [TermRows.of(term, term.design(values)) for term in self.terms or ()]
        return Matrices(x, names, offset, groupings, terms)

    def new_matrices(self, values: Columns, parameters: Sequence[FloatArray]) -> Matrices:
        """For complete rows of new data, given each term's fitted parameters."""
        groupings = [self.grouping(bars, values) for bars in self.bars_by_group().values()]
        pairs = zip(self.terms or (), parameters, strict=True)
        terms = [TermRows.of(term, *term.new_rows(values, at)[:2]) for term, at in pairs]
        return replace(self.matrices(values, with_groups=False), groupings=groupings, terms=terms)

    def bars_by_group(self) -> dict[str, list[Bar]]:
        """The random terms of each grouping factor."""
        shared: dict[frozenset[str], list[Bar]] = {}
        for bar in self.formula.bars:
            shared.setdefault(frozenset(bar.group), []).append(bar)
        return {self.formula.group_name(bars[0]): bars for bars in shared.values()}

    def fixed_matrix(self, values: Columns) -> tuple[FloatArray, list[str]]:
        """All columns of the fixed part, dependent ones too, and their names. The smooths'
        unpenalised columns come last."""
        variables = self.covariates(values)
        n_rows = len(values.index)
        x, names = model_matrix(self.formula.fixed, variables, n_rows, MOST_FIXED_COLUMNS)
        if added := [term.fixed(values) for term in self.population_terms]:
            x = np.vstack([x.T, *(columns.T for columns, _ in added)]).T
            names += [name for _, own in added for name in own]
        return x, names

    def covariates(self, values: Columns) -> dict[str, Variable]:
        """The variables of the fixed terms, on the fit's levels and with their contrasts."""
        variables = self._variables(self.formula.fixed, values)
        return {label: self.formula.with_contrast(label, v) for label, v in variables.items()}

    def _variables(self, terms: TermList, values: Columns) -> dict[str, Variable]:
        return {label: self._covariate(label, values.variables[label]) for label in terms.labels}

    def _covariate(self, label: str, variable: Variable) -> Variable:
        if label not in self.factors:
            self.factors[label] = None
            if isinstance(variable, Factor):
                variable = _checked_factor(label, variable)
                self.factors[label] = replace(variable, codes=variable.codes[:0].copy())
            else:
                check_size(variable.values, label)
            return variable
        known = self.factors[label]
        if known is None:
            if isinstance(variable, Factor):
                raise InputError(f"{label} held numbers in the fit, but holds labels here.")
            return variable
        factor = as_factor(variable)
        codes = level_positions(known.levels, factor, label)
        if (codes < 0).any():
            unseen = [factor.levels[k] for k in np.unique(factor.codes[codes < 0])]
            raise InputError(f"{label} has level(s) {listing(unseen)}, which the fit has not seen.")
        return replace(known, codes=codes)

    def effects(self, bars: list[Bar], values: Columns) -> tuple[FloatArray, list[list[str]]]:
        """The columns of some random terms, and each term's names for them."""
        n_rows = len(values.index)
        parts = [
            model_matrix(b.effects, self._variables(b.effects, values), n_rows, MOST_RANDOM_COLUMNS)
            for b in bars
        ]
        return np.hstack([z for z, _ in parts]), [names for _, names in parts]

    def grouping(self, bars: list[Bar], values: Columns) -> Grouping:
        """From the terms that share a grouping factor. The first call fixes its levels."""
        name = self.formula.group_name(bars[0])
        factor = self.group_factor(values, bars[0].group)
        if name not in self.group_levels:
            for label in bars[0].group:
                warn_of_labels(values.variables[label], label)
        levels = self.group_levels.setdefault(name, factor.levels)
        codes = factor.codes if levels is factor.levels else level_positions(levels, factor, name)
        z, named = self.effects(bars, values)
        columns, blocks, structures = [], [], []  # type: ignore[var-annotated]
        for bar, names in zip(bars, named, strict=True):
            first = len(columns)
            size = 1 if bar.independent else len(names)
            blocks += [slice(k, k + size) for k in range(first, first + len(names), size)]
            structures += [bar.structure] * (len(blocks) - len(structures))
            columns += names
        if len(set(columns)) < len(columns):
            twice = next(column for column in columns if columns.count(column) > 1)
            raise InputError(
                f"{name} has two random effects for {twice}, which cannot be told apart. "
                "Write (0 + x | g) for a slope without an intercept."
            )
        if len(columns) > MOST_RANDOM_COLUMNS:
            raise TooLargeError(f"{name} has more than {MOST_RANDOM_COLUMNS} random effects.")
        return Grouping(name, codes, levels, z, columns, blocks, tuple(structures))


def _checked_factor(label: str, factor: Factor) -> Factor:
    if factor.kind == "logical":
        return factor
    if (example := numeric_text(factor)) is not None:
        raise InputError(
            f"{label} holds numbers as text, such as {example!r}. Convert it with "
            f"pandas.to_numeric, or write factor({label}) if they are categories."
        )
    if factor.kind == "date":
        raise InputError(
            f"{label} holds dates or durations. Turn them into numbers, or write factor({label})."
        )
    factor = factor.without_unused()
    warn_of_labels(factor, label)
    if len(factor.levels) > 2 and is_date_text(factor):
        warn(
            f"{label} holds dates as text, such as {factor.levels[0]!r}, so each of its "
            f"{len(factor.levels):,} dates gets a coefficient. For a trend, turn them into "
            f"numbers; if they are categories, write factor({label})."
        )
    if len(factor.levels) < 2:
        raise InputError(f"{label} has the one level {listing(factor.levels)}; remove the term.")
    return factor


def spread(values: FloatArray, complete: BoolArray | IntArray, n_rows: int) -> FloatArray:
    """Results for the complete rows, put back among all rows with NaN elsewhere."""
    out = np.full(n_rows, np.nan)
    out[complete] = values
    return out
