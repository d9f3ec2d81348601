"""What users stored with any release opens whole, and what they store now is plain."""

import copy
import datetime
import io
import pickle
import uuid
import warnings
from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import statera as st
from statera._core import storage
from statera._core.summary import Summary
from tests.released.examples import examples, load, read, readings

RELEASES = {number: load(f"format-{number}.gz") for number in (1, 2)}
STORED = [(number, name) for number, items in RELEASES.items() for name in items]
# Results that hold R's output cannot be made again without R.
REMADE = [(number, name) for number, name in STORED if not name.startswith(("r_", "comparison"))]
LATEST = [name for number, name in REMADE if number == max(RELEASES)]
current = cache(examples)


def assert_reads_as(item, expected, rtol):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.StateraWarning)
        for name, parts in expected.items():
            found = read(item, name)
            for path, values in parts.items():
                assert path in found, f"{name} has lost {path}"
                np.testing.assert_allclose(
                    found[path], values, rtol, rtol * 1e-2, err_msg=f"{name} {path}"
                )


class PlainUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        assert (module, name) == ("statera", "_restore") or module == "datetime"
        return super().find_class(module, name)


@pytest.mark.parametrize(("number", "name"), STORED)
def test_a_stored_result_opens_with_every_released_number(number, name):
    data, expected = RELEASES[number][name]
    item = pickle.loads(data)
    assert_reads_as(item, expected, 1e-4)
    again = PlainUnpickler(io.BytesIO(pickle.dumps(item))).load()
    assert repr(again) == repr(item)
    if hasattr(item, "plot") and not name.endswith("without_data"):
        assert "<table" in item._repr_html_() and item.plot().has_data()


# Each of these computes from the result's private state.
PROBES = {
    "tail": lambda fit: fit.expected_shortfall(0.999, {"x": [-3.0], "group": [1]}),
    "glmer": lambda fit: fit.conf_int(method="profile", parameters=["x"]),
    "changepoints": lambda fit: fit.bse,
    "point_acf": lambda fit: fit.cross(fit).ccf,
    "gnar": lambda fit: fit.forecast_interval(2).upper,
    "pnar": lambda fit: fit.test_intercept_drift().statistic,
}


@pytest.mark.filterwarnings("ignore::statera.StateraWarning")
@pytest.mark.parametrize("name", PROBES)
def test_format_1_still_computes(name):
    fit, expected = load("format-1-probes.gz")[name]
    np.testing.assert_allclose(PROBES[name](fit), expected, rtol=1e-5)


# Not estimates, but records of how the work went.
RECORDS = ("seconds", "optimiser")
# Results whose defaults gave wrong answers; docs/upgrading.md explains each.
_CHANGE_TEST = [
    "changes",
    "conf_int",
    "local_changes",
    "fittedvalues",
    "min_length",
    "pvalue",
    "step_pvalues",
]
CORRECTED = {
    "changepoints": _CHANGE_TEST,
    "changepoints_local": _CHANGE_TEST,
    "changepoints_one_series": _CHANGE_TEST,
    "changepoints_trend": [*_CHANGE_TEST, "bse", "criterion", "segments"],
    "pnar_rolling": ["baselines"],
    "acf_space": ["portmanteau"],
    "acf_counts": ["portmanteau"],
    "acf_adjusted": ["portmanteau"],
}


@pytest.mark.parametrize("name", LATEST)
def test_the_same_call_gives_the_released_numbers(name):
    released = RELEASES[max(RELEASES)][name][1]
    excused = (*RECORDS, *CORRECTED.get(name, ()))
    kept = {key: parts for key, parts in released.items() if key not in excused}
    assert_reads_as(current()[name], kept, 1e-3)


@pytest.mark.parametrize("name", LATEST)
def test_todays_results_are_stored_plainly_and_whole(name):
    item = current()[name]
    again = PlainUnpickler(io.BytesIO(pickle.dumps(item))).load()
    assert type(again) is type(item) and repr(again) == repr(item)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.StateraWarning)
        assert_reads_as(again, readings(item), 1e-9)


DAYS = pd.date_range("2021-03-27", periods=3)
COLUMNS = [
    pd.Index(["é", None, "NA"]),
    pd.Index(["a", 1, (2, 3)], tupleize_cols=False),
    pd.Index([uuid.UUID(int=1), Decimal(2), datetime.date(2020, 1, 1)]),
    pd.Index(np.array([2**64 - 1, 0, 1], np.uint64)),
    pd.Index(np.float32([0.1, np.nan, 3])),
    pd.Index([2**62 + 1, None, 3], dtype="Int64"),
    pd.Index([True, None, False], dtype="boolean"),
    pd.Index(["a", None, "b"], dtype="string"),
    pd.CategoricalIndex(["b", None, "a"], ["b", "a", "c"], ordered=True),
    pd.RangeIndex(9, 0, -3, name="step"),
    pd.MultiIndex.from_arrays([[1, 1, 2], DAYS], names=["a", None]),
    pd.interval_range(0, 3),
    DAYS,
    DAYS.tz_localize("Europe/Oslo"),
    DAYS.tz_localize("+05:30").as_unit("s"),
    DAYS.to_period("W").insert(1, pd.NaT)[:3],
    DAYS - DAYS[0],
]


@pytest.mark.parametrize("labels", COLUMNS, ids=lambda labels: str(labels.dtype))
def test_every_kind_of_label_comes_back(labels):
    frame = pd.DataFrame({"x": labels.to_flat_index(), 0: [1.0, 2, 3]}, labels)
    facts = {"items": list(labels), "series": frame["x"]}
    again = pickle.loads(pickle.dumps(Summary("", facts, {"": frame, "one": frame[["x"]]})))
    pd.testing.assert_frame_equal(again.tables[""], frame)
    pd.testing.assert_frame_equal(again.tables["one"], frame[["x"]])
    pd.testing.assert_series_equal(again.facts["series"], frame["x"])
    assert list(map(str, again.facts["items"])) == list(map(str, labels))


def test_arrays_keep_their_order_and_stay_shared():
    matrix = np.asfortranarray(np.arange(6.0).reshape(2, 3))
    facts = {"a": matrix, "b": matrix, "sparse": sparse.csc_array(matrix), "one": np.float32(2)}
    again = pickle.loads(pickle.dumps(Summary("", facts))).facts
    assert again["a"] is again["b"] and again["a"].flags.f_contiguous and again["a"].flags.writeable
    np.testing.assert_array_equal(again["sparse"].toarray(), again["a"])
    assert again["sparse"].format == "csc" and type(again["one"]) is np.float32


def test_a_copy_shares_its_parts_and_a_deep_copy_does_not():
    fit = current()["gnar"]
    assert copy.copy(fit).params is fit.params
    assert copy.deepcopy(fit).params is not fit.params and repr(copy.deepcopy(fit)) == repr(fit)


def test_a_result_from_a_later_release_is_refused_clearly(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(storage, "STORAGE_FORMAT", 99)
        data = pickle.dumps(current()["gnar"])
    with pytest.raises(st.StateraError, match="format 99.*Upgrade"):
        pickle.loads(data)
