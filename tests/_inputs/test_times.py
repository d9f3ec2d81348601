"""Series whose rows are labelled by date text, as read_csv leaves them."""

import numpy as np
import pandas as pd
import pytest

import statera as st
from statera._inputs.times import time_order

NET = st.Network.random_bernoulli(9, 0.5, seed=1)
DAYS = pd.date_range("2021-03-01", periods=60)
Y = st.network.simulate_pnar(NET, [2, 0.3, 0.5], 60, seed=1).set_axis(DAYS)
METHODS = {
    "gnar": lambda y: st.gnar(y, NET, stages=[1], intercept="node").forecast(2),
    "pnar": lambda y: st.pnar(y, NET).forecast(2),
    "changepoints": lambda y: st.changepoints(y, st.changepoint.grid_coords(3), seed=1).segments,
    "count_acf": lambda y: st.count_acf(y, season="week").acf.to_frame(),
    "months": lambda y: st.changepoint.standardise_seasons(y).sort_index().reset_index(drop=True),
    "cycle": lambda y: (
        st.changepoint.standardise_seasons(y, season=7).sort_index().reset_index(drop=True)
    ),
}


@pytest.mark.filterwarnings("ignore:Most seasons occur only once")
@pytest.mark.filterwarnings("ignore:The counts vary less")  # a PNAR is not a Cox process
@pytest.mark.parametrize("method", METHODS)
def test_shuffled_date_text_gives_the_result_of_dates_in_order(method):
    shuffled = Y.set_axis(DAYS.strftime("%Y-%m-%d")).sample(frac=1, random_state=1)
    ours, expected = METHODS[method](shuffled), METHODS[method](Y)
    assert ours.index.tolist() == expected.index.tolist()
    np.testing.assert_allclose(ours.select_dtypes("number"), expected.select_dtypes("number"))


@pytest.mark.parametrize("labels", [DAYS, DAYS.astype(str)], ids=["dates", "text"])
def test_exogenous_rows_follow_the_rows_of_y(labels):
    x = pd.Series(np.random.default_rng(0).normal(size=60), DAYS)
    new = pd.Series([1.0, 2.0], pd.date_range("2021-04-30", periods=2))
    expected = st.gnar(Y, NET, stages=[1], intercept="node", exog=x).forecast(2, exog=new)
    for exog in (x.to_numpy()[::-1], x, x.set_axis(DAYS.strftime("%d %b %Y"))):
        fit = st.gnar(Y.set_axis(labels)[::-1], NET, stages=[1], intercept="node", exog=exog)
        forecast = fit.forecast(2, exog=new.set_axis(new.index.astype(str))[::-1])
        np.testing.assert_allclose(forecast, expected)


def test_results_keep_the_labels_they_were_given():
    y = Y.set_axis(DAYS.strftime("%d/%m/%Y"))
    assert (
        st.gnar(y[::-1], NET, stages=[1], intercept="node").fittedvalues.index[-1] == "29/04/2021"
    )


@pytest.mark.parametrize(
    "labels",
    [
        *(DAYS.strftime(form) for form in ("%Y/%m/%d", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y")),
        *(pd.date_range("2020", periods=30, freq="MS").strftime(f) for f in ("%Y-%m", "%b %Y")),
        pd.Index(DAYS.date),
        pd.CategoricalIndex(DAYS.astype(str)),
        pd.date_range("2021-10-31", periods=6, freq="h", tz="Europe/Oslo").astype(str),
    ],
    ids=lambda labels: str(labels[0]),
)
def test_newest_first_is_reversed(labels):
    assert time_order(labels[::-1], "y").tolist() == list(range(len(labels)))[::-1]


@pytest.mark.parametrize(
    "labels",
    [["t2", "t1"], ["market 2021", "market 2020"], ["2", "1"], [(1, 2), 0]],
)
def test_other_labels_are_taken_as_they_come_with_a_warning(labels):
    with pytest.warns(st.DataWarning, match="cannot be read as times"):
        order = time_order(pd.Index(labels, dtype=object, tupleize_cols=False), "y")
    assert order.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["01/02/2020", "01/03/2020"], "index of y could be day-first"),
        (["2020-02-28", "2020-02-30"], "'2020-02-30', which is not a valid date"),
        (["2020-02-28", "Total"], "'Total'"),
        (["2020-02-28", "2020-02-28"], "repeat"),
        (["2020-02-28", None], "missing"),
    ],
)
def test_unclear_dates_are_refused(labels, message):
    with pytest.raises(st.InputError, match=message):
        time_order(pd.Index(labels), "y")


def test_a_skipped_date_warns():
    with pytest.warns(st.DataWarning, match="gap follows 2021-03-05"):
        time_order(DAYS.astype(str).delete(5), "y")


@pytest.mark.parametrize("labels", [[3, 4, 9], [0, 1, 0], ["t9", "t10", "t11"], [0.5, 1.0, 1.5]])
def test_labels_that_count_up_draw_no_warning(labels):
    assert time_order(pd.Index(labels), "y").tolist() == [0, 1, 2]
