"""GNAR on data that is not centred, noise that breaks its assumptions, and real forecasts."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.api import VAR
from statsmodels.tsa.ar_model import ar_select_order

import statera as st
from r_compare.data import MissingData, read_external
from r_compare.figures import publish
from statera.network import Network, select_gnar, simulate_gnar

NET = Network.random_bernoulli(30, 0.15, seed=1)
SHAPE, SEED, STEPS = (300, 30), 2026, 7

Draw = Callable[[np.random.Generator], tuple[Any, Network]]


def wind() -> tuple[pd.DataFrame, Network]:
    """The raw daily speeds, on the two-nearest-neighbour network."""
    speeds, stations = st.datasets.load_irish_wind()
    return speeds, Network.from_coords(stations[["lon", "lat"]], k=2, metric="geodesic")


def _fit(y: Any, net: Network, **options: Any) -> tuple[Any, bool]:
    """A fit of one lag and one stage, and whether it warned that y is not centred."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = st.gnar(y, net, [1], **options)
    return fit, any("not centred" in str(each.message) for each in caught)


def _network_test(fit: Any) -> tuple[bool, bool]:
    """Whether beta is significant at 5%, and whether reading that warned of the errors."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = fit.pvalues["beta1.1"] < 0.05
    return found, any("too small" in str(each.message) for each in caught)


def _without_effect() -> dict[str, Draw]:
    speeds, stations = wind()

    def noise(rng: np.random.Generator) -> np.ndarray:
        return rng.normal(size=SHAPE)

    def levels(rng: np.random.Generator) -> np.ndarray:
        return rng.uniform(0, 20, SHAPE[1])

    def with_gaps(rng: np.random.Generator) -> np.ndarray:
        return np.where(rng.random(SHAPE) < 0.1, np.nan, levels(rng) + noise(rng))

    return {
        "Independent, around 10": lambda r: (10 + noise(r), NET),
        "Independent, around 0.1": lambda r: (0.1 + noise(r), NET),
        "Own levels, alpha 0.6": lambda r: (
            levels(r) + simulate_gnar(NET, SHAPE[0], [0.6], [[]], seed=r),
            NET,
        ),
        "Own levels, 10% missing": lambda r: (with_gaps(r), NET),
        "Lognormal": lambda r: (np.exp(noise(r)), NET),
        "Around 10, correlation 0.5": lambda r: (10 + noise(r) + noise(r)[:, :1], NET),
        "Irish wind, 300 days shuffled": lambda r: (r.choice(speeds.to_numpy(), 300), stations),
        "Correlation 0.2": lambda r: (10 + noise(r) + noise(r)[:, :1] / 2, NET),
        "Independent, 30 times": lambda r: (10 + noise(r)[:30], NET),
        "Correlation 0.5, 30 times": lambda r: (10 + (noise(r) + noise(r)[:, :1])[:30], NET),
    }


def size(runs: int = 1000) -> pd.DataFrame:
    """How often the 5% test of beta finds a network effect where there is none."""
    rows = []
    for number, (name, draw) in enumerate(_without_effect().items()):
        rng, found = np.random.default_rng([SEED, number]), []
        for _ in range(runs):
            y, net = draw(rng)
            plain, warned = _fit(y, net)
            classical, robust = (
                _network_test(_fit(y, net, intercept="node", cov_type=kind)[0])
                for kind in ("classical", "robust")
            )
            unwarned = classical[0] and not classical[1]
            found.append([_network_test(plain)[0], warned, *classical, unwarned, robust[0]])
        rows.append((name, runs, *100 * np.mean(found, axis=0)))
    columns = "No intercept", "It warns", "Intercepts", "Errors warn", "Found unwarned", "Robust"
    return pd.DataFrame(rows, columns=["Noise", "Series", *(f"{name} (%)" for name in columns)])


def false_warnings(runs: int = 500) -> pd.DataFrame:
    """How often a process of mean zero is said not to be centred."""
    designs = {  # times, alpha, beta, and the weight of a shock common to all nodes
        "Alpha 0.2, beta 0.5, 200 times": (200, 0.2, 0.5, 0),
        "The same, 20 times": (20, 0.2, 0.5, 0),
        "The same, correlation 0.5": (200, 0.2, 0.5, 1),
        "Alpha 0.9, beta 0.05, 200 times": (200, 0.9, 0.05, 0),
        "Alpha 0.5, beta 0.49, 200 times": (200, 0.5, 0.49, 0),
        "Alpha 0.9, beta 0.05, 30 times": (30, 0.9, 0.05, 0),
    }
    rows = []
    for number, (name, (n_times, alpha, beta, common)) in enumerate(designs.items()):
        rng, warned = np.random.default_rng([SEED, 100 + number]), 0
        for _ in range(runs):
            shock = {"exog": rng.normal(size=n_times), "lambdas": [[common]]}
            y = simulate_gnar(NET, n_times, [alpha], [[beta]], seed=rng, **shock)
            warned += _fit(y, NET)[1]
        rows.append((name, 100 * warned / runs))
    return pd.DataFrame(rows, columns=["Process", "It warns (%)"])


def short_series(runs: int = 400) -> pd.DataFrame:
    """Coverage of 95% prediction intervals where many coefficients rest on few times."""
    designs: dict[str, tuple[int, dict[str, Any]]] = {
        "Intercepts, 20 times": (20, {}),
        "Intercepts and own alphas, 20 times": (20, {"global_alpha": False}),
        "Intercepts and own seasons, 36 times": (36, {"season": 12, "harmonics": 2}),
        "Intercepts, 200 times": (200, {}),
    }
    rows = []
    for number, (name, (n_times, options)) in enumerate(designs.items()):
        rng, covered = np.random.default_rng([SEED, 200 + number]), []
        for _ in range(runs):
            y = 10 + simulate_gnar(NET, n_times + 4, [0.4], [[0.3]], seed=rng).to_numpy()
            fit, future = _fit(y[:n_times], NET, intercept="node", **options)[0], y[n_times:]
            for counted in (True, False):
                lower, upper = np.array(fit.forecast_interval(4, estimation_error=counted))
                covered.append(((lower < future) & (future < upper)).mean(axis=1)[[0, 3]])
        rows.append((name, *100 * np.reshape(covered, (runs, 4)).mean(axis=0)))
    steps = ["Step 1", "Step 4", "Step 1, coefficients as known", "Step 4, as known"]
    return pd.DataFrame(rows, columns=["Model", *(f"{step} (%)" for step in steps)])


def _statsmodels(y: pd.DataFrame, start: int) -> dict[str, np.ndarray]:
    """The RMSE by step of autoregressions whose lags BIC chose; gaps take the last value."""
    known = y.ffill().bfill().to_numpy()
    (n_times, n), most = known.shape, 14
    own = np.zeros((most, n, n)), np.zeros(n)
    for i, series in enumerate(known[:start].T):
        intercept, *slopes = ar_select_order(series, most).model.fit().params
        own[0][: len(slopes), i, i], own[1][i] = slopes, intercept
    joint = VAR(known[:start]).fit(min(7, start // (2 * n)), ic="bic")
    origins, rows = np.arange(start, n_times), {}
    actual = np.vstack([y, np.full((STEPS, n), np.nan)])
    for name, (lags, level) in {"AutoReg": own, "VAR": (joint.coefs, joint.intercept)}.items():
        path = [known[origins - lag] for lag in range(most, 0, -1)]
        for _ in range(STEPS):
            path.append(level + sum(path[-1 - j] @ matrix.T for j, matrix in enumerate(lags)))
        errors = np.array([actual[origins + k] - path[most + k] for k in range(STEPS)])
        rows[f"statsmodels {name}, lags by BIC"] = np.sqrt(np.nanmean(errors**2, axis=(1, 2)))
    return rows


def forecasts(y: pd.DataFrame, net: Network, start: int, **season: Any) -> pd.DataFrame:
    """Every model is chosen and fitted on the first `start` rows, and scored on the rest."""
    orders = [[s] + [min(s, 1)] * (p - 1) for s in range(3) for p in (1, 2, 3, 4, 7, 14)]
    own: dict[str, Any] = {"intercept": "node", "global_alpha": False}
    models: dict[str, dict[str, Any]] = {
        "GNAR, no intercept (warns)": {},
        "GNAR, intercepts": {"intercept": "node"},
    }
    for name, options in {
        "with own alphas": own,
        "with own alphas and seasons": own | season,
    }.items():
        stages = select_gnar(y[:start], net, candidates=orders, **options).stages
        models[f"The same {name}; {len(stages)} lag(s) to stage {stages[0]} by BIC"] = options | {
            "stages": stages
        }
    seasonal = len(list(models.values())[3]["stages"])
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "y is not centred")
        fits = {name: st.gnar(y, net, **options) for name, options in models.items()}
    runs = [fit.rolling_forecast(start, STEPS, refit_every=None) for fit in fits.values()]
    tables = {name: run.table for name, run in zip(fits, runs, strict=True)} | {
        "Last value": runs[1].baselines.loc["naive"],
        "Node's mean": runs[1].baselines.loc["mean"],
        "Node's own AR(2)": runs[1].baselines.loc["autoregression"],
        f"Node's own AR({seasonal}) with seasons": runs[3].baselines.loc["autoregression"],
    }
    for name, rmse in _statsmodels(y, start).items():
        tables[name] = pd.DataFrame({"rmse": rmse, "crps": np.nan, "coverage": np.nan})
    rows = [
        [
            name,
            *(
                f"{x:.3f}" if x == x else ""
                for x in table[["rmse", "crps"]].iloc[[0, -1]].unstack()
            ),
            *100 * table["coverage"].iloc[[0, -1]],
        ]
        for name, table in tables.items()
    ]
    scores = [f"{s}, day {day}" for s in ("RMSE", "CRPS", "Coverage (%)") for day in (1, STEPS)]
    return pd.DataFrame(rows, columns=["Forecast", *scores])


def nitrogen_dioxide() -> tuple[pd.DataFrame, Network]:
    """Daily means in 2020 at the Spanish stations that report on nine days in ten."""
    y = read_external("spain_no2_values.csv.gz", index_col="date", parse_dates=True)
    stations = read_external("spain_no2_stations.csv.gz", index_col="station")
    y = y.loc[:, y[:274].notna().mean() >= 0.9]
    return y, Network.from_coords(stations.loc[y.columns], k=3, metric="geodesic")


def main() -> None:
    publish("gnar-wind", forecasts(*wind(), 5844, season=365.25))
    try:
        publish("gnar-no2", forecasts(*nitrogen_dioxide(), 274, season=7, harmonics=3))
    except MissingData as error:
        print(f"The nitrogen dioxide table is skipped: {error}")
    publish("gnar-size", size())
    publish("gnar-false-warnings", false_warnings())
    publish("gnar-short-series", short_series())


if __name__ == "__main__":
    main()
