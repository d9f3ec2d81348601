"""Table 1 of Zhao, Ma, Ng and Yau, under their penalty and under the calibrated one."""

from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.figures import publish
from r_compare.papers._changepoint_runs import records, runs, shares, shifted, slashed
from statera._core.parallel import parallel_map
from statera.changepoint import grid_coords

SIDES = (6, 8, 10)
OPTIONS: dict[str, Any] = {"mean": "zero", "max_distance": 1}

# (T, change in phi, change in rho): percent with 0, 1 and more changes, for each of SIDES.
TABLE_1 = {
    (100, 0, 0): ((100, 0, 0), (100, 0, 0), (100, 0, 0)),
    (100, 0.2, 0): ((63, 37, 0), (29, 71, 1), (2, 98, 0)),
    (100, 0.3, 0): ((22, 79, 0), (1, 99, 1), (0, 100, 0)),
    (100, 0, 0.6): ((81, 18, 2), (39, 60, 2), (7, 91, 2)),
    (100, 0, 1.0): ((16, 81, 3), (1, 95, 4), (1, 96, 3)),
    (100, 0.2, 0.2): ((54, 47, 0), (14, 86, 1), (0, 100, 0)),
    (100, 0.3, 0.3): ((11, 89, 1), (1, 99, 1), (0, 100, 0)),
    (200, 0, 0): ((100, 0, 0), (100, 0, 0), (100, 0, 0)),
    (200, 0.2, 0): ((20, 81, 0), (1, 99, 0), (0, 100, 0)),
    (200, 0.3, 0): ((0, 100, 0), (0, 100, 0), (0, 100, 0)),
    (200, 0, 0.6): ((38, 61, 1), (13, 82, 5), (0, 98, 2)),
    (200, 0, 1.0): ((3, 96, 2), (1, 98, 2), (0, 100, 0)),
    (200, 0.2, 0.2): ((10, 91, 0), (0, 100, 0), (0, 100, 0)),
    (200, 0.3, 0.3): ((4, 95, 0), (0, 100, 0), (0, 100, 0)),
}


def cell(_: None, task: tuple[Any, ...]) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """One row of the table; and, if it is far from the paper's, the same with longer segments."""
    (n_times, d_phi, d_rho), side, paper, count = task
    coords = grid_coords(side)
    data = list(records("table 1", count, n_times, coords, shifted(d_phi, d_rho)))
    fits = (st.changepoints(y, coords, n_boot=399, seed=seed, **OPTIONS) for y, seed in data)
    found = np.array([(len(fit.mdl_positions), len(fit.positions)) for fit in fits])
    mdl, calibrated = shares(found[:, 0]), shares(found[:, 1])
    shared = {"T": n_times, "δφ": d_phi, "δρ": d_rho, "S": side**2}
    shared |= {"Paper": slashed(paper), '"mdl"': slashed(mdl)}
    gain = f"{calibrated[1] - mdl[1]:+.1f}" if d_phi or d_rho else ""
    row = shared | {'"calibrated"': slashed(calibrated), "Gain in exactly one": gain}
    print(*row.values(), flush=True)
    if np.abs(mdl - paper).max() <= 10:
        return row, None
    for share in (0.2, 0.3):
        fits = (
            st.changepoints(y, coords, penalty="mdl", min_length=share, **OPTIONS) for y, _ in data
        )
        shared[f"min_length={share}"] = slashed(shares([len(fit.positions) for fit in fits]))
    return row, shared


def look_closer(tasks: list[tuple[Any, ...]]) -> None:
    """The cells where the calibration trails most, continued to more runs."""
    longer = [(*task[:3], max(task[3], runs(200))) for task in tasks]
    rows = [row for row, _ in parallel_map(cell, None, longer, n_jobs=2)]
    publish("changepoint-table-1-closer", pd.DataFrame(rows))


def main() -> None:
    tasks = [
        (setting, side, paper, runs(200 if setting[0] == 100 else 50))
        for setting, printed in TABLE_1.items()
        for side, paper in zip(SIDES, printed, strict=True)
    ]
    rows, misses = zip(*parallel_map(cell, None, tasks, n_jobs=2), strict=True)
    publish("changepoint-table-1", pd.DataFrame(rows))
    publish("changepoint-table-1-misses", pd.DataFrame([miss for miss in misses if miss]))
    short = [
        task
        for task, row in zip(tasks, rows, strict=True)
        if float(row["Gain in exactly one"] or 0) < -3
    ]
    look_closer(short)


if __name__ == "__main__":
    main()
