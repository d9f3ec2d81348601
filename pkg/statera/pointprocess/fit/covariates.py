"""The effect of each covariate on the intensity.

The slope is that of a Poisson regression of the periods' totals. Its standard error allows for the
intensity's own variation and, by Bartlett's formula, for autocorrelation.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from statera._core.errors import InputError
from statera._core.types import FloatArray
from statera.pointprocess.fit.adjust import fit_mean, mean_basis, new_direction
from statera.pointprocess.fit.cross import bartlett_factor, correlate
from statera.pointprocess.fit.moments import measure, spread_over
from statera.pointprocess.fit.plan import Plan
from statera.pointprocess.fit.records import Covariate, Source

_COLUMNS = pd.Index(["effect", "se", "ccf", "pvalue"])


def without_covariate(source: Source, name: Hashable) -> Source:
    """The same series, adjusted for everything but one covariate."""
    plan = source.plan
    assert plan.covariates is not None
    others = plan.covariates.loc[:, [column != name for column in plan.covariates]]
    basis = mean_basis(plan.degree, plan.seasons, others, plan.observed)
    plan = replace(plan, basis=basis, covariates=others if others.shape[1] else None)
    moments = measure(source.merged, plan, source.bins, source.moments.counting)
    return replace(source, plan=plan, moments=moments)


def standardise(values: pd.Series, source: Source) -> Covariate:
    """A covariate, adjusted for what the series is adjusted for, with unit variance."""
    plan = source.plan
    known = plan.observed & values.notna().to_numpy()
    if known.sum() < 4:
        raise InputError(f"Covariate {values.name!r} is known in only {known.sum()} period(s).")
    basis = mean_basis(plan.degree, plan.seasons, plan.covariates, known)
    rest = new_direction(values.to_numpy()[known], basis, values.name) * np.sqrt(known.sum())
    return Covariate(values.where(known), spread_over(known, rest))


def _slope(
    totals: FloatArray, mean: FloatArray, x: FloatArray, plan: Plan, others: FloatArray
) -> tuple[float, float]:
    """The coefficient of `x` in the fitted `mean`, and its standard error. `others` spans the other
    regressors. Both are NaN where the covariate only picks out periods without events."""
    assert plan.basis is not None
    x = x - x.mean()
    root = np.sqrt(mean)
    # By the Frisch-Waugh theorem, only the part of x that the others do not explain matters.
    own_part = x - others @ np.linalg.lstsq(others * root[:, None], x * root, rcond=1e-10)[0]
    information = mean @ own_part**2
    if not information > 1e-12 * (mean @ x**2):
        return np.nan, np.nan
    possible = mean > 0
    divisor = np.where(possible, mean, 1)
    residuals = possible * (totals / divisor - 1)
    free_share = 1 - plan.basis.shape[1] / len(totals)
    beyond_poisson = residuals @ residuals / free_share - (possible / divisor).sum()
    latent_variance = max(0.0, beyond_poisson / possible.sum())
    weights = mean * own_part
    in_time = (spread_over(plan.observed, each[:, None]) for each in (weights, residuals))
    variance = weights**2 @ (latent_variance + 1 / divisor) * bartlett_factor(*in_time)
    slope = weights @ np.log(divisor / plan.lengths) / information
    return float(slope), float(np.sqrt(variance) / information)


def effects(source: Source) -> pd.DataFrame:
    """Each covariate's slope in the log of the periods' totals, and its test over all bins."""
    plan = source.plan
    rows = {}
    if plan.covariates is not None:
        assert plan.basis is not None
        totals = source.merged.sum(axis=1)
        mean = fit_mean(totals, plan.basis, plan.lengths)
        for name, values in plan.covariates.items():
            reduced = without_covariate(source, name)
            assert reduced.plan.basis is not None
            x = values.to_numpy()[plan.observed]
            slope, se = _slope(totals, mean, x, plan, reduced.plan.basis)
            table, _ = correlate(reduced, standardise(values, reduced), 0)
            rows[name] = slope, se, table.at[0, "ccf"], table.at[0, "pvalue"]
    index = pd.Index(list(rows), name="covariate", tupleize_cols=False)
    return pd.DataFrame(np.reshape(list(rows.values()), (-1, 4)), index, _COLUMNS)
