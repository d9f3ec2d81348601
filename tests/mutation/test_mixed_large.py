import statera as st
from r_compare.trials.glmer_large import TWO, Trial, simulate
from statera.mixed import GlmerResult
from tests.mutation import mutants
from tests.mutation.mutants import Subject, assert_no_survivor, each
from tests.mutation.test_mixed import CALLS, ESTIMATES, PACKAGES

# What has a bound that allows for Monte Carlo error; all else is checked as on the exact path.
WIDENED = [*ESTIMATES, "aic", "sigma", "df", "pvalues", "random_effects_sd", "random_effects_cov"]


def fit():
    return st.lmer(TWO, simulate(Trial("", mean=1), 300, 20, 14, seed=0), solver="iterative")


SUBJECTS = [Subject("iterative", GlmerResult, fit, PACKAGES, CALLS)]


@each(SUBJECTS)
def test_no_mutant_survives(subject, monkeypatch):
    monkeypatch.setattr(mutants, "public_names", lambda _: WIDENED)
    assert_no_survivor(subject)
