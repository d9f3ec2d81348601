"""How often `compare_r` wrongly says "disagrees" on small, ordinary PNAR fits and tests.

python -m r_compare.checks.pnar [RUNS] [WORD] [--write]
"""

import sys
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.figures import publish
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


COSTLY = ("Non-linear fits", "Selection")  # each is many fits in R, so they get 30% of the runs


def tally(kind: str, runs: int) -> dict[str, Any]:
    """Verdicts over seeds 0 to `runs` - 1."""
    verdicts: Counter[str] = Counter()
    for seed in range(runs):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", st.StateraWarning)
            try:
                result = KINDS[kind](seed)
            except st.InputError:  # such as a drift test of an intercept of zero
                verdicts["refused"] += 1
                continue
            comparison = result.compare_r()
        verdicts[comparison.verdict] += 1
        if not comparison.ok:
            failed = comparison.table.query("verdict == 'disagrees'").drop(columns="proof")
            print(f"{kind}, seed {seed}:\n{failed.head(4).to_string(header=False)}", flush=True)
    return {"Kind": kind, "Series": runs} | {
        name: verdicts[name] for name in ("agrees", "R differs", "disagrees", "refused")
    }


def main() -> None:
    words = [word for word in sys.argv[1:] if word != "--write"]
    runs, word = int(words[0]) if words else 200, "".join(words[1:])
    publish(
        "pnar-check",
        pd.DataFrame(
            [tally(x, 3 * runs // 10 if x in COSTLY else runs) for x in KINDS if word in x]
        ),
    )


if __name__ == "__main__":
    main()
