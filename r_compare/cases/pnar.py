"""PNAR fits and linearity tests beside R's PNAR package and surveillance's hhh4."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from r_compare.cases import Case
from r_compare.data import read_external
from statera.datasets import load_influenza
from statera.network import Network
from statera.network.poisson import Copula, PNARResult, pnar, select_pnar, simulate_pnar
from statera.r import Comparison


def crime() -> tuple[pd.DataFrame, Network]:
    """Monthly burglaries in 552 census blocks of Chicago, as the PNAR package has them."""
    counts = read_external("networks/crime_series.csv", index_col="time").to_numpy()
    nodes = pd.RangeIndex(1, counts.shape[1] + 1)
    net = Network.from_edges(read_external("networks/crime_edges.csv")[["from", "to"]], nodes)
    return pd.DataFrame(counts, columns=nodes), net


def districts() -> tuple[pd.DataFrame, Network, pd.Series]:
    """The last two years of the influenza counts, and population in hundred thousands."""
    flu = load_influenza()
    return flu.counts.iloc[-104:], Network.from_edges(flu.borders), flu.districts.population / 1e5


def weighted() -> tuple[pd.DataFrame, Network, np.ndarray]:
    """A directed network with unequal weights and a node that nothing influences."""
    rng = np.random.default_rng(11)
    weights = rng.integers(1, 4, (15, 15)) * (rng.random((15, 15)) < 0.25) * (1 - np.eye(15))
    weights[3] = 0
    net, z = Network.from_weights(weights), rng.random(15)
    params, copula = [0.5, 0.2, 0.15, 0.2, 0.15, 0.6], Copula("gaussian", 0.3)
    return simulate_pnar(net, params, 150, covariates=z, copula=copula, seed=rng), net, z


def spread() -> tuple[pd.DataFrame, Network]:
    """Negative binomial counts on that network, whose nodes differ in level."""
    _, net, z = weighted()
    options: dict[str, Any] = {"overdispersion": 0.3, "shared_overdispersion": 0.3, "seed": 1}
    return simulate_pnar(net, [0.3, 0.3, 0.3, 2], 72, covariates=z**2, **options), net


def _quietly(*arguments: Any) -> PNARResult:
    """R's default constraint is what is compared, even where it removes an effect."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The stationarity constraint holds")
        return pnar(*arguments)


def _spread_fit(**options: Any) -> PNARResult:
    return pnar(*spread(), family="negative_binomial", **options)


def _compare_spread(**options: Any) -> Comparison:
    return _spread_fit(**options).compare_r()


def _everything(link: Any) -> Comparison:
    (y, net), rng = spread(), np.random.default_rng(3)
    return pnar(
        y.mask(rng.random(y.shape) < 0.03),
        net,
        2,
        link,
        rng.random(15),
        family="negative_binomial",
        season=[12, 5.5],
        exposure=rng.uniform(1, 1.5, y.shape),
        exog={"shared": rng.random(72), "own": rng.random(y.shape)},
        node_effects=True,
        stages=2,
    ).compare_r()


def _districts_in_hhh4() -> Comparison:
    y, net, population = districts()
    options = {"season": 52, "exposure": population, "stages": 3}
    return pnar(y, net, family="negative_binomial", **options).compare_r()


def _weighted_fit(link: str = "identity", gaps: bool = False) -> PNARResult:
    y, net, z = weighted()
    if gaps:
        y = y.mask(np.random.default_rng(2).random(y.shape) < 0.05)
    return pnar(y, net, 2, link, z)


def _districts_fit(p: int, link: str = "identity", constrained: bool = True) -> PNARResult:
    y, net, population = districts()
    return _quietly(y, net, p, link, population, constrained)


def _crime_fit(p: int, link: str = "identity", constrained: bool = True) -> PNARResult:
    return _quietly(*crime(), p, link, None, constrained)


def _crime_covariates(link: str) -> Comparison:
    covariates = read_external("networks/crime_covariates.csv", index_col="node")
    return _quietly(*crime(), 2, link, covariates).compare_r()


def _compare_crime(p: int, link: str) -> Comparison:
    return _crime_fit(p, link).compare_r()


_case = partial(Case, packages=("PNAR",))
_differs = partial(_case, expected="R differs")
_by_hhh4 = partial(Case, packages=("surveillance", "nloptr"))
_by_formula = partial(Case, packages=("nloptr",))

CASES = [
    _by_hhh4("pnar-hhh4-season", partial(_compare_spread, season=12, stages=3)),
    _by_hhh4("pnar-hhh4-node-effects", partial(_compare_spread, node_effects="penalised")),
    _by_hhh4("pnar-hhh4-influenza", _districts_in_hhh4, slow=True),
    *(_by_formula(f"pnar-everything-{x}", partial(_everything, x)) for x in ("identity", "log")),
    *(
        _by_formula(f"pnar-fitted-{form}", partial(_compare_spread, nonlinear=form))
        for form in ("intercept_drift", "threshold")
    ),
    # R works at our estimate, whose 7th digit in this flat likelihood depends on the compiler.
    _by_formula(
        "pnar-fitted-smooth_transition",
        partial(_compare_spread, nonlinear="smooth_transition"),
        recorded=False,
    ),
    _by_formula(
        "pnar-rolling",
        lambda: (
            _spread_fit(season=12).rolling_forecast(68, 2, window=60, refit_every=2).compare_r()
        ),
    ),
    _by_formula("pnar-terms", lambda: _compare_spread(profile=12, overall=True, averages=6)),
    _by_formula("pnar-stages-by-lag", lambda: _compare_spread(stages=[2, 1, 0])),
    _case("pnar-weighted", lambda: _weighted_fit().compare_r()),
    _case("pnar-weighted-log", lambda: _weighted_fit("log").compare_r()),
    _by_formula("pnar-missing", lambda: _weighted_fit(gaps=True).compare_r()),
    _by_formula("pnar-missing-log", lambda: _weighted_fit("log", gaps=True).compare_r()),
    _case("pnar-selection", lambda: select_pnar(*weighted()[:2], 3).compare_r()),
    _case("pnar-influenza", lambda: _districts_fit(2).compare_r()),
    _case("pnar-influenza-log-free", lambda: _districts_fit(2, "log", False).compare_r()),
    _differs("pnar-influenza-log", lambda: _districts_fit(2, "log").compare_r()),
    _case("pnar-drift", lambda: _weighted_fit().test_intercept_drift(2).compare_r()),
    _by_formula(
        "pnar-drift-first-derivatives",
        lambda: _weighted_fit().test_intercept_drift(2, second_derivative=False).compare_r(),
    ),
    _case("pnar-smooth", lambda: _weighted_fit().test_smooth_transition(2, seed=1).compare_r()),
    _case("pnar-threshold", lambda: _weighted_fit().test_threshold(2, seed=1).compare_r()),
    _by_formula(
        "pnar-threshold-missing",
        lambda: _weighted_fit(gaps=True).test_threshold(seed=1).compare_r(),
    ),
    _differs("pnar-drift-on-bound", lambda: _districts_fit(4).test_intercept_drift().compare_r()),
    *(
        _case(
            f"pnar-crime-{link}-{p}",
            partial(_compare_crime, p, link),
            expected="R differs" if link == "log" and p >= 3 else "agrees",
            slow=p != 2 and (link, p) != ("log", 4),
        )
        for link in ("identity", "log")
        for p in range(1, 7)
    ),
    _case("pnar-crime-log-free", lambda: _crime_fit(2, "log", False).compare_r(), slow=True),
    _case("pnar-crime-covariates", partial(_crime_covariates, "identity"), slow=True),
    _differs("pnar-crime-covariates-log", partial(_crime_covariates, "log"), slow=True),
    _case("pnar-crime-drift", lambda: _crime_fit(2).test_intercept_drift().compare_r()),
    _case(
        "pnar-crime-smooth",
        lambda: _crime_fit(2).test_smooth_transition(seed=1).compare_r(),
        slow=True,
    ),
    _differs(
        "pnar-crime-threshold",
        lambda: _crime_fit(2).test_threshold(seed=1).compare_r(),
        slow=True,
    ),
]
