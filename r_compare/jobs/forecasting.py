"""`auto_forecast` on public data sets, beside an untuned LightGBM.

    python -m r_compare.jobs.forecasting [benchmark] [further] [speed] [--write]

A model is chosen and fitted once, on the rows before the first test row less the longest step. It
then forecasts every test row from 1, ... steps before it. Only the data, the network, the season
and the steps are given.
"""

import runpy
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import statera as st
from r_compare.data import external_path, read_external
from r_compare.figures import publish
from r_compare.options import named

FOLDER = "../benchmarks/forecasting"
# The first test row, the season and the steps that are scored.
BENCHMARK = {
    "rota": (312, [52], [1, 4]),
    "chickenpox": (418, [52.18], [1, 4]),
    "japan": (243, [52], [1, 3, 5, 10]),
    "montevideo": (576, [24, 168], [1]),
    "los": (1612, [288], [1, 3, 12]),
    "pm25": (1096, [365.25], [1, 3]),
}


class Job(NamedTuple):
    name: str
    y: pd.DataFrame
    net: st.Network
    first: int
    season: list[float]
    steps: list[int]

    @property
    def n_training(self) -> int:
        return self.first - max(self.steps) + 1

    @property
    def actual(self) -> np.ndarray:
        return self.y.to_numpy(float)[self.first :]


def scores() -> dict[str, Any]:
    """The benchmark's own definitions: `LEVELS` and `crps`."""
    return runpy.run_path(str(external_path("../benchmarks/scores.py")))


def benchmark_job(name: str) -> Job:
    y = read_external(f"{FOLDER}/{name}_series.csv.gz", index_col=0).reset_index(drop=True)
    links = read_external(f"{FOLDER}/{name}_edges.csv.gz", dtype={"from": str, "to": str})
    net = st.Network.from_edges(links, y.columns, directed=True, drop_self_loops=True)
    return Job(name, y, net, *BENCHMARK[name])


def further_jobs() -> Iterator[Job]:
    """Two data sets on which nothing was tried until the method was final."""
    events = read_external("bayarea_bike_2014_events.csv.gz", parse_dates=["time"])
    sites = read_external("bayarea_bike_2014_stations.csv.gz", index_col="station")
    hours = pd.date_range("2014-04-07", periods=8 * 168, freq="h")
    y = pd.crosstab(events["time"].dt.floor("h"), events["station"])
    y = y.reindex(hours, columns=sites.index, fill_value=0)
    net = st.Network.from_coords(sites[["lon", "lat"]], k=3, metric="geodesic")
    yield Job("Bike check-outs", y, net, 6 * 168, [24, 168], [1, 3, 6])

    y = read_external("spain_no2_values.csv.gz", index_col=0)
    sites = read_external("spain_no2_stations.csv.gz", index_col="station")
    y = y.loc[:, y.iloc[:274].notna().mean() >= 0.9].reset_index(drop=True)
    net = st.Network.from_coords(sites.loc[y.columns, ["lon", "lat"]], k=3, metric="geodesic")
    yield Job("Nitrogen dioxide", y, net, 274, [7], [1, 7])


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    started = time.process_time()
    return call(), time.process_time() - started


def statera_quantiles(job: Job, fit: Any, levels: np.ndarray) -> dict[int, np.ndarray]:
    """By step, test row by node by level: the quantiles of the public long table.

    The backtest chooses and fits afresh, on the training rows alone.
    """
    result = fit.rolling_forecast(job.n_training, quantiles=levels)
    table = result.to_frame(layout="nixtla")
    rows = job.y.index.get_indexer(table["ds"])
    ahead = rows - job.y.index.get_indexer(table["cutoff"])
    columns = job.y.columns.get_indexer(table["unique_id"])
    out = {}
    for step in job.steps:
        kept = (ahead == step) & (rows >= job.first)
        out[step] = np.full((*job.actual.shape, len(levels)), np.nan)
        out[step][rows[kept] - job.first, columns[kept]] = table[kept].iloc[:, -len(levels) :]
    return out


def lightgbm_quantiles(job: Job, levels: np.ndarray) -> dict[int, np.ndarray]:
    """One untuned model for each step, on lags, neighbours' lags, the overall mean and the season.

    Counts are on the square-root scale. The quantiles add each node's errors on the training rows.
    """
    import lightgbm

    counts = not (job.y % 1 > 0).any(axis=None)
    z = np.sqrt(job.y) if counts else job.y.astype(float)
    filled = z.ffill().fillna(z[: job.n_training].mean())
    neighbours = filled @ job.net.reorder(z.columns).weights().toarray().T
    overall = 0 * filled + filled.mean(axis=1).to_numpy()[:, None]
    rows, nodes = np.indices(z.shape)
    out = {}
    for step in job.steps:
        features = [filled.shift(step + lag) for lag in range(8)]
        features += [x.shift(step + lag) for x in (neighbours, overall) for lag in range(2)]
        features += [filled.shift(round(period)) for period in job.season if period >= step]
        features += [nodes, *(rows % period for period in job.season)]
        x = np.stack(features, axis=-1)
        training = (rows < job.n_training) & z.notna().to_numpy()
        settings = {"num_threads": 1, "verbose": -1}
        model = lightgbm.train(settings, lightgbm.Dataset(x[training], z.to_numpy()[training]))
        fitted = model.predict(x.reshape(z.size, -1), num_threads=1).reshape(z.shape)
        errors = np.nanquantile((z.to_numpy() - fitted)[: job.n_training], levels, axis=0)
        quantiles = fitted[job.first :, :, None] + errors.T
        out[step] = np.maximum(quantiles, 0) ** 2 if counts else quantiles
    return out


def geometric_mean(values: Any) -> float:
    return float(np.exp(np.log(values).mean()))


def measure(job: Job, published: pd.Series | None = None) -> tuple[dict[str, Any], np.ndarray]:
    """A row of the table, and which test values lie inside the one-step intervals."""
    crps, levels = scores()["crps"], scores()["LEVELS"]
    fit, seconds = timed(lambda: st.auto_forecast(job.y, job.net, job.season, max(job.steps)))
    seconds += timed(fit.forecast)[1]  # the first forecast learns the distribution of the errors
    asked = np.sort([*levels, 0.025, 0.975])
    ours = statera_quantiles(job, fit, asked)
    peer, peer_seconds = timed(lambda: lightgbm_quantiles(job, levels))
    actual, seen = job.actual, ~np.isnan(job.actual)
    own = np.array([crps(ours[step][..., np.isin(asked, levels)], actual) for step in job.steps])
    rerun = np.array([crps(peer[step], actual) for step in job.steps])
    bounds = [ours[step][..., np.isin(asked, [0.025, 0.975])] for step in job.steps]
    inside = [(each[..., 0] <= actual) & (actual <= each[..., 1]) for each in bounds]
    coverage = [100 * each[seen].mean() for each in inside]
    row: dict[str, Any] = {"Data": job.name}
    if published is not None:
        row["CRPS / published LightGBM's"] = geometric_mean(own / published[job.steps])
    row |= {
        "CRPS / our LightGBM's": geometric_mean(own / rerun),
        "Coverage (%)": " to ".join(dict.fromkeys(f"{f(coverage):.1f}" for f in (min, max))),
        "Lowest bound": float(min(np.nanmin(each) for each in bounds)),
        "Network saves (%)": round(100 * fit.network_gain, 1) + 0.0,  # never "-0"
        "Fit (s)": round(seconds, 1),
        "LightGBM (s)": round(peer_seconds, 1),
    }
    return row, np.where(seen, inside[0], np.nan)


def benchmark() -> None:
    peers = read_external(f"{FOLDER}/peers.csv", index_col=["model", "data", "step"]).sort_index()
    rows = []
    for name in BENCHMARK:
        job = benchmark_job(name)
        row, inside = measure(job, peers.loc[("LightGBM", name), "crps"])
        rows.append(row)
        if name == "pm25":
            publish("forecasting-episodes", _after_bad_days(job, inside))
    table = pd.DataFrame(rows)
    means = {column: geometric_mean(table[column]) for column in table.filter(like="CRPS")}
    total = dict.fromkeys(table, "") | {"Data": "Geometric mean"} | means
    publish("forecasting-benchmark", pd.DataFrame([*rows, total]))


def _after_bad_days(job: Job, inside: np.ndarray) -> pd.DataFrame:
    before = job.y.shift()[job.first :]
    by_day = before.mean(axis=1)
    cases = {
        "All test days": np.ones(before.shape, bool),
        "After the top tenth of days, by their mean": by_day >= by_day.quantile(0.9),
        "After the top tenth of a station's own days": before >= before.quantile(0.9),
    }
    coverage = [100 * np.nanmean(inside[np.asarray(chosen)]) for chosen in cases.values()]
    return pd.DataFrame({"Days": list(cases), "Coverage (%)": coverage})


def further() -> None:
    publish("forecasting-further", pd.DataFrame(measure(job)[0] for job in further_jobs()))


def speed() -> None:
    rows = []
    for n_nodes in (250, 1000, 4000):
        net = st.Network.random_bernoulli(n_nodes, 6 / n_nodes, seed=1)
        y = st.network.simulate_gnar(net, 150, seed=2)
        seconds = timed(lambda: st.auto_forecast(y, net, 12, 2))[1]  # noqa: B023
        rows.append((f"`auto_forecast`, {n_nodes:,} nodes by 150 times", seconds))
    job = benchmark_job("los")
    by_node = {"intercept": "node", "global_alpha": False, "season": 288, "harmonics": 3}
    for label, options in (("plain GNAR", {}), ("GNAR with node terms", by_node)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", st.DataWarning)
            fit = st.gnar(job.y, job.net, **options)
            run = lambda: fit.rolling_forecast(job.n_training, 12, refit_every=None)  # noqa: B023, E731
            rows.append((f"Backtest on los, 12 steps, {label}", timed(run)[1]))
    publish("forecasting-speed", pd.DataFrame(rows, columns=["Job", "CPU seconds"]))


if __name__ == "__main__":
    parts = {"benchmark": benchmark, "further": further, "speed": speed}
    for part in named(parts):
        parts[part]()
