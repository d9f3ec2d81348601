import numpy as np
import pandas as pd
import pytest

from r_compare.fingerprint import changes, fingerprint

X = np.random.default_rng(0).normal(size=1000)
SENT = {"data": pd.DataFrame({"x": X, "g": pd.Categorical(["a", "b"] * 500)}), "link": "log"}


def test_rounding_is_no_change():
    rounded = SENT | {"data": SENT["data"].assign(x=X * (1 + 1e-9))}
    assert not changes(fingerprint(SENT), fingerprint(rounded))


@pytest.mark.parametrize(
    ("columns", "others", "path"),
    [
        ({"x": X[::-1]}, {}, "data.x"),
        ({"x": X + 0.01 * (np.arange(1000) == 7)}, {}, "data.x"),
        ({"x": np.append(X[:-1], np.nan)}, {}, "data.x"),
        ({"g": pd.Categorical(["a", "b"] * 500, ["b", "a"])}, {}, "data.g"),
        ({}, {"link": "logit"}, "link"),
        ({}, {"weights": None}, "weights"),
    ],
)
def test_any_other_change_is_named(columns, others, path):
    changed = SENT | others | {"data": SENT["data"].assign(**columns)}
    assert changes(fingerprint(SENT), fingerprint(changed)) == [path]
