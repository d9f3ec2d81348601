import numpy as np
import pytest

from statera.network import (
    LinearityTest,
    Network,
    PNARResult,
    PNARSelection,
    RollingForecast,
    pnar,
    select_pnar,
    simulate_pnar,
)
from tests.mutation.mutants import Subject, assert_no_survivor, each

NB = "negative_binomial"
NET = Network.from_weights([[0, 2, 0, 1], [1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0]])
Y = simulate_pnar(NET, [0, 0.3, 0.3, 1], 70, covariates=[0.5, 1, 2, 4], overdispersion=0.2, seed=3)
GROWING = simulate_pnar(NET, [0.5, 0.6, 0.55], 25, burn_in=5, seed=1)
FORMULAS, HHH4, PNAR = ("nloptr",), ("nloptr", "surveillance"), ("nloptr", "PNAR")


def r_differs(result):
    assert result.compare_r().verdict == "R differs"
    return result


def fit(name, packages, y=Y, **options):
    return Subject(name, PNARResult, lambda: pnar(y, NET, **options), packages)


def linearity(name, make, packages=FORMULAS):
    return Subject(name, LinearityTest, make, packages)


SUBJECTS = [
    fit("plain", FORMULAS),
    fit("missing", FORMULAS, Y.mask(np.eye(70, 4, -9, dtype=bool)), link="log"),
    Subject("r-differs", PNARResult, lambda: r_differs(pnar(GROWING, NET, 3, "log")), PNAR),
    fit("hhh4", HHH4, family=NB, season=12, seasonal="baseline", node_effects="penalised"),
    fit("formulas", FORMULAS, family=NB, stages=2, node_effects=True, exposure=[1, 1, 2, 2]),
    fit("variance-power", FORMULAS, family=NB, variance_power=1.5),
    fit("terms", FORMULAS, profile=5, overall=True, averages=4),
    fit("nonlinear", FORMULAS, nonlinear="smooth_transition"),
    Subject("selection", PNARSelection, lambda: select_pnar(Y, NET, 2, family=NB), FORMULAS),
    Subject(
        "rolling", RollingForecast, lambda: pnar(Y, NET, family=NB).rolling_forecast(68), FORMULAS
    ),
    linearity("drift", lambda: pnar(Y, NET).test_intercept_drift(one_sided=True)),
    linearity("smooth", lambda: pnar(Y, NET).test_smooth_transition(n_grid=6, n_boot=9, seed=0)),
    linearity("threshold", lambda: pnar(Y, NET).test_threshold(n_boot=9, seed=0)),
    linearity(
        "threshold-on-bound",
        lambda: r_differs(pnar(GROWING, NET).test_threshold(n_boot=9, seed=0)),
        PNAR,
    ),
]


@pytest.mark.filterwarnings("ignore::statera.DataWarning")
@each(SUBJECTS)
def test_no_mutant_survives(subject):
    assert_no_survivor(subject)
