"""The result of tail regression."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from statera._core.arguments import check_choice, check_flag, check_int, check_probability
from statera._core.errors import InputError, listing
from statera._core.seeds import Seed
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import FloatArray, IntArray
from statera.mixed.conditional import linear_predictor
from statera.mixed.engine.fit import Estimate
from statera.mixed.formula.design import Matrices, level_positions, spread
from statera.mixed.lrtest import LRTest, lr_test
from statera.mixed.model import Model
from statera.mixed.results import MixedResult
from statera.tail import extremes, theorem
from statera.tail.comparators import single_grouping
from statera.tail.cross_validation import CrossValidation, cross_validate
from statera.tail.inputs import Selection, index_table
from statera.tail.stability import stability

if TYPE_CHECKING:
    from statera._r.comparison import Comparison

COV_TYPES = ("observed", "theorem")
MOST_REPEATS = 10_000


@stored("tail.result", was="tail.results.TailResult")
class TailResult(MixedResult):
    """A fitted tail regression; see `MixedResult` for the shared attributes.

    Coefficients act on the logarithm of the tail index. `llf` is the log-likelihood of the
    log-excesses, and `nobs` counts the exceedances.

    Attributes
    ----------
    groups : DataFrame
        Each group's rows, threshold and exceedances, including groups left out.
    cov_type : {"observed", "theorem"}
        The source of `bse`, `pvalues`, `conf_int()` and `cov_re_errors`.
    """

    def __init__(
        self,
        model: Model,
        estimate: Estimate,
        notes: list[str],
        selection: Selection,
        cov_type: str,
    ) -> None:
        super().__init__(model, estimate, selection.notes + notes, selection.raw)
        self._selection, self.groups, self.cov_type = selection, selection.groups(), cov_type

    @property
    def thresholds(self) -> pd.Series:
        """Each group's threshold; NaN where it has none."""
        return self.groups["threshold"]

    def cov_params(self, cov_type: str | None = None) -> pd.DataFrame:
        """Covariance of the coefficients: "observed" information, or "theorem" for Theorem 1."""
        if (
            check_choice(self.cov_type if cov_type is None else cov_type, "cov_type", COV_TYPES)
            == "observed"
        ):
            return super().cov_params()
        sigma = next(iter(self.cov_re.values())).to_numpy()
        values = theorem.coefficient_covariance(self._model.matrices, sigma)
        return pd.DataFrame(values, self.params.index, self.params.index)

    @property
    def cov_re_errors(self) -> dict[str, pd.DataFrame]:
        """Standard errors of the entries of `cov_re`; NaN for an entry that is zero."""
        found = {}
        for k, g in self._by_size():
            sigma, errors = self.cov_re[g.name], self._estimate.covariance_errors[k]
            if self.cov_type == "theorem":
                errors = theorem.variance_errors(sigma.to_numpy(), len(g.levels))
            found[g.name] = pd.DataFrame(errors, *sigma.axes).where(sigma != 0)
        return found

    def lr_test(self, other: "TailResult | None" = None) -> LRTest:
        """Test that the groups do not differ, or against a nested fit; see `st.tail.lr_test`."""
        return lr_test(self, other)

    def _typical_rows(self) -> Matrices:
        """One row per group, at the means over its exceedances; other groupings are left at 0."""
        fitted, selection = self._model.matrices, self._selection
        everyone = replace(selection.sample.group, codes=np.arange(len(self.groups)))
        groupings = []
        for k, g in enumerate(fitted.groupings):
            z = selection.group_means(g.z) * (k == 0)
            codes = np.full(len(z), -1) if k else level_positions(g.levels, everyone, g.name)
            groupings.append(replace(g, codes=codes, z=z))
        offset = selection.group_means(fitted.offset[:, None])[:, 0]
        return Matrices(selection.group_means(fitted.x), fitted.columns, offset, groupings)

    def _index(self, newdata: Any, alpha: float, allow_new: bool) -> tuple[pd.DataFrame, IntArray]:
        """The index table, and each of its rows' position in `groups` (-1 if it has none)."""
        sample, allow_new = self._selection.sample, check_flag(allow_new, "allow_new_levels")
        if newdata is None:
            rows, index = self._typical_rows(), self.groups.index
            complete = codes = np.arange(len(index))
        else:
            rows, values, complete = self._new_rows(newdata, True, allow_new_levels=True)
            group = self._model.design.group_factor(
                values.take(complete), sample.formula.bars[0].group
            )
            index, codes = values.index, np.full(len(values.index), -1)
            codes[complete] = known = level_positions(sample.group.levels, group, "the group")
            if (known < 0).any() and not allow_new:
                unseen = [group.levels[k] for k in np.unique(group.codes[known < 0])]
                raise InputError(
                    f"The fit has not seen the group(s) {listing(unseen)}. "
                    "Pass allow_new_levels=True to give them a random effect of zero."
                )
        parts = (
            linear_predictor(self._estimate, rows),
            self._conditional().prediction_variance(rows),
        )
        eta, variance = (spread(part, complete, len(index)) for part in parts)
        return index_table(eta, variance, index, alpha), codes

    def tail_index(
        self, newdata: Any = None, *, alpha: float = 0.05, allow_new_levels: bool = False
    ) -> pd.DataFrame:
        """The tail index with an interval, for each group or for each row of `newdata`.

        A group is taken at the mean covariates of its exceedances. One that was left out, or is
        new, has a random effect of zero and an interval as wide as the spread between groups.
        """
        return self._index(newdata, alpha, allow_new_levels)[0]

    def _extrapolate(self, p: float, newdata: Any, alpha: float) -> tuple[FloatArray, pd.DataFrame]:
        p = check_probability(p, "p")
        index, codes = self._index(newdata, alpha, True)
        groups = self.groups.iloc[codes].astype(float)
        groups[codes < 0] = np.nan
        beyond = 1 - p if self._selection.sample.sign > 0 else p
        return extremes.weissman(index, groups, beyond, -special.ndtri(alpha / 2)), index

    def _on_response_scale(self, values: FloatArray, name: str, index: pd.Index) -> pd.DataFrame:
        signed = values if self._selection.sample.sign > 0 else -values[:, [0, 2, 1]]
        return pd.DataFrame(signed, index, [name, "lower", "upper"])

    def quantile(self, p: float, newdata: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The response's p-quantile with an interval, by Weissman's extrapolation.

        p is near 1 for the upper tail and near 0 for the lower. The chance of exceeding the
        threshold is taken to be the group's observed share of exceedances, whatever the
        covariates: they change how heavy the tail is, not how often it is reached.
        """
        values, index = self._extrapolate(p, newdata, alpha)
        return self._on_response_scale(values, "quantile", index.index)

    def expected_shortfall(
        self, p: float, newdata: Any = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The mean response beyond `quantile(p)`; infinite, with a warning, from an index of 1."""
        values, index = self._extrapolate(p, newdata, alpha)
        return self._on_response_scale(extremes.shortfall(values, index), "shortfall", index.index)

    def uniform_residuals(self) -> pd.Series:
        """exp(-log-excess / fitted index) for each exceedance: uniform if the model is right."""
        ratio = self._model.response.y * np.exp(
            -linear_predictor(self._estimate, self._model.matrices)
        )
        return pd.Series(np.exp(-ratio), self._selection.sample.columns.index[self._selection.rows])

    def stability(
        self,
        quantiles: Any = None,
        *,
        alpha: float = 0.05,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Refit at several threshold quantiles; by default twelve around this fit's share.

        Gives the index of a typical group with its interval, and `group_sd`, the spread of the
        log index between groups. A level stretch marks thresholds that are high enough.
        """
        sample = self._selection.sample
        if quantiles is None:
            share = self.nobs / len(sample.y)
            shares = np.geomspace(min(3 * share, 0.95 * (sample.y > 0).mean()), share / 6, 12)
            quantiles = 1 - shares if sample.sign > 0 else shares
        chosen = [check_probability(q, "quantiles") for q in np.ravel(quantiles)]
        check_int(len(chosen), "The number of quantiles", 1, MOST_REPEATS)
        return stability(
            sample, self.nAGQ, chosen, check_probability(alpha, "alpha"), n_jobs, progress
        )

    def cross_validate(
        self,
        repeats: int = 100,
        *,
        seed: Seed = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> CrossValidation:
        """Compare with fixed effects and with each group alone, by repeated 2-fold validation.

        Thresholds are set anew on each training half; `top` is halved with the data.
        """
        single_grouping(self._model.matrices, "Cross-validation")
        count, chosen = check_int(repeats, "repeats", 1, MOST_REPEATS), self._selection
        return cross_validate(chosen.sample, chosen.rule, self.nAGQ, count, seed, n_jobs, progress)

    def summary(self) -> Summary:
        """Thresholds, variances and coefficients, which act on the log of the tail index."""
        source = "observed information" if self.cov_type == "observed" else "Theorem 1"
        facts = self._selection.facts() | {"Method": f"ML, {self._method()}", "Errors": source}
        random, errors = self._random_table(), self.cov_re_errors
        random.insert(
            1, "Std. Error", [errors[g].loc[effect, effect] for g, effect in random.index]
        )
        tables = {"Random effects": random, "Fixed effects (log tail index)": self.coef_table()}
        return Summary(
            "Tail regression with mixed effects", facts | self._fit_facts(), tables, self._notes
        )

    def plot(self, ax: Any = None, *, only: Any = None, alpha: float = 0.05) -> Any:
        """Uniform Q-Q plot with a pointwise band, for all exceedances or `only` one group's."""
        from statera.tail.plots import qq_plot

        uniform, sample = self.uniform_residuals().to_numpy(), self._selection.sample
        if only is not None:
            if only not in self.groups.index[self.groups["exceedances"] > 0]:
                raise InputError(f"{only!r} is not a group with exceedances.")
            codes = sample.group.codes[self._selection.rows]
            uniform = uniform[codes == self.groups.index.get_loc(only)]
        return qq_plot(uniform, check_probability(alpha, "alpha"), only, ax)

    def plot_index(self, ax: Any = None, *, alpha: float = 0.05) -> Any:
        """Each group's tail index with its interval, sorted."""
        from statera.tail.plots import index_plot

        return index_plot(self.tail_index(alpha=alpha), ax)

    def plot_stability(self, ax: Any = None, **options: Any) -> Any:
        """The tail index against the threshold; takes the arguments of `stability`."""
        from statera.tail.plots import stability_plot

        sample = self._selection.sample
        return stability_plot(self.stability(**options), len(sample.y), self.nobs, ax)

    def compare_r(self, *, gamma_recipe: bool = False) -> "Comparison":
        """Refit with lme4, in the Poisson form that has exactly this likelihood.

        `gamma_recipe` also reports the paper's glmer(Gamma) call, which is slow and maximises
        another likelihood; it has no verdict.
        """
        from statera.tail.r_check import compare

        return compare(self, check_flag(gamma_recipe, "gamma_recipe"))
