"""GNAR by simulation: recovery of coefficients, and coverage of intervals."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.figures import publish
from statera.network import Network, select_gnar, simulate_gnar

N, TIMES, STEPS, REPLICATES = 30, 200, 5, 400
NET = Network.random_bernoulli(N, 0.15, seed=1)
HALF = np.arange(N) < N // 2
OWN = np.linspace(-0.3, 0.5, N)

# Each model's true coefficients, in the order of params.
TRUTH = {
    "Global": [0.2, 0.3, 0.15, 0.1, -0.2],
    "Per-node alpha": [*OWN, 0.4],
    "Groups": [0.7, 0.2, -0.5, 0.3],
    "Exogenous": [0.3, 0.4, 0.5, -0.3, 0.2],
    "Missing values": [0.4, 0.0],
    "Missing last rows": [0.5, 0.4],
    "Correlated noise": [0.3, 0.4],
    "Correlated noise, robust": [0.3, 0.4],
}


def _draw(model: str, rng: np.random.Generator) -> tuple[pd.DataFrame, dict[str, Any]]:
    """A series of TIMES + STEPS rows, and the arguments that fit it."""
    length, b = TIMES + STEPS, TRUTH[model]
    if model == "Global":
        y = simulate_gnar(NET, length, [b[0], b[3]], [b[1:3], b[4:]], seed=rng)
        return y, {"stages": [2, 1]}
    if model == "Per-node alpha":
        return simulate_gnar(NET, length, [OWN], [b[-1:]], seed=rng), {"global_alpha": False}
    if model == "Groups":
        alpha, beta = np.where(HALF, b[0], b[2]), np.where(HALF, b[1], b[3])
        return simulate_gnar(NET, length, [alpha], [[beta]], seed=rng), {"groups": HALF}
    if model == "Exogenous":
        x = rng.normal(size=(length, N))
        y = simulate_gnar(NET, length, b[:1], [b[1:2]], exog=x, lambdas=[b[2:]], seed=rng)
        return y, {"exog": x, "exog_lags": 2}
    if model.startswith("Missing"):
        return simulate_gnar(NET, length, b[:1], [b[1:]], seed=rng), {}
    scale = np.linspace(0.5, 2, N)  # an unseen common shock gives every pair correlation 0.5
    shock = {"exog": rng.normal(size=length), "lambdas": [[scale]], "sigma": scale}
    y = simulate_gnar(NET, length, b[:1], [b[1:2]], seed=rng, **shock)
    return y, {"cov_type": "robust" if model.endswith("robust") else "classical"}


def _replicate(model: str, rng: np.random.Generator) -> tuple[Any, Any, Any]:
    y, options = _draw(model, rng)
    past, future, x = y.iloc[:TIMES].copy(), y.iloc[TIMES:], options.pop("exog", None)
    if model == "Missing values":
        past = past.mask(rng.random(past.shape) < 0.1)
    if model == "Missing last rows":
        past.iloc[-3:, HALF] = np.nan
    known, new = (None, None) if x is None else (x[:TIMES], x[TIMES:])
    fit = st.gnar(past, NET, **{"stages": [1]} | options, exog=known)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The classical")  # the table shows what that costs
        bounds = fit.conf_int()
    lower, upper = fit.forecast_interval(STEPS, exog=new)
    held = (bounds["lower"] < TRUTH[model]) & (bounds["upper"] > TRUTH[model])
    return fit.params - TRUTH[model], held, ((lower < future) & (future < upper)).mean(axis=1)


def coverage(replicates: int = REPLICATES) -> pd.DataFrame:
    """Bias, and the coverage of 95% confidence and prediction intervals."""
    rows = []
    for number, model in enumerate(TRUTH):
        rng = np.random.default_rng(number)
        draws = zip(*(_replicate(model, rng) for _ in range(replicates)), strict=True)
        bias, held, covered = (np.mean(draw, axis=0) for draw in draws)
        rows.append((model, np.abs(bias).max(), 100 * held.mean(), *100 * covered[[0, 1, -1]]))
    steps = [f"Forecast, step {step} (%)" for step in (1, 2, STEPS)]
    return pd.DataFrame(rows, columns=["Model", "Largest bias", "Coefficients (%)", *steps])


def selection(replicates: int = REPLICATES // 4) -> pd.DataFrame:
    """How often each criterion finds the true order [2, 1] among 39 candidates."""
    rng = np.random.default_rng(100)
    series = [_draw("Global", rng)[0] for _ in range(replicates)]
    rows = []
    for covariance in ("full", "pooled"):
        tables = [select_gnar(y, NET, covariance=covariance).table for y in series]
        found = [[t["stages"][t[c].idxmin()] == (2, 1) for c in ("bic", "aic")] for t in tables]
        rows.append((covariance, *100 * np.mean(found, axis=0)))
    return pd.DataFrame(rows, columns=["Covariance", "BIC (%)", "AIC (%)"])


def main() -> None:
    warnings.filterwarnings("ignore", "y is not centred")  # the trials count these false alarms
    publish("gnar-coverage", coverage())
    publish("gnar-selection", selection())


if __name__ == "__main__":
    main()
