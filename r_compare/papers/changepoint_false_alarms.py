"""False alarms of equation 8 under strong dependence. The trials have those of the default."""

from typing import Any

import pandas as pd

import statera as st
from r_compare.figures import publish
from r_compare.options import runs
from r_compare.papers._changepoint_runs import percent, records
from statera.changepoint import grid_coords

SETTINGS = ((-0.5, 0.6), (0.8, 0.6), (-0.5, 1.6), (0.1, 3), (-0.5, 3))


def main() -> None:
    coords, rows = grid_coords(8), []
    for phi, rho in SETTINGS:
        row: dict[str, object] = {"φ": phi, "ρ": rho}
        for mean in ("zero", "constant"):
            data = records(mean, runs(1000), 100, coords, [{"phi": phi, "rho": rho}])
            options: dict[str, Any] = {"mean": mean, "max_distance": 2, "penalty": "mdl"}
            found = [len(st.changepoints(y, coords, **options).positions) > 0 for y, _ in data]
            row[f'"mdl", {mean} mean'] = percent(found)
        rows.append(row)
        print(*row.values(), flush=True)
    publish("changepoint-false-alarms", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
