"""The default change-point call: false alarms, power beside its rivals, placement and coverage.

Name parts to run only those: alarms, detection, many, table, lockdown, rivals.
With --quick, a tenth of the runs.
"""

import warnings
import zlib
from collections.abc import Callable, Sequence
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
GRID = grid_coords(5)
SLOW_RIVAL = "changeforest"  # it sees fewer records
SLOW_RUNS, SLOW_NULL_RUNS = 25, 100
SCORES = ("Median error, rows", "Coverage, %", "Sites right, %")


def stream(label: str) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(f"change-point trials: {label}".encode()))


def fit(y: Any, coords: Any, seed: Any, **options: Any) -> tuple[ChangePoints, bool]:
    """The fit, and whether it warned."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", st.StateraWarning)
        return st.changepoints(y, coords, seed=seed, **options), bool(said)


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
        alarm_row(f"AR(1), {phi}, with {name}", partial(field, ar=(phi,)), GRID, runs(150), **given)
        for name, given in means.items()
        for phi in (0.3, 0.7)
    ]


def alarms() -> None:
    rows = [alarm_row(name, draw, GRID, runs(150)) for name, draw in NULLS.items()]
    rows += covariate_rows()
    for phi, rho in SETTINGS:
        coords, params = grid_coords(8), {"phi": phi, "rho": rho}

        def draw(rng: np.random.Generator) -> FloatArray:
            return st.changepoint.simulate_field(100, coords, params, seed=rng)  # noqa: B023

        name = f"φ = {phi}, ρ = {rho}, 100 × 64"
        rows.append(alarm_row(name, draw, coords, runs(150), max_distance=2))
    for name in BACKGROUNDS[1:]:
        try:
            draw_real, coords, options = background(name)
        except MissingData as error:
            print(f"Skipped {name}: it {error}")
            continue
        label = f"{name}, years shuffled, 180 × {len(coords)}"
        rows.append(alarm_row(label, draw_real, coords, runs(150), **options))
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


def power_row(name: str, kind: str, size: float, count: int) -> dict:
    ground, rng = background(name), stream(f"{name} {kind} {size}")
    errors, covered, overlaps = [], [], []
    for _ in range(count):
        y, position, moved = with_change(ground, kind, size, rng)
        change = clearest(fit(y, ground.coords, 0, **ground.options)[0])
        if change is not None:
            errors.append(abs(change["position"] - position))
            covered.append(100 * (change["lower"] <= position <= change["upper"]))
            if not moved.all():
                overlaps.append(100 * _overlap(change.get("sites", []), moved))
    row = {"Record": name, "Change": kind, "Found, %": 100 * len(errors) / count}
    errors, covered, overlaps = (pd.Series(x, dtype=float) for x in (errors, covered, overlaps))
    return row | dict(zip(SCORES, (errors.median(), covered.mean(), overlaps.mean()), strict=True))


def _with_average(rows: list[dict], averaged: Sequence[str]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    average = {"Record": "Average", "Change": ""} | dict(table[list(averaged)].mean())
    return pd.DataFrame([*rows, average]).round({name: 0 for name in table if "error" not in name})


def detection() -> None:
    rows = [power_row(name, kind, 1, runs(50)) for name in BACKGROUNDS for kind in CHANGES]
    publish("changepoint-detection", _with_average(rows, ["Found, %"]))


def rivals() -> None:
    """A rival detects a change when its statistic passes its limit. Its gaps are filled with 0."""
    rows = []
    for name in BACKGROUNDS:
        ground, rng = background(name), stream(f"{name} limits")
        found: dict[str, dict] = {kind: {"Record": name, "Change": kind} for kind in CHANGES}
        for rival, statistic in RIVALS.items():
            n_null, n_runs = (SLOW_NULL_RUNS, SLOW_RUNS) if rival == SLOW_RIVAL else (500, 100)
            nulls = [statistic(np.nan_to_num(ground.draw(rng))) for _ in range(runs(n_null))]
            for kind in CHANGES:
                changed = (with_change(ground, kind, 1, rng).y for _ in range(runs(n_runs)))
                values = [statistic(np.nan_to_num(y)) for y in changed]
                found[kind][rival] = 100 * np.mean(np.greater(values, np.quantile(nulls, 0.95)))
        rows += found.values()
    publish("changepoint-rivals", _with_average(rows, list(RIVALS)))


def many() -> None:
    """Steps of 3 standard deviations in one series of white noise."""
    rows = []
    for n_rows, is_even in ((480, True), (1000, False)):
        steps = "evenly spaced, up and down" if is_even else "at random, of either sign"
        for count in (1, 2, 5, 10, 20):
            rng, hits, extra = stream(f"many {n_rows} {count}"), [], []
            for _ in range(runs(20)):
                truth = np.arange(1, count + 1) * n_rows // (count + 1)
                jumps = 3.0 * (-1) ** np.arange(count)
                if not is_even:  # at least 10 rows apart
                    truth = np.sort(rng.integers(n_rows - 10 * (count + 1), size=count))
                    truth += 10 * np.arange(1, count + 1)
                    jumps = rng.choice([-3.0, 3.0], count)
                y = rng.normal(size=n_rows) + (np.arange(n_rows)[:, None] >= truth) @ jumps
                near = np.abs(fit(y, None, 0)[0].positions[:, None] - truth) <= 5
                hits.append(near.any(axis=0).mean())
                extra.append(np.sum(~near.any(axis=1)))
            rows.append((n_rows, steps, count, 100 * np.mean(hits), np.mean(extra)))
    columns = ["Rows", "Steps", "Number", "Found within 5 rows, %", "False changes a record"]
    publish("changepoint-many", pd.DataFrame(rows, columns=columns))


def table() -> None:
    rows = []
    for n_times, d_phi, d_rho in (x for x in TABLE_1 if any(x[1:])):
        row: dict[str, object] = {"T": n_times, "δφ": d_phi, "δρ": d_rho}
        for side in SIDES:
            coords = grid_coords(side)
            data = records("trials", runs(20), n_times, coords, shifted(d_phi, d_rho))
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
    parts = {each.__name__: each for each in (alarms, detection, many, table, lockdown, rivals)}
    for name in named(parts):
        try:
            parts[name]()
        except MissingData as error:
            print(f"Skipped {name}: it {error}")


if __name__ == "__main__":
    main()
