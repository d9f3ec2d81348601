from functools import partial

import statera as st
from r_compare.trials.glmer_large import TWO, Trial, simulate
from statera.mixed import GlmerResult
from tests.mutation.mutants import Subject, assert_no_survivor, each
from tests.mutation.test_mixed import CALLS


def fit(family):
    data = simulate(Trial("", family=family), 300, 20, 14, seed=0)
    return st.glmer(TWO, data, family, solver="iterative")


SUBJECTS = [Subject("iterative", GlmerResult, partial(fit, "gaussian"), ("lme4",), CALLS)]


@each(SUBJECTS)
def test_no_mutant_survives(subject):
    assert_no_survivor(subject)
