import numpy as np
import pandas as pd
import pytest

import statera as st
from r_compare.cases.gnar import irish_wind, raw_wind
from statera._r import session
from statera.network import nacf, select_gnar

pytestmark = pytest.mark.live_r()
with_package = pytest.mark.live_r("GNAR")


@pytest.mark.parametrize("options", [{}, {"groups": list("aabbaabbaabb")}])
def test_an_altered_estimate_disagrees_even_where_r_is_at_fault(options):
    fit = st.gnar(*irish_wind(), [1], **options)
    fit.params.iloc[1] += 1e-6
    table = fit.compare_r().table
    assert table["quantity"][table["verdict"] == "disagrees"].str.startswith("coefficients").any()


def test_altered_autocorrelations_and_criteria_disagree():
    y, net = irish_wind()
    acf, search = nacf(y[:60].mask(y[:60] > 2), net, 2), select_gnar(y, net, 1, 1)
    acf.acf.iloc[1, 0] += 1e-6
    search.table.loc[0, "bic"] += 1e-5
    assert not acf.compare_r().ok
    assert not search.compare_r().ok


@with_package
def test_a_node_never_seen_defeats_r_but_not_its_corrected_nacf():
    y, net = irish_wind()
    y = y[:100].copy()
    y.iloc[:, 3] = np.nan
    comparison = nacf(y, net, 1, 2).compare_r()
    assert comparison.verdict == "R differs"
    assert comparison.table["r"][1:].isna().all()
    assert comparison.table["ours"].notna().all()


@with_package
def test_r_alone_takes_the_native_signature():
    y, net = irish_wind()
    arguments = y.iloc[:, ::-1], net, [2, 1], False
    ours, theirs = st.gnar(*arguments), st.r.gnar(*arguments)
    pd.testing.assert_series_equal(ours.params, theirs.params, rtol=1e-8, check_index_type=False)
    pd.testing.assert_frame_equal(ours.resid, theirs.resid, atol=1e-9)
    assert theirs.bic == pytest.approx(ours.bic)
    assert theirs.versions["GNAR"] in repr(theirs)


def test_quotes_and_backticks_stay_text():
    y, net = irish_wind()
    labels = ['a"); stop("ran', "`b` 'é' <i>"]
    fit = st.gnar(y, net, [1], groups=labels * 6)
    comparison = fit.compare_r()
    assert comparison.ok
    assert labels[0] not in comparison.r_code
    assert "<i>" not in fit._repr_html_()


def test_without_the_package_the_check_runs_in_base_r(monkeypatch):
    installed = session.installed_versions

    def lacking(packages):
        return installed(packages) | dict.fromkeys(packages)

    monkeypatch.setattr(session, "installed_versions", lacking)
    comparison = st.gnar(*irish_wind()).compare_r()
    assert (comparison.counterpart, comparison.verdict) == ("stats::lm", "agrees")
    assert "lacks the package GNAR" in repr(comparison)


@pytest.mark.filterwarnings("ignore:This backtest gives", "ignore:y stays above zero")
def test_a_node_that_starts_late_is_held_at_the_others_level():
    y, net = raw_wind()
    y = y.assign(DUB=y.DUB[-3:])
    options = {"intercept": "node", "singular": "drop", "exog": 5 + np.cos(np.arange(400))}
    rolling = st.gnar(y, net, **options).rolling_forecast(395, 2, refit_every=None)
    assert rolling.forecasts["DUB"].dropna().between(6, 16).all()
    assert rolling.compare_r().verdict == "agrees"
    alone = st.r.gnar(*raw_wind(), intercept="node")
    np.testing.assert_allclose(alone.params, st.gnar(*raw_wind(), intercept="node").params)
