"""The covariance of the fixed effects, with the degrees of freedom of tests that use it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from statera._core.storage import stored
from statera._core.types import FloatArray

_NAMES = {"satterthwaite": "Satterthwaite", "kenward-roger": "Kenward-Roger", "normal": "normal"}


def f_tail(statistic: float, df: float, ddf: float) -> float:
    """The p-value of an F statistic; chi-square where `ddf` is infinite."""
    if np.isinf(ddf):
        return float(special.chdtrc(df, df * statistic))
    # Kenward and Roger's moments can fit no F distribution when groups are very few.
    return float(special.fdtrc(df, ddf, statistic)) if ddf > 1e-6 else np.nan


def inverse_root(information: FloatArray) -> FloatArray:
    """R with R'R the inverse, for an information on a scale of 1. Flat directions are left out."""
    bends, directions = np.linalg.eigh(information)
    curved = bends > 1e-8
    return np.asarray((directions[:, curved] / np.sqrt(bends[curved])).T)


def quadratic(rows: FloatArray, matrices: FloatArray) -> FloatArray:
    """l'Ml for each row l, and for each matrix if there are several."""
    return np.asarray(((rows @ matrices) * rows).sum(axis=-1))


@stored("mixed.uncertainty")
@dataclass(frozen=True)
class Uncertainty:
    """`plain` takes the variance parameters as known, and `covariance` is the one that tests use.

    `slopes` are the derivatives of `plain` in variance parameters whose errors are uncorrelated
    and of size 1. There are none if `method` is "normal".
    """

    method: str
    covariance: FloatArray
    plain: FloatArray
    slopes: FloatArray

    @classmethod
    def normal(cls, covariance: FloatArray) -> "Uncertainty":
        return cls("normal", covariance, covariance, np.zeros((0, *covariance.shape)))

    @property
    def description(self) -> str:
        """The method's name, for people."""
        return _NAMES[self.method]

    def of(self, rows: FloatArray) -> Self:
        """The same for these linear combinations of the coefficients."""
        return replace(
            self,
            covariance=rows @ self.covariance @ rows.T,
            plain=rows @ self.plain @ rows.T,
            slopes=rows @ self.slopes @ rows.T,
        )

    def plus(self, known: FloatArray) -> Self:
        """With a further, independent error whose covariance is known."""
        return replace(self, covariance=self.covariance + known, plain=self.plain + known)

    def df(self, rows: FloatArray) -> FloatArray:
        """Degrees of freedom of each linear combination."""
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = quadratic(rows, self.slopes) / quadratic(rows, self.plain)
            return np.asarray(2 / (shares**2).sum(axis=0))

    def f_test(self, rows: FloatArray, misses: FloatArray) -> tuple[float, float, float]:
        """F, its denominator's degrees of freedom and its p-value, for independent rows whose
        estimates miss the hypothesis by `misses`."""
        q = len(rows)
        covariance = rows @ self.covariance @ rows.T
        if q == 0 or not np.isfinite(covariance).all():
            return np.nan, np.nan, np.nan
        ddf, scaling = (np.inf, 1.0) if self.method == "normal" else self._reference(rows)
        statistic = scaling * float(misses @ np.linalg.solve(covariance, misses)) / q
        return statistic, ddf, f_tail(statistic, q, ddf)

    def _reference(self, rows: FloatArray) -> tuple[float, float]:
        """The denominator's degrees of freedom, and the factor that makes the statistic an F."""
        if self.method == "kenward-roger" and (rows @ self.slopes).any():
            return self._kenward_roger(rows)
        axes = np.linalg.eigh(rows @ self.covariance @ rows.T)[1]
        return _pooled_df(self.df(axes.T @ rows)), 1.0

    def _kenward_roger(self, rows: FloatArray) -> tuple[float, float]:
        """m and lambda of Kenward and Roger (1997), section 4."""
        q = len(rows)
        ratios = np.linalg.solve(rows @ self.plain @ rows.T, rows @ self.slopes @ rows.T)
        a1 = (np.einsum("raa->r", ratios) ** 2).sum()
        a2 = np.einsum("rab,rba->", ratios, ratios)
        if abs(a1 - q * a2) < 1e-9 * a1:  # the test is exact, and the formula may be 0 / 0
            return float(2 * q / a2), 1.0
        b = (a1 + 6 * a2) / (2 * q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        rho = ((1 - a2 / q) / (1 - c2 * b)) ** 2 * (1 + c1 * b) / (q * (1 - c3 * b))
        m = 4 + (q + 2) / (q * rho - 1)
        return float(m), float(m * (1 - a2 / q) / (m - 2))


def table_of_tests(
    tests: list[tuple[int, float, float, float]], index: pd.Index, uncertainty: Uncertainty
) -> pd.DataFrame:
    """Each test is a count of restrictions and what `f_test` gives. The headings are lmerTest's
    or, without degrees of freedom, car's."""
    counts, f, ddf, p = np.reshape(tests, (-1, 4)).T
    columns = {"NumDF": counts.astype(np.int64), "DenDF": ddf, "F value": f, "Pr(>F)": p}
    if uncertainty.method == "normal":
        columns = {"Chisq": f * counts, "Df": counts.astype(np.int64), "Pr(>Chisq)": p}
    return pd.DataFrame(columns, index, copy=False)


def _pooled_df(each: FloatArray) -> float:
    """The F with the mean of the independent t statistics' squares (Fai and Cornelius, 1996)."""
    if np.isinf(each).all() or np.ptp(each) <= 1e-4 * each.max():
        return float(each.mean())
    return 2.0 if (each <= 2).any() else float(2 + len(each) / (1 / (each - 2)).sum())
