"""Zero-inflated and dispersion models beside glmmTMB: whole calls with errors, one thread."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pandas as pd
from threadpoolctl import threadpool_limits

import statera as st
from r_compare.cases.glmer import r_data
from r_compare.cases.mixed_families import simulated
from r_compare.figures import publish
from r_compare.timing import median_seconds
from statera._r import session

_TIME_IN_R = """timed <- function(formulas, data, family) {
  formulas <- lapply(formulas, as.formula, env = new.env())
  family <- get(family, asNamespace("glmmTMB"))
  times <- numeric()
  while (sum(times) < 2 && length(times) < 7) {
    times <- c(times, system.time({
      fit <- glmmTMB::glmmTMB(formulas[[1]], data, family, formulas[[2]], formulas[[3]])
    })[["elapsed"]])
  }
  list(seconds = median(times), llf = -fit$fit$objective)
}"""


class Benchmark(NamedTuple):
    name: str
    load: Callable[[], pd.DataFrame]
    formula: str
    family: str
    zi: str = "~ 0"
    disp: str = "~ 1"


_salamanders, _owls = partial(r_data, "glmmTMB::Salamanders"), partial(r_data, "glmmTMB::Owls")
_COUNT, _BOTH = "count ~ spp + mined + (1 | site)", "~ spp + mined"
_CALLS = "SiblingNegotiation ~ FoodTreatment * SexParent + offset(logBroodSize) + (1 | Nest)"
BENCHMARKS = [
    Benchmark("Salamanders", _salamanders, "count ~ mined + (1 | site)", "poisson", "~ mined"),
    Benchmark("Salamanders", _salamanders, _COUNT, "nbinom2", _BOTH),
    Benchmark("Salamanders", _salamanders, _COUNT, "truncated_poisson", _BOTH),
    Benchmark("Salamanders", _salamanders, _COUNT, "nbinom2", disp="~ DOY"),
    Benchmark("Owls", _owls, _CALLS, "nbinom1", "~ 1"),
    Benchmark("Owls", _owls, _CALLS, "nbinom2", "~ FoodTreatment + (1 | Nest)"),
    Benchmark(
        "sleepstudy",
        partial(r_data, "lme4::sleepstudy"),
        "Reaction ~ Days + (Days | Subject)",
        "gaussian",
        disp="~ Days",
    ),
    Benchmark(
        "simulated",
        partial(simulated, "beta", "logit", 5000, 100, varying=True),
        "y ~ x + f + (1 | g)",
        "beta_family",
        disp="~ x",
    ),
    Benchmark(
        "simulated",
        partial(simulated, "negative_binomial", "log", 5000, 100, zeros=True, varying=True),
        "y ~ x + f + (1 | g) + (1 | h)",
        "nbinom2",
        "~ x + (1 | g)",
        "~ x",
    ),
]


def _measure(case: Benchmark) -> dict[str, object]:
    data, sides = case.load(), {"ziformula": case.zi, "dispformula": case.disp}
    fit = partial(st.glmer, case.formula, data, case.family, **sides)
    ours = median_seconds(lambda: fit().bse, 0.5, 40)
    formulas = [case.formula, case.zi, case.disp]
    arguments = {"formulas": formulas, "data": data, "family": case.family}
    theirs = session.run_code(_TIME_IN_R, "timed", arguments, ["glmmTMB"]).value
    return {
        "Data": f"{case.name} ({len(data):,} rows)",
        "Family": case.family,
        "ziformula": f"`{case.zi}`" * (case.zi != "~ 0"),
        "dispformula": f"`{case.disp}`" * (case.disp != "~ 1"),
        "statera, s": ours,
        "glmmTMB, s": theirs["seconds"].item(),
        "Times faster": theirs["seconds"].item() / ours,
        "Log-likelihood above glmmTMB's": round(fit().llf - theirs["llf"].item(), 3) + 0.0,
    }


def main() -> None:
    with threadpool_limits(1):
        publish("mixed-families-speed", pd.DataFrame(map(_measure, BENCHMARKS)))


if __name__ == "__main__":
    main()
