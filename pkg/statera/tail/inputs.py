"""Reading the data, and the exceedances that a fit uses."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice
from statera._core.errors import InputError, warn
from statera._core.storage import stored
from statera._core.types import BoolArray, FloatArray, IntArray
from statera._inputs.times import is_time, label_times, reads_as_time
from statera._inputs.types import Table
from statera.mixed.building import read_structures
from statera.mixed.formula.columns import (
    Columns,
    Factor,
    Variable,
    as_factor,
    copy_columns,
    read_columns,
)
from statera.mixed.formula.design import FormulaDesign
from statera.mixed.formula.functions import Evaluator
from statera.mixed.formula.syntax import column_names
from statera.mixed.formula.terms import (
    Formula,
    read_formula,
    read_side_formula,
    with_carried_contrasts,
    with_known_covariances,
)
from statera.mixed.model import MixedModel
from statera.tail.diagnostics import sample_checks as diagnostics
from statera.tail.distributions import BURR, GPD, PARETO, TailDistribution
from statera.tail.inference import clusters
from statera.tail.sample import Sample, formula_with, read_group, site_labels
from statera.tail.thresholds.rules import (
    Rule,
    ThresholdArguments,
    apply_rule,
    left_out_notes,
    read_rule,
)
from statera.tail.thresholds.trend import Trend, remove_trend

FEWEST_FOR_CURVATURE = 50


@stored("tail.selection", was="tail.selection.Selection")
@dataclass(frozen=True)
class Selection:
    """`rows` are the sample's exceedances; `thresholds` are on the scale of `sample.y`.
    `cluster`, `censored` and `time` name columns of `raw`."""

    raw: dict[str, pd.Series]
    sample: Sample
    rule: Rule
    thresholds: FloatArray
    rows: IntArray
    notes: list[str]
    trend: Trend | None = None
    cluster: str | None = None
    censored: str | None = None
    curved: bool = False
    time: str | None = None

    @property
    def distribution(self) -> TailDistribution:
        return GPD if not self.sample.logarithmic else BURR if self.curved else PARETO

    def model(self) -> MixedModel:
        """The model for the excesses."""
        return self.sample.model(self.rows, self.thresholds, self.distribution)

    def groups(self) -> pd.DataFrame:
        """Each group's rows, threshold and exceedances."""
        sample = self.sample
        table = {
            "rows": sample.counts(),
            "threshold": sample.sign * self.thresholds,
            "exceedances": sample.counts(self.rows),
        }
        return pd.DataFrame(table, sample.levels)

    def facts(self) -> dict[str, object]:
        sample = self.sample
        side = "upper" if self.sample.sign > 0 else "lower"
        facts: dict[str, object] = {"Formula": sample.formula.text}
        if scale := sample.further_formulas(self.distribution).get("scale", sample.scale):
            facts["Scale"] = scale.text
        facts["Thresholds"] = f"{self.rule.describe(sample.sign)} ({side} tail)"
        facts["Exceedances"] = f"{len(self.rows):,} of {len(sample.y):,} rows"
        if self.trend is not None:
            facts["Threshold terms"] = (
                "multiply it, through a log" if self.trend.multiplies else "add to it"
            )
        if self.cluster is not None:
            facts["Clusters"] = self.cluster
        if sample.censored is not None:
            facts["Censored"] = f"{sample.censored[self.rows].sum():,} of the exceedances"
        return facts


def column_name(value: Hashable | None, name: str) -> str | None:
    """An argument that names a column, as formulas would spell it."""
    if value is not None and (isinstance(value, bool) or not isinstance(value, str | int)):
        raise InputError(f"{name} must be the name of a column, not {type(value).__name__}.")
    return None if value is None else str(value)


def in_order(variable: Variable, name: str) -> Factor:
    """Labels as a factor whose levels are in order of time, where they can be read as times."""
    factor = as_factor(variable).without_unused()
    if isinstance(factor.levels[0], str):
        times = label_times(pd.Index(factor.levels), name, "UTC")
        return factor.reordered(times.argsort()) if is_time(times) else factor
    return factor


def _check_times(variable: Variable, name: str) -> None:
    if isinstance(variable, Factor) and not reads_as_time(pd.Index(variable.levels), name):
        raise InputError(
            f"time={name!r} must hold dates or numbers, not labels such as {variable.levels[0]!r}."
        )


def read_flags(variable: Variable, name: str) -> BoolArray:
    """The column of censored=."""
    if isinstance(variable, Factor):
        if all(level in (0, 1) for level in variable.levels):
            return np.array(variable.levels, dtype=bool)[variable.codes]
    elif np.isin(variable.values, (0, 1)).all():
        return variable.values == 1
    raise InputError(f"censored={name!r} must hold True or 1 at a limit, and False or 0 elsewhere.")


def complete_columns(raw: dict[str, pd.Series]) -> tuple[Columns, list[str]]:
    """The rows without a missing value, and a note if there were others."""
    columns = read_columns(raw)
    dropped = len(columns.index) - len(complete := columns.complete_rows())
    if len(complete) == 0:
        raise InputError("Every row has a missing value in a column that the formula uses.")
    if not dropped:
        return columns, []
    return columns.take(complete), [f"Dropped {dropped:,} row(s) with a missing value."]


def prepared_formulas(
    formulas: list[Formula], data: Table, structures: Mapping[str, Any] | None
) -> tuple[list[Formula], dict[str, Any]]:
    """The formulas with the data's own contrasts and with known covariances, and the checked
    entries of `structures`."""
    records = read_structures(structures, formulas)
    formulas = with_carried_contrasts(formulas, data)
    return [with_known_covariances(each, records) for each in formulas], records


def _read_scale(text: str | None, formula: Formula, logarithmic: bool) -> Formula | None:
    if text is None:
        return None
    scale = read_side_formula(text, formula)
    if set(column_names(formula.response)) & set(FormulaDesign(scale).column_names()):
        raise InputError(f"scale={text!r} uses the response; it can only use covariates.")
    first = next((bar.group for each in (formula, scale) for bar in each.bars), ())
    if logarithmic and any(bar.effects.terms or set(bar.group) != set(first) for bar in scale.bars):
        raise InputError(
            "In the Pareto model each group has its own scale already, and scale= takes no other "
            'random term. model="gpd" takes any.'
        )
    return scale


def select(
    formula: str,
    data: Table,
    tail: str,
    arguments: ThresholdArguments,
    n_jobs: int | None,
    progress: bool | None,
    model: str = "pareto",
    scale: str | None = None,
    cluster: Hashable | None = None,
    censored: Hashable | None = None,
    time: Hashable | None = None,
    structures: Mapping[str, Any] | None = None,
) -> Selection:
    """Read the data, and set the thresholds."""
    parsed = read_formula(formula, data, need_random=False)
    sign = 1 if check_choice(tail, "tail", ("upper", "lower")) == "upper" else -1
    logarithmic = check_choice(model, "model", ("pareto", "gpd")) == "pareto"
    if parsed.response.function == "cbind":
        raise InputError("Tail regression takes one response column, not cbind().")
    side = _read_scale(scale, parsed, logarithmic)
    formulas, records = prepared_formulas([parsed, side] if side else [parsed], data, structures)
    parsed = formulas[0]
    side = formulas[1] if side else None
    cluster = column_name(cluster, "cluster")
    censored = column_name(censored, "censored")
    time = column_name(time, "time")
    named = [name for name in (cluster, censored, time) if name is not None]
    raw = copy_columns(data, [*parsed.columns, *(side.columns if side else ()), *named])
    columns, notes = complete_columns(raw)
    labels = site_labels(formulas, columns)
    sample = Sample(
        parsed,
        columns,
        sign * Evaluator(columns, {}).numbers(parsed.response),
        sign,
        read_group(formula_with(formulas, labels), labels, columns),
        logarithmic,
        side,
        None if censored is None else read_flags(columns.variables[censored], censored),
        None if cluster is None else in_order(columns.variables[cluster], cluster).codes,
        labels=labels,
        structures=records,
    )
    if sample.cluster is not None and clusters.too_few(sample.cluster):
        raise InputError(
            f"cluster={cluster!r} needs at least {clusters.FEWEST} clusters, none of which holds "
            "most of the rows."
        )
    if time is not None:
        _check_times(columns.variables[time], time)
    rule = read_rule(sample, arguments)
    trend = None
    given = sample
    if side is not None and rule.kind != "given":
        sample, trend = remove_trend(sample, rule.share(sample))
    elif side is not None and logarithmic:
        raise InputError(
            "In the Pareto model scale= moves the threshold, so it cannot be fixed. Give "
            'quantile= or top=, or leave it automatic; model="gpd" takes both.'
        )
    thresholds = apply_rule(sample, rule, n_jobs, progress)
    rows = sample.exceeding(thresholds)
    has_maxima = trend is None and sample.counts(rows).all()
    if piled := diagnostics.pile_up(given, rows if has_maxima else slice(None)):
        warn(piled)
        notes.append(piled)
    left_out = left_out_notes(sample, rule, thresholds, rows)
    # The automatic threshold is low, and leaves its bias to the Burr distribution's curvature.
    curved = logarithmic and rule.kind == "share"
    if curved and len(rows) < FEWEST_FOR_CURVATURE:
        curved = False
        left_out.append(
            f"{len(rows)} exceedances are too few to measure the threshold's bias, so the tail is "
            "taken as an exact power law. Compare other thresholds with plot_stability()."
        )
    for note in left_out:
        warn(note)
    notes += left_out
    return Selection(
        raw, sample, rule, thresholds, rows, notes, trend, cluster, censored, curved, time
    )


def at_share(selection: Selection, share: float) -> Selection:
    """The same data with a smaller share of each group beyond its threshold."""
    sample, trend = selection.sample, None
    if selection.trend is not None:
        as_given = replace(sample, y=sample.sign * sample.response(), unit=None)
        sample, trend = remove_trend(as_given, share)
    rule = Rule("fit", share)
    thresholds = apply_rule(sample, rule)
    rows = sample.exceeding(thresholds)
    if len(rows) == 0:
        raise InputError("No row passes so high a threshold.")
    return replace(
        selection, sample=sample, rule=rule, thresholds=thresholds, rows=rows, trend=trend
    )
