"""The tables and the summary of a glmer fit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from statera._core.summary import Summary
from statera._core.wald import two_sided
from statera.mixed.components import TITLES, Component
from statera.mixed.fitted import Fitted
from statera.mixed.inference.robust import Robust
from statera.mixed.inference.uncertainty import Uncertainty
from statera.mixed.smooths.table import SMOOTHS, without_free_parts

_SHAPES = {"power": "Tweedie power", "df": "Student's t df"}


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


def shape_parameters(fitted: Fitted) -> dict[str, float]:
    """The Tweedie family's power, or the t family's degrees of freedom."""
    distribution = fitted.model.response.family.distribution
    constants = {name: fitted.estimate.others[name].beta for name in distribution.constants}
    return {name: x.item() for name, x in distribution.given(constants).shape_parameters().items()}


def term_table(fitted: Fitted) -> pd.DataFrame:
    """The parameters of the terms that are not smooths, and of the residuals' correlation."""
    described = {t.name: t.describe() for t in fitted.terms() if not t.term.is_population}
    described["Residual"] = fitted.correlation() or {}
    rows = {(name, key): x for name, own in described.items() for key, x in own.items()}
    return pd.Series(rows, dtype=float).to_frame("Estimate")


def summary_of_estimates(
    fitted: Fitted,
    approximation: str,
    fit_facts: dict[str, object],
    random: pd.DataFrame,
    fixed: pd.DataFrame,
    uncertainty: Uncertainty,
    components: dict[str, Component],
    smooths: pd.DataFrame,
    notes: list[str],
) -> Summary:
    """All of the summary that needs no rows of the data, in lme4's layout."""
    model = fitted.model
    family = model.response.family
    criterion = "REML" if fitted.reml else "ML"
    is_exact = family.is_linear or (model.is_linear and (fitted.reml or not model.has_only_groups))
    facts: dict[str, object] = {
        "Formula": model.design.formula.text,
        "Family": f"{family.name} ({family.link})",
        "Method": criterion if is_exact else f"{criterion}, {approximation}",
        "Observations": len(model.response.y),
        **fit_facts,
    }
    reported = family.sigma(fitted.estimate.scale)
    if family.distribution.has_sigma:
        if family.has_scale and ("Residual", "") not in random.index:  # as in old stored fits
            random.loc[("Residual", ""), ["Variance", "Std.Dev."]] = reported**2, reported
    elif family.distribution.power and "disp" not in components:
        facts["Theta"] = reported
    facts |= {_SHAPES[name]: x for name, x in shape_parameters(fitted).items()}
    if isinstance(uncertainty, Robust):
        facts["Standard errors"] = (
            f"CR2, {len(uncertainty.own):,} clusters of {uncertainty.cluster}"
        )
    if uncertainty.method != "normal":
        facts["Degrees of freedom"] = uncertainty.description
        fixed = fixed.drop(columns=["z value", "Pr(>|z|)"])
    if model.correlation is not None:
        within = f", within {model.correlation.group}" if model.correlation.group else ""
        facts["Correlation"] = model.correlation.call.function + within
    fixed = without_free_parts(fixed, fitted, "mean")
    tables = {"Random effects": random, "Other terms": term_table(fitted), "Fixed effects": fixed}
    titles = TITLES
    if family.categories:
        count = len(family.ratings.threshold_coefficients()[0])
        tables["Fixed effects"] = fixed.iloc[count:]
        tables["Thresholds"] = fixed.iloc[:count, :2]
        titles = {"disp": "Scale (log)"}
    tables[SMOOTHS] = smooths
    for name, part in components.items():
        facts[f"{name}formula"] = part.formula
        tables[f"{titles[name]}: random effects"] = part.random_table()
        tables[titles[name]] = without_free_parts(part.coef_table(), fitted, name)
    tables = {title: table for title, table in tables.items() if len(table)}
    title = "Linear mixed model" if is_exact else "Generalised linear mixed model"
    return Summary(title, facts, tables, notes)


def with_residuals(summary: Summary, scaled: pd.Series) -> Summary:
    """The summary, headed by the quartiles of the scaled residuals."""
    quartiles = np.quantile(scaled, [0, 0.25, 0.5, 0.75, 1])
    table = pd.DataFrame([quartiles], [""], ["Min", "1Q", "Median", "3Q", "Max"])
    return replace(summary, tables={"Scaled residuals": table, **summary.tables})
