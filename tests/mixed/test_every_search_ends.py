"""No fit hangs: each family, link and tail model ends within its budget on awkward data."""

import warnings

import numpy as np
import pytest

import statera as st
from r_compare.trials.awkward_designs import KINDS, awkward_fit
from statera.mixed.engine.likelihoods.rows import FormulaRows
from statera.mixed.engine.search import optimise
from tests.mixed.twins import grouped

# A fit of three to six parameters may use 900 to 1,200 evaluations, and then measures its
# curvature. One evaluation of release 0.2.0 could take over 300,000 passes over the rows.
MOST_EVALUATIONS, MOST_PASSES = 1_500, 100_000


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
