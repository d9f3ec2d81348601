"""Linear combinations of the fixed effects: their tables, and their joint test."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from statera._core.errors import InputError
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._core.types import BoolArray, FloatArray, IntArray
from statera._r.exportable import Exportable
from statera.mixed.families.links import LINKS, POSITIVE_LINKS
from statera.mixed.inference.multiplicity import adjusted
from statera.mixed.inference.uncertainty import Uncertainty, quadratic
from statera.mixed.rank import kept_columns

_ESTIMABLE = (
    1e-7  # the unknown part, as a share of a row, that counts as rounding; R's qr() tolerance
)
# The log of each base, for a response that the formula transforms.
LOG_BASES = {"log": 1.0, "log2": np.log(2), "log10": np.log(10)}


def back_transform(scale: str, eta: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The inverse of a link or of a function of the response, and its slope."""
    with np.errstate(all="ignore"):
        if scale in LOG_BASES:
            value = np.exp(LOG_BASES[scale] * eta)
            return value, LOG_BASES[scale] * value
        if scale == "log1p":
            return np.expm1(eta), np.exp(eta)
        valid = eta.clip(0) if scale in POSITIVE_LINKS else eta
        return LINKS[scale].mean(valid), LINKS[scale].slope(valid)


def _correlation_root(rows: FloatArray, covariance: FloatArray) -> FloatArray:
    """R with RR' the correlation matrix of the combinations, and as few columns as its rank."""
    se = np.sqrt(covariance.diagonal())
    variances, axes = np.linalg.eigh(covariance / np.outer(se, se))
    root = (rows * se) @ (axes * np.sqrt(variances.clip(0)))
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    left, sizes, _ = np.linalg.svd(root, full_matrices=False)
    return np.asarray((left * sizes)[:, sizes > 1e-6 * sizes[0]])


@stored("mixed.combinations")
@dataclass(frozen=True)
class Combinations:
    """`rows @ beta + offset`. `unknown` holds each one's part in what the data cannot estimate."""

    rows: FloatArray
    offset: FloatArray
    unknown: FloatArray
    beta: FloatArray
    uncertainty: Uncertainty

    @property
    def estimable(self) -> BoolArray:
        known = np.abs(self.unknown).max(axis=1, initial=0) < _ESTIMABLE
        return np.asarray(known & np.isfinite(self.rows).all(axis=1))

    @property
    def estimates(self) -> FloatArray:
        return np.where(self.estimable, self.rows @ self.beta + self.offset, np.nan)

    def combined(self, weights: FloatArray) -> Combinations:
        """The same weights within each run of rows. An undefined row spoils only what uses it."""
        count = len(self.rows) // weights.shape[1]

        def combine(values: FloatArray) -> FloatArray:
            runs = values.reshape(count, weights.shape[1], values[0].size)
            defined = np.where(np.isnan(runs), 0, runs)
            found = weights @ defined
            # What cancels is exactly zero, or rounding errors would get a test of their own.
            found[np.abs(found) < 1e-13 * (np.abs(weights) @ np.abs(defined))] = 0
            found[np.abs(weights) @ np.isnan(runs) > 0] = np.nan
            return found.reshape(count * len(weights), *values.shape[1:])

        rows, offset, unknown = map(combine, (self.rows, self.offset, self.unknown))
        return replace(self, rows=rows, offset=offset, unknown=unknown)

    def split(self, count: int) -> list[Combinations]:
        """Into `count` runs of rows, of equal length."""
        runs = np.split(np.arange(len(self.rows)), count)
        return [
            replace(self, rows=self.rows[at], offset=self.offset[at], unknown=self.unknown[at])
            for at in runs
        ]

    def estimable_test(self) -> tuple[int, float, float, float]:
        """The test that every estimable combination of the rows is zero: the number of
        restrictions, and what `Uncertainty.f_test` gives."""
        defined = np.isfinite(self.rows).all(axis=1)
        rows = self.rows[defined]
        offset = self.offset[defined]
        unknown = self.unknown[defined]
        if not self.estimable[defined].all():
            axes, sizes, _ = np.linalg.svd(unknown)
            free = axes[:, (sizes > _ESTIMABLE).sum() :].T
            rows = free @ rows
            offset = free @ offset
        scaled = rows * np.sqrt(self.uncertainty.plain.diagonal())
        # Rows are judged by the largest, so that one that is only rounding error does not count.
        largest = np.full(len(rows), np.linalg.norm(scaled, axis=1).max(initial=0))
        kept = kept_columns(scaled.T, largest) if largest.any() else np.arange(0)
        misses = rows[kept] @ self.beta + offset[kept]
        return len(kept), *self.uncertainty.f_test(rows[kept], misses)

    def linearised(self, scale: str) -> Combinations:
        """The tangents of the back-transformed values."""
        values, slopes = back_transform(scale, self.estimates)
        rows = self.rows * slopes[:, None]
        return replace(self, rows=rows, offset=values - rows @ self.beta, unknown=0 * self.unknown)

    def table(
        self, alpha: float, adjust: str = "none", family_size: int = 1, n_means: int = 0
    ) -> dict[str, FloatArray]:
        """Estimates with their standard errors, intervals and tests. Each run of `family_size`
        rows is adjusted as a family."""
        estimates = self.estimates
        usable = self.estimable
        errors = np.where(
            usable, np.sqrt(quadratic(self.rows, self.uncertainty.covariance)), np.nan
        )
        df = np.where(usable, self.uncertainty.df(self.rows), np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = estimates / errors
        p, half = np.full((2, len(df)), np.nan)
        tested: IntArray = np.flatnonzero(np.isfinite(statistic) & (df > 0))
        families = tested // (len(df) if adjust == "none" else family_size)
        for family in np.unique(families):
            at = tested[families == family]
            # Tukey's family has only the means that can be compared.
            means = min(n_means, round((1 + np.sqrt(1 + 8 * len(at))) / 2 + 0.499))
            root = None
            if adjust == "mvt":
                root = _correlation_root(self.rows[at], self.uncertainty.covariance)
            p[at], half[at] = adjusted(adjust, statistic[at], df[at], alpha, means, root)
        ends = {"lower": estimates - half * errors, "upper": estimates + half * errors}
        return {
            "estimate": estimates,
            "se": errors,
            "df": df,
            **ends,
            "statistic": statistic,
            "pvalue": p,
        }

    def joint_test(
        self, labels: pd.Index, alpha: float, value: FloatArray | float = 0.0
    ) -> WaldTest:
        """That all estimable rows equal `value`."""
        shifted = replace(self, offset=self.offset - value)
        rows = self.rows[self.estimable]
        misses = shifted.estimates[self.estimable]
        scaled = rows * np.sqrt(self.uncertainty.plain.diagonal())
        kept = kept_columns(scaled.T)
        implied = np.linalg.lstsq(scaled[kept].T, scaled.T, rcond=None)[0].T @ misses[kept]
        if not np.allclose(implied, misses, 1e-6, 1e-6 * np.abs(scaled).max(initial=0)):
            raise InputError("The rows of the hypothesis contradict each other.")
        statistic, ddf, pvalue = self.uncertainty.f_test(rows[kept], misses[kept])
        table = shifted.table(alpha)
        for name in ("estimate", "lower", "upper"):
            table[name] = table[name] + value
        method = self.uncertainty.description
        return WaldTest(statistic, len(kept), ddf, pvalue, method, pd.DataFrame(table, labels))


@stored("mixed.wald_test")
@dataclass(frozen=True, repr=False, eq=False)
class WaldTest(Exportable):
    """A joint test of linear restrictions.

    Attributes
    ----------
    statistic : float
        F. Where `ddf` is infinite, `df` times it is the Wald chi-square.
    df : int
        The number of independent restrictions.
    ddf, pvalue : float
    method : str
        The source of `ddf`.
    table : DataFrame
        Each restriction's estimate, standard error, interval and test, without adjustment.
    """

    statistic: float
    df: int
    ddf: float
    pvalue: float
    method: str
    table: pd.DataFrame

    def summary(self) -> Summary:
        """The test, and the estimates behind it."""
        facts = {"F": self.statistic, "df": self.df, "ddf": self.ddf, "Method": self.method}
        return Summary("Wald test", facts | {"p-value": self.pvalue}, {"Restrictions": self.table})
