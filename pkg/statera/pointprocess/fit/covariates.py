"""What a covariate has to do with the intensity."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from statera._core.errors import InputError
from statera.pointprocess.fit.adjust import fit_mean, mean_basis, new_direction
from statera.pointprocess.fit.cross import bartlett_factor, correlate
from statera.pointprocess.fit.moments import measure, spread_over
from statera.pointprocess.fit.records import Covariate, Source

_COLUMNS = pd.Index(["effect", "se", "ccf", "pvalue"])


def without_covariate(source: Source, name: Hashable) -> Source:
    """The same series, adjusted for everything but one covariate."""
    plan = source.plan
    assert plan.covariates is not None
    others = plan.covariates.loc[:, [column != name for column in plan.covariates]]
    basis = mean_basis(plan.degree, plan.seasons, others, plan.observed)
    plan = replace(plan, basis=basis, covariates=others if others.shape[1] else None)
    return replace(source, plan=plan, moments=measure(source.merged, plan, source.bins))


def standardise(values: pd.Series, source: Source) -> Covariate:
    """A covariate, adjusted for what the series is adjusted for, with unit variance."""
    plan = source.plan
    known = plan.observed & values.notna().to_numpy()
    if known.sum() < 4:
        raise InputError(f"Covariate {values.name!r} is known in only {known.sum()} period(s).")
    basis = mean_basis(plan.degree, plan.seasons, plan.covariates, known)
    rest = new_direction(values.to_numpy()[known], basis, values.name) * np.sqrt(known.sum())
    return Covariate(values.where(known), spread_over(known, rest))


def effects(source: Source) -> pd.DataFrame:
    """Each covariate's slope in the log of the periods' totals, and its test over all bins."""
    plan, rows = source.plan, {}
    if plan.covariates is not None:
        assert plan.basis is not None
        totals = source.merged.sum(axis=1)
        mean = fit_mean(totals, plan.basis, plan.lengths)
        live, root = mean > 0, np.sqrt(mean)
        safe = np.where(live, mean, 1)
        e = live * (totals / safe - 1)
        free = 1 - plan.basis.shape[1] / len(totals)
        latent = max(0.0, (e @ e / free - (live / safe).sum()) / live.sum())
        for name, values in plan.covariates.items():
            reduced = without_covariate(source, name)
            others, x = reduced.plan.basis, values.to_numpy()[plan.observed]
            assert others is not None
            x = x - x.mean()
            rest = x - others @ np.linalg.lstsq(others * root[:, None], x * root, rcond=1e-10)[0]
            weights, information = mean * rest, mean @ rest**2
            slope = se = np.nan  # where the covariate picks out periods without events
            if information > 1e-12 * (mean @ x**2):
                pair = (spread_over(plan.observed, each[:, None]) for each in (weights, e))
                variance = weights**2 @ (latent + 1 / safe) * bartlett_factor(*pair)
                slope = weights @ np.log(safe / plan.lengths) / information
                se = np.sqrt(variance) / information
            table = correlate(reduced, standardise(values, reduced), 0)[0]
            rows[name] = slope, se, table.at[0, "ccf"], table.at[0, "pvalue"]
    index = pd.Index(list(rows), name="covariate", tupleize_cols=False)
    return pd.DataFrame(np.reshape(list(rows.values()), (-1, 4)), index, _COLUMNS)
