"""Tables 2, S.6 and S.7 of Zhao, Ma, Ng and Yau: locations, intervals and model choice."""

from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.figures import publish
from r_compare.options import runs
from r_compare.papers._changepoint_runs import (
    as_the_authors_search,
    records,
    shares,
    shifted,
    slashed,
)
from statera._core.parallel import parallel_map
from statera.changepoint import Model, grid_coords

OPTIONS: dict[str, Any] = {"mean": "zero", "max_distance": 1}

# (changes in phi and rho, side): % with one change, % exact, SD, mean 90% interval, coverage.
TABLE_2 = {
    (0.2, 0, 6): (81, 37, 0.0513, "0.461 / 0.543", "88.0"),
    (0.2, 0, 8): (99, 63, 0.0310, "0.454 / 0.528", "87.6"),
    (0.2, 0, 10): (100, 79, 0.0171, "0.473 / 0.519", "91.6"),
    (0.3, 0, 6): (100, 81, 0.0326, "0.470 / 0.537", "92.4"),
    (0.3, 0, 8): (100, 81, 0.0137, "0.472 / 0.515", "89.1"),
    (0.3, 0, 10): (100, 100, 0, "none", "none"),
    (0.2, 0.2, 6): (91, 82, 0.0275, "0.483 / 0.511", "90.6"),
    (0.2, 0.2, 8): (100, 100, 0, "none", "none"),
    (0.2, 0.2, 10): (100, 100, 0, "none", "none"),
}
# side: % with 0 to 4 or more changes; mean and SD of the three locations; % choosing zero mean.
TABLES_S6_S7 = {
    6: ((0, 4.7, 39.6, 55.2, 0.5), (0.2579, 0.4996, 0.7505),
        (0.0304, 0.0133, 0.0314), (95.7, 99.1, 0.2, 0.2)),
    8: ((0, 0, 2.3, 96.9, 0.8), (0.2527, 0.4997, 0.7502),
        (0.0158, 0.0040, 0.0143), (97.7, 99.9, 0, 0)),
    10: ((0, 0, 0, 99.6, 0.4), (0.2513, 0.5001, 0.7498),
        (0.0065, 0.0023, 0.0083), (98.2, 99.7, 0, 0)),
}  # fmt: skip
FOUR_REGIMES = [
    {"phi": -0.2, "rho": 0.6},
    {"phi": -0.5, "rho": 0.6},
    {"mu": 0.3, "phi": -0.5, "rho": 0.9, "nu": 2, "sigma2": 0.9},
    {"mu": 0.3, "phi": -0.2, "rho": 0.9},
]


def _table_2_row(_: None, task: tuple[Any, ...]) -> dict[str, Any]:
    (d_phi, d_rho, side), paper = task
    coords, count, singles, on_even_rows = grid_coords(side), runs(500), [], []
    for y, seed in records("table 2", count, 200, coords, shifted(d_phi, d_rho)):
        fit = st.changepoints(y, coords, penalty="mdl", seed=seed, **OPTIONS)
        if len(fit.positions) == 1:
            singles.append([fit.positions[0], *fit.conf_int(0.1, n_sim=100).iloc[0, :2]])
        if len(even := as_the_authors_search(fit)) == 1:
            on_even_rows.append(even[0])
    found, lower, upper = np.transpose(singles)
    interval = slashed([lower.mean() / 200, upper.mean() / 200], 3)
    return {
        "δφ": d_phi,
        "δρ": d_rho,
        "S": side**2,
        "One change, %": f"{100 * len(found) / count:.0f} ({paper[0]})",
        "Exact, %": f"{100 * np.mean(found == 100):.0f} ({paper[1]})",
        "Exact on the authors' grid, %": f"{100 * np.mean(np.equal(on_even_rows, 100)):.0f}",
        "SD": f"{found.std(ddof=1) / 200:.4f} ({paper[2]})",
        "Mean 90% interval": f"{interval} ({paper[3]})",
        "Coverage, %": f"{100 * np.mean((lower <= 100) & (upper >= 100)):.1f} ({paper[4]})",
    }


def table_2() -> None:
    rows = parallel_map(_table_2_row, None, TABLE_2.items(), n_jobs=-1)
    publish("changepoint-table-2", pd.DataFrame(rows))


def _four_segments(side: int, third_variance: float, count: int) -> tuple[Any, ...]:
    coords, models = grid_coords(side), [Model(mean="zero", name="M1"), Model(name="M2")]
    regimes = [*FOUR_REGIMES[:2], FOUR_REGIMES[2] | {"sigma2": third_variance}, FOUR_REGIMES[3]]
    data = records("table S.6", count, 200, coords, regimes)
    fits = [st.changepoints(y, coords, models, max_distance=1, penalty="mdl") for y, _ in data]
    three = [fit for fit in fits if len(fit.positions) == 3]
    places = np.array([fit.positions for fit in three]) / 200
    near = [(abs(fit.positions[:, None] - [50, 100, 150]) < 20).any(axis=0) for fit in fits]
    return (
        shares([len(fit.positions) for fit in fits], 4),
        places.mean(axis=0),
        places.std(axis=0, ddof=1),
        100 * np.mean([fit.segments["model"] == "M1" for fit in three], axis=0),
        100 * np.mean(near, axis=0),
    )


def tables_s6_s7() -> None:
    headings = ("0 / 1 / 2 / 3 / more changes, %", "Mean locations", "SD", "M1 by segment, %")
    headings += ("Each change found, %",)
    rows = []
    for side, paper in TABLES_S6_S7.items():
        sources = {"Paper": (*paper, ()), "statera": _four_segments(side, 0.9, runs(500))}
        if np.abs(sources["statera"][0] - paper[0]).max() > 10:
            sources["statera, third σ² = 1"] = _four_segments(side, 1.0, runs(500))
        for source, figures in sources.items():
            cells = map(slashed, figures, (1, 3, 3, 1, 0))
            rows.append({"S": side**2, "Source": source} | dict(zip(headings, cells, strict=True)))
    publish("changepoint-tables-s6-s7", pd.DataFrame(rows))


def main() -> None:
    tables_s6_s7()
    table_2()


if __name__ == "__main__":
    main()
