"""PNAR fits in R's PNAR package, alone or beside a native fit."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from statera._core.errors import InputError
from statera._core.memory import require_memory
from statera._core.results import Reported
from statera._core.storage import stored
from statera._core.summary import Summary
from statera._r import session
from statera._r.comparison import Comparison, Row, weigh
from statera.network.poisson import PNARResult, PNARSelection
from statera.network.poisson.api import check_model
from statera.network.poisson.inputs import CountData, read_counts

SCRIPT = Path(__file__).with_suffix(".R")
PACKAGES = ("PNAR",)
TRANSCRIPTION = "statera's own R transcription of the formulas"
_MOST_VIOLATION = 1e-7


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
    y: Any,
    net: Any,
    p: int = 1,
    link: str = "identity",
    covariates: Any = None,
    constrained: bool = True,
) -> RPnarFit:
    """Fit with R's `lin_estimnarpq` or `log_lin_estimnarpq`; arguments as in `statera.pnar`.

    R does not say when it stops short of the maximum; a native fit's `compare_r` shows that.
    """
    p, link, constrained = check_model(p, link, constrained)
    data = read_counts(y, net, covariates, link)
    if np.isnan(data.counts).any():
        raise InputError("R's PNAR does not accept missing counts; statera.pnar does.")
    model = _describe(data, p, link, constrained, skip=p)
    run = session.run_script(SCRIPT, "fit_alone", {"model": model}, PACKAGES)
    found = run.value
    params, bse, score = (pd.Series(found[key], found["names"]) for key in ("coef", "se", "score"))
    llf, (aic, bic, qic) = found["llf"].item(), found["ic"].tolist()
    return RPnarFit(params, bse, score, llf, aic, bic, qic, run.versions, run.warnings, run.seconds)


def _describe(data: CountData, p: int, link: str, constrained: bool, skip: int) -> dict[str, Any]:
    """The raw counts, links and covariates. R builds the weights and the lags itself."""
    size = 40.0 * data.network.n_nodes**2
    require_memory(size, "R's dense weight matrix", "Compare on a smaller network.")
    links = data.network.distances().tocoo()
    return {
        "y": data.counts,
        "links": {"node": links.row + 1, "source": links.col + 1, "distance": links.data},
        "Z": data.covariates if data.covariates.size else None,
        "p": p,
        "link": link,
        "constrained": constrained,
        "skip": skip,
    }


def run_on(fit: PNARResult, function: str, arguments: dict[str, Any]) -> session.RRun:
    """Call a function of the script on a native fit's model."""
    model = _describe(fit._data, fit.p, fit.link, fit.constrained, fit._skip)
    return session.run_script(SCRIPT, function, {"model": model} | arguments, PACKAGES)


def fallback_notes(found: dict[str, Any]) -> list[str]:
    """Why the transcription stood in for the package, if it did."""
    reasons = found.get("fallback", ())
    return [f"PNAR could not be used ({why}), so R ran {TRANSCRIPTION}." for why in reasons]


def _proof(found: dict[str, Any]) -> str:
    """R is at fault only if, by its own functions, the native estimate is optimal and better."""
    ours, theirs = found["ours"], found["allowed"]
    gain, rounding = (ours["llf"] - theirs["llf"]).item(), 1e-14 * abs(ours["llf"].item())
    miss, their_miss = ours["optimality"].item(), theirs["optimality"].item()
    if miss > _MOST_VIOLATION or gain < -rounding:
        return ""
    excess = np.abs(found["own"]["coef"]).sum() - np.abs(theirs["coef"]).sum()
    if gain > rounding and excess > 1e-12:
        return (
            f"R's estimate breaks the stationarity constraint by {excess:.3g}. Scaled to meet it, "
            f"it has a quasi-likelihood {gain:.6g} below the native estimate's, by R's own "
            "function, and R's score at the native estimate meets the optimality conditions."
        )
    if gain > rounding:
        return (
            f"R stopped short of the maximum. Its own quasi-likelihood is {gain:.6g} higher at the "
            "native estimate than at its own, and its score there meets the optimality conditions."
        )
    if their_miss > 10 * miss:
        return (
            f"R stopped early. By its own score it misses the optimality conditions by "
            f"{their_miss:.2g}, and the native estimate by {miss:.2g}."
        )
    return ""


def _rows(fit: PNARResult, found: dict[str, Any]) -> list[Row]:
    own, at_ours, proof = found["own"], found["ours"], _proof(found)
    # R's BIC counts the times it was given, which for a common sample are not all of them.
    kept = [0, 1, 2] if fit._skip == fit.p else [0, 2]
    criteria = np.array([fit.aic, fit.bic, fit.qic])[kept]
    return [
        weigh("counts fitted", fit.nobs, found["nobs"]),
        weigh("coefficients", fit.params, own["coef"], atol=1e-6, rtol=1e-7, proof=proof),
        weigh("standard errors", fit.bse, own["se"], atol=1e-6, rtol=1e-7, proof=proof),
        weigh("quasi-likelihood", fit.llf, own["llf"], atol=1e-6, rtol=1e-11, proof=proof),
        weigh("criteria", criteria, own["ic"][kept], atol=1e-5, rtol=1e-9, proof=proof),
        weigh("errors at the native estimate", fit.bse, at_ours["se"], rtol=1e-7),
        weigh("criteria at the native estimate", criteria, at_ours["ic"][kept], rtol=1e-9),
        weigh("optimality of the native estimate", 0, at_ours["optimality"], atol=_MOST_VIOLATION),
    ]


def _counterpart(fit: PNARResult, notes: list[str]) -> str:
    function = "log_lin_estimnarpq" if fit.link == "log" else "lin_estimnarpq"
    return TRANSCRIPTION if notes else f"PNAR::{function}"


def compare_fit(fit: PNARResult) -> Comparison:
    """Refit in R, and have R evaluate its own objective and score at the native estimate."""
    run = run_on(fit, "compare_fit", {"ours": fit.params.to_numpy()})
    notes = fallback_notes(run.value)
    return Comparison(_counterpart(fit, notes), _rows(fit, run.value), [run], fit.seconds, notes)


def compare_selection(selection: PNARSelection) -> Comparison:
    """Compare every order on the common sample."""
    rows, runs, notes = [], [], []
    for fit in selection._fits:
        run = run_on(fit, "compare_fit", {"ours": fit.params.to_numpy()})
        rows += [r._replace(quantity=f"p = {fit.p}: {r.quantity}") for r in _rows(fit, run.value)]
        runs.append(run)
        notes += [note for note in fallback_notes(run.value) if note not in notes]
    return Comparison(_counterpart(selection.best, notes), rows, runs, selection.seconds, notes)
