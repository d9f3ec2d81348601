"""Autocorrelograms against this project's literal R transcription; no R package has the method."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statera._core.errors import DataWarning, silenced
from statera._core.memory import require_memory
from statera._core.types import IntArray
from statera._r import session
from statera._r.comparison import Comparison, Row, weigh
from statera.pointprocess.cross_results import CrossCorrelogram
from statera.pointprocess.events.binning import MOST_KEPT_EVENTS, REASONS
from statera.pointprocess.events.durations import DAY, on_clock
from statera.pointprocess.events.slicing import MISSING, MONTH
from statera.pointprocess.fit.inference import batches, draw_orders, strata
from statera.pointprocess.fit.records import Covariate, Source
from statera.pointprocess.grouped_results import GroupedCorrelograms
from statera.pointprocess.results import Correlogram

SCRIPTS = [Path(__file__).with_name(f"{part}.R") for part in ("binning", "moments", "check")]
COUNTERPART = "this project's literal R transcription of the formulas"
_OPTIONS = (
    "max_lag",
    "level",
    "method",
    "degree",
    "seasons",
    "cycles",
    "centred",
    "automatic_bins",
)
_DROPPED = (*REASONS, "in unobserved periods")
# R's glm stops a little short of the optimum, and everything else inherits that.
_CLOSE: dict[str, Any] = {"rtol": 1e-7, "atol": 1e-9}
_DERIVED: dict[str, Any] = {"rtol": 1e-5, "atol": 1e-7}
_CHANCE: dict[str, Any] = {"rtol": 1e-4, "atol": 1e-290}


def _events(source: Source) -> dict[str, Any] | None:
    """Ticks are counted from near the first event, so that R's doubles hold them exactly."""
    raw = source.events
    if raw is None or "time" not in raw:
        return raw
    rules, known = raw["rules"], raw["time"] != MISSING
    step = DAY * rules["scale"] if rules["kind"] == "clock" else rules["length"]
    origin = 0 if rules["kind"] == "months" else int(np.median(raw["time"][known])) // step * step
    sizes = {key: float(rules[key]) for key in ("length", "opens", "closes", "scale")}
    sizes |= {"origin": float(origin // rules["scale"]), "months": rules["length"] // MONTH}
    return raw | {
        "time": np.where(known, raw["time"] - origin, np.nan),
        "rules": rules | sizes,
        "ends": {key: x if x is None else float(x - origin) for key, x in raw["ends"].items()},
    }


def _orders(source: Source) -> IntArray:
    """The fit's own permutations, counted from 1; fresh ones if it did not store its seed."""
    periods, n_boot, groups = len(source.counts), source.plan.n_boot or 0, strata(source.plan)
    require_memory(40.0 * periods * n_boot, "Sending the permutations to R", "Lower n_boot.")
    tasks = batches(source.moments, n_boot, source.entropy)
    return 1 + np.vstack([draw_orders(periods, groups, task) for task in tasks])


def _series(source: Source, part: Sequence[str] = (), tested: bool = True) -> dict[str, Any]:
    plan, index = source.plan, source.counts.index
    series = {name: getattr(plan, name) for name in _OPTIONS}
    series |= {"observed": plan.observed.copy(), "grid": np.array(plan.grid)}
    series["monthly"] = plan.exposure is not None
    series["covariates"] = [] if plan.covariates is None else list(plan.covariates.to_numpy().T)
    if isinstance(index, pd.DatetimeIndex):
        series["starts"] = on_clock(index).to_numpy().astype("M8[s]").astype(float)
    if tested and plan.method == "permutation":
        series["orders"] = _orders(source)
    if source.events is None:
        return series | {"counts": source.counts.to_numpy()}
    for end, at in (("first", 0), ("last", -1)):  # R must find these for itself
        series["observed"][at] |= plan.centred and end in part and not _lacks_covariate(source, at)
    return series | {"group": source.group}


def _lacks_covariate(source: Source, at: int) -> bool:
    covariates = source.plan.covariates
    return covariates is not None and bool(covariates.iloc[at].hasnans)


def _run(function: str, arguments: dict[str, Any], sources: Sequence[Source]) -> session.RRun:
    spatial = any(x.events is not None and len(x.events["axes"]) == 2 for x in sources)
    return session.run_script(SCRIPTS, function, arguments, ["spatstat.geom"] * spatial)


def _notes(sources: Sequence[Source]) -> list[str]:
    if all(source.events is not None for source in sources):
        return []
    return [
        "R starts from the counts, as the fit was given no events, or more than the "
        f"{MOST_KEPT_EVENTS:,} that it keeps."
    ]


def _test_rows(fit: Correlogram, source: Source, r: dict[str, Any]) -> list[Row]:
    ours = np.append(fit.pvalues, fit.portmanteau.pvalue)
    theirs = np.append(r["pvalues"], r["joint"][1])
    rows = [weigh("portmanteau statistic", fit.portmanteau.statistic, r["joint"][0], **_CLOSE)]
    if _lost_its_seed(source):
        noise, middle = 2 / (source.plan.n_boot or 1), np.nan_to_num(ours + theirs) / 2
        limit = 4.5 * np.sqrt(middle * (1 - middle) * noise) + 3 * noise
        return [*rows, weigh("p-values, from other permutations", ours, theirs, atol=limit)]
    return [
        *rows,
        weigh("permutations keep to their strata", True, r["valid"]),
        weigh("bounds", fit.bounds, r["bounds"], **_DERIVED),
        weigh("bound", fit.bound, _first(r["bounds"]), **_DERIVED),
        weigh("p-values", ours[:-1], theirs[:-1], **_CHANCE),
        weigh("portmanteau p-value", ours[-1], theirs[-1], **_CHANCE),
    ]


def _lost_its_seed(source: Source) -> bool:
    return source.plan.method == "permutation" and source.entropy is None


def _first(values: np.ndarray) -> float:
    return float(values[~np.isnan(values)][0])


def _rows(fit: Correlogram, source: Source, r: dict[str, Any]) -> list[Row]:
    with silenced(DataWarning):  # of zero products, which R must match too
        gammas = [fit.gamma(lag) for lag in [0, *fit.acf.dropna().index]]
    members = [0 if x is None else 1 + fit.bins.get_loc(x) for x in fit.merged_into]
    derived, slopes = r["intervals"], np.reshape(r["effects"], (-1, 4))
    rows = [
        weigh("counts", fit.counts, r["counts"]),
        weigh("observed periods", [*fit.observed, fit.nobs], [*r["observed"], sum(r["observed"])]),
        weigh("merged bins", members, r["members"]),
        weigh("expected counts", fit.expected.dropna(), r["expected"], **_DERIVED),
        weigh("Gamma", gammas, r["gammas"], **_CLOSE),
        weigh("autocorrelations", fit.acf, r["acf"], **_CLOSE),
        weigh("signed autocorrelations", fit.signed, r["signed"], **_CLOSE),
        weigh("level", fit.level, r["level"]),
        *_test_rows(fit, source, r),
        weigh("partial autocorrelations", fit.pacf, derived["pacf"], **_DERIVED),
        weigh("their bounds", fit.pacf_bounds, derived["pacf_bounds"], **_DERIVED),
        weigh("order", fit.order, derived["order"]),
    ]
    for kind in ("acf", "signed", "partial"):
        rows.append(weigh(f"intervals, {kind}", fit.conf_int(kind=kind), derived[kind], **_DERIVED))
    if len(slopes) or len(fit.effects):
        effect, se = slopes[:, 0], np.nan_to_num(slopes[:, 1])
        rows += [
            weigh("effects", fit.effects["effect"], effect, rtol=1e-6, atol=1e-6 * se),
            weigh("their errors, and ccf", fit.effects[["se", "ccf"]], slopes[:, 1:3], rtol=1e-5),
            weigh("their p-values", fit.effects["pvalue"], slopes[:, 3], **_CHANCE),
        ]
    return rows


def _compare(
    whole: Correlogram | GroupedCorrelograms, fits: dict[str, Correlogram], sources: list[Source]
) -> Comparison:
    """Fits from one call, each under the prefix that its rows get."""
    first = next(iter(fits.values()))
    series = [_series(source, first.part_periods) for source in sources]
    run = _run("correlograms", {"raw": _events(sources[0]), "series": series}, sources)
    r, not_checked = run.value, {}
    rows = [
        row._replace(quantity=prefix + row.quantity)
        for (prefix, fit), source, theirs in zip(fits.items(), sources, r["fits"], strict=True)
        for row in _rows(fit, source, theirs)
    ]
    if sources[0].events is None:
        not_checked = {"dropped": "R has only the counts"} if whole.dropped else {}
    elif isinstance(whole, GroupedCorrelograms) or sources[0].group is None:
        rows.append(
            weigh("events dropped", [whole.dropped.get(x, 0) for x in _DROPPED], r["dropped"])
        )
    if _lost_its_seed(sources[0]):
        not_checked |= dict.fromkeys(("bound", "bounds"), "random, and the seed was not stored")
    if isinstance(whole, GroupedCorrelograms):
        rows += _table_rows(whole, r["fits"], _lost_its_seed(sources[0]))
    return Comparison(COUNTERPART, rows, [run], whole.seconds, _notes(sources), not_checked)


def _table_rows(
    grouped: GroupedCorrelograms, fits: list[dict[str, Any]], random: bool
) -> list[Row]:
    """The tables of all groups, which users read in place of each group's own numbers."""
    r = {
        name: np.column_stack([fit[name] for fit in fits])
        for name in ("acf", "signed", "bounds", "pvalues")
    }
    rows = [
        weigh("table of counts", grouped.counts, np.vstack([fit["counts"] for fit in fits])),
        weigh("table of autocorrelations", grouped.acf, r["acf"], **_CLOSE),
        weigh("table of signed autocorrelations", grouped.signed, r["signed"], **_CLOSE),
    ]
    if random:
        return rows
    return [
        *rows,
        weigh("table of bounds", grouped.bounds, r["bounds"], **_DERIVED),
        weigh("first bounds", grouped.bound, list(map(_first, r["bounds"].T)), **_DERIVED),
        weigh("table of p-values", grouped.pvalues, r["pvalues"], **_CHANCE),
    ]


def compare_series(fit: Correlogram, source: Source) -> Comparison:
    """See `Correlogram.compare_r`."""
    return _compare(fit, {"": fit}, [source])


def compare_groups(grouped: GroupedCorrelograms, sources: list[Source]) -> Comparison:
    """See `GroupedCorrelograms.compare_r`."""
    return _compare(grouped, {f"{group}: ": fit for group, fit in grouped.fits.items()}, sources)


def compare_cross(
    cross: CrossCorrelogram, first: Source, second: Source | Covariate, by_component: bool
) -> Comparison:
    """See `CrossCorrelogram.compare_r`."""
    sources = [side for side in (first, second) if isinstance(side, Source)]
    arguments: dict[str, Any] = {
        "raws": list(map(_events, sources)),
        "series": [_series(source, tested=False) for source in sources],
        "covariate": second.values.to_numpy() if isinstance(second, Covariate) else None,
        "lags": cross.ccf.index.to_numpy(),
        "by_component": by_component,
    }
    if cross.method == "permutation":
        arguments["orders"] = _orders(first)
    run = _run("cross_correlogram", arguments, sources)
    r, gammas = run.value, [cross.gamma(lag) for lag in cross.ccf.dropna().index]
    rows = [
        weigh("Gamma", gammas, r["gammas"], **_CLOSE),
        weigh("cross-correlations", cross.ccf, r["ccf"], **_CLOSE),
        weigh("signed cross-correlations", cross.signed, r["signed"], **_CLOSE),
        weigh("variance inflation", cross.inflation, r["inflation"], **_CLOSE),
        weigh("level", cross.level, r["level"]),
        weigh("bounds", cross.bounds, r["bounds"], **_DERIVED),
        weigh("p-values", cross.pvalues, r["pvalues"], **_CHANCE),
        weigh("joint p-value", cross.pvalue, r["pvalue"], **_CHANCE),
    ]
    if cross.method == "permutation":
        rows.append(weigh("permutations keep to their strata", True, r["valid"]))
    return Comparison(COUNTERPART, rows, [run], cross.seconds, _notes(sources))
