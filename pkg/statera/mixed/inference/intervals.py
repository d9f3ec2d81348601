"""Confidence intervals for chosen parameters: Wald, profile-likelihood and bootstrap."""

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice
from statera._core.wald import critical_value
from statera.mixed.components import Component
from statera.mixed.fitted import Fitted
from statera.mixed.inference.bootstrap import Replicates, bootstrap
from statera.mixed.inference.profile import profile_intervals
from statera.mixed.inference.quantities import list_quantities

Parameters = str | list[str] | None


def _chosen(parameters: Parameters, known: list[str]) -> list[str]:
    if parameters is None:
        return known
    wanted = [parameters] if isinstance(parameters, str) else parameters
    return [check_choice(name, "parameters", known) for name in wanted]


def wald(
    own: pd.DataFrame, components: dict[str, Component], parameters: Parameters, alpha: float
) -> pd.DataFrame:
    """The chosen rows of the mean's intervals, `own`, and of the further predictors'."""
    tables = [own]
    for name, part in components.items():
        half = critical_value(alpha, np.inf if part.df is None else part.df.to_numpy()) * part.bse
        ends = pd.DataFrame({"lower": part.params - half, "upper": part.params + half})
        tables.append(ends.add_prefix(f"{name}~", axis=0))
    table = pd.concat(tables)
    return table.loc[_chosen(parameters, list(table.index))]


def profile(
    fitted: Fitted, parameters: Parameters, alpha: float, n_jobs: int | None, progress: bool | None
) -> pd.DataFrame:
    """Where the profile likelihood has fallen by half the chi-square's critical value."""
    known = {quantity.name: quantity for quantity in list_quantities(fitted.model)}
    names = _chosen(parameters, list(known))
    quantities = [known[name] for name in names]
    model = fitted.model
    fit = fitted.estimate
    ends = profile_intervals(model, fit, quantities, alpha, n_jobs, progress, fitted.reml)
    return pd.DataFrame(np.asarray(ends), names, ["lower", "upper"])


def percentile(
    fitted: Fitted, parameters: Parameters, alpha: float, replicates: Replicates
) -> pd.DataFrame:
    """The quantiles of the parametric bootstrap's estimates."""
    names = _chosen(parameters, [quantity.name for quantity in list_quantities(fitted.model)])
    draws = bootstrap(fitted, replicates)[names]
    ends = draws.quantile([alpha / 2, 1 - alpha / 2], interpolation="nearest")
    return pd.DataFrame(ends.to_numpy().T, names, ["lower", "upper"])
