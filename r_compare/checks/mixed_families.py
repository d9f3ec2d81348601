"""How often the R check says "disagrees" of an ordinary model beyond lme4, which it never should.

`python -m r_compare.checks.mixed_families [RUNS] [WORD] [--write]` runs the kinds with the word.
"""

import sys
import warnings
from collections import Counter

import pandas as pd

import statera as st
from r_compare.cases.mixed_families import simulated
from r_compare.figures import publish

KINDS = {
    "Zero-inflated Poisson": ("poisson", "log", "(1 | g)", {"ziformula": "~ 1"}),
    "Zero-inflated nbinom1": ("nbinom1", "log", "(1 | g)", {"ziformula": "~ 1"}),
    "Hurdle": ("truncated_negative_binomial", "log", "(1 | g)", {"ziformula": "~ (1 | g)"}),
    "Beta, dispformula": ("beta", "logit", "(1 | g)", {"dispformula": "~ x"}),
    "Beta-binomial": ("beta_binomial", "logit", "(1 | g)", {"weights": "size"}),
    "Gaussian, dispformula": ("gaussian", "identity", "(x | g)", {"dispformula": "~ x"}),
    "Inverse Gaussian": ("inverse_gaussian", "log", "(1 | g)", {}),
    "ar1": ("gaussian", "identity", "ar1(0 + t | g)", {}),
    "cs": ("poisson", "log", "cs(0 + f | g)", {}),
    "nAGQ = 0": ("poisson", "log", "(1 | g) + (1 | h)", {"nAGQ": 0}),
}


def verdict(kind: str, seed: int) -> str:
    """On 120 rows in 10 groups; a third of the zero-inflated fits have no extra zeros to find."""
    family, link, terms, options = KINDS[kind]
    zeros = kind == "Hurdle" or ("ziformula" in options and seed % 3 > 0)
    data = simulated(family, link, 120, 10, seed, zeros, "dispformula" in options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.StateraWarning)
        fit = st.glmer(f"y ~ x + {terms}", data, family, link=link, **options)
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
    runs, word, rows = int(given[0]) if given else 200, "".join(given[1:]), []
    for kind in (kind for kind in KINDS if word in kind):
        counts = Counter(verdict(kind, seed) for seed in range(runs))
        verdicts = ("agrees", "R differs", "R stops", "disagrees")
        rows.append({"Model": kind, "Fits": runs} | {name: counts[name] for name in verdicts})
    publish("mixed-families-false-disagreement", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
