"""The paper's precipitation analysis, its false alarms with the years shuffled, and Colorado."""

from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.figures import publish
from r_compare.options import runs
from r_compare.papers._changepoint_data import colorado, midwest
from r_compare.papers._changepoint_runs import percent
from statera.changepoint import ChangePoints


def describe(name: str, fit: ChangePoints) -> dict[str, str]:
    changes = "; ".join(f"{row} ({t})" for row, t in zip(fit.positions, fit.times, strict=True))
    pvalue = "" if np.isnan(fit.pvalue) else f"{fit.pvalue:.3f}"
    pvalue = pvalue.replace("0.000", "< 0.001")
    return {
        "Analysis": name,
        "Changes after row": changes or "none",
        "p-value": pvalue,
        "Local changes": str(len(fit.local_changes)) if pvalue else "",
    }


def analyses(case: dict[str, Any]) -> None:
    mdl = st.changepoints(**case, penalty="mdl", seed=1)
    calibrated = st.changepoints(**case)
    # Section S.7.2: hold the covariance, then the mean.
    anomalies = case | {"y": case["y"] - mdl.fittedvalues, "covariates": None, "mean": "zero"}
    pooled = st.changepoints(**anomalies, max_changes=0).segments.loc[0, ["a", "b", "c", "sigma2"]]
    fits = {
        '"mdl"': mdl,
        '"mdl", PELT': st.changepoints(**case, penalty="mdl", search="pelt"),
        '"mdl", covariance held fixed': st.changepoints(**case, penalty="mdl", fixed=pooled),
        '"mdl", segment means removed': st.changepoints(**anomalies, penalty="mdl"),
        '"infill"': st.changepoints(**case, penalty="infill"),
        '"calibrated"': calibrated,
        'Colorado, "mdl"': st.changepoints(**colorado(), penalty="mdl"),
        'Colorado, "calibrated"': st.changepoints(**colorado()),
    }
    publish("changepoint-precipitation", pd.DataFrame([describe(*item) for item in fits.items()]))
    likelihoods(case, mdl.positions.tolist())


def likelihoods(case: dict[str, Any], positions: list[int]) -> None:
    fits = [st.changepoints(**case, positions=each) for each in (positions, [])]
    segments = pd.concat([fit.segments for fit in fits], ignore_index=True)
    table = {
        "Rows": [f"{row.start + 1} to {row.end}" for row in segments.itertuples()],
        "cl": [f"{cl:,.1f}" for cl in segments["cl"]],
        "Range, km": segments["range"],
        "σ²": segments["sigma2"],
    }
    publish("changepoint-precipitation-segments", pd.DataFrame(table))


def shuffled_years(case: dict[str, Any]) -> None:
    """Whether a change is reported hardly depends on the grid, so the search takes a coarse one."""
    rng, found = np.random.default_rng(1), []
    years = case["y"].to_numpy().reshape(60, 12, -1)
    for _ in range(runs(300)):
        y = rng.permutation(years).reshape(720, -1)
        fit = st.changepoints(**(case | {"y": y}), penalty="mdl", step=10, seed=rng)
        found.append(len(fit.positions) > 0)
    table = {"Shuffles": [len(found)], '"mdl"': [percent(found)]}
    publish("changepoint-shuffled-years", pd.DataFrame(table))


def main() -> None:
    case = midwest()
    shuffled_years(case)
    analyses(case)


if __name__ == "__main__":
    main()
