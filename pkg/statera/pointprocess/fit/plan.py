"""The checked options of a fit."""

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import pandas as pd

from statera._core.arguments import check_choice, check_int
from statera._core.blas import one_blas_thread
from statera._core.errors import InputError, listing, warn
from statera._core.storage import stored
from statera._core.types import BoolArray, FloatArray, IntArray
from statera._inputs.seasons import split_seasons
from statera.pointprocess.events.periods import month_lengths
from statera.pointprocess.fit.adjust import MOST_DEGREE, mean_basis, season_codes

# Documented limits, which turn a slip such as max_lag=10**9 into an error rather than a long wait.
MOST_LAGS = 10_000
MOST_PERMUTATIONS = 1_000_000
MOST_COVARIATES = 100


@stored("pointprocess.plan", was="pointprocess.fitting.Plan")
@dataclass(frozen=True)
class Plan:
    """What all groups of one call share. A fit's own copy has `method` and `n_boot` settled.

    `basis` spans the log mean over the observed periods, and is None for the paper's plain
    products. `cycles` names each season, with None for a function. `exposure` is the length of
    each period, where lengths differ. `robust` allows for regular events and for outbursts; it is
    False for the paper's estimator, and in fits that were stored by release 0.2.0.
    """

    observed: BoolArray
    max_lag: int
    level: float
    method: str
    n_boot: int | None
    degree: int
    seasons: list[IntArray]
    basis: FloatArray | None
    centred: bool
    cycles: list[object]
    covariates: pd.DataFrame | None
    exposure: FloatArray | None
    grid: tuple[int, ...]
    automatic_bins: bool
    robust: bool

    @property
    def adjustments(self) -> list[str]:
        """What the mean allows for, in words."""
        words = [f"trend of degree {self.degree}"] if self.degree else []
        words += [f"season of {codes.max() + 1} levels" for codes in self.seasons]
        if self.covariates is not None:
            words += map(str, self.covariates.columns)
        if self.exposure is not None:
            words.append("the periods' lengths")
        return words

    @property
    def lengths(self) -> FloatArray:
        """The exposure of each observed period."""
        exposure = np.ones(len(self.observed)) if self.exposure is None else self.exposure
        return exposure[self.observed]


def is_centred(estimator: object) -> bool:
    """Whether `estimator`, once checked, is the centred one."""
    return check_choice(estimator, "estimator", ("centred", "centered", "paper")) != "paper"


def _cycle_name(season: object) -> object:
    """A season as a plain value that can be stored and sent to R; None for a function."""
    if isinstance(season, Real):
        return int(season) if isinstance(season, Integral) else float(season)
    return None if callable(season) else season


def make_plan(
    index: pd.Index,
    observed: BoolArray,
    grid: tuple[int, ...],
    *,
    max_lag: int | None,
    level: float,
    method: str,
    n_boot: int | None,
    trend: int,
    season: object,
    covariates: pd.DataFrame | None,
    centred: bool,
    automatic_bins: bool = False,
) -> Plan:
    """Check the options against the series."""
    if covariates is not None:
        check_int(covariates.shape[1], "The number of covariates", 1, MOST_COVARIATES)
        if (lacking := observed & covariates.isna().any(axis=1).to_numpy()).any():
            warn(
                f"{lacking.sum():,} period(s) lack a covariate and count as unobserved: "
                f"{listing(index[lacking], 3)}."
            )
            observed = observed & ~lacking
    n = int(observed.sum())
    if n < 4:
        raise InputError(f"The series has {n} observed period(s); at least 4 are needed.")
    if max_lag is None:
        # R's acf() takes 10 log10(n) lags, and Box and Jenkins advise at most n / 4.
        max_lag = max(1, min(int(10 * np.log10(n)), n // 4))
    max_lag = check_int(max_lag, "max_lag", 1, MOST_LAGS)
    if max_lag >= len(index):
        raise InputError(f"max_lag must be less than the {len(index)} periods, not {max_lag}.")
    method = check_choice(method, "method", ("auto", "asymptotic", "permutation"))
    n_boot = None if n_boot is None else check_int(n_boot, "n_boot", 1, MOST_PERMUTATIONS)
    degree = check_int(int(trend) if isinstance(trend, bool) else trend, "trend", 0, MOST_DEGREE)
    asked = split_seasons(season)
    seasons = [season_codes(each, index) for each in asked]
    basis = None
    if centred or degree or seasons or covariates is not None:
        with one_blas_thread():
            basis = mean_basis(degree, seasons, covariates, observed)
    exposure = month_lengths(index) if centred else None
    return Plan(
        observed=observed,
        max_lag=max_lag,
        level=level,
        method=method,
        n_boot=n_boot,
        degree=degree,
        seasons=seasons,
        basis=basis,
        centred=centred,
        cycles=[_cycle_name(each) for each in asked],
        covariates=covariates,
        exposure=exposure,
        grid=grid,
        automatic_bins=automatic_bins,
        robust=centred,
    )
