"""PNAR's simulators against refits and Poisson moments, and the coverage of its intervals."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from r_compare.figures import publish
from r_compare.papers.pnar import GAUSSIAN, block_network
from statera.network import Network
from statera.network.poisson import (
    Copula,
    InterceptDrift,
    SmoothTransition,
    Threshold,
    pnar,
    simulate_pnar,
)

Intensity = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

# Each non-linear model's truth, its simulator's argument, and its intensity written out again.
NONLINEAR: dict[str, tuple[list[float], Any, Intensity]] = {
    "Drift (beta, gamma)": (
        [1.0, 0.3, 0.2, 1.0],
        InterceptDrift(1.0),
        lambda b, x, y: b[0] / (1 + x) ** b[3] + b[1] * x + b[2] * y,
    ),
    "Smooth (beta, a, gamma)": (
        [0.5, 0.3, 0.2, 0.5, 0.3],
        SmoothTransition(0.3, [0.5]),
        lambda b, x, y: b[0] + (b[1] + b[3] * np.exp(-b[4] * x**2)) * x + b[2] * y,
    ),
    "Threshold at 1.01 (beta, a)": (
        [0.5, 0.3, 0.2, 0.2, 0.1, 0.3],
        Threshold(1.01, [0.2, 0.1, 0.3]),
        lambda b, x, y: b[0] + b[1] * x + b[2] * y + (x <= 1.01) * (b[3] + b[4] * x + b[5] * y),
    ),
}


def _refit(intensity: Intensity, counts: np.ndarray, net: Network, m: int) -> np.ndarray:
    """Quasi-likelihood by a general optimiser, from a start that does not know the truth."""
    lagged = (counts[:-1] @ net.weights().T).ravel(), counts[:-1].ravel(), counts[1:].ravel()
    (x, y, response), times = np.unique(lagged, axis=1, return_counts=True)

    def loss(b: np.ndarray) -> float:
        mean = np.maximum(intensity(b, x, y), 1e-9)
        return np.average(mean - response * np.log(mean), weights=times)

    options = {"ftol": 1e-14, "gtol": 1e-9}
    return optimize.minimize(loss, np.full(m, 0.4), bounds=[(0, 5)] * m, options=options).x


def _recovery_row(model: str, truth: list[float], estimates: list[Any]) -> dict[str, Any]:
    mean = np.mean(estimates, axis=0)
    error = np.std(estimates, axis=0, ddof=1) / np.sqrt(len(estimates))
    return {
        "Model": model,
        "Truth": ", ".join(f"{value:g}" for value in truth),
        "Mean estimate": ", ".join(f"{value:.3f}" for value in mean),
        "Largest miss, in simulation errors": float(np.abs((mean - truth) / error).max()),
    }


def recovery(n_sim: int = 30) -> pd.DataFrame:
    """Mean estimates over series of 50 nodes and 1,000 times."""
    rng, rows = np.random.default_rng(3), []
    net = block_network(50, rng)
    options = {"n_times": 1000, "copula": GAUSSIAN, "seed": rng}
    for model, link in (("Linear", "identity"), ("Log-linear", "log")):
        series = (simulate_pnar(net, [0.5, 0.3, 0.4], link=link, **options) for _ in range(n_sim))
        estimates = [pnar(y, net, link=link).params for y in series]
        rows.append(_recovery_row(model, [0.5, 0.3, 0.4], estimates))
    for model, (truth, change, intensity) in NONLINEAR.items():
        series = (simulate_pnar(net, truth[:3], nonlinear=change, **options) for _ in range(n_sim))
        estimates = [_refit(intensity, y.to_numpy(), net, len(truth)) for y in series]
        rows.append(_recovery_row(model, truth, estimates))
    return pd.DataFrame(rows)


def moments(n_times: int = 20_000) -> pd.DataFrame:
    """Counts of five nodes at a constant intensity of 200."""
    net, rows = Network.random_bernoulli(5, 1.0, seed=0), []
    matrix = 0.6 * np.outer([1, 1, -1, 1, -1], [1, 1, -1, 1, -1]) + 0.4 * np.eye(5)
    copulas = [None, Copula("gaussian", 0.5), GAUSSIAN, Copula("gaussian", matrix)]
    copulas += [Copula("t", 0.5, dof=3), Copula("clayton", 2), Copula("clayton", -0.2)]
    for seed, copula in enumerate(copulas):
        y = simulate_pnar(net, [200, 0, 0], n_times, copula=copula, seed=seed).to_numpy()
        found = {"Mean": f"{y.mean():.2f}", "Variance": f"{y.var():.1f}"}
        between = {"Correlation of two nodes": f"{np.corrcoef(y[:, :2].T)[0, 1]:.2f}"}
        rows.append({"Copula": f"`{copula}`"} | found | between)
    return pd.DataFrame(rows)


def coverage(n_sim: int = 400) -> pd.DataFrame:
    """Per cent covered by 95% intervals, for 50 nodes and 200 times."""
    rng, rows = np.random.default_rng(4), []
    net = block_network(50, rng)
    for link, truth in (("identity", [5.0, 0.3, 0.4]), ("log", [0.8, 0.3, 0.4])):
        covered = []
        for _ in range(n_sim):
            y = simulate_pnar(net, truth, 203, link=link, copula=GAUSSIAN, seed=rng)
            fit = pnar(y[:200], net, link=link)
            wald, (lower, upper) = fit.conf_int(), fit.forecast_interval(3, seed=rng)
            inside = ((lower <= y[200:]) & (y[200:] <= upper)).mean(axis=1)
            covered.append([*((wald["lower"] <= truth) & (wald["upper"] >= truth)), *inside])
        names = [*fit.params.index, "1 step", "2 steps", "3 steps"]
        rows.append({"Link": link} | dict(zip(names, 100 * np.mean(covered, axis=0), strict=True)))
    return pd.DataFrame(rows)


def main() -> None:
    publish("pnar-moments", moments())
    publish("pnar-recovery", recovery())
    publish("pnar-coverage", coverage())


if __name__ == "__main__":
    main()
