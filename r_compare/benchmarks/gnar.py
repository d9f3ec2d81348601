"""GNAR beside the R package, and alone on a large network."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.cases.gnar import irish_wind, package_data
from r_compare.data import MissingData
from r_compare.figures import publish
from r_compare.timing import median_seconds, peak_bytes
from statera._r import session
from statera.network import Network, nacf, select_gnar, simulate_gnar

# Only the package's own calls are timed; R gets its network or dense matrices ready-made.
_R_CODE = """
timed <- function(call) {
  start <- Sys.time()
  value <- call
  list(value = value, seconds = as.numeric(Sys.time() - start, units = "secs"))
}
fit <- function(y, edges, dist, stages, global_alpha) {
  net <- structure(list(edges = edges, dist = dist), class = "GNARnet")
  timed(coef(GNAR::GNARfit(y, net, length(stages), stages, globalalpha = global_alpha)))
}
acf <- function(y, weights, adjacency, max_lag) {
  cell <- Vectorize(function(h, r) GNAR::nacf(h, r, weights, adjacency, y))
  timed(outer(seq_len(max_lag), seq_along(adjacency), cell))
}
"""


def _row(job: str, ours: Callable[[], Any], function: str, arguments: Any) -> dict[str, object]:
    theirs = session.run_code(_R_CODE, function, arguments, ["GNAR"]).value
    np.testing.assert_allclose(ours(), theirs["value"], rtol=1e-8, atol=1e-10)
    native, r = median_seconds(ours, budget=0.5), float(theirs["seconds"][0])
    return {"Job": job, "statera (ms)": 1000 * native, "R (ms)": 1000 * r, "Ratio": r / native}


def _fit(job: str, y: pd.DataFrame, net: Network, stages: list[int], pooled: bool) -> Any:
    outgoing = net.distances().T.tocsr()
    cuts = outgoing.indptr[1:-1]
    arguments = {
        "y": y.to_numpy(),
        "edges": [part if len(part) else None for part in np.split(outgoing.indices + 1, cuts)],
        "dist": [part if len(part) else None for part in np.split(outgoing.data, cuts)],
        "stages": np.array(stages),
        "global_alpha": pooled,
    }
    return _row(job, lambda: st.gnar(y, net, stages, pooled).params, "fit", arguments)


def _acf(job: str, y: pd.DataFrame, net: Network, max_lag: int, max_stage: int) -> Any:
    weights = [net.weights(r + 1).toarray() for r in range(net.diameter())]
    arguments = {
        "y": y.to_numpy(),
        "weights": sum(weights),
        "adjacency": [1.0 * (w > 0) for w in weights[:max_stage]],
        "max_lag": max_lag,
    }
    return _row(job, lambda: nacf(y, net, max_lag, max_stage).acf, "acf", arguments)


def _random(n: int, degree: float) -> tuple[pd.DataFrame, Network]:
    net = Network.random_bernoulli(n, degree / (n - 1), seed=1)
    return simulate_gnar(net, 500, [0.2, 0.1], [[0.3], [0.1]], seed=2), net


def beside_r() -> pd.DataFrame:
    """Whole calls on both sides, checked to give the same numbers."""
    _fit("Warm-up", *irish_wind(), [1], True)
    rows = [
        _fit("Fit [1, 1], 500 nodes x 500 times", *_random(500, 10), [1, 1], True),
        _fit("Fit [1, 1], Irish wind, 12 x 730", *irish_wind(), [1, 1], True),
        _acf("NACF, 5 lags x 2 stages, 200 nodes x 500 times", *_random(200, 10), 5, 2),
    ]
    try:
        wind = package_data("vswind", "edges_unit")
    except MissingData as error:
        print(f"The UK wind rows are skipped: {error}")
    else:
        rows.append(_fit("Fit [1], per-node alpha, UK wind, 102 x 721", *wind, [1], False))
        rows.append(_acf("NACF, 10 lags x 3 stages, UK wind", *wind, 10, 3))
    return pd.DataFrame(rows)


def at_scale() -> pd.DataFrame:
    """Time and peak memory on 100,000 nodes by 500 times."""
    y, net = _random(100_000, 10)
    jobs = {
        "Fit [1, 1]": partial(st.gnar, y, net),
        "Fit [1, 1], per-node intercepts": partial(st.gnar, y, net, intercept="node"),
        "Fit [1, 1], per-node alpha": partial(st.gnar, y, net, global_alpha=False),
        "The same, robust errors": partial(st.gnar, y, net, global_alpha=False, cov_type="robust"),
        "Select among 14 orders": partial(select_gnar, y, net, 3, 1),
        "NACF, 10 lags, depth=1": partial(nacf, y, net, depth=1),
    }
    rows = [
        (job, median_seconds(call, budget=0.1), peak_bytes(call) / (8 * y.size))
        for job, call in jobs.items()
    ]
    return pd.DataFrame(rows, columns=["Job", "Seconds", "Peak memory / size of y"])


def main() -> None:
    warnings.filterwarnings("ignore", "y is not centred")  # the UK wind, fitted as R fits it
    warnings.filterwarnings("ignore", "With an intercept")  # 100,000 nodes show any bias
    publish("gnar-speed", beside_r())
    publish("gnar-scale", at_scale())


if __name__ == "__main__":
    main()
