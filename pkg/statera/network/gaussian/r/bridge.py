"""Sending a GNAR model to R, and weighing what the package GNAR says of it."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from statera._core.errors import RUnavailableError
from statera._core.memory import require_memory
from statera._r import session
from statera._r.comparison import AGREES, Row, weigh
from statera.network.forecasting.transform import IDENTITY
from statera.network.gaussian.fit.model import GNARModel
from statera.network.gaussian.forecasting.constant import CARRIED_ROWS
from statera.network.r import forecast as r_forecast

TOLERANCE = 1e-8
NO_PACKAGE = "R lacks the package GNAR, so the check is against base R alone."
STAND_IN = "a node without residuals of its own gets random ones"

_PARTS = ("model.R", "adaptive.R", "check.R", "acf.R")
_SCRIPTS = [*r_forecast.SCRIPTS, *(Path(__file__).with_name(name) for name in _PARTS)]


def edges(model: GNARModel) -> dict[str, Any]:
    """The network, with its nodes numbered from 1."""
    links = model.network.distances().T.tocsr().tocoo()
    return {"from": links.row + 1, "to": links.col + 1, "distance": links.data}


def _added(model: GNARModel) -> dict[str, Any]:
    """The options for forecasting, where the model has any."""
    adaptive = model.spread == "adaptive"
    if not (model.extras or adaptive or model.transform != IDENTITY):
        return {}
    power, plus = model.transform
    options = {"power": power, "plus": plus, "adaptive": adaptive, "extras": bool(model.extras)}
    return {"added": options | r_forecast.extras_arguments(model.extras)}


def _raw(model: GNARModel, robust: bool) -> dict[str, Any]:
    """The series, the edge list and the orders; R builds everything else."""
    return (
        _added(model)
        | {
            "y": model.raw.T,
            "edges": edges(model),
            "stages": np.array(model.stages),
            "global_alpha": model.global_alpha,
            "groups": None if model.groups is None else np.array(list(map(str, model.groups))),
            "exog": [x.T for x in model.exog],
            "exog_lags": np.array(model.exog_lags, dtype=np.int64),
            "intercept": model.intercept,
            "shift": model.offset,
            "robust": robust,
            "carried_rows": CARRIED_ROWS,
        }
        | r_forecast.season_arguments(model.season)
    )


def run(
    function: str,
    model: GNARModel,
    robust: bool = False,
    packages: Sequence[str] = (),
    **arguments: Any,
) -> session.RRun:
    """Call a function of the scripts with the raw model."""
    n = len(model.series)
    width = len(model.layout()[0])
    needed = 8.0 * (
        8 * model.series.size * width
        + (8 + len(model.weights)) * ((1 + len(model.summaries)) * n) ** 2
    )
    require_memory(needed, "R's dense design and weights", "Check a part of the network.")
    return session.run_script(
        _SCRIPTS, function, {"model": _raw(model, robust)} | arguments, packages
    )


def run_with_package(
    function: str, model: GNARModel, robust: bool = False, **arguments: Any
) -> session.RRun:
    """Run the package GNAR too, if it has this model and is installed."""
    if model.is_published:
        with suppress(RUnavailableError):
            return run(function, model, robust, ["GNAR"], with_package=True, **arguments)
    return run(function, model, robust, with_package=False, **arguments)


def applying(*faults: tuple[str, object]) -> list[str]:
    """The known faults of the package whose condition holds."""
    return [fault for fault, applies in faults if applies]


def weigh_both(
    quantity: str, ours: Any, plain: Any, package: Any, faults: Sequence[str], **tolerance: Any
) -> Row:
    """Base R must agree. The package, if it ran, is excused only where a known fault applies."""
    check = weigh(
        quantity if package is None else f"{quantity}, in base R", ours, plain, **tolerance
    )
    if package is None or check.verdict != AGREES:
        return check
    proof = f"{'; '.join(faults)}. The value corrected in R agrees." if faults else ""
    return weigh(quantity, ours, package, proof=proof, **tolerance)
