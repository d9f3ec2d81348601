"""The R check's verdicts on ordinary mixed models."""

from functools import partial

import numpy as np
import pandas as pd

import statera as st
from r_compare.checks._tally import tally
from statera._core.results import Result

KINDS = {
    "Linear, REML": {"family": "gaussian"},
    "Linear, ML": {"family": "gaussian", "REML": False},
    "Binomial": {"family": "binomial", "weights": "trials"},
    "Poisson": {"family": "poisson"},
    "Poisson, quadrature": {"family": "poisson", "nAGQ": 5},
    "Negative binomial": {"family": "negative_binomial"},
    "Gamma": {"family": "gamma", "link": "log"},
}
_TERMS = ("(1 | g)", "(1 | g)", "(x | g)", "(1 | g) + (1 | h)")


def ordinary_data(family: str, seed: int) -> pd.DataFrame:
    """60 rows in 10 groups of unequal size. A third of the sets have no variance between groups."""
    rng, n = np.random.default_rng(seed), 60
    g, h = np.append(np.arange(20) % 10, rng.integers(10, size=n - 20)), np.arange(n) % 4
    x, sd = rng.normal(size=n), rng.choice([0.0, 0.4, 0.8])
    eta = 0.5 + 0.3 * x + sd * (rng.normal(size=10)[g] + rng.normal(0, 0.4, 10)[g] * x)
    eta += sd * rng.normal(0, 0.5, 4)[h]
    draws = {
        "gaussian": lambda: rng.normal(eta),
        "binomial": lambda: rng.binomial(4, 1 / (1 + np.exp(-eta))) / 4,
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "negative_binomial": lambda: rng.poisson(rng.gamma(2, np.exp(eta + 1) / 2)),
        "gamma": lambda: rng.gamma(3, np.exp(eta) / 3),
    }
    return pd.DataFrame({"y": draws[family](), "x": x, "g": g, "h": h, "trials": 4})


def ordinary_fit(kind: str, seed: int) -> Result:
    options = KINDS[kind]
    terms = _TERMS[seed % (3 if "nAGQ" in options else 4)]
    return st.glmer(f"y ~ x + {terms}", ordinary_data(options["family"], seed), **options)


if __name__ == "__main__":
    tally("glmer-false-disagreement", {kind: partial(ordinary_fit, kind) for kind in KINDS})
