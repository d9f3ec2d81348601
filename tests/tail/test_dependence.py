"""The warning of dependent rows. A warning that no test expects is an error."""

import numpy as np
import pandas as pd
import pytest

import statera as st
from r_compare.trials import tail as trials
from r_compare.trials.tail_rows import ROWS
from statera.tail import simulate_tail

FORMULA = "y ~ (1 | g)"


def draw(case):
    return ROWS[case](np.random.default_rng(0))


@pytest.mark.parametrize(
    ("case", "sign"),
    [
        ("autoregression 0.9", "come in runs"),
        ("factor", "same position in their groups"),
        ("factor, groups start at different dates", "same position in their groups"),
        ("factor, shuffled, dates in the index", "same label in the index"),
    ],
)
@pytest.mark.parametrize("options", [{}, {"quantile": 0.85}, {"model": "gpd", "quantile": 0.85}])
@pytest.mark.filterwarnings("ignore:The fitted tail misses")  # as it does, above so low a threshold
def test_dependence_warns_and_the_remedy_changes_only_the_errors(case, sign, options):
    data = draw(case)
    with pytest.warns(st.DataWarning, match=f"{sign}.*cluster="):
        fit = st.tail_regression(FORMULA, data, **options)
    assert "cluster=" in repr(fit)
    clustered = st.tail_regression(FORMULA, data, cluster="date", **options)
    pd.testing.assert_series_equal(clustered.params, fit.params)
    assert clustered.bse.item() > 1.1 * fit.bse.item()
    unordered = data.sample(frac=1, random_state=0).reset_index()
    unaware = st.tail_regression(FORMULA, unordered, **options)
    np.testing.assert_allclose([unaware.params, unaware.bse], [fit.params, fit.bse], rtol=1e-4)


def test_rows_given_four_times_halve_the_errors():
    once = simulate_tail(1, 500, slope=0, seed=1)
    with pytest.warns(st.DataWarning, match=r"errors are 2\.[01] times too small"):
        st.tail_regression("y ~ 1", {"y": once["y"].repeat(4).to_numpy()}, threshold=1)


def test_dates_in_the_index_are_seen_in_sorted_and_unequal_groups():
    data = draw("factor").iloc[7:].sort_values("y")
    data["date"] = pd.Timestamp("2020") + pd.to_timedelta(data["date"], "D")
    with pytest.warns(st.DataWarning, match="same label in the index"):
        st.tail_regression(FORMULA, data.set_index(["g", "date"]))


def test_the_bundled_stocks_warn_once_volatility_is_allowed_for():
    returns = st.datasets.load_stock_returns().query("volatility > 0 and date >= '2007'")
    with pytest.warns(st.DataWarning, match="coincide.*cluster="):
        st.tail_regression(
            "loss ~ log(volatility) + (1 | stock)", returns, scale="~ log(volatility)"
        )


def test_a_shared_shock_that_adds_little_to_any_error_is_let_be():
    rng = np.random.default_rng(0)
    z = trials.market("factor", rng, 2000)
    ranks = z.argsort(axis=0).argsort(axis=0)
    data = trials.by_date((1 - (ranks + 0.5) / 2000) ** -np.geomspace(0.1, 2, 20), rng)
    fit = st.tail_regression(FORMULA, data, quantile=0.8)
    clustered = st.tail_regression(FORMULA, data, quantile=0.8, cluster="date")
    assert clustered.bse.item() < 1.1 * fit.bse.item() and "cluster=" not in repr(fit)


ORDERS = {
    "rising": lambda d: d.sort_values("y"),
    "falling in groups": lambda d: d.sort_values(["group", "y"], ascending=False),
    "by size": lambda d: d.sort_values("y", key=abs),
    "in stretches": lambda d: d.assign(part=d.index // 100).sort_values(["part", "y"]),
    "by a covariate": lambda d: d.sort_values("x"),
    "ranks as labels": lambda d: d.set_axis(d.groupby("group")["y"].rank()).sort_index(),
    "groups as labels": lambda d: d.set_index("group"),
}


@pytest.mark.parametrize("order", ORDERS)
def test_sorted_rows_are_not_taken_for_dependent_ones(order):
    data = simulate_tail(8, 1000, distribution="student", intercept=-1, slope=0.3, seed=1)
    fits = [st.tail_regression("y ~ (1 | group)", rows) for rows in (data, ORDERS[order](data))]
    assert repr(fits[0].summary().notes) == repr(fits[1].summary().notes)
    assert fits[1].params.item() == pytest.approx(fits[0].params.item(), abs=1e-6)


def test_an_uneven_rate_names_scale_alone():
    with pytest.warns(st.DataWarning, match="scale=") as caught:
        st.tail_regression("y ~ x + (1 | g)", draw("independent, uneven rate"), threshold=3)
    assert len(caught) == 1
