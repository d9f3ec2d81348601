"""A model that the package GNAR fitted, as a native fit."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from statera._core.errors import StateraWarning, warn
from statera._core.types import FloatArray
from statera._inputs.r_format import RValue, Serialised
from statera._inputs.r_objects import to_python
from statera._r import session
from statera.network.gaussian.api import gnar
from statera.network.gaussian.results import GNARResult


def _lagged(fit: RValue, term: str, n_nodes: int) -> FloatArray:
    """One regressor, time by node. With node alphas or groups, each row has it in one of several
    columns, and zero in the others."""
    design = to_python(fit["dd"])
    names = [x for x in design.columns if re.fullmatch(rf"{re.escape(term)}(node\d+| '.*')?", x)]
    return np.asarray(design[names].to_numpy().sum(axis=1).reshape(n_nodes, -1).T)


def _whole_series(fitted_part: FloatArray, first_lags: list[FloatArray], length: int) -> FloatArray:
    """A GNARfit keeps no series, but the first row of each lag has a time before the fitted
    ones. Any still earlier times play no part in the fit, and repeat the first one known."""
    known = np.vstack([*first_lags[::-1], fitted_part])
    return np.pad(known, ((length - len(known), 0), (0, 0)), mode="edge")


def read_gnar_model(stored: Serialised) -> GNARResult:
    """The same model, fitted again on the same series."""
    fit = session.examine(Path(__file__).with_name("object.R"), "gnar_parts", stored)
    settings = fit["frbic"]
    n_nodes, n_times = (int(settings[name].data[0]) for name in ("nnodes", "time.in"))
    stages = [int(depth) for depth in settings["betas.in"].data]
    own_lags = [_lagged(fit, f"alpha{lag + 1}", n_nodes)[0] for lag in range(len(stages))]
    series = _whole_series(fit["y"].data.reshape(n_nodes, -1).T, own_lags, n_times)
    labels = to_python(fit["nodes"])

    orders = settings["lambdas.in"].data
    exog_lags = [] if orders is None else [int(order) for order in orders]
    exog = []
    for h, order in enumerate(exog_lags, 1):
        now, *before = (_lagged(fit, f"lambda{h}.{lag}", n_nodes) for lag in range(order + 1))
        exog.append(_whole_series(now, [each[0] for each in before], n_times))

    groups = to_python(settings["fact.var"])
    if groups is not None:
        warn(
            "GNAR 1.1.4 gives the groups of fact.var to the wrong rows of its design, so statera's "
            "estimates differ from R's.",
            StateraWarning,
        )
    return gnar(
        pd.DataFrame(series, columns=labels),
        to_python(settings["net.in"]),
        stages,
        bool(settings["globalalpha"].data[0]),
        None if groups is None else list(groups),
        exog or None,
        exog_lags or None,
        singular="drop" if np.isnan(fit["coefficients"].data).any() else "raise",
    )
