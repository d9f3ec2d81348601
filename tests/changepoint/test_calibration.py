"""The calibrated penalty. Its size and power are measured at full scale in r_compare/trials."""

import numpy as np
import pytest

import statera as st
from r_compare.data import read_external
from r_compare.trials._changepoint_records import NULLS, field
from statera.changepoint import fourier_terms, grid_coords, simulate_field

COORDS, STRONG = grid_coords(5), {"phi": 0.1, "rho": 3}
ROWS = np.arange(120)[:, None]


@pytest.mark.filterwarnings("ignore::statera.DataWarning")  # the trials count these
@pytest.mark.parametrize("name", list(NULLS)[1:5])
def test_persistence_and_turnover_raise_few_false_alarms(name):
    rng = np.random.default_rng(1)
    fits = [st.changepoints(NULLS[name](rng), COORDS) for _ in range(25)]
    assert sum(len(fit.changes) > 0 for fit in fits) <= 5
    assert sum(len(fit.local_changes) > 0 for fit in fits) <= 4


@pytest.mark.parametrize("height", [30, 1000])
def test_the_bends_of_a_ramp_are_found(height):
    ramp = np.interp(ROWS, [0, 40, 80, 119], [0, height, height, 0])
    fit = st.changepoints(field(np.random.default_rng(2)) + ramp, COORDS)
    assert fit.positions.tolist() == pytest.approx([40, 80], abs=3) and "trend" in fit.segments


@pytest.mark.parametrize("scale", [np.asarray, np.log])
def test_spains_lockdown_is_found_within_a_week(scale):
    y = read_external("spain_no2_values.csv.gz", index_col=0, parse_dates=True).clip(lower=1)
    sites = read_external("spain_no2_stations.csv.gz", index_col=0)
    fit = st.changepoints(y.transform(scale), sites, metric="geodesic", seed=1)
    assert abs(fit.times[0] - np.datetime64("2020-03-14")).days <= 7
    assert fit.changes.loc[0, "changed"].startswith(("mean", "trend"))


@pytest.mark.parametrize(
    ("after", "changed"),
    [
        ({"mu": 2}, "mean"),
        ({"sigma2": 3}, "variance"),
        ({"rho": 0.5}, "correlation"),
        ({"phi": -0.4}, "persistence"),
    ],
)
def test_a_change_is_placed_and_named(after, changed):
    y = simulate_field([70, 50], COORDS, [STRONG, STRONG | after], seed=3)
    change = st.changepoints(y, COORDS, seed=1).changes.squeeze()
    # The first row of a new segment follows neither autoregression.
    assert change["lower"] - 1 <= 70 <= change["upper"] < change["lower"] + 12
    assert change["changed"] == changed and change["pvalue"] < 0.01


def test_each_change_has_its_own_pvalue():
    y = field(np.random.default_rng(4)) + 8 * (ROWS >= 30) + 0.9 * (ROWS >= 75)
    changes = st.changepoints(y, COORDS).changes
    assert changes["position"].tolist() == pytest.approx([30, 75], abs=4)
    assert changes.loc[0, "pvalue"] < 1e-6 < changes.loc[1, "pvalue"] <= 0.05


def test_a_long_record_is_placed_to_the_row():
    regimes = [STRONG, STRONG | {"mu": 3}, STRONG | {"mu": 3, "sigma2": 4}]
    y = simulate_field([1001, 1213, 786], COORDS, regimes, seed=1)
    assert st.changepoints(y, COORDS, seed=1).positions.tolist() == [1001, 2214]


def test_strong_dependence_fools_mdl_and_not_the_calibration():
    rng, options = np.random.default_rng(3), {"n_boot": 99, "max_distance": 2}
    fits = [
        st.changepoints(simulate_field(80, COORDS, STRONG, seed=rng), COORDS, seed=rng, **options)
        for _ in range(40)
    ]
    assert sum(len(fit.mdl_positions) > 0 for fit in fits) > 20
    assert sum(len(fit.positions) > 0 for fit in fits) <= 6  # passed with chance 0.3% at 5%
    assert 0.35 < np.mean([fit.pvalue for fit in fits]) < 0.8
    assert all((fit.pvalue <= 0.05) == (len(fit.positions) > 0) for fit in fits)


@pytest.mark.filterwarnings("ignore:The record is too persistent")  # the trials count these
def test_smooth_time_covariates_do_not_raise_false_alarms():
    rng, terms = np.random.default_rng(4), fourier_terms(100, 3)
    options = {"time_covariates": terms, "local": False}
    records = (simulate_field(100, COORDS, STRONG | {"phi": 0.4}, seed=rng) for _ in range(30))
    assert sum(st.changepoints(y, COORDS, **options).pvalue <= 0.05 for y in records) <= 5


@pytest.mark.parametrize("jump", [3, 1000])
@pytest.mark.parametrize("n_segments", [2, 5, 9])
def test_large_changes_are_counted_exactly(n_segments, jump):
    regimes = [STRONG | {"mu": jump * (j % 2)} for j in range(n_segments)]
    fit = st.changepoints(
        simulate_field([37] * n_segments, COORDS, regimes, seed=5), COORDS, seed=5
    )
    assert fit.positions.tolist() == [37 * j for j in range(1, n_segments)]
    assert fit.pvalue == fit.step_pvalues[1] < 0.01


def test_a_change_in_a_site_covariates_slope_is_found():
    y = simulate_field(100, COORDS, {"phi": 0.3, "rho": 1}, seed=6)
    y[60:] += 0.5 * (COORDS[:, 0] - 2)
    assert st.changepoints(y, COORDS, covariates=COORDS, seed=6).positions.tolist() == [60]


def test_alpha_is_the_threshold_for_the_pvalue():
    y = simulate_field(80, COORDS, STRONG, seed=7)
    pvalue = st.changepoints(y, COORDS, seed=1, local=False).pvalue
    assert st.changepoints(y, COORDS, seed=1, local=False, alpha=pvalue - 1e-4).positions.size == 0
    assert st.changepoints(y, COORDS, seed=1, local=False, level=pvalue + 1e-4).positions.size > 0
    with pytest.warns(st.DataWarning, match="not a confidence level"):
        st.changepoints(y, COORDS, level=0.95, max_changes=1, local=False)
