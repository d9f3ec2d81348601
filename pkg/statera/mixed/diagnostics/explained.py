"""Shares of variance on the link scale: Nakagawa's R2 and the intraclass correlation."""

from typing import NamedTuple

import numpy as np

from statera.mixed.fitted import Fitted
from statera.mixed.prediction.conditional import linear_predictors
from statera.mixed.prediction.moments import RowDistributions

_LATENT = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}


class Variances(NamedTuple):
    fixed: float
    groups: dict[str, float]
    residual: float

    @property
    def random(self) -> float:
        return sum(self.groups.values())


def _distribution_variance(fitted: Fitted) -> float:
    """Nakagawa, Johnson and Schielzeth (2017): the latent variable's for binomial or ordinal data,
    the log-normal approximation for a log link, and otherwise the delta method, at the mean."""
    response = fitted.model.response
    fit = fitted.estimate
    family = response.family
    if family.name == "binomial" and family.link in _LATENT:
        return _LATENT[family.link]
    etas = linear_predictors(fit, fitted.model.all_matrices)
    if family.categories:  # the Cauchy distribution has no finite variance
        return _LATENT.get(family.link, np.inf) * float(np.mean(np.exp(2 * etas.get("disp", 0.0))))
    typical = {name: eta.mean(keepdims=True) for name, eta in etas.items()}
    if family.link == "identity":
        typical = etas
    else:
        typical["mean"] = family.predictor(family.mean(etas["mean"]).mean(keepdims=True))
    laws = RowDistributions(family, typical, fit.scale)
    variance = laws.variance(np.ones(len(laws.mu)))
    if family.distribution.weights_are_precisions:
        variance = variance / response.weights
    if family.link == "log":
        return float(np.log1p((variance / laws.predict("response") ** 2).mean()))
    return float((variance / (family.mean_slope(typical["mean"]) * (1 - laws.zero)) ** 2).mean())


def variances(fitted: Fitted) -> Variances:
    """A random slope's variance is averaged over the rows (Johnson, 2014). A grouping with one
    level per row is overdispersion, and counts as residual. A smooth counts as fixed."""
    matrices = fitted.model.matrices
    fit = fitted.estimate
    groups = {}
    residual = _distribution_variance(fitted)
    for g, loading in zip(matrices.groupings, fit.loadings, strict=True):
        variance = float(((g.z @ loading) ** 2).sum(axis=1).mean())
        if len(g.levels) == len(g.codes):
            residual += variance
        else:
            groups[g.name] = variance
    fixed = matrices.x @ fit.beta
    for each in fitted.terms():
        if each.predictor == "mean" and each.term.is_population:
            fixed += each.rows.times(each.estimate.effects)
        elif each.predictor == "mean":
            groups[each.name] = float(each.row_variances().mean())
    return Variances(float(np.var(fixed, ddof=1)), groups, residual)
