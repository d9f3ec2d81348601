from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as some
from scipy import sparse

import statera as st
from statera._core.memory import require_memory
from statera._core.summary import Summary
from statera._inputs.labels import match_labels
from statera._inputs.numbers import as_numbers
from statera._inputs.panels import as_panel
from statera._inputs.tables import as_frame, get_column


@given(some.lists(some.none() | some.integers(-1000, 1000), min_size=1, max_size=8))
def test_every_container_of_numbers_reads_the_same(values):
    expected = np.array([np.nan if x is None else x for x in values], dtype=float)
    for held in (
        values,
        pd.Series(values, dtype="Int16"),
        pd.Series(values, dtype="Float32"),
        pd.Series(values, dtype=object),
        pd.Series(expected, dtype="category"),
        pl.Series(values, dtype=pl.Int64),
        [None if x is None else Decimal(x) for x in values],
        np.ma.masked_array(np.nan_to_num(expected).astype(int), np.isnan(expected)),
    ):
        np.testing.assert_array_equal(as_numbers(held, "x"), expected)


def test_panels_from_every_container():
    values = np.arange(6.0).reshape(3, 2)
    frame = pd.DataFrame(values, columns=["a", "é b"])
    for held in (
        np.asfortranarray(values),
        sparse.csr_array(values),
        frame.convert_dtypes(),
        pl.DataFrame(frame.to_dict("list")),
    ):
        panel = as_panel(held, "y")
        np.testing.assert_array_equal(panel.values, values)
        assert panel.values.flags.c_contiguous and panel.labelled == hasattr(held, "columns")


def test_polars_keeps_levels_zones_and_gaps():
    moment = pd.Timestamp("2020-06-01 12:00", tz="Europe/Dublin")
    frame = as_frame(
        pl.DataFrame(
            {
                "level": pl.Series(["lo", None], dtype=pl.Enum(["lo", "hi"])),
                "time": pl.Series([moment.to_pydatetime(), None]).dt.convert_time_zone(
                    "Europe/Dublin"
                ),
                "flag": [True, None],
            }
        )
    )
    assert list(frame["level"].cat.categories) == ["lo", "hi"] and frame.iloc[1].isna().all()
    assert frame["time"][0] == moment and frame["time"][0].hour == 12


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: as_numbers(["2", "1,5"], "x"), "text, such as '1,5'"),
        (lambda: as_numbers([[1, 2], [3, np.inf]], "x"), "infinite value.*position 1, 1"),
        (lambda: as_numbers([1, None], "x", allow_missing=False), "1 missing"),
        (lambda: as_numbers([1j], "x"), "real numbers"),
        (lambda: as_numbers([[1], [1, 2]], "x"), "different lengths"),
        (lambda: as_panel(pd.DataFrame({"a": [1], "b": ["x"]}), "y"), "Column 'b' of y"),
        (lambda: as_panel([1, 2], "y"), "one row per time"),
        (lambda: as_panel(pd.DataFrame([[1, 2]], columns=["a", "a"]), "y"), "repeats labels: 'a'"),
        (lambda: as_frame("file.csv"), "not str"),
        (lambda: get_column(pd.DataFrame([[1, 2]], columns=["a", "a"]), "a"), "2 columns named"),
        (
            lambda: match_labels(pd.Index([1, 2]), pd.Index([2, 3]), "y", "net"),
            "in y: 1. Only in net: 3",
        ),
        (lambda: require_memory(1e18, "The job", "Shrink it."), "The job needs about.*Shrink it"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(st.InputError, match=message):
        call()


def test_html_is_escaped_everywhere():
    tag = "<script>"
    table = pd.DataFrame({tag: [tag]}, pd.Index([tag], name=tag))
    html = Summary(tag, {tag: tag}, {tag: table}, [tag])._repr_html_()
    assert tag not in html and html.count("&lt;script&gt;") == 9


def test_a_tiny_pvalue_is_never_shown_as_zero():
    table = pd.DataFrame({"x": [0.0, 1], "Pr(>|t|)": [0.0, np.nan]})
    summary = Summary("", {"p-value": 0.0}, {"": table})
    assert repr(summary).count("<2e-16") == summary._repr_html_().count("&lt;2e-16") == 2
    assert "nan" not in repr(summary).lower()
