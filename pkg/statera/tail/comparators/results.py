"""The result of the two comparators."""

from __future__ import annotations

from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from statera._core.errors import ConvergenceWarning, listing, warn
from statera._core.results import Result
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._r.exportable import Exportable
from statera.mixed.model import MixedModel
from statera.tail.comparators.estimators import Groupwise
from statera.tail.inference.predictors import index_table
from statera.tail.inputs import Selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from statera._r.comparison import Comparison

_TITLES = {
    "direct": "Tail regression, each group alone",
    "fixed": "Tail regression, fixed effects per group",
}


@stored("tail.groupwise", was="tail.comparator_results.GroupwiseResult")
class GroupwiseResult(Result, Exportable):
    """Tail-index coefficients for each group, without pooling through random effects.

    Attributes
    ----------
    method : {"direct", "fixed"}
    coefficients, std_errors : DataFrame
        Groups by coefficients. NaN marks one that the group's exceedances do not determine.
    groups : DataFrame
        Each group's rows, threshold and exceedances.
    llf, aic, nobs, converged, seconds
    """

    _data_attributes: ClassVar[tuple[str, ...]] = ("_selection",)

    def __init__(
        self, method: str, selection: Selection, model: MixedModel, fit: Groupwise
    ) -> None:
        self.method = method
        self._selection = selection
        self._notes = list(selection.notes)
        self._facts = selection.facts()
        g = model.matrices.groupings[0]
        self.groups = selection.groups()
        levels = pd.Index(g.levels, name=g.name)
        unknown = np.isnan(fit.errors)
        self.coefficients = pd.DataFrame(np.where(unknown, np.nan, fit.beta), levels, fit.columns)
        self.std_errors = pd.DataFrame(fit.errors, levels, fit.columns)
        self.llf = float(fit.llf)
        self.nobs = len(g.codes)
        self.aic = 2 * fit.n_parameters - 2 * self.llf
        self.converged = bool(np.isfinite(fit.llf))
        eta = np.einsum("ik,ik->i", fit.x, fit.beta[g.codes]) + model.matrices.offset
        self._mean_eta = np.bincount(g.codes, eta) / np.bincount(g.codes)
        self._mean_variance = fit.mean_variance
        self.seconds = 0.0
        if unknown.any():
            self._notes.append(
                f"{listing(self.coefficients.columns[unknown.any(axis=0)])} cannot be estimated "
                f"in {unknown.any(axis=1).sum():,} group(s): constant, collinear or too few rows."
            )
            warn(self._notes[-1])
        if not self.converged:
            warn(
                "The fit did not converge, and its estimates should not be used.",
                ConvergenceWarning,
            )

    def tail_index(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each group's tail index at the mean covariates of its exceedances, with an interval.

        Parameters
        ----------
        alpha : float
            The interval's error rate.
        """
        return index_table(self._mean_eta, self._mean_variance, self.coefficients.index, alpha)

    def summary(self) -> Summary:
        """The fit in brief, with each group's tail index."""
        facts = self._facts | {
            "Log-likelihood": self.llf,
            "AIC": self.aic,
            "Converged": self.converged,
        }
        across = self.coefficients.describe().loc[["mean", "std", "min", "max"]].T
        tables = {"Coefficients across groups": across, "Tail index": self.tail_index()}
        return Summary(_TITLES[self.method], facts, tables, self._notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Each group's tail index with its interval, sorted.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        """
        from statera.tail.plots import index_plot

        return index_plot(self.tail_index(), ax)

    def compare_r(self) -> Comparison:
        """Refit with R's glm and a Gamma family, as the paper does."""
        from statera.tail.r.check import compare_groupwise

        return compare_groupwise(self, self._selection)
