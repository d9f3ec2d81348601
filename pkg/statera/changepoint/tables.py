"""The tables and lines of text in which a result is read."""

import numpy as np
import pandas as pd

from statera._core.errors import listing
from statera._core.types import IntArray
from statera.changepoint.calibrated.scan import interval
from statera.changepoint.inputs import Record
from statera.changepoint.likelihood.segments import SegmentFit
from statera.changepoint.local.adjustments import Adjustments
from statera.changepoint.local.search import LocalChanges, Step
from statera.changepoint.models import Candidate
from statera.changepoint.settings import Settings

TIME_COLUMNS = ["time", "lower_time", "upper_time"]


def segment_tables(
    chosen: list[SegmentFit], candidates: list[Candidate]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Estimates and standard errors, one row per segment."""
    names = [name for each in candidates for name in each.mean_names]
    for each in candidates:
        names += [*each.covariance_names, *["range"] * (each.covariance == "cressie-huang")]
    names = list(dict.fromkeys(names))
    rows = [
        {"start": fit.start, "end": fit.end, "model": fit.likelihood.candidate.name}
        | fit.estimates()
        | {"cl": fit.cl}
        for fit in chosen
    ]
    errors = [fit.standard_errors() for fit in chosen]
    return (
        pd.DataFrame(rows, columns=["start", "end", "model", *names, "cl"]),
        pd.DataFrame([[row.get(name, np.nan) for name in names] for row in errors], None, names),
    )


def placed(times: pd.Index, positions: IntArray, lower: IntArray, upper: IntArray) -> pd.DataFrame:
    """Changes with their intervals, each as a count of rows and as the last row's label."""
    times = times.to_flat_index()
    columns = {"position": positions, "time": times[positions - 1], "lower": lower, "upper": upper}
    return pd.DataFrame(columns | {"lower_time": times[lower - 1], "upper_time": times[upper - 1]})


def local_table(record: Record, local: LocalChanges | None) -> pd.DataFrame:
    steps = [] if local is None else local.steps
    scales = np.zeros(0) if local is None else local.scales
    rows = [
        (x.position, *np.add(x.start, interval(x.heights, x.position - x.start, 0.05)))
        for x in steps
    ]
    table = placed(record.times, *np.array(rows, np.int64).reshape(-1, 3).T)
    sites = [record.sites[np.sort(record.used[x.sites])].tolist() for x in steps]
    table.insert(2, "sites", pd.Series(sites, dtype=object))
    table.insert(3, "shift", np.array([x.shift * scales[x.sites].mean() for x in steps], float))
    table.insert(4, "pvalue", np.array([x.pvalue for x in steps], float))
    return table.assign(own_shift=np.array([_own_shift(record, x) for x in steps], float))


def _own_shift(record: Record, step: Step) -> float:
    """The mean of the sites' own changes in level, whatever their neighbours did."""
    values = np.ma.masked_invalid(record.values[:, record.used[step.sites]])
    after = values[step.position : step.end].mean(axis=0)
    before = values[step.start : step.position].mean(axis=0)
    return float(np.ma.filled((after - before).mean(), np.nan))


def site_table(record: Record, adjustments: Adjustments) -> pd.DataFrame:
    effects = np.full((len(record.sites), 2), np.nan)
    _, levels, scales = adjustments
    effects[record.used] = [0, 1] if levels is None else np.transpose([levels, scales])
    return pd.DataFrame(effects, record.sites, ["level", "scale"])


def abridged(changes: pd.DataFrame, dated: bool) -> pd.DataFrame:
    """For the summary: rows or times, but not both, and only the first few sites."""
    table = changes.drop(columns=["lower", "upper"] if dated else TIME_COLUMNS, errors="ignore")
    if "sites" in table:
        table["sites"] = [listing(sites, 3) for sites in table["sites"]]
    return table


def describe(positions: IntArray, times: pd.Index | None) -> str:
    if len(positions) == 0:
        return "none"
    text = [f"{row:,}" for row in positions]
    if times is not None:
        labels = times if isinstance(times, pd.MultiIndex) else times.astype(str)
        text = [f"{row} ({label})" for row, label in zip(text, labels, strict=True)]
    return f"{len(positions)}, after row{'s' * (len(positions) > 1)} " + "; ".join(text)


def record_facts(record: Record, settings: Settings, neighbours: float) -> dict[str, object]:
    n_times = len(record.values)
    n_sites = len(record.used)
    missing = np.isnan(record.values[:, record.used]).sum()
    unit = "sites" if record.spatial else "series"
    facts: dict[str, object] = {
        "Record": f"{n_times:,} times, {n_sites:,} {unit}, {missing:,} values missing"
    }
    if n_sites < len(record.sites):
        left_out = record.sites.delete(record.used)
        facts["Sites left out"] = f"{len(left_out):,} empty or constant: {listing(left_out)}"
    in_space = (
        f", distance up to {settings.max_distance:.4g}"
        + " km" * (settings.metric == "geodesic")
        + " (default)" * settings.distance_is_default
        + f", {neighbours:.1f} neighbours a site"
    )
    return facts | {"Pairs": f"lag up to {settings.max_lag}" + in_space * record.spatial}


def search_facts(
    settings: Settings, pvalues: pd.Series, weight: float, n_fits: int, n_local: int
) -> dict[str, object]:
    if not settings.searched:
        return {"Search": "none: the positions were given"}
    lengths = f"segments of {settings.min_length:,} rows or more"
    if settings.penalty != "calibrated":
        grid = f" on a grid of step {settings.step}, refined" * (settings.step > 1)
        return {
            "Penalty": f"{settings.penalty}, with C = {weight:.4g}",
            "Search": f"{settings.search}{grid}; {lengths}; {n_fits:,} fits",
        }
    facts: dict[str, object] = {
        "Local changes": (n_local or "none") if settings.local else "not sought",
        "Penalty": f"calibrated at alpha = {settings.level:g}; {lengths}",
        "p-value, no change": float(pvalues.iloc[0]),
    }
    if len(pvalues) > 1 and pvalues.iloc[-1] > settings.level:
        facts["p-value, one change more"] = float(pvalues.iloc[-1])
    return facts


def notes(
    settings: Settings,
    held: list[str],
    segments: pd.DataFrame,
    bse: pd.DataFrame,
    sites: pd.DataFrame,
    n_local: int,
) -> list[str]:
    found = []
    if n_local:
        found.append(
            "A local shift is relative to the other sites, so it can also mean that they moved the "
            "other way. own_shift is the change in the named sites' own values."
        )
    if settings.added_trend:
        found.append("Lines fit better than steps, so each segment has a trend (see trend=).")
    if settings.searched and settings.penalty != "calibrated":
        found.append(
            "This penalty does not control false changes when values are strongly "
            'correlated; penalty="calibrated" does.'
        )
    if sites["level"].abs().max() > 0:
        found.append("Each site has its own level and scale (site_effects); segments are for all.")
    if held:
        found.append(f"Held fixed: {', '.join(held)}.")
    errors = bse.drop(columns=held)
    if (errors.isna() & segments[errors.columns].notna()).any(axis=None):
        found.append(
            "An estimate without a standard error is fixed, at the edge of its space, or not "
            "determined on its own."
        )
    return found
