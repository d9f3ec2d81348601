"""The change-point bridge must notice a wrong fit."""

import numpy as np
import pandas as pd
import pytest

import statera as st
from statera.changepoint import grid_coords, simulate_field
from statera.changepoint.calibrated.steps import StepModel

pytestmark = pytest.mark.live_r("mvtnorm")

COORDS = grid_coords(2)[:3]
Y = simulate_field([12, 12], COORDS, [{"rho": 1.5}, {"rho": 1.5, "mu": 3}], seed=1)
QUICK = {"ar_order": 0, "max_lag": 0, "penalty": "mdl", "min_length": 11}


def failures(fit):
    table = fit.compare_r().table
    return table.loc[table["verdict"] == "disagrees", "quantity"].tolist()


def test_an_altered_estimate_fails():
    fit = st.changepoints(Y, COORDS, **QUICK)
    assert failures(fit) == []
    fit.segments.loc[1, "rho"] *= 1.01
    assert failures(fit) == ["segment 1: estimates (worst of 3)"]
    fit._regimes[1].params["rho"] *= 1.01
    assert "segment 1: log-likelihood" in failures(fit)


def test_a_true_likelihood_short_of_the_optimum_fails():
    fit = st.changepoints(Y, COORDS, fixed={"rho": 0.4}, positions=[], **QUICK)
    del fit._settings.candidates[0].fixed["rho"]
    found = failures(fit)
    assert (
        "segment 0: highest log-likelihood in R" in found
        and "segment 0: log-likelihood" not in found
    )


@pytest.mark.parametrize("position", [15, 38])
def test_a_wrong_position_fails_on_a_record_too_large_to_search(position):
    coords = grid_coords(5)
    y = simulate_field([40, 40], coords, [{"rho": 1}, {"rho": 1, "mu": 1.5}], seed=1)
    fit = st.changepoints(y, coords, positions=[position], penalty="mdl")
    fit._settings = st.changepoints(y, coords, penalty="mdl")._settings
    fit.min_length = fit._settings.min_length
    assert failures(fit) == ["positions, each between its neighbours"]


def test_a_wrong_calibrated_position_fails(monkeypatch):
    relocated = StepModel.relocated
    monkeypatch.setattr(StepModel, "relocated", lambda *x: relocated(*x) + 1)
    fit = st.changepoints(Y + 5 * (np.arange(24) >= 12)[:, None], COORDS, max_changes=1)
    assert "positions of the changes" in failures(fit)


def test_names_stay_text_and_r_leaves_out_the_same_sites():
    names = ['a"); stop("', "`b`", "c'", "é d"]
    y = pd.DataFrame(np.column_stack([Y, np.ones(24)]), columns=names)
    coords = pd.DataFrame(grid_coords(2) + [-100, 40], names, ["lon", "lat"])
    covariates = pd.DataFrame({'`x`"); q()': [1, 3, 2, 9]}, names)
    with pytest.warns(st.DataWarning):
        fit = st.changepoints(y, coords, covariates=covariates, metric="geodesic", **QUICK)
    assert failures(fit) == []
