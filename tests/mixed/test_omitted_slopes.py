"""The warning of a slope that should be random."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

import statera as st
from r_compare.trials.mixed_inference import SLOPE_CASES, SlopeCase, slopes

SAID = "slope varies between groups"


def varying(sd=1.0, groups=20, rows=12):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(SlopeCase("", sd, groups, rows).draw(rng))
    return data.assign(arm=data["g"] % 2, h=rng.integers(7, size=len(data)))


@pytest.mark.parametrize(
    "read",
    [
        lambda fit: fit.pvalues,
        lambda fit: fit.conf_int(),
        lambda fit: fit.conf_int(method="profile", parameters=["x"]),
        lambda fit: fit.coef_table(),
        lambda fit: fit.anova(),
        lambda fit: fit.drop1("lrt"),
        lambda fit: fit.test("x"),
        lambda fit: fit.emtrends(),
    ],
)
def test_the_first_test_that_is_read_warns_once(read):
    fit = st.lmer("y ~ x + (1 | g)", varying())
    with pytest.warns(st.DataWarning, match=re.escape("as in (x | g).")) as caught:
        read(fit)
    assert len(caught) == 1
    read(fit)


def test_fits_refits_and_summaries_do_not_warn():
    fit = st.lmer("y ~ x + (1 | g)", varying())
    fit.bootstrap(3, seed=0)
    assert st.mixed.lr_test(fit, fit.update("y ~ x + (x | g)")).pvalue < 1e-6
    assert SAID in repr(fit) and SAID in repr(pickle.loads(pickle.dumps(fit)))
    assert SAID in repr(fit.remove_data()) and np.isfinite(fit.pvalues).all()


@pytest.mark.parametrize("other", ["", "+ (1 | h)"])
def test_the_stated_factor_is_that_of_the_remedy(other):
    data = varying(0.7, 40)
    data = data.assign(x=1e4 * (data["x"] + 50), w=np.where(data["h"] < 3, 1, 1.5))
    fit, right = (st.lmer(f"y ~ x + ({z} | g) {other}", data, weights="w") for z in ("1", "x"))
    stated = float(re.search(r"up to (\d+\.\d)", repr(fit))[1])
    assert stated == pytest.approx(right.bse["x"] / fit.bse["x"], rel=0.15)
    assert SAID not in repr(right)


def test_the_remedy_is_a_term_of_the_formula():
    data = varying().rename(columns={"g": "my group"})
    assert "as in (x | `my group`)." in repr(st.lmer("y ~ x * arm + (1 | `my group`)", data))
    data["f"] = np.where(data["x"] > 0, "high", "low")
    assert "as in (f | `my group`)." in repr(st.lmer("y ~ f + (1 | `my group`)", data))


@pytest.mark.parametrize("terms", ["x * factor(g) + (1 | h)", "I(x > 0) + (1 | g / I(x > 0))"])
def test_slopes_that_other_terms_carry_are_left_alone(terms):
    assert SAID not in repr(st.lmer(f"y ~ {terms}", varying()))


def test_a_certain_but_trifling_slope_is_left_alone():
    fit = st.lmer("y ~ x + (1 | g)", varying(0.15, 2000))
    assert st.mixed.lr_test(fit, fit.update("y ~ x + (x | g)")).pvalue < 1e-6
    assert SAID not in repr(fit)


def test_it_is_rare_without_slopes_and_usual_with_large_ones():
    warned = slopes(12, 0, [case for case in SLOPE_CASES if case.sd in (0, 1)])
    rates = warned.groupby("SD of slopes")["Warns"].mean()
    assert rates[0] < 6 and rates[1] > 80
