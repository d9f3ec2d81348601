"""Change points: time beside the R transcription, and growth in S and T."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.data import MissingData
from r_compare.figures import publish
from r_compare.papers._changepoint_data import midwest
from r_compare.timing import median_seconds, peak_bytes
from statera._r import session
from statera.changepoint import grid_coords, simulate_field
from statera.changepoint.r.check import SCRIPT, problem_of


def grid_case(side: int, n_times: int) -> dict[str, Any]:
    """Table 1's setting, with phi going from -0.5 to -0.3 halfway."""
    coords, regimes = grid_coords(side), [{"phi": phi, "rho": 0.6} for phi in (-0.5, -0.3)]
    y = simulate_field([n_times // 2] * 2, coords, regimes, seed=1)
    return {"y": y, "coords": coords, "mean": "zero", "max_distance": 1}


def seconds(case: dict[str, Any], **options: Any) -> float:
    options = {"penalty": "mdl", "seed": 1} | options
    return median_seconds(partial(st.changepoints, **case, **options), most=9)


def beside_r(case: dict[str, Any], n_sampled: int) -> pd.DataFrame:
    """R fits a random sample of the search's segments; its total is extrapolated from them."""
    fit = st.changepoints(**case, penalty="mdl")
    n_times, shortest = len(case["y"]), fit.min_length
    bounds = np.array([0, *range(shortest, n_times - shortest + 1), n_times])
    spans = bounds[np.argwhere(bounds - bounds[:, None] >= shortest)]
    starts, ends = np.random.default_rng(1).choice(spans, n_sampled, replace=False).T
    arguments = problem_of(*fit._analysis()[:2]) | {"starts": starts, "ends": ends}
    each = session.run_script(SCRIPT, "time_fits", arguments, ["mvtnorm"]).value["seconds"]
    ours, theirs = seconds(case), each.mean() * len(spans)
    row = {
        "Segments": f"{len(spans):,}",
        "statera, whole fit, s": ours,
        "R, s a segment": f"{each.mean():.3g} ({n_sampled} timed)",
        "R, whole search, s (extrapolated)": theirs,
        "R / statera": float(f"{theirs / ours:.2g}"),
    }
    return pd.DataFrame([row])


def costs(name: str, case: dict[str, Any]) -> dict[str, Any]:
    mdl, calibrated = seconds(case), seconds(case, penalty="calibrated")
    return {
        "Case": name,
        '"mdl", s': mdl,
        '"mdl" on 2 cores, s': seconds(case, n_jobs=2),
        '"calibrated", s': calibrated,
        '"calibrated" / "mdl"': calibrated / mdl,
        "Peak MB": peak_bytes(partial(st.changepoints, **case, seed=1)) / 1e6,
    }


def growth_in_sites() -> pd.DataFrame:
    sides = np.array([10, 20, 30, 45, 60])
    table = {"S": sides**2}
    for penalty in ("mdl", "calibrated"):
        times = np.array([seconds(grid_case(int(side), 100), penalty=penalty) for side in sides])
        table[f'"{penalty}", s'] = times
        table[f'"{penalty}", µs a site'] = 1e6 * times / sides**2
    return pd.DataFrame(table)


def growth_in_time() -> pd.DataFrame:
    rows = []
    for n_times in (450, 900, 1800, 3600, 7200):
        case = grid_case(10, n_times)
        variants = {
            "Exact": {},
            "Exact, 2 cores": {"n_jobs": 2},
            "PELT": {"search": "pelt"},
            "step=20": {"step": 20},
        }
        fits = {k: st.changepoints(**case, penalty="mdl", **v) for k, v in variants.items()}
        same = len({tuple(fit.positions) for fit in fits.values()}) == 1
        row = {"T": n_times} | {f"{name}, s": fit.seconds for name, fit in fits.items()}
        rows.append(row | {"Same changes": "yes" if same else "no"})
    return pd.DataFrame(rows)


def daily_record() -> pd.DataFrame:
    """Twelve years at 70 scattered stations, with a change in level and a later one in variance."""
    coords, calm = np.random.default_rng(1).uniform(0, 8, (70, 2)), {"phi": 0.6, "rho": 2.0}
    regimes = [calm, calm | {"mu": 1.5}, calm | {"mu": 1.5, "sigma2": 1.5}]
    case = {"y": simulate_field([1500, 1700, 1200], coords, regimes, seed=1), "coords": coords}
    rows = []
    for name, penalty in {"Default": "calibrated", 'Exact search, "mdl"': "mdl"}.items():
        fit = st.changepoints(**case, penalty=penalty, seed=1)
        found = ", ".join(map(str, fit.positions))
        rows.append({"Call": name, "Seconds": fit.seconds, "Changes after row": found})
    return pd.DataFrame(rows)


def main() -> None:
    publish("changepoint-daily", daily_record())
    publish("changepoint-beside-r", beside_r(grid_case(10, 100), 4))
    rows = [costs("T = S = 100", grid_case(10, 100))]
    try:
        rows.append(costs("Precipitation", midwest()))
    except MissingData as error:
        print(f"Skipped the precipitation case: it {error}")
    publish("changepoint-speed", pd.DataFrame(rows))
    publish("changepoint-sites", growth_in_sites())
    publish("changepoint-times", growth_in_time())


if __name__ == "__main__":
    main()
