"""The tables and the summary of a glmer fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from statera._core.summary import Summary
from statera._core.wald import two_sided
from statera.mixed.components import TITLES, Component
from statera.mixed.fitted import Fitted
from statera.mixed.inference.combinations import METHODS
from statera.mixed.inference.uncertainty import Uncertainty


def coefficient_table(params: pd.Series, uncertainty: Uncertainty) -> pd.DataFrame:
    """See `GlmerResult.coef_table`."""
    beta = params.to_numpy()
    se = np.sqrt(uncertainty.covariance.diagonal())
    statistic = beta / se
    columns = {"Estimate": beta, "Std. Error": se}
    if uncertainty.method != "normal":
        df = uncertainty.df(np.eye(len(beta)))
        columns |= {"df": df, "t value": statistic, "Pr(>|t|)": two_sided(statistic, df)}
    columns |= {"z value": statistic, "Pr(>|z|)": two_sided(statistic)}
    values = np.column_stack(list(columns.values()))
    return pd.DataFrame(values, params.index, pd.Index(list(columns), object))


def summary_of_estimates(
    fitted: Fitted,
    approximation: str,
    fit_facts: dict[str, object],
    random: pd.DataFrame,
    fixed: pd.DataFrame,
    uncertainty: Uncertainty,
    components: dict[str, Component],
    notes: list[str],
) -> Summary:
    """All of the summary that needs no rows of the data, in lme4's layout."""
    model = fitted.model
    family = model.response.family
    criterion = "REML" if fitted.reml else "ML"
    facts: dict[str, object] = {
        "Formula": model.design.formula.text,
        "Family": f"{family.name} ({family.link})",
        "Method": criterion if family.is_linear else f"{criterion}, {approximation}",
        "Observations": len(model.response.y),
        **fit_facts,
    }
    reported = family.sigma(fitted.estimate.scale)
    if family.distribution.has_sigma:
        if family.has_scale and ("Residual", "") not in random.index:  # as in old stored fits
            random.loc[("Residual", ""), ["Variance", "Std.Dev."]] = reported**2, reported
    elif family.distribution.power and "disp" not in components:
        facts["Theta"] = reported
    if uncertainty.method != "normal":
        facts["Degrees of freedom"] = METHODS[uncertainty.method]
        fixed = fixed.drop(columns=["z value", "Pr(>|z|)"])
    tables = {"Random effects": random, "Fixed effects": fixed}
    for name, part in components.items():
        facts[f"{name}formula"] = part.formula
        tables[f"{TITLES[name]}: random effects"] = part.random_table()
        tables[TITLES[name]] = part.coef_table()
    tables = {title: table for title, table in tables.items() if len(table)}
    title = "Linear mixed model" if family.is_linear else "Generalised linear mixed model"
    return Summary(title, facts, tables, notes)


def with_residuals(summary: Summary, scaled: pd.Series) -> Summary:
    """The summary, headed by the quartiles of the scaled residuals."""
    quartiles = np.quantile(scaled, [0, 0.25, 0.5, 0.75, 1])
    table = pd.DataFrame([quartiles], [""], ["Min", "1Q", "Median", "3Q", "Max"])
    return replace(summary, tables={"Scaled residuals": table, **summary.tables})
