"""Likelihood-ratio tests between nested mixed models."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from statera._core.arguments import check_choice
from statera._core.errors import ConvergenceWarning, InputError, warn
from statera._core.seeds import Seed
from statera._core.storage import stored
from statera._core.summary import Summary
from statera.mixed.base import MixedResult
from statera.mixed.engine.fit import Estimate, estimate
from statera.mixed.engine.search.monte_carlo import llf_slack
from statera.mixed.fitted import Fitted
from statera.mixed.inference.bootstrap import Replicates
from statera.mixed.inference.nesting import is_nested, n_effects, new_boundaries
from statera.mixed.model import SETTLED_QUADRATURE, MixedModel, refit
from statera.mixed.simulate import draw_response


@stored("mixed.lr_test", was="mixed.lrtest.LRTest")
class LRTest(NamedTuple):
    """`pvalue` allows for variances on the boundary; `naive_pvalue` is R's plain chi-square."""

    statistic: float
    df: int
    pvalue: float
    naive_pvalue: float
    reference: str

    def _summary(self) -> Summary:
        facts: dict[str, object] = {"Statistic": self.statistic, "df": self.df}
        facts |= {"p-value": self.pvalue, "Reference": self.reference}
        if self.naive_pvalue != self.pvalue:
            facts[f"Plain chi2({self.df}) p-value"] = self.naive_pvalue
        return Summary("Likelihood-ratio test", facts)

    def __repr__(self) -> str:
        return repr(self._summary())


def boundary_test(gain: float, df: int, new_variances: int, slack: float = 1e-3) -> LRTest:
    """With one new variance, the equal mixture of Self and Liang (1987). With several, that
    mixture bounds the p-value from above."""
    if gain < -slack:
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


def compare_estimates(null: Estimate, best: Estimate, new_variances: int) -> LRTest:
    df = best.n_parameters - null.n_parameters
    slack = llf_slack(null.monte_carlo, best.monte_carlo)
    return boundary_test(best.llf - null.llf, df, new_variances, slack)


def ml_estimate(fitted: Fitted) -> Estimate:
    """The fit by maximum likelihood."""
    if not fitted.estimate.converged:
        formula = fitted.model.design.formula.text
        raise InputError(f"The fit of {formula!r} did not converge, so it cannot be tested.")
    return refit(fitted.model, fitted.estimate, reml=False) if fitted.reml else fitted.estimate


def _gains(
    shared: tuple[MixedModel, Estimate, MixedModel, int], seeds: list[np.random.SeedSequence]
) -> list[float]:
    small, null, large, points = shared
    problems = (small.problem(), large.problem())
    gains = []
    for seed in seeds:
        y = draw_response(small, null, np.random.default_rng(seed))
        for problem, model in zip(problems, (small, large), strict=True):
            problem.set_response(replace(model.response, y=y))
        try:  # a separated draw counts: its likelihood still has a supremum
            values = (
                [estimate(problem, points).llf for problem in problems] if np.ptp(y) else [0, 0]
            )
        except InputError:  # this draw admits no fit; the caller counts it
            values = [np.nan, np.nan]
        gains.append(values[1] - values[0])
    return gains


def bootstrapped(
    test: LRTest,
    small: MixedModel,
    null: Estimate,
    large: MixedModel,
    points: int,
    replicates: Replicates,
) -> LRTest:
    """The test with its p-value from responses drawn under the smaller model."""
    if not np.array_equal(small.response.y, large.response.y):
        raise InputError("The bootstrap needs both fits to have their rows in the same order.")
    gains = replicates.run(_gains, (small, null, large, points), fewest=19)  # for p = 0.05
    count = len(gains)
    statistics = 2 * np.array(gains)
    usable = statistics[np.isfinite(statistics)]
    if len(usable) < count:
        lost = f"{count - len(usable)} of {count} draws could not be fitted"
        warn(f"{lost} and are left out of the test.", ConvergenceWarning)
    pvalue = (1 + (usable >= test.statistic - 1e-6).sum()) / (1 + len(usable))
    return test._replace(
        pvalue=float(pvalue), reference=f"parametric bootstrap, {len(usable):,} draws"
    )


def _check_types(*fits: object) -> None:
    for fit in fits:
        if not isinstance(fit, MixedResult):
            raise InputError(f"A fitted mixed model is needed, not {type(fit).__name__}.")


def _check_nested(small: MixedResult, large: MixedResult) -> None:
    a = small.record().model
    b = large.record().model
    if len({replace(m.response.family, modelled=(), thresholds="flexible") for m in (a, b)}) > 1:
        raise InputError("The fits have different families or links; compare them by AIC.")
    if small.nobs != large.nobs or not all(
        np.allclose(np.sort(getattr(a.response, k)), np.sort(getattr(b.response, k)), 1e-12, 0)
        for k in ("y", "weights")
    ):
        raise InputError(
            f"The fits use different data ({small.nobs:,} and {large.nobs:,} rows). They need the "
            "same response, weights, thresholds and missing rows."
        )
    accurate = all(
        f.record().estimate.quadrature_error < SETTLED_QUADRATURE for f in (small, large)
    )
    if small.nAGQ != large.nAGQ and not accurate:
        raise InputError(
            f"The fits use nAGQ={small.nAGQ} and nAGQ={large.nAGQ}; refit them with the same value."
        )
    if small.n_parameters == large.n_parameters or not is_nested(a, b):
        raise InputError(
            f"{small.formula!r} is not a special case of {large.formula!r}; compare them by AIC."
        )


def lr_test(
    fit: MixedResult,
    other: MixedResult | None = None,
    *,
    method: Literal["asymptotic", "bootstrap"] = "asymptotic",
    n_boot: int = 999,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> LRTest:
    """Test two nested fits against each other or, given one, test all its random effects
    (a smooth and the residuals' correlation stay).

    A variance of zero lies on the boundary, so where the larger model adds variances the p-value
    comes from a mixture of chi-squares. REML fits are refitted by ML.

    Parameters
    ----------
    fit, other : fitted mixed models
    method : {"asymptotic", "bootstrap"}
        The parametric bootstrap refits both models to responses drawn from the smaller one. Use
        it to test fixed effects with fewer than about 30 groups.
    n_boot, seed, n_jobs, progress
        For the bootstrap.

    Examples
    --------
    >>> import statera as st
    >>> data = {"y": [1, 2, 4, 3, 7, 9, 8, 9], "g": list("aabbccdd")}
    >>> round(st.mixed.lr_test(st.lmer("y ~ (1 | g)", data)).statistic, 2)
    6.85
    """
    check_choice(method, "method", ("asymptotic", "bootstrap"))
    _check_types(fit, *([] if other is None else [other]))
    if other is None:
        large = fit.record().model
        best = ml_estimate(fit.record())
        bare = {
            name: replace(each, groupings=[], terms=[t for t in each.terms if t.term.is_population])
            for name, each in large.all_matrices.items()
        }
        small = large.with_matrices(bare)
        if not (boundaries := n_effects(large) - n_effects(small)):
            raise InputError("The fit has no random effects to test; give a second fit.")
        null = refit(small, best, reml=False)
    else:
        fits = sorted([fit, other], key=lambda each: each.n_parameters)
        _check_nested(*fits)
        small, large = (each.record().model for each in fits)
        null, best = (ml_estimate(each.record()) for each in fits)
        boundaries = new_boundaries(small, large)
    test = compare_estimates(null, best, boundaries)
    if method == "asymptotic":
        return test
    replicates = Replicates(n_boot, seed, n_jobs, progress)
    return bootstrapped(test, small, null, large, best.points, replicates)


def anova(*fits: MixedResult) -> pd.DataFrame:
    """R's anova table for nested fits, each tested against the next smaller, as in `lr_test`.

    Parameters
    ----------
    *fits : two or more fitted mixed models
    """
    if len(fits) < 2:
        raise InputError("anova compares two or more fits; lr_test tests one fit's random effects.")
    _check_types(*fits)
    ordered = sorted(fits, key=lambda each: each.n_parameters)
    rows = []
    for k, fit in enumerate(ordered):
        llf = ml_estimate(fit.record()).llf
        size = fit.n_parameters
        row = {"npar": size, "AIC": 2 * size - 2 * llf, "BIC": np.log(fit.nobs) * size - 2 * llf}
        rows.append(row | {"llf": llf} | (lr_test(ordered[k - 1], fit)._asdict() if k else {}))
    return pd.DataFrame(rows, [fit.formula for fit in ordered])
