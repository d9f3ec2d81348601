"""Change points against this project's own literal R transcription of the paper."""

from pathlib import Path
from typing import Any

import numpy as np

from statera._r import session
from statera._r.comparison import Comparison, Row, weigh
from statera.changepoint.models import Candidate
from statera.changepoint.results import ChangePoints

SCRIPT = Path(__file__).with_suffix(".R")
COUNTERPART = "statera's pair-by-pair R transcription of the paper (mvtnorm)"

# R evaluates one bivariate density call per pair of series, so these count such calls.
_FULL_OPTIMISATION_CALLS = 300
_WHOLE_SEARCH_CALLS = 2_000
_SHORT_CLIMB, _FULL_CLIMB = 2, 300


def _model(candidate: Candidate) -> dict[str, Any]:
    def held(names: tuple[str, ...]) -> np.ndarray:
        return np.array([candidate.fixed.get(name, np.nan) for name in names], dtype=float)

    return {
        "intercept": candidate.mean == "constant",
        "coef": held(candidate.mean_names),
        "names": np.array(candidate.covariance_names),
        "held": held(candidate.covariance_names),
    }


def problem_of(fit: ChangePoints) -> dict[str, Any]:
    """The raw data and the options, from which R works out sites, pairs and designs itself."""
    record, settings = fit._record, fit._settings
    names = ("metric", "max_lag", "max_distance", "n_neighbours", "same_time_pairs", "penalty")
    return {
        "y": record.values,
        "coords": record.coords,
        "covariates": record.covariates,
        "time_covariates": record.time_covariates,
        "options": {
            name: getattr(settings, name) for name in (*names, "min_length", "max_changes")
        },
        "models": [_model(candidate) for candidate in settings.candidates],
    }


def _effort(fit: ChangePoints) -> dict[str, Any]:
    settings, n_sites = fit._settings, len(fit._record.used)
    calls = n_sites * ((1 + settings.max_lag) * (1 + fit._mean_neighbours) - 1)
    is_small = calls * len(fit.segments) <= _FULL_OPTIMISATION_CALLS
    is_exact = settings.searched and settings.search == "exact" and settings.step == 1
    return {
        "iterations": _FULL_CLIMB if is_small else _SHORT_CLIMB,
        "restart": is_small,
        "search": is_exact and calls * fit.n_fits <= _WHOLE_SEARCH_CALLS,
    }


def _search_rows(fit: ChangePoints, theirs: dict[str, Any], slack: float) -> list[Row]:
    found = theirs["search"]
    ours = fit.positions if fit.mdl_positions is None else fit.mdl_positions
    label = 'positions under "mdl"' if fit._settings.penalty == "calibrated" else "positions"
    if not np.array_equal(ours, fit.positions):
        return [weigh(label, ours, found["positions"])]
    proof = ""
    if theirs["criterion"][0] < found["criterion"][0] - slack:
        proof = "R's own criterion is lower at our estimates than at those its optimiser reached."
    rows = [weigh("least criterion", fit.criterion, found["criterion"], atol=slack, proof=proof)]
    rows.append(weigh("number of changes", len(ours), len(found["positions"]), proof=proof))
    if len(ours) == len(found["positions"]):
        rows.append(weigh(label, ours, found["positions"], proof=proof))
    return rows


def compare(fit: ChangePoints) -> Comparison:
    """See `ChangePoints.compare_r`."""
    regimes, effort = fit._regimes(), _effort(fit)
    segments = [
        {
            "start": start,
            "end": end,
            "index": choice + 1,
            "estimates": np.array([params[name] for name in candidate.covariance_names]),
            "mu": params.get("mu"),
        }
        for (start, end, candidate, params), choice in zip(regimes, fit._choices, strict=True)
    ]
    arguments = problem_of(fit) | {"segments": segments, "effort": effort}
    run = session.run_script(SCRIPT, "check_fit", arguments, ["mvtnorm"])
    theirs, record, settings = run.value, fit._record, fit._settings
    # A likelihood's size depends on the unit of y; its precision, on how many terms it has.
    terms_per_row = len(record.used) * (1 + 2 * settings.max_lag) * (1 + fit._mean_neighbours)
    rows = []
    for j, (regime, checked) in enumerate(zip(regimes, theirs["segments"], strict=True)):
        cl, terms = fit.segments["cl"].iloc[j], terms_per_row * (regime.end - regime.start)
        if len(checked["coef"]):
            free = [
                name for name in regime.candidate.mean_names if name in regime.candidate.free_names
            ]
            ours, spread = [regime.params[name] for name in free], fit.bse[free].iloc[j].to_numpy()
            scale = np.where(spread > 0, spread, 1.0)
            label = f"segment {j}: mean coefficients, in standard errors"
            rows.append(weigh(label, ours / scale, checked["coef"] / scale, atol=1e-7, rtol=1e-7))
        rows.append(
            weigh(f"segment {j}: cl at our estimates", cl, checked["cl"], atol=1e-10 * terms)
        )
        rows.append(
            weigh(f"segment {j}: highest cl R finds", cl, checked["best"], atol=1e-8 * terms)
        )
    terms = terms_per_row * len(record.values)
    rows.append(weigh("penalty factor C", fit.penalty_weight, theirs["weight"], rtol=1e-10))
    rows.append(weigh("criterion", fit.criterion, theirs["criterion"], atol=1e-10 * terms))
    notes = [
        "No R package has this method. R evaluated equations 5 and 8 from the raw data, and "
        + (
            "maximised each segment from our estimates and from its own start."
            if effort["restart"]
            else f"took {_SHORT_CLIMB} steps of nlminb from our estimates, as the record is large."
        )
    ]
    if effort["search"]:
        rows += _search_rows(fit, theirs, 1e-7 * terms)
        notes.append("R also fitted every segment and listed every segmentation.")
    elif settings.searched:
        notes.append("The search was not repeated: R does so only for a tiny, exact one.")
    if settings.searched and settings.penalty == "calibrated":
        notes.append("The calibration and its p-value have no counterpart in R.")
    return Comparison(COUNTERPART, rows, [run], fit.seconds, notes)
