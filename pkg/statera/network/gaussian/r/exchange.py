"""A GNAR fit as a call of the package GNAR, and as its class GNARfit."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statera._r.counterpart import Builder, Counterpart, NoCounterpart
from statera._r.language import Symbol, call
from statera.network.gaussian.fit.model import GNARModel
from statera.network.r.exchange import as_gnar_net, as_series_matrix

_SCRIPTS = [Path(__file__).with_name("object.R")]
_WRONG_GROUPS = (
    "GNAR 1.1.4 gives the groups of fact.var to the wrong rows of its design, so its own estimates "
    "differ from statera's."
)
_ROBUST = "statera's standard errors are robust, and those that GNAR prints are the classical ones."


def gnar_counterpart(
    model: GNARModel, params: pd.Series, cov_type: str, portable: bool
) -> Counterpart:
    """GNAR has neither an intercept nor a season, and its forecasts would leave them out."""
    if not model.is_published:
        raise NoCounterpart(
            "The package GNAR has only lags, stages, groups and exogenous series, and this model "
            "has more, such as an intercept, a season or a transform."
        )
    if model.groups is not None and not model.global_alpha:
        raise NoCounterpart("The package GNAR has groups only with a global alpha.")
    inputs: dict[str, Any] = {
        "series": as_series_matrix(model.series.T, model.network.nodes),
        "net": as_gnar_net(model.network),
    }
    arguments = {
        "vts": Symbol("series"),
        "net": Symbol("net"),
        "alphaOrder": len(model.stages),
        "betaOrder": call("c", *model.stages),
        "globalalpha": model.global_alpha,
        "ErrorIfNoNei": False if params.hasnans else None,
    }
    if model.groups is not None:
        inputs["groups"] = np.array([str(group) for group in model.groups], dtype=object)
        arguments["fact.var"] = Symbol("groups")
    if model.exog:
        inputs["exog"] = [each.T for each in model.exog]
        arguments |= {"xvts": Symbol("exog"), "lambdaOrder": call("c", *model.exog_lags)}
    robust = [_ROBUST] * (cov_type != "classical")
    builder = None
    if not portable:
        design = model.design()
        ours = {
            "design": design.to_numpy(),
            "names": design.columns,
            "response": model.series[:, model.start :].ravel(),
            "notes": robust,
        }
        builder = Builder(_SCRIPTS, "gnar_object", ours)
    return Counterpart(
        ["GNAR"],
        inputs,
        call("GNAR::GNARXfit" if model.exog else "GNAR::GNARfit", **arguments),
        params,
        "coef(fit)",
        notes=[_WRONG_GROUPS] * (model.groups is not None) + robust,
        builder=builder,
    )
