from functools import partial

import statera as st
from statera.mixed import GlmerResult
from tests.mixed.twins import grouped
from tests.mutation.mutants import Subject, assert_no_survivor, each

CALLS = {}


def fit(formula, family, link=None, **options):
    data = grouped(family, link, n=72, groups=8)
    return st.glmer(formula, data, family, link=link, **options)


def subject(name, *arguments, packages=("lme4",), **options):
    return Subject(name, GlmerResult, partial(fit, *arguments, **options), packages, CALLS)


SUBJECTS = [
    subject("lmer", "y ~ x + f + (x | g) + (1 | h)", "gaussian", weights="w"),
    subject("binomial", "y ~ x + f + (1 | g)", "binomial", weights="size"),
    subject("quadrature", "y ~ x + f + (x | g)", "poisson", nAGQ=3),
    subject("glmmTMB", "y ~ x + f + (1 | g)", "negative_binomial", packages=("lme4", "glmmTMB")),
]


@each(SUBJECTS)
def test_no_mutant_survives(subject):
    assert_no_survivor(subject)
