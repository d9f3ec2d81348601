"""PNAR's linearity tests beside those of R's PNAR package."""

from pathlib import Path
from typing import Any

import numpy as np

from statera._core.types import FloatArray
from statera._r.comparison import AGREES, Comparison, Row, weigh
from statera.network.poisson.fit.fitting import Fitted
from statera.network.poisson.linearity.options import Options
from statera.network.poisson.r import bridge as r_bridge
from statera.network.poisson.r.bridge import TRANSCRIPTION, credit, describe
from statera.network.poisson.r.rows import MOST_VIOLATION
from statera.network.r.forecast import Checked

SCRIPT = Path(__file__).with_suffix(".R")
_BATCHES_IN_R = 8  # of 256 replicates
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


def _multipliers(options: Options, n_times: int) -> FloatArray | None:
    drawn = [batch.draw(n_times) for batch in options.batches[:_BATCHES_IN_R]]
    return np.hstack(drawn) if drawn else options.first_multipliers


def compare_test(test: Checked, fit: Fitted, options: Options) -> Comparison:
    """Run the same test in R, at the native coefficients."""
    arguments: dict[str, Any] = {"model": describe(fit.data, fit.spec, fit.skip), "b": fit.params}
    arguments["delay"] = delay = min(test.delay, fit.spec.p)
    search = {
        "range": None if options.default_range else np.array(test.gamma_range),
        "multipliers": _multipliers(options, len(fit.response)),
    }
    if test.alternative == "intercept drift":
        name = "drift"
        function = "score_test_nonlinpq_h0"
        df = 1
        rows_of = _drift_rows
        arguments["second_derivative"] = options.second_derivative
    elif test.alternative == "smooth transition":
        name = "smooth"
        function = "global_optimise_LM_stnarpq"
        df = fit.spec.p
        rows_of = _smooth_rows
        arguments |= search | {"n_grid": len(test.profile), "gamma": test.gamma}
    else:
        name = "threshold"
        function = "global_optimise_LM_tnarpq"
        df = 2 * fit.spec.p + 1
        arguments = arguments | search
        rows_of = _threshold_rows
    done = r_bridge.run(f"compare_{name}", arguments, [SCRIPT])
    found = done.value
    done, package, notes = credit(done, found["package"])
    notes.append(f'Rows "by formula" come from {TRANSCRIPTION}.')
    rows = [
        *rows_of(test, found),
        weigh("df, delay", [test.df, test.delay], [df, delay]),
        weigh("optimality of the linear fit", 0, found["optimality"], atol=MOST_VIOLATION),
    ]
    if test.gamma_range is not None:
        rows += _search_rows(test, found)
    if len(test.replicates):
        notes.append(
            "PNAR's bootstrap is not run: it perturbs the raw score, and has little power."
        )
        if (redone := len(found["replicates"])) < len(test.replicates):
            notes.append(f"R redid the first {redone:,} replicates, and took the others as given.")
    counterpart = f"PNAR::{function}" if package else TRANSCRIPTION
    return Comparison(counterpart, rows, [done], test.seconds, notes)


def _search_rows(test: Checked, found: dict[str, Any]) -> list[Row]:
    redone = found["replicates"]
    pvalue = np.nan
    if len(test.replicates):
        replicates = np.append(redone, test.replicates[len(redone) :])
        pvalue = (1 + (replicates >= found["profile"].max()).sum()) / (1 + len(replicates))
    elif "bound" in found["formula"]:
        pvalue = min(found["formula"]["bound"].item(), 1)
    # A nearly empty regime leaves few digits, on either side.
    return [
        weigh("range of gamma by formula", test.gamma_range, found["range"], rtol=1e-9),
        weigh("gammas by formula", test.profile.index, found["gammas"], rtol=1e-9),
        weigh("profile by formula", test.profile, found["profile"], atol=1e-5, rtol=1e-5),
        weigh("replicates by formula", test.replicates[: len(redone)], redone, rtol=1e-5),
        weigh("p-value by formula", test.pvalue, pvalue, atol=1e-300, rtol=1e-4),
    ]


def _statistic(quantity: str, ours: Any, r: Any, proof: str = "") -> Row:
    return weigh(quantity, ours, r, atol=1e-5, rtol=1e-8, proof=proof)


def _same(a: Any, b: Any) -> bool:
    return _statistic("", a, b).verdict == AGREES


def _bound_proof(ours: float, found: dict[str, Any], key: str) -> str:
    explained = _same(found["plain"], found["package"][key]) and _same(ours, found["formula"][key])
    return _ON_BOUND if explained and found["on_bound"].item() else ""


def _drift_rows(test: Checked, found: dict[str, Any]) -> list[Row]:
    package = found["package"]
    proof = _bound_proof(test.statistic, found, "statistic")
    chi_square = test.method == "chi-square"
    two_sided = test.pvalue if chi_square else 2 * min(test.pvalue, 1 - test.pvalue)
    expected = found["formula"]["pvalue"] if chi_square else found["one_sided"]
    return [
        _statistic("LM", test.statistic, package["statistic"], proof),
        weigh("two-sided p-value", two_sided, package["pvalue"], atol=1e-6, proof=proof),
        _statistic("LM by formula", test.statistic, found["formula"]["statistic"]),
        weigh("p-value by formula", test.pvalue, expected, atol=1e-300, rtol=1e-4),
    ]


def _smooth_rows(test: Checked, found: dict[str, Any]) -> list[Row]:
    package = found["package"]
    formula = found["formula"]
    on_grid = test.profile.max()
    proof = _bound_proof(on_grid, found, "on_grid")
    missed = _same(on_grid, package["on_grid"]) and package["statistic"] < formula["statistic"]
    bound = min(package["bound"].item(), 1)
    corrected = min(formula["bound"].item(), 1)
    return [
        _statistic(
            "sup LM", test.statistic, package["statistic"], _MISSED_PEAK if missed else proof
        ),
        _statistic("largest LM on the grid", on_grid, package["on_grid"], proof),
        weigh("Davies' bound", test.davies_bound, bound, atol=1e-6, proof=proof),
        _statistic("sup LM by formula", test.statistic, formula["statistic"]),
        weigh("Davies' bound by formula", test.davies_bound, corrected, atol=1e-300, rtol=1e-4),
        _statistic("LM at gamma by formula", test.statistic, found["at_gamma"]),
    ]


def _threshold_rows(test: Checked, found: dict[str, Any]) -> list[Row]:
    package = found["package"]
    proof = _bound_proof(test.statistic, found, "at_gamma")
    at_gamma = package["at_gamma"]
    missed = _same(test.statistic, at_gamma) and package["statistic"] < at_gamma
    return [
        _statistic(
            "sup LM", test.statistic, package["statistic"], _MISSED_STEP if missed else proof
        ),
        _statistic("LM at the best threshold", test.statistic, at_gamma, proof),
        _statistic("sup LM by formula", test.statistic, found["formula"]["statistic"]),
        weigh("gamma by formula", test.gamma, found["gamma"], rtol=1e-9),
    ]
