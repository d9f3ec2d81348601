"""How often the R check says "disagrees" of an ordinary mixed model, which it never should.

`python -m r_compare.checks.glmer [RUNS] [WORD] [--write]` runs the kinds whose name has the word.
"""

import sys
import warnings
from collections import Counter

import numpy as np
import pandas as pd

import statera as st
from r_compare.figures import publish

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


def verdict(kind: str, seed: int) -> str:
    """The verdict on one seeded fit; the rows at fault are printed."""
    options = KINDS[kind]
    terms = _TERMS[seed % (3 if "nAGQ" in options else 4)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.StateraWarning)
        fit = st.glmer(f"y ~ x + {terms}", ordinary_data(options["family"], seed), **options)
        try:
            comparison = fit.compare_r()
        except st.RError as error:
            print(kind, seed, error)
            return "R stops"
    if not comparison.ok:
        print(kind, seed, comparison.table.query("verdict == 'disagrees'").to_string(), flush=True)
    return comparison.verdict


def main() -> None:
    given = [word for word in sys.argv[1:] if word != "--write"]
    runs, word = int(given[0]) if given else 200, "".join(given[1:])
    rows = []
    for kind in (kind for kind in KINDS if word in kind):
        counts = Counter(verdict(kind, seed) for seed in range(runs))
        verdicts = ("agrees", "R differs", "R stops", "disagrees")
        rows.append({"Model": kind, "Fits": runs} | {name: counts[name] for name in verdicts})
        print(rows[-1], flush=True)
    publish("glmer-false-disagreement", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
