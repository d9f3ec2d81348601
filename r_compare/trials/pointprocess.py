"""The default correlogram where there is nothing to find, and where the truth is known.

Name tables (size, power, intervals, covariates, cross) to measure only those.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import softmax
from statsmodels.tsa.arima_process import arma_acf

import statera as st
from r_compare.cases.pointprocess import bikes, burglaries, flights, houston
from r_compare.data import read_external
from r_compare.figures import publish
from r_compare.options import named
from statera.pointprocess import simulate_cox

Rng = np.random.Generator
ADJUST = {"trend": 3, "season": 7}
WEEK = np.array([0.2, 0.3, 0.3, 0.2, 0.1, -0.5, -0.6])
FEW = 39  # permutations: the size at 5% is the same as with 999


def autoregression(n: int, ar: list[float], rng: Rng) -> np.ndarray:
    """A stationary Gaussian series with unit variance."""
    poles = [1, *-np.array(ar)]
    gain = np.linalg.norm(lfilter([1], poles, np.eye(1, 500)[0]))
    return lfilter([1], poles, rng.normal(size=n + 200))[200:] / gain


def clustered(rng: Rng, days: int = 365) -> pd.DataFrame:
    """Independent days, on each of which about 20 bursts have about 8 events each."""
    day = np.repeat(np.arange(days), rng.poisson(20, days))
    sizes = rng.geometric(1 / 8, len(day))
    points = np.repeat(rng.random((len(day), 3)), sizes, axis=0)
    points = (points + rng.normal(0, 0.02, points.shape)) % 1
    time = pd.Timestamp("2021") + pd.to_timedelta(np.repeat(day, sizes) + points[:, 0], "D")
    return pd.DataFrame({"time": time, "x": points[:, 1], "y": points[:, 2]})


def default_counts(events: pd.DataFrame, coords: Any = None) -> np.ndarray:
    """The counts in the default call's bins, which do not depend on the order of the days."""
    fit = st.point_acf(events, coords=coords, max_lag=1, n_boot=FEW)
    return fit.counts.T.groupby(fit.merged_into, sort=False).sum().T.to_numpy()


def records(rng: Rng) -> Iterator[tuple[str, np.ndarray]]:
    stations = read_external("bayarea_bike_2014_stations.csv.gz")[["station", "lon", "lat"]]
    marks = {"x": flights()["airport"].factorize(sort=True)[0], "y": np.log(flights()["delay"])}
    for name, events, coords in [
        ("Houston", houston(), ["lon", "lat"]),
        ("Burglaries", burglaries(), ["lon", "lat"]),
        ("Bikes", bikes().merge(stations), ["lon", "lat"]),
        ("Flights", flights().assign(**marks), ["x", "y"]),
        ("Clustered", clustered(rng), ["x", "y"]),
    ]:
        yield f"{name}, time", default_counts(events)
        yield f"{name}, space", default_counts(events, coords)


def shuffled_sizes(
    y: np.ndarray, runs: int, rng: Rng, cycle: int = 1, **options: Any
) -> list[float]:
    """Rejections at one lag and by the portmanteau, with rows shuffled within a cycle's places."""
    found = []
    for _ in range(runs):
        order = np.arange(len(y))
        for place in range(cycle):
            rng.shuffle(order[place::cycle])
        fit = st.count_acf(y[order], n_boot=FEW, seed=rng, **options)
        found.append([*fit.pvalues, fit.portmanteau.pvalue])
    share = 100 * (np.array(found) <= 0.05).mean(axis=0)
    return [share[0], share[6], share[:-1].mean(), share[-1]]


def size_row(y: np.ndarray, runs: int, rng: Rng) -> list[str]:
    settings = [{}, ADJUST, ADJUST | {"cycle": 7}]
    cells = [shuffled_sizes(y, runs, rng, **options) for options in settings]
    cells.append(shuffled_sizes(y, runs // 6, rng, estimator="paper")[2:])
    return [" / ".join(f"{share:.1f}" for share in cell) for cell in cells]


def size(rng: Rng, runs: int = 600) -> pd.DataFrame:
    rows = [(name, y.shape[1], *size_row(y, runs, rng)) for name, y in records(rng)]
    flu = st.datasets.load_influenza().counts
    busiest = flu[flu.sum().nlargest(5).index].to_numpy()
    rows.append(("Influenza (held out)", 5, *size_row(busiest, runs, rng)))
    columns = ["Record", "Bins", "Default", "Adjusted", "Adjusted, weekdays kept", "Paper"]
    return pd.DataFrame(rows, columns=columns)


def design_pvalues(n: int, spatial: bool, runs: int, rng: Rng, **model: Any) -> np.ndarray:
    """At the model's own lag: the default, and the paper's estimator on the same series."""
    lag, found = model.get("lag", 1), []
    box = {"region": (0, 1, 0, 1), "bins": 3} if spatial else {"window": (0, 1), "bins": 5}
    for _ in range(runs):
        points = simulate_cox(n, spatial=spatial, seed=rng, **model).points
        ours = st.point_acf(points, max_lag=lag, seed=rng, **(box | {"bins": "auto"}))
        paper = st.count_acf(ours.counts, lag, estimator="paper")
        found.append([ours.pvalues[lag], paper.pvalues[lag]])
    return np.array(found)


def power(rng: Rng, runs: int = 400) -> pd.DataFrame:
    models = {"AR 0.25": {"ar": 0.25}, "AR 0.5": {"ar": 0.5}, "MA 3.732": {"ma": 3.732}}
    rows = []
    for n, spatial in [(50, False), (100, False), (200, False), (100, True)]:
        null = design_pvalues(n, spatial, 3 * runs, rng)
        cut = np.quantile(null[:, 1], (null[:, 0] <= 0.05).mean())
        found = {"None": null}
        found |= {name: design_pvalues(n, spatial, runs, rng, **x) for name, x in models.items()}
        cells = [100 * (p[:, [0, 1, 1]] <= [0.05, cut, 0.05]).mean(axis=0) for p in found.values()]
        name = f"{'Space' if spatial else 'Time'}, n = {n}"
        rows.append((name, *(" / ".join(f"{x:.1f}" for x in cell) for cell in cells)))
    return pd.DataFrame(rows, columns=["Design", "No autocorrelation", *models])


class Known(NamedTuple):
    """A way to draw counts, with their true values at lags 1 to 5."""

    draw: Callable[[Rng], Any]
    acf: np.ndarray
    signed: np.ndarray
    order: int


def level_series(n: int, ar: list[float], mean: float = 20) -> Known:
    """Five bins, whose log intensities are each half a common series and half their own."""

    def draw(rng: Rng) -> np.ndarray:
        latent = np.column_stack([autoregression(n, ar, rng) for _ in range(6)])
        return rng.poisson(mean * np.exp(0.3 * (latent[:, :1] + latent[:, 1:]) / np.sqrt(2)))

    signed = arma_acf([1, *-np.array(ar)], [1], 6)[1:]
    return Known(draw, np.abs(signed) * np.sqrt(5 + 20 / 4) / 5, signed, np.count_nonzero(ar))


def paper_series(n: int, ar: float, spatial: bool = False) -> Known:
    """The paper's design. The truth is that of its bins, integrated on a fine grid."""

    def draw(rng: Rng) -> pd.DataFrame:
        points = simulate_cox(n, ar=ar, spatial=spatial, seed=rng).points
        return st.point_acf(points, max_lag=1, n_boot=19).counts

    phi = np.sqrt(2) * np.sin(2 * np.pi * (np.arange(45) + 0.5) / 45)
    cells = np.kron(phi.reshape(3, -1), phi.reshape(3, -1)) if spatial else phi.reshape(5, -1)
    shares = softmax(cells**2 / 2, axis=1)
    products = np.multiply.outer(cells, cells)
    gammas = np.log(
        [np.einsum("ia,iajb,jb->ij", shares, np.exp(ar**k * products), shares) for k in range(6)]
    )
    gammas = gammas[1:] / np.trace(gammas[0])
    acf, signed = np.linalg.norm(gammas, axis=(1, 2)), np.trace(gammas, 0, 1, 2)
    return Known(draw, acf.round(9), signed, int(ar != 0))


def coverage(known: Known, runs: int, rng: Rng) -> list[float]:
    """The worst coverage among lags 1 to 5, the width at lag 1, and the order's success."""
    found, orders = [], []
    for _ in range(runs):
        fit = st.count_acf(known.draw(rng), n_boot=19, method="permutation")
        ends = [fit.conf_int(kind=kind).to_numpy()[:5].T for kind in ("acf", "signed")]
        truths = known.acf, known.signed
        found.append([(a <= x) & (x <= b) for (a, b), x in zip(ends, truths, strict=True)])
        orders.append([fit.order - known.order, np.ptp(ends[1][:, 0])])
    excess, width = np.transpose(orders)
    worst = 100 * np.mean(found, axis=0).min(axis=1)
    return [*worst, np.median(width), 100 * np.mean(excess == 0), 100 * np.mean(excess > 0)]


def intervals(rng: Rng, runs: int = 300) -> pd.DataFrame:
    designs = {
        "Paper, white, n = 100": paper_series(100, 0),
        "Paper, AR 0.5, n = 100": paper_series(100, 0.5),
        "Paper, AR 0.5, n = 400": paper_series(400, 0.5),
        "Paper, AR 0.75, n = 200": paper_series(200, 0.75),
        "Paper in space, AR 0.5, n = 200": paper_series(200, 0.5, True),
        "White": level_series(365, [0.0]),
        "AR 0.6": level_series(365, [0.6]),
        "AR -0.5": level_series(365, [-0.5]),
        "AR 0.5, 0.3": level_series(365, [0.5, 0.3]),
        "AR 0.6, -0.4": level_series(365, [0.6, -0.4]),
        "AR 0.6, 2 events per bin": level_series(365, [0.6], 2),
        "AR 0.9, n = 100": level_series(100, [0.9]),
    }
    rows = [(name, *coverage(known, runs, rng)) for name, known in designs.items()]
    columns = ["acf covered", "signed covered", "Width at lag 1", "Order right", "Order too high"]
    return pd.DataFrame(rows, columns=["Series", *columns])


def covariate_row(
    slope: float, own: float, skewed: bool, runs: int, rng: Rng, n: int = 365
) -> list[float]:
    """The weather is AR 0.8; `own` is the autoregression of the rest of the log intensity."""
    found = []
    for _ in range(runs):
        x = autoregression(n, [0.8], rng)
        x = 2 * np.maximum(x - 0.5, 0) if skewed else x
        rest = 0.25 * autoregression(n, [own], rng)[:, None] + 0.1 * rng.normal(size=(n, 5))
        y = rng.poisson(15 * np.exp(slope * x[:, None] + rest))
        plain = st.count_acf(y, 14, n_boot=FEW, seed=rng)
        fit = st.count_acf(y, 14, covariates=x, n_boot=FEW, seed=rng)
        effect, se, _, pvalue = fit.effects.iloc[0]
        tests = np.array([pvalue, plain.portmanteau.pvalue, fit.portmanteau.pvalue]) <= 0.05
        found.append([abs(effect - slope) <= 1.96 * se, *tests])
    return list(100 * np.mean(found, axis=0))


def covariates(rng: Rng, runs: int = 300) -> pd.DataFrame:
    settings = {
        "No effect": (0, 0, False),
        "No effect, intensity AR 0.7": (0, 0.7, False),
        "No effect, intensity AR 0.7, rain-like": (0, 0.7, True),
        "Effect 0.1": (0.1, 0, False),
        "Effect 0.3": (0.3, 0, False),
        "Effect -0.3, rain-like": (-0.3, 0, True),
        "Effect 0.3, intensity AR 0.7": (0.3, 0.7, False),
    }
    rows = [(name, *covariate_row(*setting, runs, rng)) for name, setting in settings.items()]
    columns = ["Effect covered", "Covariate found", "Portmanteau, plain", "Portmanteau, adjusted"]
    return pd.DataFrame(rows, columns=["Series", *columns])


def cross_row(
    runs: int, rng: Rng, second: str, options: dict[str, Any], n: int = 200, **model: Any
) -> list[float]:
    """Rejections at lag 2, at the other lags, by the joint test and by Bonferroni's bound."""

    def fitted(series: st.pointprocess.CoxSeries) -> Any:
        return st.point_acf(series.points, max_lag=1, n_boot=19, seed=rng, **options)

    found = []
    for _ in range(runs):
        first = simulate_cox(n, seed=rng, **model)
        if second == "rain":
            other = np.maximum(autoregression(n, [model.get("ar", 0.0)], rng) - 0.5, 0)
        else:
            follower = {"mean": 3 + 0.5 * np.roll(first.latent, 2), "sd": 0.5}
            other = fitted(simulate_cox(n, seed=rng, **(model if second == "alike" else follower)))
        both = fitted(first).cross(other, max_lag=12)
        lags = both.pvalues
        found.append([lags[2], *lags.drop(2), both.pvalue, len(lags) * lags.min()])
    share = 100 * (np.array(found) <= 0.05).mean(axis=0)
    return [share[0], share[1:-2].mean(), *share[-2:]]


def cross(rng: Rng, runs: int = 400) -> pd.DataFrame:
    pattern = 2.5 + np.arange(200) / 200 + WEEK[np.arange(200) % 7]
    settings: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
        "Unrelated, white": ("alike", {}, {}),
        "Unrelated, both AR 0.75": ("alike", {}, {"ar": 0.75}),
        "Unrelated, both AR 0.75, latent SD 0.3": ("alike", {}, {"ar": 0.75, "sd": 0.3}),
        "Unrelated, same trend and week; adjusted": ("alike", ADJUST, {"mean": pattern}),
        "Unrelated rain-like covariate, white": ("rain", {}, {}),
        "Unrelated rain-like covariate, both AR 0.75": ("rain", {}, {"ar": 0.75}),
        "Second follows the first by 2 periods": ("follower", {}, {}),
    }
    rows = [
        (name, *cross_row(runs, rng, second, options, **model))
        for name, (second, options, model) in settings.items()
    ]
    return pd.DataFrame(rows, columns=["Two series", "Lag 2", "Other lags", "Joint", "Bonferroni"])


def main() -> None:
    warnings.simplefilter("ignore", st.DataWarning)
    tables = {each.__name__: each for each in (size, power, intervals, covariates, cross)}
    for name in named(tables):
        rng = np.random.default_rng([2025, list(tables).index(name)])
        publish(f"pointprocess-{name}", tables[name](rng))


if __name__ == "__main__":
    main()
