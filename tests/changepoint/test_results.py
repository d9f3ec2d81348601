"""The result object, parallel runs, interruption and the real records."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest

import statera as st
from r_compare.papers._changepoint_data import colorado, midwest
from statera._core.errors import DataRemovedError
from statera.changepoint import Model, grid_coords, simulate_field
from statera.changepoint.likelihood import composite as likelihood

COORDS, BASE = grid_coords(4), {"phi": 0.3, "rho": 1.0}
Y = simulate_field([200, 250], COORDS, [BASE, BASE | {"mu": 0.5}], seed=1)


def outcome(n_jobs=None):
    fit = st.changepoints(Y, COORDS, seed=1, n_jobs=n_jobs, n_boot=2499)
    intervals = fit.conf_int(method="walk", n_sim=100, n_jobs=n_jobs)
    return fit.segments.to_dict(), fit.step_pvalues.tolist(), intervals.to_dict()


def test_cores_backends_and_threads_give_the_same_numbers():
    serial = outcome()
    assert outcome(2) == serial
    with joblib.parallel_config(backend="loky"):
        assert outcome(2) == serial
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(outcome, [None, None])) == [serial, serial]


def test_pickles_keep_everything_and_own_their_data():
    y = Y[150:250].copy()
    fit = st.changepoints(y, COORDS, penalty="mdl")
    y[:] = 0
    back = pickle.loads(pickle.dumps(fit))
    assert repr(back) == repr(fit) and back._record.values.any()
    assert back.conf_int(n_sim=50).equals(fit.conf_int(n_sim=50))
    assert np.isnan(back.pvalue) and back.seconds > 0


@pytest.mark.parametrize("penalty", ["calibrated", "mdl"])
def test_remove_data_leaves_no_value_or_time_in_the_pickle(penalty):
    y = pd.DataFrame(Y[150:250], [f"day {i}" for i in range(100)])
    y.iloc[30:, 5] += 4
    y.iloc[50:] += 2
    fit = st.changepoints(y, COORDS, penalty=penalty, seed=1)
    shared, segments = copy.copy(fit), fit.segments.copy()
    shifts, data = fit.local_changes["shift"].tolist(), pickle.dumps(fit.remove_data())
    assert b"day " not in data and y.iloc[7, 3].tobytes() not in data and len(data) < 8000
    back = pickle.loads(data)
    assert back.segments.equals(segments) and "after row" in repr(back)
    assert back.local_changes["shift"].tolist() == shifts
    assert penalty == "mdl" or back.changes["position"].tolist() == [50]
    for ask in (
        back.conf_int,
        back.plot,
        back.compare_r,
        lambda: back.fittedvalues,
        lambda: back.times,
    ):
        with pytest.raises(DataRemovedError):
            ask()
    assert "time" in shared.changes and shared.fittedvalues.shape == y.shape


def test_mdl_positions_are_the_papers_and_the_summary_escapes_names():
    y = simulate_field(100, COORDS, {"phi": 0.1, "rho": 5}, seed=1)
    fit = st.changepoints(y, COORDS, Model(name="<b>"), seed=1)
    assert fit.positions.size == 0 < fit.mdl_positions.size
    assert (
        fit.mdl_positions.tolist() == st.changepoints(y, COORDS, penalty="mdl").positions.tolist()
    )
    assert "&lt;b&gt;" in fit._repr_html_()


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(100),
        pd.MultiIndex.from_product([range(2000, 2025), range(4)]),
        pd.period_range("2000-01", periods=100, freq="M"),
        pd.date_range("2000-01-01", periods=100, tz="Asia/Tokyo"),
        pd.Index([f"$week {i}" for i in range(100)]),
    ],
)
def test_plot_draws_series_means_changes_and_intervals(index):
    fit = st.changepoints(pd.DataFrame(Y[150:250], index), COORDS, positions=[50])
    assert "1, after row 50" in repr(fit)
    ax = fit.plot()
    ax.figure.canvas.draw()
    series, before, after, _ = ax.lines
    np.testing.assert_allclose(series.get_ydata(), Y[150:250].mean(axis=1))
    levels = [before.get_ydata()[0], after.get_ydata()[0]]
    assert levels == pytest.approx(fit.segments["mu"].tolist())
    assert len(ax.patches) == 1 and fit.plot(ax, alpha=None) is ax


def test_no_change_has_an_empty_interval_table():
    fit = st.changepoints(Y[:100], COORDS, max_changes=0)
    assert fit.conf_int().shape == (0, 4) and len(fit.plot().lines) == 2


def test_a_fit_cut_short_warns(monkeypatch):
    monkeypatch.setattr(likelihood, "_FINAL_STEPS", 1)
    with pytest.warns(st.ConvergenceWarning, match="stopped short"):
        assert not st.changepoints(Y, COORDS, positions=[]).converged


def test_progress_bar(capsys):
    st.changepoints(Y[:100], COORDS, penalty="mdl", progress=True)
    assert "Segments" in capsys.readouterr().err


def test_the_papers_precipitation_case():
    fit = st.changepoints(**midwest(), penalty="mdl")
    assert fit.positions.tolist() == [150, 327]
    assert st.changepoints(**midwest(), step=10, seed=1).mdl_positions.tolist() == [150, 327]
    assert fit.times.astype(str).tolist() == ["1953-06", "1968-03"]
    assert (fit.segments["cl"] >= [-2_182_892, -2_546_291, -5_689_234]).all()
    assert st.changepoints(**midwest(), positions=[]).segments.loc[0, "cl"] >= -10_437_714


@pytest.mark.filterwarnings("ignore::statera.DataWarning")
def test_colorado_runs_with_its_gaps():
    fit = st.changepoints(**colorado(), seed=1)
    assert fit.converged and fit.nobs < 0.65 * 576 * 376
    assert fit.segments["rho"].between(30, 300).all()
