"""The result of tail regression."""

from __future__ import annotations

from typing import TYPE_CHECKING, Literal, Self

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
from statera.mixed.engine.fit import Estimate
from statera.mixed.inference.lrtest import LRTest
from statera.mixed.model import MixedModel
from statera.tail.comparators.cross_validation import CrossValidation, cross_validate
from statera.tail.comparators.estimators import single_grouping
from statera.tail.inference import clusters, theorem
from statera.tail.inference.lrtest import lr_test
from statera.tail.inputs import Selection
from statera.tail.plot_results import PlottedResult
from statera.tail.thresholds.stability import stability

if TYPE_CHECKING:
    from statera._r.comparison import Comparison

MOST_REPEATS = 10_000
_SOURCES = {"observed": "observed information", "theorem": "Theorem 1", "cluster": "by cluster"}


@stored("tail.result", was="tail.results.TailResult")
class TailResult(PlottedResult):
    """A fitted tail regression; see `MixedResult` for the shared attributes.

    Coefficients act on the logarithm of the tail index or, with `model="gpd"`, on the shape
    itself. `llf` is the log-likelihood of the log-excesses or excesses, which `nobs` counts.
    An attribute that the model lacks is None.

    Attributes
    ----------
    model : {"pareto", "gpd"}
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
        super().__init__(model, estimate, selection.notes + notes, selection.raw)
        self._selection, self.groups, self._facts = selection, selection.groups(), selection.facts()
        self.model = "pareto" if selection.sample.logarithmic else "gpd"
        self.cov_type, self._covariances = cov_type, {"observed": estimate.cov_fixed}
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
        self.scale_params, self.scale_bse = pd.Series(fit.beta, names), pd.Series(errors, names)
        self.scale_cov_re, self.scale_random_effects = {}, {}
        for g, loading, modes in zip(matrices.groupings, fit.loadings, fit.modes, strict=True):
            effects, levels = pd.Index(g.columns, dtype=object), pd.Index(g.levels, name=g.name)
            self.scale_cov_re[g.name] = pd.DataFrame(loading @ loading.T, effects, effects)
            self.scale_random_effects[g.name] = pd.DataFrame(modes @ loading.T, levels, effects)

    def remove_data(self) -> Self:
        self.cov_params()  # so that Theorem 1's is kept
        return super().remove_data()

    @property
    def thresholds(self) -> pd.Series:
        """Each group's threshold; NaN where it has none."""
        return self.groups["threshold"]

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
            sigma, errors = self.cov_re[g.name], self._estimate.covariance_errors[k]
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

    def uniform_residuals(self) -> pd.Series:
        """For each exceedance, the fitted chance of a larger one: uniform if the model is right.

        For a censored row it is the chance of passing its limit.
        """
        index = self._selection.sample.columns.index[self._selection.rows]
        return pd.Series(np.exp(-self.record().depths()), index)

    def stability(
        self,
        quantiles: ArrayLike | None = None,
        *,
        alpha: float = 0.05,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Refit the same law at several thresholds. A level stretch marks those high enough.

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
        sample = self._selection.sample
        if quantiles is None:
            share, usable = self.nobs / len(sample.y), sample.usable_share()
            most = 0.95 * usable if self.curvature is None else 0.6 * usable
            shares = np.geomspace(min(3 * share, most), share / 6, 12)
            quantiles = 1 - shares if sample.sign > 0 else shares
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
        count, chosen = check_int(repeats, "repeats", 1, MOST_REPEATS), self._selection
        return cross_validate(chosen.sample, chosen.rule, self.nAGQ, count, seed, n_jobs, progress)

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {}
        if self.cov_re:
            random, errors = self._random_table(), self.cov_re_errors
            random.insert(1, "Std. Error", [errors[g].loc[x, x] for g, x in random.index])
            tables["Random effects"] = random
        acts_on = "shape" if self.model == "gpd" else "log tail index"
        tables[f"Fixed effects ({acts_on})"] = self.coef_table()
        sides = {"Threshold": (self.threshold_params, self.threshold_bse)}
        if self.model == "gpd":
            sides["Log scale"] = self.scale_params, self.scale_bse
        for name, (params, bse) in sides.items():
            if params is not None and len(params):
                tables[name] = pd.DataFrame({"Estimate": params, "Std. Error": bse})
        if self.scale_cov_re:
            parts = {g: pd.Series(np.diag(m), m.index) for g, m in self.scale_cov_re.items()}
            variances = pd.concat(parts)
            table = pd.DataFrame({"Variance": variances, "Std.Dev.": np.sqrt(variances)})
            tables["Random effects (log scale)"] = table
        return tables

    def summary(self) -> Summary:
        """Thresholds, variances and coefficients."""
        grouped = bool(self.cov_re or self.scale_cov_re)
        method = f"ML, {self._method()}" if grouped else "ML"
        facts = self._facts | {"Method": method, "Errors": _SOURCES[self.cov_type]}
        if self.curvature is not None:
            facts["Curvature"] = f"{self.curvature:.3g}, with error {self.curvature_se:.2g}"
        facts |= self._fit_facts()
        if not self.cov_re:
            facts.pop("Groups", None)
        title = "Generalised Pareto regression" if self.model == "gpd" else "Tail regression"
        if grouped:
            title += " with mixed effects"
        return Summary(title, facts, self._tables(), self._notes)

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
