"""Sending a PNAR to R."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from statera._core.memory import require_memory
from statera._r import session
from statera.network.poisson.fit.fitting import is_plain
from statera.network.poisson.inputs import CountData
from statera.network.poisson.specification import Specification
from statera.network.r import forecast as r_forecast

SCRIPTS = [*r_forecast.SCRIPTS, *map(Path(__file__).with_name, ("model.R", "check.R"))]
TRANSCRIPTION = "statera's own R transcription of the formulas"


def _counterparts(data: CountData, spec: Specification) -> list[str]:
    """The packages that have this model."""
    additive = data.covariates.size or data.exog or data.varying_exposure
    one_lag = spec.p == 1 and not (
        spec.logarithmic or spec.nonlinear or spec.depths or spec.extras or additive
    )
    return ["PNAR"] * is_plain(data, spec) + ["hhh4"] * (one_lag and not spec.adjusted)


def describe_links(data: CountData) -> dict[str, Any]:
    """The network, with its nodes numbered from 1."""
    links = data.network.distances().tocoo()
    return {"node": links.row + 1, "source": links.col + 1, "distance": links.data}


def describe(data: CountData, spec: Specification, skip: int) -> dict[str, Any]:
    """The raw counts, links and covariates. R builds the weights, lags and harmonics itself."""
    size = 8.0 * (4 + spec.stages) * data.network.n_nodes**2
    require_memory(size, "R's dense weight matrix", "Compare on a smaller network.")
    apart = ("season", "gamma_range", "depths", "extras")
    options = {k: v for k, v in spec._asdict().items() if k not in apart}
    if spec.depths:
        options["depths"] = np.array(spec.depths)
    if spec.extras:
        options["added"] = r_forecast.extras_arguments(spec.extras)
    return options | {
        "y": data.counts,
        "links": describe_links(data),
        "Z": data.covariates if data.covariates.size else None,
        "exposure": data.exposure,
        "exog": list(data.exog),
        **r_forecast.season_arguments(spec.season),
        "skip": skip,
        "adjusted": spec.adjusted,
        "concave": spec.concave,
        "counterparts": _counterparts(data, spec),
    }


def run(function: str, arguments: dict[str, Any], more: Sequence[Path] = ()) -> session.RRun:
    """Call a function of the scripts. They use PNAR and surveillance only where installed."""
    return session.run_script([*SCRIPTS, *more], function, arguments, ["nloptr"])


def credit(done: session.RRun, used: dict[str, Any]) -> tuple[session.RRun, str | None, list[str]]:
    """The run with the version of the package that R `used`, its name, and why others failed."""
    package = used.get("package", [None])[0]
    reasons = list(used.get("reasons", ()))
    if package is not None:
        done = replace(done, versions=done.versions | {package: used["version"][0]})
    return done, package, reasons
