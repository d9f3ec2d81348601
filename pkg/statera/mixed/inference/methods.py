"""Choosing the method that gives the standard errors and their degrees of freedom."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from statera._core.errors import InputError
from statera._core.types import IntArray
from statera.mixed.fitted import Fitted
from statera.mixed.inference.kenward_roger import kenward_roger
from statera.mixed.inference.quantities import reported_coefficients
from statera.mixed.inference.robust import cluster_robust
from statera.mixed.inference.satterthwaite import satterthwaite
from statera.mixed.inference.uncertainty import Uncertainty
from statera.mixed.model import refit


def restricted_fit(fitted: Fitted) -> Fitted:
    """The same model by REML, which rests on Laplace's approximation."""
    if fitted.reml:
        return fitted
    restricted = refit(fitted.model, replace(fitted.estimate, points=1), reml=True)
    if not restricted.converged:
        raise InputError(
            "The REML fit that ddf= needs did not converge. Use drop1(method='bootstrap')."
        )
    return Fitted(fitted.model, restricted, fitted.raw, reml=True)


class Uncertainties:
    """A fit's uncertainty by each method, worked out on first use.

    `cluster` names the column for robust errors, with the positions of the rows in use.
    """

    def __init__(self, fitted: Fitted, cluster: tuple[str, IntArray] | None) -> None:
        self.fitted = fitted
        self.cluster = cluster
        self._known: dict[str, Uncertainty] = {}

    def of_all(self, method: str) -> Uncertainty:
        """Of the coefficients of all predictors; in a linear model, of the mean's alone."""
        if method not in self._known:
            self._known[method] = self._work_out(method)
        return self._known[method]

    def _work_out(self, method: str) -> Uncertainty:
        fitted = self.fitted
        fit = self.fitted.estimate
        linear = fitted.model.is_linear
        covariance = fit.cov_fixed if fit.others and not linear else fit.cov_beta
        if not len(covariance) or not np.isfinite(covariance).all():
            return replace(Uncertainty.normal(covariance), method=method)
        if self.cluster is not None:
            if method == "normal":
                return replace(self.of_all("satterthwaite"), method=method)
            return cluster_robust(fitted, *self.cluster)
        if method == "normal":
            return Uncertainty.normal(covariance)
        if not linear:
            return self._for_few_groups(method)
        return satterthwaite(fitted) if method == "satterthwaite" else kenward_roger(fitted)

    @cached_property
    def _restricted(self) -> Fitted:
        return restricted_fit(self.fitted)

    def _for_few_groups(self, method: str) -> Uncertainty:
        """Outside linear models. Maximum likelihood makes the variances of few groups too small, so
        the covariance is that of the REML fit. Satterthwaite's method takes its degrees of freedom
        from the same expected information as Kenward and Roger's, but makes no adjustment. As in a
        linear model, it takes a variance of zero as known."""
        fitted = self._restricted
        adjusts = method == "kenward-roger"
        plain = fitted.estimate.cov_fixed
        if not len(fitted.estimate.beta):
            return replace(Uncertainty.normal(plain), method=method)
        # The other predictors' coefficients keep their covariance, and the normal distribution.
        own = kenward_roger(fitted, zeros_are_known=not adjusts)
        padded = own.of(np.eye(len(plain), len(own.plain)))
        added = (padded.covariance - padded.plain) * adjusts
        return Uncertainty(method, plain + added, plain, padded.slopes)

    def of_predictor(self, name: str, method: str) -> Uncertainty:
        """Of one linear predictor's coefficients."""
        parts = self.fitted.estimate.parts
        whole = self.of_all(method)
        owners = np.repeat(list(parts), [len(part.beta) for part in parts.values()])
        if len(whole.plain) < len(owners) or len(parts) == 1:
            return whole if name == "mean" else Uncertainty.normal(parts[name].cov_beta)
        return whole.of(np.eye(len(owners))[owners == name])

    def of_params(self, method: str) -> Uncertainty:
        """Of the coefficients that the result reports."""
        if not self.fitted.model.response.family.categories:
            return self.of_predictor("mean", method)
        return self.of_all(method).of(reported_coefficients(self.fitted.model)[1])

    def with_robust_covariance(self) -> Fitted:
        """The fit with the robust covariance in place of the model's, for predictions."""
        fitted = self.fitted
        fit = self.fitted.estimate
        robust = self.of_all("normal").covariance
        covariance = fit.cov_fixed.copy()
        covariance[: len(robust), : len(robust)] = robust
        own = covariance[: len(fit.beta), : len(fit.beta)]
        return Fitted(
            fitted.model, replace(fit, cov_beta=own, cov_fixed=covariance), fitted.raw, fitted.reml
        )
