"""One row for each gauged site, for predictions without new data."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from statera._core.errors import InputError
from statera._core.types import IntArray
from statera.mixed.formula.columns import Columns, Factor, Numbers, Variable, as_factor
from statera.mixed.formula.syntax import column_names
from statera.mixed.formula.terms import Formula
from statera.tail.maxima.fitted import FittedMaxima
from statera.tail.sample import formula_with, site_labels

NEW_LEVEL = "(any new level)"


def _codes(columns: Columns, names: list[str]) -> IntArray:
    keys = [as_factor(columns.variables[name]).codes for name in names]
    table = np.column_stack([np.zeros(len(columns.index)), *keys])
    return np.unique(table, axis=0, return_inverse=True)[1].ravel()


def _formulas(fitted: FittedMaxima) -> list[Formula]:
    return [part.design.formula for part in fitted.model.parts.values()]


def _columns_of(formula: Formula, labels: Iterable[str]) -> list[str]:
    return [name for label in labels for name in column_names(formula.variables[label])]


def site_columns(fitted: FittedMaxima) -> list[str]:
    """The data columns that tell the sites apart. A random effect of the clusters does not. Without
    groups or a field, a smooth of two coordinates does."""
    cluster = [fitted.clusters.name] if fitted.clusters else []
    formulas = [
        replace(each, bars=tuple(x for x in each.bars if _columns_of(each, x.group) != cluster))
        for each in _formulas(fitted)
    ]
    labels = site_labels(formulas, fitted.columns)
    formula = formula_with(formulas, labels)
    if formula is not None:
        return list(dict.fromkeys(_columns_of(formula, labels)))
    surfaces = (
        (each, call) for each in formulas for call in each.calls if len(call.variables) == 2
    )
    return next((_columns_of(each, call.variables) for each, call in surfaces), [])


def site_codes(fitted: FittedMaxima) -> IntArray:
    """The site of each fitted row, as its position in `typical_rows`."""
    return _codes(fitted.columns, site_columns(fitted))


def new_levels(count: int) -> Factor:
    """A grouping factor whose rows all belong to a level that no fit has seen."""
    return Factor(np.zeros(count, dtype=np.int64), [NEW_LEVEL])


def only_labels(fitted: FittedMaxima) -> set[str]:
    """The columns that serve only as grouping factors."""
    labels, others = set(), set()
    for formula in _formulas(fitted):
        others.update(_columns_of(formula, [*formula.fixed.labels, *formula.offsets]))
        for bar in formula.bars:
            labels.update(_columns_of(formula, bar.group))
            others.update(_columns_of(formula, bar.effects.labels))
        for call in formula.calls:
            others.update(_columns_of(formula, call.inputs))
    return labels - others


def typical_rows(fitted: FittedMaxima, codes: IntArray, index: pd.Index) -> Columns:
    """One row for each code. A number that varies among its rows, such as the year, is taken at
    their mean. A grouping factor that varies is taken at a new level."""
    first = np.unique(codes, return_index=True)[1]
    labels, variables = only_labels(fitted), {}
    for name in fitted.column_names():
        given = fitted.columns.variables[name]
        values = given.codes if isinstance(given, Factor) else given.values
        typical: Variable = given.take(first)
        if (values != values[first][codes]).any():
            if name in labels:
                typical = new_levels(len(first))
            elif isinstance(given, Factor):
                raise InputError(f"{name} has several categories at one site; choose in newdata.")
            else:
                typical = Numbers(np.bincount(codes, values) / np.bincount(codes))
        variables[name] = typical
    return Columns(variables, index)


def gauged_sites(fitted: FittedMaxima) -> Columns:
    """A row for each site, under its label."""
    names = site_columns(fitted)
    codes = site_codes(fitted)
    first = np.unique(codes, return_index=True)[1]
    factors = (as_factor(fitted.columns.variables[name]) for name in names)
    labels = [pd.Index(each.levels)[each.codes[first]] for each in factors]
    if len(names) > 1:
        return typical_rows(fitted, codes, pd.MultiIndex.from_arrays(labels, names=names))
    index = labels[0].rename(names[0]) if names else pd.Index(["all"], name="series")
    return typical_rows(fitted, codes, index)
