import pickle

import pytest

import statera as st
from statera.pointprocess import simulate_cox
from tests.released.test_stored import FORMAT_1

pytestmark = pytest.mark.live_r()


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
@pytest.mark.parametrize("name", [name for name in FORMAT_1 if name.startswith("acf")])
def test_a_fit_stored_in_format_1_still_proves_itself(name):
    pickle.loads(FORMAT_1[name][0]).compare_r().raise_if_failed()
