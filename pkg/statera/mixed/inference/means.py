"""Estimated marginal means and trends, and contrasts between them."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_flag
from statera._core.errors import InputError
from statera._core.results import Reported
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray
from statera._inputs.labels import locate
from statera._inputs.numbers import as_numbers
from statera._inputs.types import Vector
from statera.mixed.formula.columns import level_text
from statera.mixed.inference.combinations import (
    LOG_BASES,
    METHODS,
    Combinations,
    WaldTest,
    back_transform,
)
from statera.mixed.inference.multiplicity import ADJUSTMENTS, Adjustment

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Comparisons: TypeAlias = Literal["pairwise", "trt.vs.ctrl", "consec", "eff"] | Mapping[str, Vector]
Levels: TypeAlias = dict[str, list[Hashable]]

_MOST_PAIRED = 300


@stored("mixed.means_layout")
@dataclass(frozen=True)
class Layout:
    """The rows are the cells of `by` and then `own`, the last varying fastest.

    `scale` is that of the combinations. It is undone in the table if `undo` is set.
    """

    title: str
    by: Levels
    own: Levels
    scale: str
    undo: bool
    alpha: float
    notes: tuple[str, ...]
    adjust: str | None = None  # set for contrasts
    n_means: int = 0


def _index(levels: Levels) -> pd.Index:
    if len(levels) < 2:
        name, labels = next(iter(levels.items()), (None, ["overall"]))
        return pd.Index(labels, name=name, tupleize_cols=False)
    codes = np.indices([len(labels) for labels in levels.values()]).reshape(len(levels), -1)
    return pd.MultiIndex(list(levels.values()), codes, names=list(levels), verify_integrity=False)


def make_means(parts: Combinations, layout: Layout) -> MarginalMeans:
    size = int(np.prod([len(labels) for labels in layout.own.values()]))
    table = parts.table(layout.alpha, layout.adjust or "none", size, layout.n_means)
    if layout.undo:
        table["estimate"], slopes = back_transform(layout.scale, table["estimate"])
        table["se"] = table["se"] * np.abs(slopes)
        ends = (back_transform(layout.scale, table[end])[0] for end in ("lower", "upper"))
        table["lower"], table["upper"] = np.sort(list(ends), axis=0)
    if layout.adjust is None:
        del table["statistic"], table["pvalue"]
    values = np.column_stack(list(table.values()))
    frame = pd.DataFrame(values, _index(layout.by | layout.own), pd.Index(list(table), object))
    return MarginalMeans(frame, parts, layout)


@stored("mixed.marginal_means")
@dataclass(frozen=True, repr=False, eq=False)
class MarginalMeans(Reported):
    """Marginal means, trends, or contrasts between them.

    Attributes
    ----------
    table : DataFrame
        Indexed by the levels of `by` and of the factors shown. Columns `estimate`, `se`, `df`,
        `lower` and `upper`, and for contrasts `statistic` and `pvalue`. What the data cannot
        estimate is NaN.
    """

    table: pd.DataFrame
    _parts: Combinations
    _layout: Layout

    def _labels(self) -> list[str]:
        cells = itertools.product(*self._layout.own.values())
        return [
            " ".join(format(x, ".6g") if isinstance(x, float) else level_text(x) for x in cell)
            for cell in cells
        ]

    def pairs(self, adjust: Adjustment = "tukey", *, reverse: bool = False) -> MarginalMeans:
        """Every pairwise difference, within each level of `by`.

        On the response scale, differences of logs become ratios, and those of logits odds ratios.

        Parameters
        ----------
        adjust : {"tukey", "holm", "bonferroni", "sidak", "fdr", "none"}
            For the comparisons within one level of `by`. Intervals are adjusted too; "holm" and
            "fdr" have Bonferroni's.
        reverse : bool
            Later levels minus earlier ones.
        """
        count = len(self._labels())
        if count > _MOST_PAIRED:
            raise InputError(f"{count:,} means make too many pairs; compare with a control level.")
        first, second = (
            np.tril_indices(count, -1)
            if check_flag(reverse, "reverse")
            else np.triu_indices(count, 1)
        )
        return self._differences(first, second, adjust, count)

    def _differences(
        self, first: np.ndarray, second: np.ndarray, adjust: str, n_means: int = 0
    ) -> MarginalMeans:
        labels, ratios = self._labels(), self._has_ratios()
        if len(labels) < 2:
            raise InputError(
                "There is only one mean to compare. Name a factor, or give values in at=."
            )
        names = [
            f"{labels[a]} {'/' if ratios else '-'} {labels[b]}"
            for a, b in zip(first, second, strict=True)
        ]
        units = np.eye(len(labels))
        return self._contrasts(names, units[first] - units[second], adjust, n_means)

    def _has_ratios(self) -> bool:
        return self._layout.undo and self._layout.scale in (*LOG_BASES, "logit")

    def _contrasts(
        self, names: list[str], weights: FloatArray, adjust: str, n_means: int = 0
    ) -> MarginalMeans:
        layout = self._layout
        if check_choice(adjust, "adjust", ADJUSTMENTS) == "tukey" and not n_means:
            raise InputError("Tukey's method is for all pairs. Use adjust='holm'.")
        ratios = self._has_ratios() and np.allclose(weights.sum(axis=1), 0)
        title = "Contrasts"
        if ratios:
            title = "Odds ratios" if layout.scale == "logit" else "Ratios"
        scale = "log" if ratios and layout.scale == "logit" else layout.scale
        changes = {"title": title, "scale": scale, "undo": ratios, "adjust": adjust}
        layout = replace(layout, own={"contrast": list(names)}, n_means=n_means, **changes)  # type: ignore[arg-type]
        return make_means(self._parts.combined(weights), layout)

    def contrast(
        self,
        method: Comparisons = "eff",
        adjust: Adjustment | None = None,
        *,
        ref: Hashable = None,
    ) -> MarginalMeans:
        """Contrasts between the rows, within each level of `by`.

        Parameters
        ----------
        method : {"eff", "pairwise", "trt.vs.ctrl", "consec"} or dict
            Each against the mean of all, against each other, against `ref`, or against the one
            before. A dict names each contrast and gives its weights: a list, or a dict by level.
        adjust : str, optional
            As in `pairs`. The default is "tukey" for "pairwise", and otherwise "holm".
        ref : level, optional
            The control of "trt.vs.ctrl"; by default the first.
        """
        labels = self._labels()
        positions = np.arange(len(labels))
        if ref is not None and method != "trt.vs.ctrl":
            raise InputError("ref= goes with method='trt.vs.ctrl'.")
        if isinstance(method, Mapping) and method:
            weights = [self._weights(given, str(name)) for name, given in method.items()]
            return self._contrasts(list(map(str, method)), np.array(weights), adjust or "holm")
        match check_choice(method, "method", ("eff", "pairwise", "trt.vs.ctrl", "consec")):
            case "pairwise":
                return self.pairs(adjust or "tukey")
            case "consec":
                return self._differences(positions[1:], positions[:-1], adjust or "holm")
            case "trt.vs.ctrl":
                control = 0 if ref is None else self._places([ref])[0]
                others = np.delete(positions, control)
                return self._differences(others, np.full(len(others), control), adjust or "holm")
        names = [f"{label} effect" for label in labels]
        return self._contrasts(names, np.eye(len(labels)) - 1 / len(labels), adjust or "holm")

    def _places(self, levels: list[Hashable]) -> np.ndarray:
        known, wanted = _index(self._layout.own), pd.Index(levels, tupleize_cols=False)
        places = locate(wanted, known)
        places = np.where(places < 0, locate(wanted, pd.Index(self._labels())), places)
        if (places < 0).any():
            raise InputError(
                f"{wanted[places < 0][0]!r} is not one of {', '.join(self._labels())}."
            )
        return places

    def _weights(self, given: Vector, name: str) -> FloatArray:
        weights = np.zeros(len(self._labels()))
        if isinstance(given, Mapping | pd.Series):
            pairs = dict(given.items())
            weights[self._places(list(pairs))] = as_numbers(list(pairs.values()), name, False)
            return weights
        numbers = as_numbers(given, name, allow_missing=False)
        if numbers.shape != weights.shape:
            raise InputError(f"The contrast {name!r} needs {len(weights)} weights, one per mean.")
        return numbers

    def regrid(self) -> MarginalMeans:
        """The back-transformed values as estimates in their own right, by the delta method.

        Their contrasts are differences, such as risk differences, in place of ratios.
        """
        layout = self._layout
        if layout.adjust is not None:
            raise InputError("regrid() applies to means; call it before taking contrasts.")
        plain = replace(layout, scale="identity", undo=False)
        return make_means(self._parts.linearised(layout.scale), plain)

    def test(self) -> WaldTest:
        """The joint test that all rows are zero, or all ratios 1."""
        return self._parts.joint_test(self.table.index, self._layout.alpha)

    def summary(self) -> Summary:
        """The table, with its scale and what it is averaged over."""
        layout, method = self._layout, self._parts.uncertainty.method
        facts: dict[str, object] = {"Intervals": f"{1 - layout.alpha:.4%}".replace(".0000", "")}
        if layout.scale != "identity":
            facts["Scale"] = (
                f"back-transformed from {layout.scale}" if layout.undo else layout.scale
            )
        if method != "normal":
            facts["Degrees of freedom"] = METHODS[method]
        if layout.adjust is not None:
            facts["Adjustment"] = layout.adjust
        lost = ["Blank rows cannot be estimated, as the data lack some cells; try weights='cells'."]
        notes = [*layout.notes, *lost * (not self._parts.estimable.all())]
        table = self.table.drop(columns="df") if method == "normal" else self.table
        return Summary(layout.title, facts, {"Estimates": table}, notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Each estimate with its interval, in one colour per level of `by`.

        Parameters
        ----------
        ax : Axes, optional
        """
        from statera.mixed.plots import interval_plot

        layout = self._layout
        null = None if layout.adjust is None else float(layout.undo)
        on_link = layout.scale != "identity" and not layout.undo
        label = layout.title + f" ({layout.scale} scale)" * on_link
        return interval_plot(self.table, list(layout.by), self._labels(), label, null, ax)
