"""The result of glmer and lmer."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, Literal, Self, TypedDict, Unpack, overload

import numpy as np
import pandas as pd

from statera._core.arguments import (
    check_choice,
    check_flag,
    check_float,
    check_int,
    check_probability,
)
from statera._core.checked_inference import CheckedInference, unchecked
from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.seeds import Seed, make_rng
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import IntArray
from statera._core.wald import critical_value, two_sided
from statera._inputs.types import Matrix, Metric, Table, Vector
from statera._r.counterpart import Counterpart
from statera.mixed import summaries
from statera.mixed.base import DATA_ATTRIBUTES, MixedResult
from statera.mixed.building import build_model
from statera.mixed.components import Component, make_component
from statera.mixed.diagnostics.doubts import Doubts
from statera.mixed.diagnostics.explained import variances
from statera.mixed.diagnostics.influence import influence_table
from statera.mixed.diagnostics.residual_check import ResidualCheck, check_residuals
from statera.mixed.engine.fit import Estimate
from statera.mixed.inference import hypotheses, intervals, refits
from statera.mixed.inference.bootstrap import MOST_REPLICATES, Replicates, bootstrap
from statera.mixed.inference.combinations import WaldTest
from statera.mixed.inference.fixed_part import FixedPart
from statera.mixed.inference.hypotheses import Hypothesis
from statera.mixed.inference.methods import Uncertainties
from statera.mixed.inference.quantities import reported_coefficients
from statera.mixed.inference.uncertainty import Uncertainty
from statera.mixed.inputs import Ddf, PerRow, Specification, check_ddf
from statera.mixed.means.averages import Averages, joint_tests
from statera.mixed.means.grid import At, Grid, Names, Weighting
from statera.mixed.means.results import MarginalMeans
from statera.mixed.model import MixedModel, fit_model
from statera.mixed.prediction.adapters import ModelNames, marginaleffects_model
from statera.mixed.prediction.categories import category_table
from statera.mixed.prediction.conditional import linear_predictors
from statera.mixed.prediction.intervals import PredictedRows, chosen_groups, with_errors
from statera.mixed.prediction.moments import PREDICTIONS, RowDistributions
from statera.mixed.prediction.one_term import choose_term, term_table
from statera.mixed.r.exchange.counterpart import mixed_counterpart
from statera.mixed.r.exchange.subject import Subject
from statera.mixed.simulate import Sampler
from statera.mixed.smooths.table import SMOOTHS, basis_notes, empty_table, smooth_table
from statera.mixed.space.residuals import row_places
from statera.mixed.space.variogram import MOST_BINS, semivariogram

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison

__all__ = ["DATA_ATTRIBUTES", "GlmerResult", "MixedResult", "fit_specification"]

Part = Literal["cond", "zi", "disp"]
Prediction = Literal["link", "response", "conditional", "zprob", "zlink", "disp", "prob"]
Interval = Literal["confidence", "prediction"]


class _Options(TypedDict, total=False):
    """The arguments of `predict` that leave the type of its result alone."""

    type: Prediction
    group_effects: bool | str | Sequence[str]
    allow_new_levels: bool
    offset: PerRow
    alpha: float
    weights: PerRow
    seed: Seed


def fit_specification(
    spec: Specification, started: float, data: Table | None = None, progress: bool | None = None
) -> GlmerResult:
    """Fit the model. `started` is the clock's reading when the user's call began."""
    model, index, notes = build_model(spec)
    model, estimate, remarks = fit_model(model, spec.points, spec.reml, progress)
    result = GlmerResult(model, estimate, notes + remarks, spec, index, data)
    result.seconds = time.perf_counter() - started
    return result


@stored("mixed.result", was="mixed.glmer_results.GlmerResult")
class GlmerResult(MixedResult, CheckedInference):
    """A fitted linear or generalised linear mixed model.

    Attributes
    ----------
    formula, family, link : str
    params : Series
        The fixed effects, under R's names.
    bse, tvalues, df, pvalues : Series
        Their standard errors, Wald statistics, degrees of freedom and p-values.
    ddf : {"satterthwaite", "kenward-roger", "normal"}
        The source of `df`, `pvalues`, `conf_int()` and, by default, of every table.
    cov_re : dict of DataFrame
        The covariance matrix of the random effects, by grouping factor.
    random_effects, random_effects_sd : dict of DataFrame
        The conditional modes and standard deviations, one row per level, by grouping factor.
    random_effects_cov : dict of array
        The conditional covariance matrix of each level's effects.
    term_params : dict of Series
        The parameters of each other random term, such as the sd and range of spatial(x, y).
    term_effects : dict of Series
        Those terms' effects, by site, area or level. Smooths have none here.
    smooths : DataFrame
        The effective degrees of freedom and the test of each s() term.
    correlation : Series or None
        The parameters of the residuals' `correlation=`, under nlme's names.
    sigma : float
        The residual standard deviation (Gaussian), or the root of R's dispersion (Gamma, inverse
        Gaussian). It is NaN where a dispformula makes it vary, and 1 in other families.
    theta : float
        The constant dispersion parameter of the other families, such as the negative binomial's
        size, in variance = mu + mu^2 / theta; otherwise NaN.
    family_params : dict
        The Tweedie family's "power", or the t family's "df". It is empty in other families.
    thresholds : Series or None
        Those between an ordinal model's categories. Its `params` start with their coefficients.
    cluster : str or None
        The column whose clusters give robust standard errors.
    zi, disp : Component or None
        The estimates of `ziformula` and `dispformula`: `params`, `bse`, `pvalues`, `cov_params`,
        `cov_re`, `random_effects` and `coef_table()`.
    fittedvalues, resid : Series
        The fitted means, with the group effects, and the response minus those.
    llf, aic, bic : float
        The log-likelihood, and the information criteria.
    reml : bool
        If true, `llf` is the restricted log-likelihood.
    nobs : int
        The number of rows used.
    n_parameters : int
        Fixed effects, covariance parameters and the scale, as AIC and BIC count them.
    converged : bool
    singular : bool
        Whether a variance is zero or a correlation is 1 or -1.
    unidentified : tuple of (grouping factor, effect)
        Random effects that the fixed effects absorb, which leaves their variance unknown.
    nAGQ : int
        Quadrature nodes per random effect; 1 is Laplace's approximation.
    solver : {"exact", "iterative"}
    monte_carlo : MonteCarlo or None
        The iterative solver's `llf_error`, `estimate_error` and `probes`.
    optimiser : dict
        Likelihood evaluations, and the distance left to the optimum in standard errors.
    model : ModelNames
        The names that statsmodels' `summary_col` reads.
    seconds : float
        The time that the fit took.
    """

    _data_attributes = (*DATA_ATTRIBUTES, "_spec", "_index")
    _kept_uncertainty: Uncertainty | None = None  # set by `remove_data`
    zi: Component | None = None
    disp: Component | None = None
    thresholds: pd.Series | None = None
    cluster: str | None = None

    def __init__(
        self,
        model: MixedModel,
        estimate: Estimate,
        notes: list[str],
        spec: Specification,
        index: pd.Index,
        source: Table | None = None,
    ) -> None:
        super().__init__(model, estimate, notes, spec.raw)
        self._spec, self._index, self._source = spec, index, source
        family = model.response.family
        self.family, self.link, self.reml = family.name, family.link, spec.reml
        reported = np.nan if "disp" in model.others else family.sigma(estimate.scale)
        if family.distribution.has_sigma:
            self.sigma, self.theta = reported, np.nan
        else:
            self.sigma, self.theta = 1.0, reported if family.distribution.power else np.nan
        self.family_params = summaries.shape_parameters(self.record())
        if family.categories:
            names, weights = reported_coefficients(model)
            self.params = pd.Series(weights @ estimate.all_beta, pd.Index(names, dtype=object))
            gaps = [estimate.others[name].beta.item() for name in family.ratings.constants]
            cuts = family.ratings.layout @ gaps - estimate.beta[0]
            self.thresholds = pd.Series(cuts, family.ratings.threshold_names)
        self.cluster = spec.cluster
        if self.cluster is not None:
            self._uncertainty()  # so that clusters that cannot be used are refused at once
        for name in family.modelled:
            uncertainty = self._uncertainties.of_predictor(
                name, self._method_for(None if self.cluster else "normal")
            )
            setattr(
                self, name, make_component(model.others[name], estimate.others[name], uncertainty)
            )

    # What the methods share. Cached values are worked out on first use, and never stored.

    @cached_property
    def _source(self) -> Table | None:
        """The user's own table, from which `update` reads further columns. It is never stored."""
        return None

    @cached_property
    def _rows(self) -> IntArray:
        """The positions, in the user's table, of the rows in use."""
        return refits.rows_in_use(self._spec, self._index)

    @cached_property
    def _fixed(self) -> FixedPart:
        return FixedPart(self.record(), self._rows)

    @cached_property
    def _uncertainties(self) -> Uncertainties:
        cluster = None if self.cluster is None else (self.cluster, self._rows)
        return Uncertainties(self.record(), cluster)

    def _method_for(self, ddf: str | None) -> str:
        """The method asked for, checked, or else the fit's own."""
        return check_ddf(
            self.ddf if ddf is None else ddf, self._spec.is_linear, self.reml, self.cluster
        )

    def _uncertainty(self, ddf: str | None = None) -> Uncertainty:
        """The covariance of `params` and their degrees of freedom."""
        if kept := self._kept_uncertainty:  # the data are gone
            if ddf in (None, kept.method):
                return kept
            if ddf == "normal":
                return replace(kept, method=ddf) if self.cluster else Uncertainty.normal(kept.plain)
        return self._uncertainties.of_params(self._method_for(ddf))

    @cached_property
    def _doubts(self) -> Doubts:
        """Why the tests may reject too often. A fit alone does not pay for these checks."""
        if not self.converged or self._bare_groupings is not None:
            return Doubts([], [], [])
        if self.cluster is not None:
            return Doubts.of_robust(self._uncertainty(), list(self.params.index))
        return Doubts.of_model(
            self.record(), lambda: self._fixed, self.ddf, bool(self.unidentified)
        )

    def _inference_warnings(self) -> list[str]:
        return [*self._doubts.warnings, *self._doubts.few_groups]

    def _check_tests(self, allow_for_few_groups: bool) -> None:
        """Warn once of any doubts, but not of few groups in a call that is itself the remedy."""
        if allow_for_few_groups and "_unsaid" not in vars(self):
            self._unsaid = self._doubts.warnings
        self._check_inference()

    def _part(
        self, component: str, ddf: str | None, bootstrapped: bool = False
    ) -> tuple[FixedPart, Uncertainty]:
        """One linear predictor, under glmmTMB's name for it."""
        family, method = self._model.response.family, self._method_for(ddf)
        if check_choice(component, "component", ["cond", *family.modelled]) == "cond":
            self._check_tests(ddf is not None or bootstrapped)
            return self._fixed, self._uncertainties.of_predictor("mean", method)
        if family.categories:
            raise InputError(
                "For an ordinal model's scale, see fit.disp, or use st.mixed.lr_test()."
            )
        uncertainty = self._uncertainties.of_predictor(
            component, method if self.cluster else "normal"
        )
        return FixedPart(self.record(), self._rows, component), uncertainty

    def _has_f_tests(self, uncertainty: Uncertainty) -> bool:
        """A dispformula under ML keeps glmmTMB's chi-square tests, unless ddf= asks otherwise."""
        return self._spec.family.is_linear or (
            self._spec.is_linear and uncertainty.method != "normal"
        )

    def _components(self) -> dict[str, Component]:
        return {name: part for name, part in (("zi", self.zi), ("disp", self.disp)) if part}

    def _distributions(self) -> RowDistributions:
        etas = linear_predictors(self._estimate, self._model.all_matrices)
        return RowDistributions(self._model.response.family, etas, self._estimate.scale)

    def _scaled_residuals(self) -> pd.Series:
        """Pearson residuals, of variance near 1."""
        return self.residuals("pearson") / (1 if np.isnan(self.sigma) else self.sigma)

    # Estimates

    @property
    def ddf(self) -> str:
        """The method that gives the degrees of freedom."""
        return self._kept_uncertainty.method if self._kept_uncertainty else self._spec.ddf

    def cov_params(self) -> pd.DataFrame:
        """The covariance of `params`: robust with `cluster`, and adjusted under Kenward-Roger."""
        names = self.params.index
        # Satterthwaite's method leaves a linear model's covariance alone, so it need not be run.
        unchanged = self.ddf == "satterthwaite" and self._bare_groupings is None
        unchanged = unchanged and self._model.is_linear and self.cluster is None
        covariance = self._estimate.cov_beta if unchanged else self._uncertainty().covariance
        return pd.DataFrame(covariance, names, names, copy=True)

    @property
    def df(self) -> pd.Series:
        """Each coefficient's degrees of freedom; infinite for the normal distribution."""
        return pd.Series(self._uncertainty().df(np.eye(len(self.params))), self.params.index)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the Wald statistics, on `df` degrees of freedom."""
        self._check_inference()
        return pd.Series(two_sided(self.tvalues.to_numpy(), self.df.to_numpy()), self.params.index)

    def coef_table(self, ddf: Ddf | None = None) -> pd.DataFrame:
        """Estimates, standard errors, statistics and p-values, under R's headings.

        A table with a column `df` has two p-values. "Pr(>|t|)" is the one to report: it comes from
        the t distribution with those degrees of freedom, and equals `pvalues`. "Pr(>|z|)" comes
        from the normal distribution, as if the variances were known, so it is too small when
        groups are few. It is there for programs that read that column.

        Parameters
        ----------
        ddf : {"satterthwaite", "kenward-roger", "normal"}, optional
            In place of the fit's own.
        """
        uncertainty = self._uncertainty(ddf)
        self._check_tests(ddf is not None)
        return summaries.coefficient_table(self.params, uncertainty)

    def conf_int(
        self,
        alpha: float = 0.05,
        *,
        method: Literal["wald", "profile", "bootstrap"] = "wald",
        parameters: list[str] | None = None,
        n_boot: int = 500,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Intervals with coverage 1 - alpha, in columns `lower` and `upper`.

        Parameters
        ----------
        method : {"wald", "profile", "bootstrap"}
            Wald intervals cover the fixed effects. Profile-likelihood and parametric-bootstrap
            percentile intervals also cover the deviations, correlations and the scale, named as
            in lme4's confint(oldNames = FALSE). A REML fit is profiled by ML, as in lme4.
        n_boot, seed, n_jobs, progress
            As in `bootstrap`.
        parameters : list of str, optional
            Only these; profiling then takes less time. Those of `ziformula` and `dispformula` start
            with "zi~" and "disp~", and have Wald intervals only if named here.
        """
        check_choice(method, "method", ("wald", "profile", "bootstrap"))
        alpha = check_probability(alpha, "alpha")
        self._check_tests(method != "wald")
        if method == "wald":
            half = critical_value(alpha, self.df.to_numpy()) * self.bse
            own = pd.DataFrame({"lower": self.params - half, "upper": self.params + half})
            return (
                own
                if parameters is None
                else intervals.wald(own, self._components(), parameters, alpha)
            )
        if not self.converged:
            raise InputError(f"The fit did not converge, so it has no {method} intervals.")
        if method == "profile":
            return intervals.profile(self.record(), parameters, alpha, n_jobs, progress)
        replicates = Replicates(n_boot, seed, n_jobs, progress)
        return intervals.percentile(self.record(), parameters, alpha, replicates)

    @cached_property
    def _smooths(self) -> pd.DataFrame:
        return smooth_table(self.record())

    @property
    def smooths(self) -> pd.DataFrame:
        """One row for each s() term, as in the summary of mgcv.

        `edf` is its effective degrees of freedom, of which a straight line has 1 and its basis
        allows `max_edf`. `pvalue` tests whether the smooth is zero everywhere, by a chi-square
        `statistic` on about `ref_df` degrees of freedom.
        """
        if self._bare_groupings is None:
            return self._smooths.copy()
        return self._kept_summary.tables.get(SMOOTHS, empty_table()).copy()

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

    # Tests and marginal means

    def anova(
        self,
        type: Literal[1, 2, 3, "I", "II", "III"] = 3,
        *,
        ddf: Ddf | None = None,
        component: Part = "cond",
        method: Literal["wald", "lrt", "bootstrap"] = "wald",
        n_boot: int = 999,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """A test of each fixed term.

        Parameters
        ----------
        type : {3, 2, 1}
            3 tests a factor's unweighted marginal means, whatever the contrasts, and with
            interacting covariates at zero. 2 tests a term after all that do not contain it, and 1
            after the earlier ones.
        ddf : {"satterthwaite", "kenward-roger", "normal"}, optional
            In place of the fit's own.
        component : {"cond", "zi", "disp"}
            The mean's formula, `ziformula` or `dispformula`.
        method : {"wald", "lrt", "bootstrap"}
            Wald tests are F tests, or chi-squares where `ddf` is "normal". "lrt" refits by maximum
            likelihood under each hypothesis, and "bootstrap" gives those likelihood-ratio tests
            p-values by the parametric bootstrap.
        n_boot, seed, n_jobs, progress
            For the bootstrap.
        """
        if isinstance(type, MixedResult):
            raise InputError("To compare fits, use st.mixed.anova(a, b).")
        part, uncertainty = self._part(component, ddf, method == "bootstrap")
        kind = hypotheses.read_type(type)
        if check_choice(method, "method", ("wald", "lrt", "bootstrap")) == "wald":
            return hypotheses.anova_table(
                part,
                kind,
                uncertainty,
                self._has_f_tests(uncertainty),
            )
        replicates = Replicates(n_boot, seed, n_jobs, progress) if method == "bootstrap" else None
        return refits.anova_table(self.record(), part, kind, replicates)

    def joint_tests(
        self, by: Names = None, *, at: At = None, ddf: Ddf | None = None, component: Part = "cond"
    ) -> pd.DataFrame:
        """A Wald test of each main effect and interaction, within each level of `by`.

        These are the tests of simple effects, as in emmeans' joint_tests(). They compare unweighted
        marginal means, with covariates at their means. A covariate is tested by its slope there.

        Parameters
        ----------
        by, at, ddf, component
            As in `emmeans`.
        """
        part, uncertainty = self._part(component, ddf)
        return joint_tests(part, uncertainty, self._spec, by, at)

    def test(
        self,
        matrix: Hypothesis,
        value: float | Vector = 0.0,
        *,
        alpha: float = 0.05,
        ddf: Ddf | None = None,
    ) -> WaldTest:
        """Test that linear combinations of the coefficients all equal `value`.

        Parameters
        ----------
        matrix : array, DataFrame, dict or names
            One row per restriction and one column per coefficient; a DataFrame or dict may name
            only those that it uses. Names alone test that those coefficients equal `value`.
        value : number, or one per row
        alpha : float
            For the interval of each combination.
        ddf : {"satterthwaite", "kenward-roger", "normal"}, optional
            In place of the fit's own.
        """
        uncertainty = self._uncertainty(ddf)
        self._check_tests(ddf is not None)
        return hypotheses.linear_test(matrix, value, self.params, uncertainty, alpha)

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
            The tests of `anova`, which are the default for a linear model and wherever `ddf` or
            `cluster` is set; likelihood-ratio tests, the default otherwise; or those with p-values
            by the parametric bootstrap. Only the first are robust under `cluster`.
        ddf : {"satterthwaite", "kenward-roger", "normal"}, optional
            For "wald", in place of the fit's own.
        n_boot, seed, n_jobs, progress
            For the bootstrap.
        """
        usual = "wald" if self._spec.family.is_linear or ddf or self.ddf != "normal" else "lrt"
        chosen = check_choice(method or usual, "method", ("wald", "lrt", "bootstrap"))
        self._check_tests(ddf is not None or chosen == "bootstrap")
        if chosen == "wald":
            return hypotheses.drop1_table(*self._part("cond", ddf))
        replicates = Replicates(n_boot, seed, n_jobs, progress) if chosen == "bootstrap" else None
        return refits.drop1_table(self.record(), self._spec, self._rows, self._fixed, replicates)

    def emmeans(
        self,
        specs: Names = None,
        by: Names = None,
        *,
        at: At = None,
        type: Literal["link", "response", "prob"] = "link",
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
        type : {"link", "response", "prob"}
            "response" undoes the link, or a log or square root of the response, after averaging.
            In an ordinal model, "link" is the latent variable, measured from the mean threshold.
            "prob" averages each category's probability over the grid, and "response" the rating.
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
            With `table`, `pairs()`, `contrast()`, `letters()`, `joint_tests()` and `plot()`.

        Examples
        --------
        >>> import statera as st
        >>> data = {"y": [1, 2, 4, 3, 7, 9, 8, 9], "f": list("ab") * 4, "g": list("aabbccdd")}
        >>> st.lmer("y ~ f + (1 | g)", data).emmeans("f").table["estimate"].round(2).tolist()
        [5.0, 5.75]
        """
        part, uncertainty = self._part(component, ddf)
        if self.family == "ordinal" and type in ("prob", "response"):
            fitted = self.record()
            parts = [part, *(FixedPart(fitted, self._rows, name) for name in self._components())]
            grids = [Grid(each, at, weights, parts) for each in parts]
            uncertainty = self._uncertainties.of_all(self._method_for(ddf))
            averages = Averages(grids[0], uncertainty, self._spec, specs, by, alpha)
            return averages.of_ratings(type, offset, fitted, grids, self._rows)
        averages = Averages(Grid(part, at, weights), uncertainty, self._spec, specs, by, alpha)
        return averages.means(type, offset, self._rows)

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
        averages = Averages(Grid(part, at, weights), uncertainty, self._spec, specs, by, alpha)
        return averages.trends(var)

    # Predictions and draws

    @property
    def fittedvalues(self) -> pd.Series:
        """Fitted means, with the group effects."""
        return self.predict(type="response")

    @property
    def resid(self) -> pd.Series:
        """Response minus fitted mean."""
        return self.residuals("response")

    def residuals(self, type: Literal["deviance", "pearson", "response"] = "deviance") -> pd.Series:
        """One residual per row.

        Parameters
        ----------
        type : {"deviance", "pearson", "response"}
            As in lme4, so not divided by a constant `sigma`. The deviance compares with the row's
            own best mean and zero-inflation, at the fitted dispersion.
        """
        check_choice(type, "type", ("deviance", "pearson", "response"))
        return pd.Series(self._distributions().residuals(self._model.response, type), self._index)

    @overload
    def predict(
        self,
        newdata: Table | None = ...,
        *,
        se: Literal[False] = ...,
        interval: None = ...,
        **options: Unpack[_Options],
    ) -> pd.Series: ...

    @overload
    def predict(
        self,
        newdata: Table | None = ...,
        *,
        se: bool = ...,
        interval: Interval | None = ...,
        **options: Unpack[_Options],
    ) -> pd.DataFrame: ...

    def predict(
        self,
        newdata: Table | None = None,
        *,
        type: Prediction = "link",
        group_effects: bool | str | Sequence[str] = True,
        allow_new_levels: bool = False,
        offset: PerRow = None,
        se: bool = False,
        interval: Interval | None = None,
        alpha: float = 0.05,
        weights: PerRow = None,
        seed: Seed = 0,
    ) -> pd.Series | pd.DataFrame:
        """Predict for the fitted rows or for new ones; a row with a missing value gets NaN.

        Parameters
        ----------
        newdata : table, optional
        type : {"link", "response", "conditional", "zprob", "zlink", "disp", "prob"}
            As in glmmTMB. "response" is the expected value, and "conditional" that without the
            extra zeros, whose chance is "zprob" and its logit "zlink". "disp" is each row's
            `sigma` or `theta`. In an ordinal model, "prob" gives a DataFrame with a column for each
            category (under each of fit, se, lower and upper, with `se`), and "response" the mean
            rating. Categories that are not numbers count as 1, 2 and so on.
        group_effects : bool, or names of grouping factors
            The effects of the others are set to zero; False is lme4's re.form = NA.
        allow_new_levels : bool
            Give an unseen group a random effect of zero, with the spread between groups as its
            error. An unseen level of a fixed effect is always an error.
        offset : column name, or one number per row
            Needed with `newdata` if the fit's offset was passed as numbers.
        se : bool
            True is the same as interval="confidence".
        interval : {"confidence", "prediction"}, optional
            For the predicted quantity, or for a new response. The latter takes the groups whose
            effects are left out to be new ones, and is simulated unless the model is linear.
        alpha : float
        weights : column name, or one number per row
            The trials or precisions of `newdata`, for a prediction interval.
        seed : int or Generator, optional
            For a simulated interval.

        Returns
        -------
        Series, or with `se` or `interval` a DataFrame with columns fit, se, lower and upper.
        """
        check_choice(type, "type", [*PREDICTIONS, *["prob"] * (self.family == "ordinal")])
        if interval is not None:
            check_choice(interval, "interval", ("confidence", "prediction"))
        fitted, for_response = self.record(), interval == "prediction"
        if for_response and type != "response" and (type != "link" or self.link != "identity"):
            raise InputError("A prediction interval is for the response; pass type='response'.")
        rows = PredictedRows(
            fitted, self._index, chosen_groups(fitted, group_effects), for_response
        )
        if newdata is not None:
            rows.read(newdata, self._spec, allow_new_levels, offset, weights)
        elif offset is not None or weights is not None:
            raise InputError(
                "offset= and weights= apply to newdata; the fitted rows keep their own."
            )
        uncertainty = None
        if check_flag(se, "se") or interval is not None:
            alpha = check_probability(alpha, "alpha")
            uncertainty = self._uncertainties.of_predictor("mean", self.ddf)
            if self.cluster is not None:
                rows.fitted = self._uncertainties.with_robust_covariance()
                uncertainty = replace(uncertainty, plain=uncertainty.covariance)
        if type == "prob":
            return category_table(rows, uncertainty, alpha)
        if type == "link" and self.family == "ordinal":  # the thresholds hold the intercept
            mean = rows.matrices["mean"]
            rows.matrices["mean"] = replace(mean, x=mean.x * (np.arange(mean.x.shape[1]) > 0))
        if uncertainty is None:
            return pd.Series(rows.spread(rows.distributions().predict(type)), rows.index)
        return with_errors(rows, type, uncertainty, alpha, make_rng(seed))

    def predict_term(
        self, term: str | None = None, newdata: Table | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """One term's own part of the linear predictor, such as a smooth's curve, a field, or the
        breeding values of a pedigree.

        Parameters
        ----------
        term : str, optional
            A key of `term_params`; by default the first.
        newdata : table, optional
            It needs only the term's columns. By default a smooth is given on a grid, and any other
            term at its own sites or levels.
        alpha : float

        Returns
        -------
        DataFrame
            With columns `estimate`, `se`, `lower` and `upper`.
        """
        fitted = self.record()
        chosen = choose_term(fitted, term, "term such as s(), spatial() or car()")
        return term_table(fitted, chosen, newdata, check_probability(alpha, "alpha"))

    def simulate(
        self, n_sim: int = 1, *, new_effects: bool = True, seed: Seed = None
    ) -> pd.DataFrame:
        """Draw responses from the fitted model, in `n_sim` columns; `seed` makes them repeatable.

        Binomial draws are shares of each row's trials. `new_effects=False` keeps the estimated
        group effects (lme4's use.u = TRUE).
        """
        count, rng = check_int(n_sim, "n_sim", 1, MOST_REPLICATES), make_rng(seed)
        require_memory(16.0 * count * self.nobs, "The simulation", "Lower n_sim.")
        fresh = check_flag(new_effects, "new_effects")
        sampler = Sampler(self._model, self._estimate, fresh)
        draws = [sampler.draw(rng) for _ in range(count)]
        return pd.DataFrame(np.column_stack(draws), self._index)

    def bootstrap(
        self,
        n_boot: int = 500,
        *,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Estimates refitted to simulated responses, one row per replicate (lme4's bootMer).

        There are `n_boot` rows, drawn from `seed`; `n_jobs` and `progress` set the workers and the
        progress bar. A replicate that cannot be fitted is a row of NaN, with a warning.
        """
        return bootstrap(self.record(), Replicates(n_boot, seed, n_jobs, progress))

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
        started = time.perf_counter()
        spec = refits.update(self._spec, self._source, formula, data, changes)
        return fit_specification(spec, started, self._source if data is None else data)

    # Diagnostics and reports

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
        if self._bare_groupings is not None:
            return self._kept_summary
        return summaries.with_residuals(self._summary_of_estimates(), self._scaled_residuals())

    def _summary_of_estimates(self) -> Summary:
        fitted, uncertainty = self.record(), self._uncertainty()
        smooths = self.smooths
        return summaries.summary_of_estimates(
            fitted,
            self._method(),
            self._fit_facts(),
            self._random_table(),
            summaries.coefficient_table(self.params, uncertainty),
            uncertainty,
            self._components(),
            smooths,
            [*self._notes, *chain.from_iterable(self._doubts), *basis_notes(fitted, smooths)],
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Pearson residuals against fitted values, with their binned means.

        Parameters
        ----------
        ax : Axes, optional
        """
        from statera.mixed.plots import residual_plot

        return residual_plot(self.fittedvalues, self._scaled_residuals(), ax)

    def plot_smooth(
        self, ax: Axes | None = None, *, term: str | None = None, alpha: float = 0.05
    ) -> Axes:
        """A smooth on the scale of the linear predictor: a curve in its band, or a surface.

        Parameters
        ----------
        ax : Axes, optional
        term : str, optional
            As `smooths` names it; by default the first.
        alpha : float
            The band covers 1 - alpha of the curve, on average.
        """
        from statera.mixed.term_plots import smooth_plot

        return smooth_plot(self.record(), term, check_probability(alpha, "alpha"), ax)

    def plot_map(
        self,
        ax: Axes | None = None,
        *,
        term: str | None = None,
        se: bool = False,
        coords: Matrix | None = None,
    ) -> Axes:
        """A map of a spatial term, on the scale of the linear predictor.

        Parameters
        ----------
        ax : Axes, optional
        term : str, optional
            A field, a smooth of two variables, or a term for areas; by default the first.
        se : bool
            Map the standard error. For a field, it is that of a prediction with average covariates.
        coords : table or GeoDataFrame, optional
            Needed for areas: the two coordinates or the shape of each, with its label as the index.
        """
        from statera.mixed.term_plots import map_plot

        return map_plot(self.record(), term, check_flag(se, "se"), coords, ax)

    def variogram(
        self,
        coords: Sequence[str] | Matrix | None = None,
        *,
        bins: int = 12,
        max_distance: float | None = None,
        metric: Metric | None = None,
        seed: Seed = 0,
    ) -> pd.DataFrame:
        """Whether nearby residuals are alike: half their mean squared difference, by distance.

        Parameters
        ----------
        coords : column names, or a table with the data's rows, optional
            By default the coordinates of the fit's spatial term.
        bins : int
        max_distance : float, optional
            By default a third of the region's diagonal.
        metric : {"euclidean", "geodesic"}, optional
            By default "geodesic", in km, for columns that are named as longitude and latitude.
        seed : int or Generator, optional
            For the band, and for sampling pairs where a bin has more than 20,000.

        Returns
        -------
        DataFrame
            `distance`, `pairs`, the `semivariance` of the scaled Pearson residuals, and the 95%
            band of shuffled residuals in `lower` and `upper`. Values below the band at short
            distances show dependence that the model lacks. Values above it are usual once a field
            has been fitted, since it absorbs what neighbours share.
        """
        places = row_places(self.record(), coords, metric, self._source, self._rows)
        count = check_int(bins, "bins", 1, MOST_BINS)
        limit = None if max_distance is None else check_float(max_distance, "max_distance", 0)
        residuals = self._scaled_residuals().to_numpy()
        return semivariogram(places, residuals, count, limit, make_rng(seed))

    def plot_variogram(
        self,
        ax: Axes | None = None,
        *,
        coords: Sequence[str] | Matrix | None = None,
        bins: int = 12,
        max_distance: float | None = None,
        metric: Metric | None = None,
    ) -> Axes:
        """The variogram of the residuals, in the band of independent ones.

        Parameters
        ----------
        ax : Axes, optional
        coords, bins, max_distance, metric
            As in `variogram`.
        """
        from statera.mixed.space.plots import variogram_plot

        table = self.variogram(coords, bins=bins, max_distance=max_distance, metric=metric)
        return variogram_plot(table, ax)

    def remove_data(self) -> Self:
        """Drop the data and its row labels, in place, so that the fit can be shared.

        The estimates, their tests and the summary stay, but for its table of residuals. So do the
        groups' labels and effects, unless a grouping factor has one level per row. What needs the
        data raises `DataRemovedError`.
        """
        if self._bare_groupings is None:
            self._kept_summary: Summary = self._summary_of_estimates()
            self._kept_uncertainty = self._uncertainty()
        for name, component in self._components().items():
            setattr(self, name, component.without_rows(self.nobs))
        parts = self._estimate.others.items()
        others = {name: replace(part, modes=[], terms=()) for name, part in parts}
        self._estimate = replace(self._estimate, others=others)
        return super().remove_data()

    # Other packages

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
        cov = self._uncertainties.of_all(self.ddf).covariance
        if len(cov) < len(self._estimate.all_beta):  # a linear model with a dispformula
            cov = self._estimate.cov_fixed
        return marginaleffects_model(
            fitted, self._spec, self._rows, chosen_groups(fitted, group_effects), cov, kind
        )

    def compare_r(self) -> Comparison:
        """Refit with tightly converged lme4 or glmmTMB, and weigh the tests and marginal means
        against lmerTest, pbkrtest, car and emmeans, where R has them.

        A model with smooths, other structured terms or `correlation=` is rebuilt in R from its
        definition, and refitted by mgcv, nlme, glmmTMB or metafor if one of them can.
        """
        from statera.mixed.r.inference import compare
        from statera.mixed.r.terms.check import compare_structured, is_structured

        with unchecked():
            if is_structured(self.record()):
                found = compare_structured(self, self._spec, self._rows)
            else:
                found = compare(self, self._spec, self._rows, self._fixed, fit_specification)
        return self._with_script(found)

    def _counterpart(self, portable: bool) -> Counterpart:
        subject = Subject(
            self.record(),
            self._spec,
            self.params,
            self.variance_components(),
            lambda: self._uncertainty("satterthwaite").slopes,
        )
        return mixed_counterpart(subject, portable)
