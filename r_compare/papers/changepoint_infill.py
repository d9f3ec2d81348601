"""Table S.8 of Zhao, Ma, Ng and Yau: a fixed square, sampled ever more densely."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import statera as st
from r_compare.figures import publish
from r_compare.options import runs
from r_compare.papers._changepoint_runs import (
    BASE,
    records,
    search_again,
    shares,
    shifted,
    slashed,
)
from statera._core.parallel import parallel_map
from statera._core.types import FloatArray
from statera.changepoint import grid_coords
from statera.changepoint.likelihood.penalties import Penalty

GRIDS = ((6, 1.0), (9, 0.6), (11, 0.5), (13, 0.4), (26, 0.2))
PLAIN_C = 2 + 3 * 4  # with lag 1 and four neighbours
OPTIONS: dict[str, Any] = {"mean": "zero", "max_distance": 2, "penalty": "infill"}
# Changes in phi and rho: percent with 0, 1 and more changes, for each of GRIDS.
TABLE_S8 = {
    (0, 0): ((100, 0, 0),) * 5,
    (0.2, 0): ((74, 25, 1), (69, 31, 0), (58, 40, 3), (55, 45, 0), (39, 61, 0)),
    (0.3, 0): ((32, 66, 3), (8, 91, 1), (3, 96, 1), (3, 97, 0), (0, 100, 0)),
    (0, 0.6): ((92, 8, 0), (79, 20, 1), (61, 39, 0), (45, 55, 0), (12, 88, 0)),
    (0, 1.0): ((30, 69, 1), (23, 77, 0), (10, 90, 0), (4, 96, 0), (0, 100, 0)),
    (0.2, 0.2): ((67, 32, 1), (39, 61, 0), (28, 72, 0), (19, 81, 0), (6, 94, 0)),
    (0.3, 0.3): ((23, 78, 0), (6, 94, 0), (2, 97, 1), (0, 100, 0), (0, 100, 0)),
}


def break_even_factor(fit: st.changepoint.ChangePoints) -> float:
    """The multiple of C at which the best single change just pays for itself."""
    n_sites = len(fit._record.used)
    free, plain = Penalty(0.0, n_sites, (3,)), Penalty(PLAIN_C, n_sites, (3,))
    found = search_again(fit, 10, 1, penalty=free)
    row = found.positions(1)[0]
    price = plain.of_segment(0, np.array([row, 100 - row])).sum() - plain.of_segment(0, 100)
    return float((found.criterion[0] - found.criterion[1]) / price)


def squared_correlations(coords: FloatArray) -> float:
    """S / ESS with each correlation squared, under the first regime's true range."""
    return float(np.exp(-2 * cdist(coords, coords) / BASE["rho"]).sum() / len(coords))


def cell(_: None, task: tuple[Any, ...]) -> dict[str, Any]:
    coords, change, paper = task
    found, weights, break_even = [], [], []
    for y, _ in records("table S.8", runs(300), 100, coords, shifted(*change)):
        fit = st.changepoints(y, coords, **OPTIONS)
        found.append(len(fit.positions))
        weights.append(fit.penalty_weight)
        break_even.append(break_even_factor(fit))
    bound = {0: "at most ", 100: "at least "}.get(paper[0], "")
    needed, squared = np.quantile(break_even, paper[0] / 100), squared_correlations(coords)
    return {
        "δφ": change[0],
        "δρ": change[1],
        "S": len(coords),
        "Paper": slashed(paper),
        '"infill"': slashed(shares(found)),
        "S / ESS": f"{np.mean(weights) / PLAIN_C:.1f}",
        "Factor that gives the paper's rate": f"{bound}{needed:.1f}",
        "Squared factor": f"{squared:.1f}",
        "Under it, 0 / any": slashed(shares(np.greater(break_even, squared).astype(int), 1)),
    }


def main() -> None:
    tasks = [
        (grid_coords(side, spacing=spacing), change, paper)
        for change, printed in TABLE_S8.items()
        for (side, spacing), paper in zip(GRIDS, printed, strict=True)
    ]
    publish("changepoint-table-s8", pd.DataFrame(parallel_map(cell, None, tasks, n_jobs=-1)))


if __name__ == "__main__":
    main()
