"""PNAR's fits, tests and simulators timed beside R's PNAR and hhh4, and very large fits."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from r_compare.cases.pnar import crime
from r_compare.figures import publish
from r_compare.options import SLOW
from r_compare.timing import median_seconds, peak_bytes
from r_compare.trials.pnar import NB, burglaries, influenza
from statera._r import session
from statera.network import Network
from statera.network.poisson import Copula, pnar, simulate_pnar
from statera.network.poisson.inputs import read_counts
from statera.network.poisson.r import bridge as r_bridge
from statera.network.poisson.specification import specify

N_BOOT, N_BOOT_IN_R = 499, 25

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
            rows.append(_alternate(f"{name} fit, from {form}", native, in_r, rounds=9))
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
        rows.append(_alternate(task, native, in_r, rounds=3))
    return pd.DataFrame(rows)


def _beside_hhh4(task: str, record: Any, **options: Any) -> dict[str, Any]:
    """One model on both sides, as `compare_r` gives it to hhh4; R's time is hhh4's own record."""
    y, options = record.y[: record.n_train], options | {"family": NB, "season": record.period}
    native = partial(pnar, y, record.net, exposure=record.population, **options)
    data, fit = read_counts(y, record.net, None, "identity", record.population), native()
    model = r_bridge.describe(data, specify(1, "identity", True, **options), 1)
    ours = {"params": fit.params.to_numpy(), "node_sd": fit.node_sd}
    ours["held"] = fit.params.index.isin(fit.active_constraints)
    theirs = r_bridge.run("hhh4_alone", {"model": model, "ours": ours}).value
    np.testing.assert_allclose(theirs["coef"], fit.params, atol=1e-3)
    return _row(task, median_seconds(native, 1), theirs["seconds"].item())


def large(n_nodes: int = 50_000, n_times: int = 200) -> pd.DataFrame:
    """A sparse network with ten neighbours per node."""
    net, rows = Network.random_bernoulli(n_nodes, 10 / n_nodes, seed=1), []
    truth = [0.3, 0.2, 0.1, 0.25, 0.15]
    simulate = partial(simulate_pnar, net, n_times=n_times, burn_in=40, seed=2)
    levels = np.exp(0.5 * np.random.default_rng(0).normal(size=n_nodes))
    models: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "Linear": ({"params": truth}, {}),
        "Log-linear": ({"params": truth, "link": "log"}, {"link": "log"}),
        "Linear, negative binomial, node effects": (
            {"params": [0, *truth[1:], truth[0]], "covariates": levels, "overdispersion": 0.3},
            {"family": NB, "node_effects": True},
        ),
    }
    for name, (drawn, options) in models.items():
        fit = partial(pnar, simulate(**drawn), net, 2, **options)
        rows.append(
            {
                "Model": name,
                "Seconds": median_seconds(fit, budget=2),
                "Peak memory (MB)": peak_bytes(fit) / 1e6,
                "Largest error of a lag": float(np.abs(fit().params.iloc[1:5] - truth[1:]).max()),
            }
        )
    return pd.DataFrame(rows)


def main() -> None:
    """--slow adds the model with node effects, on which hhh4 takes long."""
    if SLOW:
        task = "Burglaries: season, node effects"
        row = _beside_hhh4(task, burglaries(), node_effects="penalised")
        publish("pnar-hhh4-slow", pd.DataFrame([row]))
    publish("pnar-speed", beside_r())
    rows = [
        _beside_hhh4("Influenza: season, exposure", influenza()),
        _beside_hhh4("Influenza: season, exposure, 7 stages", influenza(), stages=7),
    ]
    publish("pnar-hhh4", pd.DataFrame(rows))
    publish("pnar-large", large())


if __name__ == "__main__":
    main()
