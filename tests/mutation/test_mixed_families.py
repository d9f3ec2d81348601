from functools import partial

import statera as st
from r_compare.cases.mixed_families import simulated
from statera.mixed import GlmerResult
from tests.mixed.test_families import drawn
from tests.mutation import mutants
from tests.mutation.mutants import Subject, assert_no_survivor, each
from tests.mutation.test_mixed import CALLS, ESTIMATES, PACKAGES


def fit(terms, family, link, zeros=False, **options):
    data = simulated(family, link, 80, 8, 3, zeros, "dispformula" in options)
    if "ziformula" in options and not zeros:
        data["y"] = data["y"].clip(1)
    return st.glmer(f"y ~ {terms}", data, family, link=link, **options)


def subject(name, *arguments, **options):
    make = partial(fit, *arguments, **options)
    return Subject(name, GlmerResult, make, (*PACKAGES, "glmmTMB"), CALLS)


SUBJECTS = [
    subject("zero-inflated", "x + (1 | g)", "poisson", "log", True, ziformula="~ (1 | g)"),
    subject("no zeros", "1 + (1 | g)", "poisson", "log", ziformula="~ 1"),
    subject("literal", "1 + (1 | g)", "inverse_gaussian", "log", dispformula="~ x"),
    subject("ar1", "1 + ar1(0 + t | g)", "gaussian", "identity"),
    subject("nAGQ = 0", "1 + (1 | g)", "poisson", "log", nAGQ=0),
]


def further(name, family, **options):
    def make():
        return st.glmer(
            "y ~ x + (1 | g)", drawn("t" if family == "t" else "ordinal", 72, 8), family, **options
        )

    return Subject(name, GlmerResult, make, (*PACKAGES, "glmmTMB", "ordinal", "clubSandwich"))


# Subjects with numbers that no other has, and those numbers.
FURTHER = {
    "ordinal": (further("ordinal", "ordinal"), ["params", "thresholds"]),
    "t": (further("t", "t"), ["family_params"]),
    "cluster": (further("cluster", "gaussian", cluster="g"), ["bse", "df"]),
}


@each([subject for subject, _ in FURTHER.values()])
def test_no_mutant_of_the_further_numbers_survives(subject, monkeypatch):
    monkeypatch.setattr(mutants, "public_names", lambda _: FURTHER[subject.name][1])
    assert_no_survivor(subject)


@each(SUBJECTS)
def test_no_mutant_survives(subject, monkeypatch):
    """The rest of a result is checked as for any other family."""
    by_row = ["predict", "fittedvalues", "residuals"] if subject is SUBJECTS[0] else []
    monkeypatch.setattr(mutants, "public_names", lambda _: [*ESTIMATES, "zi", "disp", *by_row])
    assert_no_survivor(subject)
