"""A PNAR fit as a call of the package PNAR, and as its class PNAR."""

from pathlib import Path

import numpy as np
import pandas as pd

from statera._core.memory import require_memory
from statera._r.counterpart import Builder, Counterpart, NoCounterpart
from statera._r.language import Symbol, call
from statera.network.poisson.fit.fitting import Fitted, is_plain
from statera.network.r.exchange import as_series_matrix

_SCRIPTS = [Path(__file__).with_name("object.R")]
_STOPS_SHORT = (
    "PNAR 1.7 can stop short of the constrained maximum. Where the estimates differ, the better "
    "one has the higher log-likelihood."
)


def pnar_counterpart(
    fit: Fitted, coefficients: pd.DataFrame, score: pd.Series, criteria: dict[str, float]
) -> Counterpart:
    """`coefficients` is the table of tests, and `criteria` has "loglik", "AIC", "BIC" and "QIC"."""
    data = fit.data
    spec = fit.spec
    if not is_plain(data, spec):
        raise NoCounterpart(
            "The package PNAR fits only the linear and log-linear Poisson models with covariates "
            "of the nodes, and this model has more."
        )
    if np.isnan(data.counts).any():
        raise NoCounterpart("The package PNAR does not allow missing counts.")
    require_memory(8.0 * data.network.n_nodes**2, "PNAR's dense weight matrix", "Use fewer nodes.")
    inputs = {
        "counts": as_series_matrix(data.counts[fit.skip - spec.p :], data.network.nodes),
        "W": data.network.weights().toarray(),
    }
    if data.covariates.size:
        inputs["Z"] = data.covariates
    estimator = "PNAR::log_lin_estimnarpq" if spec.logarithmic else "PNAR::lin_estimnarpq"
    covariates = Symbol("Z") if "Z" in inputs else None
    ours = {
        "tests": coefficients.to_numpy(),
        "names": coefficients.index,
        "score": score,
        "criteria": criteria,
    }
    return Counterpart(
        ["PNAR"],
        inputs,
        call(
            estimator,
            Symbol("counts"),
            Symbol("W"),
            p=spec.p,
            Z=covariates,
            uncons=not spec.constrained,
        ),
        pd.Series([*fit.params, criteria["loglik"]], [*coefficients.index, "log-likelihood"]),
        "c(fit$coefs[, 1], fit$loglik)",
        notes=[_STOPS_SHORT] * spec.constrained,
        builder=Builder(_SCRIPTS, "pnar_object", ours),
    )
