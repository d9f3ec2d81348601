"""What a fit says of the response: predictions, residuals, draws, and refits to those draws."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, Self, TypedDict, Unpack, overload

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_flag, check_int, check_probability
from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.seeds import Seed, make_rng
from statera._core.wald import wald_interval
from statera._inputs.types import Table
from statera.mixed.components import Component, make_component
from statera.mixed.engine.fit import Estimate
from statera.mixed.inference.bootstrap import MOST_REPLICATES, bootstrap
from statera.mixed.inference.profile import profile_intervals
from statera.mixed.inference.quantities import list_quantities
from statera.mixed.inputs import PerRow, Specification
from statera.mixed.means_results import MeansResult
from statera.mixed.model import MixedModel
from statera.mixed.prediction.conditional import linear_predictors
from statera.mixed.prediction.intervals import PredictedRows, chosen_groups, with_errors
from statera.mixed.prediction.moments import PREDICTIONS, RowLaws
from statera.mixed.results import DATA_ATTRIBUTES
from statera.mixed.simulate import draw_response

Prediction = Literal["link", "response", "conditional", "zprob", "zlink", "disp"]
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


def _chosen(parameters: str | list[str], known: list[str]) -> list[str]:
    wanted = [parameters] if isinstance(parameters, str) else parameters
    return [check_choice(name, "parameters", known) for name in wanted]


class ResponseResult(MeansResult):
    """The part of `GlmerResult` that depends on the family.

    Attributes
    ----------
    family, link : str
    reml : bool
        If true, `llf` is the restricted log-likelihood.
    sigma : float
        Residual deviation (Gaussian), or the root of R's dispersion (Gamma, inverse Gaussian). It
        is NaN where a dispformula makes it vary, and 1 in other families.
    theta : float
        The constant dispersion parameter of the other families, such as the negative binomial's
        size, in variance = mu + mu^2 / theta; otherwise NaN.
    zi, disp : Component or None
        The estimates of `ziformula` and `dispformula`: `params`, `bse`, `pvalues`, `cov_params`,
        `cov_re`, `random_effects` and `coef_table()`.
    """

    _data_attributes = (*DATA_ATTRIBUTES, "_spec", "_index")
    zi: Component | None = None
    disp: Component | None = None

    def __init__(
        self,
        model: MixedModel,
        estimate: Estimate,
        notes: list[str],
        spec: Specification,
        index: pd.Index,
    ) -> None:
        super().__init__(model, estimate, notes, spec.raw)
        self._spec, self._index = spec, index
        self.family, self.link, self.reml = spec.family.name, spec.family.link, spec.reml
        family = spec.family
        reported = np.nan if "disp" in model.others else family.sigma(estimate.scale)
        self.sigma, self.theta = reported, np.nan
        if not family.distribution.has_sigma:
            self.sigma, self.theta = 1.0, reported if family.distribution.power else np.nan
        for name, part in model.others.items():
            setattr(self, name, make_component(part, estimate.others[name]))

    def _components(self) -> dict[str, Component]:
        return {name: part for name, part in (("zi", self.zi), ("disp", self.disp)) if part}

    def remove_data(self) -> Self:
        """See `MixedResult.remove_data`."""
        for name, component in self._components().items():
            setattr(self, name, component.without_rows(self.nobs))
        others = {name: replace(part, modes=[]) for name, part in self._estimate.others.items()}
        self._estimate = replace(self._estimate, others=others)
        return super().remove_data()

    def _laws(self) -> RowLaws:
        etas = linear_predictors(self._estimate, self._model.all_matrices)
        return RowLaws(self._spec.family, etas, self._estimate.scale)

    def _scaled_residuals(self) -> pd.Series:
        """Pearson residuals, of variance near 1."""
        return self.residuals("pearson") / (1 if np.isnan(self.sigma) else self.sigma)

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
        return pd.Series(self._laws().residuals(self._model.response, type), self._index)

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
        type : {"link", "response", "conditional", "zprob", "zlink", "disp"}
            As in glmmTMB. "response" is the expected value, and "conditional" that without the
            extra zeros, whose chance is "zprob" and its logit "zlink". "disp" is each row's
            `sigma` or `theta`.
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
        check_choice(type, "type", PREDICTIONS)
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
        if not check_flag(se, "se") and interval is None:
            return pd.Series(rows.spread(rows.laws().predict(type)), rows.index)
        alpha = check_probability(alpha, "alpha")
        return with_errors(rows, type, self._uncertainty(), alpha, make_rng(seed))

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
        draws = [draw_response(self._model, self._estimate, rng, fresh) for _ in range(count)]
        return pd.DataFrame(np.column_stack(draws), self._index)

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
        if method == "wald":
            wald = super().conf_int(alpha)
            if parameters is None:
                return wald
            for name, part in self._components().items():
                own = wald_interval(part.params, part.bse, alpha)
                wald = pd.concat([wald, own.set_axis([f"{name}~{c}" for c in own.index])])
            return wald.loc[_chosen(parameters, list(wald.index))]
        known = {quantity.name: quantity for quantity in list_quantities(self._model)}
        names = list(known) if parameters is None else _chosen(parameters, list(known))
        self._check_inference()
        if not self.converged:
            raise InputError(f"The fit did not converge, so it has no {method} intervals.")
        if method == "profile":
            quantities = [known[name] for name in names]
            ends = profile_intervals(
                self._model, self._estimate, quantities, alpha, n_jobs, progress
            )
        else:
            draws = self.bootstrap(n_boot, seed=seed, n_jobs=n_jobs, progress=progress)
            ends = draws[names].quantile([alpha / 2, 1 - alpha / 2], interpolation="nearest").T
        return pd.DataFrame(np.asarray(ends), names, ["lower", "upper"])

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
        count = check_int(n_boot, "n_boot", 2, MOST_REPLICATES)
        return bootstrap(self._model, self._estimate, self.reml, count, seed, n_jobs, progress)
