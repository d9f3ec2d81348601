"""The result of glmer."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from statera._core.storage import stored
from statera._core.summary import Summary
from statera._inputs.types import Table
from statera.mixed.components import TITLES
from statera.mixed.engine.fit import Estimate
from statera.mixed.inputs import Specification
from statera.mixed.model import MixedModel
from statera.mixed.response_results import ResponseResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison


@stored("mixed.result", was="mixed.glmer_results.GlmerResult")
class GlmerResult(ResponseResult):
    """A fitted generalised linear mixed model.

    See `MixedResult` and `ResponseResult` for the attributes.
    """

    def __init__(
        self,
        model: MixedModel,
        estimate: Estimate,
        notes: list[str],
        spec: Specification,
        index: pd.Index,
        source: Table | None = None,
    ) -> None:
        super().__init__(model, estimate, notes, spec, index)
        self._source = source

    @cached_property
    def _source(self) -> Table | None:
        """The user's own table, from which `update` reads further columns. It is never stored."""
        return None

    def remove_data(self) -> Self:
        """See `MixedResult.remove_data`. The summary loses its table of residuals."""
        self._kept_summary: Summary = self._summary_of_estimates()
        return super().remove_data()

    def summary(self) -> Summary:
        """The fit in the layout of lme4's summary."""
        summary = self._summary_of_estimates()
        if self._bare_groupings is not None:
            return summary
        scaled = np.quantile(self._scaled_residuals(), [0, 0.25, 0.5, 0.75, 1])
        table = pd.DataFrame([scaled], [""], ["Min", "1Q", "Median", "3Q", "Max"])
        return replace(summary, tables={"Scaled residuals": table, **summary.tables})

    def _summary_of_estimates(self) -> Summary:
        if self._bare_groupings is not None:
            return self._kept_summary
        linear = self._spec.family.is_linear
        facts: dict[str, object] = {
            "Formula": self.formula,
            "Family": f"{self.family} ({self.link})",
            "Method": "REML" if self.reml else "ML" if linear else f"ML, {self._method()}",
            "Observations": self.nobs,
            **self._fit_facts(),
        }
        random = self._random_table()
        if not np.isnan(self.theta):
            facts["Theta"] = self.theta
        elif self._spec.family.has_scale and not self._lists_residual:
            random.loc[("Residual", ""), ["Variance", "Std.Dev."]] = self.sigma**2, self.sigma
        tables = {"Random effects": random, "Fixed effects": self.coef_table()}
        for name, part in self._components().items():
            facts[f"{name}formula"] = part.formula
            tables[f"{TITLES[name]}: random effects"] = part.random_table()
            tables[TITLES[name]] = part.coef_table()
        tables = {title: table for title, table in tables.items() if len(table)}
        title = "Linear mixed model" if linear else "Generalised linear mixed model"
        return Summary(title, facts, tables, self._notes)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Pearson residuals against fitted values, with their binned means."""
        from statera.mixed.plots import residual_plot

        return residual_plot(self.fittedvalues, self._scaled_residuals(), ax)

    def compare_r(self) -> "Comparison":
        """Refit with tightly converged lme4 or, for a Gamma, negative binomial or log-link
        Gaussian response, with glmmTMB."""
        from statera.mixed.r_inference import compare

        return compare(self, self._spec)
