"""The result of tail regression."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from statera._core.arguments import (
    check_choice,
    check_flag,
    check_int,
    check_probability,
)
from statera._core.errors import InputError
from statera._core.seeds import Seed
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray
from statera._inputs.types import Table
from statera.mixed.base import DATA_ATTRIBUTES, MixedResult
from statera.mixed.engine.fit import Estimate
from statera.mixed.inference.lrtest import LRTest
from statera.mixed.model import MixedModel
from statera.tail.comparators.cross_validation import CrossValidation, cross_validate
from statera.tail.comparators.estimators import single_grouping
from statera.tail.diagnostics.backtest import Backtest, backtest
from statera.tail.distributions import GPD, PARETO
from statera.tail.fitted import FittedTail
from statera.tail.inference import clusters, theorem
from statera.tail.inference.lrtest import lr_test
from statera.tail.inference.predictors import index_table
from statera.tail.inputs import Selection
from statera.tail.prediction import return_levels, tables
from statera.tail.thresholds.stability import default_quantiles, stability

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison

MOST_REPEATS = 10_000
_SOURCES = {"observed": "observed information", "theorem": "Theorem 1", "cluster": "by cluster"}


@stored("tail.result", was="tail.results.TailResult")
class TailResult(MixedResult):
    """A fitted tail regression.

    Coefficients act on the logarithm of the tail index or, with `model="gpd"`, on the shape
    itself. `llf` is the log-likelihood of the log-excesses or excesses, which `nobs` counts.
    An attribute that the model lacks is None.

    Each prediction is a table with an estimate and its bounds `lower` and `upper`, by group or by
    row of `newdata`. A list of probabilities, values or periods adds an outer level to its index.

    Attributes
    ----------
    model : {"pareto", "gpd"}
    formula : str
    params : Series
        The fixed effects, under R's names.
    cov_re, random_effects : dict of DataFrame
        By grouping factor, the covariance of the random effects and their conditional modes.
    term_params, term_effects : dict of Series
        The parameters of each field, network term or smooth, and the effects by site or area.
    llf : float
        The log-likelihood.
    nobs, n_parameters : int
        The exceedances, and the parameters as AIC and BIC count them.
    converged : bool
    singular : bool
        Whether a variance is zero, or a correlation is 1 or -1.
    unidentified : tuple of (grouping factor, effect)
        Random effects that the fixed effects absorb, which leaves their variance unknown.
    nAGQ : int
        Quadrature nodes per random effect; 1 is Laplace's approximation.
    reml : bool
        Always false: the fit is by maximum likelihood.
    optimiser : dict
        Likelihood evaluations, and the distance left to the optimum in standard errors.
    seconds : float
        The time that the fit took.
    groups : DataFrame
        Each group's rows, threshold and exceedances, including groups left out. With `scale=`,
        thresholds are those at the data's average covariates.
    cov_type : {"observed", "theorem", "cluster"}
        The source of `bse`, `pvalues` and `conf_int()`.
    curvature, curvature_se : float
        With the automatic threshold, the log of the limiting index over the local one at the
        threshold. It is 0 for an exact power law.
    threshold_params, threshold_bse : Series
        How the threshold moves with the covariates of `scale=`.
    scale_params, scale_bse : Series
        Coefficients of the log scale. In the Pareto model they are those of the threshold.
    scale_cov_re, scale_random_effects : dict of DataFrame
        With `model="gpd"`, as `cov_re` and `random_effects`, for the log scale.
    """

    _data_attributes: ClassVar[tuple[str, ...]] = (*DATA_ATTRIBUTES, "_selection")
    _df: float = np.inf  # of the t distribution behind intervals and tests
    _group_index: tuple[FloatArray, FloatArray, pd.Index] | None = None  # kept by `remove_data`
    model = "pareto"
    curvature: float | None = None
    curvature_se: float | None = None
    threshold_params: pd.Series | None = None
    threshold_bse: pd.Series | None = None
    scale_params: pd.Series | None = None
    scale_bse: pd.Series | None = None
    scale_cov_re: dict[str, pd.DataFrame] | None = None
    scale_random_effects: dict[str, pd.DataFrame] | None = None

    def __init__(
        self,
        model: MixedModel,
        estimate: Estimate,
        notes: list[str],
        selection: Selection,
        cov_type: str,
    ) -> None:
        super().__init__(
            model, estimate, list(dict.fromkeys(selection.notes + notes)), selection.raw
        )
        self._selection = selection
        self._facts = selection.facts()
        self.groups = selection.groups()
        self.model = "pareto" if selection.sample.logarithmic else "gpd"
        self.cov_type = cov_type
        self._covariances = {"observed": estimate.cov_fixed}
        if selection.cluster is not None:
            self.cov_type = "cluster"
            self._df = clusters.degrees_of_freedom(selection.sample.cluster)
            self._covariances["cluster"] = self.record().cluster_covariance()
        if (trend := selection.trend) is not None:
            names = pd.Index(trend.names, dtype=object)
            self.threshold_params = self.scale_params = pd.Series(trend.beta, names)
            errors = np.sqrt(trend.covariance.diagonal())
            self.threshold_bse = self.scale_bse = pd.Series(errors, names)
        errors = np.sqrt(self._covariance(self.cov_type).diagonal())[len(self.params) :]
        if "curvature" in model.others:
            self.curvature = estimate.others["curvature"].beta.item()
            self.curvature_se = errors.item() if len(errors) else np.nan
        if "scale" in model.others:
            self._describe_scale(errors)

    def _describe_scale(self, errors: FloatArray) -> None:
        _, matrices, fit = self.record().parts["scale"]
        names = pd.Index(matrices.columns, dtype=object)
        self.scale_params = pd.Series(fit.beta, names)
        self.scale_bse = pd.Series(errors, names)
        self.scale_cov_re = {}
        self.scale_random_effects = {}
        for g, loading, modes in zip(matrices.groupings, fit.loadings, fit.modes, strict=True):
            effects = pd.Index(g.columns, dtype=object)
            levels = pd.Index(g.levels, name=g.name)
            self.scale_cov_re[g.name] = pd.DataFrame(loading @ loading.T, effects, effects)
            self.scale_random_effects[g.name] = pd.DataFrame(modes @ loading.T, levels, effects)

    @cached_property
    def _fitted(self) -> FittedTail:
        return FittedTail(self._model, self._estimate, self._selection)

    def record(self) -> FittedTail:
        """The model, estimate and thresholds as plain records, for code that builds on a fit."""
        return self._fitted

    def remove_data(self) -> Self:
        """Drop the data and its row labels, in place, so that the fit can be shared.

        The summary, the estimates, `groups` and `tail_index()` stay; a threshold may equal one of
        its group's values. What needs the data raises `DataRemovedError`.
        """
        self.cov_params()  # so that Theorem 1's is kept
        self._group_index = self._first_predictor(None, True)
        return super().remove_data()

    @property
    def _wald_df(self) -> float:
        return self._df

    def _first_predictor(
        self, newdata: Table | None, allow_new: bool
    ) -> tuple[FloatArray, FloatArray, pd.Index]:
        if newdata is None and self._group_index is not None:
            return self._group_index
        return tables.first_predictor(self.record(), newdata, allow_new)

    @property
    def thresholds(self) -> pd.Series:
        """Each group's threshold; NaN where it has none."""
        return self.groups["threshold"]

    @property
    def extremal_index(self) -> float:
        """Storms per extreme row: 0.5 means that extremes come in runs of two on average.

        It needs the rows' times (see `time=`), and is 1 without them or if a group repeats a time.
        """
        return self.record().extremal_index

    @property
    def per_year(self) -> pd.Series | None:
        """Each group's rows in a year, from the dates; None if the fit has no dates."""
        found = self.record().per_year
        return None if found is None else pd.Series(found, self.groups.index, copy=True)

    def _covariance(self, kind: str) -> FloatArray:
        """Of the index's coefficients and then, except under Theorem 1, of the others."""
        if kind not in self._covariances:
            if kind == "cluster":
                raise InputError('cov_type="cluster" needs a fit with cluster=.')
            if self.model == "gpd" or self._model.response.censored is not None:
                raise InputError("Theorem 1 covers only the Pareto model, without censoring.")
            single_grouping(self._model.matrices, "Theorem 1")
            sigma = next(iter(self.cov_re.values())).to_numpy()
            found = theorem.coefficient_covariance(self._model.matrices, sigma)
            self._covariances = self._covariances | {kind: found}
        return self._covariances[kind]

    def cov_params(
        self, cov_type: Literal["observed", "theorem", "cluster"] | None = None
    ) -> pd.DataFrame:
        """Covariance of the coefficients.

        Parameters
        ----------
        cov_type : {"observed", "theorem", "cluster"}, optional
            From the observed information, Theorem 1 or the sandwich; by default the fit's own.
        """
        kind = check_choice(self.cov_type if cov_type is None else cov_type, "cov_type", _SOURCES)
        names = self.params.index
        return pd.DataFrame(self._covariance(kind)[: len(names), : len(names)].copy(), names, names)

    @property
    def cov_re_errors(self) -> dict[str, pd.DataFrame]:
        """Standard errors of the entries of `cov_re`, which make no allowance for clusters; NaN
        for an entry that is zero."""
        found = {}
        for k, g in self._by_size():
            sigma = self.cov_re[g.name]
            errors = self._estimate.covariance_errors[k]
            if self.cov_type == "theorem":
                errors = theorem.variance_errors(sigma.to_numpy(), len(g.levels))
            found[g.name] = pd.DataFrame(errors, *sigma.axes).where(sigma != 0)
        return found

    def lr_test(self, other: TailResult | None = None) -> LRTest:
        """Test that the groups have one tail index; see `st.tail.lr_test`.

        Parameters
        ----------
        other : TailResult, optional
            A nested fit to test against instead.
        """
        return lr_test(self, other)

    def tail_index(
        self, newdata: Table | None = None, *, alpha: float = 0.05, allow_new_levels: bool = False
    ) -> pd.DataFrame:
        """The tail index, which for `model="gpd"` is the shape, with an interval.

        Parameters
        ----------
        newdata : table, optional
            Rows to predict for; by default each group, at the mean covariates of its exceedances.
        alpha : float
            The interval's error rate.
        allow_new_levels : bool
            Accept unseen groups. Like one that was left out, each has a random effect of zero
            and an interval as wide as the spread between groups.
        """
        found = self._first_predictor(newdata, check_flag(allow_new_levels, "allow_new_levels"))
        return index_table(*found, alpha, GPD if self.model == "gpd" else PARETO, self._df)

    def quantile(
        self, p: ArrayLike, newdata: Table | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The response's p-quantile, or value at risk, with an interval.

        Where it falls short of a group's threshold, it is the group's sample quantile.

        Parameters
        ----------
        p : float or list of floats
            Near 1 for the upper tail, and near 0 for the lower.
        newdata : table, optional
            Rows to predict for; by default each group, at the mean covariates of its exceedances.
        alpha : float
            The interval's error rate.
        """
        return tables.quantiles(self.record(), p, newdata, alpha)

    def expected_shortfall(
        self, p: ArrayLike, newdata: Table | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The mean response beyond `quantile(p)`; infinite, with a warning, from an index of 1.

        Parameters
        ----------
        p, newdata, alpha
            As in `quantile`.
        """
        return tables.shortfalls(self.record(), p, newdata, alpha)

    def exceedance_probability(
        self, value: ArrayLike, newdata: Table | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The chance that one row is more extreme than a value, with an interval.

        Parameters
        ----------
        value : float or list of floats
            On the response's scale.
        newdata, alpha
            As in `quantile`.
        """
        return tables.probabilities(self.record(), value, newdata, alpha)

    def return_level(
        self,
        period: ArrayLike,
        newdata: Table | None = None,
        *,
        per_year: float | None = None,
        alpha: float = 0.05,
        by: Hashable | None = None,
        decluster: bool = True,
    ) -> pd.DataFrame:
        """The value that one storm in `period` years passes on average, with an interval.

        Without `newdata`, it is each group's level over its whole record, with all its seasons.

        Parameters
        ----------
        period : float or list of floats
            In years.
        newdata : table, optional
            Each row gets the level of a year that consists of such rows only.
        per_year : float, optional
            A group's rows in a year, such as 365.25. By default it comes from the fit's dates.
            Without dates it is 1, so that periods count rows.
        alpha : float
            The interval's error rate.
        by : column name, optional
            Rows of `newdata` that share a value make up one record, such as the 365 days of a
            year at a new site. There is then one level for each record.
        decluster : bool
            Count a run of extreme rows as one storm; see `extremal_index`. If false, count rows.
        """
        asked = return_levels.Question(newdata, by, per_year, decluster, alpha)
        return return_levels.return_levels(self.record(), period, asked)

    def return_period(
        self,
        value: ArrayLike,
        newdata: Table | None = None,
        *,
        per_year: float | None = None,
        alpha: float = 0.05,
        by: Hashable | None = None,
        decluster: bool = True,
    ) -> pd.DataFrame:
        """The mean number of years between storms that pass a value, with an interval.

        Parameters
        ----------
        value : float or list of floats
            On the response's scale.
        newdata, per_year, alpha, by, decluster
            As in `return_level`.
        """
        asked = return_levels.Question(newdata, by, per_year, decluster, alpha)
        return return_levels.return_periods(self.record(), value, asked)

    def backtest(
        self, newdata: Table, p: float, *, by: Hashable | None = None, time: Hashable | None = None
    ) -> Backtest:
        """Count how often rows that the fit has not seen go beyond their `quantile(p)`.

        Parameters
        ----------
        newdata : table
            With the response and the covariates.
        p : float
            As in `quantile`.
        by : column name, optional
            The strata; by default the groups. Numbers with over ten values are cut into thirds.
        time : column name, optional
            Orders the rows, and marks those that share shocks. By default it is the fit's
            `cluster`, if `newdata` has that column; otherwise rows are taken in the order given.
        """
        return backtest(self.record(), newdata, check_probability(p, "p"), by, time)

    def uniform_residuals(self) -> pd.Series:
        """For each exceedance, the fitted chance of a larger one: uniform if the model is right.

        For a censored row it is the chance of passing its limit.
        """
        index = self._selection.sample.columns.index[self._selection.rows]
        return pd.Series(np.exp(-self.record().cumulative_hazards()), index)

    def stability(
        self,
        quantiles: ArrayLike | None = None,
        *,
        alpha: float = 0.05,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Refit at several thresholds. Those that are high enough give about the same index.

        Gives the index of a typical group with its interval, and `group_sd`, the spread between
        groups on the scale of the coefficients.

        Parameters
        ----------
        quantiles : list of floats, optional
            By default twelve around this fit's share.
        alpha : float
            The intervals' error rate.
        n_jobs, progress
            For the refits.
        """
        if quantiles is None:
            quantiles = default_quantiles(self._selection)
        chosen = [check_probability(q, "quantiles") for q in np.ravel(quantiles)]
        check_int(len(chosen), "The number of quantiles", 1, MOST_REPEATS)
        alpha = check_probability(alpha, "alpha")
        return stability(self._selection, self.nAGQ, chosen, alpha, n_jobs, progress)

    def cross_validate(
        self,
        repeats: int = 100,
        *,
        seed: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> CrossValidation:
        """Compare with fixed effects and with each group alone, by repeated 2-fold validation.

        All three fit the paper's exact power law. Thresholds are set anew on each training half;
        `top` is halved with the data.

        Parameters
        ----------
        repeats : int
            Random splits, each used both ways.
        seed : int or Generator, optional
        n_jobs, progress
            For the repeats.
        """
        single_grouping(self._model.matrices, "Cross-validation")
        if self.model == "gpd" or self._selection.sample.censored is not None:
            raise InputError("The comparators fit no GPD and no censored rows; use backtest().")
        count = check_int(repeats, "repeats", 1, MOST_REPEATS)
        chosen = self._selection
        return cross_validate(chosen.sample, chosen.rule, self.nAGQ, count, seed, n_jobs, progress)

    def _tables(self) -> dict[str, pd.DataFrame]:
        shown = {}
        shown["Tail index, with its 95% interval"] = tables.in_brief(self.tail_index())
        if self.cov_re:
            random = self._random_table()
            errors = self.cov_re_errors
            random.insert(1, "Std. Error", [errors[g].loc[x, x] for g, x in random.index])
            shown["Random effects"] = random
        acts_on = "shape" if self.model == "gpd" else "log tail index"
        shown[f"Fixed effects ({acts_on})"] = self.coef_table()
        sides = {"Threshold": (self.threshold_params, self.threshold_bse)}
        if self.model == "gpd":
            sides["Log scale"] = self.scale_params, self.scale_bse
        for name, (params, bse) in sides.items():
            if params is not None and len(params):
                shown[name] = pd.DataFrame({"Estimate": params, "Std. Error": bse})
        if self.scale_cov_re:
            parts = {g: pd.Series(np.diag(m), m.index) for g, m in self.scale_cov_re.items()}
            variances = pd.concat(parts)
            table = pd.DataFrame({"Variance": variances, "Std.Dev.": np.sqrt(variances)})
            shown["Random effects (log scale)"] = table
        if self.term_params:
            shown["Other terms"] = pd.DataFrame(dict(self.term_params)).T
        return shown

    def summary(self) -> Summary:
        """The thresholds, the tail index, the variances and the coefficients."""
        grouped = bool(self.cov_re or self.scale_cov_re or self.term_params)
        method = f"ML, {self._method()}" if grouped else "ML"
        facts = self._facts | {"Method": method, "Standard errors": _SOURCES[self.cov_type]}
        if self.curvature is not None:
            facts["Curvature"] = (
                f"{self.curvature:.3g}, with standard error {self.curvature_se:.2g}"
            )
        facts |= self._fit_facts()
        if not self.cov_re:
            facts.pop("Groups", None)
        title = "Generalised Pareto regression" if self.model == "gpd" else "Tail regression"
        if grouped:
            title += " with mixed effects"
        return Summary(title, facts, self._tables(), self._notes)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        only: Hashable | None = None,
        alpha: float = 0.05,
        kind: Literal["uniform", "exponential"] = "uniform",
    ) -> Axes:
        """Q-Q plot of the exceedances under the fit, with a pointwise band.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        only : label, optional
            One group; by default all.
        alpha : float
            The band's error rate.
        kind : {"uniform", "exponential"}
            The exponential scale spreads out the largest values, where misfit matters most.
        """
        from statera.tail.plots import qq_plot

        exponential = check_choice(kind, "kind", ("uniform", "exponential")) == "exponential"
        fitted = self.record()
        hazards, seen = fitted.residuals(None if only is None else fitted.group_code(only))
        title = f"{len(hazards):,} exceedances" + ("" if only is None else f" of {only}")
        return qq_plot(hazards, seen, exponential, check_probability(alpha, "alpha"), title, ax)

    def plot_index(self, ax: Axes | None = None, *, alpha: float = 0.05) -> Axes:
        """Each group's tail index with its interval, sorted.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        alpha : float
            The intervals' error rate.
        """
        from statera.tail.plots import index_plot

        return index_plot(self.tail_index(alpha=alpha), ax)

    def plot_stability(
        self,
        ax: Axes | None = None,
        *,
        quantiles: ArrayLike | None = None,
        alpha: float = 0.05,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Axes:
        """The tail index against the threshold.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        quantiles, alpha, n_jobs, progress
            As in `stability`.
        """
        from statera.tail.plots import stability_plot

        table = self.stability(quantiles, alpha=alpha, n_jobs=n_jobs, progress=progress)
        return stability_plot(table, int(self.groups["rows"].sum()), self.nobs, ax)

    def plot_return_levels(
        self,
        ax: Axes | None = None,
        *,
        only: Hashable | None = None,
        per_year: float | None = None,
        alpha: float = 0.05,
    ) -> Axes:
        """One group's return level against the period, with its interval and its largest values.

        The points are rows, so the curve counts rows too, and not storms.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        only : label, optional
            The group; by default the one with the most exceedances.
        per_year, alpha
            As in `return_level`.
        """
        from statera.tail.plots import return_level_plot

        return return_level_plot(
            return_levels.return_curve(self.record(), only, per_year, alpha), ax
        )

    def compare_r(self, *, gamma_recipe: bool = False, stability: bool = False) -> Comparison:
        """Set the thresholds, fit and predict again in R.

        The paper's model is refitted by lme4, in the Poisson form that has exactly its
        likelihood. For every model, a literal transcription checks the optimum and all that is
        derived from it.

        Parameters
        ----------
        gamma_recipe : bool
            Also report the paper's glmer(Gamma) call, which is slow and maximises another
            likelihood; it has no verdict.
        stability : bool
            Also check the twelve refits of `stability()`.
        """
        from statera.tail.r.check import compare

        flags = check_flag(gamma_recipe, "gamma_recipe"), check_flag(stability, "stability")
        return compare(self, *flags)
