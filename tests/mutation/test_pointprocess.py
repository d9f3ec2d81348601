import numpy as np

import statera as st
from statera.pointprocess import Correlogram, CrossCorrelogram, GroupedCorrelograms, simulate_cox
from tests.mutation.mutants import Subject, assert_no_survivor, each

FEW = {"max_lag": 3, "n_boot": 39}
HEAT = {"heat": np.random.default_rng(0).normal(size=60)}
ONE = {"gamma": (1,), "cross": (np.random.default_rng(1).normal(size=60),)}


def events(**options):
    table = simulate_cox(60, ar=0.5, mean=4, sd=0.5, seed=1).to_frame().iloc[30:]
    table = table.assign(site=np.arange(len(table)) % 2)
    return st.point_acf(table, window=("02:00", "22:00"), bins=2, **FEW | options)


def places():
    return st.point_acf(simulate_cox(60, spatial=True, seed=1).points, bins=(2, 1), **FEW)


SUBJECTS = [
    Subject("permutations", Correlogram, events, calls=ONE),
    Subject("adjusted", Correlogram, lambda: events(season=3, covariates=HEAT), calls=ONE),
    Subject("paper", Correlogram, lambda: events(estimator="paper"), calls=ONE),
    Subject("space", Correlogram, places, ("spatstat.geom",), ONE),
    Subject(
        "counts",
        Correlogram,
        lambda: st.count_acf(events().counts, method="asymptotic", unobserved=["2024-01-09"]),
        calls=ONE,
    ),
    Subject("groups", GroupedCorrelograms, lambda: events(by="site")),
    Subject("cross", CrossCorrelogram, lambda: events().cross(events(trend=1)), calls=ONE),
    Subject(
        "covariate", CrossCorrelogram, lambda: events(covariates=HEAT).cross("heat"), calls=ONE
    ),
]


@each(SUBJECTS)
def test_no_wrong_number_survives(subject):
    assert_no_survivor(subject)
