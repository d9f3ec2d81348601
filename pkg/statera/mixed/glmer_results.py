"""The result of glmer."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_flag, check_int
from statera._core.checked_inference import unchecked
from statera._core.seeds import Seed, make_rng
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._inputs.types import Table
from statera.mixed.components import TITLES
from statera.mixed.diagnostics.explained import variances
from statera.mixed.diagnostics.few_groups import few_groups_advice
from statera.mixed.diagnostics.influence import influence_table
from statera.mixed.diagnostics.residual_check import ResidualCheck, check_residuals
from statera.mixed.engine.fit import Estimate
from statera.mixed.inference.bootstrap import MOST_REPLICATES
from statera.mixed.inference.combinations import METHODS
from statera.mixed.inference.hypotheses import TermHypotheses, droppable, tabulate_tests
from statera.mixed.inference.lrtest import bootstrapped, compare_estimates, ml_estimate
from statera.mixed.inference.refits import fit_without, update
from statera.mixed.inputs import Ddf, Specification
from statera.mixed.model import MixedModel
from statera.mixed.prediction.adapters import ModelNames, marginaleffects_model
from statera.mixed.prediction.intervals import chosen_groups
from statera.mixed.prediction.moments import PREDICTIONS
from statera.mixed.response_results import Prediction, ResponseResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison


@stored("mixed.result", was="mixed.glmer_results.GlmerResult")
class GlmerResult(ResponseResult):
    """A fitted generalised linear mixed model.

    See `MixedResult`, `TestedResult` and `ResponseResult` for the attributes.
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

    @property
    def model(self) -> ModelNames:
        """The names that statsmodels' `summary_col` reads."""
        return ModelNames(self.formula.partition("~")[0].strip(), list(self.params.index))

    def to_marginaleffects(
        self, *, type: Prediction = "response", group_effects: bool | str | Sequence[str] = True
    ) -> object:
        """The fit as a model for the functions of the marginaleffects package.

        Their errors allow for the coefficients, but take the random effects as known.

        Parameters
        ----------
        type, group_effects
            As in `predict`.
        """
        fitted, kind = self.record(), check_choice(type, "type", PREDICTIONS)
        cov = self._estimate.cov_fixed if self._model.others else self.cov_params().to_numpy()
        return marginaleffects_model(
            fitted, self._spec, self._rows, chosen_groups(fitted, group_effects), cov, kind
        )

    def coef(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, each level's coefficients: fixed plus random (lme4's coef)."""
        found = {}
        for name, effects in self.random_effects.items():
            columns = [
                *effects.columns.difference(self.params.index, sort=False),
                *self.params.index,
            ]
            fixed = self.params.reindex(columns, fill_value=0.0)
            found[name] = effects.reindex(columns=columns, fill_value=0.0) + fixed
        return found

    def r2(self) -> pd.Series:
        """Nakagawa's R2: the share of variance, on the link scale, that the fixed effects explain
        (`marginal`), and that they explain with the random ones (`conditional`)."""
        parts = variances(self.record())
        explained = {"marginal": parts.fixed, "conditional": parts.fixed + parts.random}
        return pd.Series(explained) / (parts.fixed + parts.random + parts.residual)

    def icc(self, by_group: bool = False) -> float | pd.Series:
        """The intraclass correlation: the groups' share of the variance that the fixed effects
        leave, on the link scale.

        Parameters
        ----------
        by_group : bool
            Give each grouping factor's share, in a Series.
        """
        parts = variances(self.record())
        shares = pd.Series(parts.groups, dtype=float) / (parts.random + parts.residual)
        shares[shares.index.isin([name for name, _ in self.unidentified])] = np.nan
        return shares if check_flag(by_group, "by_group") else float(shares.sum(skipna=False))

    def update(
        self, formula: str | None = None, data: Table | None = None, **changes: object
    ) -> GlmerResult:
        """Fit again with some arguments changed, as R's update() does.

        Parameters
        ----------
        formula : str, optional
            "." stands for the present side, as in ". ~ . - x + (1 | h)".
        data : table, optional
            By default the fit's own. A fit that was stored has only the columns that it used.
        **changes
            Any other arguments of `glmer`.
        """
        return update(self._spec, self._source, formula, data, changes)

    def drop1(
        self,
        method: Literal["wald", "lrt", "bootstrap"] | None = None,
        *,
        ddf: Ddf | None = None,
        n_boot: int = 999,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Test each fixed term that no other contains, against the model without it.

        Parameters
        ----------
        method : {"wald", "lrt", "bootstrap"}, optional
            The tests of `anova`, which are the default for a linear model; likelihood-ratio tests,
            the default otherwise; or those with p-values by the parametric bootstrap.
        ddf : {"satterthwaite", "kenward-roger", "normal"}, optional
            For "wald", in place of the fit's own.
        n_boot, seed, n_jobs, progress
            For the bootstrap.
        """
        usual = "wald" if self._spec.family.is_linear else "lrt"
        chosen = check_choice(method or usual, "method", ("wald", "lrt", "bootstrap"))
        part = self._fixed
        self._check_inference()
        terms = droppable(part)
        names = [part.names[k] for k in terms]
        if chosen == "wald":
            hypotheses = list(map(TermHypotheses(part).dropped, terms))
            return tabulate_tests(names, hypotheses, part.beta, self._uncertainty(ddf))
        best, rows, rng = ml_estimate(self), [], make_rng(seed)
        for term in terms:
            small = fit_without(self._spec, self._rows, term)[0]
            null, df = ml_estimate(small), self.n_parameters - small.n_parameters
            test = compare_estimates(null, best, 0)
            if chosen == "bootstrap" and df:
                models = small.record().model, null, self._model
                test = bootstrapped(test, *models, best.points, n_boot, rng, n_jobs, progress)
            rows.append((df, 2 * (null.n_parameters - null.llf), test.statistic, test.pvalue))
        heading = "Pr(boot)" if chosen == "bootstrap" else "Pr(>Chisq)"
        return pd.DataFrame(rows, pd.Index(names, object), ["Df", "AIC", "LRT", heading])

    def influence(
        self,
        group: str | None = None,
        *,
        refit: bool = False,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """How far the fixed effects move when each group is left out.

        Parameters
        ----------
        group : str, optional
            A grouping factor; by default that with the most levels.
        refit : bool
            False holds the variances and takes one Newton step, which for a linear model is exact.
            True refits without each group, and adds the other parameters' values in those fits.
        n_jobs, progress
            For the refits.

        Returns
        -------
        DataFrame
            By level: `rows`, `cooks_distance`, and for each coefficient the estimate less that
            without the group, in standard errors.
        """
        name = self._grouping_name(group)
        g = next(g for g in self._model.matrices.groupings if g.name == name)
        return influence_table(self.record(), g, check_flag(refit, "refit"), n_jobs, progress)

    def check_residuals(self, n_sim: int = 250, *, seed: Seed = 0) -> ResidualCheck:
        """Test the fit against responses simulated from it, in the manner of R's DHARMa.

        Parameters
        ----------
        n_sim : int
        seed : int or Generator, optional

        Returns
        -------
        ResidualCheck
            With `table`, `residuals`, `ok` and `plot()`.
        """
        count = check_int(n_sim, "n_sim", 20, MOST_REPLICATES)
        return check_residuals(self.record(), self._index, count, make_rng(seed))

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
        fixed = self._coef_table(self._uncertainty())
        if self.ddf != "normal":
            facts["Degrees of freedom"] = METHODS[self.ddf]
            fixed = fixed.iloc[:, :-2]
        tables = {"Random effects": random, "Fixed effects": fixed}
        for name, part in self._components().items():
            facts[f"{name}formula"] = part.formula
            tables[f"{TITLES[name]}: random effects"] = part.random_table()
            tables[TITLES[name]] = part.coef_table()
        tables = {title: table for title, table in tables.items() if len(table)}
        title = "Linear mixed model" if linear else "Generalised linear mixed model"
        advice = [] if self.unidentified else few_groups_advice(self.record(), self.ddf)
        return Summary(title, facts, tables, [*self._notes, *self._doubts, *advice])

    def plot(self, ax: Axes | None = None) -> Axes:
        """Pearson residuals against fitted values, with their binned means.

        Parameters
        ----------
        ax : Axes, optional
        """
        from statera.mixed.plots import residual_plot

        return residual_plot(self.fittedvalues, self._scaled_residuals(), ax)

    def compare_r(self) -> Comparison:
        """Refit with tightly converged lme4 or glmmTMB, and weigh the tests and marginal means
        against lmerTest, pbkrtest, car and emmeans, where R has them."""
        from statera.mixed.r.inference import compare

        with unchecked():
            return compare(self, self._spec, self._rows, self._fixed)
