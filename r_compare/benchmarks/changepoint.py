"""Change points: the default call's time and memory; and the published search, beside R."""

import time
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter

import statera as st
from r_compare.figures import publish
from r_compare.options import named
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


def _daily() -> dict[str, Any]:
    """Twelve years at 70 scattered stations, with a change in level and a later one in variance."""
    coords = np.random.default_rng(1).uniform(0, 8, (70, 2))
    calm = {"phi": 0.6, "rho": 2.0}
    regimes = [calm, calm | {"mu": 1.5}, calm | {"mu": 1.5, "sigma2": 1.5}]
    return {"y": simulate_field([1500, 1700, 1200], coords, regimes, seed=1), "coords": coords}


def _warming_grid() -> dict[str, Any]:
    """240 years of 37 x 49 cells that warm steadily, at uneven rates."""
    noise = np.random.default_rng(1).normal(size=(240, 37, 49))
    smooth = gaussian_filter(noise, (0, 2, 2))
    lat, lon = np.indices((37, 49))
    rates = 5 + 2 * np.sin(lat / 4) * np.cos(lon / 6)
    return {"y": smooth / smooth.std() + 0.1 * noise + np.arange(240)[:, None, None] / 240 * rates}


def default() -> None:
    cases = {
        "100 times, 100 sites; a change after 50": grid_case(10, 100),
        "100 times, 3,600 sites; a change after 50": grid_case(60, 100),
        "4,400 days, 70 stations; changes after 1,500 and 3,200": _daily(),
        "240 years, 1,813 cells; steady, uneven warming": _warming_grid(),
    }
    st.changepoints(**grid_case(3, 30))  # loads SciPy's modules
    rows = []
    for name, case in cases.items():
        began = time.process_time()
        fit = st.changepoints(**case)
        spent = time.process_time() - began
        memory = peak_bytes(partial(st.changepoints, **case)) / case["y"].nbytes
        found = ", ".join(map(str, fit.positions)) or "none"
        rows.append((name, spent, memory, found, len(fit.local_changes)))
    columns = ["Record", "CPU seconds", "Memory / data", "Changes after row", "Local changes"]
    publish("changepoint-default", pd.DataFrame(rows, columns=columns))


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


def published() -> None:
    publish("changepoint-beside-r", beside_r(grid_case(10, 100), 4))
    publish("changepoint-times", growth_in_time())


def main() -> None:
    parts = {each.__name__: each for each in (default, published)}
    for name in named(parts):
        parts[name]()


if __name__ == "__main__":
    main()
