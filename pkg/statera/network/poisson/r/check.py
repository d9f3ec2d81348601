"""PNAR fits in R, alone or beside a native fit or selection."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from statera._core.checked_inference import unchecked
from statera._core.errors import InputError
from statera._core.results import Reported
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._inputs.types import Matrix, Vector
from statera._r import session
from statera._r.comparison import Comparison, weigh
from statera.network.poisson.fit.criteria import CRITERIA, least
from statera.network.poisson.fit.fitting import Fitted, search_range
from statera.network.poisson.fit.parameters import layout_of
from statera.network.poisson.inputs import CountData, read_counts
from statera.network.poisson.r import bridge as r_bridge
from statera.network.poisson.r.bridge import SCRIPTS, TRANSCRIPTION, credit, describe
from statera.network.poisson.r.rows import estimate_rows, forecast_rows, reading_rows, refit_rows
from statera.network.poisson.specification import Link, Specification, specify
from statera.network.r.forecast import LEARNED_NOTE, Checked
from statera.network.series import NetworkLike, as_network

_OWN_CHECK = "a result with its own compare_r"
_NOT_CHECKED = {
    "iterations": "the native optimiser's count",
    "optimality": "zero but for rounding; R measures it in its own way",
    "simulate": "random",
} | dict.fromkeys(
    ["rolling_forecast", "test_intercept_drift", "test_smooth_transition", "test_threshold"],
    _OWN_CHECK,
)


@stored("pnar.r_fit", was="r.pnar_bridge.RPnarFit")
@dataclass(repr=False)
class RPnarFit(Reported):
    """A fit by R's PNAR package, as it reported it. `score` is the gradient of `llf`."""

    params: pd.Series
    bse: pd.Series
    score: pd.Series
    llf: float
    aic: float
    bic: float
    qic: float
    versions: dict[str, str]
    warnings: tuple[str, ...]
    seconds: float

    def summary(self) -> Summary:
        """R's criteria and coefficients."""
        facts = {"Quasi-log-likelihood": self.llf, "AIC": self.aic, "BIC": self.bic}
        table = pd.DataFrame({"Estimate": self.params, "Std. Error": self.bse, "Score": self.score})
        return Summary(
            f"Fit by R's PNAR {self.versions['PNAR']}",
            facts | {"QIC": self.qic},
            {"Coefficients": table},
            [f"R said: {text}" for text in self.warnings],
        )


def pnar(
    y: Matrix,
    net: NetworkLike,
    p: int = 1,
    link: Link = "identity",
    covariates: Matrix | Vector | None = None,
    constrained: bool = True,
) -> RPnarFit:
    """Fit with R's `lin_estimnarpq` or `log_lin_estimnarpq`.

    R does not say when it stops short of the maximum; a native fit's `compare_r` shows that.

    Parameters
    ----------
    y, net, p, link, covariates, constrained
        As in `statera.pnar`.
    """
    spec = specify(p, link, constrained)
    data = read_counts(y, as_network(net), covariates, link)
    if np.isnan(data.counts).any():
        raise InputError("R's PNAR does not accept missing counts; statera.pnar does.")
    model = describe(data, spec, skip=spec.p)
    run = session.run_script(SCRIPTS, "fit_alone", {"model": model}, ["PNAR"])
    found = run.value
    params, bse, score = (pd.Series(found[key], found["names"]) for key in ("coef", "se", "score"))
    llf = found["llf"].item()
    aic, bic, qic = found["ic"].tolist()
    return RPnarFit(params, bse, score, llf, aic, bic, qic, run.versions, run.warnings, run.seconds)


def _estimate(fit: Checked, data: CountData, spec: Specification) -> dict[str, Any]:
    """The estimate as the user reads it."""
    linear = layout_of(spec, data.covariates.shape[1], len(data.exog)).linear
    return {
        "params": fit.params.to_numpy(),
        "effects": None if fit.node_effects is None else fit.node_effects.to_numpy(),
        "node_sd": fit.node_sd,
        "held": fit.params.index.isin(fit.active_constraints) & ~linear,
    }


def _counterpart(package: str | None, link: str) -> str:
    if package == "PNAR":
        return "PNAR::log_lin_estimnarpq" if link == "log" else "PNAR::lin_estimnarpq"
    return "surveillance::hhh4" if package else TRANSCRIPTION


_BY_FORMULA = (
    "R's own fit gives the coefficients, log-likelihood and standard errors. The other rows come "
    f"from {TRANSCRIPTION}, at the native estimate."
)
_MAIN = ("coefficients", "log-likelihood", "standard errors", "AIC, BIC and QIC", "fitted values")


@unchecked()
def compare_fit(fit: Checked, model: Fitted) -> Comparison:
    """Refit in R, and have R recompute every number at the native estimate."""
    data = model.data
    spec = model.spec
    not_checked = dict(_NOT_CHECKED)
    steps = 1 if spec.logarithmic or spec.nonlinear or spec.extras else 3
    gammas = np.empty(0)
    if spec.nonlinear:
        gammas = np.linspace(*(spec.gamma_range or search_range(data, spec.nonlinear)), 5)
    arguments = {"model": describe(data, spec, model.skip), "ours": _estimate(fit, data, spec)}
    done = r_bridge.run(
        "compare_fit",
        arguments | {"steps": steps, "gammas": gammas, "variance": np.array(fit.forecast_variance)},
    )
    found = done.value
    done, package, notes = credit(done, found["own"])
    rows = refit_rows(fit, found, model.skip == spec.p) + estimate_rows(fit, found)
    rows += reading_rows(fit, model, found)
    if any(np.isnan(x[-1]).any() for x in data.exog):
        names = "forecast", "forecast_interval", "forecast_distribution"
        not_checked |= dict.fromkeys(names, "exog has no last values to forecast with")
    else:
        rows += forecast_rows(fit, data, steps, found)
    if not (np.abs(found["ours"]["score"] * found["ours"]["se"]) > 0.01).any():
        not_checked["score"] = "zero but for rounding, as R confirms"
    notes += [_BY_FORMULA, f"Forecasts are compared up to {steps} step(s) ahead."]
    notes += [LEARNED_NOTE] * spec.extras.learned
    return Comparison(
        _counterpart(package, fit.link), rows, [done], fit.seconds, notes, not_checked, _MAIN
    )


@unchecked()
def compare_selection(
    selection: Checked, data: CountData, spec: Specification, fits: Sequence[Checked]
) -> Comparison:
    """Compare every order on the common sample, and the choice among them."""
    rows = []
    runs = []
    notes = []
    packages = set()
    table = {}
    for fit in fits:
        order = spec._replace(p=fit.p)
        arguments = {"model": describe(data, order, spec.p), "ours": _estimate(fit, data, order)}
        done = r_bridge.run("compare_order", arguments)
        found = done.value
        done, package, reasons = credit(done, found["own"])
        each = refit_rows(fit, found, fit.p == spec.p) + estimate_rows(fit, found)
        rows += [
            row._replace(quantity=f"p = {fit.p}: {row.quantity}") for row in each if fit.converged
        ]
        table[fit.p] = [found["ours"]["llf"].item(), *found["ours"]["ic"]]
        runs.append(done)
        packages.add(_counterpart(package, spec.link))
        notes += [reason for reason in reasons if reason not in notes]
    columns = ["llf", *CRITERIA]
    theirs = pd.DataFrame.from_dict(table, "index", columns=columns)
    chosen = least(theirs.loc[[fit.p for fit in fits if fit.converged], selection.criterion])
    rows += [
        weigh("criteria of every order", selection.table[columns], theirs, atol=1e-3, rtol=1e-9),
        weigh("chosen order", [selection.p, selection.best.p], [chosen, chosen]),
    ]
    counterpart = " and ".join(sorted(packages))
    notes = [*notes, _BY_FORMULA]
    return Comparison(
        counterpart,
        rows,
        runs,
        selection.seconds,
        notes,
        {"best": _OWN_CHECK},
        ("criteria of every order", "chosen order"),
    )
