"""Choosing the method that gives the standard errors and their degrees of freedom."""

from dataclasses import replace

from statera.mixed.fitted import Fitted
from statera.mixed.inference.kenward_roger import kenward_roger
from statera.mixed.inference.satterthwaite import satterthwaite
from statera.mixed.inference.uncertainty import Uncertainty


def uncertainty_by(method: str, fitted: Fitted) -> Uncertainty:
    """That of the mean's coefficients."""
    if not len(fitted.estimate.beta):
        return replace(Uncertainty.normal(fitted.estimate.cov_beta), method=method)
    return satterthwaite(fitted) if method == "satterthwaite" else kenward_roger(fitted)
