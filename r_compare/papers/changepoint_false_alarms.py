"""False alarms and over-segmentation under strong dependence: "calibrated" beside "mdl"."""

import numpy as np
import pandas as pd

import statera as st
from r_compare.figures import publish
from r_compare.papers._changepoint_runs import percent, records, runs, shares, slashed
from statera.changepoint import grid_coords

SETTINGS = ((-0.5, 0.6), (0.8, 0.6), (-0.5, 1.6), (0.1, 3), (-0.5, 3))
STRONG = {"phi": 0.1, "rho": 3}
CHANGES = {
    "φ to 0.4": [STRONG, STRONG | {"phi": 0.4}],
    "σ² to 2": [STRONG, STRONG | {"sigma2": 2}],
    "μ to 1": [STRONG, STRONG | {"mu": 1}],
    "μ to 1.5, 0 and 1.5": [STRONG, STRONG | {"mu": 1.5}] * 2,
}


def false_alarms() -> None:
    coords, rows = grid_coords(8), []
    for phi, rho in SETTINGS:
        row: dict[str, object] = {"φ": phi, "ρ": rho}
        for mean in ("zero", "constant"):
            data = records(mean, runs(1000), 100, coords, [{"phi": phi, "rho": rho}])
            fits = (st.changepoints(y, coords, mean=mean, max_distance=2, seed=s) for y, s in data)
            found = np.array([(len(fit.mdl_positions), len(fit.positions)) for fit in fits]) > 0
            row[f'"mdl", {mean} mean'] = percent(found[:, 0])
            row[f'"calibrated", {mean} mean'] = percent(found[:, 1])
        rows.append(row)
        print(*row.values(), flush=True)
    publish("changepoint-false-alarms", pd.DataFrame(rows))


def real_changes() -> None:
    coords, rows = grid_coords(8), []
    for name, regimes in CHANGES.items():
        data = records("changes", runs(200), 100, coords, regimes)
        fits = [st.changepoints(y, coords, max_distance=2, seed=seed) for y, seed in data]
        truth = np.arange(1, len(regimes)) * 100 // len(regimes)
        row = {"Change": name}
        for label, attribute in (('"mdl"', "mdl_positions"), ('"calibrated"', "positions")):
            excess = [np.sign(len(getattr(fit, attribute)) - len(truth)) + 1 for fit in fits]
            row[label] = slashed(shares(excess))
        errors = [abs(fit.positions - truth) for fit in fits if len(fit.positions) == len(truth)]
        rows.append(row | {"Median error, rows": f"{np.median(errors):g}"})
    publish("changepoint-real-changes", pd.DataFrame(rows))


def main() -> None:
    real_changes()
    false_alarms()


if __name__ == "__main__":
    main()
