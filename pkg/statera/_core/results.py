"""What all results have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pandas as pd

from statera._core.errors import DataRemovedError
from statera._core.storage import without_caches
from statera._core.summary import Summary
from statera._core.wald import two_sided, wald_interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Reported(ABC):
    """Shows its summary as its repr."""

    @abstractmethod
    def summary(self) -> Summary:
        """The result in brief; print it, or leave it as a notebook cell's value."""

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class Result(Reported):
    """A fit: it has a summary and a plot, and can be checked against R."""

    # Attributes that hold the user's rows or their labels.
    _data_attributes: ClassVar[tuple[str, ...]] = ()

    @abstractmethod
    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the result on `ax`, or in a new figure, and return the axes drawn on."""

    @abstractmethod
    def compare_r(self) -> Reported:
        """Refit the same model on the same data in R, and return the `Comparison`."""

    def remove_data(self) -> Self:
        """Drop the data and its row labels, in place, so that the fit can be shared.

        The estimates and the summary stay. What needs the data raises `DataRemovedError`.
        """
        state = without_caches(type(self), vars(self))
        self.__dict__ = {k: v for k, v in state.items() if k not in self._data_attributes}
        return self

    if not TYPE_CHECKING:  # so that mypy still catches a misspelt attribute

        def __getattr__(self, name: str) -> object:
            if name in self._data_attributes:
                raise DataRemovedError
            return object.__getattribute__(self, name)


class RegressionResult(Result):
    """A fit with coefficients, under R's names and in R's order."""

    params: pd.Series
    llf: float
    nobs: int
    converged: bool

    @abstractmethod
    def cov_params(self) -> pd.DataFrame:
        """Covariance matrix of the coefficients."""

    @property
    @abstractmethod
    def aic(self) -> float:
        """Akaike's criterion."""

    @property
    @abstractmethod
    def bic(self) -> float:
        """Schwarz's criterion."""

    @property
    def _wald_df(self) -> float:
        """Degrees of freedom of the Wald statistics; infinite for the normal distribution."""
        return np.inf

    @property
    def bse(self) -> pd.Series:
        """Standard errors of the coefficients."""
        return pd.Series(np.sqrt(self.cov_params().to_numpy().diagonal()), self.params.index)

    @property
    def tvalues(self) -> pd.Series:
        """Wald statistics: each coefficient over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the Wald statistics."""
        return pd.Series(two_sided(self.tvalues.to_numpy(), self._wald_df), self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals with coverage 1 - alpha, in columns `lower` and `upper`."""
        return wald_interval(self.params, self.bse, alpha, self._wald_df)

    def coef_table(self) -> pd.DataFrame:
        """Estimates, standard errors, statistics and p-values, under R's headings."""
        letter = "z" if np.isinf(self._wald_df) else "t"
        return pd.DataFrame(
            {
                "Estimate": self.params,
                "Std. Error": self.bse,
                f"{letter} value": self.tvalues,
                f"Pr(>|{letter}|)": self.pvalues,
            }
        )
