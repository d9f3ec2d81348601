"""PNAR's linearity tests beside those of R's PNAR package."""

from typing import Any

import numpy as np

from statera._r.comparison import AGREES, Comparison, Row, weigh
from statera.network.poisson import LinearityTest
from statera.network.poisson.r_check import TRANSCRIPTION, fallback_notes, run_on

_MOST_TERMS_IN_R = 5e7  # thresholds x counts that R enumerates
_ON_BOUND = (
    "The linear fit is on a bound, so its score is not zero, and PNAR leaves that out of LM. "
    f"In R, {TRANSCRIPTION} gives PNAR's value without that term, and the native value with it."
)
_MISSED_STEP = (
    "LM is a step function of the threshold, and PNAR's search by Brent's method missed its "
    "highest step: PNAR's own statistic is higher at the native threshold."
)
_MISSED_PEAK = (
    "PNAR's search stopped below the supremum, which R confirms by the formulas; PNAR's own "
    "statistic agrees on the grid."
)


def compare_test(test: LinearityTest) -> Comparison:
    """Run the same test in R, at the native coefficients."""
    fit = test._fit
    arguments: dict[str, Any] = {"b": fit.params.to_numpy(), "delay": test.delay}
    search = {
        "range": None if test._default_range else np.array(test.gamma_range),
        "multipliers": test._multipliers,
    }
    if test.alternative == "intercept drift":
        extra: dict[str, Any] = {"second_derivative": test._second_derivative}
        run = run_on(fit, "compare_drift", arguments | extra)
        function, rows = "score_test_nonlinpq_h0", _drift_rows(test, run.value)
    elif test.alternative == "smooth transition":
        run = run_on(fit, "compare_smooth", arguments | search | {"n_grid": len(test.profile)})
        function, rows = "global_optimise_LM_stnarpq", _smooth_rows(test, run.value)
    else:
        extra = {"gamma": test.gamma, "most": _MOST_TERMS_IN_R / fit.nobs}
        run = run_on(fit, "compare_threshold", arguments | search | extra)
        function, rows = "global_optimise_LM_tnarpq", _threshold_rows(test, run.value)

    notes = fallback_notes(run.value["package"])
    counterpart = TRANSCRIPTION if notes else f"PNAR::{function}"
    notes.append(
        "R starts from the native coefficients, which the fit's own compare_r checks. Rows \"by "
        f'formula" come from {TRANSCRIPTION}.'
    )
    if test.gamma_range is not None:
        rows.append(
            weigh("range of gamma by formula", test.gamma_range, run.value["range"], rtol=1e-9)
        )
    if not run.value.get("complete", True):
        notes.append("There are too many thresholds for R to enumerate, or to redo replicates.")
    elif test._multipliers is not None:
        redone = test.replicates[: test._multipliers.shape[1]]
        rows.append(_statistic("first replicates by formula", redone, run.value["replicates"]))
        notes.append(
            "PNAR's bootstrap is not run: it perturbs the raw score, and has little power."
        )
    return Comparison(counterpart, rows, [run], test.seconds, notes)


def _statistic(quantity: str, ours: Any, r: Any, proof: str = "") -> Row:
    return weigh(quantity, ours, r, atol=1e-5, rtol=1e-8, proof=proof)


def _same(a: Any, b: Any) -> bool:
    return _statistic("", a, b).verdict == AGREES


def _bound_proof(test: LinearityTest, ours: float, found: dict[str, Any], key: str) -> str:
    explained = _same(found["plain"], found["package"][key]) and _same(ours, found["formula"][key])
    return _ON_BOUND if explained and test._fit.active_constraints else ""


def _drift_rows(test: LinearityTest, found: dict[str, Any]) -> list[Row]:
    package, proof = found["package"], _bound_proof(test, test.statistic, found, "statistic")
    two_sided = (
        test.pvalue if test.method == "chi-square" else 2 * min(test.pvalue, 1 - test.pvalue)
    )
    return [
        _statistic("LM", test.statistic, package["statistic"], proof),
        weigh("two-sided p-value", two_sided, package["pvalue"], atol=1e-6, proof=proof),
        _statistic("LM by formula", test.statistic, found["formula"]["statistic"]),
        weigh("p-value by formula", two_sided, found["formula"]["pvalue"], atol=1e-6),
    ]


def _smooth_rows(test: LinearityTest, found: dict[str, Any]) -> list[Row]:
    package, formula, on_grid = found["package"], found["formula"], test.profile.max()
    proof = _bound_proof(test, on_grid, found, "on_grid")
    missed = _same(on_grid, package["on_grid"]) and package["statistic"] < formula["statistic"]
    bound, corrected = min(package["bound"].item(), 1), min(formula["bound"].item(), 1)
    return [
        _statistic(
            "sup LM", test.statistic, package["statistic"], _MISSED_PEAK if missed else proof
        ),
        _statistic("largest LM on the grid", on_grid, package["on_grid"], proof),
        weigh("Davies' bound", test.davies_bound, bound, atol=1e-6, proof=proof),
        _statistic("sup LM by formula", test.statistic, formula["statistic"]),
        weigh("Davies' bound by formula", test.davies_bound, corrected, atol=1e-6),
    ]


def _threshold_rows(test: LinearityTest, found: dict[str, Any]) -> list[Row]:
    package, proof = found["package"], _bound_proof(test, test.statistic, found, "at_gamma")
    at_gamma = package["at_gamma"]
    missed = _same(test.statistic, at_gamma) and package["statistic"] < at_gamma
    return [
        _statistic(
            "sup LM", test.statistic, package["statistic"], _MISSED_STEP if missed else proof
        ),
        _statistic("LM at the native threshold", test.statistic, at_gamma, proof),
        _statistic("sup LM by formula", test.statistic, found["formula"]["statistic"]),
    ]
