"""What the results of glmer and of tail regression share."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice
from statera._core.errors import InputError, warn
from statera._core.results import RegressionResult
from statera._core.wald import wald_interval
from statera._r.exportable import Exportable
from statera.mixed.components import effect_tables
from statera.mixed.engine.fit import Estimate
from statera.mixed.engine.search.monte_carlo import MonteCarlo
from statera.mixed.fitted import Fitted
from statera.mixed.formula.design import Grouping
from statera.mixed.model import MixedModel
from statera.mixed.rank import absorbed_effects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DATA_ATTRIBUTES = ("_model", "_raw")
_SINGULAR = "Singular fit: a variance is zero, or a correlation is 1 or -1."


class MixedResult(RegressionResult, Exportable):
    """What every fitted mixed model has: the base of `GlmerResult` and `TailResult`.

    Attributes
    ----------
    params : Series
        Fixed effects, under R's names.
    cov_re : dict of DataFrame
        Covariance matrix of the random effects, by grouping factor.
    random_effects : dict of DataFrame
        Conditional modes, one row per level, by grouping factor.
    term_params : dict of Series
        The parameters of each other random term, such as the sd and range of spatial(x, y).
    term_effects : dict of Series
        Those terms' effects, by site, area or level. Smooths have none here.
    correlation : Series or None
        The parameters of the residuals' correlation, under nlme's names.
    singular : bool
        Whether a variance is zero or a correlation is 1 or -1.
    unidentified : tuple of (grouping factor, effect)
        Random effects that the fixed effects absorb, which leaves their variance unknown.
    nAGQ : int
        Quadrature nodes per random effect; 1 is Laplace's approximation.
    n_parameters : int
        Fixed effects, covariance parameters and the scale, as AIC and BIC count them.
    optimiser : dict
        Likelihood evaluations, and the distance left to the optimum in standard errors.
    seconds : float
        Time that the fit took.
    """

    _data_attributes: ClassVar[tuple[str, ...]] = DATA_ATTRIBUTES
    _bare_groupings: list[Grouping] | None = None  # what `remove_data` keeps of them
    _lists_residual = False  # as in fits stored before `variance_components` had that row
    reml = False
    correlation: pd.Series | None = None
    term_params: Mapping[str, pd.Series] = MappingProxyType({})  # as in fits stored by 0.2.0
    term_effects: Mapping[str, pd.Series] = MappingProxyType({})
    unidentified: tuple[tuple[str, str], ...] = ()

    def __init__(
        self, model: MixedModel, estimate: Estimate, notes: list[str], raw: dict[str, pd.Series]
    ) -> None:
        self._model = model
        self._estimate = estimate
        self._raw = raw
        self.formula = model.design.formula.text
        self.params = pd.Series(estimate.beta, pd.Index(model.matrices.columns, dtype=object))
        self.llf = estimate.llf
        self.nobs = len(model.response.y)
        self.converged = estimate.converged
        self.singular = estimate.singular
        self.nAGQ = estimate.points
        self.n_parameters = estimate.n_parameters
        self.optimiser = {
            "evaluations": estimate.evaluations,
            "distance": float(np.sqrt(abs(estimate.decrement))),
        }
        self.cov_re = {}
        self.random_effects = {}
        for k, g in self._by_size():
            tables = effect_tables(g, estimate.loadings[k], estimate.modes[k])
            self.cov_re[g.name], self.random_effects[g.name] = tables
        fitted = Fitted(model, estimate, raw, self.reml)
        self.term_params = {each.name: pd.Series(each.describe()) for each in fitted.terms()}
        self.term_effects = {
            each.name: pd.Series(each.estimate.effects + 0.0, each.term.effect_labels())
            for each in fitted.terms()
            if not each.term.is_population
        }
        if (described := fitted.correlation()) is not None:
            self.correlation = pd.Series(described)
        self.seconds = 0.0
        family = model.response.family
        self._lists_residual = family.has_scale and family.distribution.has_sigma
        self.unidentified = tuple(
            (g.name, g.columns[k])
            for g in model.matrices.groupings
            for k in absorbed_effects(model.matrices.x, g.codes, g.z)
        )
        self._notes = [*notes, *self._variance_notes()]

    def _variance_notes(self) -> list[str]:
        """On variances that lie on the boundary or are not identified. The latter also warn."""
        singular = [_SINGULAR] if self.singular else []
        if not self.unidentified:
            return singular
        terms = " and ".join(f"{effect} in {group}" for group, effect in self.unidentified)
        note = (
            f"The variance of {terms} is not identified, as the fixed effects already give each "
            "level a coefficient, whose standard error is then arbitrary. Make the factor fixed "
            "or random."
        )
        warn(note)
        zero = {(g, name) for g, cov in self.cov_re.items() for name in cov if not cov[name][name]}
        explains_singular = zero and zero <= set(self.unidentified)
        return [note] if explains_singular else [*singular, note]

    def _by_size(self) -> list[tuple[int, Grouping]]:
        """The groupings in lme4's order: most levels first."""
        groupings = self._bare_groupings
        if groupings is None:
            groupings = self._model.matrices.groupings
        return sorted(enumerate(groupings), key=lambda x: -len(x[1].levels))

    def record(self) -> Fitted:
        """The model and estimate in the engine's form, for code that builds on a fit."""
        return Fitted(self._model, self._estimate, self._raw, self.reml)

    def remove_data(self) -> Self:
        """Drop the data and its row labels, in place, so that the fit can be shared.

        The estimates and the summary stay, and so do the groups' labels and effects, unless a
        grouping factor has one level per row. What needs the data raises `DataRemovedError`.
        """
        if self._bare_groupings is None:
            bare = []
            modes = list(self._estimate.modes)
            self.random_effects = dict(self.random_effects)
            for k, g in enumerate(self._model.matrices.groupings):
                bare.append(replace(g, codes=g.codes[:0].copy(), z=g.z[:0].copy()))
                if len(g.levels) == self.nobs:
                    bare[k] = replace(bare[k], levels=[None] * self.nobs)
                    modes[k] = modes[k][:0].copy()
                    del self.random_effects[g.name]
            self._bare_groupings = bare
            self._estimate = replace(self._estimate, modes=modes, terms=(), rival=None)
            self.term_effects = {k: x for k, x in self.term_effects.items() if len(x) < self.nobs}
        return super().remove_data()

    def _grouping_name(self, group: str | None) -> str:
        if not self.cov_re:
            hint = " For its other terms, see term_effects." if self.term_effects else ""
            raise InputError(f"The mean of this fit has no random effects of plain groups.{hint}")
        return (
            next(iter(self.cov_re)) if group is None else check_choice(group, "group", self.cov_re)
        )

    @property
    def solver(self) -> str:
        """The solver that was used: "exact" or "iterative"."""
        return "iterative" if self.monte_carlo else "exact"

    @property
    def monte_carlo(self) -> MonteCarlo | None:
        """The iterative solver's `llf_error`, `estimate_error` and `probes`; None if exact."""
        return self._estimate.monte_carlo

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return 2 * self.n_parameters - 2 * self.llf

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return float(np.log(self.nobs) * self.n_parameters - 2 * self.llf)

    def cov_params(self) -> pd.DataFrame:
        """Covariance of the fixed effects, from the observed information."""
        return pd.DataFrame(
            self._estimate.cov_beta, self.params.index, self.params.index, copy=True
        )

    @property
    def random_effects_cov(self) -> dict[str, np.ndarray]:
        """Conditional covariance of each level's effects (levels x effects x effects)."""
        blocks = self.record().conditional().effect_covariances()
        return {g.name: blocks[k] for k, g in self._by_size()}

    @property
    def random_effects_sd(self) -> dict[str, pd.DataFrame]:
        """Conditional standard deviations, laid out as `random_effects`."""
        return {
            name: pd.DataFrame(
                np.sqrt(np.einsum("jaa->ja", blocks)), *self.random_effects[name].axes
            )
            for name, blocks in self.random_effects_cov.items()
        }

    def random_effects_interval(
        self, group: str | None = None, effect: str | None = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """One random effect by level, with its conditional interval.

        Parameters
        ----------
        group, effect : str, optional
            The grouping factor and its effect; by default the first of each.
        alpha : float
            The interval covers 1 - alpha.
        """
        name = self._grouping_name(group)
        deviations = self.random_effects_sd
        modes = self.random_effects[name]
        column = (
            modes.columns[0] if effect is None else check_choice(effect, "effect", modes.columns)
        )
        interval = wald_interval(modes[column], deviations[name][column], alpha)
        return pd.concat([modes[column], interval], axis=1)

    def variance_components(self) -> pd.DataFrame:
        """Variances and covariances (`vcov`), with deviations and correlations (`sdcor`):
        R's as.data.frame(VarCorr(fit)). An unidentified variance is NaN."""
        rows = []
        for _, g in self._by_size():
            cov = self.cov_re[g.name].to_numpy(copy=True)
            lost = [(g.name, name) in self.unidentified for name in g.columns]
            cov[lost], cov[:, lost] = np.nan, np.nan
            sd = np.sqrt(cov.diagonal())
            for block in g.blocks:
                effects = range(block.start, block.stop)
                rows += [(g.name, g.columns[a], "", cov[a, a], sd[a]) for a in effects]
                for a, b in ((a, b) for a in effects for b in effects if a < b):
                    correlation = cov[a, b] / (sd[a] * sd[b]) if sd[a] * sd[b] else np.nan
                    rows.append((g.name, g.columns[a], g.columns[b], cov[a, b], correlation))
        if self._lists_residual:
            rows.append(("Residual", "", "", 1 / self._estimate.scale, self._estimate.scale**-0.5))
        return pd.DataFrame(rows, columns=["group", "effect", "with", "vcov", "sdcor"])

    def _random_table(self) -> pd.DataFrame:
        """Variances, deviations and correlations in the layout of lme4's summary."""
        rows: dict[tuple[str, str], dict[str, Any]] = {}
        for group, effect, other, vcov, sdcor in self.variance_components().itertuples(index=False):
            if other:
                rows[group, other]["Corr"] += f" {sdcor:5.2f}"
            else:
                rows[group, effect] = {"Variance": vcov, "Std.Dev.": sdcor, "Corr": ""}
        table = pd.DataFrame.from_dict(rows, "index", columns=["Variance", "Std.Dev.", "Corr"])
        return table if table["Corr"].any() else table.drop(columns="Corr")

    def _method(self) -> str:
        named = {0: "Laplace at the joint mode (nAGQ = 0)", 1: "Laplace"}
        return named.get(self.nAGQ, f"adaptive Gauss-Hermite, {self.nAGQ} nodes")

    def _fit_facts(self) -> dict[str, object]:
        groups = "; ".join(f"{g.name}: {len(g.levels):,}" for _, g in self._by_size())
        criteria = {"Log-likelihood": self.llf, "AIC": self.aic, "BIC": self.bic}
        solver = {"Solver": str(self.monte_carlo)} if self.monte_carlo else {}
        return {
            **({"Groups": groups} if groups else {}),
            **criteria,
            "Converged": self.converged,
            **solver,
        }

    def plot_effects(
        self,
        ax: Axes | None = None,
        *,
        group: str | None = None,
        effect: str | None = None,
        alpha: float = 0.05,
    ) -> Axes:
        """Caterpillar plot: one random effect by level, sorted, with conditional intervals.

        Parameters
        ----------
        ax : Axes, optional
        group, effect, alpha
            As in `random_effects_interval`.
        """
        from statera.mixed.plots import caterpillar

        return caterpillar(self.random_effects_interval(group, effect, alpha), ax, 0.0)
