"""The R check's verdicts on ordinary PNAR fits and tests."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.checks._tally import tally
from statera._core.results import Result
from statera.network import Network, select_pnar, simulate_pnar

NB = "negative_binomial"


def sample(seed: int, overdispersion: float = 0.0) -> tuple[pd.DataFrame, Network]:
    """Eight nodes and 60 times, with mean counts from 1 to 100."""
    rng = np.random.default_rng(seed)
    weights = rng.integers(1, 3, (8, 8)) * (rng.random((8, 8)) < 0.15) + np.roll(np.eye(8), 1, 0)
    net, level = Network.from_weights(weights * (1 - np.eye(8))), rng.choice([0.4, 2, 40])
    params, sizes = [0, *rng.uniform(0.15, 0.4, 2), level], np.exp(0.4 * rng.normal(size=8))
    options = {"covariates": sizes, "overdispersion": overdispersion, "burn_in": 20}
    return simulate_pnar(net, params, 60, seed=rng, **options), net


def _mixed_options(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng([seed, 1])
    choices = {
        "p": [1, 1, 2],
        "link": ["identity", "identity", "log"],
        "season": [None, 12],
        "stages": [1, 2],
        "variance_power": [None, None, 1.5],
        "exposure": [None, rng.uniform(0.5, 2, 8)],
        "node_effects": [False, True, "penalised"],
    }
    return {name: values[rng.integers(len(values))] for name, values in choices.items()}


def _test(seed: int) -> Result:
    fit = st.pnar(*sample(seed))
    if seed % 2:
        return fit.test_smooth_transition(n_grid=5, n_boot=19, seed=seed)
    lower, upper = np.quantile(fit.fittedvalues, [0.45, 0.5])
    return fit.test_threshold(gamma_range=(lower, upper), n_boot=19, seed=seed)


KINDS: dict[str, Callable[[int], Result]] = {
    "Poisson, either link": lambda s: st.pnar(
        *sample(s), 1 + s % 2, ["identity", "log"][s % 3 == 0]
    ),
    "Negative binomial, options at random": lambda s: st.pnar(
        *sample(s, 0.2), family=NB, **_mixed_options(s)
    ),
    "Non-linear fits": lambda s: st.pnar(
        *sample(s),
        nonlinear=["intercept_drift", "smooth_transition", "threshold"][s % 3],
    ),
    "Drift test": lambda s: st.pnar(*sample(s)).test_intercept_drift(),
    "Smooth and threshold tests": _test,
    "Selection": lambda s: select_pnar(*sample(s), 2),
}


if __name__ == "__main__":
    tally("pnar-check", KINDS)
