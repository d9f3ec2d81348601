"""glmer against lme4 and glmmTMB, on the data of R's packages and on bundled data."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

import statera as st
from r_compare.cases import Case
from statera._r import session

_READ = """read <- function(name, package) {
  found <- new.env()
  utils::data(list = name, package = package, envir = found)
  list2DF(lapply(found[[name]], function(x) if (is.factor(x)) x else c(x)))
}"""


@cache
def r_data(name: str) -> pd.DataFrame:
    """A data set of an R package, such as "lme4::cbpp"."""
    package, item = name.split("::")
    return session.run_code(_READ, "read", {"name": item, "package": package}, [package]).value


@cache
def influenza() -> pd.DataFrame:
    """Cases by district and year, for the first 40 districts."""
    counts, districts, _ = st.datasets.load_influenza()
    yearly = counts.iloc[:, :40].groupby(2001 + counts.index // 52).sum().rename_axis("year")
    long = yearly.melt(var_name="district", value_name="cases", ignore_index=False).reset_index()
    population = districts["population"][long["district"]].to_numpy()
    return long.assign(population=population, town=long["district"].str.startswith("SK"))


@cache
def flights() -> pd.DataFrame:
    """Every 150th late flight."""
    data = st.datasets.load_flight_delays().iloc[::150]
    return data.assign(hour=data["time"].dt.hour, month=data["time"].dt.month)


@cache
def wind() -> pd.DataFrame:
    """Mean wind speed by station and month, for three years."""
    monthly = st.datasets.load_irish_wind().speeds[:"1963"].resample("MS").mean()
    long = monthly.melt(var_name="station", value_name="speed", ignore_index=False)
    return long.assign(
        season=np.cos(np.pi * long.index.month / 6), month=long.index, days=long.index.days_in_month
    )


def _case(
    name: str,
    source: str | Callable[[], pd.DataFrame],
    formula: str,
    family: str,
    slow: bool = False,
    **options: Any,
) -> Case:
    packages = {"lme4"}
    if family in ("gamma", "negative_binomial") or (family == "gaussian" and "link" in options):
        packages.add("glmmTMB")
    if isinstance(source, str):
        packages.add(source.split("::")[0])
    load = partial(r_data, source) if isinstance(source, str) else source
    return Case(
        f"glmer-{name}",
        lambda: st.glmer(formula, load(), family, **options).compare_r(),
        tuple(sorted(packages)),
        slow=slow,
        recorded=not isinstance(source, str),
    )


CBPP = "cbind(incidence, size - incidence) ~ period + (1 | herd)"
GROUSE = "TICKS ~ YEAR + cHEIGHT + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)"
VERBAL = "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)"
_SLEEP = "Reaction ~ Days + (Days | Subject)"
_USE = "use ~ poly(age, 2) + livch + urban"
_OWLS = "SiblingNegotiation ~ FoodTreatment * SexParent + offset(log(BroodSize)) + (1 | Nest)"
_FLU = "cases ~ town + offset(log(population)) + (1 | district) + (1 | year)"
_LATE = "I(delay > 60) ~ scale(hour) + airport + (1 | carrier)"

CASES = [
    _case("cbpp", "lme4::cbpp", CBPP, "binomial"),
    _case("cbpp-quadrature", "lme4::cbpp", CBPP, "binomial", nAGQ=9),
    _case("cbpp-probit", "lme4::cbpp", CBPP, "binomial", link="probit"),
    _case("cbpp-cloglog", "lme4::cbpp", CBPP, "binomial", link="cloglog"),
    _case("cbpp-log", "lme4::cbpp", CBPP, "binomial", link="log"),
    _case(
        "cbpp-shares",
        "lme4::cbpp",
        "incidence / size ~ period + (1 | herd)",
        "binomial",
        weights="size",
    ),
    _case("verbal", "lme4::VerbAgg", VERBAL, "binomial", slow=True),
    _case(
        "contraception",
        "mlmRev::Contraception",
        f"{_USE} + (urban | district)",
        "binomial",
        slow=True,
    ),
    _case(
        "contraception-quadrature",
        "mlmRev::Contraception",
        "use ~ urban + (urban | district)",
        "binomial",
        nAGQ=5,
    ),
    _case(
        "immunisation",
        "mlmRev::guImmun",
        "immun ~ kid2p + rural + (1 | comm / mom)",
        "binomial",
        slow=True,
    ),
    _case("grouse", "lme4::grouseticks", GROUSE, "poisson", slow=True),
    _case("grouse-nested", "lme4::grouseticks", "TICKS ~ YEAR + (1 | LOCATION / BROOD)", "poisson"),
    _case(
        "melanoma",
        "mlmRev::Mmmec",
        "deaths ~ uvb + offset(log(expected)) + (1 | nation) + (1 | nation:region)",
        "poisson",
    ),
    _case(
        "epilepsy", "glmmTMB::epil2", "y ~ Base * trt + Age + Visit + (Visit || subject)", "poisson"
    ),
    _case("owls", "glmmTMB::Owls", _OWLS, "negative_binomial"),
    _case("owls-quadrature", "glmmTMB::Owls", _OWLS, "negative_binomial", nAGQ=7),
    _case(
        "salamanders",
        "glmmTMB::Salamanders",
        "count ~ mined + (1 | site) + (1 | spp)",
        "negative_binomial",
    ),
    _case("sleep-gamma", "lme4::sleepstudy", _SLEEP, "gamma", link="log"),
    _case("rail-gamma-inverse", "nlme::Rail", "travel / 100 ~ (1 | Rail)", "gamma"),
    _case("rail-log", "nlme::Rail", "travel ~ (1 | Rail)", "gaussian", link="log"),
    _case("sleep", "lme4::sleepstudy", _SLEEP, "gaussian"),
    _case(
        "sleep-ml",
        "lme4::sleepstudy",
        "Reaction ~ Days + (1 | Subject) + (0 + Days | Subject)",
        "gaussian",
        REML=False,
    ),
    _case("penicillin", "lme4::Penicillin", "diameter ~ (1 | plate) + (1 | sample)", "gaussian"),
    _case("pastes", "lme4::Pastes", "strength ~ (1 | batch / cask)", "gaussian"),
    _case(
        "cake", "lme4::cake", "angle ~ recipe * temperature + (1 | recipe:replicate)", "gaussian"
    ),
    _case("dyestuff-singular", "lme4::Dyestuff2", "Yield ~ (1 | Batch)", "gaussian"),
    _case("machines", "nlme::Machines", "score ~ Machine + (0 + Machine | Worker)", "gaussian"),
    _case(
        "machines-diagonal", "nlme::Machines", "score ~ Machine + (Machine || Worker)", "gaussian"
    ),
    _case(
        "exams-missing",
        "mlmRev::Gcsemv",
        "written ~ gender + scale(course) + (1 | school)",
        "gaussian",
    ),
    _case(
        "lecturers",
        "lme4::InstEval",
        "y ~ service + (1 | s) + (1 | d) + (1 | dept)",
        "gaussian",
        slow=True,
    ),
    _case("flights", flights, _LATE, "binomial"),
    _case(
        "flights-probit-crossed",
        flights,
        f"{_LATE} + (1 | month)",
        "binomial",
        link="probit",
        slow=True,
    ),
    _case("influenza", influenza, _FLU, "poisson"),
    _case("influenza-negative-binomial", influenza, _FLU, "negative_binomial"),
    _case(
        "wind",
        wind,
        "speed ~ season + (season | station) + (1 | month)",
        "gaussian",
        weights="days",
    ),
    _case("wind-gamma", wind, "speed ~ season + (1 | station) + (1 | month)", "gamma", link="log"),
    _case(
        "wind-log-weights",
        wind,
        "speed ~ season + (1 | station)",
        "gaussian",
        link="log",
        weights="days",
    ),
]
