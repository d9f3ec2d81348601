"""Changes at one site or in one region."""

import numpy as np
import pandas as pd
import pytest

import statera as st
from r_compare.trials._changepoint_records import background, field
from statera.changepoint import fourier_terms, grid_coords

COORDS, ROWS, SITES = grid_coords(8), np.arange(120)[:, None], np.arange(64)
CORNER, NORTH = np.linalg.norm(COORDS, axis=1) < 2.5, COORDS[:, 1] > 3.5


def noise(seed=0, **options):
    return field(np.random.default_rng(seed), side=8, **options)


def found(y, **options):
    fit = st.changepoints(y, COORDS, seed=1, **options)
    return fit, fit.local_changes[["position", "sites"]].values.tolist()


@pytest.mark.parametrize("size", [3, -1000])
@pytest.mark.parametrize("sites", [SITES == 12, CORNER, NORTH, COORDS[:, 0] == 3], ids=range(4))
def test_the_sites_the_time_and_the_shift(sites, size):
    fit, changes = found(noise() + size * (ROWS >= 47) * sites)
    assert changes == [[47, SITES[sites].tolist()]] and len(fit.positions) == 0
    assert fit.local_changes.loc[0, "shift"] == pytest.approx(size, abs=0.5)
    step = fit.fittedvalues.diff().iloc[47]
    np.testing.assert_allclose(step, size * sites, atol=0.5)


def test_north_against_south_is_one_change():
    fit, changes = found(noise(1) + (ROWS >= 60) * (2 * NORTH - 1))
    assert changes in ([[60, SITES[side].tolist()]] for side in (NORTH, ~NORTH))
    assert len(fit.positions) == 0


def test_several_changes_beside_one_of_the_whole_network():
    y = noise(2) + 3 * (ROWS >= 70) + 3 * (ROWS >= 90) * CORNER
    y[25:50, 45] += 4
    y[85:, 45] -= 4
    fit, changes = found(y)
    assert changes == [[25, [45]], [50, [45]], [85, [45]], [90, SITES[CORNER].tolist()]]
    assert fit.local_changes["shift"].tolist() == pytest.approx([4, -4, -4, 3], abs=0.6)
    assert fit.positions.tolist() == [70] and "Local changes" in repr(fit)
    assert found(y, local=False)[1] == []


def test_a_large_step_in_very_persistent_noise():
    assert found(noise(3, ar=(0.9,)) + 20 * (ROWS >= 60) * (SITES == 9))[1] == [[60, [9]]]


@pytest.mark.parametrize("change", [lambda y: y + 100, lambda y: 3 * y])
def test_a_change_of_the_whole_network_is_not_local_when_stations_come_and_go(change):
    y = noise(4)
    y[70:] = change(y[70:])
    y[:50, ::3] = y[85:, 1::5] = np.nan
    fit, changes = found(y + SITES)
    assert changes == [] and fit.positions.tolist() == [70]


def test_labels_units_and_gaps():
    y = (noise(5) + 3 * (ROWS >= 60) * (SITES == 20)) * np.where(SITES % 2, 1, 100)
    y[55:65, 20] = np.nan
    names, months = [f"s{i}" for i in SITES], pd.period_range("2000-01", periods=120, freq="M")
    table = pd.DataFrame(y, months, names).iloc[:, ::-1]
    change = st.changepoints(table, pd.DataFrame(COORDS, names), seed=1).local_changes.squeeze()
    assert change["sites"] == ["s20"] and change["shift"] == pytest.approx(300, rel=0.2)
    assert change["lower_time"] <= months[54] and change["upper_time"] >= months[64]


def test_sites_own_trends_are_not_steps_under_trend():
    y = (
        noise(6)
        + ROWS * np.random.default_rng(1).normal(0, 0.03, 64)
        + 4 * (ROWS >= 60) * (SITES == 9)
    )
    assert found(y, trend=True)[1] == [[60, [9]]]


@pytest.mark.parametrize("coords", [COORDS, None])
def test_the_map_colours_the_sites_that_changed(coords):
    fit = st.changepoints(noise() + 5 * (ROWS >= 60) * (SITES == 12), coords, seed=1)
    marks = fit.plot_map().collections[-1]
    assert marks.get_offsets().tolist() == [[59, 12] if coords is None else COORDS[12].tolist()]
    assert marks.get_array().tolist() == fit.local_changes["shift"].tolist()
    assert "Local change" in fit.plot().get_legend_handles_labels()[1]
    assert st.changepoints(noise(), coords, local=False, seed=1).plot_map().has_data()


@pytest.mark.parametrize("angle", [0.3, 1.6, 2.5])
def test_a_border_among_a_dozen_stations_is_one_change(angle):
    draw, coords, options = background("Irish wind")
    along = coords @ [np.cos(angle), np.sin(angle)]
    beyond, y = along > np.median(along), draw(np.random.default_rng(1))
    y[90:] += 1.5 * (beyond - 0.5)
    changes = st.changepoints(y, coords, seed=1, **options).local_changes
    (change,) = changes.query("50 < position < 130").itertuples()  # stations have their own too
    assert abs(change.position - 90) <= 2
    assert change.sites in (np.flatnonzero(x).tolist() for x in (beyond, ~beyond))


@pytest.mark.parametrize("metric", ["euclidean", "geodesic"])
def test_a_border_along_a_transect_that_crosses_the_date_line(metric):
    along = np.linspace(170, 190, 30)
    east = (along + 180) % 360 - 180 if metric == "geodesic" else along
    y = np.random.default_rng(1).normal(size=(120, 30)) + 1.5 * (ROWS >= 60) * (along > 184)
    changes = st.changepoints(y, np.c_[east, 0 * east], metric=metric, seed=1).local_changes
    assert changes[["position", "sites"]].values.tolist() == [[60, [*range(21, 30)]]]


@pytest.mark.filterwarnings("ignore:The record is too persistent")
@pytest.mark.parametrize("phi", [-0.4, 0.3])
def test_slow_covariates_make_no_local_changes(phi):
    terms = fourier_terms(120, 3)
    records = [noise(seed, ar=(phi,)) for seed in range(12)]
    assert sum(len(found(y, time_covariates=terms, n_boot=99)[1]) for y in records) <= 2
    moved = records[0] + 6 * (ROWS >= 47) * (SITES == 12)
    assert found(moved, time_covariates=terms)[1] == [[47, [12]]]


@pytest.mark.parametrize("coords", [COORDS, None])
def test_half_the_sites_step_at_their_own_times(coords):
    rng = np.random.default_rng(7)
    rows = rng.integers(15, 105, 32)
    y = rng.normal(size=(120, 64))
    y[:, ::2] += 3 * (rows <= ROWS)
    changes = st.changepoints(y, coords).local_changes.explode("sites")
    dated = changes.groupby("sites")["position"].first().reindex(SITES[::2])
    assert np.mean(abs(dated - rows) <= 3) > 0.9 and len(changes) <= 35


@pytest.mark.parametrize("strength", [1, 5])
def test_steady_uneven_warming_has_no_local_steps(strength):
    rates = 5 + 2 * strength * np.sin(COORDS[:, 0] / 2) * np.cos(COORDS[:, 1] / 3)
    fit, changes = found(noise(8, rho=30) + ROWS / 120 * rates)
    assert len(changes) <= 1 and "trend" in fit.segments


def test_a_relative_shift_says_what_the_site_itself_did():
    y = noise(9)[:, :5] - 4 * (ROWS >= 80) * (np.arange(5) > 0)
    fit = st.changepoints(y)
    change = fit.local_changes.squeeze()
    assert change["sites"] == [0] and change["shift"] == pytest.approx(4, abs=0.6)
    assert abs(change["own_shift"]) < 0.6 and "relative" in repr(fit)
    assert fit.positions.tolist() == [80]
