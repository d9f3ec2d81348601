"""Table S.8 of Zhao, Ma, Ng and Yau: a fixed square, sampled ever more densely."""

from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.figures import publish
from r_compare.papers._changepoint_runs import records, runs, shares, shifted, slashed
from statera._core.types import FloatArray
from statera.changepoint import grid_coords
from statera.changepoint.detect import segment_fits
from statera.changepoint.penalties import Penalty
from statera.changepoint.search import Search, SegmentCosts

GRIDS = ((6, 1.0), (9, 0.6), (11, 0.5), (13, 0.4), (26, 0.2))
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
    fits = segment_fits(fit._record, fit._settings)
    whole, n_sites = fits.fit(0, 100, 0), len(fit._record.used)
    free, plain = Penalty(0.0, n_sites, (3,)), Penalty(fits.pairs.uses.mean(), n_sites, (3,))
    costs = SegmentCosts([whole.likelihood], [whole.optimum.theta], free)
    found = Search(costs, 10, 1, False, 1, None, False).coarse
    row = found.positions(1)[0]
    price = plain.of_segment(0, np.array([row, 100 - row])).sum() - plain.of_segment(0, 100)
    return float((found.criterion[0] - found.criterion[1]) / price)


def cell(coords: FloatArray, change: tuple[float, float], paper: tuple[int, ...]) -> dict[str, Any]:
    data = records("table S.8", runs(100), 100, coords, shifted(*change))
    fits = [st.changepoints(y, coords, **OPTIONS) for y, _ in data]
    plain = 2 + 3 * 4  # C, with lag 1 and four neighbours
    needed = np.quantile([break_even_factor(fit) for fit in fits], paper[0] / 100)
    bound = {0: "at most ", 100: "at least "}.get(paper[0], "")
    return {
        "δφ": change[0],
        "δρ": change[1],
        "S": len(coords),
        "Paper": slashed(paper),
        '"infill"': slashed(shares([len(fit.positions) for fit in fits])),
        "S / ESS": f"{np.mean([fit.penalty_weight for fit in fits]) / plain:.1f}",
        "Factor that gives the paper's rate": f"{bound}{needed:.1f}",
    }


def main() -> None:
    rows = [
        cell(grid_coords(side, spacing=spacing), change, paper)
        for change, printed in TABLE_S8.items()
        for (side, spacing), paper in zip(GRIDS, printed, strict=True)
    ]
    publish("changepoint-table-s8", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
