"""GNAR fits, order searches and autocorrelations beside R's lm and the package GNAR."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.cases import Case
from r_compare.data import read_external
from statera.datasets import load_irish_wind
from statera.network import Network, nacf, pnacf, select_gnar, simulate_gnar
from statera.r import Comparison

Data = tuple[pd.DataFrame, Network]


def package_data(series: str, edges: str = "edges") -> Data:
    """One of the GNAR package's data sets; nodes are numbered, as station names repeat."""
    y = read_external(f"networks/{series}_series.csv").drop(columns="time")
    y.columns = range(1, y.shape[1] + 1)
    links = read_external(f"networks/{series}_{edges}.csv")
    return y, Network.from_edges(links, y.columns, distance="dist")


def irish_wind() -> Data:
    """Two years of centred square-root speeds, on the two-nearest-neighbour network."""
    speeds, stations = load_irish_wind()
    y = np.sqrt(speeds.iloc[:730])
    return y - y.mean(), Network.from_coords(stations[["lon", "lat"]], k=2, metric="geodesic")


def raw_wind(gaps: bool = False) -> Data:
    """The first 400 days of the speeds as they are."""
    y, net = load_irish_wind()[0].iloc[:400], irish_wind()[1]
    return y.mask(np.arange(y.size).reshape(y.shape) % 37 == 5) if gaps else y, net


def _irish_gaps() -> Data:
    y, net = irish_wind()
    return y.mask(np.arange(y.size).reshape(y.shape) % 37 == 5).iloc[:-2], net


def _awkward(directed: bool) -> Data:
    """Two components and an isolated node, with a short cut that has more hops."""
    links = {
        "from": [0, 1, 2, 0, 3, 4, 5, 6, 7, 2],
        "to": [1, 2, 3, 3, 4, 1, 6, 7, 8, 4],
        "distance": [1, 0.5, 0.25, 9, 2, 3, 1, 4, 2, 1.5],
    }
    net = Network.from_edges(links, range(10), "distance", directed=directed)
    return simulate_gnar(net, 120, [0.2, 0.1], [[0.3, 0.15], [-0.2]], seed=1), net


def _ring(n: int, n_times: int, scale: float = 1.0) -> Data:
    net = Network.from_edges({"from": np.arange(n), "to": (np.arange(n) + 1) % n})
    return scale * simulate_gnar(net, n_times, seed=2), net


def _ends_in_gap() -> Data:
    y, net = irish_wind()
    y.iloc[-3:, 2] = y.iloc[-1, 7] = np.nan
    return y, net


def _exogenous(**options: Any) -> Comparison:
    y, net = _awkward(True)
    first, second = np.random.default_rng(3).normal(size=(2, *y.shape))
    first[40, 2] = np.nan
    return st.gnar(y, net, [2, 1], exog=[first, second], exog_lags=[3, 0], **options).compare_r()


def _case(
    name: str,
    data: Callable[[], Data],
    *orders: Any,
    method: Callable[..., Any] | None = None,
    differs: bool = False,
    slow: bool = False,
    package: bool = True,
    **options: Any,
) -> Case:
    def run() -> Comparison:
        with warnings.catch_warnings():
            # The package's own data is not centred, and raw wind speeds are skewed.
            warnings.filterwarnings("ignore", "y is not centred|y stays above zero")
            return (method or st.gnar)(*data(), *orders, **options).compare_r()

    packages = ("GNAR",) if package else ()
    return Case(f"gnar-{name}", run, packages, "R differs" if differs else "agrees", slow)


def _by_lm(name: str, gaps: bool, *orders: Any, **options: Any) -> Case:
    return _case(name, lambda: raw_wind(gaps), *orders, package=False, **options)


def _rolling(y: pd.DataFrame, net: Network, **options: Any) -> Any:
    return st.gnar(y, net, **options).rolling_forecast(len(y) - 10, 3, window=200, refit_every=4)


def _wind_scaled() -> Data:
    y, net = package_data("vswind", "edges_unit")
    return y / 100, net


_TERMS: dict[str, Any] = {"profile": 91.3, "overall": True, "averages": [4, 16]}

CASES = [
    _case("irish-wind", irish_wind, [2, 1]),
    _case("irish-wind-per-node", irish_wind, [2, 0, 1], global_alpha=False),
    _case("irish-wind-robust", irish_wind, [1, 1], global_alpha=False, cov_type="robust"),
    _case("irish-wind-gaps", _irish_gaps, [2], cov_type="robust"),
    _case("directed", lambda: _awkward(True), [3, 1]),
    _case("disconnected", lambda: _awkward(False), [2, 2], global_alpha=False),
    _case("empty-stage", lambda: _ring(5, 80), [3], singular="drop"),
    _case("groups", irish_wind, [1, 1], groups=list("wwwweeeewwee"), differs=True),
    _case("ends-in-gap", _ends_in_gap, [1, 1], differs=True),
    _case("overflow", lambda: _ring(30, 80, 1e6), [1], differs=True),
    _case("more-nodes-than-times", lambda: _ring(30, 29), [1], differs=True),
    Case("gnar-exogenous", lambda: _exogenous(global_alpha=False), ("GNAR",), "R differs"),
    Case("gnar-exogenous-groups", lambda: _exogenous(groups=[2, 1] * 5), ("GNAR",), "R differs"),
    _case("rolling", irish_wind, method=_rolling, package=False),
    _case("selection", _irish_gaps, 3, 2, method=select_gnar, package=False, global_alpha=False),
    _case("selection-pooled", lambda: _ring(30, 25), 2, 2, method=select_gnar, package=False),
    _case("nacf", irish_wind, 4, 3, method=nacf),
    _case("nacf-directed", lambda: _awkward(True), 3, 2, method=nacf, depth=2),
    _case("nacf-gaps", _irish_gaps, 2, 2, method=nacf, differs=True, slow=True),
    _case("pnacf", lambda: _ring(8, 100), 3, 3, method=pnacf),
    _case("pnacf-directed", lambda: _awkward(True), 3, 2, method=pnacf, differs=True),
    _by_lm("intercepts", False, [2, 1], intercept="node", season=365.25),
    _by_lm("intercepts-gaps", True, [1], False, intercept="node", cov_type="robust"),
    _by_lm("intercepts-groups", True, [1], groups=list("wwwweeeewwee"), intercept="node"),
    _by_lm("common-intercept", False, [1], False, intercept="common", season=[4, 365], harmonics=2),
    _by_lm("intercepts-rolling", True, method=_rolling, intercept="node", season=7),
    _by_lm("intercepts-selection", True, 2, 1, method=select_gnar, intercept="node"),
    _by_lm("nacf-season", False, 2, 2, method=nacf, season=365.25),
    _by_lm("pnacf-intercepts", True, 2, 2, method=pnacf, intercept="node", season=365, slow=True),
    _by_lm("terms", True, intercept="node", transform="sqrt", **_TERMS),
    _by_lm("adaptive", True, intercept="node", transform=0.7, spread="adaptive", **_TERMS),
    _by_lm("adaptive-rolling", True, method=_rolling, spread="adaptive", slow=True, **_TERMS),
    _case("gdp", lambda: package_data("gdp"), [2, 2]),
    _case("gdp-per-node", lambda: package_data("gdp"), [2, 1], global_alpha=False),
    _case("gdp-pnacf", lambda: package_data("gdp"), 2, 2, method=pnacf, differs=True, slow=True),
    _case("nhs", lambda: package_data("nhs"), [6], slow=True),
    _case("wind-per-node", lambda: package_data("vswind", "edges_dist"), [2], False, slow=True),
    _case("wind-underflow", _wind_scaled, [1], differs=True, slow=True),
]
