from functools import partial

import pytest

import statera as st
from r_compare.checks.glmer import ordinary_data
from statera.mixed import GlmerResult
from tests.mixed.test_r_proofs import confounded, with_a_survivor
from tests.mixed.twins import grouped
from tests.mutation import mutants
from tests.mutation.mutants import Subject, assert_no_survivor, each

PACKAGES = ("lme4", "lmerTest", "pbkrtest", "emmeans", "car")
CALLS = {"test": ("x",)}
ESTIMATES = ["params", "cov_re", "random_effects", "llf", "cov_params", "bse", "theta", "resid"]
# The subjects that differ from the first two only in how these numbers are checked.
NARROW = {
    "kenward-roger": ["cov_params", "bse", "df", "pvalues", "anova"],
    "quadrature": ESTIMATES,
    "R differs": ESTIMATES,
    "not identified": ["params", "cov_re", "random_effects", "sigma", "variance_components"],
    "absorbed": ["params", "cov_re", "random_effects"],
    "beyond lme4's link": ["params", "cov_re", "llf", "cov_params", "residuals"],
}


def fit(formula, family, **options):
    return st.glmer(formula, grouped(family, n=60, groups=6), family, **options)


def above_r():
    """A singular fit, whose boundary glmmTMB can only approach."""
    data = ordinary_data("negative_binomial", 2)
    result = st.glmer("y ~ x + (x | g)", data, "negative_binomial")
    if result.compare_r().verdict == "agrees":
        pytest.skip("this glmmTMB reaches the boundary")
    return result


def excused(formula):
    """A fit that differs from R's in what the data does not identify."""
    result = st.lmer(formula, confounded())
    assert result.compare_r().verdict == "R differs"
    return result


def subject(name, *arguments, **options):
    return Subject(name, GlmerResult, partial(fit, *arguments, **options), PACKAGES, CALLS)


SUBJECTS = [
    subject("lmer", "y ~ x + (x | g)", "gaussian", weights="w"),
    subject("binomial", "y ~ x + (1 | g)", "binomial", weights="size"),
    subject("kenward-roger", "y ~ x + (1 | g)", "gaussian", ddf="kenward-roger"),
    subject("quadrature", "y ~ 1 + (x | g)", "poisson", nAGQ=3),
    Subject("R differs", GlmerResult, above_r, (*PACKAGES, "glmmTMB"), CALLS),
    Subject(
        "not identified",
        GlmerResult,
        partial(excused, "y ~ 1 + (1 | pair) + (0 + half || pair)"),
        PACKAGES,
    ),
    Subject("absorbed", GlmerResult, partial(excused, "y ~ factor(g) + (x | g)"), PACKAGES),
    Subject("beyond lme4's link", GlmerResult, with_a_survivor, PACKAGES),
]


@each(SUBJECTS)
def test_no_mutant_survives(subject, monkeypatch):
    if subject.name in NARROW:
        monkeypatch.setattr(mutants, "public_names", lambda _: NARROW[subject.name])
    assert_no_survivor(subject)
