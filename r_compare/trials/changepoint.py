"""The default change-point call: false alarms, power beside its rivals, placement and coverage.

Name parts to run only those: alarms, rivals, table, lockdown. With --quick, a tenth of the runs.
"""

import warnings
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.data import MissingData, read_external
from r_compare.figures import publish
from r_compare.options import named, runs
from r_compare.papers._changepoint_runs import records, shifted
from r_compare.papers.changepoint import OPTIONS, SIDES, TABLE_1
from r_compare.papers.changepoint_false_alarms import SETTINGS
from r_compare.trials._changepoint_records import (
    CHANGES,
    N_TIMES,
    NULLS,
    background,
    field,
    with_change,
)
from statera._core.types import BoolArray, FloatArray
from statera.changepoint import ChangePoints, fourier_terms, grid_coords

BACKGROUNDS = ("Simulated", "Midwest", "Irish wind", "Colorado")
N_BOOT, GRID = 299, grid_coords(5)
SLOW_RIVAL = "changeforest"  # it sees the first records of each row
SLOW_RUNS, SLOW_NULL_RUNS = 25, 100
SCORES = ("Median error, rows", "Coverage, %", "Sites right, %")


def stream(label: str) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(f"change-point trials: {label}".encode()))


def fit(y: Any, coords: Any, seed: Any, **options: Any) -> tuple[ChangePoints, bool]:
    """The fit, and whether it warned."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", st.StateraWarning)
        return st.changepoints(y, coords, seed=seed, n_boot=N_BOOT, **options), bool(said)


def alarm_row(name: str, draw: Callable[..., Any], coords: Any, count: int, **options: Any) -> dict:
    rng, seen = stream(name), []
    for _ in range(count):
        found, warned = fit(draw(rng), coords, rng, **options)
        seen.append((len(found.positions) > 0, len(found.local_changes) > 0, warned))
    shares = (f"{x:.1f}" for x in 100 * np.mean(seen, axis=0))
    columns = ("Whole network, %", "Local, %", "Warns, %")
    return {"No change in": name, "Runs": count} | dict(zip(columns, shares, strict=True))


def covariate_rows() -> list[dict]:
    means = {
        "`trend=True`": {"trend": True},
        "Fourier terms for drift": {"time_covariates": fourier_terms(N_TIMES, 3)},
    }
    return [
        alarm_row(f"AR(1), {phi}, with {name}", partial(field, ar=(phi,)), GRID, runs(200), **given)
        for name, given in means.items()
        for phi in (0.3, 0.7)
    ]


def alarms() -> None:
    rows = [alarm_row(name, draw, GRID, runs(250)) for name, draw in NULLS.items()]
    rows += covariate_rows()
    for phi, rho in SETTINGS:
        coords, params = grid_coords(8), {"phi": phi, "rho": rho}

        def draw(rng: np.random.Generator) -> FloatArray:
            return st.changepoint.simulate_field(100, coords, params, seed=rng)  # noqa: B023

        name = f"φ = {phi}, ρ = {rho}, 100 × 64"
        rows.append(alarm_row(name, draw, coords, runs(200), max_distance=2))
    for name in BACKGROUNDS[1:]:
        try:
            draw_real, coords, options = background(name)
        except MissingData as error:
            print(f"Skipped {name}: it {error}")
            continue
        label = f"{name}, years shuffled, 180 × {len(coords)}"
        rows.append(alarm_row(label, draw_real, coords, runs(200), **options))
    publish("changepoint-alarms", pd.DataFrame(rows))


def _cusums(y: FloatArray) -> FloatArray:
    """Squared and standardised, at the rows that leave a tenth on each side."""
    rows = np.arange(1, len(y))[:, None]
    sums = np.cumsum(y - y.mean(axis=0), axis=0)[:-1] ** 2 / y.var(axis=0)
    return (sums * len(y) / (rows * (len(y) - rows)))[len(y) // 10 - 1 : -(len(y) // 10) + 1]


def _ruptures(y: FloatArray, kernel: str) -> float:
    from ruptures import KernelCPD

    search = KernelCPD(kernel, min_size=len(y) // 10).fit(y)
    row, cost = search.predict(n_bkps=1)[0], search.cost.error
    return float(1 - (cost(0, row) + cost(row, len(y))) / cost(0, len(y)))


def _changeforest(y: FloatArray) -> float:
    """The gain of its first split. Only that split is wanted, so it is told to keep none."""
    from changeforest import Control, changeforest

    control = Control(0.1, model_selection_alpha=1e-9, random_forest_n_jobs=1)
    return float(changeforest(np.ascontiguousarray(y), "random_forest", "bs", control).max_gain)


RIVALS: dict[str, Callable[[FloatArray], float]] = {
    "Mean CUSUM": lambda y: _cusums(y.mean(axis=1, keepdims=True)).max(),
    "Max CUSUM": lambda y: _cusums(y).max(),
    "ruptures, L2": partial(_ruptures, kernel="linear"),
    "ruptures, RBF": partial(_ruptures, kernel="rbf"),
    "changeforest": _changeforest,
}


def clearest(found: ChangePoints) -> pd.Series | None:
    """Of the changes of either kind, the one with the least p-value."""
    tables = [found.changes] if len(found.positions) else []
    tables += [found.local_changes] if len(found.local_changes) else []
    best = [table.loc[table["pvalue"].idxmin()] for table in tables]
    return min(best, key=lambda change: change["pvalue"], default=None)


def _overlap(named: Any, moved: BoolArray) -> float:
    """Jaccard's index. Of two sides that moved against each other, either may be named."""
    named = np.isin(np.arange(len(moved)), named)
    return max(np.sum(named & side) / np.sum(named | side) for side in (moved, ~moved))


def power_row(name: str, kind: str, size: float, count: int, limits: dict[str, float]) -> dict:
    """A rival detects a change when its statistic passes its limit. Its gaps are filled with 0."""
    ground, rng = background(name), stream(f"{name} {kind} {size}")
    theirs, errors, covered, overlaps = [], [], [], []
    for run in range(count):
        y, position, moved = with_change(ground, kind, size, rng)
        tried, filled = [x for x in limits if x != SLOW_RIVAL or run < SLOW_RUNS], np.nan_to_num(y)
        theirs.append([RIVALS[x](filled) > limits[x] if x in tried else np.nan for x in limits])
        change = clearest(fit(y, ground.coords, rng, **ground.options)[0])
        if change is not None:
            errors.append(abs(change["position"] - position))
            covered.append(100 * (change["lower"] <= position <= change["upper"]))
            if not moved.all():
                overlaps.append(100 * _overlap(change.get("sites", []), moved))
    row = {"Record": name, "Change": kind, "statera": 100 * len(errors) / count}
    row |= dict(zip(limits, 100 * np.nanmean(theirs, axis=0), strict=True))
    errors, covered, overlaps = (pd.Series(x, dtype=float) for x in (errors, covered, overlaps))
    return row | dict(zip(SCORES, (errors.median(), covered.mean(), overlaps.mean()), strict=True))


def _with_average(rows: list[dict]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    average = {"Record": "Average", "Change": ""} | dict(table[["statera", *RIVALS]].mean())
    return pd.DataFrame([*rows, average]).round({name: 0 for name in table if "error" not in name})


def rivals() -> None:
    rows = []
    for name in BACKGROUNDS:
        try:
            ground, rng, limits = background(name), stream(f"{name} limits"), {}
        except MissingData as error:
            print(f"Skipped {name}: it {error}")
            continue
        for rival, statistic in RIVALS.items():
            count = runs(SLOW_NULL_RUNS if rival == SLOW_RIVAL else 500)
            nulls = [statistic(np.nan_to_num(ground.draw(rng))) for _ in range(count)]
            limits[rival] = np.quantile(nulls, 0.95)
        rows += [power_row(name, kind, 1, runs(100), limits) for kind in CHANGES]
    publish("changepoint-rivals", _with_average(rows))


def table() -> None:
    rows = []
    for n_times, d_phi, d_rho in (x for x in TABLE_1 if any(x[1:])):
        row: dict[str, object] = {"T": n_times, "δφ": d_phi, "δρ": d_rho}
        for side in SIDES:
            coords = grid_coords(side)
            data = records("trials", runs(40), n_times, coords, shifted(d_phi, d_rho))
            fits = [fit(y, coords, seed, **OPTIONS)[0] for y, seed in data]
            found = np.array([(len(x.mdl_positions), len(x.positions)) for x in fits])
            row[f"S = {side**2}"] = "{:.0f} / {:.0f}".format(*100 * np.mean(found > 0, axis=0))
        rows.append(row)
    publish("changepoint-power", pd.DataFrame(rows))


def lockdown() -> None:
    y = read_external("spain_no2_values.csv.gz", index_col=0, parse_dates=True)
    sites, rows = read_external("spain_no2_stations.csv.gz", index_col=0), []
    for scale, values in {"Raw": y, "Log": np.log(y.clip(lower=1))}.items():
        changes = st.changepoints(values, sites, metric="geodesic", seed=1).changes
        rows += [
            {
                "Scale": scale,
                "Last day before": f"{x.time:%d %b}",
                "95% interval": f"{x.lower_time:%d %b} to {x.upper_time:%d %b}",
                "p-value": x.pvalue,
                "Changed": x.changed,
            }
            for x in changes.itertuples()
        ]
    publish("changepoint-lockdown", pd.DataFrame(rows))


def main() -> None:
    parts = {each.__name__: each for each in (alarms, rivals, table, lockdown)}
    for name in named(parts):
        try:
            parts[name]()
        except MissingData as error:
            print(f"Skipped {name}: it {error}")


if __name__ == "__main__":
    main()
