"""The best of several maxima, in fits, refits and profiles."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statera as st
from r_compare.trials.mixed_maximum import MODELS, design, trial

FORMULA = "y ~ x + (1 | g)"


def two_slopes(gap, spread=10, size=20):
    """The slope is 1 within groups, and 1 - gap between them."""
    rng, g = np.random.default_rng(1), np.repeat(np.arange(30), size)
    centre = rng.normal(0, spread, 30)[g]
    x = centre + rng.normal(size=len(g))
    y = x - gap * centre + rng.normal(0, 0.3, 30)[g] + rng.normal(size=len(g))
    return pd.DataFrame({"y": y, "x": x, "g": g})


def quietly(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.StateraWarning)
        return st.glmer(*arguments, **options)


def test_the_best_maximum_is_found_and_the_other_reported():
    data = two_slopes(1.5)
    with pytest.warns(st.StateraWarning, match="second maximum, 212 lower, where x is -0.473"):
        fit = st.lmer(FORMULA, data)
    assert (fit.llf, fit.params["x"]) == pytest.approx((-988.803, 0.964), abs=1e-3)  # as in nlme
    assert "group means" in str(fit.summary())
    cured = st.lmer("y ~ x + m + (1 | g)", data.assign(m=data.groupby("g")["x"].transform("mean")))
    assert "maximum" not in str(cured.summary())


def test_bootstrap_refits_stay_at_the_best_maximum():
    draws = quietly(FORMULA, two_slopes(1.5), "gaussian").bootstrap(10, seed=0, n_jobs=1)
    assert draws["x"].between(0.8, 1.15).all()


@pytest.mark.parametrize(
    ("family", "options"), [("gamma", {"link": "log"}), ("gaussian", {"dispformula": "~ w"})]
)
def test_other_families_find_it_too(family, options):
    data = two_slopes(1.5).assign(w=np.arange(600) % 2)
    data["y"] = np.exp(data["y"] / 10) if family == "gamma" else data["y"] / 10
    with pytest.warns(st.StateraWarning, match="second maximum"):
        assert st.glmer(FORMULA, data, family, **options).params["x"] == pytest.approx(
            0.1, abs=0.01
        )


def test_a_profile_interval_spans_two_close_maxima():
    data = two_slopes(0.6)
    fit = quietly(FORMULA, data, "gaussian", REML=False)
    rival = fit.record().estimate.rival
    assert fit.llf - rival.llf < 1.9
    lower, upper = fit.conf_int(method="profile", parameters="x", n_jobs=1).loc["x"]
    assert lower < min(rival.beta[1], fit.params["x"]) < max(rival.beta[1], fit.params["x"]) < upper
    for end in (lower, upper):
        held = st.lmer("y ~ (1 | g)", data, REML=False, offset=end * data["x"])
        assert 2 * (fit.llf - held.llf) == pytest.approx(stats.chi2.isf(0.05, 1), abs=1e-3)


def test_no_miss_against_the_exact_profile_and_no_false_alarm():
    found, calm = trial("one factor", range(24)), trial("one factor", range(10), conflict=False)
    assert found["Below it by 0.001"] == 0 and found["Warns of a second maximum"] > 4
    assert calm["Below it by 0.001"] == calm["Warns of a second maximum"] == 0


@pytest.mark.parametrize(
    ("kind", "seed", "llf"),
    [
        ("nested", 25, -568.2),
        ("nested", 44, -1284.0),
        ("crossed", 55, -709.12),
        ("slopes of the covariate", 42, -185.6),
    ],
)
def test_maxima_where_one_variance_gives_way_to_another(kind, seed, llf):
    """The values are the best of many random starts."""
    fit = quietly(MODELS[kind][0], design(kind, seed), "gaussian", REML=seed % 2 == 0)
    assert fit.llf == pytest.approx(llf, abs=0.01)
