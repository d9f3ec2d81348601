"""Generalised linear mixed models, with lme4's formulas and names."""

from statera.mixed import migrations  # noqa: F401
from statera.mixed.api import glmer, lmer
from statera.mixed.base import MixedResult
from statera.mixed.diagnostics.residual_check import ResidualCheck
from statera.mixed.formula.syntax import FormulaError
from statera.mixed.inference.combinations import WaldTest
from statera.mixed.inference.lrtest import LRTest, anova, lr_test
from statera.mixed.means.results import MarginalMeans
from statera.mixed.results import GlmerResult

__all__ = [
    "FormulaError",
    "GlmerResult",
    "LRTest",
    "MarginalMeans",
    "MixedResult",
    "ResidualCheck",
    "WaldTest",
    "anova",
    "glmer",
    "lmer",
    "lr_test",
]
