"""Simulated data for every family, with zero-inflation and varying dispersion on request."""

import numpy as np
import pandas as pd
from scipy import stats

from statera.mixed.links import LINKS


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
