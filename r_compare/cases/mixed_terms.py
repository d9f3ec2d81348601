"""Smooths, fields, networks, known covariances, terms in time and correlated residuals."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.benchmarks.mixed_spatial import random_field
from r_compare.cases import Case
from statera.r import Comparison

# A 4 x 4 lattice, and a separate pair. Area 18 is an island.
_LINKS = [(k, k + 1) for k in range(16) if k % 4 < 3] + [(k, k + 4) for k in range(12)] + [(16, 17)]
_PEDIGREE = {
    "id": range(1, 19),
    "dam": np.arange(18) // 3,
    "sire": (np.arange(18) // 2 - 1).clip(0),
}


def simulated(n: int = 108, seed: int = 0) -> pd.DataFrame:
    """Every kind of dependence at once, with a normal, a count and a 0/1 response."""
    rng, rows = np.random.default_rng(seed), np.arange(n)
    d = pd.DataFrame(rng.random((n, 3)), columns=["e", "n", "x"])
    d = d.assign(area=1 + rows % 18, t=rows // 18 + 1, f=rng.choice(list("ab"), n))
    d = d.assign(lon=5 * d["e"], lat=50 + 3 * d["n"], w=rng.uniform(0.5, 2, n))
    walks = rng.normal(0, 0.25, (19, n // 18 + 2)).cumsum(axis=1)
    eta = 0.6 * np.sin(6 * d["x"]) + 0.5 * random_field(rng, d[["e", "n"]].to_numpy(), 0.3)
    eta += walks[d["area"], d["t"]] + 0.5 * np.sin(d["area"] / 3) + 0.3 * (d["f"] == "b")
    d = d.assign(y=rng.normal(eta, 0.3), count=rng.poisson(np.exp(1.5 + eta)))
    d = d.assign(yes=rng.random(n) < 1 / (1 + np.exp(-2 * eta)), size=rng.gamma(8, np.exp(eta) / 8))
    return d.assign(x=d["x"].mask(rows == 7))


def fit(formula: str, family: str = "gaussian", **options: Any) -> st.mixed.GlmerResult:
    """`structures` is "graph" or "pedigree"."""
    if "structures" in options:
        graph = st.Network.from_edges(_LINKS, nodes=range(19))
        options["structures"] = {"area": graph if options["structures"] == "graph" else _PEDIGREE}
    return st.glmer(formula, simulated(), family, **options)


def _compare(formula: str, family: str, options: dict[str, Any]) -> Comparison:
    return fit(formula, family, **options).compare_r()


MODELS: dict[str, tuple[str, str, dict[str, Any], tuple[str, ...]]] = {
    "smooths": ("y ~ f + s(x) + s(e, bs = 'cr') + s(n, bs = 'cc')", "gaussian", {}, ("mgcv",)),
    "smooths-by": ("count ~ f + s(x, by = f) + s(e, n, k = 12)", "poisson", {}, ("mgcv",)),
    "smooths-groups": ("size ~ s(x) + (1 | area)", "gamma", {"link": "log"}, ("mgcv",)),
    "mrf": ("count ~ x + s(area, bs = 'mrf')", "poisson", {"structures": "graph"}, ("mgcv",)),
    "field": ("count ~ x + spatial(e, n) + (1 | area)", "poisson", {}, ("glmmTMB",)),
    "sparse-field": ("y ~ x + spatial(lat, lon, nu = 1, knots = 60)", "gaussian", {}, ()),
    "bym2": ("count ~ x + car(area)", "poisson", {"structures": "graph", "REML": True}, ("mgcv",)),
    "sar": ("y ~ x + car(area, type = 'sar')", "gaussian", {"structures": "graph"}, ()),
    "pedigree": ("y ~ x + (1 | area)", "gaussian", {"structures": "pedigree"}, ("mgcv",)),
    "ou": ("y ~ x + ou(0 + t | area)", "gaussian", {"weights": "w"}, ("glmmTMB",)),
    "residuals": (
        "y ~ x + (1 | area)",
        "gaussian",
        {"correlation": "corAR1(form = ~ t | area)", "dispformula": "~ f", "REML": True},
        ("nlme",),
    ),
    "reml": ("count ~ x + (1 | area)", "poisson", {"REML": True}, ("glmmTMB",)),
}

CASES = [
    Case(
        f"terms-{name}",
        partial(_compare, formula, family, options),
        ("lme4", *packages),
        slow="glmmTMB" in packages,
    )
    for name, (formula, family, options, packages) in MODELS.items()
]
