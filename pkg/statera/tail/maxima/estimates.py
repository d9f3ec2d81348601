"""A GEV regression's estimates, as its result shows them."""

import numpy as np
import pandas as pd

from statera.mixed.engine.likelihoods.rows import row_derivatives
from statera.mixed.prediction.conditional import linear_predictors
from statera.tail.maxima import sites
from statera.tail.maxima.adjustment import Adjusted
from statera.tail.maxima.distribution import Parameters
from statera.tail.maxima.fitted import FittedMaxima

NAMES = {"mean": "location", "scale": "scale", "shape": "shape"}  # by the engine's names


def coefficients(fitted: FittedMaxima, predictor: str) -> tuple[pd.Series, pd.Series]:
    """One predictor's, and their standard errors."""
    part = fitted.estimate.parts[predictor]
    names = pd.Index(fitted.model.all_matrices[predictor].columns, dtype=object)
    return pd.Series(part.beta, names), pd.Series(np.sqrt(part.cov_beta.diagonal()), names)


def log_likelihood(fitted: FittedMaxima) -> float:
    """The engine's, less the shape's log prior at the engine's estimate."""
    estimate = fitted.independent
    response = fitted.model.response
    if response.prior_share is None:
        return estimate.llf
    eta = np.array(list(linear_predictors(estimate, fitted.model.all_matrices).values()))
    own = Parameters.of(response.family, eta)
    log_prior = row_derivatives(response, eta)[0] - own.log_density(own.gumbel(response.y))
    return estimate.llf - float(log_prior.sum())


def variance_components(fitted: FittedMaxima) -> pd.DataFrame:
    """By parameter and term."""
    rows = {}
    for name, matrices in fitted.model.all_matrices.items():
        part = fitted.estimate.parts[name]
        for g, loading in zip(matrices.groupings, part.loadings, strict=True):
            for effect, sd in zip(g.columns, np.linalg.norm(loading, axis=1), strict=True):
                label = "1" if effect == "(Intercept)" else effect
                rows[NAMES[name], f"({label} | {g.name})"] = {"sd": float(sd)}
        for own, found in zip(matrices.terms, part.terms, strict=True):
            rows[NAMES[name], own.term.name] = own.term.describe(found.parameters)
    index = pd.MultiIndex.from_tuples(list(rows), names=["parameter", "term"])
    return pd.DataFrame(list(rows.values()) or {"sd": []}, index)


def facts(fitted: FittedMaxima) -> dict[str, object]:
    """The head of the summary."""
    found: dict[str, object] = {}
    for name, part in fitted.model.parts.items():
        text = part.design.formula.text
        found[NAMES[name].title()] = "the same terms" if text == "~ ." else text
    found["Rows"] = f"{len(fitted.model.response.y):,}"
    if sites.site_columns(fitted):
        found["Rows"] = f"{found['Rows']} at {sites.site_codes(fitted).max() + 1:,} sites"
    if fitted.shape_sd is not None:
        found["Prior on the shape"] = f"normal, with mean 0 and sd {fitted.shape_sd:g}"
    if fitted.clusters is not None:
        found["Clusters"] = f"{fitted.clusters.name}: {fitted.clusters.codes.max() + 1:,}"
        assert isinstance(fitted.uncertainty, Adjusted)
        found["Correlation in a cluster"] = _correlation(fitted.uncertainty)
    return found


def _correlation(adjusted: Adjusted) -> str:
    """That of the first component, which is close to that of the maxima themselves."""
    distances = adjusted.layout.distances
    correlation = adjusted.correlations[0]
    if not distances.any():
        return f"{correlation.at(np.zeros(1)).item():.2f}"
    nearest = np.where(distances > 0, distances, np.inf).min(axis=1)
    near, far = correlation.at(np.array([np.median(nearest), distances.max()]))
    return f"{near:.2f} between neighbours, {far:.2f} across the region"


def term_remarks(fitted: FittedMaxima) -> list[str]:
    """What the fields and smooths have to say about their estimates."""
    found = []
    for name, matrices in fitted.model.all_matrices.items():
        for own, part in zip(matrices.terms, fitted.estimate.parts[name].terms, strict=True):
            found += own.term.remarks(part.parameters)
    return found
