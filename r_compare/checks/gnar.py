"""The R check's verdicts on ordinary GNAR results."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.checks._tally import tally
from statera.network import Network, nacf, pnacf, select_gnar, simulate_gnar


def _data(rng: np.random.Generator) -> tuple[pd.DataFrame, Network]:
    """A weighted chain with a few more links, directed or not; a third of the series have gaps."""
    n = int(rng.integers(5, 8))
    weights = np.eye(n, k=1) + np.triu(rng.random((n, n)) < 0.1, 2) * (np.arange(n) < n - 1)
    weights[0, 2:] = 0  # so that there is a second stage
    weights *= rng.uniform(0.3, 3, (n, n))
    net = Network.from_adjacency(weights + weights.T * rng.integers(2))
    y = simulate_gnar(net, int(rng.integers(40, 70)), [0.3], [[0.3]], seed=rng)
    gaps = rng.random(y.shape) < rng.choice([0, 0, 0.04])
    return 10.0 ** rng.integers(-3, 4) * y.mask(gaps), net


def _options(rng: np.random.Generator, y: pd.DataFrame, calendar: bool) -> dict[str, Any]:
    forms: list[dict[str, Any]] = [{}, {"global_alpha": False}, {"groups": y.columns % 2}]
    options = forms[rng.integers(3)]
    if rng.random() < 0.3:
        options |= {"exog": rng.normal(size=y.shape), "exog_lags": int(rng.integers(3))}
    if calendar:
        options["intercept"] = ("node", "common")[rng.integers(2)]
        options["season"] = (None, 7, 12.5)[rng.integers(3)]
    return options


def _fit(rng: np.random.Generator, calendar: bool) -> Any:
    y, net = _data(rng)
    stages = rng.integers(3, size=rng.integers(1, 3)).tolist()
    options = _options(rng, y, calendar) | {"cov_type": ("classical", "robust")[rng.integers(2)]}
    return st.gnar(y + 5 * calendar * y.std(), net, stages, singular="drop", **options)


def _selection(rng: np.random.Generator) -> Any:
    y, net = _data(rng)
    return select_gnar(y, net, 2, 1, **_options(rng, y, rng.random() < 0.5))


def _autocorrelation(rng: np.random.Generator) -> Any:
    calendar: list[dict[str, Any]] = [{}, {"intercept": "node", "season": 7}]
    return (nacf, pnacf)[rng.integers(2)](*_data(rng), 2, 2, **calendar[rng.integers(2)])


def _rolling(rng: np.random.Generator) -> Any:
    fit = _fit(rng, rng.random() < 0.5)
    window, start = (None, 30)[rng.integers(2)], len(fit.resid) - 3
    return fit.rolling_forecast(start, 2, window=window, refit_every=3)


METHODS: dict[str, Callable[[np.random.Generator], Any]] = {
    "gnar": lambda rng: _fit(rng, False),
    "gnar with intercepts": lambda rng: _fit(rng, True),
    "select_gnar": _selection,
    "nacf and pnacf": _autocorrelation,
    "rolling_forecast": _rolling,
}


def ordinary_result(method: str, seed: int) -> Any:
    return METHODS[method](np.random.default_rng([list(METHODS).index(method), seed]))


if __name__ == "__main__":
    tally("gnar-false-disagreement", {x: partial(ordinary_result, x) for x in METHODS})
