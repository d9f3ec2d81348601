"""Change points against this project's own literal R transcription."""

from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from statera._core.blas import one_blas_thread
from statera._core.errors import InputError
from statera._core.types import IntArray
from statera._r import session
from statera._r.comparison import Comparison, Row, weigh
from statera.changepoint.calibrated.changes import Change
from statera.changepoint.fitting import Analysis, minimise_criterion, segment_fits
from statera.changepoint.inputs import Record
from statera.changepoint.likelihood.segments import Regime
from statera.changepoint.models import Candidate
from statera.changepoint.r.profiles import label_row
from statera.changepoint.settings import Settings, as_published, default_rank, pairs_of

SCRIPT = [
    Path(__file__).with_name(f"{part}.R") for part in ("likelihood", "profiles", "sites", "check")
]
COUNTERPART = "statera's pair-by-pair R transcription of the method (mvtnorm)"

# These count pairs of series, times the segments that R would fit.
_FULL_OPTIMISATION_PAIRS = 300
_WHOLE_SEARCH_PAIRS = 2_000
_SHORT_CLIMB, _FULL_CLIMB = 2, 300

_MAIN = (
    "positions of the changes",
    "intervals of the changes",
    "segment 0: estimates",
    "segment 0: standard errors",
    "criterion",
)
_SEARCH = "from the search, which R does not repeat"
_WALK = "from simulated walks, so random"


class Shown(Protocol):
    """The public side of `ChangePoints`, which the check reads as a user would."""

    positions: IntArray
    times: pd.Index
    segments: pd.DataFrame
    bse: pd.DataFrame
    criterion: float
    penalty_weight: float
    max_distance: float
    min_length: int
    nobs: int
    seconds: float

    @property
    def changes(self) -> pd.DataFrame: ...
    @property
    def local_changes(self) -> pd.DataFrame: ...
    @property
    def site_effects(self) -> pd.DataFrame: ...
    @property
    def fittedvalues(self) -> pd.DataFrame: ...
    @property
    def mdl_positions(self) -> IntArray | None: ...
    def conf_int(self) -> pd.DataFrame: ...


def _model(candidate: Candidate) -> dict[str, Any]:
    def held(names: tuple[str, ...]) -> np.ndarray:
        return np.array([candidate.fixed.get(name, np.nan) for name in names], dtype=float)

    return {
        "intercept": candidate.mean == "constant",
        "coef": held(candidate.mean_names),
        "names": np.array(candidate.covariance_names),
        "held": held(candidate.covariance_names),
    }


def problem_of(record: Record, settings: Settings, site_effects: bool = False) -> dict[str, Any]:
    """The raw data and the options, from which R works out sites, pairs and designs itself."""
    names = ("metric", "max_lag", "n_neighbours", "same_time_pairs", "penalty", "min_length")
    options = {name: getattr(settings, name) for name in names}
    options["max_distance"] = None if settings.distance_is_default else settings.max_distance
    options["default_rank"] = default_rank(settings.candidates, settings.n_neighbours)
    return {
        "y": record.values,
        "coords": record.coords,
        "covariates": record.covariates,
        "time_covariates": record.time_covariates,
        "options": options | {"site_effects": site_effects},
        "models": [_model(candidate) for candidate in settings.candidates],
    }


def _segments(regimes: list[Regime], settings: Settings) -> list[dict[str, Any]]:
    return [
        {
            "start": start,
            "end": end,
            "index": settings.candidates.index(candidate) + 1,
            "estimates": np.array([params[name] for name in candidate.covariance_names]),
            "mu": params.get("mu"),
        }
        for start, end, candidate, params in regimes
    ]


def _has_profiles(analysis: Analysis) -> bool:
    """Whether the calibration placed the changes, and kept the series from which it did so."""
    changes = analysis.placed
    local = analysis.adjustments.local
    steps = local.steps if local else []
    return (
        changes is not None and all(x.profiles for x in changes) and all(x.profile for x in steps)
    )


def _place(change: Change) -> dict[str, Any]:
    first, last = change.allowed
    profiles = [each._asdict() for each in change.profiles]
    return {"position": change.position, "first": first, "last": last, "profiles": profiles}


def _calibrated(analysis: Analysis) -> dict[str, Any] | None:
    """What the search chose: the series behind each change, and what each local change adds."""
    record, _, _, adjustments, changes = analysis
    if changes is None:
        return None
    steps, scales = adjustments.local or ([], np.zeros(0))
    described = []
    for step in steps:
        jumps = np.zeros(len(record.sites))
        jumps[record.used] = step.offset * scales
        jumps[record.used[step.sites]] += step.shift * scales[step.sites]
        rows = {"position": step.position, "start": step.start, "end": step.end}
        described.append(rows | {"sites": record.used[step.sites] + 1, "jumps": jumps})
    places = []
    if _has_profiles(analysis):
        places = [_place(each) for each in changes]
        for step in steps:
            assert step.profile is not None
            rows = dict.fromkeys(("position", "first", "last"), step.position)
            places.append(rows | {"profiles": [step.profile._asdict()]})
    return {"steps": described, "places": places}


def _papers_search(analysis: Analysis) -> tuple[list[Regime] | None, int]:
    """The segments that the paper's criterion chooses, and about how many there are to try."""
    record, settings = as_published(analysis.record, analysis.settings)
    inner = len(record.values) - 2 * settings.min_length + 1
    more = max(inner - settings.min_length, 0) * (settings.max_changes > 1)
    count = (1 + 2 * inner + more * (more + 1) // 2) * len(settings.candidates)
    if not settings.is_calibrated:
        return (analysis.regimes if settings.searched else None), count
    with one_blas_thread():
        fits = segment_fits(record, settings)
        positions = minimise_criterion(fits, settings, None, None).positions
        return [fit.regime() for fit in fits.chosen(positions)], count


def _segment_rows(fit: Shown, regimes: list[Regime], theirs: Any, terms: float) -> list[Row]:
    """`terms` is the number of terms that each row of the record adds to the likelihood."""
    rows = []
    for j, (regime, checked) in enumerate(zip(regimes, theirs, strict=True)):
        start, end, candidate, params = regime
        means = [name for name in candidate.mean_names if name in candidate.free_names]
        names = [*means, *candidate.covariance_names]
        names += ["range"] * (candidate.covariance == "cressie-huang")
        errors = dict(zip(names, checked["errors"], strict=True))

        # R does not estimate the covariance. It is handed our estimates, and checks that they
        # maximise the likelihood. So the table must show exactly what R was handed.
        expected = dict.fromkeys(fit.bse.columns, np.nan) | dict(params)
        if "range" in names:
            expected["range"] = np.sqrt(params["c"]) / params["b"]
        expected |= zip(means, checked["coef"], strict=True)
        # R's own standard errors make the tolerance, so that ours cannot widen it.
        slack = 1e-6 * np.nan_to_num([errors[x] if x in means else 0 for x in expected])
        ours = fit.segments.loc[j, list(expected)]
        our_errors = fit.bse.loc[j].dropna()
        their_errors = [errors.get(name, np.nan) for name in our_errors.index]
        cl = fit.segments.loc[j, "cl"]
        size = terms * (end - start)
        label = f"segment {j}: "
        rows += [
            weigh(label + "estimates", ours, list(expected.values()), atol=slack, rtol=1e-7),
            weigh(label + "standard errors", our_errors, their_errors, rtol=4e-3),
            weigh(label + "log-likelihood", cl, checked["cl"], atol=1e-10 * size),
            weigh(label + "highest log-likelihood in R", cl, checked["best"], atol=1e-8 * size),
        ]
    return rows


def _record_rows(fit: Shown, analysis: Analysis, theirs: dict[str, Any]) -> list[Row]:
    used = theirs["used"] - 1
    bounds = np.array([each[:2] for each in analysis.regimes])
    fitted = fit.fittedvalues.to_numpy()[:, used]
    effects = fit.site_effects.to_numpy()[used]
    slack = (
        1e-8 * np.abs(theirs["fitted_by_site"]).max() + 1e-8 * np.abs(theirs["fitted_by_row"]).max()
    )
    levels = theirs["effects"][:, 0]
    positions = [fit.positions, fit.changes["position"]]
    return [
        weigh("rows of the segments", fit.segments[["start", "end"]], bounds),
        weigh("positions, as the segments have them", positions, [bounds[1:, 0]] * 2),
        weigh("values used", fit.nobs, theirs["nobs"]),
        weigh("shortest segment allowed", fit.min_length, analysis.settings.min_length),
        weigh("largest distance in a pair", fit.max_distance, theirs["max_distance"], rtol=1e-8),
        weigh("penalty weight", fit.penalty_weight, theirs["weight"], rtol=1e-9),
        weigh("site levels", effects[:, 0], levels, atol=1e-7 * np.abs(levels).max()),
        weigh("site scales", effects[:, 1], theirs["effects"][:, 1], rtol=1e-7),
        weigh("fitted means, by row", fitted.mean(axis=1), theirs["fitted_by_row"], atol=slack),
        weigh("fitted means, by site", fitted.mean(axis=0), theirs["fitted_by_site"], atol=slack),
    ]


def _placement_rows(fit: Shown, analysis: Analysis, theirs: dict[str, Any]) -> list[Row]:
    ends = ["lower", "upper"]
    changes = fit.changes
    local = fit.local_changes
    steps, scales = analysis.adjustments.local or ([], np.zeros(0))
    given = [(step.position, step.shift * scales[step.sites].mean()) for step in steps]
    rows = [
        weigh(
            "local changes, as R was given them",
            local[["position", "shift"]],
            np.reshape(given, (-1, 2)),
        ),
        weigh("conf_int", fit.conf_int()[ends], changes[ends]),
    ]
    if "own_shift" in local:
        slack = 1e-9 * np.nanmax(np.abs(analysis.record.values))
        rows.append(weigh("own shifts", local["own_shift"], theirs["own_shifts"], atol=slack))
    if _has_profiles(analysis):
        whole, single = np.split(np.reshape(theirs["places"], (-1, 3)), [len(analysis.regimes) - 1])
        rows += [
            weigh("positions of the changes", changes["position"], whole[:, 0]),
            weigh("intervals of the changes", changes[ends], whole[:, 1:]),
            weigh("intervals of the local changes", local[ends], single[:, 1:]),
        ]
    return rows


def _search_rows(fit: Shown, settings: Settings, theirs: dict[str, Any], slack: float) -> list[Row]:
    ours = fit.positions if fit.mdl_positions is None else fit.mdl_positions
    label = 'positions under "mdl"' if fit.mdl_positions is not None else "positions"
    rows = [weigh(f"{label}, each between its neighbours", ours, theirs["positions"])]
    if (found := theirs["search"]) is None:
        return rows
    # R's optimiser can only miss a better fit, so R is right wherever its criterion is lower.
    if not settings.is_calibrated and theirs["criterion"][0] < found["criterion"][0] - slack:
        proof = "R's own criterion is lower at our estimates than at those its optimiser reached."
        return [
            *rows,
            weigh("least criterion", theirs["criterion"], found["criterion"], proof=proof),
        ]
    if not settings.is_calibrated:
        rows.append(weigh("least criterion", fit.criterion, found["criterion"], atol=slack))
    return [*rows, weigh(label, ours, found["positions"])]


def _not_checked(analysis: Analysis) -> dict[str, str]:
    reasons = {"n_fits": "a count of work"}
    if analysis.settings.is_calibrated:
        names = ["pvalue", "step_pvalues", "changes.pvalue", "local_changes.pvalue"]
        reasons |= dict.fromkeys(names, _SEARCH)
    if analysis.placed is not None and not _has_profiles(analysis):
        names = [f"{x}.{end}" for x in ("changes", "local_changes") for end in ("lower", "upper")]
        reasons |= dict.fromkeys(names, "from the test of release 0.2.0")
    if analysis.placed is None:
        ends = ("lower", "upper", "lower_time", "upper_time")
        reasons |= dict.fromkeys(["conf_int", *(f"changes.{end}" for end in ends)], _WALK)
    return reasons


def compare(fit: Shown, analysis: Analysis) -> Comparison:
    """See `ChangePoints.compare_r`. R is asked about `analysis`; `fit` is read as a user would."""
    record, settings, regimes, adjustments, placed = analysis
    if np.isinf(fit.segments["cl"]).any():
        raise InputError("A segment is fitted exactly, so it has no likelihood that R could check.")
    pairs = pairs_of(record, settings)
    searched, n_segments = _papers_search(analysis)
    n_pairs = len(pairs.lagged.first) * (1 + settings.max_lag)
    terms = float(pairs.uses.sum())
    is_small = n_pairs * len(regimes) <= _FULL_OPTIMISATION_PAIRS
    is_exact = settings.searched and settings.search == "exact" and settings.step == 1
    paper_record, paper = as_published(record, settings)
    slack = 1e-7 * terms * len(record.values)
    effort = {
        "iterations": _FULL_CLIMB if is_small else _SHORT_CLIMB,
        "restart": is_small,
        "search": is_exact and (n_pairs + 20) * n_segments <= _WHOLE_SEARCH_PAIRS,
        "reach": len(record.values) if is_exact else settings.step,
        "rivals": 2 if is_small else 1,
        "slack": slack,
    }
    arguments = problem_of(record, settings, adjustments.levels is not None) | {
        "segments": _segments(regimes, settings),
        "searched": searched
        and {
            "segments": _segments(searched, paper),
            "models": [*map(_model, paper.candidates)],
            "time_covariates": paper_record.time_covariates,
            "min_length": paper.min_length,
            "max_changes": paper.max_changes,
        },
        "calibrated": _calibrated(analysis),
        "effort": effort,
    }
    run = session.run_script(SCRIPT, "check_fit", arguments, ["mvtnorm"])
    theirs = run.value
    rows = _segment_rows(fit, regimes, theirs["segments"], terms) + _record_rows(
        fit, analysis, theirs
    )
    rows.append(weigh("criterion", fit.criterion, theirs["criterion"], atol=slack / 1000))
    own = pd.DataFrame({"position": fit.positions, "time": fit.times.to_flat_index()})
    rows.append(label_row(record.times, [own, fit.changes, fit.local_changes, fit.conf_int()]))
    if placed is not None:
        rows += _placement_rows(fit, analysis, theirs)
    notes = [
        "No R package has this method. R evaluated equations 5, 8 and 19 from the raw data, and "
        + (
            "maximised each segment from our estimates and from its own start."
            if is_small
            else f"took {_SHORT_CLIMB} steps of nlminb from our estimates, as the record is large."
        )
    ]
    if placed is not None:
        notes.append(
            "R did not repeat the search. It was given the series that showed each change, and "
            "placed the change by least squares at every row. Local shifts were given to it."
        )
    if searched is not None:
        rows += _search_rows(fit, settings, theirs, slack)
        notes.append(
            "R also fitted every segment and listed every segmentation."
            if effort["search"]
            else "Under the paper's criterion, R tried each change at the other rows between its "
            "neighbours. It lists every segmentation only for a tiny record."
        )
    return Comparison(
        COUNTERPART, rows, [run], fit.seconds, notes, _not_checked(analysis), main=_MAIN
    )
