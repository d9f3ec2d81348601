import pickle

import numpy as np
import pytest

import statera as st
from r_compare.trials.pointprocess_streams import spike_times, with_outbursts
from statera.pointprocess import simulate_cox
from tests.released.test_stored import RELEASES, STORED

pytestmark = pytest.mark.live_r()
FEW = {"max_lag": 5, "n_boot": 39}


@pytest.mark.parametrize(
    ("name", "factor"), [("acf", 1 + 1e-6), ("bounds", 1.001), ("pvalues", 0.999), ("counts", 2)]
)
def test_an_altered_result_fails(name, factor):
    fit = st.point_acf(simulate_cox(60, seed=1).to_frame(), bins=3, n_boot=19)
    assert "transcription" in fit.compare_r().counterpart and fit.compare_r().ok
    setattr(fit, name, getattr(fit, name) * factor)
    assert not fit.compare_r().ok


def test_quotes_and_backticks_in_groups_stay_text():
    table = simulate_cox(40, mean=4, seed=1).to_frame()
    name, labels = '`"); stop("ran', ["'a'", "`b` \\"]
    table[name] = [labels[k % 2] for k in range(len(table))]
    comparison = st.point_acf(table, by=name, bins=2, n_boot=19).compare_r()
    assert comparison.ok and "`b` \\: counts (worst of 80)" in set(comparison.table["quantity"])


@pytest.mark.live_r("spatstat.geom")
@pytest.mark.parametrize(
    ("number", "name"),
    [(n, x) for n, x in STORED if x.startswith("acf") and not x.endswith("without_data")],
)
def test_a_stored_fit_still_proves_itself(number, name):
    pickle.loads(RELEASES[number][name][0]).compare_r().raise_if_failed()


@pytest.mark.filterwarnings("ignore::statera.DataWarning")
@pytest.mark.parametrize(
    "form",
    [
        lambda t: st.point_acf(t, period=0.25, **FEW),
        lambda t: st.point_acf(t, period=1, window=(0.1, 0.9), season=2, unobserved=[9], **FEW),
        lambda t: st.point_acf(np.split(t % 1, np.searchsorted(t, range(1, 150))), **FEW),
        lambda t: st.count_acf(st.point_acf(t, period=1, **FEW).counts, method="asymptotic"),
    ],
)
def test_regular_events_agree(form):
    fit = form(spike_times("Gamma 8", 12, 150, np.random.default_rng(0), ar=0.7, sd=0.3))
    assert fit.dispersion < 0.5 and fit.time_scale().estimate > 0
    fit.compare_r().raise_if_failed()


def test_a_dense_record_agrees_on_its_leading_intervals():
    times = spike_times("Gamma 2", 500, 50, np.random.default_rng(0), ar=0.5, sd=0.1)
    fit = st.point_acf(times, period=1, **FEW)
    assert fit.dispersion == pytest.approx(0.5, abs=0.03)
    fit.compare_r().raise_if_failed()


@pytest.mark.parametrize("options", [{}, {"method": "asymptotic"}, {"trend": 2, "season": 7}])
def test_capped_outbursts_agree(options):
    fit = st.count_acf(with_outbursts(np.random.default_rng(1), 0.3, 3, 140), **FEW | options)
    assert "outbursts" in repr(fit)
    fit.compare_r().raise_if_failed()
