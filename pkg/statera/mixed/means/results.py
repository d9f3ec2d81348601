"""Estimated marginal means and trends, and contrasts between them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_flag
from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray
from statera._inputs.labels import locate
from statera._inputs.numbers import as_numbers
from statera._inputs.types import Vector
from statera._r.exportable import Exportable
from statera.mixed.formula.columns import level_text
from statera.mixed.inference.combinations import (
    LOG_BASES,
    Combinations,
    WaldTest,
    back_transform,
)
from statera.mixed.inference.multiplicity import ADJUSTMENTS, Adjustment
from statera.mixed.inference.uncertainty import table_of_tests
from statera.mixed.means.contrasts import (
    CONTRASTS,
    USUAL_ADJUSTMENT,
    ContrastName,
    ContrastSet,
    letter_display,
    named_contrasts,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Comparisons: TypeAlias = ContrastName | Mapping[str, Vector]
Levels: TypeAlias = dict[str, list[Hashable]]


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


def _cell_labels(levels: Levels) -> list[str]:
    """A text for each combination of the levels."""
    return [
        " ".join(format(x, ".6g") if isinstance(x, float) else level_text(x) for x in cell)
        for cell in itertools.product(*levels.values())
    ]


def _places(wanted: list[Hashable], levels: Levels) -> np.ndarray:
    """The positions of combinations of levels, given as values or by their text."""
    labels = _cell_labels(levels)
    asked = pd.Index(wanted, tupleize_cols=False)
    places = locate(asked, _index(levels))
    places = np.where(places < 0, locate(asked, pd.Index(labels)), places)
    if (places < 0).any():
        raise InputError(f"{asked[places < 0][0]!r} is not one of {', '.join(labels)}.")
    return places


def _weights(given: Vector, name: str, levels: Levels) -> FloatArray:
    """The user's weights for one contrast: a list, or a dict by level."""
    weights = np.zeros(len(_cell_labels(levels)))
    if isinstance(given, Mapping | pd.Series):
        pairs = dict(given.items())
        weights[_places(list(pairs), levels)] = as_numbers(list(pairs.values()), name, False)
        return weights
    numbers = as_numbers(given, name, allow_missing=False)
    if numbers.shape != weights.shape:
        raise InputError(f"The contrast {name!r} needs {len(weights)} weights, one per mean.")
    return numbers


def make_means(parts: Combinations, layout: Layout) -> MarginalMeans:
    size = math.prod(len(labels) for labels in layout.own.values())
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
class MarginalMeans(Exportable):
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

    def pairs(self, adjust: Adjustment = "tukey", *, reverse: bool = False) -> MarginalMeans:
        """Every pairwise difference, within each level of `by`.

        On the response scale, differences of logs become ratios, and those of logits odds ratios.

        Parameters
        ----------
        adjust : {"tukey", "mvt", "holm", "bonferroni", "sidak", "fdr", "none"}
            For the comparisons within one level of `by`. Intervals are adjusted too; "holm" and
            "fdr" have Bonferroni's. "mvt" uses the joint t distribution of the contrasts.
        reverse : bool
            Later levels minus earlier ones.
        """
        return self.contrast(
            "revpairwise" if check_flag(reverse, "reverse") else "pairwise", adjust
        )

    def _has_ratios(self) -> bool:
        return self._layout.undo and self._layout.scale in (*LOG_BASES, "logit")

    def _contrast_set(self, method: Comparisons, levels: Levels, ref: Hashable) -> ContrastSet:
        if isinstance(method, Mapping) and method:
            names = list(map(str, method))
            weights = [_weights(given, str(name), levels) for name, given in method.items()]
            return ContrastSet(names, np.array(weights))
        name = check_choice(method, "method", CONTRASTS)
        control = 0 if ref is None else _places([ref], levels)[0]
        return named_contrasts(
            name, _cell_labels(levels), control, "/" if self._has_ratios() else "-"
        )

    def _with_contrasts(
        self, names: Levels, weights: FloatArray, adjust: str, methods: list[Comparisons]
    ) -> MarginalMeans:
        layout = self._layout
        all_pairs = methods in (["pairwise"], ["revpairwise"])
        if check_choice(adjust, "adjust", ADJUSTMENTS) == "tukey" and not all_pairs:
            raise InputError("Tukey's method is for all pairs. Use adjust='mvt' or 'holm'.")
        ratios = self._has_ratios() and np.allclose(weights.sum(axis=1), 0)
        title = "Contrasts"
        scale = layout.scale
        if ratios:
            title, scale = ("Odds ratios", "log") if scale == "logit" else ("Ratios", scale)
        notes = layout.notes
        if "poly" in methods:
            notes += ("The polynomials take the levels to be equally spaced, in the order shown.",)
        layout = replace(
            layout,
            title=title,
            own=names,
            scale=scale,
            undo=ratios,
            notes=notes,
            adjust=adjust,
            n_means=weights.shape[1] if all_pairs else 0,
        )
        return make_means(self._parts.combined(weights), layout)

    def contrast(
        self,
        method: Comparisons = "eff",
        adjust: Adjustment | None = None,
        *,
        ref: Hashable = None,
        interaction: Comparisons | Sequence[Comparisons] | None = None,
    ) -> MarginalMeans:
        """Contrasts between the rows, within each level of `by`.

        Parameters
        ----------
        method : str or dict
            "eff" compares each mean with the mean of all, "pairwise" and "revpairwise" with every
            other, "trt.vs.ctrl" and "dunnett" with `ref`, and "consec" with the one before. "poly"
            gives the linear, quadratic and higher trends. A dict names each contrast and gives its
            weights: a list, or a dict by level.
        adjust : str, optional
            As in `pairs`. The default is "tukey" for all pairs, "mvt" for "dunnett" (which is
            Dunnett's test), "none" for "poly" and interactions, and otherwise "holm".
        ref : level, optional
            The control of "trt.vs.ctrl" and "dunnett"; by default the first.
        interaction : str or dict, or one for each factor, optional
            Contrasts of contrasts, in place of `method`. For example, "pairwise" on the means of
            two factors gives every difference of differences.
        """
        own = self._layout.own
        if ref is not None and (
            interaction is not None or method not in ("trt.vs.ctrl", "dunnett")
        ):
            raise InputError("ref= goes with method='trt.vs.ctrl' or 'dunnett'.")
        if interaction is None:
            names, weights = self._contrast_set(method, own, ref)
            usual = USUAL_ADJUSTMENT.get(method, "holm") if isinstance(method, str) else "holm"
            return self._with_contrasts({"contrast": [*names]}, weights, adjust or usual, [method])
        one_for_all = isinstance(interaction, str | Mapping) or not isinstance(
            interaction, Sequence
        )
        methods: list[Comparisons] = [interaction] * len(own) if one_for_all else list(interaction)  # type: ignore[list-item, arg-type]
        if method != "eff" or len(methods) != len(own) or not own:
            raise InputError(
                f"interaction= replaces method=, and takes one method, or one for each of the "
                f"{len(own)} factor(s) shown."
            )
        sets = {
            name: self._contrast_set(each, {name: own[name]}, None)
            for name, each in zip(own, methods, strict=True)
        }
        count = math.prod(each.weights.size for each in sets.values())
        require_memory(32.0 * count, "These contrasts", "Use interaction='consec'.")
        weights = np.ones((1, 1))
        for each in sets.values():
            weights = np.kron(weights, each.weights).astype(np.float64)
        labels: Levels = {name: [*each.names] for name, each in sets.items()}
        return self._with_contrasts(labels, weights, adjust or "none", methods)

    def letters(self, adjust: Adjustment = "tukey") -> pd.DataFrame:
        """A compact letter display: the table, sorted by estimate, with a column `letters`.

        Within a level of `by`, two means share a letter exactly if `pairs` does not find them to
        differ at the level `alpha`. Sharing a letter does not show that they are equal.

        Parameters
        ----------
        adjust : str
            As in `pairs`.
        """
        count = len(_cell_labels(self._layout.own))
        pvalues = (
            self.pairs(adjust).table["pvalue"].to_numpy().reshape(len(self.table) // count, -1)
        )
        tables = []
        for k, pairs in enumerate(pvalues):
            differ = np.zeros((count, count), dtype=bool)
            differ[np.triu_indices(count, 1)] = pairs < self._layout.alpha
            means = self.table.iloc[k * count : (k + 1) * count]
            order = means["estimate"].to_numpy().argsort(kind="stable")  # NaN comes last
            known = order[: means["estimate"].count()]
            letters = letter_display((differ | differ.T)[np.ix_(known, known)])
            tables.append(means.iloc[order].assign(letters=letters + [""] * (count - len(known))))
        return pd.concat(tables)

    def joint_tests(self) -> pd.DataFrame:
        """One test for each level of `by`: that its contrasts are all zero, or its means all equal.

        Where the data lack some cells, it tests as much of that as they can estimate.
        """
        layout = self._layout
        parts = self._parts
        if layout.adjust is None:
            parts = parts.combined(self._contrast_set("trt.vs.ctrl", layout.own, None).weights)
        index = _index(layout.by)
        tests = [each.estimable_test() for each in parts.split(len(index))]
        return table_of_tests(tests, index, parts.uncertainty)

    def regrid(self) -> MarginalMeans:
        """The back-transformed values as estimates in their own right, by the delta method.

        Their contrasts are differences, such as risk differences, in place of ratios.
        """
        layout = self._layout
        if layout.scale == "latent":
            raise InputError("For an ordinal model, pass type='prob' or 'response' to emmeans().")
        if layout.adjust is not None:
            raise InputError("regrid() applies to means; call it before taking contrasts.")
        plain = replace(layout, scale="identity", undo=False)
        return make_means(self._parts.linearised(layout.scale), plain)

    def test(self) -> WaldTest:
        """The joint test that all rows are zero, or all ratios 1."""
        return self._parts.joint_test(self.table.index, self._layout.alpha)

    def summary(self) -> Summary:
        """The table, with its scale and what it is averaged over."""
        layout = self._layout
        method = self._parts.uncertainty.method
        facts: dict[str, object] = {"Intervals": f"{1 - layout.alpha:.4%}".replace(".0000", "")}
        if layout.scale != "identity":
            facts["Scale"] = (
                f"back-transformed from {layout.scale}" if layout.undo else layout.scale
            )
        if method != "normal":
            facts["Degrees of freedom"] = self._parts.uncertainty.description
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
        return interval_plot(self.table, list(layout.by), _cell_labels(layout.own), label, null, ax)
