import pickle
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import statera as st
from statera._core.errors import DataRemovedError

rng = np.random.default_rng(0)
G = np.arange(80) % 10
DATA = pd.DataFrame({"x": rng.normal(size=80), "g": G, "w": rng.uniform(1, 2, 80)})
DATA["y"] = DATA["x"] + rng.normal(size=10)[G] + rng.normal(size=80)
FORMULA = "y ~ x + (1 | g)"
LARGE = [10**18 + int(g) for g in G]
IDS = {
    "float32": np.float32(G / 10),
    "float16": np.float16(G),
    "int64": np.array(LARGE),
    "uint64": np.uint64(2**64 - 11) + G.astype(np.uint64),
    "nullable": pd.array(LARGE, "Int64"),
    "objects": pd.Series([10 * x + x % 10 for x in LARGE], dtype=object),
    "decimals": [Decimal(x) for x in LARGE],
    "uuids": [uuid.UUID(int=int(g)) for g in G],
    "bytes": [bytes([65 + g]) for g in G],
    "tuples": [(g // 5, g % 5) for g in G.tolist()],
    "intervals": pd.interval_range(0, 10)[G],
    "durations": pd.to_timedelta(G, "D"),
}


@pytest.mark.parametrize("kind", IDS)
def test_group_ids_of_any_type_give_the_same_fit(kind):
    data, plain = DATA.assign(g=IDS[kind]), st.lmer(FORMULA, DATA)
    fit = pickle.loads(pickle.dumps(st.lmer(FORMULA, data)))
    np.testing.assert_allclose(fit.random_effects["g"], plain.random_effects["g"], rtol=1e-9)
    np.testing.assert_allclose(fit.predict(data[3:5]), plain.predict()[3:5])


@pytest.mark.parametrize(
    ("formula", "column", "message"),
    [
        (FORMULA, 1e18 + 1e3 * G, "groups may have merged"),
        (FORMULA, np.array(list("abcdefghiA"))[G], "case or type: 'a', 'A'"),
        ("y ~ g + (1 | h)", [f"2020-01-{g + 10}" for g in G], "each of its 10 dates"),
        ("y ~ g + (1 | h)", [f"0{g % 9 + 1}/02/2020" for g in G], "dates as text"),
    ],
)
def test_labels_that_are_seldom_meant_warn(formula, column, message):
    with pytest.warns(st.DataWarning, match=message):
        st.lmer(formula, DATA.assign(g=column, h=np.arange(80) // 8))


def test_integer_column_names_and_unused_columns():
    data = DATA.rename(columns={"x": 2020, "g": 7}).assign(junk=[[]] * 80)
    fit = st.lmer("y ~ `2020` + (1 | `7`)", data)
    np.testing.assert_allclose(fit.predict(data), st.lmer(FORMULA, DATA).predict())


def test_weights_go_by_label_if_they_have_labels_and_otherwise_by_position():
    data = DATA.sample(frac=1, random_state=0)
    for weights in ("w", DATA["w"], DATA[["w"]], DATA["w"].to_dict(), data["w"].to_numpy()):
        fit = st.lmer(FORMULA, data, weights=weights)
        assert fit.llf == pytest.approx(st.lmer(FORMULA, DATA, weights="w").llf)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_remove_data_leaves_no_row_in_the_pickle(family):
    data = DATA.assign(y=np.round(np.exp(DATA["y"])), row=[f"person {i}" for i in range(80)])
    formula = FORMULA + " + (1 | row)" * (family == "poisson")
    fit = st.glmer(formula, data.set_index("row"), family, offset="w")
    table, intervals, whole = fit.coef_table(), fit.conf_int(), pickle.dumps(fit)
    secrets = [b"person 7", data["x"][7].tobytes(), data["w"][7].tobytes()]
    assert all(secret in whole for secret in secrets)
    stored = pickle.dumps(fit.remove_data().remove_data())
    assert not any(secret in stored for secret in secrets)
    bare = pickle.loads(stored)
    pd.testing.assert_frame_equal(bare.coef_table(), table)
    pd.testing.assert_frame_equal(bare.conf_int(), intervals)
    assert "Fixed effects" in repr(bare) and len(bare.variance_components())
    for call in (bare.predict, bare.residuals, bare.simulate, bare.compare_r, bare.plot_effects):
        with pytest.raises(DataRemovedError):
            call()
