"""The rows of a PNAR fit's comparison with R."""

from typing import Any

import numpy as np
import pandas as pd

from statera._core.errors import DataWarning, silenced
from statera._r.comparison import Row, weigh
from statera.network.poisson.fit.fitting import Fitted
from statera.network.poisson.inputs import CountData
from statera.network.r.forecast import Checked, weigh_digest

MOST_VIOLATION = 1e-6


def _proof(found: dict[str, Any]) -> str:
    """R is at fault only if, by the formulas, the native estimate is optimal and better."""
    ours = found["ours"]
    theirs = found["allowed"]
    gain = (ours["objective"] - theirs["objective"]).item()
    rounding = 1e-13 * abs(ours["llf"].item())
    miss = ours["optimality"].item()
    their_miss = theirs["optimality"].item()
    if miss > MOST_VIOLATION or gain < -rounding:
        return ""
    excess = np.abs(found["own"]["coef"]).sum() - np.abs(theirs["coef"]).sum()
    if gain > rounding and excess > 1e-12:
        return (
            f"R's estimate breaks the stationarity constraint by {excess:.3g}. Scaled to meet it, "
            f"it has a likelihood {gain:.6g} below the native estimate's, as R computes them, and "
            "R's score at the native estimate meets the optimality conditions."
        )
    if gain > rounding:
        return (
            f"R stopped short of the maximum. Its likelihood is {gain:.6g} higher at the native "
            "estimate than at its own, and its score there meets the optimality conditions."
        )
    if their_miss > 10 * miss:
        return (
            f"R stopped early. By its own score it misses the optimality conditions by "
            f"{their_miss:.2g}, and the native estimate by {miss:.2g}."
        )
    return ""


def refit_rows(fit: Checked, found: dict[str, Any], whole_sample: bool) -> list[Row]:
    """Against R's own estimate. Only these rows can be excused; each number has another."""
    own = found["own"]
    if "coef" not in own:
        return []
    proof = _proof(found)
    by_pnar = "at_ours" in own
    # hhh4 and SLSQP stop on the likelihood's change, which fixes an estimate to its square root.
    near = 1e-6 if by_pnar else 1e-6 + 1e-3 * np.nan_to_num(found["ours"]["se"])
    gap = 1e-3 if "effects" in own else 1e-6  # with a penalty, llf itself is not at its maximum
    rows = [
        weigh("coefficients", fit.params, own["coef"], atol=near, rtol=1e-7, proof=proof),
        weigh("log-likelihood", fit.llf, own["llf"], atol=gap, rtol=1e-10, proof=proof),
    ]
    if "effects" in own:
        effects = (
            np.append(fit.node_sd, np.asarray(fit.node_effects)),
            np.append(own["node_sd"], own["effects"]),
        )
        rows.append(weigh("node effects and their sd", *effects, atol=1e-4, proof=proof))
    if by_pnar:
        # R's BIC counts the times it was given, which for a common sample are not all of them.
        kept = [0, 1, 2] if whole_sample else [0, 2]
        at_ours = own["at_ours"]
        criteria = np.array([fit.aic, fit.bic, fit.qic])[kept]
        rows += [
            weigh("standard errors", fit.bse, own["se"], atol=1e-6, rtol=1e-7, proof=proof),
            weigh(
                "PNAR's standard errors at the native estimate", fit.bse, at_ours["se"], rtol=1e-7
            ),
            weigh(
                "PNAR's criteria at the native estimate", criteria, at_ours["ic"][kept], rtol=1e-9
            ),
        ]
    return rows


def estimate_rows(fit: Checked, found: dict[str, Any]) -> list[Row]:
    """Against the formulas at the native estimate."""
    r = found["ours"]
    sizes = np.nan_to_num(np.outer(r["se"], r["se"])).ravel()
    rows = [
        weigh(
            "counts fitted and dropped",
            [fit.nobs, fit.n_dropped],
            np.append(found["nobs"], found["n_dropped"]),
        ),
        weigh("optimality of the native estimate", 0, r["optimality"], atol=MOST_VIOLATION),
        weigh("log-likelihood at these estimates", fit.llf, r["llf"], atol=1e-7, rtol=1e-10),
        weigh("AIC, BIC and QIC", [fit.aic, fit.bic, fit.qic], r["ic"], atol=1e-3, rtol=1e-9),
        weigh("standard errors at these estimates", fit.bse, r["se"], rtol=1e-4),
        weigh(
            "covariance of the coefficients",
            fit.cov_params(),
            r["cov"],
            atol=1e-5 * sizes,
            rtol=1e-4,
        ),
        weigh(
            "standard deviation and df of the node effects",
            [fit.node_sd, fit.node_df],
            np.append(r["node_sd"], r["edf"]),
            rtol=1e-4,
        ),
    ]
    if fit.node_effects is not None:
        rows.append(weigh("node effects", fit.node_effects, r["effects"], atol=1e-5 * fit.node_sd))
    return rows


def reading_rows(fit: Checked, model: Fitted, found: dict[str, Any]) -> list[Row]:
    """Everything else that the user reads from the fit."""
    r = found["ours"]
    change = fit.nonlinear
    table = np.column_stack([r["coef"], r["se"], found["z"], found["p"]])
    spread = np.nan_to_num(r["se"], nan=1.0)
    rows = [
        weigh("lags and stages", [fit.p, fit.stages], [model.spec.p, model.spec.stages]),
        weigh("score", fit.score, r["score"], atol=1e-5 / spread, rtol=1e-6),
        weigh("z values", fit.tvalues, found["z"], rtol=1e-4),
        weigh("p-values", fit.pvalues, found["p"], atol=1e-300, rtol=2e-3),
        weigh("coefficient table", fit.coef_table(), table, atol=1e-300, rtol=2e-3),
        weigh(
            "confidence intervals", fit.conf_int(), found["interval"], atol=2e-4 * spread.repeat(2)
        ),
        weigh("persistence", fit.persistence, found["persistence"], rtol=1e-12),
        weigh("lag effects", fit.lag_effects, found["lag_effects"], rtol=1e-3),
        weigh("weights of the stages", fit.stage_weights, found["shares"], rtol=1e-12),
        weigh_digest("fitted values", fit.fittedvalues.T, found["fittedvalues"], 1e-9),
        weigh_digest("residuals", fit.resid.T, found["resid"], 1e-7),
        weigh_digest("Pearson residuals", fit.resid_pearson.T, found["resid_pearson"], 1e-7),
        weigh("dispersion", fit.dispersion, found["dispersion"], rtol=1e-5),
        weigh("variance of the forecasts", fit.forecast_variance, found["variance"], rtol=2e-3),
        weigh("PIT histogram", fit.pit(), found["pit"], atol=1e-6),
    ]
    if model.spec.extras.profile:
        rows.append(weigh_digest("seasonal profile", fit.seasonal_profile, found["profile"], 1e-6))
    if change is not None:
        numbers = [change.gamma, *vars(change).get("a", ()), change.delay]
        better = max(found["rival"].item() - fit.llf, 0)
        rows += [
            weigh(
                "non-linear parameters",
                numbers,
                [*found["nonlinear"], model.spec.delay],
                rtol=1e-12,
            ),
            weigh("gain in log-likelihood at other values of gamma", 0, better, atol=1e-6),
        ]
    return rows


def forecast_rows(fit: Checked, data: CountData, steps: int, found: dict[str, Any]) -> list[Row]:
    """Exogenous series and the exposure stay at their last values."""

    def news(count: int) -> dict[str, Any]:
        exposure = data.exposure[-1] if data.exposure is not None else None
        return {"exog": [np.tile(x[-1], (count, 1)) for x in data.exog], "exposure": exposure}

    with silenced(DataWarning):
        means = fit.forecast(steps, **news(steps))
        bounds = fit.forecast_interval(**news(1))
        distribution = fit.forecast_distribution(n_sim=1, **news(1))
    whole = np.column_stack([found["forecast"][:, 0], found["bounds"]])
    return [
        weigh_digest("forecasts", means.T, found["forecast"], 1e-9),
        weigh_digest("prediction intervals", pd.concat(bounds).T, found["bounds"], 1e-9),
        weigh_digest(
            "forecast distribution",
            pd.concat([distribution.mean, *distribution.interval()]).T,
            whole,
            1e-9,
        ),
    ]
