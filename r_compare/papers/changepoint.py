"""Table 1 of Zhao, Ma, Ng and Yau, under their penalty."""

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


def cell(_: None, task: tuple[Any, ...]) -> dict[str, Any]:
    """One row of the table. Both searches see the same records."""
    (n_times, d_phi, d_rho), side, paper = task
    coords, found = grid_coords(side), []
    for y, _ in records("table 1", runs(500), n_times, coords, shifted(d_phi, d_rho)):
        fit = st.changepoints(y, coords, penalty="mdl", **OPTIONS)
        searches = (as_the_authors_search(fit), fit.positions)
        found.append([len(positions) for positions in searches])
    authors, mdl = map(shares, np.transpose(found))
    return {
        "T": n_times,
        "δφ": d_phi,
        "δρ": d_rho,
        "S": side**2,
        "Paper": slashed(paper),
        "Authors' grid": slashed(authors),
        '"mdl"': slashed(mdl),
    }


def main() -> None:
    tasks = [
        (setting, side, paper)
        for setting, printed in TABLE_1.items()
        for side, paper in zip(SIDES, printed, strict=True)
    ]
    publish("changepoint-table-1", pd.DataFrame(parallel_map(cell, None, tasks, n_jobs=-1)))


if __name__ == "__main__":
    main()
