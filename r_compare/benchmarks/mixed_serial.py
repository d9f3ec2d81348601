"""Correlated residuals and time terms beside nlme and glmmTMB, and their growth with the rows.

Times are CPU seconds of one whole call, on one thread.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import statera as st
from r_compare.figures import publish
from r_compare.options import named
from r_compare.trials.mixed_serial import panel
from statera._r import session

_TIME_IN_R = """timed <- function(call, d) {
  suppressMessages({library(nlme); library(glmmTMB)})
  d$g <- factor(d$g)
  seconds <- system.time(fit <- eval(str2lang(call)))
  list(seconds = sum(seconds[1:2]), llf = as.numeric(logLik(fit)))
}"""


class Case(NamedTuple):
    name: str
    design: dict[str, Any]
    formula: str
    options: dict[str, Any]
    call: str


def _nlme(name: str, correlation: str, random: bool = True, **design: Any) -> Case:
    call = f"gls(y ~ x, d, correlation = {correlation})"
    if random:
        call = f"lme(y ~ x, d, random = ~ 1 | g, correlation = {correlation})"
    formula = "y ~ x + (1 | g)" if random else "y ~ x"
    return Case(name, design, formula, {"correlation": correlation}, call)


def _glmmtmb(name: str, formula: str, family: str, extra: str = "", **design: Any) -> Case:
    options = {"family": family, "REML": False} | ({"dispformula": extra} if extra else {})
    call = f"glmmTMB({formula}, d, family = {family}{f', dispformula = {extra}' * bool(extra)})"
    return Case(name, design, formula, options, call)


_SYMM = "corSymm(form = ~ 1 | g)"
CASES = [
    _nlme("corAR1, 1,000 x 12", "corAR1(form = ~ t | g)", groups=1000),
    _nlme("corAR1, one series of 1,000", "corAR1(form = ~ t)", False, groups=1, length=1000),
    _nlme("corCAR1, 500 x 12", "corCAR1(form = ~ t | g)", groups=500, uneven=True),
    _nlme("corARMA(1, 1), 100 x 40", "corARMA(p = 1, q = 1)", groups=100, length=40, noise=1.0),
    _nlme(
        "corExp with a nugget, 400 sites",
        "corExp(form = ~ t, nugget = TRUE)",
        False,
        groups=1,
        length=400,
        noise=0.7,
        uneven=True,
    ),
    Case(
        "corSymm and a variance per visit, 200 x 6",
        {"groups": 200, "length": 6},
        "y ~ x * factor(t)",
        {"correlation": _SYMM, "dispformula": "~ factor(t)"},
        f"gls(y ~ x * factor(t), d, correlation = {_SYMM}, weights = varIdent(form = ~ 1 | t))",
    ),
    _glmmtmb(
        "ar1, 50 x 52", "y ~ x + ar1(factor(t) + 0 | g)", "gaussian", groups=50, length=52, noise=1
    ),
    _glmmtmb(
        "ar1, counts, 50 x 52",
        "count ~ x + ar1(factor(t) + 0 | g)",
        "poisson",
        groups=50,
        length=52,
    ),
    _glmmtmb("ou, counts, 100 x 12", "count ~ x + ou(numFactor(t) + 0 | g)", "poisson", groups=100),
    _glmmtmb(
        "toep, 200 x 6", "y ~ x + toep(factor(t) + 0 | g)", "gaussian", "~ 0", groups=200, length=6
    ),
]


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    """The least of three runs, or of fewer if they are slow."""
    times: list[float] = []
    while len(times) < 3 and sum(times) < 1:
        started = time.process_time()
        fit = call()
        times.append(time.process_time() - started)
    return min(times), fit


def _fit(case: Case, data: pd.DataFrame) -> Callable[[], Any]:
    return lambda: st.glmer(case.formula, data, **{"family": "gaussian"} | case.options)


def _beside_r(case: Case) -> dict[str, object]:
    data = panel(np.random.default_rng(0), **case.design)
    seconds, fit = _timed(_fit(case, data))
    arguments = {"call": case.call, "d": data}
    r = session.run_code(_TIME_IN_R, "timed", arguments, ["nlme", "glmmTMB"]).value
    return {
        "Model": case.name,
        "R function": case.call.partition("(")[0],
        "R, s": r["seconds"].item(),
        "statera, s": seconds,
        "Ratio": r["seconds"].item() / seconds,
        "Log-likelihood less R's": round(fit.llf - r["llf"].item(), 5) + 0.0,
    }


def growth() -> pd.DataFrame:
    cases = [
        _nlme("corAR1", "corAR1(form = ~ t)", False),
        _nlme("corARMA(p = 3)", "corARMA(form = ~ t, p = 3)", False),
        _glmmtmb("ar1, counts", "count ~ x + ar1(0 + t | g)", "poisson"),
    ]
    table = pd.DataFrame({"One series": [case.name for case in cases]})
    for length in (10_000, 100_000):
        data = panel(np.random.default_rng(0), groups=1, length=length)
        table[f"{length:,} times, s"] = [_timed(_fit(case, data))[0] for case in cases]
    return table


def main() -> None:
    parts = named(["r", "growth"])
    with threadpool_limits(1):
        if "r" in parts:
            publish("glmer-serial-speed", pd.DataFrame(map(_beside_r, CASES)))
        if "growth" in parts:
            publish("glmer-serial-growth", growth())


if __name__ == "__main__":
    main()
