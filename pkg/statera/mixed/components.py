"""The estimates of a zero-inflation or dispersion formula, as the user reads them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from statera._core.storage import stored
from statera._core.types import FloatArray
from statera._core.wald import two_sided
from statera.mixed.engine.estimates import PredictorEstimate
from statera.mixed.formula.design import Grouping
from statera.mixed.inference.uncertainty import Uncertainty
from statera.mixed.model import Submodel

TITLES = {"zi": "Zero-inflation (logit)", "disp": "Dispersion (log)"}


@stored("mixed.component")
class Component(NamedTuple):
    """A further linear predictor. The fields mean what a fit's own attributes do."""

    formula: str
    params: pd.Series
    bse: pd.Series
    pvalues: pd.Series
    cov_params: pd.DataFrame
    cov_re: dict[str, pd.DataFrame]
    random_effects: dict[str, pd.DataFrame]
    df: pd.Series | None = None  # None where the tests use the normal distribution

    def coef_table(self) -> pd.DataFrame:
        """Estimates, standard errors, statistics and p-values."""
        columns = {"Estimate": self.params, "Std. Error": self.bse}
        letter = "z"
        if self.df is not None:
            columns["df"] = self.df
            letter = "t"
        columns |= {f"{letter} value": self.params / self.bse, f"Pr(>|{letter}|)": self.pvalues}
        return pd.concat(columns, axis=1)

    def random_table(self) -> pd.DataFrame:
        """The variance and deviation of each random effect."""
        variances = {
            (group, effect): cov.loc[effect, effect]
            for group, cov in self.cov_re.items()
            for effect in cov.index
        }
        column = pd.Series(variances, dtype=float)
        return pd.DataFrame({"Variance": column, "Std.Dev.": column**0.5})

    def without_rows(self, n_rows: int) -> "Component":
        """Without the effects of groupings that have a level for each row."""
        kept = {name: table for name, table in self.random_effects.items() if len(table) < n_rows}
        return self._replace(random_effects=kept)


def effect_tables(
    g: Grouping, loading: FloatArray, modes: FloatArray
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A grouping's covariance matrix, and its effects by level."""
    columns = pd.Index(g.columns, dtype=object)
    levels = pd.Index(g.levels, name=g.name, tupleize_cols=False)
    effects = modes @ loading.T + 0.0  # no negative zeros
    cov = pd.DataFrame(loading @ loading.T, columns, columns, copy=False)
    return cov, pd.DataFrame(effects, levels, columns, copy=False)


def make_component(part: Submodel, fit: PredictorEstimate, uncertainty: Uncertainty) -> Component:
    names = pd.Index(part.matrices.columns, dtype=object)
    errors = np.sqrt(uncertainty.covariance.diagonal())
    df = uncertainty.df(np.eye(len(names)))
    cov_re = {}
    effects = {}
    for g, loading, modes in zip(part.matrices.groupings, fit.loadings, fit.modes, strict=True):
        cov_re[g.name], effects[g.name] = effect_tables(g, loading, modes)
    return Component(
        part.design.formula.text,
        pd.Series(fit.beta, names, copy=True),
        pd.Series(errors, names),
        pd.Series(two_sided(fit.beta / errors, df), names),
        pd.DataFrame(uncertainty.covariance, names, names, copy=True),
        cov_re,
        effects,
        pd.Series(df, names) if np.isfinite(df).any() else None,
    )
