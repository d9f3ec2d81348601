"""The R check's verdicts on ordinary mixed models that lme4 does not fit."""

from functools import partial

import statera as st
from r_compare.cases.mixed_families import simulated
from r_compare.checks._tally import tally
from statera._core.results import Result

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


def ordinary_fit(kind: str, seed: int) -> Result:
    """On 120 rows in 10 groups; a third of the zero-inflated fits have no extra zeros to find."""
    family, link, terms, options = KINDS[kind]
    zeros = kind == "Hurdle" or ("ziformula" in options and seed % 3 > 0)
    data = simulated(family, link, 120, 10, seed, zeros, "dispformula" in options)
    return st.glmer(f"y ~ x + {terms}", data, family, link=link, **options)


if __name__ == "__main__":
    tally("mixed-families-false-disagreement", {x: partial(ordinary_fit, x) for x in KINDS})
