"""glmer beside lme4, glmmTMB, glmm and gpboost: whole calls with standard errors, one thread.

The two Python peers come with the `bench` extra. `--slow` adds the cases that take R minutes.
"""

import subprocess
import sys
from collections.abc import Callable
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import statera as st
from r_compare.cases.glmer import CBPP, GROUSE, VERBAL, r_data
from r_compare.figures import publish
from r_compare.options import SLOW
from r_compare.timing import median_seconds
from statera._r import session

_TIME_IN_R = """timed <- function(package, formula, data, family, quick) {
  formula <- as.formula(formula, env = new.env())
  run <- function() {
    fit <- if (package == "glmmTMB") {
      glmmTMB::glmmTMB(formula, data, family = family, REML = family == "gaussian")
    } else if (family == "gaussian") {
      lme4::lmer(formula, data)
    } else if (quick) {
      control <- lme4::glmerControl(optimizer = "nloptwrap", calc.derivs = FALSE)
      lme4::glmer(formula, data, family = family, control = control)
    } else {
      lme4::glmer(formula, data, family = family)
    }
    vcov(fit)
    fit
  }
  times <- numeric()
  while (sum(times) < 2 && length(times) < 9) {
    times <- c(times, system.time(fit <- run())[["elapsed"]])
  }
  list(seconds = median(times), llf = as.numeric(logLik(fit)))
}"""


class Benchmark(NamedTuple):
    name: str
    load: Callable[[], pd.DataFrame]
    formula: str
    family: str


def dummies(rows: int = 40_000, groups: int = 413) -> pd.DataFrame:
    """A 0/1 response on year, month and weekday (26 dummies), with a random intercept."""
    rng = np.random.default_rng(1)
    group = rng.integers(groups, size=rows)
    columns, eta = {"group": pd.Categorical(group)}, rng.normal(-0.5, 0.5, groups)[group]
    for name, count in (("year", 10), ("month", 12), ("weekday", 7)):
        codes = rng.integers(count, size=rows)
        columns[name] = pd.Categorical.from_codes(codes, [f"l{k:02}" for k in range(count)])
        eta += rng.normal(0, 0.2, count)[codes]
    return pd.DataFrame(columns).assign(y=(rng.logistic(size=rows) < eta).astype(int))


_DUMMIES = "y ~ year + month + weekday + (1 | group)"
BENCHMARKS = [
    Benchmark("cbpp", lambda: r_data("lme4::cbpp"), CBPP, "binomial"),
    Benchmark("grouseticks", lambda: r_data("lme4::grouseticks"), GROUSE, "poisson"),
    Benchmark(
        "VerbAgg", lambda: r_data("lme4::VerbAgg").eval("r2 = (r2 == 'Y') * 1"), VERBAL, "binomial"
    ),
    Benchmark("dummies", dummies, _DUMMIES, "binomial"),
    Benchmark(
        "InstEval",
        lambda: r_data("lme4::InstEval"),
        "y ~ service + (1 | s) + (1 | d) + (1 | dept)",
        "gaussian",
    ),
]


def _glmm(case: Benchmark, data: pd.DataFrame) -> float:
    import glmm

    formula, weights = case.formula, None
    if case.name == "cbpp":
        data, weights = data.assign(share=data["incidence"] / data["size"]), data["size"].to_numpy()
        formula = "share ~ period + (1 | herd)"
    options = {"weights": weights, "satterthwaite": False, "anova_test": "Wald"}
    return float(glmm.fit(data, formula, case.family, **options).loglik)


def _gpboost(case: Benchmark, fit: st.mixed.GlmerResult, method: str) -> float:
    """gpboost has no formulas, so it is given the matrices ready made."""
    import gpboost

    response, matrices = fit.record().model.response, fit.record().model.matrices
    counted = response.weights.max() > 1
    likelihood = {"binomial": "binomial_logit" if counted else "bernoulli_logit"}
    model = gpboost.GPModel(
        likelihood=likelihood.get(case.family, case.family),
        group_data=np.column_stack([g.codes for g in matrices.groupings]),
        weights=response.weights if counted else None,
        matrix_inversion_method=method,
        num_parallel_threads=1,
    )
    model.fit(y=response.y, X=matrices.x)
    model.get_coef(std_err=True)
    return -float(model.get_current_neg_log_likelihood())


def _timed(call: Callable[[], float]) -> tuple[float, float]:
    values: list[float] = []
    return median_seconds(lambda: values.append(call()), budget=1.5), values[-1]


def _measure(case: Benchmark) -> list[dict[str, object]]:
    data = case.load()
    fit = st.glmer(case.formula, data, case.family)
    ours = median_seconds(lambda: st.glmer(case.formula, data, case.family).bse, 2, 100)
    found = {"statera": (ours, fit.llf)}
    for package in ("lme4", "glmmTMB"):
        arguments = {
            "package": package,
            "formula": case.formula,
            "data": data,
            "family": case.family,
        }
        run = session.run_code(
            _TIME_IN_R, "timed", arguments | {"quick": case.name == "dummies"}, [package]
        )
        found[package] = run.value["seconds"].item(), run.value["llf"].item()
    if find_spec("glmm"):
        found["glmm"] = _timed(lambda: _glmm(case, data))
    if find_spec("gpboost"):
        found["gpboost, Cholesky"] = _timed(lambda: _gpboost(case, fit, "cholesky"))
        if len(fit.cov_re) > 1:
            found["gpboost, iterative"] = _timed(lambda: _gpboost(case, fit, "iterative"))
    ml = st.glmer(case.formula, data, case.family, REML=False).llf  # gpboost has no REML
    return [
        {
            "Case": f"{case.name} ({len(data):,} rows)" * (tool == "statera"),
            "Tool": tool,
            "Seconds": seconds,
            "Times statera": seconds / ours,
            "Log-likelihood short by": round((ml if "gpboost" in tool else fit.llf) - llf, 3) + 0.0,
        }
        for tool, (seconds, llf) in found.items()
    ]


def _million_rows() -> pd.DataFrame:
    """In a process of its own, so that the peak is the whole process's."""
    code = (
        "import statera as st; from r_compare.benchmarks.glmer import _DUMMIES, dummies\n"
        "from r_compare.benchmarks.glmer_large import peak_gigabytes\n"
        "fit = st.glmer(_DUMMIES, dummies(1_000_000, 10_000))\n"
        "print(fit.seconds, peak_gigabytes(), int(fit.converged))"
    )
    seconds, peak, converged = map(
        float, subprocess.check_output([sys.executable, "-c", code]).split()
    )
    row = {"Rows": "1,000,000", "Groups": "10,000", "Coefficients": 27, "Seconds": seconds}
    return pd.DataFrame([row | {"Peak of the process, GB": peak, "Converged": bool(converged)}])


def _table(slow: bool) -> pd.DataFrame:
    chosen = [case for case in BENCHMARKS if (case.name in ("dummies", "InstEval")) == slow]
    with threadpool_limits(1):
        return pd.DataFrame([row for case in chosen for row in _measure(case)])


def main() -> None:
    for peer in ("glmm", "gpboost"):
        if not find_spec(peer):
            print(f"Skipped {peer}: install the bench extra.")
    publish("glmer-speed", _table(slow=False))
    publish("glmer-million", _million_rows())
    if SLOW:
        publish("glmer-speed-slow", _table(slow=True))


if __name__ == "__main__":
    main()
