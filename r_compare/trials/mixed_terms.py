"""Do tests hold their level under spatial noise, and do the bands of smooths cover?"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import statera as st
from r_compare.benchmarks.mixed_spatial import random_field
from r_compare.figures import publish
from r_compare.options import named, runs

Draw = Callable[[np.random.Generator], pd.DataFrame]


def _responses(rng: np.random.Generator, eta: np.ndarray, family: str, sd: float) -> np.ndarray:
    if family == "gaussian":
        return rng.normal(eta, sd)
    return rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, special.expit(eta))


def _sites(n: int, family: str, scale: float, nu: float = 0.5, strength: float = 1.0) -> Draw:
    """The covariate x has no effect, but is a spatial field too."""

    def draw(rng: np.random.Generator) -> pd.DataFrame:
        places = rng.random((n, 2))
        eta = strength * random_field(rng, places, scale, nu)
        columns = {"e": places[:, 0], "n": places[:, 1], "x": random_field(rng, places, 0.2)}
        return pd.DataFrame(columns).assign(y=_responses(rng, eta, family, 0.5))

    return draw


def _districts(net: st.Network, smooth: bool) -> Draw:
    """Counts in real districts. The covariate is a mean over nearby districts. The noise is such a
    mean too if `smooth`, and otherwise an intrinsic autoregression."""
    spread = np.linalg.matrix_power((np.eye(net.n_nodes) + net.weights().toarray()) / 2, 8)
    spread /= np.linalg.norm(spread, axis=1, keepdims=True)
    links = net.to_scipy().toarray()
    values, vectors = np.linalg.eigh(np.diag(links.sum(axis=1)) - links)
    root = vectors[:, 1:] / np.sqrt(values[1:])
    root = spread if smooth else root / np.sqrt((root**2).sum(axis=1).mean())

    def draw(rng: np.random.Generator) -> pd.DataFrame:
        x, noise = (each @ rng.standard_normal(each.shape[1]) for each in (spread, root))
        eta = 2 + 0.4 * noise + rng.normal(0, 0.15, net.n_nodes)
        return pd.DataFrame({"area": net.nodes, "x": x, "y": rng.poisson(np.exp(eta))})

    return draw


def _plain_pvalue(data: pd.DataFrame, family: str) -> float:
    import statsmodels.api as sm

    kind = getattr(sm.families, family.title())()
    scale = None if family == "binomial" else "X2"  # so that overdispersion is not to blame
    return sm.GLM(data["y"], sm.add_constant(data["x"]), kind).fit(scale=scale).pvalues["x"]


def _false_alarms(
    settings: list[tuple[str, Draw, str, str]], stream: int, **options: Any
) -> pd.DataFrame:
    rows = []
    for seed, (name, draw, family, term) in enumerate(settings):
        rng, found = np.random.default_rng([stream, seed]), []
        for _ in range(runs(300)):
            data = draw(rng)
            fit = st.glmer(f"y ~ x + {term}", data, family, **options)
            alarms = _plain_pvalue(data, family) < 0.05, fit.pvalues["x"] < 0.05
            found.append((*alarms, not fit.converged))
        rows.append((name, family, f"`{term}`", *100 * np.mean(found, axis=0)))
        print(rows[-1], flush=True)
    columns = ["Noise", "Family", "Term", "Without it, %", "With it, %", "Not converged, %"]
    return pd.DataFrame(rows, columns=columns)


def spatial() -> pd.DataFrame:
    field = "spatial(e, n)"
    settings = [
        ("Exponential field, 100 sites", _sites(100, "gaussian", 0.2), "gaussian", field),
        ("Smoother field (nu = 2.5)", _sites(100, "gaussian", 0.07, 2.5), "gaussian", field),
        ("No field", _sites(100, "gaussian", 0.2, strength=0), "gaussian", field),
        ("Exponential field, 400 sites", _sites(400, "gaussian", 0.2), "gaussian", field),
        ("Exponential field, 100 sites", _sites(100, "poisson", 0.2), "poisson", field),
        ("Exponential field, 150 sites", _sites(150, "binomial", 0.2), "binomial", field),
    ]
    return _false_alarms(settings, 25)


def areas() -> pd.DataFrame:
    net = st.Network.from_edges(st.datasets.load_influenza().borders)
    settings = [
        ("Intrinsic autoregression", _districts(net, False), "poisson", "car(area)"),
        ("As smooth as the covariate", _districts(net, True), "poisson", "car(area)"),
        ("As smooth as the covariate", _districts(net, True), "poisson", "car(area, type = 'sar')"),
    ]
    return _false_alarms(settings, 27, structures={"area": net})


_CURVES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "Sine": lambda x: np.sin(2 * np.pi * x),
    "Nearly straight": lambda x: x + 0.4 * x**2,
    "Narrow peak": lambda x: 2 * np.exp(-(((x - 0.4) / 0.08) ** 2)),
}


def smooths() -> pd.DataFrame:
    """Each model has a second smooth, of a variable with no effect."""
    settings = [
        ("Sine", "gaussian", "s(x)"),
        ("Sine", "gaussian", "s(x, bs = 'cc', knots = c(0, 1))"),
        ("Sine", "poisson", "s(x, bs = 'cr')"),
        ("Sine", "binomial", "s(x)"),
        ("Sine", "gaussian", "s(x) + (1 | g)"),
        ("Nearly straight", "gaussian", "s(x)"),
        ("Narrow peak", "gaussian", "s(x)"),
        ("Narrow peak", "gaussian", "s(x, k = 20)"),
    ]
    rows, n = [], 200
    for seed, (curve, family, term) in enumerate(settings):
        rng, found = np.random.default_rng([26, seed]), []
        for _ in range(runs(200)):
            data = pd.DataFrame({"x": rng.random(n), "z": rng.random(n), "g": np.arange(n) % 20})
            truth = _CURVES[curve](data["x"].to_numpy())
            groups = rng.normal(0, 0.5 * ("|" in term), 20)[data["g"]]
            data["y"] = _responses(rng, truth + groups, family, 0.5)
            fit = st.glmer(f"y ~ {term} + s(z)", data, family)
            band, centred = fit.predict_term("s(x)", data), truth - truth.mean()
            covered = ((band["lower"] <= centred) & (centred <= band["upper"])).mean()
            found.append((covered, fit.smooths["pvalue"]["s(z)"] < 0.05, not fit.converged))
        rows.append((curve, family, f"`{term}`", *100 * np.mean(found, axis=0)))
        print(rows[-1], flush=True)
    columns = ["Curve", "Family", "Term", "Band covers, %", "False alarms, %", "Not converged, %"]
    return pd.DataFrame(rows, columns=columns)


def main() -> None:
    warnings.simplefilter("ignore", st.StateraWarning)
    parts = {"spatial": spatial, "areas": areas, "smooths": smooths}
    for name in named(parts):
        publish(f"terms-{name}", parts[name]())


if __name__ == "__main__":
    main()
