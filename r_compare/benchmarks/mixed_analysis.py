"""Ordinal, Tweedie and t fits and CR2 errors beside their R packages, in CPU seconds.

Each side makes the whole call at default settings, with standard errors, on one thread.
"""

import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import statera as st
from r_compare.cases.glmer import r_data
from r_compare.data import read_external
from r_compare.figures import publish
from statera._r import session

# `call` is this file's own text. It returns the fit, or clubSandwich's table.
_TIME_IN_R = """timed <- function(call, d, package) {
  suppressMessages({library(lme4); library(package, character.only = TRUE)})
  run <- function() eval(str2lang(call))
  times <- numeric()
  while (sum(times) < 1.5 && length(times) < 5) {
    times <- c(times, sum(system.time(found <- run())[1:2]))
  }
  numbers <- if (is.data.frame(found)) c(found$SE, found$df_Satt) else as.numeric(logLik(found))
  list(seconds = min(times), numbers = numbers)
}"""


class Benchmark(NamedTuple):
    name: str
    load: Callable[[], pd.DataFrame]
    formula: str
    options: dict[str, Any]
    package: str
    in_r: str  # {} stands for the formula


def _pcod() -> pd.DataFrame:
    return read_external("../structured-corpus/pcod.csv.gz")


def _soup(formula: str, label: str, in_r: str = "", **options: Any) -> Benchmark:
    call = f"clmm({{}}, data = d{in_r})"
    soup = partial(r_data, "ordinal::soup")
    return Benchmark(
        f"soup, {label}", soup, formula, {"family": "ordinal", **options}, "ordinal", call
    )


def _robust(data: str, formula: str, cluster: str) -> Benchmark:
    options, call = (
        {"family": "gaussian", "cluster": cluster},
        'coef_test(lmer({}, d), vcov = "CR2")',
    )
    return Benchmark(
        f"{data.partition('::')[2]}, CR2",
        partial(r_data, data),
        formula,
        options,
        "clubSandwich",
        call,
    )


_SLEEP = "Reaction ~ Days + (Days | Subject)"
BENCHMARKS = [
    Benchmark(
        "wine",
        partial(r_data, "ordinal::wine"),
        "rating ~ temp + contact + (1 | judge)",
        {"family": "ordinal"},
        "ordinal",
        "clmm({}, data = d)",
    ),
    _soup("SURENESS ~ PROD + DAY + (1 | RESP)", "one intercept"),
    _soup("SURENESS ~ PROD + DAY + (1 | RESP)", "10 nodes", ", nAGQ = 10", nAGQ=10),
    _soup(
        "SURENESS ~ PROD + (1 | RESP) + (1 | RESP:PROD)",
        "two terms",
        ', link = "probit", threshold = "equidistant"',
        link="probit",
        thresholds="equidistant",
    ),
    Benchmark(
        "pcod, Tweedie",
        _pcod,
        "density ~ depth_scaled + depth_scaled2 + (1 | year)",
        {"family": "tweedie"},
        "glmmTMB",
        "glmmTMB({}, d, family = tweedie())",
    ),
    Benchmark(
        "sleepstudy, t",
        partial(r_data, "lme4::sleepstudy"),
        _SLEEP,
        {"family": "t"},
        "glmmTMB",
        "glmmTMB({}, d, family = t_family())",
    ),
    _robust("lme4::sleepstudy", _SLEEP, "Subject"),
    _robust("mlmRev::Exam", "normexam ~ standLRT + sex + schgend + (standLRT | school)", "school"),
    _robust("mlmRev::Hsb82", "mAch ~ meanses + sector * cses + (1 | school)", "school"),
    _robust("mlmRev::egsingle", "math ~ year + female + (1 | schoolid / childid)", "schoolid"),
]


def _measure(case: Benchmark) -> dict[str, object]:
    data, times = case.load(), []
    for _ in range(6):
        started = time.process_time()
        fit = st.glmer(case.formula, data, **case.options)
        errors = np.r_[fit.bse, fit.df]
        times.append(time.process_time() - started)
    arguments = {"call": case.in_r.format(case.formula), "d": data, "package": case.package}
    theirs = session.run_code(_TIME_IN_R, "timed", arguments, [case.package]).value
    ours, seconds, numbers = (
        statistics.median(times[1:]),
        theirs["seconds"].item(),
        theirs["numbers"],
    )
    if fit.cluster is None:
        difference = f"{fit.llf - numbers.item():.1g} in log-likelihood"
    else:
        difference = f"{100 * np.abs(errors / numbers - 1).max():.1g}% in errors and df"
    return {
        "Model": case.name,
        "Rows": len(data),
        "R package": case.package,
        "statera, s": ours,
        "R, s": seconds,
        "Times faster": seconds / ours,
        "Difference": difference,
    }


def main() -> None:
    warnings.simplefilter("ignore", st.DataWarning)
    with threadpool_limits(1):
        publish("mixed-analysis-speed", pd.DataFrame(map(_measure, BENCHMARKS)))


if __name__ == "__main__":
    main()
