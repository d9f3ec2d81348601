"""PNAR's forecasts beside surveillance::hhh4, its intervals in outbreaks, and its network test.

python -m r_compare.trials.pnar [scores] [outbreaks] [network] [effects] [--write]
"""

import itertools
import time
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import statera as st
from r_compare.cases.pnar import crime
from r_compare.data import read_external
from r_compare.figures import publish
from r_compare.options import named
from statera._r import session
from statera.network import Network, select_pnar, simulate_pnar
from statera.network.forecasting.distributions import Counts

NB = "negative_binomial"
MOST_LAGS = 6

# "power law" is the model of Meyer and Held (2014). Each keeps its coefficients after training.
R_CODE = """
forecasts <- function(y, adjacent, population, period, n_train, model) {
  stage <- ifelse(adjacent > 0, 1, 0)
  reached <- diag(ncol(y)) + stage > 0
  for (r in 2:7) {
    further <- reached %*% adjacent > 0 & !reached
    stage[further] <- r
    reached <- reached | further
  }
  share <- matrix(population / sum(population), nrow(y), ncol(y), byrow = TRUE)
  season <- function(f) surveillance::addSeason2formula(f, period = period)
  control <- list(
    ar = list(f = season(~1)),
    ne = list(f = season(~1), weights = adjacent / pmax(rowSums(adjacent), 1)),
    end = list(f = season(~1), offset = share), family = "NegBin1", subset = 2:n_train,
    data = list(t = seq_len(nrow(y)) - 1, share = share)
  )
  if (model == "power law") {
    control$ne$weights <- surveillance::W_powerlaw(maxlag = max(stage), log = TRUE)
    if (var(population) > 0) control$ne$f <- season(~ 1 + log(share))
  } else {
    control$end$f <- season(~ -1 + ri(type = "iid"))
  }
  set.seed(1)
  fit <- surveillance::hhh4(surveillance::sts(y, neighbourhood = stage), control)
  list(
    mean = predict(fit, newSubset = (n_train + 1):nrow(y)), seconds = sum(fit$runtime[1:2]),
    size = exp(fit$coefficients[["-log(overdisp)"]]), converged = fit$convergence
  )
}
measles <- function() {
  utils::data("measlesWeserEms", package = "surveillance", envir = environment())
  loadNamespace("surveillance")
  x <- measlesWeserEms
  list(y = x@observed, adjacent = 1 * (x@neighbourhood == 1), population = x@populationFrac[1, ])
}
"""


class Record(NamedTuple):
    """Counts, of which the first `n_train` rows choose and fit the model."""

    y: pd.DataFrame
    net: Network
    population: pd.Series | None
    period: int
    n_train: int
    rivals: tuple[str, ...] = ("power law", "random intercepts")


def influenza() -> Record:
    flu = st.datasets.load_influenza()
    net = Network.from_edges(flu.borders).reorder(flu.counts.columns)
    return Record(flu.counts, net, flu.districts["population"] / 1e5, 52, 312, ("power law",))


@cache
def burglaries() -> Record:
    return Record(*crime(), None, 12, 60, ("random intercepts",))


def measles() -> Record:
    """Weekly cases in 17 districts of Weser-Ems, 2001 and 2002, from the package surveillance."""
    found = session.run_code(R_CODE, "measles", {}, ["surveillance"]).value
    net = Network.from_adjacency(found["adjacent"])
    return Record(pd.DataFrame(found["y"]), net, pd.Series(found["population"]), 52, 60)


def bikes() -> Record:
    """Daily departures from each station, which is linked to its four nearest."""
    events = read_external("bayarea_bike_2014_events.csv.gz")
    stations = read_external("bayarea_bike_2014_stations.csv.gz", index_col="station")
    y = pd.crosstab(pd.to_datetime(events["time"]).dt.normalize(), events["station"])
    net = Network.from_coords(stations.loc[y.columns, ["lon", "lat"]], k=4, metric="geodesic")
    return Record(y, net, None, 7, 300)


def choose(record: Record, most_lags: int = MOST_LAGS) -> dict[str, Any]:
    """The options with the least QIC on the training rows."""
    exposures = [None] if record.population is None else [None, record.population]
    depths, best = sorted({min(depth, record.net.diameter()) for depth in (1, 3, 7)}), []
    for exposure, effects, stages in itertools.product(exposures, (False, True), depths):
        options = {"exposure": exposure, "node_effects": effects, "stages": stages}
        options |= {"family": NB, "season": record.period}
        found = select_pnar(record.y[: record.n_train], record.net, most_lags, **options)
        best.append((found.table.loc[found.p, "qic"], options | {"p": found.p}))
    return min(best, key=lambda pair: pair[0])[1]


def _spelt(options: dict[str, Any]) -> str:
    flags = [name for name in ("exposure", "node_effects") if options[name] is not None]
    flags = [name.replace("_", " ") for name in flags if options[name] is not False]
    return ", ".join([f"p = {options['p']}", f"stages = {options['stages']}", *flags])


def _native_row(record: Record, label: str, options: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    began = time.process_time()
    st.pnar(record.y[: record.n_train], record.net, **options)
    seconds = time.process_time() - began
    fit = st.pnar(record.y, record.net, **options)
    rolling = fit.rolling_forecast(record.n_train, refit_every=None)  # refits on the training rows
    return _row(label, *rolling.table.loc[1, ["log_score", "crps"]], seconds), rolling


def _row(model: str, log_score: float, crps: float, seconds: float) -> dict[str, Any]:
    return {
        "Model": model,
        "Log score": f"{log_score:.4f}",
        "CRPS": f"{crps:.4f}",
        "Fit (s)": seconds,
    }


def _rival_row(record: Record, model: str) -> dict[str, Any]:
    arguments = {
        "y": record.y.to_numpy(float),
        "adjacent": 1.0 * (record.net.to_scipy().toarray() > 0),
        "population": np.ones(record.net.n_nodes)
        if record.population is None
        else record.population,
        "period": record.period,
        "n_train": record.n_train,
        "model": model,
    }
    found = session.run_code(R_CODE, "forecasts", arguments, ["surveillance"]).value
    law, actual = Counts(found["mean"], found["size"].item()), arguments["y"][record.n_train :]
    label = f"hhh4, {model}" + ("" if found["converged"].item() else " (not converged)")
    return _row(
        label, law.log_score(actual).mean(), law.crps(actual).mean(), found["seconds"].item()
    )


def scores(name: str, record: Record) -> pd.DataFrame:
    """One step ahead on the test rows."""
    chosen = choose(record)
    simple = {"family": NB, "season": record.period}
    models = {
        "default": {},
        "negative binomial, season": simple,
        f"chosen: {_spelt(chosen)}": chosen,
    }
    rows, rollings = zip(*(_native_row(record, *model) for model in models.items()), strict=True)
    own = rollings[-1].baselines.loc[("autoregression", 1), ["log_score", "crps"]]
    rows += (
        *(_rival_row(record, x) for x in record.rivals),
        _row("per-node autoregression", *own, np.nan),
    )
    table = pd.DataFrame(rows)
    table.insert(0, "Data", name)
    return table


def outbreaks(options: dict[str, Any], every: int = 1, n_sim: int = 1000) -> dict[str, Any]:
    """Per cent inside 95% intervals where five cases are expected in a district, or 100 in all."""
    y, net, _, _, n_train, _ = influenza()
    fit, hits = st.pnar(y[:n_train], net, **options), {}
    for origin in range(n_train, len(y) - 3, every):
        if fit.forecast(4, history=y[:origin]).sum(axis=1).max() < 30:
            continue
        law = fit.forecast_distribution(4, history=y[:origin], n_sim=n_sim, seed=origin)
        actual = y[origin : origin + 4].to_numpy()
        parts = (
            ("Districts", law, actual, 5),
            ("Total", law.total(), actual.sum(axis=1)[:, None], 100),
        )
        for name, part, seen, least in parts:
            lower, upper = map(np.asarray, part.interval())
            inside, large = (lower <= seen) & (seen <= upper), part.mean.to_numpy() >= least
            for step in (1, 4):
                hits.setdefault(f"{name}, {step} ahead", []).extend(
                    inside[step - 1][large[step - 1]]
                )
    return {name: f"{100 * np.mean(x):.1f} of {len(x)}" for name, x in hits.items()}


def _simulated(
    network_effect: float = 0.0, level_sd: float = 0.0, wave: float = 0.0, **options: Any
) -> Callable[[int], tuple[pd.DataFrame, Network]]:
    """`level_sd` and the amplitude `wave` of a season of 12 are those of the log baseline."""

    def draw(seed: int) -> tuple[pd.DataFrame, Network]:
        rng = np.random.default_rng(seed)
        net = Network.random_bernoulli(40, 0.1, seed=rng)
        levels = np.exp(level_sd * rng.normal(size=40)) if level_sd else np.ones(40)
        params = [0, network_effect, 0.4, 1]
        y = simulate_pnar(net, params, 120, covariates=levels, seed=rng, **options)
        if wave:
            counts, baseline = y.to_numpy(copy=True), np.exp(wave * np.sin(np.pi * y.index / 6))
            for t in range(1, 120):
                counts[t] = rng.poisson(baseline[t] + 0.4 * counts[t - 1])
            y = pd.DataFrame(counts)
        return y, net

    return draw


def _shuffled(seed: int) -> tuple[pd.DataFrame, Network]:
    y, net = burglaries()[:2]
    return y.set_axis(np.random.default_rng(seed).permutation(y.columns), axis=1), net


TRUTHS = {
    "Poisson": _simulated(),
    "Overdispersed, with common shocks": _simulated(overdispersion=0.5, shared_overdispersion=0.3),
    "Nodes differ in level": _simulated(level_sd=0.6),
    "Nodes differ slightly": _simulated(level_sd=0.15),
    "A common season": _simulated(wave=0.6),
    "A faint common season": _simulated(wave=0.15),
    "Burglaries, blocks shuffled": _shuffled,
    "Poisson, network effect 0.05 (power)": _simulated(0.05),
    "Poisson, network effect 0.4": _simulated(0.4),
}
FULL = {"family": NB, "season": 12, "seasonal": "baseline", "node_effects": True}


def _finds_effect(fit: Any) -> tuple[bool, bool]:
    """Whether the network effect is significant, one-sided at 5%, and whether reading it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return fit.tvalues["beta11"] > 1.645, bool(caught)


def network_test(truth: str, runs: int, first_seed: int = 0) -> dict[str, Any]:
    """Per cent of series in which a network effect is found, and in which the test warns."""
    tally = []
    for seed in range(first_seed, first_seed + runs):
        y, net = TRUTHS[truth](seed)
        found, warned = _finds_effect(st.pnar(y, net))
        full = _finds_effect(st.pnar(y, net, overall=True, **FULL))
        tally.append([found, warned, found and not warned, *full])
    columns = "Default", "It warns", "Found unwarned", "Full", "Full warns"
    shares = zip(columns, 100 * np.mean(tally, axis=0), strict=True)
    return {"Truth": truth, "Series": runs} | dict(shares)


# Nodes, times, series, the sd of the log baselines, and the median baseline.
EFFECT_DESIGNS = (
    (50, 200, 400, 0.5, 0.5),
    (50, 60, 200, 1.0, 0.5),
    (300, 60, 100, 0.5, 0.5),
    (500, 15, 100, 1.0, 5.0),
)


def node_effects(
    n_nodes: int,
    n_times: int,
    runs: int,
    first_seed: int = 0,
    level_sd: float = 0.5,
    level: float = 0.5,
) -> list[dict[str, Any]]:
    """Estimates of network and own effects of 0.3, where the nodes' baselines are lognormal."""
    found: dict[Any, list[Any]] = {False: [], "penalised": [], True: []}
    for seed in range(first_seed, first_seed + runs):
        rng = np.random.default_rng(seed)
        net = Network.random_bernoulli(n_nodes, 6 / n_nodes, seed=rng)
        levels = np.exp(level_sd * rng.normal(size=n_nodes))
        y = simulate_pnar(
            net, [0, 0.3, 0.3, level], n_times, covariates=levels, overdispersion=0.3, seed=rng
        )
        for how, rows in found.items():
            fit = st.pnar(y, net, family=NB, node_effects=how)
            warned, lags = _finds_effect(fit)[1], fit.params.iloc[1:3]
            covered = (lags - 0.3).abs() < 1.96 * fit.bse.iloc[1:3]
            rows.append([*lags, fit.node_sd, *(100 * covered), 100 * warned])
    columns = "Network", "Own", "sd", "Network covered", "Own covered", "It warns"
    return [
        {"N": n_nodes, "T": n_times, "Series": runs, "True sd": level_sd, "node_effects": how}
        | dict(zip(columns, np.mean(rows, axis=0), strict=True))
        for how, rows in found.items()
    ]


def main() -> None:
    wanted = named(["scores", "outbreaks", "network", "effects"])
    warnings.simplefilter("ignore", st.DataWarning)
    if "scores" in wanted:
        records = {
            "Influenza": influenza,
            "Burglaries": burglaries,
            "Measles": measles,
            "Bikes": bikes,
        }
        publish("pnar-scores", pd.concat(scores(name, read()) for name, read in records.items()))
    if "outbreaks" in wanted:
        models = {"default": {}, "negative binomial, season": {"family": NB, "season": 52}}
        models["the same, `variance_power=2`"] = {"family": NB, "season": 52, "variance_power": 2}
        models["chosen"] = choose(influenza())
        rows = [{"Model": name} | outbreaks(options) for name, options in models.items()]
        publish("pnar-outbreaks", pd.DataFrame(rows))
    if "network" in wanted:
        rows = [network_test(x, 30 if "Burglaries" in x else 100, 1000) for x in TRUTHS]
        publish("pnar-network-test", pd.DataFrame(rows))
    if "effects" in wanted:
        rows = []
        for n_nodes, n_times, runs, *levels in EFFECT_DESIGNS:
            rows += node_effects(n_nodes, n_times, runs, 1000, *levels)
        publish("pnar-node-effects", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
