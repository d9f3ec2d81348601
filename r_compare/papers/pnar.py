"""Size and power of PNAR's linearity tests, by simulation."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from r_compare.figures import publish
from statera._core.parallel import parallel_map
from statera._core.seeds import spawn_seeds
from statera.network import Network
from statera.network.poisson import (
    Copula,
    InterceptDrift,
    PNARResult,
    SmoothTransition,
    Threshold,
    pnar,
    simulate_pnar,
)

TESTS = [
    "Drift",
    "Drift, `second_derivative=False`",
    "Smooth, Davies",
    "Smooth, bootstrap",
    "Threshold, bootstrap",
]
GAUSSIAN = Copula("gaussian", 0.5, structure="toeplitz")


class Setting(NamedTuple):
    """A model to simulate from; the tests use its order, and that order as their delay."""

    truth: str
    params: list[float]
    n_nodes: int = 50
    n_times: int = 200
    copula: Copula = GAUSSIAN
    nonlinear: Any = None


NULLS = [
    Setting("(0.5, 0.3, 0.2)", [0.5, 0.3, 0.2]),
    Setting("(0.5, 0.3, 0.2)", [0.5, 0.3, 0.2], copula=Copula("clayton", 1)),
    Setting(
        "(0.3, 0.2, 0.1, 0.2, 0.2)", [0.3, 0.2, 0.1, 0.2, 0.2], 100, 72, Copula("t", 0.3, dof=5)
    ),
    Setting("(0.5, 0.3, 0, 0.2, 0), on a bound", [0.5, 0.3, 0, 0.2, 0]),
]
ALTERNATIVES = [
    Setting("Drift, gamma = 0.3", [1.0, 0.3, 0.2], nonlinear=InterceptDrift(0.3)),
    Setting("Drift, gamma = 1", [1.0, 0.3, 0.2], nonlinear=InterceptDrift(1.0)),
    *(
        Setting(
            f"Smooth, gamma = 0.3, a = {a}", [0.5, 0.3, 0.2], nonlinear=SmoothTransition(0.3, [a])
        )
        for a in (0.1, 0.3)
    ),
    *(
        Setting(
            f"Threshold, gamma = 1, each a = {a}", [0.5, 0.3, 0.2], nonlinear=Threshold(1, [a] * 3)
        )
        for a in (0.03, 0.1)
    ),
]


def block_network(n_nodes: int, seed: Any) -> Network:
    """The graph of R's adja(N, K = 2, alpha = 0.5)."""
    return Network.random_blocks(n_nodes, 2, 0.5 * n_nodes**-0.3, 0.5 / n_nodes, seed=seed)


def _fit(setting: Setting, rng: np.random.Generator) -> PNARResult:
    net = block_network(setting.n_nodes, rng)
    options = {"copula": setting.copula, "nonlinear": setting.nonlinear, "seed": rng}
    y = simulate_pnar(net, setting.params, setting.n_times, **options)
    return pnar(y, net, len(setting.params) // 2)


def _pvalues(setting: Setting, seed: np.random.SeedSequence) -> list[float]:
    rng = np.random.default_rng(seed)
    fit = _fit(setting, rng)
    p = fit.p
    smooth = fit.test_smooth_transition(p, seed=rng)
    drift = [fit.test_intercept_drift(p, second_derivative=keep).pvalue for keep in (True, False)]
    return [*drift, smooth.davies_bound, smooth.pvalue, fit.test_threshold(p, seed=rng).pvalue]


def rejections(settings: list[Setting], n_sim: int, seed: int) -> pd.DataFrame:
    """Per cent of `n_sim` series in which each test rejects at 5%."""
    rows = []
    for setting, stream in zip(settings, spawn_seeds(seed, len(settings)), strict=True):
        pvalues = np.array(parallel_map(_pvalues, setting, stream.spawn(n_sim), n_jobs=-1))
        size = {"N": setting.n_nodes, "T": setting.n_times, "Copula": setting.copula.family}
        rates = dict(zip(TESTS, 100 * (pvalues <= 0.05).mean(axis=0), strict=True))
        rows.append({"Truth": setting.truth} | size | rates)
    return pd.DataFrame(rows)


def main() -> None:
    publish("pnar-size", rejections(NULLS, 4000, seed=1))
    publish("pnar-power", rejections(ALTERNATIVES, 500, seed=2))


if __name__ == "__main__":
    main()
