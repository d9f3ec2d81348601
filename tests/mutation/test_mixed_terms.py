from functools import partial

from r_compare.cases.mixed_terms import fit
from statera.mixed import GlmerResult
from tests.mutation import mutants
from tests.mutation.mutants import Subject, assert_no_survivor, each

NAMES = ["params", "bse", "llf", "sigma", "term_params", "term_effects", "correlation", "smooths"]


def subject(name, formula, **options):
    return Subject(name, GlmerResult, partial(fit, formula, **options), ("lme4", "mgcv"))


SUBJECTS = [
    subject("smooths", "y ~ s(x) + s(w)"),  # w has no effect, so its p-value is not tiny
    subject(
        "areas",
        "y ~ x + car(area, type = 'icar')",
        structures="graph",
        correlation="corAR1(form = ~ t | area)",
    ),
]


@each(SUBJECTS)
def test_no_mutant_survives(subject, monkeypatch):
    monkeypatch.setattr(mutants, "public_names", lambda _: NAMES)
    assert_no_survivor(subject)
