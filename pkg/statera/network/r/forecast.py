"""What the R checks of both network models share: digests, and rolling forecasts."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from statera._core.types import FloatArray
from statera._r.comparison import Row, weigh
from statera.network.forecasting.rolling import FRAMES, Plan, RollingForecast
from statera.network.season import Season
from statera.network.terms.extras import Extras

# A result under check. The checks read it by its public names, as a user does, and do not import
# its class, which imports them.
Checked: TypeAlias = Any

SCRIPTS = [Path(__file__).with_name(name) for name in ("forecast.R", "terms.R")]
LEARNED_NOTE = "R takes the learned links as given."
# What a rolling forecast has from its whole distributions, not from their means alone.
FROM_DISTRIBUTIONS = (*FRAMES[1:], "table.log_score", "table.crps", "table.coverage")

_SCORES = ["rmse", "mae", "log_score", "crps", "coverage"]


def digest(values: ArrayLike, tolerance: float) -> tuple[FloatArray, FloatArray]:
    """R's `digest` of a matrix, and how far each entry of it may be off."""
    matrix = np.asarray(values, dtype=float)
    weight = 1.5 + np.cos(np.arange(1, len(matrix) + 1) ** 2 % 104729)
    gaps = ~np.isfinite(matrix)
    matrix = np.where(gaps, 0.0, matrix)
    sizes = weight @ np.abs(matrix)
    allowed = tolerance * np.maximum(sizes, 1e-6 * sizes.max(initial=0)), np.full(len(sizes), 1e-6)
    return np.array([weight @ matrix, weight @ gaps]), np.concatenate(allowed)


def weigh_digest(quantity: str, values: ArrayLike, theirs: FloatArray, tolerance: float) -> Row:
    """Compare a matrix with R's digest of its own."""
    ours, allowed = digest(values, tolerance)
    return weigh(f"{quantity}, by weighted sums", ours, theirs, atol=allowed)


def season_arguments(season: Season) -> dict[str, Any]:
    """For R's `season_terms`."""
    return {"periods": np.array(season.periods), "harmonics": np.array(season.harmonics)}


def extras_arguments(extras: Extras) -> dict[str, Any]:
    """The `added` of a model in R, which computes these terms itself."""
    windows = np.array(extras.averages)
    periods = np.array(extras.profile)
    return {"overall": extras.overall, "averages": windows, "profile": periods}


def plan_arguments(plan: Plan) -> dict[str, Any]:
    """The `plan` of R's `rolling_report`."""
    model = plan.forecaster.description
    options = {
        name: getattr(plan, name) for name in ("start", "steps", "window", "refit_every", "alpha")
    }
    if plan.cycle:
        options["cycle"] = plan.cycle
    return options | {"lags": model.lags, "counts": model.counts} | season_arguments(model.season)


def rolling_rows(result: RollingForecast, found: dict[str, Any], rtol: float = 1e-6) -> list[Row]:
    """Every frame, score and baseline, at the steps for which R has at least the mean."""
    rows = []
    steps = len(result.table)
    frames = {name: getattr(result, name).to_numpy() for name in ("errors", *FRAMES)}
    table = result.table
    rivals = result.baselines[_SCORES].to_numpy()
    own = table[_SCORES].to_numpy()
    naive = table[["rmse_naive", "n"]].to_numpy()
    for k, step in enumerate(found["steps"]):
        distribution = found["has_law"][k]
        mean = found["has_mean"][k]
        label = f"step {k + 1}"
        scores = step["scores"].T
        close: dict[str, Any] = {"rtol": rtol, "atol": rtol * 1e-3 * np.nan_to_num(scores[2, 0])}
        known = list(frames.items())[: len(frames) if distribution else 2 * mean]
        for (name, frame), theirs in zip(known, step["frames"], strict=False):
            rows.append(weigh_digest(f"{label}: {name}", frame[k::steps], theirs, rtol))
        if count := len(_SCORES) if distribution else 2 * mean:
            rows.append(weigh(f"{label}: scores", own[k, :count], scores[0, :count], **close))
        rows.append(weigh(f"{label}: naive error and count", naive[k], step["naive"], **close))
        rows.append(weigh(f"{label}: baselines", rivals[k::steps], scores[1:], **close))
    return rows


def rolling_not_checked(names: Sequence[str] = (), reason: str = "") -> dict[str, str]:
    """What a backtest's check leaves out: these names for this reason, and the long table."""
    return {"to_frame": "another layout of the forecasts"} | dict.fromkeys(names, reason)
