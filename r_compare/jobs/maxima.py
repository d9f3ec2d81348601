"""Return levels at gauged and ungauged sites: Swiss rain, US heat and UK floods.

The parts are "scores" and "speed". The second fits mgcv's gevlss, which takes a minute or two.
"""

import time
from typing import NamedTuple

import numpy as np
import pandas as pd

import statera as st
from r_compare.data import read_external
from r_compare.figures import publish
from r_compare.options import named
from statera._r import session

FOLDER = "../benchmarks/maxima"
FOLDS = range(4)
WORST_SCORE = 15
COVARIATES = {
    "swiss": "elev_km",
    "ushcn": "elev_km",
    "uk": "log_area + inv_saar + log_farl + bfi2 + urbext",
}
LINKS = {"swiss": "identity", "ushcn": "identity", "uk": "log"}
TITLES = {"swiss": "Swiss rain", "ushcn": "US heat", "uk": "UK floods"}

# The peer's call: a smooth of the coordinates in the location and in the scale.
GEVLSS = """
gevlss_seconds <- function(data, covariates) {
  right <- c(covariates, "s(x_km, y_km)")
  formulas <- list(reformulate(right, "value"), reformulate(right), ~1)
  used <- system.time(mgcv::gam(formulas, data = data, family = mgcv::gevlss(), method = "REML"))
  used[["user.self"]] + used[["sys.self"]]
}
"""


class Split(NamedTuple):
    train: pd.DataFrame
    gauged: pd.DataFrame
    ungauged: pd.DataFrame


def split(name: str, fold: int) -> Split:
    """Train on three quarters of the stations in every other year, and test on the other years."""
    stations = read_external(f"{FOLDER}/{name}_stations.csv.gz")
    data = read_external(f"{FOLDER}/{name}_maxima.csv.gz").merge(stations, on="station")
    # Floods are scored in units of their river's median, which the fit does not see.
    data["unit"] = data.groupby("station")["value"].transform("median") if name == "uk" else 1.0
    seen, past = data["fold"] != fold, data["year"] % 2 == fold % 2
    return Split(data[seen & past], data[seen & ~past], data[~seen & ~past])


def fit(name: str, train: pd.DataFrame) -> st.tail.GevResult:
    """One call for all three sets, apart from the covariates and the link."""
    formula = f"value ~ {COVARIATES[name]} + spatial(x_km, y_km) + (1 | station)"
    return st.tail.gev_regression(formula, train, link=LINKS[name], cluster="year")


def score(model: st.tail.GevResult, test: pd.DataFrame) -> dict[str, float]:
    log_density = model.log_density(test) + np.log(test["unit"])
    passed = [
        test["value"] > model.quantile(0.98, test, average=x)["quantile"] for x in (True, False)
    ]
    return {
        "rows": len(test),
        "log_score": np.minimum(-log_density, WORST_SCORE).mean(),
        "impossible": (np.exp(log_density) == 0).sum(),
        "violations": passed[0].sum(),
        "plain_violations": passed[1].sum(),
    }


def all_scores() -> pd.DataFrame:
    rows = []
    for name in COVARIATES:
        for fold in FOLDS:
            parts = split(name, fold)
            model = fit(name, parts.train)
            for task in ("gauged", "ungauged"):
                cell = {"data": name, "task": task, "fold": fold}
                rows.append(cell | score(model, getattr(parts, task)))
    return pd.DataFrame(rows)


def beside_peers(ours: pd.DataFrame) -> pd.DataFrame:
    """On the folds for which every peer has a score."""
    peers, rows = read_external(f"{FOLDER}/peers.csv"), []
    for (name, task), own in ours.groupby(["data", "task"], sort=False):
        cell = peers[(peers["data"] == name) & (peers["task"] == task)]
        folds = cell.loc[cell["method"] == "gevlss", "fold"]
        means = cell[cell["fold"].isin(folds)].groupby("method")["log_score"].mean()
        best = means.drop("kriged_moments").idxmin()
        rows.append(
            {
                "Data": TITLES[name],
                "Sites": task,
                "Folds": ", ".join(map(str, folds)),
                "statera": f"{own.loc[own['fold'].isin(folds), 'log_score'].mean():.3f}",
                "Best peer": f"{means[best]:.3f} ({best})",
                "mgcv": f"{means['gevlss']:.3f}",
                "Kriged moments": f"{means['kriged_moments']:.3f}",
            }
        )
    return pd.DataFrame(rows)


def by_fold(ours: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for (name, task), own in ours.groupby(["data", "task"], sort=False):
        expected = 0.02 * own["rows"].sum()
        rows.append(
            {"Data": TITLES[name], "Sites": task}
            | {f"Fold {k}": f"{x:.3f}" for k, x in zip(own["fold"], own["log_score"], strict=True)}
            | {
                "Zero densities": int(own["impossible"].sum()),
                "Violations": f"{own['violations'].sum() / expected:.2f}",
                "Without averaging": f"{own['plain_violations'].sum() / expected:.2f}",
            }
        )
    return pd.DataFrame(rows)


def speed() -> pd.DataFrame:
    """CPU seconds of one fit on fold 0."""
    rows = []
    for name, covariates in COVARIATES.items():
        train = split(name, 0).train
        started = time.process_time()
        fit(name, train)
        ours = time.process_time() - started
        # gevlss has no scale that follows the location, so it gets the log of the floods.
        given = train.assign(value=np.log(train["value"].clip(1e-3))) if name == "uk" else train
        arguments = {"data": given, "covariates": np.array(covariates.split(" + "), dtype=object)}
        theirs = session.run_code(GEVLSS, "gevlss_seconds", arguments, ["mgcv"]).value.item()
        row = {"Data": TITLES[name], "Maxima": f"{len(train):,}", "statera, s": ours}
        rows.append(row | {"gevlss, s": theirs, "Ratio": theirs / ours})
    return pd.DataFrame(rows)


def main() -> None:
    parts = named(["scores", "speed"])
    if "scores" in parts:
        ours = all_scores()
        publish("maxima-scores", beside_peers(ours))
        publish("maxima-folds", by_fold(ours))
    if "speed" in parts:
        publish("maxima-speed", speed())


if __name__ == "__main__":
    main()
