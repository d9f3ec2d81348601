"""What all results have in common."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from statera._core.arguments import check_probability
from statera._core.errors import StateraError
from statera._core.summary import Summary

if TYPE_CHECKING:
    from statera.r.comparison import Comparison

STORAGE_FORMAT = 1


def wald_interval(estimate: pd.Series, se: pd.Series, alpha: float, df: float = np.inf) -> Any:
    """Columns `lower` and `upper` of the 1 - alpha interval; normal when `df` is infinite."""
    tail = check_probability(alpha, "alpha") / 2
    half = -(special.ndtri(tail) if np.isinf(df) else special.stdtrit(df, tail)) * se
    return pd.DataFrame({"lower": estimate - half, "upper": estimate + half})


class Reported(ABC):
    """Shows its summary as its repr, and stamps its pickles with the storage format."""

    @abstractmethod
    def summary(self) -> Summary:
        """The result in brief; print it, or leave it as a notebook cell's value."""

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __getstate__(self) -> dict[str, Any]:
        return {"format": STORAGE_FORMAT, "attributes": self.__dict__}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > STORAGE_FORMAT:
            raise StateraError(
                f"This result was stored in format {state['format']}, and this statera reads up "
                f"to format {STORAGE_FORMAT}. Upgrade statera to open it."
            )
        self.__dict__.update(state["attributes"])


class Result(Reported):
    """A fit: it has a summary and a plot, and can be checked against R."""

    @abstractmethod
    def plot(self, ax: Any = None) -> Any:
        """Draw the result, and return the axes drawn on."""

    @abstractmethod
    def compare_r(self) -> "Comparison":
        """Refit the same model on the same data in R, and compare."""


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
        below, df = -self.tvalues.abs(), self._wald_df
        return 2 * (special.ndtr(below) if np.isinf(df) else special.stdtr(df, below))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals with coverage 1 - alpha, in columns `lower` and `upper`."""
        return wald_interval(self.params, self.bse, alpha, self._wald_df)

    def coef_table(self) -> pd.DataFrame:
        """Estimates, errors, statistics and p-values, under R's headings."""
        letter = "z" if np.isinf(self._wald_df) else "t"
        return pd.DataFrame(
            {
                "Estimate": self.params,
                "Std. Error": self.bse,
                f"{letter} value": self.tvalues,
                f"Pr(>|{letter}|)": self.pvalues,
            }
        )
