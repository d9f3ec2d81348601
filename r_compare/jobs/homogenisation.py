"""NOAA's homogenisation benchmark, simulated networks like it, and the cost of large networks."""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from r_compare.data import read_external
from r_compare.figures import publish
from r_compare.options import named, runs
from statera._core.types import FloatArray
from statera.changepoint import homogenise

FOLDER = "../benchmarks/homogenisation"
MONTHS = 1200
MARGIN = 12  # rows within which a break counts as found
LARGE = 0.5
# Published with the benchmark's data. NOAA's algorithm was told about half of the dates.
PEERS = {
    "No adjustment": (0.784, 2.45, 0.70, np.nan, np.nan),
    "NOAA's pairwise algorithm, told half the dates": (0.107, 0.169, 0.069, 0.88, 0.085),
    "Least squares, told all dates": (0.031, 0.058, 0.034, np.nan, np.nan),
}
HEADINGS = {
    "rmse": "RMSE",
    "station_trend": "Station trend error",
    "network_trend": "Network trend error",
    "large_found": "Large breaks found",
    "false": "False breaks",
}


class Network(NamedTuple):
    """Each break is a station, the rows before it, and its shift."""

    values: FloatArray
    breaks: list[tuple[int, int, float]]


def noaa_networks() -> Iterator[Network]:
    values = read_external(f"{FOLDER}/values.csv.gz")
    breaks = read_external(f"{FOLDER}/breaks.csv.gz")
    for number, rows in values.groupby("network"):
        own = breaks.loc[breaks["network"] == number, ["station", "position", "shift"]]
        yield Network(rows.iloc[:, 2:].to_numpy(), list(own.itertuples(index=False, name=None)))


def simulated_network(seed: int, per_station: float = 5.3, n_stations: int = 21) -> Network:
    """Stations of unit variance that correlate at about 0.8, with standard normal shifts."""
    rng = np.random.default_rng(seed)
    values = 0.88 * rng.normal(size=(MONTHS, 1)) + 0.48 * rng.normal(size=(MONTHS, n_stations))
    breaks = []
    for station in range(n_stations):
        for row in np.unique(rng.integers(5, MONTHS - 4, rng.poisson(per_station))).tolist():
            breaks.append((station, row, rng.normal()))
            values[row:, station] += breaks[-1][2]
    return Network(values, breaks)


def score(network: Network, known: Sequence[tuple[int, int]] | None = None) -> dict[str, float]:
    """Errors are against the true series, each less its mean. Trends are per 1,200 rows."""
    began = time.process_time()
    fit = homogenise(network.values, known=known)
    seconds = time.process_time() - began
    error = np.asarray(fit.adjusted) - network.values
    unmatched = list(fit.breaks[["site", "position"]].itertuples(index=False, name=None))
    large = []
    for station, row, shift in sorted(network.breaks, key=lambda each: -abs(each[2])):
        error[row:, station] += shift
        near = [x for x in unmatched if x[0] == station and abs(x[1] - row) <= MARGIN]
        if near:
            unmatched.remove(min(near, key=lambda x: abs(x[1] - row)))
        if abs(shift) > LARGE:
            large.append(bool(near))
    trends = np.polyfit(np.arange(len(error)) / MONTHS, error, 1)[0]
    return {
        "rmse": error.std(axis=0).mean(),
        "station_trend": np.sqrt(np.mean(trends**2)),
        "network_trend": abs(trends.mean()),
        "large_found": np.mean(large),
        "false": len(unmatched) / max(len(fit.breaks), 1),
        "seconds": seconds,
    }


def mean_scores(networks: Sequence[Network], told_half: bool = False) -> pd.Series:
    hints = [[x[:2] for x in each.breaks[::2]] if told_half else None for each in networks]
    return pd.DataFrame(map(score, networks, hints)).mean()


def _table(rows: dict[str, pd.Series], name: str) -> pd.DataFrame:
    table = pd.DataFrame(rows).T[[*HEADINGS, "seconds"]].round(3)
    return table.rename(columns=HEADINGS | {"seconds": "CPU seconds"}).reset_index(names=name)


def noaa() -> None:
    networks = list(noaa_networks())
    rows = {name: pd.Series(scores, list(HEADINGS)) for name, scores in PEERS.items()}
    rows["statera, told no dates"] = mean_scores(networks)
    rows["statera, told half the dates"] = mean_scores(networks, told_half=True)
    publish("job-homogenisation", _table(rows, "Method"))


def simulated() -> None:
    rows = {
        f"{rate:g}": mean_scores([simulated_network(1000 + i, rate) for i in range(runs(10))])
        for rate in (0.3, 2, 5.3, 10)
    }
    publish("homogenise-simulated", _table(rows, "Breaks a station"))


def clean() -> None:
    """NOAA's networks with their true breaks taken out, and simulated ones that never had any."""
    found = {"Simulated": [simulated_network(2000 + i, 0).values for i in range(runs(150))]}
    found["NOAA's, less their breaks"] = []
    for values, breaks in noaa_networks():
        found["NOAA's, less their breaks"].append(values := values.copy())
        for station, row, shift in breaks:
            values[row:, station] -= shift
    rows = [
        (name, len(each), sum(len(homogenise(y).breaks) > 0 for y in each))
        for name, each in found.items()
    ]
    publish("homogenise-clean", pd.DataFrame(rows, columns=["Networks", "Runs", "With any break"]))


def size() -> None:
    rows = {f"{n:,}": pd.Series(score(simulated_network(3000, n_stations=n))) for n in (100, 1000)}
    publish("homogenise-size", _table(rows, "Stations"))


def main() -> None:
    parts = {each.__name__: each for each in (noaa, simulated, clean, size)}
    for name in named(parts):
        parts[name]()


if __name__ == "__main__":
    main()
