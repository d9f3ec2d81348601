"""Mixed models beyond lme4, and simulated data for every family."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import statera as st
from r_compare.cases import Case
from r_compare.cases.glmer import CBPP, r_data
from statera.mixed.families.links import LINKS
from statera.r import Comparison


def simulated(
    family: str,
    link: str,
    n: int = 240,
    groups: int = 12,
    seed: int = 0,
    zeros: bool = False,
    varying: bool = False,
) -> pd.DataFrame:
    """Columns y, x, f, g, h, t, size and w; with trials, y is a share of `size`.

    The draws come from scipy.stats, so that they can test the library's own.
    """
    rng = np.random.default_rng(seed)
    g, h, x = np.arange(n) % groups, rng.integers(6, size=n), rng.normal(size=n)
    t, size = np.arange(n) // groups % 4, rng.integers(5, 15, n)
    walk = rng.normal(0, 0.3, (groups, 4)).cumsum(axis=1)
    eta = (
        0.3 * x + rng.normal(0, 0.4, groups)[g] + rng.normal(0, 0.3, 6)[h] + walk[g, t] * (n > 300)
    )
    shares = family.startswith("b") or LINKS[link].limits == (0, 1)
    if link in ("log", "logit", "probit", "cloglog", "cauchit") and not (shares and link == "log"):
        eta = eta + (not shares)
    else:
        eta = LINKS[link].predictor(np.array(0.4 if shares else 3.0)) * (1 + 0.15 * eta)
    mu = LINKS[link].mean(eta)
    d = np.exp(varying * (0.4 * x + rng.normal(0, 0.5, groups)[g]))
    counts = {
        "poisson": lambda: stats.poisson(mu),
        "negative_binomial": lambda: stats.nbinom(3 * d, 3 * d / (3 * d + mu)),
        "nbinom1": lambda: stats.nbinom(mu / d, 1 / (1 + d)),
    }
    law = (
        counts
        | {
            "binomial": lambda: stats.binom(size, mu),
            "beta_binomial": lambda: stats.betabinom(size, 6 * d * mu, 6 * d * (1 - mu)),
            "beta": lambda: stats.beta(15 * d * mu, 15 * d * (1 - mu)),
            "gamma": lambda: stats.gamma(20 * d, scale=mu / (20 * d)),
            "inverse_gaussian": lambda: stats.invgauss(mu / (60 * d), scale=60 * d),
            "gaussian": lambda: stats.norm(mu, np.sqrt(d) * (0.05 if shares else 0.4)),
        }
    )[family.removeprefix("truncated_")]()
    if family.startswith("truncated"):
        y = law.isf(rng.random(n) * law.sf(0)).clip(1)
    else:
        y = law.rvs(random_state=rng)
    if zeros:
        y = y * (rng.logistic(size=n) > -1 + 0.6 * x + rng.normal(0, 0.8, groups)[g])
    columns = {"y": y / size if family in ("binomial", "beta_binomial") else y, "x": x}
    columns |= {"f": rng.choice(["a", "B", "c"], n), "g": g, "h": h, "t": np.array(list("pqrs"))[t]}
    return pd.DataFrame(columns | {"size": size, "w": size / 10})


def _compare(
    data: Callable[[], pd.DataFrame], formula: str, family: str, **options: Any
) -> Comparison:
    return st.glmer(formula, data(), family, **options).compare_r()


def _from_r(
    name: str, data: str, formula: str, family: str, expected: str = "agrees", **options: Any
) -> Case:
    run = partial(_compare, partial(r_data, data), formula, family, **options)
    package = "ordinal" if family == "ordinal" else "glmmTMB"
    return Case(f"families-{name}", run, ("lme4", package), expected, recorded=False)


def _drawn(name: str, terms: str, family: str, link: str, **options: Any) -> Case:
    data = partial(
        simulated, family, link, 120, 10, 1, "ziformula" in options, "dispformula" in options
    )
    run = partial(_compare, data, f"y ~ x + {terms}", family, link=link, **options)
    return Case(f"families-{name}", run, ("lme4", "glmmTMB"))


_SALAMANDERS = "glmmTMB::Salamanders", "count ~ mined + (1 | site)"
_WINE = "ordinal::wine", "rating ~ temp + contact + (1 | judge)"
_CALLS = "SiblingNegotiation ~ FoodTreatment + offset(logBroodSize) + (1 | Nest)"
CASES = [
    _from_r("salamanders", *_SALAMANDERS, "poisson", ziformula="~ mined"),
    _from_r("salamanders-hurdle", *_SALAMANDERS, "truncated_nbinom2", ziformula="~ ."),
    _from_r("owls", "glmmTMB::Owls", _CALLS, "nbinom1", ziformula="~ 1", dispformula="~ SexParent"),
    _from_r(
        "sleep-ar1",
        "lme4::sleepstudy",
        "Reaction ~ Days + ar1(0 + factor(Days) | Subject)",
        "gaussian",
        "R differs",
    ),
    _from_r("cbpp-nagq-0", "lme4::cbpp", CBPP, "binomial", nAGQ=0),
    _from_r("wine", *_WINE, "ordinal"),
    _from_r(
        "wine-scale",
        *_WINE,
        "ordinal",
        link="probit",
        thresholds="equidistant",
        dispformula="~ temp",
        nAGQ=10,
    ),
    _from_r("sleep-t", "lme4::sleepstudy", "Reaction ~ Days + (1 | Subject)", "t"),
    _from_r("owls-tweedie", "glmmTMB::Owls", "NegPerChick ~ FoodTreatment + (1 | Nest)", "tweedie"),
    _drawn("beta", "(1 | g)", "beta", "logit", ziformula="~ x", dispformula="~ x"),
    _drawn("beta-binomial", "(1 | g)", "beta_binomial", "probit", weights="size"),
    _drawn("fixed-theta", "(1 | g)", "negative_binomial", "log", theta=2),
    _drawn("inverse-gaussian", "(1 | g)", "inverse_gaussian", "1/mu^2"),
    _drawn("random-dispersion", "(1 | g)", "gaussian", "identity", dispformula="~ x + (1 | g)"),
]
