"""Likelihood-ratio tests between nested mixed models."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from statera._core.errors import InputError
from statera._core.storage import stored
from statera.mixed.engine.fit import estimate
from statera.mixed.model import MixedModel
from statera.mixed.rank import independent_columns
from statera.mixed.results import MixedResult


@stored("mixed.lr_test", was="mixed.lrtest.LRTest")
class LRTest(NamedTuple):
    """`pvalue` allows for variances on the boundary; `naive_pvalue` is R's plain chi-square."""

    statistic: float
    df: int
    pvalue: float
    naive_pvalue: float
    reference: str


def _test(gain: float, df: int, new_variances: int) -> LRTest:
    """With one new variance, the equal mixture of Self and Liang (1987). With several, that
    mixture bounds the p-value from above."""
    if gain < -1e-3:
        raise InputError(
            f"The larger model fits worse (by {-gain:.3g}), so the two are not nested."
        )
    statistic = float(2 * gain) if gain > 1e-8 else 0.0
    naive = float(special.chdtrc(df, statistic))
    if not new_variances:
        return LRTest(statistic, df, naive, naive, f"chi2({df})")
    lower = float(special.chdtrc(df - 1, statistic)) if df > 1 else float(statistic == 0)
    reference = f"0.5 chi2({df - 1}) + 0.5 chi2({df})" + ", conservative" * (new_variances > 1)
    return LRTest(statistic, df, (naive + lower) / 2, naive, reference)


def _ml_value(fit: MixedResult) -> float:
    if not fit.converged:
        raise InputError(f"The fit of {fit.formula!r} did not converge, so it cannot be tested.")
    if not fit.reml:
        return fit.llf
    model = fit.record().model
    return estimate(model.problem(), 1, reml=False).llf


def _value_without_groups(model: MixedModel) -> float:
    bare = {name: replace(each, groupings=[]) for name, each in model.all_matrices.items()}
    return estimate(model.with_matrices(bare).problem(), 1).llf


def _covariance_entries(fit: MixedResult) -> set[tuple[frozenset[str], frozenset[str]]]:
    rows = fit.variance_components().itertuples(index=False)
    return {(frozenset(g.split(":")), frozenset({a, b} - {""})) for g, a, b, *_ in rows if a}


def _check_types(*fits: object) -> None:
    for fit in fits:
        if not isinstance(fit, MixedResult):
            raise InputError(f"A fitted mixed model is needed, not {type(fit).__name__}.")


def _check_nested(small: MixedResult, large: MixedResult) -> None:
    a, b = small.record().model, large.record().model
    if a.response.family != b.response.family:
        raise InputError("The fits have different families or links; compare them by AIC.")
    if small.nobs != large.nobs or not all(
        np.allclose(np.sort(getattr(a.response, k)), np.sort(getattr(b.response, k)), 1e-12, 0)
        for k in ("y", "weights")
    ):
        raise InputError(
            f"The fits use different data ({small.nobs:,} and {large.nobs:,} rows). They need the "
            "same response, weights, thresholds and missing rows."
        )
    accurate = all(f.record().estimate.quadrature_error < 1e-4 for f in (small, large))
    if small.nAGQ != large.nAGQ and not accurate:
        raise InputError(
            f"The fits use nAGQ={small.nAGQ} and nAGQ={large.nAGQ}; refit them with the same value."
        )
    nested = _covariance_entries(small) <= _covariance_entries(large)
    if np.array_equal(a.response.y, b.response.y):
        both = np.column_stack([b.matrices.x, a.matrices.x, a.matrices.offset - b.matrices.offset])
        nested &= len(independent_columns(both)[0]) == b.matrices.x.shape[1]
    else:  # the rows are in another order
        nested &= set(small.params.index) <= set(large.params.index)
    if not nested or small.n_parameters == large.n_parameters:
        raise InputError(
            f"{small.formula!r} is not a special case of {large.formula!r}; compare them by AIC."
        )


def lr_test(fit: MixedResult, other: MixedResult | None = None) -> LRTest:
    """Test two nested fits against each other or, given one, test all its random effects.

    A variance of zero lies on the boundary, so where the larger model adds variances the p-value
    comes from a mixture of chi-squares. REML fits are refitted by ML.
    """
    _check_types(fit, *([] if other is None else [other]))
    entries = _covariance_entries(fit)
    if other is None:
        gain = _ml_value(fit) - _value_without_groups(fit.record().model)
        return _test(gain, len(entries), sum(len(pair) == 1 for _, pair in entries))
    small, large = sorted([fit, other], key=lambda each: each.n_parameters)
    _check_nested(small, large)
    added = _covariance_entries(large) - _covariance_entries(small)
    gain, df = _ml_value(large) - _ml_value(small), large.n_parameters - small.n_parameters
    return _test(gain, df, sum(len(pair) == 1 for _, pair in added))


def anova(*fits: MixedResult) -> pd.DataFrame:
    """R's anova table for nested fits, each tested against the next smaller, as in `lr_test`."""
    if len(fits) < 2:
        raise InputError("anova compares two or more fits; lr_test tests one fit's random effects.")
    _check_types(*fits)
    ordered, rows = sorted(fits, key=lambda each: each.n_parameters), []
    for k, fit in enumerate(ordered):
        llf, size = _ml_value(fit), fit.n_parameters
        row = {"npar": size, "AIC": 2 * size - 2 * llf, "BIC": np.log(fit.nobs) * size - 2 * llf}
        rows.append(row | {"llf": llf} | (lr_test(ordered[k - 1], fit)._asdict() if k else {}))
    return pd.DataFrame(rows, [fit.formula for fit in ordered])
