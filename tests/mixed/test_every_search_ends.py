"""No fit hangs: each family, link and tail model ends within its budget on awkward data."""

import warnings

import numpy as np
import pytest

import statera as st
from r_compare.trials.awkward_designs import KINDS, awkward_fit
from statera.mixed.engine.likelihoods.rows import FormulaRows
from statera.mixed.engine.search import optimise
from tests.mixed.twins import grouped

# A fit of three to six parameters may use 1,300 to 1,600 evaluations, and then measures its
# curvature. One evaluation of release 0.2.0 could take over 300,000 passes over the rows.
MOST_EVALUATIONS, MOST_PASSES = 2_000, 150_000


@pytest.mark.parametrize("kind", KINDS, ids="-".join)
def test_an_awkward_design_is_fitted_refused_or_warned_of(kind, monkeypatch):
    evaluate, passes = FormulaRows.evaluate, []

    def counted(*arguments, **options):
        passes.append(None)
        assert len(passes) < MOST_PASSES
        return evaluate(*arguments, **options)

    monkeypatch.setattr(FormulaRows, "evaluate", counted)
    for seed in range(2):
        passes.clear()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                fit = awkward_fit(kind, seed)()
            except st.InputError:
                continue
        assert fit.optimiser["evaluations"] < MOST_EVALUATIONS and np.isfinite(fit.llf)
        assert fit.converged != any(w.category is st.ConvergenceWarning for w in caught)


def test_a_spent_budget_gives_the_best_point_with_a_warning(monkeypatch):
    def fit():
        return st.glmer("y ~ x + (x | g)", grouped(), "poisson")

    best, reached = fit().llf, []
    monkeypatch.setattr(optimise, "_EVALUATIONS_PER_PARAMETER", 0)
    for evaluations in (1, 4):
        monkeypatch.setattr(optimise, "_BASE_EVALUATIONS", evaluations)
        with pytest.warns(st.ConvergenceWarning):
            reached.append(fit())
    assert reached[0].llf < reached[1].llf < best and not reached[1].converged


def crossing_zero(family):
    """A square-root link whose predictor is negative in a few rows."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(10), 20)
    x = rng.normal(size=200)
    mean = (2 + x + rng.normal(0, 0.6, 10)[g]) ** 2
    y = rng.poisson(mean) if family == "poisson" else rng.normal(mean, 0.1)
    return st.glmer("y ~ x + (1 | g)", {"g": g, "x": x, "y": y}, family, link="sqrt")


@pytest.mark.parametrize(("family", "tolerance"), [("gaussian", 0.02), ("poisson", 0.12)])
def test_a_square_root_link_passes_through_zero(family, tolerance):
    fit = crossing_zero(family)
    assert fit.converged and fit.predict().min() < 0
    assert fit.params["x"] == pytest.approx(1, abs=tolerance)
    ends = fit.predict(type="response", se=True)
    assert ends["fit"].between(ends["lower"], ends["upper"]).all()


@pytest.mark.live_r("lme4", "glmmTMB")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_r_agrees_where_a_square_root_link_passes_through_zero(family):
    crossing_zero(family).compare_r().raise_if_failed()


def test_a_long_flat_ridge_is_followed_to_its_end():
    """The size of a truncated negative binomial goes to zero, with the intercept."""
    cases = st.datasets.load_influenza().counts.iloc[:104, :40].to_numpy()
    week, district = np.indices(cases.shape).reshape(2, -1)
    data = {"cases": cases.ravel(), "winter": week % 52 < 14, "district": district}
    fit = st.glmer("cases ~ winter + (1 | district)", data, "truncated_nbinom2", ziformula="~ .")
    assert fit.converged and fit.llf == pytest.approx(-563.57287, abs=5e-5)
