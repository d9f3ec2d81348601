"""PNAR's fits, tests and simulators timed beside R's PNAR package, and a very large fit."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from r_compare.cases.pnar import crime
from r_compare.figures import publish
from r_compare.timing import median_seconds, peak_bytes
from statera._r import session
from statera.network import Network
from statera.network.poisson import Copula, pnar, simulate_pnar

N_BOOT, N_BOOT_IN_R = 499, 40

# Each function times itself, so the conversion of its arguments is not charged to R.
R_CODE = """
seconds <- function(call) system.time(call)[["elapsed"]]
fit <- function(y, W, log) {
  estimate <- if (log) PNAR::log_lin_estimnarpq else PNAR::lin_estimnarpq
  seconds(estimate(y, W, 2))
}
test <- function(y, W, b, smooth, J) {
  search <- if (smooth) PNAR::global_optimise_LM_stnarpq else PNAR::global_optimise_LM_tnarpq
  bootstrap <- if (smooth) PNAR::score_test_stnarpq_j else PNAR::score_test_tnarpq_j
  searching <- seconds(found <- search(b = b, y = y, W = W, p = 2, d = 1))
  c(searching, seconds(bootstrap(found$supLM, b, y, W, 2, 1, J = J, ncores = 1, seed = 1)))
}
simulate <- function(b, W, copula) {
  seconds(PNAR::poisson.MODpq(b, W, 1, TT = 200, N = nrow(W), copula = copula, rho = 0.5, dof = 5))
}
"""


def _in_r(function: str, **arguments: Any) -> np.ndarray:
    return session.run_code(R_CODE, function, arguments, ["PNAR"]).value


def _row(task: str, ours: float, r: float) -> dict[str, Any]:
    return {"Task": task, "statera (ms)": 1000 * ours, "R (ms)": 1000 * r, "Ratio": r / ours}


def _alternate(
    task: str, native: Callable[[], object], in_r: Callable[[], np.ndarray], rounds: int
) -> dict[str, Any]:
    """Medians over rounds that alternate the two, so that both meet the same load."""
    pairs = [(median_seconds(native, 0.15), in_r().item()) for _ in range(rounds)]
    return _row(task, *map(statistics.median, zip(*pairs, strict=True)))


def beside_r() -> pd.DataFrame:
    """Whole calls, input checks included."""
    (y, net), rows = crime(), []
    data = {"y": y.to_numpy(float), "W": net.weights().toarray()}
    for name, link in (("Linear", "identity"), ("Log-linear", "log")):
        in_r = partial(_in_r, "fit", log=link == "log", **data)
        for form, counts in (("R's matrix", np.ascontiguousarray(data["y"])), ("a DataFrame", y)):
            native = partial(pnar, counts, net, 2, link)
            rows.append(_alternate(f"{name} fit, from {form}", native, in_r, rounds=15))
    fit = pnar(y, net, 2)
    for name, test in (("Smooth", fit.test_smooth_transition), ("Threshold", fit.test_threshold)):
        b, smooth = fit.params.to_numpy(), name == "Smooth"
        search, some = _in_r("test", b=b, smooth=smooth, J=N_BOOT_IN_R, **data)
        ours = median_seconds(partial(test, n_boot=N_BOOT, seed=1))
        task = f"{name} test, {N_BOOT} replicates (R extrapolated)"
        rows.append(_row(task, ours, search + some * N_BOOT / N_BOOT_IN_R))
    blocks = Network.random_blocks(100, 5, 0.5 * 100**-0.3, 0.5 / 100, seed=1)
    gaussian, student = Copula("gaussian", 0.5), Copula("t", 0.5, dof=5)
    for copula, intercept in ((gaussian, 0.5), (student, 0.5), (gaussian, 5), (gaussian, 25)):
        b, weights = np.array([intercept, 0.3, 0.2]), blocks.weights().toarray()
        native = partial(simulate_pnar, blocks, b, 200, copula=copula, burn_in=0, seed=1)
        in_r = partial(_in_r, "simulate", b=b, W=weights, copula=copula.family)
        task = f"Simulation, {copula.family} copula, mean count {2 * intercept:g}"
        rows.append(_alternate(task, native, in_r, rounds=5))
    return pd.DataFrame(rows)


def large(n_nodes: int = 50_000, n_times: int = 200) -> pd.DataFrame:
    """A sparse network with ten neighbours per node."""
    net, rows = Network.random_bernoulli(n_nodes, 10 / n_nodes, seed=1), []
    truth = [0.3, 0.2, 0.1, 0.25, 0.15]
    for link in ("identity", "log"):
        y = simulate_pnar(net, truth, n_times, link=link, seed=2)
        fit = partial(pnar, y, net, 2, link)
        rows.append(
            {
                "Link": link,
                "Seconds": median_seconds(fit, budget=4),
                "Peak memory (MB)": peak_bytes(fit) / 1e6,
                "Largest error of a coefficient": float(np.abs(fit().params - truth).max()),
            }
        )
    return pd.DataFrame(rows)


def main() -> None:
    publish("pnar-speed", beside_r())
    publish("pnar-large", large())


if __name__ == "__main__":
    main()
