import gc
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import statera as st
from statera._r import session

pytestmark = pytest.mark.live_r()


def call(body, **arguments):
    return session.run_code(f"f <- function({', '.join(arguments)}) {body}", "f", arguments)


def test_missing_values_of_every_type_reach_r_as_na():
    frame = pd.DataFrame(
        {
            "whole": pd.array([1, None, 3], dtype="Int64"),
            "flag": pd.array([True, None, False], dtype="boolean"),
            "text": ["é`\"'", None, "NA"],
            "level": pd.Categorical([10, None, 2], categories=[10, 2]),
            "real number": [0.5, np.nan, 2.0],
        }
    )
    seen = call(
        "list(na = is.na(d), type = sapply(d, class), back = d, text = as.character(d$level))",
        d=frame,
    ).value
    assert list(seen["text"]) == ["10", None, "2"]
    np.testing.assert_array_equal(seen["na"], frame.isna())
    assert list(seen["type"]) == ["integer", "logical", "character", "factor", "numeric"]
    pd.testing.assert_frame_equal(seen["back"].isna(), frame.isna())
    assert list(seen["back"]["text"].dropna()) == ["é`\"'", "NA"]
    assert list(seen["back"]["level"].cat.categories) == ["10", "2"]


def test_matrices_keep_their_orientation():
    matrix = np.arange(6.0).reshape(2, 3)
    seen = call("list(first = m[1, ], whole = m, none = NULL, empty = numeric())", m=matrix).value
    np.testing.assert_array_equal(seen["first"], matrix[0])
    np.testing.assert_array_equal(seen["whole"], matrix)
    assert seen["none"] is None and seen["empty"].size == 0


def test_errors_and_warnings_come_back():
    assert call("{warning('careful'); 1}").warnings == ("careful",)
    with pytest.raises(st.RError, match="no good"):
        call("stop('no good')")
    with pytest.raises(st.RUnavailableError, match="install.packages"):
        session.require(["notAPackage"])


def test_the_global_environment_and_seed_are_left_alone():
    rinterface = pytest.importorskip("rpy2.rinterface")

    rinterface.evalr("rm(list = ls(globalenv(), all.names = TRUE), envir = globalenv())")
    call("{made <- runif(1); 1}")
    assert list(rinterface.evalr("ls(globalenv(), all.names = TRUE)")) == []
    before = list(rinterface.evalr("set.seed(1); .Random.seed"))
    call("{set.seed(2); runif(1)}")
    assert list(rinterface.evalr(".Random.seed")) == before
    rinterface.evalr("rm(.Random.seed, envir = globalenv())")


def test_calls_from_many_threads():
    with ThreadPoolExecutor(4) as pool:
        sums = pool.map(lambda n: call("sum(seq_len(n))", n=n).value[0], range(40))
    assert list(sums) == [n * (n + 1) // 2 for n in range(40)]


def test_status_reports_r():
    status = st.r.status()
    assert status.available and status.versions["R"] in repr(status)


def test_reading_from_r_loses_no_reference_to_none():
    code = "many <- function() as.list(1:1000 / 2)"
    session.run_code(code, "many", {})
    gc.collect()
    before = sys.getrefcount(None)
    values = session.run_code(code, "many", {}).value
    assert values[-1] == 500 and sys.getrefcount(None) > before - 500
