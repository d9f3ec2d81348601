"""Autocorrelograms against this project's literal R transcription; no R package has the method."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statera._core.errors import DataWarning, silenced
from statera._core.memory import require_memory
from statera._core.types import IntArray
from statera._r import session
from statera._r.comparison import Comparison, Row, weigh
from statera.pointprocess.events.binning import MOST_KEPT_EVENTS, REASONS
from statera.pointprocess.events.durations import DAY, on_clock
from statera.pointprocess.events.slicing import MISSING, MONTH
from statera.pointprocess.fit.inference import batches, draw_orders, strata
from statera.pointprocess.fit.records import Covariate, Source
from statera.pointprocess.r.shown import Correlogram, CrossCorrelogram, GroupedCorrelograms

_PARTS = ("binning", "noise", "moments", "time_scale", "check")
SCRIPTS = [Path(__file__).with_name(f"{part}.R") for part in _PARTS]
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
    "robust",
)
_MAIN = ("counts", "autocorrelations", "signed autocorrelations", "p-values", "portmanteau p-value")
_MAIN_OF_GROUPS = ("table of counts", "table of autocorrelations", "table of p-values")
_MAIN_OF_CROSS = ("cross-correlations", "p-values", "joint p-value")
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
    rules = raw["rules"]
    known = raw["time"] != MISSING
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
    periods = len(source.counts)
    n_boot = source.plan.n_boot or 0
    groups = strata(source.plan)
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
        # 4.5 standard errors of the difference of two Monte Carlo p-values, and a few shuffles.
        noise = 2 / (source.plan.n_boot or 1)
        middle = np.nan_to_num(ours + theirs) / 2
        limit = 4.5 * np.sqrt(middle * (1 - middle) * noise) + 3 * noise
        return [*rows, weigh("p-values, from other permutations", ours, theirs, atol=limit)]
    return [
        *rows,
        weigh("permutations stay within seasons", True, r["valid"]),
        weigh("bounds", fit.bounds, r["bounds"], **_DERIVED),
        weigh("bound at the first lag", fit.bound, _first(r["bounds"]), **_DERIVED),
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
    derived = r["intervals"]
    slopes = np.reshape(r["effects"], (-1, 4))
    rows = [
        weigh("counts", fit.counts, r["counts"]),
        weigh("observed periods", [*fit.observed, fit.nobs], [*r["observed"], sum(r["observed"])]),
        weigh("merged bins", members, r["members"]),
        weigh("expected counts", fit.expected.dropna(), r["expected"], **_DERIVED),
        weigh("covariance matrices", gammas, r["gammas"], **_CLOSE),
        weigh("autocorrelations", fit.acf, r["acf"], **_CLOSE),
        weigh("signed autocorrelations", fit.signed, r["signed"], **_CLOSE),
        weigh("dispersion", fit.dispersion, r["dispersion"], **_CLOSE),
        weigh("level", fit.level, r["level"]),
        *_test_rows(fit, source, r),
        weigh("partial autocorrelations", fit.pacf, derived["pacf"], **_DERIVED),
        weigh(
            "bounds of the partial autocorrelations",
            fit.pacf_bounds,
            derived["pacf_bounds"],
            **_DERIVED,
        ),
        weigh("suggested order", fit.order, derived["order"]),
    ]
    for kind in ("acf", "signed", "partial"):
        ends = fit.conf_int(kind=kind)
        rows.append(weigh(f"confidence intervals, {kind}", ends, derived[kind], **_DERIVED))
    if r.get("time_scale") is not None:
        with silenced(DataWarning):
            rows.append(weigh("time scale", fit.time_scale(), r["time_scale"], **_DERIVED))
    if len(slopes) or len(fit.effects):
        effect = slopes[:, 0]
        se = np.nan_to_num(slopes[:, 1])
        rows += [
            weigh("covariates' effects", fit.effects["effect"], effect, rtol=1e-6, atol=1e-6 * se),
            weigh("covariates' standard errors", fit.effects["se"], slopes[:, 1], rtol=1e-5),
            weigh("covariates' cross-correlations", fit.effects["ccf"], slopes[:, 2], rtol=1e-5),
            weigh("covariates' p-values", fit.effects["pvalue"], slopes[:, 3], **_CHANCE),
        ]
    return rows


def _refit(sources: list[Source], part_periods: Sequence[str]) -> session.RRun:
    """R's correlograms of series that one call fitted."""
    series = [_series(source, part_periods) for source in sources]
    return _run("correlograms", {"raw": _events(sources[0]), "series": series}, sources)


def _dropped_row(dropped: Mapping[str, int], run: session.RRun) -> Row:
    return weigh("events dropped", [dropped.get(x, 0) for x in _DROPPED], run.value["dropped"])


def _not_checked(source: Source, dropped: Mapping[str, int]) -> dict[str, str]:
    reasons = {}
    if source.events is None and dropped:
        reasons["dropped"] = "R has only the counts"
    if not source.plan.centred:
        reasons["time_scale"] = "the paper's estimator has none"
    if _lost_its_seed(source):
        reasons |= dict.fromkeys(("bound", "bounds"), "random, and the seed was not stored")
    return reasons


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
    if all(fit.get("time_scale") is not None for fit in fits):
        with silenced(DataWarning):
            ours = grouped.time_scale()
        theirs = [fit["time_scale"] for fit in fits]
        rows.append(weigh("table of time scales", ours, theirs, **_DERIVED))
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
    run = _refit([source], fit.part_periods)
    rows = _rows(fit, source, run.value["fits"][0])
    if source.events is not None and source.group is None:
        rows.append(_dropped_row(fit.dropped, run))
    not_checked = _not_checked(source, fit.dropped)
    return Comparison(COUNTERPART, rows, [run], fit.seconds, _notes([source]), not_checked, _MAIN)


def compare_groups(grouped: GroupedCorrelograms, sources: list[Source]) -> Comparison:
    """See `GroupedCorrelograms.compare_r`."""
    run = _refit(sources, next(iter(grouped.fits.values())).part_periods)
    in_r = run.value["fits"]
    rows = [
        row._replace(quantity=f"{group}: {row.quantity}")
        for (group, fit), source, r in zip(grouped.fits.items(), sources, in_r, strict=True)
        for row in _rows(fit, source, r)
    ]
    if sources[0].events is not None:
        rows.append(_dropped_row(grouped.dropped, run))
    rows += _table_rows(grouped, in_r, _lost_its_seed(sources[0]))
    not_checked = _not_checked(sources[0], grouped.dropped)
    return Comparison(
        COUNTERPART, rows, [run], grouped.seconds, _notes(sources), not_checked, _MAIN_OF_GROUPS
    )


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
    r = run.value
    gammas = [cross.gamma(lag) for lag in cross.ccf.dropna().index]
    rows = [
        weigh("covariance matrices", gammas, r["gammas"], **_CLOSE),
        weigh("cross-correlations", cross.ccf, r["ccf"], **_CLOSE),
        weigh("signed cross-correlations", cross.signed, r["signed"], **_CLOSE),
        weigh("variance inflation", cross.inflation, r["inflation"], **_CLOSE),
        weigh("level", cross.level, r["level"]),
        weigh("bounds", cross.bounds, r["bounds"], **_DERIVED),
        weigh("p-values", cross.pvalues, r["pvalues"], **_CHANCE),
        weigh("joint p-value", cross.pvalue, r["pvalue"], **_CHANCE),
    ]
    if cross.method == "permutation":
        rows.append(weigh("permutations stay within seasons", True, r["valid"]))
    return Comparison(COUNTERPART, rows, [run], cross.seconds, _notes(sources), main=_MAIN_OF_CROSS)
