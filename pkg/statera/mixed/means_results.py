"""The marginal means and trends of a glmer fit."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

from statera._core.arguments import check_choice, check_float, check_probability
from statera._core.errors import InputError
from statera.mixed.inference.combinations import LOG_BASES, Combinations
from statera.mixed.inference.grid import At, Grid, Names, Weighting
from statera.mixed.inference.means import Layout, MarginalMeans, make_means
from statera.mixed.inference.uncertainty import Uncertainty
from statera.mixed.inputs import Ddf
from statera.mixed.tested_results import Part, TestedResult

_SCALES = {"zi": "logit", "disp": "log"}


class MeansResult(TestedResult):
    """The part of `GlmerResult` that averages predictions over a grid."""

    def _scale(self) -> str:
        """The link, or in its absence a function that the formula applies to the response."""
        link, response = self._spec.family.link, self._spec.formula.response
        known = response.function in (*LOG_BASES, "log1p", "sqrt") and not response.arguments[1:]
        return response.function if link == "identity" and known else link

    def _marginal(
        self,
        grid: Grid,
        uncertainty: Uncertainty,
        specs: Names,
        by: Names,
        trend: str | None,
        offset: float | None,
    ) -> tuple[Combinations, Layout]:
        own, outer = grid.check_names(specs, "specs"), grid.check_names(by, "by")
        shown, part = list(dict.fromkeys([*outer, *own])), grid.part
        rows = grid.averages(shown) if trend is None else grid.slopes(shown, trend)
        if offset is not None:
            rows[:, -1] = check_float(offset, "offset")
        elif self._spec.offset is not None and trend is None and part.predictor == "mean":
            rows[:, -1] += self._spec.offset[self._rows].mean()
        unknown = part.unknown(rows[:, :-1])
        parts = Combinations(rows[:, part.kept], rows[:, -1], unknown, part.beta, uncertainty)
        levels = {name: grid.axes[name].labels for name in shown}
        by_levels = {name: levels.pop(name) for name in dict.fromkeys(outer)}
        scale = _SCALES.get(part.predictor) or self._scale()
        return parts, Layout(
            "", by_levels, levels, scale, False, 0.05, tuple(grid.notes(shown, offset is None))
        )

    def emmeans(
        self,
        specs: Names = None,
        by: Names = None,
        *,
        at: At = None,
        type: Literal["link", "response"] = "link",
        weights: Weighting = "equal",
        offset: float | None = None,
        alpha: float = 0.05,
        ddf: Ddf | None = None,
        component: Part = "cond",
    ) -> MarginalMeans:
        """Estimated marginal means: predictions without random effects, averaged over a grid.

        Parameters
        ----------
        specs : column name, or several
            The means are for each combination of their levels.
        by : column name, or several
            The same, but contrasts are then taken within each combination.
        at : dict, optional
            Values of covariates, which otherwise stand at their means, or the levels to use.
        type : {"link", "response"}
            "response" undoes the link, or a log or square root of the response, after averaging.
        weights : {"equal", "proportional", "cells"}
            Of the factors that are averaged over: alike, by their frequency, or by their
            frequency within each combination shown.
        offset : float, optional
            In place of the fit's offset at the means; 0 gives rates.
        alpha : float
        ddf : {"satterthwaite", "kenward-roger", "normal"}, optional
            In place of the fit's own.
        component : {"cond", "zi", "disp"}
            The mean's formula, `ziformula` or `dispformula`.

        Returns
        -------
        MarginalMeans
            With `table`, `pairs()`, `contrast()` and `plot()`.

        Examples
        --------
        >>> import statera as st
        >>> data = {"y": [1, 2, 4, 3, 7, 9, 8, 9], "f": list("ab") * 4, "g": list("aabbccdd")}
        >>> st.lmer("y ~ f + (1 | g)", data).emmeans("f").table["estimate"].round(2).tolist()
        [5.0, 5.75]
        """
        part, uncertainty = self._part(component, ddf)
        grid = Grid(part, at, weights)
        parts, layout = self._marginal(grid, uncertainty, specs, by, None, offset)
        undo = (
            check_choice(type, "type", ("link", "response")) == "response"
            and layout.scale != "identity"
        )
        notes = list(layout.notes)
        if undo:
            notes.append("These are for a group with no random effect, not means over groups.")
        truncated = self._spec.family.distribution.support == "positive counts"
        if component == "cond" and (truncated or "zi" in self._model.others):
            notes.append("They describe the conditional part, before zeros are added or removed.")
        alpha = check_probability(alpha, "alpha")
        return make_means(
            parts,
            replace(layout, title="Marginal means", undo=undo, alpha=alpha, notes=tuple(notes)),
        )

    def emtrends(
        self,
        specs: Names = None,
        var: str | None = None,
        by: Names = None,
        *,
        at: At = None,
        weights: Weighting = "equal",
        alpha: float = 0.05,
        ddf: Ddf | None = None,
        component: Part = "cond",
    ) -> MarginalMeans:
        """Marginal slopes of the linear predictor in a covariate.

        Parameters
        ----------
        var : column name
            The covariate. It may be left out if the fixed effects have only one.
        specs, by, at, weights, alpha, ddf, component
            As in `emmeans`.

        Returns
        -------
        MarginalMeans
        """
        part, uncertainty = self._part(component, ddf)
        grid = Grid(part, at, weights)
        covariates = grid.covariates()
        if not covariates:
            raise InputError("The fixed effects have no covariate, and so no slope; use emmeans().")
        chosen = covariates[0] if var is None and len(covariates) == 1 else var
        name = check_choice(chosen, "var", covariates)
        parts, layout = self._marginal(grid, uncertainty, specs, by, name, None)
        notes = layout.notes
        if layout.scale != "identity":
            notes += (f"Slopes are on the {layout.scale} scale.",)
        alpha = check_probability(alpha, "alpha")
        return make_means(
            parts,
            replace(layout, title=f"Slopes in {name}", scale="identity", alpha=alpha, notes=notes),
        )
