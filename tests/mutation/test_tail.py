import numpy as np

import statera as st
from r_compare.cases.tail_maxima import wind_maxima
from statera.tail import Backtest, GevResult, GroupwiseResult, TailResult, simulate_tail
from tests.mutation.mutants import Subject, assert_no_survivor, each

PACKAGES = ("lme4",)


def _data(seed=1):
    data = simulate_tail(6, 100, distribution="burr", intercept=-1, variance=0.3, seed=seed)
    capped = {"y": data["y"].clip(upper=6), "capped": data["y"] > 6}
    return data.assign(date=np.arange(600) % 100, limited=capped["y"], capped=capped["capped"])


def _fit(name, formula, **options):
    calls = {
        "quantile": ([0.5, 0.999],),
        "expected_shortfall": (0.99,),
        "exceedance_probability": (5.0,),
        "return_level": (200,),
        "return_period": (5.0,),
    }
    make = lambda: st.tail_regression(formula, _data(), **options)  # noqa: E731
    return Subject(name, TailResult, make, PACKAGES, calls)


def _gev(name, formula, **options):
    calls = {
        "quantile": (0.99,),
        "exceedance_probability": (30.0,),
        "return_level": (50,),
        "return_period": (30.0,),
    }
    make = lambda: st.tail.gev_regression(formula, wind_maxima(), **options)  # noqa: E731
    return Subject(name, GevResult, make, (*PACKAGES, "evd"), calls)


SUBJECTS = [
    _gev("gev-clusters", "value ~ lat + (1 | station)", scale="~ 1", link="log", cluster="year"),
    _fit("quadrature-slopes", "y ~ x + (x | group)", threshold=0.5, cov_type="theorem"),
    _fit("default", "y ~ x + (1 | group)"),
    _fit("scale-cluster", "y ~ (1 | group)", scale="~ x", cluster="date"),
    _fit("gpd-censored", "limited ~ (1 | group)", model="gpd", scale="~ x", censored="capped"),
    Subject(
        "groupwise",
        GroupwiseResult,
        lambda: st.tail.fixed_effects("y ~ x + (1 | group)", _data(), top=30),
        PACKAGES,
    ),
    Subject(
        "backtest",
        Backtest,
        lambda: st.tail_regression("y ~ 1", _data(), cluster="date").backtest(
            _data(2), 0.9, by="x"
        ),
        PACKAGES,
    ),
]


@each(SUBJECTS)
def test_no_mutant_survives(subject):
    assert_no_survivor(subject)
