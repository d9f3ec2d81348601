"""What a fit says of the response: predictions, residuals, draws, and refits to those draws."""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_flag, check_int, check_probability
from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.seeds import Seed, make_rng
from statera._inputs.types import Table
from statera.mixed.bootstrap import MOST_REPLICATES, bootstrap
from statera.mixed.conditional import linear_predictor
from statera.mixed.engine.fit import Estimate
from statera.mixed.formula.columns import read_table
from statera.mixed.formula.design import spread
from statera.mixed.inputs import PerRow, Specification, named_columns, per_row
from statera.mixed.model import MixedModel
from statera.mixed.profile import profile_intervals
from statera.mixed.quantities import list_quantities
from statera.mixed.results import DATA_ATTRIBUTES, MixedResult
from statera.mixed.simulate import draw_response


class ResponseResult(MixedResult):
    """The part of `GlmerResult` that depends on the family.

    Attributes
    ----------
    family, link : str
    reml : bool
        If true, `llf` is the restricted log-likelihood.
    sigma : float
        Residual deviation (Gaussian), coefficient of variation (Gamma), and otherwise 1.
    theta : float
        The negative binomial's size, in variance = mu + mu^2 / theta; otherwise NaN.
    """

    _data_attributes = (*DATA_ATTRIBUTES, "_spec", "_index")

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
        counts, reported = self.family == "negative_binomial", spec.family.sigma(estimate.scale)
        self.sigma, self.theta = (1.0, reported) if counts else (reported, np.nan)

    @property
    def fittedvalues(self) -> pd.Series:
        """Fitted means, with the group effects."""
        return self.predict(type="response")

    @property
    def resid(self) -> pd.Series:
        """Response minus fitted mean."""
        return self.residuals("response")

    def residuals(self, type: Literal["deviance", "pearson", "response"] = "deviance") -> pd.Series:
        """ "deviance", "pearson" or "response" residuals, as lme4 defines them."""
        check_choice(type, "type", ("deviance", "pearson", "response"))
        response, scale, mu = (
            self._model.response,
            self._estimate.scale,
            self.fittedvalues.to_numpy(),
        )
        values = response.y - mu
        if type == "pearson":
            values *= np.sqrt(response.weights / response.family.variance(mu, scale).clip(1e-300))
        elif type == "deviance":
            deviance = response.family.unit_deviance(response.y, mu, scale).clip(0)
            values = np.sign(values) * np.sqrt(response.weights * deviance)
        return pd.Series(values, self._index)

    def predict(
        self,
        newdata: Table | None = None,
        *,
        type: Literal["link", "response"] = "link",
        group_effects: bool = True,
        allow_new_levels: bool = False,
        offset: PerRow = None,
    ) -> pd.Series:
        """Predict for the fitted rows or for new ones; a row with a missing value gets NaN.

        Parameters
        ----------
        type : {"link", "response"}
        group_effects : bool
            False sets every random effect to zero (lme4's re.form = NA).
        allow_new_levels : bool
            Give an unseen group a random effect of zero. An unseen level of a fixed effect is
            always an error.
        offset : column name, or one number per row
            Needed with `newdata` if the fit's offset was passed as numbers.
        """
        check_choice(type, "type", ("link", "response"))
        with_groups, fit = check_flag(group_effects, "group_effects"), self._estimate
        if newdata is None:
            if offset is not None:
                raise InputError("offset= applies to newdata; the fitted rows keep their own.")
            rows, index = self._model.matrices, self._index
            eta = linear_predictor(fit, rows if with_groups else replace(rows, groupings=[]))
        else:
            offset = self._spec.offset_column if offset is None else offset
            names = [*self._model.design.column_names(with_groups), *named_columns(offset)]
            frame = read_table(newdata, names, "newdata")
            rows, _, complete = self._new_rows(frame, with_groups, allow_new_levels)
            eta, index = spread(linear_predictor(fit, rows), complete, len(frame)), frame.index
            added = per_row(offset, frame, "offset")
            if added is not None:
                eta += added
            elif self._spec.offset is not None:
                raise InputError("The fit has an offset; pass offset= for the new rows too.")
        return pd.Series(eta if type == "link" else self._spec.family.mean(eta), index)

    def simulate(
        self, n_sim: int = 1, *, new_effects: bool = True, seed: Seed = None
    ) -> pd.DataFrame:
        """Draw responses from the fitted model, one column per draw.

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
        seed: Seed = None,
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
        parameters : list of str, optional
            Only these; profiling then takes less time.
        """
        check_choice(method, "method", ("wald", "profile", "bootstrap"))
        alpha = check_probability(alpha, "alpha")
        known = {} if method == "wald" else {q.name: q for q in list_quantities(self._model)}
        choices = list(known or self.params.index)
        wanted = [parameters] if isinstance(parameters, str) else parameters
        names = (
            choices if wanted is None else [check_choice(p, "parameters", choices) for p in wanted]
        )
        if method == "wald":
            return super().conf_int(alpha).loc[names]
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

        A replicate that cannot be fitted is a row of NaN, with a warning.
        """
        count = check_int(n_boot, "n_boot", 2, MOST_REPLICATES)
        return bootstrap(self._model, self._estimate, self.reml, count, seed, n_jobs, progress)
